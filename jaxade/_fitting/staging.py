"""Array idioms that let one search run in two ways.

Under `jit`, `vmap` or `grad` it is traced, and is one JAX program. In a plain call it runs in
NumPy around the compiled model: its hundreds of small operations would take XLA longer to compile
than the model does, and NumPy a few milliseconds to run. Code picks its library with `namespace`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

from .._kernels.arrays import dot, is_traced

Tree = TypeVar("Tree")


def is_plain_call() -> bool:
    """Whether no transformation is active. Arguments cannot tell: a closure may be traced."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def matmul(a: Any, b: Any) -> Any:
    return a @ b if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) else dot(a, b)


def branch(condition: Any, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    if isinstance(condition, jax.core.Tracer):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def choose(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees. A `where` for each leaf would be a kernel each for XLA to compile."""
    return branch(condition, lambda: if_true, lambda: if_false)


def repeat(turn: Callable[[Tree], Tree], state: Tree, until: Callable[[Tree], Any]) -> Tree:
    if is_traced(state):
        return jax.lax.while_loop(lambda s: ~until(s), turn, state)
    while not until(state):
        state = turn(state)
    return state


def each(function: Callable[[Any], Tree], batch: Any) -> Tree:
    """Map over a leading axis: side by side if traced, else in turn, with nothing to compile."""
    if is_traced(batch):
        return jax.vmap(function)(batch)
    results = [function(row(batch, k)) for k in range(len(jax.tree.leaves(batch)[0]))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def unfused(function: Callable[[Array], Tree], vector: Array) -> Tree:
    """`function(vector)`, or NaN for a NaN vector, from a loop of one turn.

    XLA would otherwise repeat the model's last loops in every kernel that reads their result, which
    makes a step three times slower on a CPU. It drops `optimization_barrier` before it fuses.
    """
    function = jax.jit(function)  # traced once, for both uses
    shapes = jax.eval_shape(function, vector)
    blank = jax.tree.map(lambda s: jnp.full(s.shape, np.nan).astype(s.dtype), shapes)
    state = ~jnp.isnan(vector).any(), blank
    return jax.lax.while_loop(lambda s: s[0], lambda s: (~s[0], function(vector)), state)[1]


def row(batch: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], batch)
