"""How thin a layer's first step must be, and how deep a half-space. Neither has a gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kernels.matrices import adjugate, determinant
from .._samples.domains import Wave
from .column import Column
from .doubling import MAX_DOUBLINGS
from .scattering import Collisions

_DEEP = 20.0  # a half-space ends, in a mirror, where its slowest mode has fallen by exp(−this)
# After n doublings, a mode that should die at once passes with exp(−4^(n + 1) Re 1/(k L)). This
# many times 1/Re 1/(k L) in 4^n makes that exp(−40).
_STIFFNESS = 10.0
# The least k L that is provided for, which is that of an inversion's rising edge, and the most.
_EXPONENTS = 10.0, 100.0
# The count is a step function of the sample, so its error must be too small to disturb a fit.
_SHARE_OF_RTOL = 0.03
# The highest rate of an inversion may lose this many radians. It weighs nothing by then, and is
# never more than this many radians across the depth that its light reaches.
_PHASE_ERROR, _MOST_RADIANS = 0.4, 750.0


class Demand(NamedTuple):
    """An inversion needs one rule at all its waves, so only its finest may set the doublings."""

    rtol: float
    asked: Wave = Wave()
    finest: Wave = Wave()


def count_doublings(
    column: Column, layer: Any, own: Collisions, thickness: Array, demand: Demand
) -> Array:
    """How many keep the trapezoid rule's errors, for both the slowest and the fastest mode."""
    column, own, thickness, asked, finest = jax.lax.stop_gradient(
        (column, own, thickness, *demand[1:])
    )

    def per_mm(wave: Wave) -> tuple[Any, Any]:
        rate = 0 if wave.rate is None else wave.rate * column.slowness[layer]
        return rate, sum(abs(q) for q in wave[:2] if q is not None)

    (rate, lateral), (top_rate, top_lateral) = per_mm(asked), per_mm(finest)
    # A mode exp(−k z) comes out wrong by the factor (k L)³/(12 · 4^n).
    loss = abs(column.mua[layer] + rate)
    reduced = column.tensor[layer, 2, 2] * (1 - column.moments[layer, 1])
    exponent = (jnp.sqrt(3 * loss * (reduced + loss)) + lateral) * thickness
    for_slowest = jnp.clip(exponent, *_EXPONENTS) ** 3 / (12 * _SHARE_OF_RTOL * demand.rtol)
    for_pulse = jnp.minimum(abs(top_rate) * thickness, _MOST_RADIANS) ** 3 / (12 * _PHASE_ERROR)

    fading = jnp.diag(own.rates[0, 0]) + own.secant * (column.mua[layer] + jnp.real(top_rate))
    turning = own.secant * (abs(rate) + abs(top_rate) + lateral + top_lateral)
    # Light that turns many radians for each collision dies of its spread in phase instead.
    spin = jnp.minimum(turning / jnp.maximum(fading, jnp.finfo(fading.dtype).tiny), 30)
    for_fastest = (fading + turning * spin).max() * thickness * _STIFFNESS
    count = jnp.ceil(jnp.log2(jnp.stack([for_slowest, for_pulse, for_fastest]).max()) / 2)
    return jnp.minimum(jnp.nan_to_num(count), MAX_DOUBLINGS).astype(np.int32)


def deep_enough(column: Column, wave: Wave) -> Array:
    """A thickness in mm that stands for the half-space. The result does not depend on it."""
    column, wave = jax.lax.stop_gradient((column, wave))
    tensor = column.tensor[-1]
    least = (1 - column.moments[-1, 1]) * determinant(tensor) / adjugate(tensor).trace()
    loss = column.mua[-1] + (0 if wave.rate is None else wave.rate * column.slowness[-1])
    lateral = sum(q * q for q in wave[:2] if q is not None) * least / tensor.trace()
    # Diffusion's rate of decay, which overestimates it once it passes that of the collisions.
    decay = jnp.sqrt(loss * least + lateral + 0j).real
    decay = jnp.minimum(decay, least + jnp.maximum(jnp.real(loss), 0))
    # Without any loss the error is about the least decay in transport lengths.
    return _DEEP / jnp.maximum(decay, least * float(jnp.finfo(tensor.dtype).eps) ** 0.33 / 10)
