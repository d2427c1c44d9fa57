"""Spectra that are no evenly spaced towers, for the closure families.

Each function takes a generator and the ground state's mass, and returns masses in rising order
and amplitudes relative to the ground state's.
"""

import numpy as np

Spectrum = tuple[np.ndarray, np.ndarray]


def nucleon(rng: np.random.Generator, mass: float) -> Spectrum:
    """Free P-wave Nπ levels of a few per cent each, under a Roper and heavier states."""
    pion = rng.uniform(0.065, 0.15)
    momenta = 2 * np.pi * pion / rng.uniform(4, 5.5) * np.sqrt(np.arange(1, 6))
    scattering = np.hypot(mass, momenta) + np.hypot(pion, momenta)
    heavy = mass * rng.uniform(1.6, 1.9) + np.cumsum([0, *rng.uniform(0.3, 0.6, 5)])
    masses = np.array([mass, *scattering, *heavy])
    amplitudes = np.array([1, *rng.uniform(0.02, 0.06, 5), *_log_uniform(rng, 0.5, 3, 6)])
    order = np.argsort(masses)
    return masses[order], amplitudes[order]


def irregular(rng: np.random.Generator, mass: float) -> Spectrum:
    """Gaps spread over a factor of 8, and amplitudes over one of 40."""
    gaps = _log_uniform(rng, 0.1, 0.8, 10)
    return np.cumsum([mass, *gaps]), np.array([1, *_log_uniform(rng, 0.1, 4, 10)])


def both_signs(rng: np.random.Generator, mass: float) -> Spectrum:
    masses, amplitudes = irregular(rng, mass)
    return masses, amplitudes * [1, *rng.choice([-1, 1], len(masses) - 1)]


def continuum(rng: np.random.Generator, mass: float) -> Spectrum:
    """A density that rises as the square root above its threshold, in 60 narrow steps."""
    above = 3 * ((np.arange(60) + 0.5) / 60) ** 2
    weights = np.sqrt(above) * np.gradient(above) * _log_uniform(rng, 1, 6, 1)
    return np.array([mass, *(mass + rng.uniform(0.2, 0.45) + above)]), np.array([1, *weights])


def wide_gaps(rng: np.random.Generator, mass: float) -> Spectrum:
    gaps = rng.uniform(0.7, 1.1, 7)
    return np.cumsum([mass, *gaps]), np.array([1, *_log_uniform(rng, 0.1, 1.5, 7)])


def anisotropic(rng: np.random.Generator, mass: float) -> Spectrum:
    """The pion's tower, with a time step that is five times as fine."""
    gaps = rng.uniform(0.06, 0.12, 11)
    return np.cumsum([mass, *gaps]), np.array([1, *_log_uniform(rng, 0.5, 3, 11)])


def close(rng: np.random.Generator, mass: float) -> Spectrum:
    """Overlaps of four operators, each best for one level. The lowest two are 3% to 10% apart."""
    gaps = [mass * rng.uniform(0.03, 0.1), *rng.uniform(0.1, 0.25, 2), *rng.uniform(0.3, 0.6, 6)]
    return np.cumsum([mass, *gaps]), np.eye(4, 10) + rng.normal(0, 0.35, (4, 10))


def _log_uniform(rng: np.random.Generator, low: float, high: float, size: int) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))
