"""The value and slopes of a model, which are all that a plain call of a fit compiles."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .containers import as_arrays
from .parameters import Layout

# On a CPU, XLA's older code generator compiles a Jacobian in half the time. Its code is about a
# fifth slower, which it takes a thousand fits to lose again.
_QUICK_COMPILE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def value_and_slopes(model: Callable, layout: Layout, vector: Array) -> tuple[Any, Any]:
    """The model's output, and its derivatives along a new first axis."""

    def output(vector: Array) -> Any:
        return as_arrays("the model's output", model(layout.unflatten(vector)))

    along = jax.vmap(lambda tangent: jax.jvp(output, (vector,), (tangent,)), out_axes=(None, 0))
    return along(jnp.eye(len(vector), dtype=vector.dtype))


def on_host(model: Callable, digest: bytes, layout: Layout, vector: Array) -> tuple[Any, Any]:
    """`value_and_slopes` as NumPy arrays. A new `digest` compiles the model anew."""
    leaves, structure = jax.tree.flatten(model)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return jax.tree.map(np.asarray, _program()((structure, rest, layout, digest), arrays, vector))


@functools.cache
def _program() -> Callable:
    def program(
        static: tuple[Any, tuple[Hashable, ...], Layout, bytes], arrays: list, vector: Array
    ) -> Any:
        structure, rest, layout, _ = static
        leaves = [
            other if array is None else array for array, other in zip(arrays, rest, strict=True)
        ]
        return value_and_slopes(jax.tree.unflatten(structure, leaves), layout, vector)

    try:
        jax.jit(lambda: None).lower().compile(_QUICK_COMPILE)
    except jax.errors.JaxRuntimeError:  # a version of XLA that has dropped the option
        return jax.jit(program, static_argnums=0)
    return jax.jit(program, static_argnums=0, compiler_options=_QUICK_COMPILE)
