import warnings
from pathlib import Path

import gvar as gv
import matrix_and_gevp
import numpy as np
import pytest
from simulate_oscillator import exact_spectrum
from synthetic import pull
from synthetic_matrices import ETAB, MASSES, OVERLAPS, exact_matrix, noisy_matrix

import lsqfit_ode as ode

EXACT = exact_matrix(range(48), tp=48)
KEYS = [("LL", "LS", "SL", "SS"), ("SS", "LS"), ("LL", "SL", "SS")]


def only(data, keys):
    return {key: data[key] for key in keys}


@pytest.mark.parametrize("keys", KEYS)
def test_exact_data_gives_masses_and_overlaps(keys):
    spectrum = ode.initial_fit(only(EXACT, keys))
    for result in (spectrum, spectrum.refine().spectrum):
        np.testing.assert_allclose(gv.mean(result.masses), MASSES, rtol=1e-8)
        for src in "LS":
            np.testing.assert_allclose(gv.mean(result.overlaps[src]), OVERLAPS[src], rtol=1e-7)


@pytest.mark.parametrize("keys", KEYS)
@pytest.mark.parametrize("seed", [0, 1])
def test_noisy_data_gives_them_within_errors_and_without_a_warning(keys, seed):
    data = only(noisy_matrix(EXACT, 1e-3, seed=seed), keys)
    spectrum, widest = ode.initial_fit(data), ode.initial_fit(data, tmin=1)
    assert len(widest.masses) == 4
    for result in (spectrum, spectrum.refine().spectrum, widest):
        # A window that starts after the fourth state has faded lets the third stand for both.
        true = {4: 4, 3: 2}[len(result.masses)]
        assert max(map(pull, result.masses[:true], MASSES)) < 3.5
        assert result.masses[1].sdev < 0.003
        for src in "LS":
            assert max(map(pull, result.overlaps[src][:true], OVERLAPS[src])) < 3.5


def test_three_sources_and_the_sign_convention():
    overlaps = {"a": np.array([-1.0, 0.5]), "b": np.array([0.7, 0.9]), "c": np.array([0.2, -1.0])}
    data = {
        f"{key[0]}.{key[1]}": c for key, c in exact_matrix(range(20), [0.3, 0.8], overlaps).items()
    }
    del data["a.c"], data["c.a"]
    found = ode.initial_fit(data | {"other": np.ones(3)}, srcs="abc", keyfmt="{s1}.{s2}").overlaps
    for src, z in overlaps.items():
        np.testing.assert_allclose(gv.mean(found[src]), z * [-1, 1], rtol=1e-8)


def test_transposes_are_averaged_with_their_covariance():
    data = noisy_matrix(EXACT, count=1000)
    data["SL"] = EXACT["SL"] + 10 * (data["SL"] - EXACT["SL"])
    data["LS"] = noisy_matrix(EXACT, count=1000, seed=1)["LS"]
    spectrum = ode.initial_fit(gv.dataset.avg_data(data), tmin=4, order=3)
    assert set(spectrum.fit_data[0]) == {"LL", "LS", "SS"}
    slopes = [spectrum.amplitudes["LS"][0].deriv(spectrum.data[key][10]) for key in ("LS", "SL")]
    assert 0 < slopes[1] / slopes[0] < 0.05


def test_refine_fits_the_factorised_form():
    fit = ode.initial_fit(noisy_matrix(EXACT, 1e-3), order=4).refine()
    assert fit.palt.size == 4 + 2 * 4
    amplitudes = fit.spectrum.amplitudes
    rest = amplitudes["LL"] * amplitudes["SS"] / amplitudes["LS"] ** 2 - 1
    np.testing.assert_allclose([gv.mean(rest), gv.sdev(rest)], 0, atol=1e-6)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("scaled", [("LS", "SL"), ("LS",)])
def test_a_failure_to_factorise_is_reported(noise, scaled):
    data = {key: c * (0.5 if key in scaled else 1) for key, c in EXACT.items()}
    with pytest.warns(ode.ODEWarning, match="do not factorise"):
        spectrum = ode.initial_fit(noisy_matrix(data, noise) if noise else data)
    assert spectrum.overlaps == {}
    assert spectrum.masses[0].mean == pytest.approx(MASSES[0], abs=1e-3)


@pytest.mark.parametrize("vacuum", [(0.05, 0.03), (0.5, -0.3)])
@pytest.mark.parametrize("analysis", [ode.initial_fit, ode.model_average])
def test_a_constant_has_overlaps_too(analysis, vacuum):
    """With the second, the folded LS changes its sign, and its flat tail is no mirror image."""
    overlaps = {"L": np.array([vacuum[0], 0.8, 0.9]), "S": np.array([vacuum[1], 1.0, -0.4])}
    exact = exact_matrix(range(25), np.array([0, 0.4, 0.9]), overlaps, tp=48)
    result = analysis(noisy_matrix(exact, 0.01, 300), tp=48)
    assert pull(result.levels[0], 0.4) < 3
    assert pull(result.constant["LS"], 2 * vacuum[0] * vacuum[1]) < 3.5
    assert pull(result.overlaps["S"][1], 1.0) < 3.5


@pytest.mark.parametrize("seed", range(4))
def test_two_states_of_one_mass_do_not_hide_a_wrong_normalisation(seed):
    data = noisy_matrix(exact_matrix(range(20)), 0.01, 200, seed)
    with pytest.warns(ode.ODEWarning, match="do not factorise"):
        ode.initial_fit({**data, "SS": 2 * data["SS"]})


@pytest.mark.filterwarnings("ignore::lsqfit_ode.ODEWarning")
@pytest.mark.parametrize("convert", [dict, gv.dataset.avg_data])
def test_more_points_than_configurations(convert):
    spectra = [
        ode.initial_fit(convert(noisy_matrix(EXACT, 0.01, count=40, seed=seed)))
        for seed in range(12)
    ]
    assert min(spectrum.dof for spectrum in spectra) > 40
    assert 0.7 < np.mean([spectrum.chi2 / spectrum.dof for spectrum in spectra]) < 1.3
    assert all(2 <= len(spectrum.masses) <= 5 for spectrum in spectra)
    pulls = np.array([pull(spectrum.masses[0], MASSES[0]) for spectrum in spectra])
    assert 0.5 < np.sqrt(np.mean(pulls**2)) < 1.6
    assert "kept for each point" in str(spectra[0]) or spectra[0].svdcut > 1e-12


def test_oscillator_by_ode_and_gevp():
    data = ode.read(Path(__file__).parents[2] / "examples" / "oscillator.data")
    fit, gevp = ode.initial_fit(data).refine(), ode.gevp(data, t0=1)
    for masses in (fit.spectrum.masses, gevp.masses):
        assert len(masses) >= 2
        assert max(map(pull, masses[:2], exact_spectrum())) < 3
        assert masses[0].sdev < 1e-3
    assert np.abs(ode.compare(fit, gevp).pulls).max() < 3


@pytest.mark.parametrize("convert", [dict, gv.dataset.avg_data])
def test_etab_has_the_published_spectrum(real_data, convert):
    data = convert(ode.read(real_data / "etab.h5"))
    refined = ode.initial_fit(data, **ETAB).refine().spectrum
    overlaps = {"l": "0.50617(88)", "g": "0.8707(16)", "d": "0.21618(48)", "e": "0.19707(43)"}
    checks = [(refined.overlaps[src][0], z, 2, 2) for src, z in overlaps.items()]
    checks += [(refined.masses[0], "0.25616(28)", 2, 2), (refined.masses[1], "0.787(11)", 2.5, 3)]
    for found, text, sigmas, factor in checks:
        assert pull(found, gv.gvar(text).mean) < sigmas
        assert found.sdev < factor * gv.gvar(text).sdev
    assert pull(refined.masses[2] - gv.gvar("1.126(34)"), 0) < 3
    gevp = ode.gevp(data, **ETAB)
    assert pull(gevp.masses[0], 0.25616) < 2
    assert gevp.masses[0].sdev < 2 * 0.00028
    assert np.abs(ode.compare(refined, gevp).pulls[:2]).max() < 2.5


def test_charm_with_25_configurations(real_data):
    (corr,) = ode.read(real_data / "charm-matrix.json.gz").values()
    with pytest.warns(ode.ODEWarning, match="too few samples"):
        mass = ode.initial_fit(corr).refine().spectrum.masses[0]
        jackknife = ode.initial_fit(corr, errors="jackknife").masses[0]
    assert pull(mass - gv.gvar("0.9825(15)"), 0) < 2
    # A jackknife of its own: one cosh through the late times of one element.
    rows = np.array([corr[t][3, 3].export_jackknife()[1:] for t in range(16, 49)]).T
    folded = (rows + rows[:, ::-1]) / 2
    events = np.arccosh(folded[:, 0] / folded[:, 16]) / 16
    simple = gv.gvar(events.mean(), events.std() * np.sqrt(len(events) - 1))
    assert pull(simple, mass.mean) < 2.5
    assert 0.4 < mass.sdev / simple.sdev < 1.5
    assert 0.5 < mass.sdev / jackknife.sdev < 2


def test_the_gevp_without_a_plateau_has_a_wide_error(real_data):
    with warnings.catch_warnings(action="ignore", category=ode.ODEWarning):
        assert ode.gevp(ode.read(real_data / "pion-LS.npz")).masses[0].sdev > 0.04


@pytest.mark.parametrize("analysis", [ode.initial_fit, ode.model_average])
def test_a_matrix_without_a_plateau_gets_a_wide_error_and_a_warning(real_data, analysis):
    with pytest.warns(ode.ODEWarning, match="no stable ground state"):
        result = analysis(ode.read(real_data / "pion-LS.npz"))
    assert result.masses[0].sdev > 0.03


def test_the_example_script(capsys):
    matrix_and_gevp.main()
    tables = capsys.readouterr().out.split("\n\n")
    assert "Z[L]" in tables[0]
    assert tables[2].startswith("refined - GEVP, with the correlations")
    for table in tables[2:]:
        rows = [line.split() for line in table.splitlines() if line.startswith(("E0", "E1"))]
        assert len(rows) == 2
        assert all(abs(float(row[-1])) < 3 for row in rows)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_diagonal_elements_alone_are_a_joint_fit_without_a_warning(noise):
    data = only(noisy_matrix(EXACT, noise) if noise else EXACT, ("LL", "SS"))
    spectrum = ode.initial_fit(data)
    assert not spectrum.warnings and not spectrum.overlaps
    assert spectrum.masses[0].mean == pytest.approx(MASSES[0], rel=1e-3)
