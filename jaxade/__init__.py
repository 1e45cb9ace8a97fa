"""Differentiable light transport in structurally anisotropic scattering media.

Units everywhere: mm, ns, 1/mm.
"""

from . import montecarlo, plot, simplistic
from ._coefficients.quadrature import Quadrature, QuadratureWarning
from ._coefficients.transport import (
    Transport,
    angular_distribution,
    boundary_integrals,
    diffusion_tensor,
    extrapolation_length,
    mean_free_path,
    persistence_length,
    source_depth,
    transport,
)
from ._diffusion.solver import Diffusion
from ._diffusion.validity import ValidityWarning
from ._fitting.design import cramer_rao, fisher_information, sensitivity
from ._fitting.fit import fit
from ._fitting.inversion import invert_diffusion
from ._fitting.result import FitResult
from ._fitting.spot import spot_growth
from ._media.medium import Clear, MacroscopicMedium, Medium
from ._media.phase import HenyeyGreenstein, LegendreMoments, TwoTermHenyeyGreenstein
from ._radiative.solver import RadiativeTransfer
from ._samples.domains import InversionWarning
from ._samples.homogeneous import HalfSpace, Slab
from ._samples.stack import Layer, Stack
from ._signals.instrument import Instrument, integrate_bins
from ._signals.verbs import (
    absorptance,
    fluence,
    is_diffusive,
    lateral_covariance,
    lateral_mean,
    reflectance,
    transmittance,
    unscattered,
)
from ._sweep.loop import SweepWarning
from ._sweep.sweep import sweep
from ._version import __version__ as __version__

__all__ = [
    "Clear",
    "Diffusion",
    "FitResult",
    "HalfSpace",
    "HenyeyGreenstein",
    "Instrument",
    "InversionWarning",
    "Layer",
    "LegendreMoments",
    "MacroscopicMedium",
    "Medium",
    "Quadrature",
    "QuadratureWarning",
    "RadiativeTransfer",
    "Slab",
    "Stack",
    "SweepWarning",
    "Transport",
    "TwoTermHenyeyGreenstein",
    "ValidityWarning",
    "absorptance",
    "angular_distribution",
    "boundary_integrals",
    "cramer_rao",
    "diffusion_tensor",
    "extrapolation_length",
    "fisher_information",
    "fit",
    "fluence",
    "integrate_bins",
    "invert_diffusion",
    "is_diffusive",
    "lateral_covariance",
    "lateral_mean",
    "mean_free_path",
    "montecarlo",
    "persistence_length",
    "plot",
    "reflectance",
    "sensitivity",
    "simplistic",
    "source_depth",
    "spot_growth",
    "sweep",
    "transmittance",
    "transport",
    "unscattered",
]
