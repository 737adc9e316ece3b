"""K_df = U C Uᵀ for any polynomial terms, found from the terms' values alone.

Three momenta are described by eight numbers x: the first two four-momenta in the overall rest
frame, each less P/3. Every term is a polynomial in x and x′, so K(x, x′) = φ(x)ᵀ C φ(x′) with a
few polynomials φ. U is φ projected on (k, ℓ, m), and C follows from K at a few probe points.
"""

import functools
from collections.abc import Mapping

import numpy as np

from jaxqc3.arrays import Array, namespace, powers
from jaxqc3.errors import InputError
from jaxqc3.interactions.kdf import Invariants, Term
from jaxqc3.kinematics.pairs import Geometry, Pair, Spectators, boost
from jaxqc3.symmetry.groups import Frame, Group
from jaxqc3.symmetry.harmonics import degrees, exponents, harmonics, monomials
from jaxqc3.symmetry.states import Box, System

MAX_DEGREE = 6
_METRIC = np.array([1.0, -1.0, -1.0, -1.0])


def _three(x: np.ndarray) -> np.ndarray:
    """All three centred four-momenta (points, 3, 4); they add up to zero."""
    return np.stack([x[:, :4], x[:, 4:], -x[:, :4] - x[:, 4:]], axis=1)


def evaluate(
    terms: list[Term], x: np.ndarray, x_out: np.ndarray, e_cm: Array, masses: Array
) -> Array:
    """Each term between two lists of points: (..., terms, len(x), len(x_out))."""
    xp = namespace(e_cm, masses)
    e = xp.asarray(e_cm)[..., None, None]
    before, after = _three(x), _three(x_out)
    total = masses.sum()

    def pair_variable(nu: np.ndarray, i: int) -> Array:
        return (e * (e / 3 - 2 * nu) + masses[i] ** 2 - (total - masses[i]) ** 2) / total**2

    def transfer(i: int, j: int) -> Array:
        p, q = before[:, i], after[:, j]
        product = (p * _METRIC) @ q.T + e / 3 * (p[:, :1] + q[:, 0] + e / 3)
        return (masses[i] ** 2 + masses[j] ** 2 - 2 * product) / total**2

    invariants = Invariants(
        e**2 / total**2 - 1,
        tuple(pair_variable(before[:, i, :1], i) for i in range(3)),
        tuple(pair_variable(after[:, i, 0], i) for i in range(3)),
        tuple(tuple(transfer(i, j) for j in range(3)) for i in range(3)),
    )
    shape = (*e.shape[:-2], len(x), len(x_out))
    return xp.stack([xp.broadcast_to(term(invariants), shape) for term in terms], axis=-3)


def _degree(name: str, term: Term, system: System, masses: np.ndarray) -> int:
    """The degree of a term in one side's momenta, once its symmetries are checked."""
    x = np.random.default_rng(1).uniform(-1, 1, (4, 8))
    e_cm = 1.3 * masses.sum()

    def values(points: np.ndarray) -> np.ndarray:
        return np.asarray(evaluate([term], points, x, e_cm, masses)[0])

    plain = values(x)
    images = [plain.T] + [values(_three(x)[:, list(s[:2])].reshape(-1, 8)) for s in system.swaps]
    if not all(np.abs(image - plain).max() <= 1e-10 * np.abs(plain).max() for image in images):
        raise InputError(
            f"the K_df term {name} is not finite, or changes when identical particles or incoming "
            "and outgoing momenta are exchanged; sum it over those exchanges."
        )
    line = values(x[0] + np.outer(np.linspace(-3, 3, MAX_DEGREE + 4), x[1]))
    for degree in range(MAX_DEGREE + 1):
        if np.abs(np.diff(line, degree + 1, axis=0)).max() <= 1e-11 * np.abs(line).max():
            return degree
    raise InputError(
        f"the K_df term {name} is not a polynomial of degree at most {MAX_DEGREE} in the "
        "momenta; expand it about threshold."
    )


@functools.cache
def _angular_projection(degree: int, ells: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Points a, and weights (j, ℓm, a) giving a polynomial's coefficients of |a|^(2j) Y_ℓm(a)."""
    points = (exponents(3, degree) - degree / 4) * 2 / max(degree, 1)
    parts = [(j, ell) for ell in range(degree + 1) for j in range((degree - ell) // 2 + 1)]
    basis = [(points**2).sum(1)[:, None] ** j * harmonics(points, (ell,)) for j, ell in parts]
    rows = np.split(np.linalg.inv(np.hstack(basis)), np.cumsum([b.shape[1] for b in basis]))
    weights = np.zeros((degree // 2 + 1, len(degrees(ells)), len(points)))
    for (j, ell), row in zip(parts, rows, strict=False):
        if ell in ells:
            weights[j, degrees(ells) == ell] = row
    return points, weights


class Separable:
    """The polynomials φ that a set of terms needs, with orthonormal coefficients."""

    def __init__(self, system: System, terms: Mapping[str, Term]) -> None:
        self.terms = list(terms.values())
        rng = np.random.default_rng(0)
        kinds = [system.particles.index(name) for name in system.particles]
        trials = [rng.uniform(0.4, 0.8, 3)[kinds] for _ in range(3)]
        self.degree = max(_degree(name, term, system, trials[0]) for name, term in terms.items())
        table = exponents(8, self.degree)
        x = rng.uniform(-1, 1, (len(table) * 3 // 2 + 4, 8))
        others = x[: min(len(table), 12 * self.degree**2 + 1)]
        values = np.concatenate(
            [evaluate(self.terms, x, others, rng.uniform(1, 2.5), masses) for masses in trials]
        )
        values = values / np.maximum(np.abs(values).max(axis=(1, 2), keepdims=True), 1e-300)
        mixed = np.hstack(list(values))
        mixed = mixed @ rng.normal(size=(mixed.shape[1], min(len(table), 3 * len(others))))
        fitted = np.linalg.lstsq(monomials(x, table), mixed, rcond=None)[0]
        vectors, sizes, _ = np.linalg.svd(fitted, full_matrices=False)
        vectors = vectors[:, : max(1, int((sizes > 1e-10 * sizes[0]).sum()))]
        used = np.abs(vectors).max(axis=1) > 1e-10
        self.exponents, self.coefficients = table[used], vectors[used]
        self.rank = vectors.shape[1]

        # Probe where the polynomials differ most, so that C is well conditioned.
        left, chosen = self.polynomials(x), []
        for _ in range(self.rank):
            chosen.append(int((left**2).sum(1).argmax()))
            best = left[chosen[-1]]
            left = left - np.outer(left @ best, best) / (best @ best)
        self.probes = x[chosen]
        self.from_probes = np.linalg.inv(self.polynomials(self.probes))

    def polynomials(self, x: Array) -> Array:
        """φ(x): (..., 8) to (..., rank)."""
        return monomials(x, self.exponents) @ self.coefficients

    def representation(self, group: Group) -> np.ndarray:
        """The matrices D(g) with φ(gx) = D(g) φ(x)."""
        rotated = np.tile(self.probes.reshape(-1, 2, 4), (len(group.elements), 1, 1, 1))
        rotated[..., 1:] = rotated[..., 1:] @ group.elements.swapaxes(1, 2)[:, None]
        values = self.polynomials(rotated.reshape(len(rotated), -1, 8))
        return (self.from_probes @ values).swapaxes(1, 2)

    def at_probes(self, e_cm: Array, masses: Array) -> Array:
        """Each term between the probes; `from_probes` on both sides turns it into C."""
        return evaluate(self.terms, self.probes, self.probes, e_cm, masses)

    def project(
        self,
        spectators: Spectators,
        ells: tuple[int, ...],
        frame: Frame,
        E: Array,
        box: Box,
        geo: Geometry,
        p: Pair,
    ) -> Array:
        """U (..., spectators, ℓm, rank), with φ = Σ U_ℓm Y_ℓm(a*). `E` broadcasts like `p`.

        The momenta are linear in a*, so φ is a polynomial in it, in which |a*|² is set to q².
        That holds for q² ≤ 0 too, and nothing is divided by q.
        """
        xp = namespace(E, box.L, box.masses)
        points, weights = _angular_projection(self.degree, ells)
        momentum = spectators.d[..., None, :] / box.scale
        energy, xi = p.energy[..., None], p.xi[..., None]
        a0, a = boost(0.0, points, energy, -momentum, xp.sqrt(p.sigma)[..., None])
        members = [
            (geo.omega[..., None], spectators.n[..., None, :] / box.scale),
            (xi * energy + a0, xi[..., None] * momentum + a),
            ((1 - xi) * energy - a0, (1 - xi[..., None]) * momentum - a),
        ]
        E = E[..., None]
        e_cm, parts = box.e_cm(E, frame), []
        for slot in range(2):
            holds = [(spectators.slots[..., i] == slot)[..., None] for i in range(3)]
            p0 = sum(held * member[0] for held, member in zip(holds, members, strict=True))
            p3 = sum(held[..., None] * m[1] for held, m in zip(holds, members, strict=True))
            p0, p3 = boost(p0, p3, E, np.array(frame) / box.scale, e_cm)
            parts += [(p0 - e_cm / 3)[..., None], p3]
        at_q = powers(p.q2, len(weights) - 1) @ weights.reshape(len(weights), -1)
        at_q = at_q.reshape(*p.q2.shape, *weights.shape[1:])
        return at_q @ self.polynomials(xp.concatenate(parts, axis=-1))


@functools.lru_cache(maxsize=32)
def separable(system: System, terms: tuple[tuple[str, Term], ...]) -> Separable:
    """The `Separable` of these terms, built once."""
    return Separable(system, dict(terms))
