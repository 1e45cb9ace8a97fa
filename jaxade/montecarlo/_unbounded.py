"""Monte Carlo of an unbounded medium: the coefficients of the theory, measured.

Absorption plays no part. Photons are observed at fixed times, not after a fixed number of events,
which would weigh short flights as much as long ones.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._checks import DIRECTION, Numbers, Requirement, as_floats, require, require_shape
from .._kernels.matrices import unit_vectors
from .._media.medium import Medium
from .._media.phase import LegendreMoments, TwoTermHenyeyGreenstein
from ._effort import require_end, require_range
from ._estimates import Estimate, mean_of
from ._inputs import bin_edges, photon_count, require_concrete, require_medium, seed_from
from ._random import random_bits, uniforms
from ._scattering import Scatterer, Vector, free_path, moved, scatter, select
from ._workers import Share, sum_over_photons

# Relaxation lengths before a photon is observed. Its launch is then remembered to e^−10.
SETTLING = 10.0

_STEPS_PER_CHECK = 16  # asking whether any photon still flies costs about a step
# A leg is walked in stretches of at most about this many steps. Between them Ctrl-C is obeyed, and
# within one, float32 can still subtract a step from the path that is left.
_STEPS_PER_STRETCH = 2**12
_FEW_LANES = 2**8  # enough for a small run, in which idle lanes would be most of the cost
_ALONG_Z = np.array([0.0, 0.0, 1.0])
_COSINES = Requirement(lambda edges: abs(edges) <= 1, "between -1 and 1")
_ONE_TURN = Requirement(
    lambda edges: edges[-1] - edges[0] <= 2 * np.pi * (1 + 1e-6), "at most 2 pi apart, in radians"
)

# From the (position, direction) at each observation, both (photon, 3), to the sums of a score and
# of its square.
Score = Callable[..., tuple[np.ndarray, np.ndarray]]


def diffusion_tensor(
    medium: Medium,
    photons: int = 10**6,
    *,
    key: PRNGKeyArray,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Estimate:
    """The diffusion tensor in mm²/ns, shape (3, 3): half the rate at which the covariance grows.

    The relative standard error is about 2.4/√photons. The arguments are those of `simulate`.
    """
    scatterer = _scatterer(medium, photons, key)
    path = _settling_path(medium, even_modes=True)

    def growth(early: tuple, late: tuple) -> tuple[np.ndarray, np.ndarray]:
        # The mean has stopped moving, so the second moment grows as the covariance does.
        before, after = (r[:, :, None] * r[:, None, :] for r, _ in (early, late))
        return _sums(after - before)

    sums = _observe(growth, scatterer, _ALONG_Z, (path, path), photons, key, devices, progress)
    return mean_of(*sums, per=2 * path / float(medium.speed))


def persistence_length(
    medium: Medium,
    direction: Numbers,
    photons: int = 10**6,
    *,
    key: PRNGKeyArray,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Estimate:
    """λ(ŝ) in mm: the mean final displacement along ŝ of photons launched along it.

    `direction` has shape (3,) and any length; along z the result is the source depth z0. The other
    arguments are those of `simulate`.
    """
    scatterer = _scatterer(medium, photons, key, direction)
    (vector,) = as_floats(direction=direction)
    require_shape("direction", vector, (3,))
    require(("direction", vector, DIRECTION))
    launch = unit_vectors(np.asarray(vector, np.float64))  # type: ignore[arg-type]
    path = _settling_path(medium, even_modes=False)

    def advance(final: tuple) -> tuple[np.ndarray, np.ndarray]:
        return _sums((final[0] * launch).sum(1))

    return mean_of(*_observe(advance, scatterer, launch, (path,), photons, key, devices, progress))


def angular_distribution(
    medium: Medium,
    photons: int = 10**6,
    *,
    key: PRNGKeyArray,
    cos_edges: Numbers,
    azimuth_edges: Numbers = (-np.pi, np.pi),
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Estimate:
    """P(ŝ) in 1/sr, as its mean over each bin: shape (bins of cos θ, bins of azimuth).

    `cos_edges` bin the z component of ŝ, and `azimuth_edges` its angle from x towards y in radians.
    The other arguments are those of `simulate`.
    """
    scatterer = _scatterer(medium, photons, key, cos_edges, azimuth_edges)
    cosines = bin_edges("cos_edges", cos_edges, _COSINES)
    azimuths = bin_edges("azimuth_edges", azimuth_edges, _ONE_TURN)
    path = _settling_path(medium, even_modes=True)

    def count(final: tuple) -> tuple[np.ndarray, np.ndarray]:
        u, v, w = final[1].T
        turn = (np.arctan2(v, u) - azimuths[0]) % (2 * np.pi)
        counts = np.histogram2d(w.clip(-1, 1), turn, (cosines, azimuths - azimuths[0]))[0]
        return counts, counts

    sums = _observe(count, scatterer, _ALONG_Z, (path,), photons, key, devices, progress)
    return mean_of(*sums, per=np.outer(np.diff(cosines), np.diff(azimuths)))


def _scatterer(medium: Medium, *arguments: Any) -> Scatterer:
    require_concrete(medium, arguments)
    require_medium(medium)
    return _in_precision(Scatterer.of(medium), medium)


def _in_precision(tree: Any, medium: Medium) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(medium.mus.dtype)
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def _settling_path(medium: Medium, *, even_modes: bool) -> float:
    """A path in mm after which the launch direction is forgotten.

    No angular mode decays slower than the least μs times 1 − g_l, for the largest moment g_l. A
    mean displacement involves the odd modes only.
    """

    def largest_moment(g: Any) -> float:
        return max(float(g), float(g) ** 2 if even_modes else 0.0)

    medium = _in_precision(medium, medium)
    phase = medium.phase
    if isinstance(phase, LegendreMoments):
        memory = float(np.asarray(phase.moments)[:: 1 if even_modes else 2].max(initial=0))
    elif isinstance(phase, TwoTermHenyeyGreenstein):
        share = float(phase.weight)
        memory = share * largest_moment(phase.g1) + (1 - share) * largest_moment(phase.g2)
    else:
        memory = largest_moment(phase.g)
    decay = float(np.linalg.eigvalsh(medium.tensor)[0]) * (1 - memory)
    return SETTLING / decay if decay > 0 else math.inf  # it can round to zero


def _sums(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scores.sum(0), (scores * scores).sum(0)


def _observe(
    score: Score,
    scatterer: Scatterer,
    launch: Any,
    legs: tuple[float, ...],
    photons: int,
    key: PRNGKeyArray,
    devices: Sequence[Any] | None,
    progress: bool,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The summed scores of photons seen at the end of each leg of their path, and their number."""
    dtype, count = scatterer.tensor.dtype, photon_count(photons)
    xx, _, _, yy, _, zz = map(float, scatterer.tensor)
    rate = (xx + yy + zz) / 3  # no less than that of the events, which favours clear directions
    steps = rate * sum(legs)
    require_end(
        steps,
        f"to forget its launch over {legs[0]:.1e} mm",
        "That path grows as the least principal value of mus falls, and as g nears 1 or -1.",
    )
    require_range(sum(legs), dtype)
    stretches = [math.ceil(rate * leg / _STEPS_PER_STRETCH) for leg in legs]

    def work(share: Share) -> Any:
        lanes = share.lanes if len(share.photons) > _FEW_LANES else _FEW_LANES
        start = (
            tuple(np.zeros(lanes, dtype) for _ in launch),
            tuple(np.full(lanes, part, dtype) for part in launch),
            np.zeros(lanes, np.uint32),
        )
        constants, start = jax.device_put(((scatterer, share.seed), start), share.device)
        total = score(*[(np.empty((0, 3)),) * 2] * len(legs))
        for first in share.photons[::lanes]:
            used = min(lanes, share.photons.stop - first)
            # Each stretch counts as its share of the photons, so that the bar moves.
            shares = iter(np.diff(used * np.arange(sum(stretches) + 1) // sum(stretches)))
            state, seen = start, []
            for leg, parts in zip(legs, stretches, strict=True):
                for _ in range(parts):
                    state = _walk(*constants, np.uint32(first), *state, dtype.type(leg / parts))
                    jax.block_until_ready(state)
                    share.report(int(next(shares)))
                seen.append([np.stack(v, 1, dtype=np.float64)[:used] for v in state[:2]])
            total = jax.tree.map(np.add, total, score(*seen))
        return total

    seed = seed_from(key)
    total, total_of_squares = sum_over_photons(work, count, seed, devices, progress, steps)
    return total, total_of_squares, count


@jax.jit
def _walk(
    scatterer: Scatterer,
    seed: Array,
    first_photon: Array,
    position: Vector,
    direction: Vector,
    steps: Array,
    path: Array,
) -> tuple[Vector, Vector, Array]:
    """Move every photon on by `path`. It stops in mid-flight, which has no memory to lose."""
    photon = first_photon + jnp.arange(len(steps), dtype=np.uint32)

    def step(_: Array, state: tuple) -> tuple:
        position, direction, steps, left, bits = state
        for_length, for_polar, for_azimuth = uniforms(bits, left.dtype)
        length = free_path(scatterer, direction, for_length)
        turned = scatter(scatterer, direction, for_polar, for_azimuth)
        flown, steps = jnp.minimum(length, left), steps + (left > 0).astype(np.uint32)
        return (
            moved(position, direction, flown),
            select(length < left, turned, direction),
            steps,
            left - flown,
            random_bits(seed, photon, steps),
        )

    left, bits = jnp.full_like(position[0], path), random_bits(seed, photon, steps)
    return jax.lax.while_loop(
        lambda state: (state[3] > 0).any(),
        lambda state: jax.lax.fori_loop(0, _STEPS_PER_CHECK, step, state),
        (position, direction, steps, left, bits),
    )[:3]
