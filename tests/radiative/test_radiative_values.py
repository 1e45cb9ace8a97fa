"""Totals and transforms against values that owe nothing to this solver."""

import iadpython
import numpy as np
import pytest
from numpy.testing import assert_allclose
from photons import simulate
from radiative_support import EXACT, REFERENCE, outcomes, stack_of
from scipy.integrate import quad
from truth import LIGHT

import jaxade as ja

pytestmark = pytest.mark.usefixtures("quick_compile")
slow = pytest.mark.slow


def reference_rows():
    """Each kind of request compiles anew, so `make test` takes a few that cover every keyword."""
    for case in REFERENCE:
        for row in case["rows"]:
            name, keywords = case["name"], set(row["at"])
            is_quick = ("aligned" in name and keywords <= {"aperture"}) or name.startswith("lower")
            is_quick |= name in ("dark, aligned", "between slides")
            is_quick |= name == "two indices" and not keywords
            label = "-".join([name, row["signal"], *row["at"]])
            yield pytest.param(case, row, id=label, marks=() if is_quick else slow)


@pytest.mark.parametrize(("case", "row"), list(reference_rows()))
def test_reference_rows(case, row):
    solver = EXACT
    if "fibres" in case["name"] and "tilted" in case["name"]:
        solver = ja.RadiativeTransfer.for_accuracy(anisotropy=10.01, g=0.8, rtol=1e-3)
    expected = complex(*row["value"]) if isinstance(row["value"], list) else row["value"]
    found = getattr(ja, row["signal"])(stack_of(case), solver=solver, **row["at"])
    assert_allclose(found, expected, rtol=solver.rtol + row["uncertainty"])


def per_incident_energy(sample, solver=EXACT):
    specular = ja.unscattered(sample).specular
    return outcomes(sample, solver) * (1 - specular) + np.array([specular, 0])


def by_albedo(albedo, g, n=1.0):
    return ja.Medium(albedo, g, 1 - albedo, n)


def test_published_slabs():
    van_de_hulst = ja.Slab(by_albedo(0.9, 0.75), 2)
    assert_allclose(per_incident_energy(van_de_hulst), [0.0974, 0.6609], atol=1e-4)
    prahl = ja.Slab(by_albedo(0.5, 0.9, 1.4), 1)
    assert_allclose(per_incident_energy(prahl), [0.03895, 0.5451], rtol=5e-4)


def test_chandrasekhars_half_space():
    assert_allclose(outcomes(ja.HalfSpace(by_albedo(0.9, 0))), [0.414947, 0], rtol=1e-5)
    assert_allclose(ja.reflectance(ja.HalfSpace(ja.Medium(1, 0.9, n=1.4)), solver=EXACT), 1, 1e-9)


@slow
def test_published_stacks():
    slide = ja.Layer(ja.Clear(1.5), 1)
    prahl = ja.Stack([slide, ja.Layer(by_albedo(0.5, 0.9, 1.4), 1), slide])
    assert_allclose(per_incident_energy(prahl), [0.05602, 0.5303], rtol=5e-4)

    def diffuse_only(stack):
        return outcomes(stack) * (1 - ja.unscattered(stack).specular)

    layers = (10, 0.9, 0.1, 1), (1, 0, 0.1, 1), (1, 0.7, 0.2, 2)
    gardner = ja.Stack([ja.Layer(ja.Medium(*optics, 1.37), depth) for *optics, depth in layers])
    # The published values are a short simulation's, so a long one pins them down.
    assert_allclose(diffuse_only(gardner), [0.2375, 0.0965], atol=1e-3)
    simulated = simulate(gardner, 1e7, seed=1)
    for found, (value, stderr) in zip(
        outcomes(gardner), (simulated.reflected(), simulated.transmitted()), strict=True
    ):
        assert abs(found - value) < 4 * stderr
    crossed = stack_of(next(case for case in REFERENCE if case["name"] == "crossed fibres"))
    assert_allclose(diffuse_only(crossed), [0.70087, 0.01466], rtol=3e-3)


@pytest.mark.parametrize("thickness", [1e-3, 0.3, 5, 100])
@pytest.mark.parametrize(("albedo", "g", "n"), [(0.999, 0.8, 1.4), (0.9, -0.4, 1.1), (1, 0, 1.0)])
def test_against_iadpython(albedo, g, n, thickness):
    # Its rule converges slowly for the grazing light that a thin slab reflects, and rounds badly
    # with many nodes.
    peer = iadpython.Sample(
        a=albedo, b=thickness, g=g, n=n, quad_pts=48 if thickness < 0.1 and n > 1 else 24
    )
    reflected, transmitted, diffusely_reflected, diffusely_transmitted = peer.rt()
    slab = ja.Slab(by_albedo(albedo, g, n), thickness)
    # Its thick slabs lose digits of a faint transmittance.
    assert_allclose(per_incident_energy(slab), [reflected, transmitted], rtol=3e-3, atol=1e-9)
    specular = ja.unscattered(slab, incidence="diffuse").specular
    found = outcomes(slab, incidence="diffuse") * (1 - specular) + np.array([specular, 0])
    assert_allclose(found, [diffusely_reflected, diffusely_transmitted], rtol=3e-3, atol=1e-6)


def test_one_scattering_in_a_very_thin_slab():
    """The backward half of a forward lobe, which a truncated series gets wrong."""
    g, depth = 0.9, 1e-5
    backward = (1 - g) / (2 * g) * ((1 + g) / np.sqrt(1 + g * g) - 1)
    assert_allclose(outcomes(ja.Slab(ja.Medium(1, g), depth))[0], depth * backward, rtol=1e-3)


def test_hopfs_constant_in_a_thick_slab(precision):
    """T = H(1)/(√3 (L + 2 q)), with H(1) = 2.90781 and q = 0.7104461."""
    for thickness in (30, 1e4):
        found = ja.transmittance(ja.Slab(ja.Medium(1), thickness), solver=EXACT)
        assert found.dtype == precision.dtype
        assert_allclose(found, 2.90781 / np.sqrt(3) / (thickness + 2 * 0.7104461), rtol=2e-4)


def test_a_faint_transmittance_keeps_its_digits():
    """It falls by exp(−L/ν), where ν solves the dispersion relation of isotropic scattering."""
    near, far = (outcomes(ja.Slab(by_albedo(0.9, 0), depth))[1] for depth in (60, 160))
    assert_allclose(np.log(near / far), 100 / 1.903205, atol=3e-3)


def test_unscattered_light_in_closed_form():
    n, depth, polar, azimuth = 1.5, 0.2, 0.9, 0.4
    slab = ja.Slab(ja.Medium((1, 2, 4), 0.5, 0.3, n), depth)

    def expected(polar, azimuth):
        inside = np.arcsin(np.sin(polar) / n)
        r = np.sin(polar - inside) ** 2 / np.sin(polar + inside) ** 2
        r = (r + np.tan(polar - inside) ** 2 / np.tan(polar + inside) ** 2) / 2
        s = np.array([np.cos(azimuth), np.sin(azimuth), 0]) * np.sin(inside)
        passed = np.exp(
            -(s**2 @ [1, 2, 0] + 4 * np.cos(inside) ** 2 + 0.3) * depth / np.cos(inside)
        )
        echoes = (1 - r) / (1 - (r * passed) ** 2)
        return r * passed**2 * echoes, passed * echoes, r

    assert_allclose(ja.unscattered(slab, incidence=(polar, azimuth)), expected(polar, azimuth))
    assert ja.unscattered(slab, incidence=polar, aperture=0.7).transmittance == 0
    specular = quad(lambda polar: expected(polar, 0)[2] * np.sin(2 * polar), 0, np.pi / 2)[0]
    assert_allclose(ja.unscattered(slab, incidence="diffuse").specular, specular, rtol=1e-6)


def test_clear_layers_alone():
    plate, r = ja.Stack([ja.Layer(ja.Clear(1.5), 2)]), 0.04
    assert_allclose(outcomes(plate), [r / (1 + r), 1 / (1 + r)])
    delay = np.exp(-2j * np.pi * 10 * 3 / LIGHT)
    expected = (1 - r) * delay / (1 - (r * delay) ** 2)
    assert_allclose(ja.transmittance(plate, frequency=10, solver=EXACT), expected)
    assert (ja.transmittance(plate, t=[0.01, 1], solver=EXACT) == np.zeros(2)).all()


@slow
def test_other_phase_functions():
    lobes = ja.TwoTermHenyeyGreenstein(0.85, -0.4, 0.9)
    degrees = np.arange(1, 120)
    moments = ja.LegendreMoments(0.9 * 0.85**degrees + 0.1 * (-0.4) ** degrees)
    assert_allclose(moments.moments_at(np.arange(3)), lobes.moments_at(np.arange(3)))
    slabs = [ja.Slab(ja.Medium((2, 5, 3), mua=0.05, n=1.3, phase=p), 1) for p in (lobes, moments)]
    assert_allclose(outcomes(slabs[0]), outcomes(slabs[1]), rtol=1e-9)
    simulated = simulate(slabs[0], 2e6, seed=1)
    expected = simulated.reflectance, simulated.transmittance
    assert_allclose(outcomes(slabs[0]), expected, atol=4 * simulated.stderr.reflectance)
