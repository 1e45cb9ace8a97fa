"""The loop over chunks: what is left to do, its progress bar, and its count of invalid cells."""

import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from tqdm import tqdm

from .._checks import warn
from .cell import holds_nan
from .grid import Grid
from .program import Program, collect, join

Put: TypeAlias = Callable[[int, list[np.ndarray], np.ndarray], None]

PROGRESS_DELAY = 1.0  # seconds: nobody waits for a sweep that is quicker


class SweepWarning(UserWarning):
    """Some cells of a sweep hold NaN. The message counts them, and names the first."""


@dataclasses.dataclass
class Tally:
    """The ranges of cells that were left to do at the start, and the invalid cells so far."""

    pending: list[range]
    invalid: int = 0
    first_invalid: int = sys.maxsize

    def count(self, start: int, is_invalid: np.ndarray) -> None:
        """Take note of consecutive cells from number `start`."""
        if found := int(np.count_nonzero(is_invalid)):
            self.invalid += found
            self.first_invalid = min(self.first_invalid, start + int(is_invalid.argmax()))

    def report(self, grid: Grid) -> None:
        if self.invalid:
            warn(
                f"{self.invalid} of {grid.size} cells are invalid and hold NaN. The first is at "
                f"{grid.describe(self.first_invalid)}. Call fn there to see why.",
                SweepWarning,
            )


def run_pending(program: Program, tally: Tally, put: Put, *, progress: bool, overlap: bool) -> None:
    """Compute the pending cells in order, and hand each chunk to `put` in every process.

    With `overlap`, the devices work on one chunk while the host stores the one before.
    """
    hosts, size = program.hosts, program.grid.size
    is_watched = sys.stderr is not None and sys.stderr.isatty()
    with tqdm(
        desc="sweep",
        total=size,
        initial=size - sum(map(len, tally.pending)),
        unit=" cells",
        unit_scale=True,
        disable=not (progress and hosts.is_first),
        delay=PROGRESS_DELAY,
        mininterval=0.2 if is_watched else 5,  # a batch job's log keeps every update
    ) as bar:
        chunks = _chunks(program, tally.pending, overlap)
        while True:
            with hosts.together():
                cells, mine = next(chunks, (range(0), []))
            if not cells:
                return
            leaves = join(hosts.share(mine), len(cells))
            with hosts.together():
                is_invalid = holds_nan(leaves)
                put(cells.start, leaves, is_invalid)
                tally.count(cells.start, is_invalid)
                if tally.invalid:
                    bar.set_postfix_str(f"{tally.invalid} invalid", refresh=False)
                bar.update(len(cells))


def _chunks(
    program: Program, pending: list[range], overlap: bool
) -> Iterator[tuple[range, list[np.ndarray]]]:
    """The cells of each call, and this host's share of their results."""
    launched = []
    for run in pending:
        for offset in range(0, len(run), program.width):
            cells = run[offset : offset + program.width]
            launched.append((cells, program.launch(np.arange(cells.start, cells.stop))))
            if len(launched) > overlap:
                cells, leaves = launched.pop(0)
                yield cells, collect(leaves)
    for cells, leaves in launched:
        yield cells, collect(leaves)
