"""Every kind of signal is found unaided, in exact and in noisy data, and survives refine()."""

import warnings
from typing import NamedTuple

import gvar as gv
import numpy as np
import pytest
from synthetic import noisy, pull

import lsqfit_ode as ode

T = 48
TIMES = np.arange(T, dtype=float)


class Signal(NamedTuple):
    mass: float
    coefficients: tuple
    oscillating: bool = False
    backward: bool = False
    frequency: float = 0.0

    def __call__(self, t):
        t = T - t if self.backward else t
        if self.frequency:
            cos, sin = self.coefficients
            shape = (
                cos * np.cos(self.frequency * t) + sin * np.sin(self.frequency * t) / self.frequency
            )
        else:
            shape = np.polynomial.polynomial.polyval(t, self.coefficients)
        return shape * np.exp(-self.mass * t) * (-1.0) ** (t * self.oscillating)


# The t-parity (0 for no mirror image), and the signals in the order of `states`.
KINDS = {
    "baryon": (0, [Signal(0.4, (1,)), Signal(0.9, (0.8,)), Signal(0.6, (-0.5,), backward=True)]),
    "staggered baryon": (
        0,
        [
            Signal(0.4, (1,)),
            Signal(0.65, (0.4,), oscillating=True),
            Signal(0.55, (0.5,), backward=True),
            Signal(0.75, (0.3,), oscillating=True, backward=True),
        ],
    ),
    "double pole": (1, [Signal(0.3, (1, 0.2)), Signal(1.1, (1,))]),
    "open double pole": (0, [Signal(0.3, (1, -0.2))]),
    "odd double pole": (-1, [Signal(0.3, (1, 0.2))]),
    "two double poles": (1, [Signal(0.2, (0.3, -0.1)), Signal(0.9, (0.5, -0.3))]),
    "triple pole": (1, [Signal(0.4, (1, 0.2, 0.05))]),
    "oscillating double pole": (1, [Signal(0.25, (1,)), Signal(0.5, (0.5, 0.2), oscillating=True)]),
    "complex pair": (1, [Signal(0.2, (1,)), Signal(0.4, (1, 0.3), frequency=0.7)]),
    "open complex pair": (0, [Signal(0.3, (1, 0.3), frequency=0.5)]),
    "constant": (1, [Signal(0.0, (0.5,)), Signal(0.3, (1,))]),
    "open constant": (0, [Signal(0.0, (0.5,)), Signal(0.3, (1,))]),
    # An even state of mass 0.3 and an odd one of mass 0.55.
    "mixed parity": (
        0,
        [
            Signal(0.3, (1,)),
            Signal(0.55, (0.6,)),
            Signal(0.3, (1,), backward=True),
            Signal(0.55, (-0.6,), backward=True),
        ],
    ),
}


def correlator(parity, signals):
    return sum(signal(TIMES) + parity * signal(T - TIMES) for signal in signals)


def samples(mean, seed=0, noise=0.005):
    """With noise that does not vanish where the signal changes sign."""
    size = np.abs(np.pad(mean, 1, mode="edge"))
    size = np.maximum(size[1:-1], 0.7 * np.maximum(size[:-2], size[2:]))
    return noisy(mean, noise, seed=seed, size=size)


def compared(spectrum, signals):
    """Pairs of a result and its true value."""
    kinds = [(s.oscillating, s.backward, len(s.coefficients), s.frequency != 0) for s in signals]
    assert [
        (s.oscillating, s.backward, len(s.coefficients), s.frequency != 0) for s in spectrum.states
    ] == kinds
    for state, signal in zip(spectrum.states, signals):
        yield state.mass, signal.mass
        yield from zip(state.coefficients, signal.coefficients)
        if signal.frequency:
            yield state.frequency, signal.frequency


@pytest.mark.parametrize("kind", KINDS)
def test_exact_data(kind):
    parity, signals = KINDS[kind]
    spectrum = ode.initial_fit(correlator(parity, signals))
    for result in (spectrum, spectrum.refine().spectrum):
        found, truth = zip(*compared(result, signals))
        assert np.allclose(gv.mean(found), truth, rtol=1e-8, atol=0)
    assert np.allclose(gv.mean(spectrum(TIMES)), correlator(parity, signals), atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_noisy_data(kind):
    parity, signals = KINDS[kind]
    data = samples(correlator(parity, signals), seed=2)
    spectrum = ode.initial_fit(data, **({"tp": None} if "open" in kind else {}))
    refined = spectrum.refine().spectrum
    for result in (spectrum, refined):
        for found, truth in compared(result, signals):
            assert np.isfinite(found.sdev)
            assert abs(found.mean - truth) <= 4 * found.sdev
        assert result.states[0].mass.sdev < 0.02


def test_two_cancelling_states_stay_two():
    signals = [Signal(0.3, (1,)), Signal(0.42, (-0.8,))]
    spectrum = ode.initial_fit(samples(correlator(1, signals), noise=0.001))
    assert all(pull(*pair) < 4 for pair in compared(spectrum, signals))


def test_a_negative_excited_amplitude_in_rough_data_is_no_double_pole():
    mean = correlator(0, [Signal(0.92, (1,)), Signal(1.15, (-0.5,)), Signal(1.5, (0.4,))])
    for seed in range(6):
        data = noisy(mean, noise=0.1, seed=seed, size=np.exp(-0.82 * TIMES))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ode.ODEWarning)
            ground = ode.initial_fit(data, tp=None).states[0]
        assert ground.multiplicity == 1


@pytest.mark.filterwarnings("ignore::lsqfit_ode.ODEWarning")
def test_rounding_does_not_decide_about_a_root_that_stays_at_its_start():
    mean = correlator(0, [Signal(0.92, (1,)), Signal(1.15, (-0.5,)), Signal(1.5, (0.4,))])
    data = noisy(mean, noise=0.1, seed=4, size=np.exp(-0.82 * TIMES))
    masses = [ode.initial_fit(data * unit, tp=None).states[0].mass for unit in range(1, 9)]
    assert np.ptp(gv.mean(masses)) < 1e-5 * masses[0].sdev


def test_a_light_state_is_no_constant():
    signals = [Signal(0.03, (1,)), Signal(0.5, (1,))]
    spectrum = ode.initial_fit(samples(correlator(1, signals), noise=0.001))
    assert all(pull(*pair) < 4 for pair in compared(spectrum, signals))


@pytest.mark.parametrize("imaginary_parity", [1, -1])
def test_real_and_imaginary_parts_share_their_masses(imaginary_parity):
    amplitudes = {"real": [1, 0.7], "imag": [0.5, -1]}
    real, imag = (
        correlator(parity, [Signal(m, (a,)) for m, a in zip((0.3, 0.8), amplitudes[part])])
        for part, parity in (("real", 1), ("imag", imaginary_parity))
    )
    exact = ode.initial_fit(real + 1j * imag).refine().spectrum
    blurred = ode.initial_fit(samples(real) + 1j * samples(imag, seed=1)).refine().spectrum
    assert np.allclose(gv.mean(exact.masses), [0.3, 0.8], rtol=1e-10)
    assert all(pull(*pair) < 4 for pair in zip(blurred.masses, (0.3, 0.8), strict=True))
    for part, truth in amplitudes.items():
        assert np.allclose(gv.mean(exact.amplitudes[part]), truth, rtol=1e-9)
        assert all(pull(*pair) < 4 for pair in zip(blurred.amplitudes[part], truth))


def structure_with(signals, **tolerances):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the roots that delta_r and delta_i have merged")
        spectrum = ode.initial_fit(correlator(1, signals), **tolerances)
    return [(state.multiplicity, state.frequency != 0) for state in spectrum.states]


def test_delta_r_merges_masses_within_it():
    # The gap is 0.048 × 2/T.
    close = [Signal(0.3, (1,)), Signal(0.302, (-0.5,))]
    assert structure_with(close) == structure_with(close, delta_r=0.04) == [(1, False)] * 2
    assert structure_with(close, delta_r=0.06) == [(2, False)]
    with pytest.warns(ode.ODEWarning, match="are distinct"):
        ode.initial_fit(correlator(1, close), delta_r=0.06)


def test_delta_i_makes_a_slow_pair_a_double_pole():
    slow = [Signal(0.3, (1, 0.2), frequency=0.002)]
    assert structure_with(slow, delta_i=0.04) == [(1, True)]
    assert structure_with(slow, delta_i=0.06) == [(2, False)]


def test_delta_r_merges_neither_a_pair_nor_an_oscillating_partner():
    assert structure_with([Signal(0.3, (1, 0.2), frequency=0.002)], delta_r=1) == [(1, True)]
    partners = [Signal(0.3, (1,)), Signal(0.3, (0.5,), oscillating=True)]
    assert structure_with(partners, delta_r=1, delta_i=1) == [(1, False)] * 2


@pytest.mark.filterwarnings("ignore:the fit is poor")
def test_tolerances_give_the_papers_weights_a_double_pole_in_noisy_data():
    parity, signals = KINDS["double pole"]
    options = {"weights": "diagonal", "order": 4, "tmin": 1, "delta_r": 0.5, "delta_i": 0.5}
    spectrum = ode.initial_fit(samples(correlator(parity, signals), noise=0.001), **options)
    assert all(pull(*pair) < 4 for pair in compared(spectrum, signals))


def test_a_real_baryon(real_data):
    (xi,) = ode.read(real_data / "xi-128.dat").values()
    reference = gv.gvar("0.236(4)")
    ground = ode.initial_fit(xi, tmax=36).refine().spectrum.masses[0]
    assert abs(ground.mean - reference.mean) < reference.sdev
    assert ground.sdev < 2 * reference.sdev
