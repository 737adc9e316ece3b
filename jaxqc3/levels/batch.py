"""The levels of many tabulated sectors in one compiled program.

Compilation costs more than running, so all sectors are padded to one shape, and only the
factorisations are compiled for several sizes. A padded row has a unit diagonal and no coupling,
and a padded free state lies far above the window. The tables themselves are not padded.
"""

import functools
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqc3.arrays import Array
from jaxqc3.condition.panels import locate
from jaxqc3.condition.regular import Fixed
from jaxqc3.condition.tables import Table, packed_index
from jaxqc3.interactions.k2 import Wave
from jaxqc3.interactions.structure import Numbers
from jaxqc3.levels import newton, solver
from jaxqc3.levels.counting import Pencil, assemble, zones
from jaxqc3.levels.implicit import level
from jaxqc3.levels.requests import Request, Shape, grow, padded_fixed

_SIZES = 4


class _Padded(NamedTuple):
    """One sector in the common shape."""

    fixed: Fixed
    edges: Array
    first: Array  # where its panels start among all coefficients
    entries: Array  # the entries of one panel
    matrix_index: Annotated[Array, "... m m"]  # where A_reg stands among them; −1 for padding
    term_index: Array
    places: Array
    choice: Array
    order: Array
    inner_order: Array


class Batch(NamedTuple):
    """Everything that the compiled program reads."""

    sectors: _Padded
    coefficients: Annotated[Array, "entries nodes"]  # of all panels
    grids: Annotated[Array, "sectors points"]  # padded with the last point
    points: Annotated[Array, "count 2"]  # the sector and place of each distinct grid point
    point_of: Annotated[Array, "sectors points"]  # the inverse
    sector: Annotated[Array, "levels"]
    index: Annotated[Array, "levels"]


class Shapes(NamedTuple):
    """What the compiled program depends on, beside the shapes of its arrays."""

    waves: tuple[Wave, ...]
    sizes: tuple[int, ...]
    entries: int


def _rows_used(table: Table, shape: Shape) -> np.ndarray:
    """Which rows of the padded matrix must be factorised.

    The rows of C are turned to its eigenbasis, padding and all, so they count all or none.
    """
    own = Shape.of(table)
    used = own._replace(r=shape.r * bool(own.r))
    return np.concatenate(
        [np.arange(size) < count for size, count in zip(shape[:4], used, strict=False)]
    )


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


def _padded_places(request: Request, shape: Shape, k2: int, width: int) -> np.ndarray:
    """The request's places of `k2` parameters, its terms and its poles, as `width` numbers."""
    on_k2, terms, poles = np.split(request.places, [k2, k2 + Shape.of(request.table).terms])
    return grow(np.concatenate([on_k2, grow(terms, shape.terms, 0), poles]), width, 0)


def _pad(
    request: Request,
    places: np.ndarray,
    shape: Shape,
    panels: int,
    first: int,
    sizes: tuple[int, ...],
) -> _Padded:
    table, edges = request.table, request.table.panels.edges
    rows = shape.places_of(Shape.of(table))
    matrix_index = np.full((shape.m, shape.m), -1, np.int32)
    term_index = np.full((shape.terms, shape.r, shape.r), -1)
    matrix_index[np.ix_(rows, rows)] = packed_index(len(rows))
    term_index[tuple(map(slice, table.term_index.shape))] = table.term_index
    used = _rows_used(table, shape)
    return _Padded(
        padded_fixed(table, shape),
        grow(edges, panels + 1, edges[-1]),
        first,
        table.panels.coefficients.shape[1],
        matrix_index,
        term_index,
        places,
        np.searchsorted(sizes, used.sum()),
        np.argsort(~used, kind="stable"),
        np.argsort(~used[: shape.m], kind="stable"),
    )


def pack(requests: Sequence[Request], waves: tuple[Wave, ...]) -> tuple[Batch, Shapes]:
    """The requests as one batch on the device. Its levels are theirs, in order."""
    shape, k2 = Shape.holding(q.table for q in requests), sum(len(wave.keys) for wave in waves)
    width = shape.terms + max(len(q.places) - Shape.of(q.table).terms for q in requests)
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
        _pad(q, _padded_places(q, shape, k2, width), shape, panels, first, sizes)
        for q, first in zip(requests, firsts, strict=False)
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
    numbers = Numbers.from_vector(shapes.waves, len(sector.term_index), values[sector.places])
    regular = (entries[sector.matrix_index], entries[sector.term_index])
    return assemble(sector.fixed, regular, shapes.waves, numbers, e_cm)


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
