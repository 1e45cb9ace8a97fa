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

from ._flight import Body, Flight, fly
from ._random import random_bits, uniforms, unit_circle
from ._scattering import Lanes, Vector, select
from ._tally import BACK, FRONT, UNFINISHED, empty_tally, record
from ._workers import Share

# Absorption lowers a weight this far, and from there on ends the photon at random instead.
MIN_WEIGHT = 2.0**-13

_LAUNCH_STEP = np.uint32(2**32 - 1)  # a counter that no walk reaches
_STEPS_PER_CALL = 2**12  # between two reports of progress
_LOG_ROWS_PER_LANE = 16  # enough exits per call to hide the cost of the call
_NARROWING = 16  # the last photons go on in this many times fewer lanes


class Experiment(NamedTuple):
    body: Body
    mua: Any
    max_path: Any
    beam: Any  # (σx, σy)
    steps_per_round: Any


class Photons(NamedTuple):
    """One photon in each lane."""

    busy: Bool[Array, " lane"]
    number: UInt32[Array, " lane"]
    steps: UInt32[Array, " lane"]
    position: Vector
    direction: Vector
    path: Lanes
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
    photons, next_photon = put((_idle(lanes, experiment.mua.dtype), np.uint32(start)))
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


def _idle(lanes: int, dtype: Any) -> Photons:
    flags, counts, lengths = (np.zeros(lanes, kind) for kind in (bool, np.uint32, dtype))
    fields: Any = flags, counts, counts, (lengths,) * 3, (lengths,) * 3, lengths, lengths
    return Photons(*fields)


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

    def goes_on(state: tuple[Photons, Array, Log]) -> Array:
        photons, next_photon, log = state
        has_work = photons.busy.any() | (next_photon < stop)
        return has_work & (log.used + len(photons.busy) <= rows) & (log.steps < _STEPS_PER_CALL)

    def one_round(state: tuple[Photons, Array, Log]) -> tuple[Photons, Array, Log]:
        photons, next_photon, log = state
        photons, next_photon = _launch(experiment, seed, photons, next_photon, stop)
        photons, escaped, events = _advance(experiment, seed, photons)
        ended, exits = _fates(experiment, photons, escaped)
        rank = jnp.cumsum(ended, dtype=np.int32)
        row = jnp.where(ended, log.used + rank - 1, rows)
        log = Log(
            exits=log.exits.at[row].set(exits, mode="drop"),
            used=log.used + rank[-1],
            steps=log.steps + experiment.steps_per_round,
            events=log.events + events,
        )
        return photons._replace(busy=photons.busy & ~ended), next_photon, log

    empty = Log(jnp.zeros((rows, 5), photons.path.dtype), np.int32(0), np.int32(0), np.uint64(0))
    return jax.lax.while_loop(goes_on, one_round, (photons, next_photon, empty))


def _launch(
    experiment: Experiment, seed: Array, photons: Photons, next_photon: Array, stop: Array
) -> tuple[Photons, Array]:
    """Idle lanes take the next photons in order, at a point of the beam and heading along +z."""
    idle = ~photons.busy
    rank = jnp.cumsum(idle, dtype=np.uint32)
    number = next_photon + rank - 1
    zero, one = jnp.zeros_like(photons.path), jnp.ones_like(photons.path)
    luck, for_radius, for_angle = uniforms(random_bits(seed, number, _LAUNCH_STEP), zero.dtype)
    radius, (cos, sin) = jnp.sqrt(-2 * jnp.log(for_radius)), unit_circle(for_angle)  # Box–Muller
    entry = experiment.beam[0] * radius * cos, experiment.beam[1] * radius * sin, zero
    launched = Photons(
        busy=photons.busy | (number < stop),
        number=jnp.where(idle, number, photons.number),
        steps=jnp.where(idle, 0, photons.steps),
        position=select(idle, entry, photons.position),
        direction=select(idle, (zero, zero, one), photons.direction),
        path=jnp.where(idle, 0, photons.path),
        fatal_attenuation=jnp.where(idle, luck * MIN_WEIGHT, photons.fatal_attenuation),
    )
    return launched, jnp.minimum(next_photon + rank[-1], stop)


def _advance(experiment: Experiment, seed: Array, photons: Photons) -> tuple[Photons, Array, Array]:
    """The photons one round later, which of them escaped, and how often they scattered."""
    # A round sums its own path, since in float32 a single step can vanish beside a long path.
    path, events = jnp.zeros_like(photons.path), jnp.zeros_like(photons.steps)
    flight = Flight(photons.position, photons.direction, photons.busy, path, events)
    steps = experiment.steps_per_round
    flight = fly(experiment.body, flight, seed, photons.number, photons.steps, steps)
    photons = photons._replace(
        steps=photons.steps + steps.astype(np.uint32),
        position=flight.position,
        direction=flight.direction,
        path=photons.path + flight.path,
    )
    return photons, ~flight.inside, flight.events.sum(dtype=np.uint64)


def _fates(
    experiment: Experiment, photons: Photons, escaped: Array
) -> tuple[Bool[Array, " lane"], Float[Array, "lane 5"]]:
    """Which photons have ended, by escape, absorption or the path limit, and their rows of the log.

    A photon that crossed a limit early in the round has flown on since, to no effect.
    """
    x, y, z = photons.position
    cut = photons.path > experiment.max_path
    attenuation = jnp.exp(-experiment.mua * jnp.minimum(photons.path, experiment.max_path))
    # Below MIN_WEIGHT a photon survives with the probability that keeps its mean weight.
    absorbed = attenuation < photons.fatal_attenuation
    weight = jnp.where(absorbed, 0, jnp.maximum(attenuation, MIN_WEIGHT))
    fate = jnp.where(cut, UNFINISHED, jnp.where(z > 0, BACK, FRONT))
    columns = weight, fate.astype(weight.dtype), x, y, photons.path
    return photons.busy & (escaped | cut | absorbed), jnp.stack(columns, axis=1)
