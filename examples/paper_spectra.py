"""The fake data of arXiv:1907.09926, made with mpmath alone, and how far a result is from it.

Each jackknife event is an exact sum of exponentials with masses and amplitudes of its own.
"""

from dataclasses import dataclass

import mpmath
import numpy as np

EVENTS = 40


@dataclass(frozen=True)
class Pole:
    """Σ_μ coefficients[μ] t^μ (±1)^t exp(-mass t), with the errors of mass and coefficients."""

    mass: float
    coefficients: tuple[float, ...]
    errors: tuple[float, ...]
    oscillating: bool = False


def pole(mass, *coefficients, mass_error=0.01, coefficient_error=0.01):
    """With relative errors."""
    errors = (mass * mass_error, *(abs(c) * coefficient_error for c in coefficients))
    return Pole(mass, coefficients, errors)


# The paper lists twelve states, and misprints the second mass as 0.01. The others are our choice.
MASSES = [0.05, 0.10, 0.25, 0.40, 0.65, 0.75, 0.95, 1.10, 1.30, 1.55, 1.80, 2.10]
AMPLITUDES = [0.30, 0.70, -0.10, 0.80, -0.30, 0.25, 0.30, -0.45, 0.50, 0.30, 0.20, -0.55]
FURTHER_GAP = 0.3
FURTHER_AMPLITUDES = [0.40, 0.60, -0.35, 0.45]


def tower(count, fluctuation=0.01):
    """The lightest `count` simple states."""
    further = range(max(count - len(MASSES), 0))
    masses = MASSES + [round(MASSES[-1] + FURTHER_GAP * (i + 1), 2) for i in further]
    amplitudes = AMPLITUDES + [FURTHER_AMPLITUDES[i % 4] for i in further]
    return [
        pole(mass, amplitude, mass_error=fluctuation, coefficient_error=fluctuation)
        for mass, amplitude in zip(masses[:count], amplitudes)
    ]


WITH_CONSTANT = [
    pole(mass, amplitude, coefficient_error=0.05)
    for mass, amplitude in [(0.0, 0.5), (0.1, 0.8), (0.2, 1.0), (0.5, 1.5)]
]

MULTIPLE_POLES = [
    Pole(0.15, (0.05, 0.002), (0.0015, 0.0025, 0.001)),
    pole(0.3, -0.1, coefficient_error=0.05),
    pole(0.6, -0.2, 0.5, coefficient_error=0.05),
    pole(0.9, 1.0, coefficient_error=0.05),
    pole(1.2, 0.5, 0.6, -0.2, 1.0, coefficient_error=0.05),
    pole(1.5, 1.5, coefficient_error=0.05),
    pole(2.0, 2.0, coefficient_error=0.05),
]

DOUBLE_POLES = [
    Pole(0.05, (1.00, 0.5), (0.002, 0.002, 0.004)),
    Pole(0.55, (0.80, -0.3), (0.002, 0.003, 0.006)),
    Pole(1.20, (-0.45, 0.5), (0.005, 0.010, 0.012)),
    Pole(0.20, (0.70, -0.2), (0.003, 0.003, 0.006), oscillating=True),
    Pole(0.80, (0.25, 0.3), (0.004, 0.008, 0.006), oscillating=True),
    Pole(1.60, (0.30, 0.3), (0.002, 0.014, 0.014), oscillating=True),
]


def drawn_parameters(poles, seed=0, events=EVENTS):
    """Event × (mass, coefficients, mass, …), with the listed values as mean and jackknife error."""
    values = np.concatenate([(p.mass, *p.coefficients) for p in poles])
    errors = np.concatenate([p.errors for p in poles])
    draws = np.random.default_rng(seed).standard_normal((events, len(values)))
    draws = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    return values + errors * draws / np.sqrt(events - 1)


def correlators(poles, parameters, period=96, digits=32, times=None):
    """Event × time as mpmath numbers of that many digits; by default at the paper's t = 1…T."""
    times = range(1, period + 1) if times is None else times
    rows = []
    for event in parameters:
        with mpmath.workdps(digits + 15):
            numbers = map(mpmath.mpf, event)
            forward = [0] * (period + 1)
            for state in poles:
                step = mpmath.exp(-next(numbers)) * (-1 if state.oscillating else 1)
                for power in range(len(state.coefficients)):
                    term = next(numbers)
                    for t in range(period + 1):
                        forward[t] += term * t**power if power else term
                        term *= step
        with mpmath.workdps(digits):
            rows.append([forward[t] + forward[period - t] for t in times])
    return np.array(rows, dtype=object)


def flattened(spectrum):
    """Mass, coefficients, mass, … of every state, like a row of `drawn_parameters`."""
    return np.array([x for state in spectrum.states for x in (state.mass, *state.coefficients)])


def structure(spectrum):
    return [(state.multiplicity, state.oscillating) for state in spectrum.states]


def deviations(spectrum, poles, parameters):
    """The paper's Δmax and δΔmax: the largest relative deviations of values and of errors."""
    if structure(spectrum) != [(len(p.coefficients), p.oscillating) for p in poles]:
        return np.inf, np.inf
    found = flattened(spectrum)
    values, errors = parameters.mean(axis=0), parameters.std(axis=0) * np.sqrt(len(parameters) - 1)
    # A zero has no relative deviation: take the absolute one.
    return tuple(
        float(np.max(np.abs(np.array(ours) - truth) / np.where(truth == 0, 1, np.abs(truth))))
        for ours, truth in (([x.mean for x in found], values), ([x.sdev for x in found], errors))
    )
