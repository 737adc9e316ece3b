"""Plots of spectra, scans, fits and sensitivities. Each function returns a Matplotlib figure."""

from jaxqc3.plot.curves import formulas, kdf, q_cot_delta
from jaxqc3.plot.measured import check, data, fit
from jaxqc3.plot.spectra import levels, scan, sensitivity

__all__ = [
    "check",
    "data",
    "fit",
    "formulas",
    "kdf",
    "levels",
    "q_cot_delta",
    "scan",
    "sensitivity",
]
