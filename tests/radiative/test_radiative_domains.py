"""Signals against t, x and y: beside Monte Carlo, PyXOpto, and their own transforms."""

import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from photons import simulate
from radiative_support import COARSE, EXACT, assert_as_simulated, random_medium, turn
from truth import DATA, LIGHT

import jaxade as ja

slow = pytest.mark.slow
SLAB = ja.Slab(ja.Medium((2.5, 5, 10), 0.8, 0.003, 1.4), 3)
ARRIVAL = 3 * 1.4 / LIGHT
ringing_allowed = pytest.mark.filterwarnings("ignore::jaxade.InversionWarning")


def bin_means(signal, sample, solver=EXACT, nodes=4, optics=None, **edges):
    signal = partial(signal, sample, solver=solver, **(optics or {}))
    found = np.asarray(ja.integrate_bins(signal, nodes=nodes, **edges))
    return found / np.prod(np.broadcast_arrays(*np.ix_(*map(np.diff, edges.values()))), axis=0)


def test_a_thin_slab_against_time(precision):
    edges = ARRIVAL * np.geomspace(1.5, 60, 21)
    simulated = simulate(SLAB, 1e6, t_edges=edges)
    found = bin_means(ja.transmittance, SLAB, t=edges.astype(precision.dtype))
    assert_as_simulated(found, simulated.transmitted("t"), 0.003)


@slow
@pytest.mark.parametrize("sample", [SLAB, ja.HalfSpace(SLAB.medium.rotated(turn(20, 50, 0)))])
def test_reflectance_from_the_first_collision_on(sample):
    edges = ARRIVAL * np.geomspace(0.01, 60, 25)
    simulated = simulate(sample, 2e6, t_edges=edges)
    assert_as_simulated(bin_means(ja.reflectance, sample, t=edges), simulated.reflected("t"), 0.003)


@slow
def test_the_tail_in_time_decays_at_the_known_rate():
    """That of one-speed theory, whose extrapolation length is 0.7104 scattering lengths."""
    t = np.array([1.5, 2.0])  # T is about 1e-9 of its peak
    slab = ja.Slab(ja.Medium(1.0), 10)
    early, late = ja.transmittance(slab, t=t, solver=EXACT)
    rate = np.log(early / late) / 0.5 / LIGHT
    buckling = np.pi / (10 + 2 * 0.7104461)
    assert_allclose(rate, 1 - buckling / np.tan(buckling), rtol=1e-4)


@ringing_allowed
def test_time_transforms_to_frequency():
    slab = ja.Slab(SLAB.medium, 12)
    t = np.linspace(0, 6, 3001)
    curve = np.asarray(ja.transmittance(slab, t=t, solver=EXACT))
    assert (curve >= 0).all()
    assert (curve[t <= 12 * 1.4 / LIGHT] == 0).all()
    frequency = np.array([0, 0.7, 3])
    found = np.exp(-2j * np.pi * frequency[:, None] * t) @ curve * t[1]
    assert_allclose(found, ja.transmittance(slab, frequency=frequency, solver=EXACT), rtol=1e-3)


def test_an_isotropic_spot_beside_the_beam():
    slab, edges = ja.Slab(ja.Medium(5, 0.8, 0.02, 1.4), 4), np.array([3, 3.5, 4, 5, 6, 8, 10, 13])
    simulated = simulate(slab, 2e6, x_edges=edges, y_edges=[-1, 1])
    found = bin_means(ja.reflectance, slab, x=edges, y=np.array([-1, 1]))
    assert_as_simulated(found, simulated.reflected("xy"), 0.003)


@slow
@ringing_allowed
@pytest.mark.parametrize(
    ("medium", "thickness"),
    [(ja.Medium((0.5, 1, 2), 0, 0.01, 1.4), 1.5), (ja.Medium((5, 20, 10), 0.9, 0.2), 4)],
    ids=["thin", "dark"],
)
def test_anisotropic_spots_show_no_rays(medium, thickness):
    slab, edges = ja.Slab(medium, thickness), np.array([-0.6, 0.6, 2, 3, 4, 5, 7, 10])
    simulated = simulate(slab, 2e7 if medium.g == 0 else 6e6, x_edges=edges, y_edges=edges)
    found = bin_means(ja.reflectance, slab, x=edges, y=edges)
    is_beside = np.maximum(*np.ix_(edges[:-1], edges[:-1])) >= 3
    assert_as_simulated(found, simulated.reflected("xy"), 0.005, is_beside)


@slow
@pytest.mark.filterwarnings("ignore::jaxade.QuadratureWarning")
def test_the_spot_of_tilted_fibres_under_a_wide_oblique_beam():
    slab = ja.Slab(ja.Medium((3, 9, 9), 0.7, 0.01, 1.4).rotated(turn(30, 40, 0)), 5)
    optics, edges = {"beam": (1.5, 0.5), "incidence": (0.7, 2.0)}, np.linspace(-14, 10, 9)
    simulated = simulate(slab, 2e6, x_edges=edges, y_edges=edges, **optics)
    rule = ja.RadiativeTransfer(polar_nodes=6, azimuths=8)
    found = bin_means(ja.transmittance, slab, rule, optics=optics, x=edges, y=edges)
    assert_as_simulated(found, simulated.transmitted("xy"), 0.005)


@slow
@ringing_allowed
def test_a_profile_along_one_axis_against_time():
    x, t = np.array([-12, -8, -5, -3.0]), ARRIVAL * np.array([4, 6, 9, 14, 22, 35])
    simulated = simulate(SLAB, 4e6, x_edges=x, t_edges=t)
    assert_as_simulated(bin_means(ja.reflectance, SLAB, x=x, t=t), simulated.reflected("xt"), 0.005)


@slow
@ringing_allowed
def test_a_tilted_pattern_against_time_is_complex():
    slab = ja.Slab(SLAB.medium.rotated(turn(0, 40, 0)), 10)
    t = np.linspace(0, 3, 1501)
    curve = np.asarray(ja.transmittance(slab, fx=0.02, t=t, solver=COARSE))
    expected = ja.transmittance(slab, fx=0.02, frequency=1.0, solver=COARSE)
    assert_allclose(np.exp(-2j * np.pi * t) @ curve * t[1], expected, rtol=1e-2)
    assert abs(curve.sum().imag) > 0.2 * abs(curve.sum())


@slow
@ringing_allowed
def test_a_modulated_profile_of_the_fluence_transforms_back():
    at, x = {"z": 1.5, "frequency": 2.0, "fy": 0.03, "beam": 1.0}, np.arange(-60, 60, 0.5)
    profile = np.asarray(ja.fluence(ja.Slab(SLAB.medium, 5), x=x, solver=COARSE, **at))
    expected = ja.fluence(ja.Slab(SLAB.medium, 5), fx=0.05, solver=COARSE, **at)
    assert_allclose(np.exp(-0.1j * np.pi * x) @ profile * 0.5, expected, rtol=EXACT.rtol)


@slow
@ringing_allowed
def test_against_the_pyxopto_histogram():
    run = np.load(DATA / "pyxopto" / "slab_g0.npz")
    slab = ja.Slab(ja.Medium(*(run[name] for name in ("mus", "g", "mua", "n"))), run["thickness"])
    edges = {axis: run[f"{axis}_edges"] for axis in "xyt"}
    edges["t"], counts = edges["t"][2:], run["transmitted"][..., 2:]
    signal = partial(ja.transmittance, slab, solver=EXACT)
    expected = np.asarray(ja.integrate_bins(signal, nodes=2, **edges)) * run["photons"]
    filled = expected > 5
    chi_squared = ((counts - expected)[filled] ** 2 / expected[filled]).sum()
    assert abs(chi_squared - filled.sum()) < 4 * np.sqrt(2.2 * filled.sum())
    assert abs(counts.sum() - expected.sum()) < 4 * np.sqrt(counts.sum())


def random_stack(random, *, tilted):
    def layer():
        if random.random() < 0.25:
            return ja.Layer(ja.Clear(random.choice([1.0, 1.33, 1.5])), random.uniform(0.1, 1))
        return ja.Layer(random_medium(random, tilted=tilted), 10 ** random.uniform(-1.5, 0.3))

    turbid = ja.Layer(random_medium(random, tilted=tilted), 1)
    return ja.Stack([layer(), turbid, *(layer() for _ in range(random.integers(1, 5)))])


@slow
@pytest.mark.parametrize(
    ("seed", "optics"),
    [
        (0, {}),
        (1, {"incidence": (0.9, 2.0)}),
        (2, {"incidence": "diffuse"}),
        (3, {"aperture": 0.22}),
        (4, {"incidence": 0.3, "aperture": 0.6}),
        (5, {}),
    ],
    ids=str,
)
def test_random_stacks(seed, optics, quick_compile):
    stack = random_stack(np.random.default_rng(seed), tilted=seed in (1, 5))
    simulated = simulate(stack, 2e6, **optics)
    for signal, estimate in (
        (ja.reflectance, simulated.reflected),
        (ja.transmittance, simulated.transmitted),
    ):
        assert_as_simulated(np.asarray(signal(stack, solver=EXACT, **optics)), estimate(), 0.001)


@slow
def test_twenty_layers_of_different_indices(quick_compile):
    random = np.random.default_rng(0)
    media = (random_medium(random, tilted=False) for _ in range(20))
    stack = ja.Stack([ja.Layer(medium, 0.1) for medium in media])
    simulated = simulate(stack, 2e6)
    assert_as_simulated(
        np.asarray(ja.transmittance(stack, solver=EXACT)), simulated.transmitted(), 0.002
    )


@slow
@ringing_allowed
@pytest.mark.parametrize("optics", [{}, {"incidence": "diffuse", "aperture": 0.7}], ids=str)
def test_between_slides_against_time_and_place(optics):
    slide = ja.Layer(ja.Clear(1.5), 1.0)
    stack = ja.Stack([slide, ja.Layer(ja.Medium(10, 0.7, 0.01, 1.35), 2), slide])
    t, x = np.geomspace(0.04, 0.6, 13), np.array([4, 5, 6, 8, 10, 13, 17.0])
    simulated = simulate(stack, 3e6, t_edges=t, x_edges=x, **optics)
    found = bin_means(ja.transmittance, stack, optics=optics, t=t)
    assert_as_simulated(found, simulated.transmitted("t"), 0.005)
    if not optics:
        assert_as_simulated(bin_means(ja.reflectance, stack, x=x), simulated.reflected("x"), 0.005)


@ringing_allowed
def test_the_first_light_through_a_thick_slab_is_not_ringing():
    t = ARRIVAL * 10 / 3 * np.linspace(1, 1.6, 25)
    curve = np.asarray(
        ja.transmittance(ja.Slab(SLAB.medium, 10), t=np.append(t, np.ones(55)), solver=EXACT)
    )
    assert (np.diff(curve[:25]) >= 0).all()
    assert 0 < curve[24] < 1e-2


@slow
@ringing_allowed
def test_late_light_without_a_forward_lobe_stays_finite():
    """There the contour reaches rates at which light would gain more than it scatters."""
    slab, t = ja.Slab(ja.Medium((0.5, 1.5, 1), 0.0, 0.01, 1.4), 10.0), np.array([0.3, 1.295])
    x = np.arange(-120, 120.0)[:, None]
    profile = np.asarray(ja.transmittance(slab, x=x, t=t[None], solver=EXACT))
    assert_allclose(profile.sum(0), ja.transmittance(slab, t=t, solver=EXACT), rtol=1e-4)


def test_a_far_tail_warns_and_is_not_ringing():
    t = ARRIVAL * np.geomspace(1.5, 3e3, 80)
    with pytest.warns(ja.InversionWarning, match="of 80 values may be off") as record:
        curve = np.asarray(ja.transmittance(SLAB, t=t, solver=EXACT))
    assert record[0].filename == __file__
    assert (np.diff(curve[curve.argmax() :]) <= 0).all()
    assert curve[curve > 0].min() < 1e-8 * curve.max()


@slow
def test_the_rings_of_a_hazy_layer_warn():
    layers = ja.Medium(10.0, 0.5, 0.01, 1.4), ja.Medium(0.01, 0.5, 0.01, 1.5)
    stack = ja.Stack(map(ja.Layer, layers, (0.5, 2.0)))
    with pytest.warns(ja.InversionWarning, match="2 of 2 values"):
        ja.transmittance(stack, x=[0.87, 1.17], solver=EXACT)


@slow
def test_the_far_tail_behind_a_thin_slab_has_converged():
    """It is too faint for Monte Carlo, so these come from finer rules and 72 to 200 radii."""
    slab = ja.Slab(ja.Medium((4.0, 4.0, 1.0), 0.0, 0.01, 1.4), 4.0)
    found = ja.transmittance(slab, x=[2, 6, 9, 10, 11], y=0, solver=EXACT)
    assert_allclose(found, [5.746e-3, 7.187e-5, 2.863e-6, 9.903e-7, 3.442e-7], rtol=0.01)
    found = ja.transmittance(ja.Slab(slab.medium, 2.0), x=[3, 6, 7.5, 8, 8.5], y=0, solver=EXACT)
    assert_allclose(found, [8.985e-4, 7.499e-6, 7.243e-7, 3.339e-7, 1.542e-7], rtol=0.01)


@slow
def test_the_spot_beside_the_beam_and_the_rings_of_a_thick_plate_warn():
    with pytest.warns(ja.InversionWarning, match="the first at x = 0.1"):
        ja.reflectance(SLAB, x=[0.1, 5], solver=EXACT)
    with warnings.catch_warnings(action="error"):
        ja.reflectance(SLAB, x=[3, 5], solver=EXACT)
    paint = ja.Stack([ja.Layer(ja.Clear(1.5), 5.0), ja.Layer(ja.Medium(100, 0, 5, 1.5), 0.1)])
    with pytest.warns(ja.InversionWarning, match="thick clear layer"):
        ja.reflectance(paint, x=np.linspace(8, 10, 5), y=0, solver=EXACT)
