"""A slow model fitted through a fast one that is biased."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")

T = np.linspace(0.05, 4, 120)
TRUTH, START, POSITIVE = np.array([2e4, 1.5, 0.4]), np.array([1e4, 1.0, 1.0]), (0, None)


def exact(p, xp=np):
    """In NumPy, so that it can be neither traced nor differentiated."""
    amplitude, decay, rise = xp.asarray(p)
    return amplitude * xp.exp(-decay * T - rise / T) * (1 + 0.1 * xp.exp(-decay * T)) + 1


def rough(p):
    """Its decay is 15% too slow and its rise 10% too late, as diffusion theory's can be."""
    t = T.astype(p.dtype)
    return p[0] * jnp.exp(-0.85 * p[1] * t - 1.1 * p[2] / t) + 1


def traceable(p):
    return exact(p, jnp)


COUNTS = np.random.default_rng(0).poisson(exact(TRUTH))


def test_the_bias_goes_in_a_few_plain_evaluations(precision):
    calls = []

    def counted(p):
        calls.append(np.asarray(p))
        return exact(p)

    biased = ja.fit(rough, START, COUNTS, bounds=POSITIVE)
    assert abs(biased.params[1] - TRUTH[1]) > 30 * biased.stderr[1]
    result = ja.fit(counted, START, COUNTS, bounds=POSITIVE, surrogate=rough)
    assert result.converged
    assert result.params.dtype == precision.dtype
    assert result.evaluations == len(calls) <= 5
    assert len({call.tobytes() for call in calls}) == len(calls)
    assert f"{len(calls)} evaluations of the exact model" in str(result)
    assert_allclose(result.prediction, exact(result.params), rtol=1e-5)
    with jax.enable_x64(True):
        direct = jax.device_get(ja.fit(traceable, START, COUNTS, bounds=POSITIVE))
    assert (abs(np.asarray(result.params) - direct.params) < 0.2 * direct.stderr).all()
    assert_allclose(result.stderr, direct.stderr, rtol=0.15)  # as good as the surrogate's slopes
    assert_allclose(result.chi2, direct.chi2, atol=0.1)


def test_error_bars_cover():
    fits = [
        ja.fit(exact, START, counts, bounds=POSITIVE, surrogate=rough)
        for counts in np.random.default_rng(1).poisson(exact(TRUTH), (150, len(T)))
    ]
    assert all(result.converged for result in fits)
    pulls = np.array([(result.params - TRUTH) / result.stderr for result in fits])
    assert_allclose((abs(pulls) < 1).mean(0), 0.683, atol=3 * np.sqrt(0.683 * 0.317 / 150))
    assert_allclose(pulls.mean(0), 0, atol=3 / np.sqrt(150))


@pytest.mark.parametrize("factor", [0.3, 3])
def test_slopes_that_are_wrong_by_a_factor_are_learnt(factor):
    x = np.linspace(-1, 1, 30)
    data = 2 * x + np.random.default_rng(0).normal(0, 0.1, len(x))
    result = ja.fit(
        lambda p: p * x, 1.0, data, "gaussian", sigma=0.1, surrogate=lambda p: factor * p * x
    )
    assert result.converged
    assert_allclose(
        [result.params, result.stderr], [x @ data / (x @ x), 0.1 / np.linalg.norm(x)], rtol=1e-5
    )


@pytest.mark.parametrize("noise", ["poisson", "gaussian"])
def test_data_without_noise_give_the_truth(noise):
    result = ja.fit(exact, START, exact(TRUTH), noise, POSITIVE, surrogate=rough)
    assert result.converged
    assert_allclose(result.params, TRUTH, rtol=2e-5)


def test_masks_priors_and_bounds_hold():
    options = {
        "bounds": [POSITIVE, (0, 1.45), POSITIVE],
        "priors": {2: (0.39, 1e-3)},
        "mask": T > 0.3,
    }
    result = ja.fit(
        lambda p: np.where(T > 0.3, exact(p), np.nan), START, COUNTS, surrogate=rough, **options
    )
    direct = ja.fit(traceable, START, COUNTS, **options)
    assert result.converged
    assert result.at_bound.tolist() == [False, True, False]
    assert (abs(result.params - direct.params) < 0.3 * direct.stderr).all()


def test_tails_that_ring_about_zero_do_no_harm():
    t = np.linspace(0, 30, 300)
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-t))
    result = ja.fit(
        lambda p: p[0] * (np.exp(-p[1] * t) + 1e-8 * np.sin(9 * t)),
        np.array([1e4, 2]),
        counts,
        surrogate=lambda p: p[0] * jnp.exp(-0.9 * p[1] * t),
    )
    assert result.converged
    assert (abs(result.params - np.array([1e4, 1])) < 3 * result.stderr).all()
    assert result.error_scale == 1


def test_only_the_warnings_at_the_optimum_are_given():
    def model(p):
        warnings.warn(f"decay {p[1]:.6f}", ja.QuadratureWarning, stacklevel=1)
        return exact(p)

    with pytest.warns(ja.QuadratureWarning) as caught:
        result = ja.fit(model, START, COUNTS, bounds=POSITIVE, surrogate=rough)
    assert [str(warning.message) for warning in caught] == [f"decay {result.params[1]:.6f}"]


def test_an_exact_model_that_never_settles_is_not_converged():
    rng = np.random.default_rng(0)
    result = ja.fit(lambda p: exact(p) * rng.uniform(0.9, 1.1), START, COUNTS, surrogate=rough)
    assert not result.converged
    assert result.evaluations <= 16
    assert "closer to the model" in str(result)


def test_the_exact_model_decides_between_rivals():
    x = np.linspace(0, 3, 60)
    data = 4 * x - 0.2 * x**2 + np.random.default_rng(0).normal(0, 0.05, len(x))
    for weight, rivals in ((0.1, 0), (0.0, 1)):
        result = ja.fit(
            lambda p, w=weight: p**2 * x + (w * p - (0.2 - 2 * w)) * x**2,
            1.0,
            data,
            "gaussian",
            sigma=0.05,
            restarts=8,
            surrogate=lambda p: p**2 * x - 0.01 * p * x**2,  # prefers the wrong sign
        )
        assert len(result.rivals) == rivals
        assert_allclose(min(r.params for r in (result, *result.rivals)), -2, atol=0.01)


@pytest.mark.slow
def test_under_vmap_with_a_model_that_has_no_derivative():
    def opaque(p):
        return jax.pure_callback(
            exact, jax.ShapeDtypeStruct(T.shape, T.dtype), p, vmap_method="sequential"
        )

    def fit(counts):
        return ja.fit(opaque, START, counts, bounds=POSITIVE, surrogate=rough, restarts=2)

    results, plain = jax.vmap(fit)(np.stack([COUNTS, -COUNTS])), fit(COUNTS)
    assert results.converged.tolist() == [True, False]
    assert np.isnan(results.params[1]).all()
    assert_allclose([results.params[0], results.stderr[0]], [plain.params, plain.stderr], rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "surrogate", "message"),
    [
        (exact, lambda p: rough(p)[1:], r"surrogate returns shape \(119,\)"),
        (lambda p: exact(p)[1:], rough, r"model returns shape \(119,\)"),
        (
            exact,
            lambda p: rough(p) * np.where(T > 1, 1, np.nan),
            "surrogate is not finite at the start",
        ),
        (
            lambda p: exact(p) * np.where(T > 1, 1, np.inf),
            rough,
            "model is not finite at the surrogate's optimum",
        ),
        (exact, "diffusion", "surrogate must be a function"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(model, surrogate, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ja.fit(model, START, COUNTS, bounds=POSITIVE, surrogate=surrogate)
