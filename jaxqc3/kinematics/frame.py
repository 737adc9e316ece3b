"""Everything that the irreps of one frame share: shells, free states, zeta sums, exchange."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqc3.arrays import Array, matvec, namespace, transpose
from jaxqc3.interactions.model import Model
from jaxqc3.kinematics.exchange import Exchange
from jaxqc3.kinematics.pairs import Pair, Spectators, boost, geometry, pair
from jaxqc3.kinematics.separable import separable
from jaxqc3.kinematics.zeta import ZetaSums
from jaxqc3.resources import require_memory
from jaxqc3.symmetry.groups import Frame, Group
from jaxqc3.symmetry.harmonics import degrees, harmonics
from jaxqc3.symmetry.states import (
    Box,
    free_energy,
    free_orbits,
    momenta_below,
    momentum_count,
    omega,
)

POLE_MARGIN = 0.06
"""Free energies this far outside a window are treated like those inside it."""

_CHUNK_BYTES = 5e7  # the working memory of the energies that are evaluated at once


class Pieces(NamedTuple):
    """The unprojected matrices at some energies (...), for each shell's representative."""

    pair: Pair
    F: Array  # (..., shells, ℓ′m′, ℓm)
    vertices: Array  # (..., shells, shells, g, ℓm); None for two particles
    exchange: Array  # (..., shells, shells, g); None for two particles
    U: Array  # (..., shells, ℓm, rank); None without K_df
    probes: Array  # (..., terms, rank, rank); None without K_df


class States(NamedTuple):
    """Each orbit's free state, seen from every way τ of choosing a spectator and first member."""

    energy: Array  # (orbits,): E_s
    density: Array  # (orbits,): the residue 1/(L³ Π2ω), times the state's symmetry factor
    harmonics: Array  # (orbits, τ, ℓm): Y_ℓm(a*) in the waves kept
    polynomials: Array  # (orbits, τ, rank): K_df's φ, as far as those waves hold it


class FrameStructure:
    """The static structure of a frame, good for a window of e_cm and a list of boxes."""

    def __init__(
        self,
        model: Model,
        frame: Frame,
        group: Group,
        boxes: Sequence[Box],
        window: tuple[float, float],
        dimension: int = 3,
    ) -> None:
        """`dimension` is that of the largest irrep to be projected, for the memory estimate."""
        self.model, self.frame, self.group = model, frame, group
        self.boxes, self.window = boxes, window
        self.system = system = model._system()
        self.three = len(system.particles) == 3
        self.waves = [model._pair_waves(system.pair(c)) for c in range(len(system.channels))]
        self.ells = tuple(sorted({wave.ell for waves in self.waves for wave in waves}))
        self._require_memory(dimension)
        self._find_shells()
        ranges: list[Any] = [
            (
                box,
                geometry(self.spectators, box, model.alpha_H),
                *box.energy(np.array(window), frame),
            )
            for box in boxes
        ]
        self.zeta = ZetaSums(system, self.spectators, self.ells, ranges)
        self.exchange = Exchange(system, self.spectators, group, self.ells) if self.three else None
        self.terms = model._terms()
        self.separable = separable(system, tuple(self.terms.items())) if self.terms else None
        self.orbits = free_orbits(
            system, frame, group, window[0] - POLE_MARGIN, window[1] + POLE_MARGIN, boxes
        )
        self._deal_states()
        each = self._working_bytes(len(self.opening), self.zeta.parallel.size, dimension)
        self.chunk = int(np.clip(_CHUNK_BYTES // each, 1, 256))

    def _spectators(self, n: np.ndarray, channel: np.ndarray) -> Spectators:
        return Spectators(n, np.array(self.frame) - n, np.array(self.system.channels)[channel])

    def _reach(self, channel: int, box: Box) -> tuple[float, float, Frame, float, Box]:
        """The arguments of `momenta_below` for a channel's open spectators."""
        rest = self._spectators(np.array([self.frame]), np.array([channel]))
        sigma = float(geometry(rest, box, self.model.alpha_H).floor[0]) ** 2
        e_max, mass = self.window[1], float(box.masses[rest.slots[0, 0]])
        energy = (e_max**2 + mass**2 - sigma) / (2 * e_max) if e_max > mass else 0.0
        return max(energy, mass), mass, self.frame, e_max, box

    def _working_bytes(self, shells: float, zeta_terms: float, dimension: int) -> float:
        """The memory that evaluating one irrep at one energy takes."""
        order, size = len(self.group.elements), len(degrees(self.ells))
        columns = dimension * size
        per_pair = order * (2 * size + 10 + 3 * dimension * columns) + 8 * columns**2
        return 8 * (shells**2 * per_pair + zeta_terms * (8 + 4 * max(self.ells)))

    def _require_memory(self, dimension: int) -> None:
        """Refuse from an estimate, before anything is listed."""
        order, box = len(self.group.elements), max(self.boxes, key=lambda box: box.L)
        shells = 1.0
        if self.three:
            count = sum(momentum_count(*self._reach(c, box)) for c in range(len(self.waves)))
            shells = (count + 5 * count ** (2 / 3) * (order > 1)) / order + 1
        reach = max(self.window[1] - box.masses.sum(), 0.0) * self.window[1] * box.scale**2
        zeta_terms = shells * 1e3 * max(1.0, reach / 4) ** 1.5
        require_memory(
            2 * self._working_bytes(shells, zeta_terms, dimension),
            f"frame {self.frame} at L = {box.L:g} up to e_cm = {self.window[1]:.4g} "
            f"(about {shells:.3g} shells)",
            "Lower L or e_max, or keep fewer waves.",
        )

    def _find_shells(self) -> None:
        """One spectator from each orbit of the little group, in the order in which they open."""
        found = []
        for channel in range(len(self.waves)):
            n = np.zeros((1, 3), dtype=int)
            if self.three:
                lists = [momenta_below(*self._reach(channel, box)) for box in self.boxes]
                n = np.concatenate([n, *lists])
            images = self.group.act(n)
            last = (images @ (1, 1 << 12, 1 << 24)).argmax(axis=1)
            n = np.unique(images[np.arange(len(n)), last], axis=0)
            found.append(np.column_stack([n, np.full(len(n), channel)]))
        shells = np.concatenate(found)
        spectators = self._spectators(shells[:, :3], shells[:, 3])
        opening = []
        for box in self.boxes:
            geo = geometry(spectators, box, self.model.alpha_H)
            lowest = np.maximum(geo.omega + geo.floor, box.energy(1e-6, self.frame))
            opening.append(box.e_cm(lowest, self.frame))
        order = np.argsort(np.min(opening, axis=0).round(10), kind="stable")
        self.opening, self.channel = np.min(opening, axis=0)[order], shells[order, 3]
        self.spectators = self._spectators(shells[order, :3], self.channel)
        self.eta = np.array([waves[0].eta for waves in self.waves])

    def _deal_states(self) -> None:
        """Every way τ to give a free state's momenta to a channel's spectator and first member."""
        system = self.system
        ways = list(itertools.product(range(len(system.channels)), system.swaps))
        self.way_channel = np.array([channel for channel, _ in ways])
        momenta = self.orbits.momenta
        spectator, first = (
            momenta[:, [swap[system.channels[channel][role]] for channel, swap in ways]]
            for role in (0, 1)
        )
        channels = np.broadcast_to(self.way_channel, first.shape[:2])
        self.way_spectators = self._spectators(spectator * self.three, channels)
        self.way_first = first
        kept = [np.isin(degrees(self.ells), [wave.ell for wave in waves]) for waves in self.waves]
        self.way_waves = np.array(kept)[self.way_channel]


class FrameInBox:
    """A frame's matrices in one box, whose length and masses may be traced."""

    def __init__(self, structure: FrameStructure, box: Box) -> None:
        self.structure, self.box = structure, box
        self.geometry = geometry(structure.spectators, box, structure.model.alpha_H)
        self.free_energies = free_energy(structure.orbits.n2, box)
        self._last: tuple[np.ndarray, Pieces] | None = None

    def energy(self, e_cm: Array) -> Array:
        """The total energy E."""
        return self.box.energy(namespace(e_cm, *self.box).asarray(e_cm), self.structure.frame)

    def pieces(self, E: Array) -> Pieces:
        """The matrices at total energies `E`. The last NumPy result is kept for the next irrep."""
        if namespace(E, *self.box) is not np:
            return self._pieces(E)
        if self._last is None or not np.array_equal(self._last[0], E):
            self._last = None
            self._last = (E, self._pieces(E))
        return self._last[1]

    def _pieces(self, E: Array) -> Pieces:
        structure, box, geo = self.structure, self.box, self.geometry
        p = pair(geo, E[..., None])
        # F̃ = η H (2π/L)^(ℓ+ℓ′) [Σ − PV∫](…) / (16π² L ω_k P₂⁰)
        factor = (
            structure.eta[structure.channel] * p.H / (8 * np.pi**2 * box.L * geo.norm * p.energy)
        )
        legs = (1 / box.scale) ** degrees(structure.ells).astype(float)
        F = factor[..., None, None] * legs[:, None] * legs * structure.zeta(E, box, geo, p)
        vertices = exchange = U = probes = None
        if structure.exchange:
            vertices, exchange = structure.exchange(E, box, geo, p)
        if kdf := structure.separable:
            U = kdf.project(
                structure.spectators, structure.ells, structure.frame, E[..., None], box, geo, p
            )
            probes = kdf.at_probes(box.e_cm(E, structure.frame), box.masses)
        return Pieces(p, F, vertices, exchange, U, probes)

    @functools.cached_property
    def states(self) -> States:
        """The free states, each at its own energy."""
        structure, box = self.structure, self.box
        xp = namespace(*box)
        orbits, ways = structure.orbits, structure.way_spectators
        geo = geometry(ways, box, structure.model.alpha_H)
        E = self.free_energies[:, None]
        p = pair(geo, E)
        first = structure.way_first
        _, a = boost(
            omega((first**2).sum(-1), geo.m_j, box),
            first / box.scale,
            p.energy,
            ways.d / box.scale,
            xp.sqrt(p.sigma),
        )
        y = harmonics(a, structure.ells) * structure.way_waves
        volume = box.L**3 * (2 * omega(orbits.n2, box.masses, box)).prod(axis=-1)
        density = orbits.orderings / len(structure.system.swaps) / volume
        u = None
        if kdf := structure.separable:
            U = kdf.project(ways, structure.ells, structure.frame, E, box, geo, p)
            u = matvec(transpose(U), y)
        return States(self.free_energies, density, y, u)
