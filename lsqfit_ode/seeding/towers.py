"""The states that the data resolves under each dE key: energies, products a b, and overlaps."""

import math
from collections import defaultdict
from collections.abc import Container, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from ..ode.linalg import pseudo_inverse
from ..ode.tolerances import TINY
from ..search.candidates import CLEAR
from .energies import Energies, find_energies
from .models import Fitted, Series

LARGEST_SIGNAL = 10.0
"""One state has about this signal at most, in units of the data. A prior of this width on each
product keeps states that the window cannot tell apart from growing into a huge cancellation."""

NEGLIGIBLE = 1e-6
"""A gap, or a product in units of its error, is at least this, so that it has a logarithm."""


class Tower(NamedTuple):
    """The `products` a b and their `errors` are series × state."""

    series: list[Series]
    energies: np.ndarray
    energy_errors: np.ndarray
    products: np.ndarray
    errors: np.ndarray

    @property
    def gaps(self) -> np.ndarray:
        """As in corrfitter's dE, the first is the energy of the lightest state."""
        return np.maximum(np.diff(self.energies, prepend=0), NEGLIGIBLE)

    @property
    def determined(self) -> int:
        """The data fixes the gaps of so many states, which can then set the scales of a prior."""
        return 1 + np.cumprod(self.gaps[1:] > 2 * self.energy_errors[1:]).sum()

    @property
    def names(self) -> list[Hashable]:
        return list(dict.fromkeys(name for one in self.series for name in (one.a, one.b)))

    @property
    def pairs(self) -> np.ndarray:
        """Each series has the places of its a and b among the `names`."""
        return np.array([[self.names.index(one.a), self.names.index(one.b)] for one in self.series])

    def overlaps(self, state: int, sizes: np.ndarray, leanings: np.ndarray) -> np.ndarray:
        """Return the a and b of one state, by name.

        They solve log|a| + log|b| = log|a b| by least squares, weighted with each product's
        significance, and lie as near to the typical `sizes` as that allows. Signs spread along the
        most significant products, from the names that lean most to one sign.
        """
        products, errors, pairs = self.products[:, state], self.errors[:, state], self.pairs
        moduli = np.where(np.equal(*pairs.T), products.clip(0), abs(products))
        moduli += NEGLIGIBLE * errors + TINY
        weights = moduli / errors
        weights = weights.clip(NEGLIGIBLE * weights.max())
        incidence = np.eye(len(sizes))[pairs].sum(axis=1)
        excess = np.log(moduli) - incidence @ np.log(sizes)
        shift = np.linalg.lstsq(incidence * weights[:, None], excess * weights)[0]
        links = [(*pairs[i, ::way], products[i]) for i in np.argsort(-weights) for way in (1, -1)]
        signs = np.zeros_like(sizes)
        for root in np.argsort(-abs(leanings), kind="stable"):
            signs[root] = signs[root] or np.copysign(1, leanings[root])
            while reached := [
                (b, signs[a] * ab) for a, b, ab in links if signs[a] and not signs[b]
            ]:
                name, value = reached[0]
                signs[name] = np.copysign(1, value)
        return signs * sizes * np.exp(shift)


def is_positive(prior: Container[Hashable], name: Hashable) -> bool:
    """A parameter is positive if the prior has its logarithm or its square root."""
    return f"log({name})" in prior or f"sqrt({name})" in prior


def find_towers(
    two_points: list[Fitted], prior: Container[Hashable] = ()
) -> tuple[dict[Hashable, Tower], list[str], list[str]]:
    """Return a tower for every dE key, warnings, and why some models have no state.

    A state is dropped if the models and the `prior` allow it only one sign, and the data gives it
    the other. A series without any state gets one, as light as the lightest of the other series.
    """
    found, warnings, refusals = find_energies(two_points)
    energies = defaultdict(lambda: np.zeros((2, 0)), found)
    while wrong := _of_wrong_sign(_at_energies(two_points, energies), prior):
        series, state, pull = wrong
        key = series.dE
        if state == 0 and pull < -2 * CLEAR:
            warnings.append(
                f"in {series.fitted.model.datatag!r}, the state at E = {energies[key][0, 0]:.3g} "
                f"has the opposite sign to the one that the model allows for {key!r}: reverse its "
                "s, or give a and b keys of their own"
            )
        energies[key] = np.delete(energies[key], state, axis=1)
    for one in two_points:
        lightest = min((E for series in one.series for E in energies[series.dE][0]), default=0.5)
        for series in one.series:
            if not energies[series.dE].size:
                energies[series.dE] = np.full((2, 1), lightest)
    return _at_energies(two_points, energies), warnings, refusals


def _at_energies(two_points: list[Fitted], energies: Energies) -> dict[Hashable, Tower]:
    """Solve for the products of each model by linear least squares, with a ridge."""
    by_key: dict[Hashable, dict[Series, np.ndarray]] = defaultdict(dict)
    for one in two_points:
        blocks = [series.columns(energies[series.dE][0]) for series in one.series]
        if len(columns := np.vstack(blocks)):
            norms = np.linalg.norm(columns, axis=1)
            # The data says nothing of a series with s = 0, which is scaled like the other one.
            norms[norms == 0] = norms.max() + TINY
            widths = (LARGEST_SIGNAL * math.hypot(*one.target) + 1) / norms
            solved = ridge_solution(columns, one.target, widths)
            for series, part in zip(one.series, np.hsplit(solved, [len(blocks[0])])):
                by_key[series.dE][series] = part
    return {
        key: Tower(list(parts), *energies[key], *np.stack(list(parts.values()), axis=1))
        for key, parts in by_key.items()
    }


def ridge_solution(columns: np.ndarray, target: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Minimise |x columns - target|² + |x / widths|², and return a row of x and one of errors."""
    solver = pseudo_inverse(np.column_stack([columns, np.diag(1 / widths)]))[0]
    return np.array([solver[:, : len(target)] @ target, np.linalg.norm(solver, axis=1)])


def _of_wrong_sign(
    towers: Mapping[Hashable, Tower], prior: Container[Hashable]
) -> tuple[Series, int, float] | None:
    """Find the heaviest state whose most significant product is negative, but must not be."""
    for tower in towers.values():
        pulls = tower.products / tower.errors
        for state, best in reversed(list(enumerate(abs(pulls).argmax(axis=0)))):
            series, pull = tower.series[best], pulls[best, state]
            both_positive = is_positive(prior, series.a) and is_positive(prior, series.b)
            if pull < 0 and (series.a == series.b or both_positive):
                return series, state, pull
    return None
