"""Where diffusion theory gives no answer, and where it gives a poor one."""

from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool

from .._checks import warn
from .._kernels.arrays import broadcasting, is_traced, namespace, promote
from .._samples.request import Request
from .depth import Column
from .error_model import Profile, Waves, error_estimates

# Where the mean time or the width of the spot passes 10% of error, which totals do not show.
# docs/validity.md has the measurements. ℓ* = 3 Dzz/v, and κ² = μa v/Dzz.
MIN_OPTICAL_THICKNESS = 4.0  # L/ℓ*
MAX_ABSORPTION = 0.04  # μa ℓ*
MAX_BOUNDARY_DECAY = 0.7  # κ ze
MAX_ERROR = 0.1
# Likewise for all clear layers together, against x, y or t.
MAX_CLEAR_OVER_LENGTH = 0.3  # over ℓ*, for a reflected spot
MAX_CLEAR_OVER_DEPTH = 0.05  # over the scattering thickness, for other spots
MAX_CROSSING_OVER_TIME = 0.06  # over the median time asked for, and over the late decay time

# Measured lengths hold what the faces really do, but still go into the paper's boundary condition.
FaceKind: TypeAlias = Literal["paper", "measured", "exact"]

_EXACT = "solver=ja.RadiativeTransfer()"
_EXACT_FACES = "solver=ja.Diffusion(boundary=ja.RadiativeTransfer())"
_CAUSES = {
    "faces": "absorption or a wave that bends the fluence within the extrapolation length",
    "tilt": "its tilted axes",
    "anisotropy": "its anisotropy",
    "layers": "a thin layer, or the step between two layers",
    "clear": "light that spreads and echoes in its clear layers",
    "absorption": "absorption",
    "frequency": "the modulation frequency",
    "pattern": "the spatial frequency",
}


class ValidityWarning(UserWarning):
    """Diffusion theory is likely to be more than 10% off for this sample, or at this frequency."""


class _Limits(NamedTuple):
    optical_thickness: Any
    absorption: Any
    boundary_decay: Any


def faces_are_comparable(column: Column) -> Array:
    """Whether the middle of the extrapolated slab is inside the real one.

    If not, the slowest mode flows inwards at one face, and its late signal is negative.
    """
    assert column.thickness is not None
    return abs(column.ze_front - column.ze_back) < column.thickness


def require_an_answer(column: Column) -> None:
    """Raise if the paper's theory has none for one concrete slab."""
    _, z0, *ze, thickness = column
    if thickness is None:
        return
    if not z0 < thickness:
        raise ValueError(
            f"The source is deeper than the slab: z0 = {z0:.4g} mm, thickness = "
            f"{thickness:.4g} mm. Diffusion theory needs a thicker slab; pass {_EXACT}."
        )
    if not faces_are_comparable(column):
        raise ValueError(
            f"The extrapolation lengths of the two faces, {ze[0]:.4g} and {ze[1]:.4g} mm, "
            f"differ by more than the thickness, {thickness:.4g} mm. Diffusion theory needs a "
            f"thicker slab or closer values of n_ext; pass {_EXACT}."
        )


@partial(jax.jit, static_argnums=2)
@broadcasting()
def is_within_range(profile: Profile, request: Request, faces: FaceKind) -> Bool[Array, "..."]:
    """The verdict of `check_profile` at each frequency."""
    profile, request = promote((profile, request))
    limits = _limits(profile)
    reflected, transmitted = error_estimates(profile, Waves.of(request), is_exact=faces != "paper")
    return (
        (limits.optical_thickness >= MIN_OPTICAL_THICKNESS)
        & (limits.absorption <= MAX_ABSORPTION)
        & (limits.boundary_decay <= MAX_BOUNDARY_DECAY)
        & (sum(reflected.values()) <= MAX_ERROR)
        & (sum(transmitted.values()) <= MAX_ERROR)
    )


def check_profile(profile: Profile, request: Request, faces: FaceKind) -> None:
    """Warn about one concrete sample, at those of the request's frequencies that are concrete."""
    with np.errstate(all="ignore"):
        problem = _problem(profile, request, faces)
    if problem:
        warn(problem, ValidityWarning)


def check_clear_layers(profile: Profile, request: Request, is_reflected: bool) -> None:
    """Warn if they blur a signal against x, y or t. `error_estimates` covers the transforms."""
    length, depth = 3 * profile.diffusion[0, 2, 2] / profile.speed[0], profile.thickness.sum()
    most = np.inf
    if request.x is not None or request.y is not None:
        is_near = is_reflected or depth == np.inf
        most = MAX_CLEAR_OVER_LENGTH * length if is_near else MAX_CLEAR_OVER_DEPTH * depth
    if request.t is not None:
        width = (profile.thickness / np.sqrt(profile.diffusion[:, 2, 2])).sum()
        time = (width * (1 + profile.ze.sum() / depth) / np.pi) ** 2
        t = np.zeros(0) if is_traced(request.t) else np.asarray(request.t)
        time = min(time, np.median(t[t > 0])) if (t > 0).any() else time
        most = min(most, MAX_CROSSING_OVER_TIME * time * profile.speed[0])
    if profile.clear > most:
        warn(
            f"Diffusion theory may be more than {MAX_ERROR:.0%} off at these points, for "
            f"{_CAUSES['clear']}: they are {profile.clear:.3g} mm thick, and it holds up to "
            f"{most:.2g} mm. Pass {_EXACT}.",
            ValidityWarning,
        )


def _problem(profile: Profile, request: Request, faces: FaceKind) -> str:
    limits, is_exact = _limits(profile), faces == "exact"
    if limits.optical_thickness < MIN_OPTICAL_THICKNESS:
        problem = (
            f"The slab is too thin for diffusion theory: {limits.optical_thickness:.2g} transport "
            f"lengths, where it needs {MIN_OPTICAL_THICKNESS:g}. Pass {_EXACT}."
        )
    elif limits.absorption > MAX_ABSORPTION * (1 + is_exact):
        problem = (
            f"The medium is too absorbing for diffusion theory: mua times the transport length is "
            f"{limits.absorption:.2g}, above {MAX_ABSORPTION * (1 + is_exact):g}. Pass {_EXACT}."
        )
    elif limits.boundary_decay > MAX_BOUNDARY_DECAY and not is_exact:
        problem = (
            f"The medium is too absorbing for the boundary condition of diffusion theory: ze is "
            f"{limits.boundary_decay:.2g} attenuation lengths, above {MAX_BOUNDARY_DECAY:g}. Pass "
            f"{_EXACT}, or if it absorbs weakly {_EXACT_FACES}."
        )
    else:
        known = (None if is_traced(f) else f for f in (request.fx, request.fy, request.frequency))
        problem = _estimated_problem(profile, Waves.of_frequencies(*known), faces != "paper")
    return problem


def _estimated_problem(profile: Profile, waves: Waves, is_exact: bool) -> str:
    estimates = error_estimates(profile, waves, is_exact=is_exact)
    for signal, terms in zip(("reflectance", "transmittance"), estimates, strict=True):
        if np.any(sum(terms.values()) > MAX_ERROR):
            cause = max(terms, key=lambda name: np.max(terms[name]))
            mended = error_estimates(profile, waves, is_exact=True)
            would_do = not is_exact and all(np.all(sum(t.values()) <= MAX_ERROR) for t in mended)
            return (
                f"Diffusion theory may be more than {MAX_ERROR:.0%} off in the {signal} of this "
                f"sample, mostly for {_CAUSES[cause]}. Pass {_EXACT}"
                + (f", or the quicker {_EXACT_FACES}." if would_do else ".")
            )
    return ""


def _limits(profile: Profile) -> _Limits:
    xp = namespace(profile)
    lengths = 3 * profile.diffusion[:, 2, 2] / profile.speed
    depths = profile.thickness / lengths
    # A layer's absorption counts once it is thick enough to matter.
    absorption = profile.mua * lengths * xp.minimum(depths, 1)
    decay = xp.sqrt(3 * profile.mua / lengths) * xp.minimum(depths, 1)
    behind = xp.where(depths[-1] < np.inf, decay[-1] * profile.ze[1], 0)
    return _Limits(depths.sum(), absorption.max(), xp.maximum(decay[0] * profile.ze[0], behind))
