"""The Zarr group of a store: whether it is this sweep's, and mending what it has lost.

Everything but the results can be written anew from the sweep, so to create is to mend a blank.
"""

import contextlib
import json
import threading
import uuid
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore, StorePath

from ..._version import __version__
from ..cell import Signature
from ..grid import Grid, Parameter
from . import layout as fmt

_warning_filters = threading.Lock()  # they belong to the process, and threads may sweep at once


class Group:
    """A store that matches a sweep. Opening it writes nothing; `lost` lists what to mend."""

    def __init__(
        self, path: Path, grid: Grid, wanted: fmt.Layout, new_block: tuple[int, ...] | None = None
    ) -> None:
        self.path, self.grid, self._is_new = path, grid, new_block is not None
        self.record = _read_json(path / fmt.RECORD)
        root = _read_json(path / "zarr.json").get("attributes", {})
        self.is_complete = fmt.LAYOUT_KEY in root and bool(root.get(fmt.COMPLETE_KEY))
        self.lost: list[Any] = []
        # xarray replaces the root's attributes when it appends, so the record has a copy.
        self.attributes = self.record.get("attributes", {}) | root
        self._has_layout = fmt.LAYOUT_KEY in self.attributes
        layout = self._matching_layout(wanted)
        labels = [p["variable"] for p in layout["parameters"] if p["variable"] not in grid.axes]
        self.attributes = {
            fmt.VERSION_KEY: fmt.FORMAT_VERSION,
            fmt.LAYOUT_KEY: json.dumps(layout),
            fmt.IDENTITY_KEY: uuid.uuid4().hex,
            "jaxade_version": __version__,
            "coordinates": " ".join([*labels, fmt.STATUS]),
        } | self.attributes

        self.dtypes = [np.dtype(entry["dtype"]) for entry in layout["outputs"]]
        self.blocks = fmt.Blocks(grid.shape, new_block or self._stored_block(layout))
        self.outputs = [
            self._array(entry, self.blocks, *fmt.storage(dtype))
            for entry, dtype in zip(layout["outputs"], self.dtypes, strict=True)
        ]
        status = {"variable": fmt.STATUS, "dimensions": list(grid.axes), "shape": [], "dtype": "u1"}
        self.status = self._array(status, self.blocks, np.dtype(np.uint8), fmt.PENDING)
        self.axes = []
        for p, entry in zip(grid.parameters, layout["parameters"], strict=True):
            pieces = fmt.Blocks((len(p.values),), (len(p.values[next(p.pieces())]),))
            self.axes.append(self._array(entry, pieces, p.values.dtype.name, None))

    def refusal(self, reason: str) -> ValueError:
        return ValueError(f"{self.path} {reason}. It was left untouched.")

    def require_same_axes(self, verify: bool) -> None:
        for parameter, array in zip(self.grid.parameters, self.axes, strict=True):
            if not self._holds(array, parameter):
                self.lost.append(array)
                digest = self.record.get("axes", {}).get(parameter.name)
                if digest != parameter.digest() and (digest or verify):
                    raise self.refusal(
                        f"is damaged: it has lost values of {parameter.name} in {array.path}/c, "
                        + (
                            "and they were not exactly this sweep's"
                            if digest
                            else "so the grid cannot be checked. If it is the same, pass "
                            "verify=False to write them again"
                        )
                    )

    def mend(self, function: Signature | None) -> None:
        """Get ready for more results, which come from `function` as the finished ones did."""
        for parameter, array in zip(self.grid.parameters, self.axes, strict=True):
            if any(array is lost for lost in self.lost):
                array.update_attributes({})
                for rows in parameter.pieces():
                    array[rows] = parameter.values[rows].astype(array.dtype)
        self.status.update_attributes(fmt.STATUS_ATTRIBUTES)
        (self.path / fmt.RECEIPTS).mkdir(exist_ok=True)
        self.record = {
            "attributes": {k: v for k, v in self.attributes.items() if k.startswith("jaxade_")},
            "block": self.blocks.shape,
            "axes": self.record.get("axes") or {p.name: p.digest() for p in self.grid.parameters},
            "function": function,
        }
        draft = self.path / f"{fmt.RECORD}.{uuid.uuid4().hex}.partial"
        draft.write_bytes(json.dumps(self.record).encode())
        draft.replace(self.path / fmt.RECORD)
        self.mark(complete=False)

    def mark(self, complete: bool) -> None:
        """Record whether any cell is pending. The flag goes last, so a kill leaves no false one."""
        for array, dtype in zip(self.outputs, self.dtypes, strict=True):
            others = {k: v for k, v in array.attrs.items() if k not in ("_FillValue", "dtype")}
            if dtype.kind in "biu" or any(array is lost for lost in self.lost):
                array.attrs.put(others | fmt.output_attributes(dtype, complete))
        if not _read_json(self.path / "zarr.json"):
            (self.path / "zarr.json").unlink(missing_ok=True)
            zarr.create_group(self.path, zarr_format=3)
        with _warning_filters, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a user's own file
            root = zarr.consolidate_metadata(self.path)  # where xarray looks first
        root.update_attributes(self.attributes | {fmt.COMPLETE_KEY: int(complete)})

    def _matching_layout(self, wanted: fmt.Layout) -> fmt.Layout:
        if not self.path.exists():
            raise FileNotFoundError(f"{self.path} is missing. Every host must see the same store.")
        if (version := self.attributes.get(fmt.VERSION_KEY, 1)) != fmt.FORMAT_VERSION:
            raise self.refusal(
                f"has store format {version}, and this jaxade knows formats up to "
                f"{fmt.FORMAT_VERSION}: upgrade jaxade"
            )
        if self._has_layout:
            layout = json.loads(self.attributes[fmt.LAYOUT_KEY])
            if problem := fmt.difference(layout, wanted):
                raise self.refusal(f"was made for {problem}")
            return layout
        if not self._is_new:
            # Its arrays must speak for it. xarray gives those that it adds other codecs, or labels.
            arrays = {file.parent.name: _read_json(file) for file in self.path.glob("*/zarr.json")}
            if "flag_meanings" not in arrays.get(fmt.STATUS, {}).get("attributes", {}):
                raise self.refusal("exists, and is not a store that ja.sweep made")
            ours = {fmt.STATUS, *(e["variable"] for e in wanted["parameters"] + wanted["outputs"])}
            for name in arrays.keys() - ours:
                is_labelled = "coordinates" in arrays[name].get("attributes", {})
                if {"name": "crc32c"} in arrays[name].get("codecs", ()) and not is_labelled:
                    raise self.refusal(f"was made for another output: this sweep has no {name}")
        return wanted

    def _stored_block(self, layout: fmt.Layout) -> tuple[int, ...]:
        for variable in (fmt.STATUS, *(entry["variable"] for entry in layout["outputs"])):
            if (array := self._open(variable)) is not None and array.ndim >= len(self.grid.axes):
                return array.chunks[: len(self.grid.axes)]
        if "block" not in self.record:
            raise self.refusal("is damaged: it has lost the zarr.json of every output")
        return tuple(self.record["block"])

    def _array(self, entry: fmt.Layout, blocks: fmt.Blocks, dtype: Any, fill: Any) -> Any:
        """The array on disk, or as it should be if its metadata is lost. Axes have no `fill`."""
        name, shape = entry["variable"], (*blocks.grid_shape, *entry["shape"])
        chunks = (*blocks.shape, *(max(size, 1) for size in entry["shape"]))
        array = self._open(name)
        if array is None and (self._has_layout or self._is_new):
            model = zarr.create_array(
                {},
                shape=shape,
                chunks=chunks,
                dtype=dtype,
                fill_value=fill,
                dimension_names=entry["dimensions"],
                compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
                zarr_format=3,
            )
            self.lost.append(array := self._open(name, model.metadata.to_dict()))
        if (
            array is None
            or (array.shape, array.metadata.dimension_names) != (shape, tuple(entry["dimensions"]))
            or (
                fill is not None and array.dtype not in (dtype, entry["dtype"])
            )  # as xarray copies it
        ):
            raise self.refusal(
                f"is damaged, or was made for another sweep: it has no variable {name} of "
                f"{np.dtype(dtype)}{list(shape)} along {entry['dimensions']}"
            )
        if fill is not None and (array.chunks != chunks or array.shards or not blocks.are_runs):
            raise self.refusal("has been rechunked, so it can be read but not resumed")
        return array

    def _open(self, name: str, metadata: dict[str, Any] | None = None) -> Any:
        metadata = metadata or _read_json(self.path / name / "zarr.json")
        if metadata.get("node_type") != "array":
            return None
        try:
            array = zarr.Array.from_dict(StorePath(LocalStore(self.path), name), metadata)
        except (KeyError, TypeError, ValueError) as error:
            raise self.refusal(f"is damaged: delete {name}/zarr.json to have it mended") from error
        # Without a file for every written block, a lost one could not be told from a blank one.
        return array.with_config({"write_empty_chunks": True})

    def _holds(self, array: Any, parameter: Parameter) -> bool:
        """Whether an axis is whole. Raises if a value that can be read is not the parameter's."""
        is_whole, moved = True, []
        step, length = array.chunks[0], array.shape[0]
        for start in range(0, length, step):
            ours, theirs = parameter.values[start : start + step], None
            if chunk_file(self.path, array, (start // step,)).exists() or not ours.any():
                with contextlib.suppress(ValueError, RuntimeError):  # a checksum that fails
                    theirs = array[start : start + step]  # xarray writes no file for zeros
            if theirs is None:
                is_whole = False
            elif (differs := parameter.differs(ours, theirs)).any():
                raise self._other_value(array, parameter, start + int(differs.argmax()))
            else:
                moved += (start + np.flatnonzero(parameter.differs(ours, theirs, 0))[:3]).tolist()
        # A range ends where it was told to on any CPU, so a round end that moved alone was edited.
        if moved and length > 2 and set(moved) <= {0, length - 1}:
            end = array[moved[0]]
            if end.ndim == 0 and end == np.round(end):
                raise self._other_value(array, parameter, moved[0])
        return is_whole

    def _other_value(self, array: Any, parameter: Parameter, row: int) -> ValueError:
        return self.refusal(
            f"was made for another grid: its {parameter.name}[{row}] is {array[row].tolist()}, "
            f"and this sweep has {parameter.values[row].tolist()}"
        )


def chunk_file(path: Path, array: Any, position: tuple[int, ...]) -> Path:
    position += (0,) * (array.ndim - len(position))
    return path.joinpath(array.path, "c", *map(str, position))


def _read_json(file: Path) -> dict[str, Any]:
    """Empty if the file is missing or cut short."""
    try:
        found = json.loads(file.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return found if isinstance(found, dict) else {}
