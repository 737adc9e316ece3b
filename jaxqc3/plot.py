"""Plots of spectra, scans, fits and sensitivities. Each function returns a Matplotlib figure."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from jaxqc3.errors import InputError, expect, listed
from jaxqc3.fitting.data import Data, Label
from jaxqc3.fitting.forecast import sensitivities
from jaxqc3.fitting.overview import Check
from jaxqc3.fitting.result import FitResult, FittedLevel
from jaxqc3.interactions.model import Model
from jaxqc3.interactions.window import threshold
from jaxqc3.scanning import Scan
from jaxqc3.spectra import FreeLevel, Level, free_levels
from jaxqc3.symmetry.groups import Frame
from jaxqc3.symmetry.states import Box, free_energy

__all__ = ["check", "data", "fit", "kdf", "levels", "q_cot_delta", "scan", "sensitivity"]

_Arguments = ParamSpec("_Arguments")
_ENERGY = r"$E_\mathrm{cm}/m$"
_KINDS: dict[str, dict[str, Any]] = {
    "physical": {"marker": "o", "color": "C0"},
    "unphysical": {"marker": "x", "color": "C3"},
    "free": {"marker": "o", "color": "C2", "markerfacecolor": "none"},
}
_FREE_LINE: dict[str, Any] = {"color": "0.6", "linestyle": "--", "linewidth": 0.9, "zorder": 0}


def text_stays_text() -> Any:
    """A block in which no style sends text to TeX, which would run whatever a name holds."""
    return plt.rc_context({"text.usetex": False, "text.parse_math": True})


def _drawn(function: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """A plot whose text stays text, however and whenever its figure is shown."""

    @functools.wraps(function)
    def draw(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Figure:
        with text_stays_text():
            figure = function(*arguments, **options)
            for ax in figure.axes:  # later ticks copy these, which would else be made on showing
                for axis in (ax.xaxis, ax.yaxis):
                    for tick in [*axis.get_major_ticks(), *axis.get_minor_ticks(1)]:
                        tick.label1.set(usetex=False, parse_math=True)
        return figure

    return draw


def _plain(name: str) -> str:
    """A user's name, which Matplotlib must not read as mathematics."""
    name = name.replace("$", r"\$")
    return f"\u200b{name}" if name.startswith("_") else name  # a legend would drop it


def _sector_name(frame: Frame, irrep: str) -> str:
    return f"{irrep} ({','.join(map(str, frame))})"


def check_panels(count: int) -> None:
    """Refuse a plot of too many panels."""
    if count > 30:
        raise InputError(f"this plot would have {count} panels; draw fewer volumes or irreps.")


def _panels(count: int, ax: Any = None, **shared: Any) -> tuple[Figure, list[Any]]:
    if ax is not None:
        if count > 1:
            raise InputError(
                f"this plot has {count} panels, so it cannot be drawn in one ax; pass one irrep."
            )
        return ax.figure, [ax]
    columns = min(max(count, 1), 2 if count == 4 else 3)
    rows = math.ceil(max(count, 1) / columns)
    size = (6.0, 4.0) if count <= 1 else (3.9 * columns, 3.3 * rows)
    figure, axes = plt.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **shared
    )
    for spare in axes.ravel()[max(count, 1) :]:
        spare.remove()
    return figure, list(axes.ravel()[: max(count, 1)])


def _legend(ax: Any, **place: Any) -> None:
    handles, labels = ax.get_legend_handles_labels()
    if unique := dict(zip(labels, handles, strict=True)):
        ax.legend(unique.values(), unique.keys(), fontsize="small", **place)


def _marks(ax: Any, places: Sequence[float], found: Sequence[Level | FreeLevel]) -> None:
    for kind, style in _KINDS.items():
        if own := [
            (x, level.e_cm)
            for x, level in zip(places, found, strict=True)
            if getattr(level, "kind", "free") == kind
        ]:
            ax.plot(*np.transpose(own), linestyle="none", markersize=4, label=kind, **style)


@_drawn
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
    figure, axes = _panels(len(sectors) if len(lengths) > 1 else 1, ax, sharey=True)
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
                    [i - 0.35, i + 0.35], [line.e_cm] * 2, label="no interaction", **_FREE_LINE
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
            panel.plot(grid, curve, label="no interaction", **_FREE_LINE)
        _marks(panel, [level.L for level in own], own)
        panel.set(title=_sector_name(frame, irrep), xlabel="$mL$")
    if len(lengths) == 1:
        axes[0].set_xticks(
            range(len(sectors)), [_sector_name(*key).replace(" ", "\n") for key in sectors]
        )
        axes[0].set(title=f"$mL$ = {lengths[0]:g}", xlim=(-0.6, len(sectors) - 0.4))
    axes[0].set(
        ylabel=_ENERGY, ylim=(low, high), **({} if found else {"title": "no level in the window"})
    )
    if len(lengths) == 1:  # in a strip of its own, where it cannot be taken for a level
        axes[0].set_ylim(low, high + 0.12 * (high - low))
    _legend(axes[0], **({"loc": "upper center", "ncols": 4} if len(lengths) == 1 else {}))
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


@_drawn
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
    figure, axes = _panels(len(parts), ax)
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
            panel.axvline(line.e_cm, **_FREE_LINE)
        panel.axhline(0, color="k", linewidth=0.6)
        panel.ticklabel_format(axis="y", scilimits=(-3, 3))
        panel.set(xlabel=_ENERGY, ylabel=r"$\lambda$", xlim=e_cm[[0, -1]], ylim=(-top, top))
        panel.set_title(f"{_sector_name(one.frame, one.irrep)}, $mL$ = {L:g}")
    return figure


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
        names.append(_plain(f"{label.content} {_sector_name(label.frame, label.irrep)}{where}"))
    axes[0, 0].errorbar(places, e_cm, errors, fmt="o", markersize=3, label="data", zorder=3)
    axes[0, 0].set(ylabel=_ENERGY, xlim=(-0.6, len(names) - 0.4))
    axes[-1, 0].set_xticks(range(len(names)), names, rotation=90, fontsize=8)
    return figure, list(axes[:, 0]), places


@_drawn
def data(measured: Data) -> Figure:
    """Levels with their errors, a column for each sector."""
    expect("the data", measured, Data)
    return _by_sector(measured.labels, measured.e_cm, measured.errors, (1,))[0]


@_drawn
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
            ax.plot(span, [level.free] * 2, label="nearest free level", **_FREE_LINE)
    if found.dropped:
        ax.plot(places[kept:], e_cm[kept:], "o", color="0.65", markersize=3, label="cut")
    _legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return figure


@_drawn
def fit(result: FitResult) -> Figure:
    """The data beside the fit and the free levels, with the pulls below."""
    expect("result", result, FitResult)
    labels, e_cm, errors = zip(*((x.label, x.e_cm, x.error) for x in result.levels), strict=True)
    figure, (upper, lower), places = _by_sector(labels, e_cm, errors, (3, 1))
    for column, level in zip(places.round(), result.levels, strict=True):
        span = [column - 0.4, column + 0.4]
        if level.free is not None:
            upper.plot(span, [level.free] * 2, label="no interaction", **_FREE_LINE)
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
    _legend(upper)
    return figure


def _band(
    ax: Any,
    x: np.ndarray,
    result: FitResult,
    ensemble: str,
    curve: Callable[[Model], Any],
    label: str | None,
) -> None:
    """A function of the model with its error band, by linear propagation."""
    model, covariance = result.model_for(ensemble), result.covariance
    centre, steps = np.asarray(curve(model)), np.zeros((len(covariance), len(x)))
    for i, (full, value) in enumerate(result.values.items()):
        name, marked, owner = full.partition("@")
        if not marked or owner == ensemble:
            step = 1e-6 * max(abs(value), 1e-3)
            up, down = (
                np.asarray(curve(model.with_params({name: value + s}))) for s in (step, -step)
            )
            steps[i] = (up - down) / (2 * step)
    used = steps.any(axis=1)
    with np.errstate(invalid="ignore"):
        error = np.sqrt(
            np.einsum("ix,ij,jx->x", steps[used], covariance[np.ix_(used, used)], steps[used])
        )
    [line] = ax.plot(x, centre, label=label and _plain(label))
    if np.isfinite(covariance[np.ix_(used, used)]).all():
        ax.fill_between(
            x, centre - error, centre + error, color=line.get_color(), alpha=0.25, linewidth=0
        )
    else:
        ax.text(0.5, 0.9, "error undetermined", ha="center", transform=ax.transAxes)


def _ensembles(result: FitResult) -> list[str]:
    """All ensembles if their models differ, else the first."""
    expect("result", result, FitResult)
    names = list(dict.fromkeys(level.label.ensemble for level in result.levels))
    return (
        names if len(result.masses) > 1 or any("@" in name for name in result.values) else names[:1]
    )


@_drawn
def q_cot_delta(result: FitResult) -> Figure:
    """q^(2ℓ+1) cot δ of each wave that is switched on, over the data's range, with a band."""
    ensembles, reach = _ensembles(result), defaultdict(list)
    model = result.model_for(ensembles[0])
    for level in result.levels:
        own = model.with_particles(level.label.particles, level.label.isospin)
        for channel, kept in zip(own.system.channels, own.structure.kept, strict=True):
            m_j, m_k = (model.masses[name] for name in own.system.pair(channel.seat))
            sigma = (level.e_cm - threshold(own) + m_j + m_k) ** 2
            for wave in (own.structure.waves[i] for i in kept):
                if np.any(wave.ratio(np.ones(1), np.full(1, 8.123), (m_j, m_k), model.values())[1]):
                    reach[wave].append(
                        (sigma - (m_j + m_k) ** 2) * (sigma - (m_j - m_k) ** 2) / (4 * sigma)
                    )
    figure, axes = _panels(len(reach))
    for panel, (wave, q2s) in zip(axes, reach.items(), strict=False):
        q2 = np.linspace(0, max(*q2s, 0.05), 100)
        for ensemble in ensembles:
            curve = lambda m, path=wave.path, q2=q2: m.q_cot_delta(path, q2)  # noqa: E731
            _band(panel, q2, result, ensemble, curve, ensemble if len(ensembles) > 1 else None)
        power = f"^{2 * wave.ell + 1}" if wave.ell else ""
        panel.set(
            title=_plain(wave.path[3:]),
            xlabel="$q^2/m^2$",
            ylabel=rf"$(q/m){power}\cot\delta_{wave.ell}$",
        )
        _legend(panel)
    return figure


def kdf_systems(result: FitResult) -> list[FittedLevel]:
    """The highest level of each three-particle system of the data that has a K_df."""
    ordered = sorted(result.levels, key=lambda level: level.e_cm)
    highest = {level.label.system: level for level in ordered}
    return [
        highest[key]
        for key in dict.fromkeys(level.label.system for level in result.levels)
        if result.model and result.model.with_particles(*key).structure.kdf_names
    ]


@_drawn
def kdf(result: FitResult) -> Figure:
    """The isotropic part of K_df against Δ with its error band, and each fitted coefficient."""
    ensembles, systems = _ensembles(result), kdf_systems(result)
    if not systems:
        raise InputError("this fit has no three-particle levels with a K_df to draw.")
    fitted = [name for name in result.values if name.startswith("kdf.") and "_pole.m_R" not in name]
    models = [result.model_for(ensembles[0]).with_particles(*x.label.system) for x in systems]
    isotropic_terms = [{f"{x.kdf_path}.iso{n}" for n in range(4)} & x.params.keys() for x in models]
    systems = [x for x, own in zip(systems, isotropic_terms, strict=True) if own]
    figure, axes = _panels(len(systems) + bool(fitted))
    for panel, level in zip(axes, systems, strict=False):
        system = result.model_for(ensembles[0]).with_particles(*level.label.system)
        delta = np.linspace(0, max((level.e_cm / threshold(system)) ** 2 - 1, 0.05), 100)

        def isotropic(
            model: Model, path: str = system.kdf_path, delta: np.ndarray = delta
        ) -> np.ndarray:
            return np.polyval(
                [model.params.get(f"{path}.iso{n}", 0.0) for n in (3, 2, 1, 0)], delta
            )

        for ensemble in ensembles:
            _band(
                panel, delta, result, ensemble, isotropic, ensemble if len(ensembles) > 1 else None
            )
        panel.axhline(0, color="k", linewidth=0.6)
        panel.set(
            title=_plain(level.label.content),
            xlabel=r"$\Delta$",
            ylabel=r"$m^2 K_\mathrm{df}^\mathrm{iso}$",
        )
        _legend(panel)
    if fitted:
        errors = np.nan_to_num([result.errors[name] for name in fitted], posinf=0.0)
        names = [
            _plain(name[4:]) + ("" if error else " (undetermined)")
            for name, error in zip(fitted, errors, strict=True)
        ]
        axes[-1].errorbar(
            [result.values[name] for name in fitted], range(len(fitted)), xerr=errors, fmt="o"
        )
        axes[-1].axvline(0, color="k", linewidth=0.6)
        axes[-1].set_yticks(range(len(fitted)), names)
        axes[-1].set(title="fitted coefficients", ylim=(len(fitted) - 0.5, -0.5))
    return figure


@_drawn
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
        [_plain(name.removeprefix("kdf.")) for name in names],
        rotation=45,
        ha="right",
    )
    rows = [f"$mL$ = {x.L:g}, {_sector_name(x.frame, x.irrep)}, {x.e_cm:.3f}" for x in found]
    ax.set_yticks(range(len(found)), rows, fontsize=8)
    ax.figure.colorbar(image, ax=ax, label=r"$dE_\mathrm{cm}/d\theta$")
    return ax.figure
