"""The store format: what a store records, what its variables are called, and how they are cut.

docs/stores.md specifies it. Stores outlive releases: a change that an earlier release would misread
needs a new FORMAT_VERSION, and every earlier one must still open. tests/data/sweep/ keeps one each.
"""

import dataclasses
import math
import re
from typing import Any, TypeAlias

import jax
import numpy as np

from ..cell import Output
from ..grid import Grid

Layout: TypeAlias = dict[str, Any]

FORMAT_VERSION = 1
VERSION_KEY = "jaxade_sweep_format"
LAYOUT_KEY = "jaxade_sweep_layout"
IDENTITY_KEY = "jaxade_sweep_id"
COMPLETE_KEY = "complete"

STATUS = "sweep_status"
PENDING, DONE, INVALID = 0, 1, 2
STATUS_ATTRIBUTES: dict[str, Any] = {
    "flag_values": [PENDING, DONE, INVALID],
    "flag_meanings": "pending done invalid",
}
# Files of our own lie inside an array's folder, where Zarr and xarray neither look nor write.
RECORD, RECEIPTS, LOCK = (f"{STATUS}/{name}" for name in ("sweep.json", "receipts", "sweep.lock"))

_WINDOWS_DEVICE = re.compile(r"aux|con|nul|prn|(com|lpt)[0-9¹²³]", re.IGNORECASE)


def make_layout(grid: Grid, outputs: list[Output]) -> Layout:
    """Describe a sweep in JSON, and give each of its arrays a variable and dimension names."""
    axes = list(grid.axes)
    taken = {STATUS}  # in lower case, since some file systems cannot tell T from t
    for name in dict.fromkeys([*axes, *(p.name for p in grid.parameters)]):
        if not name.isidentifier() or name.startswith("__") or name.lower() in taken:
            raise ValueError(
                f"A store cannot have an axis named {name!r}. Names must be identifiers that "
                f"differ by more than case, do not start with __ and are not {STATUS!r}."
            )
        taken.add(name.lower())

    def claim(name: str, prefix: str = "result_") -> str:
        while name.lower() in taken or _WINDOWS_DEVICE.fullmatch(name):
            name = prefix + name
        taken.add(name.lower())
        return name

    def entry(variable: str, leading: list[str], shape: tuple, dtype: np.dtype) -> Layout:
        own = [claim(f"{variable}_dim{i}", "_") for i in range(len(shape))]
        return {
            "variable": variable,
            "dimensions": leading + own,
            "shape": list(shape),
            "dtype": dtype.name,
        }

    parameters = []
    for p in grid.parameters:
        # xarray takes a variable that is named like its dimension for a one-dimensional index.
        needs_other_name = (p.shape and p.name in axes) or _WINDOWS_DEVICE.fullmatch(p.name)
        variable = claim(f"{p.name}_values", "_") if needs_other_name else p.name
        parameters.append({"name": p.name, **entry(variable, [axes[p.axis]], p.shape, p.dtype)})
    results = []
    for output in outputs:
        if output.dtype.kind not in "biufc" or output.dtype.isbuiltin == 2:
            raise TypeError(f"Zarr has no {output.dtype}: cast {output.label} to float32 in fn.")
        variable = claim(_variable_name(output.path))
        described = entry(variable, axes, output.shape, output.dtype)
        results.append({"path": list(output.path), **described})
    return {
        "precision": jax.dtypes.canonicalize_dtype(float).name,
        "axes": [[name, size] for name, size in grid.axes.items()],
        "parameters": parameters,
        "outputs": results,
    }


def _variable_name(path: tuple[str, ...]) -> str:
    name = re.sub(r"\W+", "_", "_".join(path)).strip("_")
    return name if name[:1].isalpha() else f"result_{name}".rstrip("_")


def difference(stored: Layout, wanted: Layout) -> str | None:
    """The first way in which two layouts describe different sweeps. Variable names do not count."""
    for what, summarise in (
        ("precision", lambda layout: layout["precision"]),
        ("grid", lambda layout: [tuple(axis) for axis in layout["axes"]]),
        ("set of parameters", lambda layout: _signatures(layout["parameters"], "name")),
        ("output", lambda layout: _signatures(layout["outputs"], "path")),
    ):
        if (theirs := summarise(stored)) != (ours := summarise(wanted)):
            return f"another {what}: it has {theirs}, and this sweep has {ours}"
    return None


def _signatures(entries: list[Layout], key: str) -> list[str]:
    def label(entry: Layout) -> str:
        return entry[key] if key == "name" else ".".join(["result", *entry[key]])

    return [f"{label(entry)}: {entry['dtype']}{entry['shape']}" for entry in entries]


def storage(dtype: np.dtype) -> tuple[np.dtype, Any]:
    """The dtype on disk, and the value of a pending cell. A Boolean needs room for a third."""
    if dtype.kind == "b":
        return np.dtype(np.int8), -1
    if dtype.kind in "iu":
        return dtype, np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max
    return dtype, complex(np.nan, np.nan) if dtype.kind == "c" else np.nan


def output_attributes(dtype: np.dtype, complete: bool) -> dict[str, Any]:
    """Have xarray show pending integers and Booleans as NaN, and in the end as what they are."""
    if complete:
        return {"dtype": "bool"} if dtype.kind == "b" else {}
    return {"_FillValue": storage(dtype)[1]} if dtype.kind in "biu" else {}


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The Zarr chunks of a store. Each is both a box in the grid and a run of cell numbers.

    That lets calls of any width fill a store in the order of its cells. `shape` is 1 on the leading
    axes of the grid, whole on the trailing, and cuts one between.
    """

    grid_shape: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of_at_most(cls, cells: int, grid_shape: tuple[int, ...]) -> "Blocks":
        shape: list[int] = []
        for size in reversed(grid_shape):
            pieces = -(-size // max(cells, 1))
            shape.insert(0, -(-size // pieces))
            cells //= size
        return cls(grid_shape, tuple(shape))

    @property
    def are_runs(self) -> bool:
        """Whether `shape` is as described, which another tool's choice of chunks need not be."""
        cut = next((axis for axis, step in enumerate(self.shape) if step > 1), len(self.shape))
        return self.shape[cut + 1 :] == self.grid_shape[cut + 1 :]

    @property
    def counts(self) -> tuple[int, ...]:
        """How many blocks lie along each axis."""
        return tuple(-(-n // step) for n, step in zip(self.grid_shape, self.shape, strict=True))

    def containing(self, cell: int) -> int:
        index = np.unravel_index(cell, self.grid_shape)
        return self.number([i // step for i, step in zip(index, self.shape, strict=True)])

    def number(self, position: list) -> int:
        return int(np.ravel_multi_index(position, self.counts))

    def position(self, block: int) -> tuple[int, ...]:
        return tuple(int(i) for i in np.unravel_index(block, self.counts))

    def box(self, block: int) -> tuple[slice, ...]:
        return tuple(
            slice(i * step, min((i + 1) * step, size))
            for i, step, size in zip(self.position(block), self.shape, self.grid_shape, strict=True)
        )

    def box_shape(self, block: int) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.box(block))

    def cells(self, block: int) -> range:
        corner = [side.start for side in self.box(block)]
        start = int(np.ravel_multi_index(corner, self.grid_shape))
        return range(start, start + math.prod(self.box_shape(block)))
