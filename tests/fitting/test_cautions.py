"""Each caution is given when it is due, and only then."""

import io
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")

T = np.linspace(0, 3, 80)
MEAN = 1000 * np.exp(-2 * T) + 0.3
COUNTS = np.random.default_rng(0).poisson(MEAN)


def decay(p):
    return p[0] * jnp.exp(-p[1] * T) + p[2]


def shares(p):
    """Two fractions whose sum is at most 1, as reflectance and transmittance are."""
    return jnp.stack([p[0], 1 - p[0]]) * (1 - p[1])


def test_a_misfit_shows_with_as_many_parameters_as_points():
    def fit(data):
        return ja.fit(shares, np.array([0.5, 0.1]), data, "gaussian", (0, 1), sigma=0.003)

    impossible, possible = fit([0.85, 0.2]), fit([0.75, 0.2])
    assert_allclose(impossible.chi2, 2 * (0.025 / 0.003) ** 2, rtol=1e-3)
    assert impossible.dof == 1  # a parameter on its bound takes up no noise
    assert "does not describe the data" in str(impossible)
    assert (possible.dof, possible.error_scale) == (0, 1)
    assert len(str(possible).splitlines()) == 2 + 2
    assert "nan" not in str(possible)


def test_a_misfit_shows_with_more_parameters_than_points():
    result = ja.fit(lambda p: p.sum() * np.ones(2), np.ones(3), [1.0, 2.0], "gaussian", sigma=0.01)
    assert_allclose(result.reduced_chi2, 2 * 50**2)
    assert "does not describe the data" in str(result)


def test_noise_cannot_be_estimated_without_freedom():
    assert "give sigma" in str(ja.fit(shares, np.array([0.5, 0.1]), [0.75, 0.2], "gaussian"))


NOT_COUNTS = {
    "peak of 1": COUNTS / COUNTS.max(),
    "a density": COUNTS * 1e-9,
    "an average": np.random.default_rng(1).poisson(MEAN, (10, len(T))).mean(0),
    "an average above 1": np.random.default_rng(1).poisson(MEAN + 9, (10, len(T))).mean(0),
    "rounded and smooth": np.round(MEAN + 9),
}
COUNT_LIKE = {
    "raw": COUNTS,
    "sparse": np.random.default_rng(0).poisson(MEAN / 500),
    "corrected for dead time": COUNTS / (1 - 2e-5 * COUNTS),
}


@pytest.mark.parametrize("kind", NOT_COUNTS | COUNT_LIKE)
def test_data_that_are_not_counts(kind):
    data = (NOT_COUNTS | COUNT_LIKE)[kind]
    start = np.array([data.max(), 1, data.mean()])
    result = ja.fit(decay, start, data, bounds=(0, None))
    assert ("do not look like counts" in str(result)) == (kind in NOT_COUNTS)
    assert "like counts" not in str(ja.fit(decay, start, data, "gaussian"))


def test_real_counts_are_seldom_cautioned():
    rng = np.random.default_rng(2)
    for scale in np.geomspace(0.01, 100, 60):
        result = ja.fit(
            decay, np.array([1e3 * scale, 1, 1]), rng.poisson(scale * MEAN), bounds=(0, None)
        )
        assert result.converged
        assert "counts" not in str(result)
        assert "describe" not in str(result)


@pytest.mark.parametrize("truth", [(2, 1), (0, 0), (2, -2000)])
@pytest.mark.parametrize("sigma", [0.01, 1])
def test_a_line_far_from_the_origin_is_determined(sigma, truth):
    x = np.linspace(1000, 1001, 50)
    y = np.polyval(truth, x) + np.random.default_rng(0).normal(0, sigma, len(x))
    expected, covariance = np.polyfit(x, y, 1, cov=True)
    line = lambda p: p[0] * x + p[1]  # noqa: E731
    result = ja.fit(line, np.ones(2), y, "gaussian")
    assert result.converged
    assert not result.undetermined.any()
    assert "cannot" not in str(result)
    assert_allclose((result.params - expected) / result.stderr, 0, atol=1e-3)
    assert_allclose(result.covariance, covariance, rtol=1e-6)
    least = ja.cramer_rao(line, np.ones(2), "gaussian", sigma=sigma)
    assert_allclose(least[0], sigma / np.linalg.norm(x - x.mean()), rtol=1e-9)


def test_a_bent_valley_is_determined_only_by_precise_data():
    x = np.linspace(1000, 1001, 50)

    def fit(sigma):
        y = 2 * (x - 300) + np.random.default_rng(0).normal(0, sigma, len(x))
        return ja.fit(lambda p: p[0] * (x - p[1]), np.array([1.9, 290]), y, "gaussian", sigma=sigma)

    precise, rough = fit(1e-3), fit(1)
    assert_allclose(precise.stderr[0], 1e-3 / np.linalg.norm(x - x.mean()), rtol=1e-6)
    assert rough.undetermined.all()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_any_result_prints_on_any_terminal(encoding, monkeypatch):
    def model(p):
        return p["μs"] ** 2 * jnp.exp(-T) + p["floor"]

    start, bounds = {"μs": 1.0, "floor": 2.0, "idle": 1.0}, {"floor": (2, None)}
    results = [ja.fit(model, start, MEAN, n, bounds, restarts=4) for n in ("poisson", "gaussian")]
    terminal = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    print(*results, *results[0].rivals)
    assert terminal.buffer.getvalue().count(b"Converged") == 3
