"""Ordinary input is taken, bad concrete input raises, and bad traced input gives NaN."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")

MEDIUM = ja.Medium((12, 8, 5), 0.85, 0.01, 1.4)
SLAB = ja.Slab(MEDIUM, 20)
MEASURED = ja.MacroscopicMedium(50, 1, 2)
STACKED = jax.tree.map(lambda leaf: np.stack([leaf] * 3), MEDIUM)

BAD_VALUES = [
    (lambda: ja.Medium((1, 0, 2)), r"mus must be positive and finite, got \[1., 0., 2.\]"),
    (lambda: ja.Medium(np.inf), "mus must be positive and finite"),
    (lambda: ja.Medium((1, np.nan, 2)), "mus must be positive and finite"),
    (lambda: ja.Medium((1, 2)), r"mus must be .* got shape \(2,\)"),
    (lambda: ja.Medium(np.ones((5, 3))), "jax.vmap"),
    (lambda: ja.Medium([[1, 2], [3]]), "mus must be a rectangular array"),
    (lambda: ja.Medium([[2, 1, 0], [0, 2, 0], [0, 0, 2]]), "mus must be symmetric"),
    (lambda: ja.Medium([[1, 2, 0], [2, 1, 0], [0, 0, 1]]), "mus must be positive definite"),
    (lambda: ja.Medium(np.ones((3, 3))), "mus must be positive definite"),
    (lambda: ja.Medium(1, g=1), "g must be strictly between -1 and 1, got 1"),
    (lambda: ja.Medium(1, g=[0.1, 0.2]), "g must be one number.*jax.vmap"),
    (lambda: ja.Medium(1, mua=-0.1), "mua must be finite and not negative"),
    (lambda: ja.Medium(1, n=0), "n must be positive"),
    (lambda: ja.Medium(1, 0.5, phase=ja.HenyeyGreenstein(0.5)), "g or phase, not both"),
    (lambda: ja.Medium.uniaxial(1, 2, (0, 0, 0)), "direction must be a finite, non-zero"),
    (lambda: ja.Medium.uniaxial(-1, 2, (0, 0, 1)), "along must be positive"),
    (lambda: MEDIUM.rotated(2 * np.eye(3)), "must be a rotation"),
    (lambda: MEDIUM.rotated(np.diag([1, 1, -1])), "must be a rotation"),
    (lambda: ja.TwoTermHenyeyGreenstein(0.9, -0.3, 1.2), "weight must be between 0 and 1"),
    (lambda: ja.LegendreMoments([1, 0.9, 0.81]), "leave out g_0"),
    (lambda: ja.LegendreMoments([0.9, 0.1]), "no distribution of angles"),
    (lambda: ja.LegendreMoments([0.9, 0.81, -0.5]), "no distribution of angles"),
    (lambda: ja.LegendreMoments([]), "moments must be a sequence"),
    (lambda: ja.MacroscopicMedium(-1, 1, 1), "diffusion must be positive"),
    (lambda: ja.Slab(MEASURED, 20, n_ext=1.5), "takes no n_ext"),
    (lambda: ja.Slab(MEDIUM, 0), "thickness must be positive"),
    (lambda: ja.Slab(MEDIUM, 20, n_ext=(1, -1)), "n_ext must be positive"),
    (lambda: ja.HalfSpace(MEDIUM, n_ext=(1, 1.5)), "n_ext must be one number"),
    (lambda: ja.transport(MEDIUM, 0), "n_ext must be positive"),
    (lambda: ja.transport(STACKED), "jax.vmap"),
    (lambda: ja.reflectance(ja.Slab(STACKED, 20)), "jax.vmap"),
    (lambda: ja.reflectance(eqx.tree_at(lambda s: s.thickness, SLAB, np.ones(3))), "jax.vmap"),
    (lambda: ja.transport(eqx.tree_at(lambda m: m.g, MEDIUM, np.array(2.0))), "g must be"),
    (lambda: ja.persistence_length(MEDIUM, (1, 0)), r"direction must have shape \(..., 3\)"),
    (lambda: ja.angular_distribution(MEDIUM, (0, 0, 0)), "non-zero"),
    (lambda: ja.transmittance(ja.Slab(MEDIUM, 1)), "source is deeper than the slab: z0 = 1.115"),
    (lambda: ja.reflectance(ja.Slab(ja.MacroscopicMedium(50, 1, (20, 1)), 9)), "differ by more"),
    (lambda: ja.fluence(SLAB, z=21), "z must be inside the slab, from 0 to 20"),
    (lambda: ja.fluence(ja.HalfSpace(MEDIUM), z=-1), "z must be finite and not negative"),
    (lambda: ja.reflectance(SLAB, t=1, frequency=1), "t or frequency, not both"),
    (lambda: ja.reflectance(SLAB, x=1, fx=1), "x or fx, not both"),
    (lambda: ja.reflectance(SLAB, x=[1, 2], y=[1, 2, 3]), "do not broadcast"),
    (lambda: ja.reflectance(SLAB, t=[*range(20), np.nan]), r"t must be finite.*index \(20,\)"),
    (lambda: ja.reflectance(SLAB, beam=-1), "beam must be finite and not negative"),
]

BAD_TYPES = [
    (lambda: ja.Medium("12"), "mus must be made of real numbers"),
    (lambda: ja.Medium(None), "mus must be made of real numbers"),
    (lambda: ja.Medium(1, n=1.4 + 0.1j), "n must be made of real numbers"),
    (lambda: ja.Medium(1, phase=0.9), "phase must be a ja.HenyeyGreenstein"),
    (lambda: ja.Slab((12, 8, 5), 20), "medium must be a ja.Medium"),
    (lambda: ja.transport(SLAB), "medium must be a ja.Medium, got Slab"),
    (lambda: ja.transport(MEDIUM, quadrature=1e-6), "quadrature must be a ja.Quadrature"),
    (lambda: ja.reflectance(MEDIUM), "sample must be a ja.Slab or ja.HalfSpace, got Medium"),
    (lambda: ja.fluence(SLAB, z=None), "z is required"),
    (lambda: ja.lateral_covariance(SLAB, None), "t is required"),
]


@pytest.mark.parametrize(("call", "message"), BAD_VALUES, ids=[text for _, text in BAD_VALUES])
def test_bad_values(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("call", "message"), BAD_TYPES, ids=[text for _, text in BAD_TYPES])
def test_bad_types(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_constants_are_checked_under_jit():
    with pytest.raises(ValueError, match="mua must be"):
        jax.jit(lambda g: ja.Medium(1, g, mua=-1))(0.5)
    with pytest.raises(ValueError, match="source is deeper"):
        jax.jit(lambda t: ja.transmittance(ja.Slab(MEDIUM, 1), t=t))(0.5)


def test_a_factor_that_rounds_to_one_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="g must be"):
        ja.Medium(1, 1 - 1e-9)


def test_poor_samples_warn_when_the_theory_is_used():
    thin, dark = ja.Slab(MEDIUM, 2), ja.HalfSpace(ja.Medium(1, mua=1))
    with pytest.warns(ja.ValidityWarning, match="too thin") as record:
        ja.transmittance(thin)
    assert record[0].filename == __file__
    with pytest.warns(ja.ValidityWarning, match="too absorbing"):
        ja.reflectance(dark)
    with pytest.warns(ja.ValidityWarning, match="too absorbing for the boundary condition"):
        ja.reflectance(ja.HalfSpace(ja.Medium(1, mua=0.01, n=2.5)))


def test_bad_traced_rows_are_nan_in_value_and_gradient(precision):
    def signal(p):
        slab = ja.Slab(ja.Medium(p[:3], p[3], p[4], p[5]), p[6], p[7])
        return ja.fluence(slab, z=p[8], x=1.0, t=p[9], beam=p[10])

    good = [12, 8, 5, 0.85, 0.01, 1.4, 20, 1, 3, 0.3, 0.1]
    faults = [(0, -1), (2, np.inf), (3, 1.5), (3, -1), (4, -0.01), (5, -1.4), (6, -20), (6, 1)]
    faults += [(7, 0), (8, 25), (8, -1), (9, np.nan), (10, -1)]
    rows = np.tile(good, (len(faults) + 1, 1))
    for row, (column, value) in enumerate(faults, 1):
        rows[row, column] = value
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(signal)))(rows)
    assert np.isfinite(values[0])
    assert np.isfinite(gradients[0]).all()
    assert np.isnan(values[1:]).all()
    assert np.isnan(gradients[1:, :8]).all()


@pytest.mark.slow
def test_bad_traced_tensors_rotations_and_moments():
    @jax.vmap
    def depth(tensor, turn, moments):
        return ja.source_depth(ja.Medium(tensor, phase=ja.LegendreMoments(moments)).rotated(turn))

    tensors, turns = np.tile(np.eye(3), (2, 5, 1, 1))
    moments = np.tile(0.5 ** np.arange(1, 9), (5, 1))
    tensors[1, 0, 1] = 0.5
    tensors[2, 0, 1] = tensors[2, 1, 0] = 1.5
    turns[3] *= 1.1
    moments[4, 1] = -0.4
    assert_allclose(depth(tensors, turns, moments), [2, np.nan, np.nan, np.nan, np.nan])


@pytest.mark.slow
def test_a_traced_fibre_coefficient_of_zero_is_nan():
    def depths(zero, direction):
        media = (ja.Medium.uniaxial(*mus, direction) for mus in ((zero, 20), (20, zero)))
        return jnp.stack([ja.source_depth(medium) for medium in media])

    directions = np.random.default_rng(0).normal(size=(100, 3))
    assert np.isnan(jax.vmap(depths)(np.zeros(100), directions)).all()


@pytest.mark.slow
def test_jax_arrays_as_constants_of_a_jitted_function(quick_compile):
    def everything(xp):
        axis, turn, moments = xp.array([1, 0, 0.3]), xp.eye(3), 0.5 ** xp.arange(1.0, 9)
        edges, response, mask = xp.array([0.0, 1, 3]), xp.array([1.0, 2]), xp.arange(4) > 0
        start, lower = {"a": xp.array(1.0), "b": xp.ones((1, 1))}, xp.array(0.0)

        def compute(along):
            medium = ja.Medium.uniaxial(along, 9, axis, phase=ja.LegendreMoments(moments))
            slab = ja.Slab(medium.rotated(turn), 20)
            spot = ja.integrate_bins(lambda x: ja.transmittance(slab, x=x, t=0.5), x=edges)
            counts = ja.Instrument(4, 0.5, response)(lambda t: along * t)
            line = lambda p: p["a"] + p["b"][0] * jnp.arange(4.0)  # noqa: E731
            found = ja.fit(line, start, counts, "gaussian", {"b": (lower, None)}, mask)
            return jnp.hstack([spot, found.params["a"], ja.persistence_length(medium, axis)])

        return jax.jit(compute)(4.0)

    assert_allclose(everything(jnp), everything(np), rtol=1e-9, equal_nan=False)


def test_a_constant_medium_of_jax_arrays_warns_under_jit():
    medium = ja.Medium((1, 30, 30), phase=ja.LegendreMoments(0.8 ** jnp.arange(1.0, 60)))
    with pytest.warns(ja.QuadratureWarning, match="g = 0.8"):
        jax.jit(lambda scale: scale * ja.source_depth(medium))(1.0)


def test_the_back_face_in_mixed_precision():
    single = ja.Slab(ja.Medium(np.float32(5)), 20.3)
    double = ja.Slab(ja.Medium(5), 20.1)
    assert_allclose(ja.fluence(single, z=np.array(20.3)), 2 * ja.transmittance(single), 1e-4)
    assert_allclose(ja.fluence(double, z=np.float32(20.1)), 2 * ja.transmittance(double), 1e-4)


def test_ordinary_input():
    expected = ja.transmittance(SLAB, t=np.array([1.0, 2.0]))
    for mus in ([12, 8, 5], np.array([12, 8, 5]), jnp.array([12, 8, 5]), [12.0, np.int8(8), 5]):
        slab = ja.Slab(ja.Medium(mus, np.float64(0.85), 0.01, 1.4), np.int64(20), n_ext=1)
        assert_allclose(ja.transmittance(slab, t=(1, 2)), expected, rtol=1e-12)
    assert ja.transmittance(SLAB, t=[]).shape == (0,)
    assert ja.persistence_length(MEDIUM, np.ones((0, 3))).shape == (0,)


def test_a_medium_does_not_follow_the_array_it_came_from():
    mus = np.array([12.0, 8.0, 5.0])
    medium = ja.Medium(mus)
    mus[0] = -1
    assert medium.mus[0] == 12


def test_float32_arrays_choose_float32():
    medium = ja.Medium(np.float32([12, 8, 5]), 0.85, n=1.4)
    assert ja.transmittance(ja.Slab(medium, 20.0), t=[1.0]).dtype == np.float32
    assert ja.transmittance(ja.Slab(medium, 20.0), t=np.ones(1)).dtype == np.float64
    phase = ja.HenyeyGreenstein(np.float32(0.8))
    assert ja.Medium.uniaxial(4, 20, (1, 0, 0), phase=phase).mus.dtype == np.float32


def test_new_values_do_not_recompile(caplog):
    ja.transmittance(SLAB, t=0.5)
    with jax.log_compiles():
        ja.transmittance(ja.Slab(ja.Medium([3, 4, 5.5], 0, 0, 1), 30, 1.2), t=2)
    assert not caplog.records
