"""Whole commands at a collaboration's size, beside the first release."""

import json
import shutil
import tempfile
from pathlib import Path

from measure import JAXQC3, agree, command, report, skipped

HERE = Path(__file__).resolve().parent
MODELS = HERE / "models"
FRAMES = ("0,0,0", "0,0,1", "1,1,0", "1,1,1", "0,0,2", "0,1,2")
SYSTEMS = ("pi pi", "pi K", "K K", "pi pi K", "K K pi")
FREE = ["k2.pi-pi.s.a", "k2.pi-K.s.a", "k2.K-K.s.a", "kdf.iso0", "kdf.K-K-pi.iso0"]


def _beside_release(options, name, words, answer, limit):
    """`python -m` takes the package from the folder that it runs in."""
    words = [*JAXQC3, *words, "--json", "--no-cache"]
    ours = command(words, cwd=HERE.parent)
    if options.release is None:
        return report(name, ours.seconds, note=f"{ours.gigabytes:.2f} GB")
    theirs = command(words, cwd=options.release)
    memory = f"{ours.gigabytes:.2f} GB against {theirs.gigabytes:.2f}"
    report(name, ours.seconds, ("8befbc4", theirs.seconds), memory)
    return agree("the two answers", abs(answer(ours.json) - answer(theirs.json)), limit)


def _physical_point(folder):
    """The fit file of synthetic levels at mL = 4."""
    shutil.copy(MODELS / "physical_point.toml", folder / "model.toml")
    words = [
        *(x for f in FRAMES for x in ("--frame", f)),
        *(x for s in SYSTEMS for x in ("--particles", s)),
    ]
    command(
        [*JAXQC3, "simulate", "model.toml", "--L", 4, *words, "--output", "levels.csv"], cwd=folder
    )
    (folder / "fit.toml").write_text(
        f'model = "model.toml"\nlevels = "levels.csv"\nfree = {json.dumps(FREE)}\n'
    )
    return folder / "fit.toml"


def large(options):
    """Two large fits, and the trimer at mL = 60."""
    if options.release is None:
        skipped("the first release", "--release")

    def fit(name, path):
        _beside_release(options, f"{name}, from cold", ["fit", path], lambda x: x["chi2"], 1e-3)

    if options.collaboration:
        fit("a collaboration's fit", options.collaboration)
    else:
        skipped("a collaboration's fit", "--collaboration")
    with tempfile.TemporaryDirectory() as folder:
        fit("a fit at the physical point", _physical_point(Path(folder)))
    words = [
        "spectrum",
        MODELS / "trimer.toml",
        "--L",
        60,
        "--irrep",
        "A1g",
        "--e-min",
        2.8,
        "--e-max",
        2.95,
    ]
    _beside_release(options, "trimer at mL = 60", words, lambda x: x["levels"][0]["e_cm"], 1e-10)
