"""What `initial_fit` and `refine` choose, keep and return for one noisy correlator."""

import gvar as gv
import lsqfit
import numpy as np
import pytest
from simulate_oscillator import DATA_FILE, exact_spectrum
from synthetic import exponentials, noisy, pull

import lsqfit_ode as ode

MASSES, AMPLITUDES = [0.3, 0.9], [1.0, 2.0]


def correlator(tp=48, slices=48, staggered=False, **noise):
    times = np.arange(slices)
    mean = exponentials(times, MASSES, AMPLITUDES, tp)
    size = exponentials(times, MASSES, AMPLITUDES, tp and abs(tp))
    if staggered:
        mean = mean + exponentials(times, [0.5], [-0.4], tp, oscillating=True)
    return noisy(mean, size=size, **noise)


@pytest.mark.parametrize("staggered", [False, True])
@pytest.mark.parametrize(("tp", "slices"), [(48, 48), (48, 25), (-48, 48), (-48, 25), (None, 24)])
def test_symmetry_and_states_are_found_unaided(tp, slices, staggered):
    spectrum = ode.initial_fit(correlator(tp, slices, staggered))
    for result in (spectrum, spectrum.refine().spectrum):
        assert result.tp == tp
        assert len(result.masses) == 2
        assert max(map(pull, [*result.masses, *result.amplitudes], MASSES + AMPLITUDES)) < 3.5
        assert result.masses[0].sdev < 1e-3
        assert len(result.oscillating.masses) == staggered
        if staggered:
            assert pull(result.oscillating.masses[0], 0.5) < 3.5
            assert pull(result.oscillating.amplitudes[0], -0.4) < 3.5


def test_settings_are_kept_and_shown(capsys):
    settings = {"tp": 48, "tmin": 4, "tmax": 20, "order": 2, "binsize": 2, "svdcut": 1e-3}
    spectrum = ode.initial_fit(correlator(), **settings)
    for name, value in settings.items():
        assert getattr(spectrum, name) == value
        assert f"{name} = {value:g}" in str(spectrum)
    assert list(spectrum.fit_data[0]) == list(range(4, 21))
    assert capsys.readouterr() == ("", "")


def test_spare_roots_are_discarded_with_a_reason():
    spectrum = ode.initial_fit(correlator(), order=5, tmin=1)
    assert pull(spectrum.masses[0], 0.3) < 3
    assert len(spectrum.states) + len(spectrum.discarded) == 5
    assert len(spectrum.discarded) >= 2
    assert all(root.reason for root in spectrum.discarded)


def test_every_run_gives_the_same_and_leaves_data_and_seeds_alone():
    data = correlator(staggered=True)
    copy, state = data.copy(), np.random.get_state()[1].copy()
    first, second = (ode.initial_fit(data).refine().spectrum for _ in range(2))
    assert list(gv.mean(first.masses)) == list(gv.mean(second.masses))
    np.testing.assert_allclose(gv.sdev(first.masses), gv.sdev(second.masses), rtol=1e-12)
    np.testing.assert_array_equal(data, copy)
    np.testing.assert_array_equal(np.random.get_state()[1], state)


def test_users_can_run_the_refinement_themselves():
    spectrum = ode.initial_fit(correlator(staggered=True))
    own = lsqfit.nonlinear_fit(data=spectrum.fit_data, fcn=spectrum.fcn, p0=spectrum.p0)
    refined = spectrum.refine()
    assert isinstance(refined, lsqfit.nonlinear_fit)
    assert refined.prior is None
    for key, masses in (
        ("dE", refined.spectrum.masses),
        ("dEo", refined.spectrum.oscillating.masses),
    ):
        np.testing.assert_allclose(gv.mean(np.cumsum(own.p[key])), gv.mean(masses), rtol=1e-6)
        np.testing.assert_allclose(gv.sdev(np.cumsum(own.p[key])), gv.sdev(masses), rtol=1e-3)


def test_the_refined_fit_is_that_of_a_model_written_by_hand():
    data = gv.dataset.avg_data(correlator(None, 20, count=2000))
    refined = ode.initial_fit(data, tp=None, tmin=2, order=2, svdcut=1e-12).refine().spectrum
    times = np.arange(2, 20)
    fit = lsqfit.nonlinear_fit(
        data=data[2:],
        fcn=lambda p: sum(a * gv.exp(-m * times) for m, a in zip(p[:2], p[2:])),
        p0=MASSES + AMPLITUDES,
    )
    assert refined.chi2 == pytest.approx(fit.chi2, rel=1e-6)
    for ours, theirs in zip([*refined.masses, *refined.amplitudes], fit.p):
        assert abs((ours - theirs).mean) < 1e-3 * theirs.sdev
        assert (ours - theirs).sdev < 1e-3 * theirs.sdev


@pytest.mark.parametrize("key", ["LL", "SS"])
def test_the_simulated_oscillator_has_its_exact_gap(key):
    data, gap = ode.read(DATA_FILE)[key], exact_spectrum()[0]
    spectrum = ode.initial_fit(data)
    for result in (spectrum, spectrum.refine().spectrum, ode.model_average(data)):
        assert pull(result.masses[0], gap) < 3
        assert result.masses[0].sdev < 0.02 * gap


def test_a_folded_sinh_whose_zero_is_hidden_by_noise():
    mean = exponentials(range(25), [0.45, 1.05], [1.0, 3.0], -48)
    size = exponentials(range(25), [0.32], [1.0], 48)
    spectrum = ode.initial_fit(noisy(mean, 0.03, 40, length=200.0, size=size))
    assert spectrum.tp == -48
    assert pull(spectrum.masses[0], 0.45) < 3.5
