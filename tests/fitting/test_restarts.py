"""Several optima: the best is returned, and those that fit as well are named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")

X = np.linspace(0, 3, 60)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(X))


def fit(model, start, mean, bounds=None, restarts=16):
    return ja.fit(model, start, mean + NOISE, "gaussian", bounds, sigma=0.05, restarts=restarts)


def wave(frequency):
    return jnp.sin(frequency * X)


def mirrored(p):
    """Even in p, but for a term that shows only where p is large."""
    return p**2 * X + 1e-3 * p**3 * X**2


def test_the_best_of_many_optima_is_found_and_the_poor_ones_are_no_rivals():
    data = np.sin(9 * X) + NOISE
    grid = np.linspace(0, 12, 120_001)
    best = grid[((np.sin(grid[:, None] * X) - data) ** 2).sum(1).argmin()]
    alone = fit(wave, 1.0, np.sin(9 * X), (0, 12), restarts=0)
    assert abs(alone.params - best) > 1
    assert alone.rivals == ()
    assert "try restarts" in str(alone)
    result = fit(wave, 1.0, np.sin(9 * X), (0, 12))
    assert_allclose(result.params, best, atol=1e-4)
    assert result.rivals == ()
    assert "rival" not in str(result)


def test_a_rival_is_a_whole_result_and_is_printed():
    result = fit(mirrored, 1.0, mirrored(-1.5))
    (rival,) = result.rivals
    assert result.rival_count == 1
    assert_allclose(sorted([result.params, rival.params]), [-1.5, 1.5], atol=0.02)
    assert result.chi2 <= rival.chi2 < result.chi2 + 9
    own = fit(mirrored, float(rival.params), mirrored(-1.5), restarts=0)
    for name in ("stderr", "chi2", "data", "prediction"):
        assert_allclose(getattr(rival, name), getattr(own, name), rtol=1e-4)
    assert "cannot tell this optimum apart" in str(result)
    assert f"{rival.params:.6g}" in str(result)
    assert str(rival).startswith("Converged")


def test_restarts_are_the_same_every_time():
    first, second = (fit(mirrored, 1.0, mirrored(-1.5)) for _ in range(2))
    jax.tree.map(assert_array_equal, first, second)


def test_an_angle_a_period_away_is_no_rival_but_an_exchange_is():
    def lobes(p):
        return p["a"] * jnp.cos(X - p["angle"]) ** 2 + p["b"] * jnp.sin(X - p["angle"]) ** 2

    result = fit(lobes, {"a": 2, "b": 2, "angle": 0}, lobes({"a": 1, "b": 3, "angle": 0.5}))
    found = sorted((r.params["a"], r.params["angle"]) for r in (result, *result.rivals))
    assert_allclose(found, [(1, 0.5), (3, 0.5 - np.pi / 2)], atol=0.03)


def test_points_along_one_valley_are_no_rivals():
    result = fit(lambda p: p[0] * p[1] * X + p[2], np.ones(3), 2 * X + 1)
    assert result.undetermined.tolist() == [True, True, False]
    assert result.rivals == ()


def test_starts_at_which_the_model_fails_are_passed_over():
    result = fit(lambda p: jnp.sqrt(p) * X, 1.0, 2 * X)
    assert_allclose(result.params, 4, atol=0.05)


def test_side_by_side_under_vmap_as_in_a_plain_call():
    means = np.stack([mirrored(-1.5), mirrored(5.0), np.nan * X])
    results = jax.vmap(lambda mean: fit(mirrored, 1.0, mean))(means)
    assert results.rival_count.tolist() == [1, 0, 0]
    assert results.converged.tolist() == [True, True, False]
    assert "1 have a rival" in str(results)
    with pytest.raises(ValueError, match="rival_count"):
        _ = results.rivals
    traced, plain = jax.tree.map(lambda a: a[0], results), fit(mirrored, 1.0, means[0])
    for one, other in zip((traced, *traced.rivals), (plain, *plain.rivals), strict=True):
        assert_allclose([one.params, one.stderr], [other.params, other.stderr], rtol=1e-6)


@pytest.mark.parametrize("restarts", [-1, 2.5, True])
def test_bad_restarts(restarts):
    with pytest.raises(ValueError, match="restarts must be a number of starts"):
        fit(wave, 1.0, 0 * X, restarts=restarts)


@pytest.mark.parametrize("signal", [ja.reflectance, ja.transmittance])
@pytest.mark.slow
def test_fibres_at_every_angle(signal):
    """In reflection, sheets at right angles fit as well. In transmission they fit worse."""
    x, y = np.array([[15.0, 0, 11, -11], [0, 15, 11, 11]])[..., None]
    instrument = ja.Instrument(128, 0.03, [1, 4, 6, 3, 1])

    def model(p):
        axis = jnp.cos(p["angle"]), jnp.sin(p["angle"]), 0
        fibres = ja.Medium.uniaxial(p["along"], p["across"], axis, 0.85, p["mua"], 1.4)
        body = ja.HalfSpace(fibres) if signal is ja.reflectance else ja.Slab(fibres, 20)
        curves = lambda t: signal(body, x=x, y=y, t=t)  # noqa: E731
        return instrument(curves, amplitude=p["amplitude"], shift=p["shift"], background=1)

    start = {"along": 8, "across": 8, "angle": 0, "mua": 0.02, "amplitude": 1e9, "shift": 0}
    bounds = dict.fromkeys(["along", "across", "mua", "amplitude"], (0, None))
    for seed, angle in enumerate([0.0, 0.5, 1.2, np.pi / 2, 2.4]):
        truth = {"along": 4, "across": 12, "angle": angle, "mua": 0.01, "amplitude": 3e9}
        counts = np.random.default_rng(seed).poisson(model({**truth, "shift": 0.02}))
        result = ja.fit(model, start, counts, bounds=bounds, restarts=16)
        misses = [abs(np.sin(r.params["angle"] - angle)) for r in (result, *result.rivals)]
        if signal is ja.reflectance:
            assert_allclose(sorted(misses), [0, 1], atol=0.02)
        else:
            assert misses[0] < 0.02
