"""Errors by refitting every sample."""

import functools
import hashlib
import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxqc3 import __version__
from jaxqc3.errors import InputError, warn
from jaxqc3.fitting import linear, minimise
from jaxqc3.fitting.cluster import run_tasks
from jaxqc3.fitting.result import FitResult, Resampling
from jaxqc3.resources import Progress
from jaxqc3.storage import write_text

if TYPE_CHECKING:
    from jaxqc3.fitting.fit import Fit

CHECKPOINT_VERSION = 1
_PER_TASK = 32
_MAX_STEPS = 60


def _refit(fit: "Fit", task: tuple[np.ndarray, np.ndarray, float]) -> np.ndarray:
    """The parameters for some samples; NaN where the refit failed.

    Each starts from its linear estimate, and once more from the central values if that fails.
    """
    targets, (central, starts), tolerance = task[0], np.split(task[1], [1]), task[2]
    values = np.full_like(starts, np.nan)
    for start in (starts, np.broadcast_to(central, starts.shape)):
        if (todo := np.isnan(values).any(axis=1)).any():
            evaluate = functools.partial(fit._evaluate, targets[todo])
            found = minimise.levenberg_marquardt(evaluate, start[todo], tolerance, _MAX_STEPS)
            values[todo] = np.where(found.converged[:, None], found.theta, np.nan)
    return values


def _drop_misidentified(fit: "Fit", values: np.ndarray) -> None:
    """Mark as failed the refits whose levels the full search gives other indices.

    That takes an unphysical solution that the central fit does not have. So the refits with the
    highest and the lowest value of each parameter are searched, and all only if one of them fails.
    """
    done = np.flatnonzero(np.isfinite(values).all(axis=1))

    def confirmed(i: int) -> bool:
        return fit._predictor.confirms(
            fit._all_values(values[i]), fit._linearise(values[i : i + 1])[0][0]
        )

    extremes = {*values[done].argmin(axis=0), *values[done].argmax(axis=0)} if len(done) else ()
    if not all(confirmed(done[i]) for i in extremes):
        values[[i for i in done.tolist() if not confirmed(i)]] = np.nan


class _Checkpoint:
    """One file for each finished task, named by a hash of everything that it depends on."""

    def __init__(self, folder: str | Path | None, identity: bytes) -> None:
        self.folder = None if folder is None else Path(folder)
        self.key = hashlib.sha256(identity).hexdigest()[:24]

    def load(self, first: int, shape: tuple[int, ...]) -> np.ndarray | None:
        if self.folder is None:
            return None
        try:
            stored = json.loads((self.folder / f"{self.key}-{first}.json").read_bytes())
            values = np.array(stored["values"], dtype=float).reshape(shape)
            whole = stored["sha256"] == hashlib.sha256(np.nan_to_num(values).tobytes()).hexdigest()
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return values if whole and stored.get("format_version") == CHECKPOINT_VERSION else None

    def save(self, first: int, values: np.ndarray) -> None:
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
            stored = {
                "format_version": CHECKPOINT_VERSION,
                "values": np.where(np.isnan(values), None, values).tolist(),  # type: ignore[call-overload]
                "sha256": hashlib.sha256(np.nan_to_num(values).tobytes()).hexdigest(),
            }
            write_text(self.folder / f"{self.key}-{first}.json", json.dumps(stored))


def resample(
    fit: "Fit",
    result: FitResult,
    scheduler: str | None,
    checkpoint: str | Path | None,
    progress: Progress | None,
) -> Resampling:
    """See `Fit.resample`."""
    samples, count = fit.data.samples, len(fit.data)
    if samples is None:
        raise InputError(
            "the data have no samples to refit; give samples instead of errors or a covariance."
        )
    if not result.converged or tuple(result.values) != fit.names:
        raise InputError("resampling needs the converged result of this same fit; run it first.")
    theta = np.array(list(result.values.values()))
    parts = linear.decompose(fit._weights @ fit._linearise(theta[None])[1][0])
    response = parts.response @ fit._weights
    changes = np.pad(
        (samples.values - samples.central) @ fit._carry.T, ((0, 0), (0, len(fit.priors)))
    )
    # Jackknife samples scatter by far less than the error, so the tolerance follows the scatter.
    tolerance = 0.02 / np.sqrt(samples.weights.max() * np.bincount(samples.group).max())
    targets, starts = fit._targets + changes, theta + changes @ response.T

    described = (__version__, fit.model.to_dict(), fit.names, fit.data.labels, fit.data.masses)
    windows = [sector.e_min for sector in fit._predictor.sectors]
    numbers = b"".join(np.float32(x).tobytes() for x in (theta, fit._weights, changes))
    store = _Checkpoint(
        checkpoint, repr((described, windows)).encode() + fit._targets.tobytes() + numbers
    )
    values, tasks = np.full_like(starts, np.nan), {}
    for first in range(0, len(samples), _PER_TASK):
        own = slice(first, first + _PER_TASK)
        if (stored := store.load(first, starts[own].shape)) is None:
            tasks[first] = (targets[own], np.vstack([theta, starts[own]]), tolerance)
        else:
            values[own] = stored
    done = len(samples) - sum(len(task[0]) for task in tasks.values())
    if progress:
        progress("refits", done, len(samples))
    for first, found in run_tasks(_refit, fit, tasks, scheduler):
        values[first : first + len(found)], done = found, done + len(found)
        store.save(first, found)
        if progress:
            progress("refits", done, len(samples))

    _drop_misidentified(fit, values)
    from_priors = response[:, count:] * [width for _, width in fit.priors.values()]
    covariance = parts.masked(samples.covariance(values) + from_priors @ from_priors.T)
    refits = Resampling(samples.kind, fit.names, values, covariance)
    if failed := refits.failed:
        warn(
            f"{len(failed)} of {len(samples)} samples failed (they lost a level or did not "
            f"converge): {', '.join(map(str, failed[:10]))}{', …' if len(failed) > 10 else ''}. "
            "The resampled errors come from the others, and are probably too small."
        )
    return refits
