"""The joint fit of two- and three-point data by lsqfit, without priors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import gvar as gv
import numpy as np

from ..adapters.lsqfit_wrapper import WrappedFit, given_options
from ..data.inputs import factory_of
from ..dumping import Storable
from ..exceptions import ODEError
from ..ode.axis import OSCILLATING, Axis
from ..ode.basis import Exponentials
from ..results.description import FAMILY_SUFFIXES
from ..results.tables import number
from ..search.candidates import POOR_FIT
from .wrapping import paths

OVERCONFIDENT = 2.5
"""The fit without priors warns if the average over towers, by its distance from that fit and its
error in quadrature, is more than so many of the fit's errors."""

BLOCKS = ("Vnn", "Vno", "Von", "Voo")


def blocks(matrix: np.ndarray, source: np.ndarray, sink: np.ndarray) -> dict[str, np.ndarray]:
    """Return corrfitter's four matrices, given which states of source and sink oscillate. Any
    further lines are left out."""
    masks = product((~source, source), (~sink, sink))
    return {name: matrix[np.ix_(*mask)] for name, mask in zip(BLOCKS, masks)}


@dataclass(frozen=True)
class JointModel(Storable):
    """This is lsqfit's `fcn`. It is made of plain values, so that it can be stored as it is.

    lsqfit loses parameters of very different sizes, so an overlap a is in units of its start, V
    in units of `scale`, and the amplitudes A of a leg's other correlators in their `units`.
    Stored legs of earlier releases have no "others", "thermal" or "wrapped".
    """

    _kind = "three-point fit function"

    legs: list[dict[str, Any]]
    separations: list[dict[str, Any]]
    pairs: list[list[int]]
    vertices: list[float]
    scale: float
    symmetric: bool
    dropped: int = 0
    """A negative SVD cut has taken so many modes of the data out of χ²."""
    sign: float = 1.0
    """It stands in front of the three-point functions."""

    @property
    def p0(self) -> gv.BufferDict:
        p0 = gv.BufferDict(
            (key, _start(leg)[place]) for leg in self.legs for key, place in _parameters(leg)
        )
        p0.update(zip(self._vertex_keys, np.divide(self.vertices, self.scale)))
        return p0

    @cached_property
    def _lines(self) -> list[list[str]]:
        """Each line from the source, and from the sink, is "n", "o" or, as an image, "w"."""
        return [
            ["o" if oscillates else "n" for oscillates in _oscillating(leg)]
            + ["w" for _ in leg.get("wrapped", [])]
            for leg in (self.legs[0], self.legs[-1])
        ]

    @cached_property
    def _vertex_keys(self) -> list[str]:
        """They read as in Vno[0, 1]/unit, where the numbers count the lines of each letter."""
        source, sink = self._lines
        return [
            f"V{source[i]}{sink[j]}[{i - source.index(source[i])}, {j - sink.index(sink[j])}]/unit"
            for i, j in self.pairs
        ]

    def matrix(self, p: Mapping[str, Any]) -> np.ndarray:
        """Return V between all lines: the forward states, and then the images."""
        matrix = np.full(list(map(len, self._lines)), 0 * p[self._vertex_keys[0]])
        for key, (i, j) in zip(self._vertex_keys, self.pairs):
            matrix[i, j] = p[key]
            if self.symmetric:
                matrix[j, i] = p[key]
        return matrix * self.scale

    def __call__(self, p: Mapping[str, Any]) -> gv.BufferDict:
        matrix = self.sign * self.matrix(p)
        # All entries get the parameters' own type, float or GVar.
        tables = [_start(leg) + 0 * matrix[0, 0] for leg in self.legs]
        values = gv.BufferDict()
        for leg, table in zip(self.legs, tables):
            for key, place in _parameters(leg):
                table[place] = p[key]
            for correlator, row in zip([leg, *leg.get("others", [])], table[1:]):
                times = np.array(correlator["times"])
                period = np.array([correlator["period"]])
                axis = Axis(np.zeros_like(times, int), times, period, 1.0, leg["two_sided"])
                columns = Exponentials.on(axis, leg["families"]).signals(table[0], gv.exp)[0]
                if correlator is leg:
                    amplitudes = row**2 * leg["amplitudes"]
                else:
                    amplitudes = row * correlator["units"]
                values[correlator["key"]] = amplitudes @ columns
        for separation in self.separations:
            times = np.array(separation["times"])
            source = _signals(self.legs[0], tables[0], times)
            sink = _signals(self.legs[-1], tables[-1], separation["T"] - times)
            values[separation["key"]] = ((source @ matrix) * sink).sum(axis=1)
        return values


def _oscillating(leg: dict[str, Any]) -> np.ndarray:
    """Say for each forward state whether it oscillates."""
    return np.take(leg["families"], leg["forward"]) == OSCILLATING


def _signals(leg: dict[str, Any], table: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Return a s(t) exp(-E t) as point × line."""
    lines = [*range(len(leg["forward"])), *leg.get("wrapped", [])]
    states = np.take(leg["forward"], lines)
    overlaps = table[1] * np.abs(leg["amplitudes"]) ** 0.5
    lengths, signs = paths(distance, _oscillating(leg), lines, leg["period"])
    return overlaps[states] * signs * gv.exp(-lengths * table[0, states])


def _parameters(leg: dict[str, Any]) -> Iterator[tuple[str, tuple[int, np.ndarray]]]:
    """Yield the key of each, and its place in `_start`: a row, and the states of one kind."""
    tags = [
        FAMILY_SUFFIXES[family] + "c" * (mass == 0) + "t" * (state in leg.get("thermal", []))
        for state, (family, mass) in enumerate(zip(leg["families"], leg["masses"]))
    ]
    for tag in dict.fromkeys(tags):
        others = [f"A{tag}{place}/unit" for place, _ in enumerate(leg.get("others", []), 1)]
        for row, key in enumerate([f"E{tag}", f"a{tag}/start", *others]):
            # A constant has no mass.
            if row or "c" not in tag:
                yield f"{leg['name']}.{key}", (row, np.array(tags) == tag)


def _start(leg: dict[str, Any]) -> np.ndarray:
    """Return a table of the leg's parameters, in their units. Its rows are the masses, the
    overlaps, and the amplitudes of each other correlator."""
    others = [np.divide(other["amplitudes"], other["units"]) for other in leg.get("others", [])]
    return np.array([leg["masses"], np.ones_like(leg["masses"]), *others])


class JointFit(WrappedFit):
    """It has `matrix_element`, `Vnn`, `Vno`, `Von` and `Voo`, as its bootstrap copies do."""

    _kind = "three-point fit"

    def _block(self, name: str) -> np.ndarray:
        legs = self.fcn.legs
        return blocks(self.fcn.matrix(self.p), _oscillating(legs[0]), _oscillating(legs[-1]))[name]

    matrix_element = property(lambda self: self.Vnn[0, 0])
    Vnn = property(lambda self: self._block("Vnn"))
    Vno = property(lambda self: self._block("Vno"))
    Von = property(lambda self: self._block("Von"))
    Voo = property(lambda self: self._block("Voo"))

    def format(self, *args: Any, **kwargs: Any) -> str:
        return (
            f"{super().format(*args, **kwargs)}\nmatrix_element = {number(self.matrix_element)}; "
            f"the unit of V is {self.fcn.scale:.6g}\n"
        )


def run_joint_fit(model: JointModel, points: np.ndarray, options: dict[str, Any]) -> JointFit:
    options = given_options(options)
    if taken := sorted({"data", "udata", "fcn"} & set(options)):
        raise ODEError(f"refine sets {taken[0]} itself: leave it out")
    p0 = model.p0
    data = gv.BufferDict(model(p0), buf=points.copy())
    advice = f"check the options of refine; a prior needs all the keys {list(p0)}"
    with factory_of(points):
        return JointFit._run(
            {"data": data, "fcn": model, "p0": p0, **options}, model.dropped, advice
        )


def fit_warnings(fit: JointFit, averaged: Any) -> Iterator[str]:
    """The `averaged` matrix element allows for unresolved states."""
    element = fit.matrix_element
    if not fit.Q > POOR_FIT:
        yield (
            f"the joint fit is poor (χ²/dof {fit.chi2:.3g}/{fit.dof}), so its errors cannot be "
            "trusted: quote matrix_element, which allows for more states, or raise margin"
        )
    elif fit._is_undetermined or fit._has_not_converged:
        yield (
            "the data does not determine every parameter of the joint fit, or it did not converge: "
            "quote matrix_element, or lower the order"
        )
    elif np.hypot(element.mean - averaged.mean, averaged.sdev) > OVERCONFIDENT * element.sdev:
        yield (
            f"the error of the joint fit's {number(element)} is too small, since it leaves out "
            f"states that the data does not resolve: quote matrix_element, {number(averaged)}"
        )
