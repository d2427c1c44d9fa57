"""Objects of the real pyerrors as input. Its own error propagation is the oracle."""

import pickle

import gvar as gv
import numpy as np
import pytest
from scipy.signal import lfilter
from synthetic import exponentials, noisy, pull

import lsqfit_ode as ode

pe = pytest.importorskip("pyerrors")

T = 24
MEAN = exponentials(range(T), [0.35, 1.0], [1.0, 0.8], T)
FIXED = {"tp": T, "tmin": 2, "order": 2}


def chain(count=600, seed=0, memory=0.0, mean=MEAN):
    """Each configuration keeps the fraction `memory` of the one before."""
    fresh = noisy(mean, 0.02, count + 100, seed) - mean
    return mean + lfilter([np.sqrt(1 - memory**2)], [1, -memory], fresh, axis=0)[100:]


def observables(replicas, **keywords):
    columns = zip(*(rows.T for rows in replicas.values()))
    return [pe.Obs(list(column), list(replicas), **keywords) for column in columns]


def analysed(obs, **settings):
    obs = 1 * obs
    obs.gamma_method(**settings)
    return obs


def error_by_pyerrors(result, data, obs, **settings):
    """pyerrors' error of the same linear function of the data as `result` is."""
    gradient = np.linalg.lstsq(gv.evalcov(data), [gv.cov(result, g) for g in data], rcond=0)[0]
    return analysed(sum(weight * one for weight, one in zip(gradient, obs)), **settings).dvalue


def ground_errors(obs, **settings):
    spectrum = ode.initial_fit(obs, **FIXED)
    mass = spectrum.masses[0]
    assert pull(mass, 0.35) < 4
    # The Γ-method picks a window for each slice, and we one for all.
    theirs = [analysed(one, **settings).dvalue for one in obs]
    assert np.mean(theirs / gv.sdev(spectrum.data)) == pytest.approx(1, abs=0.08)
    return mass.sdev, error_by_pyerrors(mass, spectrum.data, obs, **settings)


def test_a_corr_and_a_list_of_obs_agree_with_their_samples():
    rows = chain()
    obs = observables({"A": rows})
    expected = ode.initial_fit(rows, tmin=1).masses[0]
    for data in (pe.Corr(obs), obs, np.array(obs), tuple(obs), (range(T), obs)):
        spectrum = ode.initial_fit(data, tmin=1)
        assert spectrum.tp == T and pull(spectrum.masses[0], expected.mean) < 0.3
        assert spectrum.masses[0].sdev == pytest.approx(expected.sdev, rel=0.15)
    assert pull(spectrum.refine().spectrum.masses[0], 0.35) < 4
    assert pull(ode.model_average(obs).masses[0], 0.35) < 4
    jackknife = ode.initial_fit(obs, errors="jackknife", **FIXED).masses[0]
    assert jackknife.sdev == pytest.approx(ode.initial_fit(obs, **FIXED).masses[0].sdev, rel=0.15)


def test_the_callers_objects_are_unchanged():
    obs = observables({"A": chain()})
    for one in obs[::2]:
        one.gamma_method(S=3)
    corr = pe.Corr(obs)
    before = pickle.dumps(corr)
    ode.initial_fit(corr, **FIXED)
    assert pickle.dumps(corr) == before and not hasattr(obs[1], "e_dvalue")


def test_autocorrelation_is_in_the_errors():
    rows = chain(4000, memory=0.8)
    obs = observables({"A": rows})
    with pytest.warns(ode.ODEWarning, match="poor"):
        naive = ode.initial_fit(gv.dataset.avg_data(rows), **FIXED).masses[0]
    ours = ode.initial_fit(obs, **FIXED).masses[0]
    # The variance of this chain's mean is (1 + 0.8) / (1 - 0.8) times the naive one.
    assert ours.sdev == pytest.approx(3 * naive.sdev, rel=0.2)
    assert ours.sdev == pytest.approx(ground_errors(obs)[1], rel=0.2)


def test_a_binsize_takes_the_place_of_the_gamma_method():
    rows = chain(1000, memory=0.8)
    with pytest.warns(ode.ODEWarning, match="with binsize=2 the errors are too small"):
        data = ode.to_gvars(observables({"A": rows}), binsize=2)
    bins = rows.reshape(500, 2, T).mean(axis=1)
    np.testing.assert_allclose(gv.sdev(data), bins.std(axis=0, ddof=1) / np.sqrt(500))


def test_the_users_own_error_analysis_is_kept():
    obs = observables({"A": chain(4000, memory=0.5)})
    default = ground_errors(obs)[0]
    ours = ground_errors([analysed(one, tau_exp=200) for one in obs], tau_exp=200)[0]
    widening = np.mean([analysed(o, tau_exp=200).dvalue / analysed(o).dvalue for o in obs])
    assert widening > 1.4 and ours / default == pytest.approx(widening, rel=0.15)


def replicas():
    return observables({"A|r0": chain(1500, 1, 0.6), "A|r1": chain(900, 2, 0.6)})


def two_ensembles():
    first, second = observables({"A": chain(1500, 1, 0.6)}), observables({"B": chain(900, 2)})
    return [0.3 * a + 0.7 * b for a, b in zip(first, second)]


def uneven_configurations():
    rows = chain(1500)
    numbers = np.sort(np.random.default_rng(0).choice(np.arange(1, 1601), 1500, replace=False))
    return [
        pe.Obs([rows[:count, t]], ["A"], idl=[numbers[:count].tolist()])
        for t, count in enumerate([1500, 1000] * (T // 2))
    ]


def a_missing_replica():
    return replicas()[:6] + observables({"A|r0": chain(1500, 1, 0.6)})[6:]


@pytest.mark.parametrize(
    "make", [replicas, two_ensembles, uneven_configurations, a_missing_replica]
)
def test_several_replicas_and_ensembles(make):
    ours, theirs = ground_errors(make())
    assert ours == pytest.approx(theirs, rel=0.2)


@pytest.mark.parametrize("source", ["external", "ensemble"])
def test_the_error_of_a_common_factor_goes_into_the_amplitudes_only(source):
    draws = np.random.default_rng(1).normal(0, 0.1 * np.sqrt(30), 30)
    factor = pe.cov_Obs(2.0, 0.01, "Z") if source == "external" else pe.Obs([2 + draws], ["B"])
    obs = observables({"A": chain()})
    bare, scaled = (ode.initial_fit(data, **FIXED) for data in (obs, [factor * one for one in obs]))
    assert scaled.masses[0].sdev == pytest.approx(bare.masses[0].sdev, rel=0.3)
    amplitude = scaled.amplitudes[0]
    assert pull(amplitude, factor.value) < 1
    assert amplitude.sdev == pytest.approx(analysed(factor).dvalue, rel=0.1)
    assert scaled.nconf == bare.nconf


def test_observables_without_any_samples():
    cov = np.cov(chain().T) / 600
    obs = pe.cov_Obs(list(MEAN), cov, "C")
    ours, expected = (ode.initial_fit(data, **FIXED).masses for data in (obs, gv.gvar(MEAN, cov)))
    np.testing.assert_allclose(gv.sdev(ours), gv.sdev(expected), rtol=1e-6)
    with pytest.raises(ode.ODEError, match="needs samples"):
        ode.initial_fit(obs, errors="jackknife")


def test_padding_keeps_the_times():
    obs = observables({"A": chain()})
    spectrum = ode.initial_fit(pe.Corr(obs[2:-1], padding=[2, 1]))
    assert spectrum.tp == T and pull(spectrum.amplitudes[0], 1.0) < 4
    assert np.isnan(gv.mean(spectrum.data)).tolist() == [True] * 2 + [False] * (T - 3) + [True]


def test_what_corrs_own_methods_return():
    corr = pe.Corr(observables({"A": chain(2000)}))
    for data, period, amplitude in [
        (corr.symmetric(), T, 1.0),
        (corr.deriv(), -T, -np.sinh(0.35)),
        (corr.thin(2), T, 1.0),
        (corr.thin(2, offset=1), T, 1.0),
        (corr / corr[5], T, 1 / MEAN[5]),
    ]:
        spectrum = ode.initial_fit(data)
        assert spectrum.tp == period
        assert pull(spectrum.masses[0], 0.35) < 4 and pull(spectrum.amplitudes[0], amplitude) < 4


def test_complex_observables():
    real, imaginary = observables({"A": chain()}), observables({"A": -2 * chain(seed=1)})
    spectrum = ode.initial_fit(pe.Corr([pe.CObs(*z) for z in zip(real, imaginary)]), **FIXED)
    assert (
        pull(spectrum.amplitudes["real"][0], 1) < 4 and pull(spectrum.amplitudes["imag"][0], -2) < 4
    )
    assert pull(ode.initial_fit([pe.CObs(x) for x in real], **FIXED).amplitudes[0], 1) < 4


OVERLAPS = np.array([[1.0, 0.8], [0.6, -0.5]])


@pytest.fixture(scope="module")
def elements():
    return {
        (i, j): observables(
            {"A": chain(seed=2 * i + j, mean=exponentials(range(T), [0.35, 1], x * y, T))}
        )[1:]
        for i, x in enumerate(OVERLAPS)
        for j, y in enumerate(OVERLAPS)
    }


@pytest.mark.parametrize("symmetrised", [False, True])
@pytest.mark.parametrize("srcs", [None, ["point", "wall"]])
def test_a_matrix_with_padding(elements, srcs, symmetrised):
    content = [np.array(entries).reshape(2, 2) for entries in zip(*elements.values())]
    matrix = pe.Corr(content, padding=[1, 0])
    spectrum = ode.initial_fit(matrix.matrix_symmetric() if symmetrised else matrix, srcs=srcs)
    assert spectrum.tp == T and list(spectrum.overlaps) == (srcs or [0, 1])
    for found, truth in zip(spectrum.overlaps.values(), OVERLAPS):
        assert pull(found[0], truth[0]) < 4 and pull(found[1], truth[1]) < 4


def test_a_mapping_of_corrs_is_correlated(elements):
    corrs = {
        key: pe.Corr(obs, padding=[1, 0])
        for key, obs in zip(["LL", "LS", "SL", "SS"], elements.values())
    }
    assert pull(ode.initial_fit(corrs).overlaps["S"][0], 0.6) < 4
    data = ode.to_gvars({"x": corrs["LL"], "y": corrs["LL"] + 0.1 * corrs["SS"]})
    assert gv.corr(data["x"][5], data["y"][5]) > 0.99


def test_refusals():
    obs = observables({"A": chain(50)})
    broken = chain(50)
    broken[3, 7] = np.nan
    matrix = pe.Corr([np.array([[one, one], [one, one]]) for one in obs])
    for data, message in [
        (pe.Corr([*obs[:5], None, *obs[6:]]), "t = 5"),
        (observables({"A": broken}), "t = 7"),
        ([*obs[:-1], 1.0], f"t = {T - 1}"),
        ({"a": matrix, "b": pe.Corr(obs)}, "analyse it alone"),
        ({"a": obs, "b": chain(50)}, "one form"),
        (obs[0], "give GVars by time"),
    ]:
        with pytest.raises(ode.ODEError, match=message):
            ode.initial_fit(data)


def test_the_charm_matrix_has_about_pyerrors_errors(real_data):
    matrix = pe.input.json.load_json(str(real_data / "charm-matrix.json.gz"), verbose=False)
    data = ode.to_gvars(matrix)
    matrix.gamma_method()
    for t in (3, 20):
        assert data[1, 2][t].mean == pytest.approx(matrix[t][1, 2].value, rel=1e-12)
        assert data[1, 2][t].sdev == pytest.approx(matrix[t][1, 2].dvalue, rel=0.15)
