"""Source × sink matrices with a known spectrum."""

import numpy as np
from synthetic import exponentials

MASSES = np.array([0.3, 0.7, 1.2, 1.9])
OVERLAPS = {"L": np.array([0.8, 0.9, 1.0, 1.2]), "S": np.array([1.0, -0.4, 0.2, -0.1])}

ETAB = {"srcs": list("lgde"), "keyfmt": "1s0.{s1}{s2}", "tdata": range(1, 24)}
"""How the real matrix in etab.h5 is laid out."""


def exact_matrix(times, masses=MASSES, overlaps=OVERLAPS, tp=None):
    return {
        a + b: exponentials(times, masses, overlaps[a] * overlaps[b], tp)
        for a in overlaps
        for b in overlaps
    }


def noisy_matrix(exact, noise=0.01, count=400, seed=0, growth=0.0, length=8.0):
    """Samples × time by key. Elements share part of their noise, which may grow with time."""
    rng = np.random.default_rng(seed)
    index = np.arange(len(next(iter(exact.values()))))
    decay = 0.98 * np.exp(-np.abs(index[:, None] - index) / length) + 0.02 * np.eye(len(index))
    factor = np.linalg.cholesky(decay).T

    def draw():
        return rng.standard_normal((count, len(index))) @ factor * noise * np.exp(growth * index)

    common = draw()
    return {
        key: mean * (1 + common)
        + 0.4 * np.abs(exact[key[0] * 2] * exact[key[1] * 2]) ** 0.5 * draw()
        for key, mean in exact.items()
    }
