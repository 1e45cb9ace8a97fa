"""Starts that are far off, without a slope, or without the signal."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")

T = np.linspace(0, 5, 200)
TRUTH = {"amplitude": 3e10, "background": 3.0, "shift": 1.5, "width": 0.3}
START = {"background": 1.0, "shift": 1.3, "width": 0.4}
BOUNDS = dict.fromkeys(["amplitude", "background", "width"], (0, None))


def shape(xp, t, amplitude, background, shift, width):
    """Tiny per unit of amplitude, as a signal far from the source is."""
    return amplitude * 1e-7 * xp.exp(-(((t - shift) / width) ** 2)) + background


def pulse(p):
    return shape(jnp, T.astype(p["shift"].dtype), **p)


COUNTS = np.random.default_rng(0).poisson(shape(np, T, **TRUTH))


def assert_found(result, truth=TRUTH):
    assert result.converged
    for name in ("shift", "width"):
        assert abs(result.params[name] - truth[name]) < 4 * result.stderr[name] < 0.02


@pytest.mark.parametrize("bounds", [BOUNDS, None], ids=["bounded", "free"])
@pytest.mark.parametrize("noise", ["poisson", "gaussian"])
def test_any_amplitude_leads_to_the_same_optimum(noise, bounds, precision):
    near = ja.fit(pulse, TRUTH, COUNTS, noise, bounds)
    for amplitude in (0, 1e-6, 1, COUNTS.max(), COUNTS.sum(), 1e9, 1e13, 1e20):
        result = ja.fit(pulse, {**START, "amplitude": amplitude}, COUNTS, noise, bounds)
        assert_found(result)
        for name, error in near.stderr.items():
            assert abs(result.params[name] - near.params[name]) < 0.1 * error


def test_the_optimum_is_scipys():
    expected, _ = curve_fit(lambda *a: shape(np, *a), T, COUNTS, list(TRUTH.values()), ftol=1e-14)
    result = ja.fit(pulse, {**START, "amplitude": 1}, COUNTS, "gaussian", BOUNDS)
    assert_allclose(jax.tree.leaves(result.params), expected, rtol=1e-4)


def test_an_amplitude_on_a_logarithmic_scale():
    def model(p):
        return pulse({**p, "amplitude": jnp.exp(p["amplitude"])})

    for logarithm in (-10, 0, 45):
        assert_found(ja.fit(model, {**START, "amplitude": logarithm}, COUNTS))


def two_pulses(p):
    return jnp.stack(
        [
            pulse({**p, "amplitude": a, "shift": s})
            for a, s in zip(p["amplitude"], p["shift"], strict=True)
        ]
    )


def test_one_amplitude_of_several_is_far_off():
    start = {**START, "amplitude": np.array([2e10, 1]), "shift": np.array([1.3, 1.3])}
    result = ja.fit(two_pulses, start, np.stack([COUNTS, COUNTS]), bounds=BOUNDS)
    assert result.converged
    assert_allclose(result.params["shift"], 1.5, atol=0.01)


@pytest.mark.slow
def test_far_amplitudes_side_by_side_and_with_optax():
    starts = np.array([1, 3e3, 1e10, 1e20])
    results = jax.vmap(lambda a: ja.fit(pulse, {**START, "amplitude": a}, COUNTS, bounds=BOUNDS))(
        starts
    )
    for k in range(len(starts)):
        assert_found(jax.tree.map(lambda leaf, k=k: leaf[k], results))
    start = {**START, "amplitude": 1}
    assert_found(ja.fit(pulse, start, COUNTS, bounds=BOUNDS, optimizer=optax.lbfgs()))


@pytest.mark.parametrize("noise", ["poisson", "gaussian"])
@pytest.mark.parametrize("shift", [-1e6, -30, 9])
def test_a_pulse_outside_the_window_never_converges(shift, noise):
    result = ja.fit(pulse, {**TRUTH, "shift": shift}, COUNTS, noise, {**BOUNDS, "width": (0, 0.5)})
    assert not result.converged
    assert result.lost_signal
    assert "lost the signal" in str(result)


def test_nor_does_one_lost_curve_of_two():
    start = {**START, "amplitude": np.full(2, 3e10), "shift": np.array([1.3, 500])}
    result = ja.fit(two_pulses, start, np.stack([COUNTS, COUNTS]), bounds=BOUNDS)
    assert result.lost_signal
    assert not result.converged


def test_a_rough_model_with_an_unused_parameter_has_not_lost_the_signal():
    def model(p):
        return pulse({name: p[name] for name in TRUTH})

    counts = np.round(COUNTS * (1 + 0.2 * np.sin(20 * T)))
    result = ja.fit(model, {**TRUTH, "unused": 1}, counts, bounds=BOUNDS)
    assert result.error_scale > 1
    assert result.converged


X = np.linspace(0, 2, 40)
NOISE = np.random.default_rng(0).normal(0, 0.01, len(X))
WITHOUT_SLOPE = {  # the model, its start and bounds, and the truth up to sign and order
    "a square": (lambda p: p[0] * jnp.exp(-((p[1] * X) ** 2)), [1.0, 0], None, [2, 0.7]),
    "on a lower bound": (lambda p: p[0] + p[1] ** 2 * X, [1.0, 0], (0, None), [2, 0.7]),
    "on an upper bound": (lambda p: p[0] + p[1] ** 2 * X, [-1.0, 0], (None, 0), [-2, -0.7]),
    "a product": (lambda p: p[0] * jnp.sin(p[1] * X), [0.0, 0], None, [2, 0.7]),
    "zero by rounding": (lambda p: p[0] + jnp.cos(p[1]) * X, [1.0, np.pi], (0, 4), [2, 2.2]),
    "twins": (lambda p: jnp.exp(-p[0] * X) + jnp.exp(-p[1] * X), [1.0, 1], None, [3, 0.4]),
}


@pytest.mark.parametrize("case", WITHOUT_SLOPE)
def test_a_parameter_that_starts_without_a_slope_moves(case):
    model, start, bounds, truth = WITHOUT_SLOPE[case]
    result = ja.fit(model, np.array(start), model(truth) + NOISE, "gaussian", bounds, sigma=0.01)
    assert result.converged
    assert_allclose(np.sort(abs(result.params)), np.sort(np.abs(truth)), rtol=0.03)


def test_an_unused_parameter_stays_where_it_started():
    result = ja.fit(lambda p: p[0] * X, np.array([1.0, 5]), 2 * X + NOISE, "gaussian")
    assert result.converged
    assert result.params[1] == 5


@pytest.mark.slow
def test_diffuse_reflectance_from_an_amplitude_of_one(precision):
    instrument = ja.Instrument(256, 0.02, np.exp(-0.5 * ((np.arange(60) - 30) / 2.5) ** 2))

    def model(p):
        body = ja.HalfSpace(ja.Medium(p["mus"], mua=p["mua"], n=1.4))
        settings = {name: p[name] for name in ("amplitude", "shift", "background")}
        return instrument(lambda t: ja.reflectance(body, x=20, y=0, t=t), **settings)

    truth = {"mus": 1.0, "mua": 0.01, "amplitude": 3e10, "shift": 0.02, "background": 3.0}
    counts = np.random.default_rng(0).poisson(model(truth))
    bounds = dict.fromkeys(["mus", "mua", "amplitude", "background"], (0, None))
    for amplitude in (1, counts.max(), counts.sum(), 1e17):
        start = {"mus": 1.5, "mua": 0.02, "amplitude": amplitude, "shift": 0, "background": 1}
        result = ja.fit(model, start, counts, bounds=bounds)
        assert result.converged
        for name, value in truth.items():
            assert abs(result.params[name] - value) < 3 * result.stderr[name] < np.inf
