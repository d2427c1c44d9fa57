"""The generalised eigenvalue problem of a source × sink matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import gvar as gv
import numpy as np
from scipy.sparse import csr_array, vstack

from ..exceptions import ODEError, warn_of
from ..intake.gvars import unit_normals
from ..intake.matrix import MatrixLayout
from ..intake.measurements import Channel
from ..intake.source import Source
from ..options import Options
from ..results.ordering import order_errors
from ..results.tables import Table, Tabular, number
from ..selection.sample_checks import few_samples
from ..variational.block import Eigenvectors, without
from ..variational.gevp import plateaus, reference_vectors
from ..variational.hermitian import hermitian
from ..variational.principal import Principal, shifted
from .problem import Problem


class GEVP(Tabular):
    """The solution of C(t) v = λ(t) C(t0) v. All GVars are correlated with the data.

    Attributes
    ----------
    masses, levels : array of GVars
        The plateau masses, from the ground state up to the last state that has a plateau.
    windows : list of (tmin, tmax)
        The times behind each mass, in the fit with the largest weight.
    times : array
        All that the elements share, after folding.
    principal : array of GVars, state × time
        The eigenvalues λ, which are 1 at `t0`.
    effective_masses : array of GVars, state × time
        From λ(t) / λ(t + 1), as an exponential, cosh or sinh according to `tp`. NaN where no
        mass gives that ratio, and at the last time.
    vectors : array of GVars, state × source
        The eigenvectors at `ts`, with v · C(t0) · v = 1. Zero for a source that was pruned.
    overlaps : dict
        By source, for each mass: C(t0) v over the square root of the state's exponential at `t0`.
        Complex vectors and overlaps are each `{"real": …, "imag": …}`.
    optimised : list
        For each state, the correlator v† C(t) v as data for `initial_fit`.
    srcs, t0, ts, tp, shift
        What was used.
    data, warnings
        As in `Spectrum`.
    """

    masses: np.ndarray
    windows: list[tuple[float, float]]
    warnings: list[str]
    srcs: tuple[Any, ...]
    times: np.ndarray
    t0: float
    ts: float
    tp: float | None
    shift = False
    _source: Source
    _layout: MatrixLayout
    _rows: list[int]
    """The operators that were not pruned."""
    _order: list[int]
    """The eigenvectors, by the masses of their plateaus."""
    _goodness: list[float]
    _notes: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_principal"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_solved" not in state else _migrated(state))

    @cached_property
    def _principal(self) -> Principal:
        """After loading, from the data and the settings."""
        with np.errstate(all="ignore"):
            options = Options(tp=self.tp, symmetric=None if self.tp is None else True)
            matrices = hermitian(self._source.measurements, self._layout, options).matrices
            matrices = shifted(matrices) if self.shift else matrices
            t0, ts = (int(np.abs(matrices.times - time).argmin()) for time in (self.t0, self.ts))
            return Principal(Eigenvectors(matrices, self._rows, t0, ts))

    @property
    def levels(self) -> np.ndarray:
        return self.masses

    @property
    def data(self) -> Any:
        return self._source.data

    @cached_property
    def principal(self) -> np.ndarray:
        solved, shown = self._principal, slice(len(self.times))
        each = ((solved.values[n, shown], solved.jacobian(n)[shown]) for n in self._order)
        return np.array([self._source.tied(values, jacobian) for values, jacobian in each])

    @cached_property
    def effective_masses(self) -> np.ndarray:
        means, slopes = (
            x[self._order, : len(self.times)]
            for x in (self._principal.masses, self._principal.slopes)
        )
        means[:, -1] = np.nan
        masses = means + 0 * self.principal
        for state, time in np.argwhere(np.isfinite(means)):
            here, ahead = self.principal[state, time : time + 2]
            change = (here - here.mean) / here.mean - (ahead - ahead.mean) / ahead.mean
            masses[state, time] += slopes[state, time] * change
        return masses

    @cached_property
    def vectors(self) -> Any:
        solved, unit = self._principal.reference, np.eye(len(self.srcs))
        return self._tied([(solved.vectors[n], solved.changes(n, unit)) for n in self._order])

    @cached_property
    def overlaps(self) -> dict[Any, Any]:
        solved, step = self._principal.reference, self.times[1] - self.times[0]
        period = abs(self.tp or 0)
        signal = 0.0
        for time, sign in ((self.t0, 1), (self.t0 + step, -self.shift)):
            image = np.sign(self.tp or 0) * gv.exp(-self.masses * abs(period - time))
            signal = signal + sign * (gv.exp(-self.masses * time) + image)
        parts = self._tied(
            [
                solved.direction(n, len(self.srcs), solved.t0)
                for n in self._order[: len(self.masses)]
            ]
        )
        if isinstance(parts, dict):
            return {
                src: {k: own[:, i] / gv.sqrt(signal) for k, own in parts.items()}
                for i, src in enumerate(self.srcs)
            }
        return dict(zip(self.srcs, parts.T / gv.sqrt(signal)))

    @cached_property
    def optimised(self) -> list[Any]:
        solved, found = self._principal.reference, []
        for state in self._order:
            channel = Channel((), self.times, 0)
            own = self._source.derived(channel, solved.optimised(state)[: len(self.times)])
            own.implied = {"tp": solved.matrices.period or None}
            found.append(own.data)
        return found

    def _tied(self, rows: list[tuple[np.ndarray, csr_array]]) -> Any:
        values, jacobian = (
            np.array([row[0] for row in rows]),
            csr_array(vstack([row[1] for row in rows])),
        )
        parts = {"real": np.real, "imag": np.imag} if values.dtype == complex else {"real": np.real}
        tied = {
            k: self._source.tied(take(values).ravel(), take(jacobian)).reshape(values.shape)
            for k, take in parts.items()
        }
        return tied if len(tied) > 1 else tied["real"]

    def _table(self) -> Table:
        rows = [
            [f"E{n}", number(mass), "{:g}…{:g}".format(*window), f"{Q:.2g}"]
            for n, (mass, window, Q) in enumerate(zip(self.masses, self.windows, self._goodness))
        ]
        rows += [[f"E{n}", "no plateau", "", ""] for n in range(len(rows), len(self._rows))]
        kind = "open" if self.tp is None else "periodic" if self.tp > 0 else "antiperiodic"
        used = ", ".join(str(self.srcs[source]) for source in self._rows)
        title = f"GEVP of {used}: t0 = {self.t0}, ts = {self.ts}, tp = {self.tp} ({kind})"
        below = [*self._notes, *(f"warning: {message}" for message in self.warnings)]
        return Table(["state", "mass", "window", "Q"], rows, [title], below)


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    """The first release dumped its eigensystem, of which only the settings are needed."""
    solved = state.pop("_solved")
    grouping, system = solved.points.grouping, solved.system
    pairs = [tuple(grouping.pairs[channel]) for channel in grouping.channel_of]
    positions = {
        path[0]: pair[::-1] if pair in pairs[:index] else pair
        for index, (path, pair) in enumerate(zip(grouping.paths, pairs))
    }
    at_ts = system.values[:, np.searchsorted(solved.times, solved.ts)]
    return state | {
        "_layout": MatrixLayout(state["srcs"], positions),
        "_rows": solved.sources,
        "_order": np.argsort(np.argsort(-at_ts)).tolist(),
        "_goodness": [level.Q for level in solved.levels],
    }


def gevp(
    data: Any,
    t0: float | None = None,
    *,
    ts: float | None = None,
    tp: float | str | None = "auto",
    tdata: Any = None,
    tmin: float | None = None,
    tmax: float | None = None,
    resampled: str | None = None,
    binsize: int | None = None,
    nconf: int | None = None,
    srcs: Sequence[Any] | None = None,
    keyfmt: str = "{s1}{s2}",
    shift: bool | None = None,
    tsrc: Any = None,
    axes: str | None = None,
    snks: Sequence[Any] | None = None,
) -> GEVP:
    """Masses from the generalised eigenvalue problem C(t) v = λ(t) C(t0) v.

    Parameters
    ----------
    data
        A whole source × sink matrix in any form that `initial_fit` takes. An element may stand
        in for its transpose.
    t0 : number, optional
        By default most of the way to where noise swallows a direction of the matrix.
    ts : number, optional
        The time at which the states are told apart and `vectors` are taken; by default one step
        after a given `t0`, or up to twice a chosen one.
        At other times, a state is the one with the most similar eigenvector.
    tmin, tmax : number, optional
        The window of the plateaus, which for each state also ends where its signal does. With
        `tmin`, a mass is one correlated fit of a constant. Without, it is the average over all
        starts from `t0` on (half of a chosen one),
        with and without a decaying correction, and their spread is part of
        its error.
    shift : bool, optional
        Solve for C(t) - C(t + 1), in which a constant cancels. By default if the data holds one
        and `t0` is not given.
    tp, tdata, resampled, binsize, nconf, srcs, keyfmt, tsrc, axes, snks
        As for `initial_fit`. Errors are always propagated linearly.

    Returns
    -------
    GEVP

    Raises
    ------
    ODEError
        If the data is no whole, Hermitian matrix, or the ground state has too little signal.

    Warns
    -----
    ODEWarning
        If sources were pruned because C(t0) is not positive definite, or a plateau is poor.
    """
    given = {k: v for k, v in locals().items() if k not in ("data", "t0", "ts", "shift", "tmin")}
    result = gevp_of(Problem(data, Options(**given)), t0, ts, shift, tmin)
    warn_of(result.warnings)
    return result


def gevp_of(problem: Problem, t0: Any, ts: Any, shift: Any, tmin: Any) -> GEVP:
    options, plain = replace(problem.options, tmin=tmin), problem.source.measurements
    if isinstance(tmin, Mapping) or isinstance(options.tmax, Mapping):
        raise ODEError("the GEVP has one window for all elements: give tmin and tmax as numbers")
    if not isinstance(shift, bool | np.bool_ | None):
        raise ODEError(f"shift={shift!r} is not valid: give True, False or None")
    whole, layout = problem.whole, problem.layout
    assert layout is not None
    last, doubts, notes = (
        whole.last_time(options),
        [*plain.warnings, *whole.warnings],
        [*plain.notes, *whole.notes],
    )
    if whole.two_sided and options.tmax is None:
        doubts.append(
            "the backward signal is no mirror image, and the GEVP ignores it: only "
            f"t ≤ {last:g} was used; give tmax to say how far the forward signal is clean"
        )
    with np.errstate(all="ignore"):
        ends, constant = _clean_ends(problem)
        shift = constant and t0 is None if shift is None else bool(shift)
        notes += ["the data seems to hold a constant, which shift=True removes"] * (
            constant > shift
        )
        notes += ["a constant was removed by the shift C(t) - C(t + 1)"] * shift
        matrices = without(whole.matrices, whole.excluded)
        matrices = shifted(matrices) if shift else matrices
        vectors, pruning = reference_vectors(matrices, t0, ts, last, layout.srcs)
        principal, modes = Principal(vectors), matrices.factor.shape[1]
        # Too few samples behind GVars show in the rank of their covariance.
        count = plain.count or (modes + 1 if 2 < modes < (plain.sdev > 0).sum() / 2 else None)
        ends = ends if options.tmax is None and tmin is None else []
        ends = [min(end, last) for end in (ends + [last] * len(vectors.rows))[: len(vectors.rows)]]
        # A late t0 keeps close levels apart, and the plateaus need not wait for it.
        first = matrices.times[vectors.t0] / (2 if t0 is None else 1) if tmin is None else tmin
        flats, drifts = plateaus(principal, first, ends, count, plain.inflation, options)
    result = GEVP()
    result._principal, result._source, result._layout = principal, problem.source, layout
    result._rows, result._notes, result._goodness = vectors.rows, tuple(notes), [f.Q for f in flats]
    result._order = [*(flat.state for flat in flats), *range(len(flats), len(vectors.rows))]
    result.srcs, result.shift = layout.srcs, shift
    result.times = matrices.times[
        matrices.times <= (last if whole.two_sided and options.tmax is None else np.inf)
    ]
    result.t0, result.ts = (_tidy(float(matrices.times[i])) for i in (vectors.t0, vectors.ts))
    result.tp = _tidy(whole.matrices.period) or None
    result.windows = [(_tidy(flat.window[0]), _tidy(flat.window[1])) for flat in flats]
    gradients = csr_array(vstack([flat.gradient for flat in flats]))
    masses = problem.source.tied(np.array([flat.mass for flat in flats]), gradients)
    masses = masses + unit_normals(len(flats), masses) * [flat.extra_error for flat in flats]
    result.masses = masses + unit_normals(len(flats), masses) * order_errors(masses)
    result.warnings = list(map(str, [*doubts, *pruning, *drifts, *few_samples(plain, count)]))
    return result


def _clean_ends(problem: Problem) -> tuple[list[float], bool]:
    """For each level, the last time before a thermal term bends it; and whether that is constant.

    An effective mass alone cannot tell such a bend from its approach to a plateau.
    """
    try:
        levels = [] if problem.source.measurements.exact else problem.block.levels
    except ODEError:
        return [], False
    ends = [float(level.solution.points.axis.time.max()) for level in levels]
    return ends, bool(levels) and problem.block.shift


def _tidy(time: float) -> float:
    return time if time % 1 else int(time)
