"""A constant term is kept apart from the levels, and the first level is the ground state."""

import gvar as gv
import numpy as np
import pytest
from synthetic import exponentials, noisy, pull

import lsqfit_ode as ode

TIMES = np.arange(32)


def with_constant(constant, tp):
    return constant + exponentials(TIMES, [0.3, 0.9], [1.0, 2.0], tp)


@pytest.mark.parametrize("tp", [32, None])
def test_the_constant_is_all_that_was_added(tp):
    spectrum = ode.initial_fit({"a": with_constant(0.25, tp), "b": 3 * with_constant(-0.5, tp)})
    np.testing.assert_allclose(gv.mean(spectrum.masses), [0, 0.3, 0.9], atol=1e-8)
    np.testing.assert_allclose(gv.mean(spectrum.levels), [0.3, 0.9], atol=1e-8)
    assert {key: c.mean for key, c in spectrum.constant.items()} == pytest.approx(
        {"a": 0.25, "b": -1.5}
    )


def test_without_a_constant_the_levels_are_the_masses():
    spectrum = ode.initial_fit(with_constant(0, 32))
    assert spectrum.constant is None
    assert list(spectrum.levels) == list(spectrum.masses)


@pytest.mark.parametrize("analysis", [ode.initial_fit, ode.model_average])
def test_tables_and_comparisons_start_from_the_first_level(analysis):
    result = analysis(noisy(with_constant(0.25, 32), noise=0.002))
    assert pull(result.constant, 0.25) < 4
    assert pull(result.levels[0], 0.3) < 4
    rows = {line.split()[0]: line for line in str(result).splitlines() if line.strip()}
    assert "const" in rows
    assert gv.gvar(rows["E0"].split()[1]).mean == pytest.approx(0.3, abs=0.01)
    assert abs(ode.compare(result, [0.3]).pulls[0]) < 4
    assert type(result).from_dict(result.to_dict()).constant.mean == result.constant.mean
