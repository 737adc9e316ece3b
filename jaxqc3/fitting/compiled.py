"""The compiled programs of a fit. Tables are arguments, so other values never compile again."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxqc3.arrays import Array
from jaxqc3.levels.batch import Batch, Shapes, solve_batch
from jaxqc3.levels.solver import FOUND

CHUNK = 32
_THREADED_SIZE = 250


class Constants(NamedTuple):
    """All that χ² depends on beside the free parameters."""

    batch: Batch
    starts: Array  # an estimate of each of the batch's levels
    order: Array  # from those to the data's rows
    values: Array  # of all parameters
    free: Array  # where the free ones stand among them
    targets: Array  # the measured levels, then the centres of the priors
    with_prior: Array  # which free parameters have one
    weights: Array  # from differences to residuals of unit covariance


def levels(shapes: Shapes, theta: Array, constants: Constants) -> tuple[Array, Array]:
    """The model's levels for the data's rows, and whether each was found."""
    values = constants.values.at[constants.free].set(theta)
    e_cm, status = solve_batch(shapes, constants.batch, values, constants.starts)
    return e_cm[constants.order], (status == FOUND)[constants.order]


@functools.partial(jax.jit, static_argnums=0)
def predict(shapes: Shapes, theta: Array, constants: Constants) -> Array:
    """The model's levels; a lost one is NaN, and so is its gradient."""
    e_cm, found = levels(shapes, theta, constants)
    return e_cm * jnp.where(found, 1.0, jnp.nan)


@functools.partial(jax.jit, static_argnums=0)
def residuals(shapes: Shapes, theta: Array, constants: Constants) -> Array:
    """Model less data, then parameters less priors, weighted so that χ² is their sum of squares."""
    model = jnp.concatenate([predict(shapes, theta, constants), theta[constants.with_prior]])
    return constants.weights @ (model - constants.targets)


@functools.partial(jax.jit, static_argnums=0)
def chi2(shapes: Shapes, theta: Array, constants: Constants) -> Array:
    """χ², which is +inf if a level is lost, so that a line search or a sampler turns back."""
    total = (residuals(shapes, theta, constants) ** 2).sum()
    return jnp.where(jnp.isnan(total), jnp.inf, total)


@functools.partial(jax.jit, static_argnums=0)
def _linearise(
    shapes: Shapes, thetas: Array, count: Array, constants: Constants
) -> tuple[Array, Array]:
    def both(theta: Array) -> tuple[Array, Array]:
        e_cm, found = levels(shapes, theta, constants)
        return e_cm, jnp.where(found, e_cm, jnp.nan)

    def one(i: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        jacobian, e_cm = jax.jacfwd(both, has_aux=True)(thetas[i])
        return results[0].at[i].set(e_cm), results[1].at[i].set(jacobian)

    shape = (len(thetas), len(constants.order))
    return jax.lax.fori_loop(
        0, count, one, (jnp.zeros(shape), jnp.zeros((*shape, thetas.shape[1])))
    )


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (JAX runs SciPy's LAPACK, which must be loaded to be seen)

    return ThreadpoolController()


def linearise(
    shapes: Shapes, thetas: np.ndarray, constants: Constants
) -> tuple[np.ndarray, np.ndarray]:
    """The levels (count, n) and their Jacobians (count, n, p); one program serves any count."""
    parts = []
    # On small matrices BLAS threads gain nothing, and while they wait they slow XLA's own.
    with _blas().limit(limits=1 if max(shapes.sizes) < _THREADED_SIZE else None):
        for start in range(0, len(thetas), CHUNK):
            chunk = thetas[start : start + CHUNK]
            padded = np.pad(chunk, ((0, CHUNK - len(chunk)), (0, 0)))
            found = _linearise(shapes, padded, len(chunk), constants)
            parts.append([np.asarray(x)[: len(chunk)] for x in found])
    e_cm, jacobian = (np.concatenate(part) for part in zip(*parts, strict=True))
    return e_cm, jacobian
