"""What must hold for any sample, on seeded random ones."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from radiative_support import COARSE, EXACT, outcomes, random_medium, turn

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")
slow = pytest.mark.slow


def random_slabs(seed, count=8, **options):
    random = np.random.default_rng(seed)
    for _ in range(count):
        yield ja.Slab(random_medium(random, **options), 10 ** random.uniform(-3, 1))


def test_energy(precision):
    rtol = 2e-5 if precision.dtype is np.float64 else 2e-4  # the rounding that the manual states
    for slab in (*random_slabs(0, tilted=True), ja.Slab(ja.Medium(np.eye(3), n=1.4), 1e4)):
        absorbed = ja.absorptance(slab, solver=COARSE)
        assert_allclose(outcomes(slab, COARSE).sum() + absorbed, 1, rtol=rtol)
        assert (absorbed == 0) == (slab.medium.mua == 0)


def test_turning_about_z():
    for slab in random_slabs(1, tilted=True):
        turned = ja.Slab(slab.medium.rotated(turn(37, 0, 0)), slab.thickness)
        assert_allclose(outcomes(turned, COARSE), outcomes(slab, COARSE), rtol=1e-4)


@slow
def test_turning_the_pattern_and_the_beam_with_the_sample():
    rotation = turn(37, 0, 0)
    fx, fy = rotation[:2, :2] @ [0.05, -0.02]
    for slab in random_slabs(2, 3, tilted=True):
        turned = ja.Slab(slab.medium.rotated(rotation), slab.thickness)
        found = outcomes(turned, fx=fx, fy=fy, incidence=(0.6, 1 + np.radians(37)))
        assert_allclose(found, outcomes(slab, fx=0.05, fy=-0.02, incidence=(0.6, 1)), rtol=1e-3)


@slow
@pytest.mark.parametrize("at", [{}, {"fx": 0.1}, {"fy": 0.1, "incidence": (0.5, 1.0)}], ids=str)
def test_the_short_cuts_of_symmetry_change_nothing(at):
    slabs = [ja.Slab(ja.Medium(mus, 0.7, 0.02, 1.4), 2) for mus in (3, (3, 3, 3), 3 * np.eye(3))]
    found = [outcomes(slab, COARSE, **at) for slab in slabs]
    assert_allclose(found[:2], [found[2]] * 2, rtol=1e-9)


def test_scaling_of_lengths():
    for slab in random_slabs(3, 4, tilted=False):
        medium, scale = slab.medium, 1e3
        small = ja.Medium(medium.mus * scale, medium.g, medium.mua * scale, medium.n)
        small = ja.Slab(small, slab.thickness / scale)
        found = outcomes(small, COARSE, fx=0.1 * scale, frequency=3 * scale)
        assert_allclose(found, outcomes(slab, COARSE, fx=0.1, frequency=3), rtol=1e-9)


@slow
def test_reciprocity():
    """Diffuse light passes a stack equally well either way, if μs is the same at both its faces.

    The law holds for μs(ŝ) times the radiance, so the layers must differ by a factor only.
    """
    random = np.random.default_rng(4)
    for _ in range(4):
        layers = [
            ja.Layer(
                ja.Medium(10 ** random.uniform(0, 1), *random.uniform([0, 0, 1], [0.9, 0.2, 1.6])),
                d,
            )
            for d in random.uniform(0.1, 1, 3)
        ]

        def passed(stack):
            entered = 1 - ja.unscattered(stack, incidence="diffuse").specular
            return outcomes(stack, incidence="diffuse")[1] * entered * stack.n_ext[0] ** 2

        forward, backward = ja.Stack(layers, (1, 1.33)), ja.Stack(layers[::-1], (1.33, 1))
        assert_allclose(passed(forward), passed(backward), rtol=1e-5)


def test_reciprocity_of_a_beam_and_a_narrow_detector():
    """The beam is solved apart from the nodes, so nothing builds this in."""
    slab, aperture = ja.Slab(ja.Medium(4, 0.5, 0.1, 1.3), 1), 0.02
    lit = outcomes(slab, incidence="diffuse", aperture=aperture)
    lit *= 1 - ja.unscattered(slab, incidence="diffuse").specular
    expected = outcomes(slab) * (1 - ja.unscattered(slab).specular) * aperture**2
    assert_allclose(lit, expected, rtol=1e-3)


def test_the_thick_limit_gives_the_papers_diffusion_tensor():
    """1/T grows as L/(z0 + ze), and with little absorption T falls as exp(−L √(μa v/Dz))."""
    for slab in random_slabs(5, 4, tilted=False):
        medium = eqx.tree_at(lambda m: m.mua, slab.medium, np.array(1e-6))
        near, far = (ja.transmittance(ja.Slab(medium, d), solver=EXACT) for d in (4e3, 6e3))
        across = 1e-6 * medium.speed * (2e3 / np.log(near / far)) ** 2
        assert_allclose(across, ja.diffusion_tensor(medium)[2, 2], rtol=3e-3)


@slow
def test_the_thick_limit_gives_every_element_of_a_tilted_tensor():
    """A wave vector q decays with depth at the root k of (q + i k ẑ)·D·(q + i k ẑ) = 0."""
    medium = ja.Medium((10, 20, 40), 0.9, n=1.4).rotated(turn(30, 40, 50))
    diffusion = np.asarray(ja.diffusion_tensor(medium))
    f = 5e-4 * np.array([[1, 0, 0.7], [0, 1, 0.7]])
    near, far = (
        ja.transmittance(ja.Slab(medium, d), fx=f[0], fy=f[1], solver=EXACT) for d in (2e3, 2.2e3)
    )
    q = 2 * np.pi * f
    shear = diffusion[2, :2] @ q / diffusion[2, 2]
    decay = np.sqrt(np.einsum("in,ij,jn->n", q, diffusion[:2, :2], q) / diffusion[2, 2] - shear**2)
    assert_allclose(np.log(near / far), 200 * (decay + 1j * shear), rtol=1e-3)


def test_cutting_a_layer_in_two_changes_nothing():
    for slab in random_slabs(6, 4, tilted=False):
        halves = ja.Stack([ja.Layer(slab.medium, share * slab.thickness) for share in (0.3, 0.7)])
        assert_allclose(outcomes(halves), outcomes(slab), rtol=2e-5)


@slow
def test_twenty_layers_with_traced_indices_and_a_half_space():
    medium = ja.Medium((4, 9, 6), 0.6, 0.02, 1.4)
    stack = ja.Stack([*[ja.Layer(medium, 0.1)] * 19, ja.Layer(medium)])
    found = jax.jit(lambda stack: ja.reflectance(stack, solver=EXACT))(stack)
    assert_allclose(found, ja.reflectance(ja.HalfSpace(medium), solver=EXACT), rtol=1e-6)


def test_fluence_integrates_to_the_absorptance():
    """Across a clear layer too, in which light is trapped and nothing is absorbed."""
    turbid = ja.Medium((3, 5, 4), 0.5, 0.1, 1.3)
    layers = [(turbid, 1), (ja.Clear(1.6), 0.5), (turbid, 1)]
    stack = ja.Stack([ja.Layer(*layer) for layer in layers])
    nodes, weights = np.polynomial.legendre.leggauss(24)
    z = np.array([[0.5], [2.0]]) + nodes[None] / 2
    absorbed = 0.1 * (ja.fluence(stack, z=z, solver=COARSE) @ weights).sum() / 2
    assert_allclose(absorbed, ja.absorptance(stack, solver=COARSE), rtol=1e-5)


@slow
def test_fluence_in_an_integrating_sphere():
    """Without absorption, diffuse light from one side gives a half-space n² times its radiance."""
    stack = ja.Stack([ja.Layer(ja.Clear(1.5), 1), ja.Layer(ja.Medium(2, 0.7, n=1.3))])
    found = ja.fluence(stack, z=[0.5, 1.01, 2, 50], incidence="diffuse", solver=EXACT)
    found *= 1 - ja.unscattered(stack, incidence="diffuse").specular
    # In the slide, no light reaches the angles that are barred on both sides.
    in_slide = 1.5**2 * (1 - np.sqrt(1 - (1.3 / 1.5) ** 2))
    assert_allclose(found, 4 * np.array([in_slide, *[1.3**2] * 3]), rtol=5e-4)
