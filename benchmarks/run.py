"""Run jaxqc3 beside its peers on the same work, and check that the answers agree."""

import argparse
import os
import platform
import sys
import warnings
from pathlib import Path

import measure


def main():
    parser = argparse.ArgumentParser(description=__doc__)

    def path(text):
        if not Path(text).exists():
            parser.error(f"{text} does not exist")
        return Path(text).absolute()

    parser.add_argument(
        "cases",
        nargs="*",
        help="energies, levels, mixed, isospin, fit, formulas, volumes, scaling, amplitudes, "
        "large, growth, libraries (default: all)",
    )
    parser.add_argument("--ampyl", type=path, help="a checkout of mthansen/ampyl, branch dev")
    parser.add_argument("--qc3", type=path, help="a checkout of ferolo2/QC3_release at 9bc4b84")
    parser.add_argument(
        "--peer-python", type=path, default=sys.executable, help="the Python that runs them"
    )
    parser.add_argument("--etmc", type=path, help="ETMC's cm_mass-bootstrap-all_fit_methods.txt")
    parser.add_argument("--release", type=path, help="a checkout of jaxqc3 at 8befbc4")
    parser.add_argument("--collaboration", type=path, help="the fit file of a large analysis")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    options = parser.parse_args()
    os.environ["JAX_PLATFORMS"] = options.device
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode

    import jax
    from cases import CASES

    import jaxqc3

    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(CASES)}")
    try:
        devices = jax.devices()
    except (RuntimeError, AssertionError):
        parser.error(f"JAX finds no {options.device} device; for a GPU, install the extra [cuda]")
    warnings.simplefilter("ignore", jaxqc3.ValidityWarning)
    print(
        f"{os.cpu_count()} cores ({platform.machine()}), {devices}, Python "
        f"{platform.python_version()}, JAX {jax.__version__}"
    )
    for name in options.cases or CASES:
        CASES[name](options)
    sys.exit(f"answers disagree: {measure.disagreements}" if measure.disagreements else 0)


if __name__ == "__main__":
    main()
