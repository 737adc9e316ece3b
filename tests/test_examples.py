"""The examples that users are pointed to."""

import re

import pytest
from support import ROOT, python

import jaxqc3


@pytest.mark.parametrize(
    "page", ["README.md", pytest.param("docs/amplitudes.md", marks=pytest.mark.slow)]
)
def test_a_pages_python_runs_and_prints_what_it_says(page):
    text = (ROOT / page).read_text()
    done = python("-c", "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)))
    assert done.returncode == 0, done.stderr
    promised = re.findall(r"# prints (.*)", text)
    assert promised and all(line in done.stdout for line in promised)


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/python.md").read_text()
    for name in jaxqc3.__all__:
        assert getattr(jaxqc3, name).__doc__ and re.search(rf"`{name}\b", manual), name


def test_several_systems_share_one_k2():
    truth = jaxqc3.load_model(ROOT / "fitting/pipiK/truth.toml").params
    result = jaxqc3.load_fit(ROOT / "fitting/pipiK/fit.toml").run()
    assert result.converged and result.p_value > 0.01
    assert all(abs(x - truth[name]) < 3 * result.errors[name] for name, x in result.values.items())


@pytest.mark.slow
def test_the_demo_and_a_users_own_loop_find_the_truth(tmp_path):
    demo = python(ROOT / "fitting/three_pions/demo.py", tmp_path / "demo.png")
    pulls = [float(x) for x in re.findall(r"^kdf\S+ .* (\S+)$", demo.stdout, re.MULTILINE)]
    assert demo.returncode == 0 and len(pulls) == 5 and max(map(abs, pulls)) < 3
    own = python(ROOT / "fitting/optax_loop.py", ROOT / "fitting/three_pions/fit.toml")
    assert re.search(r"chi2 = (\S+)", own.stdout)[1] in demo.stdout


@pytest.mark.slow
def test_the_python_pages_examples_run():
    readme, page = (
        re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(), re.DOTALL)
        for name in ("README.md", "docs/python.md")
    )
    done = python("-c", "\n".join([*readme, *page, "print(len(jaxqc3.spectrum(model, 5.0)))"]))
    assert done.returncode == 0, done.stderr
    assert "χ²/dof" in done.stdout and done.stdout.endswith("\n3\n")
