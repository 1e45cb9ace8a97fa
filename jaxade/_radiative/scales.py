"""Rough times and lengths of a signal, which tell its inversion where to sample the transform.

They come from crude bounds, on the safe side. The result does not depend on them beyond its
stated error, and so they carry no gradient.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import cast, dot
from .._kernels.fourier import Spot
from .._kernels.laplace import TimeScales
from .._kernels.matrices import largest_eigenvalue, smallest_eigenvalue
from .._kernels.rules import gauss_legendre
from .._samples.request import Request
from .._samples.spreading import FARTHEST, Spreading
from .column import Column
from .rays import Rays, scattering_along

_FORGOTTEN = 10.0  # transport lengths of path, after which what oscillates is below exp(−10)
_EXTINGUISHED = 14.0  # collisions, after which unturned light is below the error of a contour
_FINEST = 12.0  # radians per transport length: the filter then clears 3 ℓ* of the beam's own peak
_BALLISTIC = 6.0  # transport lengths of path, before which the spot is far from a Gaussian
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
        least = jax.vmap(smallest_eigenvalue)(tensors)
        self.forgetting = least * (1 - moments[:, 1:3].max(1))
        # And that at which it leaves one of the solver's directions, which resolve this moment.
        self.turning = least * (1 - jnp.maximum(moments[:, 4], 0))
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
        is_spot = self.request.x is not None and self.request.y is not None
        damping = (self.speed * (self.forgetting + self.mua)).min()
        paths = jnp.maximum(_FORGOTTEN / self.forgetting, _EXTINGUISHED / self.turning)
        smooth_after = paths / self.speed
        # Until a hundredth of a collision or a crossing, a reflected pulse is flat.
        briefest = (
            jnp.minimum(1 / (self.densest + self.mua), self.thickness[turbid]) / self.speed
        ).min()
        return TimeScales(
            delay=delay,
            # A window much shorter than the delay would overflow exp(s · delay). A spot's windows
            # are dear, so its last one only resolves from about 1.5 times the first arrival on.
            finest=jnp.maximum(delay * (1.6 if is_spot else 0.25), briefest / 100),
            # Echoes in a clear layer never become plain decays.
            smooth_after=jnp.full_like(delay, np.inf) if self.has_clear else smooth_after.max(),
            decay=self._decay(),
            damping=damping,
            # Beyond this, light would gain more along some direction than it scatters.
            fastest=(self.speed * (0.95 * self.turning + self.mua)).min(),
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
        turbid = np.array(self.column.scattering)
        # Layers count by their optical thickness, as far as light explores them.
        shares = jnp.minimum(self.thickness[turbid] * self.reduced, _EXPLORED)
        spreading, depth = Spreading(self.request, self.diffusion, shares), self.crossed[turbid]
        limit = _FINEST * (self.reduced + self.mua).max()
        if window is None:
            knee, last = spreading.steady(depth, self.mua * self.speed, self._decay())
            knee = jnp.maximum(knee, self.forgetting.min() / FARTHEST)
            # Light that crosses nearly straight has finer detail than diffusion knows of.
            last = jnp.where(dot(depth, self.forgetting) > _FORGOTTEN + 4, last, limit)
        else:
            knee, last = spreading.within(*window)
            # Early light has an edge, whose ripples in the transform need even steps. Following
            # them further than this would only alias them into the spot.
            early = (_BALLISTIC / (window[0] * (self.speed * self.forgetting).min())) ** 2
            knee, last = (
                knee * (1 + jnp.minimum(2 * early, 1)),
                last * (1 + jnp.minimum(early, 0.4)),
            )
        centre = dot(depth, spreading.shear) + self._walk_off(beam, azimuth)[spreading.axes]
        return spreading.spot(centre, knee, last, limit)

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
