"""Levels in JAX: bracket by counting, solve by Newton's method, differentiate the equation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqc3.arrays import Array
from jaxqc3.levels.counting import Pencil, Symmetric, null_vector, residual, symmetric, times_q

PencilAt = Callable[[Array], Pencil]
Builder = Callable[[Any, Any, Array], Pencil]
"""(parameters, constants, e_cm) to M. It must not close over traced values."""

FOUND, MISSING, STUCK = 0, 1, 2
_MAX_STEPS = 120


class Bracket(NamedTuple):
    """Eigenvalue number `offset + target` is positive at `low`; the level is where it falls."""

    low: Array
    high: Array
    target: Array


def count(m: Pencil) -> Array:
    """The number of levels below the pencil's energy, up to a constant."""
    form = symmetric(m)
    return (jnp.linalg.eigvalsh(form.matrix, symmetrize_input=False) < 0).sum() - form.offset


def bracket(grid: Array, counts: Array, zones: Array, e_max: Array, index: Array) -> Bracket:
    """The cell of a sorted grid that holds physical level `index`; the last runs to `e_max`."""
    rises = jnp.where(jnp.diff(zones) == 0, jnp.maximum(jnp.diff(counts), 0), 0)
    below = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(rises)])
    cell = (below[1:] <= index).sum()
    high = jnp.append(grid, e_max)[cell + 1]
    return Bracket(grid[cell], high, counts[cell] + index - below[cell])


def _tangent(
    at: PencilAt, e_cm: Array, eigenpair: Callable[[Pencil, Symmetric], tuple[Array, Array]]
) -> tuple[Array, Array, Array]:
    """An eigenvalue of the symmetric form, its slope in e_cm, and its vector x."""
    m, dm = jax.jvp(at, (e_cm,), (jnp.ones_like(e_cm),))
    form = symmetric(m)
    value, vector = eigenpair(m, form)
    x = null_vector(m, form, vector)
    return value, times_q(m, x) @ jax.jvp(lambda m: residual(m, x), (m,), (dm,))[1], x


def approach(at: PencilAt, limits: Bracket, index: Array, start: Array) -> Array:
    """A cheap estimate of level `index`, from the free states alone. `refine` does not trust it.

    Eliminating all other rows leaves a small matrix, whose eigenvalues pass through zero in the
    order of the levels as long as no level comes from the rows that were eliminated.
    """

    def eigenpair(m: Pencil, form: Symmetric) -> tuple[Array, Array]:
        size, M = m.P.shape[-1] + m.C.shape[-1], form.matrix
        response = jnp.linalg.solve(M[:size, :size], M[:size, size:])
        small = M[size:, size:] - M[size:, :size] @ response
        values, vectors = jnp.linalg.eigh(small, symmetrize_input=False)
        z = vectors[:, jnp.minimum(index, len(values) - 1)]
        return values[jnp.minimum(index, len(values) - 1)], jnp.concatenate([-response @ z, z])

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        e_cm, _, steps = state
        value, slope, _ = _tangent(at, e_cm, eigenpair)
        change = jnp.nan_to_num(-value / slope)
        return jnp.clip(e_cm + change, limits.low, limits.high), jnp.abs(change), steps + 1

    def far(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > 1e-4) & (state[2] < 5)

    start = jnp.clip(start, limits.low, limits.high)
    return jax.lax.while_loop(far, step, (start, jnp.ones_like(start), jnp.zeros((), int)))[0]


class _State(NamedTuple):
    e_cm: Array
    low: Array
    high: Array
    top_tried: Array
    steps: Array
    status: Array  # −1 while running
    x: Array


def refine(
    at: PencilAt, size: int, limits: Bracket, start: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """The level in a bracket, its vector x and a status, by Newton steps that bisection guards.

    It ends when a step is below `tolerance`, and still takes that step.
    """

    def eigenpair(m: Pencil, form: Symmetric) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(form.matrix, symmetrize_input=False)
        index = form.offset + limits.target
        value = jnp.where(index >= size, jnp.inf, values[jnp.clip(index, 0, size - 1)])
        return jnp.where(index < 0, -jnp.inf, value), vectors[:, jnp.clip(index, 0, size - 1)]

    def step(s: _State) -> _State:
        value, slope, x = _tangent(at, s.e_cm, eigenpair)
        low, high = jnp.where(value >= 0, s.e_cm, s.low), jnp.where(value >= 0, s.high, s.e_cm)
        top_tried = s.top_tried | (value < 0) | (s.e_cm >= limits.high)
        newton = s.e_cm - value / slope
        found = (slope < 0) & (jnp.abs(value) <= -slope * tolerance)
        trusted = (slope < 0) & (newton > low) & (newton < high) & ((s.steps < 12) | (s.steps % 2 == 0))
        guarded = jnp.where(top_tried, (low + high) / 2, high)
        status = jnp.select(
            [found, low >= limits.high, jnp.isnan(value) | (s.steps >= _MAX_STEPS)],
            [FOUND, MISSING, STUCK],
            -1,
        )
        e_cm = jnp.where(found | trusted, newton, guarded)
        return _State(e_cm, low, high, top_tried, s.steps + 1, status, x)

    zero = jnp.zeros((), int)
    first = _State(start, limits.low, limits.high, zero > 0, zero, zero - 1, jnp.zeros(size))
    last = jax.lax.while_loop(lambda s: s.status < 0, step, first)
    return last.e_cm, last.x, last.status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def level(build: Builder, e_cm: Array, x: Array, parameters: Any, constants: Any) -> Array:
    """The solution `e_cm` with vector `x`, as a function of `parameters` to every order."""
    return e_cm


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _vector(build: Builder, e_cm: Array, x: Array, parameters: Any, constants: Any) -> Array:
    return x


def _move(build: Builder, primals: Any, tangents: Any) -> tuple[Array, Array, Pencil, Array, Array]:
    """(e_cm, x, M), the level's change, and the change of the residual along with it."""
    _, _, parameters, constants = primals
    e_cm, x = level(build, *primals), _vector(build, *primals)

    def equation(parameters: Any, e_cm: Array) -> tuple[Array, Pencil]:
        m = build(parameters, constants, e_cm)
        return residual(m, x), m

    one = jnp.ones_like(e_cm)
    _, rate, m = jax.jvp(lambda e: equation(parameters, e), (e_cm,), (one,), has_aux=True)
    push = jax.jvp(lambda p: equation(p, e_cm)[0], (parameters,), (tangents[2],))[1]
    v = times_q(m, x)
    change = -(v @ push) / (v @ rate)
    return e_cm, x, m, change, push + rate * change


@level.defjvp
def _level_jvp(build: Builder, primals: Any, tangents: Any) -> tuple[Array, Array]:
    e_cm, _, _, change, _ = _move(build, primals, tangents)
    return e_cm, change


@_vector.defjvp
def _vector_jvp(build: Builder, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A linear solve, not an eigenvector's derivative, so that padding cannot make it NaN."""
    _, x, m, _, push = _move(build, primals, tangents)
    v = times_q(m, x)
    matrix = jax.vmap(lambda column: residual(m, column), out_axes=1)(jnp.eye(len(x)))
    # v xᵀ lifts the level's own zero; the tiny diagonal lifts that of an exactly degenerate one.
    lifted = matrix + jnp.outer(v, x) / (x @ x) + 1e-13 * jnp.eye(len(x))
    return x, -jnp.linalg.solve(lifted, push)
