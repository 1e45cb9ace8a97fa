"""Derivatives of functions that act point by point."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

Function = TypeVar("Function", bound=Callable[..., Array])


def pointwise(function: Function) -> Function:
    """Differentiate `function` through its partial derivatives, all found in one forward pass.

    Each output element must depend on one element of each positional argument, as in broadcasting,
    and holomorphically if that is complex. Keyword arguments are static.

    Plain reverse mode emits a reduction for every use of a broadcast scalar, and compiles each as
    a kernel of its own. This leaves one per argument, with the same derivatives to every order.
    """

    @wraps(function)
    def wrapped(*args: Any, **static: Any) -> Array:
        leaves, structure = jax.tree.flatten(args)

        def plain(*leaves: Array) -> Array:
            # A derivative rule is traced later, outside any setting of the caller's.
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                return function(*jax.tree.unflatten(structure, leaves), **static)

        def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
            moving.sort(key=lambda i: tangents[i].ndim)

            def of_moving(*values: Array) -> Array:
                replaced = dict(zip(moving, values, strict=True))
                return plain(*(replaced.get(i, primal) for i, primal in enumerate(primals)))

            def partial(which: Any) -> tuple[Array, Array]:
                seeds = [jnp.full_like(primals[i], which[k]) for k, i in enumerate(moving)]
                return jax.jvp(of_moving, [primals[i] for i in moving], seeds)

            value, partials = jax.vmap(partial, out_axes=(None, 0))(np.eye(len(moving), dtype=bool))
            return value, _contract(partials, [tangents[i].astype(value.dtype) for i in moving])

        custom = jax.custom_jvp(plain)
        custom.defjvp(rule, symbolic_zeros=True)
        return custom(*leaves)

    return wrapped  # type: ignore[return-value]


def _contract(partials: Array, tangents: list[Array]) -> Array:
    """Σ partial × tangent. The scalar tangents, which come first, share one matrix product."""
    count = sum(tangent.ndim == 0 for tangent in tangents)
    shape = partials.shape[1:]
    terms = [
        partials[k] * jnp.broadcast_to(tangents[k], shape) for k in range(count, len(tangents))
    ]
    if count:
        scalars = jnp.stack(tangents[:count])
        terms.append(jnp.tensordot(scalars, partials[:count], 1, precision="highest"))
    return sum(terms[1:], terms[0])
