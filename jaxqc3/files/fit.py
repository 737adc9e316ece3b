"""Fit files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxqc3.errors import InputError, finite, unknown, whole
from jaxqc3.files.levels import read_levels
from jaxqc3.files.rows import parse_particles
from jaxqc3.files.settings import Settings, flattened, read_model, relative
from jaxqc3.files.text import Inputs, located, measurement
from jaxqc3.fitting.data import Data, Label
from jaxqc3.fitting.descent import OPTIMIZERS, Method
from jaxqc3.fitting.fit import Fit
from jaxqc3.interactions.model import Model, mass_name
from jaxqc3.interactions.window import valid_range

MAIN = "main"
_OF_MODEL = ("model", "free", "per_ensemble", "fixed", "priors", "assign", "search")
_OF_DATA = ("levels", "covariance", "samples", "cuts", "shrinkage", "svd_cut", "e_min")
_OF_RUN = ("optimizer", "max_steps", "resample", "variations")


@dataclass
class FitFile:
    """The fits of a file by name, the main one first, and whether to resample."""

    fits: dict[str, Fit]
    resample: bool


def _level_tables(settings: Settings, other_file: str | Path | None) -> list[Any]:
    levels = settings.need("levels", object)
    tables = [
        {"file": x} if isinstance(x, str) else x
        for x in (levels if isinstance(levels, list) else [levels])
    ]
    extra = {key: settings.content[key] for key in ("covariance", "samples") if key in settings}
    if other_file is not None:
        extra["file"] = str(Path(other_file).absolute())
    if not tables or (extra and (len(tables) > 1 or not isinstance(tables[0], dict))):
        raise InputError(
            "levels must name a file, or be one or more tables. With several, each states its own "
            "file, covariance or samples."
        )
    return [table | extra for table in tables] if extra else tables


def _apply_cuts(data: Data, content: Any, model: Model) -> Data:
    """Keep the levels that pass [cuts]. Indices were counted before, so they stay right."""
    cuts = Settings(content, "[cuts]", ("elastic", "below", "above"))
    limits: dict[str, dict[tuple[str, ...] | None, float]] = {"below": {}, "above": {}}
    for key in limits.keys() & cuts.content.keys():
        given = cuts.content[key]
        for name, limit in given.items() if isinstance(given, dict) else [(None, given)]:
            system = None if name is None else tuple(sorted(parse_particles(name, model)))
            limits[key][system] = finite(f"{key} in [cuts]", limit)

    def passes(label: Label, e_cm: float) -> bool:
        system = tuple(sorted(label.particles))
        below, above = (limits[key].get(system, limits[key].get(None)) for key in limits)
        if cuts.get("elastic", bool, False):
            masses = {mass_name(name): m for name, m in data.masses.get(label.ensemble, {}).items()}
            if e_cm >= valid_range(model.with_particles(system).with_params(masses))[1]:
                return False
        return (below is None or e_cm < below) and (above is None or e_cm > above)

    return data.select(passes) if content else data


def _fit(own: Settings, model: Model, data: Data, main: Settings) -> Fit:
    """One fit; a variation takes from the `main` table whatever it does not state."""
    stated = Settings(
        {key: main.content[key] for key in _OF_MODEL if key in main} | own.content,
        own.where,
        [*own.content, *_OF_MODEL],
    )
    fixed = flattened(stated.get("fixed", dict, {}))
    varied = {}
    for key in ("free", "per_ensemble"):
        names = stated.get(key, list, [])
        if key in own and "fixed" in own and (both := [name for name in fixed if name in names]):
            raise InputError(f"{both[0]} is both fixed and in {key}; keep one.")
        varied[key] = [name for name in names if key in own or str(name) not in fixed]
    priors: dict[str, Any] = {}
    for name, prior in flattened(stated.get("priors", dict, {})).items():
        if "priors" in own or name.partition("@")[0] in varied["free"] + varied["per_ensemble"]:
            with located(f"the prior of {name}"):
                priors[name] = measurement(prior) if isinstance(prior, str) else prior
    options = {key: main.content[key] for key in ("shrinkage", "svd_cut", "e_min") if key in main}
    options |= {
        "assign": stated.get("assign", str, "order"),
        "search": stated.get("search", bool, True),
    }
    return Fit(
        model.with_params(fixed), data, varied["free"], varied["per_ensemble"], priors, **options
    )


def read_fit_file(path: str | Path, levels: str | Path | None = None) -> FitFile:
    """Everything in a fit file; `levels` takes the place of its levels file."""
    path, inputs = Path(path), Inputs()
    content = inputs.toml(path)
    with located(path):
        settings = Settings(content, "the fit file", (*_OF_MODEL, *_OF_DATA, *_OF_RUN))
        if (optimizer := settings.get("optimizer", str, "lm")) not in OPTIMIZERS:
            raise unknown("optimizer", optimizer, OPTIMIZERS)
        model = read_model(inputs, relative(path.parent, settings.need("model", str)))
        data = read_levels(inputs, path.parent, _level_tables(settings, levels), model)
        data = _apply_cuts(data, settings.get("cuts", dict, {}), model)
        fits = {MAIN: _fit(settings, model, data, settings)}
        for name, table in settings.get("variations", dict, {}).items():
            own, other = Settings(table, f"[variations.{name}]", _OF_MODEL), model
            with located(own.where):
                if name == MAIN:
                    raise InputError(f"{MAIN!r} is the name of the file's own fit; choose another.")
                if "model" in own:
                    other = read_model(inputs, relative(path.parent, own.get("model", str)))
                if (other.particles[0], other.masses) != (model.particles[0], model.masses):
                    raise InputError(
                        "its model has other masses or another first particle, and so another "
                        "unit; keep them."
                    )
                fits[name] = _fit(own, other, data, settings)
        max_steps = whole("max_steps", settings.get("max_steps", int, 500))
        for fit in fits.values():
            fit._inputs, fit._method = inputs.hashes, Method(optimizer, max_steps)
        return FitFile(fits, settings.get("resample", bool, False))


def load_fit(path: str | Path, variation: str = MAIN, levels: str | Path | None = None) -> Fit:
    """The fit that a fit file describes, or one of its variations; `run` it.

    The file's `resample` is for the command line; here, call `Fit.resample` on the result.

    Args:
        levels: a levels file to read in place of the one that the fit file names.
    """
    fits = read_fit_file(path, levels).fits
    if variation not in fits:
        raise unknown("variation", variation, fits)
    return fits[variation]
