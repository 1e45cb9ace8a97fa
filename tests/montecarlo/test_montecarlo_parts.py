"""The random numbers, the sampling of angles, the tally and the workers."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy.special import eval_legendre

import jaxade as ja
from jaxade.montecarlo import _tally, _workers
from jaxade.montecarlo._random import random_bits, uniforms, unit_circle
from jaxade.montecarlo._scattering import Scatterer, scatter

SEED = np.array([0x13198A2E, 0x03707344], np.uint32)


def test_the_generator_is_threefry():
    counters = np.random.default_rng(0).integers(0, 2**32, (2, 64), np.uint32)
    high, low = np.asarray(threefry_2x32(SEED, counters), np.uint64)
    np.testing.assert_array_equal(random_bits(SEED, *counters), high << np.uint64(32) | low)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_uniforms_use_separate_bits_and_are_never_zero(dtype):
    bits = np.array([0, 2**64 - 1, *(1 << place for place in range(64))], np.uint64)
    numbers = np.array(uniforms(jnp.asarray(bits), dtype))
    assert (numbers[:, 0] > 0).all()
    assert (numbers[1:, 1] < 1).all()
    np.testing.assert_allclose(numbers[:, 0] + numbers[:, 1], 1, rtol=1e-7)
    np.testing.assert_array_equal((numbers[:, 2:] != numbers[:, :1]).sum(0), 1)


def test_unit_circle():
    turn = np.linspace(0, 1, 1001)
    cos, sin = unit_circle(turn)
    np.testing.assert_allclose(cos + 1j * sin, np.exp(2j * np.pi * (turn - 0.5)), atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    "lobes",
    [(g, g, None) for g in (-0.9, 0.0, 1e-7, 0.5, 0.99)]
    + [(0.9, -0.5, 0.75), (0.9, -0.5, 0.0), (0.9, -0.5, 1.0)],
)
def test_deflections_have_the_legendre_moments_of_the_phase_function(lobes, precision):
    g1, g2, weight = lobes
    phase = ja.HenyeyGreenstein(g1) if weight is None else ja.TwoTermHenyeyGreenstein(*lobes)
    scatterer = jax.tree.map(precision.dtype, Scatterer.of(ja.Medium(1.0, phase=phase)))
    polar = np.repeat((np.arange(2**14) + 0.5) / 2**14, 4).astype(precision.dtype)
    azimuth = np.tile([0.1, 0.35, 0.6, 0.85], 2**14).astype(precision.dtype)
    share = weight or 0.0
    for before in np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [0.36, -0.48, -0.8]]):
        lanes = tuple(np.full_like(polar, part) for part in before)
        after = np.array(jax.jit(scatter)(scatterer, lanes, polar, azimuth), np.float64)
        np.testing.assert_allclose((after**2).sum(0), 1, atol=2e-6)
        mean_cosine = share * g1 + (1 - share) * g2
        np.testing.assert_allclose(after.mean(1), mean_cosine * before, atol=2e-5)
        for degree in (2, 3):
            moment = share * g1**degree + (1 - share) * g2**degree
            assert eval_legendre(degree, before @ after).mean() == pytest.approx(moment, abs=1e-4)


def test_directions_keep_their_length_over_many_float32_events():
    scatterer = jax.tree.map(np.float32, Scatterer.of(ja.Medium(1.0, g=0.99)))
    photon = np.arange(16, dtype=np.uint32)

    def turn(step, direction):
        bits = random_bits(SEED, photon, step.astype(np.uint32))
        return scatter(scatterer, direction, *uniforms(bits, np.float32)[1:])

    start = tuple(np.full(16, part, np.float32) for part in (0, 0, 1))
    end = np.array(jax.lax.fori_loop(0, 10**5, turn, start))
    np.testing.assert_allclose((end**2).sum(0), 1, atol=1e-5)


def test_the_tally_keeps_float32_weights_near_one_and_bins_hold_their_lower_edge():
    weight = np.float32(1 - 2.0**-20)
    edges = None, None, np.array([1, 2, 4], np.float32)
    exits = np.tile(np.array([weight, _tally.BACK, 0, 0, 2], np.float32), (2**16, 1))
    tally = jnp.asarray(_tally.empty_tally(edges))
    for _ in range(4):
        tally = _tally.record(tally, exits, edges)
    sums, unfinished = _tally.unpack(np.asarray(tally), edges)
    np.testing.assert_array_equal(sums[0].ravel(), [0, 0, 0, 0, 0, 0, 2**18 * float(weight), 0])
    assert not unfinished.any()


def test_every_photon_has_its_own_seed_and_number_across_blocks(monkeypatch):
    monkeypatch.setattr(_workers, "BLOCK", 100)
    seen = []

    def work(share):
        seen.extend((*share.seed, number) for number in share.photons)
        return len(share.photons)

    assert _workers.sum_over_photons(work, 251, SEED, None, progress=False) == 251
    assert len(set(seen)) == 251
    assert max(number for *_, number in seen) == 99


def test_a_failing_worker_stops_the_others():
    def work(share):
        if share.photons.start == 0:
            raise MemoryError
        while True:
            share.report(0)

    before = threading.active_count()
    with pytest.raises(MemoryError):
        _workers.sum_over_photons(work, 10**6, SEED, jax.devices()[:1] * 2, progress=False)
    assert threading.active_count() <= before + 1  # tqdm keeps one monitor
