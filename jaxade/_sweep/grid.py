"""The points of a sweep. They are numbered in C order, and made only when asked for."""

import dataclasses
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from .._checks import as_array
from .._kernels.arrays import is_traced

Columns: TypeAlias = Mapping[str, Any]
Rows: TypeAlias = Sequence[Mapping[str, Any]]

PIECE_BYTES = 2**24  # of an axis at a time: little memory, yet few files in a store
LAST_PLACES = 4  # by how many units NumPy's vectorised exp and pow may differ between CPUs


class Parameter(NamedTuple):
    """One keyword argument of the function. Its values lie along one axis of the grid."""

    name: str
    axis: int
    values: np.ndarray  # as given, so that a memory map is never copied whole
    dtype: np.dtype  # as JAX will see them

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def pieces(self) -> Iterator[slice]:
        step = max(PIECE_BYTES // self.values[0].nbytes, 1)
        return (slice(start, start + step) for start in range(0, len(self.values), step))

    def digest(self) -> str:
        digest = hashlib.sha256()
        for rows in self.pieces():
            digest.update(self.values[rows].astype(self.dtype).tobytes())
        return digest.hexdigest()

    def differs(self, ours: np.ndarray, theirs: np.ndarray, ulps: int = LAST_PLACES) -> np.ndarray:
        """For each row of two sets of its values, whether more than rounding tells them apart."""
        same = ours.astype(self.dtype) == theirs.astype(self.dtype)
        if self.dtype.kind in "fc":
            eps = min(np.finfo(values.dtype).eps for values in (ours, theirs))
            same |= np.isclose(ours, theirs, rtol=ulps * eps, atol=0, equal_nan=True)
        return ~same.reshape(len(same), -1).all(1)


@dataclasses.dataclass(frozen=True)
class Grid:
    """Named axes, and the parameters along them. Samples are several parameters on one axis."""

    axes: dict[str, int]
    parameters: list[Parameter]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.axes.values())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self, cells: np.ndarray) -> list[np.ndarray]:
        """The value of each parameter at the numbered cells."""
        indices = np.unravel_index(cells, self.shape)
        return [p.values[indices[p.axis]].astype(p.dtype, copy=False) for p in self.parameters]

    def describe(self, cell: int) -> str:
        """One cell, for a message."""
        index = tuple(int(i) for i in np.unravel_index(cell, self.shape))
        values = (f"{p.name} = {_brief(p.values[index[p.axis]])}" for p in self.parameters)
        return f"index {index}, where {', '.join(values)}"


def _brief(value: np.ndarray) -> str:
    return str(value.tolist()) if value.size <= 9 else f"an array of shape {value.shape}"


def make_grid(axes: Columns | Rows | None, samples: Columns | Rows | None) -> Grid:
    """The samples, if any, along a first axis, and then each of `axes`."""
    if (isinstance(axes, list | tuple) or _is_table(axes)) and samples is None:
        axes, samples = None, axes
    if not isinstance(axes, Mapping | None):
        raise TypeError(
            f'axes must be a dict such as {{"g": [0.0, 0.9]}}, got {type(axes).__name__}.'
        )
    axes = {} if axes is None else axes
    sizes: dict[str, int] = {}
    parameters: list[Parameter] = []
    if samples is not None:
        columns = _as_columns(samples)
        parameters = [_parameter(name, 0, columns[name]) for name in sorted(columns, key=str)]
        lengths = {p.name: len(p.values) for p in parameters}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of samples must have one length, got {lengths}.")
        if both := sorted(lengths.keys() & axes.keys()):
            raise ValueError(f"{both[0]!r} is in both axes and samples: give it once.")
        label = "sample"
        while label in lengths or label in axes:
            label += "_"
        sizes[label] = len(parameters[0].values)
    for name, values in axes.items():
        parameters.append(_parameter(name, len(sizes), values))
        sizes[name] = len(parameters[-1].values)
    if not sizes:
        raise ValueError('There is nothing to sweep: give an axis, as in {"g": [0.0, 0.9]}.')
    grid = Grid(sizes, parameters)
    if grid.size >= 2**62:
        raise ValueError(f"The grid {sizes} has {grid.size:.1e} cells, too many to number.")
    return grid


def _is_table(given: Any) -> bool:
    """Whether it is a pandas DataFrame, or a NumPy array with named fields."""
    return hasattr(given, "columns") or bool(isinstance(given, np.ndarray) and given.dtype.names)


def _as_columns(samples: Any) -> Columns:
    if _is_table(samples):
        names = list(samples.dtype.names if isinstance(samples, np.ndarray) else samples.columns)
        if len(set(names)) < len(names):
            raise ValueError(f"The columns of samples must have distinct names, got {names}.")
        samples = {name: samples[name] for name in names}
    if not isinstance(samples, Mapping | list | tuple):
        raise TypeError(
            "samples must be a dict of equally long columns, a list of dicts or a table, "
            f"got {type(samples).__name__}."
        )
    if not samples:
        raise ValueError("samples is empty: give at least one.")
    if isinstance(samples, Mapping):
        if hasattr(samples, "dims") and len({c.dims[:1] for c in samples.values()}) > 1:
            dims = {name: column.dims for name, column in samples.items()}
            raise ValueError(f"The variables of samples must start with one dimension, got {dims}.")
        return samples
    rows = [row._asdict() if hasattr(row, "_asdict") else row for row in samples]
    for number, row in enumerate(rows):
        if not hasattr(row, "keys") or not len(row):
            raise TypeError(f"Sample {number} must be a dict of parameters, got {row!r}.")
        if set(row.keys()) != set(rows[0].keys()):
            raise ValueError(
                "Every sample must name the same parameters: sample 0 has "
                f"{list(rows[0].keys())}, and sample {number} has {list(row.keys())}."
            )
    return {name: [row[name] for row in rows] for name in rows[0].keys()}  # noqa: SIM118 (a Series)


def _parameter(name: str, axis: int, given: Any) -> Parameter:
    if not isinstance(name, str):
        raise TypeError(f"The name of an axis must be a string, got {name!r}.")
    if isinstance(given, jax.Array) and jax.dtypes.issubdtype(given.dtype, jax.dtypes.prng_key):
        raise TypeError(f"{name} holds random keys. Sweep integers, and make the key in fn.")
    if is_traced(given):
        raise traced_error(name)
    if hasattr(getattr(given, "dtype", None), "na_value") and given.isna().any():  # pandas' mask
        raise ValueError(f"{name} has missing entries. Leave them out, or fill them with NaN.")
    values = np.asarray(given if isinstance(given, np.memmap) else as_array(name, given))
    if values.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be an array of numbers, got {type(given).__name__} "
            f"with dtype {values.dtype}."
        )
    if values.ndim == 0:
        raise ValueError(
            f"{name} must be a sequence of values, got the single number {values}. "
            "Put it in a list, or fix it with functools.partial."
        )
    if values.size == 0:
        raise ValueError(f"{name} is empty (shape {values.shape}): give at least one value.")
    if values.dtype.char in "gG":  # JAX and Zarr have no long double
        values = values.astype(float if values.dtype.kind == "f" else complex)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.dtype(values.dtype.name)))  # native order
    if dtype.kind in "iu" and dtype.itemsize < values.dtype.itemsize:
        limits = np.iinfo(dtype)
        if int(values.min()) < limits.min or int(values.max()) > limits.max:
            raise ValueError(f"{name} does not fit in {dtype}. Turn on jax_enable_x64.")
    return Parameter(name, axis, values, dtype)


def traced_error(what: str) -> TypeError:
    return TypeError(
        f"{what} is traced, but ja.sweep runs on the host and cannot go under jit, grad or vmap. "
        "Put jax.grad inside fn, or use jax.vmap in place of ja.sweep."
    )
