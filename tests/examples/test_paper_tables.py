"""The fake-data tables of arXiv:1907.09926, to its accuracy or better."""

from functools import cache

import gvar as gv
import mpmath
import numpy as np
import paper_tables
import pytest
from paper_spectra import (
    DOUBLE_POLES,
    MASSES,
    MULTIPLE_POLES,
    WITH_CONSTANT,
    correlators,
    deviations,
    drawn_parameters,
    flattened,
    tower,
)

import lsqfit_ode as ode

# Poles, period, digits, and the bounds on Δmax and δΔmax.
TABLES = {
    "12 states": (tower(12), 96, 32, 2e-13, 2e-10),
    "10% errors": (tower(12, 0.1), 96, 32, 2e-13, 3e-11),
    "0.1% errors": (tower(12, 0.001), 96, 32, 3e-13, 2e-9),
    "14 states": (tower(14), 96, 32, 2e-11, 4e-8),
    "16 states": (tower(16), 96, 32, 2e-4, 6e-2),
    "6 states": (tower(6), 96, 16, 5e-9, 5e-6),
    "20 states": (tower(20), 96, 64, 5e-9, 5e-6),
    "constant": (WITH_CONSTANT, 48, 32, 1e-9, 1e-9),
    "multiple poles": (MULTIPLE_POLES, 96, 32, 1e-12, 2e-10),
    "double poles": (DOUBLE_POLES, 96, 32, 1e-9, 1e-9),
}


@cache
def fake(name, seed=0):
    """The parameters, and the events at t = 0…T."""
    poles, period, digits, *_ = TABLES[name]
    parameters = drawn_parameters(poles, seed)
    return parameters, correlators(poles, parameters, period, digits, range(period + 1))


def as_in_the_paper(events, **options):
    period = events.shape[1] - 1
    options = {"tdata": range(1, period + 1), "tp": period, "weights": "diagonal"} | options
    return ode.initial_fit(events[:, 1:], resampled="jackknife", **options)


def order_of(name):
    return sum(len(pole.coefficients) for pole in TABLES[name][0])


def assert_accurate(spectrum, name, parameters):
    poles, _, _, *bounds = TABLES[name]
    values, errors = deviations(spectrum, poles, parameters)
    assert values <= bounds[0]
    assert errors <= bounds[1]


@pytest.mark.parametrize("name", TABLES)
def test_table_before_and_after_refinement(name):
    parameters, events = fake(name)
    spectrum = as_in_the_paper(events, order=order_of(name))
    assert_accurate(spectrum, name, parameters)
    assert_accurate(spectrum.refine().spectrum, name, parameters)


@pytest.mark.parametrize("name", ["12 states", "6 states", "multiple poles", "double poles"])
def test_other_draws_as_strings_from_time_zero_without_tp(name):
    parameters, events = fake(name, seed=1)
    strings = [[mpmath.nstr(value, TABLES[name][2]) for value in row[:-1]] for row in events]
    options = {"order": order_of(name), "weights": "diagonal"}
    spectrum = ode.initial_fit(strings, resampled="jackknife", **options)
    assert spectrum.tp == 96
    assert_accurate(spectrum, name, parameters)


def test_twelve_states_need_no_options():
    parameters, events = fake("12 states")
    assert_accurate(ode.initial_fit(events[:, :-1], resampled="jackknife"), "12 states", parameters)


def test_six_states_from_doubles():
    parameters, events = fake("6 states")
    assert_accurate(as_in_the_paper(events.astype(float), order=6), "6 states", parameters)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "derivative"},
        {"weights": "covariance"},
        {"amplitude_derivatives": True, "digits": 64},
    ],
    ids=str,
)
def test_the_variants_of_the_method_are_as_accurate(options):
    parameters, events = fake("12 states")
    assert_accurate(as_in_the_paper(events, order=12, **options), "12 states", parameters)


def test_states_are_correlated_as_their_events_are():
    parameters, events = fake("constant")
    found = flattened(as_in_the_paper(events, order=4))
    assert np.allclose(gv.evalcorr(found[1:]), np.corrcoef(parameters[:, 1:].T), atol=1e-8)


def test_condition_numbers_are_the_papers():
    spectrum = as_in_the_paper(fake("12 states")[1][:10], order=12, condition=True)
    assert 1e29 < spectrum.condition_numbers["mass"] < 1e32


def truncated(**options):
    with pytest.warns(ode.ODEWarning, match="effective"):
        return as_in_the_paper(fake("12 states")[1], **options)


@pytest.mark.parametrize("tmin", [5, 10])
def test_order_eight_gives_the_papers_effective_states(tmin):
    states = truncated(order=8, tmin=tmin, amplitude_derivatives=True).states
    paper = paper_tables.ORDER_EIGHT[tmin]
    assert len(states) == len(paper)
    for state, (mass, amplitudes) in zip(states, paper):
        published = gv.gvar([*mass.rstrip("i").split(" ± "), *amplitudes.split(", ")])
        ours = [state.mass, *[state.frequency] * ("i" in mass), *state.coefficients]
        assert len(ours) == len(published)
        # The draws differ, which moves a mean by far less than its error.
        assert np.all(np.abs(gv.mean(ours) - gv.mean(published)) < 0.3 * gv.sdev(published))
        assert np.allclose(gv.sdev(ours), gv.sdev(published), rtol=0.35)


def test_states_five_to_eight_converge_with_the_order():
    with pytest.warns(ode.ODEWarning, match="effective"):
        spectra = [as_in_the_paper(fake("12 states")[1], order=n, tmin=20) for n in (9, 10, 12)]
    misses = [np.abs(gv.mean(s.masses[4:8]) / MASSES[4:8] - 1).max() for s in spectra]
    assert misses[0] < 0.03
    assert misses[1] < 0.1 * misses[0]
    assert misses[2] < min(0.1 * misses[1], 1e-4)


def test_roots_beyond_the_states_are_discarded_as_noise():
    parameters = drawn_parameters(tower(8))
    events = correlators(tower(8), parameters, times=range(97))
    for order in (10, 16):
        spectrum = as_in_the_paper(events, order=order)
        assert deviations(spectrum, tower(8), parameters)[0] < 1e-13
        assert len(spectrum.discarded) == order - 8
        assert all("noise" in root.reason for root in spectrum.discarded)


def test_twelve_states_in_doubles_are_not_passed_off_as_determined():
    with pytest.warns(ode.ODEWarning) as caught:
        spectrum = as_in_the_paper(fake("12 states")[1].astype(float))
    assert any("digits" in str(warning.message) for warning in caught)
    assert np.allclose(gv.mean(spectrum.masses[:2]), MASSES[:2], rtol=0.01)


def test_the_example_prints_ours_beside_the_papers(capsys, monkeypatch):
    monkeypatch.setattr(paper_tables, "ACCURACY", paper_tables.ACCURACY[5:6])
    monkeypatch.setattr(paper_tables, "NOISE_ROOTS", {10: "2.87 2.31"})
    monkeypatch.setattr(paper_tables, "drawn_parameters", lambda p: drawn_parameters(p, events=5))
    paper_tables.main([])
    printed = capsys.readouterr().out
    assert printed.count("0.04995(50)") == 2
    assert "6 states" in printed
    assert "inf" not in printed
