"""Diffusion in layers and with exact faces, against the paper, radiative transfer and photons."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from photons import simulate
from scipy.spatial.transform import Rotation
from truth import LIGHT, finite_differences

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")
slow = pytest.mark.slow
beyond_the_theory = pytest.mark.filterwarnings("ignore::jaxade.ValidityWarning")

EXACT = ja.RadiativeTransfer()
FACES, PAPER = ja.Diffusion(boundary=EXACT), ja.Diffusion()
TURN = Rotation.from_euler("ZYZ", (30, 40, 50), degrees=True).as_matrix()
MEDIUM = ja.Medium((12, 8, 5), 0.85, 0.003, 1.4)


def outcomes(sample, solver, **at):
    return np.array([f(sample, solver=solver, **at) for f in (ja.reflectance, ja.transmittance)])


def fibres(tilt, anisotropy=10, mua=0.0, n=1.4):
    direction = np.sin(np.radians(tilt)), 0, np.cos(np.radians(tilt))
    return ja.Medium.uniaxial(20 / anisotropy, 20, direction, 0.8, mua, n)


CUT_CASES = [
    (ja.transmittance, {}),
    (ja.reflectance, {"x": 9.0, "y": [0, 4.0], "t": [[0.1], [0.5], [2.0]]}),
    pytest.param(ja.reflectance, {"fx": 0.01, "fy": [0, 0.02], "frequency": 0.3}, marks=slow),
    pytest.param(ja.transmittance, {"x": [0, 10, 40.0], "y": -5.0, "beam": (2, 1)}, marks=slow),
    pytest.param(ja.fluence, {"z": [[0.2], [3], [15.0]], "t": [0.1, 1], "fy": 0.01}, marks=slow),
    pytest.param(ja.fluence, {"z": [3, 15.0], "x": 4.0, "frequency": 0.2}, marks=slow),
]


@beyond_the_theory
@pytest.mark.parametrize(
    ("signal", "at"), CUT_CASES, ids=lambda v: "-".join(v) if isinstance(v, dict) else ""
)
def test_cutting_a_slab_keeps_the_papers_values(signal, at):
    """The first cut lies above the source."""
    medium = MEDIUM.rotated(TURN)
    stack = ja.Stack([ja.Layer(medium, depth) for depth in (0.3, 9.7, 10)], (1, 1.5))
    assert_allclose(signal(stack, **at), signal(ja.Slab(medium, 20, (1, 1.5)), **at), rtol=2e-4)


@slow
def test_cutting_a_half_space_keeps_the_papers_values(precision):
    stack, whole = ja.Stack([ja.Layer(MEDIUM, 5), ja.Layer(MEDIUM)]), ja.HalfSpace(MEDIUM)
    # In float32, the foot of the rise is lost in the rounding of the light on the axis, and warns.
    first = 0.15 if precision.dtype is np.float64 else 0.25
    at = {"x": 15.0, "y": 0.0, "t": np.geomspace(first, 5, 30)}
    assert_allclose(
        ja.reflectance(stack, **at), ja.reflectance(whole, **at), rtol=20 * precision.signals
    )
    assert_allclose(ja.absorptance(stack), ja.absorptance(whole), rtol=precision.signals)


def test_two_isotropic_layers_in_closed_form():
    """With one index, Φ and the flux are continuous: Kienle et al., Applied Optics 37, 1998."""
    top, below, depth = ja.Medium(1.0, mua=0.002), ja.Medium(2.0, mua=0.01), 6.0
    (d1, d2), z0, ze = (1 / 3, 1 / 6), 1.0, 2 / 3
    k1, k2 = np.sqrt(0.002 / d1), np.sqrt(0.01 / d2)

    def towards_the_bottom(z):
        return d1 * k1 * np.cosh(k1 * (depth - z)) + d2 * k2 * np.sinh(k1 * (depth - z))

    expected = np.cosh(k1 * ze) * towards_the_bottom(z0) / towards_the_bottom(-ze)
    assert_allclose(
        ja.reflectance(ja.Stack([ja.Layer(top, depth), ja.Layer(below)])), expected, 1e-6
    )


def test_exact_faces_give_hopfs_lengths(precision):
    found = ja.transmittance(ja.Slab(ja.Medium(1), 8), solver=FACES)
    assert_allclose(found, 2.90781 / np.sqrt(3) / (8 + 2 * 0.7104461), rtol=2e-4)


def moments(sample, solver):
    """Total R and T, their mean times, and their centres in x in units of their widths."""
    fx = np.array([0, 0, 2e-4])
    found = outcomes(sample, solver, fx=fx, frequency=np.array([0, 1e-3, 0]))
    phases, widths = np.angle(found), np.sqrt(-2 * np.log(abs(found[:, 2] / found[:, 0])))
    return found[:, 0].real, phases[:, 1], phases[:, 2], widths


@slow
@pytest.mark.parametrize("tilt", [0, 35, 60, 90])
def test_exact_faces_in_tilted_fibres(tilt):
    slab = ja.Slab(fibres(tilt), 8 * ja.simplistic.transport_length(fibres(tilt)))
    totals, times, centres, _ = moments(slab, FACES)
    truth = moments(slab, ja.RadiativeTransfer.for_accuracy(10.01, 0.8, 5e-3))
    assert_allclose(totals, truth[0], rtol=3e-3)
    assert_allclose(times, truth[1], rtol=0.02)
    assert (abs(centres - truth[2]) < 0.02 * truth[3]).all()
    centre = ja.lateral_mean(slab, slab.thickness, solver=FACES)[0]
    assert abs(-2 * np.pi * 2e-4 * centre - truth[2][1]) < 0.02 * truth[3][1]


@slow
@pytest.mark.parametrize("g", [0, 0.9])
def test_exact_faces_in_dark_and_patterned_light(g):
    dark, light = (ja.HalfSpace(ja.Medium(1 / (1 - g), g, mua, 1.4)) for mua in (0.04, 0.01))
    for sample, fx in ((dark, 0.0), (light, 0.05), (light, 0.1)):
        expected = ja.reflectance(sample, fx=fx, solver=EXACT)
        assert_allclose(ja.reflectance(sample, fx=fx, solver=FACES), expected, rtol=0.03)


@pytest.mark.parametrize(
    "optics",
    [{"incidence": "diffuse"}, pytest.param({"incidence": (1.4, 1), "aperture": 0.39}, marks=slow)],
    ids=str,
)
def test_exact_faces_of_crossed_plies_between_slides(optics):
    plies = [
        ja.Layer(ja.Medium(mus, 0.8, 0, n), 12)
        for mus, n in (((5, 20, 20), 1.4), ((20, 20, 5), 1.33))
    ]
    stack = ja.Stack([ja.Layer(ja.Clear(1.5), 1), *plies, ja.Layer(ja.Clear(1.5), 1)])
    assert_allclose(outcomes(stack, FACES, **optics), outcomes(stack, EXACT, **optics), rtol=3e-3)


@slow
@beyond_the_theory
def test_two_layers_against_monte_carlo():
    stack = ja.Stack([ja.Layer(fibres(50, 4, 0.002), 4), ja.Layer(ja.Medium(2, 0, 0.004, 1.5), 5)])
    x, t = np.linspace(-6, 12, 7), np.linspace(0.4, 1.4, 6)
    run = simulate(stack, 1e6, x_edges=x, t_edges=t)
    value, stderr = run.transmitted("xt")
    for solver, rtol in ((FACES, 0.03), (PAPER, 0.25)):
        signal = partial(ja.transmittance, stack, solver=solver)
        found = ja.integrate_bins(signal, x=x, t=t) / (3 * 0.2)
        assert (abs(found - value) < rtol * value + 4 * stderr).all()


@slow
@pytest.mark.parametrize("depth", [5, 25])
def test_the_drift_along_a_face_under_tilted_fibres(depth):
    stack = ja.Stack([ja.Layer(fibres(50, 4), depth), ja.Layer(ja.Medium(2, n=1.5), depth)])
    found, truth = (moments(stack, solver) for solver in (FACES, EXACT))
    assert_allclose(found[0], truth[0], rtol=3e-3)
    assert (abs(found[2] - truth[2]) < 0.02 * truth[3]).all()


@slow
def test_the_gaussian_of_one_medium_is_the_spot_of_its_two_halves():
    medium = MEDIUM.rotated(TURN)
    halves, at = (
        ja.Stack([ja.Layer(medium, 8)] * 2),
        {"x": [-9.0, 4], "fy": 0.01, "t": [[0.4], [1]]},
    )
    solver = ja.Diffusion(boundary=ja.RadiativeTransfer(polar_nodes=4, azimuths=8, rtol=0.5))
    found, expected = (
        ja.transmittance(s, solver=solver, **at) for s in (ja.Slab(medium, 16), halves)
    )
    assert_allclose(found, expected, rtol=5e-3)


@slow
def test_time_with_exact_faces_transforms_to_frequency():
    slab, t = ja.Slab(MEDIUM, 15), np.linspace(-0.1, 8, 4051)
    curve = np.asarray(ja.transmittance(slab, t=t, solver=FACES))
    assert (curve[t <= 15 / LIGHT / 10] == 0).all()
    found = np.exp(-2j * np.pi * 0.4 * t) @ curve * (t[1] - t[0])
    assert_allclose(found, ja.transmittance(slab, frequency=0.4, solver=FACES), rtol=1e-5)


@slow
@pytest.mark.parametrize("solver", [PAPER, FACES], ids=["paper", "exact"])
def test_gradients_and_bad_rows(solver):
    def signal(p):
        layers = ja.Layer(ja.Medium(p[0], p[1], p[2], p[3]), p[4]), ja.Layer(ja.Medium(p[5], n=1.3))
        return ja.reflectance(ja.Stack(layers), t=p[6], solver=solver)

    at = np.array([3, 0.5, 0.002, 1.4, 5, 1, 0.4])
    both = jax.jit(jax.value_and_grad(signal))
    assert_allclose(both(at)[1], finite_differences(lambda p: both(p)[0], at, 1e-3), rtol=1e-4)
    at[4] = -1
    assert np.isnan(np.append(*both(at))).all()


SLIDES = ja.Stack([ja.Layer(ja.Clear(1.5), 1), ja.Layer(MEDIUM, 20)])
BAD = [
    (
        lambda: ja.reflectance(SLIDES),
        ValueError,
        r"layers\[0\] is clear.*boundary=ja.RadiativeTransfer",
    ),
    (lambda: ja.lateral_covariance(SLIDES, 1), ValueError, "needs a single medium"),
    (lambda: ja.Diffusion(boundary="exact"), TypeError, "boundary must be a ja.RadiativeTransfer"),
    (
        lambda: ja.reflectance(ja.Slab(ja.MacroscopicMedium(50, 1, 2), 9), solver=FACES),
        TypeError,
        "cannot take a MacroscopicMedium",
    ),
    (lambda: ja.reflectance(ja.Stack([ja.Layer(MEDIUM, 0.1)] * 2)), ValueError, "source is deeper"),
]


@pytest.mark.parametrize(("call", "error", "message"), BAD, ids=[text for *_, text in BAD])
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
