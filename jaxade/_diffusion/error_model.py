"""An estimate of the error of diffusion theory, from the sample's own numbers.

Each term is the leading order of one thing that the theory leaves out. Their weights were fitted to
random samples against the radiative solver, so that the sum is seldom too small near 10%;
`benchmarks/verdicts.py` tries it on others.
"""

from typing import Any, NamedTuple

import numpy as np

from .._kernels.arrays import namespace
from .._samples.request import Request


class Profile(NamedTuple):
    """The scattering layers of a sample, each array over them, in mm and ns."""

    thickness: Any  # infinite for a half-space
    diffusion: Any
    speed: Any
    mua: Any
    z0: Any  # one number
    ze: Any  # (front, back)
    clear: Any = np.float32(0)  # the thickness of all clear layers


class Waves(NamedTuple):
    """Angular frequencies that broadcast, with a last axis for the layers."""

    qx: Any
    qy: Any
    omega: Any

    @classmethod
    def of(cls, request: Request) -> "Waves":
        return cls.of_frequencies(request.fx, request.fy, request.frequency)

    @classmethod
    def of_frequencies(cls, *parts: Any) -> "Waves":
        xp = namespace(parts)
        return cls(*(0.0 if f is None else 2 * np.pi * xp.asarray(f)[..., None] for f in parts))


# (cause, term): its weight in the error of the reflectance and of the transmittance.
_WEIGHTS = {
    ("faces", "bent"): (1.3, 0.17),
    ("tilt", "mirror"): (0.083, 0.17),
    ("tilt", "offset"): (0.011, 0.088),
    ("anisotropy", "oblate"): (0.0042, 0.023),
    ("layers", "step"): (0.079, 0.097),
    ("layers", "thin"): (0.12, 0.022),
    ("clear", "blur"): (4.5, 6.0),  # of a wave, on its round trips through glass
    ("absorption", "face"): (0.61, 0.53),
    ("frequency", "face"): (0.57, 0.53),
    ("pattern", "face"): (0.16, 0.2),
    ("absorption", "depth"): (0.0, 0.29),
    ("frequency", "depth"): (0.0, 0.21),
    ("pattern", "depth"): (0.0, 0.00023),  # without absorption, a pattern's decay is exact
}
# What exact faces remove, and the share that they leave of the terms at the faces.
_OF_THE_FACES = "faces", "tilt", "anisotropy"
_LEFT_BY_EXACT_FACES = 0.4
_OPAQUE = 46.0  # attenuation lengths, behind which T is below 1e-20 and its error is no news


def error_estimates(profile: Profile, waves: Waves, *, is_exact: bool) -> tuple[dict, dict]:
    """The relative errors of the reflectance and the transmittance, split by cause."""
    estimates: tuple[dict, dict] = {}, {}
    for signal, terms in enumerate(_terms(profile, waves)):
        for (cause, name), term in terms.items():
            weight = _WEIGHTS[cause, name][signal]
            if is_exact and name not in ("depth", "blur"):
                weight *= 0 if cause in _OF_THE_FACES or name == "step" else _LEFT_BY_EXACT_FACES
            estimates[signal][cause] = estimates[signal].get(cause, 0) + weight * term
    return estimates


def _terms(profile: Profile, waves: Waves) -> tuple[dict, dict]:
    xp = namespace(profile, waves)
    qx, qy, omega = waves
    d = 3 * profile.diffusion / profile.speed[:, None, None]  # transport lengths
    xx, yy, length, xy, xz, yz = (
        d[:, i, j] for i, j in ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
    )
    is_bounded = profile.thickness[-1] < np.inf
    thickness = xp.where(profile.thickness < np.inf, profile.thickness, 1e6 * length)

    along = xx * qx * qx + 2 * xy * qx * qy + yy * qy * qy
    sheared = (xz * qx + yz * qy) ** 2 / length
    kappa = xp.sqrt((3 * (profile.mua + 1j * omega / profile.speed) + along - sheared) / length)
    # The small parameters of the theory: absorption and radians in a transport length, squared.
    absorption, frequency = profile.mua * length, abs(omega) * length / profile.speed
    pattern = along * xp.maximum(length, along / xp.maximum(qx * qx + qy * qy, 1e-30))
    # The squared correlation of sideways and downward motion, and how far z differs from x and y.
    tilt = (yy * xz * xz - 2 * xy * xz * yz + xx * yz * yz) / ((xx * yy - xy * xy) * length)
    oblateness = xp.log((xx + yy) / (2 * length))

    fading = kappa.real * thickness
    tops = xp.cumsum(thickness / length) - thickness / length
    is_reached = xp.exp(-2 * (xp.cumsum(fading, -1) - fading))
    share = is_reached * -xp.expm1(-2 * fading - thickness / length / 3) / (1 + tops / 3)

    def at_face(side: int) -> tuple[Any, Any]:
        """Extrapolation over the Robin condition, less 1; and the share that the face reflects."""
        x = kappa[..., side] * profile.ze[side]
        return abs((1 + xp.exp(-2 * x)) * (1 + x) / 2 - 1), abs(
            1 - 0.67 * length[side] / profile.ze[side]
        )

    (bent, mirror), (bent_behind, mirror_behind) = at_face(0), at_face(-1)
    steps = abs(xp.diff(oblateness)) + tilt[1:] + tilt[:-1]
    passes = 1 / (1 + tops[1:] / 3)
    thin = xp.exp(-thickness / length / 2)[:-1] * (
        abs(xp.diff(xp.log(length))) + steps + abs(xp.diff(xp.log(profile.speed))) * 5
    )
    lost = xp.minimum(
        abs(kappa[..., 0]) * (profile.z0 + profile.ze[0]) + 3 / (thickness / length).sum(), 1
    )
    offset = xp.sqrt(xp.maximum(sheared * length, 0))
    radians = xp.sqrt(qx * qx + qy * qy + 0 * length) + 1.3 * abs(omega) / profile.speed
    glass = radians[..., 0] * profile.clear
    small = {
        "absorption": absorption + 0 * pattern,
        "frequency": frequency + 0 * pattern,
        "pattern": pattern,
    }

    reflected = {
        ("faces", "bent"): bent,
        ("tilt", "mirror"): tilt[0] * mirror * lost,
        ("tilt", "offset"): offset[..., 0],
        ("anisotropy", "oblate"): oblateness[0] ** 2 * lost,
        ("layers", "step"): (steps * is_reached[..., 1:] * passes).sum(-1) * lost,
        ("layers", "thin"): (thin * is_reached[..., 1:]).sum(-1) * lost,
        ("clear", "blur"): glass**2,
        **{(cause, "face"): (value * share).sum(-1) for cause, value in small.items()},
    }
    transmitted = {
        ("faces", "bent"): bent + bent_behind,
        ("tilt", "mirror"): tilt[0] * mirror + tilt[-1] * mirror_behind,
        ("tilt", "offset"): offset.sum(-1),
        ("anisotropy", "oblate"): oblateness[0] ** 2,
        ("layers", "step"): steps.sum(),
        ("layers", "thin"): thin.sum(),
        ("clear", "blur"): glass**2,
        **{(cause, "face"): value[..., 0] + value[..., -1] for cause, value in small.items()},
        **{
            (cause, "depth"): (value * abs(kappa) * thickness).sum(-1)
            for cause, value in small.items()
        },
    }
    is_seen = is_bounded & (fading.sum(-1) < _OPAQUE)
    return reflected, {key: term * is_seen for key, term in transmitted.items()}
