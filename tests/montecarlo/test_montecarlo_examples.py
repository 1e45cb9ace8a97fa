"""The scripts that compare the theory with Monte Carlo, and the warnings that rest on them."""

import importlib
from pathlib import Path

import jax
import pytest


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    with jax.enable_x64(False):
        yield importlib.import_module


@pytest.mark.slow
def test_the_figures_of_the_paper_are_drawn(example, tmp_path):
    script = example("paper_figures")
    names = [name for name in script.FIGURES if name != "slab_g09"]  # the code of slab_g0
    script.main(["--photons", "4000", "--output", str(tmp_path), "--only", *names])
    assert all((tmp_path / f"paper_{name}.png").stat().st_size > 10_000 for name in names)
