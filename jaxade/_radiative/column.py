"""A sample as arrays over its layers, which is how the solver loops over them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kernels.arrays import namespace
from .._media.medium import SPEED_OF_LIGHT, Medium
from .._samples.stack import Stack, Symmetry

# The forward lobe of a beam has faded at this n sin θ outside the aperture.
_HALO = 0.45


def aperture_indices(aperture: Any, front: Any, back: Any) -> tuple[Any, Any]:
    """The aperture bounds the rays that count, just as an index bounds those that exist.

    A narrow one also needs a cone around it. That holds the rest of the forward lobe, which would
    otherwise ring through the wide band beside it.
    """
    xp = namespace(aperture, front, back)
    widest = xp.maximum(front, back)
    aperture = widest if aperture is None else xp.where(aperture < widest, aperture, widest)
    return aperture, xp.where(aperture < _HALO * widest, aperture + _HALO * widest, aperture)


class Column(eqx.Module):
    """The layers from the lit face down. A clear one has a tensor of zeros.

    `indices` lists the outside in front, the layers, the outside behind, and the two
    `aperture_indices`. A position in that list is called a place, so layer j has place j + 1.
    """

    indices: Float[Array, " place"]
    thickness: Float[Array, " layer"]  # 0 for a half-space
    tensor: Float[Array, "layer 3 3"]
    moments: Float[Array, "layer degree"]
    mua: Float[Array, " layer"]
    scattering: tuple[int, ...] = eqx.field(static=True)  # the layers that are not clear
    symmetry: Symmetry = eqx.field(static=True)
    is_bounded: bool = eqx.field(static=True)

    @classmethod
    def of(cls, stack: Stack, aperture: Array | None, degree: int) -> "Column":
        """With the Legendre moments from 0 to `degree`."""
        zero = jnp.zeros((), stack.n_ext.dtype)
        media = [layer.medium for layer in stack.layers]
        turbid = {j: medium for j, medium in enumerate(media) if isinstance(medium, Medium)}

        def optics(j: int) -> tuple[Array, Array, Array]:
            if j not in turbid:
                return jnp.full((3, 3), zero), jnp.full(degree + 1, zero), zero
            medium = turbid[j]
            return medium.tensor, medium.phase.moments_at(np.arange(degree + 1)), medium.mua

        front, back = jnp.broadcast_to(stack.n_ext, (2,))
        is_bounded = stack.layers[-1].thickness is not None
        back = back if is_bounded else media[-1].n
        tensor, moments, mua = map(jnp.stack, zip(*map(optics, range(len(media))), strict=True))
        return cls(
            jnp.stack(
                [
                    front,
                    *(medium.n for medium in media),
                    back,
                    *aperture_indices(aperture, front, back),
                ]
            ),
            jnp.stack([zero if lay.thickness is None else lay.thickness for lay in stack.layers]),
            tensor,
            moments,
            mua,
            scattering=tuple(turbid),
            symmetry=stack.symmetry,
            is_bounded=is_bounded,
        )

    @property
    def back(self) -> int:
        """The place of the outside behind. That in front is 0."""
        return len(self.thickness) + 1

    @property
    def aperture(self) -> int:
        """The place of the aperture."""
        return self.back + 1

    @property
    def ranks(self) -> Int[Array, " place"]:
        """The order of the indices. Ties are broken as if by a tiny step, for the gradient."""
        a, b = self.indices[:, None], self.indices[None]
        earlier = np.tri(len(self.indices), k=-1, dtype=bool)
        return ((b < a) | ((b == a) & earlier)).sum(1, dtype=np.int32)

    @property
    def slowness(self) -> Float[Array, " layer"]:
        """1/v, in ns/mm."""
        return self.indices[1 : self.back] / SPEED_OF_LIGHT

    def locate(self, z: Array) -> tuple[Float[Array, " layer"], Float[Array, " layer"]]:
        """1 for the layer that holds depth z, and z counted from its top; 0 for the others.

        A depth between two layers counts to the upper one.
        """
        bottoms = jnp.cumsum(self.thickness)
        layer = (z > bottoms[:-1]).sum(dtype=np.int32)
        holds = jax.nn.one_hot(layer, len(bottoms), dtype=bottoms.dtype)
        return holds, holds * (z - (bottoms - self.thickness))
