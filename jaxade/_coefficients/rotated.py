"""The series for any tensor: one hemisphere, in the laboratory frame."""

from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import cast, dot
from .._kernels.harmonics import odd_legendre_table
from .._kernels.matrices import frame_around
from .._kernels.rules import even_gauss_legendre
from .latitudes import Pair, following, modes_of_length
from .orders import SINGLE, Way, plus_highest
from .quadrature import Quadrature
from .series import SphereMeans, accelerate, persistence_at_pole

_LATERAL = (0, 0), (1, 1), (0, 1), (0, 2), (1, 2)  # the elements of a symmetric tensor, but zz
_LOOPS = 4  # more would skip more degrees, and take longer to compile


def rotated_means(
    way: Way, tensor: Float[Array, "3 3"], gains: Array, *, rule: Quadrature
) -> SphereMeans:
    cosines, weights = even_gauss_legendre(rule.polar_nodes)
    sines = np.sqrt(1 - cosines**2)
    unit = 1 / tensor.trace()  # keeps the cubic of `latitudes` within the range of float32
    modes, (square, once, twice) = modes_of_length(way, tensor * unit, cosines)
    direct_z, gains_z = accelerate(gains, rule.degrees)
    direct_xy, gains_xy = accelerate(gains, rule.modes)

    window = modes.first.conjugate, Pair(modes.mean, 0 * modes.mean), modes.first
    start = window, direct_z * square, [0 * gains_xy] * len(_LATERAL)
    step = partial(_add_order, way, modes.factors, gains_z)
    _, flux, powers = way.over_orders(step, start, _tables(rule), _LOOPS)

    across, tilted = weights * sines**2 / 2, weights * sines * cosines
    direct = (
        way.product(across, square + twice.re),
        way.product(across, square - twice.re),
        way.product(-across, twice.im),
        way.product(tilted, once.re),
        way.product(-tilted, once.im),
    )
    xx, yy, xy, xz, yz = (
        direct_xy * part + way.total(power * gains_xy)
        for part, power in zip(direct, powers, strict=True)
    )
    zz = way.product(weights * cosines**2, flux)
    tangents = np.diag(sines / cosines)
    offsets = [
        persistence_at_pole(way, way.product(tangents, part), 0, gains)
        for part in modes.first.conjugate
    ]
    return SphereMeans(
        length_profile=modes.mean * unit,
        flux_profile=flux * unit**2,
        spread=jnp.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]) * unit**2,
        z0=persistence_at_pole(way, modes.mean, 1 / (tensor[2, 2] * unit), gains) * unit,
        source_offset=jnp.stack(offsets) * unit,
    )


def _add_order(way: Way, factors: Any, gains: Array, state: tuple, tables: Any) -> tuple:
    (below, centre, above), flux, powers = state
    analyse_z, synthesise_z, analyse_xy = tables
    z = Pair(*(way.product(analyse_z, part) for part in centre))
    gained = z.scaled(gains[-len(analyse_z) :])
    flux += centre.dot(Pair(*(way.product(synthesise_z.T, part) for part in gained)))
    if count := len(analyse_xy):
        # A factor cos φ or sin φ moves each mode of ℓ one order up and one down.
        up, down = (
            Pair(*(way.product(analyse_xy, part) for part in mode)) for mode in (below, above)
        )
        y = Pair(up.im - down.im, down.re - up.re)
        parts = up.plus(down), y, Pair(z.re[:count], z.im[:count])
        powers = [
            plus_highest(power, parts[i].dot(parts[j]))
            for power, (i, j) in zip(powers, _LATERAL, strict=True)
        ]
    return (centre, above, following(centre, above, factors)), flux, powers


@lru_cache(maxsize=4)
def _tables(rule: Quadrature) -> tuple[np.ndarray, ...]:
    cosines, weights = even_gauss_legendre(rule.polar_nodes)
    # The aligned path accelerates its tail in m as well as in l. This one needs a few more orders.
    count = min(2 * rule.modes + 2 + rule.modes // 3, 2 * rule.degrees)
    legendre = odd_legendre_table(cosines, np.arange(count), rule.degrees).mT
    legendre[1:] *= np.sqrt(2)
    lateral = legendre[:, : rule.modes] * weights * np.sqrt(1 - cosines**2) / 2
    return legendre * weights * cosines, legendre / cosines, lateral


def persistence_along(
    tensor: Float[Array, "3 3"], direction: Float[Array, "3"], gains: Array, rule: Quadrature
) -> Float[Array, ""]:
    """λ(ŝ) (Eq. 44): the source depth of the medium turned so that ŝ points along z."""
    frame = frame_around(direction)
    turned = dot(dot(frame, tensor), frame.T)
    cosines = even_gauss_legendre(rule.polar_nodes)[0]
    angles = 2 * np.pi * np.arange(rule.azimuths) / rule.azimuths
    # The two factors of each component of ŝ, and so of each product s_i s_j.
    planar = np.stack([np.cos(angles), np.sin(angles), np.ones_like(angles)], 1)
    polar = np.stack([np.sqrt(1 - cosines**2), np.sqrt(1 - cosines**2), cosines])
    planar, polar = cast(
        ((planar[:, :, None] * planar[:, None]).reshape(-1, 9), polar[:, None] * polar),
        tensor.dtype,
    )
    lengths = 1 / dot(planar, (turned[..., None] * polar).reshape(9, -1))
    return persistence_at_pole(SINGLE, lengths.mean(0), 1 / turned[2, 2], gains)
