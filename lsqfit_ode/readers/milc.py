"""MILC's correlator files: blocks of metadata between --- and ..., each correlator's rows below."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..exceptions import ODEError
from ..ode.linalg import all_finite
from .cells import check_last_number, excerpt, find_separator, parse_rows
from .numbering import with_integers
from .request import Request
from .samples import samples_of

_KEY = re.compile(r'^[ \t"]*correlator_key:', re.MULTILINE)
_ENTRY = re.compile(r"(\w+):[\s,;]*(.*)")
_PLACE = re.compile(r"source_(?:t0|origin)$")

Block = tuple[int, dict[str, str], dict[int, str]]
"""A block has its first line, its metadata, and its rows by their lines."""


def is_milc(text: str) -> bool:
    return "correlator_key:" in text and bool(_KEY.search(text))


def read_milc(text: str, request: Request) -> dict[str, Any]:
    request.forbid("MILC's correlator files", "layout", "fields")
    measured, runs, sources = defaultdict(list), defaultdict(list), defaultdict(list)
    header: dict[str, str] = {}
    last = text.count("\n") + 1
    for line, entries, rows in _blocks(text):
        key = entries.get("correlator_key")
        if not key and (rows or "correlator" in entries):
            raise ODEError(
                f"line {line}: this correlator has no correlator_key, so the file is cut off or "
                "damaged: mend or remove the block"
            )
        if not key or "JobID" in entries:
            header = entries
        if not key:
            continue
        trajectory = [header[name] for name in ("series", "trajectory") if name in header]
        runs[key].append((header.get("JobID"), with_integers(trajectory)))
        sources[key].append(" ".join(header[name] for name in header if _PLACE.search(name)))
        if request.keys.wants_part_of(key, request.stem):
            measured[key].append(_values(line, rows, key, header))
            if last in rows:
                lines = list(rows.values())
                check_last_number(lines, last, find_separator(lines), request.warnings)
    counts = {len(values): key for key, values in measured.items()}
    if len(counts) > 1:
        few = min(counts)
        many = max(counts)
        request.warnings.append(
            f"{counts[few]!r} was measured {few} times and {counts[many]!r} {many} times, so a job "
            "may have stopped early: their rows need not pair, so fit them separately"
        )
    correlators = {}
    for key, values in measured.items():
        if len({row.tobytes() for row in values}) < len(values) and any(map(np.any, values)):
            request.warnings.append(
                f"{key!r} has the same values twice, as after a job that ran again: remove the "
                "copies"
            )
        # MILC names no source for a baryon, so it takes those of a meson from the same jobs.
        donor = next((k for k in (key, *runs) if sources[k][0] and runs[k] == runs[key]), key)
        labels = _configurations(runs[key], sources[donor], request)
        correlators[key] = samples_of(key, values, labels, request)
        if len(runs) == 1:
            request.also_known_as(request.stem, key, correlators[key])
    return correlators


def _blocks(text: str) -> list[Block]:
    blocks: list[Block] = []
    in_metadata = False
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.strip().rstrip(",; \t")
        if line.strip('"') in ("---", "..."):
            if in_metadata := "-" in line:
                blocks.append((number, {}, {}))
        elif not blocks:
            if _KEY.match(line):
                raise ODEError(f"line {number}: the start of the file is lost: copy it again")
        elif in_metadata:
            if entry := _ENTRY.match(line.replace('"', "")):
                blocks[-1][1].setdefault(*entry.groups())
        elif line and not line.startswith("#"):
            blocks[-1][2][number] = line
    return blocks


def _values(start: int, rows: dict[int, str], key: str, header: dict[str, str]) -> np.ndarray:
    sizes = re.findall("[0-9]{1,9}", header.get("lattice_size", ""))
    length = int(sizes[-1]) if len(sizes) == 4 else max(len(rows), 2)
    lines = np.array(list(rows))
    texts = list(rows.values())
    columns = (
        parse_rows(texts, lines, find_separator(texts)).numbers.T if rows else np.empty((3, 0))
    )
    if len(columns) != 3 or not all_finite(columns):
        raise ODEError(
            f"line {lines[0]} is {excerpt(texts[0])}, but MILC's rows are a time, a real and an "
            "imaginary part: mend the block"
        )
    times, real, imaginary = columns
    wrong = lines[times != np.arange(len(times))]
    if len(wrong) or len(times) != length:
        raise ODEError(
            f"line {min(wrong, default=max(rows, default=start))}: {key!r} does not run over t = "
            f"0…{length - 1}, so the file is cut off or damaged: complete or remove that "
            "configuration"
        )
    return real + 1j * imaginary


def _configurations(runs: list[Any], sources: list[str], request: Request) -> Sequence[Any]:
    """The job, the trajectory and the place of the source tell each measurement's configuration."""
    jobs, trajectories = zip(*runs)
    if len(set(trajectories)) > 1:
        return trajectories
    if request.axes or (len(set(sources)) == 1 and any(sources)):
        return range(len(runs))  # The same source again means another configuration.
    if request.one_configuration:
        return [0] * len(runs)
    # A configuration starts with each job, and where a source comes again.
    labels = []
    first = 0
    for index, (job, source) in enumerate(zip(jobs, sources)):
        if job != jobs[first] or (source in sources[first:index] if source else not job):
            first = index
        labels.append(first)
    if any(sources) or len(set(labels)) < len(labels):
        cause = (
            "the source moves" if any(sources) else "the file does not say where its sources are"
        )
        request.warnings.append(
            f"{cause}, and {len(labels)} measurements are read as {len(set(labels))} "
            "configurations: a new one starts with each JobID, or where a source comes again. Give "
            "axes='sample,time' if each is a configuration, or axes='repeat,time' if all are on one"
        )
    return labels
