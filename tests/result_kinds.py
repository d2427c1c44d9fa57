"""An example of every kind of input, for tests of what is done with results."""

import warnings
from functools import cache

import gvar as gv
import mpmath
import numpy as np
from synthetic import exponentials, noisy

import lsqfit_ode as ode

TIMES = np.arange(32)
MASSES = np.array([0.3, 0.8])
OVERLAPS = {"L": np.array([1.0, 0.9]), "S": np.array([1.2, -0.4])}


def samples(amplitudes=(1.0, 0.8), tp=32, seed=0, times=TIMES):
    return noisy(exponentials(times, MASSES, amplitudes, tp), count=200, seed=seed)


def matrix():
    size = exponentials(TIMES, MASSES, [1.0, 1.0], 32)
    return {
        a + b: noisy(
            exponentials(TIMES, MASSES, OVERLAPS[a] * OVERLAPS[b], 32),
            count=200,
            seed=seed,
            size=size,
        )
        for seed, (a, b) in enumerate(["LL", "LS", "SL", "SS"])
    }


def _staggered():
    size = exponentials(TIMES, [0.3], [1.0], 32)
    return noisy(size + exponentials(TIMES, [0.5], [0.4], 32, True), count=200, size=size)


def _baryon():
    mean = exponentials(TIMES, [0.3], [1.0]) + exponentials(32 - TIMES, [0.45], [0.5])
    return noisy(mean, count=200)


def _padded():
    data = samples()
    data[:, [0, -1]] = np.nan
    return data


def _many_digits(events):
    """Sums of two exponentials to 50 digits, whose masses differ from row to row."""
    with mpmath.workdps(50):
        shifts = [mpmath.mpf(n) / 1000 for n in range(events)]
        rows = [
            [
                mpmath.exp(-(shift + 0.25) * t) + mpmath.exp(-(shift + 0.5) * t) / 3
                for t in range(16)
            ]
            for shift in shifts
        ]
    return np.array(rows if events > 1 else rows[0], object)


_INPUTS = {
    "single": lambda: (samples(), {"condition": True}),
    "gvars": lambda: (gv.dataset.avg_data(samples()), {"svdcut": 1e-3}),
    "no svdcut": lambda: (samples(), {"svdcut": None}),
    "open": lambda: (samples(tp=None, times=TIMES / 2 + 1), {"tdata": TIMES / 2 + 1}),
    "padded": lambda: (_padded(), {}),
    "staggered": lambda: (_staggered(), {}),
    "baryon": lambda: (_baryon(), {"tp": 32, "symmetric": False}),
    "discarded": lambda: (samples(), {"order": 5, "tmin": 1}),
    "joint": lambda: ({("P", 0): samples(), 7: samples([0.5, 0.9], -32, 1)}, {}),
    "matrix": lambda: (matrix(), {}),
    "complex": lambda: (samples() + 1j * samples([0.5, 0.9], seed=1), {}),
    "jackknife": lambda: (samples()[:60], {"errors": "jackknife"}),
    "filtered": lambda: (quietly(ode.filter_states, samples(), gv.gvar(0.3, 1e-4)), {}),
    "exact": lambda: (exponentials(TIMES, MASSES, [1.0, 0.8], 32), {}),
    "double pole": lambda: ((1 + 0.5 * TIMES) * np.exp(-0.4 * TIMES), {}),
    "pair": lambda: (np.exp(-0.2 * TIMES) + np.exp(-0.5 * TIMES) * np.cos(0.7 * TIMES), {}),
    "precise": lambda: (_many_digits(1), {"digits": 50}),
    "precise events": lambda: (_many_digits(5), {"digits": 50, "resampled": "jackknife"}),
}
KINDS = list(_INPUTS)


def quietly(function, *arguments, **options):
    """Whether these inputs deserve a warning is tested elsewhere."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ode.ODEWarning)
        return function(*arguments, **options)


@cache
def analysed(kind, analysis=ode.initial_fit):
    data, options = _INPUTS[kind]()
    return quietly(analysis, data, **options)


def flat(nested):
    """All numbers of dictionaries, lists and arrays in one array."""
    if isinstance(nested, dict | list | tuple):
        members = nested.values() if isinstance(nested, dict) else nested
        return np.concatenate([flat(member) for member in members])
    return np.ravel(np.array(nested, object))


def numbers_of(result):
    return flat([[state.mass, state.frequency, state.coefficients] for state in result.states])
