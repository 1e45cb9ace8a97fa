"""The signals of a sample. All are per unit of energy that has entered it, and 0 for t ≤ 0."""

from typing import Any, get_args

from jaxtyping import Array, Bool, Float, Inexact

from .._checks import Numbers, require_type
from .._diffusion.solver import Diffusion, holds_for
from .._radiative.solver import RadiativeTransfer, microscopic_stack
from .._radiative.unscattered import Unscattered, unscattered_light
from .._samples.request import BACK, FRONT, INSIDE, Incidence, make_request
from .._samples.sample import Sample, thickness_of

Solver = Diffusion | RadiativeTransfer


def reflectance(
    sample: Sample,
    *,
    x: Numbers | None = None,
    y: Numbers | None = None,
    t: Numbers | None = None,
    fx: Numbers | None = None,
    fy: Numbers | None = None,
    frequency: Numbers | None = None,
    beam: Numbers = 0.0,
    incidence: Incidence = 0.0,
    aperture: Numbers | None = None,
    solver: Solver = Diffusion(),
) -> Inexact[Array, "..."]:
    """The light that leaves through the front face, z = 0. Specular loss is not in it.

    A coordinate that is left out is integrated over. Those given broadcast as in NumPy, and an
    open grid such as `x[:, None], y[None, :]` is much faster than a full mesh.

    Args:
        sample: a `Slab`, a `HalfSpace` or a `Stack`.
        x, y: positions on the face in mm. Each adds 1/mm to the unit.
        t: time in ns. It adds 1/ns to the unit.
        fx, fy: spatial frequencies in cycles/mm, in place of x and y; kernel exp(−2πi f x).
        frequency: modulation frequency in GHz, in place of t; kernel exp(−2πi f t).
        beam: the standard deviation of a Gaussian beam in mm: one number, or (σx, σy).
        incidence: the beam's direction outside, in radians: (polar, azimuth), or a polar angle in
            the plane of x and z. Or "diffuse", for equal radiance from all directions.
        aperture: a detector's numerical aperture. Only light with n sin θ below it counts.
        solver: `ja.Diffusion()` gives Eq. 50 of the paper and its integrals, Eqs. 53, 55 and 57.
            With `boundary=ja.RadiativeTransfer()` its faces are exact.
            `ja.RadiativeTransfer()` solves Eq. 3 itself. Its totals and transforms include the
            light that never scattered; against t, x or y that is a spike, and is left out.

    Returns:
        An array of the broadcast shape; a fraction if no coordinate is given. It is complex with
        `frequency`, and with `fx` or `fy` for a 3×3 tensor or an oblique beam.

    Examples:
        >>> tissue = ja.HalfSpace(ja.Medium((12.0, 8.0, 5.0), g=0.85, mua=0.01, n=1.4))
        >>> print(f"{ja.reflectance(tissue):.3f}")
        0.664
        >>> ja.reflectance(tissue, x=10.0, y=0.0, t=np.linspace(0, 2, 256)).shape
        (256,)
    """
    optics = {"beam": beam, "incidence": incidence, "aperture": aperture}
    at = {"x": x, "y": y, "t": t, "fx": fx, "fy": fy, "frequency": frequency}
    return _signal(solver, sample, FRONT, **optics, **at)


def transmittance(
    sample: Sample,
    *,
    x: Numbers | None = None,
    y: Numbers | None = None,
    t: Numbers | None = None,
    fx: Numbers | None = None,
    fy: Numbers | None = None,
    frequency: Numbers | None = None,
    beam: Numbers = 0.0,
    incidence: Incidence = 0.0,
    aperture: Numbers | None = None,
    solver: Solver = Diffusion(),
) -> Inexact[Array, "..."]:
    """The light that leaves through the back face; none, for a half-space.

    Arguments, units and shapes are those of `reflectance`. Diffusion theory gives Eq. 51 of the
    paper and its integrals, Eqs. 54, 56 and 58.

    Examples:
        >>> slab = ja.Slab(ja.Medium((12.0, 8.0, 5.0), g=0.85, mua=0.01, n=1.4), 20.0)
        >>> print(f"{ja.transmittance(slab):.4f}")
        0.0232
        >>> line = np.linspace(-30, 30, 61)
        >>> ja.transmittance(slab, x=line[:, None], y=line[None, :], t=1.0).shape
        (61, 61)
    """
    optics = {"beam": beam, "incidence": incidence, "aperture": aperture}
    at = {"x": x, "y": y, "t": t, "fx": fx, "fy": fy, "frequency": frequency}
    if isinstance(sample, Sample) and thickness_of(sample) is None:
        return 0 * _signal(solver, sample, FRONT, **optics, **at)  # its shape, and NaN if bad
    return _signal(solver, sample, BACK, **optics, **at)


def fluence(
    sample: Sample,
    *,
    z: Numbers,
    x: Numbers | None = None,
    y: Numbers | None = None,
    t: Numbers | None = None,
    fx: Numbers | None = None,
    fy: Numbers | None = None,
    frequency: Numbers | None = None,
    beam: Numbers = 0.0,
    incidence: Incidence = 0.0,
    solver: Solver = Diffusion(),
) -> Inexact[Array, "..."]:
    """The fluence at depth `z` in mm, inside the sample (Eq. 29, times the speed of light).

    With x, y and t it is a rate in 1/(mm² ns). The other arguments, and the way that units and
    shapes follow from them, are those of `reflectance`.

    Examples:
        >>> slab = ja.Slab(ja.Medium((12.0, 8.0, 5.0), g=0.85, mua=0.01, n=1.4), 20.0)
        >>> print(np.asarray(ja.fluence(slab, z=np.array([5.0, 10.0, 15.0]))).round(2))
        [2.51 1.11 0.45]
    """
    _require_given("z", z)
    at = {"x": x, "y": y, "z": z, "t": t, "fx": fx, "fy": fy, "frequency": frequency}
    return _signal(solver, sample, INSIDE, beam=beam, incidence=incidence, **at)


def absorptance(
    sample: Sample, *, incidence: Incidence = 0.0, solver: Solver = Diffusion()
) -> Float[Array, ""]:
    """The fraction of the light that is absorbed: 1 − R − T, with Eqs. 57 and 58.

    Examples:
        >>> slab = ja.Slab(ja.Medium((12.0, 8.0, 5.0), g=0.85, mua=0.01, n=1.4), 20.0)
        >>> print(f"{ja.absorptance(slab):.3f}")
        0.313
    """
    return _checked(solver).absorptance(sample, make_request(sample, incidence=incidence))


def unscattered(
    sample: Sample, *, incidence: Incidence = 0.0, aperture: Numbers | None = None
) -> Unscattered:
    """The light that is never scattered: `.reflectance`, `.transmittance` and `.specular`.

    The first two are per unit of energy that has passed the first face, and are part of the totals
    and transforms of `ja.RadiativeTransfer`. `.specular` is the share of the incident energy that
    the first face reflects. The arguments are those of `reflectance`.

    Examples:
        >>> light = ja.unscattered(ja.Slab(ja.Medium(1.0, n=1.5), 1.0))
        >>> print(f"{light.specular:.3f}, {light.transmittance:.3f}")
        0.040, 0.353
    """
    request = make_request(sample, incidence=incidence, aperture=aperture)
    return unscattered_light(microscopic_stack(sample, "ja.unscattered"), request)


def is_diffusive(
    sample: Sample,
    fx: Numbers | None = None,
    fy: Numbers | None = None,
    frequency: Numbers | None = None,
) -> Bool[Array, "..."]:
    """Whether `ja.Diffusion()` is likely to be within 10% in both reflectance and transmittance.

    It is False where a plain call would give a `ValidityWarning` or refuse the sample, and also
    works under `jit` and `vmap`. The frequencies are those of `reflectance`, and give its shape.

    Examples:
        >>> slab = ja.Slab(ja.Medium((12.0, 8.0, 5.0), g=0.85, mua=0.01, n=1.4), 20.0)
        >>> print(ja.is_diffusive(slab, fx=np.array([0.0, 0.2])))
        [ True False]
    """
    return holds_for(sample, make_request(sample, fx=fx, fy=fy, frequency=frequency))


def lateral_covariance(
    sample: Sample, t: Numbers, *, beam: Numbers = 0.0, solver: Solver = Diffusion()
) -> Float[Array, "*time 2 2"]:
    """The covariance in x and y of the light at time `t` in ns, in mm², shape t.shape + (2, 2).

    It is the same at every depth and at both faces. The variances are on its diagonal, and for
    aligned axes equal 2 D t + σ² (Eq. 52). Before the pulse it is the beam's.

    Examples:
        >>> slab = ja.Slab(ja.Medium((12.0, 8.0, 5.0), g=0.85, mua=0.01, n=1.4), 20.0)
        >>> print(np.diag(ja.lateral_covariance(slab, t=1.0)).round(1))
        [ 84.2 118.1]
    """
    _require_given("t", t)
    return _checked(solver).lateral_covariance(sample, make_request(sample, t=t, beam=beam))


def lateral_mean(
    sample: Sample, z: Numbers, *, solver: Solver = Diffusion()
) -> Float[Array, "*depth 2"]:
    """The (x, y) centre of the light at depth `z`, in mm, shape z.shape + (2,).

    It does not move with time, and is zero unless the axes are tilted.
    """
    _require_given("z", z)
    return _checked(solver).lateral_mean(sample, make_request(sample, z=z))


def _signal(solver: Solver, sample: Sample, outward: int, **keywords: Any) -> Array:
    return _checked(solver).signal(sample, make_request(sample, **keywords), outward)


def _checked(solver: Solver) -> Solver:
    require_type("solver", solver, *get_args(Solver))
    return solver


def _require_given(name: str, value: Any) -> None:
    if value is None:
        raise TypeError(f"{name} is required: it cannot be integrated over.")
