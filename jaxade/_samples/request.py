"""What is asked of a sample. It is checked here, once, for every solver."""

from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._checks import (
    FINITE,
    NON_NEGATIVE,
    Condition,
    Numbers,
    Requirement,
    all_hold,
    as_floats,
    require,
    require_shape,
)
from .._kernels.arrays import is_traced, namespace
from .sample import Sample, first_index, require_one_sample, thickness_of
from .stack import Stack

Incidence: TypeAlias = Numbers | Literal["diffuse"]

# Where light is counted, as the direction along z in which it leaves.
FRONT, INSIDE, BACK = -1, 0, 1

_TRANSFORMS = {"t": "frequency", "x": "fx", "y": "fy"}
_APERTURE = Requirement(lambda aperture: aperture > 0, "positive")
_FROM_OUTSIDE = Requirement(
    lambda polar: abs(polar) < np.pi / 2, "below π/2 in size: it is in radians, from the normal"
)


class DiffuseLight(NamedTuple):
    """Equal radiance from all directions. As a pytree without leaves, it is static under jit."""


class Request(NamedTuple):
    """The illumination, the detector, and where the light is wanted.

    A coordinate that is `None` is integrated over. `incidence` is (polar, azimuth) outside the
    sample, or `None` along the normal. Without an `aperture`, all light is detected.
    """

    beam: Array
    incidence: Array | DiffuseLight | None = None
    aperture: Array | None = None
    x: Array | None = None
    y: Array | None = None
    z: Array | None = None
    t: Array | None = None
    fx: Array | None = None
    fy: Array | None = None
    frequency: Array | None = None

    @property
    def coordinates(self) -> dict[str, Array]:
        """Those that were given, by name."""
        given = zip(self._fields[3:], self[3:], strict=True)
        return {name: value for name, value in given if value is not None}  # type: ignore[misc]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the signal."""
        return np.broadcast_shapes(*(c.shape for c in self.coordinates.values()))

    @property
    def is_lateral(self) -> bool:
        """Whether it resolves x or y, by position or by frequency."""
        return any(coordinate is not None for coordinate in (self.x, self.y, self.fx, self.fy))

    @property
    def is_inverted(self) -> bool:
        """Whether it asks for a time or a position, and not just totals and transforms."""
        return any(coordinate is not None for coordinate in (self.t, self.x, self.y))

    def compacted(self) -> "Request":
        """With each concrete coordinate cut to length 1 along the axes that only repeat it.

        That makes an open grid of a full mesh.
        """
        compact: dict[str, Any] = {}
        for name, values in self.coordinates.items():
            if values.ndim > 1 and values.size and not is_traced(values):
                compact[name] = values = np.asarray(values)  # type: ignore[assignment]
                for axis in range(values.ndim):
                    if ((first := compact[name].take([0], axis)) == compact[name]).all():
                        compact[name] = first
        return self._replace(**compact)

    @property
    def angles(self) -> Array | None:
        """(polar, azimuth) of an oblique beam, and `None` for any other light."""
        return None if isinstance(self.incidence, DiffuseLight) else self.incidence

    @property
    def conditions(self) -> list[Condition]:
        """What the illumination and the detector must satisfy."""
        polar = None if self.angles is None else self.angles[0]
        return [
            ("beam", self.beam, NON_NEGATIVE),
            ("incidence", self.angles, FINITE),
            ("The polar angle of incidence", polar, _FROM_OUTSIDE),
            ("aperture", self.aperture, _APERTURE),
        ]

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the `conditions` hold, for a request that is traced."""
        return all_hold(*self.conditions)


def make_request(
    sample: Sample,
    *,
    beam: Numbers = 0.0,
    incidence: Incidence = 0.0,
    aperture: Numbers | None = None,
    **coordinates: Any,
) -> Request:
    """Check a sample and the keywords of a signal, and bring them to one precision."""
    require_one_sample(sample)
    given = {name: value for name, value in coordinates.items() if value is not None}
    for name, transform in _TRANSFORMS.items():
        if name in given and transform in given:
            raise ValueError(
                f"Give {name} or {transform}, not both: {transform} replaces {name} by its "
                "Fourier transform."
            )
    *arrays, widths, opening = as_floats(sample.n_ext, **given, beam=beam, aperture=aperture)
    at = dict(zip(given, arrays, strict=True))
    require_shape("beam", widths, (), (2,))
    if opening is not None:
        require_shape("aperture", opening)
    request = Request(widths, _incidence(sample, incidence), opening, **at)
    require(*request.conditions)
    _require_entry(sample, request.angles)
    _require_broadcast({name: array.shape for name, array in at.items()})
    require(*((name, array, FINITE) for name, array in at.items()))
    if "z" in at:
        _require_inside(sample, at["z"])
    return request


def is_answerable(stack: Stack, request: Request) -> Bool[Array, "..."]:
    """What `make_request` demands, at each of the request's points, for input that is traced."""
    valid = all_hold(*stack.conditions) & request.is_valid()
    if request.angles is not None:
        valid &= stack.n_ext.ravel()[0] * abs(jnp.sin(request.angles[0])) < first_index(stack)
    for coordinate in request.coordinates.values():
        valid &= jnp.isfinite(coordinate)
    if request.z is not None:
        valid &= request.z >= 0
        if stack.thickness is not None:
            valid &= is_within(request.z, stack.thickness)
    return valid


def is_within(z: Any, thickness: Any) -> Any:
    """Whether z ≤ thickness, even if only one of the two was rounded to float32."""
    return z <= thickness * (1 + 2.0**-23)


def _require_broadcast(shapes: dict[str, tuple[int, ...]]) -> None:
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(
            f"The coordinates do not broadcast together: their shapes are {shapes}. "
            "For a grid, give each its own axis, as in x[:, None], y[None, :]."
        ) from None


def _incidence(sample: Sample, incidence: Incidence) -> Array | DiffuseLight | None:
    if isinstance(incidence, str):
        if incidence != "diffuse":
            raise ValueError(
                f'incidence must be an angle, (polar, azimuth) or "diffuse", got {incidence!r}.'
            )
        return DiffuseLight()
    if type(incidence) is float and incidence == 0:
        return None
    (angles,) = as_floats(sample.n_ext, incidence=incidence)
    require_shape("incidence", angles, (), (2,))
    xp = namespace(angles)
    angles = xp.asarray(angles)
    angles = angles if angles.ndim else xp.stack([angles, xp.zeros_like(angles)])
    return None if xp is np and angles[0] == 0 and np.isfinite(angles[1]) else angles


def _require_entry(sample: Sample, angles: Array | None) -> None:
    if angles is None or is_traced(angles, sample.n_ext, first_index(sample)):
        return
    outside, inside = float(np.ravel(sample.n_ext)[0]), float(first_index(sample))
    if outside * abs(np.sin(angles[0])) >= inside:
        raise ValueError(
            f"incidence of {angles[0]:.4g} rad cannot enter: from n = {outside:g} into "
            f"{inside:g}, all light beyond {np.arcsin(inside / outside):.4g} rad is reflected."
        )


def _require_inside(sample: Sample, z: Array) -> None:
    require(("z", z, NON_NEGATIVE))
    thickness = thickness_of(sample)
    if thickness is not None and not is_traced(thickness):
        thickness = np.asarray(thickness)
        inside = Requirement(
            lambda z: is_within(z, thickness), f"inside the slab, from 0 to {thickness} mm"
        )
        require(("z", z, inside))
