"""The lateral factor of every signal: a Gaussian that spreads in the plane of the slab.

Tilted axes are undone by the shear (Dxz, Dyz)/Dzz, which moves the centre with depth and takes
that part of the spreading out of the covariance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels.matrices import as_matrix
from .._samples.request import Request
from .reduced_sample import ReducedSample

_LOG_PI = float(np.log(np.pi))


class Axis(NamedTuple):
    """What is asked along x or y: a position, a spatial frequency, or neither."""

    position: Array | None
    frequency: Array | None
    beam_variance: Array


def lateral_axes(request: Request) -> tuple[Axis, Axis]:
    variances = jnp.broadcast_to(request.beam, (2,)) ** 2
    return Axis(request.x, request.fx, variances[0]), Axis(request.y, request.fy, variances[1])


def lateral_diffusion(sample: ReducedSample) -> Float[Array, "2 2"]:
    """Half the rate at which the lateral covariance grows, at a fixed depth."""
    d = as_matrix(sample.diffusion)
    if sample.source_offset is None:
        return d[:2, :2]
    return d[:2, :2] - d[:2, 2, None] * d[None, 2, :2] / d[2, 2]


def lateral_centre(sample: ReducedSample, z: Array) -> tuple[Array, Array]:
    """The x and y of the centre of the light at depth z."""
    if sample.source_offset is None:
        return jnp.zeros_like(z), jnp.zeros_like(z)
    d = as_matrix(sample.diffusion)
    x, y = (sample.source_offset[i] + d[i, 2] / d[2, 2] * (z - sample.z0) for i in (0, 1))
    return x, y


def lateral_factors(
    sample: ReducedSample, axes: tuple[Axis, Axis], z: Array, t: Array
) -> list[Array]:
    """Factors whose product is the Gaussian at time t, or its transform along either axis.

    For aligned axes each depends on one coordinate, so a grid costs a row and a column of
    exponentials. Otherwise the second is conditional on the first.
    """
    d = lateral_diffusion(sample)
    tilted = sample.source_offset is not None
    variances = [2 * d[i, i] * t + axes[i].beam_variance for i in (0, 1)]
    centres: list = list(lateral_centre(sample, z)) if tilted else [None, None]
    i, j = (1, 0) if axes[0].position is None else (0, 1)

    factors = [_gaussian(axes[i], centres[i], variances[i])]
    if tilted and factors[0] is not None:
        covariance = 2 * d[0, 1] * t
        if (position := axes[i].position) is not None:
            slope = covariance / variances[i]
            centres[j] += slope * (position - centres[i])
            variances[j] -= slope * covariance
        elif axes[j].frequency is not None:
            # One exponential: the cross term alone may overflow.
            return [_joint_transform(axes, centres, variances, covariance)]
    factors.append(_gaussian(axes[j], centres[j], variances[j]))
    return [factor for factor in factors if factor is not None]


def lateral_rate(sample: ReducedSample, axes: tuple[Axis, Axis]) -> Array:
    """The rate in 1/ns at which a spatial frequency fades. It acts like absorption."""
    d = lateral_diffusion(sample)
    fx, fy = (axis.frequency for axis in axes)
    rate = jnp.zeros_like(d[0, 0])
    for i, j in ((0, 1), (1, 0)):
        if (frequency := axes[i].frequency) is not None:
            known = d[i, j] ** 2 / d[j, j] if axes[j].position is not None else 0
            rate += (d[i, i] - known) * frequency**2
    if fx is not None and fy is not None:
        rate += 2 * d[0, 1] * fx * fy
    return 4 * np.pi**2 * rate


def _gaussian(axis: Axis, centre: Array | None, variance: Array) -> Array | None:
    if axis.position is not None:
        distance = axis.position if centre is None else axis.position - centre
        # In logarithms, no derivative takes a high power of a variance that may be tiny.
        log_variance = jnp.log(2 * variance)
        return jnp.exp(-(distance**2) * jnp.exp(-log_variance) - (log_variance + _LOG_PI) / 2)
    if axis.frequency is not None:
        exponent = -2 * np.pi**2 * axis.frequency**2 * variance
        if centre is not None:
            exponent -= 2j * np.pi * axis.frequency * centre
        return jnp.exp(exponent)
    return None


def _joint_transform(
    axes: tuple[Axis, Axis], centres: list[Array], variances: list[Array], covariance: Array
) -> Array:
    fx, fy = (axis.frequency for axis in axes)
    assert fx is not None
    assert fy is not None
    spread = variances[0] * fx**2 + variances[1] * fy**2 + 2 * covariance * fx * fy
    return jnp.exp(-2 * np.pi**2 * spread - 2j * np.pi * (centres[0] * fx + centres[1] * fy))
