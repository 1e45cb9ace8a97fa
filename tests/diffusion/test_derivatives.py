"""Derivatives against finite differences, above all where a formula degenerates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from truth import finite_differences, forward_difference

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")

# μx, μy, μz, g, μa, n, n_ext, thickness, x, y, t, beam
POINTS = {
    "general": [12, 8, 5, 0.85, 0.01, 1.4, 1.0, 20, 2, 3, 0.3, 0.5],
    "isotropic, g = 0, on the axis": [2, 2, 2, 0, 0.01, 1.4, 1.0, 20, 0, 0, 0.3, 0.5],
    "uniaxial, g < 0, denser outside": [1, 1, 3, -0.5, 0.01, 1.3, 1.5, 10, 2, 0, 0.1, 0.5],
    "before the pulse": [12, 8, 5, 0.85, 0.01, 1.4, 1.0, 20, 0, 0, -0.5, 0.5],
}


def observables(p):
    slab = ja.Slab(ja.Medium(p[:3], p[3], p[4], p[5]), p[7], p[6])
    x, y, t, beam = p[8:]
    modulated = ja.transmittance(slab, frequency=0.2)
    return jnp.stack(
        [
            ja.reflectance(slab),
            ja.absorptance(slab),
            ja.transmittance(slab, x=x, y=y, t=t, beam=beam),
            ja.reflectance(slab, x=x, y=y, beam=beam),
            ja.fluence(slab, z=2.0, t=t),
            modulated.imag,
        ]
    )


value, reverse = jax.jit(observables), jax.jit(jax.jacrev(observables))
forward = jax.jit(jax.jacfwd(observables))


def assert_jacobians_close(found, expected, at, rtol):
    """Each logarithmic derivative, relative to the largest of its signal."""
    steps = np.maximum(abs(np.array(at)), 0.01)
    scale = abs(expected * steps).max(-1, keepdims=True) + 1e-300
    assert_allclose(np.asarray(found) * steps / scale, expected * steps / scale, rtol=0, atol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize("name", POINTS)
def test_signals_in_every_argument(name, precision):
    at = np.array(POINTS[name], float)
    with jax.enable_x64(True):
        expected = finite_differences(value, at.copy())
    assert_jacobians_close(reverse(at), expected, at, precision.signals)


@pytest.mark.slow
def test_forward_mode_agrees():
    for at in map(np.array, POINTS.values()):
        assert_jacobians_close(forward(at), np.asarray(reverse(at)), at, 1e-10)


@pytest.mark.parametrize("t", [0.0, 1e-25, 1e-6, 1e9])
def test_finite_where_the_signal_vanishes(t, precision):
    at = np.array(POINTS["general"])
    at[8:] = 0, 0, t, 0
    jacobian = reverse(at)
    assert np.isfinite(jacobian).all()
    assert (jacobian[2] == 0).all()


def test_without_absorption(precision):
    at = np.array(POINTS["general"])
    at[4] = 0
    with jax.enable_x64(True):
        expected = forward_difference(lambda mua: value(at + mua * np.eye(12)[4]), 0.0, 1e-7)
    assert np.isfinite(reverse(at)).all()
    assert_allclose(reverse(at)[:, 4], expected, rtol=precision.signals)


@pytest.mark.slow
def test_half_space_without_absorption(precision):
    def signals(p):
        sample = ja.HalfSpace(ja.MacroscopicMedium(p[0], 1.0, 2.0, p[1]))
        return jnp.stack([ja.reflectance(sample), ja.reflectance(sample, x=3, y=4)])

    (total_d, total_mua), (_, spot_mua) = jax.jacrev(signals)(np.array([50.0, 0.0]))
    assert total_d == 0
    assert -np.inf < total_mua < -1e9  # truly −∞: the mean path is infinite
    dipole = sum(z / np.hypot(5, z) for z in (1, 5)) / (8 * np.pi)
    assert_allclose(spot_mua, -299.792458 / 50 * dipole, rtol=precision.signals)


def test_slope_at_matched_indices(precision):
    """From above, X grows through total reflection (1) and the grazing layer (1/6); Y does not."""
    mus = (1.0, 2.0, 4.0)
    slope = jax.grad(lambda n: jnp.log(ja.extrapolation_length(ja.Medium(mus, n=n))))(1.0)
    b, _ = quad(lambda c: c / np.sqrt((1 + 3 * c**2) * (2 + 2 * c**2)), 0, 1)
    assert_allclose(slope, (1 + 1 / 6) / np.sqrt(2) / b, rtol=10 * precision.coefficients)


@pytest.mark.parametrize("n_ext", [1.45, 1.46])  # n (1/n) rounds below 1: in float32, in float64
@pytest.mark.slow
def test_slope_at_a_match_is_the_same_under_jit(n_ext, precision):
    slope = jax.jit(jax.grad(lambda n: ja.extrapolation_length(ja.Medium(1, n=n), n_ext)))(n_ext)
    assert_allclose(slope * n_ext, 2 / 3 * (1 + 1 / 6) * 2, rtol=10 * precision.coefficients)


@pytest.mark.slow
def test_hessian(precision):
    def curve(p):
        slab = ja.Slab(ja.Medium(p[:3], p[3], p[4], p[5]), 20.0)
        return ja.transmittance(slab) + ja.transmittance(slab, t=0.8)

    hessian = jax.jit(jax.hessian(curve))
    at = np.array([2, 2, 2, 0, 0.001, 1.4])
    with jax.enable_x64(True):
        expected = finite_differences(jax.jit(jax.grad(curve)), at.copy())
    assert_jacobians_close(hessian(at), expected, at, precision.signals)
    assert np.isfinite(hessian(np.array([2, 2, 2, 0, 0, 1.0]))).all()


@pytest.mark.slow
def test_hessian_of_the_steady_fluence_in_paint(precision):
    """Its earliest times are so short that their cubes are beyond float32."""

    def fluence(diffusion):
        slab = ja.Slab(ja.MacroscopicMedium(diffusion, 0.005, 0.01), 1)
        return ja.fluence(slab, x=0.2, y=0, z=0.5)

    # Without absorption the fluence is proportional to 1/D.
    assert_allclose(
        jax.jit(jax.hessian(fluence))(0.4), 2 * fluence(0.4) / 0.4**2, precision.signals
    )


def of_tensor(p):
    """Six components, two angles, and the parameters of a two-term phase function."""
    tensor = jnp.array([[p[0], p[3], p[4]], [p[3], p[1], p[5]], [p[4], p[5], p[2]]])
    (cy, cz), (sy, sz) = jnp.cos(p[6:8]), jnp.sin(p[6:8])
    turn = jnp.array([[cz * cy, -sz, cz * sy], [sz * cy, cz, sz * sy], [-sy, 0, cy]])
    medium = ja.Medium(tensor, n=1.4, phase=ja.TwoTermHenyeyGreenstein(*p[8:])).rotated(turn)
    found = ja.transport(medium)
    spot = ja.transmittance(ja.Slab(medium, 20), x=2.0, y=-3.0, t=0.5)
    length = ja.persistence_length(medium, (p[3], p[4], 1.0))
    return jnp.stack([found.diffusion[0, 2], found.z0, found.ze, spot, length])


tensor_value, tensor_jacobian = jax.jit(of_tensor), jax.jit(jax.jacrev(of_tensor))


@pytest.mark.parametrize(
    "components", [(5, 5, 5, 0, 0, 0), (8, 8, 2, 0, 0, 0), (9, 7, 5, 1, -2, 0.5)], ids=str
)
@pytest.mark.slow
def test_full_tensors_angles_and_phase_functions(components, precision):
    at = np.array([*components, 0.4, 0.0, 0.8, -0.3, 0.9])
    with jax.enable_x64(True):
        expected = finite_differences(tensor_value, at.copy(), step=1e-3)
    assert_jacobians_close(tensor_jacobian(at), expected, np.ones(11), precision.signals)


def test_legendre_moments():
    depth = jax.jit(lambda g: ja.source_depth(ja.Medium((4, 3, 2), phase=ja.LegendreMoments(g))))
    at = 0.6 ** np.arange(1, 8)
    assert_allclose(jax.grad(depth)(at), finite_differences(depth, at), rtol=1e-6, atol=1e-10)
