"""Pictures of results. They need matplotlib, which the `plot` extra installs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._checks import FINITE, INCREASING, Numbers, as_floats, require, require_shape, require_type
from ._fitting.containers import as_arrays
from ._fitting.result import FitResult
from ._media.medium import Medium, require_one_medium

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["fit", "scattering", "spot"]

_MAX_CURVES = 40
_DECADES = 4  # below its peak, on a logarithmic image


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
    plt = _pyplot()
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


def spot(
    image: Numbers,
    x: Numbers,
    y: Numbers,
    *,
    covariance: Numbers | None = None,
    centre: Numbers | None = None,
    log: bool = False,
    label: str = "signal",
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw a spot, with the ellipse that lies one standard deviation from its centre.

    Args:
        image: real values with axes (x, y), as a signal at `x[:, None], y[None, :]` has.
        x, y: the increasing centres of the pixels, in mm.
        covariance, centre: in mm² with shape (2, 2), and in mm with shape (2,), as
            `ja.lateral_covariance` and `ja.lateral_mean` give. By default they are the moments of
            the image, which cropping makes too small and a background too large.
        log: whether the colours are logarithmic, over four decades.
        label: of the colour bar.
        ax: the axes to draw on. By default a new figure's.

    Examples:
        >>> slab = ja.Slab(ja.Medium((12.0, 8.0, 5.0), g=0.85, mua=0.01, n=1.4), 20.0)
        >>> line = np.linspace(-40, 40, 81)
        >>> image = ja.transmittance(slab, x=line[:, None], y=line[None, :], t=1.0)
        >>> figure = ja.plot.spot(image, line, line, covariance=ja.lateral_covariance(slab, 1.0))
    """
    plt = _pyplot()
    values, across, up = map(np.asarray, as_floats(image=image, x=np.ravel(x), y=np.ravel(y)))
    if values.shape != (len(across), len(up)) or min(values.shape) < 2:
        raise ValueError(
            f"image must have the axes (x, y) and two pixels or more along each. It has shape "
            f"{values.shape}, for {len(across)} values of x and {len(up)} of y."
        )
    require(("x", across, INCREASING), ("y", up, INCREASING), ("image", values, FINITE))
    light = values * np.gradient(across)[:, None] * np.gradient(up)
    if not light.sum() > 0:
        raise ValueError(f"image holds no light: its integral is {light.sum():g}.")
    points = np.stack(np.meshgrid(across, up, indexing="ij")).reshape(2, -1)
    shares = light.ravel() / light.sum()
    mean = points @ shares
    if covariance is None:
        covariance = (points - mean[:, None]) * shares @ (points - mean[:, None]).T
    outline = _ellipse(mean if centre is None else centre, covariance)

    ax = ax or plt.subplots(layout="constrained")[1]
    floor = values.max() / 10**_DECADES if log else 0
    colours: dict[str, Any] = {"cmap": "magma", "norm": "log" if log else "linear", "vmin": floor}
    mesh = ax.pcolormesh(across, up, np.maximum(values, floor).T, rasterized=True, **colours)
    ax.plot(*outline, color="cyan", lw=1.2, ls="--", scalex=False, scaley=False)
    ax.set(xlabel="x (mm)", ylabel="y (mm)", aspect=1)
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    return ax.figure  # type: ignore[return-value]


def scattering(medium: Medium, *, ax: "Axes | None" = None) -> "Figure":
    """Draw μs(ŝ) in 1/mm against the direction of travel, in the planes xy, xz and yz.

    Each angle is counted from the plane's first axis towards its second.

    Args:
        medium: one concrete `Medium`.
        ax: polar axes to draw on. By default a new figure's.

    Examples:
        >>> figure = ja.plot.scattering(ja.Medium((12.0, 8.0, 5.0)))
    """
    plt = _pyplot()
    require_one_medium(medium)
    ax = ax or plt.subplots(subplot_kw={"projection": "polar"}, layout="constrained")[1]
    if ax.name != "polar":
        raise ValueError('ax must be polar, as from figure.add_subplot(projection="polar").')
    angles = np.linspace(0, 2 * np.pi, 361)
    s, tensor = np.stack([np.cos(angles), np.sin(angles)]), np.asarray(medium.tensor)
    for (i, j), style in zip(((0, 1), (0, 2), (1, 2)), ("-", "--", ":"), strict=True):
        mus = (s * (tensor[np.ix_((i, j), (i, j))] @ s)).sum(0)
        ax.plot(angles, mus, style, lw=2, label=f"{'xyz'[i]} → {'xyz'[j]}")
    ax.set(title="μs(ŝ) in 1/mm", ylim=(0, None))
    ax.yaxis.set_major_locator(plt.MaxNLocator(4))
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=3)
    return ax.figure  # type: ignore[return-value]


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt


def _ellipse(centre: Numbers, covariance: Numbers) -> np.ndarray:
    """Its x and y, shape (2, point)."""
    middle, spread = map(np.asarray, as_floats(centre=centre, covariance=covariance))
    require_shape("centre", middle, (2,))
    require_shape("covariance", spread, (2, 2))
    require(("centre", middle, FINITE), ("covariance", spread, FINITE))
    variances, axes = np.linalg.eigh(spread)
    if variances[0] < -1e-6 * variances[1]:
        raise ValueError(
            f"The covariance has a negative variance, {variances[0]:g} mm². For an image with "
            "negative pixels, pass covariance=."
        )
    angles = np.linspace(0, 2 * np.pi, 181)
    return middle[:, None] + axes * np.sqrt(abs(variances)) @ [np.cos(angles), np.sin(angles)]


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
