"""The README, the manual and the short examples run as a reader would run them."""

import ast
import doctest
import re
import runpy
import sys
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
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch, quick_compile):
    """JAX's default settings, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)
    plt.close("all")


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def run_page(page):
    names = {}
    for block in blocks(page):
        exec(block, names)
    return names


def test_every_code_block_is_run_here():
    this = Path(__file__).read_text("utf-8")
    for page in PAGES:
        fences = set(re.findall(r"^```(\w+)", page.read_text("utf-8"), re.MULTILINE))
        assert fences <= {"python", "sh", "text"}
        if "python" in fences:
            assert f'run_page("{page.relative_to(ROOT).as_posix()}")' in this


def test_commands_name_scripts_and_targets_that_exist():
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    for page in PAGES:
        text = page.read_text("utf-8")
        assert set(re.findall(r"(?:^|`)make ([\w-]+)(?:`|  )", text, re.MULTILINE)) <= set(targets)
        for script in re.findall(r"\b(?:examples|benchmarks)/[\w/]+\.py", text):
            assert (ROOT / script).exists(), f"{page.name}: {script}"


def test_readme():
    found = run_page("README.md")
    assert_allclose(found["diffusion"], np.diag([42.1, 59.1, 84.7]), atol=0.05)
    assert_allclose(found["curve"].sum() * 3 / 1023, 0.0232, rtol=2e-3)
    assert_allclose(found["total"], 0.02297, atol=2e-4)  # by Monte Carlo, to 8e-5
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


@pytest.mark.parametrize("name", ["signals", "counts", "layers"])
def test_each_tutorial_is_the_code_of_its_page(name):
    script = ast.parse((ROOT / "examples" / "tutorials" / f"{name}.py").read_text("utf-8"))
    page = ast.parse("\n".join(blocks(f"docs/tutorials/{name}.md")))
    assert list(map(ast.dump, script.body[1:])) == list(map(ast.dump, page.body))


@pytest.mark.slow
def test_the_tutorial_on_signals(capsys):
    found = run_page("docs/tutorials/signals.md")
    assert capsys.readouterr().out == "".join(blocks("docs/tutorials/signals.md", "text"))
    assert_allclose(found["mended"][30:], found["truth"][30:], rtol=0.02)
    assert matplotlib.image.imread("output/tutorial_spot.png").std() > 0.05


@pytest.mark.slow
def test_the_tutorial_on_counts_needs_its_restarts_and_its_final_fit():
    jax.config.update("jax_disable_most_optimizations", False)
    with pytest.warns(ja.InversionWarning):
        found = run_page("docs/tutorials/counts.md")
    alone, quick, final = (found[name] for name in ("alone", "quick", "final"))
    assert alone.params["along"] > alone.params["across"]
    assert abs(quick.params["across"] - found["truth"]["across"]) > 10 * quick.stderr["across"]
    for name, truth in found["truth"].items():
        assert abs(final.params[name] - truth) < 3 * final.stderr[name] < 0.05 * truth


@pytest.mark.slow
def test_buried_fibres_are_recovered():
    found = run_page("docs/tutorials/layers.md")
    result = found["result"]
    for name, truth in found["truth"].items():
        assert abs(result.params[name] - truth) < 3 * result.stderr[name] < 0.15 * truth


@pytest.mark.slow
def test_the_examples_in_docstrings():
    runner, names = doctest.DocTestRunner(), {"ja": ja, "jax": jax, "np": np}
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxade."):
            for example in doctest.DocTestFinder().find(module, globs=names):
                runner.run(example)
    failed, tried = runner.summarize()
    assert failed == 0 < tried


def test_sweeps_page(monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", lambda: None)  # there is no cluster here
    found = run_page("docs/sweeps.md")
    assert found["result"]["slope"].shape == (100, 91, 3)
    assert_allclose(
        found["result"]["total"][3, 80], found["signals"](2 + 54 / 99, 0.8)["total"], 1e-5
    )


def test_ml_page():
    assert (run_page("docs/ml.md")["slope"].medium.mus < 0).all()


@pytest.mark.slow
def test_monte_carlo_page():
    jax.config.update("jax_disable_most_optimizations", False)
    found = run_page("docs/montecarlo.md")
    assert_allclose(found["result"].transmittance, 0.0230, atol=3e-4)
    seen = found["seen"]
    assert_allclose(seen.reflectance + seen.outside_aperture + seen.absorptance, 1, atol=0.01)


def test_authors_page():
    assert_allclose(ja.transmittance(run_page("docs/authors.md")["slab"]), 0.0232, atol=5e-5)


def test_performance_page(monkeypatch):
    settings, known = {}, set(jax.config.values)
    with monkeypatch.context() as patch:
        patch.setattr(jax.config, "update", settings.__setitem__)
        run_page("docs/performance.md")
    assert settings
    assert set(settings) <= known


def test_the_formulas_of_the_theory_page():
    medium, thickness, t = ja.Medium((12, 8, 5), 0.85, 0.01, 1.4), 20.0, 0.7
    found, slab = ja.transport(medium), ja.Slab(medium, thickness)
    dz, z0, ze = map(float, (found.diffusion[2, 2], found.z0, found.ze))
    width, rate = thickness + 2 * ze, 0.01 * medium.speed
    plus, minus = 2 * np.arange(-9, 10) * width + np.array([[z0], [-2 * ze - z0]])

    def j(d):
        return d / (2 * t * np.sqrt(4 * np.pi * dz * t)) * np.exp(-(d**2) / (4 * dz * t) - rate * t)

    assert_allclose(ja.reflectance(slab, t=t), sum(j(plus) - j(minus)), 1e-4)
    assert_allclose(
        ja.transmittance(slab, t=t), sum(j(thickness - plus) - j(thickness - minus)), 1e-4
    )
    kappa = np.sqrt(rate / dz)
    totals = np.cosh(kappa * ze) * np.sinh(kappa * np.array([thickness + ze - z0, z0 + ze]))
    signals = ja.reflectance(slab), ja.transmittance(slab)
    assert_allclose(signals, totals / np.sinh(kappa * width), 1e-4)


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
                assert anchor in [re.sub(",? ", "-", heading.lower()) for heading in headings]


def test_every_public_name_is_in_the_manual_and_the_reference():
    for folder in ("docs", "docs/reference"):
        text = " ".join(page.read_text("utf-8") for page in (ROOT / folder).glob("*.md"))
        assert [name for name in ja.__all__ if not re.search(rf"\b{name}\b", text)] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {ja.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
