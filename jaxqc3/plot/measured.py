"""Plots of measured levels, alone or beside a fit."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from jaxqc3.errors import expect
from jaxqc3.fitting.data import Data, Label
from jaxqc3.fitting.overview import Check
from jaxqc3.fitting.result import FitResult
from jaxqc3.plot.canvas import (
    ENERGY,
    FREE_LINE,
    drawn,
    legend,
    plain,
    sector_name,
)


def _by_sector(
    labels: Sequence[Label], e_cm: Any, errors: Any, ratios: Sequence[int]
) -> tuple[Figure, list[Any], np.ndarray]:
    """Panels with a column for each sector, the levels drawn in the first; and where they stand."""
    columns = defaultdict(list)
    for row, label in enumerate(labels):
        columns[label.sector].append(row)
    size = (min(max(6.5, 0.36 * len(columns) + 1.5), 30), 5 + 0.9 * len(ratios))
    figure, axes = plt.subplots(
        len(ratios),
        figsize=size,
        sharex=True,
        squeeze=False,
        height_ratios=ratios,
        layout="constrained",
    )
    places, names = np.zeros(len(labels)), []
    several = len({(label.ensemble, label.L) for label in labels}) > 1
    for i, rows in enumerate(columns.values()):
        places[rows] = i + 0.5 * ((np.arange(len(rows)) + 0.5) / len(rows) - 0.5)
        label = labels[rows[0]]
        where = f", {label.ensemble or format(label.L, '.3g')}" if several else ""
        names.append(plain(f"{label.content} {sector_name(label.frame, label.irrep)}{where}"))
    axes[0, 0].errorbar(places, e_cm, errors, fmt="o", markersize=3, label="data", zorder=3)
    axes[0, 0].set(ylabel=ENERGY, xlim=(-0.6, len(names) - 0.4))
    axes[-1, 0].set_xticks(range(len(names)), names, rotation=90, fontsize=8)
    return figure, list(axes[:, 0]), places


@drawn
def data(measured: Data) -> Figure:
    """Levels with their errors, a column for each sector."""
    expect("the data", measured, Data)
    return _by_sector(measured.labels, measured.e_cm, measured.errors, (1,))[0]


@drawn
def check(found: Check) -> Figure:
    """The levels of a fit file beside their nearest free levels; those that cuts drop are grey."""
    every: list[Any] = [*expect("the check", found, Check).levels, *found.dropped]
    kept = len(found.levels)
    labels, e_cm = [level.label for level in every], np.array([level.e_cm for level in every])
    shown = np.where(np.arange(len(every)) < kept, e_cm, np.nan)
    errors = [getattr(level, "error", 0.0) for level in every]
    figure, [ax], places = _by_sector(labels, shown, errors, (1,))
    for column, level in zip(places.round(), found.levels, strict=False):
        if level.free is not None:
            span = [column - 0.4, column + 0.4]
            ax.plot(span, [level.free] * 2, label="nearest free level", **FREE_LINE)
    if found.dropped:
        ax.plot(places[kept:], e_cm[kept:], "o", color="0.65", markersize=3, label="cut")
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return figure


@drawn
def fit(result: FitResult) -> Figure:
    """The data beside the fit and the free levels, with the pulls below."""
    expect("result", result, FitResult)
    labels, e_cm, errors = zip(*((x.label, x.e_cm, x.error) for x in result.levels), strict=True)
    figure, (upper, lower), places = _by_sector(labels, e_cm, errors, (3, 1))
    for column, level in zip(places.round(), result.levels, strict=True):
        span = [column - 0.4, column + 0.4]
        if level.free is not None:
            upper.plot(span, [level.free] * 2, label="no interaction", **FREE_LINE)
        upper.plot(span, [level.model] * 2, color="C1", linewidth=1.3, label="fit")
    columns = dict(zip((label.sector for label in labels), places.round(), strict=True))
    for skipped in result.skipped:
        span = columns[skipped.label.sector] + np.array([-0.4, 0, 0.4])
        style = {"color": "C3", "linewidth": 0.8, "marker": "x", "markevery": [1], "markersize": 5}
        upper.plot(span, [skipped.e_cm] * 3, label="fit, skipped", **style)
    lower.plot(places, [level.pull for level in result.levels], "o", markersize=3)
    for sigmas in (1, 2):
        lower.axhspan(-sigmas, sigmas, color="0.5", alpha=0.15, linewidth=0)
    lower.set(ylabel="pull")
    upper.set(title=result.summary())
    legend(upper)
    return figure
