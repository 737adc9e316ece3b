"""The fit of a model to measured levels."""

import dataclasses
import functools
import importlib.metadata
import math
import platform
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxqc3 import __version__, cache
from jaxqc3.arrays import Array, is_traced, require_float64
from jaxqc3.errors import (
    InputError,
    collected,
    expect,
    finite,
    listed,
    positive,
    unknown,
    warn,
    whole,
)
from jaxqc3.fitting import diagnose, linear, minimise
from jaxqc3.fitting.data import Data
from jaxqc3.fitting.predict import Predictor
from jaxqc3.fitting.resample import resample
from jaxqc3.fitting.result import FitResult, FittedLevel
from jaxqc3.interactions.model import Model, Params, mass_name
from jaxqc3.interactions.window import threshold, warn_if_invalid
from jaxqc3.levels.spectrum import warn_if_truncated
from jaxqc3.resources import Progress

OPTIMIZERS = ("lm", "lbfgs")
_TOLERANCE = 1e-3  # in standard deviations; the last step then gains two more digits or so
_ROUNDS = 6
_STEPS_PER_ROUND = 50


def _names(what: str, names: Iterable[str]) -> list[str]:
    found = listed(f"an entry of {what}", names, str)
    if twice := [name for name in found if found.count(name) > 1]:
        raise InputError(f"{twice[0]} is listed twice in {what}; list it once.")
    return found


def _fraction(name: str, value: float) -> float:
    if not 0 <= (value := finite(name, value)) <= 1:
        raise InputError(f"{name} is {value:g}; give a number from 0 to 1.")
    return value


def _versions() -> dict[str, str]:
    packages = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")
    }
    return {"jaxqc3": __version__, "python": platform.python_version(), **packages}


class Fit:
    """A least-squares problem. `run` solves it; `chi2` and its kin serve your own JAX code.

    Args:
        model: the forms and the starting values. Parameters that are not free stay fixed.
        data: the levels. Each names its own particles, so several systems share one K₂.
        free: the names of the parameters to vary. A term of K_df that the model lacks starts at 0.
        per_ensemble: parameters to vary separately for each ensemble, as `name@ensemble`.
        priors: Gaussian priors, `{name: (centre, width)}`.
        shrinkage: how much of the identity to mix into the data's correlation matrix, 0 to 1.
        svd_cut: raise that matrix's eigenvalues to at least this fraction of the largest.
        e_min: where the count of levels starts for the model's own particles; other systems start
            equally far below their threshold. By default 0.1 below.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        free: Iterable[str] = (),
        per_ensemble: Iterable[str] = (),
        priors: Mapping[str, tuple[float, float]] | None = None,
        shrinkage: float = 0.0,
        svd_cut: float = 0.0,
        e_min: float | None = None,
    ) -> None:
        expect("model", model, Model)
        expect("data", data, Data)
        separate = _names("per_ensemble", per_ensemble)
        self._varied = list(dict.fromkeys(_names("free", free) + separate))
        if separate and not all(label.ensemble for label in data.labels):
            raise InputError(
                "per_ensemble needs a name for every level's ensemble; add that column."
            )
        if not self._varied:
            raise InputError('no parameter is free; name some, as in free = ["kdf.iso0"].')
        if masses := [name for name in self._varied if name.startswith("species.")]:
            raise InputError(
                f"{masses[0]} cannot be fitted; give the mass with its error in the data."
            )
        self.model = model.with_params(dict.fromkeys(self._varied, 0.0) | model.params)
        self.data = data
        known = ["L", *map(mass_name, model.masses)]
        for scale in data.scales:
            if scale.name not in known:
                raise unknown("scale", scale.name, known)
        depth = None if e_min is None else threshold(model) - finite("e_min", e_min)
        self._predictor = Predictor(self.model, data, separate, depth)
        self._values = np.array(list(self._predictor.start.values()))
        self.names = tuple(
            full
            for name in self._varied
            for full in self._predictor.names
            if full.partition("@")[0] == name
        )
        self._free = np.array([self._predictor.names.index(name) for name in self.names])
        self.priors = self._read_priors(priors or {})
        self._regulators = (_fraction("shrinkage", shrinkage), _fraction("svd_cut", svd_cut))
        self._weigh(np.zeros((len(data), len(data.scales))))
        self._predictor.check_k2(self._values, self._varied)
        self._optimizer, self._max_steps = "lm", 500
        self._inputs: dict[str, str] = {}
        self._doubts: dict[int, str] | None = None

    def _read_priors(self, priors: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
        read: dict[str, tuple[float, float]] = {}
        for name, prior in sorted(priors.items(), key=lambda item: "@" in item[0]):
            owners = [full for full in self.names if name in (full, full.partition("@")[0])]
            if not owners:
                raise InputError(
                    f"{name!r} has a prior but is not free; add it to free, or remove the prior. "
                    f"Free are: {', '.join(self.names)}."
                )
            if not isinstance(prior, list | tuple) or len(prior) != 2:
                raise InputError(f"the prior of {name} is {prior!r}; give (centre, width).")
            pair = (
                finite(f"the prior of {name}", prior[0]),
                positive(f"the width of {name}'s prior", prior[1]),
            )
            read |= dict.fromkeys(owners, pair)
        return read

    def _weigh(self, derivatives: np.ndarray) -> None:
        """Set the weights, given how the model's levels move with the uncertain scales."""
        self._carry = np.hstack([np.eye(len(self.data)), -derivatives])
        covariance = self._carry @ self.data.covariance @ self._carry.T
        self._errors = np.sqrt(np.diag(covariance))
        whitening, self._condition = linear.whitening(covariance, *self._regulators)
        centres, widths = np.reshape(list(self.priors.values()), (-1, 2)).T
        self._targets = np.concatenate([self.data.e_cm, centres])
        self._weights = np.diag(np.concatenate([self._errors, 1 / widths]))
        self._weights[: len(whitening), : len(whitening)] = whitening

    @property
    def start(self) -> dict[str, float]:
        """The starting values of the free parameters: the pytree that `chi2` takes."""
        return {name: self._predictor.start[name] for name in self.names}

    # Pure functions of the free parameters, for jit, vmap, grad and hessian

    def predict(self, params: Params) -> Array:
        """The model's e_cm for each level of the data; NaN for a level that is lost."""
        return self._call("predict", params)

    def residuals(self, params: Params) -> Array:
        """Weighted residuals of the levels, then of the priors. Their squares add up to χ²."""
        return self._call("residuals", params)

    def chi2(self, params: Params) -> Array:
        """χ², priors included; +inf if a level is lost."""
        return self._call("chi2", params)

    def log_likelihood(self, params: Params) -> Array:
        """−χ²/2, priors included: a log density for BlackJAX or NumPyro."""
        return -self.chi2(params) / 2

    def _call(self, function: str, params: Params) -> Array:
        import jax

        from jaxqc3.fitting import compiled

        for name, value in expect("params", params, Mapping).items():
            if name not in self.names:
                raise unknown("free parameter", name, self.names)
            if not is_traced(value):
                finite(name, value)
        theta = jax.numpy.asarray(list((self.start | dict(params)).values()), float)
        with jax.ensure_compile_time_eval():
            shapes, constants = self._constants()
        return getattr(compiled, function)(shapes, theta, constants)

    # Solving

    def _all_values(self, theta: np.ndarray) -> np.ndarray:
        values = self._values.copy()
        values[self._free] = theta
        return values

    def _prepare(self, progress: Progress | None = None) -> None:
        """Build the tables, and make sure that the starting model has every level."""
        if self._doubts is None:
            predictor = self._predictor
            survey = predictor.survey(self._values, progress)
            predictor.learn(survey)
            self._weigh(predictor.scale_derivatives(self._values, predictor.expected(survey)))
            self._doubts = diagnose.misplaced(self.data, predictor.sectors, survey, gross=True)

    def _constants(self) -> tuple[Any, Any]:
        from jaxqc3.fitting.compiled import Constants

        require_float64()
        self._prepare()
        (batch, shapes), order = self._predictor.packed, self._predictor.order
        with_prior = np.array([self.names.index(name) for name in self.priors], dtype=int)
        starts = self._predictor.starts[np.argsort(order)]
        return shapes, Constants(
            batch, starts, order, self._values, self._free, self._targets, with_prior, self._weights
        )

    def _linearise(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Levels and then parameters with a prior (count, n), and their Jacobians (count, n, p)."""
        from jaxqc3.fitting.compiled import linearise

        shapes, constants = self._constants()
        e_cm, jacobian = linearise(shapes, thetas, constants)
        jacobian = np.where(np.abs(jacobian) < linear.NO_RESPONSE, 0.0, jacobian)
        own = np.tile(np.eye(len(self.names))[constants.with_prior], (len(thetas), 1, 1))
        return np.hstack([e_cm, thetas[:, constants.with_prior]]), np.hstack([jacobian, own])

    def _evaluate(
        self, targets: np.ndarray, thetas: np.ndarray, which: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A `minimise.Evaluate`, once `targets` (problems, n) is bound."""
        model, jacobian = self._linearise(thetas)
        return (model - targets[which]) @ self._weights.T, self._weights @ jacobian

    def _minimise(
        self, optimizer: Any, theta: np.ndarray, max_steps: int, progress: Progress | None
    ) -> minimise.Minimum:
        from jaxqc3.fitting.compiled import chi2

        def report(step: int) -> None:
            if progress:
                progress("steps", step, 0)

        report(0)
        evaluate = functools.partial(self._evaluate, self._targets[None])
        if optimizer == "lm":
            found = minimise.levenberg_marquardt(
                evaluate, theta[None], _TOLERANCE, max_steps, report
            )
            return minimise.Minimum(*(part[0] for part in found))
        shapes, constants = self._constants()
        chosen = None if optimizer == "lbfgs" else optimizer
        return minimise.with_optax(
            evaluate,
            functools.partial(chi2, shapes),
            constants,
            chosen,
            theta,
            _TOLERANCE,
            max_steps,
            report,
        )

    def run(
        self, optimizer: Any = None, max_steps: int | None = None, progress: Progress | None = None
    ) -> FitResult:
        """Find the minimum. A fit that did not converge warns, and says so in its result.

        At the minimum every sector is searched in full, as `spectrum` does, to confirm that each
        level has its index.

        Args:
            optimizer: "lm" (Levenberg–Marquardt), "lbfgs" (optax), or any optax optimiser. It sees
                parameters scaled so that the minimum is about one unit from the start. By default
                "lm", or what the fit file says.
            max_steps: by default 500, or what the fit file says.
            progress: called with (stage, done, total).
        """
        optimizer = self._optimizer if optimizer is None else optimizer
        max_steps = self._max_steps if max_steps is None else max_steps
        if optimizer not in OPTIMIZERS and not hasattr(optimizer, "update"):
            raise unknown("optimizer", optimizer, OPTIMIZERS)
        theta, steps, max_steps = self._values[self._free], 0, whole("max_steps", max_steps)
        with collected() as messages:
            self._prepare(progress)
            cache.keep_programs()
            for _ in range(_ROUNDS + max_steps // _STEPS_PER_ROUND):
                budget = max_steps - steps
                budget = min(budget, _STEPS_PER_ROUND) if isinstance(optimizer, str) else budget
                theta, converged, taken = self._minimise(optimizer, theta, budget, progress)
                steps += int(taken)
                survey, settled = self._review(theta, converged, progress)
                if settled and (converged or taken < budget or steps >= max_steps):
                    break
            result = self._conclude(theta, survey, bool(converged and settled), optimizer, steps)
        return dataclasses.replace(result, warnings=tuple(messages))

    def _review(
        self, theta: np.ndarray, converged: bool, progress: Progress | None
    ) -> tuple[Any, bool]:
        """Search every sector in full at `theta`, and update windows, grids, starts and weights.

        Returns the search, and whether they were already right.
        """
        predictor, values, carry = self._predictor, self._all_values(theta), self._carry
        tops = [sector.e_max for sector in predictor.sectors]
        predicted = self._linearise(theta[None])[0][0, : len(self.data)]
        survey = predictor.survey(values, progress, cramped=not converged)
        changed = predictor.learn(survey, predicted) or tops != [s.e_max for s in predictor.sectors]
        before, predictor.starts = predictor.starts, predictor.expected(survey)
        changed |= not converged and not np.allclose(before, predictor.starts, 0, 1e-4)
        self._weigh(predictor.scale_derivatives(values, predictor.starts))
        moved = np.abs(self._carry - carry) @ np.sqrt(np.diag(self.data.covariance))
        return survey, not changed and bool((moved < 1e-4 * self._errors).all())

    def _conclude(
        self, theta: np.ndarray, survey: Any, converged: bool, optimizer: Any, steps: int
    ) -> FitResult:
        """The result at `theta`, with every warning that it calls for."""
        predictor, data = self._predictor, self.data
        model, jacobian = (part[0] for part in self._linearise(theta[None]))
        model[: len(data)] = predictor.expected(survey)
        residuals = self._weights @ (model - self._targets)
        parts = linear.decompose(self._weights @ np.nan_to_num(jacobian))
        at_start = self._linearise(self._values[self._free][None])[1][0]
        if ran_off := [
            n
            for n, a, b in zip(self.names, at_start.T, jacobian.T, strict=True)
            if a.any() and not b.any()
        ]:
            converged = False
            warn(
                f"{ran_off[0]} ran off to where no level responds to it; start nearer to its value."
            )
        if not converged:
            warn(
                f"the fit did not converge in {steps} steps; its values and errors are not a "
                "result. Try other starting values, fewer free parameters, priors, or more steps."
            )
        try:
            predictor.check_k2(self._all_values(theta), ())
        except InputError as error:
            converged = False
            warn(f"the fit ended where the condition does not hold: {error}")
        self._warn_of_data()
        doubts = (self._doubts or {}) | diagnose.misplaced(
            data, predictor.sectors, survey, gross=False
        )
        undetermined = parts.directions(self.names)
        for message in [
            *doubts.values(),
            *diagnose.oddities(data, predictor.sectors, survey),
            *map(linear.describe, undetermined),
        ]:
            warn(message)
        chi2, dof = float(residuals @ residuals), len(residuals) - len(parts.s)
        if converged and chi2 > 10 * (dof + 5):
            warn(
                f"χ² is {chi2:.4g} for {dof} degrees of freedom. The model does not describe the "
                "data, or this is a false minimum; check the units and indices, and try other "
                "starting values."
            )
        values = dict(zip(self.names, theta.tolist(), strict=True))
        free = [None if math.isnan(e) else e for e in predictor.free_levels.tolist()]
        columns = (data.e_cm.tolist(), self._errors.tolist(), model.tolist(), free)
        return FitResult(
            converged=converged,
            chi2=chi2,
            dof=dof,
            values=values,
            covariance=parts.covariance(),
            levels=tuple(FittedLevel(*row) for row in zip(data.labels, *columns, strict=False)),
            undetermined=undetermined,
            priors=dict(self.priors),
            warnings=(),
            optimizer=optimizer if isinstance(optimizer, str) else "optax",
            steps=steps,
            model=self.model.with_params({k: x for k, x in values.items() if "@" not in k}),
            masses=data.masses,
            provenance={"inputs": dict(self._inputs), "versions": _versions()},
        )

    def _warn_of_data(self) -> None:
        systems: dict[object, list[Any]] = {}
        for sector in self._predictor.sectors:
            systems.setdefault(sector.label.sector[:3], []).append(sector)
        for sectors in systems.values():
            energies = self.data.e_cm[[row for sector in sectors for row in sector.rows]]
            warn_if_invalid(sectors[0].model, sectors[0].label.L, energies.min(), energies.max())
            if any(len(sector.kinematics.fixed.extra_at) for sector in sectors):
                warn_if_truncated(sectors[0].model)
        if self._condition > linear.ILL_CONDITIONED:
            warn(
                f"the data's correlation matrix has condition number {self._condition:.2g}, so χ² "
                "leans on its least certain directions. Consider shrinkage or svd_cut."
            )

    def resample(
        self,
        result: FitResult,
        scheduler: str | None = None,
        checkpoint: str | Path | None = None,
        progress: Progress | None = None,
    ) -> FitResult:
        """Refit every sample of the data, with the weights of the central fit.

        Args:
            result: what `run` gave.
            scheduler: the address of a Dask scheduler, to refit on its workers.
            checkpoint: a folder for finished refits. A run that was killed resumes from it.

        Returns:
            `result` with `resampling` filled in.
        """
        expect("result", result, FitResult)
        with collected() as messages:
            refits = resample(self, result, scheduler, checkpoint, progress)
        return dataclasses.replace(
            result, resampling=refits, warnings=(*result.warnings, *messages)
        )
