"""The outcome of a fit."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._kernels.arrays import is_traced
from .report import describe, describe_batch
from .staging import row


class FitResult(eqx.Module):
    """What `ja.fit` found. Print it for a table and any cautions.

    Attributes:
        params, stderr: the values and their standard errors, both shaped like `start`. The error
            of a parameter that the data cannot determine is infinite.
        covariance: over the flattened parameters, in the order of `names`.
        converged: whether the optimum was reached to within a tenth of a standard error.
        at_bound, undetermined: a flag for each parameter, shaped like `start`.
        combinations: each non-zero row is a direction in the flattened parameters along which the
            data say next to nothing.
        chi2, dof: the sum of squared residuals (for counts, the deviance) and its expected value.
        error_scale: the factor by which the errors were widened because χ² is too high for the
            stated noise. For Gaussian noise without `sigma`, the estimate of `sigma`.
        data, mask, prediction, residuals: shaped like the data. Residuals are data less model in
            standard deviations, and zero where the mask is False.
        steps: the number of steps tried on the way to this optimum.
        lost_signal: whether the fit ended where the model misses the data and no longer responds
            to some parameter. Such a fit has not converged.
        evaluations: with a `surrogate`, how often the exact model was evaluated.
        runners_up: with `restarts`, what `rivals` and `rival_count` are read from.
    """

    params: Any
    stderr: Any
    covariance: Float[Array, "parameter parameter"]
    converged: Bool[Array, ""]
    at_bound: Any
    undetermined: Any
    combinations: Float[Array, "parameter parameter"]
    chi2: Float[Array, ""]
    dof: Float[Array, ""]
    error_scale: Float[Array, ""]
    data: Any
    mask: Any
    prediction: Any
    residuals: Any
    steps: Int[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    noise_is_known: bool = eqx.field(static=True)
    noise: str | None = eqx.field(static=True, default=None)
    lost_signal: Bool[Array, ""] | None = None
    evaluations: Int[Array, ""] | None = None
    runners_up: tuple["FitResult", Bool[Array, " restart"]] | None = None

    @property
    def reduced_chi2(self) -> Float[Array, ""]:
        """Near 1 if the model and the stated noise describe the data."""
        return self.chi2 / jnp.where(self.dof > 0, self.dof, jnp.nan)

    @property
    def rivals(self) -> tuple["FitResult", ...]:
        """The other optima that `restarts` found and that fit about as well, the best first."""
        if self.runners_up is None:
            return ()
        others, is_rival = self.runners_up
        if is_traced(is_rival) or is_rival.ndim != 1:
            raise ValueError(
                "The number of rivals differs from fit to fit, so .rivals needs one concrete "
                "result. Use .rival_count, or pick a fit: jax.tree.map(lambda a: a[i], result)."
            )
        rows = [row(others, k) for k in np.flatnonzero(is_rival)]
        return tuple(one.replace(data=self.data, mask=self.mask) for one in rows)

    @property
    def rival_count(self) -> Int[Array, ""]:
        """`len(self.rivals)` as an array, under `jax.jit` and `jax.vmap` too."""
        if self.runners_up is None:
            return jnp.zeros_like(self.steps)
        return self.runners_up[1].sum(-1)

    def replace(self, **fields: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **fields)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.converged, jax.Array | np.ndarray | np.bool):
            return f"FitResult({', '.join(self.names)})"
        return describe_batch(self) if self.converged.ndim else describe(self)
