"""The shape and size of a diffusing spot, which tell its inversion where to sample."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import dot, einsum
from .._kernels.fourier import Spot
from .request import Request

FARTHEST = 300.0  # transport lengths to which the power-law tail of a clear half-space is exact
_NEGLIGIBLE = 18.0  # the transform is used until it has fallen by exp(−this)


class Spreading:
    """For layers with these diffusion tensors, which shape the spot by their `shares`."""

    def __init__(
        self, request: Request, diffusion: Float[Array, "layer 3 3"], shares: Float[Array, " layer"]
    ) -> None:
        self.axes = axes = np.array(
            [i for i, at in enumerate((request.x, request.y)) if at is not None]
        )
        self.across = diffusion[:, 2, 2]
        self.shear = diffusion[:, axes, 2] / self.across[:, None]
        lateral = (
            diffusion[:, axes[:, None], axes] - self.shear[:, :, None] * diffusion[:, None, 2, axes]
        )
        mean = einsum("l,lij->ij", shares / jnp.trace(lateral, axis1=1, axis2=2), lateral)
        stretch = _cholesky(mean)
        self.stretch = stretch / jnp.diag(stretch).prod() ** (1 / len(axes))
        self.slowest, self.fastest = jax.vmap(lambda d: _range(d, self.stretch))(lateral)
        frequency = request.frequency
        self.rate = 0 if frequency is None else 2 * np.pi * abs(frequency).max(initial=0)

    def steady(self, depths: Array, absorption: Array, decay: Array) -> tuple[Array, Array]:
        """The knee and the last wave number, after so many mm of each layer, with rates in 1/ns.

        The transform falls as exp(−depth √(κ² + k² D∥/Dz)).
        """
        fading = dot(depths, jnp.sqrt((absorption + self.rate) / self.across))
        blurring = dot(depths, jnp.sqrt(self.slowest / self.across))
        last = jnp.sqrt(_NEGLIGIBLE * (_NEGLIGIBLE + 2 * fading)) / blurring
        return jnp.sqrt(decay / self.fastest.max()), last

    def within(self, start: Array, end: Array) -> tuple[Array, Array]:
        """The same between two times in ns, when it falls as exp(−k² D∥ t)."""
        last = jnp.sqrt(_NEGLIGIBLE / (self.slowest.min() * start))
        return 2 / jnp.sqrt(self.fastest.max() * end), last

    def spot(self, centre: Array, knee: Array, last: Array, limit: Array) -> Spot:
        """A transform that has not faded by the wave number `limit` is filtered off there."""
        # Otherwise the filter must be flat as far as the transform goes, which is an eighth of it.
        last, limit = jnp.minimum(last, limit), jnp.where(last < limit, 8 * last, limit)
        return Spot(centre, self.stretch, jnp.minimum(knee, last / 4), last, limit)


def _cholesky(matrix: Array) -> Array:
    first = jnp.sqrt(matrix[0, 0])
    if len(matrix) == 1:
        return first[None, None]
    below = matrix[1, 0] / first
    return jnp.array([[first, 0 * first], [below, jnp.sqrt(matrix[1, 1] - below**2)]])


def _range(matrix: Array, stretch: Array) -> tuple[Array, Array]:
    """The least and the greatest principal value of `matrix`, once `stretch` is undone."""
    if len(matrix) == 1:
        return matrix[0, 0], matrix[0, 0]
    (a, b), (_, c) = dot(stretch, stretch.T)  # of determinant 1
    mean = (c * matrix[0, 0] + a * matrix[1, 1]) / 2 - b * matrix[0, 1]
    product = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] ** 2
    greatest = mean + jnp.sqrt(jnp.maximum(mean**2 - product, 0))
    return product / greatest, greatest
