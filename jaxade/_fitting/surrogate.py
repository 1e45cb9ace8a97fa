"""Fitting a slow model through a fast one.

At each trial the exact model is evaluated once, the surrogate is corrected to agree with it there,
and the corrected surrogate is fitted. That fit's step is the *pull*. Where it vanishes, the exact
model's residuals are orthogonal to the surrogate's slopes: an estimate that is unbiased however
rough those slopes are, and as precise as maximum likelihood if they are fair.

Rough slopes make each pull too long or too short. Broyden's method learns by how much, which
saves evaluations and corrects the error bars along the way that was travelled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._kernels.arrays import is_traced, namespace
from .objective import Curve, Objective, Vector
from .optima import Findings
from .restarts import fits_about_as_well, rank
from .search import search
from .staging import choose, each, matmul, repeat, row
from .verdict import Optimum, dof_and_variance

_MAX_EVALUATIONS = 16  # for one optimum; a fair surrogate needs three to six
_MAX_REJECTIONS = 3  # in a row: the surrogate's slopes then point the wrong way
_MAX_OPTIMA = 4  # that restarts hand on to the exact model
_TARGET = 0.05  # standard errors from the end: half of what `converged` promises
_QUIETEST = 0.02  # data with less than the stated noise are fitted closer, down to this fraction
_LEAST_SECANT = 0.2  # standard errors; a shorter one may show only the exact model's own noise


class _State(NamedTuple):
    best: Optimum  # the exact model's values at the best trial, and the errors of its inner fit
    pull: Vector  # from there
    response: Float[Array, "parameter parameter"]  # from a pull to the step that cancels it
    trial: Vector
    evaluations: Array
    rejections: Array
    done: Array


def refine(
    objective: Objective,
    exact: Callable[[Vector], Curve],
    start: Vector,
    found: Findings,
    optimizer: Any,
    max_steps: Array,
) -> Findings:
    """Take the optima that were `found` for the surrogate to those of the `exact` model."""

    def turn(state: _State) -> _State:
        prediction = exact(state.trial)
        matched = objective.matched(state.trial, prediction)
        inner = search(matched, state.trial, optimizer, max_steps)
        return _advance(objective, state, _at_trial(matched, state.trial, prediction, inner), inner)

    def follow(candidate: tuple[Optimum, Array]) -> _State:
        return repeat(turn, _begin(*candidate), until=lambda state: state.done)

    candidates = _candidates(found.optima, found.distinct)
    # Never side by side, which would evaluate the exact model for candidates that are not wanted.
    ends = jax.lax.map(follow, candidates) if is_traced(start) else each(follow, candidates)
    distinct = found.distinct
    if len(distinct) > 1:
        order, distinct = rank(ends.best, start, ends.evaluations > 0)
        ends = row(ends, order)
    return Findings(ends.best, distinct, ends.response, ends.evaluations.sum(dtype=np.int32))


def _candidates(optima: Optimum, distinct: Array) -> tuple[Optimum, Array]:
    """The optima that may come first under the exact model, which can remove all of the misfit."""
    xp, best, optima = namespace(distinct), row(optima, 0), row(optima, slice(_MAX_OPTIMA))
    excess = xp.where(best.misfit, best.point.chi2, xp.maximum(best.point.chi2 - best.dof, 0))
    wanted = distinct[:_MAX_OPTIMA] & fits_about_as_well(optima, best, excess)
    return optima, wanted | (np.arange(len(wanted)) == 0)


def _begin(optimum: Optimum, wanted: Array) -> _State:
    xp, vector = namespace(optimum.steps), optimum.point.vector
    identity, zero = xp.eye(len(vector), dtype=vector.dtype), xp.int32(0)
    done = ~(wanted & optimum.point.is_finite)
    return _State(optimum, xp.zeros_like(vector), identity, vector, zero, zero, done)


def _at_trial(matched: Objective, trial: Vector, exact: Curve, inner: Optimum) -> Optimum:
    """The inner fit's verdict, with the values of the trial that it started from."""
    observations = matched.observations
    prediction = namespace(trial).where(observations.used, matched.predict(trial), exact)
    mismatch = observations.mismatch(prediction)
    chi2 = matched.chi2(trial, mismatch)
    point = inner.point._replace(
        vector=trial, prediction=prediction, residuals=mismatch.residuals, chi2=chi2
    )
    dof, variance = dof_and_variance(matched, prediction, chi2, inner.fitted)
    return inner._replace(point=point, dof=dof, variance=variance)


def _advance(objective: Objective, state: _State, new: Optimum, inner: Optimum) -> _State:
    """Accept or reject a trial, learn from it, and choose the next."""
    xp, old, first = namespace(state.trial), state.best, state.evaluations == 0
    pull, sound = inner.point.vector - state.trial, inner.converged & new.point.is_finite
    # The end is not quite the least χ², so a step towards it may raise χ² somewhat.
    nearer = (_length(pull, new) < _length(state.pull, new)) & (new.point.chi2 < 2 * old.point.chi2)
    accept = first | (sound & ((new.point.chi2 < old.point.chi2) | nearer))
    best, kept = choose(accept, (new, pull), (old, state.pull))
    variance, rounding = xp.nan_to_num(best.variance), best.point.rounding
    scatter = xp.clip(best.point.chi2 / xp.maximum(best.dof, 1), _QUIETEST**2 * variance, variance)

    # Broyden's second update, measured in standard errors: each row of the response comes nearer.
    change = state.pull - pull
    miss = state.trial - old.point.vector - matmul(state.response, change)
    dual = matmul(matmul(new.errors.gauge, change), new.errors.gauge) / _length(change, new)
    learnt = ~first & sound & (_length(change, new) > _LEAST_SECANT**2 * scatter + rounding)
    taught = learnt & ~new.errors.undetermined[:, None]
    response = state.response + xp.where(taught, miss[:, None] * dual[None], 0)

    step = matmul(response, kept)
    distance = xp.maximum(_length(step, best), _length(kept, best))
    rejections = xp.where(accept, 0, state.rejections + 1)
    # A rejected trial that has taught something has shortened the next step already.
    step = step / 4 ** xp.maximum(rejections - learnt.astype(np.int32), 0).astype(step.dtype)
    pulled = xp.clip(best.point.vector + kept, objective.lower, objective.upper)
    resting = accept & objective.is_on_bound(best.point._replace(vector=pulled))
    trial = xp.where(resting, pulled, objective.short_of_bounds(pulled, best.point.vector + step))

    usable, evaluations = sound | ~first, state.evaluations + 1
    converged = usable & (distance <= 0.1**2 * variance + rounding)
    done = ~usable | (distance <= _TARGET**2 * scatter + rounding)
    done |= (rejections > _MAX_REJECTIONS) | (evaluations >= _MAX_EVALUATIONS)
    best = best._replace(converged=converged, steps=old.steps + inner.steps)
    return _State(best, kept, response, trial, evaluations, rejections, done)


def _length(step: Vector, at: Optimum) -> Array:
    """Squared, in standard errors for unit variance."""
    return (matmul(at.errors.gauge, step) ** 2).sum()
