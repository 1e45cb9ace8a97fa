"""A sweep into a store, from the start or from where an earlier run stopped."""

import contextlib
from pathlib import Path
from typing import Any

from ..loop import Tally, run_pending
from ..program import Program
from . import layout as fmt
from .blocks import Survey, Writer, discard, survey, write_receipt
from .folder import as_folder, is_vacant, locked, staged
from .group import Group
from .leaf import StoredArray
from .recognise import is_same, require_same_function

SAVE_INTERVAL = 1.0  # seconds: a file takes as long as a thousand media, so quick calls share one
BLOCK_BYTES = 2**24  # a block is held, rewritten and read whole
BLOCK_CELLS = 2**17  # so that reading one small result stays quick
MIN_BLOCK_CELLS = 64  # so that tiny chunks do not make a file for every cell


def sweep_to_store(
    program: Program, location: Any, *, save_each: bool, progress: bool, verify: bool
) -> tuple[list[StoredArray], Tally]:
    grid, hosts, found = program.grid, program.hosts, None
    with contextlib.ExitStack() as lock:
        with hosts.together():
            path, layout = as_folder(location), fmt.make_layout(grid, program.cell.outputs)
            if hosts.is_first:
                if is_vacant(path):
                    _create(path, layout, program, save_each)
                found = _prepare(path, layout, program, verify, lock)
        tally, started, _, _ = hosts.share(found)[0]
        with hosts.together():
            group = Group(path, grid, layout)
        if len(set(hosts.share(group.attributes[fmt.IDENTITY_KEY]))) > 1:
            raise ValueError(
                f"The processes see different stores at {path}: it must be on a shared file system."
            )
        with Writer(group, started, hosts, 0 if save_each else SAVE_INTERVAL) as writer:
            run_pending(program, tally, writer.put, progress=progress, overlap=not save_each)
            with hosts.together():
                writer.save()
        with hosts.together():
            if hosts.is_first and not group.is_complete:
                for torn in path.rglob(f"*.{'[0-9a-f]' * 32}.partial"):  # left by a kill
                    torn.unlink()
                group.mark(complete=True)
            return [StoredArray(group, index) for index in range(len(group.outputs))], tally


def _create(path: Path, layout: fmt.Layout, program: Program, save_each: bool) -> None:
    cells = min(BLOCK_BYTES // max(program.cell.nbytes, 1), BLOCK_CELLS)
    if save_each:  # each chunk rewrites its block
        cells = min(cells, max(program.width, MIN_BLOCK_CELLS))
    block = fmt.Blocks.of_at_most(cells, program.grid.shape).shape
    with staged(path) as draft:
        Group(draft, program.grid, layout, block).mend(None)
        (draft / fmt.LOCK).touch()


def _prepare(
    path: Path, layout: fmt.Layout, program: Program, verify: bool, lock: contextlib.ExitStack
) -> Survey:
    """Find what is left to do. If there is anything, lock the store and make it ready."""
    signature = program.cell.signature()

    def examine() -> tuple[Group, Survey]:
        group = Group(path, program.grid, layout)
        group.require_same_axes(verify)
        found = survey(group, program)
        if verify and found.started:
            require_same_function(group, found.started, program, signature)
        return group, found

    # A complete store may be read-only or have other readers, and a refused one must gain no file.
    if Group(path, program.grid, layout).is_complete or not (path / fmt.LOCK).exists():
        group, found = examine()
        if group.is_complete and not (found.tally.pending or group.lost):
            return found
    lock.enter_context(locked(path))
    group, found = examine()

    is_known = verify or not found.started or is_same(group.record.get("function"), signature)
    group.mend(signature if is_known else None)
    for block in found.damaged:
        discard(group, block)
    for block in found.unsigned:
        write_receipt(group, block)
    return found
