import gvar as gv
import numpy as np
import pytest
from numpy.testing import assert_allclose
from result_kinds import MASSES, OVERLAPS, TIMES, analysed, numbers_of, quietly, samples
from synthetic import exponentials, noisy, pull

import lsqfit_ode as ode


def windows(data, **options):
    return ode.model_average(data, method="windows", **options)


@pytest.fixture(scope="module")
def tower():
    """More states than any fit resolves, so that the models differ."""
    mean = exponentials(TIMES, [0.3, 0.6, 0.9, 1.3, 1.8], np.ones(5), 32)
    return gv.dataset.avg_data(noisy(mean, noise=0.05, seed=3))


def test_a_scan_covers_the_windows_and_orders_asked_for():
    scan = quietly(ode.scan, samples(), tmins=[3, 1, 2], orders=[1, 2])
    cells = [(order, tmin) for order in (1, 2) for tmin in (1, 2, 3)]
    assert [(fit.order, fit.tmin) for fit in scan.fits] == cells
    assert [(spectrum.order, spectrum.tmin) for spectrum in scan] == cells
    assert len(scan) == 6
    assert scan[4] is scan.spectra[4]
    assert scan.weights.sum() == pytest.approx(1)
    assert scan.weights[:3].sum() < 1e-6


def test_each_row_of_a_scan_is_the_fit_in_its_window():
    data = gv.dataset.avg_data(samples())
    row = quietly(ode.scan, data, tmins=[2, 4], orders=[2], svdcut=None)[1]
    alone = quietly(ode.initial_fit, data, tmin=4, order=2, svdcut=None)
    assert_allclose(gv.mean(row.masses), gv.mean(alone.masses), rtol=1e-5)
    assert gv.corr(row.masses[0], alone.masses[0]) > 0.98


def test_states_are_matched_by_mass_and_kind_and_not_by_rank():
    # A faint light state: a fit of one state finds the heavier, which is then its only mass.
    mean = exponentials(TIMES[:12], [0.2, 0.7], [0.002, 1.0])
    scan = quietly(ode.scan, noisy(mean, 0.003), tp=None, tmins=[1], tmax=8, orders=[1, 2])
    assert [len(spectrum.masses) for spectrum in scan] == [1, 2]
    assert scan.masses["E0"][0] is None
    assert scan.masses["E1"][0] is scan[0].masses[0]
    assert pull(scan.masses["E0"][1], 0.2) < 4

    staggered = analysed("staggered", ode.scan)
    for mass, spectrum in zip(staggered.masses["Eo0"], staggered):
        assert mass is None or any(mass is own for own in spectrum.oscillating.masses)
    assert sum(mass is not None for mass in staggered.masses["Eo0"]) > 3


def test_a_scan_loses_no_state(tower):
    scan = quietly(ode.scan, tower, tmins=range(7))
    assert any(scan.unmatched)
    for row, spectrum in enumerate(scan):
        matched = [own[row] for own in scan.masses.values() if own[row] is not None]
        listed = [*matched, *scan.unmatched[row].values()]
        assert sorted(map(id, listed)) == sorted(id(state.mass) for state in spectrum.states)
        assert all(str(mass) in str(scan).splitlines()[row + 2] for mass in listed)


@pytest.mark.parametrize(
    "options", [{"tmins": []}, {"tmins": 3}, {"tmins": [1], "tmin": 2}, {"orders": [0]}, {"tmn": 1}]
)
def test_a_scan_refuses_bad_options(options):
    with pytest.raises(ode.ODEError, match=r"tmin|order"):
        ode.scan(samples(), **options)


def test_the_average_over_windows_is_that_of_its_listed_models(tower):
    average = quietly(ode.model_average, tower, method="windows")
    scores = np.array([fit.chi2 + 4 * fit.order + 2 * fit.tmin for fit in average.models.fits])
    assert_allclose(average.weights / average.weights[0], np.exp((scores[0] - scores) / 2), 0.2)
    weights, masses = average.weights, np.array([model.masses[0] for model in average.models])
    assert len(weights) > 2
    assert weights.sum() == pytest.approx(1)
    assert (np.diff(weights) <= 0).all()
    mean = weights @ gv.mean(masses)
    assert average.masses[0].mean == pytest.approx(mean, rel=1e-9)
    spread = np.sqrt(weights @ (gv.mean(masses) - mean) ** 2)
    assert average.model_errors.masses[0] == pytest.approx(spread, rel=1e-6)
    typical = np.sqrt(weights @ gv.sdev(masses) ** 2)
    assert average.statistical_errors.masses[0] == pytest.approx(typical, rel=1e-6)
    assert f"{weights[0]:.3f}" in str(average.models)


@pytest.mark.parametrize("kind", ["single", "staggered", "baryon", "joint", "matrix"])
def test_both_errors_add_up_for_every_number(kind):
    average = analysed(kind, ode.model_average)
    parts = [
        numbers_of(p).astype(float) for p in (average.statistical_errors, average.model_errors)
    ]
    assert_allclose(np.hypot(*parts), gv.sdev(numbers_of(average)), rtol=1e-9)
    for name in ("oscillating", "backward"):
        parts = [
            getattr(p, name).masses for p in (average.statistical_errors, average.model_errors)
        ]
        assert_allclose(np.hypot(*parts), gv.sdev(getattr(average, name).masses))


def test_overlaps_have_both_errors_too():
    average = analysed("matrix", windows)
    for src, truth in OVERLAPS.items():
        overlap = average.overlaps[src][0]
        statistical = average.statistical_errors.overlaps[src][0]
        model = average.model_errors.overlaps[src][0]
        assert pull(overlap, truth[0]) < 4
        assert np.hypot(statistical, model) == pytest.approx(overlap.sdev)
        each = gv.mean([spectrum.overlaps[src][0] for spectrum in average.models])
        spread = np.sqrt(average.weights @ (each - average.weights @ each) ** 2)
        assert model == pytest.approx(spread, rel=0.05)


@pytest.mark.parametrize("method", ["towers", "windows"])
def test_the_average_is_correlated_with_the_data(tower, method):
    average = quietly(ode.model_average, tower, method=method)
    mass = average.masses[0]
    assert all(own is given for own, given in zip(average.data, tower))
    assert 0.7 < mass.partialsdev(tower) / average.statistical_errors.masses[0] <= 1 + 1e-9
    share = average.statistical_errors.masses[0] / mass.sdev
    assert gv.corr(mass, quietly(ode.initial_fit, tower).masses[0]) > 0.6 * share


def test_what_is_set_is_not_varied():
    average = quietly(ode.model_average, samples(), order=2)
    assert {fit.order for fit in average.models.fits} == {2}
    assert pull(average.masses[1], MASSES[1]) < 4
    average = quietly(ode.model_average, samples(), tmin=2)
    assert {fit.tmin for fit in average.models.fits} == {2}
