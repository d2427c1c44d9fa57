"""The weighted average of the states that the models agree on (arXiv:2008.01069)."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from ..fit.diagnostics import average_warnings
from ..ode.basis import Term
from ..ode.linalg import square_root, triangular_factor
from ..ode.model import StateTable
from ..ode.tolerances import TINY
from ..search.solution import Solution
from .models import Models

QUORUM = 0.7
"""An excited state is reported if fits with this share of the weight hold it."""

LOOSEST = 0.25
"""An excited state is reported up to this relative error."""

IDLE = 15.0
"""A fit with so many times the typical error of a state knows nothing of it."""

Holders = dict[int, int]
"""Each model that holds a state has the index of that state here."""


def average_of_models(fits: Models) -> Solution:
    """Its noise ends with a column for each model: that model's distance from the average."""
    solutions = fits.linear
    widest = max((solution.points for solution in solutions), key=len)
    terms, holders = zip(*_agreed_states(fits))
    size = sum(2 + widest.axis.channels * term.width for term in terms)
    places = np.full((len(solutions), size), -1)
    slots = StateTable(terms, places).slots()
    for target, models in zip(slots, holders):
        for model, index in models.items():
            places[model, target] = solutions[model].states.slots()[index]
    shares = fits.weights[:, None] * (places >= 0)
    shares /= shares.sum(axis=0)
    parts = [solution[rows] for solution, rows in zip(solutions, places)]

    def mean_of(arrays: Iterable[Any]) -> np.ndarray:
        return np.einsum("mr,mr...->r...", shares, list(arrays))

    values = [part.values for part in parts]
    mean, fluctuations = mean_of(values), solutions[0].fluctuations
    jacobian = mean_of(
        np.pad(part.jacobian, ((0, 0), (0, len(widest) - len(part.points)))) for part in parts
    )
    if fluctuations is not None:
        fluctuations = mean_of(part.fluctuations for part in parts)
    averaged = replace(
        solutions[fits.weights.argmax()],
        points=widest,
        terms=terms,
        values=mean,
        start=mean,
        jacobian=jacobian,
        fluctuations=fluctuations,
        warnings=fits.warnings,
    )
    # The statistical error is the typical one of the models (Jay and Neil). Their mean response to
    # the data has less variance, because the weights are held fixed in it, so it is stretched.
    typical = mean_of(part.statistical_variance for part in parts)
    reached = averaged.statistical_variance
    stretch = np.sqrt(np.divide(typical, reached, out=np.ones_like(mean), where=reached > 0))[
        :, None
    ]
    averaged = replace(
        averaged,
        jacobian=stretch * jacobian,
        fluctuations=None if fluctuations is None else stretch * fluctuations,
    )
    added = mean_of((part.noise**2).sum(axis=1) for part in parts)
    not_from_data = _with_correlations_of(averaged, np.sqrt(added))
    spread = np.sqrt(shares) * (values - mean)
    averaged = replace(averaged, noise=np.column_stack([not_from_data, spread.T]))
    return averaged if averaged.noise_free else averaged.warned(*average_warnings(averaged))


def _with_correlations_of(solution: Solution, errors: np.ndarray) -> np.ndarray:
    """Return a factor of the covariance with these errors and the correlations from the data."""
    factor = solution.fluctuations
    if factor is None:
        factor = square_root(solution.jacobian @ solution.points.cov @ solution.jacobian.T)
    norms = np.linalg.norm(factor, axis=1)
    scaled = triangular_factor(factor * (errors / np.where(norms > 0, norms, np.inf))[:, None])
    return np.column_stack([scaled, np.diag(errors)[:, (norms == 0) & (errors > 0)]])


def _agreed_states(fits: Models) -> list[tuple[Term, Holders]]:
    """States are matched by their rank in a tower, and returned in the standard order."""
    holders: dict[tuple[Any, int], dict[Term, Holders]] = defaultdict(dict)
    for model, solution in enumerate(fits.linear):
        # Sorted, the ground state's tower comes first.
        towers = [(t.pair, t.constant or t.thermal, t.family) for t in solution.terms]
        for index, (term, tower) in enumerate(zip(solution.terms, towers)):
            holders[tower, towers[:index].count(tower)].setdefault(term, {})[model] = index

    def weight(models: Holders) -> float:
        return fits.weights[list(models)].sum()

    states: list[tuple[Term, Holders]] = []
    closed = set()
    for (tower, _), kinds in sorted(holders.items()):
        term, models = max(kinds.items(), key=lambda kind: weight(kind[1]))
        if states and (term.constant or term.thermal):
            # One fit's constant is another's thermal term, and neither needs a precise mass.
            if sum(map(weight, kinds.values())) >= QUORUM:
                states.append((term, models))
            continue
        informed = _informative(fits, models)
        mass, variance = _mass(fits, informed)
        is_agreed = weight(models) >= QUORUM and variance <= (LOOSEST * mass) ** 2
        if not states or (is_agreed and tower not in closed):
            states.append((term, informed))
        else:
            closed.add(tower)
    return sorted(states, key=lambda state: (state[0].family, _mass(fits, state[1])[0]))


def _informative(fits: Models, models: Holders) -> Holders:
    """Leave out the models that know nothing of the state: it has died out before their window
    begins, or they have split it in two."""
    errors = np.array([fits.linear[m].sdev[i] for m, i in models.items()]) + TINY
    typical = 1 / np.average(1 / errors, weights=fits.weights[list(models)])
    return dict(compress(models.items(), errors <= IDLE * typical))


def _mass(fits: Models, models: Holders) -> tuple[float, float]:
    """Return the mean of a state's mass over these models, and its whole variance."""
    masses, errors = np.transpose(
        [(fits.linear[m].values[i], fits.linear[m].sdev[i]) for m, i in models.items()]
    )
    weights = fits.weights[list(models)]
    mean = np.average(masses, weights=weights)
    return mean, np.average(errors**2 + (masses - mean) ** 2, weights=weights)
