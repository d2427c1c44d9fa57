"""A faint light root stays in the model, and is no level unless the data establishes it."""

import re

import gvar as gv
import numpy as np
import pytest
from result_kinds import quietly
from synthetic import exponentials, noisy, pull

import lsqfit_ode as ode

PERIOD = 48
TIMES = np.arange(PERIOD)


def two_hadrons(first, second):
    """The product of two periodic correlators, and an excited state."""
    pair = exponentials(TIMES, [first], [1], PERIOD) * exponentials(TIMES, [second], [1], PERIOD)
    return pair + exponentials(TIMES, [1.1], [2.0], PERIOD)


def above_a_light_term(amplitude, noise):
    mean = exponentials(TIMES[:32], [0.1, 0.4, 1.0], [amplitude, 1.0, 2.0])
    return noisy(mean, noise, size=np.exp(-0.2 * TIMES[:32]))


@pytest.fixture(scope="module")
def moving():
    return ode.initial_fit(noisy(two_hadrons(0.28, 0.15)))


@pytest.mark.parametrize("tmin", [None, 10])
def test_hadrons_at_rest_leave_a_constant(tmin):
    result = ode.initial_fit(noisy(two_hadrons(0.15, 0.15)), tmin=tmin)
    assert pull(result.levels[0], 0.3) < 3
    assert pull(result.constant, 2 * np.exp(-0.15 * PERIOD)) < 3
    assert list(result.masses) == [*result.thermal.masses, *result.levels]


def test_the_curve_of_a_constant_is_as_precise_as_the_data():
    samples = noisy(two_hadrons(0.15, 0.15))
    curve = ode.initial_fit(samples, tmin=10)(24)
    assert curve.sdev < 1.1 * samples[:, 24].std() / np.sqrt(len(samples))


def test_moving_hadrons_leave_the_difference_of_their_energies(moving):
    assert pull(moving.levels[0], 0.43) < 3
    assert pull(moving.thermal.masses[0], 0.13) < 3
    assert pull(moving.thermal.amplitudes[0], np.exp(-0.15 * PERIOD)) < 3
    assert [state.thermal for state in moving.states] == [True, False, False]
    assert "thermal" in str(moving)


def test_refinement_storage_and_priors_know_the_term(moving):
    for other in (moving.refine().spectrum, gv.loads(gv.dumps(moving))):
        assert len(other.thermal) == 1
        assert pull(other.levels[0], moving.levels[0].mean) < 0.05
    prior = {"thermal.masses": ["0.13000(1)"], "levels": [None, None, "2.0(1)"]}
    refined = moving.refine(prior=prior).spectrum
    assert refined.thermal.masses[0].sdev < 2e-5
    assert len(refined.levels) == 3
    assert refined.levels[0].sdev < moving.levels[0].sdev


def test_events_have_the_same_levels(moving):
    events = ode.initial_fit(noisy(two_hadrons(0.28, 0.15)), errors="jackknife").events
    scatter = events.levels[:, 0].std() * np.sqrt(len(events.levels) - 1)
    assert scatter == pytest.approx(moving.levels[0].sdev, rel=0.1)


def test_data_without_noise():
    exact = two_hadrons(0.28, 0.15)
    np.testing.assert_allclose(gv.mean(ode.initial_fit(exact).levels), [0.43, 1.1])
    np.testing.assert_allclose(gv.mean(ode.initial_fit(exact, thermal=False).levels[0]), 0.13)
    with pytest.raises(ode.ODEError, match="thermal=False cannot be honoured"):
        ode.initial_fit(two_hadrons(0.15, 0.15), thermal=False)


def test_a_level_of_another_member_is_not_thermal():
    pion = noisy(exponentials(TIMES, [0.15], [1.0], PERIOD), seed=1)
    result = quietly(ode.initial_fit, {"pion": pion, "pair": noisy(two_hadrons(0.15, 0.15))})
    assert pull(result.levels[0], 0.15) < 3


def test_a_ground_state_with_a_small_overlap_stays_a_level():
    assert pull(ode.initial_fit(above_a_light_term(0.02, 0.01), tp=None).levels[0], 0.1) < 3


@pytest.mark.parametrize(("noise", "ground"), [(0.001, 0.1), (0.05, 0.4)])
def test_a_doubtful_term_gets_both_readings_and_the_user_decides(noise, ground):
    samples = above_a_light_term(0.002, noise)
    with pytest.warns(ode.ODEWarning, match="thermal=True") as caught:
        result = ode.initial_fit(samples, tp=None)
    assert pull(result.levels[0], ground) < 3.5
    quoted = [float(number) for number in re.findall(r"\d\.\d+", str(caught[0].message))]
    assert any(number == pytest.approx(result.masses[1].mean, abs=5e-4) for number in quoted)
    assert pull(ode.initial_fit(samples, tp=None, thermal=True).levels[0], 0.4) < 3.5
    as_level = quietly(ode.initial_fit, samples, tp=None, thermal=False)
    assert not as_level.thermal
    assert pull(as_level.levels[0], 0.1) < 3.5


def test_asking_for_a_term_that_the_data_does_not_need():
    samples = noisy(exponentials(TIMES, [0.3, 0.9], [1.0, 2.0], PERIOD))
    assert not ode.initial_fit(samples).thermal
    asked = ode.initial_fit(samples, thermal=True)
    assert pull(asked.constant, 0) < 3
    assert pull(asked.levels[0], 0.3) < 3


def test_a_lone_term_that_hardly_decays_draws_a_warning():
    samples = noisy(exponentials(TIMES, [0.015], [1.0], PERIOD), noise=0.002)
    with pytest.warns(ode.ODEWarning, match="hardly decays"):
        ode.initial_fit(samples, tp=PERIOD)
    assert pull(ode.initial_fit(samples, tp=PERIOD, thermal=False).levels[0], 0.015) < 3


def test_objections_do_not_leave_only_a_poor_fit():
    mean = exponentials(TIMES[:16], [0.3], [1.0])
    mean[0] += 5
    with pytest.warns(ode.ODEWarning, match="has a doubtful term"):
        result = ode.initial_fit(noisy(mean), tp=None, tmin=0)
    assert result.Q > 0.01
    assert pull(result.levels[0], 0.3) < 3


def test_two_real_pions(real_data):
    result = ode.initial_fit(np.load(real_data / "two-pions.npz")["matrix"][:, 0, 0])
    assert pull(result.levels[0], 0.2972) < 2


def test_the_floor_of_a_real_principal_correlator(real_data):
    samples = np.load(real_data / "principal-correlators.npz")["level1"]
    result = quietly(ode.initial_fit, samples)
    assert result.thermal
    assert pull(result.levels[0], 0.361) < 2.5
