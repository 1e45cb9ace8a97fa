"""χ² as a function of the parameter vector, and what is known of it at one point."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._kernels.arrays import is_traced, namespace
from .._kernels.decompositions import gram_root, row_norms
from .compiled import on_host, value_and_slopes
from .containers import as_arrays
from .likelihood import Mismatch
from .observations import Observations
from .parameters import Layout
from .staging import matmul, unfused

Vector = Float[Array, " parameter"]
Flags = Bool[Array, " parameter"]
Curve = Float[Array, " point"]
Jacobian = Float[Array, "parameter point"]

# Where the exact model is this many times its surrogate, the rest is added and not multiplied: the
# surrogate's relative slopes say little about light that it lacks.
_LARGEST_GAIN = 10.0


class Point(NamedTuple):
    """Everything that is known at one parameter vector."""

    vector: Vector
    prediction: Curve
    jacobian: Jacobian
    residuals: Curve
    information: Curve  # the square root of the Fisher information in each predicted value
    chi2: Float[Array, ""]  # priors included
    gradient: Vector  # of χ²/2
    root: Float[Array, "parameter parameter"]  # rootᵀ root is the curvature of χ²/2
    norms: Vector  # the square root of the curvature along each parameter
    dispersion: Float[Array, ""]  # χ² per point: the variance of the residuals, in any units
    rounding: Float[Array, ""]  # the χ² that rounding errors in the model would cause alone

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return (self.chi2 < np.inf) & (self.norms < np.inf).all(-1)

    @property
    def sizes(self) -> Vector:
        """A change of each parameter that is large in whatever units it is likely to have."""
        return namespace(self.vector).maximum(abs(self.vector), 1)

    @property
    def blur(self) -> Float[Array, ""]:
        """What rounding does to χ²."""
        return (self.rounding * self.dispersion) ** 0.5

    @property
    def tie(self) -> Float[Array, ""]:
        """A difference in χ² that means nothing: a tenth of a standard error, or rounding."""
        return 0.1**2 * self.dispersion + self.blur + self.rounding


# Not an equinox Module, whose attributes and methods cost more than a step's arithmetic.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    model: Callable
    model_fingerprint: bytes  # so that jit compiles anew when a global of the model has changed
    layout: Layout
    observations: Observations
    lower: Vector
    upper: Vector
    prior_mean: Vector
    prior_weight: Vector  # 1/σ, and zero without a prior
    correction: tuple[Curve, Curve] | None = None  # the gain and offset of a surrogate

    def predict(self, vector: Vector) -> Curve:
        if not is_traced(vector):
            return self.expand(vector)[0]
        output = as_arrays("the model's output", self.model(self.layout.unflatten(vector)))
        gain, offset = self.correction or (1, 0)
        return gain * self.observations.flatten(output) + offset

    def expand(self, vector: Vector, differentiable: bool = True) -> tuple[Curve, Jacobian]:
        """The prediction and its slopes, which are zero at the points left out."""
        if is_traced(vector):
            evaluate = partial(value_and_slopes, self.model, self.layout)
            both = evaluate(vector) if differentiable else unfused(evaluate, vector)
        else:
            both = on_host(self.model, self.model_fingerprint, self.layout, vector)
        prediction = self.observations.flatten(both[0])
        jacobian = self.observations.flatten(both[1], len(vector))
        if self.correction is not None:
            gain, offset = self.correction
            prediction, jacobian = gain * prediction + offset, gain[None] * jacobian
        return prediction, self.observations.where_used(jacobian)

    def matched(self, vector: Vector, exact: Curve) -> Self:
        """With the model corrected, point by point, so that it gives `exact` at `vector`.

        An intensity is scaled, which keeps it positive and an amplitude exact. Other signals
        cross zero, so they are shifted.
        """
        xp = namespace(vector)
        rough, exact = map(self.observations.where_used, (self.predict(vector), exact))
        if self.observations.noise == "poisson":
            # A numerical solver rings about zero in its far tails, and no mean count is negative.
            exact = xp.where((exact < 0) & (rough >= 0), 0, exact)
            scaled = rough > 0
        else:
            scaled = (rough > 0) & ((rough >= 0) & (exact >= 0)).all()
        within = scaled & (exact < _LARGEST_GAIN * rough)
        gain = xp.where(scaled, _LARGEST_GAIN, xp.ones_like(rough))
        gain = xp.where(within, exact / xp.where(within, rough, 1), gain)
        offset = xp.where(within, 0, exact - gain * rough)
        return dataclasses.replace(self, correction=(gain, offset))

    def chi2(self, vector: Vector, mismatch: Mismatch) -> Float[Array, ""]:
        from_priors = (vector - self.prior_mean) * self.prior_weight
        return (mismatch.residuals**2).sum() + (from_priors**2).sum()

    def gradient(self, vector: Vector, from_data: Vector) -> Vector:
        """Of χ²/2, given the part of it that comes from the data."""
        return from_data + (vector - self.prior_mean) * self.prior_weight**2

    def linearise(self, vector: Vector) -> Point:
        prediction, jacobian = self.expand(vector, differentiable=False)
        mismatch = self.observations.mismatch(prediction)
        noise = 32 * np.finfo(vector.dtype).eps * prediction * mismatch.information
        chi2 = self.chi2(vector, mismatch)
        root = gram_root(self.weighted(jacobian, mismatch.weights))
        return Point(
            vector=vector,
            prediction=prediction,
            jacobian=jacobian,
            residuals=mismatch.residuals,
            information=mismatch.information,
            chi2=chi2,
            gradient=self.gradient(vector, matmul(jacobian, mismatch.slopes)),
            root=root,
            norms=row_norms(root.T),
            dispersion=chi2 / self.observations.count,
            rounding=self.observations.where_used(noise**2).sum(),
        )

    def blank_point(self, vector: Vector) -> Point:
        """Zeros with which a loop can begin, so that it holds the only copy of the model."""
        xp, size, points = namespace(vector), len(vector), len(self.observations.used)
        zero, row, curve, jacobian, root = (
            xp.zeros(shape, vector.dtype)
            for shape in ((), size, points, (size, points), (size, size))
        )
        return Point(row, curve, jacobian, curve, curve, zero, row, root, row, zero, zero)

    def weighted(self, jacobian: Jacobian, weights: Curve) -> Array:
        """A matrix A such that A Aᵀ is the curvature under these weights, priors included."""
        xp = namespace(jacobian)
        return xp.concatenate([jacobian * weights[None], xp.diag(self.prior_weight)], axis=1)

    def is_on_bound(self, point: Point) -> Flags:
        below, above = point.vector - self.lower, self.upper - point.vector
        return _is_negligible(point, namespace(below).minimum(below, above))

    def is_pinned(self, point: Point) -> Flags:
        """Which parameters are on the bound that the gradient presses them against."""
        below, above = point.vector - self.lower, self.upper - point.vector
        return _is_negligible(point, namespace(below).where(point.gradient > 0, below, above))

    def short_of_bounds(self, vector: Vector, target: Vector) -> Vector:
        """`target`, but at most half way from `vector` to a bound, where models often fail."""
        return namespace(target).clip(target, (vector + self.lower) / 2, (vector + self.upper) / 2)


def _is_negligible(point: Point, distances: Vector) -> Flags:
    """Whether each is below a hundredth of the error that its parameter would have alone.

    It must be short in itself too, or a parameter without a slope would count as on every bound.
    """
    resolution = 0.01 * (point.dispersion + point.rounding) ** 0.5
    short = (point.norms > 0) & (distances <= 0.01 * point.sizes)
    return (distances == 0) | (short & (distances * point.norms <= resolution))
