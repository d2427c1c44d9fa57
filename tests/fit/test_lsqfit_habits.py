"""refine() against lsqfit itself."""

import inspect
from concurrent.futures import ProcessPoolExecutor

import gvar as gv
import lsqfit
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from result_kinds import OVERLAPS, matrix, quietly
from synthetic import exponentials, noisy, pull

import lsqfit_ode as ode
from lsqfit_ode import undocumented

TIMES = np.arange(2, 17)
SAMPLES = 1e-3 * noisy(exponentials(range(17), [0.3, 0.8, 1.5], [1, 1.5, 0.2]), 0.03)
DATA = gv.dataset.avg_data(SAMPLES)
FIXED = {"tp": None, "tmin": 2, "order": 2, "svdcut": 1e-12}


@pytest.fixture(scope="module")
def spectrum():
    return ode.initial_fit(DATA, **FIXED)


def model(t, p):
    return sum(a * gv.exp(-m * t) for m, a in zip(p["masses"], p["amplitudes"]))


@pytest.mark.parametrize("states", [2, 3])
def test_priors_in_the_datas_units_give_lsqfits_own_fit(spectrum, states):
    prior = {
        "masses": gv.gvar(["0.31(2)", "0.8(1)", "1.5(2)"][:states]),
        "amplitudes": 1e-3 * gv.gvar(["1.0(2)", "1.3(5)", "0.3(3)"][:states]),
    }
    ours = spectrum.refine(prior=prior)
    theirs = lsqfit.nonlinear_fit(data=(TIMES, DATA[2:]), fcn=model, prior=prior)
    assert (ours.chi2, ours.dof, ours.logGBF) == pytest.approx(
        (theirs.chi2, theirs.dof, theirs.logGBF), abs=0.01
    )
    for name in prior:
        differences = getattr(ours.spectrum, name) - theirs.p[name]
        assert (
            np.hypot(gv.mean(differences), gv.sdev(differences)) < 0.02 * gv.sdev(theirs.p[name])
        ).all()
    mass = ours.spectrum.masses[1]
    assert mass.partialvar(ours.prior) + mass.partialvar(ours.y) == pytest.approx(mass.var)
    assert len(next(ours.bootstrapped_fit_iter(1)).spectrum.masses) == states
    assert "prior on masses" in str(gv.loads(gv.dumps(ours)))


def test_a_missing_entry_has_no_prior(spectrum):
    ours = spectrum.refine(prior={"masses": [None, "0.80(1)"]})
    wide = {"masses": gv.gvar(["0.3(9.0)", "0.80(1)"]), "amplitudes": gv.gvar(["0.001(1000)"] * 2)}
    theirs = lsqfit.nonlinear_fit(data=(TIMES, DATA[2:]), fcn=model, prior=wide, p0=gv.mean(wide))
    assert ours.dof == spectrum.dof + 1 and ours.chi2 == pytest.approx(theirs.chi2, abs=1e-3)
    assert_allclose(gv.sdev(ours.spectrum.masses), gv.sdev(theirs.p["masses"]), rtol=1e-3)


def test_priors_on_overlaps_and_oscillating_states():
    spectrum = ode.initial_fit(matrix())
    prior = {
        "overlaps": {"L": [gv.gvar(OVERLAPS["L"][0], 1e-6)]},
        "oscillating.masses": ["0.7(1)"],
        "oscillating.overlaps": {"L": ["0.01(1)"], "S": ["0.01(1)"]},
    }
    refined = spectrum.refine(prior=prior).spectrum
    assert refined.overlaps["L"][0].sdev < 1.01e-6 and pull(refined.oscillating.masses[0], 0.7) < 2


def test_priors_add_states_above_a_complex_pair():
    times = np.arange(24)
    mean = exponentials(times, [0.2], [1]) + np.exp(-0.5 * times) * np.cos(0.9 * times)
    spectrum = quietly(ode.initial_fit, noisy(mean, 0.002, 60))
    assert spectrum.states[1].frequency
    prior = {"levels": [None, "0.8(1)", "1.5(2)", "2.2(3)"]}
    fit = quietly(spectrum.refine, prior=prior, maxit=100)
    assert fit.Q > 0.05 and pull(fit.spectrum.states[1].mass, 0.5) < 3


@pytest.mark.parametrize(
    "prior",
    [
        {"a": ["0.0010(1)", "0.0015(5)"]},
        {"a": ["1(1)", "1(1)"]},
        {"a": gv.gvar(["0.3(3)"] * 2), "log(dE)": gv.log(gv.gvar(["0.5(5)"] * 2))},
    ],
)
def test_a_prior_on_a_scaled_parameter_is_told_its_units(spectrum, prior):
    for run in (spectrum.refine, spectrum.refine().bootstrapped_fit_iter):
        with pytest.warns(ode.ODEWarning) as caught:
            run(prior=prior)
        assert "in units of the starting amplitude" in str(caught[0].message)


def test_a_prior_on_the_gaps_needs_no_warning(spectrum):
    assert spectrum.refine(prior={"dE": ["0.3(1)", "0.5(2)"]}).dof == spectrum.dof + 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"mass": ["1(1)"]}}, r"names \['mass'\]"),
        ({"prior": {"masses": [0.3]}}, r"masses\[0\] is 0.3"),
        ({"prior": {"amplitudes": [None, None, "1(1)"]}}, "whose mass has none"),
        ({"prior": {"overlaps": {"L": ["1(1)"]}}}, r"no single number overlaps\['L'\]"),
        ({"linear": ["log(dE)"]}, "not linear in"),
        ({"maxit": 0}, "maxit=0"),
        ({"data": 1, "udata": 1}, "data and udata"),
        ({"no_such_option": 1}, "no_such_option"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(spectrum, options, message):
    with pytest.raises(ode.ODEError, match=message):
        spectrum.refine(**options)


def test_every_option_gives_what_lsqfit_gives(spectrum):
    prior = gv.gvar(spectrum.p0, {key: 1 + 0 * value for key, value in spectrum.p0.items()})
    cases = [
        *({"svdcut": 1e-2}, {"eps": 1e-2}, {"udata": spectrum.fit_data}, {"linear": ["a"]}),
        *({"tol": 1e-4, "maxit": 50, "debug": True, "noise": False}, {"prior": prior, "maxit": 0}),
        {
            "fitter": "scipy_least_squares",
            "data": spectrum.fit_data,
            "fcn": spectrum.fcn,
            "p0": spectrum.p0,
        },
    ]
    public = {name for name in inspect.signature(lsqfit.nonlinear_fit).parameters if name[0] != "_"}
    assert {name for case in cases for name in case} == public - {"fitterargs"}
    for case in cases:
        data = {} if "udata" in case else {"data": spectrum.fit_data}
        theirs = lsqfit.nonlinear_fit(**{"fcn": spectrum.fcn, "p0": spectrum.p0, **data, **case})
        ours = spectrum.refine(**case)
        assert (ours.chi2, ours.dof) == pytest.approx((theirs.chi2, theirs.dof), rel=1e-4)
        assert (ours.spectrum.chi2, ours.spectrum.Q) == (ours.chi2, ours.Q)
    assert spectrum.refine(svdcut=1e-2).spectrum.svdcut == 1e-2


@pytest.mark.parametrize(
    "method", ["bootstrap_iter", "bootstrapped_fit_iter", "simulate_iter", "simulated_fit_iter"]
)
def test_copies_of_a_fit_have_a_spectrum(spectrum, method):
    copy = next(getattr(spectrum.refine(), method)(1))
    assert pull(copy.spectrum.masses[0], 0.3) < 6 and str(copy.spectrum.amplitudes[0]) in str(copy)


def test_a_fit_prints_in_the_datas_units(spectrum):
    fit = spectrum.refine()
    for text in (str(fit), fit._repr_html_()):
        assert "chi2/dof" in text and "1.000" not in text
        assert all(str(x) in text for x in (*fit.spectrum.masses, *fit.spectrum.amplitudes))


@pytest.mark.parametrize("svdcut", ["auto", None, 1e-2, -1e-2])
def test_one_fit_has_one_chi2_one_dof_and_one_q(svdcut):
    spectrum = ode.initial_fit(SAMPLES[:40], **FIXED | {"svdcut": svdcut})
    fit = spectrum.refine()
    for other in (spectrum, fit.spectrum):
        assert (fit.chi2, fit.dof, fit.Q) == pytest.approx(
            (other.chi2, other.dof, other.Q), abs=0.01
        )


@pytest.mark.parametrize("svdcut", [1e-2, -1e-2])
def test_a_cut_is_made_block_by_block(svdcut):
    mean = exponentials(range(24), [0.3], [1])
    data = {
        key: gv.dataset.avg_data(noisy(mean, length=n, seed=n)) for key, n in (("x", 200), ("y", 2))
    }
    ours = ode.initial_fit(data, tp=None, tmin=0, order=1, svdcut=svdcut)

    def fcn(p):
        return {key: a * gv.exp(-p[0] * np.arange(24)) for key, a in zip(data, p[1:])}

    theirs = lsqfit.nonlinear_fit(data=data, fcn=fcn, p0=[0.3, 1, 1], svdcut=svdcut)
    assert (ours.chi2, ours.dof) == pytest.approx((theirs.chi2, theirs.dof), abs=0.05)


def test_no_error_collapses_beside_a_constant():
    spectrum = quietly(ode.initial_fit, noisy(exponentials(range(33), [2.1], [1]) + 1e-27), tp=None)
    refined = quietly(spectrum.refine).spectrum
    assert refined.constant.sdev == pytest.approx(spectrum.constant.sdev, rel=0.05)
    assert refined.levels[0].sdev == pytest.approx(spectrum.levels[0].sdev, rel=0.05)


@pytest.mark.parametrize("analysis", [ode.initial_fit, ode.model_average])
def test_switch_gvar_and_restore_gvar(analysis):
    gv.switch_gvar()
    try:
        inside, outer = analysis(SAMPLES), analysis(DATA)
    finally:
        gv.restore_gvar()
    assert gv.corr(outer.masses[0], DATA[12]) != 0
    later = inside.refine().spectrum if analysis is ode.initial_fit else inside
    assert gv.corr(later(12), inside.data[12]) > 0.5


def test_pyerrors_without_autocorrelation_is_not_binned():
    pe = pytest.importorskip("pyerrors")
    corr = pe.Corr([pe.Obs([column], ["chain"]) for column in np.repeat(SAMPLES, 4, axis=0).T])
    corr.gamma_method(S=0)
    assert quietly(ode.initial_fit, corr, **FIXED).binsize == 1


def test_corrfitter_may_have_gaps_in_tdata():
    corrfitter = pytest.importorskip("corrfitter")
    times = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16])
    p0 = ode.corrfitter_p0([corrfitter.Corr2("G", "a", "a", "dE", tdata=times)], {"G": DATA[times]})
    assert np.exp(p0["log(dE)"][0]) == pytest.approx(0.3, abs=0.02)


def test_what_we_use_beyond_the_libraries_documentation():
    x = gv.gvar([1, 2], [0.1, 0.2])
    indices, derivatives = undocumented.derivatives_of(2 * x[0] - x[1])
    assert (undocumented.gvar_with(0, derivatives, indices, x[0].cov) - 2 * x[0] + x[1]).sdev == 0
    fit = lsqfit.nonlinear_fit(data=x, fcn=lambda p: p * [1, 3], p0=[1.0, 1.0])
    jacobian = undocumented.jacobian_of(fit)
    assert_allclose(np.linalg.inv(jacobian.T @ jacobian), fit.cov, atol=1e-12)
    long = undocumented.exact_mpf(-(2**200 + 1), -3)
    assert undocumented.binary_parts(long) == (1, 2**200 + 1, -3, 201)
    assert (
        undocumented.from_binary_parts(undocumented.binary_parts(long))
        == long
        != mpmath.mpf(long) * 1
    )


def test_the_result_pipe_of_a_process_pool_can_be_closed():
    with ProcessPoolExecutor(1) as pool:
        undocumented.close_result_pipe(pool)
        with pytest.raises(EOFError):
            pool._result_queue._reader.poll(10) and pool._result_queue.get()
    undocumented.close_result_pipe(pool)  # It has no pipe any more.


def both_fits(spectrum):
    """Ours and lsqfit's own, with a prior that pulls the excited mass away from the data's."""
    prior = {
        "masses": gv.gvar(["0.31(2)", "0.900(5)"]),
        "amplitudes": 1e-3 * gv.gvar(["1.0(2)", "1.3(5)"]),
    }
    theirs = lsqfit.nonlinear_fit(data=(TIMES, DATA[2:]), fcn=model, prior=prior)
    return quietly(spectrum.refine, prior=prior), theirs


def assert_same_fit(ours, theirs):
    assert (ours.chi2, ours.dof, ours.logGBF) == pytest.approx(
        (theirs.chi2, theirs.dof, theirs.logGBF), abs=0.02
    )
    masses = theirs.p["masses"]
    assert (np.abs(gv.mean(ours.spectrum.masses - masses)) < 0.02 * gv.sdev(masses)).all()
    assert_allclose(gv.sdev(ours.spectrum.masses), gv.sdev(masses), rtol=0.01)
    assert_allclose(gv.mean(ours.prior.flat[:]), gv.mean(theirs.prior.flat[:]))
    assert_allclose(gv.mean(ours.y), gv.mean(theirs.y), rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("bootstrapped_fit_iter", {}),
        ("bootstrapped_fit_iter", {"datalist": [(TIMES, 1.01 * DATA[2:])] * 3}),
        ("simulated_fit_iter", {}),
        ("simulated_fit_iter", {"add_priornoise": True}),
    ],
)
def test_copies_treat_priors_in_the_datas_units_as_lsqfit_treats_its_own(spectrum, method, options):
    copies = []
    for fit in both_fits(spectrum):
        gv.ranseed(1)
        # lsqfit's simulated copies share their data and prior, so only the last one is whole.
        copies.append(list(getattr(fit, method)(2, **options))[-1])
    assert_same_fit(*copies)


def test_a_bootstrap_takes_another_prior_or_none(spectrum):
    fit, datalist = both_fits(spectrum)[0], [spectrum.fit_data]
    free = next(fit.bootstrapped_fit_iter(datalist=datalist, prior=None))
    assert (free.chi2, free.dof) == pytest.approx((spectrum.chi2, spectrum.dof), abs=0.01)
    prior = {"masses": [None, "0.8000(1)"]}
    held = next(spectrum.refine().bootstrapped_fit_iter(datalist=datalist, prior=prior))
    assert held.dof == spectrum.dof + 1
    assert held.spectrum.masses[1].sdev == pytest.approx(1e-4, rel=0.01)


def test_simulated_data_comes_with_a_prior_that_refine_takes(spectrum):
    fit = spectrum.refine(prior={"masses": [None, "0.80(1)"]})
    y, prior = next(fit.simulated_data_iter(1))
    assert y.shape == TIMES.shape and str(prior) == "{'masses': [None, 0.800(10)]}"
    assert spectrum.refine(data=(TIMES, y), prior=prior).dof == fit.dof


def test_vegas_integrates_the_same_chi2_as_for_lsqfits_own_priors(spectrum):
    pytest.importorskip("vegas")
    ours, theirs = both_fits(spectrum)
    assert ours.fcn(TIMES, ours.pmean).shape == TIMES.shape
    gv.ranseed(1)
    ours, theirs = (lsqfit.vegas_fit(fit=fit, nitn=(2, 2), neval=300) for fit in (ours, theirs))
    assert (ours.chi2, ours.dof) == pytest.approx((theirs.chi2, theirs.dof), abs=0.5)
    mass, expected = gv.exp(ours.p["log(dE)"]).sum(), theirs.p["masses"][1]
    assert abs(mass.mean - expected.mean) < 0.3 * expected.sdev
    assert mass.sdev == pytest.approx(expected.sdev, rel=0.2)
