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


def assert_close(found, expected, tolerance):
    """Values and errors agree to this fraction of an error."""
    assert len(found) == len(expected)
    assert (abs(gv.mean(found) - gv.mean(expected)) <= tolerance * gv.sdev(expected)).all()
    np.testing.assert_allclose(gv.sdev(found), gv.sdev(expected), rtol=tolerance)


@settings(max_examples=30)
@given(towers(1, 3), towers(0, 2), PERIODS)
def test_exact_data_gives_its_spectrum_back(normal, oscillating, tp):
    data = exponentials(range(T), *normal, tp) + exponentials(range(T), *oscillating, tp, True)
    spectrum = ode.initial_fit(data)
    assert spectrum.tp == tp and not spectrum.warnings
    for found, (masses, amplitudes) in ((spectrum, normal), (spectrum.oscillating, oscillating)):
        np.testing.assert_allclose(gv.mean(found.masses).astype(float), masses, rtol=1e-6)
        np.testing.assert_allclose(gv.mean(found.amplitudes).astype(float), amplitudes, rtol=1e-5)


@settings(max_examples=12)
@given(SEEDS, PERIODS, st.floats(-40, 40), st.sampled_from([1, -1]), st.booleans())
def test_unit_and_sign_do_not_matter(seed, tp, exponent, sign, as_gvars):
    data, unit = random_samples(seed, tp), sign * 10.0**exponent
    data = gv.dataset.avg_data(data) if as_gvars else data
    plain, scaled = ode.initial_fit(data), ode.initial_fit(unit * data)
    assert (plain.tp, plain.tmin, plain.order) == (scaled.tp, scaled.tmin, scaled.order)
    for a, b in ((plain, scaled), (plain.refine().spectrum, scaled.refine().spectrum)):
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


def assert_finite_or_refused(data, **options):
    try:
        spectrum = ode.initial_fit(data, **options)
        spectra = [spectrum, spectrum.refine().spectrum]
    except ode.ODEError as error:
        assert ": " in str(error)
        return
    for one in spectra:
        assert one.states and str(one)
        for state in one.states:
            numbers = np.append(flattened(state.coefficients), state.mass)
            assert np.isfinite(gv.mean(numbers).astype(float)).all()
            assert np.isfinite(gv.sdev(numbers).astype(float)).all()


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


@settings(max_examples=60)
@given(arrays.arrays(float, SHAPES, elements=st.floats() | MODERATE), st.just({}) | OPTIONS)
def test_arbitrary_arrays(data, options):
    assert_finite_or_refused(data, **options)


@settings(max_examples=25)
@given(st.lists(st.tuples(MODERATE, st.floats(0, 10)), max_size=20), st.just({}) | OPTIONS)
def test_arbitrary_gvars(pairs, options):
    assert_finite_or_refused([gv.gvar(*pair) for pair in pairs], **options)


@settings(max_examples=25)
@given(
    SEEDS,
    PERIODS,
    st.sampled_from([3, 5, 20, 400]),
    st.lists(st.tuples(st.integers(0, T - 1), st.sampled_from([0, -1, 1e-9, 3, 1e9])), max_size=2),
    OPTIONS,
)
def test_damaged_correlators(seed, tp, count, damage, options):
    rows = random_samples(seed, tp)[:count]
    for t, factor in damage:
        rows[:, t] *= factor
    assert_finite_or_refused(rows, **options)


@settings(max_examples=60)
@given(
    st.recursive(
        st.none()
        | st.floats()
        | st.integers()
        | st.complex_numbers()
        | st.text(max_size=6)
        | MODERATE.map(str),
        lambda inner: (
            st.lists(inner, max_size=8)
            | st.tuples(inner, inner)
            | st.dictionaries(st.text(max_size=2), inner, max_size=2)
        ),
    )
)
def test_arbitrary_objects_and_text(data):
    assert_finite_or_refused(data)
