"""A leaf of a sweep's result that stays on disk until it is read."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .blocks import read, seal
from .group import Group, chunk_file


class StoredArray(np.lib.mixins.NDArrayOperatorsMixin):
    """A read-only array. An index reads that part; `np.asarray` and arithmetic read it all."""

    def __init__(self, group: Group, output: int) -> None:
        self._path, self._blocks, self._array = group.path, group.blocks, group.outputs[output]
        self.dtype = group.dtypes[output]
        self.shape: tuple[int, ...] = self._array.shape
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize
        # Zarr reads a missing file as blank cells, and would not notice another store's.
        blocks = range(math.prod(self._blocks.counts))
        self._seals = b"".join(seal(self._file(block)) or bytes(4) for block in blocks)

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        return bool(self[...])

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        plain = list(itertools.takewhile(_is_plain, parts))
        if len(plain) == len(parts):
            return np.asarray(self._read(parts), self.dtype)[()]
        # Zarr lacks some of NumPy's indices. It reads by the leading slices; NumPy does the rest.
        slices = tuple(itertools.takewhile(lambda part: part is not Ellipsis, plain))
        block = self[tuple(slice(p, p + 1 or None) if _is_integer(p) else p for p in slices)]
        return block[
            (*(0 if _is_integer(p) else slice(None) for p in slices), *parts[len(slices) :])
        ]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("An array on disk cannot be read without a copy.")
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, StoredArray) for target in options.get("out", ())):
            raise TypeError("A stored result is read-only. Copy it with np.asarray first.")
        arrays = (x[...] if isinstance(x, StoredArray) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __repr__(self) -> str:
        folder = ascii(str(self._path / self._array.path))  # which every terminal can print
        return f"StoredArray({self.dtype}{list(self.shape)}, {folder})"

    def _read(self, parts: tuple) -> Any:
        try:
            values = self._array[parts]
        except (ValueError, RuntimeError):
            for block in self._touched(parts):
                read(self._path, self._array, self._blocks, block)  # names the file
            raise
        for block in self._touched(parts) if self.size else ():
            if seal(file := self._file(block)) != self._seals[4 * block : 4 * block + 4]:
                raise (ValueError if file.exists() else FileNotFoundError)(
                    f"{file} is missing, damaged or changed since the sweep. Sweep again to get "
                    "its cells, and read a result with np.asarray before removing its store."
                )
        return values

    def _touched(self, parts: tuple) -> Iterator[int]:
        """The blocks that hold what integers and slices select."""
        if Ellipsis in parts:
            at = parts.index(Ellipsis)
            parts = (*parts[:at], *[slice(None)] * (self.ndim - len(parts) + 1), *parts[at + 1 :])
        sides = []
        padded = itertools.chain(parts, itertools.repeat(slice(None)))
        for part, size, step in zip(padded, self.shape, self._blocks.shape, strict=False):
            rows = range(size)[part if isinstance(part, slice) else slice(part, part + 1 or None)]
            sparse = itertools.chain(rows[:: max(step // rows.step, 1)], rows[-1:])
            sides.append(sorted({row // step for row in sparse}))
        return (self._blocks.number(list(position)) for position in itertools.product(*sides))

    def _file(self, block: int) -> Path:
        return chunk_file(self._path, self._array, self._blocks.position(block))


def _is_integer(part: Any) -> bool:
    return isinstance(part, int | np.integer) and not isinstance(part, bool)


def _is_plain(part: Any) -> bool:
    forward = isinstance(part, slice) and (part.step is None or part.step > 0)
    return forward or part is Ellipsis or _is_integer(part)
