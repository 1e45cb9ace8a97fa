"""Stacks, oblique and diffuse light, and apertures, against other solvers and closed forms."""

import json
from itertools import pairwise
from operator import itemgetter
from pathlib import Path

import jax
import numpy as np
import pytest
from montecarlo_support import C, assert_within_error, single_precision  # noqa: F401
from photons import simulate
from scipy.integrate import quad
from scipy.special import expn, ndtr

import jaxade as ja
from jaxade import montecarlo as mc
from jaxade.montecarlo import _lanes

REFERENCE = json.loads((Path(__file__).parents[1] / "data/reference/radiative.json").read_text())
THIN = "thin, aligned", "lower index, backward", "between slides"
TRANSFORMS = {"x": "fx", "y": "fy", "t": "frequency"}
FIBRES = ja.Medium.uniaxial(1.0, 4.0, (1, 2, 2), g=0.5, mua=0.1, n=1.4)
GLASS = ja.Layer(ja.Clear(1.5), 1.0)
MOUNTED = ja.Stack([GLASS, ja.Layer(FIBRES, 1.0), GLASS])


def fresnel(invariant, n1, n2):
    """The textbook's unpolarised reflectance for a ray with this n sin θ."""
    if invariant >= min(n1, n2):
        return 1.0
    a, b = (np.arcsin(max(invariant, 1e-9) / n) for n in (n1, n2))
    return ((np.sin(a - b) / np.sin(a + b)) ** 2 + (np.tan(a - b) / np.tan(a + b)) ** 2) / 2


def pile_transmittance(invariant, indices):
    """Stokes: R/T adds over lossless faces. Per unit that has passed the first."""
    faces = np.array([fresnel(invariant, *pair) for pair in pairwise(indices)])
    return 0.0 if faces.max() == 1 else 1 / (1 + (faces / (1 - faces)).sum()) / (1 - faces[0])


def clear_stack(indices):
    layers = [ja.Layer(ja.Clear(n), 1.0) for n in indices[1:-1]]
    return ja.Stack(layers, n_ext=(indices[0], indices[-1]))


def reference_sample(case):
    layers = [
        ja.Layer(
            ja.Medium(row["mus"], row["g"], row["mua"], row["n"])
            if row["mus"]
            else ja.Clear(row["n"]),
            row["thickness"],
        )
        for row in case["layers"]
    ]
    return ja.Stack(layers, case["n_ext"])


def transform(sample, photons, at):
    """Both faces' Fourier transforms from fine histograms, each with a bound on its error."""
    frequencies = {a: at[f] for a, f in TRANSFORMS.items() if f in at}
    options = {name: at[name] for name in ("incidence", "aperture") if name in at}
    # Bins of 1/200 of a period blur the phase by less than 1e-4, and two axes have room for them.
    spans = {"x": (-4, 4), "y": (-4, 4), "t": (0, 8)}
    if len(frequencies) == 1:
        spans = {axis: 10 * np.array(span) for axis, span in spans.items()}
    for axis, frequency in frequencies.items():
        low, high = spans[axis]
        options[f"{axis}_edges"] = np.arange(200 * low, 200 * high) / 200 / abs(frequency)
        if axis != "t":  # unscattered light goes in the middle of a bin
            options[f"{axis}_edges"] += 1 / 400 / abs(frequency)
    result, axes = simulate(sample, photons, **options), "".join(frequencies)
    phase = sum(np.ix_(*(frequencies[axis] * result.centres[axis] for axis in axes)))
    volume = np.prod([1 / 200 / abs(frequency) for frequency in frequencies.values()])
    found = {}
    for signal, face in (("reflectance", result.reflected), ("transmittance", result.transmitted)):
        value = np.sum(face(axes).value * volume * np.exp(-2j * np.pi * phase))
        total = face()
        # A score is the weight times a unit phasor, so its mean square is that of the total.
        variance = total.stderr**2 + (total.value**2 - abs(value) ** 2) / photons
        found[signal] = mc.Estimate(value, np.sqrt(variance))
    return found


def check_reference(case, photons):
    sample, runs = reference_sample(case), {}
    for row in case["rows"]:
        at = str(row["at"])
        if at not in runs:
            runs[at] = transform(sample, photons, row["at"])
        value = complex(*np.atleast_1d(row["value"]))
        assert_within_error(runs[at][row["signal"]], value, abs(value) * row["uncertainty"])


@pytest.mark.parametrize(
    "case", [c for c in REFERENCE if c["name"] in THIN], ids=itemgetter("name")
)
def test_thin_samples_agree_with_discrete_ordinates(case):
    check_reference(case, 10**5)


@pytest.mark.parametrize(
    "case", [c for c in REFERENCE if c["name"] not in THIN], ids=itemgetter("name")
)
@pytest.mark.slow
def test_thick_samples_agree_with_discrete_ordinates(case):
    check_reference(case, 30_000)


@pytest.mark.slow
def test_prahls_sample_between_slides(precision):
    sample = ja.Stack([GLASS, ja.Layer(ja.Medium(0.5, 0.9, 0.5, 1.4), 1.0), GLASS])
    result = simulate(sample, 10**5)
    assert_within_error(result.reflected(), (0.05602 - 0.04) / 0.96, 1e-5)
    assert_within_error(result.transmitted(), 0.5303 / 0.96, 3e-5)


def test_gardners_three_layers():
    media = [ja.Medium(*row, n=1.37) for row in ((10, 0.9, 0.1), (1, 0, 0.1), (1, 0.7, 0.2))]
    result = simulate(ja.Stack(map(ja.Layer, media, (1.0, 1.0, 2.0))), 10**5)
    entered = 1 - fresnel(0, 1, 1.37)
    assert_within_error(result.reflected(), 0.2375 / entered, 2e-4)
    assert_within_error(result.transmitted(), 0.0965 / entered, 2e-4)


@pytest.mark.slow
def test_the_published_crossed_fibres():
    """From github.com/epini/mmc, per incident energy."""
    sample = reference_sample(next(c for c in REFERENCE if c["name"] == "crossed fibres"))
    result, entered = simulate(sample, 10**5, seed=1), 1 - fresnel(0, 1, 1.4)
    assert_within_error(result.reflected(), 0.70087 / entered, 5e-5)
    assert_within_error(result.transmitted(), 0.01466 / entered, 1e-5)


@pytest.mark.parametrize(
    ("indices", "polar"),
    [
        ((1.0, 1.5, 1.0), 0.0),
        ((1.0, *(2.4, 1.3) * 12, 1.33), 0.9),
        pytest.param((1.0, *(1.5, 1.0) * 20, 1.5), 0.0, marks=pytest.mark.slow),
        ((1.5, 1.2, 2.0, 1.1), 0.8),
        ((1.5, 1.6, 1.0, 1.6, 1.5), 0.8),  # the gap reflects it all
    ],
)
def test_a_pile_of_plates_follows_stokes(indices, polar):
    result = simulate(clear_stack(indices), 20_000, incidence=polar)
    assert_within_error(
        result.transmitted(), pile_transmittance(indices[0] * np.sin(polar), indices)
    )
    assert result.reflectance + result.transmittance == pytest.approx(1, abs=1e-12)
    assert result.events == 0


def test_an_oblique_beam_leaves_where_and_when_snells_law_says():
    indices, thickness = np.array([1.5, 2.5, 1.2]), np.array([1.0, 0.5, 2.0])
    polar, azimuth = 0.7, 2.0
    angles = np.arcsin(1.1 * np.sin(polar) / indices)
    shift, time = thickness @ np.tan(angles), (thickness * indices / np.cos(angles)).sum() / C
    exit = {"x": shift * np.cos(azimuth), "y": shift * np.sin(azimuth), "t": time}
    edges = {f"{a}_edges": at + 1e-5 * abs(at) * np.array([-1, 1]) for a, at in exit.items()}
    sample = ja.Stack(map(ja.Layer, map(ja.Clear, indices), thickness), n_ext=(1.1, 1.0))
    result = simulate(sample, 20_000, incidence=(polar, azimuth), **edges)
    faces = (1.5, 2.5), (2.5, 1.2), (1.2, 1.0)
    direct = np.prod([1 - fresnel(1.1 * np.sin(polar), *face) for face in faces])
    assert_within_error(result.transmitted("xyt"), direct / np.prod(np.diff([*edges.values()])))


def test_an_oblique_beam_has_its_width_on_the_face():
    edges = np.linspace(-1, 1, 6)
    result = simulate(
        clear_stack((1, 1, 1)), 30_000, incidence=-1.0, beam=0.5, x_edges=edges - np.tan(1.0)
    )
    assert_within_error(result.transmitted("x"), np.diff(ndtr(edges / 0.5)) / 0.4)


@pytest.mark.parametrize("indices", [(1.0, 1.5, 1.0), (1.0, 4.0, 1.3, 0.8), (1.6, 1.2, 1.5, 1.0)])
@pytest.mark.parametrize("aperture", [None, 0.6])
def test_diffuse_light_is_lambertian_times_the_transmittance_of_the_face(indices, aperture):
    def entering(invariant):
        return invariant * (1 - fresnel(invariant, *indices[:2]))

    widest = min(*indices, aperture or np.inf)
    passed = quad(lambda k: entering(k) * pile_transmittance(k, indices), 0, widest)[0]
    result = simulate(clear_stack(indices), 10**5, incidence="diffuse", aperture=aperture)
    assert_within_error(result.transmitted(), passed / quad(entering, 0, min(indices[:2]))[0])
    assert result.absorptance == pytest.approx(0, abs=1e-12)


def test_diffuse_light_in_an_absorber_gives_the_exponential_integral_in_every_quadrant():
    halves = -1e9, 0, 1e9
    slab = ja.Slab(ja.Medium(1e-9, mua=0.7), 1.0)
    result = simulate(slab, 10**5, incidence="diffuse", x_edges=halves, y_edges=halves)
    assert_within_error(result.transmitted("xy"), 2 * expn(3, 0.7) / 4 / 1e18)


def test_diffuse_light_stays_as_long_as_the_invariance_property_says():
    """In equilibrium the energy density goes as n³, if μs is the same in all directions."""
    media = ja.Medium(3.0, 0.5, n=1.5), ja.Medium(1.0, n=1.1), ja.Medium(2.0, -0.3, n=1.2)
    layers = list(map(ja.Layer, media, (0.5, 2.0, 1.0)))
    stays, errors, photons = [], [], 40_000
    for seed, order in enumerate((layers, layers[::-1])):
        result = simulate(
            ja.Stack(order), photons, seed, incidence="diffuse", t_edges=np.geomspace(1e-6, 99, 999)
        )
        share = (result.reflected("t").value + result.transmitted("t").value) * np.diff(
            result.edges["t"]
        )
        n, times = float(order[0].medium.n), result.centres["t"]
        entering = quad(lambda k, n=n: 2 * k * (1 - fresnel(k, 1, n)), 0, 1)[0]
        stays.append(entering * (share @ times))
        errors.append(entering * np.sqrt(share @ (times - share @ times) ** 2 / photons))
    energy = 4 / C * (0.5 * 1.5**3 + 2.0 * 1.1**3 + 1.0 * 1.2**3)
    assert_within_error(mc.Estimate(sum(stays), np.hypot(*errors)), energy)
    assert np.hypot(*errors) < 0.01 * energy


@pytest.mark.parametrize("pieces", [2, 20])
@pytest.mark.parametrize("last", [1.0, None], ids=["slab", "half-space"])
def test_cutting_a_layer_changes_nothing(pieces, last):
    edges = {"x_edges": np.linspace(-2, 2, 6), "t_edges": np.linspace(0, 0.06, 5)}
    thin = [ja.Layer(FIBRES, 1 / pieces)] * (pieces - 1)
    cut = ja.Stack([*thin, ja.Layer(FIBRES, last and last / pieces)])
    whole = ja.Slab(FIBRES, last) if last else ja.HalfSpace(FIBRES)
    ours, theirs = simulate(cut, 30_000, **edges), simulate(whole, 30_000, seed=1, **edges)
    for axes in ("", "x", "t"):
        assert_within_error(ours.reflected(axes), *theirs.reflected(axes))
        assert_within_error(ours.transmitted(axes), *theirs.transmitted(axes))


def test_a_stack_of_one_layer_is_the_slab():
    stack, slab = ja.Stack([ja.Layer(FIBRES, 1.0)], (1, 1.5)), ja.Slab(FIBRES, 1.0, (1, 1.5))
    assert repr(simulate(stack, 1000)) == repr(simulate(slab, 1000))


@pytest.mark.parametrize("sample", [MOUNTED, ja.Slab(FIBRES, 1.0)], ids=["stack", "slab"])
def test_an_aperture_changes_what_is_detected_and_not_what_is_absorbed(sample):
    whole, narrow, wide = (simulate(sample, 5000, aperture=na) for na in (None, 0.5, 1.0))
    assert repr(wide) == repr(whole)
    assert narrow.absorptance == whole.absorptance
    assert narrow.stderr.absorptance == whole.stderr.absorptance
    assert narrow.outside_aperture > narrow.reflectance + narrow.transmittance > 0
    assert narrow.reflectance + narrow.transmittance + narrow.outside_aperture == pytest.approx(
        whole.reflectance + whole.transmittance, rel=1e-12
    )


def test_the_path_limit_takes_each_layers_absorption_up_to_the_limit():
    layers = [ja.Layer(ja.Medium(1e-9, mua=mua), 1.0) for mua in (0.1, 0.5, 2.0)]
    result = simulate(ja.Stack(layers), 100, max_path=1.5)
    assert result.unfinished == pytest.approx(np.exp(-0.1 - 0.25), rel=1e-6)
    with pytest.raises(ValueError, match="last time bins empty"):  # light is quicker in the gap
        simulate(clear_stack((1, 2, 1, 1)), 100, max_path=0.75 * C, t_edges=(0, 1))


def test_the_default_limit_leaves_room_for_a_thick_window_over_a_dense_half_space():
    sample = ja.Stack([ja.Layer(ja.Clear(), 100.0), ja.Layer(ja.Medium(900.0, mua=100.0))])
    assert_within_error(simulate(sample, 30_000).reflected(), 0.414947)  # Chandrasekhar


def test_rounding_does_not_trap_a_grazing_beam():
    """In float32 the sine of this angle is 1, so inside it is the critical angle."""
    polar, indices = np.pi / 2 - 2e-4, (1.0, 1.5, 1.7, 1.0)
    result = simulate(clear_stack(indices), 1000, incidence=polar)
    assert_within_error(result.transmitted(), pile_transmittance(np.sin(polar), indices))
    assert result.unfinished == 0


def test_new_stacks_and_lights_do_not_recompile():
    simulate(MOUNTED, 100)
    programs = _lanes._run._cache_size()
    simulate(clear_stack((1, *[1.5] * 20, 1)), 100, incidence="diffuse", aperture=0.5)
    simulate(ja.HalfSpace(FIBRES), 100, incidence=(0.3, 1.0))
    assert _lanes._run._cache_size() == programs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"incidence": 45}, "radians"),
        ({"incidence": "lambertian"}, "diffuse"),
        ({"aperture": 0}, "aperture must be positive"),
        ({"sample": ja.Slab(FIBRES, 1.0, 2.0), "incidence": 1.0}, "cannot enter"),
    ],
)
def test_bad_optics_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(**{"sample": MOUNTED, "photons": 10, **options})


def test_traced_optics_are_refused():
    with pytest.raises(TypeError, match="Python loop"):
        jax.vmap(lambda angle: simulate(MOUNTED, 10, incidence=angle).reflectance)(np.zeros(2))
