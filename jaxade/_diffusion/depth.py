"""The depth factor of every signal: diffusion along z between extrapolated boundaries.

`outward` is the direction along z in which the flux is counted: −1 for reflectance at z = 0 and +1
for transmittance at z = L. With 0, the result is the energy density at depth z.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kernels.hyperbolic import Hyperbolic
from .._kernels.pointwise import pointwise

# Images converge fast at early times and sine modes at late times, and each sum cancels badly
# where the other is good. At this D t/Le², three pairs and eight modes both reach 1e-9.
_SWITCH = 0.05
_MODES = 8


class Column(NamedTuple):
    """Diffusion along z, in mm and ns. A half-space has no `thickness`."""

    dz: Array
    z0: Array
    ze_front: Array
    ze_back: Array
    thickness: Array | None

    @property
    def width(self) -> Array:
        """The distance between the two extrapolated boundaries of a slab."""
        assert self.thickness is not None
        return self.thickness + self.ze_front + self.ze_back


@pointwise
def depth_in_time(column: Column, z: Array, t: Array, rate: Array, *, outward: int) -> Array:
    """The response at time t to a pulse, times exp(−rate t). Re t > 0; t may be complex."""
    # Each quotient and each exponential is a kernel to compile, so they are few and stacked.
    # Dividing by D t would put its cube in a Hessian, which underflows at early times.
    loss, over_t = rate * t, 1 / t
    width = column.dz if column.thickness is None else column.width
    over_dz, over_width = 1 / jnp.stack([column.dz, width])
    sharpness = over_dz * over_t
    norm = (outward / 2 * over_t if outward else 1) * jnp.sqrt(sharpness / (4 * np.pi))
    images = norm * _image_sum(column, z, sharpness, loss, outward)
    if column.thickness is None:
        return images
    scaled_time = column.dz * t * over_width**2
    modes = _mode_sum(_amplitudes(column, z, over_width, outward), scaled_time, loss)
    return jnp.where(jnp.abs(scaled_time) < _SWITCH, images, modes)


def _image_sum(column: Column, z: Array, sharpness: Array, loss: Array, outward: int) -> Array:
    """Over pairs of a source and its negative mirror image. `sharpness` is 1/(D t).

    A pair is centred some distance away, with the nearer of the two a gap away. In a thick slab
    they nearly cancel, so their difference comes from expm1.
    """
    source, position = column.z0 + column.ze_front, z + column.ze_front
    centres, gaps = [position], [z - column.z0]
    if column.thickness is not None:
        left = column.thickness - z + column.ze_back
        centres += [2 * column.width + position, column.width + left if outward else 2 * left]
        gaps += [centre - source for centre in centres[1 : 3 if outward else 2]]

    def stacked(parts: list[Array]) -> Array:
        return jnp.stack(parts).reshape((len(parts),) + (1,) * (loss.ndim - z.ndim) + z.shape)

    deficits: Any = -jnp.expm1(-stacked(centres) * source * sharpness)
    if outward:
        deficits = (stacked(centres) + source) * deficits - 2 * source
    elif column.thickness is not None:
        # The first and the last pair cancel in turn towards the back face, so their difference is
        # written out.
        near, ahead, behind = deficits
        fall = -left * (column.width - source) * sharpness
        deficits = -near * jnp.expm1(fall) - jnp.exp(fall) * (1 - near) * behind, ahead
    gaussians = jnp.exp(-(stacked(gaps) ** 2) / 4 * sharpness - loss)
    return reduce(jnp.add, map(jnp.multiply, gaussians, deficits))


def _amplitudes(column: Column, z: Array, over_width: Array, outward: int) -> Array:
    assert column.thickness is not None
    position, left = z + column.ze_front, column.thickness - z + column.ze_back
    orders = np.arange(1, _MODES + 1, dtype=position.dtype).reshape((-1,) + (1,) * position.ndim)
    k = orders * np.pi * over_width
    amplitudes = 2 * over_width * jnp.sin(k * (column.z0 + column.ze_front))
    if outward:
        return amplitudes * -outward * column.dz * k * jnp.cos(k * position)
    # From the nearer boundary, where the sine is small and its argument must be too.
    parity = 2 * (orders % 2) - 1
    return amplitudes * jnp.where(
        position < left, jnp.sin(k * position), parity * jnp.sin(k * left)
    )


def _mode_sum(amplitudes: Array, scaled_time: Array, loss: Array) -> Array:
    # Mode n decays as q^(n²), and each step to the next adds a factor q^(2n + 1). From a plain exp,
    # XLA would turn each of these products back into an exponential.
    q = 1 + jnp.expm1(-(np.pi**2) * scaled_time)
    total, decay, step = amplitudes[0], jnp.ones_like(q), q
    for amplitude in amplitudes[1:]:
        step *= q * q
        decay *= step
        total += amplitude * decay
    return total * jnp.exp(-(np.pi**2) * scaled_time - loss)


@pointwise
def depth_transformed(column: Column, z: Array, rate: Array, *, outward: int) -> Array:
    """The integral of `depth_in_time` over all t, in closed form. Re rate ≥ 0."""
    kappa_squared = rate / column.dz
    shallow, deep = jnp.minimum(z, column.z0), jnp.maximum(z, column.z0)
    before, gap = shallow + column.ze_front, deep - shallow

    if column.thickness is None:
        near = Hyperbolic(kappa_squared, before)
        kappa = _regular_root(kappa_squared)
        decay = jnp.exp((near.growth - kappa) * before - kappa * gap)
        return decay * (near.cosh(before) if outward else near.sinh_over_kappa(before) / column.dz)

    after = column.thickness - deep + column.ze_back
    slab = Hyperbolic(kappa_squared, column.width)
    front = slab.cosh(before) if outward < 0 else slab.sinh_over_kappa(before)
    back = slab.cosh(after) if outward > 0 else slab.sinh_over_kappa(after)
    value = front * back / slab.sinh_over_kappa(column.width) * jnp.exp(-slab.growth * gap)
    return value if outward else value / column.dz


@pointwise
def absorbed_fraction(column: Column, rate: Array) -> Array:
    """μa times the fluence integrated over the sample. Unlike 1 − R − T, it does not cancel."""
    kappa_squared = rate / column.dz
    z0, ze = column.z0, column.ze_front
    if column.thickness is None:
        kappa = _regular_root(kappa_squared)
        # Less the value at zero of that root, so that no absorption gives exactly none.
        kappa -= _regular_root(jnp.zeros_like(kappa))
        return -(jnp.expm1(-kappa * z0) + jnp.expm1(-kappa * (z0 + 2 * ze))) / 2

    sinh = Hyperbolic(kappa_squared, column.width).sinh_over_kappa

    def one_side(depth: Array, margin: Array) -> Array:
        far_side = sinh(column.width - depth - margin) / sinh(column.width)
        return 2 * kappa_squared * sinh(depth / 2) * sinh(depth / 2 + margin) * far_side

    return one_side(z0, ze) + one_side(column.thickness - z0, column.ze_back)


def _regular_root(kappa_squared: Array) -> Array:
    """κ, with a huge slope at zero in place of an infinite one.

    The mean path in a half-space is infinite, so its totals truly have an infinite slope at μa = 0.
    Left so, that would turn the derivatives in all other arguments into NaN.
    """
    return jnp.sqrt(kappa_squared + float(jnp.finfo(kappa_squared.dtype).tiny) ** 0.5)
