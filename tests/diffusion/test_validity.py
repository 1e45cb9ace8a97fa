"""Diffusion theory warns where it is more than 10% off, and `is_diffusive` agrees."""

import runpy
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxade as ja
from jaxade._diffusion.validity import MAX_ABSORPTION, MIN_OPTICAL_THICKNESS

pytestmark = pytest.mark.usefixtures("quick_compile")
ROOT = Path(__file__).parents[2]
TISSUE = ja.Medium(5.0, 0.8, 0.01, 1.4)
FIBRES = ja.Medium.uniaxial(2.0, 20.0, (0.866, 0, 0.5), 0.8, n=1.4)
CROSSED = [
    ja.Layer(ja.Medium(mus, 0.8, n=1.4), d) for mus, d in (((2, 20, 20), 0.3), ((20, 20, 2), 40))
]


def warnings_of(signal, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        signal(*arguments, **keywords)
    return caught


@pytest.mark.parametrize(
    ("sample", "at", "cause"),
    [
        (ja.HalfSpace(TISSUE), {"fx": 0.01}, None),
        (ja.HalfSpace(TISSUE), {"fx": 0.1}, "reflectance"),
        (ja.Slab(TISSUE, 20), {}, None),
        (ja.Slab(TISSUE, 20), {"frequency": 0.2}, None),
        (ja.Slab(TISSUE, 20), {"frequency": 10.0}, "off in the"),
        (ja.Slab(FIBRES, 80), {}, "transmittance.*tilted axes.*boundary=ja.RadiativeTransfer"),
        pytest.param(ja.Stack(CROSSED), {}, "a thin layer", marks=pytest.mark.slow),
    ],
)
def test_the_warning_names_its_cause_and_is_diffusive_agrees(sample, at, cause):
    assert jax.jit(ja.is_diffusive)(sample, **at) == (cause is None)
    if cause is None:
        ja.reflectance(sample, **at)
    else:
        with pytest.warns(ja.ValidityWarning, match=cause) as record:
            ja.reflectance(sample, **at)
        assert "solver=ja.RadiativeTransfer()" in str(record[0].message)


def test_verdicts_have_the_shape_of_the_frequencies_and_refuse_bad_rows():
    def verdicts(thickness):
        return ja.is_diffusive(ja.Slab(TISSUE, thickness), np.array([0, 0.2]))

    found = jax.vmap(verdicts)(np.array([20, 0.5, -1, np.nan]))
    assert found.tolist() == [[True, False]] + [[False, False]] * 3


@pytest.mark.slow
def test_few_misses_on_samples_that_the_rule_was_not_fitted_to():
    cases, errors = runpy.run_path(ROOT / "benchmarks" / "verdicts.py")["measure"](
        "slab", 80, seed=2
    )
    is_silent = np.asarray(jax.vmap(lambda sample, wave: ja.is_diffusive(sample, **wave))(*cases))
    error = errors.max(1)
    assert (error > 0.1).sum() > 15
    assert error[is_silent].max() < 0.12
    assert is_silent[error < 0.03].mean() > 0.75


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(ROOT / "examples" / "validity.py")


@pytest.mark.slow
def test_a_validity_scan_prints_its_table_and_draws(example, tmp_path, capsys):
    example["main"](["--only", "tilt", "--rtol", "0.1", "--output", str(tmp_path)])
    assert "= 45 | " in capsys.readouterr().out
    assert (tmp_path / "validity.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("g", "n", "inside", "outside"),
    [
        (0.0, 1, {"thickness": 1.01 * MIN_OPTICAL_THICKNESS}, {"thickness": 2.0}),
        (0.8, 1.4, {"absorption": 0.8 * MAX_ABSORPTION}, {"absorption": 1.5 * MAX_ABSORPTION}),
    ],
)
@pytest.mark.slow
def test_the_warnings_start_where_the_error_passes_ten_percent(example, g, n, inside, outside):
    for options, poor in ((inside, False), (outside, True)):
        slab = example["slab"]((1, 1, 1), g, n, **options)
        theory, truth = (
            example["totals"](slab, s) for s in (ja.Diffusion(), ja.RadiativeTransfer())
        )
        assert (abs(theory / truth - 1).max() > 0.1) == poor
        caught = warnings_of(ja.transmittance, slab)
        assert [warning.category for warning in caught] == [ja.ValidityWarning] * poor
