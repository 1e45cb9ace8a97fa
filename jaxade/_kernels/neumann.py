"""The sum X + X² + ... = (1 − X)⁻¹ − 1, from matrix products alone.

LAPACK is no option: batched calls can deadlock XLA's CPU pool, and not every device has it.
Elimination without pivoting is stable for the contractions that this is meant for. Leaving the
identity out (Kleene's form) keeps the digits of a small X.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .arrays import broadcasting, dot
from .loops import kept

DEAR = "dear"  # the name under which a gradient may store what is dear to compute again
_BLOCK = 22  # pivots per matrix product; fewer make it too thin, and more too slow to prepare
_SPLIT_FROM = 12  # the size from which three real products beat XLA's complex one


def product(a: Inexact[Array, "m k"], b: Inexact[Array, "k n"]) -> Inexact[Array, "m n"]:
    """`a @ b` in full precision."""
    if not (jnp.iscomplexobj(a) and jnp.iscomplexobj(b)) or min(len(a), b.shape[1]) < _SPLIT_FROM:
        return dot(a, b)
    real, imaginary = dot(a.real, b.real), dot(a.imag, b.imag)
    both = dot(a.real + a.imag, b.real + b.imag)
    return jax.lax.complex(real - imaginary, both - real - imaginary)


@jax.custom_jvp
@broadcasting()
def neumann_sum(matrix: Inexact[Array, "n n"], leak: Inexact[Array, " n"]) -> Inexact[Array, "n n"]:
    """The sum of all powers of `matrix`, whose columns add up to 1 − `leak`.

    Where the leak is tiny, the rounding of the matrix would swamp it, and with it the result. So
    the leak is carried along as one more row, and gives the last pivot without a subtraction
    (Grassmann, Taksar and Heyman, Operations Research 33, 1985).
    """
    size = len(matrix)
    work = jnp.concatenate([matrix, leak[None]])
    done, blocks = 0, round((size - 1) / _BLOCK)
    if blocks > 1:
        width = (size - 1) // blocks
        work = jax.lax.fori_loop(0, blocks, partial(_eliminate_block, width), work)
        done = blocks * width
    work = _eliminate(work, done, size - 1)
    return work[:-1] + work[:-1, -1:] * (work[-2:-1] / work[-1, -1])


@neumann_sum.defjvp
@broadcasting()
def _neumann_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    total = neumann_sum(*primals)
    inverse = total + jnp.eye(len(total), dtype=total.dtype)
    # The leak stands in for the last row, as it does in the value.
    last, (matrix, leak) = inverse[:, -1:], tangents
    return total, product(product(inverse - last, matrix) - last * leak[None], inverse)


@jax.custom_jvp
def neumann_product(matrix: Array, leak: Array, right: Inexact[Array, "n m"]) -> Array:
    """`neumann_sum(matrix, leak) @ right`, whose derivative takes half the products."""
    return product(neumann_sum(matrix, leak), right)


@neumann_product.defjvp
@broadcasting()
def _product_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    total, (matrix, leak, right) = kept(neumann_sum(*primals[:2]), DEAR), tangents
    value = kept(product(total, primals[2]), DEAR)
    rows = jnp.concatenate([matrix[:-1], -(leak + matrix[:-1].sum(0))[None]])
    change = product(rows, value + primals[2])
    return value, change + product(total, change + right)


def _eliminate(work: Array, first: int, stop: int) -> Array:
    def step(k: Array, work: Array) -> Array:
        column = jax.lax.dynamic_slice_in_dim(work, k, 1, axis=1)
        row = jax.lax.dynamic_slice_in_dim(work, k, 1)
        return work + column * (row * (1 / (1 - jax.lax.dynamic_slice_in_dim(column, k, 1))))

    return jax.lax.fori_loop(first, stop, step, work) if first < stop else work


def _eliminate_block(width: int, k: Array, work: Array) -> Array:
    columns = jax.lax.dynamic_slice_in_dim(work, k * width, width, axis=1)
    rows = jax.lax.dynamic_slice_in_dim(work, k * width, width)
    pivots = _eliminate(jax.lax.dynamic_slice_in_dim(columns, k * width, width), 0, width)
    return work + product(columns, rows + product(pivots, rows))
