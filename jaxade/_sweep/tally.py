"""What a sweep has done so far, and its report on invalid cells."""

import dataclasses

import numpy as np

from .._checks import warn
from .grid import Grid


class SweepWarning(UserWarning):
    """Some cells of a sweep hold NaN. The message counts them, and names the first."""


@dataclasses.dataclass
class Tally:
    """The ranges of cells that were left to do at the start, and the invalid cells so far."""

    pending: list[range]
    invalid: int = 0
    first_invalid: int | None = None

    def count(self, start: int, is_invalid: np.ndarray) -> None:
        """Take note of consecutive cells from number `start`."""
        if found := int(np.count_nonzero(is_invalid)):
            self.invalid += found
            first = start + int(is_invalid.argmax())
            if self.first_invalid is None or first < self.first_invalid:
                self.first_invalid = first

    def report(self, grid: Grid) -> None:
        if self.first_invalid is not None:
            warn(
                f"{self.invalid} of {grid.size} cells are invalid and hold NaN. The first is at "
                f"{grid.describe(self.first_invalid)}. Call fn there to see why.",
                SweepWarning,
            )
