"""The solver under jit, vmap and grad, and what it makes of bad input."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from radiative_support import COARSE, EXACT
from truth import finite_differences, forward_difference

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")
slow = pytest.mark.slow

# μx, μy, μz, g, μa, n, n_ext, thickness
POINTS = np.array(
    [
        [12, 8, 5, 0.85, 0.01, 1.4, 1.0, 3],
        [2, 2, 2, 0, 0.02, 1.3, 1.5, 0.01],
        [3, 3, 3, 0, 0, 1.4, 1.0, 300],
    ]
)


def slab_of(p):
    return ja.Slab(ja.Medium(p[:3], p[3], p[4], p[5]), p[7], p[6])


def total(p):
    return ja.transmittance(slab_of(p), solver=COARSE)


totals, slopes = jax.jit(jax.vmap(total)), jax.jit(jax.vmap(jax.grad(total)))


def assert_slopes_close(found, expected, at, rtol):
    """Each logarithmic derivative, relative to the largest."""
    steps = np.maximum(abs(np.asarray(at)), 1e-6)
    assert_allclose(
        found * steps, expected * steps, rtol=0, atol=rtol * abs(expected * steps).max()
    )


def test_gradients_in_a_batch_at_isotropy_and_without_absorption(precision):
    found = np.asarray(slopes(POINTS))
    with jax.enable_x64(True):
        for row, at in enumerate(POINTS):

            def moved(step, axis, row=row):
                points = POINTS.copy()
                points[row, axis] += step
                return totals(points)[row]

            steps = 1e-5 * np.where(at == 0, [0, 0, 0, 1, 1e-5, 0, 0, 0], at)
            expected = [
                forward_difference(lambda s, k=k: moved(s, k), 0, steps[k]) for k in range(8)
            ]
            rtol = 1e-6 if precision.dtype is np.float64 else 2e-3
            assert_slopes_close(found[row], np.array(expected), at, rtol)
            assert_allclose(found[row, 3:5], expected[3:5], rtol=30 * rtol)


def test_bad_traced_rows_are_nan_in_value_and_gradient():
    for column, value in [(0, -1), (2, np.inf), (3, 1.5), (4, -0.01), (5, 0), (6, np.nan), (7, -3)]:
        points = POINTS.copy()
        points[1, column] = value
        assert np.isnan(totals(points)[1])
        assert np.isnan(slopes(points)[1]).all()
        assert_allclose(totals(points)[::2], totals(POINTS)[::2], rtol=1e-12)


@slow
def test_bad_traced_requests_are_nan():
    def signal(p):
        slab = ja.Slab(ja.Medium(3.0, n=1.2), 2, 1.5)
        return ja.reflectance(slab, incidence=p[0], aperture=p[1], t=p[2], solver=COARSE)

    rows = [[0.3, 0.5, 0.02], [1.2, 0.5, 0.02], [3, 0.5, 0.02], [0.3, 0, 0.02], [0.3, 0.5, np.inf]]
    assert np.isnan(jax.vmap(signal)(np.array(rows))).tolist() == [False, True, True, True, True]


def layered(p):
    fibres = ja.Medium.uniaxial(p[0], p[1], (jnp.cos(p[2]), jnp.sin(p[2]), p[3]), 0.6, p[4], p[5])
    layers = [
        ja.Layer(ja.Clear(p[6]), p[7]),
        ja.Layer(fibres, p[8]),
        ja.Layer(ja.Medium(2, 0, 0.1, p[9])),
    ]
    at = {"incidence": p[10:12], "aperture": p[12], "fx": p[13], "frequency": p[14]}
    found = ja.reflectance(ja.Stack(layers), solver=COARSE, **at)
    return found.real + found.imag


@slow
def test_every_parameter_of_a_stack_and_its_optics():
    at = np.array([3, 8, 0.4, 0.3, 0.02, 1.4, 1.5, 0.3, 1, 1.3, 0.5, 1, 0.7, 0.05, 2])
    expected = finite_differences(jax.jit(layered), at, 1e-5)
    assert_slopes_close(jax.jit(jax.grad(layered))(at), expected, at, 1e-6)
    step = np.random.default_rng(0).normal(size=at.shape) * at
    assert_allclose(jax.jvp(layered, (at,), (step,))[1], expected @ step, rtol=1e-5)


@slow
def test_indices_that_meet_and_cross():
    def signal(indices):
        media = ja.Medium(4, 0.5, 0.1, indices[0]), ja.Medium(2, 0, 0.02, indices[1])
        return ja.reflectance(ja.Stack([ja.Layer(m, 0.5) for m in media]), solver=EXACT)

    both = jax.jit(jax.value_and_grad(signal))
    steps = np.array([-1e-3, -1e-5, 0, 1e-5, 1e-3])
    values, gradients = map(
        np.array, zip(*(both(np.array([1.4 + s, 1.4])) for s in steps), strict=True)
    )
    assert_allclose(values, values[2], rtol=1e-3)
    assert_allclose(values[1:4], values[2], rtol=1e-5)
    # The signal has a corner there. The slope lies between those of its sides, and the two
    # indices together have a true one.
    assert gradients[[0, 4], 0].min() - 1e-3 < gradients[2, 0] < gradients[[0, 4], 0].max() + 1e-3
    together = finite_differences(lambda n: both(np.repeat(n, 2))[0], [1.4], 1e-5)
    assert_allclose(gradients[2].sum(), together[0], rtol=1e-6)


@slow
@pytest.mark.parametrize(
    ("at", "x64"), [({"t": 0.05}, False), ({"x": 4.0, "t": 0.1}, True)], ids=str
)
def test_gradients_through_the_inversions(at, x64):
    def signal(p):
        moved = {name: value * p[8] for name, value in at.items()}
        return ja.transmittance(slab_of(p), beam=p[9], solver=COARSE, **moved)

    point = np.append(POINTS[0], [1, 0.5])
    expected = finite_differences(jax.jit(signal), point, 1e-3)
    with jax.enable_x64(x64):
        assert_slopes_close(jax.jit(jax.grad(signal))(point), expected, point, 5e-3)


@slow
def test_the_curvature_in_fx_is_the_variance_of_the_spot():
    def pattern(fx):
        return ja.transmittance(slab_of(POINTS[0]), fx=fx, solver=COARSE)

    curvature = jax.jacfwd(jax.grad(pattern))(0.0)
    assert_allclose(curvature, 2 * (pattern(1e-4) - pattern(0.0)) / 1e-8, rtol=1e-4)


@slow
def test_a_half_space_without_absorption(precision):
    half_space = ja.HalfSpace(ja.Medium((12, 8, 5), 0.85, 0, 1.4))
    value, found = jax.value_and_grad(lambda s: ja.reflectance(s, solver=COARSE))(half_space)
    assert_allclose(value, 1, rtol=1e-5)
    assert -np.inf < found.medium.mua < -1e4
    assert abs(found.medium.mus).max() < 1e-4


@slow
def test_a_large_batch_of_two_signals_does_not_hang():
    def both(mus):
        slab = ja.Slab(ja.Medium(mus * np.eye(3), 0.8, 0.01, 1.4), 2)
        return ja.reflectance(slab, solver=EXACT), ja.reflectance(
            ja.HalfSpace(slab.medium), solver=EXACT
        )

    thin, thick = jax.jit(jax.vmap(both))(np.linspace(1, 10, 32))
    assert (np.diff(thin) > 0).all()
    assert (thick > thin).all()


SLAB = slab_of(POINTS[0])
MEASURED = ja.Slab(ja.MacroscopicMedium(50, 1, 2), 20)
BAD = [
    (lambda: ja.reflectance(MEASURED, solver=EXACT), TypeError, "cannot take a MacroscopicMedium"),
    (lambda: ja.unscattered(MEASURED), TypeError, "cannot take a MacroscopicMedium"),
    (
        lambda: ja.reflectance(SLAB, solver=ja.RadiativeTransfer),
        TypeError,
        "solver must be a ja.Diff",
    ),
    (lambda: ja.lateral_mean(SLAB, 1, solver=EXACT), ValueError, r"needs solver=ja.Diffusion\(\)"),
    (lambda: ja.reflectance(SLAB, aperture=0.2), ValueError, "aperture.*ja.RadiativeTransfer"),
    (lambda: ja.absorptance(SLAB, incidence="diffuse"), ValueError, "incidence.*RadiativeTransfer"),
    (lambda: ja.reflectance(ja.Slab(SLAB.medium, 1e9), solver=EXACT), ValueError, "half-space"),
    (
        lambda: ja.RadiativeTransfer(polar_nodes=100, azimuths=40),
        ValueError,
        "too large for memory",
    ),
    (lambda: ja.RadiativeTransfer(azimuths=10), ValueError, "multiple of 4"),
    (lambda: ja.RadiativeTransfer.for_accuracy(100, rtol=1e-5), ValueError, "too large for memory"),
    (lambda: ja.RadiativeTransfer.for_accuracy(1000), ValueError, "anisotropy .* from 1 to 100"),
    (lambda: ja.RadiativeTransfer.for_accuracy(g=1), ValueError, "g must be"),
    (lambda: ja.RadiativeTransfer.for_accuracy(rtol=1e-9), ValueError, "rtol must be"),
]


@pytest.mark.parametrize(("call", "error", "message"), BAD, ids=[text for *_, text in BAD])
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_default_rule_is_that_of_its_range():
    assert ja.RadiativeTransfer.for_accuracy() == EXACT
    assert len({EXACT, ja.RadiativeTransfer(), ja.Diffusion(), ja.Diffusion()}) == 2


@pytest.mark.parametrize(
    ("medium", "at", "rule"),
    [
        (ja.Medium((1, 10, 10), 0.5), {}, "anisotropy=10, g=0.5, rtol=0.003"),
        (ja.Medium(100, 0.97), {}, "anisotropy=1, g=0.97, rtol=0.003"),
        (ja.Medium(1), {"fx": [0, 1]}, "anisotropy=1, g=0, rtol=0.003, wavenumber=7"),
    ],
)
def test_beyond_its_range_a_rule_names_one_that_is_silent(medium, at, rule):
    def trace(solver):
        jax.eval_shape(lambda: ja.reflectance(ja.Slab(medium, 1), solver=solver, **at))

    with pytest.warns(ja.QuadratureWarning, match=rf"for_accuracy\({rule}\)") as record:
        trace(EXACT)
    assert record[0].filename == __file__
    trace(eval(f"ja.RadiativeTransfer.for_accuracy({rule})"))


def test_shapes_and_types_follow_those_of_diffusion():
    full = eqx.tree_at(lambda s: s.medium.mus, SLAB, SLAB.medium.tensor)
    mesh = dict(zip(("fx", "t"), np.meshgrid([0, 0.01, 0.02], [0.1, 0.2]), strict=True))
    for sample, at in [(SLAB, mesh), (full, {"fy": np.zeros(0)}), (SLAB, {"x": 3, "frequency": 1})]:
        found, expected = (
            jax.eval_shape(partial(ja.transmittance, solver=solver, **at), sample)
            for solver in (EXACT, ja.Diffusion())
        )
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
