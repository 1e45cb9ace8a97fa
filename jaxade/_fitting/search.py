"""From one start to its optimum, in as many passes as that start needs.

Most starts need two: a look, and a search. The passes are turns of one loop, so that the model is
compiled once however many there are.

    LOOK      at the start.
    PLAIN     Search from it.
    PROBE     Move one parameter, to see whether it only sets a level, as an amplitude does.
    LEVEL     Search over those alone. While they are far off, the slopes of the rest are wrong by
              the same factor, and one step can throw the signal out of the data.
    RESUME    Search over all from there.
    ASIDE     Look a little way along the directions to which the data seem blind.
    ESCAPE    Search from there, in case the slope was zero only by symmetry.

A start whose level is far off skips PLAIN. Either route is followed by the other if it ends badly.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from .._kernels.arrays import namespace
from .._kernels.decompositions import row_norms
from .descent import descend
from .levenberg import levenberg_marquardt
from .objective import Flags, Objective, Point, Vector
from .staging import branch, choose, repeat
from .uncertainty import along_the_valley, same_rows, second_opinion
from .verdict import Optimum, assess, has_faded, has_lost_signal, typical_sizes, unjudged

LOOK, PLAIN, PROBE, LEVEL, RESUME, ASIDE, ESCAPE, DONE = np.arange(8, dtype=np.int32)

# The model's variation over that of the data, or its inverse: beyond the first, levels are set
# before all else, and beyond the second they may be to blame for a misfit.
_FAR_OFF, _OFF = 100.0, 3.0
_PROBE_LENGTH = 0.1  # of a parameter's size: far enough for any other slope to change its shape
_MAX_ESCAPES = 3  # each breaks every symmetry that shows, but that can bring another to light


class _State(NamedTuple):
    stage: Array
    start: Vector  # of the next pass
    spent: Array  # the steps that led there
    first: Point
    best: Optimum
    levels: Flags  # the parameters that only scale their part of the signal
    probes: Array
    routes: Array  # how many of the two have been tried
    escapes: Array


def search(objective: Objective, start: Vector, optimizer: Any, max_steps: Array) -> Optimum:
    """The best optimum that `start` leads to, by a path of at most `max_steps` steps."""
    xp = namespace(start)

    def turn(state: _State) -> _State:
        stage, left = state.stage, max_steps - state.spent
        full = (stage == PLAIN) | (stage == RESUME) | (stage == ESCAPE)
        limit = xp.where((stage == LEVEL) | (full & (optimizer is None)), left, 0)
        movable = state.levels | (stage != LEVEL)
        point, steps = levenberg_marquardt(objective, state.start, state.first, movable, limit)
        if optimizer is not None:
            point, more = descend(objective, point, optimizer, xp.where(full, left, 0))
            steps += more
        steps += state.spent
        variance = xp.where(stage == ASIDE, state.best.variance, np.nan)
        found = branch(
            full | (stage == ASIDE),
            lambda: assess(objective, point, steps, start, variance),
            lambda: unjudged(point, steps),
        )
        return _plan(objective, _record(state, found, full), found)

    point, zero, levels = objective.blank_point(start), xp.int32(0), xp.zeros(len(start), bool)
    state = _State(
        xp.asarray(LOOK), start, zero, point, unjudged(point, zero), levels, zero, zero, zero
    )
    state = repeat(turn, state, until=lambda s: s.stage == DONE)
    lost = has_lost_signal(objective, state.best, state.first)
    return state.best._replace(converged=state.best.converged & ~lost, lost_signal=lost)


def _is_better(new: Optimum, old: Optimum) -> Bool[Array, ""]:
    """By χ², which must be lower by three errors to give up convergence, and may tie to gain it."""
    xp = namespace(new.steps)
    margin = xp.where(new.converged & ~old.converged, -old.point.tie, old.point.tie)
    margin += xp.where(old.converged & ~new.converged, 3**2 * new.point.dispersion, 0)
    return new.point.is_finite & (new.point.chi2 < old.point.chi2 - margin)


def _record(state: _State, found: Optimum, full: Array) -> _State:
    """Keep what the pass that has just ended has shown."""
    xp, stage, best, point = namespace(state.start), state.stage, state.best, found.point
    adopt = (stage == LOOK) | (full & ((state.routes == 0) | _is_better(found, best)))
    errors = branch(
        stage == ASIDE,
        lambda: second_opinion(best.errors, best.point, found.errors, point),
        lambda: best.errors,
    )

    def with_this_probe() -> Flags:
        shapes = (p.jacobian / row_norms(p.jacobian)[:, None] for p in (state.first, point))
        return state.levels | (_is_probed(state) & same_rows(*shapes))

    return state._replace(
        first=choose(stage == LOOK, point, state.first),
        best=choose(adopt, found, best._replace(errors=errors)),
        levels=branch(stage == PROBE, with_this_probe, lambda: state.levels),
        probes=state.probes + (stage == PROBE).astype(np.int32),
        routes=state.routes + ((stage == PLAIN) | (stage == RESUME)).astype(np.int32),
        # One escape that leads nowhere is enough.
        escapes=xp.where(stage == ESCAPE, xp.where(adopt, state.escapes + 1, -1), state.escapes),
    )


def _plan(objective: Objective, state: _State, found: Optimum) -> _State:
    """Set up the next pass."""
    xp, start, best = namespace(state.start), state.first.vector, state.best
    stage = _next_stage(objective, state)

    def probe() -> Vector:
        length = _PROBE_LENGTH * state.first.sizes
        upwards = objective.upper - start >= start - objective.lower
        moved = objective.short_of_bounds(start, start + xp.where(upwards, length, -length))
        return xp.where(_is_probed(state), moved, start)

    def aside() -> Vector:
        sizes = typical_sizes(best.point.vector, start)
        return along_the_valley(objective, best.point.vector, best.errors, sizes)

    onwards = (stage == RESUME) | (stage == ESCAPE)
    vector = xp.where(onwards, found.point.vector, start)
    return state._replace(
        stage=stage,
        start=branch(stage == PROBE, probe, lambda: branch(stage == ASIDE, aside, lambda: vector)),
        spent=xp.where(onwards, found.steps, xp.where(stage == ASIDE, best.steps, 0)),
    )


def _next_stage(objective: Objective, state: _State) -> Array:
    xp, stage, best = namespace(state.start), state.stage, state.best
    off, blind = _level_mismatch(objective, state.first), best.errors.undetermined.any()
    doubtful = ~best.converged | has_faded(best.point, state.first).any()
    retry = (state.routes == 1) & (doubtful | (best.misfit & (blind | (off > _OFF))))
    no_slope = (best.errors.null & best.errors.members.any(1)).any()
    rules = [  # the first that applies
        (~best.point.is_finite, DONE),
        (stage == LOOK, xp.where(off > _FAR_OFF, PROBE, PLAIN)),
        (stage == PROBE, xp.where(state.probes < len(state.start), PROBE, LEVEL)),
        (stage == LEVEL, RESUME),
        (stage == ASIDE, xp.where(no_slope & (state.escapes < _MAX_ESCAPES), ESCAPE, DONE)),
        ((stage == PLAIN) & retry, PROBE),
        ((stage == RESUME) & retry, PLAIN),
        (blind & (state.escapes >= 0), ASIDE),
    ]
    following: Any = DONE
    for applies, outcome in reversed(rules):
        following = xp.where(applies, outcome, following)
    return following


def _is_probed(state: _State) -> Flags:
    return np.arange(len(state.start), dtype=np.int32) == state.probes


def _level_mismatch(objective: Objective, point: Point) -> Array:
    """The range of the model over that of the data, or its inverse if that is larger."""
    xp, used = namespace(point.vector), objective.observations.used[None]
    curves = xp.stack([point.prediction, objective.observations.values])
    model, data = xp.where(used, curves, -np.inf).max(1) - xp.where(used, curves, np.inf).min(1)
    return xp.where(model == data, 1, xp.maximum(model / data, data / model))
