"""The joint fit of two- and three-point data by lsqfit, without priors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import gvar as gv
import numpy as np

from ..data.gvars import factory_of
from ..data.held_out import fit_response
from ..data.source import Source
from ..exceptions import ODEError, WarningText
from ..fit.candidates import POOR_FIT
from ..fit.lsqfit_wrapper import WrappedFit, given_options
from ..fit.propagation import fit_points
from ..fit.solution import Sandwich, Solution
from ..fit.tables import number
from ..ode.axis import BACKWARD, OSCILLATING, Axis
from ..ode.exponentials import Exponentials
from ..ode.linalg import pseudo_inverse
from .arguments import Current
from .fits import signs
from .legs import Leg
from .resolved import ResolvedFit

OVERCONFIDENT = 2.5
"""The fit without priors warns if the average over towers, by its distance from that fit and its
error in quadrature, is more than so many of the fit's errors."""

BLOCKS = ("Vnn", "Vno", "Von", "Voo")


def blocks(matrix: np.ndarray, source: np.ndarray, sink: np.ndarray) -> dict[str, np.ndarray]:
    """corrfitter's four matrices, given which states of source and sink oscillate."""
    return {
        name: matrix[np.ix_(source == (name[1] == "o"), sink == (name[2] == "o"))]
        for name in BLOCKS
    }


@dataclass(frozen=True)
class JointModel:
    """lsqfit's `fcn`. It is made of plain values, so that it can be stored as it is.

    lsqfit loses parameters of very different sizes, so an overlap a is in units of its start, and
    V in units of `scale`.
    """

    legs: list[dict[str, Any]]
    separations: list[dict[str, Any]]
    pairs: list[list[int]]
    vertices: list[float]
    scale: float
    symmetric: bool
    dropped: int = 0
    """Modes of the data that a negative SVD cut has taken out of χ²."""

    @property
    def p0(self) -> gv.BufferDict:
        p0 = gv.BufferDict()
        for leg in self.legs:
            for mass_key, overlap_key, states in _towers(leg):
                if mass_key is not None:
                    p0[mass_key] = np.array(leg["masses"])[states]
                p0[overlap_key] = np.ones(len(states))
        for key, value in zip(self._vertex_keys, self.vertices):
            p0[key] = value / self.scale
        return p0

    @cached_property
    def _vertex_keys(self) -> list[str]:
        """As in Vno[0, 1]/unit."""
        source, sink = (_letters_and_ranks(self.oscillating(side)) for side in (0, -1))
        return [
            f"V{source[i][0]}{sink[j][0]}[{source[i][1]}, {sink[j][1]}]/unit" for i, j in self.pairs
        ]

    def _states(self, leg: dict[str, Any], p: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        # A constant's mass is a zero of the parameters' own type, float or GVar.
        masses, overlaps = np.full((2, len(leg["masses"])), 0 * p[self._vertex_keys[0]])
        for mass_key, overlap_key, states in _towers(leg):
            if mass_key is not None:
                masses[states] = p[mass_key]
            overlaps[states] = p[overlap_key]
        return masses, np.sqrt(np.abs(leg["amplitudes"])) * overlaps

    def matrix(self, p: Mapping[str, Any]) -> np.ndarray:
        """V between all forward states."""
        values = np.array([p[key] for key in self._vertex_keys]) * self.scale
        matrix = np.full([len(self.legs[side]["forward"]) for side in (0, -1)], 0 * values[0])
        first, second = np.transpose(self.pairs)
        matrix[first, second] = values
        if self.symmetric:
            matrix[second, first] = values
        return matrix

    def oscillating(self, side: int) -> np.ndarray:
        return np.array(self.legs[side]["families"])[self.legs[side]["forward"]] % 2 == 1

    def __call__(self, p: Mapping[str, Any]) -> gv.BufferDict:
        values = gv.BufferDict()
        for leg in self.legs:
            times, (masses, overlaps) = np.array(leg["times"]), self._states(leg, p)
            period = np.array([leg["period"]])
            axis = Axis(np.zeros(len(times), int), times, period, 1.0, leg["two_sided"])
            columns = Exponentials.on(axis, leg["families"]).signals(masses[None], gv.exp)[0]
            values[leg["key"]] = (np.sign(leg["amplitudes"]) * overlaps**2) @ columns
        matrix = self.matrix(p)
        for separation in self.separations:
            times = np.array(separation["times"])
            source, sink = self._signals(0, p, times), self._signals(-1, p, separation["T"] - times)
            values[separation["key"]] = ((source @ matrix) * sink).sum(axis=1)
        return values

    def _signals(self, side: int, p: Mapping[str, Any], distance: np.ndarray) -> np.ndarray:
        leg = self.legs[side]
        masses, overlaps = (values[leg["forward"]] for values in self._states(leg, p))
        decay = gv.exp(-distance[:, None] * masses)
        return overlaps * signs(self.oscillating(side), distance) * decay


def _letters_and_ranks(oscillating: np.ndarray) -> list[tuple[str, int]]:
    """For each state "n" or "o", and its place among the states of that kind."""
    letters = ["o" if flag else "n" for flag in oscillating]
    return [(letter, letters[:index].count(letter)) for index, letter in enumerate(letters)]


def _towers(leg: dict[str, Any]) -> Iterator[tuple[str | None, str, np.ndarray]]:
    """The keys of each tower's masses and overlaps, and its states. A constant has no mass."""
    kinds = [(family, mass == 0) for family, mass in zip(leg["families"], leg["masses"])]
    for family, constant in dict.fromkeys(kinds):
        letters = {"b": family & BACKWARD, "o": family & OSCILLATING, "c": constant}
        tag = "".join(letter for letter, applies in letters.items() if applies)
        states = np.flatnonzero([kind == (family, constant) for kind in kinds])
        yield None if constant else f"{leg['name']}.E{tag}", f"{leg['name']}.a{tag}/start", states


class JointFit(WrappedFit):
    """With `matrix_element`, `Vnn`, `Vno`, `Von` and `Voo`, which its bootstrap copies have too."""

    def _block(self, name: str) -> np.ndarray:
        model = self.fcn
        return blocks(model.matrix(self.p), model.oscillating(0), model.oscillating(-1))[name]

    matrix_element = property(lambda self: self._block("Vnn")[0, 0])
    Vnn = property(lambda self: self._block("Vnn"))
    Vno = property(lambda self: self._block("Vno"))
    Von = property(lambda self: self._block("Von"))
    Voo = property(lambda self: self._block("Voo"))

    def format(self, *args: Any, **kwargs: Any) -> str:
        return (
            f"{super().format(*args, **kwargs)}\nmatrix_element = {number(self.matrix_element)}; "
            f"the unit of V is {self.fcn.scale:.6g}\n"
        )


def joint_model(current: Current, legs: list[Leg], start: ResolvedFit) -> JointModel:
    described = [
        {
            "name": name,
            "key": key,
            "times": np.sort(leg.points.axis.time).astype(float).tolist(),
            "period": float(leg.points.axis.period[0]),
            "two_sided": bool(leg.points.axis.two_sided),
            "families": [int(term.family) for term in leg.terms],
            "forward": leg.forward.tolist(),
            "masses": results[: len(leg.terms)].tolist(),
            "amplitudes": results[len(leg.terms) :].tolist(),
        }
        for name, key, leg, results in zip(("source", "sink"), current.ends, legs, start.results)
    ]
    inside = start.insertions
    separations = [
        {"key": key, "T": separation, "times": inside.time[inside.member == member].tolist()}
        for member, (key, separation) in enumerate(current.separations.items())
        if member in inside.member
    ]
    pairs, vertices = start.pairs.tolist(), start.vertices.tolist()
    dropped = int(start.setup.weights.dropped)
    return JointModel(described, separations, pairs, vertices, start.scale, inside.folded, dropped)


def joint_points(
    model: JointModel, start: ResolvedFit, template: Solution, source: Source
) -> np.ndarray:
    """The data in the model's order, such that lsqfit weighs it as we do: see `fit_points`."""
    setup, p0 = start.setup, model.p0
    points, weights, sandwich = setup.points, setup.weights, None
    tangent = np.empty((p0.size, len(points)))
    values = model(gv.BufferDict(p0, buf=gv.valder(p0.buf))).buf
    tangent[:, np.concatenate(points.axis.members)] = np.transpose([g.der for g in values])
    solver = pseudo_inverse(tangent @ weights.whitener.T)[0]
    linear, noise, offset = solver @ weights.whitener, weights.added_noise, np.zeros(len(points))
    held_out = fit_response(tangent, weights)
    if held_out is not None:
        sandwich = Sandwich(
            tangent, linear, weights.whitener, linear, linear @ held_out.fluctuations
        )
        offset = -held_out.shift
    elif weights.count is not None:
        moves = solver @ (solver.T @ weights.held_out_score(tangent))
        sandwich = Sandwich(tangent, linear, weights.whitener, moves)
    if sandwich is not None:
        noise = tangent.T @ (sandwich.moves @ noise)
    solution = replace(template, points=points, point_noise=noise, sandwich=sandwich, offset=offset)
    inputs = source.model_inputs("joint fit", np.array(model.vertices), noise.shape[1])
    return fit_points(solution, source, inputs)


def run_joint_fit(
    model: JointModel, points: np.ndarray, averaged: Any, options: dict[str, Any]
) -> tuple[JointFit, list[str]]:
    """With its warnings. `averaged` is the matrix element that allows for unresolved states."""
    options = given_options(options)
    if taken := sorted({"data", "udata", "fcn"} & set(options)):
        raise ODEError(f"refine sets {taken[0]} itself: leave it out")
    data = gv.BufferDict(model(model.p0), buf=points.copy())
    advice = f"check the options of refine; a prior needs all the keys {list(model.p0)}"
    with factory_of(points):
        settings = {"data": data, "fcn": model, "p0": model.p0, **options}
        fit = JointFit._run(settings, model.dropped, advice)
    return fit, _fit_warnings(fit, averaged)


def _fit_warnings(fit: JointFit, averaged: Any) -> list[str]:
    if not fit.Q > POOR_FIT:
        text = (
            f"the joint fit is poor (χ²/dof {fit.chi2:.3g}/{fit.dof}), so its errors cannot be "
            "trusted: quote matrix_element, which allows for more states, or raise margin"
        )
        return [WarningText(text, "poor joint fit")]
    if fit._is_undetermined or fit._has_not_converged:
        text = (
            "the data does not determine every parameter of the joint fit, or it did not converge: "
            "quote matrix_element, or lower the order"
        )
        return [WarningText(text, "undetermined joint fit")]
    element = fit.matrix_element
    if np.hypot(element.mean - averaged.mean, averaged.sdev) > OVERCONFIDENT * element.sdev:
        text = (
            f"the error of the joint fit's {number(element)} is too small, since it leaves out "
            f"states that the data does not resolve: quote matrix_element, {number(averaged)}"
        )
        return [WarningText(text, "overconfident joint fit")]
    return []
