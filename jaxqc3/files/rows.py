"""The rows of a levels table, read through a column mapping."""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxqc3.errors import InputError, positive, unknown, warn
from jaxqc3.files.settings import Settings
from jaxqc3.files.table import Row, Wide, fold, read_table
from jaxqc3.files.text import (
    FORMAT_VERSION,
    MAX_TABLE_BYTES,
    Inputs,
    check_version,
    located,
    measurement,
    number,
)
from jaxqc3.interactions.model import Model
from jaxqc3.symmetry.groups import MAX_FRAME, Frame, as_frame, irrep_name

ENERGIES = ("e_cm", "energy", "shift", "energy_shift")
SCALES = ("L", "extent", "anisotropy", "mass")
FIELDS = (
    "ensemble",
    "particles",
    "frame",
    "d2",
    "irrep",
    "index",
    *ENERGIES,
    "error",
    *SCALES,
    "mass_error",
)
CONSTANTS = ("ensemble", "particles", "frame", "d2", "irrep", *SCALES)
_NUMERIC = (*ENERGIES, "error", *SCALES, "mass_error")
_ALTERNATIVES = (ENERGIES, ("L", "extent"), ("frame", "d2"), ("irrep",))

Measured = tuple[float, float | None]
"""A value, and its error if it has one."""


@dataclass
class Record:
    """One level as its file gives it."""

    where: str
    position: int  # among all rows of its file
    cells: dict[str, str]  # by column and by field, for the names of sample files and keys
    ensemble: str
    particles: tuple[str, ...]
    frame: Frame
    irrep: str
    index: int | None
    quantity: str  # one of ENERGIES
    measured: Measured | None  # None if the samples give it
    scales: dict[str, Measured]


def parse_frame(text: str) -> Frame:
    """A frame written as 0 0 1, 0,0,1, (0,0,1), [001] or 0-11."""
    bare = text.strip().strip("[]()").replace("−", "-")
    parts = re.split(r"[\s,;_]+", bare.strip())
    if len(parts) == 1 and re.fullmatch(r"(-?\d){3}|0", bare):
        parts = re.findall(r"-?\d", bare * 3 if bare == "0" else bare)
    if len(parts) != 3 or not all(re.fullmatch(r"[+-]?\d{1,6}", part) for part in parts):
        raise InputError(
            f"the frame {text!r} is not three integers; write it as 0,0,1 or 0 0 1."
            + (" If it is d², call its column d2." if bare.isdigit() else "")
        )
    return as_frame(map(int, parts))


def _count(name: str, text: str) -> int:
    if (value := number(text)) < 0 or value != int(value):
        raise InputError(f"{name} is {text}; give a whole number from 0 up.")
    return int(value)


def frame_of(d2: int) -> Frame:
    """The frame with this squared momentum, if there is only one up to rotations."""
    reach = range(min(math.isqrt(d2), MAX_FRAME) + 1)
    found = [
        n for n in itertools.combinations_with_replacement(reach, 3) if sum(x * x for x in n) == d2
    ]
    if len(found) != 1:
        fits = f"fits the frames {' and '.join(map(str, found))}" if found else "fits no frame"
        raise InputError(f"d2 = {d2} {fits}; give the frame as a vector.")
    x, y, z = found[0]
    return (y, z, 0) if x == 0 and y else (x, y, z)


def parse_particles(text: str, model: Model) -> tuple[str, ...]:
    """Two or three of the model's species, in any letter case that names only one."""
    names = []
    for word in re.findall(r"[^\s,;-]+", text):
        alike = (
            [word]
            if word in model.masses
            else [s for s in model.masses if s.casefold() == word.casefold()]
        )
        if len(alike) != 1:
            raise unknown("particle", word, model.masses)
        names += alike
    if len(names) not in (2, 3):
        raise InputError(f"the particles are {text!r}; name two or three, as in 'pi pi pi'.")
    return tuple(names)


def as_text(value: Any) -> str:
    """A constant of the fit file, as if it stood in a cell."""
    return " ".join(map(str, value)) if isinstance(value, list) else str(value)


def _same(cell: str, wanted: Any) -> bool:
    """Whether a cell equals a value, or one of a list, as text or as a number."""
    if isinstance(wanted, list):
        return any(_same(cell, one) for one in wanted)
    try:
        return number(cell) == number(str(wanted))
    except InputError:
        return cell.casefold() == str(wanted).casefold()


def _check_decimal_marks(rows: list[Row], columns: list[str], path: Path) -> None:
    """With decimal points elsewhere, 1,234 may be a thousand."""
    cells = [(row.line, row.cells.get(column, "")) for row in rows for column in columns]
    point = next((entry for entry in cells if "." in entry[1]), None)
    doubtful = next(
        (entry for entry in cells if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", entry[1])), None
    )
    if point and doubtful:
        raise InputError(
            f"{path}, line {doubtful[0]}: the comma in {doubtful[1]} may mark decimals or "
            f"thousands, since line {point[0]} has {point[1]}; use one decimal mark throughout."
        )


def _field(name: str, text: str, parse: Callable[[str], Any]) -> Any:
    with located(name):
        return parse(text)


def _with_error(fields: Mapping[str, str], name: str, error_name: str) -> Measured:
    value, error = _field(name, fields[name], measurement)
    if fields.get(error_name):
        if error is not None:
            raise InputError(
                f"{name} has an error of its own, and {error_name} gives another; keep one."
            )
        error = _field(error_name, fields[error_name], number)
    if "shift" not in name:
        positive(name, value)
    return value, None if error is None else positive(f"the error of {name}", error)


def _record(
    where: str, position: int, row: Row, fields: dict[str, str], settings: Settings, model: Model
) -> Record:
    frame = (
        parse_frame(fields["frame"]) if "frame" in fields else frame_of(_count("d2", fields["d2"]))
    )
    irrep = irrep_name(fields["irrep"], frame)
    sizes = sorted(map(abs, frame))
    if settings.get("swap_b1_b2", bool, False) and sizes[0] == 0 and sizes[1] == sizes[2] > 0:
        irrep = {"B1": "B2", "B2": "B1"}.get(irrep, irrep)
    quantity = next((name for name in ENERGIES if name in fields), None)
    derived = {"d2": str(sum(n * n for n in frame))}
    return Record(
        where,
        position,
        derived | row.cells | {fold(name): text for name, text in fields.items()},
        fields.get("ensemble", ""),
        parse_particles(fields["particles"], model) if "particles" in fields else model.particles,
        frame,
        irrep,
        _count("index", fields["index"]) if fields.get("index") else None,
        quantity or settings.get("quantity", str),
        _with_error(fields, quantity, "error") if quantity else None,
        {name: _with_error(fields, name, f"{name}_error") for name in SCALES if name in fields},
    )


def read_records(
    inputs: Inputs, path: Path, settings: Settings, model: Model
) -> tuple[list[Record], int]:
    """The rows that `where` selects, and how many rows the file has."""
    mapping = Settings(settings.get("columns", dict, {}), "[levels.columns]", FIELDS)
    columns = {name: fold(mapping.get(name, str, name)) for name in FIELDS}
    constants = {name: as_text(settings.content[name]) for name in CONSTANTS if name in settings}
    needed = [[columns[name]] for name in mapping.content]
    for group in _ALTERNATIVES:
        stated = [name for name in group if name in mapping or name in constants]
        if group is ENERGIES and "quantity" in settings:
            stated = [""]  # the samples give the values
        if len(stated) > 1:
            raise InputError(f"[levels] gives both {' and '.join(stated)}; keep one.")
        for name in group if stated and stated[0] not in constants else ():
            if name not in stated:
                del columns[name]
        needed += [] if stated else [list(map(fold, group))]
    text = inputs.text(path, MAX_TABLE_BYTES, settings.get("encoding", str))
    if marked := re.match(r"# jaxqc3 levels format (\d{1,9})", text):
        with located(path):
            check_version(int(marked[1]), FORMAT_VERSION)
    wide: Wide = {
        columns.get("frame", ""): ((1, 3), lambda word: bool(re.fullmatch(r"[+-]?\d+,?", word))),
        columns["particles"]: (
            (1, 2, 3),
            lambda word: word.casefold() in map(str.casefold, model.masses),
        ),
    }
    header, rows = read_table(text, path, needed or [["index"]], wide)
    columns = {name: column for name, column in columns.items() if column in header}
    for group in _ALTERNATIVES:
        if len(present := [name for name in group if name in columns | constants]) > 1:
            raise InputError(
                f"{path}: both {' and '.join(present)} are given, as columns or in the fit file; "
                "keep one, or name the column to use under [levels.columns]."
            )
    if clash := [name for name in constants if name in columns]:
        raise InputError(
            f"{path}: {clash[0]} is both a column and set in the fit file; keep one, or select "
            "rows with `where`."
        )
    unused = [name for name in header if name and name not in columns.values()]
    if unused and len(settings.content) <= 1:
        warn(
            f"{path}: these columns are not used: {', '.join(unused)}. Known are: "
            f"{', '.join(FIELDS)}."
        )
    _check_decimal_marks(rows, [columns[name] for name in _NUMERIC if name in columns], path)

    renames = Settings(settings.get("rename", dict, {}), "[levels.rename]", FIELDS)
    where = {
        columns.get(name, fold(name)): wanted
        for name, wanted in settings.get("where", dict, {}).items()
    }
    for column in where:
        if column not in header:
            raise unknown(f"column of {path} in `where`:", column, header)
    records = []
    for position, row in enumerate(rows):
        if all(_same(row.cells[column], wanted) for column, wanted in where.items()):
            fields = constants | {name: row.cells[column] for name, column in columns.items()}
            for name in fields.keys() & renames.content.keys():
                new = (
                    as_text(new)
                    for old, new in renames.get(name, dict).items()
                    if _same(fields[name], old)
                )
                fields[name] = next(new, fields[name])
            with located(place := f"{path}, line {row.line}"):
                records.append(_record(place, position, row, fields, settings, model))
    if not records:
        cause = (
            f"none of its {len(rows)} rows matches `where`"
            if rows
            else "it has no rows below its header"
        )
        raise InputError(f"{path}: {cause}; there is nothing to fit.")
    return records, len(rows)
