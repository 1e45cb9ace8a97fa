"""Each resolved signal integrates or transforms to the next, for aligned and for tilted axes."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxade as ja

pytestmark = [
    pytest.mark.usefixtures("quick_compile"),
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxade.ValidityWarning"),
]

ALIGNED = ja.Medium((12, 8, 5), 0.85, 0.01, 1.4)
TURN = Rotation.from_euler("ZYZ", (30, 40, 50), degrees=True).as_matrix()
BEAM = (0.8, 1.5)

STEP = 0.25
LINE = np.arange(-120, 120, STEP)
TIMES = np.exp(np.arange(-32, 3.5, 0.01))
DURATIONS = 0.01 * TIMES

SIGNALS = {
    "slab, reflected": partial(ja.reflectance, ja.Slab(ALIGNED, 20, (1, 1.5))),
    "tilted slab, transmitted": partial(ja.transmittance, ja.Slab(ALIGNED.rotated(TURN), 20)),
    "tilted half-space, inside": partial(ja.fluence, ja.HalfSpace(ALIGNED.rotated(TURN)), z=3.0),
}


@pytest.fixture(params=SIGNALS)
def signal(request):
    return partial(SIGNALS[request.param], beam=BEAM)


def wave(frequency, coordinate):
    return np.exp(-2j * np.pi * frequency * coordinate)


@pytest.mark.parametrize("where", [{}, {"x": 3.0, "y": -2.0}, {"fx": 0.05, "y": -2.0}], ids=str)
def test_time(signal, where):
    curve = np.asarray(signal(t=TIMES, **where)) * DURATIONS
    assert_allclose(signal(**where), curve.sum(), rtol=1e-7)
    assert_allclose(signal(frequency=2.0, **where), curve @ wave(2.0, TIMES), rtol=1e-7)


@pytest.mark.parametrize("when", [{}, {"t": 0.4}], ids=str)
def test_space(signal, when):
    image = np.asarray(signal(x=LINE[:, None], y=LINE[None, :], **when)) * STEP
    near = slice(400, 560)
    assert_allclose(signal(x=LINE[near], **when), image.sum(1)[near], rtol=1e-7)
    assert_allclose(signal(y=LINE[near], **when), image.sum(0)[near], rtol=1e-7)
    assert_allclose(signal(**when), image.sum() * STEP, rtol=1e-7)
    half_way = wave(0.03, LINE) @ image
    assert_allclose(signal(fx=0.03, y=LINE[470], **when), half_way[470], rtol=1e-7)
    assert_allclose(signal(fx=0.03, **when), half_way.sum() * STEP, rtol=1e-7)
    expected = half_way @ wave(-0.02, LINE) * STEP
    assert_allclose(signal(fx=0.03, fy=-0.02, **when), expected, rtol=1e-7)


@pytest.mark.parametrize("sample", [ja.Slab(ALIGNED, 20, (1, 1.5)), ja.HalfSpace(ALIGNED)])
def test_fluence_integrates_to_the_absorptance(sample):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    z0 = float(ja.source_depth(ALIGNED))
    total = 0
    for top, bottom in ((0, z0), (z0, float(getattr(sample, "thickness", 200)))):
        half = (bottom - top) / 2
        total += half * weights @ ja.fluence(sample, z=top + half * (nodes + 1))
    assert_allclose(ja.absorptance(sample), 0.01 * total, rtol=1e-9)


def test_steady_fluence_beside_the_source():
    z0, x = float(ja.source_depth(ALIGNED)), np.array([1e-4, 1e-2, 1.0])
    slab = ja.Slab(ALIGNED, 20)
    expected = ja.fluence(slab, z=z0, x=x[:, None], y=0, t=TIMES) @ DURATIONS
    assert_allclose(ja.fluence(slab, z=z0, x=x, y=0), expected, rtol=1e-6)


def test_lateral_moments():
    slab = ja.Slab(ALIGNED.rotated(TURN), 20)
    image = np.asarray(ja.transmittance(slab, x=LINE[:, None], y=LINE[None, :], t=0.4, beam=BEAM))
    points = np.stack(np.meshgrid(LINE, LINE, indexing="ij")).reshape(2, -1)
    assert_allclose(ja.lateral_mean(slab, 20), points @ image.ravel() / image.sum())
    covariances = ja.lateral_covariance(slab, [-1, 0.4], beam=BEAM)
    assert_allclose(covariances[0], np.diag(BEAM) ** 2)
    assert_allclose(covariances[1], np.cov(points, aweights=image.ravel(), ddof=0))


def test_a_turn_about_z_turns_the_pattern():
    turn = Rotation.from_euler("z", 25, degrees=True).as_matrix()
    x, y = np.array([[0, 4, -9.0], [0, 1, 6]])
    u, v = turn[:2, :2] @ [x, y]
    for when in ({}, {"t": 0.4}):
        found = ja.reflectance(ja.Slab(ALIGNED.rotated(turn), 20), x=u, y=v, **when)
        assert_allclose(found, ja.reflectance(ja.Slab(ALIGNED, 20), x=x, y=y, **when), rtol=1e-9)


@pytest.mark.parametrize(
    ("medium", "turn", "thickness", "total", "centre", "digit"),
    [
        (ja.Medium((2.5, 7.5, 10), n=1.0), (0, 40, 0), 4, 0.0652, (-2.08, 0), 0.005),
        (ja.Medium((2.5, 7.5, 10), n=1.4), (0, 40, 0), 4, 0.1167, (-2.08, 0), 0.005),
        (ja.Medium((5, 10, 20), 0.8, n=1.4), (30, 40, 50), 10, 0.1207, (-2.30, -4.15), 0.005),
    ],
)
def test_tabulated_tilted_slabs(medium, turn, thickness, total, centre, digit):
    turned = medium.rotated(Rotation.from_euler("ZYZ", turn, degrees=True).as_matrix())
    slab = ja.Slab(turned, thickness)
    assert_allclose(ja.transmittance(slab), total, atol=5e-5, rtol=0)
    assert_allclose(ja.lateral_mean(slab, thickness), centre, atol=digit, rtol=0)


def test_measured_values_stand_for_a_medium():
    medium = ALIGNED.rotated(TURN)
    c = ja.transport(medium)
    same = ja.MacroscopicMedium(c.diffusion, c.z0, c.ze, 0.01, 1.4, source_offset=c.source_offset)
    found, expected = (ja.transmittance(ja.Slab(m, 20), x=3, y=1, t=0.4) for m in (same, medium))
    assert_allclose(found, expected, rtol=1e-12)
