"""Quadrature rules on an interval and on the half-line."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


@cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], exact up to degree 2 count − 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def even_gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1] for even functions, exact up to degree 4 count − 2."""
    nodes, weights = np.polynomial.legendre.leggauss(2 * count)
    return nodes[count:], weights[count:]


def log_linear_trapezoid(
    lower: Float[Array, "*batch"], upper: Float[Array, "*batch"], count: int
) -> tuple[Float[Array, "*batch count"], Float[Array, "*batch count"]]:
    """Nodes and weights for an integrand that is negligible outside [lower, upper].

    The nodes are even in log y well below 1 and even in y above it. That suits
    exp(−y² − c²/y²), which is a plateau in log y for small c and a bump of fixed width in y for
    large c, so the rule converges exponentially for every c at once.
    """
    knee = 1.5  # about the width of that bump

    def unmap(y: Array) -> Array:
        return (y / knee + jnp.log(-jnp.expm1(-y / knee)))[..., None]

    first, last = unmap(lower), unmap(upper)
    step = (last - first) / (count - 1)
    u = first + step * jnp.arange(count, dtype=step.dtype).reshape((1,) * lower.ndim + (-1,))
    return knee * jax.nn.softplus(u), knee * step * jax.nn.sigmoid(u)
