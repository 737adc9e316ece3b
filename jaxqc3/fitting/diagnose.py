"""Signs that measured levels are matched to the wrong levels of the model."""

from collections.abc import Sequence

import numpy as np

from jaxqc3.fitting.data import Data
from jaxqc3.fitting.sectors import FitSector
from jaxqc3.levels.search import Solution


def misplaced(
    data: Data, sectors: Sequence[FitSector], survey: Sequence[Sequence[Solution]], gross: bool
) -> dict[int, str]:
    """By row, the levels that are off by more than their error and lie nearer to another index.

    At the starting values only `gross` cases count, which a minimiser could go on to hide.
    """
    messages, (least, ratio) = {}, (0.3, 4.0) if gross else (0.0, 1.0)
    for sector, solutions in zip(sectors, survey, strict=True):
        levels = np.array([s.e_cm for s in solutions if s.kind != "unphysical"])
        for row in sector.rows:
            label, distance = data.labels[row], np.abs(levels - data.e_cm[row])
            own, nearest = distance[label.index], int(distance.argmin())
            if own > max(data.errors[row], least) and own > ratio * distance[nearest] + 1e-9:
                cause = (
                    "A lower level may be missing from the data; check"
                    if nearest > label.index
                    else "Check"
                )
                messages[row] = (
                    f"{label} at e_cm = {data.e_cm[row]:.6g} lies nearer to the model's level "
                    f"{nearest} ({levels[nearest]:.6g}) than to its own "
                    f"({levels[label.index]:.6g}). {cause} its index and irrep."
                )
    return messages


def oddities(
    data: Data, sectors: Sequence[FitSector], survey: Sequence[Sequence[Solution]]
) -> list[str]:
    """Gaps in the indices, levels that no parameter moves, and unphysical solutions among them."""
    messages, unshifted = [], []
    for sector, solutions in zip(sectors, survey, strict=True):
        labels = sorted((data.labels[row] for row in sector.rows), key=lambda label: label.index)
        counted = [s for s in solutions if s.kind != "unphysical"]
        if gaps := sorted(set(range(labels[-1].index)) - {label.index for label in labels}):
            messages.append(
                f"the data hold {labels[-1]} but not the lower level {gaps[0]} (the model has it "
                f"at {counted[gaps[0]].e_cm:.6g}). If it is missing by mistake, check the indices."
            )
        unshifted += [label for label in labels if counted[label.index].kind == "free"]
        top = counted[labels[-1].index].e_cm
        if wrong := [s.e_cm for s in solutions if s.kind == "unphysical" and s.e_cm < top + 0.05]:
            messages.append(
                f"the model has an unphysical solution at e_cm = {wrong[0]:.6g}, below or next to "
                f"{labels[-1]}. It is left out of the count, but levels near it are not reliable."
            )
    if unshifted:
        others = f" and {len(unshifted) - 1} more" if len(unshifted) > 1 else ""
        messages.append(
            f"the waves and terms of the model do not shift {unshifted[0]}{others} from the free "
            "energy; add a higher wave, or leave such levels out."
        )
    return messages
