"""Tables of text, for a terminal, a notebook or a report; and lists of records that show as one."""

import dataclasses
import html
import importlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxqc3.errors import InputError

_Record = TypeVar("_Record")
NOTEBOOK_ROWS = 60


class Table(NamedTuple):
    """Cells of text. The first `left` columns are names, and the others numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 0
    caption: str = ""

    def html(self, most: int | None = None) -> str:
        """With all text escaped; beyond `most` rows, only the first and the last ones."""

        def line(cells: Sequence[str], tag: str) -> str:
            sides = ["left"] * self.left + ["right"] * len(cells)
            own = (
                f'<{tag} style="text-align:{side}">{escaped(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=False)
            )
            return f"<tr>{''.join(own)}</tr>"

        rows = list(self.rows)
        if most and len(rows) > most:
            gap = [f"… {len(rows) - most} more", *[""] * (len(self.header) - 1)]
            rows = [*rows[: most // 2], gap, *rows[len(rows) - most + most // 2 :]]
        caption = f"<caption>{escaped(self.caption)}</caption>" if self.caption else ""
        body = "\n".join(line(row, "td") for row in rows)
        head = line(self.header, "th")
        return f"<table>{caption}<thead>{head}</thead>\n<tbody>{body}</tbody></table>"


def escaped(text: str) -> str:
    """Text that HTML shows as it is, and that a notebook does not take for mathematics."""
    printable = "".join(c if c.isprintable() else "\ufffd" for c in text)
    return html.escape(printable).replace("$", "<span>$</span>")


def optional(package: str) -> Any:
    """A package that only some conversions need."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise InputError(
            f"this needs {package}; install jaxqc3 with its extra [{package}]."
        ) from None


def vector(n: Iterable[int]) -> str:
    """Such as (0,0,1)."""
    return f"({','.join(map(str, n))})"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, tuple):
        return (
            vector(value) if all(isinstance(x, int) for x in value) else " ".join(map(_cell, value))
        )
    return "" if value is None else str(value)


def columns_of(record: Any) -> dict[str, Any]:
    """A record's fields by name. Those of a record or a dict inside it stand beside them."""
    columns: dict[str, Any] = {}
    for field in (field for field in dataclasses.fields(record) if field.repr):
        value = getattr(record, field.name)
        if field.name == "label":
            columns |= columns_of(value) | {"particles": " ".join(value.particles)}
        elif isinstance(value, dict):
            columns |= {f"d/d {name}": x for name, x in value.items()}
        else:
            columns[field.name] = value
    return columns


def _split(name: str, value: Any) -> dict[str, Any]:
    """An `Observable` as its value and its errors."""
    if not hasattr(value, "numerical_error"):
        return {name: value}
    kinds = ("error", "corrected_error", "resampled_error", "numerical_error")
    return {name: value.value} | {f"{name}_{kind}": getattr(value, kind) for kind in kinds}


def _used(rows: list[dict[str, Any]]) -> list[str]:
    """The columns in which some row has a value."""
    names = dict.fromkeys(name for row in rows for name in row)
    return [name for name in names if any(row.get(name) is not None for row in rows)]


def data_frame(rows: list[dict[str, Any]]) -> Any:
    """A pandas DataFrame of rows by column."""
    rows = [
        {k: x for name, own in row.items() for k, x in _split(name, own).items()} for row in rows
    ]
    return optional("pandas").DataFrame(rows, columns=_used(rows))


def table_of(rows: list[dict[str, Any]]) -> Table:
    """Rows by column, as text."""
    names = _used(rows)
    return Table(names, [[_cell(row.get(name)) for name in names] for row in rows])


class Records(list[_Record]):
    """A list of levels or poles. It shows as a table in a notebook."""

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a row for each, and a column for each attribute."""
        return data_frame([columns_of(record) for record in self])

    def _repr_html_(self) -> str | None:
        return table_of([columns_of(x) for x in self]).html(NOTEBOOK_ROWS) if self else None
