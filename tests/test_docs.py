"""The README, the manual and the short examples run as a reader would run them."""

import re
import runpy
from pathlib import Path

import iadpython
import jax
import matplotlib.image
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxade as ja

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch, quick_compile):
    """JAX's default settings, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)
    plt.close("all")


def run_page(name):
    """Run the `python` blocks of a page. Fragments that cannot run are fenced as `py`."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / name).read_text("utf-8"), re.DOTALL):
        exec(block, names)
    return names


def test_readme():
    found = run_page("README.md")
    assert_allclose(found["diffusion"], np.diag([42.1, 59.1, 84.7]), atol=0.05)
    assert_allclose(found["curve"].sum() * 3 / 1023, 0.0232, rtol=2e-3)
    assert (found["slopes"] < 0).all()
    assert_allclose(found["depths"][0], 1 / 5, rtol=1e-6)


def test_api_page():
    assert_allclose(ja.transmittance(run_page("docs/api.md")["slab"]), 0.0232, atol=5e-5)


@pytest.mark.slow
def test_radiative_page():
    found = run_page("docs/radiative.md")
    assert_allclose(found["total"], 0.4674, atol=2e-4)
    assert_allclose(found["specular"], 0.0413, atol=1e-4)


def test_validity_page():
    assert run_page("docs/validity.md")["verdicts"].tolist() == [True, False]


@pytest.mark.slow
def test_inverse_adding_doubling_agrees_with_iadpython():
    found = runpy.run_path(str(ROOT / "examples" / "inverse_adding_doubling.py"))
    sample = iadpython.Sample(g=0.9, n=1.4, n_above=1.5, n_below=1.5, quad_pts=16)
    experiment = iadpython.Experiment(*found["MEASURED"], sample=sample, default_g=0.9)
    albedo, depth, _ = experiment.invert_rt()
    assert found["result"].converged
    assert_allclose(found["result"].params["mus"], albedo * depth, rtol=5e-3)
    assert_allclose(found["result"].params["mua"], (1 - albedo) * depth, rtol=5e-3)


@pytest.mark.slow
def test_buried_fibres_are_recovered():
    found = runpy.run_path(str(ROOT / "examples" / "buried_fibres.py"))
    result = found["result"]
    for name, truth in found["TRUTH"].items():
        assert abs(result.params[name] - truth) < 3 * result.stderr[name] < 0.15 * truth


def test_accuracy_page():
    assert run_page("docs/accuracy.md")["found"].error < 2e-4


@pytest.mark.slow
def test_fitting_page():
    found = run_page("docs/fitting.md")
    for name, truth in found["truth"].items():
        assert abs(found["result"].params[name] - truth) < 3 * found["result"].stderr[name]


@pytest.mark.parametrize("name", ["quickstart", "tilted_fibres", "two_solvers"])
@pytest.mark.slow
def test_examples_draw_their_picture(name):
    found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert matplotlib.image.imread(f"output/{name}.png").std() > 0.05
    if "result" in found:
        assert_allclose(found["result"].params["mus"], found["MUS"], rtol=0.02)


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_public_name_is_in_the_manual():
    manual = " ".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in ja.__all__ if not re.search(rf"\b{name}\b", manual)] == []
