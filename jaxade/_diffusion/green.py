"""The Green's function of Eq. 29, a depth factor times a lateral one, in every domain."""

import math
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kernels.arrays import broadcasting, einsum, poison, promote
from .._kernels.rules import log_linear_trapezoid
from .._samples.request import Request
from .depth import Column, depth_in_time, depth_transformed
from .lateral import Axis, lateral_axes, lateral_factors, lateral_rate
from .reduced_sample import ReducedSample

_UNDERFLOW = 750  # exp(−750) is zero even in float64
_CUTOFF = 60  # the time rule ends where its integrand is exp(−60) of its peak
_TAIL_MARGIN = 2.75  # further room in y for the powers of t beside that exponential
# Nodes per unit of log √t that hold 1e-9. A complex path leaves a narrower strip of analyticity.
_REAL_DENSITY, _COMPLEX_DENSITY = 4.8, 7.2


@partial(jax.jit, static_argnames="outward")
def green_function(sample: ReducedSample, at: Request, outward: int) -> Array:
    """Reflectance (`outward` = −1), transmittance (+1) or fluence rate (0); Eqs. 48 and 49."""
    sample, at = promote((sample, at))
    with broadcasting():
        valid = sample.is_solvable(at.z) & at.is_valid()
        divisor = poison(jnp.ones_like(sample.z0) if outward else 1 / sample.medium.speed, valid)
        z: Any = {-1: jnp.zeros_like(sample.z0), 0: at.z, 1: sample.thickness}[outward]

        axes = lateral_axes(at)
        rate = sample.absorption_rate
        if at.frequency is not None:
            rate = rate + 2j * np.pi * at.frequency
        if at.t is not None:
            signal = _at_times(sample, axes, z, outward, rate, divisor, at.t)
        elif at.x is not None or at.y is not None:
            signal = _over_time(sample, axes, z, outward, rate, 1 / divisor)
        else:
            signal = _transformed(sample, axes, z, outward, rate, 1 / divisor)
        if outward or jnp.iscomplexobj(signal):
            return signal
        # With ze = 0 the fluence vanishes at a face, and rounding may leave it just below zero.
        return signal - jax.lax.stop_gradient(jnp.minimum(signal, 0))


def _transformed(
    sample: ReducedSample,
    axes: tuple[Axis, Axis],
    z: Array,
    outward: int,
    rate: Array,
    scale: Array,
) -> Array:
    """Eqs. 57 and 58, where a frequency in time or space adds to the absorption."""
    depth_factor = depth_transformed(
        sample.column, z, rate + lateral_rate(sample, axes), outward=outward
    )
    at_start = lateral_factors(sample, axes, z, jnp.zeros_like(z, shape=()))
    return reduce(jnp.multiply, at_start, scale * depth_factor)


def _at_times(
    sample: ReducedSample,
    axes: tuple[Axis, Axis],
    z: Array,
    outward: int,
    rate: Array,
    divisor: Array,
    t: Array,
) -> Array:
    """Eqs. 50 and 51, or 53 and 54 without x and y."""
    # Before this time the signal underflows to zero, and powers of 1/t in its gradient overflow.
    too_early = t <= _distance_from_source(sample.column, z) ** 2 / (
        4 * _UNDERFLOW * sample.column.dz
    )
    t = jnp.where(too_early, 1, t)
    depth_factor = depth_in_time(sample.column, z, t, rate, outward=outward)
    # XLA repeats cheap work for each point of a grid, and stops only at a quotient of two arrays.
    depth_factor = depth_factor * ~too_early / (divisor + too_early)
    return reduce(jnp.multiply, lateral_factors(sample, axes, z, t), depth_factor)


def _over_time(
    sample: ReducedSample,
    axes: tuple[Axis, Axis],
    z: Array,
    outward: int,
    rate: Array,
    scale: Array,
) -> Array:
    """Eqs. 55 and 56, by integrating over time: their image sums cancel far from the axis."""
    # The integral does not depend on its nodes, so they need no derivative.
    fading = rate + lateral_rate(sample, axes)
    t, weights = _time_rule(*jax.lax.stop_gradient((sample.column, z, fading)), outward)

    def add_node_axis(values: Array) -> Array:
        return values[..., None] if values.ndim else values

    axes, z, rate, scale = jax.tree.map(add_node_axis, (axes, z, rate, scale))
    *rest, last = sorted(lateral_factors(sample, axes, z, t), key=jnp.size)
    first = reduce(
        jnp.multiply,
        rest,
        scale * weights * depth_in_time(sample.column, z, t, rate, outward=outward),
    )
    if math.prod(jnp.broadcast_shapes(first.shape, last.shape)) > max(first.size, last.size):
        return einsum("...k,...k->...", first, last)  # an open grid: one matrix product
    return (first * last).sum(-1)


def _time_rule(column: Column, z: Array, rate: Array, outward: int) -> tuple[Array, Array]:
    """Times and weights, along a last axis, for integrating a signal that fades at `rate`.

    Far from the source the integrand is exp(−r²/4Dt − rate t). With a complex rate that oscillates
    along real t and cancels, so the path is turned into the complex plane, through its saddle.
    """
    eps = float(jnp.finfo(z.dtype).eps)
    span = 20.0  # of log √t, for a slab up to 1e5 source depths thick
    if column.thickness is None:
        # Without absorption the tail is a power law, which is followed as far as it matters:
        # until the light that is left out is 32 roundings of the whole.
        rate = rate + (32 * eps) ** 2 * column.dz / column.z0**2
        span = 12 - math.log(32 * eps)
    else:
        rate = rate + np.pi**2 * column.dz / column.width**2
    if not outward:
        z = column.z0  # one rule for all depths: that of the hardest
        span -= math.log(eps) / 2

    # In y = √(|rate| t), the integrand peaks at y² = κr/2 with a width of order 1.
    attenuation = jnp.sqrt(jnp.abs(rate) / column.dz) * _distance_from_source(column, z)
    first = attenuation / (2 * jnp.sqrt(_CUTOFF + attenuation))
    last = _TAIL_MARGIN + jnp.sqrt(_TAIL_MARGIN**2 + _CUTOFF + attenuation / 2)
    is_complex = jnp.iscomplexobj(rate)
    count = span * (_COMPLEX_DENSITY if is_complex else _REAL_DENSITY)
    y, weights = log_linear_trapezoid(first, last, 8 * round(count / 8))  # whole SIMD registers
    unit = 1 / jnp.abs(rate)
    if is_complex:
        unit = unit * jnp.exp(-0.5j * jnp.angle(rate))
    return unit[..., None] * y**2, unit[..., None] * 2 * y * weights


def _distance_from_source(column: Column, z: Array) -> Array:
    """|z − z0|, but no less than the distance at which the point source is resolved."""
    return jnp.maximum(jnp.abs(z - column.z0), float(jnp.finfo(z.dtype).eps) ** 0.5 * column.z0)
