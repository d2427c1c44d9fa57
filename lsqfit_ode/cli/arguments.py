"""The flags, and how their text becomes the library's options."""

import math
import sys
from argparse import (
    SUPPRESS,
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
    RawDescriptionHelpFormatter,
)
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from ..average import assumptions
from ..average.assumptions import METHODS, Assumptions
from ..exceptions import ODEError
from ..limits import MAX_TIMES
from ..ode.tolerances import TIME_TOLERANCE
from ..options import NAMES, RESAMPLINGS, WEIGHTS, Options
from ..readers.example import EXAMPLE_FILE
from ..readers.request import FIELDS, LAYOUTS
from ..version import __version__

PROGRAM = "lsqfit-ode"

OF_THE_GEVP = ("t0", "ts", "shift")
OF_THE_BOUNDS = ("threshold", "count", "sigmas")

_OF_THE_SINGLE_FIT = (
    *("order", "weights", "errors", "digits", "delta_r", "delta_i"),
    *("amplitude_derivatives", "condition"),
)
"""The effect of these options is seen in the single fit, so that giving one shows that fit."""

_DESCRIPTION = """\
Masses and amplitudes of lattice correlators by the ODE method (arXiv:1907.09926),
without starting values. Whatever you do not set is chosen from the data."""

_EXAMPLES = """\
examples:
  lsqfit-ode --example --matrix                   the example data as a matrix, with the GEVP
  lsqfit-ode pion.dat xi.dat --output masses.tex --plot masses.pdf
  lsqfit-ode mesons.h5 --key Ds --tp 64 --tmin 3 --plot Ds.png
  lsqfit-ode mesons.h5 --key PP,AP --joint --tp PP=64,AP=-64
  lsqfit-ode etab.h5 --srcs l,g,d,e --keyfmt '1s0.{s1}{s2}' --tdata 1:23
  lsqfit-ode 'run/onlinemeas.*' --key PP          one file for each configuration
  lsqfit-ode '{key}_correl.dat'                   one file for each hadron
  lsqfit-ode 'C_{src}_{snk}.dat'                  one file for each element of a matrix
  lsqfit-ode etas-Ds.h5 --source etas --sink Ds --three-point 3ptT15=15,3ptT16=16
  lsqfit-ode many.h5 --key 'pion/*' --jobs 8 --output pions.json

exit status: 0 if all went well, 1 for bad input or if any key failed, 2 for a bad command line"""


class UsageError(Exception):
    """The command line cannot be understood."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {PROGRAM} --help)")


def parse(argv: Sequence[str] | None) -> Namespace:
    """Return the flags, with those that others imply. They are checked before any file is read."""
    parser = make_parser()
    arguments = parser.parse_args(argv)
    if arguments.example == bool(arguments.files):
        parser.error("give either a FILE, or --example to try the example data")
    arguments.files = arguments.files or [str(EXAMPLE_FILE)]
    arguments.format = ".json" if arguments.json else Path(arguments.output or "").suffix.lower()
    arguments.reference = None  # It becomes the average of the key that --like names.
    arguments.details |= bool(given(arguments, _OF_THE_SINGLE_FIT))
    try:
        Options(**given(arguments, NAMES))
        Assumptions.checked(arguments.method, **given(arguments, assumptions.NAMES))
    except ODEError as error:
        raise UsageError(str(error)) from None
    _check_combination(arguments, parser)
    return arguments


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names if name in arguments}


_NEEDS = {
    "--three-point": ["--source"],
    "--source": ["--three-point"],
    "--sink": ["--three-point"],
    "--margin": ["--three-point"],
    "--keyfmt": ["--matrix", "--srcs"],
    "--count": ["--threshold"],
    "--sigmas": ["--threshold"],
}
"""Each flag needs one of these others."""

_EXCLUDES = {
    "--three-point": [
        *("--joint", "--matrix", "--no-average", "--method", "--like", "--threshold"),
        *("--t0", "--ts", "--shift"),
    ],
    "--joint": ["--matrix", "--srcs"],
    "--like": ["--no-average", "--method"],
}


def _check_combination(arguments: Namespace, parser: ArgumentParser) -> None:
    used = {
        _flag(name) for name, value in vars(arguments).items() if value != parser.get_default(name)
    }
    if not arguments.average:
        used.add("--no-average")
    for flag in sorted(used):
        if flag in _NEEDS and used.isdisjoint(_NEEDS[flag]):
            raise UsageError(f"{flag} needs {' or '.join(_NEEDS[flag])}")
        if clash := used.intersection(_EXCLUDES.get(flag, ())):
            raise UsageError(f"{flag} has no use for {min(clash)}: leave one out")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return int(value) if value.is_integer() and abs(value) <= sys.maxsize else value
    raise ArgumentTypeError(f"{text!r} is not a number")


def _estimate(text: str) -> float | str:
    return text if "(" in text else _number(text)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _number_or_word(text: str) -> float | str | None:
    match text.lower():
        case "none":
            return None
        case "auto":
            return "auto"
    return _number(text)


def _numbers(text: str) -> list[float]:
    return list(map(_number, _words(text)))


def _times(text: str) -> list[float]:
    if ":" not in text:
        return _numbers(text)
    first, last, *rest = map(_number, text.split(":"))
    step, *surplus = rest or [1]
    if surplus or not first < last < first + step * MAX_TIMES:
        raise ArgumentTypeError(
            f"{text!r} is not FIRST:LAST or FIRST:LAST:STEP, rising, with 2 to {MAX_TIMES} times"
        )
    return [
        first + step * index for index in range(int((last - first) / step + TIME_TOLERANCE) + 1)
    ]


def _sources(text: str) -> float | list[float]:
    times = _numbers(text)
    return times[0] if len(times) == 1 else times


def _separations(text: str) -> dict[str, float]:
    if "=" not in text:
        raise ArgumentTypeError(f"{text!r} is not KEY=SEPARATION,KEY=SEPARATION")
    return _by_key(_number)(text)


def _by_key(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    def by_key(text: str) -> Any:
        if "=" not in text:
            return convert(text)
        entries = [entry.rpartition("=") for entry in text.split(",")]
        if not all(key for key, _, _ in entries):
            raise ArgumentTypeError(f"{text!r} is not KEY=VALUE,KEY=VALUE")
        return {key: convert(value) for key, _, value in entries}

    return by_key


_ON = {"action": "store_true", "default": False}
_ON_OR_OFF = {"action": BooleanOptionalAction}
_TEXT = {"metavar": "TEXT", "default": None}
_REPEATED = {"action": "append", "default": None}
_NUMBER = {"type": _number, "metavar": "X"}
_ESTIMATE = {"type": _estimate, "metavar": "X"}
_WHOLE = {"type": int, "metavar": "N"}
_BY_KEY = {"type": _by_key(_number), "metavar": "X"}
_TIMES = {"type": _sources, "metavar": "T,..."}
_NAMES = {"type": _words, "metavar": "A,B,..."}

_FLAGS: dict[str, dict[str, tuple[dict[str, Any], str]]] = {
    "input": {
        "key": (_REPEATED, "the correlators to read; repeat it, use commas, or a pattern with *"),
        "example": (_ON, "read the example data in place of a file"),
        "list": (_ON, "list the keys, and fit nothing"),
        "layout": ({"choices": LAYOUTS}, "what a row is, if the file is unclear"),
        "fields": (_TEXT, f"what the columns hold, as in config,t,value; from {', '.join(FIELDS)}"),
    },
    "output": {
        "output": (_TEXT, "write the results into this file, which may be .json, .csv or .tex"),
        "plot": (_TEXT, "draw the fits into this .png, .pdf or .svg file"),
        "details": (_ON, "show the single fit under the result to quote"),
        "json": (_ON, "print JSON in place of tables"),
    },
    "analysis (by default each key is fitted on its own)": {
        "joint": (_ON, "fit the keys together, with shared masses"),
        "matrix": (_ON, "fit them as a source x sink matrix, with its GEVP; --srcs implies this"),
        "t0": (_NUMBER, "the reference time of the GEVP"),
        "ts": (_NUMBER, "the time at which the GEVP numbers its states"),
        "shift": (_ON_OR_OFF, "let the GEVP use C(t) - C(t + 1)"),
        "jobs": ({"type": _count, "default": 1, "metavar": "N"}, "fit N keys at a time"),
    },
    "the model average, which is the result to quote": {
        "average": (_ON_OR_OFF | {"default": True}, "compute it (the default)"),
        "method": ({"choices": METHODS, "default": "towers"}, "what it averages over"),
        "gap": (_ESTIMATE, "E1 - E0 if you know it, as in 0.25(3)"),
        "spacing": (_ESTIMATE, "the typical gap above, if you know it"),
        "hidden_states": (_NUMBER, "the probability of states below the first excited one found"),
        "prior_width": (_NUMBER, "a factor on the widths of all assumed gaps and amplitudes"),
        "extra_states": (_WHOLE, "the number of unresolved states in each tower"),
        "positive": (_ON_OR_OFF, "whether the amplitudes of a tower have one sign"),
        "like": (_TEXT, "the key whose unresolved states all others resemble, for splittings"),
    },
    "bounds from positivity, which check the average without priors": {
        "threshold": (_BY_KEY, "the energy below which only COUNT levels lie; it may be by key"),
        "count": ({"type": _count}, "that number of levels, by default 1"),
        "sigmas": (_NUMBER, "the confidence of the intervals, by default 2"),
    },
    "matrix elements": {
        "three_point": (
            _REPEATED | {"type": _separations, "metavar": "KEY=T,..."},
            "the three-point keys of a current, and their separations; repeat it for each current",
        ),
        "source": (_TEXT, "the two-point key at the source, then others that share its states"),
        "sink": (_TEXT, "those at the sink, if they differ"),
        "margin": (_TIMES, "the least distances from source and sink"),
    },
    "options of initial_fit (times and --multiplicity also take KEY=VALUE,KEY=VALUE)": {
        "tp": (
            _NUMBER | {"type": _by_key(_number_or_word)},
            "T if periodic, -T if antiperiodic, none without a backward signal, or auto",
        ),
        "symmetric": (_ON_OR_OFF, "whether backward states have the forward masses, as mesons do"),
        "tdata": (
            {"type": _by_key(_times), "metavar": "FIRST:LAST[:STEP]"},
            "the times of the entries",
        ),
        "tmin": (_BY_KEY, "the first time of the window"),
        "tmax": (_BY_KEY, "its last time"),
        "oscillating": (_ON_OR_OFF, "ask for oscillating states, or rule them out"),
        "thermal": (_ON_OR_OFF, "ask for a thermal term below the ground state, or rule it out"),
        "multiplicity": (_WHOLE | {"type": _by_key(_count)}, "2 if states are (A + B t) exp(-M t)"),
        "tsrc": (_TIMES, "the time of the source, or one for each sample"),
        "axes": ({}, "what each axis of an array is, as in sample,time,key"),
        "srcs": (_NAMES, "the sources of a matrix"),
        "snks": (_NAMES, "its sinks, where they are not the sources"),
        "keyfmt": ({}, "how a key is made of two sources; by default {s1}{s2}"),
        "binsize": (_WHOLE, "plain bins of N configurations; by default, bins are chosen"),
        "nconf": (_WHOLE, "the number of samples behind means with errors"),
        "svdcut": ({"type": _number_or_word}, "as in lsqfit, none or auto"),
        "resampled": ({"choices": RESAMPLINGS}, "the rows are events already"),
        "errors": ({"choices": ("linear", *RESAMPLINGS)}, "how errors are propagated"),
        "seed": (_WHOLE, "that of a bootstrap"),
        "nboot": (_WHOLE, "its number of events"),
        "order": (_WHOLE, "the number of roots"),
        "weights": ({"choices": WEIGHTS}, "of the ODE's residuals; the last three are the paper's"),
        "digits": (_WHOLE, "the working precision"),
        "delta_r": (_NUMBER, "the paper's tolerance for multiple poles"),
        "delta_i": (_NUMBER, "the paper's tolerance for real masses"),
        "amplitude_derivatives": ({"action": "store_true"}, "fit amplitudes to derivatives too"),
        "condition": ({"action": "store_true"}, "show the condition numbers"),
    },
}
"""Each flag has the way it is parsed, and its help. One without a default may be absent."""


def make_parser() -> ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        usage="%(prog)s FILE [FILE ...] [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="*",
        help="text, HDF5, .npy, .npz, pyerrors JSON, or the output of MILC, Chroma, Hadrons or "
        "tmLQCD, also gzipped; several files, or a pattern, hold a hadron or a configuration each",
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    for title, flags in _FLAGS.items():
        group = parser.add_argument_group(title, argument_default=SUPPRESS)
        for name, (how, text) in flags.items():
            spellings = dict.fromkeys([_flag(name), "-o" if name == "output" else f"--{name}"])
            group.add_argument(*spellings, help=text, **how)
    return parser
