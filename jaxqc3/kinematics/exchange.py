"""One-particle exchange: G̃_pk = V_p(k) V_k(p) H_p H_k / (4L³ ω_p ω_k (b² − m_b²)).

Its factor of flavour depends on the two channels alone, and is `System.recoupling`.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxqc3.arrays import Array, namespace, pieces_of
from jaxqc3.kinematics.pairs import Geometry, Pair, Spectators, boost
from jaxqc3.symmetry.groups import Group
from jaxqc3.symmetry.harmonics import harmonics
from jaxqc3.symmetry.states import Box, free_energy, omega
from jaxqc3.symmetry.system import System


class Partners(NamedTuple):
    """Where each spectator k (second index) sits in the pair of each spectator p (first index)."""

    allowed: Annotated[np.ndarray, "p k"]  # whether that pair has k's species
    sign: Annotated[np.ndarray, "p k"]  # −1 for its second member, as Y_ℓm(−v) = (−1)^ℓ Y_ℓm(v)
    slot_k: Annotated[np.ndarray, "p k"]
    slot_b: Annotated[np.ndarray, "p k"]  # the other member, which is exchanged


def partners(system: System, slots: Annotated[np.ndarray, "p 3"]) -> Partners:
    """Those among spectators with these slots."""
    species = np.array([system.particles.index(name) for name in system.particles])
    own, first, second = species[slots].T
    is_first = first[:, None] == own
    slot_j, slot_k = slots[:, 1:2], slots[:, 2:]
    return Partners(
        is_first | (second[:, None] == own),
        np.where(is_first, 1.0, -1.0),
        np.where(is_first, slot_j, slot_k),
        np.where(is_first, slot_k, slot_j),
    )


class Exchange:
    """The factors of G̃ between each shell's representative p and every image k = g·p′.

    Arrays are indexed (shell of p, shell of k, g). The other vertex, V_k(p), is a rotation of
    the entry (shell of k, shell of p, g⁻¹), so the full matrix is never needed.
    """

    def __init__(
        self, system: System, spectators: Spectators, group: Group, ells: tuple[int, ...]
    ) -> None:
        self.spectators, self.ells = spectators, ells
        self.images = group.act(spectators.n)
        self.allowed, self.sign, slot_spectator, self.slot_b = partners(system, spectators.slots)
        slot_p = spectators.slots[:, :1]
        n2 = (spectators.n**2).sum(1)
        d = spectators.d
        self.n2_b = (
            (d**2).sum(1)[:, None, None] + n2[:, None] - 2 * np.tensordot(d, self.images, (1, 2))
        )
        by_slot = np.zeros((*self.n2_b.shape, 3), dtype=np.int32)
        p, k = np.indices(self.sign.shape)
        by_slot[p, k, :, slot_p] = n2[:, None, None]
        by_slot[p, k, :, slot_spectator] = n2[:, None]
        by_slot[p, k, :, self.slot_b] = self.n2_b
        self.n2 = system.ordered(by_slot)

    def __call__(
        self, E: Array, box: Box, geo: Geometry, p: Pair
    ) -> tuple[Annotated[Array, "... shells shells g lm"], Annotated[Array, "... shells shells g"]]:
        """The vertices V_p(k), and G̃'s scalar factor."""
        xp = namespace(E, box.L, box.masses)
        parts = [
            self._rows(own, E, box, geo, p)
            for own in pieces_of(len(self.sign), E.size * self.n2_b[0].size, E, box.L, box.masses)
        ]
        vertices, factors = zip(*parts, strict=True)
        return xp.concatenate(vertices, axis=-4), xp.concatenate(factors, axis=-3)

    def _rows(self, own: slice, E: Array, box: Box, geo: Geometry, p: Pair) -> tuple[Array, Array]:
        """Both for some shells of p."""
        xp, allowed = namespace(E, box.L, box.masses), self.allowed[own]
        _, boosted = boost(
            geo.omega[:, None],
            self.images / box.scale,
            p.energy[..., own, None, None],
            self.spectators.d[own, None, None] / box.scale,
            xp.sqrt(p.sigma)[..., own, None, None],
        )
        vertices = harmonics(boosted * self.sign[own, :, None, None], self.ells)
        gap = E[..., None, None, None] - free_energy(self.n2[own], box)
        exchanged = omega(self.n2_b[own], box.masses[self.slot_b[own]][..., None], box)
        active = (allowed & p.open[..., own, None] & p.open[..., None, :])[..., None]
        leg = p.H / geo.norm
        legs = allowed * leg[..., own, None] * leg[..., None, :] / box.L**3
        return vertices, legs[..., None] / xp.where(active, gap * (gap + 2 * exchanged), 1.0)
