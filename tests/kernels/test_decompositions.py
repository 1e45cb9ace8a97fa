"""The small-matrix loops against LAPACK, through NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxade._kernels.decompositions import gram_root, pivoted_inverse, singular_axes
from jaxade._kernels.neumann import neumann_product

pytestmark = pytest.mark.usefixtures("quick_compile")


def awkward_matrices(size, dtype):
    """Random, nearly singular, singular twice over, diagonal and zero; columns of length ≤ 1."""
    rng = np.random.default_rng(size)
    plain, close, repeated = rng.normal(size=(3, size, size))
    close[:, -1] = close[:, 0] + 1e-4 * close[:, -1]
    repeated[:, -1], repeated[:, size // 2] = repeated[:, 0], 0
    batch = np.stack([plain, close, repeated, np.eye(size), np.zeros((size, size))])
    return (batch / np.maximum(np.linalg.norm(batch, axis=1, keepdims=True), 1)).astype(dtype)


@pytest.mark.parametrize("size", [1, 4, 7, 30])
def test_singular_axes(size, precision):
    matrices, rounding = awkward_matrices(size, precision.dtype), 40 * np.finfo(precision.dtype).eps
    singular, directions = map(np.asarray, jax.jit(singular_axes)(matrices))
    expected = np.linalg.svd(matrices.astype(float), compute_uv=False)
    assert_allclose(-np.sort(-singular), expected, atol=rounding)
    identity = np.broadcast_to(np.eye(size), matrices.shape)
    assert_allclose(directions @ directions.mT, identity, atol=rounding)
    assert_allclose(np.linalg.norm(matrices @ directions.mT, axis=1), singular, atol=rounding)


@pytest.mark.parametrize("size", [3, 30])
def test_gram_root_keeps_what_the_normal_equations_lose(size):
    rows = np.random.default_rng(0).normal(size=(size, 500))
    rows[1] = rows[0] + 1e-10 * rows[1]
    scales = np.geomspace(1e-200, 1e200, size)
    root = jax.jit(gram_root)(rows * scales[:, None]) / scales[None]
    found, expected = (np.linalg.svd(a, compute_uv=False) for a in (np.asarray(root), rows))
    assert_allclose(found, expected, rtol=1e-4)


def test_inverse_of_a_matrix_that_needs_pivots():
    matrix = np.array([[0.0, 2, 1], [1e-12, 0, 3], [4, 1, 0]])
    assert_allclose(jax.jit(pivoted_inverse)(matrix), np.linalg.inv(matrix), atol=1e-14)


@pytest.mark.parametrize("size", [7, 47])
def test_a_neumann_product_and_its_slope_are_those_of_a_solve(size, quick_compile):
    random = np.random.default_rng(0)
    matrix, right, *changes = random.random((4, size, size, 2)) @ [0.8, 0.3j] / size

    def ours(matrix, right):
        return neumann_product(matrix, 1 - matrix.sum(0), right)

    value, slope = jax.jit(lambda *args: jax.jvp(ours, *args))((matrix, right), tuple(changes))
    inverse = np.linalg.inv(np.eye(size) - matrix)
    np.testing.assert_allclose(value, inverse @ right - right, atol=1e-13)
    expected = inverse @ (changes[0] @ inverse @ right + changes[1]) - changes[1]
    np.testing.assert_allclose(slope, expected, atol=1e-13)
