"""The result of `three_point`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from ..data.relinking import rebinned
from ..data.source import TimedCorrelator
from ..dumping import Storable
from ..exceptions import ODEError, warn_of
from ..fit.spectrum import Spectrum
from ..options import mapped, plain
from ..results.result import ResultWithDict
from ..results.sensitivity import (
    Sensitivity,
    Variations,
    remaining_settings,
    sensitivity_of,
    shifted,
)
from ..results.summary import quality_and_Q
from ..results.tables import Table, number, two_digits
from ..threads import numerics
from .cross_checks import Ratios
from .refinement import BLOCKS, JointFit, JointModel, fit_warnings, run_joint_fit


@dataclass(frozen=True)
class Findings(Storable):
    """These are plain values and GVars, under the names that they are stored with."""

    source_key: Any
    sink_key: Any
    separations: list[list[Any]]
    vertices: dict[str, list[list[Any]]]
    model_error: float
    ratio: Any
    summation: Any
    margin: list[float]
    symmetric: bool
    chi2: float
    dof: int
    Q: float
    warnings: list[str]
    other_source_keys: Sequence[Any] = ()
    other_sink_keys: Sequence[Any] = ()
    wraps: bool = False
    """States that run round the lattice are in the model."""
    imaginary: bool = False
    notes: Sequence[str] = ()
    choices: dict[str, Any] = field(default_factory=dict)
    """The two-point windows and the assumptions are kept as options of `three_point`."""
    times: Sequence[list[Any]] = ()
    """Each key comes with the times of its data."""
    assumed: Sequence[str] = ()
    """The assumptions are printed for both ends, or for each."""

    @property
    def keys(self) -> dict[str, list[Any]]:
        """Source and sink each have these two-point functions."""
        return {
            "source": [self.source_key, *self.other_source_keys],
            "sink": [self.sink_key, *self.other_sink_keys],
        }


class ThreePoint(ResultWithDict):
    """C(t, T) = Σ a_i exp(-E_i t) V_ij b_j exp(-E_j (T - t)), as in corrfitter's `Corr3`.

    Made by `three_point` and by `from_dict`, not by calling the class.

    Attributes
    ----------
    matrix_element : GVar
        `Vnn[0, 0]`, for positive overlaps. Its error allows for unresolved states.
    statistical_error, model_error : float
        The two parts of that error, which add in quadrature.
    model_inputs : array of GVars
        Those behind the model error, for `gvar.fmt_errorbudget`.
    Vnn, Vno, Von, Voo : arrays of GVars
        Source state × sink state, for the normal (n) and oscillating (o) states of the spectra.
    source, sink : Spectrum
        Of the two-point functions alone. For several at one end, `amplitudes` go by key.
    ratio, summation : GVar or None
        The cross-checks: the middle of the longest separation, and the slope of the summed ratio.
    differences : dict
        Each of those minus `matrix_element`, with their correlation.
    settings : dict
        The options that give this result again, with the windows and assumptions that were used.
    separations, margin, symmetric
        What was used: the least distances from source and sink, and whether t and T - t were
        averaged.
    chi2, dof, Q, warnings
        How well the three-point data is described, given the two-point data.
    data : dict
        The input as GVars: what the results are correlated with.
    """

    _kind = "three-point"
    _poor_fit = (
        "the three-point data does not fit the states of the two-point data ({}), and the error "
        "was widened: check the separations, that source and sink are not swapped, that all keys "
        "are of one current, and whether it needs oscillating=True"
    )

    def __init__(
        self,
        findings: Findings,
        spectra: list[Spectrum],
        ratios: list[Ratios],
        data: dict[Any, np.ndarray],
        joint: Callable[[], tuple[JointModel, np.ndarray]],
    ) -> None:
        self._findings = findings
        self._ratios = ratios
        self._data = data
        self._joint = cache(joint)
        self.source = spectra[0]
        self.sink = spectra[-1]
        # An empty list has lost its shape.
        counts = [
            (len(end.levels), len(end.oscillating.levels)) for end in (self.source, self.sink)
        ]
        self.Vnn, self.Vno, self.Von, self.Voo = (
            np.array(findings.vertices[name], object).reshape(shape)
            for name, shape in zip(BLOCKS, product(*counts))
        )
        self.matrix_element = element = self.Vnn[0, 0]
        self.model_error = findings.model_error
        self.statistical_error = max(element.var - self.model_error**2, 0) ** 0.5
        self.ratio = findings.ratio
        self.summation = findings.summation
        self.differences = {
            name: check - element
            for name in ("ratio", "summation")
            if (check := getattr(self, name)) is not None
        }
        self.separations = dict(findings.separations)
        self.margin = tuple(findings.margin)
        self.symmetric = findings.symmetric
        self.chi2, self.dof, self.Q = findings.chi2, findings.dof, findings.Q
        self.warnings = list(findings.warnings)

    @property
    def _quoted(self) -> np.ndarray:
        return np.concatenate([getattr(self, name) for name in BLOCKS], axis=None)

    def refine(self, **lsqfit_options: Any) -> JointFit:
        """The joint χ² fit of the two- and three-point data. It needs no prior.

        It has the states of `source` and `sink`, and those vertices that the data determines, so
        its error leaves out what the data does not resolve.

        Parameters
        ----------
        **lsqfit_options
            Passed to `lsqfit.nonlinear_fit`.

        Returns
        -------
        lsqfit.nonlinear_fit
            With `matrix_element`, `Vnn`, `Vno`, `Von` and `Voo`. A vertex left out is zero.
        """
        with numerics():
            fit = run_joint_fit(*self._joint(), lsqfit_options)
            warnings = list(fit_warnings(fit, self.matrix_element))
        warn_of(warnings)
        return fit

    def _to_plain(self) -> dict[str, Any]:
        model, points = self._joint()
        return {
            **plain(vars(self._findings)),
            "source": self.source._stored_form(),
            "sink": None if self.sink is self.source else self.sink._stored_form(),
            "ratios": [plain(vars(ratios)) for ratios in self._ratios],
            "data": [[key, plain(values)] for key, values in self.data.items()],
            "joint_model": asdict(model),
            "joint_points": plain(points),
        }

    @classmethod
    def _from_plain(cls, stored: Mapping[str, Any]) -> "ThreePoint":
        ends = stored["source"], stored["sink"]
        spectra = [Spectrum.from_dict(end) for end in ends if end is not None]
        ratios = [Ratios(**mapped(np.array, entry)) for entry in stored["ratios"]]
        joint = (
            JointModel._from_plain(plain(stored["joint_model"])),
            np.array(stored["joint_points"]),
        )
        data = mapped(np.array, dict(stored["data"]))
        return cls(Findings._from_plain(stored), spectra, ratios, data, lambda: joint)

    def _choices(self) -> dict[str, Any]:
        insertions = {"separations": self.separations, "margin": self.margin}
        return self._findings.keys | insertions | self._findings.choices

    def sensitivity(self) -> Sensitivity:
        """This matrix element again with other windows, assumptions and bins.

        Returns
        -------
        mapping
            From the name of each variation to its result. It prints as a table of shifts and
            errors, and has `plot()` and `to_pandas()`.
        """
        if not self._findings.times:
            raise ODEError("an earlier release stored this result: run three_point again")
        step = self.source._description.axis.step
        shortest = min(self.separations.values())
        windows: Variations = [
            {"margin": tuple(shifted(margin, step) for margin in self.margin)},
            {"tmin": shifted(self._findings.choices["tmin"], step)},
        ]
        if longer := {key: T for key, T in self.separations.items() if shortest < T}:
            windows.append({"separations": longer})
        return sensitivity_of(self, self._again, windows, self.source.binsize)

    @numerics()
    def _again(self, binsize: int | None = None, **changes: Any) -> "ThreePoint":
        """It starts from the result's GVars, so a stored one serves too. It issues no warnings."""
        from .three_point import three_point

        data = self.data if binsize is None else rebinned(self.data, binsize, self.separations)
        settings = remaining_settings(self)
        settings["nconf"] = None if binsize else self.source.nconf
        settings["tdata"] = {
            key: times
            for key, times in self._findings.times
            if key in self.separations or not isinstance(data[key], TimedCorrelator)
        }
        return three_point.__wrapped__(data, **settings | changes)  # type: ignore[attr-defined]

    @property
    def _to_quote(self) -> dict[str, Any]:
        return {"Vnn[0, 0]": self.matrix_element}

    def _error_parts(self, value: Any) -> dict[str, float]:
        """The parts of the matrix element's error are known even without its model inputs."""
        if value is not self.matrix_element:
            return super()._error_parts(value)
        return {"statistical_error": self.statistical_error, "model_error": self.model_error}

    def _rows(self) -> list[dict[str, Any]]:
        """Each vertex has a row. The first is the matrix element."""
        fit = dict(zip(("source_margin", "sink_margin"), self.margin)) | self._fit_quality
        return [
            {"state": f"{name}[{i}, {j}]", "vertex": V, **self._error_parts(V), **fit}
            for name in BLOCKS
            for (i, j), V in np.ndenumerate(getattr(self, name))
        ]

    def _table(self) -> Table:
        rows = [["matrix element (to quote)", number(self.matrix_element), ""]]
        rows += [
            [name, number(getattr(self, name)), number(difference)]
            for name, difference in self.differences.items()
        ]
        header = "method", "Im " * self._findings.imaginary + "Vnn[0, 0]", "difference"
        return Table(header, rows, list(self._lines_on_the_fit()), list(self._lines_on_the_error()))

    def _lines_on_the_fit(self) -> Iterator[str]:
        findings = self._findings
        yield f"Three-point function: chi2/dof = {quality_and_Q(self)}"
        lengths = ", ".join(f"{T:g}" for T in sorted(set(self.separations.values())))
        folded = ", averaged with T - t" * self.symmetric
        near, far = map("{:g}".format, self.margin)
        yield f"T = {lengths}; insertions at t = {near}…T - {far}{folded}; margin = ({near}, {far})"
        if findings.wraps:
            yield "the model includes states that run round the lattice"
        roles = ["source and sink"] if self.sink is self.source else findings.keys
        for role, keys, end in zip(roles, findings.keys.values(), (self.source, self.sink)):
            text = f"{role} {', '.join(map(str, keys))}: E = {', '.join(map(number, end.levels))}"
            if partners := ", ".join(map(number, end.oscillating.levels)):
                text += f"; oscillating {partners}"
            yield text
        if findings.choices:
            yield f"the towers of states are fitted from tmin = {findings.choices['tmin']}"

    def _lines_on_the_error(self) -> Iterator[str]:
        yield (
            f"error of the matrix element: {two_digits(self.statistical_error)} statistical, "
            f"{two_digits(self.model_error)} from states that the data does not resolve"
        )
        assumed = self._findings.assumed
        roles = ["both ends"] if len(assumed) == 1 else ["the source", "the sink"]
        yield from map("assumed at {}: {}".format, roles, assumed)
        if self.differences:
            yield "ratio and summation ignore excited states, and so may lie many errors away"
        yield from map("note: {}".format, self._findings.notes)
