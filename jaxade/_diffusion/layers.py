"""Diffusion through layers, at one spatial frequency and one complex rate.

In each layer the fluence Φ is a sum of exp(±κz). One solution meets the condition at the front and
one that at the back, and the Green's function is their product over their Wronskian.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import dot
from .._kernels.hyperbolic import Hyperbolic
from .._samples.domains import Wave
from .._samples.request import BACK, FRONT


class Faces(NamedTuple):
    """What the faces do, in mm and ns. Pairs are (front, back), and offsets (x, y)."""

    z0: Float[Array, " layer"]  # the source's depth if each layer were the first
    ze: Float[Array, "2"]
    ratios: Float[Array, " face"]  # between layers, Φ above = ratio Φ below + resistance · flux
    resistances: Float[Array, " face"]
    entry: Float[Array, "2"]  # where the centre of the light begins, at z = 0
    # The rest is known only to exact boundaries.
    exits: Any = None  # how far light moves sideways as it leaves by each face
    steps: Any = None  # and as it goes down through each inner one
    drifts: Any = None  # the flux along each inner face, over Φ Dzz/v just above it
    strength: Any = 1.0  # of the source
    detected: Any = (1.0, 1.0)  # the share within the aperture
    prompt: Any = 0.0  # light that is reflected at once
    storage: Any = None  # the light that lingers at each face, over the flux out of it
    losses: Any = None  # what is absorbed of it, over that flux
    delays: Any = None  # beyond that, of reflected and of transmitted light
    fading: Any = None  # the exponents of absorption during those delays
    trapped: Any = None  # as `storage`, for the clear layers at each face
    releases: Any = None  # the time over which they give that light back
    capacities: Any = None  # the light in the clear layers at each inner face, over Φ just above
    early: Any = None  # how far the earliest reflected light lies off the centre, times its share
    sharpening: Any = None  # B: reflected light has a variance 2 B below that of diffusion


class Layers(NamedTuple):
    """The scattering layers of a sample. Depths here leave out any clear ones."""

    thickness: Float[Array, " layer"]  # infinite for a half-space
    diffusion: Float[Array, "layer 3 3"]
    speed: Float[Array, " layer"]
    mua: Float[Array, " layer"]
    faces: Faces

    @property
    def tops(self) -> Float[Array, " layer"]:
        return jnp.pad(jnp.cumsum(self.thickness[:-1]), (1, 0))

    def above(self, z: Array) -> Float[Array, "*depth layer"]:
        """How much of each layer lies above depth z."""
        depth = z[..., None] - self.tops
        return jnp.where(
            depth <= 0, 0, jnp.where(depth < self.thickness, depth, self.finite_thickness)
        )

    @property
    def finite_thickness(self) -> Float[Array, " layer"]:
        return jnp.where(self.thickness < np.inf, self.thickness, 0)

    @property
    def source_depth(self) -> Float[Array, ""]:
        """Where the beam has crossed one z0, counted in each layer's own. It may be beyond them."""
        used = jnp.pad(jnp.cumsum(self.thickness[:-1] / self.faces.z0[:-1]), (1, 0))
        layer = (used < 1).sum() - 1
        return (self.tops + (1 - used) * self.faces.z0)[layer]

    def centre(self, z: Array) -> Float[Array, "*depth 2"]:
        """Of the light at depth z. Near a face, that goes over into the centre of what leaves."""
        faces = self.faces
        centre = faces.entry + dot(
            self.above(z), self.diffusion[:, 2, :2] / self.diffusion[:, 2, 2:]
        )
        if faces.exits is None:
            return centre
        centre += dot((z[..., None] > self.tops[1:]).astype(z.dtype), faces.steps)
        lengths = 3 * self.diffusion[:, 2, 2] / self.speed
        to_back = jnp.where(
            self.thickness[-1] < np.inf, self.finite_thickness.sum() - z, 1e3 * lengths[-1]
        )
        nearness = jnp.exp(-jnp.stack([z / lengths[0], to_back / lengths[-1]], -1))
        return centre + dot(nearness, faces.exits)


def transform(
    layers: Layers, wave: Wave, z: Array | None, outward: int, *, is_bounded: bool, is_robin: bool
) -> Array:
    """The flux out of a face, or the fluence at depth z, without the shift of its centre.

    At the faces, Φ = ze |∂Φ/∂z| if `is_robin`. Otherwise Φ vanishes ze outside, as in Eq. 29.
    """
    faces, source = layers.faces, layers.source_depth
    conductance = layers.diffusion[:, 2, 2] / layers.speed
    squares = _decay_squared(layers, wave)
    if not is_bounded:  # as for `depth._regular_root`
        squares = squares.at[-1].add(float(jnp.finfo(source.dtype).tiny) ** 0.5)
    longest = jax.lax.stop_gradient(layers.thickness + faces.ze.sum())
    functions = Hyperbolic(squares, longest)

    def at_face(layer: int) -> tuple[Any, Any]:
        ze, own = faces.ze[layer], Hyperbolic(squares[layer], longest[layer])
        if layer and not is_bounded:
            return 1, conductance[-1] * own.growth
        if is_robin:
            stored = 0 if wave.rate is None else wave.rate * faces.storage[layer]
            if faces.trapped is not None and wave.rate is not None:
                stored += wave.rate * faces.trapped[layer] / (1 + wave.rate * faces.releases[layer])
            return ze / conductance[layer], 1 + faces.losses[layer] + stored
        return own.sinh_over_kappa(ze) / conductance[layer], own.cosh(ze)

    depths = source[None] if z is None else jnp.stack([source, z])
    above, is_past = layers.above(depths), depths[:, None] > layers.tops[1:]
    below = jnp.where(layers.thickness < np.inf, layers.finite_thickness - above, 0)

    def carried(
        start: tuple, lengths: Array, crossing: tuple, reverse: bool
    ) -> tuple[Array, Array]:
        """(Φ, the flux towards the face that it starts from), over exp(Σ growth · length)."""
        cosh, sinh = functions.cosh(lengths), functions.sinh_over_kappa(lengths)
        pad = ((0, 0), (0, 1) if reverse else (1, 0))
        crossing = tuple(
            jnp.pad(a, pad, constant_values=v) for a, v in zip(crossing, (1, 0, 0), strict=True)
        )
        steps = *crossing, cosh, sinh / conductance, sinh * conductance * squares

        def cross(state: tuple, step: Any) -> tuple[tuple, None]:
            (before, flux), (ratio, resistance, sink, cosh, impedance, admittance) = state, step
            # The sink lies on the upper side of the jump.
            flux = flux if reverse else flux + sink * before
            fluence = ratio * before + resistance * flux
            flux = flux + sink * fluence if reverse else flux
            return (cosh * fluence + impedance * flux, cosh * flux + admittance * fluence), None

        state: Any = tuple(
            jnp.full_like(cosh[:, 0], part, jnp.result_type(*steps)) for part in start
        )
        return jax.lax.scan(cross, state, [a.T for a in steps], reverse=reverse, unroll=3)[0]

    front, back = at_face(0), at_face(-1)
    sinks = 0 * faces.ratios
    if faces.drifts is not None:
        sinks = conductance[:-1] * Wave(*wave[:2]).extinction(source, *faces.drifts.T)
    if faces.capacities is not None and wave.rate is not None:
        sinks = sinks + wave.rate * faces.capacities
    unchanged, upward = (1, 0, 0), (faces.ratios, faces.resistances, sinks)
    downward = 1 / faces.ratios, faces.resistances / faces.ratios, sinks
    down = tuple(jnp.where(is_past, *pair) for pair in zip(downward, unchanged, strict=True))
    up = tuple(jnp.where(is_past, *pair) for pair in zip(unchanged, upward, strict=True))
    upper, upper_flux = carried(front, above, down, False)
    lower, lower_flux = carried(back, below, up, True)
    if outward == FRONT:
        value, between = (1 if is_robin else front[1]) * lower[0] * faces.detected[0], above[0]
    elif outward == BACK:
        value, between = upper[0] * (1 if is_robin else back[1]) * faces.detected[1], below[0]
    else:
        is_deeper = depths[1] > depths[0]
        value = jnp.where(is_deeper, upper[0] * lower[1], upper[1] * lower[0])
        between = jnp.where(is_deeper, 1, -1) * (above[1] - above[0])
    wronskian = upper[0] * lower_flux[0] + upper_flux[0] * lower[0]
    value = faces.strength * value / wronskian * jnp.exp(-(functions.growth * between).sum())
    if outward == FRONT and faces.early is not None:
        # Even in κ, so that it leaves the centre of late light alone.
        brief = 1 + squares[0] * (faces.z0[0] + faces.ze[0]) ** 2
        value -= Wave(*wave[:2]).extinction(source, *faces.early) / brief
    return value


def lateral_form(matrix: Float[Array, "*layer 2 2"], wave: Wave) -> Any:
    """q·matrix·q."""
    parts = [(i, q) for i, q in enumerate(wave[:2]) if q is not None]
    return sum(matrix[..., i, j] * a * b for i, a in parts for j, b in parts)


def _decay_squared(layers: Layers, wave: Wave) -> Array:
    """κ² in each layer. The shear takes its part out of the lateral spreading."""
    d = layers.diffusion
    lateral = d[:, :2, :2] - d[:, :2, 2:] * d[:, 2:, :2] / d[:, 2:, 2:]
    rate = layers.mua * layers.speed + lateral_form(lateral, wave)
    return (rate if wave.rate is None else rate + wave.rate) / d[:, 2, 2]
