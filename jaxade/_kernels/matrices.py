"""Symmetric matrices without an eigensolver, whose gradient fails at repeated eigenvalues."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .arrays import namespace

# Loose enough for a matrix that was rotated in float32 or typed with six digits.
TOLERANCE = 1e-5


def as_matrix(tensor: Array) -> Float[Array, "3 3"]:
    """A number, three diagonal values or a 3×3 matrix, as a symmetric 3×3 matrix."""
    xp = namespace(tensor)
    tensor = xp.asarray(tensor)
    if tensor.ndim == 2:
        return (tensor + tensor.T) / 2
    return xp.diag(xp.broadcast_to(tensor, (3,)))


def adjugate(matrix: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    """The inverse of a symmetric 3×3 matrix times its determinant."""
    xp = namespace(matrix)
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = matrix
    a, b, c = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    rows = [yy * zz - yz * yz, a, b], [a, xx * zz - xz * xz, c], [b, c, xx * yy - xy * xy]
    return xp.array(rows)


def determinant(matrix: Float[Array, "3 3"]) -> Float[Array, ""]:
    """The determinant of any 3×3 matrix."""
    (a, b, c), (d, e, f), (g, h, i) = matrix
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def is_symmetric(matrix: Array) -> Bool[Array, ""]:
    return abs(matrix - matrix.T).max() <= TOLERANCE * abs(matrix).max()


def is_positive_definite(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether every pivot of Gaussian elimination on a symmetric matrix is positive."""

    def eliminate(k: Any, state: tuple[Array, Any]) -> tuple[Array, Any]:
        rest, positive = state
        pivot = rest[k, k]
        return rest - rest[:, k, None] * (rest[k] / pivot)[None, :], positive & (pivot > 0)

    state = matrix, True
    if namespace(matrix) is jnp and len(matrix) > 3:
        return jax.lax.fori_loop(0, len(matrix), eliminate, state)[1]
    for k in range(len(matrix)):
        state = eliminate(k, state)
    return state[1]  # type: ignore[return-value]


def is_rotation(matrix: Float[Array, "3 3"]) -> Bool[Array, ""]:
    xp = namespace(matrix)
    gram = (matrix[:, None, :] * matrix[None, :, :]).sum(-1)
    return (abs(gram - xp.eye(3, dtype=matrix.dtype)).max() <= TOLERANCE) & (
        determinant(matrix) > 0
    )


def condition_number(matrix: Float[Array, "3 3"]) -> Float[Array, ""]:
    """Largest over smallest eigenvalue of a positive definite 3×3 matrix. Not differentiable."""
    matrix = matrix / matrix.trace()
    return largest_eigenvalue(matrix) / smallest_eigenvalue(matrix)


def smallest_eigenvalue(matrix: Float[Array, "3 3"]) -> Float[Array, ""]:
    """From the inverse, since the closed form only gives large ones accurately."""
    scale = matrix.trace()
    return scale * determinant(matrix / scale) / largest_eigenvalue(adjugate(matrix / scale))


def largest_eigenvalue(matrix: Float[Array, "3 3"]) -> Float[Array, ""]:
    xp = namespace(matrix)
    mean = matrix.trace() / 3
    deviator = matrix - mean * xp.eye(3, dtype=matrix.dtype)
    spread = xp.sqrt((deviator**2).sum() / 6)
    cosine = determinant(deviator / xp.where(spread > 0, spread, 1)) / 2
    return mean + 2 * spread * xp.cos(xp.arccos(xp.clip(cosine, -1, 1)) / 3)


def unit_vectors(vectors: Float[Array, "*batch 3"]) -> Float[Array, "*batch 3"]:
    """Vectors of any length scaled to 1, without overflow. A zero vector gives NaN."""
    xp = namespace(vectors)
    vectors = xp.asarray(vectors)
    vectors = vectors / abs(vectors).max(-1, keepdims=True)
    return vectors / xp.sqrt((vectors**2).sum(-1, keepdims=True))


def frame_around(axis: Float[Array, "3"]) -> Float[Array, "3 3"]:
    """Orthonormal rows, the last of which is the unit vector `axis` (Duff et al., JCGT 2017)."""
    x, y, z = axis
    sign = jnp.where(z < 0, -1, 1).astype(axis.dtype)
    a = -1 / (sign + z)
    b = x * y * a
    first = [1 + sign * x * x * a, sign * b, -sign * x]
    return jnp.array([first, [b, sign + y * y * a, -y], [x, y, z]])
