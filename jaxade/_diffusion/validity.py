"""Where diffusion theory gives no answer, and where it gives a poor one."""

from jaxtyping import Array

from .._checks import warn
from .depth import Column

# docs/validity.md has the measurements behind these. ℓ* = 3 D_z/v, and κ² = μa v/D_z.
MIN_OPTICAL_THICKNESS = 4.0  # L/ℓ*
MAX_ABSORPTION = 0.04  # μa ℓ*
MAX_BOUNDARY_DECAY = 0.7  # κ ze

_REMEDY = "ja.montecarlo.simulate has no such limit."


class ValidityWarning(UserWarning):
    """A sample is too thin or too absorbing for diffusion theory to be accurate."""


def faces_are_comparable(column: Column) -> Array:
    """Whether the middle of the extrapolated slab is inside the real one.

    If not, the slowest mode flows inwards at one face, and its late signal is negative.
    """
    assert column.thickness is not None
    return abs(column.ze_front - column.ze_back) < column.thickness


def check_validity(column: Column, speed: Array, mua: Array) -> None:
    """Raise or warn about one concrete sample."""
    dz, z0, *ze, thickness = column
    transport_length = 3 * dz / speed
    if thickness is not None:
        if not z0 < thickness:
            raise ValueError(
                f"The source is deeper than the slab: z0 = {z0:.4g} mm, thickness = "
                f"{thickness:.4g} mm. Diffusion theory needs a thicker slab; {_REMEDY}"
            )
        if not faces_are_comparable(column):
            raise ValueError(
                f"The extrapolation lengths of the two faces, {ze[0]:.4g} and {ze[1]:.4g} mm, "
                f"differ by more than the thickness, {thickness:.4g} mm. Diffusion theory needs a "
                f"thicker slab or closer values of n_ext; {_REMEDY}"
            )
        if thickness < MIN_OPTICAL_THICKNESS * transport_length:
            warn(
                f"The slab is too thin for diffusion theory: {thickness / transport_length:.2g} "
                f"transport lengths, where it needs {MIN_OPTICAL_THICKNESS:g}. {_REMEDY}",
                ValidityWarning,
            )
    if mua * transport_length > MAX_ABSORPTION:
        warn(
            f"The medium is too absorbing for diffusion theory: mua times the transport length is "
            f"{mua * transport_length:.2g}, above {MAX_ABSORPTION:g}. {_REMEDY}",
            ValidityWarning,
        )
    elif (decay := (mua * speed / dz) ** 0.5 * max(ze)) > MAX_BOUNDARY_DECAY:
        warn(
            f"The medium is too absorbing for the boundary condition of diffusion theory: ze is "
            f"{decay:.2g} attenuation lengths, above {MAX_BOUNDARY_DECAY:g}. {_REMEDY}",
            ValidityWarning,
        )
