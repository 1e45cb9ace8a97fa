"""Tables of orthogonal functions for spectral work on the sphere."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .rules import even_gauss_legendre


def odd_legendre_table(cosines: np.ndarray, orders: np.ndarray, count: int) -> np.ndarray:
    """`legendre_table` for the degrees 1, 3, ..., 2 count − 1."""
    return legendre_table(cosines, orders, 2 * count - 1, step=2)


def legendre_table(cosines: np.ndarray, orders: np.ndarray, last: int, step: int = 1) -> np.ndarray:
    """Associated Legendre functions as (order, node, degree), every `step`th degree up to `last`.

    Each has unit mean square on [0, 1], and is zero where the order exceeds the degree.
    """
    m = orders[:, None].astype(float)
    steps = np.arange(1, orders.max() + 1)
    scale = np.sqrt(np.cumprod(np.append(1.0, (2 * steps + 1) / (2 * steps))))[orders, None]
    sectoral = scale * (1 - cosines**2) ** (m / 2)

    table = np.empty((len(orders), len(cosines), last // step + 1))
    before, current = np.zeros_like(sectoral), np.where(m == 0, sectoral, 0)
    table[..., 0] = current
    for degree in range(1, last + 1):
        rise = np.sqrt((4 * degree**2 - 1) / np.maximum(degree**2 - m**2, 1))
        fall = np.sqrt(np.maximum((degree - 1) ** 2 - m**2, 0) / abs(4 * (degree - 1) ** 2 - 1))
        recurred = rise * (cosines * current - fall * before)
        before, current = current, np.where(m == degree, sectoral, recurred)
        table[..., degree // step] = current  # the last of each step stays
    return table


@cache
def pole_table(count: int) -> np.ndarray:
    """(node, degree) matrix from f(μ) on the even rule to the Legendre terms of μ f(μ) at 1."""
    cosines, weights = even_gauss_legendre(count)
    zonal = odd_legendre_table(cosines, np.array([0]), count)[0]
    return (weights * cosines)[:, None] * zonal * np.sqrt(4 * np.arange(count) + 3)


def binary_chebyshev(x: Float[Array, "*batch"], count: int) -> Float[Array, "*batch count"]:
    """A basis of the polynomials on [−1, 1] of degree below `count`.

    Member k is the product of the Chebyshev polynomials T_1, T_2, T_4, ... that the bits of k
    select. It is bounded like T_k, and takes log₂(count) steps where the recurrence takes count.
    """
    xp = np if isinstance(x, np.ndarray) else jnp
    degrees = np.arange(count).reshape((1,) * x.ndim + (-1,))
    x = x[..., None]
    basis = xp.ones_like(x)
    for place in range((count - 1).bit_length()):
        bit = ((degrees >> place) & 1).astype(x.dtype)
        basis = basis * ((1 - bit) + bit * x)
        x = 2 * x * x - 1
    return basis


@cache
def even_interpolation_table(count: int) -> np.ndarray:
    """(degree, node) matrix from values on the even rule to `binary_chebyshev` terms in 2μ² − 1."""
    cosines, _ = even_gauss_legendre(count)
    return np.linalg.inv(binary_chebyshev(2 * cosines**2 - 1, count))  # type: ignore[arg-type]
