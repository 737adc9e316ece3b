"""One-particle exchange: G̃_pk = V_p(k) V_k(p) H_p H_k / (4L³ ω_p ω_k (b² − m_b²)).

Its factor of flavour depends on the two channels alone, and is `System.recoupling`.
"""

from typing import Annotated

import numpy as np

from jaxqc3.arrays import Array, namespace
from jaxqc3.kinematics.pairs import Geometry, Pair, Spectators, boost
from jaxqc3.symmetry.groups import Group
from jaxqc3.symmetry.harmonics import harmonics
from jaxqc3.symmetry.states import Box, free_energy, omega
from jaxqc3.symmetry.system import System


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
        species = np.array([system.particles.index(name) for name in system.particles])
        own, first, second = species[spectators.slots].T
        is_first = first[:, None] == own
        self.allowed = is_first | (second[:, None] == own)
        self.sign = np.where(is_first, 1.0, -1.0)  # Y_ℓm(−v) = (−1)^ℓ Y_ℓm(v)
        slot_p, slot_j, slot_k = (slot[:, None] for slot in spectators.slots.T)
        slot_spectator = np.where(is_first, slot_j, slot_k)
        self.slot_b = np.where(is_first, slot_k, slot_j)
        n2 = (spectators.n**2).sum(1)
        d = spectators.d
        self.n2_b = (
            (d**2).sum(1)[:, None, None] + n2[:, None] - 2 * np.tensordot(d, self.images, (1, 2))
        )
        by_slot = np.zeros((*self.n2_b.shape, 3), dtype=np.int32)
        p, k = np.indices(is_first.shape)
        by_slot[p, k, :, slot_p] = n2[:, None, None]
        by_slot[p, k, :, slot_spectator] = n2[:, None]
        by_slot[p, k, :, self.slot_b] = self.n2_b
        self.n2 = system.ordered(by_slot)

    def __call__(
        self, E: Array, box: Box, geo: Geometry, p: Pair
    ) -> tuple[Annotated[Array, "... shells shells g lm"], Annotated[Array, "... shells shells g"]]:
        """The vertices V_p(k), and G̃'s scalar factor."""
        xp = namespace(E, box.L, box.masses)
        _, boosted = boost(
            geo.omega[:, None],
            self.images / box.scale,
            p.energy[..., None, None],
            self.spectators.d[:, None, None] / box.scale,
            xp.sqrt(p.sigma)[..., None, None],
        )
        vertices = harmonics(boosted * self.sign[..., None, None], self.ells)
        gap = E[..., None, None, None] - free_energy(self.n2, box)
        propagator = gap * (gap + 2 * omega(self.n2_b, box.masses[self.slot_b][..., None], box))
        active = (self.allowed & p.open[..., None] & p.open[..., None, :])[..., None]
        leg = p.H / geo.norm
        legs = self.allowed * leg[..., None] * leg[..., None, :] / box.L**3
        return vertices, legs[..., None] / xp.where(active, propagator, 1.0)
