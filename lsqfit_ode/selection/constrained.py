"""Fits that hold the ODE's solution to a constraint: merged roots, or factorised amplitudes."""

from collections import defaultdict

import numpy as np

from ..core.basis import Basis
from ..core.linalg import finite
from ..core.minimise import Objective, minimise
from ..core.model import Factorisation, Model
from ..tuning.engine import CONSTRAINED_ROUNDS, SEARCH_TOLERANCE
from .candidates import Candidate, Seed
from .ledger import Ledger


def fit_constrained(ledger: Ledger, seeds: list[Seed]) -> list[Candidate]:
    """A fit for each seed, not yet entered in the ledger."""
    batches = defaultdict(list)
    for index, seed in enumerate(seeds):
        batches[tuple(term[1:] for term in seed.terms), seed.signs is None].append(index)
    found: dict[int, Candidate] = {}
    for batch in batches.values():
        found.update(zip(batch, _fit_alike(ledger, [seeds[index] for index in batch])))
    return [found[index] for index in range(len(seeds))]


def _fit_alike(ledger: Ledger, seeds: list[Seed]) -> list[Candidate]:
    """The seeds differ only in their windows and in the families of their terms."""
    points, pairs = ledger.points, ledger.points.grouping.pairs
    inside = np.arange(len(points)) < np.array([seed.size for seed in seeds])[:, None]
    families = np.array([[term.family for term in seed.terms] for seed in seeds])
    basis, factorisation = Basis(seeds[0].terms, points.axis, families, inside), None
    if seeds[0].signs is not None and pairs is not None:
        factorisation = Factorisation(pairs, np.array([seed.signs for seed in seeds]))
    model = Model(basis, points.axis, factorisation)
    objective = Objective(model, ledger.whitener, inside * ledger.target, inside)
    length = basis.nonlinear_count if factorisation is None else None
    start = np.array([seed.parameters[:length] for seed in seeds])
    parameters, _ = minimise(objective, start, SEARCH_TOLERANCE, steps=CONSTRAINED_ROUNDS)
    residual, jacobian = objective.linearise(parameters)
    errors = _errors(jacobian) * np.sqrt(ledger.overconfidence)
    (nonlinear, linear), (nonlinear_errors, linear_errors) = map(model.split, (parameters, errors))
    pulls = np.nan_to_num(np.abs(linear) / linear_errors)
    starts = np.searchsorted(basis.owner, np.arange(len(basis.terms)))
    significance = np.maximum.reduceat(pulls.max(axis=1), starts, axis=1)
    strengths = linear[np.arange(len(seeds)), pulls.sum(axis=2).argmax(axis=1)][:, starts]
    if factorisation is not None:
        significance, strengths = significance / 2, strengths**2 * factorisation.signs
    chi2 = np.nan_to_num((residual**2).sum(axis=1), nan=np.inf).tolist()
    masses, frequencies = basis.split(nonlinear)
    mass_errors, frequency_errors = basis.split(nonlinear_errors)
    count = parameters.shape[1]
    return [
        Candidate(
            seed.size,
            seed.terms,
            parameters[row],
            seed.signs,
            chi2=chi2[row],
            dof=seed.size - count,
            score=ledger.score(chi2[row], seed.size, count),
            masses=masses[row].tolist(),
            mass_errors=mass_errors[row].tolist(),
            frequencies=frequencies[row].tolist(),
            frequency_errors=frequency_errors[row].tolist(),
            significance=significance[row].tolist(),
            strengths=strengths[row].tolist(),
        )
        for row, seed in enumerate(seeds)
    ]


def _errors(jacobian: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(jacobian, axis=2) + 1e-300
    triangle = np.linalg.qr(finite(jacobian / norms[..., None]).swapaxes(1, 2), mode="r")
    diagonal = np.einsum("bii->bi", triangle)
    diagonal[np.abs(diagonal) < 1e-15] = 1e-15
    return np.linalg.norm(np.linalg.inv(triangle), axis=2) / norms
