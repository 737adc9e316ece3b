"""The terms of K_df, as polynomials in the invariants of three-particle scattering."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from jaxqc3.arrays import Array


class Invariants(NamedTuple):
    """What a term of K_df may depend on. M is the sum of the masses, and slots count from 0.

    Attributes:
        delta: Δ = (e_cm² − M²)/M².
        incoming: Δ_i = ((P − p_i)² − (m_j + m_k)²)/M², for each of the three slots.
        outgoing: Δ_i′, the same for the outgoing momenta.
        t: t[i][j] = (p_i − p_j′)²/M².
    """

    delta: Array
    incoming: tuple[Array, ...]
    outgoing: tuple[Array, ...]
    t: tuple[tuple[Array, ...], ...]


Term = Callable[[Invariants], Array]
_PAIRS = tuple(itertools.product(range(3), repeat=2))


def _power_sum(x: Invariants, power: int) -> Array:
    return sum(d**power for d in x.incoming + x.outgoing)


def _quad_a(x: Invariants) -> Array:
    return _power_sum(x, 2) - x.delta**2


def _quad_b(x: Invariants) -> Array:
    return sum(x.t[i][j] ** 2 for i, j in _PAIRS) - x.delta**2


ISOTROPIC: dict[str, Term] = {
    "iso0": lambda x: 1.0,
    "iso1": lambda x: x.delta,
    "iso2": lambda x: x.delta**2,
    "iso3": lambda x: x.delta**3,
}
IDENTICAL: dict[str, Term] = {
    "quad_A": _quad_a,
    "quad_B": _quad_b,
    "delta_quad_A": lambda x: x.delta * _quad_a(x),
    "delta_quad_B": lambda x: x.delta * _quad_b(x),
    "cubic_A": lambda x: _power_sum(x, 3),
    "cubic_B": lambda x: sum(x.t[i][j] ** 3 for i, j in _PAIRS),
    "cubic_C": lambda x: sum(x.incoming[i] * x.t[i][j] * x.outgoing[j] for i, j in _PAIRS),
    "cubic_D": lambda x: sum(x.t[i][j] ** 2 * (x.incoming[i] + x.outgoing[j]) for i, j in _PAIRS),
    "cubic_E": lambda x: sum(
        x.t[0][i] * x.t[1][j] * x.t[2][k] for i, j, k in itertools.permutations(range(3))
    ),
    "quartic_A": lambda x: _power_sum(x, 4),
}
TWO_PLUS_ONE: dict[str, Term] = {
    "lin_B": lambda x: x.incoming[2] + x.outgoing[2],
    "lin_E": lambda x: x.t[2][2],
}

BUILT_IN = {1: ISOTROPIC | IDENTICAL, 2: ISOTROPIC | TWO_PLUS_ONE, 3: ISOTROPIC}
"""The terms that a system has, by its number of different species."""

LEADING = {
    1: ("iso0", "iso1", "iso2", "quad_A", "quad_B"),
    2: ("iso0", "iso1", "lin_B", "lin_E"),
    3: ("iso0", "iso1"),
}
"""The terms whose sensitivities are reported even where the model leaves them out."""
