"""Fit the five coefficients of K_df to synthetic 3π⁺ levels with optax, and compare with the truth.

Usage: python demo.py [PLOT]
"""

import sys
from pathlib import Path

import jaxqc3
from jaxqc3 import plot

here = Path(__file__).parent
target = Path(sys.argv[1] if len(sys.argv) > 1 else "output/demo.png")
truth = jaxqc3.load_model(here / "truth.toml")
fit = jaxqc3.load_fit(here / "fit.toml")
print(f"Fitting {fit.data} with optax's L-BFGS, from K_df = 0 ...", flush=True)
result = fit.run("lbfgs")

print(f"\n{'parameter':12}{'truth':>9}{'result':>10}{'error':>9}{'pull':>8}")
for name, value in result.values.items():
    true, error = truth.params[name], result.errors[name]
    print(f"{name:12}{true:9.1f}{value:10.1f}{error:9.1f}{(value - true) / error:+8.2f}")
print(f"\n{result.summary()}")

target.parent.mkdir(parents=True, exist_ok=True)
plot.fit(result).savefig(target, dpi=150)
print(f"The plot is in {target}")
sys.exit(0 if result.converged else 1)
