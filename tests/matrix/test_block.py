"""Whole matrices through the block ODE, against known spectra and published values."""

import gvar as gv
import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from result_kinds import quietly
from synthetic import pull

import lsqfit_ode as ode
from benchmarks.closure.families import ensemble
from lsqfit_ode.matrix.block_ode import solve_block
from lsqfit_ode.matrix.matrices import BlockMatrices
from lsqfit_ode.matrix.problem import Problem
from lsqfit_ode.options import Options, values_of

MASSES = np.array([0.4, 0.412, 0.55, 1.1, 1.5, 2.0])
REAL = np.array(
    [[1, 0.3, 0.2, 0.6, -0.4, 0.5], [0.4, -1, 0.3, 0.2, 0.7, -0.3], [0.2, 0.3, 1, -0.5, 0.3, 0.6]]
)
COMPLEX = REAL * np.exp(1j * np.array([[0.0], [0.7], [-1.1]]) * np.arange(1, 7))
ANALYSES = [ode.initial_fit, ode.model_average, ode.gevp]


def exact(overlaps=REAL, times=range(24), masses=MASSES):
    return np.einsum("an,bn,nt->abt", overlaps, overlaps.conj(), np.exp(-np.outer(masses, times)))


def sampled(mean, count=200, noise=0.003):
    rng, size = np.random.default_rng(0), np.abs(np.einsum("aat->t", mean)) / len(mean)
    draws = np.cumsum(rng.normal(size=(2, count, *mean.shape)), axis=-1) * noise * size
    return mean + draws[0] + (1j * draws[1] if np.iscomplexobj(mean) else 0)


def assert_levels(result):
    assert max(map(pull, result.levels[:3], MASSES)) < 3.5
    assert len(result.levels) >= 3 and result.levels[1].sdev < 0.003


def test_the_second_order_holds_twice_as_many_states_as_operators():
    data = exact()
    whole = Problem({(a, b): data[a, b] for a, b in np.ndindex(3, 3)}, Options(tp=None)).whole
    solved = solve_block(BlockMatrices(whole.matrices, order=2), time=2, distance=1)
    assert_allclose(solved.decay()[0], MASSES, rtol=1e-6)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_close_levels_are_resolved_with_their_overlaps(analysis):
    result = analysis(sampled(exact()), srcs="xyz")
    assert_levels(result)
    assert_allclose([gv.mean(result.overlaps[src][:3]) for src in "xyz"], REAL[:, :3], atol=0.06)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_complex_matrix_has_complex_overlaps(analysis):
    result = analysis(sampled(exact(COMPLEX)))
    assert_levels(result)
    found = [gv.mean(z["real"][:3]) + 1j * gv.mean(z["imag"][:3]) for z in result.overlaps.values()]
    assert_allclose(found, COMPLEX[:, :3], atol=0.06)


@pytest.mark.parametrize(
    "factors", [([1, 1j, -1], [1, 1j, -1]), ([1, 1, 1], [1, -1, 1]), ([1, 1j, 1], [1, -1j, 1])]
)
def test_operators_may_carry_factors_of_i_and_signs(factors):
    data = sampled(exact()) * np.outer(*factors)[..., None]
    spectrum = ode.initial_fit(data)
    assert_levels(spectrum)
    for key, model in spectrum(12).items():
        for part, value in model.items() if isinstance(model, dict) else [("real", model)]:
            assert value.mean == pytest.approx(getattr(data[:, *key, 12].mean(), part), abs=2e-4)


def test_an_operator_that_is_odd_under_time_reversal_is_named():
    times, odd = np.arange(32), np.array([[1], [1], [-1]])
    mean = exact(times=times) + exact(REAL * odd, 32 - times)
    with pytest.warns(ode.ODEWarning, match=r"operators \['z'\] are odd under time reversal"):
        assert ode.gevp(sampled(mean), srcs="xyz").tp == 32


def test_an_odd_operator_keeps_its_sign_at_a_time_that_only_its_mirror_image_has():
    times, odd = np.arange(32), np.array([[1], [1], [-1]])
    mean = exact(times=times) + exact(REAL * odd, 32 - times)
    whole = Problem(sampled(mean)[..., 2:], Options(tdata=times[2:], tp=32)).whole
    assert whole.matrices.times[0] == 1
    assert_allclose(whole.matrices.values[0, :, :, 0], mean[..., 1], atol=0.01)


@pytest.mark.parametrize("overlaps", [REAL, COMPLEX])
def test_the_events_of_an_average_have_overlaps(overlaps):
    average = ode.model_average(sampled(exact(overlaps)), errors="jackknife")
    of_events, quoted = (values_of(one.overlaps[1]) for one in (average.events, average))
    assert np.shape(of_events) == (len(quoted), 200, len(average.masses))
    assert_allclose(np.mean(of_events, axis=1), gv.mean(quoted), atol=1e-3)
    statistical = np.sqrt(
        gv.var(quoted) - [[z.partialvar(average.model_inputs) for z in part] for part in quoted]
    )
    assert_allclose(np.std(of_events, axis=1) * np.sqrt(199), statistical, rtol=0.05)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_thermal_constant_is_removed(analysis):
    constant = 3e-4 * np.outer([1, -0.5, 0.8], [1, -0.5, 0.8])
    result = quietly(analysis, sampled(exact() + constant[..., None]))
    assert_levels(result)
    assert "C(t) - C(t + 1)" in str(result)
    if analysis is not ode.gevp:
        assert result.constant[0, 2].mean == pytest.approx(constant[0, 2], rel=0.03)
        assert result.overlaps[0][1].mean == pytest.approx(1, abs=0.03)


def test_forms_of_input_agree():
    pe = pytest.importorskip("pyerrors")
    data = sampled(exact(COMPLEX, range(16)), count=60)
    observed = np.empty((16, 3, 3), object)
    for t, a, b in np.ndindex(observed.shape):
        observed[t, a, b] = pe.CObs(
            *(pe.Obs([take(data[:, a, b, t])], ["c"]) for take in (np.real, np.imag))
        )
    expected = gv.mean(quietly(ode.gevp, data, 3).masses)
    named = {("xyz"[a], "xyz"[b]): data[:, a, b] for a, b in np.ndindex(3, 3)}
    for given, options in (
        (named, {}),
        (pe.Corr(list(observed)), {}),
        (data.T, {"axes": "time,snk,src,sample"}),
    ):
        assert_allclose(gv.mean(quietly(ode.gevp, given, 3, **options).masses), expected, rtol=2e-3)


def test_sinks_may_differ_from_the_sources():
    data = sampled(exact(REAL[:, [0, 3]], masses=MASSES[[0, 3]]))[:, :1, :2]
    spectrum = ode.initial_fit(data, srcs=["S"], snks=["S", "P"])
    assert pull(spectrum.overlaps["P"][0], 0.4) < 4 and pull(spectrum.levels[0], 0.4) < 4


def test_the_spectrum_refines_and_is_stored_whole():
    spectrum = ode.initial_fit(sampled(exact()))
    restored = gv.loads(gv.dumps(spectrum))
    assert isinstance(restored, ode.Spectrum) and str(restored) == str(spectrum)
    for fit in (spectrum.refine(), restored.refine()):
        assert fit.chi2 == pytest.approx(spectrum.chi2, abs=0.01)
        assert_allclose(gv.sdev(fit.spectrum.levels), gv.sdev(spectrum.levels), rtol=0.05)
    informed = spectrum.refine(prior={"levels": [gv.gvar(0.4, 1e-6)]})
    assert informed.spectrum.levels[0].sdev < 0.9 * spectrum.levels[0].sdev
    with pytest.raises(ode.ODEError, match="no place in a fit of optimised correlators"):
        spectrum.refine(prior={"overlaps": {0: ["1(1)"]}})


def test_optimised_correlators_are_data_and_a_scan_shows_both_orders():
    data = sampled(exact())
    result = ode.gevp(data)
    level = ode.initial_fit(result.optimised[1]).levels[0]
    assert pull(level, MASSES[1]) < 4 and gv.corr(level, result.masses[1]) > 0.2
    scan = ode.scan(data)
    assert {fit.order for fit in scan.fits} == {1, 2}
    assert_levels(scan[int(scan.weights.argmax())])


def test_a_large_matrix_needs_no_dense_covariance_and_still_compares(monkeypatch):
    data = sampled(exact(), count=100)
    dense = ode.gevp(data).masses
    monkeypatch.setattr("lsqfit_ode.data.loading.DENSE_POINTS", 10)
    factored, average = ode.gevp(data), ode.model_average(data)
    assert factored._source.measurements.cov.size == 0
    assert_allclose(gv.sdev(factored.masses), gv.sdev(dense), rtol=1e-6)
    assert gv.corr(factored.masses[0], factored.data[0, 0][9]) != 0
    assert ode.compare(average, factored).correlated
    assert str(gv.loads(gv.dumps(average))) == str(average)


def test_a_missed_level_does_not_shift_the_pairs():
    comparison = ode.compare(
        gv.gvar(["0.30(1)", "0.50(1)", "0.80(2)"]), gv.gvar(["0.31(1)", "0.79(2)"])
    )
    assert comparison.pairs == [(0, 0), (2, 1)] and "0.500(10)" in str(comparison)


def test_the_plot_of_overlaps_shows_each_share():
    ax = ode.plots.overlaps(ode.initial_fit(sampled(exact()), srcs=["$x$", "y", "z"]))
    shares = np.array([bar.get_width() ** 2 for bar in ax.patches]).reshape(3, 3) / 0.81
    assert_allclose(shares.T, REAL[:, :3] ** 2 / (REAL[:, :3] ** 2).sum(axis=1)[:, None], atol=0.05)
    assert not ax.get_xticklabels()[0].get_parse_math()


def test_the_plot_of_optimised_correlators_names_each_level():
    drawn = ensemble("close_matrix", 3)
    spectrum = quietly(ode.initial_fit, drawn.samples, **drawn.options)
    legend = [text.get_text() for text in ode.plots.effective_mass(spectrum).get_legend().texts]
    assert {f"E{rank} = {mass}" for rank, mass in enumerate(spectrum.levels[:3])} <= set(legend)


@pytest.mark.parametrize("analysis", [ode.gevp, ode.model_average])
@pytest.mark.parametrize("name", ["close-levels", "pipi"])
def test_real_matrices_give_their_reference_levels(real_data, name, analysis):
    if name == "pipi":
        data, widest = np.load(real_data / "pipi.npz")["matrix"][:, :10, :10], 3
        references = gv.gvar(["0.30338(83)", "0.38919(93)", "0.460(5)"])
    else:
        with h5py.File(real_data / "close-levels.h5") as file:
            data, widest = file["Correlator Matrix"][...], 4
        references = gv.gvar(["2.15246(89)", "2.17874(92)", "2.18834(89)"])
    for level, reference in zip(quietly(analysis, data).levels[:3], references, strict=True):
        assert pull(level, reference.mean) < 2.5 and level.sdev < widest * reference.sdev
