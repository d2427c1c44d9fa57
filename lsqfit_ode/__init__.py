"""Masses and amplitudes of lattice correlators by the ODE method (arXiv:1907.09926)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import former_names
from .exceptions import ODEError, ODEWarning
from .version import __version__

if TYPE_CHECKING:
    from . import plots
    from .adapters.seeding import corrfitter_p0
    from .analyses.averaged import ModelAverage, model_average
    from .analyses.comparison import Comparison, compare
    from .analyses.effective import effective_mass
    from .analyses.eigenvalue_problem import GEVP
    from .analyses.filtering import filter_states
    from .analyses.many import fit_many
    from .analyses.plateaus import gevp
    from .analyses.scans import Scan
    from .analyses.single import initial_fit, to_gvars
    from .analyses.stability import scan
    from .analyses.three_point import three_point
    from .analyses.three_point_result import ThreePoint
    from .readers import read
    from .results.states import State
    from .spectrum import Spectrum

__all__ = [
    "GEVP",
    "Comparison",
    "ModelAverage",
    "ODEError",
    "ODEWarning",
    "Scan",
    "Spectrum",
    "State",
    "ThreePoint",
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
    "three_point",
    "to_gvars",
]

former_names.register()

# Loaded at first use: they need scipy, which lsqfit too loads only for its first fit.
_HOMES = {
    "Comparison": ".analyses.comparison",
    "GEVP": ".analyses.eigenvalue_problem",
    "ModelAverage": ".analyses.averaged",
    "Scan": ".analyses.scans",
    "State": ".results.states",
    "Spectrum": ".spectrum",
    "ThreePoint": ".analyses.three_point_result",
    "compare": ".analyses.comparison",
    "corrfitter_p0": ".adapters.seeding",
    "effective_mass": ".analyses.effective",
    "filter_states": ".analyses.filtering",
    "fit_many": ".analyses.many",
    "gevp": ".analyses.plateaus",
    "initial_fit": ".analyses.single",
    "model_average": ".analyses.averaged",
    "read": ".readers",
    "scan": ".analyses.stability",
    "three_point": ".analyses.three_point",
    "to_gvars": ".analyses.single",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "plots":
            return import_module(".plots", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(_HOMES[name], __name__), name)
        return value


def __dir__() -> list[str]:
    return list(__all__)
