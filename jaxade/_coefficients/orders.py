"""Two ways to run the same series over its azimuthal orders.

One order at a time keeps a batch in the cache. A single loop is quick to compile and has a cheap
gradient. For the values of a large batch, it is twice as fast to put the batch on the last axis,
along which every operation vectorises, and to skip the degrees below each order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from .._kernels.arrays import broadcasting, cast, dot
from .._kernels.loops import in_batches

_LARGE = 64  # media; a smaller batch would not repay the longer program
_CACHED = 2048  # media; on a CPU, more at a time leave the cache and take twice as long

# (state, one order's tables as (degree, node)) -> state
Step: TypeAlias = Callable[[Any, Any], Any]


class Way(NamedTuple):
    has_batch: bool  # as the last axis of every array that is not a table

    def product(self, table: Any, vector: Float[Array, "n *batch"]) -> Array:
        """`table @ vector`."""
        table = table.astype(vector.dtype)
        if not self.has_batch:
            return dot(vector, table.T)  # under vmap, this needs no transposes in either mode
        # XLA would fuse a single row's product into a loop that strides across the batch.
        return dot(table, vector) if table.ndim == 2 else dot(np.stack([table, table]), vector)[0]

    def total(self, values: Float[Array, "n *batch"]) -> Float[Array, "*batch"]:
        """The sum. For a batch, a product is much quicker than a reduction."""
        return self.product(np.ones(len(values)), values)

    def over_orders(self, step: Step, state: Any, tables: tuple, loops: int) -> Any:
        """The state after each order's `step`. A batch takes up to so many `loops` for them."""
        dtype, count = jax.tree.leaves(state)[0].dtype, len(tables[0])
        for orders in np.array_split(np.arange(count), min(loops, count) if self.has_batch else 1):
            own = [table[orders][:, table[orders].any((0, 2))] for table in tables]
            if len(orders) == 1:
                state = step(state, [table[0] for table in own])
            else:
                state, _ = jax.lax.scan(lambda s, t: (step(s, t), None), state, cast(own, dtype))
        return state


SINGLE = Way(has_batch=False)


def quickest(series: Callable[..., Any], *args: Array) -> Any:
    """`series(way, *args)` for one medium, in the way that suits how it is transformed."""
    single = partial(series, SINGLE)

    @broadcasting()
    def side_by_side(rows: list[Array]) -> Any:
        found = series(Way(has_batch=True), *(jnp.moveaxis(row, 0, -1) for row in rows))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)

    def for_a_batch(size: int, is_batched: list[bool], *args: Array) -> tuple[Any, Any]:
        rows = [
            arg if flag else jnp.broadcast_to(arg, (size, *arg.shape))
            for arg, flag in zip(args, is_batched, strict=True)
        ]
        if size < _LARGE:
            found = jax.vmap(single)(*rows)
        else:
            found = in_batches(
                side_by_side, rows, _CACHED if jax.default_backend() == "cpu" else size
            )
        return found, jax.tree.map(lambda _: True, found)

    value = custom_vmap(single)
    value.def_vmap(for_a_batch)
    # Reverse mode cannot see through a rule for vmap.
    chosen = jax.custom_jvp(lambda *args: value(*args))
    chosen.defjvp(partial(jax.jvp, single))
    return chosen(*args)


def plus_highest(sums: Float[Array, "degree *batch"], terms: Array) -> Array:
    """Add terms from which an order's missing degrees were left out."""
    return sums + jnp.pad(terms, [(len(sums) - len(terms), 0)] + [(0, 0)] * (terms.ndim - 1))
