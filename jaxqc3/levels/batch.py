"""The levels of many tabulated sectors in one compiled program.

Compilation costs more than running, so all sectors are padded to one shape, and only the
factorisations are compiled for several sizes. A padded row has a unit diagonal and no coupling,
and a padded free state lies far above the window. The tables themselves are not padded.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqc3.arrays import Array
from jaxqc3.condition.panels import locate
from jaxqc3.condition.regular import Fixed
from jaxqc3.condition.tables import Table, packed_index
from jaxqc3.interactions.k2 import Wave
from jaxqc3.interactions.model import Couplings
from jaxqc3.levels import newton, solver
from jaxqc3.levels.counting import Pencil, assemble, zones
from jaxqc3.levels.implicit import level
from jaxqc3.levels.requests import Request, grow, padded_fixed

_SIZES = 4


class _Padded(NamedTuple):
    """One sector in the common shape."""

    fixed: Fixed
    edges: Array
    first: Array  # where its panels start among all coefficients
    entries: Array  # the entries of one panel
    matrix_index: Array  # (m, m): where A_reg stands among them; −1 for padding
    term_index: Array
    k2_at: Array
    kdf_at: Array
    choice: Array
    order: Array
    inner_order: Array


class Batch(NamedTuple):
    """Everything that the compiled program reads."""

    sectors: _Padded
    coefficients: Array  # (entries of all panels, nodes)
    grids: Array  # (sectors, points), padded with the last point
    points: Array  # (count, 2): the sector and place of each distinct grid point
    point_of: Array  # (sectors, points): the inverse
    sector: Array  # (levels,)
    index: Array  # (levels,)


class Shapes(NamedTuple):
    """What the compiled program depends on, beside the shapes of its arrays."""

    waves: tuple[Wave, ...]
    sizes: tuple[int, ...]
    entries: int


def _shape(table: Table) -> np.ndarray:
    """(n, r, f, terms, extra poles)."""
    m, f = table.fixed.W.shape
    terms, r, _ = table.term_index.shape
    return np.array([m - r, r, f, terms, len(table.fixed.extra_at)])


def _rows_used(table: Table, shape: np.ndarray) -> np.ndarray:
    """Which rows of the padded matrix must be factorised.

    The rows of C are turned to its eigenbasis, padding and all, so they count all or none.
    """
    own_n, own_r, own_f = _shape(table)[:3]
    n, r, f = shape[:3]
    return np.concatenate([np.arange(n) < own_n, np.full(r, own_r > 0), np.arange(f) < own_f])


def _choose_sizes(sizes: np.ndarray) -> tuple[int, ...]:
    """A few sizes that hold matrices of these `sizes` at the least cost."""

    def cost(chosen: list[int]) -> float:
        return float((np.sort(chosen)[np.searchsorted(np.sort(chosen), sizes)] ** 2.5).sum())

    chosen = [int(sizes.max())]
    while len(chosen) < _SIZES:
        best = min(([*chosen, int(size)] for size in np.unique(sizes)), key=cost)
        if cost(best) > 0.9 * cost(chosen):
            break
        chosen = best
    return tuple(sorted(chosen))


def _pad(
    request: Request, shape: np.ndarray, panels: int, first: int, sizes: tuple[int, ...]
) -> _Padded:
    table, (n, r, f, terms, o) = request.table, shape
    edges = table.panels.edges
    own_n, own_r = _shape(table)[:2]
    place = np.concatenate([np.arange(own_n), n + np.arange(own_r)])
    matrix_index, term_index = np.full((n + r, n + r), -1, np.int32), np.full((terms, r, r), -1)
    matrix_index[np.ix_(place, place)] = packed_index(len(place))
    term_index[tuple(map(slice, table.term_index.shape))] = table.term_index
    used = _rows_used(table, shape)
    return _Padded(
        padded_fixed(table, n, r, f, o),
        grow(edges, panels + 1, edges[-1]),
        first,
        table.panels.coefficients.shape[1],
        matrix_index,
        term_index,
        request.k2_at,
        grow(request.kdf_at, terms, 0),
        np.searchsorted(sizes, used.sum()),
        np.argsort(~used, kind="stable"),
        np.argsort(~used[: n + r], kind="stable"),
    )


def pack(requests: Sequence[Request], waves: tuple[Wave, ...]) -> tuple[Batch, Shapes]:
    """The requests as one batch on the device. Its levels are theirs, in order."""
    shapes = np.array([_shape(request.table) for request in requests])
    shape = np.maximum(shapes.max(axis=0), (1, 0, 1, 0, 0))
    sector = np.concatenate([np.full(len(q.indices), s) for s, q in enumerate(requests)])
    sizes = _choose_sizes(
        np.array([max(_rows_used(q.table, shape).sum(), 1) for q in requests])[sector]
    )
    tables = [request.table.panels.coefficients for request in requests]
    entries = max(1, *(table.shape[1] for table in tables))
    flat = [table.reshape(-1, table.shape[-1]) for table in tables]
    firsts = np.cumsum([0, *map(len, flat)])
    panels = max(map(len, tables))
    padded = [
        _pad(q, shape, panels, first, sizes) for q, first in zip(requests, firsts, strict=False)
    ]
    counts = np.array([len(request.grid) for request in requests])
    batch = Batch(
        jax.tree.map(lambda *leaves: np.stack(leaves), *padded),
        np.concatenate([*flat, np.zeros((entries, flat[0].shape[1]))]),
        np.stack([grow(request.grid, counts.max(), request.grid[-1]) for request in requests]),
        np.array([(s, i) for s, count in enumerate(counts) for i in range(count)]),
        (np.cumsum(counts) - counts)[:, None]
        + np.minimum(np.arange(counts.max()), counts[:, None] - 1),
        sector,
        np.concatenate([request.indices for request in requests]),
    )
    return jax.device_put(batch), Shapes(waves, sizes, entries)


@functools.partial(jax.jit, static_argnums=0)
def _pencil(shapes: Shapes, values: Array, constants: tuple[_Padded, Array], e_cm: Array) -> Pencil:
    sector, coefficients = constants
    panel, basis = locate(sector.edges, e_cm)
    # Every read is as long as the largest panel; the indices pick out what belongs to this one.
    block = jax.lax.dynamic_slice_in_dim(
        coefficients, sector.first + panel * sector.entries, shapes.entries
    )
    entries = jnp.append(block @ basis, 0.0)
    names = [name for wave in shapes.waves for name in wave.names]
    couplings = Couplings(
        dict(zip(names, values[sector.k2_at], strict=True)), values[sector.kdf_at]
    )
    regular = (entries[sector.matrix_index], entries[sector.term_index])
    return assemble(sector.fixed, regular, shapes.waves, couplings, e_cm)


@functools.partial(jax.jit, static_argnums=0)
def solve_batch(shapes: Shapes, batch: Batch, values: Array, starts: Array) -> tuple[Array, Array]:
    """The levels and their statuses, differentiable in the vector of all values.

    `starts` are estimates. They only save time, unless an unphysical solution has appeared that
    the sector's grid does not set apart: then they choose between the levels on either side of it.
    """
    build, frozen = functools.partial(_pencil, shapes), jax.lax.stop_gradient(values)

    def take(s: Array) -> tuple[tuple[_Padded, Array], solver.Padding]:
        at = s.astype(jnp.uint32)  # an unsigned index needs no wrapping, which is slow to trace
        sector = jax.tree.map(
            lambda x: jax.lax.dynamic_index_in_dim(x, at, keepdims=False), batch.sectors
        )
        padding = solver.Padding(shapes.sizes, sector.choice, sector.order, sector.inner_order)
        return (sector, batch.coefficients), padding

    def count(point: Array) -> Array:
        constants, padding = take(point[0])
        return solver.count(build(frozen, constants, batch.grids[point[0], point[1]]), padding)

    counts = jax.lax.map(count, batch.points)[batch.point_of]

    def solve(wanted: tuple[Array, Array, Array]) -> tuple[solver.Root, Array]:
        s, index, start = wanted
        constants, padding = take(s)
        fixed, grid = constants[0].fixed, batch.grids[s]
        cell = newton.bracket(grid, counts[s], zones(fixed, grid), constants[0].edges[-1], index)
        # Next to an extra pole Newton's method is not yet quadratic at steps of 1e-7.
        tolerance = 1e-11 if fixed.extra_at.shape[0] else 1e-7
        at = functools.partial(build, frozen, constants)
        return solver.solve(at, sum(fixed.W.shape), cell, tolerance, (index, start), padding)

    roots, status = jax.lax.map(solve, (batch.sector, batch.index, starts))
    e_cm = jax.lax.map(lambda x: level(build, x[0], values, take(x[1])[0]), (roots, batch.sector))
    return e_cm, status
