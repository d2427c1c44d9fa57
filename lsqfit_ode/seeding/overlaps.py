"""The models' dE, a and b from the resolved energies, with the other states filled in."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ..ode.graphs import groups, spread_from, strongest_links
from ..ode.linalg import pseudo_inverse
from ..ode.tolerances import TINY
from .energies import SMALLEST_GAP
from .models import SMALLEST, Series, TwoPoint
from .start import Start

HARMLESS = 0.5
"""The signal of a state that was not resolved, in errors of the data. At zero, the fit would
start on a saddle."""

CERTAIN = 10.0
"""In errors: a product of the wrong sign that is a fault of the model, not noise."""

LARGEST_SIGNAL = 10.0
"""Of one state, in units of the data. A prior of this width on each product keeps states that the
window cannot tell apart from growing into a huge cancellation."""

AS_SIGNIFICANT = 0.99
"""Of a state's best significance in any model. Just below one, so that rounding decides no tie."""

LEAST_WEIGHT = 1e-3
"""Of a product in the fit of logarithms: its size counts as at least this share of its error."""

GREATEST_WEIGHT = 1e6
"""With the least weight, it keeps the condition of that fit well within double precision."""


@dataclass(frozen=True)
class _Products:
    """a b by state, for one series of one model."""

    member: TwoPoint
    series: Series
    values: np.ndarray
    errors: np.ndarray


def seed_two_points(
    start: Start, two_points: list[TwoPoint], energies: dict[Hashable, np.ndarray]
) -> list[str]:
    """Set dE, a and b of every model in which a state was resolved. Returns warnings."""
    members = [one for one in two_points if any(series.dE in energies for series in one.series)]
    energies, warnings = dict(energies), []
    while True:
        products = [product for one in members for product in _linear_solve(one, energies)]
        impossible = _impossible_state(start, products)
        if impossible is None:
            break
        product, state = impossible
        key = product.series.dE
        if state == 0 and -product.values[0] > CERTAIN * product.errors[0]:
            warnings.append(
                f"in {product.member.model.datatag!r}, the state at E = {energies[key][0]:.3g} has "
                f"the opposite sign to the one that the model allows for {key!r}: reverse its s, "
                "or give a and b keys of their own"
            )
        energies[key] = np.delete(energies[key], state)
    _seed_gaps(start, members, energies)
    _seed_amplitudes(start, products)
    return warnings


def _linear_solve(member: TwoPoint, energies: dict[Hashable, np.ndarray]) -> list[_Products]:
    """The products a b at fixed energies, by linear least squares with a ridge."""
    blocks = [member.columns(one, energies.get(one.dE, np.zeros(0))) for one in member.series]
    columns = np.concatenate(blocks)
    values = errors = np.zeros(0)
    if len(columns):
        target = member.whitener @ member.mean
        ridge = (
            np.linalg.norm(columns, axis=1) / (LARGEST_SIGNAL * np.linalg.norm(target) + 1)
            + SMALLEST
        )
        solver = pseudo_inverse(np.column_stack([columns, np.diag(ridge)]))[0]
        values, errors = solver[:, : len(target)] @ target, np.linalg.norm(solver, axis=1)
    ends = np.cumsum([len(block) for block in blocks])[:-1]
    parts = zip(member.series, np.split(values, ends), np.split(errors, ends))
    return [_Products(member, *part) for part in parts]


def _impossible_state(start: Start, products: list[_Products]) -> tuple[_Products, int] | None:
    """A state whose most significant product is negative, in a model that allows only positive."""
    for product in products:
        a, b, key = product.series.a, product.series.b, product.series.dE
        if a == b or (start.is_positive(a) and start.is_positive(b)):
            best = np.max([abs(p.values / p.errors) for p in products if p.series.dE == key], 0)
            negative = np.flatnonzero(-product.values / product.errors >= AS_SIGNIFICANT * best)
            if len(negative):
                return product, int(negative[-1])
    return None


def _seed_gaps(start: Start, members: list[TwoPoint], energies: dict[Hashable, np.ndarray]) -> None:
    """Set dE from the resolved energies. The gaps above them come from the prior."""
    for member in members:
        resolved = [energies.get(series.dE, np.zeros(0)) for series in member.series]
        for series, levels in zip(member.series, resolved):
            mean, sdev = start.expected(series.dE)
            gaps = np.where(mean > 0, mean, sdev)
            gaps[: len(levels)] = np.maximum(np.diff(levels, prepend=0), SMALLEST_GAP)[: len(gaps)]
            if len(gaps) and not len(levels):
                # Nothing lighter than the other series' ground state was seen.
                lightest = np.concatenate(resolved).min(initial=np.inf)
                gaps[0] = max(gaps[0], min(lightest, gaps[0] + 2 * sdev[0]))
            start[series.dE] = gaps


def _seed_amplitudes(start: Start, products: list[_Products]) -> None:
    names = [name for product in products for name in (product.series.a, product.series.b)]
    defaults = {name: start[name] for name in names}
    amplitudes = {name: default.copy() for name, default in defaults.items()}
    # Each unresolved state starts from the prior, scaled down until the data does not notice it.
    for product in products:
        a, b = product.series.a, product.series.b
        columns = product.member.columns(product.series, np.cumsum(start[product.series.dE]))
        signal = np.abs(defaults[a] * defaults[b]) * np.linalg.norm(columns, axis=1)
        scale = np.sqrt(HARMLESS / np.maximum(signal, HARMLESS))
        for name in (a, b):
            size = np.minimum(np.abs(amplitudes[name]), scale * np.abs(defaults[name]))
            amplitudes[name] = np.copysign(size, defaults[name])
    for state in range(max(len(product.values) for product in products)):
        edges = [
            (product.series.a, product.series.b, product.values[state], product.errors[state])
            for product in products
            if state < min(len(product.values), len(amplitudes[product.series.a]))
        ]
        for name, overlap in _factorised(start, state, edges).items():
            if overlap > 0 or not start.is_positive(name):
                amplitudes[name][state] = overlap
    for name, values in amplitudes.items():
        start[name] = values


_Edge = tuple[Hashable, Hashable, float, float]
"""Two amplitude keys, their product and its error."""


def _factorised(start: Start, state: int, edges: list[_Edge]) -> dict[Hashable, float]:
    """The a and b of one state. What their products leave open is taken from the prior.

    The sizes solve log|a| + log|b| = log|a b| by least squares, weighted with each product's
    significance; of all solutions it is the one nearest to the prior's typical sizes. The signs
    spread along the tree of the most significant products.
    """
    if not edges:
        return {}
    names = list(dict.fromkeys(name for edge in edges for name in edge[:2]))
    mean, sdev = np.array([[part[state] for part in start.expected(name)] for name in names]).T
    pairs = np.array([[names.index(name) for name in edge[:2]] for edge in edges])
    values, errors = np.array([edge[2:] for edge in edges]).T
    squares = pairs[:, 0] == pairs[:, 1]
    sizes = np.where(squares & (values < 0), 0.0, np.abs(values)) + LEAST_WEIGHT * errors + TINY
    weights = np.clip(sizes / errors, LEAST_WEIGHT, GREATEST_WEIGHT)
    incidence = np.eye(len(names))[pairs].sum(axis=1)
    typical = np.log(np.hypot(mean, sdev))
    shift = np.linalg.lstsq(
        incidence * weights[:, None], (np.log(sizes) - incidence @ typical) * weights, rcond=1e-12
    )[0]
    overlaps = np.exp(typical + shift)
    strongest = np.zeros((len(names),) * 2)
    signs = np.ones_like(strongest)
    for edge in np.argsort(weights, kind="stable"):
        both = tuple(pairs[edge]), tuple(pairs[edge, ::-1])
        for place in both:
            strongest[place], signs[place] = weights[edge], -1 if values[edge] < 0 else 1
    tree = strongest_links(strongest)
    positive = np.array([start.is_positive(name) for name in names])
    for connected in groups(tree):
        for name, before in spread_from(tree, connected[0]):
            overlaps[name] *= np.sign(overlaps[before]) * signs[name, before]
        # One sign is left. Parameters that must be positive decide it, or else the prior's means.
        by_bounds = (np.sign(overlaps) * (weights @ incidence))[
            connected[positive[connected]]
        ].sum()
        by_prior = (overlaps / sdev * (mean / sdev))[connected].sum()
        overlaps[connected] *= np.sign(by_bounds or by_prior or overlaps[connected][0])
    return dict(zip(names, overlaps))
