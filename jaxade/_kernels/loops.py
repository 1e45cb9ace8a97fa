"""Loops that stay cheap under `vmap`, and small under `grad`."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

State = TypeVar("State")


def update_if(needed: Bool[Array, ""], update: Callable[[State], State], state: State) -> State:
    """`update(state)` if `needed`, else `state`.

    Under `vmap`, `lax.cond` always does the work. This skips it when no row needs it.
    """

    def chosen(state: State) -> State:
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), update(state), state)

    return jax.lax.cond(_in_any_row(needed), chosen, lambda state: state, state)


@custom_vmap
def _in_any_row(flag: Array) -> Array:
    return flag


@_in_any_row.def_vmap
def _reduce_rows(size: int, is_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_row(flags.any()), False


def kept(values: Array, name: str) -> Array:
    """Mark values that a gradient stores inside `storing_only(name, ...)`."""
    if not jnp.iscomplexobj(values):
        return checkpoint_name(values, name)
    # JAX cannot store a complex value by name.
    return jax.lax.complex(*(checkpoint_name(part, name) for part in (values.real, values.imag)))


def storing_only(name: str, function: Callable[..., State]) -> Callable[..., State]:
    """For the body of a loop: a gradient redoes all of it that was not `kept` under this name."""
    policy = jax.checkpoint_policies.save_only_these_names(name)
    return jax.checkpoint(function, policy=policy, prevent_cse=False)


def map_points(function: Callable[[Any], Any], points: Any, batch: int) -> Any:
    """`function` of each point, where the leaves of `points` broadcast together.

    It takes at most `batch` points at a time, and a gradient stores nothing of their work. The
    batches are padded to one size, so that the function is compiled once.
    """
    shape = jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(points)))
    count = math.prod(shape)
    if count == 1:
        found = function(jax.tree.map(lambda leaf: leaf.reshape(()), points))
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape), found)
    turns = max(-(-count // batch), 1)
    batch = -(-count // turns)

    def in_batches(leaf: Array) -> Array:
        flat = jnp.broadcast_to(leaf, shape).ravel()
        flat = jnp.pad(flat, (0, turns * batch - count), "edge") if count else flat
        return flat.reshape(turns, batch) if batch != 1 else flat

    step = jax.checkpoint(jax.vmap(function) if batch != 1 else function, prevent_cse=False)
    found = jax.lax.map(step, jax.tree.map(in_batches, points))

    def restored(leaf: Array) -> Array:
        own = leaf.shape[1 if batch == 1 else 2 :]
        return leaf.reshape(turns * batch, *own)[:count].reshape(shape + own)

    return jax.tree.map(restored, found)
