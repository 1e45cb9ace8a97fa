"""A sweep into NumPy arrays, if they fit in memory."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .loop import Tally, run_pending
from .program import Program


def sweep_to_memory(program: Program, *, progress: bool) -> tuple[list[np.ndarray], Tally]:
    grid, cell = program.grid, program.cell
    with program.hosts.together():
        needed, available = grid.size * cell.nbytes, available_memory()
        if needed > available:
            raise MemoryError(
                f"The result needs {needed / 2**30:,.1f} GiB ({grid.size:,} cells of "
                f"{cell.nbytes:,} bytes), and {available / 2**30:,.1f} GiB of memory is available. "
                'Pass store="results.zarr" to write it to disk, or return less from fn.'
            )
        results = [np.empty((grid.size, *output.shape), output.dtype) for output in cell.outputs]

    def put(start: int, leaves: list[np.ndarray], is_invalid: np.ndarray) -> None:
        for rows, leaf in zip(results, leaves, strict=True):
            rows[start : start + len(leaf)] = leaf

    tally = Tally([range(grid.size)])
    run_pending(program, tally, put, progress=progress, overlap=True)
    return [rows.reshape(grid.shape + rows.shape[1:]) for rows in results], tally


def available_memory(root: Path = Path("/")) -> float:
    """Bytes that this process may still fill; infinite if the system does not say.

    Allocation is no test: the system grants more than it has, and kills the process hours later.
    """
    limits = [np.inf, *_cgroup_limits(root)]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if found := re.search(r"MemAvailable:\s*(\d+) kB", _read(root / "proc/meminfo")):
        limits.append(1024 * int(found[1]))
    return min(limits)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The limits that a container or a batch scheduler has set, in cgroup versions 1 and 2."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controller, name = line.split(":", 2)
        file = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents) if file else ():
            limit = _read(root / "sys/fs/cgroup" / controller / folder / str(file)).strip()
            if limit.isdigit():
                yield int(limit)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
