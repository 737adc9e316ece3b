"""Figures of spectra, fits and amplitudes, at a journal's sizes and in colour-blind safe colours.

Each function returns a Matplotlib figure, to restyle or to save. Whatever you have set in
Matplotlib's `rcParams` takes the place of our style.
"""

from jaxqc3.plot.curves import formulas, kdf
from jaxqc3.plot.measured import check, data, fit
from jaxqc3.plot.scattering import amplitude, dalitz, phase, poles
from jaxqc3.plot.spectra import scan, sensitivity
from jaxqc3.plot.statistics import comparison, correlation, pairs
from jaxqc3.plot.volumes import levels
from jaxqc3.plot.waves import delta, q_cot_delta

__all__ = [
    "amplitude",
    "check",
    "comparison",
    "correlation",
    "dalitz",
    "data",
    "delta",
    "fit",
    "formulas",
    "kdf",
    "levels",
    "pairs",
    "phase",
    "poles",
    "q_cot_delta",
    "scan",
    "sensitivity",
]
