"""The symmetric matrix whose number of negative eigenvalues counts the levels.

    M(E) = [ A_reg + diag(1/(2ωK₂), L³C⁻¹)   W        ]
           [ Wᵀ                              −(E − E_s) ]

K₂ and C may vanish, so neither is inverted. With each written as a ratio Q/P, M = A + P/Q has
two forms that stay finite: √|Q| A √|Q| + sign(Q) P, which is symmetric and gives the count, and
P + AQ, which is smooth in every parameter and gives the derivatives.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxqc3.arrays import STEP, Array, bordered, diagonal, matvec, namespace, transpose
from jaxqc3.condition.regular import UNIT, Fixed, extra_poles, total_energy
from jaxqc3.condition.rows import k2_inverse, k2_zero_count
from jaxqc3.interactions.k2 import Wave
from jaxqc3.interactions.model import Couplings
from jaxqc3.kinematics.pairs import pair

ZONE = 3e-7
"""Within this of its free energy an extra pole is left out, since rounding would swamp it."""


class Source(Protocol):
    """An irrep's kinematics in one box: computed directly, or read from a table."""

    @property
    def fixed(self) -> Fixed:
        """The rows and the free poles."""

    def regular(self, e_cm: Array) -> tuple[Array, Array]:
        """A_reg and the terms of C."""


class Pencil(NamedTuple):
    """M at some energies (...), with n rows of K₂, r of C and f of free states."""

    A: Array  # (..., n + r + f, n + r + f)
    P: Array  # (..., n): P² + Q² = 1
    Q: Array  # (..., n)
    C: Array  # (..., r, r); here P is 1
    offset: Array  # (...,): the negative eigenvalues due to zeros of K₂


class Symmetric(NamedTuple):
    """The symmetric form. Eigenvalue number `offset + count` is the next to fall through zero."""

    matrix: Array
    offset: Array
    scale: Array  # (..., n + r + f): √|Q|, with C in its eigenbasis
    axes: Array  # (..., r, r): that eigenbasis


def zones(fixed: Fixed, e_cm: Array) -> Array:
    """A number that changes wherever `e_cm` enters or leaves the `ZONE` of an extra pole."""
    gaps = (total_energy(fixed, e_cm)[..., None] - fixed.extra_at).real
    return (gaps > ZONE).sum(axis=-1) + (gaps >= -ZONE).sum(axis=-1)


def around_extra_poles(fixed: Fixed) -> Array:
    """The e_cm at which to count next to each extra pole.

    They lie just inside and outside its zone, and then ever further out, where the extra
    solutions move as K_df grows from zero.
    """
    distances = ZONE * np.array([0.999, 1.001, 1e1, 1e2, 1e3, 1e4, 1e5])
    energies = fixed.extra_at[:, None] + np.outer(distances, [-1, 1]).ravel()
    return namespace(energies).sqrt(energies**2 - fixed.p2).ravel()


def assemble(
    fixed: Fixed,
    regular: tuple[Array, Array],
    waves: Sequence[Wave],
    couplings: Couplings,
    e_cm: Array,
) -> Pencil:
    """M from the smooth kinematics at `e_cm` and the interactions."""
    A, terms = regular
    xp = namespace(A, couplings.kdf)
    E = total_energy(fixed, e_cm)[..., None]
    if fixed.extra_at.shape[0]:
        gaps = E - fixed.extra_at
        outside = xp.abs(gaps.real) > ZONE
        A = A + extra_poles(fixed, outside / xp.where(outside, gaps, 1.0))
    A = bordered(A / UNIT, fixed.W / UNIT**0.5, diagonal(fixed.free - E))
    return with_interactions(A, fixed, terms, waves, couplings, e_cm)


def with_interactions(
    A: Array, fixed: Fixed, terms: Array, waves: Sequence[Wave], couplings: Couplings, e_cm: Array
) -> Pencil:
    """M from its finished kinematic part `A`."""
    xp = namespace(A, couplings.kdf)
    p = pair(fixed.rows.geometry, total_energy(fixed, e_cm)[..., None])
    top, bottom = k2_inverse(fixed.rows, p, waves, couplings.params)
    size = xp.sqrt((top / UNIT) ** 2 + bottom**2)
    C = couplings.combine(terms) * (UNIT / fixed.volume)
    offset = k2_zero_count(fixed.rows, p, waves, couplings.params)
    return Pencil(A, top / UNIT / size, bottom / size, C, offset)


def pencil(source: Source, waves: Sequence[Wave], couplings: Couplings, e_cm: Array) -> Pencil:
    """M at `e_cm`."""
    return assemble(source.fixed, source.regular(e_cm), waves, couplings, e_cm)


def _join(m: Pencil, on_k2: Array, on_kdf: Array, on_free: Array) -> Array:
    xp = namespace(m.A, m.P, m.C)
    count = m.A.shape[-1] - m.P.shape[-1] - m.C.shape[-1]
    on_free = xp.broadcast_to(on_free, (*on_k2.shape[:-1], count))
    return xp.concatenate([on_k2, on_kdf, on_free], axis=-1)


def _split(m: Pencil, vector: Array) -> tuple[Array, Array, Array]:
    n, r = m.P.shape[-1], m.C.shape[-1]
    return vector[..., :n], vector[..., n : n + r], vector[..., n + r :]


def symmetric(m: Pencil) -> Symmetric:
    """√|Q| A √|Q| + sign(Q) P, which has the inertia of M."""
    xp = namespace(m.A, m.P, m.C)
    n, r = m.P.shape[-1], m.C.shape[-1]
    A, c, axes = m.A, m.C.sum(axis=-1), xp.ones_like(m.C)
    if r > 1:
        c, axes = xp.linalg.eigh(m.C)
        # Rounding must not give the zeros of a C of low rank a sign.
        c = xp.where(xp.abs(c) > 1e-12 * xp.abs(c).max(axis=-1, keepdims=True), c, 0.0)
        for _ in range(2):
            turned = [A[..., :n], A[..., n : n + r] @ axes, A[..., n + r :]]
            A = transpose(xp.concatenate(turned, axis=-1))
    size = xp.sqrt(1 + c**2)
    scale = xp.sqrt(_join(m, xp.abs(m.Q), xp.abs(c) / size, 1.0))
    added = _join(m, xp.where(m.Q < 0, -m.P, m.P), xp.where(c < 0, -1.0, 1.0) / size, 0.0)
    matrix = scale[..., :, None] * A * scale[..., None, :] + diagonal(added)
    return Symmetric(matrix, m.offset + (c < 0).sum(axis=-1), scale, axes)


def null_vector(m: Pencil, form: Symmetric, eigenvector: Array) -> Array:
    """The x with (P + AQ)x = 0, from the null vector of the symmetric form."""
    on_k2, on_kdf, on_free = _split(m, form.scale * eigenvector)
    v = _join(m, on_k2, matvec(form.axes, on_kdf), on_free)
    y_k2, y_kdf, _ = _split(m, -matvec(m.A, v))
    return _join(m, m.Q * on_k2 + m.P * y_k2, y_kdf, on_free)


def times_q(m: Pencil, x: Array) -> Array:
    """v = Qx: the null vector of M, and the left null vector of P + AQ."""
    on_k2, on_kdf, on_free = _split(m, x)
    return _join(m, m.Q * on_k2, matvec(m.C, on_kdf), on_free)


def times_p(m: Pencil, x: Array) -> Array:
    """Px, which is −Av at a level."""
    on_k2, on_kdf, _ = _split(m, x)
    return _join(m, m.P * on_k2, on_kdf, 0.0)


def push(m: Pencil, x: Array, stepped: Pencil) -> Array:
    """v·∂(P + AQ)x at fixed A, with ∂P and ∂Q from the imaginary parts of `stepped`."""
    dP, dQ, dC = (part.imag / STEP for part in (stepped.P, stepped.Q, stepped.C))
    v = times_q(m, x)
    x_k2, x_kdf, _ = _split(m, x)
    y_k2, y_kdf, _ = _split(m, matvec(m.A, v))
    on_k2 = (_split(m, v)[0] * dP + y_k2 * dQ) * x_k2
    return on_k2.sum(axis=-1) + (y_kdf * matvec(dC, x_kdf)).sum(axis=-1)


def residual(m: Pencil, x: Array) -> Array:
    """(P + AQ)x. A level moves by dE/dθ = −v·∂_θ residual / v·∂_E residual."""
    return times_p(m, x) + matvec(m.A, times_q(m, x))
