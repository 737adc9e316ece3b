"""The analyses of Blanton, Romero-López and Sharpe, arXiv:1901.07095, beyond the spectrum."""

from jaxqc3.paper.forms import f3_iso, isotropic, original_condition
from jaxqc3.paper.free_zeros import FreeZero, free_zeros
from jaxqc3.paper.shells import active_shells, irrep_dimensions, term_irreps
from jaxqc3.paper.threshold import (
    d_thr,
    d_wave_shift,
    lattice_sums,
    three_particle_shift,
    two_particle_shift,
)

__all__ = [
    "FreeZero",
    "active_shells",
    "d_thr",
    "d_wave_shift",
    "f3_iso",
    "free_zeros",
    "irrep_dimensions",
    "isotropic",
    "lattice_sums",
    "original_condition",
    "term_irreps",
    "three_particle_shift",
    "two_particle_shift",
]
