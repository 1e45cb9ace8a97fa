"""Whether a store's results came from this function.

The same trace is the same function, and the same operations on another constant are not. A new
release or a rewrite changes the trace, so then some finished cells are computed again.
"""

import numpy as np

from ..cell import Signature, changed_constant, rounding
from ..program import Program, join
from .blocks import read_results, read_status
from .group import Group

CHECKED_CELLS = 256  # or one call if more: a change in 2% of the cells is missed once in 180 times
CHECKED_BLOCKS = 64  # each is read whole, so this bounds the reading to 1 GiB
CHECKED_BYTES = 2**25  # of results: measuring their noise takes some tens of times as much
# By bytes per real number: well above what another device changes, and within jaxade's accuracy.
TOLERANCES = {2: 5e-2, 4: 1e-3, 8: 1e-6}
NUDGES = 8  # five third differences, which are very seldom all small by chance
NOISY_CELLS = 32  # measured at a time, so that another function is refused after few calls
NOISE_MARGIN = 4  # a third difference is about 4.5 standard deviations of the noise


def is_same(recorded: Signature | None, signature: Signature) -> bool:
    return bool(recorded and signature["digest"] and recorded["digest"] == signature["digest"])


def require_same_function(
    group: Group, started: list[int], program: Program, signature: Signature
) -> None:
    recorded = group.record.get("function")
    if is_same(recorded, signature):
        return
    change = recorded and changed_constant(recorded, signature)
    if change := change or _changed_result(group, started, program):
        raise group.refusal(
            f"was made by another function: {change}. Give a changed function a new path, or pass "
            "verify=False if the difference does not matter"
        )


def _changed_result(group: Group, started: list[int], program: Program) -> str | None:
    count = min(max(CHECKED_CELLS, program.width), CHECKED_BYTES // max(program.cell.nbytes, 1))
    cells, stored = _witnesses(group, started, count)
    points = program.grid.points(cells)
    fresh = program.evaluate(points)
    stored = [old.astype(new.dtype) for old, new in zip(stored, fresh, strict=True)]
    is_off = np.zeros(len(cells), bool)
    for old, new in zip(stored, fresh, strict=True):
        is_off |= _differs(old, new, 0).any(tuple(range(1, new.ndim)))

    # A result that is mostly rounding, such as a zero by symmetry, can differ by all of itself.
    order = np.argsort(~is_off, kind="stable")
    for start in range(0, is_off.sum(), NOISY_CELLS):
        rows = order[start : start + NOISY_CELLS]
        noises = _noise(program, [p[rows] for p in points], [new[rows] for new in fresh])
        for output, old, new, noise in zip(
            program.cell.outputs, stored, fresh, noises, strict=True
        ):
            if (differs := _differs(old[rows], new[rows], noise)).any():
                row, *inner = np.argwhere(differs)[0]
                at = (rows[row], *inner)
                return (
                    f"at {program.grid.describe(cells[rows[row]])}, its {output.label} holds "
                    f"{old[at]}, and fn gives {new[at]}"
                )
    return None


def _witnesses(group: Group, started: list[int], count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The numbers and the stored results of about `count` finished cells, from all over."""
    random = np.random.default_rng(0)  # even steps could fall in line with an axis

    def some(items: np.ndarray, count: int) -> np.ndarray:
        """Both ends, where a change often shows most, and others at random."""
        return np.unique(
            [items[0], items[-1], *random.permutation(items[1:-1])[: max(count - 2, 0)]]
        )

    blocks = some(np.array(started), min(CHECKED_BLOCKS, count // 2)).tolist()
    parts = []
    for block in blocks:
        rows = some(np.flatnonzero(read_status(group, block)), count // len(blocks))
        results = (leaf[rows] for leaf in read_results(group, block))
        parts.append([group.blocks.cells(block).start + rows, *results])
    cells, *stored = join(parts, sum(len(part[0]) for part in parts))
    return cells, stored


@np.errstate(all="ignore")
def _differs(old: np.ndarray, new: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """Each number is judged by its own size, so that a tail counts as much as a peak."""
    if new.dtype.kind in "biu":
        return (old != new) & ~((abs(old.astype(float) - new) <= noise) & (noise > 0))
    underflow = float(np.finfo(new.dtype).tiny) ** 0.9  # near it, factors flush to zero or not
    rtol = TOLERANCES[new.real.dtype.itemsize]
    return ~np.isclose(old, new, rtol=rtol, atol=noise + underflow, equal_nan=True)


@np.errstate(all="ignore")
def _noise(program: Program, points: list[np.ndarray], fresh: list[np.ndarray]) -> list[np.ndarray]:
    """How far rounding can move each result, from runs in which the inputs shrink in tiny steps."""
    nudged, steps = [], []
    for rate, values in enumerate(points, start=1):
        # All runs lie on one side of the point, so a jump at a round value is not taken for noise.
        steps.append(step := rate**0.5 * rounding(values.dtype) if values.dtype.kind in "fc" else 0)
        shrunk = [values * (1 - k * step) if step else values for k in range(1, NUDGES + 1)]
        nudged.append(np.concatenate(shrunk).astype(values.dtype))
    largest = np.zeros(len(points[0]))  # of the numbers in each cell
    for new in fresh:
        if new.dtype.kind in "fc":
            largest = np.maximum(largest, _size(new).max(tuple(range(1, new.ndim)), initial=0))

    noises = []
    for new, runs in zip(fresh, program.evaluate(nudged), strict=True):
        runs = runs.reshape(NUDGES, *new.shape).astype(np.result_type(runs, float))
        # Third differences cancel the trend, and leave the noise.
        noise = NOISE_MARGIN * _size(np.diff(runs, 3, axis=0)).max(0)
        if new.dtype.kind in "fc":
            # Noise of a few discrete values can hold still in one cell, so such cells share theirs.
            noise = np.maximum(noise, np.quantile(np.where(abs(new) <= noise, noise, 0), 0.9, 0))
            # Near a root, the slope tells how large the terms are that cancel.
            slope = _size((runs[-1] - runs[0]) / ((NUDGES - 1) * max(steps)))
            noise += TOLERANCES[new.real.dtype.itemsize] * np.minimum(slope, _size(new).max(0))
            # Noise that no step reaches is known by being tiny, and constant or of either sign.
            tiny = rounding(new.dtype) * largest.reshape(-1, *[1] * (new.ndim - 1))
            low, high = np.fmin.reduce(new.real), np.fmax.reduce(new.real)
            is_fixed = (runs == new).all(0) & ((low == high) | ((low < 0) & (high > 0)))
            noise += np.where(is_fixed & (abs(new) <= tiny), tiny, 0)
        noises.append(noise)
    return noises


def _size(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(abs(values), posinf=0)
