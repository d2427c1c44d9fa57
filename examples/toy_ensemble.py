"""Correlators with known spectra on 400 shared toy configurations, for the recipes in the docs.

    python examples/toy_ensemble.py    # writes toy.npz

Every correlator is a tower of states whose amplitudes and masses fluctuate together from one
configuration to the next, under noise that is correlated in time.
"""

import numpy as np

CONFIGURATIONS, T, L = 400, 48, 24
PION, DECAY_CONSTANT, ENERGY_SHIFT = 0.2, 0.07, 0.006
QUARK_MASS = 0.005
GAPS = np.array([0, 0.45, 0.9, 1.4, 2.0])


def correlators(seed: int = 1, spacing: float = 0.1) -> dict[str, np.ndarray]:
    """Each is configuration × time. The nucleon has 2.9 + 10 (spacing / fm)² pion masses."""
    pion = PION * spacing / 0.1
    nucleon = pion * (2.9 + 10 * spacing**2)
    rng, t = np.random.default_rng(seed), np.arange(T)
    strength, pion_change, nucleon_change = rng.normal(size=(3, CONFIGURATIONS, 1))
    apart = np.abs(t[:, None] - t)
    smooth = np.linalg.cholesky(np.exp(-np.minimum(apart, T - apart) / 6) + 0.01 * np.eye(T))

    def tower(mass, change, amplitudes, noise, growth=0.0, periodic=True):
        distances = np.array([t, T - t] if periodic else [t])
        decay = np.exp(-(mass + GAPS) * distances[..., None]) @ amplitudes
        # The second term keeps the mean at the stated masses.
        drift = change[..., None] * distances + change.var() * distances**2 / 2
        signal = (decay * np.exp(-drift)).sum(axis=1)
        envelope = noise * decay.sum(axis=0) * np.exp(growth * distances.min(axis=0))
        rows = signal * (1 + 0.03 * strength) + envelope * (
            rng.normal(size=signal.shape) @ smooth.T
        )
        return rows if periodic else rows[:, : T // 2]

    # For the pseudoscalar density, f = 2 m √(2 A) / M^(3/2).
    ground = DECAY_CONSTANT**2 * pion**3 / (8 * QUARK_MASS**2)
    excited, change = np.array([1, 1.5, 2, 2.5, 3]), 0.004 * pion_change
    samples = {"pion": tower(pion, change, ground * excited, 0.02)}
    for n in (1, 2, 3):
        energy = np.sqrt(pion**2 + n * (2 * np.pi / L) ** 2)
        amplitudes = ground * excited * pion / energy
        samples[f"pion.p{n}"] = tower(energy, change * pion / energy, amplitudes, 0.03, 0.07 * n)
    samples["two_pions"] = tower(2 * pion + ENERGY_SHIFT, 2 * change, ground**2 * excited, 0.02)
    smeared = np.array([1, 0.5, 0.3, 0.2, 0.2])
    for key, sink in (("nucleon.SS", smeared), ("nucleon.SP", 4 * excited)):
        amplitudes = 1e-3 * smeared * sink
        samples[key] = tower(nucleon, 0.01 * nucleon_change, amplitudes, 0.04, 0.22, periodic=False)
    # Without a backward signal. Two free pions would have the square of one pion's correlator, and
    # to first order twice its relative noise.
    one = samples["pion.open"] = tower(pion, change, ground * excited, 0.02, periodic=False)
    free, early = one.mean(axis=0) * (2 * one - one.mean(axis=0)), t[: T // 2]
    interaction = np.exp(-ENERGY_SHIFT * early) * (1 + 0.1 * np.exp(-0.5 * early))
    samples["two_pions.open"] = free * interaction * (1 + 0.003 * rng.normal(size=one.shape))
    return samples


def reweighting_factors(seed: int = 2) -> np.ndarray:
    """One for each configuration, as for a small twisted mass."""
    return np.exp(0.1 * np.random.default_rng(seed).normal(size=CONFIGURATIONS))


if __name__ == "__main__":
    np.savez("toy.npz", **correlators())
