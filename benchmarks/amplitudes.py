"""The integral equations: beside the finite-ε method, and as whole commands."""

import json
import tempfile
from pathlib import Path

import finite_epsilon
import jax
import numpy as np
from measure import JAXQC3, agree, command, median, report, skipped

import jaxqc3
from jaxqc3.files.results import to_json

HERE = Path(__file__).resolve().parent
A = "k2.phi-phi.s.a"


def _particle_dimer(amplitude, E):
    def elastic(phase):
        S = phase.inelasticity.value * np.exp(2j * phase.delta.value)
        return 4 * np.pi * E * (S - 1) / (1j * phase.k.value)

    baseline = ("finite ε", median(lambda: finite_epsilon.particle_dimer(2.0, E), 3))
    found = amplitude.phase(E)
    error = f"estimated error {found.delta.numerical_error:.0e}"
    fresh = median(lambda: amplitude.phase(E), 21)
    report(f"particle-dimer phase at a new energy, {E}, with its error", fresh, baseline, error)
    delta, lengths = jax.jit(found.delta), np.linspace(1.98, 2.02, 20).tolist()
    warm = median(lambda: [delta({A: a}).block_until_ready() for a in lengths]) / len(lengths)
    report("the same for new parameters, compiled, with its check", warm, baseline)
    agree(
        "M_b and the baseline (relative)",
        abs(finite_epsilon.particle_dimer(2.0, E) / elastic(found) - 1),
        2e-2,
    )


def _band(result, name):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "result.json").write_text(json.dumps(to_json(result)))
        run = command([*JAXQC3, "amplitude", path, "--e-cm", "3:5:100", "--json"])
    report(f"M_df,3 at 100 energies, {name}", run.seconds, note=f"{run.gigabytes:.2f} GB")


def amplitudes(options):
    """A phase shift, the paper's trimers, and a band with errors."""
    model = jaxqc3.Model("phi phi phi", k2={"phi-phi": {"s": {"form": "ere", "a": 2.0}}})
    for E in (2.9, 3.2):
        _particle_dimer(jaxqc3.Amplitude(model), E)
    for name, window in (("all bound states", ["--e-max", 3]), ("and its resonances", [])):
        run = command([*JAXQC3, "poles", HERE / "models/trimer.toml", *window, "--json"])
        found = [x["JP"] for x in run.json["poles"]]
        report(f"d-wave model, {name}, whole command", run.seconds, note=" ".join(found))
    agree("its trimer and 2.8754706", abs(run.json["poles"][0]["e_cm"][0] - 2.8754706), 1e-7)

    if options.etmc is None:
        return skipped("the band of the ETMC fit", "--etmc")
    read = jaxqc3.load_fit(HERE.parent / "fitting/etmc/fit.toml", levels=options.etmc)
    data, noise = read.data, np.random.default_rng(0).standard_normal((500, len(read.data)))
    samples = jaxqc3.Samples(data.e_cm + data.errors * noise, "bootstrap", data.e_cm)
    fit = jaxqc3.Fit(read.model, jaxqc3.Data(data.labels, samples=samples), read.names)
    _band(result := fit.run(), "linear errors, whole command")
    return _band(fit.resample(result), "and those of 500 refits")
