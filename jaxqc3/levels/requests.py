"""What is asked of tabulated sectors, and the padding that gives several of them one shape.

A padded row has a unit diagonal and no coupling, and a padded free state lies far above the window.
"""

from typing import NamedTuple

import numpy as np

from jaxqc3.condition.regular import Fixed
from jaxqc3.condition.rows import Rows
from jaxqc3.condition.tables import Table
from jaxqc3.kinematics.pairs import Geometry

_PADDED_ROW = Geometry(0.0, 1.0, 0.0, 1.0, 1.0, -2.0, -1.0, 0.0)


class Request(NamedTuple):
    """The levels wanted of one sector."""

    table: Table
    grid: np.ndarray  # where the count starts, then any energies that part solutions of either sign
    indices: np.ndarray
    k2_at: np.ndarray  # the position in the vector of all values of each parameter of K₂
    kdf_at: np.ndarray  # that of each term's coefficient


def grow(values: np.ndarray, size: int, filler: float) -> np.ndarray:
    """`values`, filled up to `size`."""
    return np.concatenate([values, np.full(size - len(values), filler, dtype=values.dtype)])


def padded_fixed(table: Table, n: int, r: int, f: int, o: int) -> Fixed:
    """The table's `fixed` with n rows of K₂, r of C, f free states and o extra poles."""
    fixed, own_r = table.fixed, table.term_index.shape[1]
    place = np.concatenate([np.arange(len(fixed.rows.wave)), n + np.arange(own_r)])
    W, extra = np.zeros((n + r, f)), np.zeros((o, n + r, r))
    W[place, : len(fixed.free)], extra[: len(fixed.extra), place, :own_r] = fixed.W, fixed.extra
    columns = zip(fixed.rows.geometry, _PADDED_ROW, strict=True)
    geometry = Geometry(*(grow(column, n, filler) for column, filler in columns))
    above = np.sqrt(table.panels.edges[-1] ** 2 + fixed.p2) + 10
    free, extra_at = grow(fixed.free, f, above), grow(fixed.extra_at, o, above)
    rows = Rows(geometry, grow(fixed.rows.wave, n, -1))
    return Fixed(rows, fixed.p2, fixed.volume, W, free, extra, extra_at)
