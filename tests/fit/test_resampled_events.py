"""Jackknife and bootstrap, from configurations and from events that the user already has."""

import tracemalloc

import gvar as gv
import numpy as np
import pytest
from result_kinds import quietly
from synthetic import exponentials, noisy

import lsqfit_ode as ode

T = 32
TIMES = np.arange(T)
FIXED = {"tp": T, "tmin": 1, "order": 2}


@pytest.fixture(scope="module")
def samples():
    return noisy(exponentials(TIMES, [0.3, 0.9], [1.0, 1.5], T), noise=0.01, count=300)


@pytest.fixture(scope="module")
def linear(samples):
    return ode.initial_fit(samples, binsize=1, **FIXED)


def results(spectrum):
    return np.concatenate([spectrum.masses, spectrum.amplitudes], axis=-1)


def jackknife_events(samples):
    return (samples.sum(axis=0) - samples) / (len(samples) - 1)


@pytest.mark.parametrize(("errors", "tolerance"), [("jackknife", 0.05), ("bootstrap", 0.1)])
def test_resampled_errors_agree_with_linear_ones(samples, linear, errors, tolerance):
    spectrum = ode.initial_fit(samples, binsize=1, errors=errors, **FIXED)
    ours, theirs = results(spectrum), results(linear)
    assert np.allclose(gv.mean(ours), gv.mean(theirs), rtol=1e-8)
    assert np.allclose(gv.sdev(ours), gv.sdev(theirs), rtol=tolerance)
    assert np.allclose(gv.evalcorr(ours), gv.evalcorr(theirs), atol=tolerance)


def test_each_event_is_the_fit_of_that_event(samples):
    options = FIXED | {"svdcut": 1e-12}
    spectrum = ode.initial_fit(samples, binsize=1, errors="jackknife", **options)
    cov = gv.evalcov(spectrum.data)
    for index in (0, 123):
        alone = ode.initial_fit(gv.gvar(jackknife_events(samples)[index], cov), **options)
        shift = gv.mean(alone.masses) - gv.mean(spectrum.masses)
        assert np.allclose(
            spectrum.events.masses[index] - gv.mean(spectrum.masses), shift, rtol=0.02
        )


@pytest.mark.parametrize("weights", ["residual", "derivative"])
@pytest.mark.parametrize("kind", ["jackknife", "bootstrap"])
def test_the_users_events_give_mean_and_covariance(samples, kind, weights):
    picks = np.random.default_rng(3).integers(len(samples), size=(400, len(samples)))
    events = jackknife_events(samples) if kind == "jackknife" else samples[picks].mean(axis=1)
    spectrum = ode.initial_fit(events, resampled=kind, weights=weights, **FIXED)
    by_event = results(spectrum.events)
    assert by_event.shape == (len(events), 4)
    factor = (len(events) - 1) ** 2 / len(events) if kind == "jackknife" else 1
    assert np.allclose(gv.mean(results(spectrum)), by_event.mean(axis=0), rtol=1e-12)
    # Weights from a sampled covariance add noise that the events, which share them, cannot show.
    tolerance = 0.15 if weights == "residual" else 1e-6
    scatter = factor * np.cov(by_event.T)
    assert np.allclose(gv.evalcov(results(spectrum)), scatter, rtol=tolerance, atol=0)


def test_resampled_results_stay_correlated_with_the_data(samples):
    data = ode.to_gvars(samples, binsize=1)
    first, second = (ode.initial_fit(data, errors=e, **FIXED) for e in ("linear", "jackknife"))
    assert (first.masses[0] - second.masses[0]).sdev < 0.3 * first.masses[0].sdev


def test_the_seed_sets_the_bootstrap(samples):
    first, again, other = (
        ode.initial_fit(samples, errors="bootstrap", nboot=50, seed=seed, **FIXED).events.masses
        for seed in (1, 1, 2)
    )
    assert first.shape == (50, 2)
    assert np.array_equal(first, again)
    assert not np.allclose(first, other, rtol=1e-6)


def exact_events(masses, amplitudes):
    return np.array([exponentials(TIMES, m, a, T) for m, a in zip(masses, amplitudes)])


@pytest.mark.parametrize("weights", ["residual", "diagonal"])
def test_states_that_cross_are_matched_not_sorted(weights):
    rng = np.random.default_rng(5)
    masses = [0.5, 0.53] + 0.03 * rng.standard_normal((40, 2))
    masses[0] = 0.56, 0.49
    amplitudes = [1.0, 0.6] * (1 + 0.01 * rng.standard_normal((40, 2)))
    assert (masses[:, 0] > masses[:, 1]).sum() > 5
    events = exact_events(masses, amplitudes)
    spectrum = ode.initial_fit(events, resampled="bootstrap", weights=weights)
    assert np.allclose(spectrum.events.masses, masses, rtol=1e-6)
    assert np.allclose(gv.sdev(spectrum.masses), masses.std(axis=0, ddof=1), rtol=1e-6)


def test_lost_events_are_counted_and_reported():
    rng = np.random.default_rng(6)
    masses = [0.3, 0.9] * (1 + 0.01 * rng.standard_normal((30, 2)))
    events = exact_events(masses, np.ones((30, 2)))
    for index in (4, 11, 20):
        events[index] = exponentials(TIMES, masses[index, :1], [1], T)
        events[index] += exponentials(TIMES, [0.9], [1], T, oscillating=True)
    with pytest.warns(ode.ODEWarning, match="lost in 3 of 30 events"):
        spectrum = ode.initial_fit(events, resampled="bootstrap")
    assert np.flatnonzero(np.isnan(spectrum.events.masses[:, 1])).tolist() == [4, 11, 20]
    assert np.allclose(spectrum.events.masses[:, 0], masses[:, 0], rtol=1e-9)


@pytest.fixture(scope="module")
def varying():
    """Masses by configuration, and the configurations."""
    masses = [0.3, 0.9] * (1 + 0.01 * np.random.default_rng(7).standard_normal((60, 2)))
    return masses, exact_events(masses, np.ones((60, 2)))


@pytest.mark.parametrize("errors", ["linear", "jackknife"])
def test_exact_configurations_with_varying_masses_are_solved_one_by_one(varying, errors):
    masses, configurations = varying
    found = ode.initial_fit(configurations, binsize=1, errors=errors).masses
    assert np.allclose(gv.mean(found), masses.mean(axis=0), rtol=1e-10)
    assert np.allclose(gv.sdev(found), masses.std(axis=0, ddof=1) / 60**0.5, rtol=1e-6)


def test_their_average_shows_twins_and_says_so(varying):
    with pytest.warns(ode.ODEWarning) as caught:
        ode.initial_fit(gv.dataset.avg_data(varying[1]))
    assert any("nearly coincide" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("weights", ["residual", "derivative"])
def test_ten_thousand_events_need_little_memory(samples, weights):
    tracemalloc.start()
    try:
        spectrum = ode.initial_fit(
            samples, errors="bootstrap", nboot=10_000, weights=weights, **FIXED
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(spectrum.events.masses) == 10_000
    assert peak < 100e6


def test_events_of_a_member_that_seldom_moves_give_linear_errors(samples):
    events = (samples.sum(axis=0) - samples) / (len(samples) - 1)
    seldom = np.tile(exponentials(TIMES, [0.3, 0.9], [1.0, 1.5], T), (len(samples), 1))
    seldom[:50] += samples[:50] - samples[:50].mean(axis=0)
    data = {"a": events, "b": seldom}
    spectrum = quietly(ode.initial_fit, data, resampled="jackknife", errors="linear", **FIXED)
    assert abs(spectrum.masses[0].mean - 0.3) < 4 * spectrum.masses[0].sdev
