"""Other people's spectra and files. These tests are skipped where the data are absent."""

import json

import numpy as np
import pytest
from support import DATA, ROOT, energies, needs_data, python

import jaxqc3

pytestmark = needs_data
KAON = 0.09698


def test_the_etmc_fit(run):
    status, output, _ = run("fit", DATA / "etmc/fit.toml", "--json")
    found, expected = (
        json.loads(output),
        json.loads((DATA / "etmc/cA2.60.32.expected.json").read_text()),
    )
    assert status == 0 and found["converged"] and found["dof"] == expected["dof"]
    assert found["chi2"] == pytest.approx(expected["chi2"], abs=1e-3)
    for name, known in expected["parameters"].items():
        assert found["parameters"][name]["value"] == pytest.approx(
            known["value"], abs=0.02 * known["error"]
        )
        assert found["parameters"][name]["error"] == pytest.approx(known["error"], rel=0.02)
    np.testing.assert_allclose([x["model"] for x in found["levels"]], expected["e_cm"], atol=2e-5)


def test_etmcs_own_table_gives_the_converted_file():
    released = jaxqc3.load_fit(
        ROOT / "fitting/etmc/fit.toml", levels=DATA / "etmc/cm_mass-bootstrap-all_fit_methods.txt"
    )
    converted = jaxqc3.load_fit(DATA / "etmc/fit.toml")

    def rows(data):
        return sorted(
            (x.particles, x.frame, x.irrep, x.index, x.L, e, s)
            for x, e, s in zip(data.labels, data.e_cm, data.errors, strict=True)
        )

    assert rows(released.data) == [
        (*row[:4], *(pytest.approx(x, abs=6e-7) for x in row[4:])) for row in rows(converted.data)
    ]
    assert (released.start, released.model.params) == (converted.start, converted.model.params)


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    path = tmp_path_factory.mktemp("kkpi") / "levels.csv"
    path.write_text(python(ROOT / "fitting/kkpi/list_levels.py", DATA / "kkpi").stdout)
    return path


def test_jack_files_give_the_owners_energies_and_errors(listed):
    options = {
        "units": "lattice",
        "quantity": "energy",
        "extent": 20,
        "anisotropy": 3.444,
        "mass": KAON,
    }
    model = jaxqc3.load_model(ROOT / "fitting/kkpi/model.toml")
    data = jaxqc3.load_levels(listed, model, samples={"kind": "raw", "file": "{file}"}, **options)
    tables = sorted((DATA / "kkpi").glob("KKpi_spectrum.*"))
    owners = np.array(
        [
            line.replace("#", "").split()
            for table in tables
            for line in table.read_text().splitlines()
        ],
        dtype=float,
    )
    np.testing.assert_allclose(data.e_cm * KAON, owners[:, 1], rtol=0, atol=1e-6)
    np.testing.assert_allclose(data.errors * KAON, owners[:, 2], rtol=0, atol=1e-6)
    with pytest.warns(jaxqc3.ValidityWarning, match="Check their kind"):
        wrong = jaxqc3.load_levels(
            listed,
            model,
            where={"frame": 0},
            samples={"kind": "jackknife", "file": "{file}"},
            **options,
        )
    assert wrong.errors[0] / data.errors[0] == pytest.approx(602)


def test_the_owners_levels_without_kdf():
    model = jaxqc3.load_model(ROOT / "fitting/kkpi/model.toml")
    found = KAON * energies(model, 20 * 3.444 * KAON, irrep="A1u", e_max=3.8)
    np.testing.assert_allclose(found, [0.269379, 0.344934, 0.356108], rtol=0, atol=5e-6)


@pytest.mark.filterwarnings("ignore::jaxqc3.ValidityWarning")
def test_the_correlated_kkpi_fit_converges_and_says_that_levels_are_missing(listed):
    fit = jaxqc3.load_fit(ROOT / "fitting/kkpi/fit.toml", levels=listed)
    result = fit.run()
    assert (
        result.converged and len({x.label.frame for x in result.levels}) == 5 and result.dof == 25
    )
    assert any("lower level may be missing" in message for message in result.warnings)
    found = {
        frame: [
            x.e_cm
            for x in jaxqc3.spectrum(
                result.model, result.levels[0].label.L, frame, irrep, e_max=4.0
            )
            if x.kind != "unphysical"
        ]
        for frame, irrep in {(x.label.frame, x.label.irrep) for x in result.levels}
    }
    difference = fit.data.e_cm - [found[x.frame][x.index] for x in fit.data.labels]
    assert result.chi2 == pytest.approx(
        difference @ np.linalg.solve(fit.data.covariance, difference), rel=1e-7
    )


def test_pycalq_and_sigmond_layouts():
    h5py = pytest.importorskip("h5py")
    [pycalq], sigmond = (
        (DATA / "formats").glob("fit_spectrum_levels-*.hdf5"),
        DATA / "formats/LLSingleChannelSWave.hdf5",
    )
    key = "isosinglet_Sm1/PSQ0/G1g/ecm_0_ref"
    for path, name, inside in (
        (pycalq, key, key),
        (
            sigmond,
            "E_cm_0 1",
            "ensemble0/Values/<MCObservable><Info>E_cm_0 1 n re<|Info><|MCObservable>",
        ),
    ):
        found = jaxqc3.load_samples(path, "bootstrap", name)
        with h5py.File(path) as file:
            np.testing.assert_array_equal([*found.central, *found.values[:, 0]], file[inside][()])
    with pytest.raises(jaxqc3.InputError, match="header says that the samples are bootstrap"):
        jaxqc3.load_samples(sigmond, "jackknife", "E_cm_0 1")
    with pytest.raises(jaxqc3.InputError, match=r"unknown name.*PSQ7.*PSQ0"):
        jaxqc3.load_samples(pycalq, "bootstrap", "isosinglet_Sm1/PSQ7/G1g/ecm_0")


def test_observables_from_a_pyerrors_file():
    pyerrors = pytest.importorskip("pyerrors")
    correlator = pyerrors.input.json.load_json(
        str(DATA / "formats/pyerrors_f_A.json.gz"), verbose=False
    )
    observables = [abs(correlator[t]) for t in (5, 6)]
    for observable in observables:
        observable.gamma_method()
    data = jaxqc3.Data.from_pyerrors(
        [jaxqc3.Label("a a", 5, (0, 0, 0), "A1g", i) for i in (0, 1)], observables
    )
    np.testing.assert_allclose(data.errors, [x.dvalue for x in observables])
