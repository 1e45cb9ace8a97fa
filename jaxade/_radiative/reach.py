"""Whether a rule is fine enough for a sample, as far as its values are known."""

import math

import jax
import numpy as np

from .._checks import warn
from .._coefficients.quadrature import QuadratureWarning
from .._kernels.arrays import is_traced
from .._media.medium import Medium
from .._samples.domains import Wave
from .._samples.request import Request
from .._samples.stack import Stack
from .resolution import DEFAULT_WAVENUMBER, Resolution

MAX_OPTICAL_THICKNESS = 1e8  # beyond it, the doublings run out


def check_reach(rule: Resolution, stack: Stack, request: Request) -> None:
    """Warn if a concrete layer is beyond the range of the rule, and name the rule to use."""
    wave = Wave() if is_traced(request.fx, request.fy, request.frequency) else Wave.of(request)
    needs = np.array([1.0, 0.0, 0.0])
    for i, layer in enumerate(stack.layers):
        medium = layer.medium
        if not isinstance(medium, Medium) or is_traced(medium.mus, medium.phase):
            continue
        medium = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), medium)
        least, _, most = np.linalg.eigvalsh(medium.tensor.astype(float))
        needs = np.maximum(
            needs, (most / least, medium.phase.sharpness, _wavenumber(medium, least, wave))
        )
        is_known = layer.thickness is not None and not is_traced(layer.thickness)
        if is_known and most * np.asarray(layer.thickness) > MAX_OPTICAL_THICKNESS:
            raise ValueError(
                f"Layer {i} is more than {MAX_OPTICAL_THICKNESS:g} free paths thick, which the "
                "solver cannot double up to. Make it a half-space."
            )
    # A margin for rounding, so that a rule never warns of the range that it was made for.
    error = rule.error_bound(*(needs * (1 - 1e-6)))
    if error > rule.rtol:
        warn(_message(rule, *needs), QuadratureWarning)


def _wavenumber(medium: Medium, least: float, wave: Wave) -> float:
    """Radians of the wave in a transport length, along the clearest axis."""
    if all(part is None for part in wave) or is_traced(medium):
        return 0.0
    qx, qy, rate = (np.asarray(0 if part is None else part) for part in wave)
    radians = np.max(np.hypot(qx, qy) + abs(rate) / medium.speed, initial=0)
    return float(radians / (least * (1 - max(float(medium.g), 0)) + medium.mua))


def _message(rule: Resolution, anisotropy: float, g: float, wavenumber: float) -> str:
    arguments = {"anisotropy": math.ceil(anisotropy - 1e-4), "g": math.ceil(g * 1e3 - 1e-2) / 1e3}
    arguments |= {"rtol": rule.rtol}
    if wavenumber > DEFAULT_WAVENUMBER:
        arguments["wavenumber"] = math.ceil(wavenumber)
    problem = (
        f"This sample (anisotropy {anisotropy:.3g}, g = {g:.3g}"
        + (f", {wavenumber:.3g} radians of the wave in a transport length" if wavenumber else "")
        + f") is beyond the range of its rule, and the error may exceed rtol = {rule.rtol:g}. "
    )
    try:
        type(rule).for_accuracy(**arguments)
    except ValueError as error:
        return f"{problem}ja.RadiativeTransfer.for_accuracy has none for it. {error}"
    call = ", ".join(f"{name}={value:g}" for name, value in arguments.items())
    return f"{problem}Pass solver=ja.RadiativeTransfer.for_accuracy({call})."
