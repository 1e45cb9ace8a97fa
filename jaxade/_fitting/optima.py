"""From a start to ranked optima, and from those to a result."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from .._kernels.arrays import is_traced, namespace, poison
from .derivatives import Estimate, estimate_of
from .objective import Objective, Vector
from .restarts import fits_about_as_well, rank, spread_starts
from .result import FitResult
from .search import search
from .staging import each, matmul, row
from .uncertainty import standard_errors
from .verdict import Optimum


class Findings(NamedTuple):
    """What the starts led to, along a leading axis, the best first."""

    optima: Optimum
    distinct: Bool[Array, " start"]  # converged, and no copy of another
    # With a surrogate: the matrix that corrects each one's errors, and the exact model's calls.
    responses: Float[Array, "start parameter parameter"] | None = None
    evaluations: Int[Array, ""] | None = None


def find_optima(
    objective: Objective, start: Vector, optimizer: Any, max_steps: Array, restarts: int
) -> Findings:
    xp = namespace(start)
    starts = spread_starts(objective, start, restarts) if restarts else start[None]
    if is_traced(start):  # a plain call has raised already
        inside = (objective.lower <= start) & (start <= objective.upper)
        starts = poison(starts, objective.observations.is_valid() & inside.all())
    if not restarts:
        optimum = search(objective, starts[0], optimizer, max_steps)
        return Findings(row(optimum, None), xp.ones(1, bool))
    optima = each(lambda vector: search(objective, vector, optimizer, max_steps), starts)
    order, distinct = rank(optima, start, xp.ones(len(starts), bool))
    return Findings(row(optima, order), distinct)


def conclude(objective: Objective, found: Findings, estimate: Estimate) -> FitResult:
    """The best optimum, with the numbers of `estimate`, and holding the rest."""
    best, response = row((found.optima, found.responses), 0)
    result = _summarise(objective, best, estimate, response, found.evaluations)
    if len(found.distinct) == 1:
        return result

    def runner_up(one: tuple[Optimum, Array | None]) -> FitResult:
        other = _summarise(objective, one[0], estimate_of(one[0]), one[1], found.evaluations)
        return other.replace(data=None, mask=None)

    rest = row((found.optima, found.responses), slice(1, None))
    is_rival = found.distinct[1:] & fits_about_as_well(rest[0], best)
    return result.replace(runners_up=(each(runner_up, rest), is_rival))


def _summarise(
    objective: Objective,
    optimum: Optimum,
    estimate: Estimate,
    response: Array | None,
    evaluations: Array | None,
) -> FitResult:
    """In the user's own pytrees and units."""
    xp = namespace(estimate.vector)
    observations, layout, errors = objective.observations, objective.layout, optimum.errors
    known, lost = observations.noise_is_known, errors.undetermined
    unit = 1 if known else observations.unit
    scale = xp.sqrt(estimate.variance)
    moves = scale * (estimate.moves if response is None else matmul(estimate.moves, response.T))
    stderr = standard_errors(moves, errors)
    unknown = xp.where(xp.eye(len(lost), dtype=bool), xp.inf, xp.nan).astype(stderr.dtype)
    covariance = xp.where(lost[:, None] | lost[None, :], unknown, matmul(moves.T, moves))
    vector = estimate.vector
    if is_traced(vector):
        vector, stderr, covariance = poison((vector, stderr, covariance), optimum.point.is_finite)
    return FitResult(
        params=layout.unflatten(vector),
        stderr=layout.unflatten(stderr),
        covariance=covariance,
        converged=optimum.converged,
        at_bound=layout.unflatten(objective.is_on_bound(optimum.point)),
        undetermined=layout.unflatten(lost),
        combinations=errors.combinations,
        chi2=estimate.chi2 * unit**2,
        dof=estimate.dof,
        error_scale=scale * unit,
        data=observations.data,
        mask=observations.mask,
        prediction=observations.unflatten(estimate.prediction),
        residuals=observations.unflatten(estimate.residuals * unit),
        steps=optimum.steps,
        names=layout.names,
        noise_is_known=known,
        lost_signal=optimum.lost_signal,
        noise=observations.noise,
        evaluations=evaluations,
    )
