import gvar as gv
import mpmath
import numpy as np
import pytest
from scipy.signal import lfilter
from synthetic import exponentials, noisy, pull
from synthetic_matrices import MASSES, OVERLAPS, exact_matrix

import lsqfit_ode as ode

M, A = np.array([0.2, 0.6, 1.1]), np.array([1.0, 2.0, 3.0])
MEAN = exponentials(range(48), M, A, 48)
SAMPLES = noisy(MEAN, 0.003)


def assert_states(spectrum, masses, amplitudes, rtol=1e-7):
    np.testing.assert_allclose(gv.mean(spectrum.masses), masses, rtol=rtol)
    np.testing.assert_allclose(gv.mean(spectrum.amplitudes), amplitudes, rtol=rtol)


def test_values_are_those_of_the_appendix():
    filtered = ode.filter_states(MEAN, M[1:])
    z = 2 * (np.cosh(M) - 1)
    expected = exponentials(range(48), M[:1], A[:1] * np.prod(z[0] - z[1:]), 48)
    expected[[0, 1, -2, -1]] = np.nan
    np.testing.assert_allclose(gv.mean(filtered), expected, rtol=1e-11)


@pytest.mark.parametrize(("tp", "length"), [(48, 48), (48, 25), (-48, 48), (None, 30)])
@pytest.mark.parametrize("removed", [[0], [1], [0, 1]])
def test_fits_report_the_original_amplitudes(tp, length, removed):
    data = exponentials(range(length), M, A, tp)
    spectrum = ode.initial_fit(ode.filter_states(data, M[removed]))
    assert spectrum.tp == tp
    for result in (spectrum, spectrum.refine().spectrum):
        assert_states(result, np.delete(M, removed), np.delete(A, removed))


def test_noisy_data_through_every_analysis():
    filtered = ode.filter_states(SAMPLES, M[0])
    spectrum = ode.initial_fit(filtered)
    jackknife = ode.initial_fit(filtered, errors="jackknife")
    for result in (spectrum, spectrum.refine().spectrum, ode.model_average(filtered), jackknife):
        assert pull(result.masses[0], M[1]) < 3
        assert pull(result.amplitudes[0], A[1]) < 3
        assert result.amplitudes[0].sdev < 0.1 * A[1]
    assert jackknife.events.amplitudes[:, 0].mean() == pytest.approx(A[1], abs=0.1)
    # The model describes the data that was fitted.
    assert pull(filtered[10], spectrum(10).mean) < 3


@pytest.mark.parametrize("seed", [2, 4])
def test_autocorrelated_samples_fit_as_if_each_had_been_filtered(seed):
    mean = exponentials(range(32), [0.3, 0.7], [1, 2], 32)
    samples = mean + lfilter([0.8], [1, -0.6], noisy(mean, 0.003, 1000, seed=seed) - mean, axis=0)
    each = samples[:, 2:] + samples[:, :-2] - 2 * np.cosh(0.3) * samples[:, 1:-1]
    expected = ode.initial_fit(each, tdata=range(1, 31), tp=32).masses[0]
    found = ode.initial_fit(ode.filter_states(samples, 0.3)).masses[0]
    assert found.mean == pytest.approx(expected.mean, abs=0.1 * expected.sdev)
    assert found.sdev == pytest.approx(expected.sdev, rel=0.15)


def test_multiple_poles_are_removed_and_restored():
    t = np.arange(30)
    data = (1 + 0.5 * t) * np.exp(-0.3 * t) + (2 - 0.3 * t + 0.1 * t**2) * np.exp(-0.7 * t)
    (state,) = ode.initial_fit(ode.filter_states(data, [0.3, 0.3], tp=None)).states
    np.testing.assert_allclose(gv.mean(state.coefficients), [2, -0.3, 0.1], rtol=1e-6)
    (state,) = ode.initial_fit(ode.filter_states(data, state, tp=None)).states
    np.testing.assert_allclose(gv.mean(state.coefficients), [1, 0.5], rtol=1e-6)
    with pytest.raises(ode.ODEError, match="once more"):
        ode.initial_fit(ode.filter_states(data, 0.3, tp=None))


def test_complex_pairs_are_removed_and_restored():
    t = np.arange(30)
    data = 2 * np.exp(-0.2 * t) + np.exp(-0.4 * t) * (np.cos(0.5 * t) + 3 * np.sin(0.5 * t) / 0.5)
    (pair,) = ode.initial_fit(ode.filter_states(data, 0.2, tp=None)).states
    np.testing.assert_allclose(gv.mean(pair.coefficients), [1, 3], rtol=1e-7)
    assert_states(ode.initial_fit(ode.filter_states(data, pair, tp=None)), [0.2], [2])


def test_oscillating_states_are_removed_and_restored():
    data = MEAN + exponentials(range(48), [0.5], [-0.7], 48, oscillating=True)
    assert_states(ode.initial_fit(ode.filter_states(data, M[2], oscillating=0.5)), M[:2], A[:2])
    assert_states(ode.initial_fit(ode.filter_states(data, M[1:])).oscillating, [0.5], [-0.7])


def test_backward_states_are_restored():
    data = exponentials(range(48), M[:2], A[:2]) + exponentials(48 - np.arange(48), [0.45], [0.5])
    spectrum = ode.initial_fit(ode.filter_states(data, M[1]))
    assert_states(spectrum, M[:1], A[:1])
    assert_states(spectrum.backward, [0.45], [0.5])


def test_a_constant_and_another_time_step():
    t = 1 + 0.5 * np.arange(30)
    filtered = ode.filter_states((t, 5 + exponentials(t, M[1:], A[1:])), 0, tp=None)
    assert_states(ode.initial_fit(filtered), M[1:], A[1:])


def test_filters_compose():
    filtered = ode.filter_states(ode.filter_states(MEAN, M[2]), M[0])
    assert_states(ode.initial_fit(filtered), M[1:2], A[1:2])


def test_a_matrix_keeps_its_sources_and_overlaps():
    data = {f"c.{key}": c for key, c in exact_matrix(range(32), tp=32).items()}
    filtered = ode.filter_states(data, MASSES[2:], srcs="LS", keyfmt="c.{s1}{s2}")
    overlaps = ode.initial_fit(filtered).overlaps
    for src in "LS":
        np.testing.assert_allclose(gv.mean(overlaps[src]), OVERLAPS[src][:2], rtol=1e-7)
    np.testing.assert_allclose(gv.mean(ode.gevp(filtered, t0=3).masses), MASSES[:2], rtol=1e-9)


def test_digits_survive():
    with mpmath.workdps(40):
        masses = [mpmath.mpf(m) for m in ("0.2", "0.6")]
        data = [mpmath.exp(-masses[0] * t) + 2 * mpmath.exp(-masses[1] * t) for t in range(20)]
    precise = ode.initial_fit(ode.filter_states(data, "0.2", tp=None)).precise
    assert abs(precise.masses[0] - masses[1]) < 1e-30
    assert abs(precise.amplitudes[0] - 2) < 1e-30


def test_the_error_of_a_mass_is_carried_along():
    def fitted(mass):
        spectrum = ode.initial_fit(ode.filter_states(SAMPLES, mass), tmin=3, tmax=24, order=2)
        return np.append(spectrum.masses, spectrum.amplitudes)

    mass = gv.gvar(1.1, 0.01)
    analytic = [value.deriv(mass) for value in fitted(mass)]
    numeric = gv.mean(fitted(1.1 + 1e-4) - fitted(1.1 - 1e-4)) / 2e-4
    assert (np.abs(analytic - numeric) * mass.sdev < 0.1 * gv.sdev(fitted(mass))).all()
    assert fitted(mass)[1].sdev > 2 * fitted(1.1)[1].sdev


@pytest.mark.parametrize("convert", [np.asarray, ode.to_gvars, gv.dataset.avg_data])
@pytest.mark.parametrize("state", [1, 2])
def test_fitted_masses_neither_gain_nor_lose_precision(convert, state):
    data = convert(noisy(MEAN, 0.003, count=4000))
    whole = ode.initial_fit(data, tmin=2, tmax=24, order=3)
    rest = ode.initial_fit(ode.filter_states(data, whole.masses[state]), tmin=3, tmax=24, order=2)
    for result in (rest, rest.refine().spectrum):
        for name in ("masses", "amplitudes"):
            expected = gv.sdev(np.delete(getattr(whole, name), state))
            np.testing.assert_allclose(gv.sdev(getattr(result, name)), expected, rtol=0.2)
    assert ode.compare(whole, rest).differences[0].sdev < 0.5 * whole.masses[0].sdev


def test_masses_that_cannot_be_linked_warn():
    masses = ode.initial_fit(SAMPLES, binsize=4).masses
    with pytest.warns(ode.ODEWarning, match="to_gvars"):
        ode.filter_states(SAMPLES, masses[1])


def test_excited_states_of_a_real_correlator(real_data):
    data = ode.read(real_data / "etas-Ds.h5")["Ds"]
    spectrum = ode.initial_fit(ode.filter_states(data, ode.initial_fit(data).states[1:]))
    assert pull(spectrum.masses[0], 1.20165) < 2
    assert pull(spectrum.amplitudes[0], 0.04608) < 2
    assert spectrum.masses[0].sdev < 4e-4


@pytest.mark.parametrize(
    ("masses", "message"),
    [
        ([], "no state"),
        ([-0.2], "no mass"),
        ([np.nan], "no mass"),
        (["heavy"], "no mass"),
        ([None], "no mass"),
        ([940.0], "too heavy"),
        ([0.1] * 23, "remove fewer"),
        (M, "nothing is left"),
    ],
)
def test_bad_masses_are_refused(masses, message):
    with pytest.raises(ode.ODEError, match=message):
        ode.filter_states(MEAN, masses)


def test_amplitudes_are_never_left_unrestored_in_silence():
    filtered = ode.filter_states(SAMPLES, M[2])
    for data, options in [
        (filtered, {"nconf": 50}),
        (filtered, {"tdata": 2 * np.arange(48)}),
        ({"a": filtered, "b": ode.to_gvars(SAMPLES)}, {}),
    ]:
        with pytest.raises(ode.ODEError, match="is filtered"):
            ode.initial_fit(data, **options)


@pytest.mark.parametrize("name", ["masses", "levels"])
def test_filtered_data_takes_a_prior_on_a_mass_and_none_on_an_amplitude(name):
    samples = noisy(exponentials(range(16), [0.3, 0.8], [1, 2]), 0.01)
    filtered = ode.filter_states(samples, [0.8], tp=None)
    spectrum = ode.initial_fit(filtered, tp=None, order=1)
    own = spectrum.masses[0]
    prior = gv.gvar(own.mean + own.sdev, own.sdev)
    mass = spectrum.refine(prior={name: [prior]}).spectrum.masses[0]
    # Two measurements of one precision meet halfway.
    assert (mass.mean - own.mean) / own.sdev == pytest.approx(0.5, abs=0.1)
    with pytest.raises(ode.ODEError, match="priors on masses only"):
        spectrum.refine(prior={"amplitudes": ["1(1)"]})
