"""The batches of media that the benchmarks of the coefficients share."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

import jaxade as ja

N = 1.4


def random_media(count: int, tensors: bool = False) -> tuple[Array, Array, Array]:
    """μs, g and n, up to anisotropy 10."""
    rng = np.random.default_rng(0)
    mus = rng.uniform(1, 10, (count, 3))
    if tensors:
        turns = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0]
        mus = turns * mus[:, None, :] @ turns.mT
    return jax.device_put((mus, rng.uniform(0, 0.95, count), rng.uniform(1.2, 1.6, count)))


def coefficients(rule: ja.Quadrature | None = None) -> Callable:
    """Every output of `ja.transport` for one medium, as a function of μs, g and perhaps n."""

    def compute(mus: Array, g: Array, n: Array | float = N) -> ja.Transport:
        return ja.transport(ja.Medium(mus, g, n=n), quadrature=rule)

    return compute


def batched(function: Callable) -> Callable:
    return jax.jit(jax.vmap(function))
