"""The GEVP of a source × sink matrix: its principal correlators, and the result that has them."""

from collections.abc import Mapping
from functools import cached_property
from operator import itemgetter
from typing import Any, Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..data.loading import load
from ..data.measurements import tidy
from ..data.source import Source, storable
from ..effective import ratio_masses
from ..options import Options, mapped, plain
from ..results.result import Result
from ..results.tables import Table, number
from .block_ode import Eigenvectors, eigensystem
from .elements import WholeMatrix
from .matrices import sandwich, state_signal
from .modes import Modes

_STORED = {name: name for name in ("t0", "ts", "tp", "shift", "warnings")} | {
    "operators": "_operators",
    "Q": "_goodness",
    "notes": "_notes",
    "symmetric": "_symmetric",
}
"""These entries of the stored form are plain attributes, which have these names."""

_STORED_ARRAYS = ("times", "masses", "principal", "effective_masses", "vectors", "overlaps")


class GEVP(Result):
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

    _kind = "GEVP"
    _poor_fit = (
        "a state has no plateau ({}), so its error was widened to cover the drift: raise tmin or "
        "t0, check tp, or add operators"
    )

    masses: np.ndarray
    windows: list[tuple[float, float]]
    srcs: tuple[Any, ...]
    times: np.ndarray
    t0: float
    ts: float
    tp: float | None
    shift = False
    _operators: list[int]
    """These were not pruned."""
    _goodness: list[float]
    _notes: tuple[str, ...] = ()
    _symmetric = True
    _modes: Modes
    _vectors: Eigenvectors
    """A loaded GEVP lacks these two, since all that needs them was computed for the dump."""

    @classmethod
    def _of(cls, whole: WholeMatrix, vectors: Eigenvectors) -> Self:
        """It still lacks what the plateaus give. The `vectors` are in the order of those."""
        times = vectors.matrices.times
        return cls()._with(
            _source=whole.modes.source,
            _modes=whole.modes,
            _vectors=vectors,
            _operators=vectors.pivots[0],
            srcs=whole.layout.srcs,
            times=times,
            t0=tidy(times[vectors.t0]),
            ts=tidy(times[vectors.ts]),
            tp=tidy(whole.matrices.period or whole.two_sided) or None,
            _symmetric=not whole.two_sided,
        )

    @property
    def levels(self) -> np.ndarray:
        return self.masses

    _quoted = levels

    def _gvars(self, values: np.ndarray) -> Any:
        """The last axis of `values` holds a mean and its fluctuations."""
        if np.iscomplexobj(values):
            return {"real": self._gvars(values.real), "imag": self._gvars(values.imag)}
        return self._modes.gvars(values)

    @cached_property
    def _principal(self) -> np.ndarray:
        return principal_correlators(self._vectors)[:, : len(self.times)]

    @cached_property
    def principal(self) -> np.ndarray:
        return self._gvars(self._principal)

    @cached_property
    def effective_masses(self) -> np.ndarray:
        return self._gvars(effective_masses(self._principal, self.times, self._vectors.side.period))

    def _normalised(self, values: np.ndarray) -> Any:
        """Keeping v† C(t0) v at one adds -v v† δC(t0) v / 2 to δv. The `values` are linear in v."""
        of_norms = self._vectors.optimised[: len(values), None, self._vectors.t0, 1:]
        values[..., 1:] -= values[..., :1] * of_norms / 2
        return self._gvars(values)

    @cached_property
    def vectors(self) -> Any:
        return self._normalised(np.dstack([self._vectors.vectors, self._vectors.turns]))

    @cached_property
    def overlaps(self) -> dict[Any, Any]:
        solved, side = self._vectors, self._vectors.side
        signal = state_signal(self.masses, side.times[solved.t0], side.period)
        roots = np.sqrt(signal * (1 - self.shift * np.exp(-self.masses * side.step)))
        products = [solved.at_sources(state, solved.t0) for state in range(len(roots))]
        found = self._normalised(np.array(products))
        by_source = mapped(lambda part: part.T / roots, found)
        return {src: mapped(itemgetter(i), by_source) for i, src in enumerate(self.srcs)}

    @cached_property
    def optimised(self) -> list[Any]:
        return [source.data for source in self._optimised_sources]

    @cached_property
    def _optimised_sources(self) -> list[Source]:
        correlators = self._vectors.optimised[:, : len(self.times)]
        return [
            self._modes.correlator(self.times, one, self._vectors.side.period)
            for one in correlators
        ]

    def _to_plain(self) -> dict[str, Any]:
        return {
            **plain({entry: getattr(self, name) for entry, name in _STORED.items()}),
            **plain({name: getattr(self, name) for name in _STORED_ARRAYS}),
            "srcs": list(self.srcs),
            "windows": list(map(list, self.windows)),
            "notes": list(self._notes),
            "data": plain(storable(self._source, self._data)),
            "optimised": [
                {
                    "values": source.data.tolist(),
                    "tp": source.implied["tp"],
                    "nconf": source.measurements.count,
                }
                for source in self._optimised_sources
            ],
        }

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> "GEVP":
        gevp = cls()._with(
            **{name: plain(stored[entry]) for entry, name in _STORED.items() if entry in stored},
            **{name: mapped(np.array, stored[name]) for name in _STORED_ARRAYS},
            srcs=tuple(stored["srcs"]),
            windows=list(map(tuple, stored["windows"])),
            _data=mapped(np.array, stored["data"]),
            _optimised_sources=[],
        )
        for correlator in stored["optimised"]:
            data = gevp.times, np.array(correlator["values"])
            source = load(data, Options(nconf=correlator["nconf"]))
            source.implied = {"tp": correlator["tp"]}
            gevp._optimised_sources.append(source)
        return gevp

    def _choices(self) -> dict[str, Any]:
        return {"tp": self.tp, "t0": self.t0, "ts": self.ts}

    def _brief_rows(self) -> list[dict[str, Any]]:
        return [
            {"state": f"E{n}", "mass": mass, "tmin": tmin, "tmax": tmax, "Q": Q}
            for n, (mass, (tmin, tmax), Q) in enumerate(
                zip(self.masses, self.windows, self._goodness)
            )
        ]

    def _table(self) -> Table:
        rows = [
            [
                row["state"],
                number(row["mass"]),
                "{tmin:g}…{tmax:g}".format(**row),
                f"{row['Q']:.2g}",
            ]
            for row in self._brief_rows()
        ]
        rows += [[f"E{n}", "no plateau", "", ""] for n in range(len(rows), len(self._operators))]
        kind = "open" if self.tp is None else "periodic" if self.tp > 0 else "antiperiodic"
        kind = kind if self._symmetric else "backward states with masses of their own"
        used = ", ".join(str(self.srcs[source]) for source in self._operators)
        title = f"GEVP of {used}: t0 = {self.t0}, ts = {self.ts}, tp = {self.tp} ({kind})"
        below = [*self._notes, *self._warning_lines()]
        return Table(["state", "mass", "window", "Q"], rows, [title], below)


def principal_correlators(reference: Eigenvectors) -> np.ndarray:
    """λ is state × time × (mean, fluctuations), and follows each state by its eigenvector.

    To first order, δλ = v† (δC(t) - λ δC(t0)) v.
    """
    matrices, t0, found = reference.matrices, reference.t0, []
    duals = reference.vectors.conj() @ matrices.mean[t0]
    for time in range(len(matrices.times)):
        vectors = eigensystem(matrices, reference.pivots, t0, time)[2]
        vectors = vectors[linear_sum_assignment(-(np.abs(duals @ vectors.T) ** 2))[1]]
        now, at_t0 = (sandwich(vectors.conj(), matrices.at(t), vectors).real for t in (time, t0))
        now[:, 1:] -= now[:, :1] * at_t0[:, 1:]
        found.append(now)
    return np.stack(found, axis=1)


def effective_masses(values: np.ndarray, times: np.ndarray, period: float) -> np.ndarray:
    """Both they and the `values` are ... × time × (mean, fluctuations). The last is NaN."""
    ahead = np.roll(values, -1, axis=-2)
    ahead[..., -1, :] = np.nan
    with np.errstate(all="ignore"):
        masses, slopes = ratio_masses(
            values[..., 0] / ahead[..., 0], times, times[1] - times[0], period
        )
        found = np.nan_to_num(
            slopes[..., None] * (values / values[..., :1] - ahead / ahead[..., :1])
        )
    found[..., 0] = np.where((masses > 0) & (ahead[..., 0] > 0), masses, np.nan)
    return found
