"""Draw the picture of the README and the front page, from the tutorial's fit."""

from pathlib import Path

import matplotlib.pyplot as plt

import jaxqc3
from jaxqc3 import plot

here = Path(__file__).parent
result = jaxqc3.load_fit(here.parent / "fitting/omega/fit.toml").run()
three = [x for x in result.levels if len(x.label.particles) == 3 and x.label.irrep == "T1g"]

plt.rcParams.update({"font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 11})
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
levels = jaxqc3.spectrum(result.model, [4, 6.5], irrep="T1g", e_max=4.8)
plot.levels(levels, result.model, left)
for line in [line for line in left.lines if line.get_linestyle() == "None"]:
    line.remove()
measured = [[x.label.L for x in three], [x.e_cm for x in three]]
left.plot(*measured, "s", color="#D55E00", markersize=4, markerfacecolor="w")
left.get_legend().remove()
plot.delta(result, ax=middle)
plot.poles(jaxqc3.Amplitude(result).poles("1-", e_min=3), right)
right.get_legend().remove()
left.set_title(r"levels of $\pi\pi\pi$, and the fit")
middle.set_title(r"the $\rho$ in $\pi\pi$")
right.set_title(r"the pole of the $\omega$")
figure.savefig(here / "images/path.png", dpi=130)
