"""Samples and covariances from text, NumPy, HDF5 and .jack files. Nothing is ever unpickled."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxqc3.errors import InputError, unknown
from jaxqc3.files.table import as_matrix, read_numbers
from jaxqc3.files.text import MAX_NESTING, MAX_SAMPLE_BYTES, MAX_TABLE_BYTES, Inputs, located
from jaxqc3.fitting.samples import Samples, check_kind

MAX_VALUES = 50_000_000
CENTRAL = ("mean", "first")
_HDF5 = (".h5", ".hdf5", ".hdf")


def _check_array(shape: tuple[int, ...] | None, dtype: np.dtype) -> None:
    if dtype.kind not in "fiu" or shape is None or len(shape) not in (1, 2):
        raise InputError(
            f"it holds {dtype} of shape {shape}; give real numbers in one or two dimensions. "
            "Python objects are never unpickled."
        )
    if math.prod(shape) > MAX_VALUES:
        raise InputError(
            f"it holds {math.prod(shape):,} values, and the limit is {MAX_VALUES:,}; bin or split "
            "it."
        )


def _npy(stream: IO[bytes]) -> np.ndarray:
    header = np.lib.format.read_array_header_1_0
    if np.lib.format.read_magic(stream) != (1, 0):
        header = np.lib.format.read_array_header_2_0
    shape, _, dtype = header(stream)
    _check_array(shape, dtype)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _npz(path: Path, key: str | None) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if key is None and len(names) != 1:
            raise InputError(
                f"it holds {len(names)} arrays ({', '.join(names[:20])}); name one as key."
            )
        if key is not None and key not in names:
            raise unknown("key", key, names[:50])
        with archive.open(archive.namelist()[0 if key is None else names.index(key)]) as stream:
            return _npy(stream)


def _jack(text: str, path: Path) -> np.ndarray:
    """A header (count, time slices, complex, 0, 1), then a time slice and a value on each line."""
    (line, header), *rows = read_numbers(text, path)
    if len(header) != 5 or tuple(header[1:3]) != (1, 0):
        raise InputError(
            f"{path}, line {line}: a .jack file starts with five numbers such as `603 1 0 0 1`, "
            "for one real value per sample; give a file of energies, not of a correlator."
        )
    if len(rows) != header[0] or not rows:
        raise InputError(
            f"{path}, line {line}: the header promises {header[0]:g} values and {len(rows)} "
            "follow; the file may be cut short, so copy it again."
        )
    values = as_matrix(rows, path)
    if values.shape[1] != 2 or np.ptp(values[:, 0]):
        raise InputError(
            f"{path}, line {rows[0][0]}: give the same time slice and one value on each line."
        )
    return values[:, 1]


def _member(group: Any, name: str) -> Any:
    """A member of an HDF5 group. Links are not followed: they could lead to other files."""
    import h5py

    if not isinstance(group, h5py.Group) or name not in list(group):
        raise unknown(
            f"name in {group.name}:",
            name,
            list(group)[:40] if isinstance(group, h5py.Group) else [],
        )
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise InputError(f"{name} in {group.name} is a link; name the data set itself.")
    member = group[name]
    if isinstance(member, h5py.Dataset) and (member.is_virtual or member.external):
        raise InputError(f"{member.name} keeps its values in other files; copy them into this one.")
    return member


def _sigmond(file: Any, key: str, kind: str | None) -> Any:
    """The data set of an observable, named as "root/E_cm_0 3" or, with one root, "E_cm_0 3"."""
    roots = [name for name in file if name != "Info"]
    root, _, name = key.strip("/").replace("/Values/", "/").rpartition("/")
    if not root and len(roots) != 1:
        raise InputError(
            f"it has the roots {', '.join(roots)}; give the key as "
            f"{roots[0] if roots else 'root'}/{name}."
        )
    group = _member(file, root or roots[0])
    header, values = _member(group, "Header"), _member(group, "Values")
    text = str(header[()]) if getattr(header, "nbytes", math.inf) < 1e6 else ""
    stated = "bootstrap" if "<Bootstrapper" in text else "jackknife" if "<Jackkni" in text else kind
    if kind is not None and stated != kind:
        raise InputError(
            f'its header says that the samples are {stated}, not {kind}; set kind = "{stated}".'
        )
    short = {
        full.removeprefix("<MCObservable><Info>").removesuffix("<|Info><|MCObservable>"): full
        for full in values
    }
    for candidate in (name, f"{name} n re", f"{name} 0 n re"):
        if candidate in short or candidate in short.values():
            return _member(values, short.get(candidate, candidate))
    raise unknown("observable", name, [known.removesuffix(" n re") for known in short][:60])


def _hdf5(path: Path, key: str | None, kind: str | None) -> tuple[np.ndarray, bool]:
    try:
        import h5py
    except ImportError:
        raise InputError("reading HDF5 needs h5py; install jaxqc3 with its extra [hdf5].") from None
    with h5py.File(path, "r") as file:
        if key is None:
            raise InputError(
                f"name a data set as key; the file starts with: {', '.join(list(file)[:20])}."
            )
        if len(parts := key.strip("/").split("/")) > MAX_NESTING:
            raise InputError(f"the key nests deeper than {MAX_NESTING} levels; check it.")
        sigmond = "Info" in list(file) and "FIdentifier" in _member(file, "Info")
        member = _sigmond(file, key, kind) if sigmond else file
        for part in () if sigmond else parts:
            member = _member(member, part)
        if not isinstance(member, h5py.Dataset):
            raise InputError(f"{key} is a group; name one of: {', '.join(list(member)[:40])}.")
        _check_array(member.shape, member.dtype)
        pycalq = parts[0] == "single_hadrons" or any(part.startswith("PSQ") for part in parts)
        return member[()], sigmond or pycalq


def read_array(
    inputs: Inputs, path: Path, key: str | None = None, kind: str | None = None
) -> tuple[np.ndarray, bool]:
    """A file's numbers, and whether its layout puts the central value first."""
    suffix = path.suffix.lower()
    with located(path):
        if key is not None and suffix not in (".npz", *_HDF5):
            raise InputError("only .npz and HDF5 files have keys; remove the key.")
        if suffix in (".pkl", ".pickle", ".p"):
            raise InputError(
                "pickles are never read, since they can run code; save the numbers with numpy.save."
            )
        if suffix not in (".npy", ".npz", *_HDF5):
            text = inputs.text(path, MAX_TABLE_BYTES)
            return (
                _jack(text, path)
                if suffix == ".jack"
                else as_matrix(read_numbers(text, path), path)
            ), False
        inputs.check(path, MAX_SAMPLE_BYTES)
        try:
            if suffix in _HDF5:
                return _hdf5(path, key, kind)
            if suffix == ".npz":
                return _npz(path, key), False
            with path.open("rb") as stream:
                return _npy(stream), False
        except InputError:
            raise
        except (
            OSError,
            ValueError,
            EOFError,
            KeyError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise InputError(
                f"it is not a whole {suffix} file ({error}); write or copy it again."
            ) from None


def samples_from(
    inputs: Inputs, path: Path, kind: str, key: str | None, central: str | None
) -> Samples:
    """See `load_samples`."""
    kind = check_kind(kind)
    if central is not None and central not in CENTRAL:
        raise unknown("central", central, CENTRAL)
    values, first = read_array(inputs, path, key, kind)
    values = values.reshape(-1, 1) if values.ndim == 1 or len(values) == 1 else values
    with located(path):
        if central == "first" or (first and central is None):
            return Samples(values[1:], kind, values[:1])
        return Samples(values[1:] if first else values, kind)


def load_samples(
    path: str | Path, kind: str, key: str | None = None, central: str | None = None
) -> Samples:
    """Samples from text, `.npy`, `.npz`, `.jack` or HDF5, one sample to a row.

    Args:
        kind: "bootstrap", "jackknife" or "raw".
        key: the array of an `.npz` file, or the data set of an HDF5 file: a path such as
            "isosinglet/PSQ0/A1g/ecm_0_ref" (PyCALQ), or an observable such as "E_cm_0 3" (sigmond).
        central: "first" if the first row holds the central values, "mean" to take the samples'
            mean. By default "first" for PyCALQ's and sigmond's layouts, else "mean".
    """
    return samples_from(Inputs(), Path(path), kind, key, central)
