"""What is asked of a sample. It is checked here, once, for every solver."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from .._checks import (
    FINITE,
    NON_NEGATIVE,
    Numbers,
    Requirement,
    all_hold,
    as_floats,
    require,
    require_shape,
)
from .._kernels.arrays import is_traced
from .homogeneous import Sample, Slab, require_one_sample

# Where light is counted, as the direction along z in which it leaves.
FRONT, INSIDE, BACK = -1, 0, 1

_TRANSFORMS = {"t": "frequency", "x": "fx", "y": "fy"}


class Request(NamedTuple):
    """The beam, and where its light is wanted. A coordinate that is `None` is integrated over."""

    beam: Array
    x: Array | None = None
    y: Array | None = None
    z: Array | None = None
    t: Array | None = None
    fx: Array | None = None
    fy: Array | None = None
    frequency: Array | None = None

    def is_valid(self) -> Bool[Array, ""]:
        """What `make_request` demands of the beam, for one that is traced."""
        return all_hold(("beam", self.beam, NON_NEGATIVE))


def make_request(sample: Sample, *, beam: Numbers = 0.0, **coordinates: Any) -> Request:
    """Check a sample and the keywords of a signal, and bring them to one precision."""
    require_one_sample(sample)
    given = {name: value for name, value in coordinates.items() if value is not None}
    for name, transform in _TRANSFORMS.items():
        if name in given and transform in given:
            raise ValueError(
                f"Give {name} or {transform}, not both: {transform} replaces {name} by its "
                "Fourier transform."
            )
    *arrays, widths = as_floats(sample.n_ext, **given, beam=beam)
    require_beam(widths)
    at = dict(zip(given, arrays, strict=True))
    _require_broadcast({name: array.shape for name, array in at.items()})
    require(*((name, array, FINITE) for name, array in at.items()))
    if "z" in at:
        _require_inside(sample, at["z"])
    return Request(widths, **at)


def require_beam(widths: Array) -> None:
    """One standard deviation, or one along x and one along y."""
    require_shape("beam", widths, (), (2,))
    require(("beam", widths, NON_NEGATIVE))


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


def _require_inside(sample: Sample, z: Array) -> None:
    require(("z", z, NON_NEGATIVE))
    if isinstance(sample, Slab) and not is_traced(sample.thickness):
        thickness = np.asarray(sample.thickness)
        inside = Requirement(
            lambda z: is_within(z, thickness), f"inside the slab, from 0 to {thickness} mm"
        )
        require(("z", z, inside))
