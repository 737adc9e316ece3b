"""Forms of the two-particle amplitude, as q^(2ℓ+1) cot δ_ℓ."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqc3.arrays import Array
from jaxqc3.interactions.calling import call_user


@dataclass(frozen=True)
class K2Form:
    """Your own q^(2ℓ+1) cot δ, to be given as the `form` of a wave.

    Args:
        function: `function(q2, sigma, **parameters)`, written with `jax.numpy` or plain
            arithmetic. It returns q^(2ℓ+1) cot δ for arrays of q² and σ, or the pair
            (numerator, denominator), which stays differentiable where K₂ vanishes.
        zeros: `zeros(**parameters)` returns a list of the σ at which K₂ changes sign through
            zero, so that `function` has a pole. They are no levels and must be known to be
            left out of the count. A function without poles may be given as the `form` itself.
    """

    function: Callable[..., Any]
    zeros: Callable[..., Sequence[Array]] | None = None


def _ere(
    ell: int, q2: Array, sigma: Array, r: Array, P: Array, a: Array = None, inv_a: Array = None
) -> tuple[Array, Array]:
    """−1/a^(2ℓ+1) + r q²/2 + P r³ q⁴, from a or from inv_a = 1/a."""
    shape = r * q2 / 2 + P * r**3 * q2**2
    if a is None:
        return shape - inv_a ** (2 * ell + 1), 1.0
    strength = a ** (2 * ell + 1)
    return strength * shape - 1, strength


def _adler(
    ell: int, q2: Array, sigma: Array, B0: Array, B1: Array, B2: Array, z2: Array
) -> tuple[Array, Array]:
    """√σ (B0 + B1 q² + B2 q⁴)/(σ − 2 z2)."""
    return sigma**0.5 * (B0 + B1 * q2 + B2 * q2**2), sigma - 2 * z2


def _breit_wigner(ell: int, q2: Array, sigma: Array, m_R: Array, g: Array) -> tuple[Array, Array]:
    """6π √σ (m_R² − σ)/(g² m_R^(2−2ℓ)), from the width Γ = g² m_R^(2−2ℓ) q^(2ℓ+1)/(6πσ)."""
    return 6 * np.pi * sigma**0.5 * (m_R**2 - sigma), g**2 * m_R ** (2 - 2 * ell)


class NamedForm(NamedTuple):
    """A built-in form: its ratio, and its keys with their defaults (None: it has none)."""

    ratio: Callable[..., tuple[Array, Array]]
    keys: dict[str, float | None]


FORMS = {
    "ere": NamedForm(_ere, {"a": None, "r": 0.0, "P": 0.0}),
    "adler": NamedForm(_adler, {"B0": None, "B1": 0.0, "B2": 0.0, "z2": 1.0}),
    "bw": NamedForm(_breit_wigner, {"m_R": None, "g": None}),
}


@dataclass(frozen=True)
class Wave:
    """One partial wave of one pair: everything about it but the values of its parameters."""

    path: str  # "k2.pi-pi.s"
    pair: frozenset[str]
    isospin: int  # the pair's, doubled
    ell: int
    form: str | K2Form
    keys: tuple[str, ...]
    I_PV: float

    @property
    def eta(self) -> float:
        """The symmetry factor η: 1/2 for a pair from one multiplet, else 1."""
        return len(self.pair) / 2

    @property
    def names(self) -> list[str]:
        """The full names of its parameters."""
        return [f"{self.path}.{key}" for key in self.keys]

    def _values(self, params: Mapping[str, Array]) -> dict[str, Array]:
        return {key: params[f"{self.path}.{key}"] for key in self.keys}

    def ratio(self, q2: Array, sigma: Array, params: Mapping[str, Array]) -> tuple[Array, Array]:
        """q^(2ℓ+1) cot δ as (numerator, denominator); both stay finite where K₂ vanishes."""
        form = self.form
        if isinstance(form, str):
            return FORMS[form].ratio(self.ell, q2, sigma, **self._values(params))
        result = call_user(form.function, (q2, sigma), self._values(params))
        return result if isinstance(result, tuple) else (result, 1.0)

    def zeros(self, params: Mapping[str, Array]) -> Sequence[Array]:
        """The σ at which K₂ changes sign through zero."""
        if isinstance(self.form, str):
            return [2 * self._values(params)["z2"]] if self.form == "adler" else []
        zeros = self.form.zeros
        return list(call_user(zeros, (), self._values(params))) if zeros else []
