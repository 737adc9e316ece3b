"""Exact first derivatives of solutions that are already found, in NumPy.

They come from the defining equation, by a complex step, so nothing is compiled.
"""

from collections.abc import Sequence

import numpy as np

from jaxqc3.arrays import STEP
from jaxqc3.condition.regular import UNIT, Direct
from jaxqc3.interactions.model import Params
from jaxqc3.kinematics.frame import FrameInBox
from jaxqc3.levels.counting import (
    Pencil,
    assemble,
    null_vector,
    pencil,
    residual,
    symmetric,
    times_q,
)

_DEGENERATE = 1e-13


class Response:
    """How the solution at `e_cm` responds. `rank` tells exactly degenerate solutions apart."""

    def __init__(self, source: Direct, values: Params, e_cm: float, rank: int = 0) -> None:
        self.source, self.values, self.e_cm = source, values, np.asarray(e_cm)
        self.rank = rank
        self.model = source.projection.structure.model
        stepped = self.e_cm + 1j * STEP
        regular = source.regular(stepped)
        self.regular = (regular[0].real, regular[1].real)
        self.pencil = self._with(values)
        form = symmetric(self.pencil)
        sizes, vectors = np.linalg.eigh(form.matrix)
        self.x = null_vector(self.pencil, form, vectors[:, np.abs(sizes).argsort()[rank]])
        self.v = times_q(self.pencil, self.x)
        own = self.model._couplings(values)
        self.rate = self._change(assemble(source.fixed, regular, source.waves, own, stepped))

    def _with(self, values: Params) -> Pencil:
        source = self.source
        return assemble(
            source.fixed, self.regular, source.waves, self.model._couplings(values), self.e_cm
        )

    def _change(self, stepped: Pencil) -> float:
        return float(self.v @ residual(stepped, self.x).imag) / STEP

    def slope(self) -> float:
        """dλ/de_cm of the eigenvalue of F₃⁻¹ + K_df that vanishes here.

        (F₃⁻¹ + K_df)⁻¹ = (F̃/3 − BᵀM⁻¹B)/L³ with B = (F̃, UᵀF̃/3), so the slope is
        −L³ vᵀM′v/|Bᵀv|². For two particles λ belongs to F̃⁻¹ + K₂, and B is F̃.
        """
        source = self.source
        F, A, _ = source.raw(source.frame.energy(self.e_cm))
        n = len(F)
        overlap = F @ self.v[:n] + A[:n, n:] @ self.v[n : len(A)] / 3
        volume = source.fixed.volume if source.projection.structure.three else 1.0
        return float(-volume * UNIT * self.rate / (overlap @ overlap))

    def derivative(self, name: str) -> float:
        """de_cm/dθ for a parameter, a mass or "L"."""
        values = {"L": self.source.frame.box.L, **self.values}
        values[name] = values[name] + 1j * STEP
        if name == "L" or name.startswith("species."):
            source = self.source
            frame = FrameInBox(source.frame.structure, self.model._box(values["L"], values))
            moved = Direct(source.projection, frame, source.truncated)
            stepped = pencil(moved, source.waves, self.model._couplings(values), self.e_cm)
        else:
            stepped = self._with(values)
        return -self._change(stepped) / self.rate + 0.0


def responses(source: Direct, values: Params, energies: Sequence[float]) -> list[Response]:
    """A `Response` for each of a sector's solutions."""
    return [
        Response(source, values, e, sum(abs(e - other) < _DEGENERATE for other in energies[:i]))
        for i, e in enumerate(energies)
    ]
