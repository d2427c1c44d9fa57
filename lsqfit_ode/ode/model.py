"""The one model function behind amplitudes, refinement and plots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .axis import Axis
from .basis import Basis, Term, exp_where, families_of
from .linalg import finite, groups, links_of
from .tolerances import TINY

_COMPLEX_STEP = 1e-30
"""This step is relative to the parameter. The derivative's error is of the order of its square."""


class StateTable:
    """It holds all states as GVars, doubles or mpmath numbers. Events, if any, come first.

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
        return np.lexsort((self.masses, families_of(self.terms)))


@dataclass(frozen=True)
class Factorisation:
    """The coefficients have the form sign × Z[source] × Z[sink]."""

    pairs: np.ndarray
    """Each channel has a row with its source and its sink."""
    signs: np.ndarray
    """They are laid out as batch × term."""


@dataclass(frozen=True)
class Model:
    """The parameters are the nonlinear ones of the basis, then coefficients or overlaps by row.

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
    def fitted(self) -> np.ndarray:
        """Say which coefficients or overlaps are parameters, as channel or source × column."""
        rows = self.factorisation.pairs.max() + 1 if self.factorisation else self.axis.channels
        return np.greater.outer(self.axis.multiplicity or [np.inf] * rows, self.basis.powers)

    def flattened(self, linear: np.ndarray) -> np.ndarray:
        """Turn channel × column into the linear parameters."""
        return linear[self.fitted]

    def parameters(self, results: np.ndarray) -> np.ndarray:
        """Invert `results` for one event, with free coefficients."""
        basis, states = self.basis, StateTable(self.basis.terms, results)
        # The error that a constant's mass is listed with is no part of the model.
        anchors = basis.anchors[0] * basis.decaying
        coefficients = states.coefficients * np.exp(-states.masses[basis.owner] * anchors)
        return np.append(results[basis.nonlinear_places], coefficients[self.fitted])

    def split(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = self.basis.nonlinear_count
        return parameters[..., :count], self._table(parameters[..., count:])

    def _table(self, linear: np.ndarray) -> np.ndarray:
        """Invert `flattened`."""
        table = np.zeros(linear.shape[:-1] + self.fitted.shape, linear.dtype)
        table[..., self.fitted] = linear
        return table

    def gradient(self, slopes: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """Return the Jacobian by the nonlinear parameters, where the coefficients are free."""
        return self.basis.gradient(slopes, self._table(linear)[:, self.axis.channel].mT)

    def predict(
        self, parameters: np.ndarray, rows: Any = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (batch × point) and their Jacobian (batch × parameter × point)."""
        nonlinear, linear = self.split(parameters)
        columns, slopes = self.basis.evaluate(nonlinear, rows)
        coefficients, response = self._coefficients(linear, rows)
        at_points = coefficients[:, self.axis.channel].mT
        by_linear = (response[..., self.axis.channel] * columns[:, None])[:, self.fitted]
        jacobian = np.hstack([self.basis.gradient(slopes, at_points), by_linear])
        return (at_points * columns).sum(axis=1), jacobian

    def at(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the same for one set of parameters."""
        values, jacobian = self.predict(parameters[None])
        return values[0], jacobian[0]

    def _coefficients(
        self, linear: np.ndarray, rows: Any = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return batch × channel × column, and derivatives as batch × row × column × channel."""
        unit = np.eye(len(self.fitted), dtype=int)
        if self.factorisation is None:
            return linear, unit[:, None]
        source, sink = self.factorisation.pairs.T
        signs = self.factorisation.signs
        signed = linear * (signs[rows] if len(signs) > 1 else signs)[:, None]
        other = signed.mT[:, None]
        response = (
            unit[:, None, source] * other[..., sink] + unit[:, None, sink] * other[..., source]
        )
        return signed[:, source] * linear[:, sink], response

    def results(self, parameters: np.ndarray) -> np.ndarray:
        """Return masses, frequencies and coefficients for each member of the batch."""
        basis = self.basis
        nonlinear, linear = self.split(parameters)
        masses, frequencies = basis.split(nonlinear)
        growth = exp_where(masses[:, basis.owner] * basis.anchors, basis.decaying)
        coefficients = self._coefficients(linear)[0] * growth[:, None]
        return np.hstack([masses, frequencies, coefficients.reshape(len(masses), -1)])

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
        curvature = np.zeros((len(parameters),) * 2)
        if count:
            curvature[:count] = _slopes(lambda p: self.predict(p)[1] @ weights, parameters, count)
            curvature[count:, :count] = curvature[:count, count:].T
        return curvature


def _slopes(f: Callable[[np.ndarray], np.ndarray], x: np.ndarray, count: int) -> np.ndarray:
    """Differentiate by the first `count` parameters as Im f(x + ih) / h, without cancellation."""
    steps = _COMPLEX_STEP * np.where(x, abs(x), 1.0)[:count, None]
    return f(x + 1j * steps * np.eye(count, len(x))).imag / steps


def can_factorise(pairs: np.ndarray) -> bool:
    """Say whether every overlap follows from the elements.

    A diagonal one fixes their size. Others must join all sources to it, which fixes their signs.
    """
    return any(np.equal(*pairs.T)) and len(groups(links_of(pairs))) == 1


def overlaps_of(
    amplitudes: np.ndarray, pairs: np.ndarray, centres: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Turn amplitudes (channel × ... × state) into overlaps (source × ... × state) and signs.

    Each state starts from the diagonal element in which it is most prominent, Z_p = √|A_pp|, and
    spreads by Z_b = ±A_ab / Z_a. The amplitudes may be of any number type, if `centres` holds
    them as doubles. The first source's overlap is positive, in most events if there are several.
    """
    centres = finite(amplitudes if centres is None else centres)
    typical = np.median(centres, axis=range(1, centres.ndim - 1))
    prominence = abs(typical) / (abs(typical).max(axis=1, keepdims=True) + TINY)
    pivots = np.where(np.equal(*pairs.T), prominence.T, -1).argmax(axis=1)
    signs = np.where(typical[pivots].diagonal() < 0, -1.0, 1.0)
    overlaps = np.zeros((pairs.max() + 1, *amplitudes.shape[1:]), amplitudes.dtype)
    channel_of = {frozenset(pair): channel for channel, pair in enumerate(pairs)}
    for state, pivot in enumerate(pivots):
        elements, found = amplitudes[..., state] * signs[state], overlaps[..., state]
        diagonal = elements[pivot]
        known = [pairs[pivot, 0]]
        found[known] = (np.where(diagonal < 0, -diagonal, diagonal) + TINY) ** 0.5
        # The list grows on the way, so the nearest sources come first.
        for before in known:
            for source in range(len(found)):
                channel = channel_of.get(frozenset((before, source)))
                if source not in known and channel is not None:
                    found[source] = elements[channel] / found[before]
                    known.append(source)
        if np.mean(found[0] < 0) > 0.5:
            found *= -1
    return overlaps, signs
