"""F₃, and the eigenvalues λ of F₃⁻¹ + K_df, in JAX.

F₃⁻¹ grows without bound as a spectator closes, which would drown the small eigenvalues that
matter. So λ is taken from the inverse matrix, in which a closed spectator is a row of zeros.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxqc3.arrays import Array
from jaxqc3.condition.regular import UNIT
from jaxqc3.condition.rows import Rows, k2_inverse
from jaxqc3.interactions.k2 import Wave
from jaxqc3.interactions.model import Couplings
from jaxqc3.kinematics.pairs import pair


def inverse_condition(
    raw: tuple[Array, Array, Array],
    rows: Rows,
    waves: Sequence[Wave],
    couplings: Couplings,
    E: Array,
    volume: Array | None,
) -> Array:
    """(F₃⁻¹ + K_df)⁻¹ = (F̃/3 − BᵀM⁻¹B)/L³, with B = (F̃, UᵀF̃/3). At K_df = 0 it is F₃.

    For two particles, which have no `volume`, it is (F̃⁻¹ + K₂)⁻¹ = F̃ − F̃M⁻¹F̃.
    """
    F, A, terms = raw
    n = len(F)
    top, bottom = k2_inverse(rows, pair(rows.geometry, E), waves, couplings.params)
    size = jnp.sqrt((top / UNIT) ** 2 + bottom**2)
    C = couplings.combine(terms) / (1.0 if volume is None else volume)

    def times_q(matrix: Array) -> Array:
        return jnp.concatenate([(bottom / size)[:, None] * matrix[:n], C @ matrix[n:]])

    B = jnp.concatenate([F, A[n:, :n] / 3])
    P = jnp.diag(jnp.concatenate([top / size, jnp.ones(len(C))]))
    scattered = B.T @ jnp.linalg.solve(P + times_q(A), times_q(B))
    result = F - scattered if volume is None else (F / 3 - scattered) / volume
    return (result + result.T) / 2


@jax.custom_jvp
def _eigh(matrix: Array) -> tuple[Array, Array]:
    """`eigh` whose derivatives stay finite, and right, where eigenvalues stay degenerate."""
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


@_eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = _eigh(*primals)
    change = vectors.T @ tangents[0] @ vectors
    gaps, sizes = values - values[:, None], jnp.abs(values)
    apart = jnp.abs(gaps) > 1e-10 * (sizes + sizes[:, None]) + 1e-14 * sizes.max(initial=0)
    mixing = jnp.where(apart, change / jnp.where(apart, gaps, 1.0), 0.0)
    return (values, vectors), (jnp.diagonal(change), vectors @ mixing)


def eigenvalues(inverse: Array, volume: Array | None) -> Array:
    """λ in rising order. One too large to resolve, as a closed spectator's is, is +inf."""
    mu = _eigh(inverse)[0]
    sizes = jnp.abs(mu)
    floor = 1e-8 * UNIT / (1.0 if volume is None else volume)
    lost = sizes < jnp.maximum(floor, 1e-12 * sizes.max(initial=0))
    values = jnp.where(lost, jnp.inf, 1 / jnp.where(lost, 1.0, mu))
    return values[jnp.argsort(jax.lax.stop_gradient(values))]
