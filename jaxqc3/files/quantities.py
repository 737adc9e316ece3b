"""The numbers of a levels file before conversion, with their errors, covariance or samples."""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxqc3.errors import InputError, unknown, warn, whole
from jaxqc3.files.arrays import read_array, samples_from
from jaxqc3.files.rows import Record
from jaxqc3.files.settings import Settings, relative
from jaxqc3.files.table import fold
from jaxqc3.files.text import Inputs, located
from jaxqc3.fitting.data import checked_covariance
from jaxqc3.fitting.samples import Samples, check_kind

MAX_LEVELS = 5000


@dataclass
class Quantity:
    """One number of an ensemble: a level, a mass, a box length or the anisotropy."""

    where: str
    ensemble: str
    value: float
    error: float | None = None
    samples: Samples | None = None  # one column

    @property
    def uncertain(self) -> bool:
        """Whether it has an error or samples."""
        return self.error is not None or self.samples is not None


def _own_rows(count: int, records: Sequence[Record], total: int) -> list[int] | None:
    """Where the records stand among `count` columns: those of the file, or of the selection."""
    if count == total:
        return [record.position for record in records]
    return list(range(count)) if count == len(records) else None


def read_covariance(
    inputs: Inputs, path: Path, records: Sequence[Record], total: int
) -> np.ndarray:
    """The covariance of the records, in the units of their file."""
    matrix = np.atleast_2d(read_array(inputs, path)[0])
    with located(path):
        rows = _own_rows(len(matrix), records, total)
        matrix = checked_covariance(matrix, len(records) if rows is None else len(matrix))
        matrix = matrix[rows][:, rows]
    for record, error in zip(records, np.sqrt(np.diag(matrix)), strict=True):
        if record.measured and record.measured[1] and abs(error / record.measured[1] - 1) > 0.1:
            warn(
                f"{record.where}: the error is {record.measured[1]:.3g}, and the covariance in "
                f"{path.name}, which is used, gives {error:.3g}. Check the order and units of its "
                "rows."
            )
    return matrix


class SampleFiles:
    """The [levels.samples] table: where each row's samples are."""

    def __init__(self, inputs: Inputs, folder: Path, content: Any) -> None:
        self.settings = Settings(
            content, "[levels.samples]", ("kind", "file", "key", "central", "masses")
        )
        self.kind, self.folder = check_kind(self.settings.content.get("kind")), folder
        self._read = functools.cache(functools.partial(samples_from, inputs))

    def _load(self, record: Record, own: Settings) -> Samples:
        """The samples that `own`, with the record's cells in its {fields}, names."""

        def cell(match: re.Match[str]) -> str:
            if fold(match[1]) not in record.cells:
                raise unknown("column in a name of samples:", match[1], record.cells)
            return record.cells[fold(match[1])]

        file, key = (own.get(name, str) for name in ("file", "key"))
        file = self.settings.need("file", str) if file is None else file
        file, key = (name and re.sub(r"\{([^{}]*)\}", cell, name) for name in (file, key))
        return self._read(
            relative(self.folder, file), self.kind, key, self.settings.get("central", str)
        )

    def of_levels(self, records: Sequence[Record], total: int) -> list[Samples]:
        """One column for each record. Rows that name the same array take its columns in order."""
        sharing = defaultdict(list)
        for i, record in enumerate(records):
            with located(record.where):
                sharing[self._load(record, self.settings)].append(i)
        found: dict[int, Samples] = {}
        for samples, members in sharing.items():
            count, own = samples.values.shape[1], [records[i] for i in members]
            spare = self._mass_columns()
            columns = [c for c in range(count) if c not in spare]
            if (rows := _own_rows(len(columns), own, total)) is None:
                raise InputError(
                    f"{own[0].where}: its samples have {len(columns)} columns for {len(own)} "
                    "levels. Give one row per sample and one column per level, or name each "
                    "level's file or key with {column}."
                )
            found |= {
                i: samples.columns([columns[row]]) for i, row in zip(members, rows, strict=True)
            }
        return [found[i] for i in range(len(records))]

    def _masses(self) -> dict[str, Settings]:
        return {
            name: Settings(entry, f"the samples of the mass of {name}", ("file", "key", "column"))
            for name, entry in self.settings.get("masses", dict, {}).items()
        }

    def _mass_columns(self) -> list[int]:
        """The columns of the levels' own array that hold masses."""
        return [
            whole("column", own.need("column", int), 1) - 1
            for own in self._masses().values()
            if set(own.content) == {"column"}
        ]

    def of_masses(self, record: Record) -> dict[str, Samples]:
        """The samples of each species' mass on the record's ensemble."""
        found = {}
        for name, own in self._masses().items():
            samples = self._load(record, self.settings if set(own.content) == {"column"} else own)
            count, column = samples.values.shape[1], whole("column", own.get("column", int, 1), 1)
            if column > count or (count > 1 and "column" not in own):
                raise InputError(
                    f"{own.where} have {count} columns; give column as a number from 1 to {count}."
                )
            found[name] = samples.columns([column - 1])
        return found


def level_quantity(record: Record, samples: Samples | None) -> Quantity:
    """A level's number. The table's value is the central one; its error only checks the samples."""
    if samples is None:
        assert record.measured is not None
        return Quantity(record.where, record.ensemble, *record.measured)
    central, spread = float(samples.central[0]), float(np.sqrt(samples.covariance()[0, 0]))
    value, error = record.measured or (central, None)
    if abs(value - central) > 3 * spread + 1e-6 * abs(value):
        raise InputError(
            f"{record.where}: the level is {value:.6g} and its samples are about {central:.6g} ± "
            f"{spread:.2g}; check their order, unit, frame and kind."
        )
    if (error and not 1 / 2 < spread / error < 2) or (
        "shift" not in record.quantity and spread > 0.2 * value
    ):
        warn(
            f"{record.where}: the samples give an error of {spread:.3g} on {value:.6g}"
            + (f", and the table {error:.3g}" if error else "")
            + ". Check their kind: raw values read as jackknife samples inflate it by their number."
        )
    return Quantity(
        record.where, record.ensemble, value, None, samples.map(lambda x: x + (value - central))
    )


def joint_samples(quantities: Sequence[Quantity]) -> Samples:
    """Samples of all quantities. Each ensemble is one set, and each plain error is a set of two."""
    sets: dict[object, list[int]] = defaultdict(list)
    for i, quantity in enumerate(quantities):
        sets[quantity.ensemble if quantity.samples else i].append(i)
    parts = []
    for members in sets.values():
        first = quantities[members[0]]
        if first.samples is None:
            step = (first.error or 0.0) / np.sqrt(2)
            parts.append(
                Samples([first.value - step, first.value + step], "bootstrap", [first.value])
            )
            parts[-1].kind = ""
            continue
        columns = [quantities[i].samples or first.samples for i in members]
        for i, column in zip(members, columns, strict=True):
            if (len(column), column.kind) != (len(first.samples), first.samples.kind):
                raise InputError(
                    f"{quantities[i].where} has {len(column)} {column.kind} samples and "
                    f"{first.where} has {len(first.samples)} {first.samples.kind}; one ensemble "
                    "needs the same samples throughout. (Raw values count as jackknife samples.)"
                )
        central = np.concatenate([column.central for column in columns])
        parts.append(
            Samples(np.hstack([column.values for column in columns]), first.samples.kind, central)
        )
    return Samples.independent(parts).columns(
        np.argsort([i for members in sets.values() for i in members])
    )


def joint_covariance(
    quantities: Sequence[Quantity], blocks: Sequence[tuple[list[int], np.ndarray]]
) -> np.ndarray:
    """The covariance of all quantities, from their errors, samples and the `blocks` given whole."""
    matrix = np.diag([(quantity.error or 0.0) ** 2 for quantity in quantities])
    if sampled := [i for i, quantity in enumerate(quantities) if quantity.samples]:
        matrix[np.ix_(sampled, sampled)] = joint_samples(
            [quantities[i] for i in sampled]
        ).covariance()
    for rows, block in blocks:
        matrix[np.ix_(rows, rows)] = block
    return matrix
