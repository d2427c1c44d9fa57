"""Results from the same configurations, against plain jackknives and against pyerrors."""

import pickle

import gvar as gv
import numpy as np
import pyerrors as pe
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from result_kinds import quietly
from scipy.signal import lfilter
from synthetic import exponentials, noisy, pull
from synthetic_matrices import exact_matrix, noisy_matrix

import lsqfit_ode as ode
from lsqfit_ode.data.chain import Chain
from lsqfit_ode.data.inputs import quick_sdev

TIMES = np.arange(20)
COUNT = 200
PION = noisy(exponentials(TIMES, [0.3, 0.9], [1.0, 1.0]), count=COUNT)
KAON = exponentials(TIMES, [0.4, 1.0], [1.0, 1.0]) * (PION / PION.mean(axis=0))
KAON += noisy(0 * TIMES, 0.002, COUNT, seed=1, size=KAON.mean(axis=0))
BY_KEY = noisy_matrix(exact_matrix(TIMES), count=COUNT)
MATRIX = np.stack([BY_KEY[key] for key in ("LL", "LS", "SL", "SS")], 1).reshape(COUNT, 2, 2, -1)
WEIGHT = 1 + 0.2 * np.random.default_rng(2).normal(size=COUNT)


@pytest.fixture(scope="module")
def ensemble():
    samples = {"pion": PION, "kaon": KAON, "matrix": MATRIX, "w": WEIGHT}
    return ode.Ensemble(samples | {"w pion": WEIGHT[:, None] * PION})


@pytest.fixture(scope="module")
def averages(ensemble):
    return {key: ode.model_average(ensemble[key]) for key in ("pion", "kaon")}


def slow_pair(seed=0, count=1000):
    """Two correlators whose masses share a slow mode, which single slices hardly show."""
    rng = np.random.default_rng(seed)
    shift = 0.002 * lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(size=count))[:, None]
    noise = 1 + 0.02 * rng.normal(size=(2, count, 20)) + 0.1 * rng.normal(size=(2, count, 1))
    return {m: np.exp(-(m + shift) * TIMES) * own for m, own in zip((0.2, 0.3), noise)}


def jackknife_error(events):
    return events.std(axis=0) * np.sqrt(len(events) - 1)


def left_out(samples):
    return (samples.sum(axis=0) - samples) / (len(samples) - 1)


def test_it_is_a_mapping_of_gvars_with_the_covariance_of_the_samples(ensemble):
    assert list(ensemble) == ["pion", "kaon", "matrix", "w", "w pion"]
    assert "200 configurations" in repr(ensemble)
    both = np.concatenate([ensemble["pion"], ensemble["matrix"][0, 1], [ensemble["w"]]])
    samples = np.column_stack([PION, MATRIX[:, 0, 1], WEIGHT])
    assert_allclose(gv.mean(both), samples.mean(axis=0), rtol=1e-13)
    assert_allclose(gv.evalcov(both), np.cov(samples.T) / COUNT, rtol=1e-7, atol=1e-25)


def test_it_keeps_a_copy_of_the_samples():
    samples = PION.copy()
    ensemble = ode.Ensemble({"pion": samples})
    samples *= 2
    assert_allclose(gv.mean(ensemble["pion"]), PION.mean(axis=0))


@pytest.mark.parametrize("window", [1, 7])
def test_fluctuations_have_the_variance_of_overlapping_bins_and_lose_nothing(window):
    deviations = (PION - PION.mean(axis=0)).T
    chain = Chain(COUNT, window)
    bins = sum(np.roll(deviations, -offset, axis=1) for offset in range(window)) / window
    variance = (bins**2).mean(axis=1) * window / (COUNT - window)
    assert_allclose((chain.fluctuations(deviations) ** 2).sum(axis=1), variance)
    assert_allclose(chain.deviations(chain.fluctuations(deviations)), deviations, atol=1e-14)


def test_a_common_slow_mode_is_in_each_mass_and_not_in_their_difference():
    samples = slow_pair()
    ensemble = quietly(ode.Ensemble, samples)
    light, heavy = (quietly(ode.model_average, ensemble[m], tp=None).levels[0] for m in samples)
    slow = 0.002 * np.sqrt((1 + 0.9) / (1 - 0.9) / 1000)
    assert light.sdev == pytest.approx(slow, rel=0.4)
    assert (heavy - light).sdev < 0.4 * slow
    assert pull(heavy - light, 0.1) < 3


@pytest.mark.parametrize("change", [lambda c: 2 * c, np.array, lambda c: c.copy(), list])
def test_rescaled_or_copied_gvars_give_the_same_mass(change):
    data = quietly(ode.to_gvars, slow_pair()[0.2])
    mass, again = (quietly(ode.model_average, c, tp=None).levels[0] for c in (data, change(data)))
    assert (mass - again).sdev < 1e-5 * mass.sdev


def test_a_slice_is_the_slice_of_the_samples(ensemble):
    sliced, direct = (ode.initial_fit((TIMES[3:], c[..., 3:])) for c in (ensemble["pion"], PION))
    assert sliced.nconf == COUNT
    assert_allclose(gv.sdev(sliced.masses), gv.sdev(direct.masses), rtol=1e-6)


def test_arithmetic_keeps_the_times():
    ensemble = ode.Ensemble({"pion": PION[:, 2:]}, tdata=TIMES[2:])
    for factor in (2, gv.gvar(2, 1e-4)):
        assert pull(ode.initial_fit(factor * ensemble["pion"]).amplitudes[0], 2.0) < 3


def test_reweighting_and_ratios_are_data_with_samples(ensemble):
    reweighted = ensemble["w pion"] / ensemble["w"]
    events = left_out(WEIGHT[:, None] * PION) / left_out(WEIGHT)[:, None]
    ours, theirs = ode.initial_fit(reweighted), ode.initial_fit(events, resampled="jackknife")
    assert ours.nconf == COUNT
    assert ours.masses[0].sdev == pytest.approx(theirs.masses[0].sdev, rel=0.03)
    assert pull(ours.masses[0], theirs.masses[0].mean) < 0.1
    ratio = ensemble["kaon"] / ensemble["pion"]
    expected = left_out(KAON) / left_out(PION)
    assert_allclose(ensemble.jackknife(ratio), expected, rtol=1e-6)


def test_an_uncertain_factor_goes_into_the_amplitude_alone(ensemble):
    factor = gv.gvar(2.0, 0.2)
    bare, scaled = (ode.model_average(c) for c in (ensemble["pion"], factor * ensemble["pion"]))
    assert scaled.levels[0].sdev == pytest.approx(bare.levels[0].sdev, rel=0.01)
    assert scaled.amplitudes[0].partialsdev(factor) == pytest.approx(0.2, rel=0.01)


def test_the_same_analysis_of_the_same_data_is_the_same_gvar(ensemble):
    for analysis, data in [(ode.model_average, PION), (ode.gevp, ensemble["matrix"])]:
        first, second = (analysis(data).levels[1] for _ in range(2))
        assert first.sdev > 0
        assert (first - second).sdev == 0


def test_a_matrix_member_is_the_matrix_and_correlated_with_the_rest(ensemble):
    ours, direct = (ode.initial_fit(m, srcs="LS") for m in (ensemble["matrix"], MATRIX))
    assert_allclose(gv.sdev(ours.overlaps["S"]), gv.sdev(direct.overlaps["S"]))
    assert abs(gv.corr(ours.levels[0], ode.initial_fit(ensemble["matrix"][1, 1]).levels[0])) > 0.3


def test_the_ensemble_itself_is_a_mapping_of_correlators():
    ensemble = ode.Ensemble(BY_KEY)
    assert (ode.initial_fit(ensemble).levels[0] - ode.initial_fit(BY_KEY).levels[0]).sdev == 0


@pytest.mark.parametrize("method", ["towers", "windows"])
def test_the_budget_adds_up(ensemble, method):
    average = ode.model_average(ensemble["pion"], method=method)
    for n, level in enumerate(average.levels):
        statistical = level.partialsdev(ensemble.inputs)
        assert statistical == pytest.approx(average.statistical_errors.levels[n])
        model = level.partialsdev(average.model_inputs)
        assert model == pytest.approx(average.model_errors.levels[n])
        assert np.hypot(statistical, model) == pytest.approx(level.sdev)
    inputs = {"data": ensemble.inputs, "model": average.model_inputs}
    assert "model" in gv.fmt_errorbudget({"E0": average.levels[0]}, inputs)


def test_events_scatter_by_the_statistical_and_by_the_whole_error(ensemble, averages):
    x = {"gap": averages["pion"].levels[1] * gv.gvar(1, 0.01), "kaon": averages["kaon"].levels}
    jackknife, bootstrap = ensemble.jackknife(x), ensemble.bootstrap(x, n=4000)
    assert jackknife["kaon"].shape == (COUNT, len(x["kaon"]))
    assert jackknife_error(jackknife["gap"]) == pytest.approx(x["gap"].partialsdev(ensemble.inputs))
    assert bootstrap["gap"].std() == pytest.approx(x["gap"].sdev, rel=0.05)
    assert_allclose(bootstrap["kaon"].std(axis=0), gv.sdev(x["kaon"]), rtol=0.05)
    assert_allclose(ensemble.bootstrap(x["gap"], n=4000), bootstrap["gap"], rtol=1e-12)
    assert not np.allclose(ensemble.bootstrap(x["gap"], n=4000, seed=1), bootstrap["gap"])


def test_events_of_an_autocorrelated_chain_hold_its_autocorrelation():
    ensemble = quietly(ode.Ensemble, slow_pair())
    slope = gv.log(ensemble[0.2][1] / ensemble[0.2][19])
    assert jackknife_error(ensemble.jackknife(slope)) == pytest.approx(slope.sdev)
    assert ensemble.bootstrap(slope).std() == pytest.approx(slope.sdev, rel=0.1)


@pytest.mark.parametrize("resampled", ["jackknife", "bootstrap"])
def test_an_ensemble_of_events_gives_those_back(resampled):
    picks = np.random.default_rng(0).integers(COUNT, size=(150, COUNT))
    events = left_out(PION) if resampled == "jackknife" else PION[picks].mean(axis=1)
    ensemble = ode.Ensemble({"pion": events}, resampled=resampled)
    arguments = () if resampled == "jackknife" else (150,)
    assert_allclose(getattr(ensemble, resampled)(ensemble["pion"], *arguments), events)
    average = ode.model_average(ensemble["pion"])
    expected = getattr(ensemble, resampled)(average.levels, *arguments)
    assert_allclose(average.events.levels, expected)


@pytest.mark.parametrize("errors", ["jackknife", "bootstrap"])
def test_the_events_of_a_result_are_the_ensembles(ensemble, errors):
    average = ode.model_average(ensemble["pion"], errors=errors)
    assert_allclose(average.events.levels, getattr(ensemble, errors)(average.levels))
    stored = ode.ModelAverage.from_dict(average.to_dict())
    assert_array_equal(stored.events.levels, average.events.levels)
    fit = ode.initial_fit(ensemble["pion"], errors=errors)
    ours = getattr(ensemble, errors)(fit.levels[0])
    assert np.corrcoef(ours, fit.events.levels[:, 0])[0, 1] > 0.98


def test_obs_have_each_configurations_fluctuation_and_the_model_error(ensemble, averages):
    slice_, mass = ensemble.to_pyerrors([ensemble["pion"][3], averages["pion"].levels[1]])
    (deltas,) = slice_.deltas.values()
    assert_allclose(slice_.value + deltas, PION[:, 3])
    mass.gamma_method(S=0)
    assert mass.dvalue == pytest.approx(averages["pion"].levels[1].sdev)
    assert mass.cov_names


def test_obs_come_back_with_their_names_and_configuration_numbers():
    numbers = [range(2, 242, 2), range(1, 81)]
    pion = [pe.Obs(np.split(c, [120]), ["A|r1", "A|r2"], idl=numbers) for c in PION.T]
    factor = pe.cov_Obs(2.0, 0.01, "Z")
    ensemble = ode.Ensemble({"pion": pe.Corr(pion), "kaon": KAON, "Z pion": factor * pion[4]})
    ratio = ensemble.to_pyerrors(ensemble["Z pion"] / ensemble["pion"][5])
    assert ratio.idl == pion[0].idl
    assert (ratio - factor * pion[4] / pion[5]).is_zero()
    assert gv.corr(ensemble["pion"][5], ensemble["kaon"][5]) > 0.9
    assert pull(ode.model_average(ensemble["pion"]).levels[0], 0.3) < 3


def test_obs_take_other_gvars_whose_covariance_is_singular(ensemble):
    a, b = gv.gvar([1.0, 2.0], [[0.01, 0.02], [0.02, 0.04]])
    x = ensemble["pion"][3] * a * b
    obs = ensemble.to_pyerrors(x)
    obs.gamma_method(S=0)
    assert obs.dvalue == pytest.approx(x.sdev)


def test_complex_members_slice_and_combine_like_complex_arrays():
    rows = {"c": PION + 0.5j * KAON, "w": PION[:, 0] + 1j * KAON[:, 1], "r": KAON}
    ensemble = ode.Ensemble(rows)
    for formula in (
        lambda d: d["c"][2:9] / d["w"],
        lambda d: (1 - d["r"] * d["c"] + 2j)[1:] - d["c"][:-1],
        lambda d: d["r"][3] / d["c"] - d["r"],
    ):
        parts = formula(ensemble)
        expected = formula({key: samples.mean(axis=0) for key, samples in rows.items()})
        assert_allclose(gv.mean(parts["real"]) + 1j * gv.mean(parts["imag"]), expected)
    rotated = ode.Ensemble({"c": PION * (1 + 1j), "w": np.full(len(PION), 2 + 1j)})
    assert pull(ode.model_average(rotated["c"] / rotated["w"]).levels[0], 0.3) < 3
    assert type(gv.loads(gv.dumps(ensemble["c"]))) is dict


@pytest.mark.parametrize("cut", [1, 2, 5])
def test_a_slice_that_lost_its_times_names_tdata(cut):
    times = np.arange(32)
    pion = ode.Ensemble({"pion": noisy(exponentials(times, [0.3], [1.0], 32))})["pion"]
    with pytest.warns(ode.ODEWarning) as caught:
        ode.initial_fit(pion[cut:])
    assert "tdata" in str(caught[0].message)
    assert pull(ode.initial_fit(pion[cut:], tdata=times[cut:]).amplitudes[0], 1.0) < 3


def test_a_missing_key_is_answered_with_the_keys(ensemble):
    with pytest.raises(KeyError, match=r"'eta' is not among .* 'pion', 'kaon'"):
        ensemble["eta"]
    assert ensemble in [ode.Ensemble({"pion": PION}), ensemble]


def test_results_that_are_stored_together_stay_correlated_in_a_file_that_grows_linearly():
    noise = np.random.default_rng(3).normal(1, 0.002, (16, *PION.shape))
    ensemble = ode.Ensemble(dict(enumerate(PION * noise)))
    results = [ode.initial_fit(ensemble[key], tmin=2, order=2) for key in ensemble]
    assert len(gv.dumps(results)) < 4.1 * len(gv.dumps(results[:4]))
    difference = results[0].levels[0] - results[1].levels[0]
    stored, own = gv.loads(gv.dumps([results, difference]))
    assert (stored[0].levels[0] - stored[1].levels[0]).sdev == pytest.approx(difference.sdev)
    assert (stored[0].levels[0] - stored[1].levels[0] - own).sdev < 1e-4 * difference.sdev


def test_a_stored_average_keeps_its_model_inputs_or_says_that_it_has_none(averages):
    average = gv.loads(gv.dumps(averages["pion"]))
    model = average.levels[1].partialsdev(average.model_inputs)
    assert model == pytest.approx(averages["pion"].model_errors.levels[1])
    with pytest.raises(ode.ODEError, match="dump results whole"):
        ode.ModelAverage.from_dict(gv.loads(gv.dumps(average.to_dict()))).model_inputs  # noqa: B018


def test_means_whose_second_half_copies_the_first_count_once():
    t = np.arange(17)
    exact = exponentials(t, [0.2], [1.0], 32)
    mean = exact * (1 + 0.01 * np.random.default_rng(0).normal(size=17))
    mirror = np.minimum(np.arange(32), 32 - np.arange(32))
    half = ode.initial_fit(gv.gvar(mean, 0.01 * exact), tp=32, tmin=1, order=1)
    whole = ode.initial_fit(gv.gvar(mean[mirror], 0.01 * exact[mirror]), tmin=1, order=1)
    assert whole.masses[0].sdev == pytest.approx(half.masses[0].sdev)
    assert "counted once" in str(whole)


def test_another_gvar_factory_has_inputs_of_its_own():
    first = ode.initial_fit(PION).levels[0]
    for _ in range(3):
        gv.switch_gvar()
        try:
            gv.gvar(np.zeros(300), np.ones(300))
            assert ode.initial_fit(PION).levels[0].sdev == first.sdev
        finally:
            gv.restore_gvar()


@pytest.mark.parametrize(
    ("call", "fix"),
    [
        (lambda e: ode.Ensemble({"a": PION, "b": KAON[:-1]}), "200 and 199 samples: cut all"),
        (lambda e: ode.Ensemble(PION), "give the correlator a key"),
        (lambda e: ode.Ensemble({}), "give at least one"),
        (lambda e: ode.Ensemble({"a": e["pion"]}), "needs the samples"),
        (lambda e: e.jackknife(ode.to_gvars(KAON[::-1])), "compute it from this one"),
        (lambda e: e.bootstrap(e["w"] * ode.to_gvars(PION[::-1])), "compute it from this one"),
        (lambda e: e.to_pyerrors(gv.gvar(1, 1)), "compute it from this one"),
        (lambda e: e.bootstrap(e["w"], n=1), "2 or more"),
        (lambda e: e.jackknife("pion"), "give a GVar"),
        (lambda e: ode.initial_fit(e["pion"], binsize=5), "give it to Ensemble"),
        (lambda e: ode.initial_fit(e["matrix"], resampled="jackknife"), "give it to Ensemble"),
        (lambda e: ode.model_average({"m": np.ones((9, 2, 2, 8)), "c": PION}), "analyse it alone"),
        (lambda e: ode.to_gvars(ode.Ensemble({"w": WEIGHT})), "a member that has time slices"),
        (pickle.dumps, "store its samples"),
    ],
)
def test_refusals_name_the_fix(ensemble, call, fix):
    with pytest.raises(ode.ODEError, match=fix):
        call(ensemble)


def test_quick_errors_are_those_of_gvar_for_our_inputs_and_for_any_others():
    ours = ode.to_gvars(np.random.default_rng(3).normal(1, 0.1, size=(30, 4)))
    a, b = gv.gvar([1, 2], [[1, 0.9], [0.9, 1]])
    for gvars in (ours, ours + (a - b)):
        assert quick_sdev(gvars) == pytest.approx(gv.sdev(gvars))
