"""Write levels.csv: synthetic levels of two and three pions from leading-order ChPT."""

import dataclasses
from pathlib import Path

import numpy as np

import jaxqc3

F = 92.0  # MeV
ENSEMBLES = {"M200": (200.0, 4.2), "M260": (260.0, 4.4), "M320": (320.0, 4.6), "M380": (380.0, 4.8)}
HERE = Path(__file__).parent

model, parts = jaxqc3.load_model(HERE / "model.toml"), []
for seed, (name, (M, L)) in enumerate(ENSEMBLES.items()):
    x = M**2 / F**2
    truth = {"k2.pi-pi.s.a": x / (16 * np.pi), "kdf.iso0": 18 * x**2, "kdf.iso1": 27 * x**2}
    data = jaxqc3.simulate(
        model.with_params(truth),
        L,
        frame=[(0, 0, 0), (0, 0, 1), (0, 1, 1)],
        irrep=["A1g", "A1u", "A1", "A2"],
        particles=["pi pi", "pi pi pi"],
        e_max=4.7,
        error=5e-4,
        seed=seed,
    )
    labels = [dataclasses.replace(label, ensemble=name) for label in data.labels]
    parts.append(jaxqc3.Data(labels, data.e_cm, data.errors))
jaxqc3.save_levels(jaxqc3.Data.combine(parts), HERE / "levels.csv")
