"""Results that release 37c1f71 dumped whole, or as dictionaries."""

import gzip
import json
import re
from pathlib import Path

import gvar as gv
import numpy as np
import pytest
from result_kinds import quietly

import lsqfit_ode as ode

FOLDER = Path(__file__).with_name("dumps-37c1f71")
PRINTED = json.loads((FOLDER / "printed.json").read_text())


def loaded(name):
    return gv.loads(gzip.decompress((FOLDER / f"{name}.pkl.gz").read_bytes()))


def numbers(text):
    return set(re.findall(r"-?[\d.]+\([\d.]+\)", text))


@pytest.mark.parametrize("name", PRINTED)
def test_it_prints_the_numbers_that_it_printed_then(name):
    result = loaded(name)
    assert numbers(PRINTED[name])
    assert numbers(PRINTED[name]) <= numbers(str(getattr(result, "spectrum", result)))


@pytest.mark.parametrize("name", ["fit", "prior-fit", "matrix-fit", "filtered-fit", "block-fit"])
def test_a_fit_keeps_its_function_and_its_bootstrap(name):
    fit = loaded(name)
    assert "chi2/dof" in str(fit)
    copy = next(fit.bootstrapped_fit_iter(1)).spectrum.masses[0]
    mass = fit.spectrum.masses[0]
    assert 0 < abs(copy.mean - mass.mean) < 6 * mass.sdev


@pytest.mark.parametrize("name", ["spectrum", "block"])
def test_a_spectrum_refines_to_itself(name):
    spectrum = loaded(name)
    before, after = spectrum.levels[0], quietly(spectrum.refine).spectrum.levels[0]
    assert abs(after.mean - before.mean) < 0.05 * before.sdev
    assert after.sdev == pytest.approx(before.sdev, rel=0.05)


@pytest.mark.parametrize("name", ["average", "window-average", "block-average"])
def test_an_average_keeps_its_parts_and_its_curve(name):
    average = loaded(name)
    parts = np.hypot(average.statistical_errors.masses, average.model_errors.masses)
    np.testing.assert_allclose(parts, gv.sdev(average.masses), rtol=1e-6)
    curve, data = average(5), average.data
    curve, data = (curve["aa"], data["aa"]) if name == "block-average" else (curve, data)
    assert curve.mean == pytest.approx(data[5].mean, rel=0.01)


def test_a_gevp_computes_what_it_had_not_yet():
    gevp = loaded("gevp")
    assert gevp.effective_masses[1, 3].mean == pytest.approx(0.8, abs=0.005)
    assert gevp.overlaps["S"][0].mean == pytest.approx(1.2, rel=0.01)
    assert abs(gv.corr(gevp.masses[0], gevp.data["LL"][8])) > 0.05
    optimised = quietly(ode.initial_fit, gevp.optimised[0])
    assert optimised.levels[0].mean == pytest.approx(0.3, abs=0.002)


def test_many_fits_keep_their_failures():
    many = loaded("many")
    assert list(many) == ["good", "bad"]
    assert "zero at every time" in str(many.failures["bad"])


def test_a_three_point_result_refines_and_its_fit_resamples():
    element, fit = loaded("three-point"), loaded("three-point-fit")
    assert abs(element.matrix_element.mean - 1.25) < 3 * element.matrix_element.sdev
    again = quietly(element.refine).matrix_element
    assert abs(again.mean - fit.matrix_element.mean) < 0.01 * again.sdev
    copy = next(fit.bootstrapped_fit_iter(1)).matrix_element
    assert 0 < abs(copy.mean - again.mean) < 6 * again.sdev


def test_dictionaries_give_what_the_whole_results_do():
    stored = loaded("dicts")
    kinds = {
        "spectrum": ode.Spectrum,
        "block": ode.Spectrum,
        "average": ode.ModelAverage,
        "three-point": ode.ThreePoint,
    }
    for name, kind in kinds.items():
        assert numbers(PRINTED[name]) <= numbers(str(kind.from_dict(stored[name])))
