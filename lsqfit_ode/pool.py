"""Analyses on an executor that may break down, be closed, or cancel them."""

from collections.abc import Callable, Generator, Hashable, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from queue import Empty, SimpleQueue
from typing import Any

import gvar as gv

from .exceptions import ODEError
from .matrix.problem import Problem
from .options import Options
from .threads import numerics
from .transport import packed, unpacked

_LOOK_AGAIN = 0.5
"""Jobs are polled after so many seconds, since not every executor says that it cancels one."""

Job = tuple[Hashable, Any, Options, Callable[[Problem], Any]]
"""A job is a key, its data, the options of that data, and what is to be done with it."""


def each_result(jobs: Iterable[Job], executor: Executor | None) -> Generator[Any, None, None]:
    """Yield each key with its result or its `ODEError`, as they finish here or on the executor.

    A sound job that the executor gives up has a `BrokenExecutor` instead. Closing the generator
    cancels the jobs that have not begun.
    """
    pending: dict[Future[bytes], tuple[Hashable, Problem]] = {}
    finished: SimpleQueue[Future[bytes]] = SimpleQueue()
    try:
        for key, data, options, solve in jobs:
            problem = data if isinstance(data, ODEError) else attempt(Problem, data, options)
            if isinstance(problem, ODEError):
                yield key, problem
            elif executor is None:
                yield key, attempt(solve, problem)
            else:
                try:
                    parcel = packed((problem, solve), problem.source.cov, (), {})
                    # Workers that are forked now must not inherit a limit on BLAS threads.
                    future = executor.submit(_work, parcel)
                except Exception as error:
                    yield key, BrokenExecutor(_summary(error))
                    continue
                pending[future] = key, problem
                future.add_done_callback(finished.put)
            while not finished.empty():
                future = finished.get()
                yield _received(future, *pending.pop(future))
        while pending:
            try:
                done = [finished.get(timeout=_LOOK_AGAIN)]
            except Empty:
                done = [future for future in pending if future.done()]
            for future in pending.keys() & done:
                yield _received(future, *pending.pop(future))
    finally:
        for future in pending:
            # Ctrl-C also breaks a process pool, which then fails all of its jobs. Before Python
            # 3.12 it stumbles over a cancelled one, and never shuts down.
            future.set_exception = lambda exception: None  # type: ignore[method-assign]
            future.cancel()


def _work(parcel: bytes) -> bytes:
    """A job gets a gvar factory of its own, which is then freed and leaves other threads alone."""
    cov = gv.gvar_factory().cov
    (problem, solve), received = unpacked(parcel, cov, ())
    with numerics():
        try:
            result = solve(problem)
        except ODEError as error:
            # A refusal is returned, since engines log a raised one as a crash.
            result = error
        return packed(result, cov, _shared_parts(problem), received)


def _shared_parts(problem: Problem) -> list[Any]:
    """Return what need not travel back."""
    return [problem.source, problem.source.measurements]


def _received(future: Future[bytes], key: Hashable, problem: Problem) -> tuple[Hashable, Any]:
    def result() -> Any:
        try:
            return unpacked(future.result(), problem.source.cov, _shared_parts(problem))[0]
        except (BrokenExecutor, CancelledError) as error:
            return BrokenExecutor(_summary(error))

    return key, attempt(result)


def attempt(step: Callable[..., Any], *arguments: Any) -> Any:
    """Return its result, or an `ODEError` for whatever stopped it."""
    try:
        with numerics():
            return step(*arguments)
    except ODEError as error:
        # Its frames would keep the work arrays alive.
        return error.with_traceback(None)
    except Exception as error:
        refusal = ODEError(f"the fit did not finish ({_summary(error)}): analyse this data alone")
        refusal.__cause__ = error
        return refusal


def _summary(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".partition("\n")[0].rstrip(":. ")
