"""A stack, or any sample with exact boundaries, reduced to what layered diffusion needs."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from .._coefficients.transport import evaluate, transport_kernel
from .._kernels.arrays import broadcasting, is_traced, namespace, promote
from .._media.medium import Medium
from .._radiative.directions import count_cuts
from .._radiative.reach import check_reach
from .._radiative.resolution import Resolution
from .._samples.request import Request, is_answerable
from .._samples.stack import Stack
from .error_model import Profile
from .faces import exact_layers, paper_layers
from .layers import Layers
from .validity import check_clear_layers, check_profile

# The lengths of a face converge sooner than a whole signal does, and get a finer rule besides.
_ANISOTROPY_SLACK = 2.5


class LayeredSample(NamedTuple):
    stack: Stack
    layers: Layers

    @property
    def is_bounded(self) -> bool:
        return self.stack.layers[-1].thickness is not None

    @property
    def symmetry(self) -> str:
        return self.stack.symmetry

    def locate(self, request: Request) -> tuple[Request, Bool[Array, "..."]]:
        """The request with its depths counted in scattering layers alone, and where it is valid."""
        is_valid = _is_solvable(self.stack, request, self.layers)
        if request.z is None or all(isinstance(lay.medium, Medium) for lay in self.stack.layers):
            return request, is_valid
        xp = namespace(request.z, self.stack)
        z, top, is_in_clear = request.z, 0, xp.zeros(request.z.shape, bool)
        for layer in self.stack.layers:
            depth: Any = np.inf if layer.thickness is None else layer.thickness
            if not isinstance(layer.medium, Medium):
                z = z - xp.clip(request.z - top, 0, depth)
                is_in_clear |= (request.z > top) & (request.z < top + depth)
            top = top + depth
        if xp is np and is_in_clear.any():
            raise ValueError(
                "z lies in a clear layer, where light does not diffuse. "
                "Pass solver=ja.RadiativeTransfer()."
            )
        return request._replace(z=z), is_valid & ~is_in_clear


def reduce_stack(
    stack: Stack,
    request: Request,
    boundary: Resolution | None,
    is_lateral: bool,
    is_reflected: bool,
) -> LayeredSample:
    """Compute the coefficients and the faces and, if they are concrete, check their range."""
    is_clear = [not isinstance(layer.medium, Medium) for layer in stack.layers]
    if all(is_clear) or (boundary is None and any(is_clear)):
        remedy = (
            "" if all(is_clear) else ", or solver=ja.Diffusion(boundary=ja.RadiativeTransfer())"
        )
        raise ValueError(
            f"layers[{is_clear.index(True)}] is clear, and light does not diffuse in it. Pass "
            f"solver=ja.RadiativeTransfer(){remedy}."
        )
    for layer in stack.layers:
        if isinstance(layer.medium, Medium) and not is_traced(layer.medium, stack.n_ext):
            # For its warning alone.
            evaluate(transport_kernel, layer.medium, stack.quadrature, stack.n_ext)
    optics = Request(np.zeros((), request.beam.dtype), request.incidence, request.aperture)  # type: ignore[arg-type]
    if boundary is None:
        layers = jitted_paper_layers(stack)
    else:
        check_reach(boundary, stack, optics, is_reflected=True, slack=_ANISOTROPY_SLACK)
        cuts = count_cuts(stack, request.aperture)
        layers = _exact_layers(stack, optics, boundary, cuts, is_lateral, is_reflected)
    if not is_traced(layers):
        on_host = jax.tree.map(np.asarray, layers)
        if not (source := layers.source_depth) < on_host.thickness.sum():
            raise ValueError(
                f"The source is deeper than the sample: z0 = {source:.4g} mm. Diffusion theory "
                "needs a thicker one; pass solver=ja.RadiativeTransfer()."
            )
        profile = jax.tree.map(np.asarray, profile_of(stack, on_host))
        check_profile(profile, request, "exact" if boundary else "paper")
        if any(is_clear):
            check_clear_layers(profile, request, is_reflected)
    return LayeredSample(stack, layers)


def profile_of(stack: Stack, layers: Layers) -> Profile:
    clear: list = [lay.thickness for lay in stack.layers if not isinstance(lay.medium, Medium)]
    faces = layers.faces
    return Profile(*layers[:4], faces.z0[0], faces.ze, sum(clear, 0 * faces.z0[0]))


@jax.jit
@broadcasting()
def jitted_paper_layers(stack: Stack) -> Layers:
    return paper_layers(promote(stack))


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
@broadcasting()
def _exact_layers(
    stack: Stack,
    request: Request,
    rule: Resolution,
    cuts: int,
    is_lateral: bool,
    is_reflected: bool,
) -> Layers:
    stack, request = promote((stack, request))
    return exact_layers(
        stack, request, rule, cuts, is_lateral=is_lateral, is_reflected=is_reflected
    )


@jax.jit
@broadcasting()
def _is_solvable(stack: Stack, request: Request, layers: Layers) -> Array:
    return is_answerable(stack, request) & (layers.source_depth < layers.thickness.sum())
