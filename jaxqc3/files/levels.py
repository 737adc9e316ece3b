"""Levels files: from a table in any units and frame to `Data`."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxqc3.arrays import STEP
from jaxqc3.errors import InputError, expect, positive, unknown, warn
from jaxqc3.files.quantities import (
    MAX_LEVELS,
    Quantity,
    SampleFiles,
    joint_covariance,
    joint_samples,
    level_quantity,
    read_covariance,
)
from jaxqc3.files.rows import CONSTANTS, ENERGIES, Record, as_text, read_records
from jaxqc3.files.settings import Settings, relative
from jaxqc3.files.text import Inputs, located, measurement
from jaxqc3.fitting.data import Data, Label, Scale
from jaxqc3.interactions.model import Model, mass_name
from jaxqc3.interactions.window import threshold
from jaxqc3.levels.free import free_levels

UNITS = ("mass", "lattice", "first_particle")
KEYS = (
    *("file", "encoding", "columns", "where", "rename", "units", "quantity", "swap_b1_b2"),
    *("masses", "covariance", "samples", "bins", *CONSTANTS),
)
_SAME = 2e-5  # box lengths that agree this well are one, written with other digits


class _Reading:
    """All levels of a fit with what their conversion needs, as one list of `quantities`."""

    def __init__(self, inputs: Inputs, folder: Path, model: Model) -> None:
        self.inputs, self.folder, self.model = inputs, folder, model
        self.unit = model.particles[0]
        self.quantities: list[Quantity] = []
        self.blocks: list[tuple[list[int], np.ndarray]] = []
        self.records: list[Record] = []
        self.units: list[str] = []
        self.bins: list[Any] = []
        self.places: list[dict[str, int]] = []  # each record's quantities by name
        self._shared: dict[tuple[str, str], list[int]] = defaultdict(list)
        self._spellings: dict[str, str] = {}

    def _add(self, quantity: Quantity) -> int:
        self.quantities.append(quantity)
        return len(self.quantities) - 1

    def _scale(self, name: str, new: Quantity) -> int:
        """The place of an ensemble's scale, which its rows must agree on; only boxes may differ."""
        known = self._shared[new.ensemble, name]
        for place in known:
            old = self.quantities[place]
            if math.isclose(old.value, new.value, rel_tol=_SAME):
                if new.uncertain and not old.uncertain:
                    self.quantities[place] = new
                return place
            if name not in ("L", "extent") or old.uncertain or new.uncertain:
                raise InputError(
                    f"{new.where}: {name} is {new.value:.8g}, and {old.value:.8g} at {old.where}; "
                    "give different ensembles different names."
                )
        known.append(self._add(new))
        return known[-1]

    def read(self, content: Any) -> None:
        """Take in one [levels] table."""
        settings = Settings(content, "[levels]", KEYS)
        if "quantity" in settings and (
            "samples" not in settings or settings.get("quantity", str) not in ENERGIES
        ):
            raise InputError(
                "quantity says what the samples hold, for a table without values; give samples "
                f"and one of: {', '.join(ENERGIES)}."
            )
        if "samples" in settings and "covariance" in settings:
            raise InputError("[levels] has both samples and a covariance; keep one.")
        path = relative(self.folder, settings.need("file", str))
        records, total = read_records(self.inputs, path, settings, self.model)
        if len(self.records) + len(records) > MAX_LEVELS:
            raise InputError(
                f"{path}: a fit takes at most {MAX_LEVELS} levels; select rows with `where`."
            )
        for record in records:
            record.ensemble = self._spellings.setdefault(
                record.ensemble.casefold(), record.ensemble
            )
        units = self._units(settings, records)
        files = (
            SampleFiles(self.inputs, self.folder, settings.content["samples"])
            if "samples" in settings
            else None
        )
        sampled = files.of_levels(records, total) if files else [None] * len(records)
        first = len(self.places)
        for record, samples in zip(records, sampled, strict=True):
            level = level_quantity(record, samples)
            if not level.uncertain and "covariance" not in settings:
                raise InputError(
                    f"{record.where}: the level has no error; add an error column, write it as "
                    "0.4118(11), or give a covariance or samples."
                )
            self.places.append(
                {"level": self._add(level)} | self._scales(record, settings, files, units)
            )
        self.records += records
        self.units += [units] * len(records)
        self.bins += [settings.get("bins", int)] * len(records)
        if "covariance" in settings:
            block = read_covariance(
                self.inputs, relative(self.folder, settings.get("covariance", str)), records, total
            )
            self.blocks.append(([place["level"] for place in self.places[first:]], block))

    def _units(self, settings: Settings, records: Sequence[Record]) -> str:
        """The stated units; without any, the model's, unless the box lengths prove otherwise."""
        if (units := settings.get("units", str)) is not None:
            if units not in UNITS:
                raise unknown("units", units, UNITS)
            return units
        if "shift" in records[0].quantity and "extent" in records[0].scales:
            raise InputError(
                'the size of a shift does not show its unit; state units = "lattice" or "mass".'
            )
        boxes = defaultdict(set)
        for record in records:
            if "L" in record.scales:
                boxes[record.ensemble].add(
                    (record.scales["L"][0], self.model.masses[record.particles[0]])
                )
        for found in boxes.values():
            if len({L for L, _ in found}) < len(found):  # one L with two first particles
                continue
            for (a, m), (b, n) in ((x, y) for x in found for y in found if x < y):
                if math.isclose(a / m, b / n, rel_tol=1e-3) and not math.isclose(
                    m, n, rel_tol=1e-2
                ):
                    warn(
                        f"{records[0].where}: L differs between the rows of one ensemble as the "
                        "mass of their first particle does, so each row is read in units of that "
                        'mass. State units = "first_particle" under [levels] to confirm it, or '
                        '"mass" to refuse it.'
                    )
                    return "first_particle"
        return "mass"

    def _scales(
        self, record: Record, settings: Settings, files: SampleFiles | None, units: str
    ) -> dict[str, int]:
        """The places of a record's box length, anisotropy and masses."""
        given = {
            name: Quantity(record.where, record.ensemble, *x) for name, x in record.scales.items()
        }
        masses = {self.unit: given.pop("mass")} if "mass" in given else {}
        for name, value in settings.get("masses", dict, {}).items():
            with located(f"the mass of {name} in [levels]"):
                if name in masses:
                    raise InputError("it is given both as mass and among masses; keep one.")
                mass, error = measurement(as_text(value))
                masses[name] = Quantity(
                    "[levels]",
                    record.ensemble,
                    positive("it", mass),
                    error and positive("its error", error),
                )
        for name, samples in (files.of_masses(record) if files else {}).items():
            masses[name] = Quantity(
                f"the mass of {name}",
                record.ensemble,
                positive(f"the mass of {name}", samples.central[0]),
                None,
                samples,
            )
        for name in masses:
            if name not in self.model.masses:
                raise unknown("species among the masses:", name, self.model.masses)
        if self.unit not in masses and (masses or "extent" in given or units == "lattice"):
            raise InputError(
                f"{record.where}: lattice units, an extent or other masses need the mass of "
                f"{self.unit}, the model's first particle; give it as mass, in a column or under "
                "[levels]."
            )
        if "L" in given and "anisotropy" in given:
            raise InputError(
                f"{record.where}: L is mL already, so the anisotropy would be unused; give the "
                "number of sites as extent."
            )
        if (
            "L" in given
            and units == "lattice"
            and given["L"].value >= 16
            and given["L"].value % 1 == 0
        ):
            warn(f"L = {given['L'].value:g} is read as mL; if it counts sites, give it as extent.")
        if "L" in given and units == "first_particle":
            ratio = self.model.masses[record.particles[0]]
            if record.particles[0] in masses:
                ratio = masses[record.particles[0]].value / masses[self.unit].value
            box = given["L"]
            box.value, box.error = box.value / ratio, box.error and box.error / ratio
        given |= {mass_name(name): mass for name, mass in masses.items()}
        return {name: self._scale(name, quantity) for name, quantity in given.items()}

    def _box(self, x: np.ndarray, place: Mapping[str, int]) -> tuple[np.ndarray, dict[str, Any]]:
        """mL and the masses, in the model's unit, from values (..., quantities)."""
        unit = x[..., place[mass_name(self.unit)]] if mass_name(self.unit) in place else 1.0
        masses = {
            name: x[..., place[mass_name(name)]] / unit if mass_name(name) in place else mass
            for name, mass in self.model.masses.items()
        }
        if "L" in place:
            return x[..., place["L"]], masses
        return x[..., place["extent"]] * unit * (
            x[..., place["anisotropy"]] if "anisotropy" in place else 1.0
        ), masses

    def _free_state(
        self, record: Record, place: Mapping[str, int], central: np.ndarray
    ) -> np.ndarray:
        """The squared momenta of the free state with the record's index."""
        if record.index is None:
            raise InputError(
                f"{record.where}: a shift needs an index, which says from which free level it is "
                "measured."
            )
        L, masses = self._box(central, place)
        model = self.model.with_particles(record.particles).with_params(
            {mass_name(s): m for s, m in masses.items()}
        )
        for reach in (1.25, 1.5, 2.0, 3.0):
            found = free_levels(
                model, float(L), record.frame, record.irrep, None, reach * threshold(model)
            )
            if record.index < len(
                states := [level.momenta[0] for level in found for _ in range(level.copies)]
            ):
                return np.square(states[record.index]).sum(axis=1)
        raise InputError(
            f"{record.where}: this irrep has no free level {record.index} below three times the "
            "threshold; check the index."
        )

    def _level(self, x: np.ndarray, i: int, central: np.ndarray) -> np.ndarray:
        """Record i's e_cm in the model's unit, from values (..., quantities)."""
        record, place = self.records[i], self.places[i]
        L, masses = self._box(x, place)
        value, step = x[..., place["level"]], (2 * np.pi / L) ** 2
        if self.units[i] == "lattice":
            value = value / x[..., place[mass_name(self.unit)]]
        elif self.units[i] == "first_particle":
            value = value * masses[record.particles[0]]
        p2 = step * sum(n * n for n in record.frame)
        if "shift" in record.quantity:
            n2 = self._free_state(record, place, central)
            free = sum(
                np.sqrt(masses[name] ** 2 + step * n)
                for name, n in zip(record.particles, n2, strict=True)
            )
            value = value + (np.sqrt(free**2 - p2) if record.quantity == "shift" else free)
        if record.quantity.startswith("energy"):
            if np.any((value**2 - p2).real <= 0):
                raise InputError(
                    f"{record.where}: the energy is below the frame's momentum; check the units "
                    "and the box length."
                )
            value = np.sqrt(value**2 - p2)
        return value

    def data(self) -> Data:
        """The levels in the model's unit, with every error carried through the conversion."""
        central = np.array([quantity.value for quantity in self.quantities])
        scales: dict[tuple[str, str], Mapping[str, int]] = {}
        masses: dict[str, dict[str, float]] = {}
        for record, place in zip(self.records, self.places, strict=True):
            loose = {
                name
                for name, at in place.items()
                if name != "level" and self.quantities[at].uncertain
            }
            unit, own = mass_name(self.unit), self._box(central, place)[1]
            if loose & {"L", "extent"} or ("extent" in place and loose & {"anisotropy", unit}):
                scales.setdefault((record.ensemble, "L"), place)
            for name in own:
                if name != self.unit and mass_name(name) in place:
                    masses.setdefault(record.ensemble, {})[name] = float(own[name])
                    if loose & {unit, mass_name(name)}:
                        scales.setdefault((record.ensemble, name), place)

        def convert(x: np.ndarray) -> np.ndarray:
            columns = [self._level(x, i, central) for i in range(len(self.records))]
            for (_, name), place in scales.items():
                L, own = self._box(x, place)
                columns.append(L if name == "L" else own[name])
            return np.stack(columns, axis=-1)

        values, count = convert(central), len(self.records)
        listed = [
            Scale(ensemble, name if name == "L" else mass_name(name), float(value))
            for (ensemble, name), value in zip(scales, values[count:], strict=True)
        ]
        spread: dict[str, Any]
        bins = self.bins
        if all(self.quantities[place["level"]].samples for place in self.places):
            loose_at = [i for i, quantity in enumerate(self.quantities) if quantity.uncertain]

            def widened(some: np.ndarray) -> np.ndarray:
                x = np.tile(central, (*some.shape[:-1], 1))
                x[..., loose_at] = some
                return convert(x)

            spread = {"samples": joint_samples([self.quantities[i] for i in loose_at]).map(widened)}
        else:
            jacobian = convert(central + 1j * STEP * np.eye(len(central))).imag / STEP
            spread = {
                "covariance": jacobian.T @ joint_covariance(self.quantities, self.blocks) @ jacobian
            }
            for i, place in enumerate(self.places):
                if samples := self.quantities[place["level"]].samples:
                    bins[i] = samples.freedom(np.array([bins[i] or np.inf]))[0] + 1
        return Data(
            self._labels(central, values),
            values[:count],
            scales=listed,
            masses=masses,
            bins=bins,
            **spread,
        )

    def _labels(self, central: np.ndarray, e_cm: np.ndarray) -> list[Label]:
        """The labels. A level that stands twice is refused with both its places."""
        sectors, labels = defaultdict(list), {}
        for i, (record, place) in enumerate(zip(self.records, self.places, strict=True)):
            L = float(self._box(central, place)[0])
            sectors[
                record.ensemble, tuple(sorted(record.particles)), L, record.frame, record.irrep
            ].append(i)
        for (ensemble, _, L, frame, irrep), members in sectors.items():
            taken: dict[object, str] = {}
            for i in members:
                record = self.records[i]
                with located(record.where):
                    key = float(e_cm[i]) if record.index is None else record.index
                    if taken.setdefault(key, record.where) is not record.where:
                        raise InputError(
                            f"the same level stands at {taken[key]}; remove one, or correct its "
                            "index or ensemble."
                        )
                    index: Any = record.index
                    labels[i] = Label(record.particles, L, frame, irrep, index, ensemble)
        return [labels[i] for i in range(len(labels))]


def read_levels(inputs: Inputs, folder: Path, tables: Sequence[Any], model: Model) -> Data:
    """The data that the [levels] tables of a fit file describe."""
    reading = _Reading(inputs, folder, model)
    for table in tables:
        reading.read(table)
    return reading.data()


def load_levels(path: str | Path, model: Model, **options: Any) -> Data:
    """The levels in a file, for `model`.

    `options` are the keys of a fit file's [levels] table, such as `units="lattice"`, `columns` or
    `samples`; paths in them are relative to the file.
    """
    path = Path(path)
    expect("model", model, Model)
    return read_levels(Inputs(), path.parent, [{"file": path.name, **options}], model)
