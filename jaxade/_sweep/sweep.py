"""The public entry point."""

import contextlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax

from .cell import trace_cell
from .chunking import cells_per_call
from .grid import Columns, Rows, make_grid
from .hosts import Hosts
from .memory import sweep_to_memory
from .program import Program


def sweep(
    fn: Callable[..., Any],
    axes: Columns | Rows | None = None,
    store: str | os.PathLike[str] | None = None,
    *,
    samples: Columns | Rows | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    verify: bool = True,
) -> Any:
    """Evaluate `fn` at every point of a grid, in chunks, on all devices and hosts.

    It compiles once, and its working memory does not grow with the grid. After
    `jax.distributed.initialize`, make the same call in every process; each gets the whole result.

    Args:
        fn: takes one keyword argument for each name in `axes` and `samples`, and returns a pytree
            of arrays. It is written for one point, and must work under `jax.vmap`.
        axes: a dict from name to values, shape (n, ...). The grid is their product, in this order.
            A list of dicts or a DataFrame in this place is taken as `samples`.
        store: the path of a Zarr store, which xarray opens. If this sweep has written to it
            before, only the missing cells are computed. Anything else there is refused.
        samples: points that are not a product: a dict of equally long columns, a list of dicts,
            a DataFrame or an xarray Dataset. They make one axis, in front of any `axes`.
        chunk_size: cells per call, rounded up to a multiple of the device count. Each such chunk
            is saved before the next starts. By default the size follows from the memory that `fn`
            needs, and quick calls are saved together, once a second.
        devices: the devices to use. Default `jax.devices()`.
        progress: whether a sweep that takes over a second shows a bar on stderr.
        verify: whether to refuse a store whose results came from another function.

    Returns:
        The pytree that `fn` returns, with the grid's axes in front of each leaf. The leaves are
        NumPy arrays. With `store` they stay on disk: index one, or read it with `np.asarray`.

    Warns:
        SweepWarning: with the number of cells that hold NaN, as an invalid point gives.

    Raises:
        MemoryError: at once, if the result cannot fit in memory and there is no `store`.

    Examples:
        >>> def depth(mus_z, g):
        ...     return ja.source_depth(ja.Medium((12.0, 8.0, mus_z), g))
        >>> axes = {"mus_z": np.linspace(2, 20, 50), "g": np.linspace(0, 0.9, 10)}
        >>> ja.sweep(depth, axes, progress=False).shape
        (50, 10)
    """
    with _without_ambient_mesh():
        hosts = Hosts(devices)
        with hosts.together():
            grid = make_grid(axes, samples)
            cell = trace_cell(fn, grid)
            width = cells_per_call(cell, grid.size, hosts.devices, chunk_size)
            if store is not None:
                from .store.resume import sweep_to_store  # Zarr is optional, and slow to import
        hosts.require_same(grid, cell, (width, chunk_size is None, store is None, verify))
        program = Program(cell, grid, hosts, width)
        leaves: list[Any]
        if store is None:
            leaves, tally = sweep_to_memory(program, progress=progress)
        else:
            leaves, tally = sweep_to_store(
                program, store, save_each=chunk_size is not None, progress=progress, verify=verify
            )
    tally.report(grid)
    return jax.tree.unflatten(cell.structure, leaves)


def _without_ambient_mesh() -> contextlib.AbstractContextManager:
    """A sweep has its own mesh, which would clash with one that a training script has set."""
    return (
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    )
