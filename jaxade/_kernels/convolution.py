"""Convolution as a matrix product."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import dot, namespace


def convolve_valid(
    values: Float[Array, "*batch n"], kernel: Float[Array, " m"]
) -> Float[Array, "*batch n-m+1"]:
    """`np.convolve(values, kernel, "valid")` along the last axis.

    An FFT leaves noise at the level of the peak times the machine epsilon, which in float32 buries
    the tail of a decay and can make it negative. A sum of positive terms keeps every digit, and in
    blocks of outputs it is a matrix product.
    """
    taps = len(kernel)
    outputs = values.shape[-1] - taps + 1
    # Longer blocks multiply more zeros, and shorter ones make a product too thin to be quick.
    block = min(max(32, taps // 16), outputs)
    reach = -(-(taps - 1) // block) + 1
    xp = namespace(kernel)
    lags = np.arange(block) + taps - 1 - np.arange(reach * block)[:, None]
    toeplitz = xp.pad(xp.asarray(kernel), (0, 1))[np.where((lags >= 0) & (lags < taps), lags, taps)]
    return _in_blocks(values, toeplitz.astype(values.dtype), outputs)


@partial(jax.jit, static_argnums=2)
def _in_blocks(values: Array, toeplitz: Array, outputs: int) -> Array:
    block = toeplitz.shape[1]
    rows, reach = -(-outputs // block), len(toeplitz) // block
    padding = [(0, 0)] * (values.ndim - 1) + [(0, (rows + reach - 1) * block - values.shape[-1])]
    blocks = jnp.pad(values, padding).reshape(*values.shape[:-1], -1, block)
    frames = jnp.concatenate([blocks[..., k : k + rows, :] for k in range(reach)], axis=-1)
    return dot(frames, toeplitz).reshape(*values.shape[:-1], -1)[..., :outputs]
