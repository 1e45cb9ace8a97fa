"""The faces of a layered sample: from the paper's integrals, or from radiative transfer."""

from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._coefficients.transport import DEFAULT_RULE, boundary_kernel, transport_kernel
from .._kernels.arrays import dot, safe_sqrt
from .._media.medium import Medium
from .._radiative.boundaries import Lengths, lengths_from, offsets_from, time_in_clear_layers
from .._radiative.column import Column
from .._radiative.directions import Azimuths, Cuts, fold_for_totals
from .._radiative.experiments import experiments, probing_thickness, tiny_phase
from .._radiative.resolution import Resolution
from .._radiative.transfer import map_layers, part_of
from .._samples.domains import Wave
from .._samples.request import FRONT, Request
from .._samples.stack import Stack
from .layers import Faces, Layers, transform

# The source lies no nearer the face than this many transport lengths. A grazing beam's would.
_SHALLOWEST = 0.15
# Radians per lateral transport length at which the reflectance of a pattern is made exact. From
# there down to none, it then stays within about 1%.
_MATCHED_WAVENUMBER = 0.55
# For the round trips τ of light that a slide sends back, ⟨τ²⟩/2⟨τ⟩ in times straight across it.
_RELEASE = 1.8


def paper_layers(stack: Stack) -> Layers:
    """With the paper's z0 and ze, and the partial currents matched between layers.

    The current that leaves a layer through a face is (B − X) Φ + (C − Y)/(2 C) times the net flux.
    """
    rule = stack.quadrature or DEFAULT_RULE
    media: list[Any] = [layer.medium for layer in stack.layers if isinstance(layer.medium, Medium)]
    outside = jnp.broadcast_to(stack.n_ext, (2,))
    found = _stacked([transport_kernel(medium, outside, rule)[0] for medium in media])

    def escape(medium: Medium, other: Medium) -> Array:
        b, c, x, y = boundary_kernel(medium, other.n, rule)[0]
        return jnp.stack([b - x, (c - y) / (2 * c)])

    ratios = resistances = found.z0[:0]
    if len(media) > 1:
        upper, lower = jnp.array(
            [[escape(*pair), escape(*pair[::-1])] for pair in pairwise(media)]
        ).transpose(1, 2, 0)
        ratios, resistances = lower[0] / upper[0], (1 - upper[1] - lower[1]) / upper[0]
    diffusion = found.diffusion
    entry = found.source_offset[0] - diffusion[0, 2, :2] / diffusion[0, 2, 2] * found.z0[0]
    thickness = [layer.thickness for layer in stack.layers if isinstance(layer.medium, Medium)]
    return Layers(
        jnp.stack([jnp.full_like(outside[0], np.inf) if d is None else d for d in thickness]),
        diffusion,
        jnp.stack([medium.speed for medium in media]),
        jnp.stack([medium.mua for medium in media]),
        Faces(found.z0, jnp.stack([found.ze[0, 0], found.ze[-1, 1]]), ratios, resistances, entry),
    )


def exact_layers(
    stack: Stack,
    request: Request,
    rule: Resolution,
    most_cuts: int,
    *,
    is_lateral: bool,
    is_reflected: bool,
) -> Layers:
    """With the faces of radiative transfer. Only if `is_lateral` are they found for x and y too."""
    layers = paper_layers(stack)
    has_aperture = request.aperture is not None
    column = Column.of(stack, request.aperture, rule.degree_for(has_aperture))
    conductance = layers.diffusion[:, 2, 2] / layers.speed
    thickness = probing_thickness(column)

    # The lengths must hold to a higher anisotropy than the rule's, and cost one solve only.
    cuts = Cuts(5 * rule.polar_nodes // 4, most_cuts, has_aperture)
    azimuths = Azimuths.fewest(rule.azimuths + 4, fold_for_totals(column.symmetry))
    rate = jax.lax.stop_gradient(
        tiny_phase(column) * (layers.diffusion[:, 2, 2] / thickness**2).min()
    )

    def timed(thickness: Array) -> Any:
        own = eqx.tree_at(lambda c: c.thickness, column, thickness)
        return part_of(experiments(own, request, cuts, azimuths, Wave(rate=1j * rate[None])), 0)

    # Time in a clear layer is free of absorption, so it is measured apart.
    first, last = column.scattering[0], column.scattering[-1]
    has_slides = first > 0 or last < len(column.mua) - 1
    variants = [0 * column.thickness] + [column.thickness] * has_slides
    shares = map_layers(timed, jnp.stack(variants))
    found = lengths_from(part_of(shares, 0), rate)

    z0 = jnp.maximum(found.z0, 3 * conductance[0] * _SHALLOWEST)
    strength = (found.z0 + found.ze[0]) / (z0 + found.ze[0])
    faces = Faces(
        z0 * layers.faces.z0 / layers.faces.z0[0],
        found.ze,
        found.ratios * conductance[1:] / conductance[:-1],
        found.resistances / conductance[:-1],
        jnp.zeros_like(found.ze),
        strength=strength,
        detected=found.detected,
        prompt=found.prompt + found.detected[0] * (1 - strength),
        capacities=_capacities(column),
    )
    faces = _with_times(faces, found, _absorption_at_faces(layers))
    if has_slides:
        times = column.thickness * column.slowness
        crossings = jnp.stack([times[:first].sum(), times[last + 1 :].sum()])
        trapped, delays = time_in_clear_layers(shares, found, rate, crossings)
        faces = faces._replace(
            trapped=trapped, releases=_RELEASE * crossings, delays=faces.delays + delays
        )
    layers = layers._replace(faces=faces)
    if not is_lateral:
        return layers
    # These are corrections, which a coarse rule gives well enough.
    cuts = Cuts(max(3 * rule.polar_nodes // 4, 2), most_cuts, has_aperture)
    return _with_lateral_faces(
        layers, column, request, cuts, max(rule.azimuths - 4, 8), is_reflected
    )


def _with_times(faces: Faces, found: Lengths, absorption: Array) -> Faces:
    """What the faces add in time, and the absorption during it."""
    (reflected, entering, leaving), (front, back) = found.delays, absorption
    storage = jnp.stack([found.storage, 0 * found.storage])
    return faces._replace(
        storage=storage,
        losses=absorption * storage,
        delays=jnp.stack([reflected, entering + leaving]),
        fading=jnp.stack([front * reflected, front * entering + back * leaving]),
    )


def _absorption_at_faces(layers: Layers) -> Array:
    """In 1/ns, for the light within about a transport length of each, whichever layers it is in."""
    lengths = 3 * layers.diffusion[:, 2, 2] / layers.speed
    depths, per_length = layers.finite_thickness / lengths, layers.mua * lengths

    def near(order: slice) -> Array:
        reaching = jnp.exp(-jnp.pad(jnp.cumsum(depths[order][:-1]), (1, 0)))
        mean = dot(-jnp.diff(jnp.pad(reaching, (0, 1))), per_length[order])
        return mean * (layers.speed / lengths)[order][0]

    return jnp.stack([near(np.s_[:]), near(np.s_[::-1])])


def _capacities(column: Column) -> Array | None:
    """Clear layers between scattering ones fill with the radiance over n² of those."""
    if len(column.scattering) == len(column.mua):
        return None
    n = column.indices[1 : column.back]
    found = jnp.zeros(len(column.scattering) - 1, n.dtype)
    for face, (upper, lower) in enumerate(pairwise(column.scattering)):
        for j in range(upper + 1, lower):
            widest = jnp.maximum(n[upper : j + 1].min(), n[j : lower + 1].min())  # n sin θ
            filled = 1 - safe_sqrt((n[j] - widest) * (n[j] + widest)) / n[j]
            time = column.thickness[j] * column.slowness[j]
            found = found.at[face].add(filled * (n[j] / n[upper]) ** 2 * time)
    return found


def _with_lateral_faces(
    layers: Layers, column: Column, request: Request, cuts: Cuts, azimuths: int, is_reflected: bool
) -> Layers:
    is_mirrored = column.symmetry != "none" and request.angles is None
    count = 3 if not is_mirrored else 1 if column.symmetry == "isotropic" else 2
    units = np.array([[1, 0], [0, 1], [0.5**0.5, 0.5**0.5]], layers.mua.dtype)
    lateral = 3 * (dot(units, layers.diffusion[0, :2, :2]) * units).sum(1) / layers.speed[0]
    matched = (_MATCHED_WAVENUMBER / lateral)[: count * is_reflected]
    tiny = tiny_phase(column) / probing_thickness(column).max()
    vectors = jnp.concatenate(
        [matched[:, None] * units[: len(matched)], tiny * units[: 2 * (not is_mirrored)]]
    )
    if not len(vectors):
        return layers
    unfolded = Azimuths.fewest(azimuths, "none")
    shares = experiments(column, request, cuts, unfolded, Wave(*vectors.T))

    faces = layers.faces
    if not is_mirrored:
        offsets = jax.vmap(offsets_from, (0, None), -1)(part_of(shares, np.s_[-2:]), tiny)
        faces = faces._replace(
            entry=offsets.entry,
            exits=offsets.exits,
            steps=offsets.inner,
            drifts=offsets.drift,
            early=offsets.early,
        )
    if is_reflected:
        first = Layers(
            jnp.full_like(layers.mua[:1], np.inf),
            layers.diffusion[:1],
            layers.speed[:1],
            0 * layers.mua[:1],
            faces._replace(
                z0=faces.z0[:1],
                ratios=faces.ratios[:0],
                resistances=faces.resistances[:0],
                losses=0 * faces.losses,
            ),
        )
        modelled = jax.vmap(
            lambda q: transform(first, Wave(*q), None, FRONT, is_bounded=False, is_robin=True)
        )(vectors[:count])
        modelled = abs(modelled)
        # The inverse of `sharpened`. Light that is reflected at once takes no part in it.
        ratio = jnp.maximum(abs(shares.incident[:count, 1]) - faces.prompt, modelled / 4) / modelled
        along = (ratio - 1 / ratio) / 2 / matched**2
        xx, yy = along[0], along[min(count - 1, 1)]
        xy = along[2] - (xx + yy) / 2 if count == 3 else 0 * xx
        faces = faces._replace(sharpening=jnp.array([[xx, xy], [xy, yy]]))
    return layers._replace(faces=faces)


def sharpened(form: Array) -> Array:
    """1 + q·B·q for a coarse pattern, and positive for any."""
    return jnp.exp(jnp.arcsinh(form))


def _stacked(trees: list) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)
