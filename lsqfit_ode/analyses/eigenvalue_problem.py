"""The generalised eigenvalue problem of a source × sink matrix."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import gvar as gv
import numpy as np

from ..exceptions import ODEError, warn_of
from ..intake.matrix import load_with_layout
from ..intake.source import Source
from ..options import Options
from ..results.gvars import linear_gvars, unit_normals
from ..results.tables import Table, Tabular, number
from ..variational.principal import Principal, solve_principal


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
    srcs, t0, ts, tp
        What was used.
    data, warnings
        As in `Spectrum`.
    """

    def __init__(self, solved: Principal, source: Source, srcs: tuple[Any, ...]) -> None:
        self._solved, self._source = solved, source
        self.srcs, self.times = srcs, solved.times.copy()
        self.t0, self.ts = _tidy(solved.t0), _tidy(solved.ts)
        self.tp = _tidy(solved.period) or None
        self.warnings = list(solved.warnings)
        levels = solved.levels
        self.windows = [(_tidy(level.window[0]), _tidy(level.window[1])) for level in levels]
        self.masses = self._tied(
            np.array([level.mass for level in levels]),
            np.array([level.gradient for level in levels]),
        ) + unit_normals(len(levels)) * [level.extra_error for level in levels]

    @property
    def levels(self) -> np.ndarray:
        return self.masses

    @property
    def data(self) -> Any:
        return self._source.data

    @cached_property
    def principal(self) -> np.ndarray:
        system = self._solved.system
        by_time = zip(system.values.T, system.value_jacobian.swapaxes(0, 1))
        return np.column_stack([self._tied(values, jacobian) for values, jacobian in by_time])

    @cached_property
    def effective_masses(self) -> np.ndarray:
        solved = self._solved
        masses = gv.gvar(solved.effective, np.zeros(solved.effective.shape))
        for state, time in np.argwhere(np.isfinite(solved.effective)):
            here, ahead = self.principal[state, time : time + 2]
            change = (here - here.mean) / here.mean - (ahead - ahead.mean) / ahead.mean
            masses[state, time] += solved.effective_slopes[state, time] * change
        return masses

    @cached_property
    def vectors(self) -> np.ndarray:
        solved = self._solved
        reference = solved.system.vectors[:, np.searchsorted(solved.times, solved.ts)]
        vectors = gv.gvar(*np.zeros((2, len(reference), len(self.srcs))))
        for state, jacobian in enumerate(solved.system.vector_jacobian()):
            vectors[state, solved.sources] = self._tied(reference[state], jacobian)
        return vectors

    def _tied(self, values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        carriers, solved = self._source.carriers, self._solved
        unfolded = solved.points.unfold(solved.sign * jacobian, len(carriers))
        return linear_gvars(values, unfolded, carriers)

    def _table(self) -> Table:
        solved = self._solved
        rows = [
            [f"E{n}", number(mass), "{:g}…{:g}".format(*level.window), f"{level.Q:.2g}"]
            for n, (mass, level) in enumerate(zip(self.masses, solved.levels))
        ]
        rows += [[f"E{n}", "no plateau", "", ""] for n in range(len(rows), len(solved.sources))]
        kind = "open" if self.tp is None else "periodic" if self.tp > 0 else "antiperiodic"
        used = ", ".join(str(self.srcs[source]) for source in solved.sources)
        title = f"GEVP of {used}: t0 = {self.t0}, ts = {self.ts}, tp = {self.tp} ({kind})"
        below = [f"warning: {message}" for message in self.warnings]
        return Table(["state", "mass", "window", "Q"], rows, [title], below)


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
) -> GEVP:
    """Masses from the generalised eigenvalue problem C(t) v = λ(t) C(t0) v.

    Parameters
    ----------
    data
        A whole source × sink matrix in any form that `initial_fit` takes. An element may stand
        in for its transpose.
    t0 : number, optional
        By default a quarter of the way to where noise swallows a direction of the matrix.
    ts : number, optional
        The time at which the states are told apart and `vectors` are taken; by default one step
        after `t0`. At other times, a state is the one with the most similar eigenvector.
    tmin, tmax : number, optional
        The window of the plateaus, which for each state also ends where its signal does. With
        `tmin`, a mass is one correlated fit of a constant. Without, it is the average over all
        starts from `t0` on, with and without a decaying correction, and their spread is part of
        its error.
    tp, tdata, resampled, binsize, nconf, srcs, keyfmt
        As for `initial_fit`. Errors are always propagated linearly.

    Returns
    -------
    GEVP

    Raises
    ------
    ODEError
        If the data is no whole, symmetric matrix, or the ground state has too little signal.

    Warns
    -----
    ODEWarning
        If sources were pruned because C(t0) is not positive definite, or a plateau is poor.
    """
    options = Options(**{k: v for k, v in locals().items() if k not in ("data", "t0", "ts")})
    if isinstance(tmin, Mapping) or isinstance(tmax, Mapping):
        raise ODEError("the GEVP has one window for all elements: give tmin and tmax as numbers")
    source, layout = load_with_layout(data, options)
    if layout is None:
        raise ODEError(
            "the GEVP needs a source × sink matrix: pass a mapping with the keys LL, LS, SL and "
            "SS, or name the sources with srcs and keyfmt"
        )
    solved = solve_principal(source.measurements, layout, source.completed(options), t0, ts)
    result = GEVP(solved, source, layout.srcs)
    warn_of(result.warnings)
    return result


def _tidy(time: float) -> float:
    return time if time % 1 else int(time)
