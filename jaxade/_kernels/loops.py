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

    It takes at most `batch` points at a time, and a gradient stores nothing of their work.
    """
    shape = jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(points)))
    count = math.prod(shape)
    if count == 1:
        found = function(jax.tree.map(lambda leaf: leaf.reshape(()), points))
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape), found)
    flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), points)
    if batch == 1:
        found = jax.lax.map(jax.checkpoint(function, prevent_cse=False), flat)
    else:
        found = _in_turns(jax.checkpoint(jax.vmap(function), prevent_cse=False), flat, batch)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)


def in_batches(function: Callable[[Any], Any], rows: Any, batch: int) -> Any:
    """`function(rows)`, which keeps their first axis, for at most `batch` rows at a time."""
    if len(jax.tree.leaves(rows)[0]) <= batch:
        return function(rows)
    return _in_turns(function, rows, batch)


def _in_turns(function: Callable[[Any], Any], rows: Any, batch: int) -> Any:
    """The batches are padded to one size, so that the function is compiled once."""
    count = len(jax.tree.leaves(rows)[0])
    turns = max(-(-count // batch), 1)
    batch = -(-count // turns)

    def split(leaf: Array) -> Array:
        if count:
            leaf = jnp.pad(leaf, [(0, turns * batch - count)] + [(0, 0)] * (leaf.ndim - 1), "edge")
        return leaf.reshape(turns, batch, *leaf.shape[1:])

    found = jax.lax.map(function, jax.tree.map(split, rows))
    return jax.tree.map(lambda leaf: leaf.reshape(turns * batch, *leaf.shape[2:])[:count], found)
