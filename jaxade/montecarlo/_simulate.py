"""Monte Carlo of a slab, a half-space or a stack."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._checks import Numbers, warn
from .._media.medium import SPEED_OF_LIGHT, Medium
from .._samples.request import Incidence, Request, make_request
from .._samples.sample import Sample, first_index, require_one_sample
from ._effort import steps_per_photon
from ._inputs import bin_edges, photon_count, require_concrete, seed_from
from ._lanes import Experiment, trace_photons
from ._layers import Layers
from ._path_limit import path_limit
from ._result import AXES, Simulation, summarise
from ._slab import SlabWalk
from ._source import Source
from ._stack import MAX_BOUNCES, StackWalk
from ._tally import tally_bytes, unpack
from ._workers import sum_over_photons


class PathLimitWarning(UserWarning):
    """A limit that was not asked for cut off more light than the error of the reflectance."""


def simulate(
    sample: Sample,
    photons: int = 10**6,
    *,
    key: PRNGKeyArray,
    x_edges: Numbers | None = None,
    y_edges: Numbers | None = None,
    t_edges: Numbers | None = None,
    beam: Numbers = 0.0,
    incidence: Incidence = 0.0,
    aperture: Numbers | None = None,
    max_path: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Simulation:
    """Follow photons through a sample of any thickness. They start just inside, at z = 0.

    As in the theory's signals, results are per unit of energy that has passed the first face. The
    arguments must be concrete: this function cannot be traced.

    Args:
        sample: a `Slab` or `HalfSpace` of a `Medium`, or a `Stack`. `LegendreMoments` must give a
            density that is nowhere negative.
        photons: how many to launch. Memory does not depend on it.
        key: a JAX random key of any generator. The same key gives the same photons, whatever is
            tallied.
        x_edges, y_edges: increasing bin edges on the faces, in mm.
        t_edges: increasing bin edges in ns. All edges given make one joint histogram.
        beam: the standard deviation of a Gaussian beam on the face, in mm: one number, or (σx, σy).
        incidence: the polar angle outside the sample in radians; or (polar, azimuth), with the
            azimuth of the direction of travel from x towards y; or "diffuse".
        aperture: count only light that leaves with n sin θ below this. Results are still per unit
            that entered, and the rest is in `outside_aperture`.
        max_path: the path in mm after which a photon counts as `unfinished`. By default there is
            no limit, except in a half-space: there it is 10⁵/(μzz (1 − g)), with more for any
            layers above, or the last of `t_edges` if that is later.
        devices: local devices to use. By default all are, and under `jax.distributed` every
            process must make the same call and gets the whole result.
        progress: whether a run of more than a few seconds shows a bar.

    Returns:
        The totals, and the histograms through `.reflected(axes)` and `.transmitted(axes)`.

    Raises:
        ValueError: at once and with the estimate, for a run that would not end in useful time.

    Examples:
        >>> slab = ja.Slab(ja.Medium((5.0, 10.0, 20.0), g=0.8, mua=0.05, n=1.4), 0.5)
        >>> run = ja.montecarlo.simulate(slab, 10**6, key=jax.random.key(0), progress=False)
        >>> print(f"{run.transmittance:.2f} ± {run.stderr.transmittance:.4f}")
        0.47 ± 0.0004
    """
    require_one_sample(sample)
    options = beam, incidence, aperture, max_path
    require_concrete(sample, photons, key, x_edges, y_edges, t_edges, options)
    layers, count, seed = Layers.of(sample), photon_count(photons), seed_from(key)
    request = make_request(sample, beam=beam, incidence=incidence, aperture=aperture)
    given = zip(AXES, (x_edges, y_edges, t_edges), strict=True)
    edges = {axis: bin_edges(f"{axis}_edges", e) for axis, e in given if e is not None}
    delays = edges["t"] * float(SPEED_OF_LIGHT / first_index(sample)) if "t" in edges else None
    grid = layers.cast((edges.get("x"), edges.get("y"), delays))
    memory = tally_bytes(grid)
    limit = path_limit(layers, max_path, 0.0 if delays is None else float(delays[-1]))
    source = Source.of(layers, request)
    steps = steps_per_photon(layers, source, limit)

    work = partial(trace_photons, _experiment(layers, source, request, limit), grid)
    tally, events = sum_over_photons(work, count, seed, devices, progress, steps, memory)

    escaped, undetected = unpack(tally, grid)
    result = summarise(
        escaped, undetected, photons=count, events=int(events), max_path=limit, edges=edges
    )
    cut, trapped, _ = undetected[0] / count
    if max_path is None and cut > result.stderr.reflectance:
        warn(
            f"{cut:.2%} of the light was still inside at the default path limit of "
            f"{limit:.3g} mm. It is in .unfinished and not in .reflectance; histograms in t are "
            "complete. Pass max_path to choose the limit yourself.",
            PathLimitWarning,
        )
    if trapped > result.stderr.reflectance:
        warn(
            f"A fraction {trapped:.2g} of the light was trapped: it met {MAX_BOUNCES:,} faces in a "
            "row without scattering. It is in .unfinished.",
            PathLimitWarning,
        )
    return result


def _experiment(layers: Layers, source: Source, request: Request, max_path: float) -> Experiment:
    walk: SlabWalk | StackWalk
    if len(layers.media) == 1 and isinstance(layers.media[0], Medium) and request.incidence is None:
        walk = SlabWalk.of(layers, max_path)
    else:
        walk = StackWalk.of(layers, source, max_path)
    opening = math.inf if request.aperture is None else float(request.aperture)
    # An aperture as wide as the outside index takes all light, whatever the rounding.
    aperture = np.where(opening < layers.n_ext, opening, math.inf) ** 2
    return Experiment(walk, *layers.cast((np.broadcast_to(request.beam, (2,)), aperture)))
