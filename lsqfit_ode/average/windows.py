"""The weighted average of the states that the models agree on (arXiv:2008.01069)."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import compress
from operator import itemgetter
from typing import Any

import numpy as np

from ..fit.diagnostics import average_warnings
from ..ode.basis import Term
from ..ode.linalg import lengths, square_root, triangular_factor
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
    """The average's noise ends with a column for each model: its distance from the average."""
    solutions = fits.linear
    widest = max((solution.points for solution in solutions), key=len)
    terms, holders = zip(*_agreed_states(fits))
    size = sum(2 + widest.axis.channels * term.width for term in terms)
    places = np.full((len(solutions), size), -1)
    for target, models in zip(StateTable(terms, places).slots(), holders):
        for model, index in models.items():
            places[model, target] = solutions[model].states.slots()[index]
    shares = fits.weights[:, None] * (places >= 0)
    shares /= shares.sum(axis=0)
    parts = [solution[rows] for solution, rows in zip(solutions, places)]

    def mean_of(arrays: Iterable[Any]) -> np.ndarray:
        return np.einsum("mr,mr...->r...", shares, list(arrays))

    values = [part.values for part in parts]
    mean = mean_of(values)
    best = parts[fits.weights.argmax()]
    jacobians = (np.pad(p.jacobian, ((0, 0), (0, len(widest) - len(p.points)))) for p in parts)
    average = replace(best, points=widest, terms=terms, jacobian=mean_of(jacobians))
    if best.fluctuations is not None:
        average = replace(average, fluctuations=mean_of(part.fluctuations for part in parts))
    # The statistical error is the typical one of the models (Jay and Neil). Their mean response to
    # the data has less variance, because the weights are held fixed in it, so it is stretched.
    typical = mean_of(part.statistical_variance for part in parts)
    reached = average.statistical_variance
    stretch = np.sqrt(np.where(reached > 0, typical / reached, 1))
    average = average.mapped(lambda array: (stretch * array.T).T)
    added = np.sqrt(mean_of((part.noise**2).sum(axis=1) for part in parts))
    spread = np.sqrt(shares) * (values - mean)
    noise = np.hstack([*_with_correlations_of(average, added), spread.T])
    average = replace(average, values=mean, start=mean, noise=noise, warnings=fits.warnings)
    return average if average.noise_free else average.warned(*average_warnings(average))


def _with_correlations_of(solution: Solution, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a factor of the covariance with these errors and the correlations from the data, and
    a column for each error of a number that does not depend on the data."""
    factor = solution.fluctuations
    if factor is None:
        factor = square_root(solution.jacobian @ solution.points.cov @ solution.jacobian.T)
    is_alone = (errors > 0) & ~factor.any(axis=1)
    scaled = factor / lengths(factor) * errors[:, None]
    return triangular_factor(scaled), np.diag(errors)[:, is_alone]


def _agreed_states(fits: Models) -> list[tuple[Term, Holders]]:
    """States are matched by their rank in a tower, and returned in the standard order."""
    holders: dict[tuple[Any, int], dict[Term, Holders]] = {}
    for model, solution in enumerate(fits.linear):
        # Sorted, the ground state's tower comes first.
        towers = [(t.pair, t.below_levels, t.family) for t in solution.terms]
        for index, (term, tower) in enumerate(zip(solution.terms, towers)):
            kinds = holders.setdefault((tower, towers[:index].count(tower)), {})
            kinds.setdefault(term, {})[model] = index

    def weight(models: Holders) -> float:
        return fits.weights[list(models)].sum()

    states: list[tuple[int, float, Term, Holders]] = []
    closed = set()
    for (tower, _), kinds in sorted(holders.items()):
        term, models = max(kinds.items(), key=lambda kind: weight(kind[1]))
        informed, mass, variance = _informed(fits, models)
        is_agreed = weight(models) >= QUORUM and variance <= (LOOSEST * mass) ** 2
        if states and term.below_levels:
            # One fit's constant is another's thermal term, and neither needs a precise mass.
            if sum(map(weight, kinds.values())) >= QUORUM:
                states.append((term.family, mass, term, models))
        elif not states or (is_agreed and tower not in closed):
            states.append((term.family, mass, term, informed))
        else:
            closed.add(tower)
    return [state[2:] for state in sorted(states, key=itemgetter(0, 1))]


def _informed(fits: Models, models: Holders) -> tuple[Holders, float, float]:
    """Return the models that know something of a state, and the mean and variance of its mass.

    In the others the state has died out before the window begins, or is split in two.
    """
    weights, solutions = fits.weights[list(models)], fits.linear
    masses, errors = np.transpose(
        [(solutions[m].values[i], solutions[m].sdev[i] + TINY) for m, i in models.items()]
    )
    knows = errors * np.average(1 / errors, weights=weights) <= IDLE
    weights *= knows / (weights @ knows)
    mean = weights @ masses
    variance = weights @ (errors**2 + (masses - mean) ** 2)
    return dict(compress(models.items(), knows)), mean, variance
