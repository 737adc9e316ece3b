"""The commands. Each checks its input before it computes, and returns an exit status."""

import dataclasses
import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxqc3 import cache, scanning
from jaxqc3.cli import tables
from jaxqc3.cli.output import check_target, draw, start
from jaxqc3.cli.terminal import Terminal
from jaxqc3.errors import InputError, whole
from jaxqc3.files import report
from jaxqc3.files.cells import parse_frame, parse_particles
from jaxqc3.files.fit import MAIN, read_fit_file
from jaxqc3.files.fit import check as check_file
from jaxqc3.files.results import label_entry, plain
from jaxqc3.files.settings import load_model
from jaxqc3.files.writing import levels_text
from jaxqc3.fitting import simulate as synthetic
from jaxqc3.fitting.compare import Comparison, compare
from jaxqc3.interactions.model import Model
from jaxqc3.spectra import free_levels, volumes
from jaxqc3.spectra import spectrum as find_spectrum
from jaxqc3.storage import write_text
from jaxqc3.symmetry.groups import Frame, irreps_by_frame

_MAP_ROWS = 150


def _use_cache(options: Namespace) -> None:
    off = options.no_cache or os.environ.get("JAXQC3_NO_CACHE", "0") not in ("", "0")
    # XLA logs a harmless page about processor features whenever it loads a stored program.
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    cache.use(None if off else options.cache_dir or cache.default_folder())


def _read(options: Namespace) -> tuple[Model, dict[Frame, tuple[str, ...]]]:
    """The model, and the irreps asked for in each frame."""
    start(options)
    volumes(options.L)
    frames = [parse_frame(text) for text in options.frame or ["0,0,0"]]
    return load_model(options.model, options.isospin), irreps_by_frame(frames, options.irrep)


def _entries(levels: list[Any]) -> Iterator[dict[str, Any]]:
    for level in levels:
        entry = plain(dataclasses.asdict(level))
        yield {key: x for key, x in entry.items() if x is not None or key != "sensitivity"}


def spectrum(options: Namespace, terminal: Terminal) -> int:
    """Every solution."""
    model, sectors = _read(options)
    limits: tuple[Any, Any, Any, Any] = (
        options.e_min,
        options.e_max,
        options.sensitivity,
        terminal.progress,
    )
    levels = [
        x for sector in sectors.items() for x in find_spectrum(model, options.L, *sector, *limits)
    ]
    if options.json:
        terminal.json({"levels": list(_entries(levels))})
    else:
        tables.spectrum(terminal, levels)
    as_map = options.sensitivity and 0 < len(levels) <= _MAP_ROWS
    draw(options, lambda plot: plot.sensitivity(levels) if as_map else plot.levels(levels, model))
    return 0


def free(options: Namespace, terminal: Terminal) -> int:
    """The noninteracting levels."""
    model, sectors = _read(options)
    levels = [
        x
        for sector in sectors.items()
        for x in free_levels(model, options.L, *sector, options.e_min, options.e_max)
    ]
    if options.json:
        terminal.json({"levels": [entry | {"kind": "free"} for entry in _entries(levels)]})
    else:
        tables.free(terminal, levels)
    draw(options, lambda plot: plot.levels(levels, model))
    return 0


def scan(options: Namespace, terminal: Terminal) -> int:
    """Eigenvalues on a grid."""
    model, sectors = _read(options)
    if options.plot:
        from jaxqc3.plot.canvas import check_panels

        check_panels(len(options.L) * sum(map(len, sectors.values())))
    _use_cache(options)
    grid = (options.e_min, options.e_max, options.points)
    scans = [
        scanning.scan(model, options.L, frame, irrep, *grid, progress=terminal.progress)
        for frame, names in sectors.items()
        for irrep in names
    ]
    parts = [(one, v, L) for one in scans for v, L in enumerate(options.L)]
    if options.json:
        entries = []
        for one, v, L in parts:
            counts = np.isfinite(one.eigenvalues[v]).sum(axis=1)
            entry = {"L": L, "frame": one.frame, "irrep": one.irrep, "e_cm": one.e_cm[v].tolist()}
            for key in ("eigenvalues", "slopes"):
                entry[key] = [
                    row[:n] for row, n in zip(getattr(one, key)[v].tolist(), counts, strict=True)
                ]
            entries.append(entry)
        terminal.json({"scans": entries})
    else:
        for part in parts:
            tables.scan(terminal, *part)
    draw(options, lambda plot: plot.scan(scans, model))
    return 0


def simulate(options: Namespace, terminal: Terminal) -> int:
    """Synthetic levels."""
    model, sectors = _read(options)
    check_target(options.output)
    if options.output and options.output.exists() and not options.overwrite:
        raise InputError(f"{options.output} exists; choose another name, or add --overwrite.")
    systems = []
    for text in options.particles or ():
        names, isospin = synthetic.split_isospin(text)
        systems.append(" ".join([*parse_particles(names, model), *isospin]))
    data = synthetic.simulate(
        model, options.L, sectors, options.irrep, options.e_min, options.e_max, systems,
        error=options.error, seed=options.seed, progress=terminal.progress,
    )  # fmt: skip
    if options.output:
        write_text(options.output, levels_text(data))
    if options.json:
        rows = zip(data.labels, data.e_cm, data.errors, strict=True)
        terminal.json(
            plain({"levels": [label_entry(x) | {"e_cm": e, "error": s} for x, e, s in rows]})
        )
    elif options.output:
        tables.data(terminal, data)
    else:
        terminal.say(levels_text(data).rstrip("\n"))
    draw(options, lambda plot: plot.data(data))
    return 0


def check(options: Namespace, terminal: Terminal) -> int:
    """What a fit file holds."""
    start(options)
    found = check_file(options.fit, options.levels, options.isospin)
    if options.json:
        content = dataclasses.asdict(found)
        for key in ("levels", "dropped"):
            for entry, level in zip(content[key], getattr(found, key), strict=True):
                del entry["label"]
                entry |= label_entry(level.label)
        terminal.json(plain(content))
    else:
        tables.check(terminal, found)
    draw(options, lambda plot: plot.check(found))
    return 0


def fit(options: Namespace, terminal: Terminal) -> int:
    """A fit, with its variations and refits."""
    start(options)
    file = read_fit_file(options.fit, options.levels, options.isospin)
    main, resample = file.fits[MAIN], options.resample or file.resample
    if resample and main.data.samples is None:
        raise InputError(
            "resampling needs samples of every level; give them under [levels.samples]."
        )
    if options.scheduler and not resample and len(file.fits) == 1:
        raise InputError(
            "a scheduler runs refits and variations, and this fit has neither; add --resample."
        )
    how = (options.optimizer, options.max_steps and whole("--max-steps", options.max_steps))
    if options.output:
        report.prepare_folder(options.output, options.overwrite)
    _use_cache(options)
    if len(file.fits) > 1:
        results = compare(file.fits, *how, options.scheduler, terminal.progress).results
    else:
        results = {MAIN: main.run(*how, terminal.progress)}
    if resample and results[MAIN].converged:
        checkpoint = options.output and options.output / report.CHECKPOINT_FOLDER
        results[MAIN] = main.resample(
            results[MAIN], options.scheduler, checkpoint, terminal.progress
        )
    outcome = Comparison(results) if len(results) > 1 else results[MAIN]
    try:
        if options.json:
            terminal.json(report.full_json(outcome))
        else:
            tables.fit(terminal, results[MAIN])
            if isinstance(outcome, Comparison):
                tables.comparison(terminal, outcome)
    finally:  # a closed pipe must not lose the result
        if options.output:
            report.save_result(outcome, options.output, options.overwrite)
    draw(options, lambda plot: plot.fit(results[MAIN]))
    return 0 if all(result.converged for result in results.values()) else 1
