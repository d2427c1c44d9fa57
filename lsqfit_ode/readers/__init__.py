"""Correlators from files: text, HDF5, NumPy and pyerrors JSON."""

from .dispatch import read
from .request import FIELDS, LAYOUTS

__all__ = ["FIELDS", "LAYOUTS", "read"]
