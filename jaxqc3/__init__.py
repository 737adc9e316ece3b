"""The relativistic three-particle quantization condition in JAX.

Importing this package switches JAX to float64 for the whole process. JAX itself is loaded
only when something needs it.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "InputError": "errors",
    "SolveError": "errors",
    "ValidityWarning": "errors",
    "K2Form": "interactions.k2",
    "Model": "interactions.model",
    "free_levels": "levels.free",
    "irreps": "symmetry.groups",
    "spectrum": "levels.spectrum",
    "Sector": "sector",
    "scan": "scanning",
    "Data": "fitting.data",
    "Label": "fitting.data",
    "Scale": "fitting.data",
    "Samples": "fitting.samples",
    "Fit": "fitting.fit",
    "FitResult": "fitting.result",
    "compare": "fitting.compare",
    "forecast": "fitting.forecast",
    "simulate": "fitting.simulate",
    "load_model": "files.settings",
    "load_levels": "files.levels",
    "save_levels": "files.levels",
    "load_samples": "files.arrays",
    "load_fit": "files.fit",
    "load_result": "files.results",
    "save_result": "files.report",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxqc3' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxqc3.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
