"""Many data sets, each analysed on its own, in this process or on an executor's workers."""

import inspect
import re
import reprlib
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import BrokenExecutor, Executor
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from .average.assumptions import Assumptions
from .average.model_average import average_of, model_average
from .exceptions import ODEError, warn_of
from .matrix.gevp import gevp, gevp_of
from .matrix.problem import Problem
from .options import NAMES, PER_CORRELATOR, Options, mapped, require_known
from .pool import attempt, each_result
from .positivity.bounds import bounds, bounds_of
from .positivity.result import Bounds, printed_ends
from .results.result import Result, ResultByKey
from .results.tables import Table, number
from .single_fit import fit_of, initial_fit

_MOST_WARNINGS = 10
_NUMBER = re.compile(r"(?<![\w.])-?\d[\d.]*(\([\d.]+\))?(e[-+]?\d+)?")
"""It matches a GVar too, but not the name of a state."""

Outcome = Result | ODEError


class Spectra(ResultByKey):
    """For each key of the input and in its order, a result or the `ODEError` that stopped it.

    Attributes
    ----------
    failures : dict
        The keys that hold an `ODEError`, each with that error.
    data, warnings
        Those of all results: by key, and in a list with each key before its warning.
    """

    _kind = "many results"

    def __init__(self, outcomes: Iterable[tuple[Hashable, Outcome]]) -> None:
        self._members = dict(outcomes)

    @property
    def failures(self) -> dict[Any, ODEError]:
        return {key: one for key, one in self.items() if isinstance(one, ODEError)}

    @property
    def _results(self) -> dict[Any, Any]:
        return {key: one for key, one in self.items() if isinstance(one, Result)}

    @property
    def data(self) -> dict[Any, Any]:
        return {key: result.data for key, result in self._results.items()}

    @property
    def warnings(self) -> list[str]:  # type: ignore[override]
        return [f"{key!r}: {text}" for key, one in self._results.items() for text in one.warnings]

    def _known_model_inputs(self) -> np.ndarray | None:
        each = [result._known_model_inputs() for result in self._results.values()]
        if any(inputs is None for inputs in each):
            return None
        return np.concatenate([np.zeros(0, object), *each])

    def _to_plain(self) -> dict[str, Any]:
        """A failure is stored as its message."""
        return {"outcomes": list((self._members | mapped(str, self.failures)).items())}

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> "Spectra":
        pairs = stored["outcomes"]
        return cls(
            (key, one if isinstance(one, Result) else ODEError(str(one))) for key, one in pairs
        )

    def _shared_warnings(self) -> dict[str, list[Any]]:
        return shared_warnings({key: one.warnings for key, one in self._results.items()})

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {"key": key, **row}
            for key, one in self.items()
            for row in ([{"failure": str(one)}] if isinstance(one, ODEError) else one._rows())
        ]

    def _table(self) -> Table:
        rows, shared = [], self._shared_warnings()
        for key, one in self.items():
            if isinstance(one, ODEError):
                rows.append([str(key), "", "", "", f"failed: {one}"])
                continue
            states = len(getattr(one, "states", one.levels))
            quality = f"{one.Q:.2g}" if hasattr(one, "Q") else ""
            notes = [f"warning {n}" for n, keys in enumerate(shared.values(), 1) if key in keys]
            rows.append([str(key), _ground_state(one), str(states), quality, ", ".join(notes)])
        below = [f"warning {n}: {text}" for n, text in enumerate(shared, 1)]
        return Table(["key", "ground state", "states", "Q", "notes"], rows, below=below)

    # Its own table already lists the warnings, by number.
    _table_with_warnings = _table


def _ground_state(result: Any) -> str:
    if isinstance(result, Bounds):
        return "…".join(printed_ends(*result.levels[0]))
    return number(result.levels[0]) if len(result.levels) else "none"


def shared_warnings(by_key: Mapping[Any, Iterable[str]]) -> dict[str, list[Any]]:
    """Return one text for all warnings that differ only in their numbers, with its keys.

    The text is that of the first key, and names the others.
    """
    groups: dict[str, list[tuple[Any, str]]] = {}
    for key, texts in by_key.items():
        for text in texts:
            groups.setdefault(_NUMBER.sub("", text), []).append((key, text))
    shared = {}
    for group in groups.values():
        first, *others = keys = list(dict.fromkeys(key for key, _ in group))
        likewise = f" (likewise for {reprlib.repr(others)[1:-1]})" if others else ""
        for key, text in group:
            if key == first:
                shared[f"{key!r}: {text}{likewise}"] = keys
    return shared


def fit_many(
    datasets: Mapping[Any, Any],
    executor: Executor | None = None,
    analysis: Callable[..., Any] = initial_fit,
    *,
    progress: bool | None = None,
    **options: Any,
) -> Spectra:
    """Analyse each data set on its own, in this process or on an executor.

    Each result is what the analysis gives when it is called here: correlated with its data, and
    with other results as far as their data is. The members of an `Ensemble` are correlated. Plain
    samples under different keys count as independent.

    Parameters
    ----------
    datasets : Ensemble or mapping
        Under each key, anything that the analysis takes, also a mapping for a joint fit.
    executor : concurrent.futures.Executor, optional
        For example a `ProcessPoolExecutor`, or `get_executor()` of a Dask client. It is left
        running. If it breaks down, the remaining work is done in this process.
    analysis : initial_fit, model_average, gevp or bounds
    progress : bool, optional
        Show a bar on standard error. By default only in a terminal or a notebook, after a second.
    **options
        Those of the analysis. `tp`, `tdata`, `tmin`, `tmax`, and those that `initial_fit` does not
        have, may be mappings by key.

    Returns
    -------
    Spectra
        A mapping with the same keys. One that could not be analysed holds its `ODEError`, and is
        listed in `failures`.

    Warns
    -----
    ODEWarning
        The first few of the results' warnings, each with its key. One that several keys share is
        issued once.
    """
    if not isinstance(datasets, Mapping):
        raise ODEError(
            f"datasets is of type {type(datasets).__name__}, not a mapping: pass a dict from key "
            "to correlator, such as dict(enumerate(correlators))"
        )
    if executor is not None and not isinstance(executor, Executor):
        raise ODEError(
            f"executor={executor!r:.60} is no concurrent.futures.Executor: pass for example "
            "ProcessPoolExecutor(4), or client.get_executor() for Dask"
        )
    keys = list(datasets)
    settings = _settings_by_key(analysis, options, keys)
    outcomes: dict[Hashable, Any] = dict.fromkeys(keys)

    def run(keys: list[Hashable], executor: Executor | None) -> None:
        jobs = ((key, attempt(datasets.__getitem__, key), *settings[key]) for key in keys)
        with closing(each_result(jobs, executor)) as answers:
            for key, outcome in answers:
                outcomes[key] = outcome
                bar.update(not isinstance(outcome, BrokenExecutor))

    with _progress_bar(len(keys), progress) as bar:
        run(keys, executor)
        dropped = [key for key in keys if isinstance(outcomes[key], BrokenExecutor)]
        breakdown = [
            f"the executor stopped working ({outcomes[key]}), so {len(dropped)} fits were done in "
            "this process: the results are complete, but check its workers"
            for key in dropped[:1]
        ]
        run(dropped, None)
    spectra = Spectra(outcomes.items())
    warn_of([*breakdown, *_first_warnings(list(spectra._shared_warnings()))])
    return spectra


def _settings_by_key(
    analysis: Any, options: dict[str, Any], keys: list[Hashable]
) -> dict[Hashable, tuple[Options, Callable[[Problem], Result]]]:
    """Return the options of each data set, and what is to be done with it."""
    if analysis not in (initial_fit, model_average, gevp, bounds):
        raise ODEError(
            f"analysis={analysis!r:.60} is not valid: give lsqfit_ode.initial_fit, model_average, "
            "gevp or bounds"
        )
    parameters = inspect.signature(analysis).parameters
    own = [name for name in parameters if name not in ("data", "options", *NAMES)]
    require_known(options, list(parameters)[1:] if analysis is gevp else [*own, *NAMES])
    if analysis is gevp:
        # It is where the plateaus begin, and cuts no data.
        own.append("tmin")
    defaults = {name: getattr(Options, name) for name in PER_CORRELATOR}
    defaults |= {name: parameters[name].default for name in own}
    if analysis is bounds:
        # It has no default, so a data set without one is refused.
        defaults["threshold"] = None
    by_key = [name for name in defaults if _is_by_key(name, options.get(name), keys)]
    settings = {}
    for key in keys:
        given = options | {name: options[name].get(key, defaults[name]) for name in by_key}
        extra = {name: given.pop(name, defaults[name]) for name in own}
        settings[key] = Options(**given), _solver(analysis, extra)
    return settings


def _is_by_key(name: str, value: Any, keys: list[Hashable]) -> bool:
    """A mapping that names no data set is meant for the members of each."""
    known = set(keys)
    if not isinstance(value, Mapping) or known.isdisjoint(value):
        return False
    if unknown := [key for key in value if key not in known]:
        raise ODEError(
            f"{name} names {unknown[:6]}, which are not among the data sets: use their keys, or "
            "one value for all"
        )
    return True


def _solver(analysis: Any, options: dict[str, Any]) -> Callable[[Problem], Result]:
    if analysis is model_average:
        return partial(average_of, method=options["method"], known=Assumptions.checked(**options))
    solvers: dict[Any, Any] = {initial_fit: fit_of, gevp: gevp_of, bounds: bounds_of}
    return partial(solvers[analysis], **options)


def _first_warnings(messages: list[str]) -> list[str]:
    if len(messages) <= _MOST_WARNINGS:
        return messages
    rest = f"there are {len(messages) - _MOST_WARNINGS} more warnings: see each result's warnings"
    return [*messages[:_MOST_WARNINGS], rest]


def _progress_bar(total: int, progress: bool | None) -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        # tqdm's monitor is a thread that outlives the bar, and makes forking a pool unsafe.
        monitor_interval = 0

    automatic = None if "ipykernel" not in sys.modules else False
    return Bar(
        total=total,
        unit="fit",
        miniters=1,
        disable=automatic if progress is None else not progress,
        delay=1.0 if progress is None else 0.0,
    )
