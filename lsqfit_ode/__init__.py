"""Masses and amplitudes of lattice correlators by the ODE method (arXiv:1907.09926)."""

from .exceptions import ODEError, ODEWarning
from .version import __version__

__all__ = ["ODEError", "ODEWarning", "__version__"]
