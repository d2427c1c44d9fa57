"""All that the command does with one correlator or matrix."""

import argparse
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

from ..average.assumptions import NAMES, Assumptions
from ..average.model_average import average_of
from ..average.result import ModelAverage
from ..comparison import Comparison, compare
from ..exceptions import ODEError
from ..fit.spectrum import Spectrum
from ..matrix.gevp import gevp_of
from ..matrix.problem import Problem
from ..matrix.result import GEVP
from ..positivity.bounds import bounds_of
from ..positivity.result import Bounds
from ..single_fit import fit_of
from .arguments import OF_THE_BOUNDS, OF_THE_GEVP, given
from .tasks import of_key

_NO_GEVP = "there is no GEVP, since that needs every operator both as a source and as a sink"


@dataclass
class Analysis:
    ode: Spectrum
    refined: Spectrum
    average: ModelAverage | None = None
    bounds: Bounds | None = None
    gevp: GEVP | None = None
    quoted_minus_gevp: Comparison | None = None
    refined_minus_gevp: Comparison | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """A note tells the user something, but casts no doubt on the result."""

    @property
    def quoted(self) -> ModelAverage | Spectrum:
        return self.refined if self.average is None else self.average


def analyse(
    name: str, is_matrix: bool, arguments: argparse.Namespace, problem: Problem
) -> Analysis:
    """The ODE solution and its refinement must succeed; the rest may fail with a warning."""
    for_gevp = problem
    if isinstance(tmax := problem.options.tmax, dict):
        for_gevp = copy(problem)
        for_gevp.options = replace(problem.options, tmax=min(tmax.values()))
    ode = fit_of(problem)
    analysis = Analysis(ode, ode.refine().spectrum)
    messages = {text: text for text in (*ode.warnings, *analysis.refined.warnings)}

    def attempt(stage: str, work: Callable[..., Any], *inputs: Any, **options: Any) -> Any:
        try:
            result = work(*inputs, **options)
        except Exception as error:
            messages[stage] = f"there is no {stage}: {explain(error)}"
            return None
        for text in result.warnings:
            messages.setdefault(text, f"{stage}: {text}")
        return result

    if arguments.average:
        method = arguments.method
        assumed = Assumptions.checked(method, like=arguments.reference, **given(arguments, NAMES))
        analysis.average = attempt("model average", average_of, problem, method, assumed)
    for text in set(analysis.refined.warnings) - set(analysis.quoted.warnings):
        messages[text] = f"single fit: {text}"
    if "threshold" in (for_bounds := of_key(given(arguments, OF_THE_BOUNDS), name)):
        analysis.bounds = attempt("interval", bounds_of, problem, **for_bounds)
    times = given(arguments, OF_THE_GEVP)
    if is_matrix and not times and problem.layout and problem.layout.missing():
        analysis.notes.append(_NO_GEVP)
    elif is_matrix:
        # A fit of several states starts long before a plateau does, so tmin is not passed on.
        analysis.gevp = attempt("GEVP", gevp_of, for_gevp, *map(times.get, OF_THE_GEVP), tmin=None)
    if analysis.gevp is not None:
        analysis.quoted_minus_gevp = attempt("comparison", compare, analysis.quoted, analysis.gevp)
        analysis.refined_minus_gevp = attempt(
            "comparison", compare, analysis.refined, analysis.gevp
        )
    # The average reports options that it does not use, but here the single fit has used them.
    unused = "give such options to initial_fit or scan"
    analysis.warnings = [text for text in messages.values() if not text.endswith(unused)]
    return analysis


def explain(error: BaseException) -> str:
    """Return one line in place of a traceback."""
    text = " ".join(str(error).split())
    if isinstance(error, ODEError | OSError):
        return text
    if isinstance(error, MemoryError):
        return "the memory ran out: fit fewer keys or times at once, or lower --jobs"
    return f"unexpected {type(error).__name__}: {text}"
