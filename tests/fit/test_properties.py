"""What must hold for any spectrum and any input. conftest.py seeds hypothesis."""

import gvar as gv
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from synthetic import exponentials, noisy

import lsqfit_ode as ode

T = 32
PERIODS = st.sampled_from([T, -T, None])
SEEDS = st.integers(0, 2**32)
pytestmark = pytest.mark.filterwarnings("ignore::lsqfit_ode.ODEWarning")


@st.composite
def towers(draw, fewest, most):
    count = draw(st.integers(fewest, most))
    gaps = draw(st.lists(st.floats(0.15, 0.6), min_size=count, max_size=count))
    sizes = st.floats(0.2, 3.0) | st.floats(-3.0, -0.2)
    return np.cumsum(gaps), np.array(draw(st.lists(sizes, min_size=count, max_size=count)))


def random_samples(seed, tp, noise_seed=0):
    rng = np.random.default_rng(seed)
    masses = np.cumsum(rng.uniform([0.15, 0.4, 0.4], [0.6, 0.8, 0.8]))
    amplitudes = np.random.default_rng([seed, noise_seed]).uniform(0.3, 2, 3)
    size = exponentials(range(T), masses, amplitudes, tp and T)
    return noisy(exponentials(range(T), masses, amplitudes, tp), size=size, seed=[seed, noise_seed])


def assert_close(actual, expected, tolerance):
    """Values and errors agree to this fraction of an error."""
    assert len(actual) == len(expected)
    assert (abs(gv.mean(actual) - gv.mean(expected)) <= tolerance * gv.sdev(expected)).all()
    np.testing.assert_allclose(gv.sdev(actual), gv.sdev(expected), rtol=tolerance)


@settings(max_examples=30)
@given(towers(1, 3), towers(0, 2), PERIODS)
def test_exact_data_gives_its_spectrum_back(normal, oscillating, tp):
    data = exponentials(range(T), *normal, tp) + exponentials(range(T), *oscillating, tp, True)
    spectrum = ode.initial_fit(data)
    assert spectrum.tp == tp and not spectrum.warnings
    for actual, (masses, amplitudes) in ((spectrum, normal), (spectrum.oscillating, oscillating)):
        np.testing.assert_allclose(gv.mean(actual.masses).astype(float), masses, rtol=1e-6)
        np.testing.assert_allclose(gv.mean(actual.amplitudes).astype(float), amplitudes, rtol=1e-5)


@settings(max_examples=12)
@given(SEEDS, PERIODS, st.floats(-40, 40), st.sampled_from([1, -1]), st.booleans())
def test_unit_and_sign_do_not_matter(seed, tp, exponent, sign, as_gvars):
    data, unit = random_samples(seed, tp), sign * 10.0**exponent
    data = gv.dataset.avg_data(data) if as_gvars else data
    original, scaled = ode.initial_fit(data), ode.initial_fit(unit * data)
    assert (original.tp, original.tmin, original.order) == (scaled.tp, scaled.tmin, scaled.order)
    for a, b in ((original, scaled), (original.refine().spectrum, scaled.refine().spectrum)):
        assert_close(b.masses, a.masses, 1e-2)
        assert_close(b.amplitudes / unit, a.amplitudes, 1e-2)


@settings(max_examples=12)
@given(SEEDS, st.sampled_from([T, -T]))
def test_folding_does_not_matter(seed, tp):
    whole = random_samples(seed, tp)
    folded = whole[:, : T // 2 + 1].copy()
    folded[:, 1:] = (folded[:, 1:] + np.sign(tp) * whole[:, : T // 2 - 1 : -1]) / 2
    a, b = ode.initial_fit(whole, binsize=1), ode.initial_fit(folded, tp=tp, binsize=1)
    assert_close(b.masses, a.masses, 1e-3)
    assert_close(b.amplitudes, a.amplitudes, 1e-3)


@settings(max_examples=5)
@given(SEEDS, PERIODS, st.permutations(["x", "y", "z"]))
def test_the_order_of_keys_does_not_matter(seed, tp, keys):
    data = {key: random_samples(seed, tp, i) for i, key in enumerate("xyz")}
    a, b = ode.initial_fit(data), ode.initial_fit({key: data[key] for key in keys})
    assert list(b.amplitudes) == keys
    assert_close(b.masses, a.masses, 1e-3)
    for key in keys:
        assert_close(b.amplitudes[key], a.amplitudes[key], 1e-3)


def flattened(parts):
    return (
        np.concatenate(list(map(flattened, parts.values()))) if isinstance(parts, dict) else parts
    )


def is_fitted(data, **options):
    """False for a clear refusal. A result must be finite."""
    try:
        spectrum = ode.initial_fit(data, **options)
        spectra = [spectrum, spectrum.refine().spectrum]
    except ode.ODEError as error:
        assert ": " in str(error)
        return False
    for one in spectra:
        assert one.states and str(one)
        for state in one.states:
            numbers = np.append(flattened(state.coefficients), state.mass)
            assert np.isfinite(gv.mean(numbers).astype(float)).all()
            assert np.isfinite(gv.sdev(numbers).astype(float)).all()
    return True


def share_fitted(cases, examples):
    """Of so many draws of (data, options). Refusing everything must not pass for robustness."""
    outcomes = []

    @settings(max_examples=examples)
    @given(cases)
    def attempt(case):
        data, options = case
        outcomes.append(is_fitted(data, **options))

    attempt()
    return np.mean(outcomes)


OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "tp": st.none() | st.integers(-40, 40),
        "symmetric": st.booleans(),
        "tmin": st.integers(-1, 8),
        "tmax": st.integers(4, 40),
        "order": st.integers(1, 6),
        "weights": st.sampled_from(["residual", "diagonal", "derivative", "covariance"]),
        "svdcut": st.sampled_from([None, 1e-3, -1e-3]),
        "errors": st.sampled_from(["jackknife", "bootstrap"]),
    },
).map(lambda options: options | {"nboot": 20})
SHAPES = st.tuples(st.integers(0, 20)) | st.tuples(st.integers(0, 12), st.integers(0, 20))
MODERATE = st.floats(-1e3, 1e3)


ANY_OPTIONS = st.just({}) | OPTIONS


@st.composite
def decays(draw):
    """One exponential of any size, mass and length: arbitrary numbers alone are hardly ever one."""
    size, mass = draw(st.floats(0.01, 1e3) | st.floats(-1e3, -0.01)), draw(st.floats(0.05, 1.5))
    return exponentials(range(draw(st.integers(4, 20))), [mass], [size])


def test_arbitrary_arrays():
    arbitrary = arrays.arrays(float, SHAPES, elements=st.floats() | MODERATE)
    samples = st.builds(noisy, decays(), st.floats(0, 1), st.integers(1, 12))
    assert share_fitted(st.tuples(arbitrary | samples, ANY_OPTIONS), 110) > 0.2


def test_arbitrary_gvars():
    arbitrary = st.lists(st.builds(gv.gvar, MODERATE, st.floats(0, 10)), max_size=20)
    with_errors = st.builds(lambda c, error: gv.gvar(c, error * abs(c)), decays(), st.floats(0, 1))
    assert share_fitted(st.tuples(arbitrary | with_errors, ANY_OPTIONS), 50) > 0.2


@st.composite
def damaged_correlators(draw):
    rows = random_samples(draw(SEEDS), draw(PERIODS))[: draw(st.sampled_from([3, 5, 20, 400]))]
    damage = st.tuples(st.integers(0, T - 1), st.sampled_from([0, -1, 1e-9, 3, 1e9]))
    for t, factor in draw(st.lists(damage, max_size=2)):
        rows[:, t] *= factor
    return rows


def test_damaged_correlators():
    assert share_fitted(st.tuples(damaged_correlators(), OPTIONS), 25) > 0.25


def test_arbitrary_objects_and_text():
    leaves = st.none() | st.floats() | st.integers() | st.complex_numbers() | st.text(max_size=6)
    arbitrary = st.recursive(
        leaves | MODERATE.map(str),
        lambda inner: (
            st.lists(inner, max_size=8)
            | st.tuples(inner, inner)
            | st.dictionaries(st.text(max_size=2), inner, max_size=2)
        ),
    )
    spelt = decays().map(lambda values: [repr(value) for value in values.tolist()])
    nested = st.dictionaries(st.text(max_size=2), spelt, min_size=1, max_size=1)
    assert share_fitted(st.tuples(arbitrary | spelt | nested, st.just({})), 120) > 0.3
