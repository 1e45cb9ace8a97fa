"""How many cells go into one call. It is judged from the trace, so nothing compiles twice.

XLA's `memory_analysis` would need a trial compilation, and says nothing of how long loops run.
`benchmarks/sweep.py estimate` compares the two.
"""

import math
import numbers
from collections.abc import Sequence
from itertools import compress, repeat
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from .cell import Cell

MIB = 2**20

# glibc maps anything larger afresh, page by page, on every call, which can double the time.
CPU_BYTES = 32 * MIB
CPU_CELLS = 2**16  # by then a call's overhead is spread thin, and inputs still fit in the cache
CPU_WORK = 2**32  # a second or less per call, so that progress is saved and Ctrl-C is heard
ACCELERATOR_SHARE = 1 / 8  # two calls are under way, the estimate is rough, and the user holds some
ACCELERATOR_CELLS = 2**20  # several times the threads of the largest GPU
HOST_BYTES = 256 * MIB  # of results from one call, which every host holds a few times over
WHILE_STEPS = 100  # unknown until it runs; iterations that converge seldom take more
FEW_CALLS = 8  # with more, padding the last call costs at most an eighth


class Footprint(NamedTuple):
    """Estimates for one cell, before the compiler fuses anything."""

    peak: int  # bytes
    work: int  # bytes written, plus the arithmetic on matrices: a core does either at a like rate
    varies: list[bool]  # for each result, whether it differs between cells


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
    peak, work = (max(estimate, 1) for estimate in footprint(cell.jaxpr.jaxpr)[:2])
    device = next(d for d in devices if d.process_index == jax.process_index())
    if device.platform == "cpu":
        cells = min(CPU_BYTES / peak, CPU_WORK / work, CPU_CELLS)
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", 4096 * MIB)  # a small GPU
        cells = min(ACCELERATOR_SHARE * memory / peak, ACCELERATOR_CELLS)
    cells = min(cells, HOST_BYTES / max(cell.nbytes * len(devices), 1))
    return 2 ** int(math.log2(max(cells, 1)))


def footprint(jaxpr: Jaxpr, varies: Sequence[bool] | None = None) -> Footprint:
    """Count only values that differ between cells: the others do not grow with the chunk."""
    last_use = {
        var: step for step, eqn in enumerate(jaxpr.eqns) for var in eqn.invars if _is_var(var)
    }
    last_use |= {var: len(jaxpr.eqns) for var in jaxpr.outvars if _is_var(var)}
    arguments = compress(jaxpr.invars, varies or repeat(True))
    live: dict[Any, int] = {var: _nbytes(var) for var in arguments}
    held = peak = sum(live.values())
    work = 0
    for step, eqn in enumerate(jaxpr.eqns):
        is_live = [_is_var(var) and var in live for var in eqn.invars]
        if not any(is_live):
            continue
        parts, name = list(jaxprs_in_params(eqn.params)), eqn.primitive.name
        # A loop mixes its values, and counts whole.
        is_call = name in ("jit", "custom_jvp_call", "custom_vmap_call")
        inner = [footprint(part, is_live if is_call else None) for part in parts]
        results = compress(eqn.outvars, inner[0].varies) if is_call else eqn.outvars
        made = {var: _nbytes(var) for var in results}
        steps = {"scan": eqn.params.get("length", 1), "while": WHILE_STEPS}.get(name, 1)
        work += steps * sum(part.work for part in inner) + sum(made.values()) + _matrix_flops(eqn)
        peak = max(peak, held + max([sum(made.values()), *(part.peak for part in inner)]))
        live |= made
        held += sum(made.values())
        touched = {*compress(eqn.invars, is_live), *made}
        held -= sum(live.pop(var) for var in touched if last_use.get(var, step) == step)
    return Footprint(peak, work, [_is_var(var) and var in live for var in jaxpr.outvars])


def _matrix_flops(eqn: Any) -> int:
    if eqn.primitive.name == "dot_general":
        (contracted, _), _ = eqn.params["dimension_numbers"]
        length = math.prod(eqn.invars[0].aval.shape[axis] for axis in contracted)
    elif eqn.primitive.name in ("lu", "triangular_solve", "cholesky", "qr", "eigh", "eig", "svd"):
        length = eqn.invars[0].aval.shape[-1]
    else:
        return 0
    result = eqn.outvars[0].aval
    return (8 if result.dtype.kind == "c" else 2) * length * math.prod(result.shape)


def _is_var(atom: Any) -> bool:
    return isinstance(atom, Var)


def _nbytes(var: Any) -> int:
    dtype = getattr(var.aval, "dtype", None)  # a token has none
    return 0 if dtype is None else math.prod(var.aval.shape) * dtype.itemsize
