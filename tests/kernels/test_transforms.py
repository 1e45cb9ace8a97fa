"""The inverse transforms on known pairs, and the matrix series against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import j0, k0
from truth import finite_differences

from jaxade._kernels.arrays import broadcasting
from jaxade._kernels.fourier import Sampling, Spot
from jaxade._kernels.laplace import TimeScales, Windows, sum_over_passes
from jaxade._kernels.loops import map_points, update_if
from jaxade._kernels.neumann import neumann_sum

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(autouse=True)
def as_in_the_solver():
    with broadcasting():
        yield


def from_laplace(transform, t, delay=0.0, smooth_after=0.0, decay=0.0):
    def work(times):
        values = transform(times.rates) * jnp.exp(times.rates * times.delay)
        return (times.weights @ values).real, times.probes @ values, times.doubts @ abs(values)

    scales = TimeScales(*jnp.array([delay, 1e-3, smooth_after, decay, np.inf, np.inf]))
    zero = np.zeros(t.shape)
    value, ringing, doubt = sum_over_passes(work, (zero, zero + 0j, zero), t, scales, Windows())
    return value, abs(ringing) + doubt


@pytest.mark.parametrize("smooth_after", [0, np.inf], ids=["contour", "line"])
def test_the_first_passage_of_diffusion(smooth_after):
    t = np.geomspace(0.02, 1e3, 200)
    found, _ = from_laplace(lambda s: jnp.exp(-jnp.sqrt(s)), t, smooth_after=smooth_after)
    assert_allclose(found, np.exp(-1 / (4 * t)) / np.sqrt(4 * np.pi * t**3), rtol=1e-2)
    assert_allclose(found[20:], (np.exp(-1 / (4 * t)) / np.sqrt(4 * np.pi * t**3))[20:], rtol=1e-3)


def test_a_known_decay_keeps_the_far_tail():
    t = np.linspace(0.1, 80, 100)
    found, _ = from_laplace(lambda s: 1 / ((s + 1) * (s + 3)), t, decay=0.95)
    assert_allclose(found, (np.exp(-t) - np.exp(-3 * t)) / 2, rtol=1e-5)


def test_a_delayed_oscillation_with_a_jump():
    t = np.linspace(-1, 6, 141)
    found, _ = from_laplace(lambda s: jnp.exp(-2 * s) * (s + 1) / ((s + 1) ** 2 + 9), t, 2, np.inf)
    assert_allclose(found, np.where(t > 2, np.exp(2 - t) * np.cos(3 * (t - 2)), 0), atol=2e-5)


def test_the_estimate_covers_the_ringing_of_an_echo():
    t = np.linspace(0.5, 5, 200)
    found, error = from_laplace(lambda s: (1 + jnp.exp(-2 * s)) / (s + 1), t, smooth_after=np.inf)
    wrong = abs(found - np.exp(-t) - (t > 2) * np.exp(2 - t))
    assert wrong.max() > 0.1
    assert (wrong < 3 * error + 1e-5).mean() > 0.97
    assert error[t < 1].max() < 1e-3


def test_times_that_are_not_finite_give_nan_alone():
    found, _ = from_laplace(lambda s: 1 / (s + 1), np.array([1, np.nan, np.inf]))
    assert_allclose(found, [np.exp(-1), np.nan, np.nan], rtol=1e-6)


def from_fourier(sampling, transform, points, beam=(0.0, 0.0), centre=(0.0, 0.0), **scales):
    axes = len(points)
    spot = Spot(jnp.array(centre[:axes]), jnp.eye(axes), *jnp.array([0.3, 60.0, 60.0]))
    spot = spot._replace(**{name: jnp.asarray(value) for name, value in scales.items()})
    q = sampling.wave_vectors(spot)
    weights = sampling.weights(spot, points, jnp.array(beam[:axes]), is_round_beam=False)
    sums = weights @ (transform(*q.T) * jnp.exp(1j * q @ spot.centre))
    return sums[..., 0].real, abs(sums[..., 1:].real).sum(-1)


def test_a_spot_with_a_singular_peak_far_into_its_tail():
    r = np.geomspace(0.01, 10, 40)
    found, error = from_fourier(Sampling(32, 2, "round"), lambda q, _: 1 / (1 + q * q), [r, 0 * r])
    expected = k0(r) / (2 * np.pi)
    assert_allclose(found[r > 0.7], expected[r > 0.7], rtol=2e-3)
    assert (error[r < 0.05] > 0.02 * found[r < 0.05]).all()
    assert (error[r > 0.7] < 0.01 * found[r > 0.7]).all()


def test_a_sharp_faint_ring_does_not_alias_into_the_far_tail():
    def transform(q, _):
        return (1 + q * q) ** -1.5 + 1e-4 * j0(1.5 * q) * np.exp(-((q / 15) ** 2))

    r = np.linspace(5, 12, 15)
    found, _ = from_fourier(Sampling(42, 2, "round", is_tapered=True), transform, [r, 0 * r])
    assert_allclose(found, np.exp(-r) / (2 * np.pi), rtol=2e-3)


def test_a_power_law_tail():
    r = np.geomspace(0.1, 300, 30)
    sampling, transform = Sampling(32, 2, "round"), lambda q, _: jnp.exp(-abs(q))
    found, _ = from_fourier(sampling, transform, [0 * r, r], knee=1e-3, last=25.0, limit=200.0)
    assert_allclose(found, (1 + r * r) ** -1.5 / (2 * np.pi), rtol=3e-3)


@pytest.mark.parametrize("symmetry", ["none", "conjugate"])
def test_a_turned_and_shifted_gaussian_under_an_oblong_beam(symmetry):
    covariance, mean, beam = np.array([[3, 1], [1, 1.0]]), np.array([5.2, -3.1]), (2.0, 0.3)

    def transform(*q):
        q = jnp.stack(q)
        return jnp.exp(-((covariance @ q) * q).sum(0) / 2 - 1j * mean @ q)

    stretch = np.linalg.cholesky(covariance + 0.1 * np.eye(2))
    x, y = np.linspace(-3, 13, 9)[:, None], np.linspace(-6, 0, 7)[None]
    scales = {"stretch": stretch, "knee": 1.0, "last": 7.0, "limit": 60.0}
    found, _ = from_fourier(
        Sampling(20, 24, symmetry), transform, [x, y], beam, (5, -3.0), **scales
    )
    total = covariance + np.diag(beam) ** 2
    r = np.stack(np.broadcast_arrays(x, y), -1) - mean
    expected = np.exp(-(r @ np.linalg.inv(total) * r).sum(-1) / 2)
    expected /= 2 * np.pi * np.sqrt(np.linalg.det(total))
    assert_allclose(found, expected, rtol=1e-3, atol=1e-6 * expected.max())


def test_a_lopsided_profile_on_a_line():
    x = np.array([-4, -1, 1, 3, 9.0])
    found, _ = from_fourier(
        Sampling(32, 2, "none"), lambda q: 1 / ((1 + 1j * q) * (2 - 1j * q)), [x]
    )
    assert_allclose(found, np.exp(np.where(x > 0, -x, 2 * x)) / 3, rtol=1e-3)


@pytest.mark.parametrize(("size", "kind"), [(1, float), (9, float), (70, complex)])
def test_the_series_of_a_matrix_and_its_slope(size, kind):
    random = np.random.default_rng(size)
    phases = np.exp(1j * random.normal(size=(2, size, size))) if kind is complex else 1
    matrix, step = random.random((2, size, size)) * phases / size

    def series(scale):
        changed = matrix + scale[0] * step
        return neumann_sum(changed, 1 - changed.sum(0))

    def by_lapack(scale):
        return np.linalg.inv(np.eye(size) - matrix - scale[0] * step) - np.eye(size)

    value, slope = jax.jvp(series, (np.zeros(1),), (np.ones(1),))
    assert_allclose(value, by_lapack([0]), rtol=1e-10)
    assert_allclose(slope, finite_differences(by_lapack, [0], 1e-3)[..., 0], rtol=1e-6)


def test_a_leak_far_below_the_rounding_of_the_matrix_keeps_its_digits():
    matrix = np.random.default_rng(0).random((40, 40))
    matrix *= (1 - 1e-9) / matrix.sum(0)
    found = neumann_sum(np.float32(matrix), np.full(40, 1e-9, np.float32))
    assert_allclose(found, np.linalg.inv(np.eye(40) - matrix), rtol=1e-4)


def test_a_batch_skips_work_that_no_row_needs():
    calls = []

    def update(x):
        jax.debug.callback(lambda: calls.append(1))
        return x + 1

    step = jax.vmap(lambda needed, x: update_if(needed, update, x))
    assert_allclose(step(np.array([False, False]), np.zeros(2)), 0)
    assert not calls
    assert_allclose(step(np.array([False, True]), np.zeros(2)), [0, 1])
    assert calls


@pytest.mark.parametrize(("count", "batch"), [(0, 4), (1, 4), (5, 1), (7, 4), (7, 100)])
def test_points_in_batches(count, batch):
    a, b = np.arange(float(count))[:, None], np.array([1.0, 2.0])[: 1 + (count > 1)]
    found = map_points(lambda p: jnp.stack([p[0] * p[1], p[0]]), (a, b), batch)
    assert_allclose(found, np.stack(np.broadcast_arrays(a * b, a), -1), strict=True)
