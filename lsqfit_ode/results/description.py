"""The description of a fit or an average, and the dictionaries that its numbers come in."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from numbers import Integral
from typing import Any, NoReturn

import gvar as gv
import numpy as np

from ..data.measurements import Measurements, nest, tidy
from ..data.points import window_limits
from ..dumping import DumpedAsDict
from ..exceptions import MissingKey, to_report
from ..ode.axis import Axis
from ..ode.basis import Term
from ..ode.model import StateTable, overlaps_of
from ..ode.roots import Discarded
from ..options import Options, Path
from ..search.solution import Solution
from .matrix_form import MatrixForm

FAMILY_SUFFIXES = ("", "o", "b", "bo")
"""These mark normal, oscillating, backward and backward oscillating states, as in "Eo0"."""

SHOWN_KEYS = 8
"""So many keys fit on the line of a message."""


@dataclass(frozen=True)
class Description:
    """This holds all of a fit or an average that is no GVar."""

    terms: tuple[Term, ...]
    axis: Axis
    """The fitted points go by channel, and then by rising time."""
    paths: tuple[Path, ...]
    channel_of: tuple[int, ...]
    """Each path was fitted in this channel."""
    data_times: tuple[np.ndarray, ...]
    """Each path has these times in the input, missing slices included."""
    srcs: tuple[Any, ...] | None
    pairs: np.ndarray | None
    """If the amplitudes factorise, each channel has this source and this sink."""
    start: np.ndarray
    tmin: tuple[float, ...]
    tmax: tuple[float, ...]
    order: int
    chi2: float
    dof: int
    Q: float
    weights: str
    errors: str
    svdcut: float | None
    covariance: str | None
    """This says in words what was done to the covariance besides an SVD cut."""
    binsize: int | None
    nconf: int | None
    digits: int | None
    noise_free: bool
    discarded: tuple[Discarded, ...]
    warnings: tuple[str, ...]
    condition_numbers: dict[str, float] | None = None
    refined: bool = False
    notes: tuple[str, ...] = ()
    form: MatrixForm | None = None
    """The result of the block ODE has this in place of `pairs`."""
    combinations: dict[int, list[float]] | None = None
    """`Grouping` explains these."""

    @classmethod
    def of(cls, solution: Solution, data: Measurements, options: Options) -> "Description":
        points, grouping = solution.points, solution.points.grouping
        tmin, tmax = window_limits(points, options)
        return cls(
            terms=solution.terms,
            axis=points.axis.take(np.concatenate(points.axis.members)),
            paths=grouping.paths,
            channel_of=grouping.channel_of,
            data_times=tuple(channel.padded_times for channel in data.channels),
            srcs=grouping.srcs if solution.factorised else None,
            pairs=grouping.pairs if solution.factorised else None,
            start=solution.start,
            tmin=tuple(tmin),
            tmax=tuple(tmax),
            order=solution.order,
            chi2=solution.chi2,
            dof=solution.dof,
            Q=solution.Q,
            weights=options.weights,
            errors=options.error_method,
            svdcut=solution.svdcut,
            covariance=_covariance_text(solution.neighbours),
            binsize=data.binsize,
            nconf=data.count,
            digits=solution.digits,
            noise_free=solution.noise_free,
            condition_numbers=solution.condition,
            discarded=solution.discarded,
            warnings=to_report(solution.warnings),
            notes=data.notes,
            combinations=grouping.combinations,
        )

    @property
    def channel_paths(self) -> list[Path]:
        """Each channel goes by the first path that was fitted in it."""
        return [self.paths[self.channel_of.index(c)] for c in range(self.axis.channels)]

    def by_member(self, by_channel: Any) -> Any:
        """Arrange the values of the channels like the input."""
        values = [by_channel[channel] for channel in self.channel_of]
        for member, factors in (self.combinations or {}).items():
            values[member] = sum(factor * value for factor, value in zip(factors, by_channel))
        return _by_key(nest(self.paths, values))

    def overlaps(
        self, states: StateTable, columns: Any = slice(None)
    ) -> tuple["ByKey", np.ndarray]:
        """Return Z by source for some `columns`, and for all columns the sign in A = ±Z Z."""
        amplitudes = np.moveaxis(states.coefficients, -2, 0)
        overlaps: Any = ()
        signs = np.ones(amplitudes.shape[-1])
        if self.form is not None:
            overlaps = self.form.overlaps(self.paths, amplitudes[..., columns])
        elif self.pairs is not None:
            overlaps, signs = factorise(amplitudes, self.pairs)
            overlaps = overlaps[..., columns]
        return ByKey(zip(self.srcs or (), overlaps)), signs

    def common(self, by_path: Any) -> Any:
        """Return the value that all members share, or else one for each member."""
        times = list(map(tidy, by_path))
        return times[0] if len(set(times)) == 1 else nest(self.paths, times)

    @property
    def tp(self) -> Any:
        return self.common([float(self.axis.period[c]) or None for c in self.channel_of])


class ByKey(DumpedAsDict):
    """This dict explains a missing key. Only overlaps are empty."""

    def __missing__(self, key: Any) -> NoReturn:
        if not self:
            raise MissingKey(
                key, "only a matrix whose amplitudes factorise has overlaps: use amplitudes"
            )
        keys = ", ".join(map(repr, list(self)[:SHOWN_KEYS]))
        if len(self) > SHOWN_KEYS:
            keys += ", …"
        if isinstance(key, Integral):
            raise MissingKey(
                key,
                f"these numbers go by the keys of the data ({keys}), and {key} is none of them: "
                f"give the key first and then the state, as in [{next(iter(self))!r}][{key}]",
            )
        raise MissingKey(key, f"{key!r} is not among the keys of the data: use one of {keys}")


def _by_key(nested: Any) -> Any:
    if isinstance(nested, dict):
        return ByKey({key: _by_key(member) for key, member in nested.items()})
    return nested


def state_names(terms: Sequence[Term]) -> list[str]:
    """Levels are E0, E1, …, Eo0, …, thermal terms are Eth0, …, and a constant is "const"."""
    counters: dict[str, Iterator[int]] = defaultdict(count)
    names = []
    for term in terms:
        suffix = FAMILY_SUFFIXES[term.family]
        stem = "pair" if term.pair else "E" + suffix + "th" * term.thermal
        names.append(
            f"const {suffix}".strip() if term.constant else f"{stem}{next(counters[stem])}"
        )
    return names


def factorise(coefficients: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """This extends `overlaps_of` to GVars and mpmath numbers."""
    centres = np.vectorize(lambda x: float(gv.mean(x)), otypes=[float])(coefficients)
    return overlaps_of(coefficients, pairs, centres)


def _covariance_text(neighbours: int | None) -> str | None:
    if not neighbours:
        return None if neighbours is None else "points treated as uncorrelated"
    return f"up to {neighbours} correlation{'s' * (neighbours > 1)} kept for each point"
