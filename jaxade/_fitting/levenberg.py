"""Levenberg–Marquardt with bounds.

optimistix has the method, but neither bounds that a parameter can rest on nor a curvature for
Poisson counts.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._kernels.arrays import namespace
from .objective import Flags, Objective, Point, Vector
from .quadratic import COLLINEAR, has_converged, is_within, newton_step, principal_axes
from .staging import choose, matmul, repeat

_TARGET = 1e-8  # the squared distance to the optimum, in standard errors, at which to stop
_PATIENCE = 30  # steps after which the search no longer follows a flat valley
_MAX_DAMPING = 1e20  # enough to cut to size the first step of a logarithm that is 40 too low
_LEASH = 0.3  # the first step of a parameter with no measurable slope, as a fraction of its size


class _State(NamedTuple):
    point: Point
    trial: Vector
    scales: Vector
    damping: Array
    leash: Array
    suspect: Flags  # the parameters that are on it
    leashed: Array  # whether it held the trial back
    steps: Array
    done: Array


def levenberg_marquardt(
    objective: Objective, start: Vector, known: Point, movable: Flags, max_steps: Array
) -> tuple[Point, Array]:
    """The best point found and the number of steps tried. A bad start is returned as it is.

    `known` is an earlier point, which a plain call need not evaluate again.
    """
    xp, dtype = namespace(start), start.dtype

    def linearise(vector: Vector) -> Point:
        if xp is np and known.norms.any() and (vector == known.vector).all():
            return known
        return objective.linearise(vector)

    if xp is np and max_steps == 0:
        return linearise(start), max_steps

    def advance(state: _State) -> _State:
        old, new = state.point, linearise(state.trial)
        first = state.steps < 0
        step = new.vector - old.vector
        promised = -2 * matmul(step, old.gradient) - (matmul(old.root, step) ** 2).sum()
        gained = old.chi2 - new.chi2
        accept = first | (new.is_finite & (gained > -old.blur))
        point = choose(accept, new, old)

        quality = xp.where(promised > old.blur, gained / promised, 0.9)
        factor = xp.where(accept, xp.clip(1 - (2 * quality - 1) ** 3, 0.1, 2), 6)
        damping = xp.where(first | state.leashed, state.damping, state.damping * factor)
        leash = xp.where(accept, 4 * state.leash, state.leash / 5)
        leash = xp.where(state.leashed, leash, state.leash)
        # Scales fall slowly, so that a parameter whose effect fades is not thrown far away.
        scales = xp.maximum(point.norms, xp.where(accept, state.scales / 2, state.scales))

        # Parameters whose effect may be mere rounding wait until the rest have settled, and stay
        # on a leash. The angle of isotropic fibres is one: scaled by its noise, it would fly.
        free = movable & ~objective.is_pinned(point)
        faint = point.norms * point.sizes <= xp.sqrt(point.rounding)
        felt, suspect = free & ~faint, state.suspect | faint
        all_axes, felt_axes, *for_steps = principal_axes(
            *(
                (point.root, which, units)
                for units in (point.norms, scales)
                for which in (free, felt)
            )
        )
        settled = is_within(point, felt_axes, 0.01, COLLINEAR)
        step = newton_step(point, choose(settled, *for_steps), damping)
        strain = xp.where(suspect, xp.abs(step) / (leash * point.sizes), 0).max()
        trial = _move_within_bounds(objective, point.vector, step / xp.maximum(strain, 1))

        arrived = is_within(point, all_axes, _TARGET)
        arrived |= (state.steps >= _PATIENCE) & has_converged(point, all_axes)
        stuck = (damping > _MAX_DAMPING) | (trial == point.vector).all() | ~point.is_finite
        done = arrived | stuck
        return _State(
            point, trial, scales, damping, leash, suspect, strain > 1, state.steps + 1, done
        )

    # The start is the first trial, so that the model is compiled only once.
    no, damping, leash = xp.bool(False), xp.asarray(1e-2, dtype), xp.asarray(_LEASH, dtype)
    scales, suspect = xp.zeros_like(start), xp.zeros(start.shape, bool)
    state = _State(known, start, scales, damping, leash, suspect, no, xp.int32(-1), no)
    state = repeat(advance, state, until=lambda s: s.done | (s.steps >= max_steps))
    return state.point, state.steps


def _move_within_bounds(objective: Objective, vector: Vector, step: Vector) -> Vector:
    """Approach a bound exponentially: models are often undefined on it, as at μs = 0."""
    xp = namespace(vector)
    bound = xp.where(step < 0, objective.lower, objective.upper)
    room = xp.abs(bound - vector)
    bounded = xp.isfinite(room) & (room > 0)
    length = xp.where(bounded, -room * xp.expm1(-xp.abs(step) / room), xp.abs(step))
    return xp.clip(vector + xp.sign(step) * length, objective.lower, objective.upper)
