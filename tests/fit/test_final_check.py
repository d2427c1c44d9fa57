"""The check that every result passes on its way out."""

from dataclasses import replace

import gvar as gv
import numpy as np
import pytest
from result_kinds import KINDS, MASSES, TIMES, analysed, quietly, samples
from synthetic import exponentials, noisy
from synthetic_matrices import exact_matrix, noisy_matrix

import lsqfit_ode as ode
from lsqfit_ode.results import final
from lsqfit_ode.results.final import faults


@pytest.mark.parametrize("analysis", [ode.initial_fit, ode.model_average])
@pytest.mark.parametrize("kind", KINDS)
def test_sound_results_pass(kind, analysis):
    assert faults(analysed(kind, analysis)) == []


@pytest.mark.parametrize("analysis", [ode.initial_fit, ode.model_average])
def test_a_poor_fit_of_a_matrix_draws_its_warning(analysis, monkeypatch):
    exact = exact_matrix(range(10), [0.5, 0.53, 0.9], dict(zip("abc", np.eye(3) + 0.3)))
    data = noisy_matrix(exact, 0.003, count=100)
    quality = analysis(data, srcs=list("abc")).Q
    monkeypatch.setattr(final, "POOR_FIT", 1.001 * quality)
    with pytest.warns(ode.ODEWarning, match=f"the fit is poor .*Q = {quality:.1g}") as caught:
        result = analysis(data, srcs=list("abc"))
    assert [str(warning.message) for warning in caught] == result.warnings
    assert caught[0].filename == __file__


def test_a_slice_that_folding_hides_from_chi2_is_found():
    data = samples()
    shift = 8 * data[:, 6].std() / np.sqrt(len(data))
    data[:, 6] += shift
    data[:, 32 - 6] -= shift
    spectrum = quietly(ode.initial_fit, data, tp=32, symmetric=True, tmin=1, order=2)
    assert spectrum.Q > 0.01
    assert "misses the data inside its window: at t = 6" in faults(spectrum)[0]


def test_a_model_that_is_not_the_fitted_one_is_found():
    spectrum = analysed("joint")
    description = spectrum._description
    swapped = spectrum._with(_description=replace(description, channel_of=(1, 0)))
    assert "misses the data inside its window" in faults(swapped)[0]


@pytest.mark.parametrize(("place", "words"), [(1, "mass of E1"), (-1, "amplitude of E1")])
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_an_absurd_error_is_named_in_any_unit(unit, place, words):
    spectrum = ode.initial_fit(unit * samples())
    results = spectrum._results.copy()
    results[place] *= gv.gvar(1, 1e3)
    (warning,) = faults(spectrum._with(_results=results))
    assert warning.startswith("an error is absurd") and words in warning


def test_an_amplitude_of_zero_has_no_absurd_error():
    means = {"both": [1.0, 0.8], "excited": [0.0, 1e-12]}
    size = {key: exponentials(TIMES, MASSES, A, 32) for key, A in means.items()}
    spectrum = quietly(ode.initial_fit, {key: gv.gvar(C, 1e-3 * C) for key, C in size.items()})
    assert abs(spectrum.amplitudes["excited"][0].mean) < spectrum.amplitudes["excited"][0].sdev / 50
    assert faults(spectrum) == []


def test_few_samples_raise_no_false_alarm():
    mean = exponentials(range(16), [0.3], [1.0])
    for seed in range(6):
        spectrum = quietly(ode.initial_fit, noisy(mean, count=8, seed=seed), tp=None, order=1)
        assert not [text for text in faults(spectrum) if "poor" not in text]


@pytest.mark.parametrize(
    ("times", "tp"),
    [({"a": TIMES[:16] - 3}, {"a": None}), ({"a": TIMES[:16], "b": TIMES}, {"a": 16, "b": None})],
    ids=["before the source", "beyond the period of another member"],
)
def test_an_average_is_known_in_all_of_its_window(times, tp):
    data = {key: samples(tp=tp[key], seed=seed, times=times[key]) for seed, key in enumerate(times)}
    average = ode.model_average(data, tdata=times, tp=tp)
    for key, t in times.items():
        truth = exponentials(t[[2, -1]], MASSES, [1.0, 0.8], tp[key])
        assert gv.mean(average(t[[2, -1]])[key]) == pytest.approx(truth, rel=0.003)


@pytest.mark.parametrize("analysis", [ode.initial_fit, ode.model_average])
def test_a_refinement_passes_the_same_check(analysis, monkeypatch):
    result = analysis(samples())
    # With these limits, every slice and every error is at fault.
    monkeypatch.setattr(final, "FALSE_ALARM", 0.99)
    monkeypatch.setattr(final, "ABSURD", 1e-9)
    with pytest.warns(ode.ODEWarning) as caught:
        missed, absurd = result.refine().spectrum.warnings
    assert [str(warning.message) for warning in caught] == [missed, absurd]
    assert missed.startswith("the model misses") and absurd.startswith("an error is absurd")


def test_a_refinement_of_other_data_is_not_compared_with_the_first():
    spectrum = ode.initial_fit(samples())
    times, values = spectrum.fit_data
    doubled = spectrum.refine(data=(times, 2 * values)).spectrum
    assert doubled.warnings == []
    assert doubled.amplitudes[0].mean == pytest.approx(2 * spectrum.amplitudes[0].mean, rel=1e-4)


def test_the_refinement_of_a_large_exact_matrix_keeps_its_levels():
    masses, srcs = 0.3 + 0.25 * np.arange(5), list("abcde")
    exact = exact_matrix(range(20), masses, dict(zip(srcs, np.eye(5) + 0.3)))
    refined = ode.initial_fit(exact, srcs=srcs).refine().spectrum
    assert gv.mean(refined.levels) == pytest.approx(masses, rel=1e-8)


def test_an_average_without_errors_has_no_sensitivity():
    with pytest.raises(ode.ODEError, match="no level with an error"):
        analysed("exact", ode.model_average).sensitivity()
