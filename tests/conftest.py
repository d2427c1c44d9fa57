import os
from pathlib import Path

# The matrices are small: threads only slow them down. This must precede numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from documented import is_documented
from hypothesis import settings

from lsqfit_ode import ODEWarning

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real Monte Carlo correlators."""
    folder = os.environ.get("LSQFIT_ODE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set LSQFIT_ODE_DATA to the folder of real correlators")
    return Path(folder)


@pytest.fixture(autouse=True)
def warnings_are_documented(monkeypatch):
    issued = []

    def remember(warning, *args):
        issued.extend(map(str, args))

    monkeypatch.setattr(ODEWarning, "__init__", remember, raising=False)
    yield
    assert [text for text in issued if not is_documented(text)] == []
