"""Levels in JAX: bracketed by counting, and solved for by Newton's method."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxqc3.arrays import Array
from jaxqc3.levels.counting import Pencil, null_vector, push, symmetric
from jaxqc3.levels.newton import RUNNING, Bracket, Iterate, advance, begin

_CHEAP_STEPS = 5
_CHEAP_ENOUGH = 4e-4  # after a step this small, one exact step usually ends the solve


class Root(NamedTuple):
    """A level, its vector x, and the slope v·∂_E(P + AQ)x with which its eigenvalue falls."""

    e_cm: Array
    x: Annotated[Array, "... size"]
    rate: Array


class Padding(NamedTuple):
    """How to cut a padded matrix down before it is factorised."""

    sizes: tuple[int, ...]  # the sizes that are compiled
    choice: Array  # which of them holds this matrix
    order: Array  # its rows, the padding last
    inner_order: Array  # the same without the rows of free states


def _on_rows(
    function: Callable[[Any], Any], padding: Padding | None, inner: bool, total: int
) -> Any:
    """`function` of the rows that are no padding, rounded up to a compiled size."""
    if padding is None:
        return function(slice(total))
    order = padding.inner_order if inner else padding.order
    branches = [lambda size=size: function(order[:size]) for size in padding.sizes]
    return jax.lax.switch(padding.choice, branches)


def count(m: Pencil, padding: Padding | None = None) -> Array:
    """The number of levels below the pencil's energy, up to a constant."""
    M, offset, _, _ = symmetric(m)

    def negative(rows: Any) -> Array:
        return (jax.lax.linalg.eigh(M[rows][:, rows], symmetrize_input=False)[1] < 0).sum()

    return _on_rows(negative, padding, False, len(M)) - offset


def _eigenpair(M: Array, index: Array, padding: Padding | None) -> tuple[Array, Array]:
    """Sorted eigenvalue number `index` with its vector; infinite if there is none."""

    def pick(rows: Any) -> tuple[Array, Array]:
        vectors, values = jax.lax.linalg.eigh(M[rows][:, rows], symmetrize_input=False)
        at = jnp.clip(index, 0, len(values) - 1)
        value = jnp.where(at == index, values[at], jnp.where(index < 0, -jnp.inf, jnp.inf))
        return value, jnp.zeros(len(M)).at[rows].set(vectors[:, at])

    return _on_rows(pick, padding, False, len(M))


def _cheap_eigenpair(
    M: Array, inner: int, index: Array, padding: Padding | None
) -> tuple[Array, Array]:
    """A stand-in for `_eigenpair` from the free states alone, at the cost of one linear solve.

    Eliminating the `inner` other rows leaves a small matrix. Its eigenvalues pass through zero in
    the order of the levels, as long as no level comes from the rows that were eliminated.
    """

    def eliminate(rows: Any) -> Array:
        own = M[rows]
        # Factorised beside the matrix, the right-hand sides need no pivoting of their own.
        factors = jax.lax.linalg.lu(jnp.concatenate([own[:, rows], own[:, inner:]], axis=1))[0]
        upper, sides = jnp.split(factors, [len(own)], axis=1)
        solved = jax.lax.linalg.triangular_solve(upper, sides, left_side=True)
        return jnp.zeros((inner, len(M) - inner)).at[rows].set(solved)

    response = _on_rows(eliminate, padding, True, inner)
    value, z = _eigenpair(M[inner:, inner:] - M[inner:, :inner] @ response, index, None)
    return value, jnp.concatenate([-response @ z, z])


def solve(
    at: Callable[[Array], Pencil],
    size: int,
    limits: Bracket,
    tolerance: float,
    hint: tuple[Array, Array] | None = None,
    padding: Padding | None = None,
) -> tuple[Root, Array]:
    """The level in a bracket and a status, by Newton steps that bisection guards.

    It ends when a step is below `tolerance`, and still takes that step. With a `hint` of the
    level's index and energy, cheap steps come first; they are never trusted, and only save time.
    """

    def step(carried: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        s = carried[0]
        e_cm, cheap = s.e_cm, s.steps < 0
        m, dm = jax.jvp(at, (e_cm,), (jnp.ones_like(e_cm),))
        form = symmetric(m)

        def exact() -> tuple[Array, Array]:
            return _eigenpair(form.matrix, form.offset + limits.target, padding)

        def estimate() -> tuple[Array, Array]:
            assert hint is not None
            return _cheap_eigenpair(form.matrix, m.P.shape[-1] + m.C.shape[-1], hint[0], padding)

        value, vector = exact() if hint is None else jax.lax.cond(cheap, estimate, exact)
        x = null_vector(m, form, vector)
        slope = push(m, x, dm)
        new = advance(s, value, slope, limits.high, tolerance, cheap)
        newton = e_cm - value / slope
        useful = (new.e_cm == newton) & (jnp.abs(newton - e_cm) > _CHEAP_ENOUGH)
        return new._replace(steps=jnp.where(cheap & ~useful, 0, new.steps)), x, slope

    first = begin(limits, (limits.low + limits.high) / 2 if hint is None else hint[1])
    if hint is not None:
        first = first._replace(steps=first.steps - _CHEAP_STEPS)
    last, x, rate = jax.lax.while_loop(
        lambda carried: carried[0].status == RUNNING, step, (first, jnp.zeros(size), first.e_cm)
    )
    return Root(last.e_cm, x, rate), last.status
