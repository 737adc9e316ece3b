"""Derivatives of a level to every order, from its defining equation (P + AQ)x = 0.

The iterations that found it are never differentiated, and neither is an eigenvector. Each part of
a `Root` has its own rule, written in terms of the three parts, so a first derivative pays for
neither of the other two.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxqc3.arrays import Array
from jaxqc3.levels.counting import Pencil, residual, times_p, times_q
from jaxqc3.levels.solver import Root

Builder = Callable[[Any, Any, Array], Pencil]
"""(parameters, constants, e_cm) to M. It must not close over traced values. The constants are
the tables that fix A, or None if A depends on the parameters."""

_with_rule = functools.partial(jax.custom_jvp, nondiff_argnums=(0,))


@_with_rule
def level(build: Builder, root: Root, parameters: Any, constants: Any) -> Array:
    """The root's e_cm, as a function of `parameters`."""
    return root.e_cm


@_with_rule
def _vector(build: Builder, root: Root, parameters: Any, constants: Any) -> Array:
    return root.x


@_with_rule
def _rate(build: Builder, root: Root, parameters: Any, constants: Any) -> Array:
    return root.rate


@level.defjvp
def _level_jvp(build: Builder, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """dE = −v·(∂_θ residual)/(v·∂_E residual).

    Since Av = −Px, the numerator is v·∂P x − Px·∂Q x + v·∂A v. So A is not even built when
    it comes from a table.
    """
    _, parameters, constants = primals
    e_cm, x = level(build, *primals), _vector(build, *primals)

    def parts(parameters: Any) -> tuple[Array, Array, Array]:
        m = build(parameters, constants, e_cm)
        return times_p(m, x), times_q(m, x), m.A

    (u, v, _), (du, dv, dA) = jax.jvp(parts, (parameters,), (tangents[1],))
    push = v @ du - u @ dv + (v @ dA @ v if constants is None else 0.0)
    return e_cm, -push / _rate(build, *primals)


@_vector.defjvp
def _vector_jvp(build: Builder, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """(P + AQ) dx = −d(residual), along the level."""
    root, parameters, constants = primals
    x = _vector(build, *primals)

    def equation(parameters: Any) -> tuple[Array, Pencil]:
        m = build(parameters, constants, level(build, root, parameters, constants))
        return residual(m, x), m

    _, push, m = jax.jvp(equation, (parameters,), (tangents[1],), has_aux=True)
    matrix = jax.vmap(lambda column: residual(m, column), out_axes=1)(jnp.eye(len(x)))
    # v xᵀ lifts the level's own zero; the tiny diagonal lifts that of an exactly degenerate one.
    lifted = matrix + jnp.outer(times_q(m, x), x) / (x @ x) + 1e-13 * jnp.eye(len(x))
    return x, -jnp.linalg.solve(lifted, push)


@_rate.defjvp
def _rate_jvp(build: Builder, primals: Any, tangents: Any) -> tuple[Array, Array]:
    root, parameters, constants = primals

    def rate(parameters: Any) -> Array:
        e_cm, x = (part(build, root, parameters, constants) for part in (level, _vector))
        m, dm = jax.jvp(lambda e: build(parameters, constants, e), (e_cm,), (jnp.ones_like(e_cm),))
        return times_q(m, x) @ jax.jvp(lambda m: residual(m, x), (m,), (dm,))[1]

    return _rate(build, *primals), jax.jvp(rate, (parameters,), (tangents[1],))[1]
