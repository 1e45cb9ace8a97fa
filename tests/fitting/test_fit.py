"""The fitting machinery, on models simple enough for SciPy or a formula to judge."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, minimize
from scipy.special import xlogy
from xarray import DataArray

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")

T = np.linspace(0, 4e-9, 200)  # seconds, so that the parameters span 13 decades
TRUTH = {"amplitude": 2e3, "background": 0.2, "lifetime": 4e-10}
START = {"amplitude": 20_000, "background": 1, "lifetime": 1e-10}
POSITIVE = (0, None)


def decay(p):
    return (
        p["amplitude"] * jnp.exp(-T.astype(p["lifetime"].dtype) / p["lifetime"]) + p["background"]
    )


def numpy_decay(t, amplitude, background, lifetime):
    return amplitude * np.exp(-t / lifetime) + background


MEAN = numpy_decay(T, **TRUTH)
COUNTS = np.random.default_rng(0).poisson(MEAN)


def values(tree):
    return np.array(jax.tree.leaves(tree))


def slopes(t, amplitude, background, lifetime):
    shape = np.exp(-t / lifetime)
    return np.stack([shape, np.ones_like(t), amplitude * shape * t / lifetime**2], axis=1)


def fisher(*args, **kwargs):
    jacobian = slopes(T, *args, **kwargs)
    return jacobian.T / numpy_decay(T, *args, **kwargs) @ jacobian


@pytest.fixture(scope="module")
def optimum():
    def cost(u):
        mean = numpy_decay(T, *np.exp(u))
        return (mean - xlogy(COUNTS, mean)).sum()

    options = {"xatol": 1e-9, "fatol": 1e-10}
    return np.exp(minimize(cost, np.log(values(TRUTH)), method="Nelder-Mead", options=options).x)


def test_poisson_fit_with_empty_bins(optimum, precision):
    assert (COUNTS == 0).sum() > 20
    result = ja.fit(decay, START, COUNTS, bounds=POSITIVE)
    assert result.converged
    assert result.covariance.dtype == precision.dtype
    covariance = np.linalg.inv(fisher(*optimum) * np.outer(optimum, optimum))
    errors = np.sqrt(np.diag(covariance)) * optimum
    assert_allclose((values(result.params) - optimum) / errors, 0, atol=0.01)
    assert_allclose(values(result.stderr), errors, rtol=2e-3)
    assert_allclose(result.covariance / np.outer(optimum, optimum), covariance, rtol=5e-3)
    mean = numpy_decay(T, *optimum)
    deviances = 2 * (mean - COUNTS + xlogy(COUNTS, COUNTS / mean))
    assert_allclose(result.residuals, np.sign(COUNTS - mean) * np.sqrt(deviances), atol=0.01)
    report = str(result).splitlines()
    assert report[0].startswith("Converged")
    assert [line.split()[0] for line in report[2:]] == list(TRUTH)


def test_batch_of_fits_with_a_bad_and_an_empty_member():
    data = np.random.default_rng(1).poisson(MEAN, (402, len(T))).astype(float)
    data[0, 5], data[1] = np.nan, 0
    results = jax.vmap(lambda d: ja.fit(decay, START, d, bounds=POSITIVE))(data)
    assert np.isnan(values(results.params)[:, 0]).all()
    assert not results.converged[0]
    assert results.prediction[1].sum() < 1e-3
    assert results.converged[2:].all()
    assert_allclose(results.reduced_chi2[2:].mean(), 1, atol=3 * 0.1 / 20)
    assert "402 fits" in str(results)


@pytest.mark.parametrize("sigma", [None, np.linspace(2, 4, len(T))], ids=["estimated", "given"])
def test_gaussian_fit_against_scipy(sigma):
    data = MEAN + np.random.default_rng(0).normal(size=len(T)) * (3 if sigma is None else sigma)
    expected, covariance = curve_fit(
        numpy_decay, T, data, values(TRUTH), sigma, sigma is not None, jac=slopes, ftol=1e-14
    )
    result = ja.fit(decay, START, data.tolist(), "gaussian", {"lifetime": POSITIVE}, sigma=sigma)
    assert_allclose(values(result.params), expected, rtol=1e-4)
    assert_allclose(result.covariance, covariance, rtol=1e-4)


def test_exact_data_are_fitted_to_rounding():
    result = ja.fit(decay, START, MEAN, bounds=POSITIVE)
    assert result.converged
    assert_allclose(values(result.params), values(TRUTH), rtol=1e-10)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.02)], ids=["lbfgs", "adam"])
def test_optax_optimisers(optimizer, optimum):
    bounds = {"amplitude": POSITIVE, "background": (0, 5), "lifetime": POSITIVE}
    result = ja.fit(decay, START, COUNTS, bounds=bounds, optimizer=optimizer)
    assert result.converged
    assert_allclose((values(result.params) - optimum) / values(result.stderr), 0, atol=0.1)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
@pytest.mark.slow
def test_resting_on_a_bound(optimizer):
    bounds = {"amplitude": POSITIVE, "background": (1, None), "lifetime": (0, 3.5e-10)}
    result = ja.fit(decay, START, COUNTS, bounds=bounds, optimizer=optimizer)
    assert result.converged
    assert result.at_bound["lifetime"]
    assert not result.at_bound["amplitude"]
    assert_allclose(result.params["lifetime"], 3.5e-10, rtol=1e-4)
    assert "on a bound" in str(result)


@pytest.mark.parametrize("background", [1, -50])
@pytest.mark.slow
def test_a_free_background_cannot_make_the_mean_negative(background):
    truth = {**TRUTH, "background": 0.0}
    data = np.random.default_rng(0).poisson(numpy_decay(T, **truth), (200, len(T)))
    start, bounds = {**START, "background": background}, {"lifetime": POSITIVE}
    results = jax.vmap(lambda d: ja.fit(decay, start, d, bounds=bounds))(data)
    assert results.converged.all()
    assert results.prediction.min() > -0.01
    pulls = (results.params["lifetime"] - truth["lifetime"]) / results.stderr["lifetime"]
    assert abs(pulls).max() < 4.5
    assert_allclose((abs(pulls) < 1).mean(), 0.683, atol=0.1)


@pytest.mark.slow
def test_a_changed_global_is_noticed_and_an_unchanged_one_is_not_compiled_again(caplog):
    x, known = np.arange(5.0), {}

    def line(slope):
        return slope * known["factor"] * known["x"]

    for factor, stretch in ((1.0, 1), (2.0, 1), (2.0, 3)):
        known.update(factor=factor, x=stretch * x)
        assert_allclose(
            ja.fit(line, 1, 6 * x, "gaussian", sigma=1).params, 6 / factor / stretch, 1e-4
        )
        least = ja.cramer_rao(line, 1, "gaussian", sigma=1)
        assert_allclose(least, 1 / (factor * stretch * np.linalg.norm(x)))
    with jax.log_compiles():
        ja.fit(line, 2, 5 * x, "gaussian", sigma=1)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_a_valley_that_bends_at_a_line_of_symmetry():
    """The data see only a + b and c + (a − b)². At a = b, c seems to be well determined."""
    x = np.linspace(0, 1, 20)

    def model(p):
        return p["a"] + p["b"] + (p["c"] + (p["a"] - p["b"]) ** 2) * x + p["d"] * x**2

    start = dict.fromkeys("abcd", 1.0)
    result = ja.fit(model, start, 3 + 2 * x + x**2, "gaussian", sigma=1e-3)
    for errors in (result.stderr, ja.cramer_rao(model, start, "gaussian", sigma=1e-3)):
        assert [name for name, error in errors.items() if error == np.inf] == ["a", "b", "c"]


def test_an_optimum_outside_the_theory_warns():
    def total(mua):
        return ja.reflectance(ja.HalfSpace(ja.MacroscopicMedium(100, 1, 2 / 3, mua)))

    with pytest.warns(ja.ValidityWarning, match="too absorbing"):
        ja.fit(total, 0.01, 0.3, "gaussian", POSITIVE, sigma=0.01)


@pytest.mark.parametrize("start", [[1.0, 1.0], np.ones(2)], ids=["list", "array"])
@pytest.mark.slow
def test_pairs_for_two_parameters(start):
    def fit(bounds):
        return ja.fit(jnp.asarray, start, [9.0, -9.0], "gaussian", bounds, sigma=1).params

    for bounds in ([(0, 2), (-3, 4)], ([0, -3], [2, 4]), ((None, 2), (-3, None)), (-3, [2, 4])):
        assert_allclose(fit(bounds), [2, -3], atol=0.02)
    with pytest.raises(ValueError, match="ambiguous"):
        fit(((0, 2), (-3, 4)))


@pytest.mark.slow
def test_optax_ignores_a_masked_point_where_the_model_is_not_finite():
    x = np.arange(6.0)
    data, optimizer = np.log(3 * np.maximum(x, 1)), optax.lbfgs()
    result = ja.fit(
        lambda a: jnp.log(a * x), 1, data, "gaussian", POSITIVE, x > 0, optimizer, sigma=0.01
    )
    assert result.converged
    assert_allclose(result.params, 3, rtol=1e-4)


@pytest.mark.parametrize(("size", "origin"), [(1e-22, 0), (1e22, 0), (1, 100)])
@pytest.mark.slow
def test_a_line_at_the_limits_of_float32(size, origin):
    x = origin + np.linspace(0, 1, 50)
    y = 2 * x + 1 + np.random.default_rng(0).normal(0, 0.01, 50)
    expected, covariance = np.polyfit(x, y, 1, cov=True)
    with jax.enable_x64(False):
        result = ja.fit(lambda p: p[0] * x + p[1], np.full(2, size), size * y, "gaussian")
    assert result.converged
    assert_allclose(result.params[0] / size, expected[0], rtol=1e-3)
    assert_allclose(result.stderr[0] / size, covariance[0, 0] ** 0.5, rtol=0.02)


def test_labelled_arrays_are_ordinary_data():
    found, expected = (
        ja.fit(decay, START, d, bounds=POSITIVE) for d in (DataArray(COUNTS), COUNTS)
    )
    assert_allclose(values(found.params), values(expected.params))


@pytest.mark.slow
def test_running_out_of_steps_is_reported():
    result = ja.fit(decay, START, COUNTS, bounds=POSITIVE, max_steps=2)
    assert not result.converged
    assert "DID NOT CONVERGE" in str(result)


def test_masks_hide_anything():
    used = T > 1e-9
    spoiled = np.where(used, COUNTS, np.nan)
    expected = ja.fit(decay, START, COUNTS, bounds=POSITIVE, mask=used)
    for result in (
        ja.fit(decay, START, spoiled, bounds=POSITIVE, mask=used),
        ja.fit(decay, START, np.ma.masked_invalid(spoiled), bounds=POSITIVE),
    ):
        assert_allclose(values(result.params), values(expected.params), rtol=1e-12)
        assert (result.residuals[~used] == 0).all()


def test_a_wrong_model_widens_its_errors_and_says_so():
    counts = np.random.default_rng(0).poisson(100 * MEAN * (1 + 0.1 * np.sin(T * 1e10)))
    result = ja.fit(decay, START, counts, bounds=POSITIVE)
    assert result.reduced_chi2 > 10
    scale = values(result.params)
    bare = np.sqrt(np.diag(np.linalg.inv(fisher(*scale) * np.outer(scale, scale)))) * scale
    assert_allclose(values(result.stderr), bare * np.sqrt(result.reduced_chi2), rtol=1e-6)
    assert "does not describe the data" in str(result)


def redundant(p):
    return decay({**p, "amplitude": p["amplitude"] * p["gain"]})


def test_undetermined_parameters_get_no_finite_error(optimum, precision):
    start = {**START, "gain": 1.0, "unused": 3.0}
    result = ja.fit(redundant, start, COUNTS, bounds=POSITIVE)
    assert result.converged
    lost = {name for name, error in result.stderr.items() if error == np.inf}
    assert lost == {name for name, flag in result.undetermined.items() if flag}
    assert lost == {"amplitude", "gain", "unused"}
    assert_allclose(result.params["lifetime"], optimum[2], rtol=1e-3)
    assert "raising amplitude while lowering gain" in str(result)
    assert "cannot determine unused" in str(result)


def test_a_prior_settles_what_the_data_leave_open():
    start = {**START, "gain": 1.0}
    result = ja.fit(redundant, start, COUNTS, bounds=POSITIVE, priors={"gain": (2.0, 0.1)})
    assert_allclose([result.params["gain"], result.stderr["gain"]], [2.0, 0.1], rtol=1e-3)


class Line(eqx.Module):
    slope: jax.Array
    offsets: tuple


@pytest.mark.slow
def test_any_pytree_and_curves_of_any_kind():
    x = np.arange(5.0)

    def model(line):
        spiral = line.slope * x[:3] + line.offsets[1]
        return {"real": line.slope * x + line.offsets[0], "complex": jax.lax.complex(spiral, x[:3])}

    data = {"real": 2 * x + 1, "complex": 2 * x[:3] - 4 + 1j * x[:3]}
    bounds = {"offsets": ((0, None), (None, 0))}
    result = ja.fit(model, Line(1, (5, -1)), data, "gaussian", bounds, sigma=0.1)
    assert result.names == ("slope", "offsets[0]", "offsets[1]")
    assert_allclose(values(result.params), [2, 1, -4], rtol=1e-9)
    assert_allclose(result.stderr.slope, 0.1 / np.sqrt(10 + 2))
    assert_allclose(result.prediction["complex"], data["complex"])
    figure = ja.plot.fit(result, {"real": x, "complex": x[:3]})
    assert len(figure.axes[1].lines) == 3 + 1
    plt.close(figure)


def test_plot_shows_data_model_and_residuals():
    used = T > 1e-9
    result = ja.fit(decay, START, COUNTS, bounds=POSITIVE, mask=used)
    figure = ja.plot.fit(result, T, labels=np.array(["decay"]))
    (fitted, left_out, model), (residuals, _) = (axes.lines for axes in figure.axes)
    assert_allclose(fitted.get_ydata(), COUNTS[used])
    assert_allclose(left_out.get_xdata(), T[~used])
    assert_allclose(model.get_ydata()[used], result.prediction[used])
    assert_allclose(residuals.get_ydata(), result.residuals[used])
    plt.close(figure)


def test_planning_a_measurement():
    information = fisher(**TRUTH)
    assert_allclose(ja.fisher_information(decay, TRUTH), information, rtol=1e-9)
    scale = values(TRUTH)
    bounds = np.sqrt(np.diag(np.linalg.inv(information * np.outer(scale, scale)))) * scale
    assert_allclose(values(ja.cramer_rao(decay, TRUTH)), bounds, rtol=1e-9)
    assert ja.cramer_rao(redundant, {**TRUTH, "gain": 1})["gain"] == np.inf
    found = ja.sensitivity(decay, TRUTH)
    assert_allclose(found["background"], 0.2 / MEAN)
    assert_allclose(found["lifetime"], (MEAN - 0.2) / MEAN * T / 4e-10, atol=1e-12)
    several = ja.sensitivity(lambda p: {"early": decay(p)[:5], "late": decay(p)[5:]}, TRUTH)
    assert_allclose(several["late"]["background"], 0.2 / MEAN[5:])


def spoiled(value):
    return np.where(np.arange(len(T)) == 7, value, COUNTS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": spoiled(np.nan)}, r"data must be finite.*nan at index \(7,\)"),
        ({"data": spoiled(-1)}, r"not negative wherever mask is True.*index \(7,\)"),
        ({"data": COUNTS[1:]}, r"returns shape \(200,\), but the data have shape \(199,\)"),
        ({"data": COUNTS[None]}, "returns shape"),
        ({"mask": T[1:] > 0}, r"mask has shape \(199,\)"),
        ({"mask": T < 0}, "No point is left"),
        (
            {"bounds": {"lifetime": (1, 2)}},
            r"outside its bounds: lifetime = 1e-10, not in \[1, 2\]",
        ),
        ({"bounds": {"lifetme": POSITIVE}}, r"bounds names \['lifetme'\]"),
        ({"bounds": {"lifetime": (1, 0)}}, "lower < upper"),
        ({"start": {**START, "amplitude": np.nan}}, "amplitude is nan"),
        ({"start": {**START, "lifetime": 0}}, "model is not finite at the start"),
        ({"bounds": ([0, 0, 0], [1e5, 9, 1])}, "or a dict as start is"),
        ({"priors": {"lifetime": (None, 1)}}, "needs both of its numbers"),
        ({"noise": "shot"}, "noise must be"),
        ({"sigma": 1}, "sigma belongs"),
        ({"noise": "gaussian", "sigma": 0}, "sigma must be positive"),
        ({"priors": {"lifetime": (1, -1)}}, "width of each prior"),
        ({"noise": "gaussian", "priors": {"lifetime": (1, 1)}}, "priors need sigma"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        ja.fit(**{"model": decay, "start": START, "data": COUNTS, **change})
