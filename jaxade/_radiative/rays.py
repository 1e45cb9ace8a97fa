"""Light that goes straight: through faces and clear layers, or unscattered through any layer.

A ray keeps n sin θ and its azimuth wherever it goes, so each is a problem in scalars.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._kernels.arrays import cast, safe_sqrt
from .._kernels.rules import gauss_legendre
from .._media.fresnel import polarised_reflectances
from .._samples.domains import Wave
from .column import Column


class Rays(NamedTuple):
    """Rays with (n sin θ)² = `edge`² − `square`, which keeps their digits at a critical angle."""

    edge: Float[Array, " ray"]
    rank: Int[Array, " ray"]  # of that index
    square: Float[Array, " ray"]  # (n cos θ)² in a medium of that index
    weight: Float[Array, " ray"]  # for integrals of flux, over n sin θ d(n sin θ)
    sine: Float[Array, " ray"]  # n sin θ

    def normal(self, index: Array, rank: Array) -> tuple[Array, Bool[Array, "..."]]:
        """n cos θ in a medium, and whether the ray can exist there at all."""
        square = (index - self.edge) * (index + self.edge) + self.square
        return safe_sqrt(square), (square > 0) | ((square == 0) & (self.rank <= rank))


def fan(column: Column, places: Any, count: int, *, graded: bool) -> Rays:
    """A quadrature rule with `count` rays between each index at `places` and the next below it.

    Fresnel's formulas have a square-root kink at each index. The nodes are Gauss's in the cosine
    at the upper one, in which there is none. `graded` crowds them towards grazing.
    """
    places = jnp.asarray(places)
    places = places[jnp.argsort(column.ranks[places])]
    edges = column.indices[places]
    floors = jnp.pad(edges[:-1], (1, 0))
    spans = ((edges - floors) * (edges + floors))[:, None]
    nodes, weights = gauss_legendre(count)
    nodes, weights = (nodes**2, 2 * nodes * weights) if graded else (nodes, weights)
    squares, rest, weights = cast((nodes**2, 1 - nodes**2, nodes * weights), edges.dtype)
    return Rays(
        jnp.repeat(edges, count),
        jnp.repeat(column.ranks[places], count),
        (spans * squares).ravel(),
        (spans * weights).ravel(),
        jnp.sqrt(floors[:, None] ** 2 + spans * rest).ravel(),
    )


def beam_ray(column: Column, polar: Array) -> Rays:
    """The ray that meets the front at the angle `polar`. It has no weight."""
    outside = column.indices[:1]
    no_rank = np.full(1, len(column.indices), np.int32)
    sine, cosine = outside * jnp.sin(polar), outside * jnp.cos(polar)
    return Rays(outside, jnp.asarray(no_rank), cosine**2, jnp.zeros_like(outside), sine)


def surface_reflectance(column: Column, rays: Rays, above: Any, below: Any) -> Array:
    """Of the surface between two places, from either side. 1 for a ray that one of them bars."""
    indices, ranks = column.indices, column.ranks
    (upper, is_above), (lower, is_below) = (
        rays.normal(indices[place], ranks[place]) for place in (above, below)
    )
    is_grazing = upper + lower == 0  # at equal indices, which reflect nothing
    s, p = polarised_reflectances(
        jnp.where(is_grazing, 1, upper / indices[above]),
        jnp.where(is_grazing, 1, lower / indices[below]),
        indices[above] / indices[below],
    )
    return jnp.where(is_above & is_below, (s + p) / 2, 1)


class Fate(NamedTuple):
    """What becomes of light that comes from one side. The first three sum to 1."""

    reflected: Array
    transmitted: Array
    lost: Array
    seen: Array  # by a probe of the fluence


class Path(NamedTuple):
    """Consecutive layers, and the places before and after them."""

    before: Any
    layers: Int[Array, " step"]
    is_padding: Bool[Array, " step"]  # a repeat of the place before it, which does nothing
    after: Any


def follow(
    column: Column,
    path: Path,
    rays: Rays,
    azimuths: Float[Array, "#ray azimuth"],
    wave: Wave,
    *,
    z: Array | None = None,
    scattering: Float[Array, " layer"] | None = None,
    opaque: bool = False,
) -> tuple[Fate, Fate]:
    """The fates of rays that come down and that come up a path, each (ray, azimuth).

    Args:
        z: the depth of a probe of the fluence.
        scattering: the share of μs in each layer that takes light out of a ray.
        opaque: whether a ray ends where it enters a scattering layer.
    """
    rays = jax.tree.map(lambda leaf: leaf[:, None], rays)
    lateral = rays.sine * jnp.cos(azimuths), rays.sine * jnp.sin(azimuths)
    zero = 0 * (lateral[0] + wave.extinction(column.slowness[0], *lateral))
    holds, depths = (0 * column.thickness,) * 2 if z is None else column.locate(z)

    def surface(above: Any, below: Any) -> tuple[Fate, Fate]:
        reflected = surface_reflectance(column, rays, above, below) + zero
        return (Fate(reflected, 1 - reflected, zero, zero),) * 2

    def crossing(layer: Array, is_padding: Array) -> tuple[Fate, Fate]:
        index = column.indices[layer + 1]
        normal, _ = rays.normal(index, column.ranks[layer + 1])
        secant = index / jnp.where(normal > 0, normal, 1)
        sx, sy = (part / index for part in lateral)
        extinction = column.mua[layer] + wave.extinction(column.slowness[layer], sx, sy)
        thickness, here = (jnp.where(is_padding, 0, a[layer]) for a in (column.thickness, holds))
        above = here * depths[layer]

        def along(sign: int, to_probe: Array) -> Fate:
            rate = extinction
            if scattering is not None:
                mus = scattering_along(column.tensor[layer], sx, sy, sign / secant)
                rate = rate + scattering[layer] * mus
            # A barred ray has no light, but must not overflow where the rate is negative.
            rate = jnp.where(normal > 0, rate * secant, 0) + zero
            is_open = ~(opaque & (column.tensor[layer, 2, 2] > 0))
            is_through = is_open & (column.is_bounded | (layer < column.back - 2))
            seen = jnp.where(is_open & (sign > 0 or is_through), here * secant, 0)
            return Fate(
                zero,
                jnp.where(is_through, jnp.exp(-rate * thickness), 0),
                jnp.where(is_through, -jnp.expm1(-rate * thickness), 1),
                zero if z is None else seen * jnp.exp(-rate * to_probe),
            )

        return along(1, above), along(-1, jnp.maximum(here * thickness - above, 0))

    def extend(state: tuple, step: tuple) -> tuple[tuple, None]:
        layer, is_padding, following = step
        return _joined(
            _joined(state, crossing(layer, is_padding)), surface(layer + 1, following)
        ), None

    places = jnp.append(path.layers + 1, path.after)
    state = surface(path.before, places[0])
    if len(path.layers):
        state, _ = jax.lax.scan(extend, state, (path.layers, path.is_padding, places[1:]))
    return state


def scattering_along(tensor: Float[Array, "3 3"], sx: Array, sy: Array, sz: Array) -> Array:
    """μs(ŝ) = ŝ·mus·ŝ (Eq. 12), for components that broadcast."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = tensor
    return sx * (xx * sx + 2 * xy * sy + 2 * xz * sz) + sy * (yy * sy + 2 * yz * sz) + zz * sz * sz


def _joined(upper: tuple[Fate, Fate], lower: tuple[Fate, Fate]) -> tuple[Fate, Fate]:
    return _lit(*upper, lower[0]), _lit(*lower[::-1], upper[1])


def _lit(inward: Fate, outward: Fate, beyond: Fate) -> Fate:
    # 1 − r r′ from what leaks. It is 0 only between total reflections, where no light gets in.
    leak = (
        beyond.transmitted + beyond.lost + (outward.transmitted + outward.lost) * beyond.reflected
    )
    entering = inward.transmitted / jnp.where(leak == 0, 1, leak)
    returning = beyond.reflected * entering
    return Fate(
        inward.reflected + outward.transmitted * returning,
        beyond.transmitted * entering,
        inward.lost + beyond.lost * entering + outward.lost * returning,
        inward.seen + beyond.seen * entering + outward.seen * returning,
    )
