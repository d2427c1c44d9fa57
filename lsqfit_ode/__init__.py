"""Masses and amplitudes of lattice correlators by the ODE method (arXiv:1907.09926)."""

from . import plots
from .adapters.seeding import corrfitter_p0
from .analyses.averaged import ModelAverage, model_average
from .analyses.comparison import compare
from .analyses.effective import effective_mass
from .analyses.eigenvalue_problem import gevp
from .analyses.filtering import filter_states
from .analyses.many import fit_many
from .analyses.single import initial_fit, to_gvars
from .analyses.stability import scan
from .exceptions import ODEError, ODEWarning
from .readers import read
from .spectrum import Spectrum
from .version import __version__

__all__ = [
    "ModelAverage",
    "ODEError",
    "ODEWarning",
    "Spectrum",
    "__version__",
    "compare",
    "corrfitter_p0",
    "effective_mass",
    "filter_states",
    "fit_many",
    "gevp",
    "initial_fit",
    "model_average",
    "plots",
    "read",
    "scan",
    "to_gvars",
]
