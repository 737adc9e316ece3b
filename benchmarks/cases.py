"""The work that is timed. Each case takes the options and prints its lines."""

import functools
import json
import re
import sys
from pathlib import Path

import jax
import numpy as np
from amplitudes import amplitudes
from large import fit, growth, large
from libraries import libraries
from measure import JAXQC3, agree, command, median, once, report, skipped

import jaxqc3

HERE = Path(__file__).resolve().parent
MODELS = HERE / "models"


def model(name):
    return jaxqc3.load_model(MODELS / f"{name}.toml")


def each_energy(sector, energies, L=5.0):
    """Seconds for one energy on the direct path: one call from Python each, result awaited."""
    evaluate, params = jax.jit(sector.eigenvalues), sector.model.params
    return median(lambda: [evaluate(e, L, params).block_until_ready() for e in energies]) / len(
        energies
    )


@functools.cache
def standard_levels(checkout, python):
    """QC3_release's solution_ID.py, whole: its time as a peer, and its three levels."""
    if checkout is None:
        return skipped("QC3_release", "--qc3"), None
    run = command([python, "solution_ID.py"], cwd=checkout)
    return ("QC3_release", run.seconds), [
        float(x) for x in re.findall(r"Ecm_sol: ([\d.]+)", run.output)
    ]


def energies(options):
    """One energy, and a scan, beside ampyl."""
    scalars, grid = model("scalars"), np.linspace(3.01, 4.99, 100).tolist()
    sector, peer = jaxqc3.Sector(scalars, 5.0, irrep="A1g"), None
    if options.ampyl:
        work = {"L": 5.0, "a": scalars.params["k2.phi-phi.s.a"], "energies": grid}
        theirs = command(
            [options.peer_python, HERE / "peers/time_ampyl.py", options.ampyl], work
        ).json
        peer = ("ampyl", theirs["seconds"])
    else:
        skipped("ampyl", "--ampyl")
    report("one energy, direct, s wave, mL = 5", each_energy(sector, grid), peer)
    scan = functools.partial(jaxqc3.scan, scalars, 5.0, irrep="A1g", e_min=3.0, points=100_000)
    whole = peer and (peer[0], 1e5 * peer[1])
    report("scan of 100,000 energies, tables and compilation included", once(scan)[0], whole)
    report("scan of 100,000 energies, tables included", median(scan, 3), whole)
    if peer:
        largest = np.array([max(values, key=abs) for values in theirs["eigenvalues"]]) / 5.0**3
        table = jaxqc3.scan(
            scalars, 5.0, irrep="A1g", e_min=grid[0], e_max=grid[-1], points=len(grid)
        )
        for path, found in (
            ("direct", [sector.eigenvalues(e) for e in grid]),
            ("scan", table.eigenvalues),
        ):
            ours = np.array([1 / min(values, key=abs) for values in np.asarray(found)])
            agree(
                f"largest eigenvalue of F3, {path} (relative)",
                np.abs(ours / largest - 1).max(),
                1e-3,
            )


def levels(options):
    """The three levels of solution_ID.py."""
    peer, theirs = standard_levels(options.qc3, options.peer_python)
    run = command([*JAXQC3, "spectrum", MODELS / "pions.toml", "--L", 5, "--json", "--no-cache"])
    report("three levels, whole command from cold", run.seconds, peer)
    pions = model("pions")
    sectors = [jaxqc3.Sector(pions, 5.0, irrep=name) for name in ("A1u", "Eu")]
    solve = jax.jit(lambda params: [sector.levels(params=params) for sector in sectors])
    rng = np.random.default_rng(0)
    sets = [
        {name: x * rng.uniform(0.8, 1.2) for name, x in pions.params.items()} for _ in range(100)
    ]
    report(
        "three levels for new parameters, warm",
        median(lambda: [jax.block_until_ready(solve(p)) for p in sets]) / len(sets),
        peer,
    )
    for path, ours in (
        ("command", [x["e_cm"] for x in run.json["levels"]]),
        ("warm", np.concatenate(solve(pions.params))),
    ):
        if theirs:
            agree(f"levels, {path}", np.abs(np.subtract(ours, theirs)).max(), 1e-6)


def mixed(options):
    """One evaluation of QC3_release's 2+1 example."""
    sector, grid, peer = (
        jaxqc3.Sector(model("KKpi"), 5.0, irrep="A1u", e_max=3.8),
        [2.7, 3.1, 3.4, 3.7],
        None,
    )
    if options.qc3:
        theirs = command(
            [options.peer_python, HERE / "peers/time_qc3.py"], {"energies": grid}, options.qc3
        ).json
        peer = ("QC3_release", theirs["seconds"])
    else:
        skipped("QC3_release", "--qc3")
    report("one energy of K K pi, direct, s and p waves", each_energy(sector, grid * 25), peer)
    if peer:
        # The peer's rows of a pion spectator are smaller by √2, which moves no level.
        scale = np.array([0.5**0.5 if wave == "K-K.s" else 1.0 for wave, _, _ in sector.rows])
        ours = []
        for e in grid:
            rows = np.asarray(sector.H(e)) > 1e-6
            matrix = (scale[:, None] * np.asarray(sector.condition(e)) * scale)[np.ix_(rows, rows)]
            ours.append(min(np.linalg.eigvalsh(matrix), key=abs))
        agree(
            "smallest eigenvalue (relative)",
            np.abs(np.divide(ours, theirs["smallest"]) - 1).max(),
            1e-4,
        )


def isospin(options):
    """Three pions at isospin 2 beside ampyl, and at isospin 1 beside a 2+1 system."""
    L, grid, pions = 4.5, np.linspace(4.2, 4.95, 40).tolist(), model("isovector")
    sector, peer = jaxqc3.Sector(pions.with_isospin(2), L, irrep="T1g"), None
    # ampyl drops the sign of q², so these are energies with no p-wave pair below threshold.
    compared = [3.03, 3.06, 3.09, 4.165, 4.175, 4.185]
    if options.ampyl:
        work = {"L": L, "energies": grid, "compared": compared}
        work |= {"p": pions.params["k2.pi-pi.I1.p.a"], "s": pions.params["k2.pi-pi.I2.s.a"]}
        script = HERE / "peers/time_ampyl_isospin.py"
        theirs = command([options.peer_python, script, options.ampyl], work).json
        peer = ("ampyl", theirs["seconds"])
    else:
        skipped("ampyl", "--ampyl")
    report("one energy at I = 2, direct, T1g, mL = 4.5", each_energy(sector, grid, L), peer)
    if peer:
        ours = []
        for e in compared:
            rows = np.ix_(*[np.asarray(sector.H(e)) > 0] * 2)
            loops, inverse = (sector.F(e) + sector.G(e))[rows], sector.K2_inverse(e)[rows]
            ours.append(np.linalg.det(inverse + loops) / np.linalg.det(inverse))
        difference = np.abs(np.divide(ours, theirs["determinants"]) - 1).max()
        agree("det[1 + (F + G)K] (relative)", difference, 1e-3)

    pair = [jaxqc3.Sector(x, L, irrep="T1g") for x in (pions, model("charged_and_neutral"))]
    ours, other = np.median([[each_energy(x, grid, L) for x in pair] for _ in range(3)], axis=0)
    rows = " and ".join(str(len(x.rows)) for x in pair)
    report("one energy at I = 1", ours, note=f"{ours / other:.2f}x the 2+1 system ({rows} rows)")


def formulas(options):
    """A form and a term as formulas, beside the same ones built in."""
    adler = {"form": "adler", "B0": -5.0, "B1": -2.0, "z2": 1.0}
    text = "sqrt(sigma)*(B0 + B1*q2)/(sigma - 2*z2)"
    squares = " + ".join(f"t{i}{j}**2" for i in "123" for j in "123")
    d = {"form": "ere", "a": 0.3}
    written = {"s": adler | {"form": "formula", "expr": text, "zeros": ["2*z2"]}, "d": d}
    models = [
        jaxqc3.Model(
            "pi pi pi",
            k2={"pi-pi": written},
            kdf={"mine": 500.0},
            terms={"mine": f"{squares} - delta**2"},
        ),
        jaxqc3.Model("pi pi pi", k2={"pi-pi": {"s": adler, "d": d}}, kdf={"quad_B": 500.0}),
    ]
    frames, systems = [(0, 0, 0), (0, 0, 1)], ["pi pi", "pi pi pi"]
    data = jaxqc3.simulate(models[1], 5.0, frames, particles=systems, e_max=4.8)

    def spectrum(model):
        return [level.e_cm for level in jaxqc3.spectrum(model, 5.0, (0, 0, 1))]

    def whole_fit(model):
        free = ["k2.pi-pi.s.B0", "k2.pi-pi.s.B1", list(model.params)[-1]]
        return jaxqc3.Fit(model, data, free).run().chi2

    for name, work in (("a spectrum", spectrum), ("a whole fit", whole_fit)):
        times = [[median(functools.partial(work, x), 1) for x in models] for _ in range(5)]
        ours, built_in = np.median(times, axis=0)
        report(f"{name} with formulas", ours, note=f"{ours / built_in:.2f}x the built-in forms")
        agree(name, np.abs(np.subtract(*map(work, models))).max(), 1e-6)


def volumes(options):
    """The d-wave trimer as the box grows."""
    for L in (15, 25, 37.5, 50, 60):
        window = ["--irrep", "A1g", "--e-min", 2.8, "--e-max", 2.95]
        run = command([*JAXQC3, "spectrum", MODELS / "trimer.toml", "--L", L, *window, "--json"])
        [level] = run.json["levels"]
        report(
            f"trimer at mL = {L}, whole command",
            run.seconds,
            note=f"{run.gigabytes:.2f} GB, e_cm = {level['e_cm']:.6f}",
        )


_SCAN = """
import json, sys, time, jaxqc3
model, L = jaxqc3.load_model(sys.argv[1]), float(sys.argv[2])
scan = lambda n: jaxqc3.scan(model, L, irrep="A1g", e_min=3.0, points=n)
scan(10_000)
start = time.perf_counter()
found = scan(int(sys.argv[3]))
seconds = time.perf_counter() - start
print(json.dumps([seconds, 2 * found.slopes.nbytes + found.e_cm.nbytes, found.slopes.shape[1]]))
"""


def scaling(options):
    """Time and memory of scans against their points, and against L."""
    for L, points in ((5, 10**5), (5, 3 * 10**5), (5, 10**6), (7, 10**5), (10, 10**5), (13, 10**5)):
        run = command([sys.executable, "-c", _SCAN, MODELS / "scalars.toml", L, points])
        seconds, size, rows = json.loads(run.output)
        working = run.gigabytes - size / 1e9
        note = f"{seconds / points * 1e6:.1f} us a point, {working:.2f} GB beside the result"
        report(f"scan of {points:,} energies at mL = {L} ({rows} rows)", seconds, note=note)


CASES = {
    case.__name__: case
    for case in (
        energies,
        levels,
        mixed,
        isospin,
        fit,
        formulas,
        volumes,
        scaling,
        amplitudes,
        large,
        growth,
        libraries,
    )
}
