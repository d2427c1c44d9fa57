"""All that the command does with one task."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..average.model_average import ModelAverage, average_of
from ..average.tower_prior import gap_priors
from ..comparison import Comparison, compare
from ..exceptions import ODEError, ODEWarning
from ..fit.spectrum import Spectrum
from ..matrix.gevp import gevp_of
from ..matrix.problem import Problem
from ..matrix.result import GEVP
from ..options import Options
from ..single_fit import fit_of
from .tasks import Task

_NO_GEVP = "there is no GEVP, since that needs every operator both as a source and as a sink"


@dataclass
class Analysis:
    task: Task
    ode: Spectrum
    refined: Spectrum
    average: ModelAverage | None = None
    gevp: GEVP | None = None
    quoted_minus_gevp: Comparison | None = None
    refined_minus_gevp: Comparison | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What the user should know, though it casts no doubt on the result."""

    @property
    def quoted(self) -> ModelAverage | Spectrum:
        return self.refined if self.average is None else self.average


def analyse(task: Task, average: dict[str, Any] | None, gevp_times: dict[str, Any]) -> Analysis:
    """The ODE solution and its refinement must succeed; the rest may fail with a warning."""
    messages: dict[str, str] = {}
    problem = recording(lambda: Problem(task.data, Options(**task.options)), messages)
    ode = fit_of(problem)
    messages |= {message: message for message in ode.warnings}
    analysis = Analysis(task, ode, recording(ode.refine, messages).spectrum)

    def attempt(stage: str, work: Callable[[], Any]) -> Any:
        try:
            result = recording(work, messages, f"{stage}: ")
        except Exception as error:
            messages[stage] = f"there is no {stage}: {explain(error)}"
            return None
        for message in result.warnings:
            messages.setdefault(message, f"{stage}: {message}")
        return result

    def minus_gevp(result: Any) -> Any:
        return attempt("comparison", lambda: compare(result, analysis.gevp))

    if average is not None:
        priors = gap_priors(**average)
        analysis.average = attempt(
            "model average", lambda: average_of(problem, average["method"], priors)
        )
    if analysis.average is not None:
        for message in set(analysis.refined.warnings) - set(analysis.average.warnings):
            messages[message] = f"single fit: {message}"
    incomplete = problem.layout is not None and bool(problem.layout.missing())
    if task.matrix and incomplete and not gevp_times:
        analysis.notes.append(_NO_GEVP)
    elif task.matrix:
        analysis.gevp = attempt("GEVP", lambda: _gevp(problem, task, gevp_times))
    if analysis.gevp is not None:
        analysis.quoted_minus_gevp = minus_gevp(analysis.quoted)
        analysis.refined_minus_gevp = minus_gevp(analysis.refined)
    analysis.warnings = [
        shown for message, shown in messages.items() if not _is_for_the_single_fit(message)
    ]
    return analysis


def _is_for_the_single_fit(message: str) -> bool:
    """The average reports options that it does not use, but here the single fit has used them."""
    return message.endswith("give such options to initial_fit or scan")


def _gevp(problem: Problem, task: Task, times: dict[str, Any]) -> GEVP:
    if isinstance(tmax := task.options.get("tmax"), dict):
        problem = Problem(task.data, Options(**task.options | {"tmax": min(tmax.values())}))
    # A fit of several states starts long before a plateau does, so tmin is not passed on.
    return gevp_of(problem, times.get("t0"), times.get("ts"), times.get("shift"), tmin=None)


def recording(work: Callable[[], Any], messages: dict[str, str], prefix: str = "") -> Any:
    """Do `work`, and add each new warning of ours to `messages`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ODEWarning)
        result = work()
    for warning in caught:
        if issubclass(warning.category, ODEWarning):
            messages.setdefault(str(warning.message), prefix + str(warning.message))
    return result


def explain(error: BaseException) -> str:
    """One line in place of a traceback."""
    text = " ".join(str(error).split())
    if isinstance(error, ODEError | OSError):
        return text
    if isinstance(error, MemoryError):
        return "the memory ran out: fit fewer keys or times at once, or lower --jobs"
    return f"unexpected {type(error).__name__}: {text}"
