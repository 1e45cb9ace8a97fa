"""From light back to the scattering tensor, mostly on data that jaxade did not make."""

import runpy
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import COEFFICIENTS, DATA
from xarray import DataArray

import jaxade as ja

POSITIVE = (0, None)


def test_invert_the_reference_diffusion_tensors(precision, quick_compile):
    cases = [case for case in COEFFICIENTS["aligned"] if case["anisotropy"] <= 10]
    d, g, n, mus = (np.array([c[k] for c in cases]) for k in ("diffusion", "g", "n", "mus"))
    found = jax.jit(jax.vmap(ja.invert_diffusion))(np.diagonal(d, axis1=1, axis2=2), g, n)
    assert_allclose(found, mus, rtol=max(1e-5, precision.coefficients))


def test_derivatives_of_the_inverse_undo_those_of_the_model(quick_compile):
    def round_trip(p):
        d = ja.diffusion_tensor(ja.Medium(p[:3], p[3], n=p[4])).diagonal()
        return ja.invert_diffusion(d, g=p[3], n=p[4])

    jacobian = jax.jit(jax.jacrev(round_trip))(np.array([5, 5, 20, 0.8, 1.4]))
    assert_allclose(jacobian, np.eye(3, 5), atol=1e-9)


def test_inverting_bad_or_extreme_values(quick_compile):
    with pytest.raises(ValueError, match="diffusion must be positive"):
        ja.invert_diffusion((1, -1, 1))
    with pytest.warns(ja.QuadratureWarning):
        ja.invert_diffusion((1, 1, 30))


def test_spot_growth_of_a_cropped_spot_on_a_background(quick_compile):
    angle, rates = -0.6, np.array([9.0, 4.0])
    x, y, t = np.linspace(-8, 9, 30), np.linspace(-6, 6, 24), np.linspace(1, 3, 6)
    u = np.cos(angle) * (x[:, None] - 1) + np.sin(angle) * y
    v = np.cos(angle) * y - np.sin(angle) * (x[:, None] - 1)
    spread = 4 * rates[:, None] * (t - 0.7)
    images = 3e3 * np.exp(-(u[..., None] ** 2) / spread[0] - v[..., None] ** 2 / spread[1] - t) + 20
    counts = np.random.default_rng(0).poisson(images)
    counts[3, 20] = 10**6  # a hot pixel
    found = ja.spot_growth(np.ma.masked_greater(counts, 10**5), x, y, t)
    assert f"Rates {found.rates[0]:.5g} ±" in str(found)
    assert found.fit.converged
    assert (abs(found.rates - rates) < 3 * found.rates_stderr).all()
    assert abs(found.angle - angle) < 3 * found.angle_stderr
    assert (found.rates_stderr < 0.02 * rates).all()
    labelled = DataArray(counts, dims=list("xyt")).transpose(*"tyx")
    same = ja.spot_growth(labelled, x, y, t, mask=labelled < 10**5)
    assert_allclose(same.rates, found.rates, rtol=1e-9)
    with pytest.raises(ValueError, match=r"shape \(x, y, t\)"):
        ja.spot_growth(images, y, x, t)
    with pytest.raises(ValueError, match="images must be more than a uniform level"):
        ja.spot_growth(0 * images, x, y, t)


RUNS = [dict(np.load(DATA / "pyxopto" / f"{name}.npz")) for name in ("slab_g0", "slab_g09")]
EDGES = {name: RUNS[0][f"{name}_edges"] for name in "xyt"}


def simulated_histogram(g, photons, p):
    slab = ja.Slab(ja.Medium(p["mus"], g, p["mua"], 1.3), 10.0)
    signal = partial(ja.transmittance, slab)
    return photons * p["gain"] * ja.integrate_bins(signal, nodes=2, **EDGES)


@pytest.mark.parametrize("factor", [3, 1 / 3])
@pytest.mark.parametrize("run", RUNS, ids=["g=0", "g=0.9"])
@pytest.mark.slow
def test_tensor_from_monte_carlo_counts(run, factor):
    start = {"mus": np.full(3, factor * run["mus"].mean()), "mua": 1e-3, "gain": 1}
    model = jax.tree_util.Partial(simulated_histogram, run["g"], run["photons"].astype(float))
    # The first photons through have not diffused yet.
    late = EDGES["t"][:-1] > 0.45
    result = ja.fit(model, start, run["transmitted"], bounds=POSITIVE, mask=late)
    assert result.converged
    assert_allclose(result.params["mus"], run["mus"], rtol=0.008)
    assert (abs(result.params["mus"] - run["mus"]) < 2 * result.stderr["mus"]).all()


@pytest.mark.slow
def test_spot_growth_in_monte_carlo_counts():
    run = RUNS[0]
    x, y, t = ((edges[1:] + edges[:-1]) / 2 for edges in EDGES.values())
    found = ja.spot_growth(run["transmitted"][..., 8:], x, y, t[8:])
    expected = np.diag(ja.diffusion_tensor(ja.Medium(run["mus"], n=1.3)))[:2]
    assert_allclose(found.rates, expected, rtol=0.01)
    assert abs(found.angle) < 0.01


@pytest.mark.slow
def test_foam_series(shared_data):
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "fit_foam.py")
    result, *_ = example["fit_foam"](shared_data / "foam" / "foam_transmittance.npz")
    assert result.converged
    assert_allclose(result.params["mus"], 0.262, rtol=0.01)
    assert_allclose(result.params["mua"], 0.00053, rtol=0.01)


@pytest.mark.slow
def test_intralipid_curves_from_one_start(shared_data):
    def load(name):
        path = shared_data / "intralipid" / f"{name}.asc"
        return np.loadtxt(path, skiprows=10, comments="*")[1350:2400, 1]

    response = load("IRF_10mm_SDS_750nm")
    response = response - np.median(response[:60])
    response[:90] = response[700:] = 0  # no light before the pulse, and none left after 3.5 ns
    instrument = ja.Instrument(len(response), 6.1076e-3, response, nodes=1)

    def model(p):
        sample = ja.HalfSpace(ja.Medium(p["mus"], mua=p["mua"], n=1.35), n_ext=1.45)
        settings = {name: p[name] for name in ("amplitude", "shift", "background")}
        return instrument(lambda t: ja.reflectance(sample, x=10, y=0, t=t), **settings)

    start = {"mus": 1, "mua": 0.01, "amplitude": 1, "shift": -0.3, "background": 20}
    bounds = dict.fromkeys(("mus", "mua", "amplitude", "background"), POSITIVE)
    rough_fits = {"20ml": (0.49, 0.0022), "c1": (0.93, 0.0022), "c9": (1.00, 0.0156)}
    for name, (mus, mua) in rough_fits.items():
        result = ja.fit(model, start, load(f"IL5_10mm_SDS_750nm_{name}"), bounds=bounds)
        assert result.converged
        assert_allclose([result.params["mus"], result.params["mua"]], [mus, mua], rtol=0.055)


INSTRUMENT = ja.Instrument(128, 0.03, [1, 4, 6, 3, 1])
X, Y = np.array([[0, 12, 0, 9.0], [0, 0, 12, 9]])[..., None]


def curves(medium, p):
    slab = ja.Slab(medium, 20)
    signal = lambda t: ja.transmittance(slab, x=X, y=Y, t=t)  # noqa: E731
    return INSTRUMENT(signal, amplitude=p["amplitude"], background=0.05)


def aligned(p):
    return curves(ja.Medium(p["mus"], p.get("g", 0.85), p["mua"], 1.4), p)


TRUTH = {"amplitude": 3e8, "mua": 0.01, "mus": np.array([12.0, 8, 5])}
START = {"amplitude": 1e8, "mua": 0.02, "mus": np.full(3, 15.0)}


@pytest.mark.slow
def test_error_bars_cover_the_truth_68_percent_of_the_time():
    data = np.random.default_rng(0).poisson(aligned(TRUTH), (200, 4, 128))
    results = jax.vmap(lambda d: ja.fit(aligned, START, d, bounds=POSITIVE))(data)
    assert results.converged.all()
    inside = jax.tree.map(
        lambda p, e, t: abs(p - t[None]) < e,
        results.params,
        results.stderr,
        jax.tree.map(np.asarray, TRUTH),
    )
    coverage = np.hstack([np.mean(leaf, 0) for leaf in jax.tree.leaves(inside)])
    assert_allclose(coverage, 0.683, atol=3 * np.sqrt(0.683 * 0.317 / 200))


@pytest.mark.slow
def test_free_g_is_called_undetermined(precision, quick_compile):
    data = np.random.default_rng(0).poisson(aligned({**TRUTH, "amplitude": 3e10}))
    bounds = {"amplitude": POSITIVE, "mua": POSITIVE, "mus": POSITIVE, "g": (-1, 1)}
    result = ja.fit(aligned, {**START, "g": 0.8}, data, bounds=bounds)
    assert result.converged
    assert result.stderr["g"] == np.inf
    assert (result.stderr["mus"] == np.inf).all()
    assert "raising g, mus[0], mus[1], mus[2] together" in str(result)
    assert abs(result.params["mua"] - 0.01) < 3 * result.stderr["mua"] < 1e-3


@pytest.mark.slow
def test_fibre_angle(quick_compile):
    def fibres(p):
        direction = jnp.stack([jnp.cos(p["angle"]), jnp.sin(p["angle"]), 0 * p["angle"]])
        return curves(ja.Medium.uniaxial(p["along"], p["across"], direction, 0.85, 0.01, 1.4), p)

    truth = {"across": 12.0, "along": 4.0, "amplitude": 3e10, "angle": jnp.array(0.6)}
    data = np.random.default_rng(0).poisson(fibres(truth))
    start = {"across": 8, "along": 8, "amplitude": 1e10, "angle": 0}
    result = ja.fit(fibres, start, data, bounds={"across": POSITIVE, "along": POSITIVE})
    assert result.converged
    for name, value in truth.items():
        assert abs(result.params[name] - value) < 3 * result.stderr[name] < 0.1 * value


@pytest.mark.slow
def test_the_wings_of_a_background_subtracted_response(quick_compile):
    """Clipped wings are a pedestal that biases a fit. Wings set to zero are not, and are quiet."""
    bins = np.arange(256)
    pulse = np.exp(-0.5 * ((bins - 30) / 2.5) ** 2)

    def model(instrument, p):
        body = ja.HalfSpace(ja.Medium(p["mus"], mua=p["mua"], n=1.4))
        settings = {name: p[name] for name in ("amplitude", "shift", "background")}
        return instrument(lambda t: ja.reflectance(body, x=20, y=0, t=t), **settings)

    def through(response):
        return jax.tree_util.Partial(model, ja.Instrument(256, 0.02, response))

    truth = {"mus": 1.0, "mua": 0.01, "amplitude": 3e10, "shift": 0.02, "background": 30.0}
    counts, rng, errors = through(pulse)(truth), np.random.default_rng(0), []
    for _ in range(20):
        signed = rng.poisson(1e5 * pulse / pulse.sum() + 100) - 100.0
        treatments = np.maximum(signed, 0), signed, np.where(abs(bins - 30) < 11, signed, 0)
        fits = [ja.fit(through(response), truth, counts) for response in treatments]
        errors.append([result.params["mua"] / truth["mua"] - 1 for result in fits])
    (clipped, kept, zeroed), spreads = np.mean(errors, 0), np.std(errors, 0)
    assert_allclose(clipped, 0.02, atol=0.005)  # the manual's figure
    assert (np.abs([kept, zeroed]) < 3 * spreads[1:] / np.sqrt(20)).all()
    assert spreads[2] < spreads[1] / 5
