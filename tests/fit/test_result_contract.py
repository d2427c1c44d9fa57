"""What docs/reference.md promises, on every kind of result, fresh and loaded."""

import ast
import copy
import inspect
import io
import itertools
import pickle
import re
import sys
import warnings
from functools import cache

import gvar as gv
import lsqfit
import numpy as np
import pytest
from numpy.testing import assert_allclose
from result_kinds import MASSES, OVERLAPS, flat, quietly
from synthetic import exponentials, noisy
from synthetic_matrices import exact_matrix, noisy_matrix

import lsqfit_ode as ode
from lsqfit_ode.results.result import Result


def single(unit):
    return unit * noisy(exponentials(range(14), MASSES, [1.0, 0.64]), 0.003, count=200)


def matrix(unit, masses=MASSES, overlaps=OVERLAPS):
    samples = noisy_matrix(exact_matrix(range(10), masses, overlaps), 0.003, count=100)
    return {key: unit * rows for key, rows in samples.items()}


def joint(unit):
    other = noisy(exponentials(range(14), MASSES, [0.5, 0.9]), 0.003, count=200, seed=1)
    return {("P", 0): single(unit), 7: unit * other}


def close_levels(unit):
    return matrix(unit, CLOSE, dict(zip("abc", np.eye(3) + 0.3)))


def currents(unit):
    data = {"two": single(unit)}
    for T in (7, 9):
        t = np.arange(T + 1)
        left, right = (np.exp(-np.outer(x, MASSES)) * [1.0, 0.8] for x in (t, T - t))
        mean = ((left @ [[1.25, 0.2], [0.2, 1.0]]) * right).sum(axis=1)
        data[T] = unit * noisy(mean, 0.003, count=200, seed=T)
    return data


CLOSE = [0.5, 0.53, 0.9]
LARGE = 1e20
CURRENT = {"source": "two", "separations": {7: 7, 9: 9}}
SHAPES = {
    "single": (single, {}),
    "joint": (joint, {}),
    "matrix": (matrix, {}),
    "block": (close_levels, {"srcs": list("abc")}),
}
FITS = {name: (ode.initial_fit, *shape) for name, shape in SHAPES.items()}
AVERAGES = {f"{name} average": (ode.model_average, *shape) for name, shape in SHAPES.items()}
AVERAGES["window average"] = ode.model_average, single, {"method": "windows"}
WITH_STATES = FITS | AVERAGES
ANALYSES = WITH_STATES | {
    "scan": (ode.scan, single, {"tmins": [1, 2], "orders": [1, 2]}),
    "gevp": (ode.gevp, matrix, {}),
    "bounds": (ode.bounds, single, {"threshold": 0.7}),
    "block bounds": (ode.bounds, close_levels, {"srcs": list("abc"), "threshold": 0.8, "count": 2}),
    "three-point": (ode.three_point, currents, CURRENT),
}
KINDS = [*ANALYSES, "comparison", "many"]

SHARED = "data warnings settings to_pandas "
OF_STATES = SHARED + (
    "masses amplitudes levels slopes constant oscillating backward thermal overlaps states tp tmin "
    "tmax binsize nconf chi2 dof Q events to_dict from_dict p0 fcn fit_data refine "
)
MEMBERS = {
    ode.Spectrum: OF_STATES + "discarded symmetric order weights errors svdcut digits precise "
    "precise_events condition_numbers",
    ode.ModelAverage: OF_STATES + "model_inputs statistical_errors model_errors method assumptions "
    "models weights prior sensitivity",
    ode.Scan: SHARED + "fits spectra weights masses unmatched rejected plot",
    ode.GEVP: SHARED + "masses levels windows times principal effective_masses vectors overlaps "
    "optimised srcs t0 ts tp shift",
    ode.Bounds: SHARED + "levels amplitudes threshold chi2 dof Q plot",
    ode.Comparison: SHARED + "a b names pairs differences pulls correlated",
    ode.ThreePoint: SHARED + "matrix_element statistical_error model_error model_inputs Vnn Vno "
    "Von Voo source sink ratio summation differences separations margin symmetric chi2 dof Q "
    "refine to_dict from_dict sensitivity",
}
fresh_and_loaded = pytest.mark.parametrize("form", ["fresh", "loaded"])
in_every_form = pytest.mark.parametrize("form", ["fresh", "loaded", "from_dict"])


@cache
def result_of(kind, form="fresh"):
    if form == "loaded":
        return through_a_file(result_of(kind))
    if form == "from_dict":
        return result_of(kind).from_dict(through_a_file(result_of(kind).to_dict()))
    if kind == "comparison":
        return ode.compare(result_of("matrix"), result_of("gevp"))
    if kind == "many":
        return ode.fit_many({"good": single(LARGE), "bad": np.zeros((9, 9))})
    analysis, data, options = ANALYSES[kind]
    return quietly(analysis, data(LARGE), **options)


def quoted(result):
    """The GVars of its table."""
    cells = result.to_pandas().to_numpy().ravel()
    return np.array([cell for cell in cells if isinstance(cell, gv.GVar)])


def assert_same_result(kind, options, tolerance):
    analysis, data, given = ANALYSES[kind]
    again = quoted(quietly(analysis, data(LARGE), **given | options))
    first = quoted(result_of(kind))
    assert len(again) == len(first)
    assert (np.abs(gv.mean(again - first)) <= tolerance * gv.sdev(first)).all()
    assert_allclose(gv.sdev(again), gv.sdev(first), rtol=tolerance)


def gvars_of(result):
    names = ("amplitudes", "principal", "vectors", "overlaps", "optimised", "masses", "Vnn", "data")
    parts = [getattr(result, name, None) for name in names]
    values = flat([part for part in parts if part is not None and len(part)])
    return np.array([g for g in values if isinstance(g, gv.GVar) and g.sdev > 1e-12 * abs(g.mean)])


def through_a_file(stored):
    with warnings.catch_warnings():
        # gvar warns of each GVar that it finds only while pickling.
        warnings.simplefilter("error")
        return gv.loads(gv.dumps(stored))


def assert_alike(loaded, original):
    assert_allclose(gv.mean(loaded), gv.mean(original), rtol=1e-12, atol=1e-12)
    assert_allclose(gv.sdev(loaded), gv.sdev(original), rtol=1e-6)
    assert_allclose(gv.evalcorr(loaded), gv.evalcorr(original), atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_it_has_data_and_warnings_and_prints(kind):
    result = result_of(kind)
    assert isinstance(result, Result)
    assert all(isinstance(value, gv.GVar) for value in flat(result.data))
    assert type(result.warnings) is list
    assert all(message in str(result) for message in result.warnings)
    assert repr(result) == str(result) and "<table>" in result._repr_html_()


@fresh_and_loaded
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "many"])
def test_it_has_the_members_of_its_class(kind, form):
    result = result_of(kind, form)
    (names,) = (names for cls, names in MEMBERS.items() if isinstance(result, cls))
    if kind == "window average":
        names = re.sub("prior|p0|fcn|fit_data", "", names)
    assert [name for name in names.split() if not hasattr(result, name)] == []


@in_every_form
@pytest.mark.parametrize("kind", WITH_STATES)
def test_its_members_tell_of_the_same_states(kind, form):
    result = result_of(kind, form)
    truth = (CLOSE if "block" in kind else MASSES)[: len(result.levels)]
    assert (np.abs(gv.mean(result.levels) - truth) < 4 * gv.sdev(result.levels)).all()
    assert not gv.sdev(result.masses - [state.mass for state in result.states]).any()
    assert not (result.oscillating or result.backward or result.thermal or result.constant)
    assert not gv.mean(flat(result.slopes)).any()
    by_state = np.array([flat(state.coefficients) for state in result.states])
    assert not gv.sdev(flat(result.amplitudes) - by_state.T.ravel()).any()
    assert bool(result.overlaps) == kind.startswith(("matrix", "block"))
    for a, b in itertools.product(result.overlaps, repeat=2):
        product, amplitudes = result.overlaps[a] * result.overlaps[b], result.amplitudes[a + b]
        # An average of products is not quite the product of the averages.
        allowed = (0.5 if kind in AVERAGES else 1e-6) * gv.sdev(amplitudes)
        assert (np.abs(gv.mean(product - amplitudes)) < allowed).all()


@in_every_form
@pytest.mark.parametrize("kind", WITH_STATES)
def test_its_model_describes_the_data_in_its_window(kind, form):
    result = result_of(kind, form)
    times = np.arange(flat(result.tmin).max(), flat(result.tmax).min() + 1)
    model, between = (flat(result(t)).reshape(-1, len(t)) for t in (times, times[1:] - 0.5))
    data = flat(result.data).reshape(len(model), -1)[:, times]
    pulls = gv.mean(model - data) / np.hypot(gv.sdev(model), gv.sdev(data))
    assert np.abs(pulls).max() < 4 and result.Q > 1e-3 and result.warnings == []
    # The first correlator is nearly one exponential from each slice to the next.
    excess = between[0] / gv.sqrt(model[0, 1:] * model[0, :-1]) - 1
    assert (np.abs(gv.mean(excess)) < 0.01).all()
    assert (gv.mean(excess) < 3 * gv.sdev(excess)).all()


@in_every_form
@pytest.mark.parametrize("kind", AVERAGES)
def test_the_two_parts_of_each_error_add_in_quadrature(kind, form):
    average = result_of(kind, form)
    for name in ("levels", "amplitudes", *["overlaps"] * bool(average.overlaps)):
        parts = (average.statistical_errors, average.model_errors)
        statistical, model = (flat(getattr(part, name)).astype(float) for part in parts)
        assert_allclose(np.hypot(statistical, model), gv.sdev(flat(getattr(average, name))), 1e-6)
    assert sum(average.weights) == pytest.approx(1) and len(average.weights) == len(average.models)


@fresh_and_loaded
@pytest.mark.parametrize("kind", AVERAGES)
def test_the_model_inputs_carry_the_model_error(kind, form):
    average = result_of(kind, form)
    budget = [level.partialsdev(average.model_inputs) for level in average.levels]
    assert_allclose(budget, average.model_errors.levels, rtol=1e-6)


@in_every_form
@pytest.mark.parametrize("kind", [*FITS, *list(AVERAGES)[:-1]])
def test_its_pieces_make_the_fit_that_refine_does(kind, form):
    result = result_of(kind, form)
    prior = {"prior": result.prior} if kind in AVERAGES else {}
    # gvar takes the determinant of the covariance, which overflows in these units.
    with np.errstate(over="ignore"):
        own = lsqfit.nonlinear_fit(data=result.fit_data, fcn=result.fcn, p0=result.p0, **prior)
    refined = quietly(result.refine)
    assert own.chi2 == pytest.approx(refined.chi2, abs=0.01)
    ground = result.levels[0]
    assert refined.spectrum.levels[0].mean == pytest.approx(ground.mean, abs=ground.sdev)


@in_every_form
@pytest.mark.parametrize("kind", ["single average", "joint average", "window average"])
def test_its_models_say_whether_they_were_averaged(kind, form):
    average = result_of(kind, form)
    assert ("only a cross-check" in str(average.models)) == (average.method == "towers")
    if average.method == "windows":
        mean = average.weights @ gv.mean(average.models.masses["E0"])
        assert mean == pytest.approx(average.levels[0].mean, rel=1e-9)


@pytest.mark.parametrize("kind", ANALYSES)
def test_its_settings_give_it_again(kind):
    result = result_of(kind)
    assert ANALYSES[kind][2].keys() <= result.settings.keys()
    assert result_of(kind, "loaded").settings == result.settings
    if hasattr(result, "to_dict"):
        assert result_of(kind, "from_dict").settings == result.settings
    assert_same_result(kind, result.settings, 1e-6)


@pytest.mark.parametrize("kind", [kind for kind in ANALYSES if kind != "scan"])
def test_what_it_prints_as_an_option_can_be_passed_back(kind):
    printed = re.findall(r"\b([a-z]\w+) = (\{.*?\}|\(.*?\)|[^\s,;)]+)", str(result_of(kind)))
    options = {
        name: text if text.islower() and text.isalpha() else ast.literal_eval(text)
        for name, text in printed
        if name != "dof"
    }
    assert options
    assert_same_result(kind, options, 0.05)


def test_settings_are_a_copy():
    times = np.arange(1.0, 15.0)
    spectrum = ode.initial_fit(single(1.0), tdata=times)
    times += 1
    spectrum.settings["tdata"].clear()
    assert spectrum.settings["tdata"] == list(range(1, 15))


@pytest.mark.parametrize(
    ("analysis", "options"),
    [(ode.initial_fit, {"tmin": 2, "order": 1}), (ode.model_average, {"method": "windows"})],
)
def test_a_result_that_was_stored_without_settings_recovers_them(analysis, options):
    data, times = joint(1.0), np.arange(14) / 2 + 1
    result = quietly(analysis, data, tdata=times, svdcut=1e-3, **options)
    stored = {name: value for name, value in result.to_dict().items() if name != "settings"}
    assert str(quietly(analysis, data, **result.from_dict(stored).settings)) == str(result)


def test_each_fit_of_a_scan_has_settings_of_its_own():
    for spectrum in result_of("scan")[-2:]:
        again = quietly(ode.initial_fit, single(LARGE), **spectrum.settings)
        assert (again.tmin, again.order) == (spectrum.tmin, spectrum.order)
        ground = spectrum.levels[0]
        assert again.levels[0].mean == pytest.approx(ground.mean, abs=0.1 * ground.sdev)


@pytest.mark.parametrize("name", ["hidden_states", "like", "gap", "method", "tmins", "t_min"])
@pytest.mark.parametrize(
    "kind", ["single", "single average", "scan", "gevp", "bounds", "three-point"]
)
def test_an_option_of_another_analysis_is_refused_by_name(kind, name):
    analysis, _, options = ANALYSES[kind]
    if name not in inspect.signature(analysis).parameters:
        home = {"tmins": "belongs to scan", "t_min": "mean tmin"}.get(name, "to model_average")
        with pytest.raises(ode.ODEError, match=f"{name}.*{home}") as refusal:
            analysis(None, **options, **{name: 1})
        assert isinstance(refusal.value, TypeError)


@fresh_and_loaded
@pytest.mark.parametrize("kind", [*WITH_STATES, "gevp"])
def test_its_frame_has_a_row_for_each_state(kind, form):
    result = result_of(kind, form)
    frame = result.to_pandas()
    assert list(frame["state"]) == [f"E{n}" for n in range(len(result.levels))]
    assert not gv.sdev(frame["mass"].to_numpy() - result.levels).any()
    whole = np.hypot(frame["statistical_error"], frame["model_error"])
    assert_allclose(whole, gv.sdev(result.levels), rtol=1e-6)
    if kind in AVERAGES:
        assert_allclose(frame["model_error"], result.model_errors.levels, rtol=1e-6)
    assert frame.filter(like="tmin").max(axis=None) < frame.filter(like="tmax").max(axis=None)
    assert frame["Q"].between(1e-3, 1).all()


@fresh_and_loaded
def test_the_frames_of_the_other_results(form):
    scan, current, comparison, many = (result_of(k, form) for k in ("scan", *KINDS[-3:]))
    grounds = scan.to_pandas().query("state == 'E0'")
    assert list(grounds["mass"]) == [one.levels[0] for one in scan]
    assert list(grounds["weight"]) == list(scan.weights)
    first = current.to_pandas().iloc[0]
    assert (first["vertex"], first["model_error"]) == (current.matrix_element, current.model_error)
    assert list(comparison.to_pandas()["difference"].dropna()) == list(comparison.differences)
    assert list(many.to_pandas()["mass"].dropna()) == list(many["good"].masses)


@fresh_and_loaded
@pytest.mark.parametrize(("kind", "truth"), [("bounds", MASSES[:1]), ("block bounds", CLOSE[:2])])
def test_bounds_hold_the_levels_and_list_them(kind, truth, form):
    result = result_of(kind, form)
    assert_allclose(result.levels, result_of(kind).levels, rtol=0)
    assert_allclose(result.to_pandas()[["lower", "upper"]], result.levels, rtol=0)
    lower, upper = result.levels.T
    # One width on either side of a 2σ interval makes it 6σ.
    assert (np.abs((lower + upper) / 2 - truth) < 1.5 * (upper - lower)).all()
    assert (upper - lower < 0.02).all() and result.warnings == []


def test_only_the_frame_needs_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ode.ODEError, match="pip install pandas"):
        result_of("single").to_pandas()


@pytest.mark.parametrize("kind", KINDS)
def test_it_can_be_copied_but_not_pickled(kind):
    result = result_of(kind)
    assert not gv.sdev(gvars_of(copy.deepcopy(result)) - gvars_of(result)).any()
    with pytest.raises(ode.ODEError, match=r"gvar\.dump"):
        pickle.dumps(result)


@pytest.mark.parametrize("kind", KINDS)
def test_it_comes_back_from_a_dump_in_large_units_beside_other_gvars(kind):
    result, unrelated = result_of(kind), gv.gvar(1, 1) + gv.gvar(1, 1)
    loaded = through_a_file([unrelated, result])[1]
    assert isinstance(result, type(loaded))
    assert (str(loaded), loaded.warnings) == (str(result), result.warnings)
    assert_alike(gvars_of(loaded), gvars_of(result))
    assert str(through_a_file(loaded)) == str(result)


@pytest.mark.parametrize("kind", KINDS)
def test_its_dump_names_nothing_of_ours_but_the_loader(kind):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("lsqfit_ode"):
                named.add(name)
            return super().find_class(module, name)

    Recorder(io.BytesIO(gv.dumps(result_of(kind)))).load()
    assert named == {"restored"}


def test_the_optimised_correlators_of_a_loaded_gevp_keep_their_settings():
    gevp = result_of("gevp")
    loaded, original = (
        quietly(ode.initial_fit, one.optimised[0]) for one in (through_a_file(gevp), gevp)
    )
    assert (loaded.tp, loaded.nconf) == (original.tp, original.nconf)
    assert loaded.levels[0].mean == pytest.approx(MASSES[0], abs=0.003)


@pytest.mark.parametrize("analysis", [ode.initial_fit, ode.model_average])
def test_a_dump_does_not_grow_with_the_number_of_primary_gvars(analysis):
    samples = LARGE * noisy(exponentials(range(14), MASSES, [1.0, 0.64]), 0.003, count=1000)
    normals = gv.gvar(np.zeros(1000), np.full(1000, 1e-3))
    result = quietly(analysis, samples.mean(axis=0) + normals @ (samples - samples.mean(axis=0)))
    assert len(gv.dumps(result)) < 8 * 1000**2 / 10
    for loaded in (through_a_file(result), result.from_dict(through_a_file(result.to_dict()))):
        assert_alike(gvars_of(loaded), gvars_of(result))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("matrix", {}),
        ("matrix", {"prior": {"masses": [None, "0.80(1)"]}}),
        ("block", {}),
        ("block", {"prior": {"levels": ["0.50(1)"]}}),
        ("three-point", {}),
    ],
)
def test_a_whole_fit_comes_back_in_large_units(kind, options):
    fit = quietly(result_of(kind).refine, **options)
    loaded = through_a_file(fit)
    assert str(loaded) == str(fit)
    assert_alike(*(np.append(one.p.flat[:], one.y.flat[:]) for one in (loaded, fit)))
    assert next(loaded.bootstrapped_fit_iter(1)).dof == fit.dof


@pytest.mark.parametrize("kind", ["matrix", "block", "three-point"])
def test_a_fit_without_iterations_or_priors_is_refused(kind):
    with pytest.raises(ode.ODEError, match="maxit=0"):
        result_of(kind).refine(maxit=0)


def test_a_joint_fit_loses_a_degree_of_freedom_with_each_mode_that_is_cut():
    fit = quietly(quietly(ode.three_point, currents(1.0), **CURRENT, svdcut=-0.02).refine)
    assert fit.dof < fit.y.size - fit.p0.size
    assert pytest.approx(lsqfit.gammaQ(fit.dof / 2, fit.chi2 / 2)) == fit.Q
    assert 0.2 < fit.chi2 / fit.dof < 3
    assert next(fit.bootstrapped_fit_iter(1)).dof == fit.dof


def test_the_number_of_a_state_in_place_of_a_key_is_explained():
    spectrum = result_of("matrix")
    for by_key in (spectrum.amplitudes, spectrum.overlaps, spectrum.states[0].coefficients):
        with pytest.raises(KeyError, match=r"key first and then the state, as in \['L+'\]\[0\]"):
            by_key[0]
        assert isinstance(by_key, dict) and by_key.get(0) is None
        assert b"lsqfit_ode" not in gv.dumps(by_key)
    with pytest.raises(KeyError, match="use one of 'LL', 'LS'"):
        spectrum.amplitudes["ll"]


def test_states_keep_their_correlations_in_a_dump():
    states = quietly(ode.initial_fit, single(1.0)).states
    assert_alike(*([state.mass for state in one] for one in (through_a_file(states), states)))


def test_the_settings_of_an_odd_correlator_with_a_moved_source_give_it_again():
    data = np.roll(noisy(exponentials(range(32), MASSES, [1.0, 0.64], -32), count=200), 5, axis=1)
    spectrum = ode.initial_fit(data, tsrc=5)
    assert spectrum.tp == -32 and "tp =" not in str(spectrum)
    again = ode.initial_fit(data, **spectrum.settings)
    assert again.tp == -32 and abs(again.levels[0].mean - MASSES[0]) < 3 * again.levels[0].sdev
