"""Small array idioms that the whole library shares."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .pointwise import pointwise

Tree = TypeVar("Tree")

# Unpinned float32 products run in bfloat16 on a TPU and in TF32 on recent GPUs.
dot = partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


@contextmanager
def broadcasting() -> Iterator[None]:
    """Let real meet complex and scalars meet grids, whatever the caller's settings.

    For code whose precision `promote` has made uniform.
    """
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """`numpy` for concrete leaves, which keeps them concrete under jit; else `jax.numpy`.

    Pass a leaf through its `asarray` first: under jit, operators on a JAX array give tracers.
    """
    return jnp if is_traced(*trees) else np


def cast(tree: Any, dtype: Any) -> Any:
    """Every leaf as a JAX array of one dtype."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def promote(tree: Tree) -> Tree:
    """Every leaf in the widest dtype among them, also under strict promotion."""
    widest = np.result_type(np.float32, *(leaf.dtype for leaf in jax.tree.leaves(tree)))
    return cast(tree, jax.dtypes.canonicalize_dtype(widest))


def safe_sqrt(x: Array) -> Array:
    """√x where x > 0, and elsewhere 0 with a slope of 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def polynomial(coefficients: list[float], x: Array) -> Array:
    """Horner's rule, unrolled: `jnp.polyval` is a loop, and does not fuse with its neighbours."""
    value = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        value = (value + coefficient) * x
    return value + coefficients[0]


def poison(tree: Tree, valid: ArrayLike) -> Tree:
    """NaN in every leaf where not `valid`. A product, unlike a `where`, spoils gradients too."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1, jnp.nan).astype(leaf.dtype), tree)


@pointwise
def powers(base: Float[Array, ""], *, exponents: np.ndarray) -> Float[Array, " n"]:
    """`base ** exponents` for constant integers, by repeated squaring.

    A float power has no derivative at a base of zero or below. Products have.
    """
    result = jnp.ones(exponents.shape, base.dtype)
    for place in range(int(exponents.max()).bit_length()):
        # Arithmetic in place of a select, which XLA does not vectorise here.
        bit = ((exponents >> place) & 1).astype(base.dtype)
        result = result * ((1 - bit) + bit * base)
        base = base * base
    return result
