import subprocess
import sys

import pytest

import lsqfit_ode


def test_every_export_is_there():
    names = [name for name in lsqfit_ode.__all__ if name != "__version__"]
    assert [getattr(lsqfit_ode, name).__name__.split(".")[-1] for name in names] == names
    with pytest.raises(AttributeError, match="no attribute 'fit'"):
        lsqfit_ode.fit  # noqa: B018


def test_a_fit_loads_no_optional_package_and_changes_no_global_state():
    program = """
import sys, warnings, lsqfit, numpy as np, scipy.optimize
before = list(warnings.filters), np.geterr()
import lsqfit_ode
noise = np.random.default_rng(0).normal(1, 0.01, (100, 16))
lsqfit_ode.initial_fit(np.exp(-0.3 * np.arange(16)) * noise).refine()
assert before == (warnings.filters, np.geterr())
print(sorted({"matplotlib", "h5py", "corrfitter", "pyerrors", "flint"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
