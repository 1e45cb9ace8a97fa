"""Rough times and lengths of a signal, which tell its inversion where to sample the transform.

They come from crude bounds, on the safe side. The result does not depend on them beyond its
stated error, and so they carry no gradient.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import cast, dot, einsum
from .._kernels.fourier import Spot
from .._kernels.laplace import TimeScales
from .._kernels.matrices import largest_eigenvalue, smallest_eigenvalue
from .._kernels.rules import gauss_legendre
from .._samples.request import Request
from .column import Column
from .rays import Rays, scattering_along

_FORGOTTEN = 10.0  # transport lengths of path, after which what oscillates is below exp(−10)
_FINEST = 12.0  # radians per transport length: the filter then clears 3 ℓ* of the beam's own peak
_NEGLIGIBLE = 18.0  # the transform is used until it has fallen by exp(−this)
_BALLISTIC = 6.0  # transport lengths of path, before which the spot is far from a Gaussian
_FARTHEST = 300.0  # transport lengths to which the power-law tail of a clear half-space is exact
_EXPLORED = 30.0  # transport lengths of a layer that count towards the shape of the spot


class Scales:
    """Those of the light at depth `z`, in mm: 0 for the front, and the thickness for the back."""

    def __init__(self, column: Column, request: Request, z: Array, *, is_reflected: bool) -> None:
        self.column, self.request, z = jax.lax.stop_gradient((column, request, z))
        column, turbid = self.column, np.array(column.scattering)
        tensors, moments = column.tensor[turbid], column.moments[turbid]
        self.speed, self.mua = 1 / column.slowness[turbid], column.mua[turbid]
        self.densest = jax.vmap(largest_eigenvalue)(tensors)
        self.reduced = self.densest * (1 - moments[:, 1])
        # The slowest rate per mm of path at which light forgets its direction.
        self.forgetting = jax.vmap(smallest_eigenvalue)(tensors) * (1 - moments[:, 1:3].max(1))
        self.mean_length, spread = jax.vmap(_means)(tensors)
        # Only the first harmonic of the series for D, which bounds it from below.
        scale = 3 * self.speed / ((1 - moments[:, 1]) * self.mean_length)
        self.diffusion = scale[:, None, None] * dot(spread, spread)

        tops = jnp.cumsum(column.thickness) - column.thickness
        self.thickness = column.thickness
        if not column.is_bounded:
            self.thickness = self.thickness.at[-1].set(np.inf)
        self.crossed = jnp.clip(z - tops, 0, self.thickness)  # of each layer, on the way to z
        self.is_reflected = is_reflected
        self.has_clear = len(turbid) < len(tops)

    def in_time(self) -> TimeScales:
        column, turbid = self.column, np.array(self.column.scattering)
        delay = dot(self.crossed, column.slowness)
        if self.is_reflected:
            delay = 2 * dot(column.thickness[: turbid[0]], column.slowness[: turbid[0]])
        damping = (self.speed * (self.forgetting + self.mua)).min()
        # Until a hundredth of a collision or a crossing, a reflected pulse is flat.
        briefest = (
            jnp.minimum(1 / (self.densest + self.mua), self.thickness[turbid]) / self.speed
        ).min()
        return TimeScales(
            delay=delay,
            # A window much shorter than the delay would overflow exp(s · delay).
            finest=jnp.maximum(delay / 4, briefest / 100),
            # Echoes in a clear layer never become plain decays.
            smooth_after=jnp.full_like(delay, np.inf)
            if self.has_clear
            else _FORGOTTEN / (self.speed * self.forgetting).min(),
            decay=self._decay(),
            damping=damping,
        )

    def _decay(self) -> Array:
        """A lower bound on the slowest rate of decay, in 1/ns."""
        column = self.column
        absorption = (column.mua / column.slowness).min()
        if len(column.thickness) > 1 or not column.is_bounded:
            return absorption
        # The times to diffuse to a face, to find the way out of it, and to turn towards that way.
        thickness, speed = column.thickness[0], self.speed[0]
        outside = column.indices[np.array([0, 2])] / column.indices[1]
        trapping = 3 * jnp.maximum(outside, 1 / outside).max() ** 2
        escape = thickness * self.mean_length[0] * self.densest[0] + 1 / self.forgetting[0]
        diffusing = 1.2 * thickness**2 / (np.pi**2 * self.diffusion[0, 2, 2])
        return absorption + 1 / (diffusing + trapping * escape / speed)

    def spot(self, beam: Rays, azimuth: Array, window: tuple[Array, Array] | None) -> Spot:
        """Between two times in ns, or summed over all."""
        request, turbid = self.request, np.array(self.column.scattering)
        axes = np.array([i for i, at in enumerate((request.x, request.y)) if at is not None])
        across = self.diffusion[:, 2, 2]
        shear = self.diffusion[:, axes, 2] / across[:, None]
        lateral = self.diffusion[:, axes[:, None], axes]
        lateral = lateral - across[:, None, None] * shear[:, :, None] * shear[:, None, :]

        # Layers count by their optical thickness, as far as light explores them.
        shares = jnp.minimum(self.thickness[turbid] * self.reduced, _EXPLORED)
        mean = einsum(
            "l,lij->ij", shares, lateral / jnp.trace(lateral, axis1=1, axis2=2)[:, None, None]
        )
        stretch = _cholesky(mean)
        stretch = stretch / jnp.diag(stretch).prod() ** (1 / len(axes))
        slowest, fastest = jax.vmap(lambda d: _range(d, stretch))(lateral)

        limit = _FINEST * (self.reduced + self.mua).max()
        last = limit
        if window is None:
            knee = jnp.sqrt(self._decay() / fastest.max())
            knee = jnp.maximum(knee, self.forgetting.min() / _FARTHEST)
            # Through a thick sample, the transform falls as exp(−depth √(κ² + k² D∥/Dz)).
            depth = self.crossed[turbid]
            rate = (
                0
                if request.frequency is None
                else 2 * np.pi * abs(request.frequency).max(initial=0)
            )
            fading = dot(depth, jnp.sqrt((self.mua * self.speed + rate) / across))
            reach = jnp.sqrt(_NEGLIGIBLE * (_NEGLIGIBLE + 2 * fading)) / dot(
                depth, jnp.sqrt(slowest / across)
            )
            last = jnp.where(
                dot(depth, self.forgetting) > _FORGOTTEN + 4, jnp.minimum(reach, limit), limit
            )
        else:
            start, end = window
            memory = _BALLISTIC / (start * (self.speed * self.forgetting).min())
            last = jnp.minimum(
                jnp.sqrt(_NEGLIGIBLE / (slowest.min() * start)) * (1 + memory**2), limit
            )
            knee = 1 / jnp.sqrt(fastest.max() * end)
        centre = dot(self.crossed[turbid], shear) + self._walk_off(beam, azimuth)[axes]
        return Spot(
            centre,
            stretch,
            jnp.minimum(knee, last / 4),
            last,
            jnp.where(last < limit, 8 * last, limit),
        )

    def _walk_off(self, beam: Rays, azimuth: Array) -> Float[Array, "2"]:
        """How far an oblique beam moves sideways in the clear layers that it meets first."""
        column, clear = self.column, self.column.scattering[0]
        beam, azimuth = jax.lax.stop_gradient((beam, azimuth))
        normal, exists = beam.normal(column.indices[1 : clear + 1], column.ranks[1 : clear + 1])
        tangents = jnp.where(exists, beam.sine / normal, 0)
        return dot(tangents, column.thickness[:clear]) * jnp.stack(
            [jnp.cos(azimuth), jnp.sin(azimuth)]
        )


def _means(tensor: Float[Array, "3 3"]) -> tuple[Array, Float[Array, "3 3"]]:
    """⟨ℓ⟩ and ⟨ℓ s_i s_j⟩, to a few percent."""
    cosines, weights = gauss_legendre(8)
    turns = np.exp(2j * np.pi * np.arange(16) / 16) * np.sqrt(1 - cosines**2)[:, None]
    s = np.stack([turns.real, turns.imag, cosines[:, None] + 0 * turns.real]).reshape(3, -1)
    s, weights = cast((s, np.repeat(weights, 16) / 16), tensor.dtype)
    lengths = weights / scattering_along(tensor, *s)
    return lengths.sum(), dot(s * lengths, s.T)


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
