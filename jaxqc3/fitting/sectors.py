"""The sectors that a list of labels needs, and the NumPy work on them: tables, searches."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxqc3 import cache
from jaxqc3.condition.panels import next_edge
from jaxqc3.condition.projection import Projection
from jaxqc3.condition.regular import Direct, is_truncated
from jaxqc3.condition.tables import Table, build_tables
from jaxqc3.fitting.data import Label
from jaxqc3.interactions.model import Model, mass_name
from jaxqc3.kinematics.frame import FrameInBox, FrameStructure
from jaxqc3.levels.counting import around_extra_poles
from jaxqc3.levels.search import Search, Solution, grid
from jaxqc3.resources import Progress
from jaxqc3.symmetry.groups import little_group


@dataclass
class FitSector:
    """The rows of the data that share an ensemble, system, box, frame and irrep."""

    label: Label  # that of the first row
    rows: list[int]
    model: Model  # with this sector's particles and masses
    e_min: float = 0.0
    e_max: float = 0.0
    separators: list[float] = field(default_factory=list)
    table: Table | None = None

    @property
    def kinematics(self) -> Table:
        """The table, once `tabulate` has built it."""
        assert self.table is not None
        return self.table

    @property
    def counting_grid(self) -> np.ndarray:
        """Where the compiled solver counts: at e_min, and wherever the count may fall."""
        points = np.array(
            [self.e_min, *self.separators, *around_extra_poles(self.kinematics.fixed)]
        )
        return np.unique(points[(points >= self.e_min) & (points < self.e_max)])

    def solutions(self, model: Model) -> list[Solution]:
        """Every solution in the sector's table, at the values of `model`."""
        if not sum(self.kinematics.fixed.W.shape):
            return []
        search = Search(self.kinematics, model._waves, model._couplings())
        search.sample(np.clip(grid(self.e_min, self.e_max), self.e_min, self.e_max))
        return search.finish()


def group_rows(
    model: Model, labels: Sequence[Label], masses: Mapping[str, Mapping[str, float]]
) -> list[FitSector]:
    """The sectors of `labels`, in order of first appearance."""
    sectors: dict[object, FitSector] = {}
    for row, label in enumerate(labels):
        if label.sector not in sectors:
            own = {mass_name(name): m for name, m in masses.get(label.ensemble, {}).items()}
            sectors[label.sector] = FitSector(
                label, [], model.with_particles(label.particles).with_params(own)
            )
        sectors[label.sector].rows.append(row)
    return list(sectors.values())


def by_frame(sectors: Sequence[FitSector]) -> Iterator[list[FitSector]]:
    """Sectors that differ only in their irrep, and so share their sums."""
    frames = defaultdict(list)
    for sector in sectors:
        frames[sector.label.sector[:-1]].append(sector)
    yield from frames.values()


def sources(sectors: Sequence[FitSector]) -> list[Direct]:
    """The direct kinematics of sectors of one frame."""
    first = sectors[0]
    frame, box = first.label.frame, first.model._box(first.label.L)
    limits = (first.e_min, max(sector.e_max for sector in sectors))
    group = little_group(frame)
    dimension = max(group.irreps[sector.label.irrep].shape[1] for sector in sectors)
    structure = FrameStructure(first.model, frame, group, [box], limits, dimension)
    in_box = FrameInBox(structure, box)
    projections = [Projection(structure, s.label.irrep, s.e_max) for s in sectors]
    return [Direct(p, in_box, is_truncated(p)) for p in projections]


def _build(sectors: Sequence[FitSector]) -> list[Table]:
    return build_tables(sources(sectors))


def tabulate(sectors: Sequence[FitSector], progress: Progress | None) -> None:
    """Build the tables that are lacking. Each e_max rises to the next edge of a panel."""
    frames = list(by_frame([sector for sector in sectors if sector.table is None]))
    for done, members in enumerate(frames, start=1):
        first = members[0]
        for sector in members:
            sector.e_max = next_edge(sector.e_min, sector.e_max)
        request = (
            first.label.L,
            first.label.frame,
            first.e_min,
            [(s.label.irrep, s.e_max) for s in members],
        )
        tables = cache.tables(first.model, request, functools.partial(_build, members))
        for sector, table in zip(members, tables, strict=True):
            sector.table = table
        if progress:
            progress("tables", done, len(frames))
