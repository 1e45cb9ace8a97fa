"""A pytree of parameters as one vector, with the bounds and priors that belong to each entry."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._checks import as_array, as_floats, is_number
from .._kernels.arrays import namespace
from .containers import children, is_sequence, key_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the leaves of a pytree lie in its vector, and what each entry is called."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]

    def unflatten(self, vector: Array) -> Any:
        """The pytree of a vector. Leading axes stay in front of each leaf."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(vector[..., start:stop].reshape(vector.shape[:-1] + shape))
            start = stop
        return jax.tree.unflatten(self.structure, leaves)


def by_name(tree: Any) -> Any:
    """A pandas Series of named values as a dict, so that a model can go on writing p["mus"]."""
    is_series = hasattr(tree, "to_dict") and hasattr(tree, "iloc") and tree.ndim == 1
    return tree.to_dict() if is_series and all(isinstance(k, str) for k in tree.index) else tree


def flatten(name: str, tree: Any) -> tuple[Float[Array, " parameter"], Layout]:
    """All leaves in one float vector, in JAX's order, in which the keys of a dict are sorted."""
    items, structure = jax.tree.flatten_with_path(by_name(tree))
    labels = [_label(path) for path, _ in items]
    leaves = as_floats(**{f"{name}{jax.tree_util.keystr(path)}": leaf for path, leaf in items})
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"{name} holds no parameters.")
    names = [
        label + "".join(f"[{i}]" for i in index)
        for label, leaf in zip(labels, leaves, strict=True)
        for index in np.ndindex(leaf.shape)
    ]
    xp = namespace(leaves)
    vector = xp.concatenate([xp.asarray(leaf).ravel() for leaf in leaves])
    vector = vector.astype(jax.dtypes.canonicalize_dtype(vector.dtype))
    return vector, Layout(structure, tuple(leaf.shape for leaf in leaves), tuple(names))


def spread_pairs(
    name: str, pairs: Any, tree: Any, missing: tuple[float, float], halves: bool = True
) -> list[Any]:
    """Two vectors from pairs such as (lower, upper) that are given for parts of `tree`.

    `pairs` follows `tree` as far down as it likes, and a dict may leave entries out. `None` means
    `missing`, for a pair or, if `halves` allows, for half of one.
    """
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(tree))
    if not size:
        return [np.zeros(0), np.zeros(0)]
    nodes = children(tree)
    shape = (size,) if nodes else np.shape(tree)
    if not nodes and len(shape) == 1:
        nodes = dict.fromkeys(range(size), 0.0)
    # JAX sorts the keys of a dict, so values given by position would land on the wrong names.
    keyed = isinstance(tree, Mapping) and len(nodes) > 1
    if getattr(pairs, "ndim", 0):
        pairs = _read_table(name, pairs, tree, shape)

    if isinstance(pairs, Mapping):
        if unknown := [key for key in pairs if key not in nodes]:
            raise ValueError(f"{name} names {unknown}, but the parameters are {list(nodes)}.")
        parts = [(key, pairs.get(key)) for key in nodes]
    elif keyed and is_sequence(pairs) and any(is_sequence(p) or np.ndim(p) for p in pairs):
        raise ValueError(f"{name} must be one pair for all, or a dict as start is; got {pairs!r}.")
    elif pairs is None or _is_pair(name, pairs, len(nodes), size):
        first, second = pairs or (None, None)
        if not halves and (first is None) != (second is None):
            raise ValueError(f"{name} needs both of its numbers, got {pairs!r}.")
        return [_fill(name, v, m, shape) for v, m in zip((first, second), missing, strict=True)]
    elif is_sequence(pairs) and len(pairs) == len(nodes):
        parts = list(zip(nodes, pairs, strict=True))
    else:
        raise ValueError(f"{name} must be a pair, or follow the structure of start; got {pairs!r}.")
    found = [spread_pairs(f"{name}[{k!r}]", p, nodes[k], missing, halves) for k, p in parts]
    return [namespace(found).concatenate(column) for column in zip(*found, strict=True)]


def _read_table(name: str, table: Any, tree: Any, shape: tuple[int, ...]) -> Any:
    """An array with a pair in each row, or with two rows, in the forms that can be typed."""
    array = as_array(name, table)
    if isinstance(tree, Mapping) and hasattr(table, "columns"):  # a DataFrame, indexed by name
        return dict(zip(table.index, map(tuple, array), strict=True))
    if array.shape == (*shape, 2) and array.dtype != object:
        return array[..., 0], array[..., 1]
    return list(map(tuple, array)) if array.shape[1:] == (2,) else tuple(array)


def _is_pair(name: str, pairs: Any, nodes: int, size: int) -> bool:
    """Whether `pairs` is one pair, perhaps of vectors, not an entry for each of two children."""
    if not (is_sequence(pairs) and len(pairs) == 2):
        return False
    nested = [p for p in pairs if is_sequence(p) or isinstance(p, Mapping)]
    if nodes != 2 or not nested:
        return True
    vectors = all(is_sequence(p) and len(p) == size and all(map(is_number, p)) for p in nested)
    if not vectors or size != 2:
        return vectors
    if any(p is not None and not is_sequence(p) for p in pairs):
        return True
    # Two pairs of numbers can be read both ways. Only the brackets can say which is meant.
    if all(type(p) is not type(pairs) for p in nested):
        return isinstance(pairs, tuple)
    raise ValueError(
        f"{name} = {pairs!r} is ambiguous for two parameters. Write [(a0, b0), (a1, b1)] for a "
        "pair each, or ([a0, a1], [b0, b1]) for one pair of vectors."
    )


def _fill(name: str, value: Any, missing: float, shape: tuple[int, ...]) -> Any:
    (array,) = as_floats(**{name: missing if value is None else value})
    try:
        return namespace(array).broadcast_to(array, shape).ravel()
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, but its parameter {shape}.") from None


def _label(path: tuple) -> str:
    label = "".join(f"[{k}]" if isinstance(k, int) else f".{k}" for k in map(key_of, path))
    return label[1:] if label.startswith(".") else f"p{label}"


def in_dtype(vectors: Any, dtype: Any) -> Any:
    """Vectors in the dtype of the parameters, without moving concrete ones to a device."""
    return jax.tree.map(lambda v: namespace(v).asarray(v, dtype), vectors)
