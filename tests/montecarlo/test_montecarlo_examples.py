"""The scripts that compare the theory with Monte Carlo, and the warnings that rest on them."""

import importlib
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxade as ja
from jaxade._diffusion.validity import MAX_ABSORPTION, MIN_OPTICAL_THICKNESS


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


@pytest.mark.slow
def test_a_validity_scan_prints_its_table_and_draws(example, tmp_path, capsys):
    example("validity").main(["--only", "tilt", "--photons", "1000", "--output", str(tmp_path)])
    assert "| 45 | " in capsys.readouterr().out
    assert (tmp_path / "validity_tilt.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("g", "n", "inside", "outside"),
    [
        (0.0, 1, {"thickness": 1.01 * MIN_OPTICAL_THICKNESS}, {"thickness": 2.0}),
        (0.8, 1.4, {"absorption": 0.8 * MAX_ABSORPTION}, {"absorption": 1.5 * MAX_ABSORPTION}),
    ],
)
@pytest.mark.slow
def test_the_warnings_start_where_the_error_passes_ten_percent(example, g, n, inside, outside):
    validity = example("validity")
    for options, poor in ((inside, False), (outside, True)):
        slab = validity.slab((1, 1, 1), g, n, **options)
        errors = validity.errors(slab, 10**5, jax.random.key(0))[:, 0]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ja.transmittance(slab)
        assert (np.abs(errors).max() > 10) == poor
        assert [warning.category for warning in caught] == [ja.ValidityWarning] * poor
