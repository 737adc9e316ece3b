"""Levels of tabulated sectors with their first derivatives, for many sets of values, in NumPy.

Nothing is compiled, so a search may change its sectors, windows and indices at no cost. Sectors of
two particles are tiny, and are stacked so that each NumPy call serves all of them.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxqc3.arrays import STEP, powers
from jaxqc3.condition.panels import GATHERED, NODES
from jaxqc3.condition.regular import Fixed
from jaxqc3.condition.rows import Rows
from jaxqc3.condition.tables import packed_index
from jaxqc3.interactions.k2 import Wave
from jaxqc3.interactions.structure import Numbers
from jaxqc3.kinematics.pairs import Geometry
from jaxqc3.levels import counting, newton
from jaxqc3.levels.counting import Pencil, Symmetric
from jaxqc3.levels.requests import Request, Shape, grow, padded_fixed
from jaxqc3.levels.search import pick
from jaxqc3.resources import THREADED_SIZE, blas_threads, in_parallel

_BEYOND = 1.0  # a level above its window is extrapolated, but no further than this
_CHUNK_ENTRIES = 200_000  # matrix entries that are worked on at once
_STACKED_SIZE = 24


class Followed(NamedTuple):
    """Levels (sets, levels) and their derivatives (sets, levels, columns).

    A level above its window is MISSING, with the energy that the window's top points to, so that
    a minimiser can find its way back. One that is STUCK is NaN.
    """

    e_cm: Annotated[np.ndarray, "*each"]
    jacobian: Annotated[np.ndarray, "*each columns"]
    status: Annotated[np.ndarray, "*each"]


class _Points(NamedTuple):
    """Sectors of a stack, each with its own values."""

    sector: np.ndarray  # (points,)
    values: np.ndarray  # (points, slots), in the order of `Structure.names`

    def take(self, which: np.ndarray | slice) -> "_Points":
        return _Points(self.sector[which], self.values[which])


def _size(request: Request) -> int:
    return sum(request.table.fixed.W.shape)


class _Stack:
    """One sector, or several without K_df padded to one shape."""

    def __init__(self, requests: Sequence[Request], waves: tuple[Wave, ...]) -> None:
        tables = [request.table for request in requests]
        self.waves, self.term_index, shape = waves, tables[0].term_index, Shape.holding(tables)
        self.size, self.matrix_index, m = shape.m + shape.free, packed_index(shape.m), shape.m
        self.each = [padded_fixed(table, shape) for table in tables]
        self.stacked = [np.stack(parts) for parts in zip(*map(_leaves, self.each), strict=True)]

        # The lower triangle of a smaller matrix is the start of a larger one's.
        blocks = [table.panels.coefficients for table in tables]
        entries = max(m * (m + 1) // 2, *(block.shape[1] for block in blocks))
        self.coefficients = blocks[0]
        if len(blocks) > 1 or blocks[0].shape[1] < entries:
            self.coefficients = np.concatenate(
                [np.pad(b, ((0, 0), (0, entries - b.shape[1]), (0, 0))) for b in blocks]
            )
        self.first_panel = np.cumsum([0, *map(len, blocks[:-1])])
        panels = max(map(len, blocks))
        self.edges = np.stack([grow(t.panels.edges, panels + 1, np.inf) for t in tables])
        self.tops = np.array([table.panels.edges[-1] for table in tables])

        self.points = np.array([len(request.grid) for request in requests])
        self.grids = np.stack([grow(q.grid, self.points.max(), q.grid[-1]) for q in requests])
        self.zones = np.stack(list(map(counting.zones, self.each, self.grids)))
        self.slots = np.stack([q.places for q in requests])
        self.sector = np.repeat(np.arange(len(requests)), [len(q.indices) for q in requests])
        self.index = np.concatenate([request.indices for request in requests])

    def _chunks(self, count: int) -> Iterator[slice]:
        step = max(_CHUNK_ENTRIES // self.size**2, 1)
        return (slice(start, start + step) for start in range(0, count, step))

    def _fixed(self, sector: np.ndarray) -> Fixed:
        if len(self.each) == 1:
            return self.each[0]
        *geometry, wave, p2, W, free = (leaf[sector] for leaf in self.stacked)
        return self.each[0]._replace(
            rows=Rows(Geometry(*geometry), wave, self.each[0].rows.pole), p2=p2, W=W, free=free
        )

    def _regular(self, sector: np.ndarray, e_cm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A_reg and the terms of C; `e_cm` may carry a complex step."""
        inner = self.edges[sector, 1:]
        panel = ((e_cm.real[:, None] > inner) & (inner < self.tops[sector, None])).sum(axis=1)
        low, high = self.edges[sector, panel], self.edges[sector, panel + 1]
        basis = powers((2 * e_cm - low - high) / (high - low), NODES - 1)
        parts, panel = basis[..., None].view(float), panel + self.first_panel[sector]
        if self.coefficients.shape[1] <= GATHERED:
            entries = self.coefficients[panel] @ parts
        else:
            entries = np.array(
                [self.coefficients[p] @ x for p, x in zip(panel, parts, strict=True)]
            )
        entries = entries.view(basis.dtype)[..., 0]
        return entries[:, self.matrix_index], entries[:, self.term_index]

    def _numbers(self, values: np.ndarray) -> Numbers:
        return Numbers.from_vector(self.waves, len(self.term_index), values)

    def _pencil(self, at: _Points, e_cm: np.ndarray) -> tuple[Pencil, np.ndarray]:
        """M, and the terms of C."""
        fixed, regular = self._fixed(at.sector), self._regular(at.sector, e_cm)
        m = counting.assemble(fixed, regular, self.waves, self._numbers(at.values), e_cm)
        return m, regular[1].real

    def _count(self, at: _Points, e_cm: np.ndarray) -> np.ndarray:
        form, _ = _finite_form(self._pencil(at, e_cm)[0])
        return (np.linalg.eigvalsh(form.matrix) < 0).sum(axis=-1) - form.offset

    def _brackets(self, values: np.ndarray) -> newton.Bracket:
        """Those of all levels (sets × levels), from `values` (sets, sectors, slots)."""
        wanted = np.arange(self.grids.shape[1]) < self.points[:, None]
        which, sector, place = np.nonzero(np.broadcast_to(wanted, (len(values), *wanted.shape)))
        at, e_cm = _Points(sector, values[which, sector]), self.grids[sector, place]
        counts = np.concatenate([self._count(at.take(c), e_cm[c]) for c in self._chunks(len(e_cm))])
        # A padded point of a grid repeats the last one.
        counts = counts.reshape(len(values), -1)[:, np.cumsum(wanted).reshape(wanted.shape) - 1]
        sector = np.tile(self.sector, len(values))
        return newton.bracket(
            self.grids[sector],
            counts[:, self.sector].reshape(len(sector), -1),
            self.zones[sector],
            self.tops[sector],
            np.tile(self.index, len(values)),
        )

    def _solve(
        self, at: _Points, limits: newton.Bracket, starts: np.ndarray, tolerance: float,
        varied: np.ndarray,
    ) -> Followed:  # fmt: skip
        """One level for each point, with its derivatives by the slots that are `varied`."""
        state = newton.Iterate(*map(np.array, newton.begin(limits, starts)))
        derivatives = np.zeros((len(starts), len(varied)))
        while len(active := np.flatnonzero(state.status == newton.RUNNING)):
            own, old = at.take(active), newton.Iterate(*(part[active] for part in state))
            stepped, terms = self._pencil(own, old.e_cm + 1j * STEP)
            m = Pencil(np.ascontiguousarray(stepped.A.real), *(x.real for x in stepped[1:]))
            value, x = _eigenpair(m, limits.target[active])
            slope = counting.push(m, x, stepped.tangent())
            new = newton.advance(old, value, slope, limits.high[active], tolerance, np.False_)
            beyond = np.where(slope < 0, np.minimum(-value / slope, _BEYOND), _BEYOND)
            missing = new.status == newton.MISSING
            new = new._replace(e_cm=np.where(missing, new.e_cm + beyond, new.e_cm))
            for part, update in zip(state, new, strict=True):
                part[active] = update
            ended = (new.status == newton.FOUND) | (missing & (beyond < _BEYOND))
            if ended.any() and len(varied):
                there = Pencil(*(part[ended] for part in m))
                changed = self._varying(
                    own.take(ended), varied, there, terms[ended], old.e_cm[ended]
                )
                derivatives[active[ended]] = (
                    -counting.push(there, x[ended], changed.tangent(), moves_a=False) / slope[ended]
                ).T
        e_cm = np.where(state.status == newton.STUCK, np.nan, state.e_cm)
        return Followed(e_cm, derivatives, state.status)

    def _varying(
        self, at: _Points, varied: np.ndarray, m: Pencil, terms: np.ndarray, e_cm: np.ndarray
    ) -> Pencil:
        """`m` with a complex step in each of the `varied` slots, along a new first axis."""
        values = at.values + 1j * STEP * np.eye(at.values.shape[1])[varied, None]
        fixed, numbers = self._fixed(at.sector), self._numbers(values)
        return counting.with_interactions(m.A, fixed, terms, self.waves, numbers, e_cm)

    def follow(
        self, values: np.ndarray, columns: np.ndarray, starts: np.ndarray, tolerance: float
    ) -> Followed:
        """See `Follower.__call__`."""
        is_column = self.slots[:, :, None] == columns
        varied = np.flatnonzero(is_column.any(axis=(0, 2)))
        values, shape = values[:, self.slots], starts.shape
        limits = self._brackets(values)
        at = _Points(
            np.tile(self.sector, len(values)), values[:, self.sector].reshape(starts.size, -1)
        )
        if len(self.each[0].extra_at):  # next to an extra pole, Newton's method is slow to settle
            tolerance = min(tolerance, 1e-11)
        starts = starts.ravel()
        parts = [
            self._solve(
                at.take(c), newton.Bracket(*(x[c] for x in limits)), starts[c], tolerance, varied
            )
            for c in self._chunks(len(starts))
        ]
        e_cm, derivatives, status = (np.concatenate(part) for part in zip(*parts, strict=True))
        derivatives = derivatives.reshape(*shape, 1, len(varied))
        jacobian = (derivatives @ is_column[self.sector][:, varied])[:, :, 0]
        return Followed(e_cm.reshape(shape), jacobian, status.reshape(shape))


def _leaves(fixed: Fixed) -> list[np.ndarray]:
    return [*fixed.rows.geometry, fixed.rows.wave, fixed.p2, fixed.W, fixed.free]


def _finite_form(m: Pencil) -> tuple[Symmetric, np.ndarray]:
    """The symmetric form, and where it is meaningless since the values are too wild for K₂ or C."""
    broken = ~m.is_sound
    if broken.any():
        P, Q, C = (np.array(part) for part in (m.P, m.Q, m.C))
        P[broken], Q[broken], C[broken] = 1.0, 0.0, 0.0
        m = m._replace(P=P, Q=Q, C=C)
    return counting.symmetric(m), broken


def _eigenpair(m: Pencil, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalue that vanishes at level `target`, and its vector x, which is 0 if none does."""
    form, broken = _finite_form(m)
    values, vectors = np.linalg.eigh(form.matrix)
    index = form.offset + target
    place = np.clip(index, 0, values.shape[1] - 1)
    vector = vectors[np.arange(len(place)), :, place] * (place == index)[:, None]
    return np.where(broken, np.nan, pick(values, index)), counting.null_vector(m, form, vector)


class Follower:
    """The levels of some requests, in their order."""

    def __init__(self, requests: Sequence[Request], waves: tuple[Wave, ...]) -> None:
        k2 = sum(len(wave.keys) for wave in waves)
        ends = np.cumsum([0, *(len(request.indices) for request in requests)])
        small = [
            i for i, q in enumerate(requests) if len(q.places) == k2 and _size(q) <= _STACKED_SIZE
        ]
        groups = [[i] for i in range(len(requests)) if i not in small] + [small] * bool(small)
        self._stacks = [_Stack([requests[i] for i in group], waves) for group in groups]
        self._places = [
            np.concatenate([np.arange(ends[i], ends[i + 1]) for i in group]) for group in groups
        ]
        self._largest = max(map(_size, requests))

    def __call__(
        self, values: np.ndarray, columns: np.ndarray, starts: np.ndarray, tolerance: float
    ) -> Followed:
        """The levels at each row of `values`, and their derivatives by some of its `columns`.

        `starts` are estimates of the levels, which only save time. A level is final once a
        Newton step is below `tolerance`.
        """
        shape = (len(values), sum(map(len, self._places)))
        starts = np.broadcast_to(starts, shape)
        found = Followed(np.empty(shape), np.empty((*shape, len(columns))), np.empty(shape, int))
        if not len(values):
            return found

        def follow(i: int) -> Followed:
            return self._stacks[i].follow(values, columns, starts[:, self._places[i]], tolerance)

        is_large = self._largest * len(values) ** 0.5 > 2 * THREADED_SIZE
        with np.errstate(all="ignore"), blas_threads(self._largest):
            each = list(in_parallel(follow, range(len(self._stacks)), is_large))
        for own, place in zip(each, self._places, strict=True):
            for whole, part in zip(found, own, strict=True):
                whole[:, place] = part
        return found
