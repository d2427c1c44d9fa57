"""Fit many seeds at once, each in its own window, and propose one more state for each."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from ..core.axis import NORMAL
from ..core.basis import Basis, Term
from ..core.linalg import finite, gram_of, solve_gram
from ..core.minimise import Objective, minimise
from ..core.model import Factorisation, Model, rank_one, typical_overlaps
from ..intake.points import Points
from .candidates import EXOTIC_PENALTY, Candidate, Seed

_GRID_RATIO = 1.3
_SURPRISE = 6.0
"""The extra gain in χ² for which a new tower or a new ground state is tried first."""


class Fitter:
    def __init__(
        self, points: Points, whitener: np.ndarray, sizes: list[int], overconfidence: float
    ) -> None:
        self.overconfidence = overconfidence
        """By how much χ² overstates what the data knows of a parameter."""
        self.points, self.whitener, self.sizes = points, whitener, sizes
        self.target = whitener @ points.mean
        self._masks = np.arange(len(points)) < np.array(sizes)[:, None]
        self._window = {size: index for index, size in enumerate(sizes)}

    def fit(self, seeds: list[Seed], breed: bool = True) -> list[Candidate]:
        batches = defaultdict(list)
        for seed in seeds:
            batches[tuple(term[1:] for term in seed.terms), seed.signs is None].append(seed)
        return [found for batch in batches.values() for found in self._fit_alike(batch, breed)]

    def _objective(self, basis: Basis, windows: list[int], signs: np.ndarray | None) -> Objective:
        pairs = self.points.grouping.pairs
        factorisation = None if signs is None or pairs is None else Factorisation(pairs, signs)
        mask = self._masks[windows]
        model = Model(basis, self.points.axis, factorisation)
        return Objective(model, self.whitener, mask * self.target, mask)

    def _fit_alike(self, seeds: list[Seed], breed: bool) -> list[Candidate]:
        """The seeds differ only in their windows and in the families of their terms."""
        windows = [self._window[seed.size] for seed in seeds]
        families = np.array([[term.family for term in seed.terms] for seed in seeds])
        basis = Basis(seeds[0].terms, self.points.axis, families, self._masks[windows])
        signs = None if seeds[0].signs is None else np.array([seed.signs for seed in seeds])
        objective = self._objective(basis, windows, signs)
        length = basis.nonlinear_count if signs is None else None
        start = np.array([seed.parameters[:length] for seed in seeds])
        parameters, _ = minimise(objective, start, 0.02, 2e-3, steps=20)
        residual, jacobian = objective.linearise(parameters)
        norms = np.linalg.norm(jacobian, axis=2) + 1e-300
        tangent, triangle = np.linalg.qr(finite(jacobian / norms[..., None]).swapaxes(1, 2))
        diagonal = np.einsum("bii->bi", triangle)
        diagonal[np.abs(diagonal) < 1e-15] = 1e-15
        errors = np.linalg.norm(np.linalg.inv(triangle), axis=2) / norms
        errors *= np.sqrt(self.overconfidence)
        found = self._candidates(seeds, objective.model, parameters, errors, residual)
        if breed:
            self._breed(found, windows, tangent, finite(residual))
        return found

    def _candidates(
        self,
        seeds: list[Seed],
        model: Model,
        parameters: np.ndarray,
        errors: np.ndarray,
        residual: np.ndarray,
    ) -> list[Candidate]:
        basis = model.basis
        (nonlinear, linear), (nonlinear_errors, linear_errors) = map(
            model.split, (parameters, errors)
        )
        ratio = np.nan_to_num(np.abs(linear) / linear_errors)
        starts = np.searchsorted(basis.owner, np.arange(len(basis.terms)))
        significance = np.maximum.reduceat(ratio.max(axis=1), starts, axis=1)
        strengths = linear[np.arange(len(seeds)), ratio.sum(axis=2).argmax(axis=1)][:, starts]
        if model.factorisation is not None:
            significance, strengths = significance / 2, strengths**2 * model.factorisation.signs
        chi2 = np.nan_to_num((residual**2).sum(axis=1), nan=np.inf)
        exotic = sum(term.pair + term.constant + (term.multiplicity > 1) for term in basis.terms)
        complexity = (2 * parameters.shape[1] + EXOTIC_PENALTY * exotic) * self.overconfidence
        cost = complexity + 2 * len(self.points)
        details = (basis.split(nonlinear)[0], basis.split(nonlinear_errors)[0])
        return [
            Candidate(seed.size, seed.terms, own, seed.signs, x, x + cost - 2 * seed.size, *rest)
            for seed, own, x, *rest in zip(
                seeds,
                parameters,
                chi2.tolist(),
                *(array.tolist() for array in (*details, significance, strengths)),
            )
        ]

    @cached_property
    def _trials(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A grid of states: masses, families, whitened columns and their Gram matrices."""
        axis = self.points.axis
        lightest, heaviest = 0.7 / axis.extent, 3.5 / axis.step
        count = max(int(np.log(heaviest / lightest) / np.log(_GRID_RATIO)), 4)
        grid = np.geomspace(lightest, heaviest, count)
        masses, families = np.tile(grid, len(axis.families)), np.repeat(axis.families, count)
        basis = Basis([Term()] * len(masses), axis, families[None], self._masks)
        objective = self._objective(basis, list(range(len(self.sizes))), None)
        design = finite(objective.design(basis.evaluate(masses[None])[0]))
        design = design.reshape(len(self.sizes), axis.channels, len(masses), -1).swapaxes(1, 2)
        design = np.ascontiguousarray(design)
        return masses, families, design, gram_of(design)

    def first_seeds(self) -> list[Seed]:
        """The best single state of the grid, for each window."""
        bare = [Candidate(size, (), np.zeros(0)) for size in self.sizes]
        tangent = np.zeros((len(bare), len(self.points), 0))
        self._breed(bare, list(range(len(bare))), tangent, self._masks * self.target)
        return [candidate.offspring for candidate in bare if candidate.offspring]

    def _breed(
        self,
        parents: list[Candidate],
        windows: list[int],
        tangent: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        """Give each parent the state of the grid that would lower its χ² most."""
        masses, families, all_designs, all_grams = self._trials
        design, gram = all_designs[windows], all_grams[windows]
        batch, trials, channels, points = design.shape
        residual = residual[..., None] - tangent @ (tangent.swapaxes(1, 2) @ residual[..., None])
        overlap = design.reshape(batch, -1, points) @ np.concatenate([residual, tangent], axis=2)
        overlap = overlap.reshape(batch, trials, channels, -1)
        pull = overlap[..., :1]
        gram = gram * (1 + 1e-11 * np.eye(channels)) - gram_of(overlap[..., 1:])
        amplitudes = solve_gram(gram, pull)
        gain = finite((amplitudes * pull).sum(axis=(2, 3)))
        pairs = self.points.grouping.pairs
        factorised = parents[0].signs is not None and pairs is not None
        if factorised and pairs is not None:
            overlaps, signs = rank_one(amplitudes[..., 0], pairs, self._units)
            direction = (overlaps[..., pairs[:, 0]] * overlaps[..., pairs[:, 1]])[..., None]
            along = (direction * pull).sum(axis=(2, 3))
            length = finite(along / (direction * (gram @ direction)).sum(axis=(2, 3)))
            gain, signs = finite(along * length), np.where(length < 0, -1.0, 1.0)
            overlaps = overlaps * np.sqrt(np.abs(length))[..., None]
        known = np.array([parent.masses for parent in parents])[:, None]
        related = (
            families[:, None] == np.array([[t.family for t in p.terms] for p in parents])[:, None]
        )
        expected = (related & (masses[:, None] > known)).any(axis=2)
        gain -= _SURPRISE * ~(expected | ((families == NORMAL) & (not parents[0].terms)))
        closest = 0.04 if factorised else 0.15
        gain[(related & (np.abs(known / masses[:, None] - 1) < closest)).any(axis=2)] = -np.inf
        for row, (parent, best) in enumerate(zip(parents, gain.argmax(axis=1).tolist())):
            # The new term goes first, so that its mass leads the nonlinear parameters.
            terms = (Term(int(families[best])), *parent.terms)
            child = Seed(parent.size, terms, np.append(masses[best], parent.parameters))
            if factorised and parent.signs is not None:
                old = parent.parameters[len(parent.terms) :].reshape(-1, len(parent.terms))
                # The amplitude assumes that the other states give way, which they have yet to do.
                linear = np.column_stack([0.5 * overlaps[row, best], old])
                child.parameters = np.append(child.parameters[: len(terms)], linear)
                child.signs = np.append(signs[row, best], parent.signs)
            parent.offspring = child

    @cached_property
    def _units(self) -> np.ndarray:
        pairs, members = self.points.grouping.pairs, self.points.axis.members
        assert pairs is not None
        size = np.hypot(self.points.mean, self.points.sdev)
        return typical_overlaps(np.array([size[member[:4]].mean() for member in members]), pairs)

    def factorised(self, free: Candidate) -> Seed:
        """The nearest model whose amplitudes factorise."""
        pairs, count = self.points.grouping.pairs, len(free.terms)
        assert pairs is not None
        overlaps, signs = rank_one(free.parameters[count:].reshape(-1, count).T, pairs, self._units)
        return Seed(free.size, free.terms, np.append(free.parameters[:count], overlaps.T), signs)
