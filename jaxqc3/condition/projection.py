"""The basis of one row of an irrep, and the frame's matrices in it.

A basis vector is fixed by its value x on a shell's representative k, a vector in
(irrep rows μ) ⊗ (ℓm) that k's stabiliser leaves alone. On the rest of the shell it is
b_μ(gk) = √(d/N) Σ_ν Γ_μν(g) D(g) x_ν, for an irrep Γ of dimension d and a shell of N momenta.
"""

from typing import NamedTuple

import numpy as np

from jaxqc3.arrays import Array, namespace, transpose
from jaxqc3.kinematics.frame import POLE_MARGIN, FrameStructure, Pieces, States
from jaxqc3.symmetry.groups import invariant_basis
from jaxqc3.symmetry.harmonics import degrees, wigner
from jaxqc3.symmetry.states import free_energy


class Blocks(NamedTuple):
    """The interaction-free matrices of an irrep with n rows, r columns of U and T terms."""

    F: Array  # (..., n, n), without I_PV
    G: Array  # (..., n, n)
    U: Array  # (..., n, r)
    terms: Array  # (..., T, r, r): C for a unit coefficient of each term


class Residues(NamedTuple):
    """The free states in an irrep. F̃ has the poles Σ_τμ η_τ ρ y yᵀ/(E − E_s); u is Uᵀy."""

    energy: Array  # (orbits,)
    density: Array  # (orbits,): ρ
    eta: np.ndarray  # (τ,)
    y: Array  # (orbits, τ, μ, n)
    u: Array  # (orbits, τ, μ, r)


def _invariants(irrep: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The vectors (count, μ, a) that the product of two representations leaves fixed."""
    order, d, size = len(irrep), irrep.shape[1], other.shape[1]
    product = np.einsum("gmn,gab->gmanb", irrep, other).reshape(order, d * size, d * size)
    return invariant_basis(product).T.reshape(-1, d, size)


class Projection:
    """One irrep of a frame, with the shells and free states that matter up to `e_max`.

    Rows are ordered by shell, in the order in which shells open, and then by ℓ.
    """

    def __init__(self, structure: FrameStructure, irrep: str, e_max: float | None = None) -> None:
        self.structure, self.irrep = structure, irrep
        self.e_max = structure.window[1] if e_max is None else e_max
        self.matrices = structure.group.matrices(irrep, structure.system.parity)
        self.dimension = self.matrices.shape[1]
        self._rotations = wigner(structure.group.elements.astype(float), structure.ells)
        self._build_rows()
        self.columns = np.zeros((0, self.dimension, 0))  # (r, μ, rank): U's columns
        if kdf := structure.separable:
            found = _invariants(self.matrices, kdf.representation(structure.group))
            self.columns = found * np.sqrt(self.dimension)
        self.n, self.r = len(self.shell), len(self.columns)
        self._build_states()

    def _build_rows(self) -> None:
        structure, d = self.structure, self.dimension
        ell_of = degrees(structure.ells)
        n = structure.spectators.n
        fixed = (structure.group.act(n) == n[:, None]).all(axis=-1)
        self.shell_size = fixed.shape[1] / fixed.sum(axis=1)
        known: dict[tuple[bytes, int], np.ndarray] = {}
        rows, vectors = [], []
        for s in np.flatnonzero(structure.opening < self.e_max):
            for wave in structure.waves[structure.channel[s]]:
                part, key = ell_of == wave.ell, (fixed[s].tobytes(), wave.ell)
                if key not in known:
                    rotations = self._rotations[fixed[s]][:, part][:, :, part]
                    known[key] = _invariants(self.matrices[fixed[s]], rotations)
                for x in known[key]:
                    vectors.append(np.zeros((d, len(ell_of))))
                    vectors[-1][:, part] = x
                    rows.append((s, structure.model._waves.index(wave), wave.ell))
        self.shell, self.wave, self.ell = np.array(rows, dtype=int).reshape(-1, 3).T
        self.vectors = np.reshape(vectors, (len(rows), d, len(ell_of)))

        # The same vectors side by side for each shell, padded to one width.
        place = np.arange(len(rows)) - np.searchsorted(self.shell, self.shell)
        self._width = int(place.max(initial=0)) + 1
        padded = np.zeros((len(n), self._width, d, len(ell_of)))
        padded[self.shell, place] = (
            self.vectors / np.sqrt(fixed.sum(axis=1))[self.shell, None, None]
        )
        self._by_shell = padded.transpose(0, 3, 2, 1).reshape(len(n), len(ell_of), -1)
        turned = np.einsum("gmn,sina->sgami", self.matrices, padded)
        self._turned = turned.reshape(*turned.shape[:3], -1)
        first, second = self.shell[:, None], self.shell[None, :]
        self._entries = (
            (first * len(n) + second) * self._width + place[:, None]
        ) * self._width + place

    def _build_states(self) -> None:
        structure, d = self.structure, self.dimension
        lowest = np.min(
            [b.e_cm(free_energy(structure.orbits.n2, b), structure.frame) for b in structure.boxes],
            axis=0,
        )
        self.orbits = np.flatnonzero(lowest <= self.e_max + POLE_MARGIN)
        fixed = structure.orbits.fixed_by[self.orbits]
        self._orbit_norm = np.sqrt(fixed.shape[1] / fixed.sum(axis=1) / d)

        # The basis vectors at each spectator of each state: (orbits, τ, ℓm, μ, n).
        spectators = structure.way_spectators.n[self.orbits]
        images = structure.group.act(structure.spectators.n)
        where = {
            (structure.channel[s], *images[s, g]): (s, g)
            for s in np.unique(self.shell)
            for g in range(images.shape[1])
        }
        self._at_states = np.zeros((*spectators.shape[:2], self.vectors.shape[2], d, self.n))
        for o, way in np.ndindex(spectators.shape[:2]):
            if found := where.get((structure.way_channel[way], *spectators[o, way])):
                s, g = found
                rows = self.shell == s
                values = self.matrices[g] @ self.vectors[rows] @ self._rotations[g].T
                norm = self._orbit_norm[o] * np.sqrt(d / self.shell_size[s])
                self._at_states[o, way][..., rows] = norm * values.T

        # Each copy of the irrep in an orbit is a vector in μ that the state's stabiliser fixes.
        copies = [
            (o, z) for o, keep in enumerate(fixed) for z in invariant_basis(self.matrices[keep]).T
        ]
        self.copy_orbit = np.array([o for o, _ in copies], dtype=int)
        self.copy_vectors = np.reshape([z for _, z in copies], (len(copies), d))

    def blocks(self, pieces: Pieces) -> Blocks:
        """The frame's matrices in this irrep."""
        xp = namespace(pieces.F)
        batch, n, r = pieces.F.shape[:-3], self.n, self.r
        size = self.vectors.shape[1] * self.vectors.shape[2]
        applied = (self.vectors @ pieces.F[..., self.shell, :, :]).reshape(*batch, n, size)
        F = applied @ self.vectors.reshape(n, size).T * (self.shell[:, None] == self.shell)
        G = xp.zeros_like(F) if pieces.exchange is None or not n else self._exchange(pieces)
        count = len(self.structure.terms)
        U, terms = xp.zeros((*batch, n, r)), xp.zeros((*batch, count, r, r))
        if r and (kdf := self.structure.separable):
            scaled = self.vectors * np.sqrt(
                self.shell_size[self.shell, None, None] / self.dimension
            )
            rows = (scaled @ pieces.U[..., self.shell, :, :]).reshape(
                *batch, n, self.columns[0].size
            )
            U = rows @ self.columns.reshape(r, -1).T
            reduce = self.columns[:, 0] @ kdf.from_probes
            terms = reduce @ pieces.probes @ reduce.T
        return Blocks(F, G, U, terms)

    def _exchange(self, pieces: Pieces) -> Array:
        """G̃ = Σ_g Γ_μν(g) x_μᵀ G̃(p, gp′) D(g) x′_ν, over the root of both stabilisers' orders."""
        *batch, shells, _, order, size = pieces.vertices.shape
        shape = (*batch, shells, shells, order * self.dimension, self._width)
        scaled = pieces.vertices * pieces.exchange[..., None]
        left = scaled.reshape(*batch, shells, shells * order, size) @ self._by_shell
        # The other vertex is the entry (p′, p, g⁻¹), which stands here as (p′, g, p).
        right = (
            pieces.vertices.swapaxes(-3, -2)[..., self.structure.group.inverse, :, :] @ self._turned
        )
        right = namespace(right).moveaxis(right, -2, -4)
        G = transpose(left.reshape(shape)) @ right.reshape(shape)
        return G.reshape(*batch, -1)[..., self._entries]

    def residues(self, states: States) -> Residues:
        """The frame's free states in this irrep."""
        xp = namespace(states.energy)
        orbits, structure = self.orbits, self.structure
        y = (states.harmonics[orbits][..., None, None] * self._at_states).sum(axis=2)
        u = xp.zeros((*y.shape[:3], self.r))
        if self.r:
            u = xp.einsum("otk,rmk->otmr", states.polynomials[orbits], self.columns)
            u = u * self._orbit_norm[:, None, None, None]
        eta = structure.eta[structure.way_channel]
        return Residues(states.energy[orbits], states.density[orbits], eta, y, u)
