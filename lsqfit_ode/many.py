"""Many independent spectra, solved in this process or on an executor's workers."""

import sys
from collections.abc import Hashable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Unpack

from .exceptions import ODEError, warn_of
from .fit.fitter import solve
from .fit.spectrum import Spectrum
from .fit.tables import Table, Tabular, number
from .fit.tying import spectrum_from
from .matrix.problem import Problem
from .options import PER_CORRELATOR, Keywords, Options
from .pool import Dropped, pack, submitted, unpack
from .single_fit import fit_of

_MOST_WARNINGS = 10

Outcome = Spectrum | ODEError


class Spectra(Tabular, Mapping[Any, Any]):
    """For each key of the input and in its order, a `Spectrum` or the `ODEError` that stopped it.

    Attributes
    ----------
    failures : dict
        The keys that hold an `ODEError`, each with that error.
    """

    def __init__(self, outcomes: Iterable[tuple[Hashable, Outcome]]) -> None:
        # gvar.dump and gvar.load rebuild a mapping from its items.
        self._outcomes = dict(outcomes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release dumped a list of pairs in place of the dictionary."""
        self._outcomes = dict(state["_outcomes"])

    @property
    def failures(self) -> dict[Any, ODEError]:
        return {key: one for key, one in self._outcomes.items() if isinstance(one, ODEError)}

    def __getitem__(self, key: Any) -> Any:
        return self._outcomes[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._outcomes)

    def __len__(self) -> int:
        return len(self._outcomes)

    def _table(self) -> Table:
        rows = []
        for key, one in self._outcomes.items():
            if isinstance(one, ODEError):
                rows.append([str(key), "", "", "", f"failed: {one}"])
            else:
                mass = number(one.levels[0]) if len(one.levels) else "none"
                notes = "; ".join(one.warnings)
                rows.append([str(key), mass, str(len(one.states)), f"{one.Q:.2g}", notes])
        return Table(["key", "ground state", "states", "Q", "notes"], rows)


def fit_many(
    datasets: Mapping[Any, Any],
    executor: Executor | None = None,
    *,
    progress: bool | None = None,
    **options: Unpack[Keywords],
) -> Spectra:
    """`initial_fit` of each data set on its own, in this process or on an executor.

    Workers get plain arrays, and the GVars are built here, so each result is what `initial_fit`
    gives: correlated with its data, and with other results as far as their data is. Samples
    under different keys count as independent; if they are not, convert them with one `to_gvars`.

    Parameters
    ----------
    datasets : mapping
        Under each key, anything that `initial_fit` takes, also a mapping for a joint fit.
    executor : concurrent.futures.Executor, optional
        For example a `ProcessPoolExecutor`, or `get_executor()` of a Dask client. It is left
        running. If it breaks down, the remaining fits are done in this process.
    progress : bool, optional
        Show a bar on standard error. By default only in a terminal or a notebook, after a second.
    **options
        As for `initial_fit`. `tp`, `tdata`, `tmin` and `tmax` may be mappings by key.

    Returns
    -------
    Spectra
        A mapping with the same keys. One that could not be fitted holds its `ODEError`, and is
        listed in `failures`.

    Warns
    -----
    ODEWarning
        The first few of the results' warnings, each with its key.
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
    settings = _options_by_key(Options.from_keywords(options), keys)
    outcomes: dict[Hashable, Outcome] = {}
    dropped: list[Dropped] = []
    with _progress_bar(len(keys), progress) as bar, ExitStack() as stack:

        def loaded() -> Iterator[_Job]:
            for key, own in settings.items():
                try:
                    problem = Problem(datasets[key], own)
                except Exception as error:
                    outcomes[key] = _as_refusal(error)
                    bar.update()
                else:
                    yield _Job(key, problem)

        answers: Iterator[tuple[_Job, Any]] = ((job, None) for job in loaded())
        if executor is not None:
            every = list(loaded())
            # The levels of a block are fitted to GVars, which cannot leave this process.
            here = [(job, None) for job in every if job.problem.may_use_block]
            jobs = ((job, (job.packed(),)) for job in every if not job.problem.may_use_block)
            answers = chain(here, stack.enter_context(submitted(executor, _work, jobs)))
        for job, answer in answers:
            dropped += [answer] * isinstance(answer, Dropped)
            outcomes[job.key] = job.outcome(answer)
            bar.update()
    spectra = Spectra((key, outcomes[key]) for key in keys)
    warn_of([*_breakdown_warnings(dropped), *_keyed_warnings(spectra)])
    return spectra


def _work(packed: bytes) -> bytes:
    try:
        return pack(solve(*unpack(packed)))
    except ODEError as error:
        # A refusal is returned, since engines log a raised one as a crash.
        return pack(error)


@dataclass(frozen=True)
class _Job:
    key: Hashable
    problem: Problem

    def packed(self) -> bytes:
        return pack((self.problem.source.measurements, self.problem.layout, self.problem.options))

    def outcome(self, answer: bytes | Exception | Dropped | None) -> Outcome:
        """Without an answer from a worker, the fit is done here."""
        if isinstance(answer, Exception):
            return _as_refusal(answer)
        try:
            if not isinstance(answer, bytes):
                return fit_of(self.problem)
            solution = unpack(answer)
            if isinstance(solution, ODEError):
                return _as_refusal(solution)
            return spectrum_from(solution, self.problem.source, self.problem.options)
        except Exception as error:
            return _as_refusal(error)


def _breakdown_warnings(dropped: list[Dropped]) -> list[str]:
    return [
        f"the executor stopped working ({_summary(first.cause)}), so {len(dropped)} fits were "
        "done in this process: the results are complete, but check its workers"
        for first in dropped[:1]
    ]


def _as_refusal(error: Exception) -> ODEError:
    if isinstance(error, ODEError):
        # Its frames would keep the work arrays alive.
        return error.with_traceback(None)
    refusal = ODEError(
        f"the fit did not finish ({_summary(error)}): run initial_fit on this data alone"
    )
    refusal.__cause__ = error
    return refusal


def _summary(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".partition("\n")[0].rstrip(":. ")


def _options_by_key(options: Options, keys: list[Hashable]) -> dict[Hashable, Options]:
    """A mapping that names no data set is meant for the members of each."""
    known, by_key = set(keys), []
    for name in PER_CORRELATOR:
        value = getattr(options, name)
        if isinstance(value, Mapping) and not known.isdisjoint(value):
            if unknown := [key for key in value if key not in known]:
                raise ODEError(
                    f"{name} names {unknown[:6]}, which are not among the data sets: use their "
                    "keys, or one value for all"
                )
            by_key.append(name)
    return {
        key: replace(options, **{name: options.for_member(name, (key,)) for name in by_key})
        for key in keys
    }


def _keyed_warnings(spectra: Spectra) -> list[str]:
    messages = [
        f"{key!r}: {message}"
        for key, one in spectra.items()
        if isinstance(one, Spectrum)
        for message in one.warnings
    ]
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
