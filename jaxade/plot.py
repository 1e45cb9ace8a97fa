"""Pictures of results. They need matplotlib, which the `plot` extra installs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._checks import require_type
from ._fitting.containers import as_arrays
from ._fitting.result import FitResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["fit"]

_MAX_CURVES = 40


def fit(
    result: FitResult,
    x: Any = None,
    *,
    labels: Sequence[str] | None = None,
    xlabel: str | None = None,
    log: bool = True,
) -> "Figure":
    """Draw the data and the model, with the residuals below. Points left out of the fit are pale.

    Args:
        result: of one fit. Each row along the last axis of its data is a curve; for complex data,
            two curves.
        x: the abscissa, one array for all curves or in the structure of the data. By default the
            index.
        labels: a name for each curve.
        xlabel: by default "time (ns)" if `x` is given.
        log: whether the scale is logarithmic. Data with negative values always get a linear one.
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error

    require_type("result", result, FitResult)
    if np.ndim(result.converged):
        raise ValueError("This is a batch of fits. Pick one: jax.tree.map(lambda a: a[i], result).")
    curves = _curves(result, x)
    if len(curves) > _MAX_CURVES:
        raise ValueError(
            f"{len(curves)} curves are too many for one plot. "
            "Draw sums or slices of result.data, result.prediction and result.residuals."
        )
    if labels is not None and len(labels) != len(curves):
        raise ValueError(f"There are {len(curves)} curves, but {len(labels)} labels.")

    figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")
    colours = plt.get_cmap("tab10" if len(curves) <= 10 else "turbo", max(len(curves), 10))
    for i, (at, data, used, model, residuals) in enumerate(curves):
        dots: dict[str, Any] = {"color": colours(i), "ls": "", "marker": ".", "ms": 3}
        top.plot(at[used], data[used], label=None if labels is None else labels[i], **dots)
        top.plot(at[~used], data[~used], alpha=0.12, **dots)
        top.plot(at, np.where(used, model, np.nan), color="black", lw=0.8, zorder=3)
        bottom.plot(at[used], residuals[used], alpha=0.6, **dots)

    fitted = np.concatenate([data[used] for _, data, used, *_ in curves])
    if log and fitted.min() >= 0 and fitted.max() > 0:
        top.set_yscale("log")
        top.set_ylim(bottom=fitted[fitted > 0].min() / 2)
    if labels is not None:
        top.legend(frameon=False, markerscale=3, fontsize="small", ncols=1 + len(curves) // 8)
    title = f"reduced χ² = {float(result.reduced_chi2):.3g}" if result.noise_is_known else ""
    top.set(ylabel="data and model", title=title if result.converged else "did not converge")
    bottom.axhline(0, color="black", lw=0.8)
    bottom.set_xlabel(xlabel or ("index" if x is None else "time (ns)"))
    bottom.set_ylabel("residual (σ)" if result.noise_is_known else "residual")
    return figure


def _curves(result: FitResult, x: Any) -> list[tuple[np.ndarray, ...]]:
    """(abscissa, data, mask, model, residuals) for each curve."""
    parts = [
        jax.tree.leaves(t) for t in (result.data, result.mask, result.prediction, result.residuals)
    ]
    abscissas = jax.tree.leaves(as_arrays("x", x)) or [None]
    if len(abscissas) == 1:
        abscissas *= len(parts[0])
    curves: list[tuple[Any, ...]] = []
    for at, *arrays in zip(abscissas, *parts, strict=True):
        count = np.atleast_1d(arrays[0]).shape[-1]
        at = np.arange(count) if at is None else np.asarray(at)
        if at.shape != (count,):
            raise ValueError(f"x has shape {at.shape}, but a curve has {count} points.")
        for data, used, *rest in zip(*(np.reshape(a, (-1, count)) for a in arrays), strict=True):
            for part in (np.real, np.imag)[: 1 + np.iscomplexobj(data)]:
                curves.append((at, part(np.asarray(data)), np.asarray(used), *map(part, rest)))
    return curves
