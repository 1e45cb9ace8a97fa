"""Whether a rule is fine enough for a sample, as far as its values are known."""

import math
from typing import Any

import jax
import numpy as np

from .._checks import warn
from .._coefficients.quadrature import QuadratureWarning
from .._kernels.arrays import is_traced
from .._media.medium import SPEED_OF_LIGHT, Medium
from .._samples.request import Request
from .._samples.stack import Stack
from .resolution import DEFAULT_WAVENUMBER, Resolution

MAX_OPTICAL_THICKNESS = 1e8  # beyond it, the doublings run out
# A finer wave crosses a layer nearly straight, so that its phase over the whole depth counts.
_DIFFUSE_WAVENUMBER = 0.25
_RADIANS_IN_CLEAR_LAYER = 1.0  # across it, that are as hard as one radian per transport length


def check_reach(
    rule: Resolution, stack: Stack, request: Request, *, is_reflected: bool, slack: float = 1.0
) -> None:
    """Warn if a concrete layer is beyond the range of the rule, and name the rule to use.

    `slack` times the rule's anisotropy is let pass.
    """
    stack, request = jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a), (stack, request))
    anisotropy, g, wavenumber, radians = 1.0, 0.0, 0.0, 0.0
    for i, layer in enumerate(stack.layers):
        medium = layer.medium
        is_known = layer.thickness is not None and not is_traced(layer.thickness)
        thickness = float(layer.thickness) if is_known else 0.0  # type: ignore[arg-type]
        per_mm = _radians_per_mm(request, medium.n)
        if not isinstance(medium, Medium):
            wavenumber = max(wavenumber, per_mm * thickness / _RADIANS_IN_CLEAR_LAYER)
        elif not is_traced(medium.mus, medium.phase):
            least, _, most = np.linalg.eigvalsh(medium.tensor.astype(float))
            anisotropy, g = max(anisotropy, most / least), max(g, medium.phase.sharpness)
            loss = least * (1 - max(float(medium.g), 0)) + (
                0 if is_traced(medium.mua) else medium.mua
            )
            wavenumber = max(wavenumber, float(per_mm / loss))
            radians += per_mm * thickness if per_mm > _DIFFUSE_WAVENUMBER * loss else 0
            if most * thickness > MAX_OPTICAL_THICKNESS:
                raise ValueError(
                    f"Layer {i} is more than {MAX_OPTICAL_THICKNESS:g} free paths thick, which the "
                    "solver cannot double up to. Make it a half-space."
                )
    if not is_reflected:
        wavenumber = max(wavenumber, radians / 2)
    # A margin for rounding, so that a rule never warns of the range that it was made for.
    if rule.error_bound(max(anisotropy / slack, 1) * (1 - 1e-6), g - 1e-6, wavenumber) > rule.rtol:
        warn(_message(rule, anisotropy, g, wavenumber), QuadratureWarning)


def _radians_per_mm(request: Request, index: Any) -> float:
    """Those of the finest concrete wave."""
    parts = request.fx, request.fy, request.frequency
    if all(part is None for part in parts):
        return 0.0
    fx, fy, frequency = (np.asarray(0 if p is None or is_traced(p) else p) for p in parts)
    slowness = (1 if is_traced(index) else index) / SPEED_OF_LIGHT
    return 2 * np.pi * float(np.max(np.hypot(fx, fy) + abs(frequency) * slowness, initial=0))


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
