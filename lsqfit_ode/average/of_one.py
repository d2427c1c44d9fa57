"""The average of one correlator, or of several that are fitted jointly."""

from collections.abc import Callable
from dataclasses import replace

import gvar as gv
import numpy as np

from ..data.events import events_of
from ..data.inputs import Inputs
from ..data.source import Source
from ..fit.description import Description
from ..fit.parametrisation import evaluate
from ..fit.solution import Solution
from ..fit.tying import noise_inputs, spectrum_from, tied_to_data
from ..matrix.levels import Level
from ..matrix.problem import Problem
from ..options import Options
from .curve import Curve
from .fit_table import Fits
from .models import Models, likely_models
from .result import ModelAverage
from .scan_result import Scan
from .storage import Averaging
from .tower_prior import GapPriors
from .towers import TowerAverage, average_towers, obstacle, whole_lattice
from .windows import average


def average_result(
    description: Description,
    results: np.ndarray,
    models: Fits,
    source: Source,
    options: Options,
    averaging: Averaging,
    curve: Callable[[], Curve | None],
) -> ModelAverage:
    description = replace(description, errors=options.error_method)
    model_part, events = source.model_part(results), events_of(results, source.inputs, options)
    return ModelAverage(description, results, model_part, models, source, averaging, curve, events)


def average_of_one(problem: Problem | Level, method: str, known: GapPriors) -> ModelAverage:
    fitter = problem.fitter
    with fitter.explained():
        fits = likely_models(fitter)
        if method == "windows":
            return _over_windows(problem, fits, [])
        reason = obstacle(fits.chosen, problem.options.order)
        if fitter.prepared.assumed_noise is not None:
            reason = "the data has no errors"
        if reason is None:
            assert fitter.prepared.setup is not None
            towers = average_towers(fitter.prepared.setup, fits.chosen, known)
            if towers is not None:
                return _over_towers(problem, fits, towers, known)
            text = (
                "no tower of states describes the data as well as the best fit, so this is the "
                "average over windows, whose excited states may be off by more than their errors: "
                "raise tmin, or check gap and spacing"
            )
            return _over_windows(problem, replace(fits, warnings=(*fits.warnings, text)), [])
        return _over_windows(problem, fits, [f"averaged over windows, since {reason}"])


def _over_towers(
    problem: Problem | Level, fits: Models, towers: TowerAverage, known: GapPriors
) -> ModelAverage:
    whole, grid = towers.solution, towers.grid
    inputs = noise_inputs(whole, problem.source)
    states, table = whole.part(slice(-len(grid))), whole.part(slice(-len(grid), None))

    def curve() -> Curve:
        values = tied_to_data(table, problem.source, inputs)
        return Curve(grid.time[grid.members[0]], values.reshape(grid.channels, -1))

    first = "" if known.gap is None else f"  a first gap of {gv.gvar(*known.gap)}"
    assumed = (
        "assumed of the states that the data does not resolve (options gap and spacing):",
        *filter(None, [first]),
        f"  gaps of about {towers.spacing:.2g}, within a factor of 2",
        "  amplitudes like the resolved ones within a factor of 4, or of a few per cent",
    )
    averaging = Averaging("towers", assumed, towers.mixture)
    return _tied(problem, fits, states, inputs, averaging, curve)


def _over_windows(problem: Problem | Level, fits: Models, remarks: list[str]) -> ModelAverage:
    solution = average(fits)
    inputs = noise_inputs(solution, problem.source)

    def curve() -> Curve:
        last = max(channel.times[-1] for channel in problem.source.measurements.channels)
        grid = whole_lattice(solution.points.axis, last)
        times = grid.time[grid.members[0]]
        spectra = [spectrum_from(one, problem.source, problem.options) for one in fits.linear]
        each = np.array([evaluate(s._description, s._contents.fitted, times) for s in spectra])
        mean = np.tensordot(fits.weights, each, 1)
        spread = (gv.mean(each) - gv.mean(mean)) * np.sqrt(fits.weights)[:, None, None]
        of_models = inputs.gvars[-len(fits.solutions) :]
        return Curve(times, mean + np.tensordot(of_models, spread, 1))

    averaging = Averaging("windows", tuple(remarks))
    return _tied(problem, fits, solution, inputs, averaging, curve)


def _tied(
    problem: Problem | Level,
    fits: Models,
    solution: Solution,
    inputs: Inputs,
    averaging: Averaging,
    curve: Callable[[], Curve],
) -> ModelAverage:
    source, used = problem.source, problem.options
    if not solution.noise_free:
        used = replace(used, weights="residual")
    spectrum = spectrum_from(solution, source, used, inputs)
    description, results = spectrum._description, spectrum._results
    return average_result(
        description, results, Scan(fits, source, used), source, used, averaging, curve
    )
