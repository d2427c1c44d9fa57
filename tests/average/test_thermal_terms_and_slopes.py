"""Averages of data with terms that are no levels, and with double poles."""

import gvar as gv
import numpy as np
import pytest
from numpy.testing import assert_allclose
from result_kinds import quietly
from synthetic import exponentials, noisy, pull

import lsqfit_ode as ode

TIMES = np.arange(48)
METHODS = ["towers", "windows"]


def two_hadrons(first, second):
    """Their level under two more, and the term in which one of them wraps round the lattice."""
    levels = exponentials(TIMES, first + second + np.array([0, 0.35, 0.8]), [1, 0.6, 1.5], 48)
    return levels + exponentials(TIMES, [first - second], [np.exp(-48 * second)], 48)


def stored(average):
    return gv.loads(gv.dumps(average))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("energies", [(0.15, 0.15), (0.25, 0.15)])
def test_a_thermal_term_is_in_the_model_and_is_no_level(method, energies):
    mean = two_hadrons(*energies)
    average = quietly(ode.model_average, noisy(mean, 0.02), method=method)
    for result in (average, stored(average)):
        assert result.method == method
        assert pull(result.levels[0], sum(energies)) < 3 and result.levels[0].sdev < 0.005
        (mass,) = result.thermal.masses
        assert pull(mass, energies[0] - energies[1]) < 3 and mass.mean == result.masses[0].mean
        assert pull(result(24), mean[24]) < 3
        parts = result.statistical_errors.thermal, result.model_errors.thermal
        total = np.hypot(*(part.amplitudes for part in parts))
        assert_allclose(total, gv.sdev(result.thermal.amplitudes))


def test_two_real_pions_and_a_floor_of_noise_give_their_references(real_data):
    pions = np.load(real_data / "two-pions.npz")["matrix"][:, 0, 0]
    principal = np.load(real_data / "principal-correlators.npz")["level1"]
    for data, reference in ((pions, "0.2972(11)"), (principal, "0.361(3)")):
        average = quietly(ode.model_average, data)
        assert len(average.thermal) == 1 and average.levels[0].sdev < 0.008
        assert pull(average.levels[0] - gv.gvar(reference), 0) < 2


@pytest.fixture(scope="module")
def shifted():
    """A correlator, and its derivative by a parameter that moves the ground state by 0.02."""
    masses, amplitudes = np.array([0.3, 0.7, 1.1, 1.6]), np.array([1, 1.3, 0.8, 2])
    shifts, changes = np.array([0.02, 0.03, -0.01, 0.02]), np.array([0.03, -0.05, 0.02, 0.04])
    up, plain, down = (
        exponentials(TIMES, masses + step * shifts, amplitudes + step * changes, 48)
        for step in (1e-4, 0, -1e-4)
    )
    derivative = noisy((up - down) / 2e-4, 0.004, seed=1, size=plain)
    return {"C": noisy(plain, 0.02), "dC": derivative}


@pytest.mark.parametrize("method", METHODS)
def test_slopes_give_the_mass_shift(shifted, method):
    average = ode.model_average(shifted, multiplicity={"dC": 2}, method=method)
    for result in (average, stored(average)):
        assert result.method == method
        shift = -result.slopes["dC"][0] / result.amplitudes["C"][0]
        assert pull(shift, 0.02) < 3 and shift.sdev < 4e-4
        assert pull(result.amplitudes["dC"][0], 0.03) < 3
        assert not gv.mean(result.slopes["C"]).any() and not gv.sdev(result.slopes["C"]).any()
        parts = result.statistical_errors.slopes["dC"], result.model_errors.slopes["dC"]
        assert parts[1][0] > 0
        assert_allclose(np.hypot(*parts), gv.sdev(result.slopes["dC"]))
        assert pull(result([9, 40])["dC"][1] - result.data["dC"][40], 0) < 3.5


def test_a_correlator_of_double_poles_is_averaged_alone(shifted):
    average = quietly(ode.model_average, shifted["dC"], multiplicity=2)
    assert average.method == "towers"
    assert pull(average.levels[0], 0.3) < 3 and pull(average.slopes[0], -0.02) < 3


def test_an_average_with_slopes_and_a_constant_is_refined():
    """The constant is a simple pole, so it has fewer amplitudes than the levels."""
    up, plain, down = (
        exponentials(TIMES, np.array([0.4, 0.8]) + 0.02 * step, [1, 1], 48)
        for step in (1e-3, 0, -1e-3)
    )
    derivative = noisy((up - down) / 2e-3 + 1e-5, 0.001, seed=1, size=plain + 2e-4)
    data = {"C": noisy(plain + 2e-4, 0.005), "dC": derivative}
    average = quietly(ode.model_average, data, multiplicity={"dC": 2}, thermal=True)
    refined = quietly(average.refine).spectrum
    assert pull(refined.levels[0], 0.4) < 3 and pull(refined.constant["dC"], 1e-5) < 3
