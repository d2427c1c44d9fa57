"""The course of one run: read, fit, report, and the exit status."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext, suppress
from typing import Any, TextIO

from tqdm import tqdm

from ..average import assumptions
from ..data.layout import forms_matrix
from ..exceptions import ODEWarning
from ..many import shared_warnings
from ..readers.paths import matching_files
from ..results.tables import Table, key_text, printable
from ..version import __version__
from .analysis import Outcome, explain, matrix_elements
from .arguments import PROGRAM, UsageError, given, parse
from .batch import outcomes
from .exports import csv_text, latex_text
from .output import check_destination, check_figure, uninterrupted, write_figure, write_whole
from .records import jsonable
from .report import SECOND_LOOK, content_of, overview_table
from .tasks import Task, make_tasks, read_input

_JSON_FORMAT = 1

_MATRIX_HINT = "\nThese keys form a matrix: --matrix fits them together, and resolves more states."

_INTERRUPTED = 130
_PIPE_CLOSED = 141
"""A shell gives these statuses to SIGINT and SIGPIPE."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or with those of the process; return its status."""
    try:
        with warnings.catch_warnings(record=True, action="always", category=ODEWarning) as caught:
            return _run(parse(argv), caught)
    except UsageError as error:
        _complain(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        _complain("error: interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        _complain(f"error: {explain(error)}")
        return 1


def _run(arguments: argparse.Namespace, caught: list[warnings.WarningMessage]) -> int:
    """Only those of reading are taken from the `caught` warnings, since results hold their own."""
    taken = list(matching_files(arguments.files))
    for path in (arguments.output, arguments.plot):
        if path is not None:
            check_destination(path, taken)
            taken.append(path)
    data, options = read_input(arguments)
    notes = [str(one.message) for one in caught if one.category is ODEWarning]
    if not arguments.average and (unused := given(arguments, assumptions.NAMES)):
        notes.append(f"--no-average has no use for {', '.join(unused)}: leave one of them out")
    for note in notes:
        _complain(f"warning: {note}")
    if arguments.list:
        keys = {key_text(key): content_of(data[key]) for key in data}
        rows = [{"key": key, **keys[key]} for key in keys]
        table = Table(list(rows[0]), [list(row.values()) for row in rows])
        _deliver(arguments, [table], rows, [], results={}, errors={}, warnings=notes, keys=keys)
        return 0
    tasks = [] if arguments.three_point else make_tasks(data, options, arguments)
    if arguments.plot:
        check_figure(arguments.plot, len(tasks or arguments.three_point))
    good, errors, unfinished = (
        _work(tasks, arguments) if tasks else (matrix_elements(data, options, arguments), {}, [])
    )
    with uninterrupted() if arguments.output else nullcontext():
        _report(good, errors, unfinished, tasks, notes, forms_matrix(data), arguments)
    if unfinished:
        return _INTERRUPTED
    if arguments.plot and good:
        write_figure(arguments.plot, good)
    return 1 if errors else 0


def _work(
    tasks: list[Task], arguments: argparse.Namespace
) -> tuple[dict[str, Outcome], dict[str, str], list[str]]:
    """Return the outcomes, the errors, and the names that an interrupt has left unfinished.

    They come in the order of the tasks, and each is shown as soon as it is its turn.
    """
    ready: dict[str, Outcome | str] = {}
    waiting = [task.name for task in tasks]
    good, errors, unfinished = {}, {}, []

    def take(name: str) -> None:
        match ready.get(name):
            case None:
                unfinished.append(name)
            case str(error):
                errors[name] = error
                _complain(f"error: {name}: {error}")
            case Outcome() as outcome:
                good[name] = outcome
                if not (arguments.json or arguments.output):
                    _show(outcome.report + ("\n\n" if len(tasks) > 1 else "\n"), sys.stdout)

    # A bar of one fit says nothing, and in a log it would bury the messages.
    is_hidden = len(tasks) < 2 or not sys.stderr.isatty()
    with (
        suppress(KeyboardInterrupt),
        closing(outcomes(tasks, arguments)) as each,
        tqdm(each, total=len(tasks), unit="fit", leave=False, disable=is_hidden) as bar,
    ):
        for name, outcome in bar:
            ready[name] = outcome
            while waiting and waiting[0] in ready:
                take(waiting.pop(0))
    for name in waiting:
        take(name)
    return good, errors, unfinished


def _report(
    good: dict[str, Outcome],
    errors: dict[str, str],
    unfinished: list[str],
    tasks: list[Task],
    notes: list[str],
    is_matrix: bool,
    arguments: argparse.Namespace,
) -> None:
    """Show all that `_work` has not. A file gets the messages too, as it outlives the terminal."""
    rows = [
        {"key": name, **row} | ({"remark": SECOND_LOOK} if outcome.warnings else {})
        for name, outcome in good.items()
        for row in outcome.rows
    ]
    rows += [{"key": name, "remark": "failed"} for name in errors]
    reports = {name: good[name].report for name in good}
    messages = list(_shared_messages(good))
    differences = _differences(rows, tasks)
    entries = dict[str, Any](
        results=reports, errors=errors, warnings=notes, differences=differences
    )
    parts = list(reports.values()) if arguments.output or not tasks else []
    if len(tasks) > 1:
        parts.append(
            str(overview_table(rows, differences, arguments.average)) + is_matrix * _MATRIX_HINT
        )
    if unfinished:
        remark = f"incomplete: interrupted with {len(unfinished)} of {len(tasks)} fits to do"
        entries["incomplete"] = unfinished
        rows.append({"remark": remark})
        messages.append(f"error: the output is {remark}")
    for message in messages:
        _complain(message)
    messages += [f"warning: {note}" for note in notes]
    messages += [f"error: {name}: {text}" for name, text in errors.items()]
    if arguments.output and messages:
        parts.append("\n".join(map(printable, messages)))
    if good or (arguments.json and not arguments.output):
        _deliver(arguments, parts, rows, messages, **entries)


def _shared_messages(good: dict[str, Outcome]) -> Iterator[str]:
    """A note or a warning that many keys share comes once."""
    for kind in ("note", "warning"):
        by_key = {name: getattr(outcome, f"{kind}s") for name, outcome in good.items()}
        for text, (first, *_) in shared_warnings(by_key).items():
            yield f"{kind}: {first}{text.removeprefix(repr(first))}"


def _differences(rows: list[dict[str, Any]], tasks: list[Task]) -> dict[str, dict[str, Any]]:
    """Each key gets its ground state `E0`, `less` that of the first key of its ensemble."""
    masses = {row["key"]: row["mass"] for row in rows if row.get("state") == "E0" and "mass" in row}
    firsts: dict[Any, str] = {}
    differences = {}
    for task in tasks:
        if task.ensemble and (name := task.name) in masses:
            first = firsts.setdefault(task.ensemble, name)
            if first != name:
                differences[name] = {"less": first, "E0": masses[name] - masses[first]}
    return differences


def _deliver(
    arguments: argparse.Namespace, parts: list[Any], rows: Any, messages: list[str], **entries: Any
) -> None:
    """Write the output in the form that was asked for."""
    match arguments.format:
        case ".json":
            document = {"format": _JSON_FORMAT, "version": __version__, **entries}
            text = json.dumps(jsonable(document), indent=1, allow_nan=False) + "\n"
        case ".csv":
            text = csv_text(rows)
        case ".tex":
            text = latex_text(rows, messages)
        case _:
            text = "\n".join(map("{}\n".format, parts))
    if arguments.output is None:
        _show(text, sys.stdout)
    else:
        write_whole(arguments.output, text.encode(errors="backslashreplace"))


def _complain(message: str) -> None:
    _show(f"{PROGRAM}: {printable(message)}\n", sys.stderr)


def _show(text: str, stream: TextIO) -> None:
    """This works also where the terminal knows no Greek."""
    encoding = stream.encoding or "utf-8"
    tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), stream, end="")
    stream.flush()
