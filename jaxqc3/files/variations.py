"""The `Fit` of a fit file's main table, or of a variation of it."""

from collections.abc import Collection
from typing import Any

from jaxqc3.errors import InputError, listed, warn
from jaxqc3.files.settings import Settings, flattened
from jaxqc3.files.text import located, measurement
from jaxqc3.fitting.data import Data
from jaxqc3.fitting.fit import Fit
from jaxqc3.fitting.formulas import read_formulas
from jaxqc3.interactions.model import Model

_VARIED = ("free", "per_ensemble")
_OF_FORMULAS = ("parameters", "formulas", "derived")
OF_MODEL = ("model", *_VARIED, "fixed", "priors", "assign", "search", *_OF_FORMULAS)


def _formula_tables(own: Settings, main: Settings, taken: Collection[str]) -> dict[str, Any]:
    """A variation's add to the main fit's, less the formulas of what it has `taken` otherwise."""
    tables = {
        key: flattened(main.get(key, dict, {})) | flattened(own.get(key, dict, {}))
        for key in _OF_FORMULAS
    }
    stated = flattened(own.get("formulas", dict, {}))
    tables["formulas"] = {
        name: x for name, x in tables["formulas"].items() if name in stated or name not in taken
    }
    return tables


def stated_fit(
    own: Settings, model: Model, data: Data, main: Settings, ensembles: dict[str, dict[str, float]]
) -> Fit:
    """One fit; a variation takes from the `main` table whatever it does not state."""
    stated = Settings(
        {key: main.content[key] for key in OF_MODEL if key in main} | own.content,
        own.where,
        [*own.content, *OF_MODEL],
    )
    fixed, own_fixed = (flattened(x.get("fixed", dict, {})) for x in (stated, own))
    own_free, main_free = (
        [
            name
            for key in _VARIED
            for name in listed(f"an entry of {key}", x.get(key, list, []), str)
        ]
        for x in (own, main)
    )
    tables = _formula_tables(own, main, [*own_free, *own_fixed])
    for name in own_fixed:
        if name in own_free or name in tables["formulas"]:
            where = "a formula" if name in tables["formulas"] else "in free or per_ensemble"
            raise InputError(f"{name} is both fixed and {where}; keep one.")
    fixed = {name: x for name, x in fixed.items() if name not in tables["formulas"]}
    priors = flattened(stated.get("priors", dict, {}))
    idle = set() if own is main else _left_over(tables, main_free, [*own_free, *fixed], main)
    varied: dict[str, Any] = {
        key: [
            name
            for name in stated.get(key, list, [])
            if key in own or name not in {*fixed, *tables["formulas"], *idle}
        ]
        for key in _VARIED
    }
    kept = [*varied["free"], *varied["per_ensemble"]]
    priors = {n: x for n, x in priors.items() if "priors" in own or n.partition("@")[0] in kept}
    for name, prior in priors.items():
        with located(f"the prior of {name}"):
            priors[name] = measurement(prior) if isinstance(prior, str) else prior
    # What is fixed is a new parameter if a formula uses it, and else must be the model's.
    known = {*tables["parameters"], *_used(tables), *(fixed.keys() - own_fixed.keys())}
    new = {name: x for name, x in fixed.items() if name in known and "." not in name}
    tables["parameters"] |= new
    options = {key: main.content[key] for key in ("shrinkage", "svd_cut", "e_min") if key in main}
    options |= {
        "assign": stated.get("assign", str, "order"),
        "search": stated.get("search", bool, True),
    }
    model = model.with_params({name: x for name, x in fixed.items() if name not in new})
    return Fit(model, data, priors=priors, ensembles=ensembles, **varied, **options, **tables)


def _used(tables: dict[str, Any], by_model: bool = False) -> set[str]:
    """The names that all formulas need, or that those of the model's parameters do."""
    read = read_formulas(None, tables["formulas"], tables["derived"], None)[0]
    return read.used_by(read.targets if by_model else [*read.formulas, *read.derived])


def _left_over(
    tables: dict[str, Any], main_free: list[str], stated: list[str], main: Settings
) -> set[str]:
    """The new parameters that the main fit's levels determine and a variation's do not.

    They are taken out of `tables` with all that uses them, which would else keep their hints.
    """
    of_main = _used(_formula_tables(main, main, ()), by_model=True)
    idle = {name for name in main_free if "." not in name and name in of_main}
    idle -= {*_used(tables, by_model=True), *stated}
    read = read_formulas(None, tables["formulas"], tables["derived"], None)[0]
    lost = {name for name in [*read.formulas, *read.derived] if read.used_by([name]) & idle}
    if derived := [name for name in read.derived if name in lost]:
        warn(
            f"a variation does not use {', '.join(sorted(idle))}, and so lacks the derived "
            f"{', '.join(derived)}; give it its own, or fix those parameters."
        )
    for key, table in tables.items():
        tables[key] = {name: x for name, x in table.items() if name not in lost | idle}
    return idle
