"""Turning user input into arrays, and refusing it with a message that names the cause.

A `Requirement` is written once and used twice: `require` raises on a concrete value, and its
`holds` feeds the NaN mask for a traced one.
"""

import numbers
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ._kernels.arrays import is_traced
from ._kernels.matrices import as_matrix, is_positive_definite, is_rotation, is_symmetric

Numbers: TypeAlias = ArrayLike | Sequence[Any]
Shape: TypeAlias = tuple[int, ...]

TENSOR_SHAPES: tuple[Shape, ...] = ((), (3,), (3, 3))


class Requirement(NamedTuple):
    holds: Callable[[Any], Any]
    description: str
    remedy: str = ""


def _is_positive(x: Array) -> Array:
    return (x > 0) & (x < np.inf)


FINITE = Requirement(lambda x: abs(x) < np.inf, "finite")
POSITIVE = Requirement(_is_positive, "positive and finite")
NON_NEGATIVE = Requirement(lambda x: (x >= 0) & (x < np.inf), "finite and not negative")
FRACTION = Requirement(lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
COSINE = Requirement(lambda x: abs(x) < 1, "strictly between -1 and 1")
INCREASING = Requirement(
    lambda x: (x[1:] > x[:-1]).all() & FINITE.holds(x).all(), "finite and increasing"
)
DIRECTION = Requirement(lambda x: _is_positive(abs(x).max(-1)), "a finite, non-zero vector")
ROTATION = Requirement(is_rotation, "a rotation matrix: orthonormal, with determinant +1")
_SYMMETRIC = Requirement(is_symmetric, "symmetric; average it with its transpose if it nearly is")
_DEFINITE = Requirement(
    lambda x: is_positive_definite(as_matrix(x)), "positive definite (all principal values > 0)"
)

Condition: TypeAlias = tuple[str, Any, Requirement]


def tensor_conditions(name: str, tensor: Array) -> list[Condition]:
    """What a scattering or diffusion tensor must satisfy, in any of its three shapes."""
    needs = (FINITE, _SYMMETRIC, _DEFINITE) if tensor.ndim == 2 else (POSITIVE,)
    return [(name, tensor, need) for need in needs]


@np.errstate(all="ignore")
def require(*conditions: Condition) -> None:
    """Raise `ValueError` for the first concrete value that misses its requirement."""
    for name, value, requirement in conditions:
        if value is None or isinstance(value, jax.core.Tracer):
            continue
        # Judged as JAX will see it: 0.999999999 is 1 in float32.
        value = np.asarray(value)
        value = np.asarray(value, jax.dtypes.canonicalize_dtype(value.dtype))
        if value.ndim == 0 and requirement.holds(float(value)):
            continue  # the commonest case, several times faster without NumPy
        holds = requirement.holds(value)
        if not holds.all():
            message = f"{name} must be {requirement.description}, {_got(value, holds)}."
            raise ValueError(f"{message} {requirement.remedy}".rstrip())


def all_hold(*conditions: Condition) -> Array:
    """Whether every value meets its requirement, as a scalar that may be traced."""
    valid = jnp.asarray(True)
    for _, value, requirement in conditions:
        if value is not None:
            valid &= jnp.all(requirement.holds(jax.lax.stop_gradient(value)))
    return valid


def _got(value: np.ndarray, holds: np.ndarray) -> str:
    if value.size <= 9 or holds.ndim == 0:
        text = np.array2string(value, separator=", ", threshold=9)
        return "got " + " ".join(text.split())
    index = tuple(int(i) for i in np.argwhere(~holds)[0])
    return f"got {value[index]} at index {index}"


def as_floats(like: Any = None, /, **values: Any) -> list[Any]:
    """Each value as a float array of one dtype, in order. `None` stays `None`.

    Python numbers adopt the precision of the arrays beside them and in the pytree `like`. Concrete
    values become NumPy copies, so building a medium starts no back end and moves no data.
    """
    arrays = [None if v is None else _as_real_array(name, v) for name, v in values.items()]
    sizes = {
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves((like, list(values.values())))
        if hasattr(leaf, "dtype")
        and _is_float(leaf.dtype)
        and not getattr(leaf, "weak_type", False)
    }
    dtype = np.float32 if sizes and max(sizes) <= 4 else np.float64
    return [None if array is None else with_dtype(array, dtype) for array in arrays]


def with_dtype(array: Any, dtype: Any) -> Any:
    """A JAX array stays one and a NumPy array is copied, both in `dtype`."""
    if not isinstance(array, jax.Array):
        return np.array(array, dtype)
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if array.dtype == dtype and not array.weak_type:
        return array
    return array.astype(dtype) if is_traced(array) else np.array(array, dtype)


def is_number(value: Any) -> bool:
    """Whether `value` is a single scalar: of Python, of NumPy or of JAX."""
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def as_array(name: str, value: Any) -> Any:
    """Any array-like as a JAX array, if it is one or holds tracers, or else as a NumPy array.

    Lists of rows, pandas and xarray objects and either byte order are taken by position. Masked
    entries are refused, since NumPy would quietly use the values under the mask.
    """
    if isinstance(value, jax.Array):
        return value
    leaves = jax.tree.leaves(value)
    if any(isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf) for leaf in leaves):
        raise ValueError(
            f"{name} has masked entries, which have no meaning there. Leave them out, or say what "
            "they stand for with .filled(value)."
        )
    try:
        if isinstance(value, list | tuple) and is_traced(leaves):
            with jax.numpy_dtype_promotion("standard"):
                return jnp.asarray(jax.tree.map(_as_row, value))
        return _as_row(np.asarray(value))
    except (TypeError, ValueError) as error:
        problem = f"{name} must be a rectangular array, with rows of one shape, got {value!r}."
        raise ValueError(problem) from error


def _as_row(value: Any) -> Any:
    if isinstance(value, jax.Array | int | float):
        return value  # a Python number has no precision of its own
    array = np.asarray(value)
    if array.dtype == object:  # as pandas gives for a table of nullable columns
        array = np.array(array.tolist())
    # Compiled code reads the bytes of an argument as they lie.
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _is_float(dtype: Any) -> bool:
    return getattr(dtype, "kind", None) == "f" or dtype == jnp.bfloat16


def _as_real_array(name: str, value: Any) -> Any:
    if type(value) is float or (type(value) is tuple and set(map(type, value)) == {float}):
        return value  # the commonest cases, which need no look
    array = as_array(name, value)
    if not (_is_float(array.dtype) or array.dtype.kind in "iu"):
        raise TypeError(f"{name} must be made of real numbers, got {value!r}.")
    return array


def require_shape(name: str, value: Any, *shapes: Shape) -> None:
    """Raise unless `value` has one of `shapes`, by default that of a single number."""
    shapes = shapes or ((),)
    if value is None:
        raise TypeError(f"{name} must be made of real numbers, got None.")
    if value.shape not in shapes:
        wanted = " or ".join(f"of shape {shape}" if shape else "one number" for shape in shapes)
        raise ValueError(
            f"{name} must be {wanted}, got shape {value.shape}. "
            "For a batch, write the code for one case and use jax.vmap or ja.sweep."
        )


def require_edges(name: str, edges: Any, increasing: Requirement = INCREASING) -> None:
    """Raise unless `edges` bound one or more bins."""
    if np.ndim(edges) != 1 or len(edges) < 2:
        raise ValueError(
            f"{name} must be a sequence of at least two bin edges, got shape {np.shape(edges)}."
        )
    require((name, edges, increasing))


def require_type(name: str, value: Any, *types: type) -> None:
    if not isinstance(value, types):
        wanted = " or ".join(f"ja.{kind.__name__}" for kind in types)
        raise TypeError(f"{name} must be a {wanted}, got {type(value).__name__}.")


def plain_number(name: str, value: Any) -> float:
    """A setting that decides what is compiled, so that it cannot be traced."""
    if isinstance(value, str) or np.ndim(value) or value is None or is_traced(value):
        raise TypeError(
            f"{name} must be one concrete number, got {value!r}. It is static: set it outside jit."
        )
    return float(value)


def positive_integer(name: str, value: Any) -> int:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, got {value!r}.")
    return int(value)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
