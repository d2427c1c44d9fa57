"""The number to quote: the average over towers of states, or over windows and orders."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import gvar as gv
import numpy as np

from ..adapters.parametrisation import evaluate
from ..data.estimate import Estimate
from ..data.inputs import linear_gvars
from ..data.source import Source
from ..exceptions import ODEError, code_of
from ..fit.diagnostics import BARELY_RESOLVED, FEW_SLICES, average_warnings
from ..fit.fitter import Fitter
from ..fit.spectrum import Spectrum, noise_inputs, spectrum_from
from ..matrix.levels import Level
from ..matrix.problem import Problem
from ..ode.axis import Axis
from ..ode.tolerances import TIME_TOLERANCE
from ..options import Keywords, Options, require_keys
from ..results.description import Description
from ..results.final import analysis, finished
from ..search.solution import Solution
from . import likeness
from .assumptions import Assumptions
from .curve import Curve
from .models import likely_models
from .of_matrix import average_of_block
from .plain_fit import exported, fit_points
from .prior import RULES, amplitude_rows
from .result import Averaging, ModelAverage, average_result
from .scan_result import Scan, scan_of
from .towers import (
    Towers,
    averaged,
    fit_towers,
    for_towers,
    in_window,
    may_hide_partners,
    obstacle,
)
from .windows import average_of_models

_OPTIONS_OF_ONE_FIT = ("weights", "amplitude_derivatives", "digits")
"""They choose how one solution is found. Only noise-free data is averaged as that one solution."""

GIVE_TO_A_SINGLE_FIT = "give such options to initial_fit or scan"
"""The warning about those options ends with this advice."""

_NO_TOWER_FITS = (
    "no tower of states describes the data as well as the best fit, so this is the average over "
    "windows, whose excited states may be off by more than their errors: raise tmin, or check gap "
    "and spacing"
)
_NOT_CONVERGED = (
    "the average over towers has not converged: the data is far from what it assumes, and one "
    "tower decides it; give gap or spacing, raise tmin, or compare with method='windows'"
)
_NO_EXCITED_STATE = (
    "too few time slices: they resolve no excited state, so the error rests on what is assumed of "
    "those, and the mass may lie high; give gap, or add other operators"
)
_HARDLY_DECAYS = (
    "the data hardly decays, like a ratio of correlators, whose excited states cancel and can "
    "shift the mass by many errors unseen: take the difference of two averages with like=, or give "
    "positive=True if this is no ratio"
)


@analysis
def model_average(
    data: Any,
    *,
    gap: Any = None,
    like: ModelAverage | None = None,
    spacing: Any = None,
    hidden_states: float | None = None,
    prior_width: float = 1.0,
    extra_states: int = 4,
    positive: Any = None,
    method: str = "towers",
    **options: Unpack[Keywords],
) -> ModelAverage:
    """Return the numbers to quote, whose errors allow for the unresolved states.

    Parameters
    ----------
    data
        One correlator or a mapping of them, in any form that `initial_fit` takes.
    tp, tmin, tmax : number, optional
        The period (negative if antiperiodic, None without one) and the window. By default they
        are read off the data.
    gap : GVar, str or number, optional
        E1 - E0, if you know it, such as the gap to Nπ. A number counts as known to 10%.
    like : ModelAverage, optional
        The unresolved states resemble those of this average, so most of the model error cancels
        in a splitting. What is not given is assumed as it was there.
    spacing : GVar, str or number, optional
        The typical gap between the excited states of the ground state's tower.
    hidden_states : float, optional
        The probability that states which the ODE has not found lie below the first excited one
        that it has. By default it is 0.35, and up to twice that where they are to be expected.
    prior_width : float
        A factor on the logarithmic widths of all assumed gaps and amplitudes.
    extra_states : int
        The number of unresolved states in each tower.
    positive : bool, optional
        Whether all amplitudes in a tower have one sign; by key for a mapping. By default the data
        sets a probability.
    method : {"towers", "windows"}
        The average over whole towers of states, or that over fits of arXiv:2008.01069. The second
        also serves where towers make no sense; the result's `method` says which was used.
    **options
        As for `initial_fit`. What is set is not varied. With `errors` or `resampled`, the result
        has `events`, which follow the data to linear order. An option that the average has no use
        for, such as the paper's `weights`, draws a warning.

    Returns
    -------
    ModelAverage
    """
    known = Assumptions.checked(
        method,
        gap=gap,
        like=like,
        spacing=spacing,
        hidden_states=hidden_states,
        prior_width=prior_width,
        extra_states=extra_states,
        positive=positive,
    )
    return average_of(Problem(data, Options(**options)), method, known)


def average_of(problem: Problem, method: str, known: Assumptions) -> ModelAverage:
    keys = [channel.path[0] for channel in problem.source.measurements.channels if channel.path]
    require_keys("positive", known.positive, list(dict.fromkeys(keys)))
    if block := problem.block_for(average=True):
        average = average_of_block(block, known, partial(_average_of_one, method=method))
        average = average._warned(*_unused_option_warnings(block.options, block.levels[0].solution))
    else:
        average = _average_of_one(problem, known, method)
    own = {name: known.settings.get(name, known.like) for name in known.given}
    return finished(average, problem.options, method=method, **own)


def _average_of_one(problem: Problem | Level, known: Assumptions, method: str) -> ModelAverage:
    """Average one correlator, or several that are fitted jointly."""
    fitter, order = problem.fitter, problem.options.order
    with fitter.explained():
        if method == "towers" and not order:
            fitter = for_towers(fitter)
        fit = fitter.alternatives[0][1]
        fit = fit.warned(*_unused_option_warnings(problem.options, fit))
        if _hardly_decays(fit) and not (known.positive is True or known.like):
            fit = fit.warned(_HARDLY_DECAYS)
        if method == "windows":
            return _over_windows(problem, fit)
        reason = "the data has no errors" if fitter.assumed_noise else obstacle(fit, order)
        if reason:
            if names := " and ".join(known.given):
                fit = fit.warned(f"the average has no use for {names}, since {reason}")
            return _over_windows(problem, fit, f"averaged over windows, since {reason}")
        if known.hidden_states and not known.extra_states:
            fit = fit.warned("the average has no use for hidden_states, since extra_states is 0")
        if known.like:
            if average := _over_towers(problem, fit, _towers_alike(fitter, known)):
                return average
            fit, known = fit.warned(likeness.CONTRADICTED), replace(known, like=None)
        average = _over_towers(problem, fit, fit_towers(fitter, known))
        return average or _over_windows(problem, fit.warned(_NO_TOWER_FITS))


def _towers_alike(fitter: Fitter, known: Assumptions) -> Towers | None:
    """Fit the towers with the prior and the window of `known.like`."""
    like, axis = known.like, fitter.setup.axis
    if len(like._problem["towers"][0]["amplitudes"]) != len(amplitude_rows(axis)):
        raise ODEError(
            "like= is the average of another number of correlators, or of slopes: give one of "
            "data that is arranged alike"
        )
    size = int(sum(fitter.setup.points.depth >= min(like._description.tmin) / axis.step))
    if size <= axis.channels + 2:
        return None
    return in_window(fitter, size, known.completed_by(like._averaging.used))


def _hardly_decays(fit: Solution) -> bool:
    """Test whether a noisy ground state falls by less than e² up to the last point."""
    is_level = fit.terms[fit.ground].is_level
    return is_level and not fit.noise_free and abs(fit.values[fit.ground]) * fit.axis.time.max() < 2


def _unused_option_warnings(options: Options, fit: Solution) -> list[str]:
    names = ["condition"] if fit.noise_free else ["condition", *_OPTIONS_OF_ONE_FIT]
    if not (given := options.given_among(names)):
        return []
    return [
        f"the average has no use for {' and '.join(given)}: it weighs its models by χ², in double "
        f"precision; {GIVE_TO_A_SINGLE_FIT}"
    ]


def _over_towers(
    problem: Problem | Level, fit: Solution, towers: Towers | None
) -> ModelAverage | None:
    """Return None if the towers do not fit, or if the data contradicts `like`."""
    if not (towers and towers.fits):
        return None
    source, options = problem.source, _options_used(problem.options, fit)
    prior, points, like = towers.prior, towers.setup.points, towers.assumptions.like
    times = _whole_lattice(fit.axis, source)
    states, table, of_modes, mixture = averaged(towers, times)
    inputs = noise_inputs(states, source)
    normals = inputs.gvars
    # The modes are a view of the leading normals, so sharing them changes those too.
    modes = normals[: len(of_modes.values)].reshape(-1, len(prior.terms))

    def as_gvars(part: Estimate) -> np.ndarray:
        if not like:
            return part.gvars(points, source, inputs)
        return part.gvars(points, source) + linear_gvars(0, part.noise, normals)

    def estimates() -> np.ndarray:
        return of_modes.gvars(points, source).reshape(modes.shape)

    if like and not likeness.share_modes(prior, modes, estimates(), len(points) - states.dof):
        return None

    def plain_problem() -> dict[str, Any]:
        return exported(towers, description, modes.ravel()) | {
            "spectrum": spectrum,
            "dropped": towers.setup.weights.dropped,
            "towers": [vars(t) | {"term": list(t.term), "gap": list(t.gap)} for t in prior.towers],
            "names": [[list(term), place] for term, place in prior.names],
            "modes": modes,
            "estimates": estimates(),
        }

    def models() -> Scan:
        with problem.fitter.explained():
            return scan_of(likely_models(problem.fitter, fit), source, options)

    def curve() -> Curve:
        return Curve(times, as_gvars(table).reshape(-1, len(times)))

    states = replace(states, warnings=_tower_warnings(fit, towers))
    states = states.warned(*average_warnings(states))
    description = Description.of(states, source.measurements, options)
    data = partial(fit_points, points, towers.chi2_term, towers.posterior.model_cov, source)
    spectrum = Spectrum(description, as_gvars(states), data, source, removal=source.restore)
    averaging = Averaging(
        "towers", _stated(towers), models, curve, mixture, towers.assumptions, plain_problem
    )
    return average_result(description, spectrum._results, source, options, averaging)


def _whole_lattice(axis: Axis, source: Source) -> np.ndarray:
    """Return every time of the data's grid from the source to the period, or else to its end."""
    start, step = axis.time.min(), axis.step
    first = min(start % step, start)
    end = max(*abs(axis.period), *(channel.times[-1] for channel in source.measurements.channels))
    return first + step * np.arange(int((end - first) / step + TIME_TOLERANCE) + 1)


def lasting_warnings(fit: Solution) -> list[str]:
    """Towers and bounds judge anew whether the ODE's `fit` has too few slices or too loose a state.
    Return its other warnings."""
    return [text for text in fit.warnings if code_of(text) not in (FEW_SLICES, BARELY_RESOLVED)]


def _tower_warnings(fit: Solution, towers: Towers) -> tuple[str, ...]:
    warnings = lasting_warnings(fit)
    if not towers.converged:
        warnings.append(_NOT_CONVERGED)
    if FEW_SLICES in map(code_of, fit.warnings) and fit.terms.count(fit.terms[fit.ground]) == 1:
        warnings.append(_NO_EXCITED_STATE)
    return tuple(warnings)


def _stated(towers: Towers) -> list[str]:
    known = towers.assumptions
    spacing = known.spacing[0] if known.spacing else RULES.spacing * towers.prior.ground.gap[0]
    lines = [
        "the errors allow for states that the data does not resolve, assuming gaps of about "
        f"{spacing:.2g} and",
        f"  {known}",
    ]
    if may_hide_partners(towers.setup.axis):
        lines.append("E1 may be an oscillating state, unless you give oscillating=False")
    if known.like:
        lines.append(likeness.STATEMENT)
    return lines


def _over_windows(problem: Problem | Level, fit: Solution, *remarks: str) -> ModelAverage:
    fits = likely_models(problem.fitter, fit)
    solution = average_of_models(fits)
    source, options = problem.source, _options_used(problem.options, fit)
    inputs = noise_inputs(solution, source)

    def curve() -> Curve:
        times = _whole_lattice(solution.axis, source)
        spectra = [spectrum_from(one, source, problem.options) for one in fits.linear]
        each = np.array([evaluate(s._description, s._fitted, times) for s in spectra])
        mean = np.tensordot(fits.weights, each, 1)
        spread = (gv.mean(each) - gv.mean(mean)) * np.sqrt(fits.weights)[:, None, None]
        of_models = inputs.gvars[-len(fits.solutions) :]
        return Curve(times, mean + np.tensordot(of_models, spread, 1))

    spectrum = spectrum_from(solution, source, options, inputs)
    averaging = Averaging("windows", remarks, partial(scan_of, fits, source, options), curve)
    return average_result(spectrum._description, spectrum._results, source, options, averaging)


def _options_used(options: Options, fit: Solution) -> Options:
    return options if fit.noise_free else replace(options, weights="residual")
