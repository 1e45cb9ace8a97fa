"""The random walk inside a medium: how far a photon flies, and where it turns."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._media.medium import Clear, Medium
from .._media.phase import HenyeyGreenstein, LegendreMoments, TwoTermHenyeyGreenstein
from ._legendre import deflection_quantiles
from ._quantiles import draw
from ._random import unit_circle

Lanes: TypeAlias = Float[Array, " lane"]
Vector: TypeAlias = tuple[Lanes, ...]  # an array for each of x, y and z, which vectorises best

_UPPER = np.triu_indices(3)


class Scatterer(NamedTuple):
    """What the walk needs of a medium: that of all lanes, or with a last axis, of each."""

    tensor: Any  # xx, xy, xz, yy, yz, zz
    lobes: tuple  # of Henyey–Greenstein: (g,) or (g1, g2, weight), or none
    versines: Any = None  # the quantiles of 1 − cos θ, for other phase functions
    table: Any = None  # if there are lobes too: which table of `versines` applies, or −1

    @classmethod
    def of(cls, medium: Any, name: str = "the medium") -> "Scatterer":
        if isinstance(medium, Clear):
            return cls(np.zeros(6), (0.0,))
        tensor, phase = np.asarray(medium.tensor)[_UPPER], medium.phase
        if isinstance(phase, HenyeyGreenstein):
            return cls(tensor, (phase.g,))
        if isinstance(phase, TwoTermHenyeyGreenstein):
            return cls(tensor, (phase.g1, phase.g2, phase.weight))
        if isinstance(phase, LegendreMoments):
            return cls(tensor, (), deflection_quantiles(phase, name))
        raise TypeError(
            f"Monte Carlo cannot sample the phase function {type(phase).__name__} of {name}. Give "
            "it g, a ja.TwoTermHenyeyGreenstein or ja.LegendreMoments."
        )

    @classmethod
    def of_layers(cls, media: Sequence[Medium | Clear], padding: tuple[int, int]) -> "Scatterer":
        """All media in one form along a last axis, with clear ones before and after."""
        each = [cls.of(medium, f"layers[{i}]") for i, medium in enumerate(media)]
        before, after = ([cls.of(Clear())] * count for count in padding)
        each = before + each + after
        tensor = np.stack([one.tensor for one in each], axis=1)
        # One lobe is the first of two, with all the weight.
        lobes = tuple(np.array([one.lobes + (0.0, 0.0, 1.0)[len(one.lobes) :] for one in each]).T)
        tabulated = np.array([one.versines is not None for one in each])
        if not tabulated.any():
            return cls(tensor, lobes)
        versines = np.concatenate([one.versines for one in each if one.versines is not None])
        return cls(tensor, lobes, versines, np.where(tabulated, tabulated.cumsum() - 1, -1))


def free_path(scatterer: Scatterer, direction: Vector, uniform: Lanes) -> Lanes:
    """An exponential length with the rate μs(ŝ) = ŝ·mus·ŝ."""
    xx, xy, xz, yy, yz, zz = scatterer.tensor
    u, v, w = direction
    rate = u * (xx * u + 2 * xy * v + 2 * xz * w) + v * (yy * v + 2 * yz * w) + zz * w * w
    # In a clear layer this is infinite, and never 0/0. A `where` would cost a fifth of the speed.
    return (np.finfo(uniform.dtype).tiny - jnp.log(uniform)) / rate


def scatter(scatterer: Scatterer, direction: Vector, polar: Lanes, azimuth: Lanes) -> Vector:
    """The direction after one scattering event, from two uniform numbers."""
    versine = _versine(scatterer, polar)
    cosine, sine = 1 - versine, jnp.sqrt(jnp.maximum(versine * (2 - versine), 0))
    a, b = (sine * part for part in unit_circle(azimuth))
    # (a, b, cosine) in the frame of Duff et al. (JCGT 2017), which has no pole. An error in the
    # squared length comes out times `along`² ≤ 1, so directions need no renormalising.
    u, v, w = direction
    overlap = a * u + b * v
    along = cosine - overlap / (1 + abs(w))
    return a + along * u, b + along * v, cosine * w - jnp.where(w < 0, -overlap, overlap)


def _versine(scatterer: Scatterer, uniform: Lanes) -> Lanes:
    """1 − cos θ, by inverting the cumulative distribution."""
    if not scatterer.lobes:
        return draw(scatterer.versines, uniform)
    versine = _versine_of_lobes(scatterer.lobes, uniform)
    if scatterer.versines is None:
        return versine
    table = scatterer.table.astype(np.int32)
    return jnp.where(table < 0, versine, draw(scatterer.versines, uniform, table))


def _versine_of_lobes(lobes: tuple, uniform: Lanes) -> Lanes:
    """The textbook inverse divides by g, and in float32 loses a forward lobe's small angles."""
    if len(lobes) == 1:
        (g,) = lobes
    else:
        g1, g2, weight = lobes
        first = uniform < weight
        g = jnp.where(first, g1, g2)
        # Within the share of its lobe the number is still uniform.
        uniform = jnp.where(first, uniform, 1 - uniform) / jnp.where(first, weight, 1 - weight)
    forward = (1 - g) * uniform
    q = 2 * forward / (forward + (1 + g) * (1 - uniform))
    return q * (1 - g + g * q / 2)


def select(condition: Array, chosen: Vector, other: Vector) -> Vector:
    return tuple(jnp.where(condition, a, b) for a, b in zip(chosen, other, strict=True))


def moved(position: Vector, direction: Vector, length: Lanes) -> Vector:
    return tuple(r + length * s for r, s in zip(position, direction, strict=True))
