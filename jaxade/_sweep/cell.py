"""The user's function, traced once for a single cell of the grid."""

import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from .._kernels.arrays import is_traced
from .._kernels.fingerprint import recipe
from .._version import __version__
from .grid import Grid, traced_error

Signature: TypeAlias = dict[str, Any]


class Output(NamedTuple):
    """One leaf of the function's result."""

    path: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def label(self) -> str:
        return ".".join(("result", *self.path))


class Cell(NamedTuple):
    """The computation from the grid's parameters, in order, to the leaves of the result."""

    jaxpr: ClosedJaxpr
    outputs: list[Output]
    structure: Any

    @property
    def nbytes(self) -> int:
        return sum(output.nbytes for output in self.outputs)

    def digest(self) -> str | None:
        """The same for two functions only if they compute the same. None if that cannot be told."""
        found = recipe(self.jaxpr)
        # Two things change results and not the trace: a setting, and editing an array in place.
        stream = getattr(jax.config, "jax_threefry_partitionable", True)
        digest = hashlib.sha256(found.digest + bytes([stream]))
        for constant in found.constants:
            digest.update(constant.tobytes())
        return None if found.is_opaque else digest.hexdigest()

    def signature(self) -> Signature:
        """What another host, or a later run, needs to recognise the function. It is JSON."""
        found = recipe(self.jaxpr)
        return {
            "digest": self.digest(),
            "operations": f"{found.operations.hex()} jax {jax.__version__} jaxade {__version__}",
            "constants": [_summary(constant) for constant in found.constants],
        }


def trace_cell(fn: Callable[..., Any], grid: Grid) -> Cell:
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {type(fn).__name__}.")
    names = [p.name for p in grid.parameters]

    # A new function each time, so that JAX's cache cannot serve one whose globals have changed.
    def swept_function(*values: Any) -> Any:
        return fn(**dict(zip(names, values, strict=True)))

    arguments = (jax.ShapeDtypeStruct(p.shape, p.dtype) for p in grid.parameters)
    jaxpr, result = jax.make_jaxpr(swept_function, return_shape=True)(*arguments)
    if is_traced(jaxpr.consts):
        raise traced_error("A value that fn uses")

    leaves, structure = jax.tree.flatten_with_path(result)
    outputs = [
        Output(tuple(jax.tree_util.keystr((key,), simple=True) for key in path), x.shape, x.dtype)
        for path, x in leaves
    ]
    if not outputs:
        raise ValueError(f"fn must return at least one array, got {result!r}.")
    for output in outputs:
        if not any(jnp.issubdtype(output.dtype, kind) for kind in (jnp.number, jnp.bool_)):
            raise TypeError(f"fn must return numbers, but {output.label} is {output.dtype}.")
    return Cell(jaxpr, outputs, structure)


def holds_nan(leaves: list[np.ndarray]) -> np.ndarray:
    """For each cell along the first axis, whether any of its numbers is NaN."""
    found = np.zeros(len(leaves[0]), bool)
    for leaf in leaves:
        if leaf.dtype.kind not in "biu" and (is_nan := np.isnan(leaf)).any():
            found |= is_nan.reshape(len(leaf), -1).any(1)
    return found


def rounding(dtype: np.dtype) -> float:
    """A relative change that rounding in a long sum can make, and that no person would intend."""
    return float(jnp.finfo(dtype).eps) ** 0.75  # 6e-6 in float32, 2e-12 in float64


def changed_constant(old: Signature, new: Signature) -> str | None:
    """What has changed, if the operations are the same and a constant is not."""
    if old["operations"] == new["operations"]:
        for (was, slack, _), (now, _, shape) in zip(
            old["constants"], new["constants"], strict=True
        ):
            if abs(now - was) > slack:
                if shape:
                    return f"a constant of {math.prod(shape)} numbers has other values"
                return f"a constant that was {was:.13g} is now {now:.13g}"
    return None


def _summary(constant: np.ndarray) -> tuple[float, float, tuple[int, ...]]:
    """A weighted sum, how far another CPU's rounding could move it, and the shape."""
    is_inexact = jnp.issubdtype(constant.dtype, jnp.inexact)
    parts = np.stack([constant.real, constant.imag]) if constant.dtype.kind == "c" else constant
    with np.errstate(all="ignore"):
        # Uneven weights, so that a change of order shows.
        terms = parts.astype(float).ravel() * np.cos(np.arange(parts.size))
        size = np.abs(terms[np.isfinite(terms)]).sum()
        slack = size * rounding(constant.dtype if is_inexact else np.dtype(float))
        return float(terms.sum()), float(slack), parts.shape
