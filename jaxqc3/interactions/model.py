"""A model: the particles, and the forms and parameters of their interactions."""

import copy
import dataclasses
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqc3.arrays import Array, is_traced, namespace
from jaxqc3.errors import InputError, finite, positive, unknown
from jaxqc3.interactions import kdf as kdf_terms
from jaxqc3.interactions.calling import required_keys
from jaxqc3.interactions.k2 import FORMS, K2Form, Wave
from jaxqc3.symmetry.harmonics import WAVES
from jaxqc3.symmetry.states import Box, System

Params = Mapping[str, Array]
KEYS = ("particles", "species", "k2", "kdf", "alpha_H")


def _table(path: str, value: Any, known: Iterable[str] | None = None) -> Mapping[str, Any]:
    """`value`, refused unless it is a table with only `known` keys."""
    if not isinstance(value, Mapping):
        raise InputError(f"{path} is {value!r}; give a table of keys and values.")
    for key in value:
        if known is not None and key not in known:
            raise unknown(f"key in {path}:", key, known)
    return value


def _with_defaults(path: str, form: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values of a built-in form's keys; None where there is neither a value nor a default."""
    if not isinstance(form, str) or form not in FORMS:
        raise unknown(f"form in {path}:", form, FORMS)
    keys = FORMS[form].keys
    _table(path, values, [*keys, *(["inv_a"] if form == "ere" else []), "I_PV"])
    if "inv_a" in values:
        if "a" in values:
            raise InputError(f"{path} has both a and inv_a = 1/a; keep one.")
        keys = {"inv_a" if key == "a" else key: default for key, default in keys.items()}
    return keys | dict(values)


def mass_name(species: str) -> str:
    """The parameter that holds a species' mass."""
    return f"species.{species}.mass"


class Couplings(NamedTuple):
    """The values of the interactions, as the matrices take them."""

    params: Params  # those of K₂, by name
    kdf: Array  # (..., terms): the coefficient of each term of K_df

    def combine(self, terms: Array) -> Array:
        """C, from the matrices (..., terms, r, r) of unit coefficients."""
        return (self.kdf[..., None, None] * terms).sum(axis=-3)


class Model:
    """Particles and their interactions. The arguments are the keys of a model file.

    Every number is in units of the first particle's mass; masses may be in any common unit.

    Args:
        particles: two or three names of species, as a list or as "pi pi pi".
        species: `{name: {"mass": 1.0, "parity": -1}}`. May be left out for identical scalars.
        k2: `{"pi-pi": {"s": {"form": "ere", "a": 0.1}}}`. The waves named are the waves kept.
            A form is "ere", "adler", "bw", a function or a `K2Form`. A parameter that a fit
            will vary needs no value.
        kdf: `{"iso0": 100.0}`, the coefficients of m²K_df. A fit of several systems gives the
            others theirs as `{"K-K-pi": {"iso0": 50.0}}`.
        alpha_H: the cutoff's α_H, from −1 (the highest cutoff) up to 3.
        terms: your own terms of K_df by name, each a function of `Invariants` that is a
            polynomial, symmetric under exchange of identical particles and under time reversal.
    """

    def __init__(
        self,
        particles: Sequence[str],
        species: Mapping[str, Mapping[str, float]] | None = None,
        k2: Mapping[str, Mapping[str, Mapping[str, Any]]] | None = None,
        kdf: Mapping[str, Any] | None = None,
        alpha_H: float = -1.0,
        terms: Mapping[str, kdf_terms.Term] | None = None,
    ) -> None:
        self.particles = self._names(particles)
        if species is None and len(set(self.particles)) == 1:
            species = {self.particles[0]: {"mass": 1.0}}
        self._masses: dict[str, float] = {}
        self._parities: dict[str, int] = {}
        for name, entry in _table("species", {} if species is None else species).items():
            self._read_species(name, entry)
        self._system()
        self._unit = self._masses[self.particles[0]]
        self._masses = {name: mass / self._unit for name, mass in self._masses.items()}

        self.alpha_H = finite("alpha_H", alpha_H)
        if not -1 <= self.alpha_H < 3:
            raise InputError(f"alpha_H is {self.alpha_H:g}; give a value from -1 up to, not at, 3.")

        self._params: dict[str, float] = {}
        self._waves: tuple[Wave, ...] = ()
        for name, waves in _table("k2", {} if k2 is None else k2).items():
            self._read_pair(name, waves)

        self._own_terms = dict(_table("terms", {} if terms is None else terms))
        for name, term in self._own_terms.items():
            taken = any(name in known for known in kdf_terms.BUILT_IN.values())
            if taken or not str(name).isidentifier() or not callable(term):
                raise InputError(
                    f"the K_df term {name!r} needs a plain name that no built-in term has, "
                    "and a function of the invariants as its value."
                )
        self._kdf_paths: dict[tuple[str, ...], str] = {}
        if len(self.particles) == 3 or len(set(self.particles)) == 1:
            self._kdf_paths[tuple(sorted((self.particles * 2)[:3]))] = "kdf"
        for key, value in _table("kdf", {} if kdf is None else kdf).items():
            for name, number in value.items() if isinstance(value, Mapping) else [("", value)]:
                self._set_coefficient(f"kdf.{key}.{name}".rstrip("."), number)

    @staticmethod
    def _names(particles: Sequence[str]) -> tuple[str, ...]:
        given = particles.split() if isinstance(particles, str) else particles
        names = tuple(given) if isinstance(given, list | tuple) else ()
        if len(names) not in (2, 3) or not all(isinstance(name, str) for name in names):
            raise InputError(
                f'particles is {particles!r}; give two or three names, such as ["pi", "pi", "pi"].'
            )
        return names

    def _read_species(self, name: str, entry: Any) -> None:
        if not re.fullmatch(r"[^\s.,@-]+", str(name)):
            raise InputError(
                f"the species name {name!r} is empty or has a space or one of . , @ - in it; "
                "rename it, for instance pi_minus."
            )
        entry = _table(f"species.{name}", entry, ("mass", "parity"))
        if "mass" not in entry:
            raise InputError(f"species.{name} has no mass; add one, such as mass = 1.0.")
        self._masses[name] = positive(mass_name(name), entry["mass"])
        parity = finite(f"species.{name}.parity", entry.get("parity", 1))
        if parity not in (1, -1):
            raise InputError(f"species.{name}.parity is {parity:g}; give 1 or -1.")
        self._parities[name] = int(parity)

    def _read_pair(self, name: str, waves: Any) -> None:
        members = str(name).split("-")
        if len(members) != 2:
            raise InputError(f"k2.{name} does not name a pair; join two species, as in pi-pi.")
        pair = frozenset(self._system(members).particles)
        if any(wave.pair == pair for wave in self._waves):
            raise InputError(f"k2.{name} is given twice, once in each order; keep one.")
        waves = _table(f"k2.{name}", waves, tuple(WAVES))
        for ell, letter in enumerate(WAVES):
            if letter in waves:
                self._read_wave(f"k2.{name}.{letter}", pair, ell, waves[letter])

    def _read_wave(self, path: str, pair: frozenset[str], ell: int, entry: Any) -> None:
        if len(pair) == 1 and ell % 2:
            raise InputError(f"{path}: an identical pair has only even waves; use s, d or g.")
        values = dict(_table(path, entry))
        if "form" not in values:
            raise InputError(f"{path} has no form; add one of: {', '.join(FORMS)}.")
        form = values.pop("form")
        shift = finite(f"{path}.I_PV", values.pop("I_PV", 0.0))
        if callable(form):
            form = K2Form(form)
        if isinstance(form, K2Form):
            values |= {key: None for key in required_keys(form.function) if key not in values}
        else:
            values = _with_defaults(path, form, values)
        for key, value in values.items():
            if value is not None:
                check = positive if form == "bw" else finite
                self._params[f"{path}.{key}"] = check(f"{path}.{key}", value)
        self._waves += (Wave(path, pair, ell, form, tuple(values), shift),)

    def _set_coefficient(self, name: str, value: Any) -> None:
        path, _, term = name.rpartition(".")
        if path != "kdf":
            members = path.removeprefix("kdf.").split("-")
            if len(members) != 3:
                raise InputError(f"{path} does not name three particles; write it as kdf.K-K-pi.")
            content = tuple(sorted(self._system(members).particles))
            if self._kdf_paths.setdefault(content, path) != path:
                raise InputError(
                    f"{path} is the system of [{self._kdf_paths[content]}]; give its terms there."
                )
        owners = [content for content, known in self._kdf_paths.items() if known == path]
        if not owners:
            raise InputError(f"{name} is given for two particles, which have no K_df; remove it.")
        known = self._known_terms(owners[0])
        if term not in known:
            raise unknown(f"K_df term of {' '.join(owners[0])}:", term, known)
        self._params[name] = finite(name, value)

    def _known_terms(self, particles: Sequence[str]) -> dict[str, kdf_terms.Term]:
        return kdf_terms.BUILT_IN[len(set(particles))] | self._own_terms

    @property
    def params(self) -> dict[str, float]:
        """The parameters of K₂ and K_df by path, such as `k2.pi-pi.s.a`: a new dict, a pytree."""
        return dict(self._params)

    @property
    def masses(self) -> dict[str, float]:
        """The mass of each species, in the model's unit."""
        return dict(self._masses)

    def with_params(self, params: Params) -> "Model":
        """A copy with other values of parameters, masses (in the model's unit) or K_df terms.

        An "ere" wave takes `inv_a` in place of its `a`, and the reverse.
        """
        model = self._in_terms_of(params)
        known = model._parameter_names()
        species = {mass_name(name): name for name in self._masses}
        for name, value in params.items():
            if name in species:
                model._masses[species[name]] = positive(name, value)
            elif name in known:
                model._params[name] = finite(name, value)
            elif str(name).startswith("kdf."):
                model._set_coefficient(name, value)
            else:
                raise unknown("parameter", name, [*known, *species])
        model._params = {
            n: model._params[n] for n in model._parameter_names() if n in model._params
        }
        return model

    def with_particles(self, particles: Sequence[str]) -> "Model":
        """The same interactions, parameter names and unit, for another system of its species."""
        model = copy.copy(self)
        model.particles = self._names(particles)
        model._system()
        return model

    def q_cot_delta(self, wave: str, q2: Array, params: Params | None = None) -> Array:
        """q^(2ℓ+1) cot δ of a wave such as "pi-pi.s", at q²."""
        known = {w.path.removeprefix("k2."): w for w in self._waves}
        if (name := wave.removeprefix("k2.")) not in known:
            raise unknown("wave", wave, known)
        values = self._complete(params)
        xp = namespace(q2, *values.values())
        q2 = xp.asarray(q2, dtype=float)
        members = name.split(".")[0].split("-")
        sigma = sum(xp.sqrt(values[mass_name(member)] ** 2 + q2) for member in members) ** 2
        numerator, denominator = known[name].ratio(q2, sigma, values)
        return numerator / denominator + xp.zeros_like(q2)

    def to_dict(self) -> dict[str, Any]:
        """The model as the content of a model file, so that `Model(**content)` rebuilds it."""
        content: dict[str, Any] = {
            "particles": list(self.particles),
            "species": {
                name: {"mass": mass * self._unit, "parity": self._parities[name]}
                for name, mass in self._masses.items()
            },
            "k2": {},
            "kdf": {},
            "alpha_H": self.alpha_H,
        }
        entries: dict[str, Any] = {f"{wave.path}.form": wave.form for wave in self._waves}
        # An "ere" wave without a value would come back in terms of a.
        entries |= {n: None for w in self._waves for n in w.names if n not in self._params}
        entries |= self._params | {f"{w.path}.I_PV": w.I_PV for w in self._waves if w.I_PV}
        for path, value in entries.items():
            *tables, key = path.split(".")
            place = content
            for table in tables:
                place = place.setdefault(table, {})
            place[key] = value
        return content | ({"terms": dict(self._own_terms)} if self._own_terms else {})

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{k}={v!r}' for k, v in self.to_dict().items())})"

    # What follows is for the package's other layers.

    def _parameter_names(self) -> list[str]:
        """The names of all parameters, those without a value included."""
        return list(
            dict.fromkeys([*(n for wave in self._waves for n in wave.names), *self._params])
        )

    def _in_terms_of(self, names: Iterable[str]) -> "Model":
        """A copy whose "ere" waves have whichever of `a` and `inv_a` is among `names`."""
        model, names, waves = copy.copy(self), set(names), []
        model._params, model._masses = dict(self._params), dict(self._masses)
        model._kdf_paths = dict(self._kdf_paths)
        for wave in self._waves:
            other = "inv_a" if wave.keys[:1] == ("a",) else "a"
            if wave.form == "ere" and f"{wave.path}.{other}" in names:
                if wave.names[0] in names:
                    raise InputError(f"{wave.path} is given both a and inv_a = 1/a; keep one.")
                if value := model._params.pop(wave.names[0], None):
                    model._params[f"{wave.path}.{other}"] = 1 / value
                wave = dataclasses.replace(wave, keys=(other, *wave.keys[1:]))
            waves.append(wave)
        model._waves = tuple(waves)
        return model

    def _system(self, particles: Sequence[str] | None = None) -> System:
        """The particles in their slots."""
        names = tuple(self.particles if particles is None else particles)
        for name in names:
            if name not in self._masses:
                raise InputError(
                    f"the particle {name!r} is not among the species "
                    f"({', '.join(self._masses) or 'none given'}); add [species.{name}] with its "
                    "mass."
                )
        slots = tuple(sorted(names, key=lambda name: -names.count(name)))
        return System(slots, math.prod(self._parities[name] for name in names))

    def _pair_waves(self, pair: tuple[str, str]) -> tuple[Wave, ...]:
        """The waves kept for a pair."""
        waves = tuple(wave for wave in self._waves if wave.pair == frozenset(pair))
        if not waves:
            raise InputError(
                f"the model has no waves for the pair {'-'.join(pair)}; add [k2.{'-'.join(pair)}] "
                'with s = { form = "ere", a = ... } (a = 0 switches it off).'
            )
        return waves

    def _kdf_path(self) -> str:
        """Where the K_df coefficients of the model's own particles stand."""
        default = f"kdf.{'-'.join(self._system().particles)}"
        return self._kdf_paths.get(tuple(sorted(self.particles)), default)

    def _terms(self) -> dict[str, kdf_terms.Term]:
        """The terms of K_df that the model names for its own particles, by parameter name."""
        if len(self.particles) == 2:
            return {}
        path = self._kdf_path()
        named = {f"{path}.{name}": t for name, t in self._known_terms(self.particles).items()}
        return {name: term for name, term in named.items() if name in self._params}

    def _complete(self, params: Params | None = None) -> dict[str, Array]:
        """Every parameter and mass: the model's values, with `params` in their place."""
        values: dict[str, Array] = self._params | {mass_name(s): m for s, m in self._masses.items()}
        needed = [name for wave in self._waves for name in wave.names]
        for name, value in _table("params", {} if params is None else params).items():
            if name not in values and name not in needed:
                hint = " Name the term in the model's kdf first; 0 will do."
                error = unknown("parameter", name, values)
                raise InputError(f"{error}{hint if str(name).startswith('kdf.') else ''}")
            values[name] = value if is_traced(value) else finite(name, value)
        if lacking := [name for name in needed if name not in values]:
            path, _, key = lacking[0].rpartition(".")
            raise InputError(
                f"{path} has no {key}, which its form needs; add it. Only a parameter that a fit "
                "varies may be left without a value."
            )
        return values

    def _couplings(self, values: Params | None = None) -> Couplings:
        """The interactions of the model's own particles, from `_complete` values or its own."""
        values = self._complete() if values is None else values
        coefficients = [values[name] for name in self._terms()]
        return Couplings(values, namespace(*coefficients).asarray(coefficients))

    def _box(self, L: Array, values: Params | None = None) -> Box:
        """The box of length `L`, with masses from `_complete` values or the model's own."""
        if values is None:
            values = {mass_name(name): mass for name, mass in self._masses.items()}
        masses = [values[mass_name(name)] for name in self._system().particles]
        xp = namespace(L, *masses)
        return Box(L, np.array(masses) if xp is np else xp.stack(masses))
