"""How many cells go into one call. It is judged from the trace, so nothing compiles twice.

XLA's `memory_analysis` would need a trial compilation, and says nothing of how long loops run.
`benchmarks/sweep.py estimate` compares the two.
"""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from .cell import Cell

MIB = 2**20

# On a CPU, temporaries beyond the caches are slow, and the allocator maps large ones afresh, page
# by page, on every call. benchmarks/sweep.py compares the resulting size with others.
CPU_BYTES = 64 * MIB
CPU_CELLS = 2**16  # by then a call's overhead is spread thin, and inputs still fit in the cache
CPU_TRAFFIC = 2**32  # bytes written per call: about a second, so progress is seen and saved
ACCELERATOR_SHARE = 1 / 8  # two calls are under way, the estimate is rough, and the user holds some
ACCELERATOR_CELLS = 2**20  # several times the threads of the largest GPU
HOST_BYTES = 256 * MIB  # of results from one call, which every host holds a few times over
WHILE_STEPS = 100  # unknown until it runs; iterations that converge seldom take more
FEW_CALLS = 8  # with more, padding the last call costs at most an eighth


class Footprint(NamedTuple):
    """Estimates for one cell, in bytes, before the compiler fuses anything."""

    peak: int
    traffic: int


def cells_per_call(cell: Cell, size: int, devices: Sequence[Any], requested: int | None) -> int:
    """A multiple of the device count, and no more than `size` cells need."""
    if requested is None:
        per_device = _default_per_device(cell, devices)
    elif isinstance(requested, numbers.Integral) and requested is not True and requested > 0:
        per_device = -(-int(requested) // len(devices))
    else:
        raise ValueError(f"chunk_size must be a positive integer, got {requested!r}.")
    share = -(-size // len(devices))
    if requested is None and per_device < share < FEW_CALLS * per_device:
        per_device = -(-share // -(-share // per_device))  # even calls, so that little is padding
    return min(per_device, share) * len(devices)


def _default_per_device(cell: Cell, devices: Sequence[Any]) -> int:
    peak, traffic = (max(estimate, 1) for estimate in footprint(cell.jaxpr.jaxpr))
    device = next(d for d in devices if d.process_index == jax.process_index())
    if device.platform == "cpu":
        cells = min(CPU_BYTES / peak, CPU_TRAFFIC / traffic, CPU_CELLS)
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", 4096 * MIB)  # a small GPU
        cells = min(ACCELERATOR_SHARE * memory / peak, ACCELERATOR_CELLS)
    cells = min(cells, HOST_BYTES / max(cell.nbytes * len(devices), 1))
    return 2 ** int(math.log2(max(cells, 1)))


def footprint(jaxpr: Jaxpr) -> Footprint:
    """Count only values that depend on the arguments: constants do not grow with the chunk."""
    last_use = {
        var: step for step, eqn in enumerate(jaxpr.eqns) for var in eqn.invars if _is_var(var)
    }
    last_use |= {var: len(jaxpr.eqns) for var in jaxpr.outvars if _is_var(var)}
    live = {var: _nbytes(var) for var in jaxpr.invars}
    held = peak = sum(live.values())
    traffic = 0
    for step, eqn in enumerate(jaxpr.eqns):
        used = {var for var in eqn.invars if _is_var(var) and var in live}
        if not used:
            continue
        made = {var: _nbytes(var) for var in eqn.outvars}
        inner = [footprint(part) for part in jaxprs_in_params(eqn.params)]
        steps = {"scan": eqn.params.get("length", 1), "while": WHILE_STEPS}
        traffic += steps.get(eqn.primitive.name, 1) * sum(part.traffic for part in inner)
        traffic += sum(made.values())
        peak = max(peak, held + max([sum(made.values()), *(part.peak for part in inner)]))
        live |= made
        held += sum(made.values())
        held -= sum(live.pop(var) for var in (*used, *made) if last_use.get(var, step) == step)
    return Footprint(peak, traffic)


def _is_var(atom: Any) -> bool:
    return isinstance(atom, Var)


def _nbytes(var: Any) -> int:
    dtype = getattr(var.aval, "dtype", None)  # a token has none
    return 0 if dtype is None else math.prod(var.aval.shape) * dtype.itemsize
