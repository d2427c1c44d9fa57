"""Time and memory of fit_many on thousands of correlators, beside a plain loop.

    python benchmarks/many_correlators.py --count 2000 --workers 2

Each engine runs in a fresh process, on the same pion-like correlators and with no options.
"""

import os

# The matrices are small: threads only slow them down. This must precede numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

import lsqfit_ode

ENGINES = ("loop", "serial", "processes", "dask")
PERIOD, CONFIGURATIONS, STATES = 64, 200, 6
SPAWN = multiprocessing.get_context("spawn")


@dataclass(frozen=True)
class Run:
    seconds: float
    own_seconds: float
    """Processor time of the calling process: more workers cannot bring `seconds` below it."""
    megabytes: float
    ground: np.ndarray
    """Correlator × (mean, error, truth); NaN where the fit was refused."""


def correlator(index: int) -> tuple[float, np.ndarray]:
    """The ground-state mass and the samples of a random tower of states."""
    rng = np.random.default_rng(index)
    masses = np.cumsum([rng.uniform(0.15, 0.6), *rng.uniform(0.3, 0.6, STATES - 1)])
    t = np.arange(PERIOD)
    forward, backward = np.exp(-np.outer(t, masses)), np.exp(-np.outer(PERIOD - t, masses))
    mean = (forward + backward) @ rng.uniform(0.5, 1.5, STATES)
    correlation = 0.98 * np.exp(-np.abs(t[:, None] - t) / 8) + 0.02 * np.eye(PERIOD)
    noise = rng.standard_normal((CONFIGURATIONS, PERIOD)) @ np.linalg.cholesky(correlation).T
    return masses[0], mean * (1 + 0.05 * noise)


@contextmanager
def started(engine: str, workers: int) -> Iterator[Executor | None]:
    if engine == "processes":
        with ProcessPoolExecutor(workers, SPAWN) as pool:
            yield pool
    elif engine == "dask":
        from distributed import Client, LocalCluster

        cluster = LocalCluster(
            host="127.0.0.1",
            n_workers=workers,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
        with cluster, Client(cluster) as client:
            yield client.get_executor()
    else:
        yield None


def measure(engine: str, count: int, workers: int) -> Run:
    """The time includes starting and stopping the workers."""
    warnings.simplefilter("ignore", lsqfit_ode.ODEWarning)
    truths, samples = zip(*map(correlator, range(count)))
    start, own_start = time.perf_counter(), time.process_time()
    results = {}
    if engine == "loop":
        for key, rows in enumerate(samples):
            with suppress(lsqfit_ode.ODEError):
                results[key] = lsqfit_ode.initial_fit(rows)
    else:
        with started(engine, workers) as executor:
            results.update(lsqfit_ode.fit_many(dict(enumerate(samples)), executor))
    seconds, own_seconds = time.perf_counter() - start, time.process_time() - own_start
    ground = np.full((count, 3), np.nan)
    for key, spectrum in results.items():
        if isinstance(spectrum, lsqfit_ode.Spectrum) and len(spectrum.masses):
            ground[key] = spectrum.masses[0].mean, spectrum.masses[0].sdev, truths[key]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Run(seconds, own_seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), ground)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    arguments = parser.parse_args()
    print(
        f"{arguments.count} correlators of {CONFIGURATIONS} × {PERIOD}, "
        f"{arguments.workers} workers\n\n"
        "| engine | seconds | speed-up | caller's CPU seconds | caller's peak MB | refused "
        "| E0 within 2σ | same as the first |\n|---|---|---|---|---|---|---|---|"
    )
    runs = []
    for engine in arguments.engines:
        with ProcessPoolExecutor(1, SPAWN) as fresh:
            run = fresh.submit(measure, engine, arguments.count, arguments.workers).result()
        runs.append(run)
        mean, error, truth = run.ground.T
        same = np.allclose(run.ground, runs[0].ground, rtol=1e-9, atol=0, equal_nan=True)
        print(
            f"| {engine} | {run.seconds:.1f} | {runs[0].seconds / run.seconds:.2f} "
            f"| {run.own_seconds:.1f} | {run.megabytes:.0f} | {np.isnan(mean).sum()} "
            f"| {np.mean(np.abs(mean - truth) < 2 * error):.0%} | {'yes' if same else 'NO'} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
