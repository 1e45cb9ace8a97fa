"""Curves as users hold them, in lists, tables and masked arrays, as pytrees of plain arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._checks import as_array, is_number


def as_arrays(name: str, tree: Any, like: Any = None) -> Any:
    """A pytree of arrays, in which a list of plain numbers is one array and not many leaves.

    Rows are stacked or split, and tables taken by column, where the pytree `like` has them so.
    """

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Mapping):  # an xarray Dataset
            return as_arrays(name, dict(leaf))
        array = as_array(name, leaf)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be made of numbers, got {leaf!r}.")
        # JAX would wrap 64-bit counts around to fit them into 32 bits.
        return array.astype(float) if array.dtype.kind in "iu" else array

    if like is not None:
        tree = _regroup(name, tree, like)
    return jax.tree.map(convert, tree, is_leaf=_is_numbers)


def unmask(tree: Any) -> tuple[Any, Any]:
    """The values of a pytree, and one like it that is False where NumPy masks them, or None."""
    if not any(np.ma.isMaskedArray(leaf) for leaf in jax.tree.leaves(tree)):
        return tree, None

    def values(leaf: Any) -> Any:
        return np.ma.getdata(leaf) if np.ma.isMaskedArray(leaf) else leaf

    def visible(leaf: Any) -> np.ndarray:
        masked = np.ma.isMaskedArray(leaf)
        return ~np.ma.getmaskarray(leaf) if masked else np.ones(np.shape(leaf), bool)

    return jax.tree.map(values, tree), jax.tree.map(visible, tree)


def by_dimension(value: Any, data: Any) -> Any:
    """An xarray `value` spread over the named dimensions of xarray `data`; anything else as is."""
    if hasattr(value, "broadcast_like") and hasattr(data, "broadcast_like"):
        return value.broadcast_like(data)
    return value


def children(tree: Any) -> dict:
    """The direct children of a node by key, attribute or position; none for a leaf."""
    items, _ = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    return {key_of(path[0]): child for path, child in items if path}


def key_of(entry: Any) -> Any:
    """One entry of a path through a pytree, as the user would write it."""
    return next(getattr(entry, kind) for kind in ("key", "name", "idx") if hasattr(entry, kind))


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _is_numbers(node: Any) -> bool:
    if not is_sequence(node) or not node:
        return False
    if all(map(is_sequence, node)):
        return len(set(map(len, node))) == 1 and all(map(_is_numbers, node))
    return all(map(is_number, node))


def _regroup(name: str, value: Any, like: Any) -> Any:
    """`value` in the containers of `like`, if it holds the same parts. If not, it is left alone."""
    if hasattr(like, "shape"):
        if _is_numbers(value):
            return as_array(name, value)
        if is_sequence(value):
            rows = [as_array(name, row) for row in value]
            return as_array(name, rows) if len({row.shape for row in rows}) == 1 else rows
        return value
    wanted = children(like)
    if isinstance(like, Mapping) and hasattr(value, "keys") and set(value.keys()) == set(wanted):
        parts = [value[key] for key in wanted]
    elif is_sequence(like) and _has_rows(name, value, like):
        parts = list(value if is_sequence(value) else as_array(name, value))
    else:
        return value
    node = jax.tree.structure(like, is_leaf=lambda part: part is not like)
    pairs = zip(parts, wanted.values(), strict=True)
    return jax.tree.unflatten(node, [_regroup(name, *pair) for pair in pairs])


def _has_rows(name: str, value: Any, like: Any) -> bool:
    """Whether `value` has a part for each of `like`, and is not one array for all of them."""
    if is_sequence(value) and not _is_numbers(value):
        return len(value) == len(like)
    shape = () if isinstance(value, Mapping) else as_array(name, value).shape
    return shape[:1] == (len(like),) and all(len(shape) > np.ndim(part) for part in like)
