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

if TYPE_CHECKING:
    from jaxqc3.cache import use_cache as use_cache
    from jaxqc3.errors import InputError as InputError
    from jaxqc3.errors import SolveError as SolveError
    from jaxqc3.errors import ValidityWarning as ValidityWarning
    from jaxqc3.files.arrays import load_samples as load_samples
    from jaxqc3.files.fit import check as check
    from jaxqc3.files.fit import load_fit as load_fit
    from jaxqc3.files.levels import load_levels as load_levels
    from jaxqc3.files.report import save_result as save_result
    from jaxqc3.files.results import load_result as load_result
    from jaxqc3.files.settings import load_model as load_model
    from jaxqc3.files.writing import save_levels as save_levels
    from jaxqc3.fitting.compare import Comparison as Comparison
    from jaxqc3.fitting.compare import compare as compare
    from jaxqc3.fitting.data import Data as Data
    from jaxqc3.fitting.data import Label as Label
    from jaxqc3.fitting.data import Scale as Scale
    from jaxqc3.fitting.fit import Fit as Fit
    from jaxqc3.fitting.forecast import Forecast as Forecast
    from jaxqc3.fitting.forecast import forecast as forecast
    from jaxqc3.fitting.overview import Check as Check
    from jaxqc3.fitting.result import FitResult as FitResult
    from jaxqc3.fitting.samples import Samples as Samples
    from jaxqc3.fitting.simulate import simulate as simulate
    from jaxqc3.interactions.k2 import K2Form as K2Form
    from jaxqc3.interactions.kdf import FlavorTerm as FlavorTerm
    from jaxqc3.interactions.kdf import Invariants as Invariants
    from jaxqc3.interactions.model import Model as Model
    from jaxqc3.scanning import Scan as Scan
    from jaxqc3.scanning import scan as scan
    from jaxqc3.scattering.amplitude import Amplitude as Amplitude
    from jaxqc3.scattering.observable import Observable as Observable
    from jaxqc3.scattering.records import Phase as Phase
    from jaxqc3.scattering.records import Pole as Pole
    from jaxqc3.sector import Sector as Sector
    from jaxqc3.spectra import FreeLevel as FreeLevel
    from jaxqc3.spectra import Level as Level
    from jaxqc3.spectra import free_levels as free_levels
    from jaxqc3.spectra import spectrum as spectrum
    from jaxqc3.symmetry.groups import irreps as irreps

_HOMES = {
    "InputError": "errors",
    "SolveError": "errors",
    "ValidityWarning": "errors",
    "use_cache": "cache",
    "K2Form": "interactions.k2",
    "Model": "interactions.model",
    "free_levels": "spectra",
    "irreps": "symmetry.groups",
    "spectrum": "spectra",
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
    "Forecast": "fitting.forecast",
    "Comparison": "fitting.compare",
    "simulate": "fitting.simulate",
    "load_model": "files.settings",
    "load_levels": "files.levels",
    "save_levels": "files.writing",
    "load_samples": "files.arrays",
    "load_fit": "files.fit",
    "check": "files.fit",
    "Check": "fitting.overview",
    "load_result": "files.results",
    "save_result": "files.report",
    "FlavorTerm": "interactions.kdf",
    "Invariants": "interactions.kdf",
    "Level": "spectra",
    "FreeLevel": "spectra",
    "Scan": "scanning",
    "Amplitude": "scattering.amplitude",
    "Phase": "scattering.records",
    "Pole": "scattering.records",
    "Observable": "scattering.observable",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("paper", "plot"):
        return importlib.import_module(f"jaxqc3.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxqc3' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxqc3.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "paper", "plot"]
