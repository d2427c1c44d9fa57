"""How often the quoted errors cover the truth, on ensembles with a known spectrum.

    python benchmarks/closure.py --trials 300 --jobs 2
    python benchmarks/closure.py --trials 300 --nconf 300 --families pion vector staggered

The second command measures the target on warnings, which is set for 300 configurations.
"""

import os

# The matrices are small: threads only slow them down. This must precede numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import hashlib
import json
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import cache, partial
from pathlib import Path
from statistics import median

import closure_families
import closure_peers
from closure_families import FAMILIES, Ensemble
from closure_variants import VARIANTS, varied
from tqdm import tqdm

import lsqfit_ode

OURS: dict[str, Callable[[Ensemble], Sequence]] = {
    "model_average": lambda drawn: lsqfit_ode.model_average(drawn.samples, **drawn.options).levels,
    "refine": lambda drawn: (
        lsqfit_ode.initial_fit(drawn.samples, **drawn.options).refine().spectrum.levels
    ),
    "initial_fit": lambda drawn: lsqfit_ode.initial_fit(drawn.samples, **drawn.options).levels,
}
PEERS: dict[str, Callable[[Ensemble], Sequence]] = {
    "corrfitter": closure_peers.corrfitter_informed,
    "corrfitter_generic": closure_peers.corrfitter_generic,
    "matrix_pencil": closure_peers.matrix_pencil,
}
METHODS = OURS | PEERS
JUDGED = "model_average"
REFERENCE = "corrfitter"
# No target depends on the other peers, so they run on one trial in this many.
SIDE_PEER_STRIDE = 2
TRIALS_PER_SEED = 1_000_000
STATE_NAMES = ("Ground state", "First excited state")
QUIET_FAMILIES = ("pion", "vector", "staggered")
QUIET_NCONF = 300


@dataclass
class Record:
    """One method on one ensemble, which `ensemble(family, seed, nconf)` reproduces."""

    family: str
    seed: int
    nconf: int
    method: str
    truth: list[float]
    means: list[float] = field(default_factory=list)
    sdevs: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: The text of an `ODEError`.
    refusal: str | None = None
    #: Any other exception. From one of our methods, it is a bug.
    crash: str | None = None
    seconds: float = 0.0

    def reports(self, state: int) -> bool:
        return state < min(len(self.means), len(self.truth))

    def pull(self, state: int) -> float:
        """A result without a finite value and error counts as infinitely far off."""
        mean, sdev = self.means[state], self.sdevs[state]
        usable = math.isfinite(mean) and 0 < sdev < math.inf
        return (mean - self.truth[state]) / sdev if usable else math.inf

    def relative_error(self, state: int) -> float:
        sdev = self.sdevs[state]
        return sdev / self.truth[state] if math.isfinite(sdev) else math.inf


@dataclass(frozen=True)
class Summary:
    """One method's figures for one state in one family; NaN where no trial gives them.

    Coverage, pull and error ratio are over the trials that report the state, warned or not.
    """

    trials: int
    reported: float
    within_1_sigma: float
    within_2_sigma: float
    silent_beyond_4_sigma: float
    median_pull: float
    error_ratio: float
    warn_or_refuse: float
    median_seconds: float


TARGETS: dict[str, tuple[str, Callable[[float], bool]]] = {
    "within_1_sigma": ("1σ ≥ 62%", lambda share: share >= 0.62),
    "within_2_sigma": ("2σ ≥ 92%", lambda share: share >= 0.92),
    "silent_beyond_4_sigma": ("silent beyond 4σ ≤ 0.5%", lambda share: share <= 0.005),
    "median_pull": ("median pull within ±0.3", lambda pull: abs(pull) <= 0.3),
    "error_ratio": ("error ratio ≤ 1.15", lambda ratio: ratio <= 1.15),
    "warn_or_refuse": ("warn or refuse < 5%", lambda share: share < 0.05),
}
COLUMNS = {
    "trials": ("trials", "d"),
    "reported": ("reported", ".0%"),
    "within_1_sigma": ("within 1σ", ".1%"),
    "within_2_sigma": ("within 2σ", ".1%"),
    "silent_beyond_4_sigma": ("silent beyond 4σ", ".1%"),
    "median_pull": ("median pull", "+.2f"),
    "error_ratio": ("error ratio", ".2f"),
    "warn_or_refuse": ("warn or refuse", ".1%"),
    "median_seconds": ("seconds", ".2f"),
}


def run_trials(
    trials: int,
    *,
    seed: int = 0,
    families: Iterable[str] = FAMILIES,
    methods: Iterable[str] = METHODS,
    nconf: int | None = None,
    variant: str | None = None,
    jobs: int = 1,
    cache_folder: Path | None = None,
    progress: bool = False,
) -> list[Record]:
    """Run `methods` on `trials` ensembles of each family. A longer run extends a shorter one."""
    tasks = [
        (family, seed * TRIALS_PER_SEED + trial) for family in families for trial in range(trials)
    ]
    run = partial(
        _run_trial, methods=tuple(methods), nconf=nconf, variant=variant, cache_folder=cache_folder
    )
    with ExitStack() as stack:
        mapper = stack.enter_context(ProcessPoolExecutor(jobs)).map if jobs > 1 else map
        results = tqdm(mapper(run, tasks), total=len(tasks), disable=not progress)
        return [record for records in results for record in records]


def run_method(method: str, drawn: Ensemble) -> Record:
    """Run one method, and keep its warnings and exceptions in the record."""
    states = len(STATE_NAMES)
    record = Record(drawn.family, drawn.seed, drawn.nconf, method, drawn.levels[:states].tolist())
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            masses = METHODS[method](drawn)[:states]
            record.means = [float(mass.mean) for mass in masses]
            record.sdevs = [float(mass.sdev) for mass in masses]
        except lsqfit_ode.ODEError as error:
            record.refusal = str(error)
        except Exception as error:
            record.crash = f"{type(error).__name__}: {error}"
    record.seconds = time.process_time() - start
    meant_for_the_user = (lsqfit_ode.ODEWarning, closure_peers.PeerWarning)
    texts = (str(each.message) for each in caught if issubclass(each.category, meant_for_the_user))
    record.warnings = list(dict.fromkeys(texts))
    return record


def _run_trial(
    task: tuple[str, int],
    methods: tuple[str, ...],
    nconf: int | None,
    variant: str | None,
    cache_folder: Path | None,
) -> list[Record]:
    drawn = varied(closure_families.ensemble(*task, nconf), variant)
    return [
        _run_cached(method, drawn, cache_folder)
        if cache_folder and method in PEERS
        else run_method(method, drawn)
        for method in methods
        if _takes_part(method, drawn)
    ]


def _takes_part(method: str, drawn: Ensemble) -> bool:
    if method in PEERS and drawn.family not in closure_families.EVEN_FAMILIES:
        return False
    if method == "matrix_pencil" and not closure_peers.pencil_applies(drawn.family):
        return False
    return method in OURS or method == REFERENCE or drawn.seed % SIDE_PEER_STRIDE == 0


def _run_cached(method: str, drawn: Ensemble, folder: Path) -> Record:
    name = f"{drawn.family}-{drawn.seed}-{drawn.nconf}-{method}.json"
    path = folder / _source_fingerprint() / name
    if path.exists():
        return Record(**json.loads(path.read_text()))
    record = run_method(method, drawn)
    path.parent.mkdir(parents=True, exist_ok=True)
    # An interrupted run must not leave half a file behind.
    draft = path.with_suffix(f".{os.getpid()}.tmp")
    draft.write_text(json.dumps(asdict(record)))
    draft.replace(path)
    return record


@cache
def _source_fingerprint() -> str:
    """Changes with the generators or the peers, so that stale results are never read."""
    sources = (Path(module.__file__).read_bytes() for module in (closure_families, closure_peers))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def summarise(records: Sequence[Record], family: str, method: str, state: int = 0) -> Summary:
    """The figures for `state`, where 0 is the ground state."""
    own = [each for each in records if (each.family, each.method) == (family, method)]
    reporting = [each for each in own if each.reports(state)]
    reference = {
        each.seed: each.relative_error(state)
        for each in records
        if (each.family, each.method) == (family, REFERENCE) and each.reports(state)
    }
    paired = [each for each in reporting if each.seed in reference]
    return Summary(
        trials=len(own),
        reported=_share([each.reports(state) for each in own]),
        within_1_sigma=_share([abs(each.pull(state)) <= 1 for each in reporting]),
        within_2_sigma=_share([abs(each.pull(state)) <= 2 for each in reporting]),
        silent_beyond_4_sigma=_share(
            [abs(each.pull(state)) > 4 and not each.warnings for each in reporting]
        ),
        median_pull=_median([each.pull(state) for each in reporting]),
        error_ratio=_median([each.relative_error(state) for each in paired])
        / _median([reference[each.seed] for each in paired]),
        warn_or_refuse=_share([bool(each.warnings) or not each.reports(0) for each in own]),
        median_seconds=_median([each.seconds for each in own]),
    )


def _share(flags: list[bool]) -> float:
    return sum(flags) / len(flags) if flags else math.nan


def _median(values: list[float]) -> float:
    return median(values) if values else math.nan


def verdicts(records: Sequence[Record], family: str) -> dict[str, bool | None]:
    """Whether each of `TARGETS` is met; None where this run does not measure it."""
    summary = asdict(summarise(records, family, JUDGED))
    result = {name: is_met(summary[name]) for name, (_, is_met) in TARGETS.items()}
    in_family = [each for each in records if each.family == family]
    if all(each.method != REFERENCE for each in in_family):
        result["error_ratio"] = None
    if family not in QUIET_FAMILIES or any(each.nconf != QUIET_NCONF for each in in_family):
        result["warn_or_refuse"] = None
    return result


def report(records: Sequence[Record]) -> str:
    """The tables, as Markdown."""
    families = list(dict.fromkeys(each.family for each in records))
    present = {(each.method, each.family) for each in records}
    pairs = [(m, family) for m in METHODS for family in families if (m, family) in present]
    sections = [
        _table(
            title,
            ["method", "family", *(heading for heading, _ in COLUMNS.values())],
            [
                [method, family, *_cells(summarise(records, family, method, state)).values()]
                for method, family in pairs
            ],
        )
        for state, title in enumerate(STATE_NAMES)
    ]
    sections.append(
        "Coverage, pull and error ratio are over the trials that report the state, warned or not. "
        f"The error ratio is the median relative error over that of `{REFERENCE}` (well-chosen "
        f"priors) on the same trials. corrfitter counts as warning at Q < {closure_peers.POOR_Q}. "
        f"`corrfitter_generic` and `matrix_pencil` run on one trial in {SIDE_PEER_STRIDE}."
    )
    if judged := [family for method, family in pairs if method == JUDGED]:
        sections.append(
            _table(
                f"Targets for the ground state from `{JUDGED}`",
                ["family", *(label for label, _ in TARGETS.values())],
                [[family, *_verdict_cells(records, family)] for family in judged],
            )
        )
    if crashes := _crash_rows(records):
        sections.append(_table("Crashes", ["method", "count", "first", "exception"], crashes))
    return "\n\n".join(sections)


def _cells(summary: Summary) -> dict[str, str]:
    return {
        name: "–" if math.isnan(value) else format(value, COLUMNS[name][1])
        for name, value in asdict(summary).items()
    }


def _verdict_cells(records: Sequence[Record], family: str) -> Iterator[str]:
    cells = _cells(summarise(records, family, JUDGED))
    for name, met in verdicts(records, family).items():
        yield "–" if met is None else f"{'met' if met else '**missed**'} ({cells[name]})"


def _crash_rows(records: Sequence[Record]) -> list[list[str]]:
    groups: dict[tuple[str, str], list[Record]] = {}
    for each in records:
        if each.crash:
            groups.setdefault((each.method, each.crash.splitlines()[0][:100]), []).append(each)
    return [
        [method, str(len(group)), f"{group[0].family}, seed {group[0].seed}", text]
        for (method, text), group in groups.items()
    ]


def _table(title: str, headings: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in [headings, ["---"] * len(headings), *rows]]
    return "\n".join([f"## {title}", "", *lines])


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--trials", type=_positive, default=300, help="ensembles in each family")
    parser.add_argument("--seed", type=int, default=0, help="different seeds share no ensemble")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--nconf", type=_positive, help="configurations (default: 50 to 1000)")
    parser.add_argument("--variant", choices=VARIANTS, help="spoil the data; implies --no-peers")
    parser.add_argument("--jobs", type=_positive, default=1, help="processes")
    parser.add_argument("--no-peers", action="store_true", help="run only lsqfit_ode")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keep the peers' results here")
    parser.add_argument("--dump", type=Path, metavar="FILE", help="write each record as JSON")
    options = parser.parse_args(arguments)
    if options.seed < 0:
        parser.error("--seed must be 0 or more")
    return options


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parse(arguments)
    records = run_trials(
        options.trials,
        seed=options.seed,
        families=options.families,
        methods=[
            each
            for each in options.methods
            if each in OURS or not (options.no_peers or options.variant)
        ],
        nconf=options.nconf,
        variant=options.variant,
        jobs=options.jobs,
        cache_folder=options.cache,
        progress=sys.stderr.isatty(),
    )
    print(report(records))
    if options.dump:
        options.dump.write_text("".join(json.dumps(asdict(each)) + "\n" for each in records))


if __name__ == "__main__":
    main()
