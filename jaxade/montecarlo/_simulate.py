"""Monte Carlo of a slab or a half-space."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._checks import (
    Numbers,
    Requirement,
    as_floats,
    require,
    require_shape,
    warn,
)
from .._samples.homogeneous import Slab
from .._samples.request import make_request
from .._samples.sample import Sample, require_one_sample
from .._samples.stack import Stack
from ._flight import Body
from ._inputs import bin_edges, photon_count, require_concrete, require_medium, seed_from
from ._lanes import Experiment, trace_photons
from ._result import AXES, Simulation, summarise
from ._scattering import Scatterer
from ._tally import grid_shape, unpack
from ._workers import sum_over_photons

# The default limit in a half-space, in units of 1/(μzz (1 − g)). The light still inside falls, and
# the work grows, with the square root of this.
HALF_SPACE_PATH = 1e5
MAX_CELLS = 2**27  # 2 GB for each worker


class PathLimitWarning(UserWarning):
    """The default path limit cut off more light than the standard error of the reflectance."""


def simulate(
    sample: Sample,
    photons: int = 10**6,
    *,
    key: PRNGKeyArray,
    x_edges: Numbers | None = None,
    y_edges: Numbers | None = None,
    t_edges: Numbers | None = None,
    beam: Numbers = 0.0,
    max_path: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Simulation:
    """Follow photons through a sample of any thickness. They start inside, at z = 0, along +z.

    As in the theory's signals, results are per unit of energy that has entered the sample. The
    arguments must be concrete: this function cannot be traced.

    Args:
        sample: a `Slab` or `HalfSpace` of a `Medium` with one or two Henyey–Greenstein lobes.
        photons: how many to launch. Memory does not depend on it.
        key: a JAX random key. The same key gives the same photons, whatever is tallied.
        x_edges, y_edges: increasing bin edges on the faces, in mm.
        t_edges: increasing bin edges in ns. All edges given make one joint histogram.
        beam: the standard deviation of a Gaussian beam in mm: one number, or (σx, σy).
        max_path: the path in mm after which a photon counts as `unfinished`. By default a slab has
            no limit, and a half-space 10⁵/(μzz (1 − g)), or the last of `t_edges` if that is later.
        devices: local devices to use. By default all are, and under `jax.distributed` every
            process must make the same call and gets the whole result.
        progress: whether a run of more than a few seconds shows a bar.

    Returns:
        The totals, and the histograms through `.reflected(axes)` and `.transmitted(axes)`.
    """
    require_one_sample(sample)
    require_concrete(sample, photons, key, x_edges, y_edges, t_edges, beam, max_path)
    if isinstance(sample, Stack):
        raise TypeError("Monte Carlo takes a ja.Slab or a ja.HalfSpace.")
    body, count, seed = _body(sample), photon_count(photons), seed_from(key)
    given = zip(AXES, (x_edges, y_edges, t_edges), strict=True)
    edges = {axis: bin_edges(f"{axis}_edges", e) for axis, e in given if e is not None}
    path_edges = edges["t"] * float(sample.medium.speed) if "t" in edges else None
    grid = edges.get("x"), edges.get("y"), path_edges
    _require_room(grid)
    limit = _path_limit(sample, max_path, 0.0 if path_edges is None else float(path_edges[-1]))

    dtype = jax.dtypes.canonicalize_dtype(np.result_type(sample.n_ext, body.scatterer.tensor))
    floats = (
        (
            body,
            sample.medium.mua,
            limit,
            np.broadcast_to(make_request(sample, beam=beam).beam, (2,)),
        ),
        grid,
    )
    physics, grid = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), floats)
    work = partial(trace_photons, Experiment._make((*physics, _steps_per_round(body))), grid)
    tally, events = sum_over_photons(work, count, seed, devices, progress)

    result = summarise(
        *unpack(tally, grid), photons=count, events=int(events), max_path=limit, edges=edges
    )
    if max_path is None and result.unfinished > result.stderr.reflectance:
        warn(
            f"{result.unfinished:.2%} of the light was still inside at the default path limit of "
            f"{limit:.3g} mm. It is in .unfinished and not in .reflectance; histograms in t are "
            "complete. Pass max_path to choose the limit yourself.",
            PathLimitWarning,
        )
    return result


def _body(sample: Any) -> Body:
    medium = sample.medium
    require_medium(medium)
    thickness = np.asarray(sample.thickness if isinstance(sample, Slab) else np.inf)
    index = np.broadcast_to(float(medium.n) / np.asarray(sample.n_ext), (2,))
    return Body(Scatterer.of(medium), thickness, index)  # type: ignore[arg-type]


def _require_room(grid: Sequence[Any]) -> None:
    cells = math.prod(grid_shape(grid))
    if cells > MAX_CELLS:
        raise ValueError(
            f"The joint histogram of these edges has {cells:.3g} cells, above {MAX_CELLS:.3g}. Use "
            "fewer bins, or one run for x and y and another, with the same key, for t."
        )


def _path_limit(sample: Any, max_path: float | None, last_edge: float) -> float:
    medium, bounded = sample.medium, isinstance(sample, Slab)
    if max_path is None:
        transport_length = 1 / float(medium.tensor[2, 2] * (1 - medium.g))
        return math.inf if bounded else max(HALF_SPACE_PATH * transport_length, last_edge)
    (limit,) = as_floats(max_path=max_path)
    require_shape("max_path", limit)
    require(("max_path", limit, Requirement(lambda path: path > 0, "positive")))
    if limit == math.inf and not bounded and medium.mua == 0:
        raise ValueError(
            "max_path must be finite in a half-space without absorption, where the mean path is "
            "infinite and a run would not end."
        )
    if limit < last_edge * (1 - 1e-6):
        raise ValueError(
            f"max_path = {limit:.6g} mm would leave the last time bins empty: t_edges end at a "
            f"path of {last_edge:.6g} mm. Raise max_path or end t_edges earlier."
        )
    return float(limit)


def _steps_per_round(body: Body) -> np.int32:
    """Long rounds leave finished lanes idle and short ones tally often. This only sets the speed.

    The best length grows as the root of a photon's steps, which grow as the optical thickness.
    """
    optical_thickness = body.thickness * body.scatterer.tensor.trace() / 3
    return np.int32(np.clip(6 * np.sqrt(optical_thickness), 4, 64))
