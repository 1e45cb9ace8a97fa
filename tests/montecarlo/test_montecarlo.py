"""Monte Carlo of slabs and half-spaces, against other simulators and exact transport results."""

from functools import cache
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from montecarlo_support import C, assert_within_error, single_precision  # noqa: F401
from photons import simulate
from scipy.integrate import quad
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

import jaxade as ja
from jaxade import montecarlo as mc
from jaxade.montecarlo import _lanes, _workers

SLAB = ja.Slab(ja.Medium((1.0, 2.0, 3.0), g=0.3, mua=0.2, n=1.4), 2.0)
EDGES = {
    "x_edges": (-3, -1, 0.5, 2),
    "y_edges": (-2, 0.1, 1),
    "t_edges": (0, 0.01, 0.02, 0.04, 0.1),
}


@cache
def beside_pyxopto(name, photons):
    run = dict(np.load(Path(__file__).parents[1] / "data" / "pyxopto" / f"{name}.npz"))
    medium = ja.Medium(run["mus"], run["g"], run["mua"], run["n"])
    slab = ja.Slab(medium, run["thickness"], run["n_ext"])
    return run, simulate(slab, photons, **{name: run[name] for name in EDGES})


PYXOPTO = pytest.mark.parametrize("case", [("slab_g0", 400_000), ("slab_g09", 50_000)], ids=str)


@PYXOPTO
@pytest.mark.slow
def test_totals_agree_with_pyxopto(case):
    run, result = beside_pyxopto(*case)
    their_error = result.stderr.transmittance * np.sqrt(result.photons / run["photons"])
    assert_within_error(result.transmitted(), run["total_transmittance"], their_error)
    assert_within_error(result.reflected(), run["total_reflectance"], their_error)
    assert result.transmitted() == (result.transmittance, result.stderr.transmittance)
    assert result.unfinished == 0


@PYXOPTO
@pytest.mark.parametrize("face", ["reflected", "transmitted"])
@pytest.mark.parametrize("summed", [(), (0, 1), (2,), (1, 2), (0, 2)], ids=str)
@pytest.mark.slow
def test_histograms_agree_with_pyxopto(case, face, summed):
    run, result = beside_pyxopto(*case)
    # Summed by hand, since PyXOpto's histogram lacks the light beyond its edges.
    ours = (getattr(result, face)("xyt").value * 2 * 2 * 0.1 * result.photons).sum(summed)
    theirs = run[face].astype(float).sum(summed)
    pooled = (ours + theirs) / (result.photons + run["photons"])
    filled = pooled * result.photons > 5
    # The sparse bins go into one.
    ours, theirs, pooled = (np.append(a[filled], a[~filled].sum()) for a in (ours, theirs, pooled))
    variance = pooled * (1 - pooled) * (1 / result.photons + 1 / run["photons"])
    squares = (ours / result.photons - theirs / run["photons"]) ** 2
    chi_squared, bins = np.sum(squares[pooled > 0] / variance[pooled > 0]), len(pooled)
    assert bins > 10 or (case[0], face, summed) == ("slab_g09", "transmitted", ())  # too sparse
    assert abs(chi_squared - bins) < 4 * np.sqrt(2.2 * bins)


@pytest.mark.slow
def test_the_published_tilted_slab():
    """MMC and PyXOpto, from test/aniso of github.com/epini/mmc, without the specular loss."""
    turn = Rotation.from_euler("ZYZ", (30, 40, 50), degrees=True).as_matrix()
    slab = ja.Slab(ja.Medium((5.0, 10.0, 20.0), g=0.8, n=1.4).rotated(turn), 10.0)
    edges = np.linspace(-100, 100, 201)
    result = simulate(slab, 300_000, x_edges=edges, y_edges=edges)
    assert_within_error(result.transmitted(), 0.1183, 5e-5)
    for axis, published in zip("xy", (-2.285, -4.08), strict=True):
        share, centres = result.transmitted(axis).value / result.transmittance, result.centres[axis]
        mean = share @ centres
        error = np.sqrt(share @ (centres - mean) ** 2 / (result.transmittance * result.photons))
        assert error < 0.05
        assert_within_error(mc.Estimate(mean, error), published, 0.005)


def test_van_de_hulsts_thin_slab(precision):
    """Albedo 0.9, optical thickness 2 and g = 0.75, from van de Hulst's tables."""
    result = simulate(ja.Slab(ja.Medium(9.0, g=0.75, mua=1.0), 0.2), 60_000)
    assert_within_error(result.reflected(), 0.09739)
    assert_within_error(result.transmitted(), 0.66096)


@pytest.mark.parametrize("albedo", [0.3, 0.99])
def test_a_half_space_reflects_as_chandrasekhars_h_function_says(albedo):
    def integrand(angle):
        return np.log(1 - albedo * angle / np.tan(angle))

    h_of_one = np.exp(-quad(integrand, 0, np.pi / 2)[0] / np.pi)
    result = simulate(ja.HalfSpace(ja.Medium(albedo, mua=1 - albedo)), 10**5)
    assert_within_error(result.reflected(), 1 - h_of_one * np.sqrt(1 - albedo))
    assert result.transmittance == result.unfinished == 0


def test_a_clear_plate_between_two_indices_gives_its_echoes_on_time():
    n, thickness, mua = 3.0, 3.0, 0.1
    front, back = (((n - outside) / (n + outside)) ** 2 for outside in (1.0, 1.5))
    slab = ja.Slab(ja.Medium(1e-9, mua=mua, n=n), thickness, n_ext=(1.0, 1.5))
    crossing = thickness * n / C
    result = simulate(slab, 10**5, t_edges=crossing * (np.arange(6) + 0.5))
    loss = np.exp(-mua * thickness)
    echo = front * back * loss**2
    transmitted = (1 - back) * loss * np.array([1, 0, echo, 0, echo**2])
    reflected = (1 - front) * back * loss**2 * np.array([0, 1, 0, echo, 0])
    assert_within_error(result.transmitted("t"), transmitted / crossing)
    assert_within_error(result.reflected("t"), reflected / crossing)


def test_roulette_keeps_the_mean_weight():
    result = simulate(ja.Slab(ja.Medium(1e-9, mua=11.0), 1.0), 10**5)
    assert np.exp(-11) < _lanes.MIN_WEIGHT
    assert_within_error(result.transmitted(), np.exp(-11))
    assert result.stderr.transmittance < 0.01 * result.transmittance


def test_the_beam_is_gaussian_with_a_width_for_each_axis():
    edges = np.linspace(-1, 1, 6)
    clear = ja.Slab(ja.Medium(1e-9), 1.0)
    result = simulate(clear, 10**5, x_edges=edges, y_edges=edges, beam=(0.4, 0.8))
    along_x, along_y = (np.diff(ndtr(edges / width)) / 0.4 for width in (0.4, 0.8))
    assert_within_error(result.transmitted("xy"), np.outer(along_x, along_y))


@pytest.mark.slow
def test_histograms_have_the_units_and_axis_order_of_the_theory():
    slab = ja.Slab(ja.Medium((1.0, 3.0, 2.0), mua=0.002), 8.0)
    x, y, t = np.array([2, 4, 7.0]), np.array([-3, -1, 0, 2.0]), np.array([0.15, 0.2, 0.3])
    result = simulate(slab, 500_000, x_edges=x, y_edges=y, t_edges=t)
    nodes = {a: np.linspace(e[:-1], e[1:], 21)[1::2].T for a, e in result.edges.items()}
    for axes in ("t", "xyt"):
        grid = dict(zip(axes, np.ix_(*(nodes[axis].ravel() for axis in axes)), strict=True))
        shape = [size for axis in axes for size in nodes[axis].shape]
        fine = np.reshape(ja.transmittance(slab, **grid), shape)
        theory = fine.mean(tuple(range(1, len(shape), 2)))
        assert_within_error(result.transmitted(axes), theory, 0.015 * theory)


def test_a_coordinate_left_out_is_integrated_beyond_its_edges_too():
    joint, alone = simulate(SLAB, 5000, **EDGES), simulate(SLAB, 5000, t_edges=EDGES["t_edges"])
    np.testing.assert_array_equal(joint.reflected("t"), alone.reflected("t"))
    np.testing.assert_array_equal(joint.reflected("tx").value, joint.reflected("xt").value.T)
    assert joint.reflected("xyt").stderr.shape == (3, 2, 4)
    assert joint.reflectance == alone.reflectance


def test_standard_errors_match_the_scatter_between_keys():
    """The weights spread over decades here, so a binomial error would be far too large."""
    runs = [simulate(SLAB, 1000, seed, **EDGES) for seed in range(150)]
    for estimate in (
        lambda run: run.transmitted(),
        lambda run: (run.absorptance, run.stderr.absorptance),
        lambda run: run.reflected("t"),
        lambda run: run.transmitted("xy"),
    ):
        values, errors = np.moveaxis(np.array([estimate(run) for run in runs]), 1, 0)
        np.testing.assert_allclose(values.std(0, ddof=1) / errors.mean(0), 1, atol=0.2)


def test_the_same_key_gives_the_same_result_typed_or_legacy(precision):
    typed = simulate(SLAB, 3000, seed=7, **EDGES)
    legacy = mc.simulate(SLAB, photons=3e3, key=jax.random.PRNGKey(7), **EDGES)
    np.testing.assert_array_equal(typed.reflected("xyt"), legacy.reflected("xyt"))
    assert typed.events == legacy.events
    assert typed.reflectance != simulate(SLAB, 3000, seed=8).reflectance


def test_reusing_lanes_changes_no_photon(monkeypatch):
    """So it cannot favour short paths: with a lane for each photon there is nothing to favour."""
    crowded = simulate(SLAB, 4000, **EDGES)
    monkeypatch.setattr(_lanes, "_NARROWING", 1)
    roomy = simulate(SLAB, 4000, **EDGES)
    np.testing.assert_array_equal(crowded.reflected("xyt"), roomy.reflected("xyt"))
    assert crowded.events == roomy.events


@pytest.mark.slow
def test_counts_are_exact_past_two_to_the_24_in_float32():
    photons = 2**24 + 3
    result = simulate(ja.Slab(ja.Medium(1e-12), 1.0), photons)
    assert (result.transmittance, result.reflectance, result.absorptance) == (1, 0, 0)


def test_events_are_counted():
    # Without deflection a photon meets μs L events on average, with a Poisson spread.
    result = simulate(ja.Slab(ja.Medium(5.0, g=0.999999), 2.0), 10**4)
    assert result.events == pytest.approx(10**5, abs=4 * 10**2.5)


def test_the_path_limit_accounts_for_what_it_cuts_off():
    sample, limit = ja.HalfSpace(ja.Medium(2.0, mua=0.01, n=1.4)), 30.0
    edges = np.array([0, limit, 1e4]) * 1.4 / C
    whole, cut = simulate(sample, 10**4, t_edges=edges), simulate(sample, 10**4, max_path=limit)
    assert cut.max_path == limit
    assert cut.reflectance == pytest.approx(whole.reflected("t").value[0] * edges[1], rel=1e-9)
    # Without absorption the same photons remain, each heavier by exp(μa × limit).
    clear = simulate(ja.HalfSpace(ja.Medium(2.0, n=1.4)), 10**4, max_path=limit)
    assert clear.unfinished == pytest.approx(1 - clear.reflectance, abs=1e-12)
    assert cut.unfinished == pytest.approx(clear.unfinished * np.exp(-0.01 * limit), rel=1e-6)
    assert cut.reflectance + cut.absorptance + cut.unfinished == pytest.approx(1, abs=1e-12)


def test_the_default_limit_ends_a_half_space_without_absorption_and_says_so():
    with pytest.warns(mc.PathLimitWarning, match="still inside"):
        result = simulate(ja.HalfSpace(ja.Medium(1.0)), 4000)
    # Milne's problem: H(1) = 2.9078 sets the survivors of a long path s to H(1)/√(π μs s).
    survivors = mc.Estimate(result.unfinished, result.stderr.unfinished)
    assert_within_error(survivors, 2.9078 / np.sqrt(np.pi * result.max_path))
    assert result.reflectance + result.unfinished == pytest.approx(1, abs=1e-12)


def test_new_values_and_counts_do_not_recompile():
    simulate(SLAB, 100)
    programs = _lanes._run._cache_size()
    simulate(ja.HalfSpace(ja.Medium(3.0, mua=0.5), 1.3), 777, seed=1, beam=0.1, **EDGES)
    assert _lanes._run._cache_size() == programs


def test_progress_shows_on_long_runs_only(monkeypatch, capsys):
    monkeypatch.setattr(_workers, "QUIET_SECONDS", 1e6)
    mc.simulate(SLAB, 1000, key=jax.random.key(0))
    monkeypatch.setattr(_workers, "QUIET_SECONDS", 0)
    mc.simulate(SLAB, 1000, key=jax.random.key(0), progress=False)
    assert not capsys.readouterr().err
    mc.simulate(SLAB, 1000, key=jax.random.key(0))
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"sample": SLAB.medium}, TypeError, "sample must be a ja.Slab or ja.HalfSpace"),
        ({"sample": ja.Slab(ja.MacroscopicMedium(9, 1, 1), 9)}, TypeError, "MacroscopicMedium"),
        (
            {"sample": ja.Slab(ja.Medium(1.0, phase=ja.LegendreMoments([0.6, 0.1])), 9.0)},
            ValueError,
            "LegendreMoments of the medium: .* negative",
        ),
        (
            {"sample": eqx.tree_at(lambda s: s.medium.mus, SLAB, np.full(3, np.nan))},
            ValueError,
            "mus must be positive",
        ),
        (
            {"sample": jax.tree.map(lambda leaf: np.stack([leaf] * 3), SLAB)},
            ValueError,
            "must be one number",
        ),
        ({"photons": 1}, ValueError, "at least 2"),
        ({"photons": 10.5}, ValueError, "whole number"),
        ({"photons": "many"}, TypeError, "whole number"),
        ({"key": 0}, TypeError, r"jax.random.key\(0\)"),
        ({"key": np.zeros((2, 2), np.uint32)}, TypeError, "one JAX random key"),
        ({"t_edges": 5}, ValueError, "t_edges must be a sequence of at least two"),
        ({"x_edges": (0, 2, 1)}, ValueError, "x_edges must be strictly increasing"),
        ({"y_edges": (0, np.inf)}, ValueError, "y_edges must be finite"),
        (dict.fromkeys(EDGES, np.arange(1000)), ValueError, "fewer bins"),
        ({"beam": -1}, ValueError, "beam must be"),
        ({"max_path": np.nan}, ValueError, "max_path must be positive"),
        ({"max_path": 10, "t_edges": (0, 1)}, ValueError, "last time bins empty"),
        ({"sample": ja.HalfSpace(ja.Medium(1.0)), "max_path": np.inf}, ValueError, "not end"),
        ({"devices": []}, ValueError, "one or more devices"),
        ({"devices": "cpu"}, TypeError, "devices must be a list"),
    ],
)
def test_bad_input_names_its_cause(change, error, message):
    with pytest.raises(error, match=message):
        mc.simulate(**{"sample": SLAB, "photons": 10, "key": jax.random.key(0), **change})


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="Python loop"):
        jax.grad(lambda mus: simulate(ja.Slab(ja.Medium(mus), 1.0), 10).reflectance)(1.0)


@pytest.mark.parametrize(
    ("axes", "message"), [("xy", "give simulate x_edges"), ("tt", "distinct"), ("z", "distinct")]
)
def test_asking_for_a_histogram_that_is_not_there(axes, message):
    with pytest.raises(ValueError, match=message):
        simulate(SLAB, 10, t_edges=EDGES["t_edges"]).reflected(axes)
