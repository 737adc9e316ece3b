"""The command line's private cache of tables and compiled programs. The library leaves it off.

An entry's name is a hash of everything it depends on, the package's own source included, and
its content carries a checksum. So a stale entry is never looked up, a damaged one is rebuilt, and
two runs at once write the same bytes, each atomically.
"""

import contextlib
import contextvars
import functools
import hashlib
import io
import os
import platform
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxqc3.condition.panels import Panels
from jaxqc3.condition.regular import Fixed
from jaxqc3.condition.rows import Rows
from jaxqc3.condition.tables import Table
from jaxqc3.errors import warn
from jaxqc3.interactions.kdf import term_entry
from jaxqc3.interactions.model import Model
from jaxqc3.kinematics.pairs import Geometry
from jaxqc3.storage import atomic

MAX_BYTES = 2e9
_DIGEST = 4
_folder: Path | None = None
_shared: contextvars.ContextVar[dict[str, list[Table]] | None] = contextvars.ContextVar(
    "tables", default=None
)


def default_folder() -> Path:
    """`JAXQC3_CACHE_DIR`, or `jaxqc3` in the user's cache folder."""
    if chosen := os.environ.get("JAXQC3_CACHE_DIR"):
        return Path(chosen)
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "jaxqc3"


def use(folder: Path | None) -> None:
    """Keep entries in `folder`, unless others could write to it; None switches the cache off."""
    global _folder
    _folder = None
    if folder is None:
        return
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError as error:
        return warn(f"the cache {folder} cannot be used ({error.strerror}); running without it.")
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or shared):
        return warn(
            f"the cache {folder} is not private, and it would hold programs to run; running "
            "without it. Choose a folder that only you can write to."
        )
    _folder = folder


@functools.cache
def _processor() -> str:
    """What kind of processor this is: the nodes of a cluster may differ and share one home."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return "".join(
            sorted({x for x in lines if x.startswith(("model name", "flags", "Features"))})
        )
    return platform.machine() + platform.node()


def _checksum(key: str, value: bytes | memoryview) -> bytes:
    return zlib.crc32(value, zlib.crc32(key.encode())).to_bytes(_DIGEST)


class _Store:
    """Checksummed entries by key; also what JAX keeps its compiled programs in."""

    def __init__(self, folder: Path) -> None:
        self._path = folder

    def _file(self, key: str) -> Path:
        return self._path / f"{hashlib.sha256((_processor() + key).encode()).hexdigest()}.v1"

    def get(self, key: str) -> bytes | None:
        with contextlib.suppress(OSError):
            content = self._file(key).read_bytes()
            if _checksum(key, memoryview(content)[_DIGEST:]) == content[:_DIGEST]:
                os.utime(self._file(key))
                return content[_DIGEST:]
        return None

    def put(self, key: str, value: bytes) -> None:
        with contextlib.suppress(OSError):
            with atomic(self._file(key)) as stream:
                stream.writelines([_checksum(key, value), value])
            total = 0
            for file in sorted(self._path.glob("*.v1"), key=os.path.getmtime, reverse=True):
                if (total := total + file.stat().st_size) > MAX_BYTES:
                    file.unlink()


def keep_programs() -> None:
    """Have JAX keep compiled programs in the cache, if it is on. Call it once input is checked.

    JAX's own store has no checksum and no atomic write, so ours takes its place. That is not a
    public interface of JAX: where it is gone, programs are simply compiled each time.
    """
    if _folder is None:
        return
    import jax

    with contextlib.suppress(ImportError):
        from jax._src import compilation_cache as module

        if hasattr(module, "get_file_cache"):
            store = _Store(_folder)
            module.get_file_cache = lambda path: (store, path)  # type: ignore[assignment,return-value]
            jax.config.update("jax_compilation_cache_dir", str(_folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@functools.cache
def _source_hash() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _flatten(table: Table) -> list[Any]:
    rows, *fixed = table.fixed
    return [*rows.geometry, rows.wave, rows.pole, *fixed, *table.panels, table.term_index]


def _read_table(stream: io.BytesIO) -> Table:
    def take(count: int) -> list[Any]:
        return [np.load(stream, allow_pickle=False) for _ in range(count)]

    rows = Rows(Geometry(*take(len(Geometry._fields))), *take(2))
    return Table(Fixed(rows, *take(len(Fixed._fields) - 1)), Panels(*take(2)), *take(1))


def tables(model: Model, request: object, build: Callable[[], list[Table]]) -> list[Table]:
    """The tables that `build` gives for a model and a `request` with an exact `repr`."""
    formulas = {name: term_entry(term) for name, term in model.theory.own_terms.items()}
    if any(map(callable, formulas.values())):
        return build()
    static = model.structure
    waves = [(wave.path, wave.I_PV) for wave in static.waves]
    kinematics = (static.system, model.masses, static.alpha_H, waves, static.kdf_names, formulas)
    key = repr((kinematics, request))
    if (shared := _shared.get()) is None:
        return _stored(key, build)
    if key not in shared:
        shared[key] = _stored(key, build)
    return shared[key]


@contextlib.contextmanager
def sharing() -> Iterator[None]:
    """A block in which equal tables are built once and held once, as for a fit's variations."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


def _stored(key: str, build: Callable[[], list[Table]]) -> list[Table]:
    if _folder is None:
        return build()
    key, store = repr((_source_hash(), np.__version__, key)), _Store(_folder)
    if content := store.get(key):
        stream = io.BytesIO(content)
        return [_read_table(stream) for _ in range(np.load(stream, allow_pickle=False))]
    built, stream = build(), io.BytesIO()
    for array in [len(built), *(leaf for table in built for leaf in _flatten(table))]:
        np.save(stream, array, allow_pickle=False)
    store.put(key, stream.getvalue())
    return built
