"""The result of the generalised eigenvalue problem of a source × sink matrix."""

from functools import cached_property
from typing import Any

import gvar as gv
import numpy as np
from scipy.sparse import csr_array, vstack

from ..data.layout import MatrixLayout
from ..data.measurements import Channel
from ..data.source import Source
from ..fit.tables import Table, Tabular, number
from ..options import Options
from .block_ode import Eigenvectors
from .hermitian import hermitian
from .principal import Principal, shifted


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
