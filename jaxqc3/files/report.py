"""The output folder of a fit: JSON, tables for spreadsheets and for LaTeX, and plots."""

import dataclasses
import json
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxqc3.errors import InputError, expect
from jaxqc3.files.latex import latex_text
from jaxqc3.files.results import RESULT_FILE, estimate_entry, plain, to_json
from jaxqc3.files.writing import csv_text, label_cells, plain_cell
from jaxqc3.fitting.compare import Comparison
from jaxqc3.fitting.result import FitResult
from jaxqc3.notation import with_error
from jaxqc3.storage import atomic, write_text

CHECKPOINT_FOLDER = "unfinished-refits"
_OWN_FILES = (
    *(
        f"fit-{name}.{kind}"
        for name in ("parameters", "levels", "models", "average")
        for kind in ("csv", "tex")
    ),
    *(
        f"fit-{name}.{kind}"
        for name in ("levels", "qcot", "kdf", "formulas")
        for kind in ("pdf", "png")
    ),
)


def _tabular(
    header: Sequence[str], rows: Sequence[Sequence[str]], left: int, footer: str = ""
) -> str:
    """A table whose first `left` columns are text."""
    lines = [" & ".join(row) + r" \\" for row in (header, *rows)]
    columns = "l" * left + "r" * (len(header) - left)
    end = [rf"\multicolumn{{{len(header)}}}{{l}}{{{footer}}} \\", r"\hline"] if footer else []
    body = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\hline",
        lines[0],
        r"\hline",
        *lines[1:],
        r"\hline",
    ]
    return "\n".join([*body, *end, r"\end{tabular}", ""])


def _measured(value: float, error: float) -> str:
    text = with_error(value, error).replace("undetermined", r"\infty")
    return "$" + re.sub(r"e([+-]?\d+)", lambda match: rf"\times 10^{{{int(match[1])}}}", text) + "$"


def _parameter_tables(result: FitResult) -> tuple[str, str]:
    shown = result.estimates() | result.derived
    rows = [{"parameter": plain_cell(name)} | estimate_entry(x) for name, x in shown.items()]
    footer = rf"$\chi^2/\mathrm{{dof}} = {result.chi2:.1f}/{result.dof}$"
    footer += "" if result.p_value is None else f", $p = {result.p_value:.2f}$"
    if result.corrected and result.corrected.p_value is not None:
        footer += f" (corrected ${result.corrected.p_value:.2f}$)"
    footer += "" if result.converged else ", not converged"
    lines = [
        [latex_text(name), *(_measured(x.value, error) for error in x.error_sets().values())]
        for name, x in shown.items()
    ]
    header = ["parameter", "value", *list(result.error_sets())[1:]]
    return csv_text(rows), _tabular(header, lines, 1, footer)


def _level_tables(result: FitResult) -> tuple[str, str]:
    rows, lines = [], []
    for level in result.levels:
        label, free = level.label, level.free
        shifts = {"shift": level.e_cm, "model_shift": level.model}
        rows.append(
            label_cells(label)
            | {
                "e_cm": level.e_cm,
                "error": level.error,
                "model": level.model,
                "pull": level.pull,
                "free": free,
            }
            | {f"{key}_from_free": None if free is None else e - free for key, e in shifts.items()}
        )
        frame = ",".join(map(str, label.frame))
        names = map(latex_text, (label.ensemble, label.content, label.irrep))
        numbers = (
            f"$({frame})$",
            f"{label.L:.3f}",
            str(label.index),
            _measured(level.e_cm, level.error),
        )
        lines.append([*names, *numbers, f"${level.model:.5f}$", f"${level.pull:+.2f}$"])
    header = ["ensemble", "particles", "irrep", "frame", "$mL$", "$n$", "$E^*/m$", "fit", "pull"]
    return csv_text(rows), _tabular(header, lines, 4)


def _model_tables(comparison: Comparison) -> tuple[str, str]:
    rows, lines, weights = [], [], comparison.weights
    for name, result in comparison.results.items():
        rows.append(
            {"model": plain_cell(name), "weight": weights[name]}
            | {key: getattr(result, key) for key in ("converged", "chi2", "dof", "p_value", "aic")}
        )
        mark = "" if result.converged else " (not converged)"
        lines.append(
            [
                latex_text(name) + mark,
                f"{result.chi2:.1f}",
                str(result.dof),
                f"{result.aic:.1f}",
                f"{weights[name]:.3f}",
            ]
        )
    return csv_text(rows), _tabular(["model", r"$\chi^2$", "dof", "AIC", "weight"], lines, 1)


def _average_tables(comparison: Comparison) -> tuple[str, str]:
    average = comparison.average
    rows = [{"quantity": plain_cell(name)} | dataclasses.asdict(x) for name, x in average.items()]
    lines = [
        [latex_text(name), _measured(x.value, x.error), f"{x.statistical:.2g}", f"{x.model:.2g}"]
        for name, x in average.items()
    ]
    return csv_text(rows), _tabular(["quantity", "average", "statistical", "model"], lines, 1)


def full_json(outcome: FitResult | Comparison) -> dict[str, Any]:
    """A result; or a comparison's first, with every fit and its weight under "models"."""
    if isinstance(outcome, FitResult):
        return to_json(outcome)
    models = {
        name: to_json(r) | {"weight": plain(outcome.weights[name])}
        for name, r in outcome.results.items()
    }
    average = plain({name: dataclasses.asdict(x) for name, x in outcome.average.items()})
    return to_json(next(iter(outcome.results.values()))) | {"models": models, "average": average}


def prepare_folder(folder: Path, overwrite: bool) -> None:
    """Make the folder, and refuse one that holds a result or cannot be written."""
    if (folder / RESULT_FILE).exists() and not overwrite:
        raise InputError(
            f"{folder} holds an earlier result; choose another folder, or ask to overwrite it "
            "(--overwrite)."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"the folder {folder} cannot be made ({error.strerror}); choose another."
        ) from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"the folder {folder} cannot be written; choose another.")


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure atomically, in the format that the name ends with."""
    from jaxqc3.plot.canvas import text_stays_text

    kind = path.suffix[1:].lower()
    with atomic(path) as stream, text_stays_text():  # a user's backend might be pgf, which runs TeX
        figure.savefig(stream, format=kind, dpi=150, backend="agg" if kind == "png" else kind)


def save_result(
    result: FitResult | Comparison, folder: str | Path, overwrite: bool = False
) -> None:
    """Write `result.json`, CSV and LaTeX tables, and plots. Every file is written atomically.

    Of a `Comparison`, the JSON holds every fit, and the tables and plots show the first.
    """
    import matplotlib.pyplot as plt

    from jaxqc3 import plot
    from jaxqc3.plot.curves import formula_panels, kdf_systems

    expect("result", result, FitResult, Comparison)
    prepare_folder(folder := Path(folder), overwrite)
    main = result if isinstance(result, FitResult) else next(iter(result.results.values()))
    tables = {"parameters": _parameter_tables(main), "levels": _level_tables(main)}
    if isinstance(result, Comparison):
        tables["models"] = _model_tables(result)
        tables |= {"average": _average_tables(result)} if result.average else {}
    # The JSON goes first, as it is the only file that cannot be made again from the others.
    write_text(
        folder / RESULT_FILE, json.dumps(full_json(result), indent=1, allow_nan=False) + "\n"
    )
    for name in _OWN_FILES:
        (folder / name).unlink(missing_ok=True)
    for name, texts in tables.items():
        for kind, text in zip(("csv", "tex"), texts, strict=True):
            write_text(folder / f"fit-{name}.{kind}", text)
    plots = {"levels": plot.fit}
    if main.model is not None:
        plots |= {"qcot": plot.q_cot_delta} | ({"kdf": plot.kdf} if kdf_systems(main) else {})
        plots |= {"formulas": plot.formulas} if formula_panels(main) else {}
    for name, draw in plots.items():
        figure = draw(main)
        for kind in ("pdf", "png"):
            save_figure(figure, folder / f"fit-{name}.{kind}")
        plt.close(figure)
    shutil.rmtree(folder / CHECKPOINT_FOLDER, ignore_errors=True)
