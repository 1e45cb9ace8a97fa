"""Phase functions given by their Legendre moments."""

import jax
import numpy as np
import pytest
from montecarlo_support import C, assert_within_error, single_precision  # noqa: F401
from photons import simulate
from scipy.special import eval_legendre

import jaxade as ja
from jaxade import montecarlo as mc
from jaxade.montecarlo._scattering import Scatterer, _versine


def peaked(g, degree):
    return ja.LegendreMoments(g ** np.arange(1, degree + 1))


@pytest.mark.parametrize(
    "moments",
    [[0, 0.1], [1 / 3], [0, 0.4], 0.99 ** np.arange(1, 2500), (-0.8) ** np.arange(1, 99)],
    ids=["Rayleigh", "zero backwards", "zero sideways", "forward", "backward"],
)
def test_deflections_have_the_moments_that_were_given(moments):
    medium = ja.Medium(1.0, phase=ja.LegendreMoments(moments))
    scatterer = jax.tree.map(np.float32, Scatterer.of(medium))
    uniform = (np.arange(2**18, dtype=np.float32) + 0.5) / 2**18
    cosine = 1 - np.asarray(jax.jit(_versine)(scatterer, uniform), np.float64)
    found = [eval_legendre(degree, cosine).mean() for degree in range(1, 6)]
    np.testing.assert_allclose(found, np.append(moments, np.zeros(5))[:5], atol=2e-6)


@pytest.mark.slow
def test_van_de_hulsts_slab_from_moments():
    result = simulate(ja.Slab(ja.Medium(9.0, mua=1.0, phase=peaked(0.75, 80)), 0.2), 10**5)
    assert_within_error(result.reflected(), 0.09739)
    assert_within_error(result.transmitted(), 0.66096)


def test_each_layer_draws_from_its_own_kind_of_phase_function():
    """Gardner's three layers, with the second cut in two."""
    rows = [
        (10, 0.1, peaked(0.9, 200), 1.0),
        (1, 0.1, ja.HenyeyGreenstein(0.0), 0.5),
        (1, 0.1, ja.TwoTermHenyeyGreenstein(0.9, 0.0, 0.0), 0.5),
        (1, 0.2, peaked(0.7, 60), 2.0),
    ]
    layers = [ja.Layer(ja.Medium(s, mua=a, n=1.37, phase=phase), d) for s, a, phase, d in rows]
    result, entered = simulate(ja.Stack(layers), 30_000), 1 - (0.37 / 2.37) ** 2
    assert_within_error(result.reflected(), 0.2375 / entered, 2e-4)
    assert_within_error(result.transmitted(), 0.0965 / entered, 2e-4)


def test_an_unbounded_medium_follows_the_similarity_relation():
    medium, key = ja.Medium(2.0, phase=ja.LegendreMoments([0.4, 0.2])), jax.random.key(0)
    assert_within_error(mc.diffusion_tensor(medium, 30_000, key=key), C / 3 / 1.2 * np.eye(3))
    assert_within_error(mc.persistence_length(medium, (1, 0, 0), 30_000, key=key), 1 / 1.2)


def test_a_negative_density_is_refused_with_its_layer():
    medium = ja.Medium(1.0, phase=peaked(0.9, 20))
    with pytest.raises(ValueError, match=r"layers\[1\]: the density .* is negative"):
        simulate(ja.Stack([ja.Layer(ja.Clear(), 1.0), ja.Layer(medium, 1.0)]), 10)
    barely = ja.Medium(1.0, phase=ja.LegendreMoments([0.3334]))
    with pytest.raises(ValueError, match=r"negative, .* 180 degrees"):
        mc.diffusion_tensor(barely, 10, key=jax.random.key(0))
