"""A solved spectrum in plain arrays: values, and how they depend on the data."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..data.estimate import Estimate
from ..data.held_out import followed_by_fit
from ..data.points import Points
from ..data.weighting import Setup
from ..ode.axis import Axis
from ..ode.basis import Term
from ..ode.linalg import pseudo_inverse
from ..ode.model import Model, StateTable
from ..ode.roots import Discarded
from ..ode.tolerances import TINY

SINGULAR_CONDITION = 1e11
"""With a larger condition number of the Jacobian, fewer than five digits of an error survive."""

_SINGULAR = (
    "the data does not determine every parameter, so the errors are not linear and may be far too "
    "small: lower the order"
)


@dataclass(frozen=True, kw_only=True)
class Solution(Estimate):
    """The values are laid out as in `Model`: masses, frequencies, coefficients."""

    points: Points
    terms: tuple[Term, ...]
    seen: Estimate
    across: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """`seen` and `across` give the points to `data_for_lsqfit`, with the noise's leading modes."""
    start: np.ndarray
    """These are the results for the mean of the data, where a χ² fit starts."""
    chi2: float
    dof: int
    Q: float
    order: int
    svdcut: float | None = None
    neighbours: int | None = None
    """At most so many predecessors lie behind a point's weight, if the weights do not use all."""
    factorised: bool = False
    noise_free: bool = False
    """Each event is a sum of exponentials to its last digit."""
    digits: int | None = None
    events: np.ndarray | None = None
    """They are event × result, with NaN where a state was lost."""
    precise: np.ndarray | None = None
    """These are the values as mpmath numbers."""
    precise_events: np.ndarray | None = None
    condition: dict[str, float] | None = None
    discarded: tuple[Discarded, ...] = ()
    warnings: tuple[str, ...] = ()

    @cached_property
    def statistical_variance(self) -> np.ndarray:
        if self.fluctuations is not None:
            return (self.fluctuations**2).sum(axis=1)
        return np.maximum(((self.jacobian @ self.points.cov) * self.jacobian).sum(axis=1), 0)

    @cached_property
    def sdev(self) -> np.ndarray:
        return np.sqrt(self.statistical_variance + (self.noise**2).sum(axis=1))

    @property
    def axis(self) -> Axis:
        return self.points.axis

    @property
    def states(self) -> StateTable:
        return StateTable(self.terms, self.values)

    @property
    def errors(self) -> StateTable:
        return StateTable(self.terms, self.sdev)

    @property
    def central(self) -> StateTable:
        """These are the states at the `start`."""
        return StateTable(self.terms, self.start)

    @property
    def ground(self) -> int:
        """Terms are in standard order, so this is the first that is a level."""
        return next((i for i, t in enumerate(self.terms) if t.is_level), 0)

    def part(self, rows: slice | np.ndarray) -> "Solution":
        """Return some of the results only, or all in another order."""
        by_result = {
            name: array[..., rows]
            for name in ("start", "precise", "events", "precise_events")
            if (array := getattr(self, name)) is not None
        }
        return replace(self[rows], **by_result)

    def in_standard_order(self) -> "Solution":
        places = self.states.places().take(self.central.standard_order())
        return replace(self.part(places.flat), terms=places.terms)

    def warned(self, *warnings: str) -> "Solution":
        return replace(self, warnings=tuple(dict.fromkeys(self.warnings + warnings)))


def solution_at(
    setup: Setup,
    model: Model,
    parameters: np.ndarray,
    response: np.ndarray,
    held_out: Estimate,
    minimises: bool = True,
) -> Solution:
    """`setup` has the window of the fit, and `response` is the derivative of the parameters by its
    points. A fit that `minimises` χ² is of the `held_out` points. The paper's weightings take the
    points as they came, so that only their refinement sees those."""
    points, weights, whitener = setup.points, setup.weights, setup.whitener
    predicted, tangent = model.at(parameters)
    errors, seen, across = followed_by_fit(
        setup, held_out, tangent, response if minimises else None
    )
    if not minimises:
        # The modes that only the refinement follows keep their places.
        unused = np.zeros_like(errors.noise[:, held_out.noise.shape[1] :])
        errors = Estimate(parameters, response, response @ held_out.noise).with_noise(unused)
    residual = whitener @ ((held_out.values if minimises else points.mean) - predicted)
    chi2 = float(residual @ residual)
    dof = len(points) - len(parameters) - weights.dropped
    values = model.states(parameters).flat
    whitened = tangent @ whitener.T
    solver, condition = pseudo_inverse(whitened)
    results = replace(model.results_jacobian(parameters) @ errors, values=values)
    constants = _constant_mass_noise(model, parameters, whitener - whitened.T @ (solver @ whitener))
    return Solution(
        **vars(results.with_noise(*constants)),
        points=points,
        terms=model.basis.terms,
        seen=seen,
        across=across,
        start=values,
        chi2=chi2,
        dof=dof,
        Q=setup.goodness(chi2, dof, whitened),
        order=setup.options.order or len(model.basis.owner),
        svdcut=weights.svdcut,
        neighbours=None if weights.neighbours is None else weights.neighbours.shape[1] - 1,
        factorised=model.factorisation is not None,
        warnings=(_SINGULAR,) if condition > SINGULAR_CONDITION else (),
    )


def _constant_mass_noise(
    model: Model, parameters: np.ndarray, whitener: np.ndarray
) -> Iterator[np.ndarray]:
    """The mass of a constant has as its error the smallest mass that the data would notice.

    A mass M changes it by the factor 1 - M t, or with a mirror image by 1 + M² (t - T/2)²/2. The
    error is the M at which that change raises χ² by one. All other parameters are free, so the
    `whitener` has them projected out.
    """
    axis, basis = model.axis, model.basis
    factor, power = axis.time, 1
    if axis.mirrored:
        factor, power = (axis.time - abs(axis.period[axis.channel]) / 2) ** 2 / 2, 2
    for index in np.flatnonzero([term.constant for term in basis.terms]):
        nonlinear, linear = model.split(parameters)
        alone = np.append(nonlinear, model.flattened(linear * (basis.owner == index)))
        change = whitener @ (model.at(alone)[0] * factor)
        column = np.zeros_like(model.states(parameters).flat)
        column[index] = (change @ change + TINY) ** (-0.5 / power)
        yield column
