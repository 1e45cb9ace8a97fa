import json

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import LIGHT, SIGNALS, far_flux_without_absorption, flux_in_time, images, steady_flux

import jaxade as ja

D, Z0 = (42.0, 59.0, 85.0), 1.1


def measured(mua, thickness, ze=(1.7, 1.7)):
    """A sample whose coefficients are given, so that only the signals are on trial."""
    medium = ja.MacroscopicMedium(D, Z0, ze if thickness else ze[0], mua, 1.4)
    return ja.Slab(medium, thickness) if thickness else ja.HalfSpace(medium)


def faces(thickness):
    """Each signal, with the depth and the direction of its flux."""
    return [(ja.reflectance, 0, -1), (ja.transmittance, thickness, 1)][: 2 if thickness else 1]


def assert_close_into_the_tail(found, expected, precision, peak=None):
    found, expected = np.asarray(found), np.asarray(expected)
    seen = abs(expected) > precision.tail * (peak or abs(expected).max())
    assert seen.sum() >= 3
    assert_allclose(found[seen], expected[seen], rtol=precision.signals)
    assert np.iscomplexobj(found) or (found >= 0).all()


def test_reference_signals(precision):
    for case in SIGNALS:
        medium = ja.Medium(case["mus"], case["g"], case["mua"], case["n"])
        slab = ja.Slab(medium, case["thickness"], case["n_ext"])
        for row in case["rows"]:
            expected = complex(*row["value"]) if isinstance(row["value"], list) else row["value"]
            found = getattr(ja, row["signal"])(slab, **row["at"])
            assert found.real.dtype == precision.dtype
            assert np.iscomplexobj(found) == isinstance(expected, complex)
            assert_allclose(found, expected, rtol=precision.signals, err_msg=str(row))


@pytest.mark.slow
def test_authors_matlab_signals(shared_data):
    theirs = json.loads((shared_data / "ade_matlab" / "resolved_reference.json").read_text())
    # With their own z0 and ze, which carry their errors.
    d = (42.118215855557963, 59.053868522673, 84.704934851640743)
    slab = ja.Slab(ja.MacroscopicMedium(d, 1.1147137372544524, 1.6799748029623103, 0.01, 1.4), 20)
    for letter, signal in (("R", ja.reflectance), ("T", ja.transmittance)):
        assert_allclose(signal(slab), theirs["total"][letter], rtol=1e-8)
        assert_allclose(signal(slab, t=theirs["time"]["t"]), theirs["time"][f"{letter}t"], 1e-7)
        x, y = np.ix_(theirs["space"]["x"], theirs["space"]["y"])
        assert_allclose(signal(slab, x=x, y=y), theirs["space"][f"{letter}xy"], rtol=1e-7)
        x, y, t = np.ix_(*(theirs["spacetime"][name] for name in "xyt"))
        # Their beam widens the profile without lowering it.
        gained = np.sqrt((1 + 0.05**2 / (2 * d[0] * t)) * (1 + 0.07**2 / (2 * d[1] * t)))
        expected = theirs["spacetime"][f"{letter}xyt"] / gained
        assert_allclose(signal(slab, x=x, y=y, t=t, beam=(0.05, 0.07)), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("mua", "thickness", "ze"),
    [(0, 20, (1.7, 1.7)), (0.01, 6, (3.0, 0.8)), (0, 2e4, (1.7, 1.7)), (1e-3, None, (1.7,))],
)
def test_time_curves_into_the_tails(mua, thickness, ze, precision):
    t = np.geomspace(5e-5, (thickness or 20) ** 2 / 8, 60)
    sources = images(Z0, ze, thickness, 30)
    for signal, z, sign in faces(thickness):
        expected = [sign * flux_in_time(time, z, D[2], mua * LIGHT / 1.4, sources) for time in t]
        assert_close_into_the_tail(signal(measured(mua, thickness, ze), t=t), expected, precision)


@pytest.mark.parametrize(
    ("mua", "thickness", "reach"),
    [(0.01, 20, 150), (0.07, 100, 150), (1e-5, 2000, 5e3), (0.01, None, 200), (0, None, 1e7)],
)
@pytest.mark.filterwarnings("ignore::jaxade.ValidityWarning")  # the numerics are on trial
def test_steady_profiles_into_the_tails(mua, thickness, reach, precision):
    x = np.append(0, np.geomspace(0.3, reach, 15))
    sources = images(Z0, (1.7, 1.7), thickness, 8)
    for signal, z, sign in faces(thickness):
        expected = [sign * steady_flux(r, r / 2, z, D, mua * LIGHT / 1.4, sources).real for r in x]
        found = signal(measured(mua, thickness), x=x, y=x / 2)
        assert_close_into_the_tail(found, expected, precision)


@pytest.mark.parametrize("thickness", [20, 1e4])
@pytest.mark.slow
def test_far_from_the_axis_without_absorption(thickness, precision):
    x = thickness * np.array([0.5, 1, 2, 3, 5, 8, 12])
    for signal, z, sign in faces(thickness):
        expected = [sign * far_flux_without_absorption(r, z, D, Z0, 1.7, thickness) for r in x]
        assert_close_into_the_tail(signal(measured(0, thickness), x=x, y=0), expected, precision)


@pytest.mark.parametrize(("mua", "thickness"), [(0.003, 20), (0.02, 60), (0, None), (0.03, None)])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxade.ValidityWarning")  # the numerics are on trial
def test_modulated_light_to_10_ghz_and_50_mm(mua, thickness, precision):
    x, frequency = np.ix_([0, 3, 10, 25, 50], [0, 1e-4, 0.1, -0.5, 2, 10])
    sources = images(Z0, (1.7, 1.7), thickness, 10)
    for signal, z, sign in faces(thickness):
        rates = mua * LIGHT / 1.4 + 2j * np.pi * frequency[0]
        expected = [[sign * steady_flux(r, 0, z, D, s, sources) for s in rates] for r in x[:, 0]]
        found = signal(measured(mua, thickness), x=x, y=0, frequency=frequency)
        assert_allclose(found, expected, rtol=precision.signals)


@pytest.mark.parametrize("mua", [0, 1e-9, 1e-4, 0.01, 0.03])
def test_energy_is_conserved(mua, precision):
    for sample in (measured(mua, 20), measured(mua, 3000), measured(mua, None)):
        total = ja.reflectance(sample) + ja.transmittance(sample) + ja.absorptance(sample)
        # XLA's float64 expm1 is only good to about 1e-13.
        assert_allclose(total, 1, rtol=max(20 * np.finfo(precision.dtype).eps, 1e-13))
        assert (ja.absorptance(sample) == 0) == (mua == 0)


def test_weak_absorption_is_the_mean_path(precision):
    """μa times the integral of the triangular fluence of a clear slab, where 1 − R − T is noise."""
    source, width = Z0 + 1.7, 20 + 3.4
    area = ((width - source) * (source**2 - 1.7**2) + source * ((width - source) ** 2 - 1.7**2)) / 2
    expected = 1e-12 * LIGHT / 1.4 * area / (D[2] * width)
    assert_allclose(ja.absorptance(measured(1e-12, 20)), expected, rtol=precision.signals)
    assert_allclose(ja.transmittance(measured(0, 20)), source / width, rtol=precision.signals)


@pytest.mark.parametrize("thickness", [10, 1e5])
def test_fluence_beside_the_back_face(thickness, precision):
    """Against the sine series in 50 digits; and without ze, zero and never below it."""
    times = thickness**2 / D[2] * np.array([0.01, 0.03, 0.049, 0.051, 0.3])
    with mpmath.workdps(50):
        width = mpmath.mpf(thickness) + 2 * 1.7
        orders = [n * mpmath.pi / width for n in range(1, 60)]
        modes = [(mpmath.sin(k * (Z0 + 1.7)) * mpmath.sin(k * (width - 1.7)), k) for k in orders]
        series = [sum(a * mpmath.exp(-D[2] * k**2 * t) for a, k in modes) / width for t in times]
    found = ja.fluence(measured(0, thickness), z=thickness, t=times)
    assert_allclose(found, 2 * LIGHT / 1.4 * np.array(series, float), rtol=precision.signals)

    bare = measured(0, thickness, ze=(0, 0))
    faces, middle = np.split(ja.fluence(bare, z=thickness * np.c_[[0, 1, 0.5]], t=times), [2])
    assert (faces >= 0).all()
    assert (faces < 1e-9 * middle).all()


def test_nothing_arrives_before_the_pulse(precision):
    t = [-1.0, 0.0, 1e-30]
    for sample in (measured(0.01, 20), measured(0.01, None)):
        assert (ja.reflectance(sample, x=0, y=0, t=t) == 0).all()
        assert (ja.fluence(sample, z=2, t=t) == 0).all()


def test_a_different_index_at_each_face():
    medium = ja.Medium((12, 8, 5), 0.85, 0, 1.4)
    ze = [float(ja.extrapolation_length(medium, n_ext)) for n_ext in (1.0, 1.52)]
    expected = (ja.source_depth(medium) + ze[0]) / (20 + sum(ze))
    assert_allclose(ja.transmittance(ja.Slab(medium, 20, n_ext=(1.0, 1.52))), expected)


def test_half_space_against_monte_carlo(shared_data):
    simulated = np.fromfile(shared_data / "vts" / "ROfRhoAndTime", "<f8").reshape(201, 800) / 0.972
    rho, t = np.ix_(0.1 + 0.2 * np.arange(201), 0.0025 + 0.005 * np.arange(800))
    found = ja.reflectance(ja.HalfSpace(ja.Medium(5, 0.8, n=1.4)), x=rho, y=0, t=t)
    for ring in (25, 50, 100):
        window = np.s_[ring - 2 : ring + 3, 200:]
        assert_allclose(found[window].sum(), simulated[window].sum(), rtol=0.01)
