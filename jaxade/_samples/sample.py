"""What all kinds of sample have in common."""

from typing import Any

import numpy as np

from .._checks import require, require_shape
from .._media.medium import MacroscopicMedium, Medium, require_one_medium
from .homogeneous import HalfSpace, Slab
from .stack import Layer, Stack, require_one_stack

Sample = Slab | HalfSpace | Stack


def require_one_sample(sample: Sample) -> None:
    """Refuse a batch, such as vmap returns, and bad values in a sample rebuilt as a pytree."""
    if isinstance(sample, Stack):
        require_one_stack(sample)
    elif isinstance(sample, Slab | HalfSpace):
        require_one_medium(sample.medium, Medium, MacroscopicMedium)
        if np.ndim(thickness_of(sample)):
            require_shape("thickness", thickness_of(sample))
        if isinstance(sample.medium, MacroscopicMedium):
            require(*sample.medium.conditions)
    else:
        raise TypeError(
            f"sample must be a ja.Slab or ja.HalfSpace, got {type(sample).__name__}. "
            "Layers go in a ja.Stack."
        )
    require_shape("n_ext", sample.n_ext, (), (2,))
    require(*sample.conditions)


def thickness_of(sample: Sample) -> Any:
    """The depth of the back face in mm, or `None` if there is none."""
    return None if isinstance(sample, HalfSpace) else sample.thickness


def first_index(sample: Sample) -> Any:
    """The refractive index just behind the lit face."""
    return (sample.layers[0] if isinstance(sample, Stack) else sample).medium.n


def as_stack(sample: Sample) -> Stack:
    """The same sample as layers. It must not be of a `MacroscopicMedium`."""
    if isinstance(sample, Stack):
        return sample
    layer = Layer(sample.medium, thickness_of(sample))  # type: ignore[arg-type]
    return Stack([layer], sample.n_ext, quadrature=sample.quadrature)


def as_slab(sample: Sample) -> Sample:
    """A stack of one scattering layer as a `Slab` or a `HalfSpace`, and any other as it is."""
    if not isinstance(sample, Stack) or len(sample.layers) > 1:
        return sample
    medium, thickness = sample.layers[0].medium, sample.layers[0].thickness
    if not isinstance(medium, Medium):
        return sample
    if thickness is None:
        return HalfSpace(medium, sample.n_ext, quadrature=sample.quadrature)
    return Slab(medium, thickness, sample.n_ext, quadrature=sample.quadrature)
