"""The flags, and how their text becomes the library's options."""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NoReturn

from ..average.tower_prior import METHODS, gap_priors
from ..limits import MAX_TIMES
from ..ode.tolerances import TIME_TOLERANCE
from ..options import RESAMPLINGS, WEIGHTS, Options
from ..readers.example import EXAMPLE_FILE
from ..readers.request import FIELDS, LAYOUTS
from ..version import __version__

PROGRAM = "lsqfit-ode"

_DESCRIPTION = """\
Masses and amplitudes of lattice correlators by the ODE method (arXiv:1907.09926),
without priors or starting values. Whatever you do not set is chosen from the data."""

_EXAMPLES = """\
examples:
  lsqfit-ode --example --matrix                   the example data as a matrix, with the GEVP
  lsqfit-ode examples/oscillator.data             the same data in a clone, every key on its own
  lsqfit-ode mesons.h5 --key Ds --tp 64 --tmin 3 --plot Ds.png
  lsqfit-ode mesons.h5 --key PP,AP --joint --tp PP=64,AP=-64
  lsqfit-ode etab.h5 --srcs l,g,d,e --keyfmt '1s0.{s1}{s2}' --tdata 1:23
  lsqfit-ode 'run/onlinemeas.*' --key PP          one file for each configuration
  lsqfit-ode 'C_{src}_{snk}.dat'                  one file for each element of a matrix
  lsqfit-ode etas-Ds.h5 --source etas --sink Ds --three-point 3ptT15=15,3ptT16=16
  lsqfit-ode many.h5 --key 'pion/*' --jobs 8 --output pions.json

exit status: 0 if all went well, 1 for bad input or if any key failed, 2 for a bad command line"""


_OF_THE_SINGLE_FIT = (
    *("order", "weights", "errors", "digits", "delta_r", "delta_i"),
    *("amplitude_derivatives", "condition"),
)
"""Options whose effect is seen in the single fit, so that giving one shows that fit."""


class UsageError(Exception):
    """A command line that cannot be understood."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {PROGRAM} --help)")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The flags, with those that others imply."""
    parser = make_parser()
    arguments = parser.parse_args(argv)
    if arguments.example:
        if arguments.files:
            parser.error("--example stands for a file: give one or the other")
        arguments.files = [str(EXAMPLE_FILE)]
    if not arguments.files:
        parser.error("give a FILE, or --example to try the example data")
    if arguments.output is not None and arguments.output.lower().endswith(".json"):
        arguments.json = True
    if any(name in arguments for name in _OF_THE_SINGLE_FIT):
        arguments.details = True
    return arguments


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        usage="%(prog)s FILE [FILE ...] [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="*",
        help="text, HDF5, .npy, .npz, pyerrors JSON, or the output of MILC, Chroma, Hadrons or "
        "tmLQCD, also gzipped; several files, or a pattern with *, hold a configuration each",
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    _add_input(parser)
    _add_analysis(parser)
    _add_three_point(parser)
    _add_output(parser)
    _add_library_options(parser)
    return parser


def library_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that were given, checked before any file is read."""
    given = {f.name: getattr(arguments, f.name) for f in fields(Options) if f.name in arguments}
    Options(**given)
    return given


def average_options(arguments: argparse.Namespace) -> dict[str, Any] | None:
    given = {name: getattr(arguments, name) for name in ("method", "gap", "spacing")}
    gap_priors(**given)
    return given if arguments.average else None


def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add(
        "--key",
        action="append",
        help="the correlators to read, by default all; repeat it, use commas, or a pattern with *",
    )
    add("--example", action="store_true", help="read the example data in place of a file")
    add("--list", action="store_true", help="list the keys, and fit nothing")
    add("--layout", choices=LAYOUTS, help="what a row is, where the file does not say")
    add("--fields", help=f"what the columns hold, as in config,t,value; from {', '.join(FIELDS)}")


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("analysis (by default each key is fitted on its own)")
    together = group.add_mutually_exclusive_group().add_argument
    together("--joint", action="store_true", help="fit the keys together, with shared masses")
    together(
        "--matrix",
        action="store_true",
        help="fit them as a source x sink matrix, with the GEVP beside it; --srcs implies this",
    )
    add = group.add_argument
    add("--t0", type=_number, metavar="T", help="the reference time of the GEVP")
    add("--ts", type=_number, metavar="T", help="the time at which the GEVP numbers its states")
    add("--shift", action=argparse.BooleanOptionalAction, help="let the GEVP use C(t) - C(t + 1)")
    add(
        "--average",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="compute the model average, which is the result to quote (the default)",
    )
    add("--method", choices=METHODS, default=METHODS[0], help="what it averages over")
    add("--gap", type=_estimate, metavar="X", help="E1 - E0 if you know it, as in 0.25(3)")
    add("--spacing", type=_estimate, metavar="X", help="the typical gap above, if you know it")
    add("--jobs", type=_count, default=1, metavar="N", help="fit N keys at a time")


def _add_three_point(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("matrix elements").add_argument
    add(
        "--three-point",
        action="append",
        type=_separations,
        metavar="KEY=T,...",
        help="the three-point keys of a current, and their separations; repeat it for each current",
    )
    add(
        "--source",
        metavar="KEY,...",
        help="the two-point function at the source, then any others that share its states",
    )
    add("--sink", metavar="KEY,...", help="those at the sink, if they differ")
    add("--margin", type=_sources, metavar="T[,T]", help="the least distances from source and sink")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--details", action="store_true", help="show the single fit under the result to quote")
    add("--json", action="store_true", help="print JSON in place of tables")
    add("-o", "--output", metavar="FILE", help="write the results there; a .json file gets JSON")
    add("--plot", metavar="FILE", help="draw the fits into a .png, .pdf or .svg file")


def _add_library_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "options of initial_fit (times and --multiplicity also take KEY=VALUE,KEY=VALUE)"
    )

    def add(name: str, text: str, **how: Any) -> None:
        flags = dict.fromkeys(["--" + name.replace("_", "-"), "--" + name])
        group.add_argument(*flags, dest=name, default=argparse.SUPPRESS, help=text, **how)

    time = {"type": _by_key(_number), "metavar": "T"}
    whole = {"type": int, "metavar": "N"}
    add(
        "tp",
        "T if periodic, -T if antiperiodic, none without a backward signal, or auto",
        type=_by_key(_number_or_word),
        metavar="T",
    )
    add(
        "symmetric",
        "whether backward states share the forward masses; for baryons they do not",
        action=argparse.BooleanOptionalAction,
    )
    add("tdata", "the times of the entries", type=_by_key(_times), metavar="FIRST:LAST[:STEP]")
    add("tmin", "the first time of the window", **time)
    add("tmax", "its last time", **time)
    add("order", "the number of roots", **whole)
    add("weights", "of the ODE's residuals; the last three are the paper's", choices=WEIGHTS)
    add("resampled", "the rows are events already", choices=RESAMPLINGS)
    add("errors", "how errors are propagated", choices=("linear", *RESAMPLINGS))
    add("seed", "of a bootstrap", **whole)
    add("nboot", "its number of events", **whole)
    add(
        "binsize", "plain bins of N configurations; by default, overlapping bins as needed", **whole
    )
    add("nconf", "the number of samples behind means with errors", **whole)
    add("svdcut", "as in lsqfit, none or auto", type=_number_or_word, metavar="CUT")
    add("digits", "the working precision", **whole)
    add("delta_r", "the paper's tolerance for multiple poles", type=_number, metavar="X")
    add("delta_i", "the paper's tolerance for real masses", type=_number, metavar="X")
    add("amplitude_derivatives", "fit amplitudes to the derivatives too", action="store_true")
    add("condition", "show the condition numbers", action="store_true")
    add("srcs", "the sources of a matrix", type=_words, metavar="A,B,...")
    add("keyfmt", "how a key is made of two sources; by default {s1}{s2}", metavar="FORMAT")
    add("snks", "its sinks, where they are not the sources", type=_words, metavar="A,B,...")
    add(
        "oscillating",
        "ask for oscillating states, or rule them out",
        action=argparse.BooleanOptionalAction,
    )
    add(
        "thermal",
        "ask for a thermal term below the ground state, or rule such terms out",
        action=argparse.BooleanOptionalAction,
    )
    add(
        "multiplicity", "2 if every state is (A + B t) exp(-M t)", type=_by_key(_count), metavar="N"
    )
    add("tsrc", "the time of the source, or one for each sample", type=_sources, metavar="T,...")
    add("axes", "what each axis of an array is, as in sample,time,key", metavar="NAMES")


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number")
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _estimate(text: str) -> float | str:
    return text if "(" in text else _number(text)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _number_or_word(text: str) -> float | str | None:
    words = {"none": None, "auto": "auto"}
    try:
        return words[text.lower()] if text.lower() in words else _number(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, none or auto") from None


def _times(text: str) -> list[float]:
    if ":" not in text:
        return [_number(word) for word in _words(text)]
    first, last, *rest = map(_number, text.split(":"))
    step = rest[0] if rest else 1
    steps = (last - first) / step if step > 0 and len(rest) < 2 else -1
    if not 0 < steps < MAX_TIMES:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not FIRST:LAST or FIRST:LAST:STEP, rising, with 2 to {MAX_TIMES} times"
        )
    return [first + step * index for index in range(int(steps + TIME_TOLERANCE) + 1)]


def _sources(text: str) -> float | list[float]:
    times = [_number(word) for word in _words(text)]
    return times[0] if len(times) == 1 else times


def _separations(text: str) -> dict[str, float]:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=SEPARATION,KEY=SEPARATION")
    return _by_key(_number)(text)


def _by_key(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    def by_key(text: str) -> Any:
        if "=" not in text:
            return convert(text)
        entries = [entry.rpartition("=") for entry in text.split(",")]
        if not all(key for key, _, _ in entries):
            raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE,KEY=VALUE")
        return {key: convert(value) for key, _, value in entries}

    return by_key
