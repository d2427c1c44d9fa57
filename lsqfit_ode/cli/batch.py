"""Work through the tasks, here or in several processes. A failure loses only its own task."""

import argparse
import os
import signal
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext
from functools import partial
from multiprocessing import active_children, get_context

from ..exceptions import ODEError
from ..options import Options
from ..pool import Job, each_result
from ..undocumented import close_result_pipe
from .analysis import Outcome, outcome_of
from .tasks import Task

_KILLED = "its process was killed, perhaps for lack of memory"
_THREAD_LIMITS = {"OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"}


def outcomes(
    tasks: list[Task], arguments: argparse.Namespace
) -> Generator[tuple[str, Outcome | str], None, None]:
    """Yield the name of each task with its outcome or the text of its error, as they finish.

    A process that dies breaks its pool. The next task then runs alone, to find the culprit.
    """

    def job(task: Task) -> Job:
        data, options = task.loaded()
        work = partial(outcome_of, task.name, task.matrix, arguments)
        return task.name, data, Options(**options), work

    waiting = {task.name: task for task in tasks}
    if arguments.like is not None:
        ((name, first),) = each_result([job(waiting.pop(arguments.like))], None)
        arguments.reference = getattr(first, "average", None)
        if not arguments.reference:
            raise ODEError(
                f"--like needs the average of {name}: {getattr(first, 'warnings', first)}"
            )
        yield name, first
    workers = min(arguments.jobs, len(tasks))
    alone = False
    while batch := list(waiting.values())[: 1 if alone else None]:
        with (
            _pool(min(workers, len(batch))) if workers > 1 else nullcontext() as pool,
            closing(each_result(map(job, batch), pool)) as answers,
        ):
            for name, answer in answers:
                if isinstance(answer, BrokenExecutor):
                    if not alone:
                        continue
                    answer = _KILLED
                del waiting[name]
                yield name, answer if isinstance(answer, Outcome) else str(answer)
        alone = not alone


@contextmanager
def _pool(workers: int) -> Iterator[Executor]:
    """After an interrupt, nobody waits for running fits."""
    others = active_children()
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        try:
            _start(pool, workers)
            yield pool
        except BaseException:
            for worker in active_children():
                if worker not in others:
                    worker.kill()
            close_result_pipe(pool)
            raise


def _start(pool: Executor, workers: int) -> None:
    """Workers get one thread each, and do not see Ctrl-C, which would print their tracebacks.

    They inherit both from this process, which is set so only while they start.
    """
    with ExitStack() as undo:
        if set_mask := getattr(signal, "pthread_sigmask", None):  # Windows has none.
            undo.callback(set_mask, signal.SIG_SETMASK, set_mask(signal.SIG_BLOCK, [signal.SIGINT]))
        for name in _THREAD_LIMITS.difference(os.environ):
            os.environ[name] = "1"
            undo.callback(os.environ.pop, name)
        for _ in range(workers):
            pool.submit(int)  # Each job that finds no idle worker starts one.
