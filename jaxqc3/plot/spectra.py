"""Plots of a model: its levels, eigenvalues and sensitivities."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from jaxqc3.errors import listed
from jaxqc3.fitting.forecast import sensitivities
from jaxqc3.interactions.model import Model
from jaxqc3.interactions.window import threshold
from jaxqc3.plot.canvas import (
    ENERGY,
    FREE_LINE,
    check_panels,
    drawn,
    legend,
    panels,
    plain,
    sector_name,
)
from jaxqc3.scanning import Scan
from jaxqc3.spectra import FreeLevel, Level, free_levels
from jaxqc3.symmetry.states import Box, free_energy

_KINDS: dict[str, dict[str, Any]] = {
    "physical": {"marker": "o", "color": "C0"},
    "unphysical": {"marker": "x", "color": "C3"},
    "free": {"marker": "o", "color": "C2", "markerfacecolor": "none"},
}


def _marks(ax: Any, places: Sequence[float], found: Sequence[Level | FreeLevel]) -> None:
    for kind, style in _KINDS.items():
        if own := [
            (x, level.e_cm)
            for x, level in zip(places, found, strict=True)
            if getattr(level, "kind", "free") == kind
        ]:
            ax.plot(*np.transpose(own), linestyle="none", markersize=4, label=kind, **style)


@drawn
def levels(
    found: Iterable[Level | FreeLevel], model: Model | None = None, ax: Any = None
) -> Figure:
    """Levels against L, a panel for each irrep; of one L, the irreps side by side.

    With the `model`, its free levels are drawn behind them as dashed lines.
    """
    found = listed("each level", found, Level, FreeLevel)
    sectors = defaultdict(list)
    for level in found:
        sectors[level.frame, level.irrep].append(level)
    lengths, energies = sorted({level.L for level in found}), [level.e_cm for level in found]
    figure, axes = panels(len(sectors) if len(lengths) > 1 else 1, ax, sharey=True)
    low, high = (min(energies) - 0.1, max(energies) + 0.1) if found else (0.0, 1.0)
    for i, ((frame, irrep), own) in enumerate(sectors.items()):
        panel = axes[i if len(lengths) > 1 else 0]
        free = (
            free_levels(
                model,
                lengths,
                frame,
                irrep,
                max(low, threshold(model) - 0.01),
                max(high, threshold(model)),
            )
            if model
            else []
        )
        if len(lengths) == 1:
            for line in free:
                panel.plot(
                    [i - 0.35, i + 0.35], [line.e_cm] * 2, label="no interaction", **FREE_LINE
                )
            _marks(panel, [i] * len(own), own)
            continue
        grid = np.linspace(lengths[0], lengths[-1], 100)
        for n2 in {tuple(np.square(state).sum(axis=1)) for line in free for state in line.momenta}:
            assert model is not None
            boxes = [
                Box(L, np.array([model.masses[name] for name in model.particles])) for L in grid
            ]
            curve = [box.e_cm(free_energy(np.array(n2), box), frame) for box in boxes]
            panel.plot(grid, curve, label="no interaction", **FREE_LINE)
        _marks(panel, [level.L for level in own], own)
        panel.set(title=sector_name(frame, irrep), xlabel="$mL$")
    if len(lengths) == 1:
        axes[0].set_xticks(
            range(len(sectors)), [sector_name(*key).replace(" ", "\n") for key in sectors]
        )
        axes[0].set(title=f"$mL$ = {lengths[0]:g}", xlim=(-0.6, len(sectors) - 0.4))
    axes[0].set(
        ylabel=ENERGY, ylim=(low, high), **({} if found else {"title": "no level in the window"})
    )
    if len(lengths) == 1:  # in a strip of its own, where it cannot be taken for a level
        axes[0].set_ylim(low, high + 0.12 * (high - low))
    legend(axes[0], **({"loc": "upper center", "ncols": 4} if len(lengths) == 1 else {}))
    return figure


def _without_jumps(
    e_cm: np.ndarray, values: np.ndarray, slopes: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """A curve with NaN wherever a step does not follow the slopes, as across a pole."""
    values = np.where(np.isfinite(values), values, np.nan)
    step, expected = np.diff(values), (slopes[1:] + slopes[:-1]) / 2 * np.diff(e_cm)
    jumps = (
        np.flatnonzero(
            np.abs(step - expected)
            > 0.7 * np.minimum(np.abs(step), np.abs(expected)) + 0.01 * limit
        )
        + 1
    )
    return np.insert(e_cm, jumps, np.nan), np.insert(values, jumps, np.nan)


@drawn
def scan(
    scans: Scan | Iterable[Scan],
    model: Model | None = None,
    limit: float | None = None,
    ax: Any = None,
) -> Figure:
    """Eigenvalues against e_cm, with no line across a pole; a panel for each irrep and volume.

    Args:
        model: draw its free energies as dashed lines.
        limit: show λ from −limit to limit; by default a few times the usual smallest |λ|.
    """
    parts = [
        (one, volume, float(L))
        for one in listed("each scan", scans, Scan)
        for volume, L in enumerate(np.atleast_1d(one.L))
    ]
    check_panels(len(parts))
    figure, axes = panels(len(parts), ax)
    for panel, (one, volume, L) in zip(axes, parts, strict=False):
        e_cm, rows = np.atleast_2d(one.e_cm)[volume], one.eigenvalues.shape[-1]
        shape = (-1 if rows else 0, np.size(one.L), len(e_cm), rows)
        values, slopes = (x.reshape(shape)[:, volume] for x in (one.eigenvalues, one.slopes))
        smallest = np.abs(values).min(axis=-1, initial=np.inf)
        top = limit or (
            4 * float(np.median(smallest[np.isfinite(smallest)]))
            if np.isfinite(smallest).any()
            else 1.0
        )
        for which, row in np.ndindex(len(values), rows):
            curve = _without_jumps(e_cm, values[which, :, row], slopes[which, :, row], top)
            panel.plot(*curve, color=f"C{which}", linewidth=1.2)
        for line in (
            free_levels(model, L, one.frame, None, e_cm[0] - 1e-4, e_cm[-1]) if model else []
        ):
            panel.axvline(line.e_cm, **FREE_LINE)
        panel.axhline(0, color="k", linewidth=0.6)
        panel.ticklabel_format(axis="y", scilimits=(-3, 3))
        panel.set(xlabel=ENERGY, ylabel=r"$\lambda$", xlim=e_cm[[0, -1]], ylim=(-top, top))
        panel.set_title(f"{sector_name(one.frame, one.irrep)}, $mL$ = {L:g}")
    return figure


@drawn
def sensitivity(
    found: Iterable[Level], names: Sequence[str] | None = None, ax: Any = None
) -> Figure:
    """A map of de_cm/dθ by level and parameter; by default for the coefficients of K_df."""
    found = listed("each level", found, Level)
    if names is None:
        known = list(dict.fromkeys(name for level in found for name in level.sensitivity or {}))
        names = [name for name in known if name.startswith("kdf.")] or known
    names = listed("each name", names, str)
    matrix = sensitivities(found, names)
    if ax is None:
        ax = plt.subplots(
            figsize=(4.5 + 0.6 * len(names), 1.8 + 0.24 * len(found)), layout="constrained"
        )[1]
    top = 10.0 ** math.ceil(math.log10(np.abs(matrix).max() or 1.0))
    image = ax.imshow(
        matrix, cmap="RdBu_r", norm=SymLogNorm(top / 1e4, vmin=-top, vmax=top), aspect="auto"
    )
    ax.set_xticks(
        range(len(names)),
        [plain(name.removeprefix("kdf.")) for name in names],
        rotation=45,
        ha="right",
    )
    rows = [f"$mL$ = {x.L:g}, {sector_name(x.frame, x.irrep)}, {x.e_cm:.3f}" for x in found]
    ax.set_yticks(range(len(found)), rows, fontsize=8)
    ax.figure.colorbar(image, ax=ax, label=r"$dE_\mathrm{cm}/d\theta$")
    return ax.figure
