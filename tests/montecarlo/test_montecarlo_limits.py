"""Runs that would not end or would not fit are refused, cut short or slimmed down."""

import _thread
import itertools
import os
import signal

import jax
import numpy as np
import pytest
from montecarlo_support import C, assert_within_error, single_precision  # noqa: F401
from photons import simulate

import jaxade as ja
from jaxade import montecarlo as mc
from jaxade.montecarlo import _effort, _simulate, _stack, _unbounded, _workers
from jaxade.montecarlo._inputs import seed_from

LOSSLESS = ja.Medium(10.0, n=1.4)
GLASS = ja.Layer(ja.Clear(1.5), 1.0)
THIN = ja.Slab(LOSSLESS, 0.1)
UNBOUNDED = [
    (mc.diffusion_tensor, {}),
    (mc.persistence_length, {"direction": (0, 0, 1)}),
    (mc.angular_distribution, {"cos_edges": (-1, 1)}),
]


@pytest.mark.parametrize(
    ("sample", "options", "message"),
    [
        (ja.Slab(LOSSLESS, 1e6), {}, r"about 1.0e\+14 steps.* Give a finite max_path"),
        (ja.Stack([GLASS, *[ja.Layer(LOSSLESS, 1e3)] * 10]), {}, r"about 1.0e\+10 steps"),
        (ja.HalfSpace(LOSSLESS), {"max_path": 1e30}, r"about 1.0e\+31 steps.* shorter"),
        (ja.HalfSpace(LOSSLESS), {"t_edges": (0, 1e9)}, "t_edges that end"),
        (ja.HalfSpace(ja.Medium(1.0, mua=1e-12)), {"max_path": np.inf}, "not end"),
        (ja.HalfSpace(ja.Medium(1e-37)), {}, "overflow float32"),
        (ja.Slab(ja.Medium(1.0, n=1e4), 1.0), {}, "not end"),
        (ja.Slab(ja.Medium(1e-9, n=1e7), 1.0), {}, r"trapped.* 2.5e\+06 faces"),
        (ja.Stack([GLASS] * 2), {"incidence": np.pi / 2 - 1e-6}, "trapped"),
        (THIN, {"photons": 1e30}, r"photons = 1.0e\+30 .* about .*e\+30 steps"),
        (THIN, {"photons": 10**400}, r"photons = 1.0e\+400"),
    ],
)
def test_an_endless_run_is_refused_with_its_estimate(sample, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(sample, **{"photons": 100, **options})


@pytest.mark.parametrize(
    ("sample", "max_path"),
    [
        (ja.Slab(LOSSLESS, 1e6), 10.0),
        (ja.Slab(ja.Medium(10.0, mua=0.1), 1e6), None),
        (ja.HalfSpace(ja.Medium(10.0, mua=0.1)), 1e30),
        (THIN, 1e300),
        (ja.Stack([ja.Layer(ja.Medium(1.0, mua=99.0), 1.0), ja.Layer(LOSSLESS, 1e6)]), None),
    ],
)
def test_a_huge_number_is_no_reason_to_refuse_a_run_that_ends(sample, max_path):
    assert simulate(sample, 1000, max_path=max_path).reflectance > 0


@pytest.mark.parametrize(
    "sample",
    [
        ja.Slab(LOSSLESS, 3.0),
        ja.Slab(ja.Medium(10.0, 0.9, n=2.0), 3.0),
        ja.HalfSpace(ja.Medium(10.0, 0.9, 0.05, 1.4)),
        ja.Stack([GLASS, ja.Layer(ja.Medium((2.0, 5.0, 20.0), 0.5, n=1.4), 3.0), GLASS]),
    ],
)
def test_the_estimate_has_the_right_order_of_magnitude(sample, monkeypatch):
    estimates = []

    def spy(*arguments):
        estimates.append(_effort.steps_per_photon(*arguments))
        return estimates[-1]

    monkeypatch.setattr(_simulate, "steps_per_photon", spy)
    result = simulate(sample, 2000)
    assert 0.5 < estimates[0] * result.photons / result.events < 10


def test_light_that_a_clear_layer_guides_is_given_up_and_reported(monkeypatch):
    """A film of optical thickness 0.01 scatters into the glass's guided modes, and seldom out."""
    stack = ja.Stack([ja.Layer(ja.Medium(1.0, n=1.5), 0.01), *[GLASS] * 8])
    assert simulate(stack, 10**4).unfinished == 0
    monkeypatch.setattr(_stack, "MAX_BOUNCES", 100)
    with pytest.warns(mc.PathLimitWarning, match="trapped"):
        result = simulate(stack, 10**4)
    assert result.unfinished > 0
    assert result.reflectance + result.transmittance + result.unfinished == pytest.approx(1)


@pytest.mark.parametrize(
    ("medium", "photons", "message"),
    [
        (ja.Medium((10, 10, 1e-9)), 100, "not end.* steps.* least principal value"),
        (ja.Medium((1, 9, 9), g=1 - 2.0**-23), 100, "not end.* steps"),
        (ja.Medium(1e-37), 100, "overflow"),
        (LOSSLESS, 1e30, r"photons = 1.0e\+30"),
    ],
)
def test_an_endless_unbounded_run_is_refused(medium, photons, message):
    for function, options in UNBOUNDED:
        with pytest.raises(ValueError, match=message):
            function(medium, photons=photons, key=jax.random.key(0), **options)


@pytest.fixture
def listens_for_ctrl_c():
    """A shell starts a background job with Ctrl-C ignored, and Python keeps it so."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("listens_for_ctrl_c")
@pytest.mark.parametrize(("function", "options"), UNBOUNDED)
def test_ctrl_c_stops_a_walk_along_a_nearly_clear_axis(function, options, monkeypatch):
    walk, walked, calls = _unbounded._walk, [], itertools.count()

    def interrupted(*arguments):
        walked.append(float(arguments[-1]))
        if next(calls) == 2:
            _thread.interrupt_main()
        return walk(*arguments)

    monkeypatch.setattr(_unbounded, "_walk", interrupted)
    monkeypatch.setattr(_workers, "_WAKE_SECONDS", 0.01)
    medium = ja.Medium((10, 10, 1e-4), g=0.9)
    with pytest.raises(KeyboardInterrupt):
        function(medium, photons=100, key=jax.random.key(0), progress=False, **options)
    assert sum(walked) < 0.5e6  # mm, of at least 1e6 for each worker


def test_walking_in_stretches_keeps_the_statistics_and_fills_the_bar(monkeypatch, capsys):
    monkeypatch.setattr(_unbounded, "_STEPS_PER_STRETCH", 3)
    monkeypatch.setattr(_workers, "QUIET_SECONDS", 0)
    found = mc.diffusion_tensor(ja.Medium(2.0, 0.5), 30_000, key=jax.random.key(0))
    assert_within_error(found, C / 3 * np.eye(3))
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(("bins", "workers"), [(10, 256), (200, 16), (400, 2)])
def test_many_cores_do_not_multiply_a_large_histogram(bins, workers, monkeypatch):
    class CountedError(Exception):
        pass

    def count(work, seed, photons, workers, show):
        raise CountedError(len(workers))

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(256), raising=False)
    monkeypatch.setattr(_workers, "_MEMORY_SHARE", 0)
    monkeypatch.setattr(_workers, "_run", count)
    edges = dict.fromkeys(("x_edges", "y_edges", "t_edges"), np.linspace(0, 1, bins + 1))
    with pytest.raises(CountedError, match=f"^{workers}$"):
        simulate(THIN, 10**6, devices=jax.devices("cpu")[:1], **edges)


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg", "philox2x32"])
def test_legacy_keys_of_every_generator_give_the_photons_of_the_typed_key(generator):
    try:
        typed = jax.random.key(7, impl=generator)
    except ValueError:
        pytest.skip(f"this JAX has no {generator}")
    legacy = jax.random.PRNGKey(7, impl=generator)
    np.testing.assert_array_equal(seed_from(legacy), seed_from(typed))
    with jax.default_prng_impl("rbg"):
        np.testing.assert_array_equal(seed_from(np.asarray(legacy)), seed_from(typed))
    assert repr(mc.simulate(THIN, 100, key=legacy)) == repr(mc.simulate(THIN, 100, key=typed))
    with pytest.raises(TypeError, match="one JAX random key"):
        seed_from(np.stack([legacy] * 2))


def test_results_print_on_a_windows_terminal():
    result = simulate(THIN, 100, t_edges=(0, 1), aperture=0.5)
    text = "".join(f"{part} {part!r}" for part in (result, result.stderr, result.reflected("t")))
    assert text.encode("cp1252").decode("ascii") == text
