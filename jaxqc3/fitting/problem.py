"""A least-squares problem as a value: checked once, and never changed."""

import copy
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxqc3.condition.scheme import check_k2
from jaxqc3.errors import InputError, expect, finite, listed, positive, unknown
from jaxqc3.fitting import linear
from jaxqc3.fitting.coordinates import Coordinates
from jaxqc3.fitting.data import Data
from jaxqc3.fitting.sectors import FitSector, sectors_of
from jaxqc3.interactions.k2 import Wave
from jaxqc3.interactions.model import Model
from jaxqc3.interactions.structure import mass_name
from jaxqc3.interactions.window import DEFAULT_DEPTH, threshold
from jaxqc3.levels.requests import Request

ASSIGNMENTS = ("order", "best")


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be fitted. θ always means the free parameters, in the order of `names`.

    Attributes:
        positions: where each parameter stands in the vector of all values. One that is fitted
            per ensemble has an entry `name@ensemble` for each.
        values: that vector; NaN for a free parameter that the model gives no value.
        free: the positions of `names`.
        sectors: with their first windows, and without tables.
        regulators: the shrinkage and the SVD cut.
    """

    model: Model
    data: Data
    names: tuple[str, ...]
    positions: Mapping[str, int]
    values: np.ndarray
    free: np.ndarray
    priors: Mapping[str, tuple[float, float]]
    regulators: tuple[float, float]
    assign: str
    search: bool
    sectors: tuple[FitSector, ...]
    coordinates: Coordinates

    @property
    def hint(self) -> np.ndarray:
        """The θ of the model; NaN where it has none."""
        return self.values[self.free]

    @property
    def with_prior(self) -> np.ndarray:
        """The places in θ of the parameters that have a prior."""
        return np.array([self.names.index(name) for name in self.priors], dtype=int)

    @property
    def prior_table(self) -> np.ndarray:
        """The priors' centres, and their widths."""
        return np.reshape(list(self.priors.values()), (-1, 2)).T

    @property
    def movable(self) -> np.ndarray:
        """The rows whose index the fit may choose."""
        return np.array([self.assign == "best" and label.counted for label in self.data.labels])

    def is_too_large(self, chi2: float, dof: int) -> bool:
        """Whether a χ² is so far above what noise gives that a better minimum is worth seeking."""
        dof, spare = max(dof, 0), self._freedom - dof
        scale = 1.0
        if 2 < spare < np.inf:  # a covariance from few samples inflates χ²
            scale = self._freedom / (spare - 1) * (1 + 2 * np.sqrt(2 / spare))
        return chi2 > scale * (dof + 3 * np.sqrt(2 * dof) + 3)

    @functools.cached_property
    def _freedom(self) -> float:
        return float(self.data.freedom.min())

    def all_values(self, theta: np.ndarray) -> np.ndarray:
        """The vectors (..., all) for θ (..., free)."""
        values = np.tile(self.values, (*theta.shape[:-1], 1))
        values[..., self.free] = theta
        return values

    def places(self, names: Iterable[str], ensemble: str) -> np.ndarray:
        """The positions of some of the model's parameters, on one ensemble."""
        known = self.positions
        return np.array([known[n if n in known else f"{n}@{ensemble}"] for n in names], dtype=int)

    def model_of(self, sector: FitSector, theta: np.ndarray) -> Model:
        """The sector's model at θ."""
        names = self.model.theory.names
        values = self.all_values(theta)[self.places(names, sector.label.ensemble)]
        return sector.model.with_params(dict(zip(names, values, strict=True)))

    def request(self, sector: FitSector, indices: np.ndarray) -> Request:
        """What asks a solver for the sector's levels with these `indices`."""
        places = self.places(sector.model.structure.names, sector.label.ensemble)
        return Request(sector.kinematics, sector.counting_grid, indices - sector.below, places)

    def check_k2(
        self, sectors: Sequence[FitSector], theta: np.ndarray, only: Sequence[Wave] | None = None
    ) -> None:
        """Refuse a pole of K₂ in any system whose K_df is free or not zero; see `check_k2`."""
        varied = {name.partition("@")[0] for name in self.names}
        ordered = sorted(sectors, key=lambda sector: sector.e_max)
        for sector in {(s.label.ensemble, s.label.system): s for s in ordered}.values():
            model, window = self.model_of(sector, theta), (sector.e_min, sector.e_max)
            with_kdf = not varied.isdisjoint(model.structure.kdf_names)
            check_k2(model.structure, model.numbers(), window, with_kdf, only)


def pose(
    model: Model,
    data: Data,
    free: Iterable[str],
    per_ensemble: Iterable[str],
    priors: Mapping[str, Any],
    regulators: tuple[float, float],
    e_min: float | None,
    assign: str,
    search: bool,
) -> Problem:
    """The problem that the arguments of `Fit` describe."""
    expect("model", model, Model)
    data = _checked_data(expect("data", data, Data), model, assign)
    separate = _names("per_ensemble", per_ensemble)
    varied = list(dict.fromkeys(_names("free", free) + separate))
    if separate and not all(label.ensemble for label in data.labels):
        raise InputError("per_ensemble needs a name for every level's ensemble; add that column.")
    model = _with_free(model, varied, expect("search", search, bool))

    ensembles = dict.fromkeys(label.ensemble for label in data.labels)
    given = model.params
    values = {
        f"{name}@{ensemble}" if name in separate else name: given.get(name, np.nan)
        for name in model.theory.names
        for ensemble in ensembles
    }
    positions = {name: place for place, name in enumerate(values)}
    names = tuple(full for name in varied for full in values if full.partition("@")[0] == name)
    priors = _read_priors(expect("priors", priors, Mapping), names)
    regulators = (_fraction("shrinkage", regulators[0]), _fraction("svd_cut", regulators[1]))
    linear.whitening(data.covariance[: len(data), : len(data)], *regulators)
    depth = DEFAULT_DEPTH if e_min is None else threshold(model) - finite("e_min", e_min)
    problem = Problem(
        model=model,
        data=data,
        names=names,
        positions=positions,
        values=np.array(list(values.values())),
        free=np.array([positions[name] for name in names]),
        priors=priors,
        regulators=regulators,
        assign=assign,
        search=search,
        sectors=sectors_of(model, data, depth),
        coordinates=Coordinates(model, names, priors, data.typical_momentum),
    )
    fixed_waves = [wave for wave in model.theory.waves if set(wave.names).isdisjoint(varied)]
    problem.check_k2(problem.sectors, np.ones(len(names)), fixed_waves)
    return problem


def _names(what: str, names: Iterable[str]) -> list[str]:
    found = listed(f"an entry of {what}", names, str)
    if twice := [name for name in found if found.count(name) > 1]:
        raise InputError(f"{twice[0]} is listed twice in {what}; list it once.")
    return found


def _fraction(name: str, value: float) -> float:
    if not 0 <= (value := finite(name, value)) <= 1:
        raise InputError(f"{name} is {value:g}; give a number from 0 to 1.")
    return value


def _checked_data(data: Data, model: Model, assign: str) -> Data:
    """A copy of the data that nothing else can change."""
    if assign not in ASSIGNMENTS:
        raise unknown("assign", assign, ASSIGNMENTS)
    known = ["L", *map(mass_name, model.masses)]
    for scale in data.scales:
        if scale.name not in known:
            raise unknown("scale", scale.name, known)
        for species, mass in (model.masses | data.masses.get(scale.ensemble, {})).items():
            if scale.name == mass_name(species) and not np.isclose(scale.value, mass, rtol=1e-4):
                raise InputError(
                    f"the scale {scale.name} is {scale.value:g} and that ensemble's mass is "
                    f"{mass:g}; give the same value in the data's masses."
                )
    counted = {label.sector for label in data.labels if label.counted}
    mixed = [label for label in data.labels if not label.counted and label.sector in counted]
    if mixed and assign == "order":
        raise InputError(
            f"{mixed[0]} has an index and other rows of its irrep have none; give all or none, or "
            'set assign = "best".'
        )
    data = copy.deepcopy(data)
    data.e_cm.flags.writeable = data.covariance.flags.writeable = False
    return data


def _with_free(model: Model, varied: Sequence[str], search: bool) -> Model:
    """The model, with a name for each parameter that is `varied`; new terms of K_df are 0."""
    if not varied:
        raise InputError('no parameter is free; name some, as in free = ["kdf.iso0"].')
    if masses := [name for name in varied if name.startswith("species.")]:
        raise InputError(f"{masses[0]} cannot be fitted; give the mass with its error in the data.")
    model = model.naming(varied)
    for name in model.theory.names:
        if name not in model.params and name not in varied:
            raise InputError(
                f"{name} has no value and is not free; give it one, or add it to free."
            )
        if name not in model.params and not search:
            raise InputError(
                f"{name} has no value to start from; give it one, or let the fit search."
            )
    return model


def _read_priors(priors: Mapping[str, Any], names: Sequence[str]) -> dict[str, tuple[float, float]]:
    read: dict[str, tuple[float, float]] = {}
    for name, prior in sorted(priors.items(), key=lambda item: "@" in item[0]):
        owners = [full for full in names if name in (full, full.partition("@")[0])]
        if not owners:
            raise InputError(
                f"{name!r} has a prior but is not free; add it to free, or remove the prior. "
                f"Free are: {', '.join(names)}."
            )
        if not isinstance(prior, list | tuple) or len(prior) != 2:
            raise InputError(f"the prior of {name} is {prior!r}; give (centre, width).")
        centre = finite(f"the prior of {name}", prior[0])
        read |= dict.fromkeys(owners, (centre, positive(f"the width of {name}'s prior", prior[1])))
    return read
