"""The diagonal matrix 1/(2ωK₂), and the refusal of a K₂ that the method cannot use."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxqc3.arrays import Array, namespace
from jaxqc3.errors import InputError
from jaxqc3.interactions.k2 import Wave
from jaxqc3.interactions.model import Model, Params
from jaxqc3.kinematics.pairs import Geometry, Pair, Spectators, geometry, momentum_squared, pair


class Rows(NamedTuple):
    """What 1/(2ωK₂) needs to know of each row. Padding has wave −1."""

    geometry: Geometry
    wave: Array  # the position among the model's waves


def _numerator(wave: Wave, geo: Geometry, p: Pair, params: Params) -> tuple[Array, Array]:
    """1/(2ωK₂) = η [q^(2ℓ+1) cot δ + q^(2ℓ)|q|(1 − H)] / (16π ω √σ), as a ratio."""
    top, bottom = wave.ratio(p.q2, p.sigma, params)
    xp = namespace(p.q2, top, bottom)
    below = p.q2.real < 0
    tail = xp.where(below, xp.sqrt(xp.where(below, -p.q2, 1.0)) * (1 - p.H), 0.0) * p.q2**wave.ell
    return wave.eta * (top + bottom * tail) / (8 * np.pi * geo.norm * xp.sqrt(p.sigma)), bottom


def k2_inverse(rows: Rows, p: Pair, waves: Sequence[Wave], params: Params) -> tuple[Array, Array]:
    """1/(2ωK₂) without I_PV, as (numerator, denominator), each (..., n)."""
    xp = namespace(p.q2, *params.values())
    top, bottom = xp.ones(p.q2.shape), xp.zeros(p.q2.shape)
    for index, wave in enumerate(waves):
        mine = rows.wave == index
        if isinstance(mine, np.ndarray) and not mine.any():
            continue
        own_top, own_bottom = _numerator(wave, rows.geometry, p, params)
        top, bottom = xp.where(mine, own_top, top), xp.where(mine, own_bottom, bottom)
    return top, bottom


def pv_shift(rows: Rows, H: Array, waves: Sequence[Wave]) -> Array:
    """η H I_PV/(32πω), which is added to F̃ and taken from 1/(2ωK₂)."""
    strength = sum((rows.wave == i) * wave.eta * wave.I_PV for i, wave in enumerate(waves))
    return strength * H / (16 * np.pi * rows.geometry.norm)


def k2_zero_count(rows: Rows, p: Pair, waves: Sequence[Wave], params: Params) -> Array:
    """How many negative eigenvalues the zeros of K₂ have added, up to a constant.

    At a zero, 1/K₂ changes sign through infinity and moves the count without being a level.
    """
    xp = namespace(p.q2, *params.values())
    count = xp.zeros(p.q2.shape[:-1])
    for index, wave in enumerate(waves):
        for zero in wave.zeros(params):
            sigma = xp.maximum(xp.real(zero), 1e-6) * (1 + 1e-7) + xp.zeros(rows.wave.shape)
            top, bottom = wave.ratio(momentum_squared(sigma, rows.geometry), sigma, params)
            passed = (rows.wave == index) & (p.sigma >= zero)
            count = count - xp.where(passed, xp.sign(xp.real(top * bottom)), 0).sum(axis=-1)
    return count.astype(int)


def _within_reach(
    model: Model, values: Params, window: tuple[float, float]
) -> Iterator[tuple[Wave, Callable[[Array], tuple[Array, Array]]]]:
    """Each wave, with a function from [0, 1] to the σ that the window reaches and an angle there.

    The angle is the arctangent of 1/(2ωK₂) with I_PV: 0 at a pole of K₂, and ±π/2 at a zero.
    """
    system, box = model._system(), model._box(1.0, values)
    xp, zero = namespace(*values.values()), np.zeros((1, 3), dtype=int)
    for channel, slots in enumerate(system.channels):
        geo = geometry(Spectators(zero, zero, np.array([slots])), box, model.alpha_H)
        low = geo.omega + geo.floor * (1 + 1e-9) if len(system.particles) == 3 else window[0]
        rows = Rows(geo, zero[0, :1])

        def angle(wave: Wave, rows: Rows, low: Array, fraction: Array) -> tuple[Array, Array]:
            p = pair(rows.geometry, low + fraction[:, None] * xp.maximum(window[1] - low, 0.0))
            top, bottom = k2_inverse(rows, p, [wave], values)
            top = top - bottom * pv_shift(rows, p.H, [wave])
            return p.sigma[:, 0], xp.arctan2(xp.where(bottom < 0, -top, top), xp.abs(bottom))[:, 0]

        for wave in model._pair_waves(system.pair(channel)):
            yield wave, functools.partial(angle, wave, rows, low)


def has_k2_pole(model: Model, values: Params, window: tuple[float, float]) -> Array:
    """Whether 1/K₂ changes sign other than at a declared zero; a coarse test that JAX can trace."""
    found = False
    for wave, angle in _within_reach(model, values, window):
        sigma, angles = angle(np.linspace(0, 1, 48))
        positive = angles > 0
        for zero in wave.zeros(values):
            positive = positive ^ (sigma >= zero)
        found = found | (positive != positive[0]).any()
    return found


def check_k2(
    model: Model,
    window: tuple[float, float],
    with_kdf: bool = False,
    only: Sequence[Wave] | None = None,
) -> None:
    """Refuse a zero of K₂ that its form does not declare, and a pole of K₂ if K_df ≠ 0.

    It looks at every wave, or `only` at these.
    """
    values, grid = model._complete(), np.linspace(0, 1, 2001)
    with_kdf = with_kdf or any(values[name] for name in model._terms())
    for wave, angle in _within_reach(model, values, window):
        if only is not None and wave not in only:
            continue
        with np.errstate(all="ignore"):
            sigma, angles = angle(grid)
            if not np.isfinite(angles).all():
                raise InputError(
                    f"{wave.path} is not finite for some σ from {sigma[0]:.4g} to {sigma[-1]:.4g}; "
                    "its form must hold there, below threshold (q² < 0) too."
                )
            cells = np.flatnonzero(np.diff(angles > 0))
            left, width = grid[cells], grid[1]
            for _ in range(32 if len(cells) else 0):
                width /= 2
                left = left + width * ((angle(left + width)[1] > 0) == (angles[cells] > 0))
            changes = zip(*angle(left), strict=True)
        for at, size in changes:
            if abs(size) < np.pi / 4 and with_kdf:
                raise InputError(
                    f"K₂ of {wave.path} has a pole at σ = {at:.5g}, within reach of the window, "
                    "and K_df is not zero. Shift the principal value until 1/K₂ keeps one sign "
                    "(add I_PV to that wave; try I_PV = -1, then larger sizes of either sign), or "
                    "set K_df to zero. A pole just above the cutoff needs a larger alpha_H."
                )
            if abs(size) > np.pi / 4 and not np.isclose(at, wave.zeros(values), rtol=1e-7).any():
                raise InputError(
                    f"q cot δ of {wave.path} has a pole at σ = {at:.6g}, which would be counted "
                    "as a level. Declare it: K2Form(function, zeros=lambda **parameters: [...])."
                )
