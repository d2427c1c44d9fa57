"""Every state of a correlator as (A + B t) exp(-M t), against derivatives taken numerically."""

import gvar as gv
import numpy as np
import pytest
from documented import ROOT
from result_kinds import quietly
from synthetic import exponentials, noisy, pull

import lsqfit_ode as ode

TIMES = np.arange(32)
MASSES, AMPLITUDES = np.array([0.3, 0.9]), np.array([1.0, 2.0])
MASS_SHIFTS, AMPLITUDE_SHIFTS = np.array([0.02, -0.03]), np.array([0.05, 0.1])
DOUBLED = {"dC": 2}


def means(tp):
    def at(coupling):
        masses = MASSES + coupling * MASS_SHIFTS
        return exponentials(TIMES, masses, AMPLITUDES + coupling * AMPLITUDE_SHIFTS, tp)

    return {"C": at(0), "dC": (at(1e-4) - at(-1e-4)) / 2e-4}


def samples(tp=32, seed=0, constant=0.0):
    exact = means(tp)
    common = noisy(exact["C"], seed=seed) / exact["C"]
    separate = noisy(np.zeros(32), 1e-3, seed=seed + 100, size=exact["C"])
    return {"C": (exact["C"] + constant) * common, "dC": exact["dC"] * common + separate}


def shifts(result):
    return -result.slopes["dC"] / result.amplitudes["C"]


@pytest.fixture(scope="module")
def spectrum():
    return ode.initial_fit(samples(), multiplicity=DOUBLED)


@pytest.mark.parametrize("tp", [32, None])
def test_masses_and_their_shifts(tp):
    result = ode.initial_fit(samples(tp), multiplicity=DOUBLED)
    assert result.tp == tp
    assert max(map(pull, result.levels, MASSES)) < 3.5
    assert max(map(pull, shifts(result), MASS_SHIFTS)) < 3.5
    assert shifts(result)[0].sdev < 0.01 * MASS_SHIFTS[0]


def test_a_simple_correlator_has_no_slopes_among_its_parameters(spectrum):
    assert [(slope.mean, slope.sdev) for slope in spectrum.slopes["C"]] == [(0, 0), (0, 0)]
    assert spectrum.p0.size == 2 + 2 + 4
    assert spectrum.dof == len(gv.BufferDict(spectrum.fit_data[1]).flat) - 8


def test_refinement_and_storage_keep_the_shift(spectrum):
    loaded = gv.loads(gv.dumps(spectrum))
    for other in (spectrum.refine().spectrum, loaded, loaded.refine().spectrum):
        assert other.dof == spectrum.dof
        assert pull(shifts(other)[0], shifts(spectrum)[0].mean) < 0.05
        assert shifts(other)[0].sdev == pytest.approx(shifts(spectrum)[0].sdev, rel=0.02)
    assert max(map(pull, spectrum(TIMES[3:])["dC"], means(32)["dC"][3:])) < 4


def test_priors_on_slopes_and_on_a_further_state(spectrum):
    slope = spectrum.slopes["dC"][0]
    prior = {"slopes": {"dC": [gv.gvar(slope.mean, slope.sdev)]}}
    narrowed = spectrum.refine(prior=prior).spectrum.slopes["dC"][0]
    assert narrowed.sdev == pytest.approx(slope.sdev / np.sqrt(2), rel=0.03)
    prior = {"masses": [None, None, "2.0(1)"], "slopes": {"dC": [None, None, "0(1)"]}}
    extended = spectrum.refine(prior=prior).spectrum
    assert [state.multiplicity for state in extended.states] == [2, 2, 2]
    assert pull(shifts(extended)[0], MASS_SHIFTS[0]) < 3.5


def test_events_scatter_as_the_linear_error_says(spectrum):
    events = ode.initial_fit(samples(), multiplicity=DOUBLED, errors="jackknife").events
    scatter = shifts(events)[:, 0].std() * np.sqrt(len(events.masses) - 1)
    assert scatter == pytest.approx(shifts(spectrum)[0].sdev, rel=0.1)
    assert not events.slopes["C"].any()


def test_a_constant_beside_double_poles():
    result = ode.initial_fit(samples(constant=0.01), multiplicity=DOUBLED, thermal=True)
    assert pull(result.constant["C"], 0.01) < 3.5
    assert pull(result.slopes["dC"][1] / result.amplitudes["C"][1], -MASS_SHIFTS[0]) < 3.5


@pytest.mark.parametrize("seed", range(3))
def test_without_the_option_the_pole_is_found_or_the_option_is_named(seed):
    result = quietly(ode.initial_fit, samples(seed=seed))
    is_found = result.states[0].multiplicity == 2 and pull(result.levels[0], MASSES[0]) < 4
    assert is_found or any("multiplicity=2" in text for text in result.warnings)


def test_data_without_noise_must_agree_with_the_option():
    decay = np.exp(-0.3 * TIMES)
    exact = {"C": decay, "dC": (0.05 - 0.02 * TIMES) * decay}
    assert shifts(ode.initial_fit(exact, multiplicity=DOUBLED))[0].mean == pytest.approx(0.02)
    for wrong in (1, {"C": 2}):
        with pytest.raises(ode.ODEError, match=r"multiplicity=.* cannot be honoured"):
            ode.initial_fit(exact, multiplicity=wrong)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"weights": "diagonal"}, "weights"),
        ({"delta_r": 0.1}, "delta_r"),
        ({"condition": True}, "condition"),
        ({"order": 3}, "each state has two"),
        ({"multiplicity": 3}, "multiplicity=3"),
        ({"multiplicity": {"typo": 2}}, "typo"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(options, named):
    with pytest.raises(ode.ODEError, match=named):
        ode.initial_fit(samples(), **({"multiplicity": DOUBLED} | options))


@pytest.mark.parametrize("analysis", [ode.initial_fit, ode.model_average])
def test_the_oscillators_matrix_element_from_its_summed_correlator(analysis):
    data, separations = ode.read(ROOT / "examples" / "oscillator-3pt.data"), [6, 9, 12, 15]
    summed = np.transpose([data[f"T{T}"][:, 1:T].sum(axis=1) for T in separations])
    times = np.arange(0, 33, 3)
    both = ode.Ensemble({"SS": (times, data["SS"][:, times]), "summed": (separations, summed)})
    result = analysis(both, multiplicity={"summed": 2}, tp={"SS": 64, "summed": None})
    element = result.slopes["summed"][0] / result.amplitudes["SS"][0]
    # From the transfer matrix: `exact_matrix_element` in examples/simulate_oscillator.py.
    assert pull(element, 5.3785) < 2
    assert element.sdev < 0.6
