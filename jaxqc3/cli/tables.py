"""The tables that the commands print for people."""

from collections.abc import Sequence

import numpy as np

from jaxqc3.cli.terminal import Terminal
from jaxqc3.fitting.compare import Comparison
from jaxqc3.fitting.data import Data, Label
from jaxqc3.fitting.overview import Check
from jaxqc3.fitting.result import FitResult
from jaxqc3.notation import with_error
from jaxqc3.scanning import Scan
from jaxqc3.spectra import FreeLevel, Level

_SCAN_ROWS = 41
_LABEL = ("ensemble", "particles", "mL", "frame", "irrep", "index")


def _vector(n: Sequence[int]) -> str:
    return f"({','.join(map(str, n))})"


def _place(level: Level | FreeLevel | Label) -> list[str]:
    return [f"{level.L:g}", _vector(level.frame), level.irrep]


def _label(label: Label) -> list[str]:
    return [label.ensemble, label.content, *_place(label), str(label.index)]


def spectrum(terminal: Terminal, levels: Sequence[Level]) -> None:
    """The solutions, then any sensitivities."""
    if not levels:
        return terminal.say("No solution in the window.")
    rows = [
        [*_place(x), x.kind, f"{x.e_cm:.10f}", "" if x.slope is None else f"{x.slope:.4g}"]
        for x in levels
    ]
    terminal.table(["mL", "frame", "irrep", "kind", "e_cm", "dλ/dE"], rows, left=4)
    if names := list(levels[0].sensitivity or {}):
        terminal.say("\nde_cm/dparameter")
        rows = [
            [*_place(x), f"{x.e_cm:.6f}", *(f"{d:.3e}" for d in (x.sensitivity or {}).values())]
            for x in levels
        ]
        terminal.table(["mL", "frame", "irrep", "e_cm", *names], rows, left=3)


def free(terminal: Terminal, levels: Sequence[FreeLevel]) -> None:
    """The free levels, with one state of each."""
    if not levels:
        return terminal.say("No free level in the window.")
    rows = [
        [*_place(x), " ".join(map(_vector, x.momenta[0])), f"{x.e_cm:.10f}", str(x.copies)]
        for x in levels
    ]
    terminal.table(["mL", "frame", "irrep", "momenta", "e_cm", "copies"], rows, left=4)


def scan(terminal: Terminal, one: Scan, volume: int, L: float) -> None:
    """The eigenvalue nearest to zero, at some of the points."""
    e_cm, values, slopes = one.e_cm[volume], one.eigenvalues[volume], one.slopes[volume]
    shown = np.unique(np.linspace(0, len(e_cm) - 1, _SCAN_ROWS).round().astype(int))
    title = f"{one.irrep} {_vector(one.frame)} at mL = {L:g}"
    if not values.shape[1]:
        return terminal.say(f"{title} has no row in the waves kept.\n")
    terminal.say(
        f"{title}: the eigenvalue nearest 0 at {len(shown)} of {len(e_cm)} points (--json gives "
        "all)"
    )
    nearest = np.abs(values[shown]).argmin(axis=1)
    rows = [
        [
            f"{e_cm[i]:.6f}",
            f"{values[i, j]:.6e}",
            f"{slopes[i, j]:.6e}",
            str(np.isfinite(values[i]).sum()),
        ]
        for i, j in zip(shown, nearest, strict=True)
    ]
    terminal.table(["e_cm", "λ", "dλ/dE", "eigenvalues"], rows)
    terminal.say()


def data(terminal: Terminal, levels: Data) -> None:
    """Levels with their errors."""
    rows = zip(levels.labels, levels.e_cm, levels.errors, strict=True)
    terminal.table([*_LABEL, "e_cm"], ([*_label(x), with_error(e, s)] for x, e, s in rows), left=5)


def _measured(value: float, error: float | None) -> str:
    return f"{value:.6g}" if error is None else with_error(value, error)


def check(terminal: Terminal, found: Check) -> None:
    """The ensembles, the levels beside the free ones, and what was left out."""
    numbers = list(dict.fromkeys(name for x in found.ensembles for name in x.numbers))
    rows = [
        [
            x.name,
            f"{x.samples} {x.kind}" if x.samples else "none",
            _measured(x.L, x.L_error),
            *(_measured(mass, x.mass_errors[name]) for name, mass in x.masses.items()),
            *(
                _measured(x.numbers[n], x.number_errors[n]) if n in x.numbers else ""
                for n in numbers
            ),
            str(x.levels),
        ]
        for x in found.ensembles
    ]
    masses = [f"m_{name}" for name in found.ensembles[0].masses]
    terminal.table(["ensemble", "samples", "mL", *masses, *numbers, "levels"], rows, left=2)
    terminal.say()
    rows = [
        [*_label(x.label), with_error(x.e_cm, x.error)]
        + (
            [f"{x.free:.6f}", str(x.free_index), with_error(x.e_cm - x.free, x.error)]
            if x.free
            else ["none", "", ""]
        )
        for x in found.levels
    ]
    terminal.table([*_LABEL, "e_cm", "nearest free", "its index", "shift"], rows, left=5)
    if found.dropped:
        terminal.say("\nDropped by the cuts:")
        rows = [[*_label(x.label), f"{x.e_cm:.6f}", x.reason] for x in found.dropped]
        terminal.table([*_LABEL, "e_cm", "why"], rows, left=5)
    if found.unused:
        terminal.say(f"\nNot used: {', '.join(found.unused)}")
    terminal.say(
        f"\n{len(found.levels)} levels kept and {len(found.dropped)} dropped; condition number "
        f"{found.condition:.3g}; warnings: {len(found.warnings)}"
    )


def fit(terminal: Terminal, result: FitResult) -> None:
    """The levels with their pulls, then the parameters with their correlations."""
    rows = [
        [*_label(x.label), with_error(x.e_cm, x.error), f"{x.model:.6f}", f"{x.pull:+.2f}"]
        for x in result.levels
    ]
    terminal.table([*_LABEL, "e_cm", "model", "pull"], rows, left=5)
    terminal.say()
    if result.skipped:
        terminal.say("Levels of the model that no row takes:")
        rows = [[*_label(x.label), f"{x.e_cm:.6f}"] for x in result.skipped]
        terminal.table([*_LABEL, "model"], rows, left=5)
        terminal.say()
    refits = result.resampling
    columns = {kind.replace("plain", "value"): x for kind, x in result.error_sets().items()}
    rows = [
        [
            name,
            *(with_error(x, errors[name]) for errors in columns.values()),
            *("" if np.isnan(c) else f"{c:+.2f}" for c in row),
        ]
        for (name, x), row in zip(result.values.items(), result.correlation, strict=True)
    ]
    terminal.table(["parameter", *columns, "corr.", *[""] * (len(rows) - 1)], rows, left=1)
    for title, estimates in (("formula", result.computed), ("derived", result.derived)):
        if estimates:
            terminal.say()
            rows = [
                [name, *(with_error(x.value, error) for error in x.error_sets().values())]
                for name, x in estimates.items()
            ]
            terminal.table([title, *columns], rows, left=1)
    terminal.say(f"\n{result.summary()}")
    if result.next_match is not None:
        terminal.say(f"next-best match of rows to levels: Δχ² = {result.next_match:.2f}")
    for other in result.minima:
        place = ", ".join(f"{name} = {x:.4g}" for name, x in other.values.items())
        flaw = f" ({other.flaw})" if other.flaw else ""
        terminal.say(f"other minimum: χ² = {other.chi2:.3f} at {place}{flaw}")
    for direction in result.undetermined:
        terminal.say(
            "undetermined: " + " ".join(f"{x:+.3g} {name}" for name, x in direction.items())
        )
    if refits:
        terminal.say(
            f"{len(refits.values)} {refits.kind} samples refitted, {len(refits.failed)} failed"
        )


def comparison(terminal: Terminal, compared: Comparison) -> None:
    """The models side by side."""
    terminal.say()
    rows = [
        [
            name + ("" if r.converged else " (not converged)"),
            str(len(r.values)),
            f"{r.chi2:.2f}",
            str(r.dof),
            f"{r.aic:.2f}",
            f"{compared.weights[name]:.3f}",
        ]
        for name, r in compared.results.items()
    ]
    terminal.table(["model", "parameters", "χ²", "dof", "AIC", "weight"], rows, left=1)
    if average := compared.average:
        terminal.say()
        rows = [
            [name, with_error(x.value, x.error), f"{x.statistical:.2g}", f"{x.model:.2g}"]
            for name, x in average.items()
        ]
        terminal.table(["derived", "average", "statistical", "model"], rows, left=1)
