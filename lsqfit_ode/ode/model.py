"""The one model function behind amplitudes, refinement and plots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .axis import Axis
from .basis import Basis, Term, exp_where
from .linalg import groups, links_of, spread_from
from .tolerances import TINY

_COMPLEX_STEP = 1e-30
"""This step is relative to the parameter. The derivative's error is of the order of its square."""


class StateTable:
    """The numbers of all states, as GVars, doubles or mpmath numbers. Events, if any, come first.

    Attributes
    ----------
    terms
        The kind of each state.
    masses, frequencies : ... × state
    coefficients : ... × channel × column
        State i has the columns from `starts[i]` to `starts[i + 1]`.
    flat : ... × result
        The three in a row, as fits and their Jacobians take them. The others are views of it.
    """

    def __init__(self, terms: Sequence[Term], flat: np.ndarray) -> None:
        count = len(terms)
        self.terms, self.flat = tuple(terms), flat
        self.starts = np.cumsum([0] + [term.width for term in terms])
        self.masses, self.frequencies = flat[..., :count], flat[..., count : 2 * count]
        self.coefficients = flat[..., 2 * count :].reshape(*flat.shape[:-1], -1, self.starts[-1])

    @classmethod
    def join(
        cls, terms: Sequence[Term], masses: Any, frequencies: Any, blocks: Sequence[np.ndarray]
    ) -> "StateTable":
        """`blocks` has the coefficients of each state, as ... × channel × column."""
        coefficients = np.concatenate(blocks, axis=-1).reshape(*np.shape(masses)[:-1], -1)
        return cls(terms, np.concatenate([masses, frequencies, coefficients], axis=-1))

    def of(self, state: int) -> np.ndarray:
        """Return the coefficients of one state, as ... × channel × column."""
        return self.coefficients[..., self.starts[state] : self.starts[state + 1]]

    @property
    def amplitudes(self) -> np.ndarray:
        """The first coefficient of each state is its amplitude. They are ... × channel × state."""
        return self.coefficients[..., self.starts[:-1]]

    def take(self, states: Any) -> "StateTable":
        """Return some of the states of one event, or all in another order."""
        terms, blocks = [self.terms[i] for i in states], list(map(self.of, states))
        return self.join(terms, self.masses[states], self.frequencies[states], blocks)

    def places(self) -> "StateTable":
        """Return a table that holds, for each number, its place in `flat`."""
        return StateTable(self.terms, np.arange(self.flat.shape[-1]))

    def slots(self) -> list[np.ndarray]:
        """Return for each state the places of its mass, its frequency and its coefficients."""
        places = self.places()
        return [places.take([state]).flat for state in range(len(self.terms))]

    def standard_order(self) -> np.ndarray:
        """States are listed by family, and lightest first."""
        return np.lexsort((self.masses, np.array([term.family for term in self.terms])))


@dataclass(frozen=True)
class Factorisation:
    """The coefficients have the form sign × Z[source] × Z[sink]."""

    pairs: np.ndarray
    """Each channel has a row with its source and its sink."""
    signs: np.ndarray
    """They are laid out as batch × term."""

    @property
    def sources(self) -> int:
        return int(self.pairs.max()) + 1


@dataclass(frozen=True)
class Model:
    """Parameters: the nonlinear ones of the basis, then coefficients or overlaps, row by row.

    The values are f(t) = Σ_k c[channel of t, k] × (column k of the basis at t).
    Results are the `flat` of a `StateTable`, with the coefficients at t = 0.
    Where the axis gives a channel simple poles, its coefficients of t are zero and no parameters.
    """

    basis: Basis
    axis: Axis
    factorisation: Factorisation | None = None

    @classmethod
    def of(cls, terms: Sequence[Term], axis: Axis) -> "Model":
        return cls(Basis(terms, axis), axis)

    @cached_property
    def fitted(self) -> np.ndarray | None:
        """Say which coefficients (channel × column) are parameters, or return None if all are."""
        if self.axis.multiplicity is None:
            return None
        fitted = self.basis.powers < np.array(self.axis.multiplicity)[:, None]
        return None if fitted.all() else fitted

    def flattened(self, linear: np.ndarray) -> np.ndarray:
        """Turn channel × column into the linear parameters."""
        return linear.ravel() if self.fitted is None else linear[self.fitted]

    def parameters(self, results: np.ndarray) -> np.ndarray:
        """Invert `results` for one event, with free coefficients."""
        basis, states = self.basis, StateTable(self.basis.terms, results)
        # The error that a constant's mass is listed with is no part of the model.
        anchors = np.where(basis.decaying, basis.anchors[0], 0.0)
        coefficients = states.coefficients * np.exp(-states.masses[basis.owner] * anchors)
        nonlinear = states.masses[basis.massive], states.frequencies[basis.paired]
        return np.concatenate([*nonlinear, self.flattened(coefficients)])

    def split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = self.basis.nonlinear_count
        return parameters[..., :count], self._table(parameters[..., count:])

    def _table(self, linear: np.ndarray) -> np.ndarray:
        """Invert `flattened`."""
        if self.fitted is None:
            return linear.reshape(*linear.shape[:-1], -1, len(self.basis.owner))
        table = np.zeros((*linear.shape[:-1], *self.fitted.shape), linear.dtype)
        table[..., self.fitted] = linear
        return table

    def gradient(self, slopes: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """Return the Jacobian by the nonlinear parameters, where the coefficients are free."""
        return self.basis.gradient(slopes, self._table(linear)[:, self.axis.channel].mT)

    def predict(self, parameters: np.ndarray, rows: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (batch × point) and their Jacobian (batch × parameter × point)."""
        nonlinear, linear = self.split(parameters)
        columns, slopes = self.basis.evaluate(nonlinear, rows)
        coefficients, response = self._coefficients(linear, rows)
        at_points = coefficients[:, self.axis.channel].mT
        linear_part = response[..., self.axis.channel] * columns[:, None]
        linear_part = linear_part.reshape(len(parameters), -1, len(self.axis))
        if self.fitted is not None:
            linear_part = linear_part[:, self.fitted.ravel()]
        jacobian = np.concatenate([self.basis.gradient(slopes, at_points), linear_part], axis=1)
        return (at_points * columns).sum(axis=1), jacobian

    def at(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the same for one set of parameters."""
        values, jacobian = self.predict(parameters[None])
        return values[0], jacobian[0]

    def _coefficients(self, linear: np.ndarray, rows: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Return batch × channel × column, and derivatives as batch × row × column × channel."""
        if self.factorisation is None:
            return linear, np.eye(self.axis.channels, dtype=int)[None, :, None, :]
        signs = self.factorisation.signs
        signs = signs if rows is None or len(signs) == 1 else signs[rows]
        source, sink = self.factorisation.pairs.T
        signed = (linear * signs[:, None, :]).mT[:, None]
        index = np.arange(self.factorisation.sources)[:, None, None]
        response = (index == source) * signed[..., sink] + (index == sink) * signed[..., source]
        return linear[:, source] * linear[:, sink] * signs[:, None, :], response

    def results(self, parameters: np.ndarray) -> np.ndarray:
        """Return masses, frequencies and coefficients for each member of the batch."""
        nonlinear, linear = self.split(parameters)
        masses, frequencies = self.basis.split(nonlinear)
        growth = exp_where(masses[:, self.basis.owner] * self.basis.anchors, self.basis.decaying)
        coefficients = self._coefficients(linear)[0] * growth[:, None, :]
        return np.concatenate(
            [masses, frequencies, coefficients.reshape(len(parameters), -1)], axis=1
        )

    def states(self, parameters: np.ndarray) -> StateTable:
        """Return the results for one set of parameters."""
        return StateTable(self.basis.terms, self.results(parameters[None])[0])

    def results_jacobian(self, parameters: np.ndarray) -> np.ndarray:
        """Return the derivatives of the results, as result × parameter."""
        return _slopes(self.results, parameters, len(parameters)).T

    def curvature(self, parameters: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the second derivatives of the values, summed over the points with `weights`."""
        # Free coefficients enter linearly: only rows of nonlinear parameters need evaluating.
        count = len(parameters) if self.factorisation else self.basis.nonlinear_count
        curvature = np.zeros((len(parameters), len(parameters)))
        if count:
            curvature[:count] = _slopes(lambda p: self.predict(p)[1] @ weights, parameters, count)
            curvature[count:, :count] = curvature[:count, count:].T
        return curvature


def _slopes(f: Callable[[np.ndarray], np.ndarray], x: np.ndarray, count: int) -> np.ndarray:
    """Differentiate by the first `count` parameters as Im f(x + ih) / h, without cancellation."""
    steps = _COMPLEX_STEP * np.where(x != 0, np.abs(x), 1.0)[:count, None]
    return f(x + 1j * steps * np.eye(count, len(x))).imag / steps


def can_factorise(pairs: np.ndarray) -> bool:
    """Whether every overlap follows from the elements.

    A diagonal one fixes their size. Others must join all sources to it, which fixes their signs.
    """
    return bool((pairs[:, 0] == pairs[:, 1]).any()) and len(groups(links_of(pairs))) == 1


def overlaps_of(
    amplitudes: np.ndarray, pairs: np.ndarray, centres: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Overlaps (source × ... × state) and signs, from amplitudes (channel × ... × state).

    Each state starts from the diagonal element in which it is most prominent, Z_p = √|A_pp|, and
    spreads by Z_b = ±A_ab / Z_a. The amplitudes may be of any number type, if `centres` holds
    them as doubles. The first source's overlap is positive.
    """
    centres = amplitudes if centres is None else centres
    typical = np.median(np.nan_to_num(centres).reshape(len(pairs), -1, centres.shape[-1]), axis=1)
    prominence = np.abs(typical) / (np.abs(typical).max(axis=1, keepdims=True) + TINY)
    diagonal, linked = np.flatnonzero(pairs[:, 0] == pairs[:, 1]), links_of(pairs)
    channel_of = np.zeros(linked.shape, int)
    channel_of[pairs[:, 0], pairs[:, 1]] = channel_of[pairs[:, 1], pairs[:, 0]] = range(len(pairs))
    pivots = diagonal[prominence[diagonal].argmax(axis=0)].tolist()
    routes = {pivot: spread_from(linked, pairs[pivot, 0]) for pivot in set(pivots)}
    overlaps = np.zeros((len(linked), *amplitudes.shape[1:]), amplitudes.dtype)
    signs = np.where(typical[pivots, range(len(pivots))] < 0, -1, 1)
    for state, (pivot, sign) in enumerate(zip(pivots, signs.tolist())):
        by_channel = np.moveaxis(amplitudes, -1, 0)[state]
        size = by_channel[pivot] * np.where(centres[pivot, ..., state] < 0, -1, 1).tolist()
        known, negative = {pairs[pivot, 0]: (size + TINY) ** 0.5}, {pairs[pivot, 0]: False}
        for source, before in routes[pivot]:
            channel = channel_of[source, before]
            known[source] = sign * by_channel[channel] / known[before]
            negative[source] = negative[before] ^ (sign * typical[channel, state] < 0)
        for source, overlap in known.items():
            overlaps[source, ..., state] = -overlap if negative[0] else overlap
    return overlaps, signs.astype(float)
