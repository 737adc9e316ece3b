"""A model's values for a list of measured levels, compiled, and checked by the full search."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqc3.condition.rows import check_k2
from jaxqc3.errors import InputError, finite
from jaxqc3.fitting.data import Data
from jaxqc3.fitting.sectors import FitSector, by_frame, group_rows, sources, tabulate
from jaxqc3.interactions.model import Model
from jaxqc3.interactions.window import DEFAULT_DEPTH, threshold, window
from jaxqc3.levels.free import lowest_free
from jaxqc3.levels.response import responses
from jaxqc3.levels.search import Solution, separators
from jaxqc3.resources import Progress

if TYPE_CHECKING:
    from jaxqc3.levels.batch import Batch, Shapes

_HEADROOM = 0.15  # a window reaches this far above its highest level
_NEAR_EDGE = 0.04
_FURTHEST = 1.0  # a level of the model this far above all of a sector's data is not theirs
_AGREEMENT = 1e-8


def _counted(solutions: Sequence[Solution]) -> np.ndarray:
    """The energies that an index counts."""
    return np.array([s.e_cm for s in solutions if s.kind != "unphysical"])


class Predictor:
    """Maps one vector of all values, named by `names`, to the levels of `data`.

    A parameter in `per_ensemble` has one value, `name@ensemble`, for each ensemble.
    """

    def __init__(
        self, model: Model, data: Data, per_ensemble: Sequence[str], depth: float | None
    ) -> None:
        self.data, self.per_ensemble = data, tuple(per_ensemble)
        self.waves = model._waves
        ensembles = dict.fromkeys(label.ensemble for label in data.labels)
        self.start = {
            self._name(name, ensemble): value
            for name, value in model.params.items()
            for ensemble in ensembles
        }
        self.names = list(self.start)
        self.sectors = group_rows(model, data.labels, data.masses)
        self.order = np.argsort([row for sector in self.sectors for row in sector.rows])
        self.starts = data.e_cm  # where the compiled solver begins to look for each level
        self.free_levels = np.full(len(data), np.nan)
        for sector in self.sectors:
            self._open_window(sector, DEFAULT_DEPTH if depth is None else finite("e_min", depth))

    def _name(self, name: str, ensemble: str) -> str:
        return f"{name}@{ensemble}" if name in self.per_ensemble else name

    def _indices(self, sector: FitSector) -> np.ndarray:
        return np.array([self.data.labels[row].index for row in sector.rows])

    def _open_window(self, sector: FitSector, depth: float) -> None:
        label, measured, indices = sector.label, self.data.e_cm[sector.rows], self._indices(sector)
        e_min = threshold(sector.model) - depth
        if measured.min() < e_min - 3 * self.data.errors[sector.rows].max():
            raise InputError(
                f"{self.data.labels[sector.rows[measured.argmin()]]} has e_cm = "
                f"{measured.min():.6g}, but levels are counted upward from e_min = {e_min:.6g}. "
                "Check that energies are in units of the model's first particle's mass, or lower "
                "e_min."
            )
        limit = measured.max() + _FURTHEST
        free = lowest_free(
            sector.model, label.L, label.frame, label.irrep, indices.max() + 1, limit
        )
        known = indices < len(free)
        self.free_levels[np.array(sector.rows)[known]] = free[indices[known]]
        room = np.clip(3 * self.data.errors[sector.rows].max(), _HEADROOM, 2 * _HEADROOM)
        top = max(measured.max(), *free[-1:], e_min) + room
        sector.e_min, sector.e_max = window(sector.model, e_min, top)

    def model_of(self, sector: FitSector, values: np.ndarray) -> Model:
        """The sector's model at a vector of all values."""
        named, ensemble = dict(zip(self.names, values, strict=True)), sector.label.ensemble
        return sector.model.with_params(
            {name: named[self._name(name, ensemble)] for name in sector.model.params}
        )

    def check_k2(self, values: np.ndarray, varied: Sequence[str]) -> None:
        """Refuse a pole of K₂ in any system whose K_df is not zero or is `varied`."""
        highest = {s.label.sector[:2]: s for s in sorted(self.sectors, key=lambda s: s.e_max)}
        for sector in highest.values():
            model = self.model_of(sector, values)
            check_k2(model, (sector.e_min, sector.e_max), any(t in varied for t in model._terms()))

    def survey(
        self, values: np.ndarray, progress: Progress | None = None, cramped: bool = False
    ) -> list[list[Solution]]:
        """Every solution of every sector at `values`. Windows grow until they hold the levels.

        If a minimiser may have been `cramped`, so do those with a level next to their top.
        """
        found: dict[int, list[Solution]] = {}
        while len(found) < len(self.sectors):
            tabulate(self.sectors, progress)
            for i, sector in enumerate(self.sectors):
                if i not in found:
                    solutions = sector.solutions(self.model_of(sector, values))
                    if self._holds(sector, _counted(solutions), _NEAR_EDGE * cramped):
                        found[i] = solutions
        return [found[i] for i in range(len(self.sectors))]

    def _holds(self, sector: FitSector, levels: np.ndarray, room: float) -> bool:
        """Whether the window holds the sector's levels with `room` to move; if not, it grows."""
        highest = self._indices(sector).max()
        can_grow = sector.e_max < self.data.e_cm[sector.rows].max() + _FURTHEST
        if highest < len(levels) and (levels[highest] < sector.e_max - room or not can_grow):
            return True
        if not can_grow:
            label = self.data.labels[sector.rows[self._indices(sector).argmax()]]
            listed = ", ".join(f"{e:.5g}" for e in levels) or "none"
            raise InputError(
                f"the model lacks {label}: between e_cm = {sector.e_min:.4g} and "
                f"{sector.e_max:.4g} its levels are {listed}. Check that row's irrep, frame and "
                "index (they count from 0), the particles' parity, and the starting values; a "
                "bound state needs a lower e_min."
            )
        sector.e_max, sector.table = sector.e_max + 2 * _HEADROOM, None
        self.__dict__.pop("packed", None)
        return False

    def expected(self, survey: Sequence[Sequence[Solution]]) -> np.ndarray:
        """The levels of the data, picked from a `survey` by their indices."""
        picked = [
            _counted(found)[self._indices(s)] for s, found in zip(self.sectors, survey, strict=True)
        ]
        return np.concatenate(picked)[self.order]

    def learn(
        self, survey: Sequence[Sequence[Solution]], predicted: np.ndarray | None = None
    ) -> bool:
        """Make the solver count between solutions of either sign, wherever it needs to.

        With the solver's `predicted` levels, only sectors that disagree with the survey change.
        Returns whether any did.
        """
        wrong = np.ones(len(self.data), dtype=bool)
        if predicted is not None:
            wrong = ~(np.abs(predicted - self.expected(survey)) < _AGREEMENT)
        for sector, solutions in zip(self.sectors, survey, strict=True):
            if wrong[sector.rows].any() and any(s.kind == "unphysical" for s in solutions):
                even = np.arange(sector.e_min, sector.e_max, _NEAR_EDGE)
                sector.separators = sorted({*sector.separators, *even, *separators(solutions)})
                self.__dict__.pop("packed", None)
        return bool(wrong.any())

    def confirms(self, values: np.ndarray, predicted: np.ndarray) -> bool:
        """Whether the full search at `values` gives each `predicted` level its index."""
        for sector in self.sectors:
            levels, indices = (
                _counted(sector.solutions(self.model_of(sector, values))),
                self._indices(sector),
            )
            if indices.max() >= len(levels) or not np.allclose(
                levels[indices], predicted[sector.rows], 0, _AGREEMENT
            ):
                return False
        return True

    @functools.cached_property
    def packed(self) -> "tuple[Batch, Shapes]":
        """The arguments of `solve_batch`."""
        from jaxqc3.levels.batch import Request, pack

        tabulate(self.sectors, None)
        k2_names = [f"{wave.path}.{key}" for wave in self.waves for key in wave.keys]

        def request(sector: FitSector) -> Request:
            k2_at, kdf_at = (
                np.array(
                    [self.names.index(self._name(n, sector.label.ensemble)) for n in names], int
                )
                for names in (k2_names, sector.model._terms())
            )
            return Request(
                sector.kinematics,
                sector.counting_grid,
                self._indices(sector),
                k2_at,
                kdf_at,
            )

        return pack([request(sector) for sector in self.sectors], self.waves)

    def scale_derivatives(self, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """d(level)/d(scale) for the data's uncertain box lengths and masses: (levels, scales)."""
        result = np.zeros((len(self.data), len(self.data.scales)))
        for members in by_frame(self.sectors):
            label = members[0].label
            own = [(j, s) for j, s in enumerate(self.data.scales) if s.ensemble == label.ensemble]
            for sector, source in zip(members, sources(members) if own else [], strict=False):
                complete = self.model_of(sector, values)._complete()
                each = responses(source, complete, levels[sector.rows].tolist())
                for row, response in zip(sector.rows, each, strict=True):
                    for j, scale in own:
                        stretch = label.L / scale.value if scale.name == "L" else 1.0
                        result[row, j] = stretch * response.derivative(scale.name)
        return result

    def __getstate__(self) -> dict[str, Any]:
        """Without the tables: another process rebuilds the same ones faster than they are sent."""
        state = {key: value for key, value in self.__dict__.items() if key != "packed"}
        return state | {"sectors": [dataclasses.replace(s, table=None) for s in self.sectors]}
