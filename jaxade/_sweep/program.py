"""One compiled call: the cell's computation, batched and sharded over this host's devices."""

import functools
from collections import OrderedDict
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .cell import Cell
from .grid import Grid
from .hosts import Hosts

KEPT_EXECUTABLES = 4  # a script alternates between a few sweeps, and each holds its constants
_executables: OrderedDict[Any, Any] = OrderedDict()


class Program:
    """Evaluates up to `width` cells at a time, over all hosts. It compiles once, when first run."""

    def __init__(self, cell: Cell, grid: Grid, hosts: Hosts, width: int) -> None:
        self.cell, self.grid, self.hosts, self.width = cell, grid, hosts, width
        per_device = width // len(hosts.devices)
        self._local_start = per_device * hosts.devices.index(hosts.local_devices[0])
        self._local_width = per_device * len(hosts.local_devices)

    def launch(self, cells: np.ndarray) -> list[jax.Array]:
        """Start on this host's share of the numbered cells, without waiting."""
        mine = _padded(cells, self.width)[self._local_start :][: self._local_width]
        return self._executable(*self.grid.points(mine))

    def evaluate(self, points: list[np.ndarray]) -> list[np.ndarray]:
        """The results at any number of points, on or off the grid, from this host alone."""
        count, step = len(points[0]), self._local_width
        parts = [
            collect(self._executable(*(_padded(p[start : start + step], step) for p in points)))
            for start in range(0, count, step)
        ]
        return join(parts, count)

    @functools.cached_property
    def _executable(self) -> Any:
        """That of a recent sweep if it computes the same. jit's cache misses a changed global."""
        digest = self.cell.digest()
        if digest is None or self.cell.jaxpr.effects:
            return self._compile()
        key = digest, self._local_width, self.hosts.local_devices, repr(jax.config.values)
        executable = _executables[key] = _executables.pop(key, None) or self._compile()
        if len(_executables) > KEPT_EXECUTABLES:
            _executables.popitem(last=False)
        return executable

    def _compile(self) -> Any:
        one_cell = jaxpr_as_fun(self.cell.jaxpr)

        def batched(*points: jax.Array) -> list[jax.Array]:
            if _draws_by_rbg(self.cell.jaxpr.jaxpr):
                return jax.lax.map(lambda point: one_cell(*point), points)
            return jax.vmap(one_cell)(*points)

        mesh, spec = Mesh(np.array(self.hosts.local_devices), ("cells",)), PartitionSpec("cells")
        if mesh.size > 1:
            # Left to the partitioner, a vmapped while loop would synchronise at every step.
            batched = jax.shard_map(
                batched, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        split = NamedSharding(mesh, spec)
        jitted = jax.jit(batched, in_shardings=split, out_shardings=split, keep_unused=True)
        width, parameters = self._local_width, self.grid.parameters
        shapes = (jax.ShapeDtypeStruct((width, *p.shape), p.dtype) for p in parameters)
        return jitted.lower(*shapes).compile()


def collect(leaves: list[jax.Array]) -> list[np.ndarray]:
    """Wait for a launch, and bring it to the host."""
    for leaf in leaves:
        leaf.copy_to_host_async()
    return [np.asarray(leaf) for leaf in leaves]


def join(parts: list[list[np.ndarray]], count: int) -> list[np.ndarray]:
    """The first `count` cells of consecutive lists of leaves."""
    return [(np.concatenate(x) if len(x) > 1 else x[0])[:count] for x in zip(*parts, strict=True)]


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    return rows if len(rows) == count else rows.take(np.arange(count), axis=0, mode="clip")


def _draws_by_rbg(jaxpr: Jaxpr) -> bool:
    """Under vmap, that generator draws a whole batch from the key of its first cell."""
    return any(
        step.primitive.name == "rng_bit_generator"
        or any("rbg" in str(getattr(v.aval, "dtype", "")) for v in step.invars)
        or any(map(_draws_by_rbg, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )
