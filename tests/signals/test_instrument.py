"""The instrument against signals whose integrals are known in closed form."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf, erfc
from truth import finite_differences

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")

WIDTH, BINS = 0.05, 100
EDGES = WIDTH * np.arange(BINS + 1)
LIFETIMES = np.array([[0.25], [2.0]])


def decays(t):
    lifetimes = LIFETIMES.astype(t.dtype)
    return jnp.where(t > 0, jnp.exp(-jnp.abs(t) / lifetimes) / lifetimes, 0)


def binned(pulse_time):
    return -np.diff(np.exp(-np.maximum(EDGES - pulse_time, 0) / LIFETIMES))


def response(length, peak):
    return np.floor(1e3 * np.exp(-0.5 * ((np.arange(length) - peak) / 3) ** 2))


def blurred(histogram, shift):
    times = WIDTH * (np.arange(len(histogram)) + 0.5) + shift
    return sum(h * binned(t) for h, t in zip(histogram, times, strict=True)) / histogram.sum()


@pytest.mark.parametrize(
    ("histogram", "shift"),
    [(response(30, 12), 0.013), (response(400, 300), -14.21), (response(1, 0), 0.0)],
    ids=["short", "long and late", "one bin"],
)
def test_response_and_shift_far_into_the_tail(histogram, shift, precision):
    instrument = ja.Instrument(BINS, WIDTH, histogram)
    expected = [[1e6], [5]] * blurred(histogram, shift)
    found = instrument(decays, amplitude=[1e6, 5], shift=shift)
    assert found.dtype == precision.dtype
    assert_allclose(found, expected, rtol=precision.signals / 10)


def test_a_background_subtracted_response_keeps_its_negative_bins():
    histogram = np.random.default_rng(0).poisson(response(30, 12) + 100) - 100.0
    assert (histogram < 0).sum() > 3
    counts = jax.jit(lambda h: ja.Instrument(BINS, WIDTH, h)(decays, shift=0.013))
    plain = ja.Instrument(BINS, WIDTH, histogram)(decays, shift=0.013)
    for found in (plain, counts(histogram)):
        assert_allclose(found, blurred(histogram, 0.013), rtol=1e-6)
    assert np.isnan(counts(-histogram)).all()


def test_without_a_response():
    found = ja.Instrument(BINS, WIDTH)(decays, shift=0.52, background=3)
    assert_allclose(found, binned(0.52) + 3, rtol=1e-8)


def test_a_signal_much_faster_than_a_bin():
    half_space = ja.HalfSpace(ja.MacroscopicMedium(70, z0=0.3, ze=0.6))
    found = ja.Instrument(BINS, WIDTH)(lambda t: ja.reflectance(half_space, t=t), shift=0.049)
    spread = np.sqrt(4 * 70 * np.maximum(EDGES - 0.049, 1e-30))
    assert_allclose(found, np.diff(erfc(0.3 / spread) + erfc(1.5 / spread)) / 2, rtol=1e-4)


@pytest.mark.parametrize(("period", "shift"), [(5.0, 0.3), (3.33, -7.1)])
def test_repeating_laser(period, shift, precision):
    histogram = response(100, 80)
    expected = sum(blurred(histogram, shift + m * period) for m in range(-20, 5))
    found = ja.Instrument(BINS, WIDTH, histogram, period=period)(decays, shift=shift)
    assert_allclose(found, expected, rtol=max(precision.signals, 1e-4))


def test_a_tail_that_outlasts_many_periods():
    expected = sum(binned(0.1 + m * 0.5) for m in range(-200, 11))
    found = ja.Instrument(BINS, WIDTH, period=0.5)(decays, shift=0.1)
    assert_allclose(found, expected, rtol=2e-3)


def test_derivatives_in_the_shift_and_the_response():
    histogram = response(30, 12) + 1

    @jax.jit
    def counts(p):
        return ja.Instrument(BINS, WIDTH, histogram ** p[1])(decays, shift=p[0])

    expected = finite_differences(lambda p: blurred(histogram ** p[1], p[0]), [0.013, 1.0])
    assert_allclose(jax.jacfwd(counts)(np.array([0.013, 1.0])), expected, rtol=1e-6, atol=1e-9)


def test_pixels_and_gates():
    slab = ja.Slab(ja.MacroscopicMedium((40, 60, 80), 1, 2), 20)
    x, y = np.array([-9, -4, 0, 1.0]), np.array([0, 2, 5.0])
    found = ja.integrate_bins(partial(ja.transmittance, slab, t=0.3), x=x, y=y, nodes=4)
    shares = (np.diff(erf(e / np.sqrt(4 * d * 0.3))) / 2 for e, d in ((x, 40), (y, 60)))
    assert_allclose(found, ja.transmittance(slab, t=0.3) * np.outer(*shares), rtol=1e-7)
    gates = ja.integrate_bins(partial(ja.transmittance, slab), t=np.geomspace(1e-2, 30, 40))
    assert_allclose(gates.sum(), 3 / 24, rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ja.Instrument(0, WIDTH), "bins must be a positive integer"),
        (lambda: ja.Instrument(BINS, -1), "bin_width must be positive"),
        (lambda: ja.Instrument(BINS, WIDTH, [1, np.nan, 2]), "response must be finite"),
        (lambda: ja.Instrument(BINS, WIDTH, [1, -4, 2]), "positive sum.*away from the pulse"),
        (lambda: ja.Instrument(BINS, WIDTH, np.ma.masked_less([1, 9], 2)), "response has masked"),
        (lambda: ja.Instrument(BINS, WIDTH, [0, 0]), "more than zeros"),
        (lambda: ja.Instrument(BINS, WIDTH, np.ones((2, 2))), "one histogram"),
        (lambda: ja.Instrument(BINS, WIDTH, period=0), "period must be"),
        (lambda: ja.Instrument(BINS, WIDTH)(lambda t: t[:, None]), "last axis"),
        (lambda: ja.Instrument(BINS, WIDTH)(decays, amplitude=np.ones((2, 1))), "one per curve"),
        (lambda: ja.integrate_bins(decays, t=[1, 0]), "t must be finite and increasing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
