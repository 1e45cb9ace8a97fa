"""The signals of layers, and of exact boundaries, in every domain."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kernels.arrays import broadcasting, dot, poison, promote
from .._kernels.fourier import Spot
from .._kernels.laplace import TimeScales
from .._samples.domains import Transform, Wave, in_domain, spot_sampling
from .._samples.request import BACK, FRONT, Request
from .._samples.spreading import FARTHEST, Spreading
from .faces import sharpened
from .lateral import lateral_axes, lateral_factors
from .layers import Layers, lateral_form, transform
from .reduced_sample import ReducedSample

_BATCH = 4096  # waves side by side, each of which is a few numbers a layer
_AZIMUTHS = 24  # as for a radiative rule of that size, since more angles cost little here
_EARLIEST = 160.0  # nothing has arrived before distance²/(this · D), where the signal is exp(−40)
_NEAREST = 0.05  # of the source's depth: closer to the source, the fluence is smoothed


@partial(jax.jit, static_argnums=(3, 4, 5))
@broadcasting()
def layered_signal(
    layers: Layers, request: Request, is_valid: Array, outward: int, is_bounded: bool, symmetry: str
) -> tuple[Array, Array]:
    """The signal and the error of its inversion. Depths leave out any clear layers."""
    request = promote((request, layers.mua))[0]
    layers = jax.tree.map(lambda leaf: jnp.asarray(leaf, request.beam.dtype), layers)
    faces, is_robin = layers.faces, layers.faces.delays is not None
    face = {FRONT: 0 * faces.ze[0], BACK: layers.finite_thickness.sum()}.get(outward)
    is_mirrored = symmetry != "none" and request.angles is None
    delay = fading = 0 * faces.ze[0]
    if is_robin and outward:
        delay, fading = faces.delays[(outward + 1) // 2], faces.fading[(outward + 1) // 2]

    def at(wave: Wave, z: Array | None, _: Wave) -> Array:
        value = transform(layers, wave, z, outward, is_bounded=is_bounded, is_robin=is_robin)
        # Against t, the delay moves the times instead, which cannot overflow.
        rate = 0 if wave.rate is None or request.t is not None else wave.rate
        value *= jnp.exp(-fading - rate * delay)
        if outward == FRONT and faces.sharpening is not None:
            value *= sharpened(lateral_form(faces.sharpening, wave))
        value += faces.prompt * (outward == FRONT and not request.is_inverted)
        if not is_mirrored:
            centre = layers.centre(face if z is None else z)
            value *= jnp.exp(-Wave(*wave[:2]).extinction(delay, *centre))
        return value[None]

    depths: Any = request.z if face is None else face
    factors: list[Array] = []
    if request.t is not None:
        t = jnp.where(request.t <= 0, request.t - abs(delay), request.t) - delay
        request = request._replace(t=t)
        if len(layers.mua) == 1 and outward != FRONT and request.is_lateral:
            # In one medium the spot is a Gaussian, and only the depth needs an inversion.
            centre = None if is_mirrored else layers.centre(depths)
            factors = _gaussian_spot(layers, request, centre, jnp.where(t > 0, t, 1))
            request = request._replace(x=None, y=None, fx=None, fy=None)
    inversion: tuple = ()
    if request.is_inverted:
        scales = _Scales(*jax.lax.stop_gradient((layers, request, depths)))
        is_round = is_mirrored and symmetry == "isotropic"
        sampling = spot_sampling(request, _AZIMUTHS, is_mirrored=is_mirrored, is_round=is_round)
        inversion = scales.in_time(), scales.spot, sampling
    (value,), (error,) = in_domain(Transform(at, _BATCH, is_mirrored, *inversion), request)
    for factor in factors:
        value, error = value * factor, error * abs(jax.lax.stop_gradient(factor))
    return poison(value, is_valid), error


def _gaussian_spot(layers: Layers, request: Request, centre: Array | None, t: Array) -> list[Array]:
    zero = jnp.zeros_like(layers.mua[0])
    offset = None if centre is None else jnp.moveaxis(centre, -1, 0)
    at_that_depth = ReducedSample(None, layers.diffusion[0], zero, zero, offset, None)  # type: ignore[arg-type]
    return lateral_factors(at_that_depth, lateral_axes(request), zero, t)


class _Scales:
    """Rough times and lengths of the light at some depths, for its inversion."""

    def __init__(self, layers: Layers, request: Request, depths: Array) -> None:
        self.layers, self.request = layers, request
        has_clear = layers.faces.capacities is not None
        source = layers.source_depth
        nearest = jnp.append(depths, source) if not depths.size else depths.ravel()
        self.z = nearest[abs(nearest - source).argmin()]
        between = abs(layers.above(self.z) - layers.above(source))
        self.between = between + _NEAREST * layers.above(source) * (
            between.sum() < _NEAREST * source
        )
        self.across, self.absorption = layers.diffusion[:, 2, 2], layers.mua * layers.speed
        # Light is not absorbed while it is in a clear layer.
        self.decay = self.absorption.min() * (not has_clear)
        if len(self.across) == 1:  # Dunkerley's bound, from the times to reach a face and to leave
            thickness = layers.thickness[0]
            area = thickness * (thickness / np.pi**2 + layers.faces.ze.max() / 2)
            faces = layers.faces
            lingering = jax.tree.leaves((faces.storage, faces.trapped, faces.releases))
            self.decay += 1 / (area / self.across[0] + sum(time.sum() for time in lingering))

    def in_time(self) -> TimeScales:
        finest = dot(self.between, self.across**-0.5) ** 2 / _EARLIEST
        return TimeScales(
            0 * finest, finest, 0 * finest, self.decay, finest * np.inf, finest * np.inf
        )

    def spot(self, window: tuple[Array, Array] | None) -> Spot:
        layers = self.layers
        lengths = 3 * self.across / layers.speed
        spreading = Spreading(
            self.request, layers.diffusion, jnp.minimum(layers.thickness / lengths, 30)
        )
        if window is None:
            knee, last = spreading.steady(self.between, self.absorption, self.decay)
            knee = jnp.maximum(knee, 1 / (FARTHEST * lengths.max()))
        else:
            knee, last = spreading.within(*window)
        return spreading.spot(layers.centre(self.z)[spreading.axes], knee, 1.2 * last, 2 * last)
