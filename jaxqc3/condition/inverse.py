"""F₃, and the inverse of F₃⁻¹ + K_df, in which a closed spectator is a row of zeros."""

from collections.abc import Sequence

from jaxqc3.arrays import Array, namespace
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
    xp, n = namespace(F, couplings.kdf, *couplings.params.values()), len(F)
    top, bottom = k2_inverse(rows, pair(rows.geometry, E), waves, couplings.params)
    size = xp.sqrt((top / UNIT) ** 2 + bottom**2)
    C = couplings.combine(terms) / (1.0 if volume is None else volume)

    def times_q(matrix: Array) -> Array:
        return xp.concatenate([(bottom / size)[:, None] * matrix[:n], C @ matrix[n:]])

    B = xp.concatenate([F, A[n:, :n] / 3])
    P = xp.diag(xp.concatenate([top / size, xp.ones(len(C))]))
    scattered = B.T @ xp.linalg.solve(P + times_q(A), times_q(B))
    result = F - scattered if volume is None else (F / 3 - scattered) / volume
    return (result + result.T) / 2
