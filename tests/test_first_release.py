"""Programs and files of release 8befbc4 work unchanged."""

import functools
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from support import python

import jaxqc3
from jaxqc3.files.results import to_json

FOLDER = Path(__file__).parent / "first_release"
SIGNATURES = json.loads((FOLDER / "signatures.json").read_text())


def test_its_program_prints_the_same(tmp_path):
    done = python(FOLDER / "program.py", tmp_path)
    assert done.returncode == 0, done.stderr
    found, expected = json.loads(done.stdout), json.loads((FOLDER / "expected.json").read_text())
    assert found.keys() == expected.keys()
    for key, numbers in expected.items():
        # A minimiser stops within 1e-3 standard deviations, and a refit within 0.02.
        rtol, atol = (1e-3, 1e-3) if key in ("fit", "pulls", "refits", "weights") else (1e-8, 0)
        np.testing.assert_allclose(found[key], numbers, rtol, atol * (key == "pulls"), err_msg=key)


def test_its_result_opens_whole():
    stored = json.loads((FOLDER / "result.json").read_text())
    for name, own in stored["models"].items():
        again = to_json(jaxqc3.load_result(FOLDER, name))
        for key in own.keys() - {"weight", "p_value"}:
            assert again[key] == own[key], key
        assert again["p_value"] == pytest.approx(own["p_value"])


def test_its_command_prints_every_key_again(run):
    status, output, _ = run("fit", FOLDER / "fit.toml", "--resample", "--json")
    stored, found = json.loads((FOLDER / "result.json").read_text()), json.loads(output)

    def keys(entry, path=""):
        items = entry.items() if isinstance(entry, dict) else ()
        items = [("0", entry[0])] if isinstance(entry, list) and entry else items
        return {path}.union(*(keys(x, f"{path}/{key}") for key, x in items))

    del stored["provenance"]["inputs"], stored["models"]
    assert status == 0 and keys(stored) <= keys(found)
    assert found["chi2"] == pytest.approx(stored["chi2"], abs=1e-5)


def test_its_functions_take_the_same_arguments_with_the_same_defaults():
    for name, old in SIGNATURES["functions"].items():
        function = functools.reduce(getattr, name.split("."), jaxqc3)
        new = list(inspect.signature(function).parameters.values())
        assert [x.name for x in new[: len(old)]] == list(old), name
        for parameter in new:
            if old.get(parameter.name, "") is not None:  # it had a default, or is new
                assert parameter.default is not parameter.empty or "VAR" in parameter.kind.name, (
                    name
                )
            if (default := old.get(parameter.name)) and (name, parameter.name) not in RELAXED:
                assert repr(parameter.default) == default, name


# None now stands for the same default, unless a fit file gives another.
RELAXED = {(name, key) for name in ("Fit.run", "compare") for key in ("optimizer", "max_steps")}


def test_its_members_and_options_are_still_there(run):
    for name, members in SIGNATURES["members"].items():
        owner = functools.reduce(getattr, name.split("."), jaxqc3)
        assert set(members) <= {*dir(owner), *getattr(owner, "__annotations__", ())}, name
    for command, options in SIGNATURES["options"].items():
        assert set(options) <= set(
            run(command, "--help")[1].replace("[", " ").replace("]", " ").split()
        )
