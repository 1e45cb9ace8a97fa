"""The pictures of a medium and of a spot. That of a fit is tested with the fits."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxade as ja

X, Y = np.sinh(np.linspace(-3.5, 3.5, 201)), np.linspace(-12, 12, 121)
CENTRE, COVARIANCE = np.array([1.0, -2.0]), np.array([[4.0, 1.2], [1.2, 1.0]])


def squared_distance(points, centre, covariance):
    return ((points - centre) @ np.linalg.inv(covariance) * (points - centre)).sum(-1)


IMAGE = np.exp(
    -squared_distance(np.stack(np.meshgrid(X, Y, indexing="ij"), -1), CENTRE, COVARIANCE) / 2
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("log", [False, True])
def test_the_ellipse_is_one_standard_deviation_of_the_image(log):
    ax = ja.plot.spot(IMAGE, X[:, None], Y[None], log=log).axes[0]
    assert_allclose(squared_distance(ax.lines[0].get_xydata(), CENTRE, COVARIANCE), 1, atol=1e-3)
    assert_allclose(ax.collections[0].get_array(), IMAGE.T, atol=1e-4)


def test_a_given_ellipse_on_given_axes():
    figure, (_, ax) = plt.subplots(2)
    assert ja.plot.spot(IMAGE, X, Y, covariance=9 * np.eye(2), centre=(0, 1), ax=ax) is figure
    assert_allclose(squared_distance(ax.lines[0].get_xydata(), (0, 1), 9 * np.eye(2)), 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image": IMAGE.T}, r"axes \(x, y\)"),
        ({"image": IMAGE * 1j}, "real numbers"),
        ({"image": IMAGE * np.nan}, "finite"),
        ({"image": 0 * IMAGE}, "no light"),
        ({"y": Y[::-1]}, "increasing"),
        ({"covariance": np.ones(2)}, "shape"),
        ({"covariance": -np.eye(2)}, "negative variance"),
    ],
)
def test_a_bad_spot_is_named_and_leaves_no_figure(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ja.plot.spot(**{"image": IMAGE, "x": X, "y": Y} | change)
    assert not plt.get_fignums()


def test_scattering_is_least_along_the_fibres():
    lines = ja.plot.scattering(ja.Medium.uniaxial(4.0, 12.0, (3**0.5, 0, 1))).axes[0].lines
    angles, xz = lines[1].get_data()
    assert_allclose(xz, 12 - 8 * np.cos(angles - np.pi / 6) ** 2)
    assert_allclose([line.get_ydata()[[0, 90]] for line in lines], [[6, 12], [6, 10], [12, 10]])


def test_scattering_needs_a_medium_and_polar_axes():
    with pytest.raises(TypeError, match="Medium"):
        ja.plot.scattering(ja.Clear())
    with pytest.raises(ValueError, match="polar"):
        ja.plot.scattering(ja.Medium(1.0), ax=plt.subplot())
