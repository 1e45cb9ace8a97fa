"""A Zarr store of one sweep: creating it, checking that it is the right one, and its blocks."""

import json
import math
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from . import layout as fmt
from .blocks import Blocks
from .folder import staged
from .grid import Grid
from .stored_array import StoredArray

try:
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec
except ImportError as error:
    raise ImportError("store= needs Zarr 3: pip install 'zarr>=3.1.6'") from error

BLOCK_BYTES = 2**24
BLOCK_CELLS = 2**17
MIN_BLOCK_CELLS = 64

_UNTOUCHED = "It was left untouched: choose another path, or delete it."


def create_store(path: Path, grid: Grid, layout: fmt.Layout, chunk_size: int | None) -> None:
    """Write everything but the results."""

    cell_bytes = sum(
        math.prod(o["shape"]) * np.dtype(o["dtype"]).itemsize for o in layout["outputs"]
    )
    cells = min(BLOCK_BYTES // max(cell_bytes, 1), BLOCK_CELLS)
    if chunk_size is not None:  # each chunk is saved at once, which rewrites its block
        cells = min(cells, max(chunk_size, MIN_BLOCK_CELLS))
    block = Blocks.of_at_most(cells, grid.shape).shape
    labels = [p["variable"] for p in layout["parameters"] if p["variable"] not in grid.axes]
    attributes = {
        fmt.VERSION_KEY: fmt.FORMAT_VERSION,
        fmt.LAYOUT_KEY: json.dumps(layout),
        fmt.COMPLETE_KEY: 0,
        fmt.IDENTITY_KEY: uuid.uuid4().hex,
        "jaxade_version": __version__,
        "coordinates": " ".join([*labels, fmt.STATUS]),
    }
    with staged(path) as draft:
        group = zarr.create_group(draft, zarr_format=3, attributes=attributes)

        def add(name: str, shape: tuple, chunks: tuple, own: list[int], **options: Any) -> Any:
            return group.create_array(
                name,
                shape=(*shape, *own),
                chunks=(*chunks, *(max(size, 1) for size in own)),
                compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
                config={"write_empty_chunks": True},
                **options,
            )

        for parameter, entry in zip(grid.parameters, layout["parameters"], strict=True):
            values = parameter.values
            rows = min(len(values), max(BLOCK_BYTES // values[0].nbytes, 1))
            array = add(
                entry["variable"],
                values.shape[:1],
                (rows,),
                entry["shape"],
                dtype=values.dtype,
                dimension_names=entry["dimensions"],
            )
            array[...] = values
        for entry in layout["outputs"]:
            dtype, fill = fmt.storage(np.dtype(entry["dtype"]))
            add(
                entry["variable"],
                grid.shape,
                block,
                entry["shape"],
                dtype=dtype,
                fill_value=fill,
                dimension_names=entry["dimensions"],
                attributes=fmt.output_attributes(np.dtype(entry["dtype"]), complete=False),
            )
        add(
            fmt.STATUS,
            grid.shape,
            block,
            [],
            dtype=np.uint8,
            fill_value=fmt.PENDING,
            dimension_names=list(grid.axes),
            attributes=fmt.STATUS_ATTRIBUTES,
        )
        _consolidate(draft)


class Store:
    """An existing store that matches a sweep. Opening it writes nothing."""

    def __init__(self, path: Path, grid: Grid, wanted: fmt.Layout) -> None:
        self.path = path
        attributes = self._read_attributes()
        layout = json.loads(attributes[fmt.LAYOUT_KEY])
        if problem := fmt.difference(layout, wanted) or self._changed_value(layout, grid):
            raise self.refusal(f"was made for {problem}")
        self.identity = attributes[fmt.IDENTITY_KEY]
        self.is_complete = bool(attributes[fmt.COMPLETE_KEY])
        self.dtypes = [np.dtype(entry["dtype"]) for entry in layout["outputs"]]
        self.arrays = [self._open(entry["variable"]) for entry in layout["outputs"]]
        self.status = self._open(fmt.STATUS)
        self.blocks = Blocks(grid.shape, self.status.chunks)
        if any(array.chunks[: len(grid.shape)] != self.blocks.shape for array in self.arrays):
            raise self.refusal("has been rechunked, so it can be read but not resumed")

    def refusal(self, reason: str) -> ValueError:
        return ValueError(f"{self.path} {reason}. {_UNTOUCHED}")

    def written_blocks(self) -> list[int]:
        """The blocks that have a status on disk. Listing is quick however large the grid is."""
        root = self.path / fmt.STATUS / "c"
        files = root.glob("/".join("*" * len(self.blocks.shape)))
        positions = (file.relative_to(root).parts for file in files if file.name.isdigit())
        return sorted(self.blocks.number([int(i) for i in position]) for position in positions)

    def is_intact(self, block: int) -> bool:
        """Whether no file of a written block was lost, as by a crash or an unfinished copy."""
        return all(file.is_file() and file.stat().st_size for file in self._files(block))

    def discard(self, block: int) -> None:
        for file in self._files(block):
            file.unlink(missing_ok=True)

    def read_status(self, block: int) -> np.ndarray:
        return self._read(self.status, block)

    def read_results(self, block: int) -> list[np.ndarray]:
        """One row per cell of the block, for each output, in the dtypes on disk."""
        return [self._read(array, block) for array in self.arrays]

    def write(self, block: int, results: list[np.ndarray], status: np.ndarray) -> None:
        """Zarr replaces each file atomically. The status goes last, so it never claims too much."""
        box, shape = self.blocks.box(block), self.blocks.box_shape(block)
        for array, rows in zip([*self.arrays, self.status], [*results, status], strict=True):
            if rows.size:
                array[box] = rows.reshape(shape + rows.shape[1:])

    def mark(self, complete: bool) -> None:
        """Record whether any cell is pending. A kill midway leaves the store marked incomplete."""
        group = zarr.open_group(self.path, mode="r+", use_consolidated=False)
        if not complete:
            group.attrs[fmt.COMPLETE_KEY] = 0
        for array, dtype in zip(self.arrays, self.dtypes, strict=True):
            if dtype.kind in "biu":
                others = {k: v for k, v in array.attrs.items() if k not in ("_FillValue", "dtype")}
                array.attrs.put(others | fmt.output_attributes(dtype, complete))
        group = _consolidate(self.path)
        if complete:
            group.attrs[fmt.COMPLETE_KEY] = 1
        self.is_complete = complete

    def remove_torn_writes(self) -> None:
        """Delete the temporary files that Zarr leaves when it is killed."""
        for file in self.path.rglob(f"*.{'[0-9a-f]' * 32}.partial"):
            file.unlink()

    def leaves(self) -> list[StoredArray]:
        return [
            StoredArray(zarr.open_array(self.path / array.path, mode="r"), dtype)
            for array, dtype in zip(self.arrays, self.dtypes, strict=True)
        ]

    def _read_attributes(self) -> dict[str, Any]:
        if not self.path.exists():
            raise FileNotFoundError(f"{self.path} is missing. Every host must see the same store.")
        try:
            attributes = json.loads((self.path / "zarr.json").read_bytes())["attributes"]
            version = attributes[fmt.VERSION_KEY]
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            raise self.refusal("exists, and is not a store that ja.sweep made") from None
        if version != fmt.FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has store format {version}, and this jaxade knows formats up to "
                f"{fmt.FORMAT_VERSION}. It was left untouched: upgrade jaxade."
            )
        return attributes

    def _open(self, variable: str) -> Any:
        if not (self.path / variable / "zarr.json").is_file():
            raise self.refusal(f"is damaged: its variable {variable} is missing")
        # Without a file for every written block, a lost one could not be told from a blank one.
        array = zarr.open_array(self.path, path=variable, mode="r+")
        return array.with_config({"write_empty_chunks": True})

    def _changed_value(self, layout: fmt.Layout, grid: Grid) -> str | None:
        for parameter, entry in zip(grid.parameters, layout["parameters"], strict=True):
            array = self._open(entry["variable"])
            for start in range(0, array.shape[0], array.chunks[0]):
                rows = slice(start, start + array.chunks[0])
                theirs, ours = array[rows], parameter.values[rows]
                differs = (theirs != ours) & ((theirs == theirs) | (ours == ours))
                if differs.any():
                    row = int(np.argwhere(differs)[0, 0])
                    return (
                        f"another grid: its {parameter.name}[{start + row}] is "
                        f"{theirs[row].tolist()}, and this sweep has {ours[row].tolist()}"
                    )
        return None

    def _read(self, array: Any, block: int) -> np.ndarray:
        try:
            values = array[self.blocks.box(block)]
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"{self._file(array, block)} is damaged. Delete that file, and the next sweep "
                "computes its cells again."
            ) from error
        own_shape = array.shape[len(self.blocks.shape) :]
        return values.reshape(len(self.blocks.cells(block)), *own_shape)

    def _file(self, array: Any, block: int) -> Path:
        position = self.blocks.position(block) + (0,) * (array.ndim - len(self.blocks.shape))
        return self.path.joinpath(array.path, "c", *map(str, position))

    def _files(self, block: int) -> Iterator[Path]:
        return (self._file(array, block) for array in (self.status, *self.arrays) if array.size)


def _consolidate(path: Path) -> Any:
    """Copy all metadata to the root, where xarray looks first and warns if it finds none."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a user's own file
        return zarr.consolidate_metadata(path)
