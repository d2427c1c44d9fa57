"""Work through the tasks, here or in several processes. A failure loses only its own task."""

import multiprocessing
import os
import signal
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from .analysis import Analysis, analyse, explain
from .records import record
from .report import comparison_text, headline
from .tasks import Task

_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Request:
    average: bool
    gevp_times: dict[str, float]
    json: bool
    keep: bool
    """Keep the analysis itself, whose GVars cannot leave their process."""


@dataclass(frozen=True)
class Outcome:
    name: str
    error: str | None = None
    report: Any = None
    """The tables as text, or the record for JSON."""
    masses: dict[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    analysis: Analysis | None = None


def outcomes(tasks: Sequence[Task], request: Request, jobs: int) -> Generator[Outcome, None, None]:
    """In the order of the tasks."""
    jobs = min(jobs, len(tasks))
    if jobs == 1 or request.keep:
        return (_outcome(task, request) for task in tasks)
    return _from_pools(list(tasks), request, jobs)


def _outcome(task: Task, request: Request) -> Outcome:
    try:
        analysis = analyse(task, request.average, request.gevp_times)
        return Outcome(
            task.name,
            report=record(analysis) if request.json else comparison_text(analysis),
            masses=headline(analysis),
            warnings=analysis.warnings,
            analysis=analysis if request.keep else None,
        )
    except Exception as error:
        return Outcome(task.name, explain(error))


def _from_pools(tasks: list[Task], request: Request, jobs: int) -> Generator[Outcome, None, None]:
    """A process that dies breaks its pool. The next task then runs alone, to find the culprit."""
    done, alone = 0, False
    while done < len(tasks):
        batch = tasks[done : done + 1] if alone else tasks[done:]
        try:
            with _in_pool(batch, request, min(jobs, len(batch))) as each:
                for outcome in each:
                    done += 1
                    yield outcome
            alone = False
        except BrokenExecutor:
            if alone:
                yield Outcome(batch[0].name, "its process was killed, perhaps for lack of memory")
                done += 1
            alone = not alone


@contextmanager
def _in_pool(tasks: list[Task], request: Request, jobs: int) -> Iterator[Iterator[Outcome]]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        with warnings.catch_warnings():
            # GVars from a file are uncorrelated, so pickling them loses nothing.
            warnings.filterwarnings("ignore", "Pickling GVars")
            with _inherited_by_workers():
                futures = [pool.submit(_outcome, task, request) for task in tasks]
            yield (future.result() for future in futures)
    except BaseException:
        # Nobody waits for the fits that are under way.
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown()


@contextmanager
def _inherited_by_workers() -> Iterator[None]:
    """One thread each, so that they do not compete, and no traceback from each on Ctrl-C."""
    unset = [name for name in _THREAD_LIMITS if name not in os.environ]
    set_mask = getattr(signal, "pthread_sigmask", None)  # Windows has none.
    mask = set_mask and set_mask(signal.SIG_BLOCK, [signal.SIGINT])
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]
        if set_mask:
            set_mask(signal.SIG_SETMASK, mask)
