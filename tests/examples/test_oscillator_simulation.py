import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import simulate_oscillator as oscillator

KEYS = ["LL", "LS", "SL", "SS"]


def read_dataset(path):
    lines = path.read_text().splitlines()
    rows = np.array([line.split() for line in lines if not line.startswith("#")])
    return {key: rows[rows[:, 0] == key, 1:].astype(float) for key in np.unique(rows[:, 0])}


def p_value(samples, expected):
    """Hotelling's test: χ² with a covariance estimated from the same samples."""
    count, size = samples.shape
    residual = samples.mean(axis=0) - expected
    chi2 = count * residual @ np.linalg.solve(np.cov(samples.T), residual)
    return scipy.stats.f.sf(chi2 * (count - size) / (size * (count - 1)), size, count - size)


@pytest.fixture(scope="module")
def committed():
    return read_dataset(oscillator.DATA_FILE)


@pytest.mark.parametrize("mass_squared", [0.25, 1.0])
def test_harmonic_limit_has_the_closed_form(mass_squared):
    quantum = np.arccosh(1 + mass_squared / 2)
    spectrum = oscillator.exact_spectrum(mass_squared=mass_squared, coupling=0)
    np.testing.assert_allclose(spectrum, quantum * np.array([1, 3, 5, 7]), rtol=1e-10)


def test_spectrum_has_converged_in_the_grid():
    finer = oscillator.exact_spectrum(points=501, extent=20)
    np.testing.assert_allclose(oscillator.exact_spectrum(), finer, rtol=1e-11)


def test_committed_file_is_small_and_complete(committed):
    assert oscillator.DATA_FILE.stat().st_size < 1_000_000
    assert {key: samples.shape for key, samples in committed.items()} == dict.fromkeys(
        KEYS, (300, oscillator.PERIOD)
    )


@pytest.mark.parametrize("key", KEYS)
def test_committed_data_match_the_exact_correlator(committed, key):
    exact = oscillator.exact_correlators()[key]
    assert p_value(committed[key], exact) > 0.01
    assert p_value(committed[key], 1.05 * exact) < 1e-6


def test_thermal_transitions_are_far_below_the_errors(committed):
    x, values, vectors = oscillator.diagonalise_transfer_matrix(
        oscillator.MASS_SQUARED, oscillator.COUPLING, points=201, extent=15
    )
    overlaps = {name: vectors[:, 0] * op(x) @ vectors for name, op in oscillator.OPERATORS.items()}
    t = np.arange(oscillator.PERIOD)[:, None]
    decay = values**t + values ** (oscillator.PERIOD - t)
    for key, exact in oscillator.exact_correlators().items():
        thermal = exact - decay @ (overlaps[key[0]] * overlaps[key[1]])
        assert np.all(abs(thermal) < 0.01 * scipy.stats.sem(committed[key]))


def test_gevp_resolves_two_states(committed):
    matrices = np.stack([committed[key] for key in KEYS], axis=-1).reshape(300, -1, 2, 2)
    matrices = (matrices + matrices.swapaxes(-1, -2)) / 2
    jackknife = (matrices.sum(axis=0) - matrices) / (len(matrices) - 1)
    energies = np.array([-np.log(scipy.linalg.eigvalsh(c[3], c[2]))[::-1] for c in jackknife])
    errors = energies.std(axis=0) * np.sqrt(len(energies) - 1)
    exact = oscillator.exact_spectrum(2)
    assert np.all(errors / exact < [0.003, 0.02])
    assert np.all(abs(energies.mean(axis=0) - exact) < 3 * errors)


def test_a_fresh_simulation_matches_the_exact_correlator():
    fresh = oscillator.simulate(samples=100, measurements=100, seed=2)
    assert p_value(fresh["LS"][:, :8], oscillator.exact_correlators()["LS"][:8]) > 0.01


def test_seeded_simulation_survives_the_file_format(tmp_path):
    path = tmp_path / "short.data"
    oscillator.write_dataset(oscillator.simulate(samples=3, measurements=2, seed=5), path)
    again = oscillator.simulate(samples=3, measurements=2, seed=5)
    written = read_dataset(path)
    for key in KEYS:
        np.testing.assert_allclose(written[key], again[key], rtol=0, atol=1e-6)
