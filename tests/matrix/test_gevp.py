import gvar as gv
import lsqfit
import numpy as np
import pytest
from result_kinds import quietly
from synthetic import exponentials, pull
from synthetic_matrices import ETAB, MASSES, OVERLAPS, exact_matrix, noisy_matrix

import lsqfit_ode as ode
from benchmarks.closure.families import ensemble
from benchmarks.closure.run import TRIALS_PER_SEED

TWO_STATES = MASSES[:2], {src: z[:2] for src, z in OVERLAPS.items()}


@pytest.fixture(scope="module")
def samples():
    return noisy_matrix(exact_matrix(range(32), tp=32), seed=1)


@pytest.mark.parametrize(("tp", "length"), [(None, 16), (32, 32), (32, 17), (-32, 32)])
def test_two_states_are_exact(tp, length):
    result = ode.gevp(exact_matrix(range(length), *TWO_STATES, tp), t0=2)
    assert result.tp == tp
    np.testing.assert_allclose(gv.mean(result.masses), MASSES[:2], rtol=1e-11)
    for state, mass in enumerate(MASSES[:2]):
        shape = exponentials(result.times, [mass], [1], tp)
        np.testing.assert_allclose(gv.mean(result.principal[state]), shape / shape[2], rtol=1e-10)
        np.testing.assert_allclose(gv.mean(result.effective_masses[state, :-1]), mass, rtol=1e-9)
    overlaps = gv.mean(result.vectors) @ np.array(list(TWO_STATES[1].values()))
    np.testing.assert_allclose([overlaps[0, 1], overlaps[1, 0]], 0, atol=1e-12)


def test_error_of_exact_data_covers_the_states_beyond_the_basis():
    result = ode.gevp(exact_matrix(range(24)), t0=3)
    for mass, truth in zip(result.masses, MASSES[:2], strict=True):
        assert pull(mass, truth) < 3
        assert mass.sdev < 1e-4


@pytest.mark.parametrize("tp", [None, 20, -20])
def test_derivatives_match_finite_differences(tp):
    exact = exact_matrix(range(1, 9), tp=tp)
    del exact["SL"]
    rng = np.random.default_rng(0)
    direction = {key: 1e-4 * c * rng.standard_normal(8) for key, c in exact.items()}
    data = {key: gv.gvar(c, 1e-4 * np.abs(c)) for key, c in exact.items()}

    def solved(step):
        moved = {key: data[key] + step * direction[key] for key in data}
        result = ode.gevp(moved, t0=2, ts=4, tp=tp, tdata=range(1, 9))
        parts = result.principal, result.effective_masses[:, :-1], result.vectors
        return np.concatenate([part.ravel() for part in parts])

    analytic = [sum(g.deriv(data[key]) @ direction[key] for key in data) for g in solved(0)]
    numeric = gv.mean(solved(0.01) - solved(-0.01)) / 0.02
    np.testing.assert_allclose(analytic, numeric, rtol=1e-5, atol=1e-11)


def test_plateau_error_matches_the_scatter_of_ensembles():
    exact = exact_matrix(range(17), tp=32)
    found = [
        ode.gevp(noisy_matrix(exact, 0.03, 100, seed, growth=0.1), t0=2, tp=32).masses[:2]
        for seed in range(40)
    ]
    both = [masses for masses in found if len(masses) == 2]
    pulls = (gv.mean(both) - MASSES[:2]) / gv.sdev(both)
    # A level that is not reported counts as a miss.
    assert (np.sum(np.abs(pulls) < 2, axis=0) >= 0.9 * len(found)).all()
    assert (np.std(pulls, axis=0) > 0.4).all()
    assert (np.abs(np.median(pulls, axis=0)) < 0.6).all()


def test_a_given_window_is_a_correlated_constant_fit(samples):
    data = gv.dataset.avg_data(noisy_matrix(exact_matrix(range(20)), count=20000, noise=0.3))
    result = ode.gevp(data, t0=3, tp=None, tmin=8, tmax=14)
    assert result.windows[0] == (8, 14)
    expected = lsqfit.wavg(result.effective_masses[0, 8:14])
    assert (result.masses[0] - expected).sdev < 0.05 * expected.sdev
    assert abs((result.masses[0] - expected).mean) < 0.05 * expected.sdev
    with pytest.warns(ode.ODEWarning, match="no plateau"):
        early = ode.gevp(samples, t0=1, tmin=1, tmax=5)
    assert pull(early.masses[0], MASSES[0]) < 3


def test_states_keep_their_vectors_where_eigenvalues_cross():
    t = np.arange(20)
    slow, fast = exponentials(t, [0.3, 2.0], [1, 30]), exponentials(t, [0.6], [1])
    data = {"LL": slow + fast, "LS": slow - fast, "SS": slow + fast}
    principal = gv.mean(ode.gevp(data, t0=0, ts=15, tp=None).principal)
    assert principal[0, 2] < principal[1, 2]
    np.testing.assert_allclose(principal, [slow / slow[0], fast], rtol=1e-9)


def test_masses_are_lightest_first_although_eigenvalues_cross():
    t = np.arange(20)
    slow, fast = exponentials(t, [0.3, 2.0], [1, 30]), exponentials(t, [0.6], [1])
    result = ode.gevp({"LL": slow + fast, "LS": slow - fast, "SS": slow + fast}, t0=0, tp=None)
    np.testing.assert_allclose(gv.mean(result.masses), [0.3, 0.6], rtol=1e-6)
    np.testing.assert_allclose(gv.mean(result.principal[1]), fast, rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-30, -1e25])
def test_unit_and_sign_do_not_matter(samples, unit):
    plain = ode.gevp(samples, t0=2)
    scaled = ode.gevp({key: unit * rows for key, rows in samples.items()}, t0=2)
    np.testing.assert_allclose(gv.mean(scaled.masses), gv.mean(plain.masses), rtol=1e-8)
    np.testing.assert_allclose(gv.sdev(scaled.masses), gv.sdev(plain.masses), rtol=1e-5)
    links = [gv.corr(result.masses[0], result.data["LL"][9]) for result in (plain, scaled)]
    assert links[1] == pytest.approx(np.sign(unit) * links[0], rel=1e-4)


def test_a_dependent_source_is_pruned_by_name(samples):
    del (data := dict(samples))["SL"]
    expected = ode.gevp(data, t0=2).masses
    data |= {"LX": 2 * data["LL"], "SX": 2 * data["LS"], "XX": 4 * data["LL"]}
    with pytest.warns(ode.ODEWarning, match=r"not positive definite.*\['[LX]'\] were pruned"):
        result = ode.gevp(data, t0=2, srcs="LSX")
    np.testing.assert_allclose(gv.mean(result.masses), gv.mean(expected), rtol=1e-8)
    assert result.vectors.shape == (2, 3)


def test_an_indefinite_matrix_is_pruned():
    c = exponentials(range(16), [0.3], [1])
    with pytest.warns(ode.ODEWarning, match="not positive definite"):
        result = ode.gevp({"LL": c, "LS": 2 * c, "SS": c}, t0=1, tp=None)
    np.testing.assert_allclose(gv.mean(result.masses), [0.3])


def test_oscillating_state_is_no_mass():
    t = np.arange(16)
    normal, odd = exponentials(t, [0.5], [1]), exponentials(t, [0.3], [1], oscillating=True)
    data = {"LL": normal + odd / 4, "LS": normal - odd / 4, "SS": normal + odd / 4}
    result = ode.gevp(data, t0=2, tp=None)
    np.testing.assert_allclose(gv.mean(result.masses), [0.5])
    assert "E1     no plateau" in str(result)


def test_a_baryon_matrix_gives_its_forward_state_and_names_the_backward_ones():
    forward = exact_matrix(range(48), *TWO_STATES)
    data = {key: c + exponentials(48 - np.arange(48), [0.6], [0.5]) for key, c in forward.items()}
    data = noisy_matrix(data)
    result = ode.gevp(data, t0=1)
    assert pull(result.masses[0], 0.3) < 3 and "backward states" in str(result)
    assert pull(ode.gevp(data, t0=1, tmax=14).masses[0], 0.3) < 3


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d["LL"], {}, "source × sink matrix"),
        (lambda d: {"SS": d["SS"], "LS": d["LS"]}, {}, "'L' and 'L' is missing"),
        (lambda d: d | {"SL": -d["SL"]}, {}, "differs from its transpose"),
        (lambda d: {key: c - c.mean(axis=0) for key, c in d.items()}, {"t0": 2}, "not positive"),
        (
            lambda d: {key: c[:, 1:3] for key, c in d.items()},
            {"tp": None, "shift": True},
            "one time slice",
        ),
        (dict, {"t0": 2.5}, "t0=2.5"),
        (dict, {"t0": 16}, "t0=16"),
        (dict, {"t0": "2"}, "t0='2'"),
        (dict, {"t0": 2, "tmax": 3}, "too few effective masses"),
        (dict, {"t0": 3, "ts": 3}, "not later"),
        (dict, {"tmin": 9, "tmax": 5}, "window"),
        (dict, {"tmin": {"LL": 3}}, "one window"),
        (dict, {"tp": {"LL": None}}, "one time symmetry"),
    ],
)
def test_refusals_name_the_cause(samples, change, options, message):
    with pytest.raises(ode.ODEError, match=message):
        ode.gevp(change(samples), **options)


def test_agrees_with_pyerrors(samples):
    pe = pytest.importorskip("pyerrors")
    rows = {key: c[:, :10] for key, c in samples.items()}
    rows["SL"] = rows["LS"]
    obs = [[[pe.Obs([rows[a + b][:, t]], ["c"]) for b in "LS"] for a in "LS"] for t in range(10)]
    corr = pe.Corr([np.array(matrix) for matrix in obs])
    ours = ode.gevp(rows, t0=2, ts=4, tp=None, binsize=1)
    by_time = corr.GEVP(t0=2, ts=4, sort="Eigenvector", vector_obs=True)
    for state, vectors in enumerate(by_time):
        for t in (3, 4, 8):
            value = vectors[t] @ corr[t] @ vectors[t]
            for own, theirs in [(ours.principal[state, t], value)] + (
                list(zip(ours.vectors[state], vectors[t])) if t == 4 else []
            ):
                theirs.gamma_method(S=0)
                assert abs(own.mean) == pytest.approx(abs(theirs.value), rel=1e-9)
                assert own.sdev == pytest.approx(theirs.dvalue, rel=1e-6)


def test_agrees_with_the_eigenbasis_of_corrfitter(real_data):
    corrfitter = pytest.importorskip("corrfitter")
    raw = ode.read(real_data / "etab.h5")
    keys = {f"1s0.{a}{b}": f"1s0.{b}{a}" for a in "lgde" for b in "lgde"}
    # The two packages average an element with its transpose differently.
    data = gv.dataset.avg_data({key: (raw[key] + raw[twin]) / 2 for key, twin in keys.items()})
    basis = corrfitter.EigenBasis(gv.mean(data), t=(1, 2), **ETAB)
    ours = ode.gevp(data, t0=1, ts=2, **ETAB)
    np.testing.assert_allclose(gv.mean(ours.effective_masses[:, 0]), basis.E, rtol=1e-9)
    vectors = gv.mean(ours.vectors) * np.exp(-basis.E / 2)[:, None]
    np.testing.assert_allclose(np.abs(vectors), np.abs(basis.v), rtol=1e-7)


def test_charm_agrees_with_the_reference(real_data):
    data = ode.read(real_data / "charm-matrix.json.gz")
    with pytest.warns(ode.ODEWarning, match="pruned|too few samples|numbering"):
        result = ode.gevp(data, t0=3, ts=6)
    assert result.tp == 64
    for mass, reference in zip(result.masses[:2], gv.gvar(["0.9825(15)", "1.23(3)"]), strict=True):
        assert pull(mass - reference, 0) < 2
        assert mass.sdev < 2 * reference.sdev


def test_a_level_that_the_operators_barely_see_draws_a_warning():
    drawn = ensemble("close_matrix", TRIALS_PER_SEED + 12)
    result = quietly(ode.gevp, drawn.samples, **drawn.options)
    assert max(map(pull, result.levels[:3], drawn.masses)) > 4
    assert any("missed a state" in warning for warning in result.warnings)


@pytest.mark.parametrize("trial", [5, 33, 47])
def test_a_direction_of_noise_takes_no_place_among_the_levels(trial):
    drawn = ensemble("close_matrix", TRIALS_PER_SEED + trial)
    levels = quietly(ode.gevp, drawn.samples, **drawn.options).levels[:3]
    assert max(map(pull, levels, drawn.masses)) < 3.3 and levels[0].sdev < 0.02
