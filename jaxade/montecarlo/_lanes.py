"""A fixed number of lanes that carries any number of photons through a sample.

In each round, idle lanes take the next photons, all fly a few steps, and those that have ended are
logged. Every photon launched is followed to its end, so short paths are not favoured. The log is
binned by a separate small program, so new histograms do not recompile the large one.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from ._flight import Outcome
from ._random import Stream, uniforms, unit_circle
from ._scattering import Lanes
from ._slab import SlabWalk
from ._stack import StackWalk
from ._tally import BACK, CUT, FRONT, MISSED, TRAPPED, empty_tally, record
from ._workers import Share

# Absorption lowers a weight this far, and from there on ends the photon at random instead.
MIN_WEIGHT = 2.0**-13

_ENTRY_STEP, _AIMING_STEP = np.uint32(2**32 - 1), np.uint32(2**32 - 2)  # no walk counts so far
_STEPS_PER_CALL = 2**12  # between two reports of progress
_LOG_ROWS_PER_LANE = 16  # enough exits per call to hide the cost of the call
_NARROWING = 16  # the last photons go on in this many times fewer lanes


class Experiment(NamedTuple):
    walk: SlabWalk | StackWalk
    beam: Any  # (σx, σy)
    aperture: Any  # the largest (n sin θ)² that is detected, at the front and at the back


class Photons(NamedTuple):
    """One photon in each lane."""

    busy: Bool[Array, " lane"]
    number: UInt32[Array, " lane"]
    steps: UInt32[Array, " lane"]
    state: Any  # the walk's own
    fatal_attenuation: Lanes  # below which roulette ends the photon


class Log(NamedTuple):
    """What happened during one call. Rows of `exits` that are not used have no weight."""

    exits: Float[Array, "exit 5"]
    used: Any
    steps: Any
    events: Any


def trace_photons(experiment: Experiment, edges: tuple, share: Share) -> tuple[Any, Any]:
    """The tally of one worker's photons, and the number of their scattering events."""
    start, stop = share.photons.start, share.photons.stop
    put = partial(jax.device_put, device=share.device)
    rows, few = _LOG_ROWS_PER_LANE * share.lanes, share.lanes // _NARROWING
    lanes = share.lanes if stop - start > rows else few
    photons, next_photon = put((_idle(lanes, experiment), np.uint32(start)))
    tally, edges, constants = put((empty_tally(edges), edges, (experiment, share.seed)))
    finished = events = 0
    while finished < stop - start:
        photons, next_photon, log = _run(photons, next_photon, np.uint32(stop), *constants, rows)
        tally, events = record(tally, log.exits, edges), events + int(log.events)
        busy, launched = np.asarray(photons.busy), int(next_photon) - start
        in_flight = int(busy.sum())
        share.report(launched - in_flight - finished)
        finished = launched - in_flight
        # The last few photons can take long, and idle lanes cost as much as busy ones.
        if launched == stop - start and in_flight <= few < len(busy):
            photons = put(_narrowed(photons, np.argsort(~busy)[:few]))
    return tally, np.uint64(events)


def _idle(lanes: int, experiment: Experiment) -> Photons:
    kinds = bool, np.uint32, experiment.beam.dtype
    flags, counts, lengths = (np.zeros(lanes, kind) for kind in kinds)
    stream = Stream._make((np.zeros(2, np.uint32), counts, counts))
    shapes = jax.eval_shape(_launched, experiment, stream)[0]
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return Photons._make((flags, counts, counts, state, lengths))


def _narrowed(photons: Photons, lanes: np.ndarray) -> Photons:
    return jax.tree.map(lambda values: np.asarray(values)[lanes], photons)


@partial(jax.jit, static_argnums=5)
def _run(
    photons: Photons,
    next_photon: Array,
    stop: Array,
    experiment: Experiment,
    seed: Array,
    rows: int,
) -> tuple[Photons, Array, Log]:
    """Run rounds until the photons are used up, the log is full or it is time to report."""
    walk: Any = experiment.walk  # each kind takes its own kind of state

    def goes_on(state: tuple[Photons, Array, Log]) -> Array:
        photons, next_photon, log = state
        has_work = photons.busy.any() | (next_photon < stop)
        return has_work & (log.used + len(photons.busy) <= rows) & (log.steps < _STEPS_PER_CALL)

    def one_round(carried: tuple[Photons, Array, Log]) -> tuple[Photons, Array, Log]:
        photons, next_photon, log = carried
        photons, next_photon = _launch(experiment, seed, photons, next_photon, stop)
        stream = Stream(seed, photons.number, photons.steps)
        state, escaped, events = walk.advance(photons.state, photons.busy, stream)
        photons = photons._replace(state=state, steps=stream.after(walk.steps_per_round).step)
        ended, exits = _fates(walk.outcome(state), experiment.aperture, photons, escaped)
        rank = jnp.cumsum(ended, dtype=np.int32)
        row = jnp.where(ended, log.used + rank - 1, rows)
        log = Log(
            exits=log.exits.at[row].set(exits, mode="drop"),
            used=log.used + rank[-1],
            steps=log.steps + walk.steps_per_round,
            events=log.events + events.sum(dtype=np.uint64),
        )
        return photons._replace(busy=photons.busy & ~ended), next_photon, log

    exits = jnp.zeros((rows, 5), experiment.beam.dtype)
    empty = Log(exits, np.int32(0), np.int32(0), np.uint64(0))
    return jax.lax.while_loop(goes_on, one_round, (photons, next_photon, empty))


def _launch(
    experiment: Experiment, seed: Array, photons: Photons, next_photon: Array, stop: Array
) -> tuple[Photons, Array]:
    """Idle lanes take the next photons in order."""
    idle = ~photons.busy
    rank = jnp.cumsum(idle, dtype=np.uint32)
    number, steps = next_photon + rank - 1, jnp.zeros_like(rank)
    fresh = number, steps, *_launched(experiment, Stream(seed, number, steps))
    fields = jax.tree.map(partial(jnp.where, idle), fresh, photons[1:])
    launched = Photons(photons.busy | (number < stop), *fields)
    return launched, jnp.minimum(next_photon + rank[-1], stop)


@jax.jit
def _launched(experiment: Experiment, stream: Stream) -> tuple[Any, Lanes]:
    """New photons at a point of the beam, and the attenuation that each will not survive."""
    at_entry, aiming = (stream.after(step) for step in (_ENTRY_STEP, _AIMING_STEP))
    luck, for_radius, for_angle = uniforms(at_entry.bits(), experiment.beam.dtype)
    radius, (cos, sin) = jnp.sqrt(-2 * jnp.log(for_radius)), unit_circle(for_angle)  # Box–Muller
    entry = experiment.beam[0] * radius * cos, experiment.beam[1] * radius * sin
    return experiment.walk.launch(entry, aiming), luck * MIN_WEIGHT


def _fates(
    outcome: Outcome, aperture: Array, photons: Photons, escaped: Array
) -> tuple[Bool[Array, " lane"], Float[Array, "lane 5"]]:
    """Which photons have ended, by escape, absorption or a limit, and their rows of the log.

    A photon that crossed a limit early in the round has flown on since, to no effect.
    """
    attenuation = jnp.exp(-outcome.absorption)
    # Below MIN_WEIGHT a photon survives with the probability that keeps its mean weight.
    absorbed = attenuation < photons.fatal_attenuation
    weight = jnp.where(absorbed, 0, jnp.maximum(attenuation, MIN_WEIGHT))
    missed = outcome.lateral > jnp.where(outcome.at_back, aperture[1], aperture[0])
    fate = jnp.where(missed, MISSED, jnp.where(outcome.at_back, BACK, FRONT))
    fate = jnp.where(outcome.cut, CUT, jnp.where(outcome.trapped, TRAPPED, fate))
    columns = weight, fate.astype(weight.dtype), outcome.x, outcome.y, outcome.delay
    ended = escaped | outcome.cut | outcome.trapped | absorbed
    return photons.busy & ended, jnp.stack(columns, axis=1)
