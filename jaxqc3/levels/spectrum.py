"""The spectrum: every solution in a window, with its kind, slope and sensitivities."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxqc3.condition.projection import Projection
from jaxqc3.condition.regular import Direct, is_truncated
from jaxqc3.condition.rows import check_k2
from jaxqc3.errors import warn
from jaxqc3.interactions.kdf import LEADING
from jaxqc3.interactions.model import Model, mass_name
from jaxqc3.interactions.window import warn_if_invalid, window
from jaxqc3.kinematics.frame import FrameInBox, FrameStructure
from jaxqc3.levels.free import volumes
from jaxqc3.levels.response import responses
from jaxqc3.levels.search import Search, Solution, grid
from jaxqc3.resources import Progress
from jaxqc3.symmetry.groups import Frame, as_frame, irrep_names, little_group


@dataclass(frozen=True)
class Level:
    """One solution of the quantization condition, listed once for all rows of its irrep.

    Attributes:
        kind: "physical", "unphysical" (its residue has the wrong sign) or "free" (a state that
            the interactions kept do not shift).
        slope: dλ/de_cm of the eigenvalue of F₃⁻¹ + K_df that vanishes; None for a free level.
        sensitivity: de_cm/dθ by name of parameter, if it was asked for.
    """

    L: float
    frame: Frame
    irrep: str
    e_cm: float
    kind: str
    slope: float | None
    sensitivity: dict[str, float] | None = None


def direct_sources(
    model: Model, L: float, frame: Frame, names: Sequence[str], limits: tuple[float, float]
) -> list[Direct]:
    """The irreps `names` of a frame in the model's own box, sharing the frame's sums."""
    group, box = little_group(frame), model._box(L)
    dimension = max(group.irreps[name].shape[1] for name in names)
    structure = FrameStructure(model, frame, group, [box], limits, dimension)
    in_box = FrameInBox(structure, box)
    projections = [Projection(structure, name) for name in names]
    return [Direct(p, in_box, is_truncated(p)) for p in projections]


def find_solutions(sources: Sequence[Direct]) -> list[list[Solution]]:
    """The solutions in each of `direct_sources`, at the values of their model."""
    structure = sources[0].frame.structure
    model, chunk = structure.model, structure.chunk
    own = model._couplings()
    searches = [Search(source, model._waves, own, chunk) for source in sources]
    active = [
        s
        for s, source in zip(searches, sources, strict=True)
        if len(source.fixed.W) or source.fixed.free.size
    ]
    points = grid(*structure.window)
    for part in np.array_split(points, -(-len(points) // max(chunk // 2, 1))):
        for search in active:
            search.sample(part)
    return [search.finish() if search in active else [] for search in searches]


def without_zero_terms(model: Model) -> Model:
    """The model, less the terms of K_df whose coefficient is zero."""
    trimmed = model.with_params({})
    for name in model._terms():
        if not trimmed._params[name]:
            del trimmed._params[name]
    return trimmed


def with_leading_terms(model: Model) -> Model:
    """The model, with the leading terms of K_df named even where they are zero."""
    if len(model.particles) == 2:
        return model
    names = [f"{model._kdf_path()}.{term}" for term in LEADING[len(set(model.particles))]]
    return model.with_params(dict.fromkeys(names, 0.0) | model.params)


def warn_if_truncated(model: Model) -> None:
    """Say that the basis leaves out waves of K_df."""
    warn(
        f"K_df of {' '.join(model.particles)} has partial waves that [k2] leaves out, so extra "
        "solutions of either sign can appear next to free energies. To keep those waves "
        'without a two-particle interaction in them, name them with { form = "ere", a = 0 }.'
    )


def spectrum(
    model: Model,
    L: float | Iterable[float],
    frame: Iterable[int] = (0, 0, 0),
    irrep: str | Iterable[str] | None = None,
    e_min: float | None = None,
    e_max: float | None = None,
    sensitivity: bool = False,
    progress: Progress | None = None,
) -> list[Level]:
    """Every solution between `e_min` and `e_max`, ordered by L, irrep and energy.

    It takes no guess and compiles nothing. For levels inside your own JAX code, see `Sector`.

    Args:
        L: a box length, or several.
        frame: the total momentum in units of 2π/L.
        irrep: a name, several, or None for all of the frame's.
        e_min: the lowest e_cm; by default 0.1 below threshold.
        e_max: the highest e_cm; by default the inelastic threshold.
        sensitivity: also give de_cm/dθ for every parameter, the leading terms of K_df, the
            masses and L.
        progress: called with (stage, done, total) after each volume.
    """
    frame, lengths = as_frame(frame), volumes(L)
    names, limits = irrep_names(irrep, frame), window(model, e_min, e_max)
    check_k2(model, limits)
    warn_if_invalid(model, min(lengths), *limits)
    trimmed = without_zero_terms(model)
    full = with_leading_terms(model) if sensitivity else trimmed
    values = full._complete()
    varied = [*full.params, *map(mass_name, dict.fromkeys(model.particles)), "L"]
    levels = []
    for done, length in enumerate(lengths, start=1):
        sources = direct_sources(trimmed, length, frame, names, limits)
        if any(source.truncated for source in sources):
            warn_if_truncated(model)
        found = find_solutions(sources)
        if full._terms() != trimmed._terms():
            sources = direct_sources(full, length, frame, names, limits)
        for name, source, solutions in zip(names, sources, found, strict=True):
            each = responses(source, values, [solution.e_cm for solution in solutions])
            if sensitivity and any(response.rank for response in each):
                warn(
                    f"some levels of {name} are exactly degenerate. Their sensitivities hold only "
                    "for parameters that keep them so; lift the degeneracy to get the others."
                )
            for (e_cm, kind), response in zip(solutions, each, strict=True):
                slope = None if kind == "free" else response.slope()
                changes = {key: response.derivative(key) for key in varied} if sensitivity else None
                levels.append(Level(length, frame, name, e_cm, kind, slope, changes))
        if progress:
            progress("volumes", done, len(lengths))
    return levels
