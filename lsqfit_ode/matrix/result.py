"""The GEVP of a source × sink matrix: its principal correlators, and the result that has them."""

from collections.abc import Mapping, Sequence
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
from .matrices import Matrices, sandwich, state_signal

_STORED = ("t0", "ts", "tp", "shift", "warnings", "_operators", "_Q", "_notes", "_symmetric")
"""These attributes are stored as they are, under their names without the underscore."""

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
    """These operators were not pruned."""
    _Q: list[float]
    _notes: Sequence[str] = ()
    _symmetric = True
    _side: Matrices
    _vectors: Eigenvectors
    """A loaded GEVP lacks these two, since all that needs them was computed for the dump."""

    @classmethod
    def _of(cls, whole: WholeMatrix, vectors: Eigenvectors) -> Self:
        """It still lacks what the plateaus give. The `vectors` are in the order of those."""
        side = vectors.side
        return cls()._with(
            _source=side.modes.source,
            _side=side,
            _vectors=vectors,
            _operators=[row for row, _ in vectors.pivots],
            srcs=whole.srcs,
            times=side.times,
            t0=tidy(vectors.reference_time),
            ts=tidy(side.times[vectors.ts]),
            tp=tidy(whole.period or None),
            _symmetric=not whole.two_sided,
        )

    @property
    def levels(self) -> np.ndarray:
        return self.masses

    _quoted = levels

    @cached_property
    def principal(self) -> np.ndarray:
        return self._side.modes.gvars(principal_correlators(self._vectors))

    @cached_property
    def effective_masses(self) -> np.ndarray:
        values = principal_correlators(self._vectors)
        return self._side.modes.gvars(effective_masses(values, self._side))

    def _normalised(self, values: np.ndarray) -> Any:
        """Keeping v† C(t0) v at one adds -v v† δC(t0) v / 2 to δv. The `values` are linear in v."""
        of_norms = self._vectors.optimised[: len(values), None, self._vectors.t0, 1:]
        values[..., 1:] -= values[..., :1] * of_norms / 2
        parts = {"real": values.real, "imag": values.imag} if np.iscomplexobj(values) else values
        return mapped(self._side.modes.gvars, parts)

    @cached_property
    def vectors(self) -> Any:
        return self._normalised(np.dstack([self._vectors.vectors, self._vectors.turns]))

    @cached_property
    def overlaps(self) -> dict[Any, Any]:
        solved, side, masses = self._vectors, self._side, self.masses
        signal = state_signal(masses, self.t0, side.period)
        roots = np.sqrt(signal * (1 - self.shift * np.exp(-masses * side.step)))
        products = [solved.at_sources(state, solved.t0) for state in range(len(masses))]
        by_source = mapped(lambda part: part.T / roots, self._normalised(np.array(products)))
        return {src: mapped(itemgetter(i), by_source) for i, src in enumerate(self.srcs)}

    @cached_property
    def optimised(self) -> list[Any]:
        return [source.data for source in self._optimised_sources]

    @cached_property
    def _optimised_sources(self) -> list[Source]:
        side = self._side
        return [
            side.modes.correlator(side.times, one, side.period) for one in self._vectors.optimised
        ]

    def _to_plain(self) -> dict[str, Any]:
        return {
            **{name.lstrip("_"): plain(getattr(self, name)) for name in _STORED + _STORED_ARRAYS},
            "srcs": list(self.srcs),
            "windows": list(map(list, self.windows)),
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
            **{name: plain(stored[key]) for name in _STORED if (key := name.lstrip("_")) in stored},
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
            for n, (mass, (tmin, tmax), Q) in enumerate(zip(self.masses, self.windows, self._Q))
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
        return Table(["state", "mass", "window", "Q"], rows, [title], self._notes)


def principal_correlators(reference: Eigenvectors) -> np.ndarray:
    """λ is state × time × (mean, fluctuations), and follows each state by its eigenvector.

    To first order, δλ = v† (δC(t) - λ δC(t0)) v.
    """
    matrices = reference.matrices
    t0 = reference.t0
    duals = reference.vectors.conj() @ matrices.mean[t0]
    found = []
    for time in range(len(matrices.times)):
        _, vectors = eigensystem(matrices, reference.pivots, t0, time)
        vectors = vectors[linear_sum_assignment(-(abs(duals @ vectors.T) ** 2))[1]]
        now, at_t0 = (sandwich(vectors, matrices.at(t), vectors).real for t in (time, t0))
        now[:, 1:] -= now[:, :1] * at_t0[:, 1:]
        found.append(now)
    return np.stack(found, axis=1)


@np.errstate(all="ignore")
def effective_masses(values: np.ndarray, side: Matrices) -> np.ndarray:
    """Both they and the `values` are ... × time × (mean, fluctuations). The last is NaN."""
    means = values[..., 0]
    ahead = np.roll(means, -1, axis=-1)
    ahead[..., -1] = np.nan
    masses, slopes = ratio_masses(means / ahead, side.times, side.step, side.period)
    of_ratios = -np.diff(values / values[..., :1], axis=-2, append=np.nan)
    found = np.nan_to_num(slopes[..., None] * of_ratios)
    found[..., 0] = np.where((masses > 0) & (ahead > 0), masses, np.nan)
    return found
