"""What all plots share: panels, legends, styles, and text that stays text."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from jaxqc3.errors import InputError
from jaxqc3.symmetry.groups import Frame

_Arguments = ParamSpec("_Arguments")
_PLAIN_TEXT: dict[Any, bool] = {"text.usetex": False, "text.parse_math": True}
ENERGY = r"$E_\mathrm{cm}/m$"
FREE_LINE: dict[str, Any] = {"color": "0.6", "linestyle": "--", "linewidth": 0.9, "zorder": 0}


@contextlib.contextmanager
def text_stays_text() -> Iterator[None]:
    """A block in which no style sends text to TeX, which would run whatever a name holds.

    It is no `rc_context`: that would also undo what a notebook sets at its first figure, after
    which no later figure is shown.
    """
    before = {key: plt.rcParams[key] for key in _PLAIN_TEXT}
    plt.rcParams.update(_PLAIN_TEXT)
    try:
        yield
    finally:
        plt.rcParams.update(before)


def drawn(function: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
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


def plain(name: str) -> str:
    """A user's name, which Matplotlib must not read as mathematics."""
    name = name.replace("$", r"\$")
    return f"\u200b{name}" if name.startswith("_") else name  # a legend would drop it


def sector_name(frame: Frame, irrep: str) -> str:
    """Such as A2 (0,0,1)."""
    return f"{irrep} ({','.join(map(str, frame))})"


def check_panels(count: int) -> None:
    """Refuse a plot of too many panels."""
    if count > 30:
        raise InputError(f"this plot would have {count} panels; draw fewer volumes or irreps.")


def panels(count: int, ax: Any = None, **shared: Any) -> tuple[Figure, list[Any]]:
    """A figure with `count` panels, or the user's one `ax`."""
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


def legend(ax: Any, **place: Any) -> None:
    """One that has each label once."""
    handles, labels = ax.get_legend_handles_labels()
    if unique := dict(zip(labels, handles, strict=True)):
        ax.legend(unique.values(), unique.keys(), fontsize="small", **place)
