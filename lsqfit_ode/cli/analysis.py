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


@dataclass
class Analysis:
    task: Task
    ode: Spectrum
    refined: Spectrum
    average: ModelAverage | None = None
    gevp: GEVP | None = None
    comparison: Comparison | None = None
    warnings: list[str] = field(default_factory=list)


def analyse(task: Task, average: dict[str, Any] | None, gevp_times: dict[str, Any]) -> Analysis:
    """The ODE solution and its refinement must succeed; the rest may fail with a warning."""
    messages: dict[str, str] = {}
    problem = recording(lambda: Problem(task.data, Options(**task.options)), messages)
    ode = fit_of(problem)
    messages |= {message: message for message in ode.warnings}
    analysis = Analysis(task, ode, recording(ode.refine, messages).spectrum)

    def attempt(stage: str, work: Callable[[], Any]) -> Any:
        try:
            return recording(work, messages, f"{stage}: ")
        except Exception as error:
            messages[stage] = f"there is no {stage}: {explain(error)}"
            return None

    if average is not None:
        known = gap_priors(**average)
        analysis.average = attempt(
            "model average", lambda: average_of(problem, average["method"], known)
        )
        for message in analysis.average.warnings if analysis.average else ():
            messages.setdefault(message, f"model average: {message}")
    if task.matrix:
        # A fit of several states starts long before a plateau does, so tmin is not passed on.
        if isinstance(tmax := task.options.get("tmax"), dict):
            problem = Problem(task.data, Options(**task.options | {"tmax": min(tmax.values())}))
        settings = {"t0": None, "ts": None, "shift": None} | gevp_times
        analysis.gevp = attempt("GEVP", lambda: gevp_of(problem, **settings, tmin=None))
        for message in analysis.gevp.warnings if analysis.gevp else ():
            messages.setdefault(message, f"GEVP: {message}")
    if analysis.gevp is not None:
        analysis.comparison = attempt(
            "comparison",
            lambda: compare(analysis.refined, analysis.gevp, names=("refined", "GEVP")),
        )
    analysis.warnings = list(messages.values())
    return analysis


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
