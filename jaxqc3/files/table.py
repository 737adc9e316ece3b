"""Tables as people save them: any delimiter, with titles, comments, quotes and empty rows."""

import csv
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxqc3.errors import InputError
from jaxqc3.files.text import located, number

MAX_ROWS = 100_000
MAX_LINE = 100_000
_DELIMITERS = ("\t", ";", ",", "|", " ")
_NO_VALUE = r"#(?:N/A|NV|DIV/0!|NAME\?|[A-Z]{3,6}!)"  # a spreadsheet's failed cell is no comment
_COMMENT = re.compile(rf"""["']?(?!{_NO_VALUE})(#|%|//)""")
_WORD = re.compile(
    r""""((?:[^"]|"")*)"|'([^']*)'(?!\S)|([\[(][^\])]*[\])])(?!\S)|(#(?!N/A|\S+!).*)|(\S+)"""
)

Wide = Mapping[str, tuple[Collection[int], Callable[[str], bool]]]
"""Columns whose cells hold spaces: how many words they may have, and a test of each word."""


class Row(NamedTuple):
    """A line of a table: its number in the file, and its cells by folded column name."""

    line: int
    cells: dict[str, str]


def fold(name: str) -> str:
    """A column's name without case, and with spaces and hyphens as underscores."""
    return re.sub(r"[\s-]+", "_", name.strip().casefold())


def _split(line: str, delimiter: str) -> list[str]:
    if len(line) > MAX_LINE:
        raise InputError(
            f"the line is longer than {MAX_LINE} characters; check that it is the right file."
        )
    if delimiter == " ":
        words = (match for match in _WORD.finditer(line) if match.lastindex != 4)
        return [match[match.lastindex or 0].replace('""', '"') for match in words]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    if cells and not line.rstrip().endswith('"'):
        cells[-1] = re.sub(r"(^|\s)#(\s.*|$)", "", cells[-1])
    return [re.sub(r"^'(.*)'$|^'(?=[=+@-])", r"\1", " ".join(cell.split())) for cell in cells]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for count, line in enumerate(text.split("\n"), start=1):
        if line.strip(' \t,;|"\xa0') and not re.fullmatch(r"[\s|:=+-]{3,}", line):
            yield count, line.replace("\u200b", "")


def _regroup(words: list[str], header: list[str], wide: Wide) -> list[str]:
    """The words of a space-separated line as cells, if there is exactly one way to join them."""
    ways = []
    for widths in itertools.product(*(wide[name][0] if name in wide else (1,) for name in header)):
        if sum(widths) == len(words):
            ends = [0, *itertools.accumulate(widths)]
            cells = [words[a:b] for a, b in itertools.pairwise(ends)]
            named = zip(header, cells, strict=True)
            if all(len(cell) == 1 or all(map(wide[name][1], cell)) for name, cell in named):
                ways.append([" ".join(cell) for cell in cells])
    return ways[0] if len(ways) == 1 else words


def read_table(
    text: str, path: Path, needed: Collection[Collection[str]], wide: Wide
) -> tuple[list[str], list[Row]]:
    """The header and rows. The header is the first line with a name from each group of `needed`."""
    lines = _lines(text)
    best: list[str] = []
    for count, line in itertools.islice(lines, 200):
        bare = (
            _COMMENT.sub("", line.lstrip(), count=1)
            if line.lstrip().startswith(("#", "%"))
            else line
        )
        with located(f"{path}, line {count}"):
            options = {mark: [fold(cell) for cell in _split(bare, mark)] for mark in _DELIMITERS}
        scores = {
            mark: sum(not set(group).isdisjoint(cells) for group in needed)
            for mark, cells in options.items()
        }
        delimiter = max(scores, key=lambda mark: scores[mark])
        header = options[delimiter]
        if scores[delimiter] == len(needed) and (bare == line or _is_header(text, count, needed)):
            break
        if scores[delimiter] > sum(not set(group).isdisjoint(best) for group in needed):
            best = header
    else:
        lacking = [" or ".join(group) for group in needed if set(group).isdisjoint(best)]
        raise InputError(
            f"{path}: no header line names the column {'; '.join(lacking)}"
            + (f" (the nearest has: {', '.join(best[:30])})" if best else "")
            + ". Add it to the header, or map your own names under [levels.columns]."
        )
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"{path}, line {count}: the column {twice[0]!r} is there twice; keep one.")
    rows: list[Row] = []
    for count, line in lines:
        if _COMMENT.match(line.lstrip()):
            continue
        with located(f"{path}, line {count}"):
            cells = _split(line, delimiter)
            if delimiter == " " and len(cells) > len(header):
                cells = _regroup(cells, header, wide)
            if [fold(cell) for cell in cells] == header:
                continue
            if any(cells[len(header) :]) or any(header[len(cells) :]):
                raise InputError(
                    f"it has {len(cells)} cells and the header has {len(header)}. Quote any cell "
                    "that holds the delimiter, such as a decimal comma, and start remarks with #."
                )
            if len(rows) == MAX_ROWS:
                raise InputError(f"the table has more than {MAX_ROWS} rows; split it.")
        rows.append(Row(count, dict(zip(header, cells, strict=False))))
    return header, rows


def _is_header(text: str, count: int, needed: Collection[Collection[str]]) -> bool:
    """Whether a comment that names the columns is the header: no later line names them too."""
    later = itertools.islice((line for at, line in _lines(text) if at > count), 200)
    words = (set(re.split(r"""[\s,;|"'#%]+""", line[:MAX_LINE].casefold())) for line in later)
    return not any(all(not found.isdisjoint(group) for group in needed) for found in words)


def _is_number(cell: str) -> bool:
    return bool(
        re.fullmatch(
            r"[-+−]?([\d.,]+([ed][-+]?\d+)?|nan|n/?a|inf(inity)?)|" + _NO_VALUE, cell, re.IGNORECASE
        )
    )


def _numeric_delimiter(lines: list[tuple[int, str]], path: Path) -> str:
    """The delimiter of a table of numbers, in which a comma may be a decimal mark."""
    body = "\n".join(line.partition("#")[0].strip() for _, line in lines)
    for mark in (";", "|"):
        if mark in body:
            return mark
    if "," not in body:
        return " "
    if "." in body or re.search(r',\s|\s,|",|,"|,[^\s,]*,', body):
        return ","
    if re.search(r"[ \t]", body) or all(
        re.fullmatch(r'"[^"]*"', line.strip()) for _, line in lines
    ):
        return " "
    raise InputError(
        f"{path}, line {lines[0][0]}: {lines[0][1].strip()[:40]!r} may be one number with a "
        "decimal comma or two whole numbers; write decimal points."
    )


def read_numbers(text: str, path: Path) -> list[tuple[int, np.ndarray]]:
    """The line number and values of each row. Lines of words above the first row are skipped."""
    lines = [(count, line) for count, line in _lines(text) if not _COMMENT.match(line.lstrip())]

    def numeric(line: str) -> bool:
        words = re.findall(r"""[^\s,;|"']+""", re.sub(rf"(?!{_NO_VALUE})#.*", "", line))
        return 2 * sum(map(_is_number, words)) > len(words) or (
            len(words) > 0 and _is_number(words[0]) and "." in words[0]
        )

    lines = list(itertools.dropwhile(lambda entry: not numeric(entry[1]), lines))
    if not lines:
        raise InputError(f"{path}: it holds no numbers; check that it is the right file.")
    delimiter, rows = _numeric_delimiter(lines, path), []
    for count, line in lines:
        with located(f"{path}, line {count}"):
            cells = _split(line.strip().strip("|") if delimiter == "|" else line, delimiter)
            while cells and not cells[-1]:
                cells.pop()
            rows.append((count, np.array([number(cell) for cell in cells])))
    return rows


def as_matrix(rows: list[tuple[int, np.ndarray]], path: Path) -> np.ndarray:
    """The rows of `read_numbers` as one array."""
    for count, row in rows:
        if len(row) != len(rows[0][1]):
            raise InputError(
                f"{path}, line {count}: it has {len(row)} numbers and line {rows[0][0]} has "
                f"{len(rows[0][1])}; give every row the same columns."
            )
    return np.array([row for _, row in rows])
