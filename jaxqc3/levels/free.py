"""The levels of particles that do not interact."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxqc3.errors import InputError, positive
from jaxqc3.interactions.model import Model
from jaxqc3.interactions.window import threshold, window
from jaxqc3.symmetry.groups import Frame, as_frame, irrep_names, little_group
from jaxqc3.symmetry.states import free_energy, free_orbits

SAME_ENERGY = 1e-12


@dataclass(frozen=True)
class FreeLevel:
    """A noninteracting energy in one irrep.

    Attributes:
        copies: how often the irrep occurs there, which is how many levels interactions make.
        momenta: one state of each orbit at this energy, as integer momenta in the order of the
            model's particles.
    """

    L: float
    frame: Frame
    irrep: str
    e_cm: float
    copies: int
    momenta: tuple[tuple[Frame, ...], ...]


def volumes(L: float | Iterable[float]) -> list[float]:
    """One box length or several, checked."""
    lengths = [positive("L", length) for length in np.ravel(np.array(L, dtype=object))]
    if not lengths:
        raise InputError("L is empty; give a box length.")
    if not 1e-3 < min(lengths) <= max(lengths) < 1e6:
        extreme = max(lengths) if min(lengths) > 1e-3 else min(lengths)
        raise InputError(f"L is {extreme:g}; give it as mL, in units of the first particle's mass.")
    return lengths


def free_levels(
    model: Model,
    L: float | Iterable[float],
    frame: Iterable[int] = (0, 0, 0),
    irrep: str | Iterable[str] | None = None,
    e_min: float | None = None,
    e_max: float | None = None,
) -> list[FreeLevel]:
    """The free levels in a window, ordered by L, irrep and energy. Arguments as in `spectrum`."""
    frame = as_frame(frame)
    low, high = window(model, e_min, e_max)
    names, group, system = irrep_names(irrep, frame), little_group(frame), model._system()
    listed = np.argsort(
        sorted(
            range(len(model.particles)), key=lambda i: -model.particles.count(model.particles[i])
        )
    )
    levels = []
    for length in volumes(L):
        box = model._box(length)
        orbits = free_orbits(system, frame, group, low, high, [box])
        energies = box.e_cm(free_energy(orbits.n2, box), frame)
        breaks = np.flatnonzero(np.diff(energies) > SAME_ENERGY) + 1
        for name in names:
            copies = orbits.copies(group.matrices(name, system.parity))
            for same in np.split(np.arange(len(energies)), breaks):
                if present := [i for i in same if copies[i]]:
                    states = tuple(
                        tuple((x, y, z) for x, y, z in orbits.momenta[i, listed].tolist())
                        for i in present
                    )
                    e_cm, count = float(energies[same[0]]), int(copies[same].sum())
                    levels.append(FreeLevel(length, frame, name, e_cm, count, states))
    return levels


def lowest_free(
    model: Model, L: float, frame: Frame, irrep: str, count: int, limit: float
) -> np.ndarray:
    """The lowest `count` free e_cm of a sector below `limit`, each as often as it has copies."""
    total = threshold(model) * (1 - 1e-9)
    for e_max in np.linspace(total, limit, 4)[1:] if limit > total else ():
        levels = free_levels(model, L, frame, irrep, total, e_max)
        energies = [level.e_cm for level in levels for _ in range(level.copies)]
        if len(energies) >= count or e_max == limit:
            return np.array(energies[:count])
    return np.zeros(0)
