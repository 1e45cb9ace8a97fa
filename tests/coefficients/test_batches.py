"""A large batch takes a program of its own, and a full tensor the closed form of its modes."""

import jax
import numpy as np
import pytest

import jaxade as ja
from jaxade._coefficients.latitudes import following, modes_of_length
from jaxade._coefficients.orders import SINGLE

ROWS = 64
COARSE = ja.Quadrature.for_accuracy(10, 0.9, 1e-3)


def tensors(count, anisotropy):
    random = np.random.default_rng(0)
    turns = np.linalg.qr(random.normal(size=(count, 3, 3)))[0]
    values = anisotropy ** random.choice([0, 0.5, 1], (count, 3))  # isotropic and uniaxial ones too
    return values, turns * values[:, None] @ turns.mT


@pytest.mark.parametrize("anisotropy", [1, 10, 1000])
def test_modes_around_a_latitude_are_those_of_an_fft(anisotropy):
    cosines, turns = np.array([0.01, 0.3, 0.8, 0.999]), np.exp(2j * np.pi * np.arange(4096) / 4096)
    lateral = np.sqrt(1 - cosines**2)[:, None] * turns
    s = np.stack([lateral.real, lateral.imag, cosines[:, None] + 0 * turns.real])
    closed = jax.jit(lambda tensor: modes_of_length(SINGLE, tensor, cosines))
    values, turned = tensors(12, anisotropy)
    for tensor in (*turned, *map(np.diag, values)):
        lengths = 1 / np.einsum("ina,ij,jna->na", s, tensor, s)
        modes, (square, *others) = jax.tree.map(np.asarray, closed(tensor))
        found = [modes.first._make([modes.mean, 0 * modes.mean]), modes.first]
        for _ in range(20):
            found.append(following(*found[-2:], modes.factors))
        for power, pairs in ((1, found), (2, [(square, 0), *others])):
            truth = np.fft.fft(lengths**power, norm="forward").T[: len(pairs)]
            errors = np.array([re + 1j * im for re, im in pairs]) - truth
            assert abs(errors / truth[0]).max() < 1e-13 * anisotropy**1.5


@pytest.mark.parametrize("form", [0, 1], ids=["aligned", "full"])
def test_a_large_batch_gives_what_each_medium_gives(form, precision, quick_compile):
    mus, g = tensors(ROWS, 10)[form], np.linspace(-0.5, 0.9, ROWS)
    mus[5] = -mus[5]
    one = jax.jit(lambda mus, g: ja.transport(ja.Medium(mus, g, n=1.4), quadrature=COARSE))
    together = jax.tree.leaves(jax.vmap(one)(mus, g))
    for row in range(ROWS):
        for found, alone in zip(together, jax.tree.leaves(one(mus[row], g[row])), strict=True):
            size = 100 * np.finfo(precision.dtype).eps * np.nan_to_num(abs(alone).max() + 1)
            np.testing.assert_allclose(found[row], alone, rtol=0, atol=size)
    assert np.isnan(together[0]).tolist() == [row == 5 for row in range(ROWS)]


def test_a_batch_beyond_the_cache_keeps_its_rows_in_order(quick_compile):
    def ze(scale):
        return ja.transport(ja.Medium(scale * np.array([3.0, 2, 1]), 0.8), quadrature=COARSE).ze

    scales = np.linspace(1, 2, 4099)  # a prime, so the last turn is padded
    np.testing.assert_allclose(jax.vmap(ze)(scales), ze(1.0) / scales, rtol=1e-12)


@pytest.mark.slow
def test_a_large_batch_nests_and_differentiates(quick_compile):
    def ze(scale, g):
        return ja.transport(ja.Medium(scale * np.array([3.0, 2, 1]), g), quadrature=COARSE).ze

    scales, g = np.linspace(1, 2, ROWS), np.array([0.0, 0.8])
    rows = jax.jit(jax.vmap(ze, (0, None)))
    grid = jax.vmap(rows, (None, 0))(scales, g)
    np.testing.assert_allclose(grid, jax.vmap(ze, (None, 0))(1.0, g)[:, None] / scales[None])
    slopes = jax.grad(lambda scales: rows(scales, 0.8).sum())(scales)
    np.testing.assert_allclose(slopes, -grid[1] / scales)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_full_tensor_keeps_its_digits_in_any_units(scale):
    tensor = tensors(3, 10)[1][2]
    with jax.enable_x64(False):
        found, plain = (ja.transport(ja.Medium(tensor * s, 0.8, n=1.4)) for s in (scale, 1))
        np.testing.assert_allclose(found.ze * scale, plain.ze, rtol=1e-5)
