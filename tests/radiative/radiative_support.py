"""What the tests of the radiative solver share."""

import json

import numpy as np
from scipy.spatial.transform import Rotation
from truth import DATA

import jaxade as ja

EXACT = ja.RadiativeTransfer()
# For properties that hold on any rule. It is too coarse to be accurate, and does not say so.
COARSE = ja.RadiativeTransfer(polar_nodes=4, azimuths=8, degree=16, rtol=0.9)
REFERENCE = json.loads((DATA / "reference" / "radiative.json").read_text())


def stack_of(case):
    def medium(row):
        values = row["mus"], row["g"], row["mua"], row["n"]
        return ja.Clear(row["n"]) if row["mus"] == 0 else ja.Medium(*values)

    return ja.Stack([ja.Layer(medium(r), r["thickness"]) for r in case["layers"]], case["n_ext"])


def turn(*degrees):
    return Rotation.from_euler("ZYZ", degrees, degrees=True).as_matrix()


def random_medium(random, *, tilted, anisotropy=4.0, n=None):
    """With a transport length of about 1 mm."""
    g = random.choice([-0.3, 0, 0.6, 0.9])
    mus = random.permutation([1, anisotropy, anisotropy ** random.random()])
    mus = mus / mus.prod() ** (1 / 3) / (1 - g)
    n = random.uniform(1, 1.6) if n is None else n
    medium = ja.Medium(mus, g, random.choice([0, 0.01, 0.2]), n)
    return medium.rotated(Rotation.random(random_state=random).as_matrix()) if tilted else medium


def outcomes(sample, solver=EXACT, **keywords):
    """Reflectance and transmittance."""
    signals = ja.reflectance, ja.transmittance
    return np.array([signal(sample, solver=solver, **keywords) for signal in signals])


def assert_as_simulated(found, simulated, rtol, where=True):
    """Within `rtol` and four standard errors, where those are small enough to mean something."""
    value, stderr = np.asarray(simulated.value), np.asarray(simulated.stderr)
    used = where & (value > 15 * stderr)
    assert used.sum() >= min(5, value.size)
    assert (abs(found - value) < rtol * value + 4 * stderr)[used].all(), (found / value)[used]
