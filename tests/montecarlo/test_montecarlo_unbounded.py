"""Monte Carlo of an unbounded medium and the coefficients of the theory judge each other."""

import jax
import numpy as np
import pytest
from montecarlo_support import single_precision  # noqa: F401
from scipy.spatial.transform import Rotation
from scipy.special import elliprf

import jaxade as ja
from jaxade import montecarlo as mc

MUS = (1.0, 2.0, 4.0)
TURN = Rotation.from_euler("ZYZ", (30, 40, 50), degrees=True).as_matrix()


def sigmas(estimate, expected):
    return abs(estimate.value - np.asarray(expected)) / estimate.stderr


@pytest.mark.parametrize("g", [-0.9, -0.5, 0.0, 0.5, 0.9])
def test_diffusion_tensor_follows_the_theory_and_refutes_the_simplistic_formula(g):
    medium = ja.Medium(MUS, g=g, n=1.4)
    found = mc.diffusion_tensor(medium, 60_000, key=jax.random.key(1), progress=False)
    assert sigmas(found, ja.diffusion_tensor(medium)).max() < 4
    assert sigmas(found, ja.simplistic.diffusion_tensor(medium)).max() > 8


@pytest.mark.parametrize(
    ("g", "photons"), [(-0.9, 4e5), (-0.5, 7e5), (0.0, 3e5), (0.5, 4e5), (0.9, 1.5e5)]
)
def test_source_depth_follows_the_theory_and_refutes_the_approximations(g, photons):
    medium = ja.Medium(MUS, g=g)
    found = mc.persistence_length(medium, (0, 0, 1), photons, key=jax.random.key(2), progress=False)
    assert sigmas(found, ja.source_depth(medium)) < 4
    # The simplistic depth is exact at g = 0 and as g → −1. There the transport length fails.
    rival = ja.simplistic.transport_length if g in (-0.9, 0) else ja.simplistic.source_depth
    assert sigmas(found, rival(medium)) > 5


@pytest.mark.slow
def test_a_tilted_medium_with_two_lobes():
    medium = ja.Medium(MUS, phase=ja.TwoTermHenyeyGreenstein(0.8, -0.4, 0.7)).rotated(TURN)
    options = {"key": jax.random.key(3), "progress": False}
    tensor = mc.diffusion_tensor(medium, 10**5, **options)
    assert sigmas(tensor, ja.diffusion_tensor(medium)).max() < 4
    assert sigmas(tensor, 0).min() > 8
    length = mc.persistence_length(medium, (2, -1, -3), 10**5, **options)
    assert sigmas(length, ja.persistence_length(medium, (2, -1, -3))) < 4
    assert length.stderr < 0.02 * length.value


def test_isotropic_similarity_relation_in_float64():
    with jax.enable_x64(True):
        found = mc.diffusion_tensor(ja.Medium(2.0, 0.5, mua=9.0), 50_000, key=jax.random.key(4))
    assert sigmas(found, 299.792458 / 3 * np.eye(3)).max() < 4
    assert found.stderr.max() < 1.2


@pytest.mark.parametrize("g", [-0.7, 0.7])
def test_directions_are_distributed_as_the_free_path(g):
    cosines, azimuths = np.linspace(-1, 1, 7), np.linspace(0.3, 0.3 + 2 * np.pi, 9)
    medium = ja.Medium(MUS, g=g).rotated(TURN)
    found = mc.angular_distribution(
        medium, 10**5, key=jax.random.key(5), cos_edges=cosines, azimuth_edges=azimuths
    )
    cos = ((np.arange(240) + 0.5) / 120 - 1)[:, None]
    phi = 0.3 + (np.arange(320) + 0.5) * np.pi / 160
    sin = np.sqrt(1 - cos**2)
    directions = np.stack(np.broadcast_arrays(sin * np.cos(phi), sin * np.sin(phi), cos), -1)
    density = 1 / ((directions @ TURN) ** 2 @ MUS) / (4 * np.pi * elliprf(2, 8, 4))
    assert 0.4 < np.mean(sigmas(found, density.reshape(6, 40, 8, 40).mean((1, 3))) ** 2) < 1.7
    assert found.value.mean() == pytest.approx(1 / (4 * np.pi), rel=1e-12)


def test_standard_errors_match_the_scatter_between_keys():
    medium = ja.Medium(MUS)
    runs = [mc.diffusion_tensor(medium, 3000, key=jax.random.key(i)) for i in range(60)]
    values, errors = np.moveaxis(np.array(runs), 1, 0)
    assert np.mean(values.var(0, ddof=1) / (errors**2).mean(0)) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (mc.persistence_length, {"direction": (0, 0, 0)}, "direction must be a finite, non-zero"),
        (mc.persistence_length, {"direction": np.eye(3)}, r"direction must be of shape \(3,\)"),
        (mc.angular_distribution, {"cos_edges": (0, 2)}, "cos_edges must be between -1 and 1"),
        (mc.angular_distribution, {"cos_edges": (0, 1), "azimuth_edges": (0, 360)}, "radians"),
        (mc.diffusion_tensor, {"photons": 0}, "photons"),
    ],
)
def test_bad_arguments(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(ja.Medium(MUS), key=jax.random.key(0), **arguments)
