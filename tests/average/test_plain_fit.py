"""The average as an ordinary lsqfit problem."""

import warnings

import gvar as gv
import lsqfit
import numpy as np
import pytest
from result_kinds import quietly
from synthetic import exponentials, noisy, pull

import lsqfit_ode as ode

TIMES = np.arange(32)
MASSES, AMPLITUDES = np.array([0.3, 0.7, 1.1, 1.6]), np.array([1, 1.3, 0.8, 2])
PLAIN = exponentials(TIMES, MASSES, AMPLITUDES, 32)
PARTNERS = exponentials(TIMES, MASSES + 0.25, -0.3 * AMPLITUDES, 32, oscillating=True)
FORWARD = exponentials(TIMES, MASSES, AMPLITUDES)
SLOPES = -0.02 * (TIMES * FORWARD + (32 - TIMES) * exponentials(32 - TIMES, MASSES, AMPLITUDES))

KINDS = {
    "plain": (noisy(PLAIN, 0.05), {}),
    "both signs": (noisy(exponentials(TIMES, MASSES, [1, -2, 1.5, -1], 32), 0.02, size=PLAIN), {}),
    "staggered": (noisy(PLAIN + PARTNERS, 0.02, size=PLAIN), {}),
    "baryon": (noisy(FORWARD + exponentials(32 - TIMES, MASSES + 0.2, AMPLITUDES), 0.03), {}),
    "thermal": (noisy(PLAIN + 0.02, 0.01), {}),
    "slopes": (
        {"C": noisy(PLAIN, 0.02), "dC": noisy(SLOPES, 0.003, seed=1, size=PLAIN)},
        {"multiplicity": {"dC": 2}},
    ),
}


@pytest.fixture(scope="module")
def average():
    return ode.model_average(KINDS["plain"][0])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_plain_lsqfit_comes_close_to_the_average_in_any_unit(kind):
    data, options = KINDS[kind]
    unit = 1e-30 if kind != "plain" else -1e25
    scaled = {key: unit * data[key] for key in data} if kind == "slopes" else unit * data
    a = gv.loads(gv.dumps(quietly(ode.model_average, scaled, **options)))
    fit = lsqfit.nonlinear_fit(data=a.fit_data, fcn=a.fcn, prior=a.prior, p0=a.p0, tol=1e-5)
    mass = fit.p["dE"][0]
    assert fit.Q > 0.01 and pull(mass, 0.3) < 3
    assert pull(a.levels[0], mass.mean) < 0.7 and 0.6 < mass.sdev / a.levels[0].sdev < 2
    if kind != "slopes":
        assert pull(fit.p["a"][0] / abs(unit), 1) < 3


def test_refine_has_a_spectrum_that_is_correlated_with_the_average(average):
    fit = average.refine()
    assert gv.corr(fit.spectrum.levels[0], average.levels[0]) > 0.75
    assert len(fit.spectrum.levels) == len(average.prior["log(dE)"])
    assert pull(fit.spectrum(3), PLAIN[3]) < 3
    (copy,) = fit.bootstrapped_fit_iter(1)
    assert copy.spectrum.levels[0].mean == pytest.approx(copy.p["dE"][0].mean)


def test_the_prior_can_be_edited(average):
    prior = average.prior
    prior["log(dE)"][1] = gv.log(gv.gvar("0.400(1)"))
    gaps = np.diff(average.refine(prior=prior).spectrum.levels)
    assert pull(gaps[0], 0.4) < 1 and gaps[0].sdev < 0.0011 < average.prior["dE"][1].sdev
    longer = {key: np.append(prior[key], gv.gvar(-0.5, 1)) for key in prior}
    assert len(average.refine(prior=longer).spectrum.levels) == len(gaps) + 2
    with pytest.raises(ode.ODEError, match="keys"):
        average.refine(prior={"masses": ["0.3(1)"]})


def test_an_average_over_windows_has_no_prior():
    with pytest.raises(ode.ODEError, match="no prior"):
        ode.model_average(KINDS["plain"][0], method="windows").refine()


def test_a_refinement_keeps_the_warnings_about_its_data_and_does_not_repeat_them():
    with pytest.warns(ode.ODEWarning, match="too few samples"):
        average = ode.model_average(KINDS["plain"][0][:20])
    with warnings.catch_warnings():
        warnings.simplefilter("error", ode.ODEWarning)
        assert average.refine().spectrum.warnings == average.warnings
