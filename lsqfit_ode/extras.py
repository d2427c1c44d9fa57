"""Optional dependencies, imported when first used."""

import importlib
from types import ModuleType

from .exceptions import ODEError


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or refuse by naming the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ODEError(
            f"this needs {module.partition('.')[0]}, which cannot be imported: install the "
            f"'{extra}' extra, with pip install '.[{extra}]' in a checkout of lsqfit_ode, or "
            f"pip install {module.partition('.')[0]}"
        ) from error
