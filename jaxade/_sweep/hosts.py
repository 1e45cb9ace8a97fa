"""The devices of a sweep, and keeping the processes that own them in step.

Each process computes on its own devices. They meet only here, so one that fails can tell the rest.
"""

import contextlib
import pickle
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .cell import Cell, changed_constant
from .grid import Grid


class Hosts:
    """The processes that share a sweep. With only one, every method here is trivial."""

    def __init__(self, devices: Sequence[Any] | None) -> None:
        if devices is None:
            devices = jax.devices()
        is_list = isinstance(devices, Sequence) and all(isinstance(d, jax.Device) for d in devices)
        if not (is_list and 0 < len(devices) == len(set(devices))):
            raise ValueError(
                f"devices must be a list of distinct devices from jax.devices(), got {devices!r}."
            )
        processes = {device.process_index for device in devices}
        if processes != {jax.process_index()} and len(processes) != jax.process_count():
            raise ValueError(
                "devices must be this process's own, or include some of every process, "
                f"got those of processes {sorted(processes)}."
            )
        self.devices = tuple(sorted(devices, key=lambda device: device.process_index))
        self.local_devices = tuple(d for d in devices if d.process_index == jax.process_index())
        self.count = len(processes)
        self.index = jax.process_index() if self.count > 1 else 0
        self.is_first = self.index == 0

    def share(self, value: Any) -> list[Any]:
        """The value that each process passed. All must make the call."""
        if self.count == 1:
            return [value]
        message = b"" if value is None else pickle.dumps(value)
        longest = max(int.from_bytes(size) for size in _gather(len(message).to_bytes(8)))
        if not longest:  # the usual answer to "did you fail?" takes one round
            return [None] * self.count
        padded = pickle.dumps(value).ljust(2 ** longest.bit_length())  # few sizes to compile
        return [pickle.loads(theirs) for theirs in _gather(padded)]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """A step that all finish before any goes on. If it fails in one, all raise: none hangs."""
        try:
            yield
        except BaseException as error:
            kind = ValueError if isinstance(error, ValueError) else RuntimeError
            cause = f"{type(error).__name__}: {error}"
            self.share(kind(f"The sweep failed in process {self.index}, with {cause}"))
            raise
        for failure in self.share(None):
            if failure is not None:
                raise failure

    def require_same(self, grid: Grid, cell: Cell, options: Any) -> None:
        """Raise in every process unless all make the same sweep, to within rounding."""
        if self.count > 1 and (problem := self._disagreement(grid, cell, options)):
            raise ValueError(
                f"The processes disagree about the sweep: {problem}. Give each the same grid, "
                "function, precision and options; if their devices differ, give a chunk_size too."
            )

    def _disagreement(self, grid: Grid, cell: Cell, options: Any) -> str | None:
        parameters = [(p.name, p.dtype, p.shape, next(p.pieces())) for p in grid.parameters]
        if len(set(self.share(repr((grid.axes, parameters, cell.outputs, options))))) > 1:
            return "their axes, outputs or options differ"
        first, *others = self.share(cell.signature())
        for other in others:
            if change := changed_constant(first, other):
                return f"from one to another, {change}"
        for parameter in grid.parameters:
            if len(set(self.share(parameter.digest()))) > 1:
                for rows in parameter.pieces():
                    first, *others = self.share(parameter.values[rows])
                    if any(parameter.differs(first, other).any() for other in others):
                        return f"their values of {parameter.name} differ"
        return None


def _gather(message: bytes) -> list[bytes]:
    gathered = multihost_utils.process_allgather(np.frombuffer(message, np.uint8))
    return [row.tobytes() for row in gathered]
