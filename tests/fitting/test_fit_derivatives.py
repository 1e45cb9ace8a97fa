"""Derivatives through a fit, against SciPy's fits of shifted problems and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")

T = np.linspace(0, 3, 12)
# The ripple leaves residuals, so that Fisher's curvature would give wrong derivatives.
COUNTS = np.round(200 * np.exp(-T) * (1 + 0.3 * np.sin(4 * T)) + 5)
START = np.array([100.0, 0.5])
INPUTS = np.concatenate([COUNTS, [5.0, 1.2, 0.1]])  # a known background, a prior and its width


def decay(p, background, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + background


def fit(inputs, **options):
    counts, (background, mean, width) = inputs[:-3], inputs[-3:]
    return ja.fit(
        lambda p: decay(p, background), START, counts, priors={1: (mean, width)}, **options
    )


def by_scipy(inputs):
    counts, (background, mean, width) = inputs[:-3], inputs[-3:]

    def score(p):
        slopes = np.exp(-p[1] * T) * np.stack([np.ones_like(T), -p[0] * T])
        return slopes @ (1 - counts / decay(p, background, np)) + [0, (p[1] - mean) / width**2]

    return root(score, [200, 1.0], tol=1e-13).x


def differences(function, inputs, step=1e-4):
    steps = step * np.eye(len(inputs))
    return np.stack([function(inputs + h) - function(inputs - h) for h in steps], -1) / (2 * step)


def test_gradients_in_the_data_the_priors_and_a_closed_over_constant():
    slopes = jax.jit(jax.jacrev(lambda inputs: fit(inputs).params))
    assert_allclose(slopes(INPUTS), differences(by_scipy, INPUTS), rtol=1e-3, atol=1e-7)
    assert np.isnan(slopes(-INPUTS)).all()


@pytest.mark.slow
def test_every_number_of_the_result_has_its_derivative():
    def numbers(inputs):
        r = fit(inputs)
        parts = r.stderr, r.covariance, r.chi2, r.dof, r.error_scale, r.prediction, r.residuals
        return jnp.concatenate([part.ravel() for part in parts])

    expected = differences(numbers, INPUTS, 1e-3)
    found = jax.jacrev(numbers)(INPUTS)  # not jitted
    assert_allclose(found, expected, rtol=5e-3, atol=2e-4 * abs(expected).max())


@pytest.mark.slow
def test_second_derivatives():
    """A constant fitted to counts as exp(p) is the logarithm of their mean."""

    def logarithm(scale):
        return ja.fit(lambda p: jnp.exp(p) * np.ones(3), 1.0, scale * np.array([2.0, 3, 7])).params

    assert_allclose(jax.jit(jax.hessian(logarithm))(2.0), -1 / 4, rtol=1e-4)


@pytest.mark.slow
def test_bounds_idle_parameters_masks_and_failures_in_one_batch(precision):
    x = np.arange(5, dtype=precision.dtype)

    def offset(data, upper, sigma):
        model = lambda p: p["slope"] * x + p["offset"] + 0 * p["idle"]  # noqa: E731
        start, bounds = {"slope": 0.0, "offset": 0.0, "idle": 1.0}, {"slope": (None, upper)}
        return ja.fit(model, start, data, "gaussian", bounds, x < 4, sigma=sigma).params["offset"]

    data = np.array([1, 3.5, 4.5, 7, np.nan], precision.dtype)
    batch = jax.jit(jax.vmap(jax.grad(offset, (0, 1, 2)), (None, 0, None)))
    in_data, in_bound, in_sigma = batch(data, np.array([9, 1, -1], precision.dtype), 0.1)
    assert_allclose(in_data[:2], [[0.7, 0.4, 0.1, -0.2, 0], [0.25, 0.25, 0.25, 0.25, 0]], atol=1e-5)
    assert_allclose(in_bound[:2], [0, -1.5], atol=1e-5)
    assert_allclose(in_sigma[:2], 0, atol=2e-3)
    assert np.isnan(in_data[2, :4]).all()  # its start is outside its bounds


@pytest.mark.slow
def test_a_fit_that_has_not_converged_has_no_gradient():
    assert np.isnan(jax.jit(jax.grad(lambda i: fit(i, max_steps=1).params[1]))(INPUTS)).all()


@pytest.mark.slow
def test_through_restarts_and_a_surrogate():
    x = np.linspace(0, 1, 20)

    def slope(gain):
        exact, rough = (lambda p: gain * p**3 * x), (lambda p: p**3 * x)
        return ja.fit(exact, 1.0, 8 * x, "gaussian", sigma=1e-3, restarts=4, surrogate=rough).params

    found = jax.jit(jax.value_and_grad(slope))(1.2)
    assert_allclose(found, [2 * 1.2 ** (-1 / 3), -2 / 3 * 1.2 ** (-4 / 3)], rtol=1e-5)


@pytest.mark.slow
def test_the_least_errors_of_a_design_have_a_gradient():
    def error(x):
        return ja.cramer_rao(lambda p: p[0] * x + p[1], np.ones(2), "gaussian", sigma=1.0)[0]

    x = np.array([0.0, 1, 5])
    assert_allclose(jax.grad(error)(x), -(x - 2) / ((x - 2) @ (x - 2)) ** 1.5, rtol=1e-9)


@pytest.mark.slow
def test_an_uncertain_index_and_thickness():
    """The curve depends on the thickness through D/L², so μs goes as 1/L² but for the faces."""
    t = np.linspace(0.5, 4, 60)

    def model(p, known):
        slab = ja.Slab(ja.Medium(p["mus"], mua=p["mua"], n=known[0]), known[1])
        return p["amplitude"] * ja.transmittance(slab, t=t)

    truth, known = {"mus": 1.0, "mua": 0.005, "amplitude": 1e8}, np.array([1.4, 30.0])
    counts = np.random.default_rng(0).poisson(model(truth, known))

    def mus(known):
        fixed = jax.tree_util.Partial(model, known=known)
        return ja.fit(fixed, truth, counts, bounds=(0, None)).params["mus"]

    slopes = jax.jit(jax.grad(mus))(known)
    assert_allclose(slopes, differences(mus, known, 1e-3), rtol=2e-3)
    assert_allclose(slopes[1] * 30, -2, atol=0.2)
