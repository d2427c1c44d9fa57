"""Monte Carlo correlators of the lattice anharmonic oscillator, and their exact values.

The action on a periodic lattice is Σ (x[t+1] − x[t])²/2 + m² x[t]²/2 + λ x[t]⁴. Both operators,
L = x and S = x³, are odd in x, so they connect the vacuum to the odd states only.
The three-point functions have S at both ends, and the current x² between them.

    python examples/simulate_oscillator.py [--three-point] [FILE]
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

MASS_SQUARED = 0.01
COUPLING = 0.002
PERIOD = 64
# The factor brings S to the size of L.
OPERATORS = {"L": lambda x: x, "S": lambda x: x**3 / 5}
DATA_FILE = Path(__file__).with_name("oscillator.data")
SEPARATIONS = {"T6": 6, "T9": 9, "T12": 12, "T15": 15}
THREE_POINT_FILE = Path(__file__).with_name("oscillator-3pt.data")

THERMALISATION_SWEEPS = 500
SWEEPS_PER_MEASUREMENT = 4
OVERRELAXATION = -0.8


def potential(
    x: np.ndarray, mass_squared: float = MASS_SQUARED, coupling: float = COUPLING
) -> np.ndarray:
    square = x * x
    return square * (mass_squared / 2 + coupling * square)


def sweep(paths: np.ndarray, rng: np.random.Generator) -> None:
    """Update every site of `paths` (chain × time) in place, even times first."""
    for parity in (0, 1):
        old, others = paths[:, parity::2], paths[:, 1 - parity :: 2]
        centre = (others + np.roll(others, 1 - 2 * parity, axis=1)) / 2
        # The proposal is in detailed balance with the kinetic term, a Gaussian of variance 1/2,
        # which leaves only the potential for the Metropolis test.
        kick = rng.normal(scale=np.sqrt((1 - OVERRELAXATION**2) / 2), size=old.shape)
        new = centre + OVERRELAXATION * (old - centre) + kick
        accepted = potential(new) - potential(old) < rng.exponential(size=old.shape)
        np.copyto(old, new, where=accepted)


def measure(paths: np.ndarray) -> dict[str, np.ndarray]:
    """The correlator matrix of each path, keyed by source and sink."""
    # With a source on every slice, t and T − t would be the same measurement.
    is_source = np.arange(PERIOD) < PERIOD // 2
    fields = {name: operator(paths) for name, operator in OPERATORS.items()}
    sources = {name: np.fft.rfft(field * is_source).conj() for name, field in fields.items()}
    sinks = {name: np.fft.rfft(field) for name, field in fields.items()}
    return {
        source + sink: np.fft.irfft(sources[source] * sinks[sink]) / is_source.sum()
        for source in sources
        for sink in sinks
    }


def measure_three_point(paths: np.ndarray) -> dict[str, np.ndarray]:
    """SS, and S(T) x²(t) S(0) for t = 0…T at each separation, averaged over the source's time."""
    field, current = OPERATORS["S"](paths), np.tile(paths**2, 2)
    correlators = {"SS": measure(paths)["SS"]}
    for key, separation in SEPARATIONS.items():
        ends = field * np.roll(field, -separation, axis=1)
        between = np.lib.stride_tricks.sliding_window_view(current, separation + 1, axis=1)
        correlators[key] = np.einsum("cs,cst->ct", ends, between[:, :PERIOD]) / PERIOD
    return correlators


def simulate(
    samples: int = 300,
    measurements: int = 1000,
    seed: int = 1,
    observe: Callable[[np.ndarray], dict[str, np.ndarray]] = measure,
) -> dict[str, np.ndarray]:
    """Correlators as sample × time. Each sample averages a Markov chain of its own."""
    rng = np.random.default_rng(seed)
    paths = np.zeros((samples, PERIOD))
    for _ in range(THERMALISATION_SWEEPS):
        sweep(paths, rng)
    averages = {key: np.zeros_like(correlator) for key, correlator in observe(paths).items()}
    for _ in range(measurements):
        for _ in range(SWEEPS_PER_MEASUREMENT):
            sweep(paths, rng)
        for key, correlator in observe(paths).items():
            averages[key] += correlator / measurements
    return averages


def write_dataset(correlators: dict[str, np.ndarray], path: Path) -> None:
    """Write gvar's dataset text: each line is a key and one sample."""
    lines = [
        f"# Lattice anharmonic oscillator: m^2 = {MASS_SQUARED}, lambda = {COUPLING}, "
        f"period {PERIOD}. Written by simulate_oscillator.py.",
        "# Exact energies: " + " ".join(f"{gap:.6f}" for gap in exact_spectrum()),
    ]
    for key, samples in correlators.items():
        lines += [" ".join([key, *(f"{value:.6f}" for value in sample)]) for sample in samples]
    path.write_text("\n".join(lines) + "\n")


def diagonalise_transfer_matrix(
    mass_squared: float, coupling: float, points: int, extent: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grid in x, the eigenvalues over the vacuum's (largest first) and the eigenvectors."""
    x = np.linspace(-extent, extent, points)
    half = potential(x, mass_squared, coupling) / 2
    values, vectors = np.linalg.eigh(np.exp(-((x[:, None] - x) ** 2) / 2 - half[:, None] - half))
    return x, values[::-1] / values[-1], vectors[:, ::-1]


def exact_spectrum(
    states: int = 4,
    *,
    mass_squared: float = MASS_SQUARED,
    coupling: float = COUPLING,
    points: int = 201,
    extent: float = 15.0,
) -> np.ndarray:
    """Energies of the odd states above the vacuum, lightest first.

    The transfer matrix is sampled at `points` values of x between −`extent` and `extent`.
    """
    _, values, _ = diagonalise_transfer_matrix(mass_squared, coupling, points, extent)
    # Levels in one dimension alternate in parity.
    return -np.log(values[1 : 2 * states : 2])


def exact_correlators(points: int = 201, extent: float = 15.0) -> dict[str, np.ndarray]:
    """The expectation values of `simulate`, thermal transitions included."""
    x, values, vectors = diagonalise_transfer_matrix(MASS_SQUARED, COUPLING, points, extent)
    elements = {name: (vectors.T * operator(x)) @ vectors for name, operator in OPERATORS.items()}
    t = np.arange(PERIOD)[:, None]
    inside, outside = values**t, values ** (PERIOD - t)
    partition_function = np.sum(values**PERIOD)
    return {
        source + sink: np.sum(outside @ (elements[source] * elements[sink]) * inside, axis=1)
        / partition_function
        for source in elements
        for sink in elements
    }


def exact_matrix_element(
    *, mass_squared: float = MASS_SQUARED, coupling: float = COUPLING
) -> float:
    """⟨1|x²|1⟩ in the lightest odd state: the `Vnn[0, 0]` of the three-point functions."""
    x, _, vectors = diagonalise_transfer_matrix(mass_squared, coupling, points=201, extent=15.0)
    return float(x**2 @ vectors[:, 1] ** 2)


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulate the lattice anharmonic oscillator.")
    parser.add_argument("file", nargs="?", type=Path, help="where to write")
    parser.add_argument("--three-point", action="store_true", help="measure those, with SS")
    arguments = parser.parse_args()
    if arguments.three_point:
        path = arguments.file or THREE_POINT_FILE
        write_dataset(simulate(observe=measure_three_point), path)
        print(f"wrote {path}; exact matrix element: {exact_matrix_element():.6f}")
    else:
        path = arguments.file or DATA_FILE
        write_dataset(simulate(), path)
        print(f"wrote {path}; exact energies: {exact_spectrum()}")


if __name__ == "__main__":
    main()
