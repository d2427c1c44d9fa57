"""The one way out of every analysis: the final check, the settings, and the warnings."""

import inspect
from collections.abc import Callable, Iterator
from functools import wraps
from itertools import chain, islice
from typing import Any, ParamSpec, TypeVar

import gvar as gv
import numpy as np
from scipy.special import stdtrit

from ..data.inputs import quick_sdev
from ..data.measurements import Measurements, describe
from ..exceptions import warn_of
from ..ode.tolerances import TINY
from ..options import NAMES, Options, member_at, plain, require_known
from ..search.candidates import POOR_FIT
from ..threads import numerics
from .description import state_names
from .result import Result, ResultWithStates

FALSE_ALARM = 1e-6
"""Noise alone puts a slice so far from the model with this probability."""

ABSURD = 30
"""An error that is so many times the largest number of its kind says that nothing fixes it."""

_ABSURD = (
    "an error is absurd ({:.0e} for the {} of {}): {}; widen the window, lower the order, or add "
    "samples"
)

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")
Finished = TypeVar("Finished", bound=Result)


def analysis(function: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Wrap a public function that returns a `finished` result, or a dict of them by name.

    It refuses other keywords than the function's own. `**options` stands for those of `Options`.
    """
    parameters = inspect.signature(function).parameters
    known = [name for own in parameters for name in (NAMES if own == "options" else [own])]

    @wraps(function)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Made:
        require_known(keywords, known)
        with numerics():
            made: Any = function(*arguments, **keywords)
        if isinstance(made, dict):
            warn_of(f"{name}: {text}" for name in made for text in made[name].warnings)
        else:
            warn_of(made.warnings)
        return made

    return run


def finished(result: Finished, options: Options, **own: Any) -> Finished:
    """Return the result with its settings, and with a warning for each check that it fails.

    `own` are the options that only this analysis has. None stands for one that was not given.
    """
    given = options.given() | {name: plain(own[name]) for name in own if own[name] is not None}
    return result._with(_given=given)._warned(*faults(result._checked))


def faults(result: Result) -> list[str]:
    """There is at most one warning about the fit, and one about the errors.

    A result without its source, such as the refinement of a stored one, is judged by its own
    numbers alone.
    """
    rows = result._brief_rows()
    of_fit, of_errors = _poor_fits(rows, result._poor_fit), _absurd_masses(rows)
    if isinstance(result, ResultWithStates) and result._source is not None:
        description, data = result._description, result._source.measurements
        if description.noise_free or data.exact:
            return list(of_fit)[:1]
        of_fit = chain(of_fit, _missed_slices(result, data))
        if description.weights != "residual" and not description.refined:
            # The paper's weights do not minimise χ², so `paper_solution` has judged its minimum.
            of_fit = iter(())
        of_errors = chain(of_errors, _absurd_coefficients(result, data))
    return [*islice(of_fit, 1), *islice(of_errors, 1)]


def _poor_fits(rows: list[dict[str, Any]], warning: str) -> Iterator[str]:
    for row in rows:
        if not row.get("Q", 1) >= POOR_FIT:
            chi2 = "χ²/dof {chi2:.3g}/{dof}, " * ("chi2" in row)
            yield warning.format((chi2 + "Q = {Q:.1g}").format(**row))


def _missed_slices(result: ResultWithStates, data: Measurements) -> Iterator[str]:
    """Each slice is compared alone, so the check owes nothing to the weights and the folding."""
    description, axis = result._description, result._description.axis
    limit = -stdtrit((data.count or np.inf) - 1, FALSE_ALARM / 2)
    times = np.unique(np.concatenate([channel.times for channel in data.channels]))
    times = times[(times >= min(description.tmin)) & (times <= max(description.tmax))]
    curves = description.by_member(result._means(times))
    periods = np.abs(axis.period[list(description.channel_of)])
    for channel, tmin, tmax, T in zip(data.channels, description.tmin, description.tmax, periods):
        t, sdev = channel.times, data.sdev[channel.span]
        last = min(tmax, T - tmin) if axis.mirrored and 2 * tmin < T else tmax
        curve = np.interp(t, times, member_at(curves, channel.path))
        misses = np.abs(curve - data.mean[channel.span]) * ((t >= tmin) & (t <= last) & (sdev > 0))
        worst = np.argmax(misses / (sdev + TINY))
        # The error of the model takes longer to find, and is seldom needed.
        if misses[worst] > limit * sdev[worst]:
            model = member_at(result(t[worst]), channel.path)
            if (pull := misses[worst] / np.hypot(sdev[worst], model.sdev)) > limit:
                yield (
                    f"the model misses the data inside its window: at t = {t[worst]:g} it lies "
                    f"{pull:.0f} errors from {describe(channel.path)}; raise tmin, and check tp "
                    "and that slice"
                )


def _absurd_masses(rows: list[dict[str, Any]]) -> Iterator[str]:
    masses = {row["state"]: row["mass"] for row in rows if "mass" in row}
    largest = max((abs(mass.mean) for mass in masses.values()), default=0)
    for state, mass in masses.items():
        if largest and not mass.sdev <= ABSURD * largest:
            cause = "the window does not tell that state from the others"
            yield _ABSURD.format(mass.sdev, "mass", state, cause)


def _absurd_coefficients(result: ResultWithStates, data: Measurements) -> Iterator[str]:
    description, states = result._description, result._states
    for row, path in enumerate(description.channel_paths):
        member, coefficients = description.paths.index(path), states.coefficients[row]
        largest = np.abs([*gv.mean(coefficients), *data.mean[data.channels[member].span]]).max()
        errors = np.split(quick_sdev(coefficients), states.starts[1:])
        for name, of_state in zip(state_names(states.terms), errors):
            for column, error in enumerate(of_state):
                if largest and not error <= ABSURD * largest:
                    cause = (
                        f"the slices of {describe(path)} from t = {description.tmin[member]:g} to "
                        f"{description.tmax[member]:g} cannot determine its {len(coefficients)} "
                        "coefficients"
                    )
                    yield _ABSURD.format(error, "slope" if column else "amplitude", name, cause)
