"""QR, singular values and linear systems for small matrices, as plain array operations.

Two batched LAPACK calls in one program can deadlock XLA's CPU pool, and LAPACK's threads cost more
than a small matrix does. These loops batch freely, and lower alike for every device.
NumPy arrays go to NumPy's own routines.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from .arrays import dot

# Above this order LAPACK's blocked routines win, called for one matrix at a time.
_LARGEST_BY_HAND = 24
# Jacobi's method converges quadratically, in about six sweeps. This only ends a loop on NaN.
_MAX_SWEEPS = 30


def row_norms(rows: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """Euclidean lengths along the last axis, without overflow or underflow in the squares."""
    xp = np if isinstance(rows, np.ndarray) else jnp
    largest = xp.maximum(abs(rows).max(-1, keepdims=True), np.finfo(rows.dtype).tiny)
    return largest[..., 0] * xp.sqrt(((rows / largest) ** 2).sum(-1))


def gram_root(rows: Float[Array, "n m"]) -> Float[Array, "n n"]:
    """Triangular R with RᵀR = rows rowsᵀ, for m ≥ n, without squaring the condition number."""
    if isinstance(rows, np.ndarray):
        return np.linalg.qr(rows.T, mode="r")
    if len(rows) > _LARGEST_BY_HAND:
        return sequential_vmap(lambda a: jnp.linalg.qr(a.T, mode="r"))(rows)
    largest = jnp.maximum(jnp.abs(rows).max(1), jnp.finfo(rows.dtype).tiny)

    def project_out(rest: Array, k: Array) -> tuple[Array, Array]:  # modified Gram–Schmidt
        overlaps = dot(rest, rest[k])
        square = jnp.where(overlaps[k] == 0, 1, overlaps[k])
        overlaps = jnp.where(index >= k, overlaps, 0)
        return rest - (overlaps / square)[:, None] * rest[k][None], overlaps / jnp.sqrt(square)

    index = jnp.arange(len(rows))
    return jax.lax.scan(project_out, rows / largest[:, None], index)[1] * largest[None]


def singular_axes(
    matrices: Float[Array, "batch n n"],
) -> tuple[Float[Array, "batch n"], Float[Array, "batch n n"]]:
    """The singular values, in no order, and the right singular vectors as rows.

    Entries must be of order 1 at most.
    """
    if isinstance(matrices, np.ndarray):  # NumPy raises where JAX gives NaN
        _, singular, directions = np.linalg.svd(np.where(np.isfinite(matrices), matrices, 0))
        return singular, directions
    return jax.vmap(_singular_axes)(matrices)


def _singular_axes(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """One-sided Jacobi: turn pairs of columns, as in a tournament, until all are orthogonal."""
    size = len(matrix)
    if size > _LARGEST_BY_HAND:
        return sequential_vmap(lambda a: tuple(jnp.linalg.svd(a)[1:]))(matrix)
    players = size + size % 2
    rounds, eps = players - 1, float(jnp.finfo(matrix.dtype).eps)
    seats = np.arange(players)
    partners = seats[::-1].copy()
    sides = np.where(seats < partners, 1, -1).astype(matrix.dtype)
    next_seats = np.append(0, np.roll(seats[1:], 1))

    def play(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, played, last_turn = state
        columns = rows[:, :size]
        own, shared = (columns**2).sum(1), (columns * columns[::-1]).sum(1)
        # A column that has shrunk to rounding has no direction left to make orthogonal.
        turning = (shared**2 > (2 * eps) ** 2 * own * own[::-1]) & (
            jnp.minimum(own, own[::-1]) > eps**2 * own.max()
        )
        cotangent = sides * (own[::-1] - own) / (2 * jnp.where(turning, shared, 1))
        tangent = jnp.where(cotangent < 0, -sides, sides) / (
            jnp.abs(cotangent) + jnp.sqrt(1 + cotangent**2)
        )
        tangent = jnp.where(turning, tangent, 0)[:, None]
        rows = (rows - tangent * rows[::-1]) / jnp.sqrt(1 + tangent**2)
        return rows[next_seats], played + 1, jnp.where(turning.any(), played + 1, last_turn)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, played, last_turn = state
        quiet = (played - last_turn >= rounds) & (played % rounds == 0)  # all back in their seats
        return ~quiet & (played < _MAX_SWEEPS * rounds)

    rows = jnp.concatenate([matrix.T, np.eye(size, dtype=matrix.dtype)], axis=1)
    state = jnp.pad(rows, ((0, players - size), (0, 0))), jnp.int32(0), jnp.int32(0)
    rows = jax.lax.while_loop(unfinished, play, state)[0][:size]
    return jnp.sqrt((rows[:, :size] ** 2).sum(1)), rows[:, size:]


def pivoted_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse by Gauss–Jordan elimination with row pivoting. Differentiable in both modes."""
    size = len(matrix)
    index = jnp.arange(size)

    def eliminate(rows: Array, k: Array) -> tuple[Array, None]:
        best = jnp.where(index >= k, jnp.abs(rows[:, k]), -1).argmax()
        pivot = rows[best] / rows[best, k]
        rows = rows.at[best].set(rows[k])
        return (rows - rows[:, k, None] * pivot[None]).at[k].set(pivot), None

    rows = jnp.concatenate([matrix, np.eye(size, dtype=matrix.dtype)], axis=1)
    return jax.lax.scan(eliminate, rows, index)[0][:, size:]
