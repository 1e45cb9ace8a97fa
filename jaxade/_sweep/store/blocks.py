"""The results in a store, block by block: writing them, and finding which can be trusted.

A block has a file in every array. A copy of a running store, or a power cut, can leave them of
different ages, so a receipt written after them names the files that belong together.
"""

import contextlib
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..cell import holds_nan
from ..hosts import Hosts
from ..loop import Tally
from ..program import Program
from . import layout as fmt
from .group import Group, chunk_file


class CutShort(ValueError):
    """A file whose writing or copying did not end, unlike one that the disk has spoiled."""


def seal(file: Path) -> bytes:
    """The CRC-32C that ends a file, which stands for its content. Empty if it has none."""
    try:
        with file.open("rb") as stream:
            stream.seek(max(stream.seek(0, os.SEEK_END) - 4, 0))
            return ending if len(ending := stream.read()) == 4 else b""
    except (FileNotFoundError, NotADirectoryError):
        return b""


def read(path: Path, array: Any, blocks: fmt.Blocks, block: int) -> np.ndarray:
    """One row for each cell of a block, in the dtype on disk."""
    try:
        values = array[blocks.box(block)]
    except (ValueError, RuntimeError) as error:
        file = chunk_file(path, array, blocks.position(block))
        data = file.read_bytes()
        is_whole = len(data) == int.from_bytes(data[12:16], "little") + 4  # Blosc's header, CRC
        raise (ValueError if is_whole else CutShort)(
            f"{file} is damaged. Delete that file, and the next sweep computes its cells again."
        ) from error
    return values.reshape(len(blocks.cells(block)), *array.shape[len(blocks.shape) :])


def read_status(group: Group, block: int) -> np.ndarray:
    return read(group.path, group.status, group.blocks, block)


def read_results(group: Group, block: int) -> list[np.ndarray]:
    return [read(group.path, array, group.blocks, block) for array in group.outputs]


def discard(group: Group, block: int) -> None:
    for file in (_receipt(group, block), *_files(group, block)):
        file.unlink(missing_ok=True)


def write_receipt(group: Group, block: int) -> None:
    _receipt(group, block).write_bytes(b"".join(map(seal, _files(group, block))))


def _files(group: Group, block: int) -> list[Path]:
    arrays = [array for array in (group.status, *group.outputs) if array.size]
    return [chunk_file(group.path, array, group.blocks.position(block)) for array in arrays]


def _receipt(group: Group, block: int) -> Path:
    return group.path / fmt.RECEIPTS / str(block)


class Survey(NamedTuple):
    tally: Tally
    started: list[int]  # sound blocks with finished cells
    damaged: list[int]
    unsigned: list[int]  # sound blocks that lack their receipt


def survey(group: Group, program: Program) -> Survey:
    """What earlier runs have left. It lists the files, which is quick however large the grid is."""
    found = Survey(Tally([]), [], [], [])
    root = group.path / fmt.STATUS / "c"
    files = root.glob("/".join("*" * len(group.blocks.shape)))
    positions = (file.relative_to(root).parts for file in files if file.name.isdigit())
    covered = 0  # every cell before this one is finished, or listed as pending
    for block in sorted(group.blocks.number([int(i) for i in parts]) for parts in positions):
        try:
            status, is_signed = _sound_status(group, block, program)
        except CutShort:
            status = None
        if status is None:
            found.damaged.append(block)
            continue
        start = group.blocks.cells(block).start
        found.started.append(block)
        if not is_signed:
            found.unsigned.append(block)
        found.tally.count(start, status == fmt.INVALID)
        edges = start + np.flatnonzero(np.diff(status != fmt.PENDING, prepend=False, append=False))
        for first, stop in edges.reshape(-1, 2).tolist():
            if first > covered:
                found.tally.pending.append(range(covered, first))
            covered = stop
    if covered < group.grid.size:
        found.tally.pending.append(range(covered, group.grid.size))
    return found


def _sound_status(group: Group, block: int, program: Program) -> tuple[np.ndarray | None, bool]:
    """The status of a block if its results bear it out, and whether its receipt is right."""
    seals, file = [seal(file) for file in _files(group, block)], _receipt(group, block)
    receipt = file.read_bytes() if file.exists() else b""
    if not all(seals) or not (status := read_status(group, block)).any():
        return None, False
    if receipt == b"".join(seals):
        return status, True
    if status.all() and receipt[:4] == seals[0] and len(receipt) == 4 * len(seals):
        return None, False  # nothing writes to a full block, so these are not its results
    rows = np.flatnonzero(status)
    results = [leaf[rows] for leaf in read_results(group, block)]
    if (holds_nan(results) != (status[rows] == fmt.INVALID)).any():
        return None, False
    # An older file ends in blank cells. But NaN, or the integer for blank, may be a result too.
    blank = _blank(results, group.dtypes)
    doubtful = np.logical_and.accumulate(blank.T[::-1])[::-1].any(1)
    if doubtful.any():
        cells = group.blocks.cells(block).start + rows[doubtful]
        truth = program.evaluate(group.grid.points(cells))
        if (blank[:, doubtful] & ~_blank(truth, group.dtypes)).any():
            return None, False
    return status, False


def _blank(results: list[np.ndarray], dtypes: list[np.dtype]) -> np.ndarray:
    """For each output that has any numbers, and each cell, whether they are as when pending."""
    found = [np.zeros(len(results[0]), bool)]
    for leaf, dtype in zip(results, dtypes, strict=True):
        if leaf.size:
            is_fill = np.isnan(leaf) if dtype.kind in "fc" else leaf == fmt.storage(dtype)[1]
            found.append(is_fill.reshape(len(leaf), -1).all(1))
    return np.array(found)


class Writer(contextlib.AbstractContextManager):
    """Saves a block when it is full, whenever `interval` seconds have passed, and on an error.

    Every process is given every result, and writes its own share of the blocks.
    """

    def __init__(self, group: Group, started: list[int], hosts: Hosts, interval: float) -> None:
        self._group, self._started, self._hosts = group, set(started), hosts
        self._interval, self._saved_at, self._is_saved = interval, time.monotonic(), True
        self._block, self._cells, self._is_mine = -1, range(0), False
        self._results: list[np.ndarray] = []
        self._status = np.empty(0, np.uint8)

    def __exit__(self, *error: Any) -> None:
        with contextlib.suppress(OSError):  # the error that ended the sweep is the one to see
            self.save()

    def put(self, start: int, leaves: list[np.ndarray], is_invalid: np.ndarray) -> None:
        """Take consecutive cells from number `start`. Calls must come in rising order."""
        cell, stop = start, start + len(is_invalid)
        while cell < stop:
            if cell not in self._cells:
                self.save()
                self._enter(self._group.blocks.containing(cell))
            end = min(stop, self._cells.stop)
            if self._is_mine:
                source = slice(cell - start, end - start)
                target = slice(cell - self._cells.start, end - self._cells.start)
                for rows, leaf in zip(self._results, leaves, strict=True):
                    rows[target] = leaf[source]
                self._status[target] = np.where(is_invalid[source], fmt.INVALID, fmt.DONE)
                self._is_saved = False
            cell = end
        if stop == self._cells.stop or time.monotonic() - self._saved_at >= self._interval:
            self.save()

    def save(self) -> None:
        """Zarr replaces each file atomically. The status follows the results that it claims."""
        if self._is_saved:
            return
        group, block = self._group, self._block
        box, shape = group.blocks.box(block), group.blocks.box_shape(block)
        arrays, values = [*group.outputs, group.status], [*self._results, self._status]
        for array, rows in zip(arrays, values, strict=True):
            if rows.size:
                array[box] = rows.reshape(shape + rows.shape[1:])
        write_receipt(group, block)
        self._is_saved, self._saved_at = True, time.monotonic()

    def _enter(self, block: int) -> None:
        group = self._group
        self._block, self._cells = block, group.blocks.cells(block)
        self._is_mine = block % self._hosts.count == self._hosts.index
        if self._is_mine and block in self._started:
            self._results, self._status = read_results(group, block), read_status(group, block)
        elif self._is_mine:
            count, rank = len(self._cells), len(group.blocks.shape)
            self._status = np.full(count, fmt.PENDING, np.uint8)
            self._results = [
                np.full((count, *array.shape[rank:]), fmt.storage(dtype)[1], array.dtype)
                for array, dtype in zip(group.outputs, group.dtypes, strict=True)
            ]
