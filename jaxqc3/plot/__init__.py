"""Plots of spectra, scans, fits and amplitudes. Each function returns a Matplotlib figure."""

from jaxqc3.plot.curves import formulas, kdf, q_cot_delta
from jaxqc3.plot.measured import check, data, fit
from jaxqc3.plot.scattering import amplitude, dalitz, phase, poles
from jaxqc3.plot.spectra import levels, scan, sensitivity

__all__ = [
    "amplitude",
    "check",
    "dalitz",
    "data",
    "fit",
    "formulas",
    "kdf",
    "levels",
    "phase",
    "poles",
    "q_cot_delta",
    "scan",
    "sensitivity",
]
