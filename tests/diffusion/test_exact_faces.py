"""Exact faces where the light at a face is in other layers: slides, gaps and thin coats."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from photons import simulate

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")
slow = pytest.mark.slow

FACES = ja.Diffusion(boundary=ja.RadiativeTransfer())
VERBS = ja.reflectance, ja.transmittance
GLASS = ja.Layer(ja.Clear(1.5), 1.0)


def between_slides(mua, thickness=2.0):
    """Each slide is ten transport lengths thick."""
    return ja.Stack([GLASS, ja.Layer(ja.Medium(50.0, 0.8, mua, 1.4), thickness), GLASS])


def assert_totals(sample, rtol):
    run = simulate(sample, 2e5)
    for verb in VERBS:
        truth, stderr = (getattr(source, verb.__name__) for source in (run, run.stderr))
        assert abs(verb(sample, solver=FACES) - truth) < rtol * truth + 3 * stderr


def test_slides_absorb_nothing():
    assert_totals(between_slides(0.1), rtol=0.02)


@slow
def test_a_thin_dark_coat_absorbs_only_within_itself():
    coat, below = ja.Medium(6.3, 0.8, 0.55, 1.4), ja.Medium(5.1, 0.8, 0.0004, 1.4)
    assert_totals(ja.Stack([ja.Layer(coat, 0.028), ja.Layer(below, 18.0)]), rtol=0.02)


@slow
@pytest.mark.parametrize("where", ["outside", "inside"])
def test_clear_layers_add_their_true_mean_time(where):
    half = ja.Layer(ja.Medium(50.0, 0.8, 0.0, 1.4), 0.5)
    stack = between_slides(0.0, 1.0) if where == "outside" else ja.Stack([half, GLASS, half])
    run, frequency = simulate(stack, 2e5, t_edges=np.linspace(0, 1.5, 3001)), 1e-3
    for verb, curve in zip(VERBS, (run.reflected("t"), run.transmitted("t")), strict=True):
        mean = -np.angle(verb(stack, frequency=frequency, solver=FACES)) / (2 * np.pi * frequency)
        assert_allclose(mean, np.average(run.centres["t"], weights=curve.value), rtol=0.02)


@slow
def test_thin_slides_keep_the_curve_and_thick_ones_warn():
    medium, t = ja.Medium(5.0, 0.8, 0.01, 1.4), np.linspace(0.2, 0.9, 8)
    stack = ja.Stack([GLASS, ja.Layer(medium, 10.0), GLASS])
    value, stderr = simulate(stack, 1e6, t_edges=t).transmitted("t")
    found = ja.integrate_bins(lambda t: ja.transmittance(stack, t=t, solver=FACES), t=t) / 0.1
    assert (abs(found - value) < 0.03 * value + 3 * stderr).all()

    for verb, at in (
        (ja.transmittance, {"t": 0.04}),
        (ja.reflectance, {"frequency": 3.0}),
        (ja.transmittance, {"fx": 0.03}),
        (ja.transmittance, {"x": 1.0}),
    ):
        # Warnings are errors here, so each call ends before its signal is compiled.
        with pytest.raises(ja.ValidityWarning, match="echoes in its clear layers"):
            verb(between_slides(0.0), solver=FACES, **at)


@slow
def test_the_centre_of_an_oblique_beam_seen_through_an_aperture():
    slab, fx = ja.Slab(ja.Medium(5.0, 0.8, 0.001), 18.0), 1e-3
    optics = {"incidence": 1.2, "aperture": 0.27}
    run = simulate(slab, 1e6, x_edges=np.linspace(-80, 80, 3201), **optics)
    centre = -np.angle(ja.reflectance(slab, fx=fx, solver=FACES, **optics)) / (2 * np.pi * fx)
    truth = np.average(run.centres["x"], weights=run.reflected("x").value)
    assert_allclose(centre, truth, atol=0.08)  # 2% of the spot's width


@slow
def test_a_beam_that_is_wholly_turned_back_has_no_slope():
    def signal(mus):
        stack = ja.Stack([GLASS, ja.Layer(ja.Medium(mus, 0.5, 0.01), 2.0)], n_ext=1.5)
        return ja.reflectance(stack, incidence=1.0, solver=FACES)

    assert_allclose(jax.jit(jax.value_and_grad(signal))(10.0), (1, 0), atol=1e-6)
