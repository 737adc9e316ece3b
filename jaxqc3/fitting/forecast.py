"""How well a set of levels would determine the parameters, before anything is measured."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxqc3.errors import InputError, listed, positive, unknown
from jaxqc3.fitting import linear
from jaxqc3.fitting.data import checked_covariance
from jaxqc3.spectra import Level


@dataclass(frozen=True, eq=False)
class Forecast:
    """The inverse of the Fisher matrix.

    Attributes:
        errors: the expected standard error of each parameter; inf if it is not determined.
        covariance: theirs, in the same order.
        levels: the levels used, which are all but the unphysical ones.
        share: for each parameter, the part that each level has in its estimate; they add up to 1.
        undetermined: directions in the parameters along which no level moves.
    """

    errors: dict[str, float]
    covariance: np.ndarray
    levels: tuple[Level, ...]
    share: dict[str, np.ndarray]
    undetermined: list[dict[str, float]]

    @property
    def correlation(self) -> np.ndarray:
        """The parameters' correlation matrix."""
        return linear.correlation(self.covariance)


def sensitivities(levels: Sequence[Level], names: Sequence[str]) -> np.ndarray:
    """de_cm/dθ as a matrix (levels, names); 0 for a parameter of another system."""
    if any(level.sensitivity is None for level in levels) or not levels:
        raise InputError("give levels with sensitivities: spectrum(..., sensitivity=True).")
    rows = [level.sensitivity or {} for level in levels]
    known = dict.fromkeys(name for row in rows for name in row)
    for name in names:
        if name not in known:
            raise unknown("parameter", name, known)
    matrix = np.array([[row.get(name, 0.0) for name in names] for row in rows])
    return np.where(np.abs(matrix) < linear.NO_RESPONSE, 0.0, matrix)


def forecast(levels: Iterable[Level], free: Iterable[str], error: Any) -> Forecast:
    """The errors that a fit of `free` to these levels would give.

    Args:
        levels: from `spectrum(..., sensitivity=True)`, of any frames, volumes and systems.
        error: the standard error of every e_cm, one for each level, or their covariance.
    """
    given, names = listed("each level", levels, Level), listed("each of free", free, str)
    jacobian = sensitivities(given, names)
    if np.ndim(error) < 2:
        if np.shape(error) not in ((), (len(given),)):
            raise InputError(
                f"there are {len(error)} errors for {len(given)} levels; give one each."
            )
        error = np.diag([positive("error", x) ** 2 for x in np.broadcast_to(error, len(given))])
    used = [i for i, level in enumerate(given) if level.kind != "unphysical"]
    covariance = checked_covariance(error, len(given))[np.ix_(used, used)]
    weights = linear.whitening(covariance, 0, 0).matrix
    parts = linear.decompose(weights @ jacobian[used])
    covariance = parts.covariance()
    variances = np.diag(covariance)
    shares = parts.response**2 / np.where(variances > 0, variances, np.inf)[:, None]
    return Forecast(
        dict(zip(names, np.sqrt(variances).tolist(), strict=True)),
        covariance,
        tuple(given[i] for i in used),
        dict(zip(names, shares, strict=True)),
        parts.directions(names),
    )
