"""Data, their mask and their noise as flat vectors, and the likelihood of a prediction."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Requirement,
    all_hold,
    is_number,
    require,
)
from .._kernels.arrays import is_traced, namespace

_HINT = " wherever mask is True (False leaves a point out)"
_COUNTS = Requirement(NON_NEGATIVE.holds, f"finite and, for Poisson noise, not negative{_HINT}")
_FINITE = Requirement(FINITE.holds, f"finite{_HINT}")


class Mismatch(NamedTuple):
    """How far a prediction is from the data, point by point. Zero where the mask is False."""

    residuals: Float[Array, " point"]  # data less model, such that the squares sum to χ²
    slopes: Float[Array, " point"]  # the derivative of χ²/2 in each predicted value
    weights: Float[Array, " point"]  # the square root of the curvature that steps assume
    information: Float[Array, " point"]  # the square root of the Fisher information


class Observations(eqx.Module):
    """The arrays of one fit. A complex value counts as two points, real and imaginary."""

    data: Any
    mask: Any
    sigma: Any
    noise: str = eqx.field(static=True)

    def __init__(self, data: Any, mask: Any, noise: str, sigma: Any) -> None:
        if noise not in ("poisson", "gaussian"):
            raise ValueError(f'noise must be "poisson" or "gaussian", got {noise!r}.')
        if noise == "poisson" and sigma is not None:
            raise ValueError('sigma belongs to noise="gaussian": Poisson counts carry their own.')
        data = as_arrays("data", data)
        masks = _alongside("mask", True if mask is None else mask, data)
        if any(part.dtype != bool for part in jax.tree.leaves(masks)):
            raise TypeError("mask must be boolean: True for the points to fit.")
        self.noise = noise
        self.mask = jax.tree.map(_without_masked_entries, masks, data)
        self.data = jax.tree.map(lambda d: d.data if np.ma.isMaskedArray(d) else d, data)
        self.sigma = None if sigma is None else _alongside("sigma", sigma, data)
        if noise == "poisson" and any(map(jnp.iscomplexobj, jax.tree.leaves(data))):
            raise ValueError('Complex data need noise="gaussian".')
        used = jax.tree.leaves(self.mask)
        if not is_traced(used) and not any(np.asarray(part).any() for part in used):
            raise ValueError("No point is left to fit: mask is True for the points to use.")
        require(*self._conditions())

    def _conditions(self) -> list:
        conditions = []
        for name, tree, requirement in (
            ("data", self.data, _COUNTS if self.noise == "poisson" else _FINITE),
            ("sigma", self.sigma, POSITIVE),
        ):
            masks = jax.tree.leaves(self.mask)
            for (path, part), used in zip(jax.tree.leaves_with_path(tree), masks, strict=False):
                values = namespace(part, used).where(used, part, 1)
                conditions.append((name + jax.tree_util.keystr(path), values, requirement))
        return conditions

    def is_valid(self) -> Bool[Array, ""]:
        return all_hold(*self._conditions())

    def flatten(self, prediction: Any, dtype: Any) -> Float[Array, " point"]:
        """A model's output as a vector, once it is known to be shaped like the data."""
        prediction = as_arrays("the model's output", prediction)
        found, wanted = (jax.tree.map(_Shape, tree) for tree in (prediction, self.data))
        if found != wanted:
            raise ValueError(f"The model returns shape {found}, but the data have shape {wanted}.")
        parts = map(_real_parts, jax.tree.leaves(prediction))
        return jnp.concatenate([part.astype(dtype) for part in parts])

    def unflatten(self, vector: Float[Array, " point"]) -> Any:
        parts, start = [], 0
        for leaf in jax.tree.leaves(self.data):
            part = vector[start : (start := start + leaf.size)]
            if jnp.iscomplexobj(leaf):
                part = jax.lax.complex(part, vector[start : (start := start + leaf.size)])
            parts.append(part.reshape(leaf.shape))
        return jax.tree.unflatten(jax.tree.structure(self.data), parts)

    def per_point(self, tree: Any) -> Array:
        """A mask or a sigma, in the order of `flatten`."""
        pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(self.data), strict=True)
        return jnp.concatenate([jnp.tile(a.ravel(), 1 + jnp.iscomplexobj(d)) for a, d in pairs])

    def unit(self, dtype: Any) -> Float[Array, ""]:
        """What stands for an unknown sigma: the size of the data, so that no square underflows."""
        largest = jnp.where(self.per_point(self.mask), abs(self.flatten(self.data, dtype)), 0).max()
        return jnp.where(largest > 0, largest, 1)

    def mismatch(self, prediction: Float[Array, " point"]) -> Mismatch:
        used = self.per_point(self.mask)
        data = jnp.where(used, self.flatten(self.data, prediction.dtype), 0)
        prediction = jnp.where(used, prediction, 0)
        if self.noise == "poisson":
            found = _poisson(data, prediction, used.sum(dtype=data.dtype))
        else:
            given = self.sigma is not None
            sigma = (
                self.per_point(self.sigma).astype(data.dtype) if given else self.unit(data.dtype)
            )
            weights = 1 / jnp.where(used, sigma, jnp.ones_like(data))
            residuals = (data - prediction) * weights
            found = Mismatch(residuals, -residuals * weights, weights, weights)
        return jax.tree.map(lambda values: jnp.where(used, values, 0), found)

    def expected_chi2(self, prediction: Float[Array, " point"]) -> Float[Array, ""]:
        """The mean χ² of data drawn from the prediction. An empty bin adds less than 1."""
        used = self.per_point(self.mask)
        if self.noise == "gaussian":
            return used.sum(dtype=prediction.dtype)
        mean = jnp.clip(prediction, 1e-20, 4)
        small = sum(
            jnp.exp(k * jnp.log(mean) - mean - math.lgamma(k + 1))
            * (2 * (mean - k + k * jnp.log(max(k, 1) / mean)))
            for k in range(16)
        )
        return jnp.where(used, jnp.where(prediction < 4, small, 1 + 1 / (6 * prediction)), 0).sum()


def _poisson(counts: Array, prediction: Array, points: Array) -> Mismatch:
    """Deviance residuals, which stay right down to empty bins."""
    # A floor far below one count keeps χ² finite where a poor guess predicts no light at all.
    floor = 1e-15 * jnp.maximum(counts.max(), 1e-5)
    mean = jnp.where(prediction < 0, 0, prediction) + floor
    excess = (counts - mean) / mean
    # The squared residual is mean × excess² × shape. The closed form of `shape` cancels near zero.
    near = jnp.abs(excess) < 0.1
    series = jnp.zeros_like(excess)
    for k in reversed(range(14)):
        series = 2 / ((k + 1) * (k + 2)) - excess * series
    ratio, far = jnp.where(counts > 0, counts / mean, 1), jnp.where(near, 1, excess)
    shape = jnp.where(near, series, 2 * (ratio * jnp.log(ratio) / far - 1) / far)
    residuals = excess * jnp.sqrt(shape) * jnp.sqrt(mean)
    # Fisher's curvature converges fastest near the optimum. Where the model is far too low it
    # overshoots by orders of magnitude, and the slope of the residual itself does not.
    weights = jax.lax.rsqrt(mean * jnp.minimum(shape, 1))

    # No mean is negative, so there a steep parabola leads back. Empty bins are never steeper.
    count = jnp.where(counts.max() > 0, jnp.minimum(counts.max(), 1), 1)  # 1, unless rescaled
    wall, negative = points / jnp.sqrt(count), prediction < 0
    penalty = wall**2 * prediction * (prediction - 2 * counts)
    return Mismatch(
        residuals=jnp.where(negative, jnp.sqrt(residuals**2 + penalty), residuals),
        slopes=jnp.where(negative, wall**2 * (prediction - counts), -excess),
        weights=jnp.where(negative | ((counts == 0) & (weights > wall)), wall, weights),
        # 1/mean has no limit, but data cannot resolve a fraction of a count in all bins together.
        information=jax.lax.rsqrt(jnp.maximum(mean, 0.1 * count / points)),
    )


def as_arrays(name: str, tree: Any) -> Any:
    """A pytree of arrays, in which a list of plain numbers is one array and not many leaves."""

    def is_numbers(node: Any) -> bool:
        if not isinstance(node, list | tuple) or not node:
            return False
        if all(isinstance(row, list | tuple) for row in node):
            return len(set(map(len, node))) == 1 and all(map(is_numbers, node))
        return all(map(is_number, node))

    def convert(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, np.ndarray | jax.Array) else namespace(leaf).asarray(leaf)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be made of numbers, got {leaf!r}.")
        # JAX would wrap 64-bit counts around to fit them into 32 bits.
        return array.astype(float) if array.dtype.kind in "iu" else array

    return jax.tree.map(convert, tree, is_leaf=is_numbers)


def _alongside(name: str, value: Any, data: Any) -> Any:
    """`value` for each array of the data: given for each, or once for all, and broadcast."""

    def broadcast(part: Any, target: Any) -> Any:
        try:
            return namespace(part).broadcast_to(part, target.shape)
        except ValueError:
            raise ValueError(f"{name} has shape {part.shape}, the data {target.shape}.") from None

    value = as_arrays(name, value)
    if jax.tree.structure(value) == jax.tree.structure(data):  # type: ignore[operator]
        return jax.tree.map(broadcast, value, data)
    if not hasattr(value, "ndim"):
        raise ValueError(f"{name} must be one array, or have the structure of the data.")
    return jax.tree.map(lambda target: broadcast(value, target), data)


def _without_masked_entries(used: Any, data: Any) -> Any:
    return used & ~np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else used


def _real_parts(array: Array) -> Array:
    flat = jnp.ravel(array)
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat


class _Shape(str):
    """An array's shape as text that prints bare inside a pytree."""

    def __new__(cls, array: Array) -> "_Shape":
        return super().__new__(cls, f"{array.shape}{' complex' * jnp.iscomplexobj(array)}")

    def __repr__(self) -> str:
        return str(self)
