"""Data, their mask and their noise, checked and laid out as flat vectors."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import FINITE, NON_NEGATIVE, POSITIVE, Requirement, all_hold, require
from .._kernels.arrays import is_traced, namespace
from .containers import as_arrays, by_dimension, unmask
from .likelihood import Mismatch, expected_deviance, gaussian, poisson

_FINITE = Requirement(FINITE.holds, "finite wherever mask is True (False leaves a point out)")
_COUNTS = Requirement(
    NON_NEGATIVE.holds,
    "finite and, for Poisson noise, not negative wherever mask is True",
    "If a background was subtracted, add it back, and add it to the model too. To mask or clip "
    'the negative bins would bias the fit. For data that are not counts, use noise="gaussian".',
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observations:
    """The arrays of one fit. A complex value counts as two points, real and imaginary."""

    data: Any
    mask: Any
    values: Float[Array, " point"]  # the data, and zero at the points left out
    used: Bool[Array, " point"]
    sigma: Float[Array, " point"] | None  # 1 at the points left out
    noise: str = dataclasses.field(metadata={"static": True})

    @property
    def noise_is_known(self) -> bool:
        return self.noise == "poisson" or self.sigma is not None

    @property
    def unit(self) -> Float[Array, ""]:
        """What stands for an unknown sigma: the size of the data, so that no square underflows."""
        largest = abs(self.values).max()
        return namespace(largest).where(largest > 0, largest, 1)

    @property
    def count(self) -> Float[Array, ""]:
        return self.used.sum(dtype=self.values.dtype)

    def is_valid(self) -> Bool[Array, ""]:
        """What `observe` demands of concrete values, for traced ones."""
        requirement = _COUNTS if self.noise == "poisson" else FINITE
        return all_hold(("data", self.values, requirement), ("sigma", self.sigma, POSITIVE))

    def matching(self, name: str, output: Any) -> Any:
        """The output of the function `name` as arrays, which must be shaped like the data."""
        output = as_arrays(f"the {name}'s output", output, self.data)
        found, wanted = (jax.tree.map(_Shape, tree) for tree in (output, self.data))
        if found != wanted:
            raise ValueError(f"The {name} returns shape {found}, but the data have shape {wanted}.")
        return output

    def flatten(self, arrays: Any, *batch: int) -> Float[Array, "*batch point"]:
        """Arrays shaped like the data, behind axes of the lengths `batch`, as one."""
        return _flatten(arrays, self.values.dtype, batch)

    def unflatten(self, vector: Float[Array, " point"]) -> Any:
        parts, start = [], 0
        for leaf in jax.tree.leaves(self.data):
            part = vector[start : (start := start + leaf.size)]
            if np.iscomplexobj(leaf):
                imaginary = vector[start : (start := start + leaf.size)]
                part = (
                    jax.lax.complex(part, imaginary) if is_traced(part) else part + 1j * imaginary
                )
            parts.append(part.reshape(leaf.shape))
        return jax.tree.unflatten(jax.tree.structure(self.data), parts)

    def where_used(self, values: Float[Array, "*batch point"]) -> Float[Array, "*batch point"]:
        """Zero at the points left out, whatever they hold."""
        if isinstance(self.used, np.ndarray) and self.used.all():
            return values
        used = self.used.reshape((1,) * (values.ndim - 1) + (-1,))
        return namespace(used, values).where(used, values, 0)

    def mismatch(self, prediction: Float[Array, " point"]) -> Mismatch:
        prediction = self.where_used(prediction)
        if self.noise == "poisson":
            found = poisson(self.values, prediction, self.count)
        else:
            found = gaussian(
                self.values, prediction, self.unit if self.sigma is None else self.sigma
            )
        return Mismatch(*map(self.where_used, found))

    def expected_chi2(self, prediction: Float[Array, " point"]) -> Float[Array, ""]:
        """The mean χ² of data drawn from the prediction."""
        if self.noise == "gaussian":
            return self.count
        return self.where_used(expected_deviance(prediction)).sum()


def observe(
    data: Any, mask: Any, noise: str, sigma: Any, dtype: Any, like: Any = None
) -> Observations:
    """Check the user's arrays. They take on the containers of `like`, the model's output."""
    if noise not in ("poisson", "gaussian"):
        raise ValueError(f'noise must be "poisson" or "gaussian", got {noise!r}.')
    if noise == "poisson" and sigma is not None:
        raise ValueError('sigma belongs to noise="gaussian": Poisson counts carry their own.')
    mask, sigma = (by_dimension(value, data) for value in (mask, sigma))
    (data, mask, sigma), visible = zip(*map(unmask, (data, mask, sigma)), strict=True)
    data = as_arrays("data", data, like)
    mask = _alongside("mask", True if mask is None else mask, data)
    if any(part.dtype != bool for part in jax.tree.leaves(mask)):
        raise TypeError("mask must be boolean: True for the points to fit.")
    sigma = None if sigma is None else _alongside("sigma", sigma, data)
    for part in visible:
        if part is not None:
            mask = jax.tree.map(operator.and_, mask, _alongside("mask", part, data))
    if noise == "poisson" and any(map(np.iscomplexobj, jax.tree.leaves(data))):
        raise ValueError('Complex data need noise="gaussian".')

    used = _per_point(mask, data)
    if not is_traced(used) and not used.any():
        raise ValueError("No point is left to fit: mask is True for the points to use.")
    _require_where_used("data", data, mask, _FINITE, *[_COUNTS] * (noise == "poisson"))
    values = namespace(used, data).where(used, _flatten(data, dtype), 0)
    if sigma is not None:
        _require_where_used("sigma", sigma, mask, POSITIVE)
        sigma = namespace(used, sigma).where(used, _per_point(sigma, data).astype(dtype), 1)
    return Observations(data, mask, values, used, sigma, noise)


def _require_where_used(name: str, tree: Any, mask: Any, *requirements: Requirement) -> None:
    parts = zip(jax.tree.leaves_with_path(tree), jax.tree.leaves(mask), strict=True)
    for (path, part), used in parts:
        if not is_traced(part, used):
            values = np.where(used, part, 1)
            require(*((name + jax.tree_util.keystr(path), values, need) for need in requirements))


def _alongside(name: str, value: Any, data: Any) -> Any:
    """`value` for each array of the data: given for each, or once for all, and broadcast."""

    def broadcast(part: Any, target: Any) -> Any:
        try:
            return namespace(part).broadcast_to(part, target.shape)
        except ValueError:
            raise ValueError(f"{name} has shape {part.shape}, the data {target.shape}.") from None

    value = as_arrays(name, value, data)
    if jax.tree.structure(value) == jax.tree.structure(data):  # type: ignore[operator]
        return jax.tree.map(broadcast, value, data)
    if not hasattr(value, "ndim"):
        raise ValueError(f"{name} must be one array, or have the structure of the data.")
    return jax.tree.map(lambda target: broadcast(value, target), data)


def _flatten(arrays: Any, dtype: Any, batch: tuple[int, ...] = ()) -> Any:
    xp, parts = namespace(arrays), []
    for leaf in jax.tree.leaves(arrays):
        flat = xp.asarray(leaf).reshape(*batch, -1)
        parts += [flat.real, flat.imag] if np.iscomplexobj(flat) else [flat]
    parts = [part.astype(dtype, copy=False) for part in parts]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=-1)


def _per_point(tree: Any, data: Any) -> Any:
    """A mask or a sigma, in the order of `_flatten`."""
    xp, pairs = namespace(tree), zip(jax.tree.leaves(tree), jax.tree.leaves(data), strict=True)
    return xp.concatenate([a.ravel() for a, d in pairs for _ in range(1 + np.iscomplexobj(d))])


class _Shape(str):
    """An array's shape as text that prints bare inside a pytree."""

    def __new__(cls, array: Array) -> "_Shape":
        return super().__new__(cls, f"{array.shape}{' complex' * np.iscomplexobj(array)}")

    def __repr__(self) -> str:
        return str(self)
