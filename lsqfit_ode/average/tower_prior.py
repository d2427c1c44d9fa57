"""What is assumed of whole towers of states, as a sum of Gaussians.

A tower has a lightest state, its head, and states above it. Their gaps and the sizes s of their
amplitudes are log-normal, each about a common value that is itself uncertain. Given s, an amplitude
is s (c + w x) with a unit normal x: c = ±1 and w = `SLACK` if it has the sign of the head's, and
c = 0, w = 1 if it may have either. All scales are those of the ODE's solution, so no unit enters.

A Gaussian of covariance Σ is the sum of Gaussians of covariance h²Σ whose centres scatter with
(1 - h²)Σ. The centres are the points of a Sobol sequence, which also picks among the alternatives:
either sign, faint states, or a tower that ends.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import gvar as gv
import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from ..exceptions import ODEError
from ..fit.candidates import FAINT
from ..fit.solution import Solution
from ..ode.axis import NORMAL
from ..ode.basis import Term
from ..ode.tolerances import TINY
from .tower_signals import Row

UNRESOLVED_STATES = 4
"""In each tower, above as many as the ODE has found."""

SPACING = 0.85
"""The typical gap, over the first gap that the ODE finds, which may span unresolved states."""

COMMON_GAP_WIDTH, OWN_GAP_WIDTH = 0.4, 0.5
"""Of the spacing of a tower, and of each gap about it."""

STRENGTH = 0.5
"""The typical amplitude, over that of the ODE's state of the same rank, which stands for more."""

COMMON_SIZE_WIDTH, OWN_SIZE_WIDTH = 1.0, 0.9
"""Of the amplitudes of a tower, and of each about them."""

HEAD_WIDTH = 0.5
"""Of the mass of a tower's lightest state about the ODE's."""

GIVEN_WIDTH = 0.1
"""Of a gap or a spacing that the user gives without an error."""

SLACK = 0.35
"""An amplitude of known sign is normal about its size with this relative width: 3σ from zero."""

EITHER_SIGN = 0.25
"""The chance that excited states take either sign, where all that the ODE finds have one."""

ENDING = 0.15
"""The chance that the towers end with the states that the ODE finds, as those of a model may."""

FAINT_CHANCE, FAINT_STATES, FAINT_SIZE, FAINT_GAP = 0.25, 2, 0.04, 0.5
"""States of two hadrons: the chance that some lie lowest, their number, their amplitude over the
head's, and their gaps over the typical one. The finite volume suppresses them to a few per cent."""

COMPONENT_GAP_WIDTH, COMPONENT_SIZE_WIDTH = 0.65, 0.9
"""The width of a component over that of the prior. Narrower ones are more nearly Gaussian, but
fewer of them carry weight."""

METHODS = ("towers", "windows")

Estimate = tuple[float, float]
"""A mean and its error."""


@dataclass(frozen=True)
class GapPriors:
    """What the user knows of the ground state's tower."""

    gap: Estimate | None = None
    spacing: Estimate | None = None
    faint_chance: float = FAINT_CHANCE


@dataclass(frozen=True)
class TowerPrior:
    """The parameters of a component are `centre` + `factor` × unit normals.

    They are the logarithms of the steps of each tower (its head's mass, then its gaps), followed by
    those of the sizes, as channel × state. A size without a sign only sets a width, which χ² cannot
    weigh, so it stays at the centre.
    """

    terms: tuple[Term, ...]
    rank: np.ndarray
    """Of each state in its tower."""
    resolved: np.ndarray
    """For each state, whether the ODE has found as many in its tower."""
    ladder: np.ndarray
    """State × step: which steps add up to its mass."""
    centre: np.ndarray
    factor: np.ndarray
    start: np.ndarray
    """Component × unit normal."""
    signs: np.ndarray
    widths: np.ndarray
    """c and w, as component × (channel, state)."""
    mass_errors: np.ndarray
    """What the assumptions alone leave of each mass, above the head of its tower."""
    spacing: float
    rows: tuple[Row, ...]

    @property
    def families(self) -> list[int]:
        return [term.family for term in self.terms]


def amplitude_count(fit: Solution) -> int:
    towers = {term.family for term in fit.terms if term.simple}
    return (len(fit.terms) + UNRESOLVED_STATES * len(towers)) * fit.points.axis.channels


def tower_prior(fit: Solution, count: int, known: GapPriors, scramble: int = 0) -> TowerPrior:
    """With `count` components, for a fit of simple states and constants in standard order."""
    kinds = list(dict.fromkeys(fit.terms))
    ground = next(term for term in kinds if term.simple)
    towers = [_Tower(fit, term, known if term == ground else GapPriors()) for term in kinds]

    def joined(name: str) -> np.ndarray:
        return np.hstack([getattr(tower, name) for tower in towers])

    rank, resolved, channels = joined("rank"), joined("resolved"), fit.points.axis.channels
    size_cov = block_diag(*(tower.size_cov for tower in towers))
    cov = block_diag(*(tower.step_cov for tower in towers), *[size_cov] * channels)
    varies, states = np.diag(cov) > 0, len(rank)
    factor = np.zeros((len(cov), varies.sum()))
    factor[varies] = np.linalg.cholesky(cov[np.ix_(varies, varies)])

    uniform = _sobol(count, 2 + factor.shape[1], scramble)
    either, ends = uniform[:, :1] < EITHER_SIGN, uniform[:, :1] > 1 - ENDING
    faint = (uniform[:, 1:2] < (0.5 if known.gap else known.faint_chance)) & ~ends
    # The sequence is most even in its first dimensions, so the lightest gaps and sizes get those.
    priority = np.tile(np.where(rank, rank, states), 1 + channels)[varies]
    shifts = ndtri(uniform[:, 2 + priority.argsort(kind="stable").argsort()]) @ factor.T
    excited = np.tile(rank > 0, channels)
    present = ~(ends & np.tile(~resolved, channels))
    signs = joined("signs").ravel() * ~(either & excited) * present
    widths = np.where((signs != 0) & excited, SLACK, 1.0) * present

    # The data pins a head, so its range needs no splitting.
    by_step = np.where(rank, COMPONENT_GAP_WIDTH, 1.0)
    narrow = np.append(by_step, [COMPONENT_SIZE_WIDTH] * len(excited))
    own = narrow * np.hstack([np.ones((count, states)), signs != 0])
    mean = np.append(joined("log_steps"), joined("log_sizes"))
    mean = mean + faint * np.append(joined("faint_steps"), joined("faint_sizes"))
    centre, factor = mean + shifts * np.sqrt(1 - own**2), factor * narrow[:, None]

    # Half of the components start where their masses are the ODE's, the others at their centres.
    offset = np.zeros_like(centre)
    offset[:, :states] = np.nan_to_num(joined("fitted_steps") - centre[:, :states])
    offset *= ends | (~faint & (np.arange(count)[:, None] % 2 == 0))
    start = np.linalg.solve(factor[varies], offset[:, varies].T).T
    ladder = block_diag(*(np.tri(len(tower.rank)) * tower.term.simple for tower in towers))
    above_head = (
        np.exp(mean + shifts)[:, :states] @ (ladder * ((rank > 0) | (rank == 0)[:, None])).T
    )
    return TowerPrior(
        tuple(tower.term for tower in towers for _ in tower.rank),
        *(rank, resolved, ladder, centre, factor, start, signs, widths, above_head.std(axis=0)),
        towers[kinds.index(ground)].spacing,
        tuple(Row(channel) for channel in range(channels)),
    )


class _Tower:
    """The means and covariances of one tower's logarithms, from the ODE's states in it."""

    def __init__(self, fit: Solution, term: Term, known: GapPriors) -> None:
        own = [index for index, other in enumerate(fit.terms) if other == term]
        self.term = term
        self.rank = np.arange(len(own) + UNRESOLVED_STATES * term.simple)
        self.resolved = self.rank < len(own)
        self._faint = (self.rank > 0) & (self.rank <= FAINT_STATES)
        self._set_steps(fit.start[own] if term.simple else np.ones(1), _first_gap(fit, term), known)
        self._set_sizes(*(fit.coefficients(x)[:, own] for x in (fit.start, fit.sdev)))

    def _set_steps(self, masses: np.ndarray, first_gap: Estimate, known: GapPriors) -> None:
        above = len(self.rank) - 1
        self.spacing = SPACING * first_gap[0]
        width = np.hypot(COMMON_GAP_WIDTH, np.log1p(min(first_gap[1] / first_gap[0], 1)))
        if known.spacing is not None:
            self.spacing, width = known.spacing[0], known.spacing[1] / known.spacing[0]
        self.log_steps = np.log([masses[0], *[self.spacing] * above])
        self.fitted_steps = np.full(len(self.rank), np.nan)
        self.fitted_steps[self.resolved] = np.log(np.diff(masses, prepend=0) + TINY)
        gaps = width**2 + OWN_GAP_WIDTH**2 * np.eye(above)
        self.step_cov = block_diag(HEAD_WIDTH**2 * self.term.simple, gaps)
        self.faint_steps = np.log(FAINT_GAP) * (self._faint | np.roll(self._faint, 1))
        if known.gap is not None:
            self.step_cov[1] = self.step_cov[:, 1] = self.faint_steps[1] = 0
            self.log_steps[1] = np.log(known.gap[0])
            self.step_cov[1, 1] = (known.gap[1] / known.gap[0]) ** 2
            self.fitted_steps[1:] = np.nan

    def _set_sizes(self, amplitudes: np.ndarray, errors: np.ndarray) -> None:
        above, sign = len(self.rank) - 1, np.sign(amplitudes[:, :1])
        seen = np.abs(amplitudes) > errors
        alike = (np.sign(amplitudes) == sign).all(axis=1, keepdims=True) & seen[:, :1]
        self.signs = np.hstack([sign, np.repeat(sign * alike, above, axis=1)])
        # An amplitude that is lost in its error may be as large as that, up to the largest seen.
        sizes = np.hypot(amplitudes, errors) + TINY
        largest = np.maximum((sizes * seen).max(axis=1, keepdims=True), sizes[:, :1])
        sizes = np.minimum(sizes, largest)
        excited = sizes[:, np.minimum(self.rank[1:], sizes.shape[1] - 1)]
        # A normal about zero reaches down to any size, but not up.
        excited = np.where(alike, excited, excited.max(axis=1, keepdims=True, initial=0))
        self.log_sizes = np.log(np.hstack([sizes[:, :1], STRENGTH * excited]))
        common, own = COMMON_SIZE_WIDTH, OWN_SIZE_WIDTH
        self.size_cov = block_diag(0.0, common**2 + own**2 * np.eye(above))
        fainter = np.log(FAINT_SIZE * sizes[:, :1]) - self.log_sizes
        self.faint_sizes = np.minimum(fainter, 0) * self._faint


def _first_gap(fit: Solution, term: Term) -> Estimate:
    """Without a measured gap, that of the normal tower; or else the mass, or a gap that has
    died out when the window starts."""
    for kind in (term, Term(NORMAL)):
        if fit.terms.count(kind) > 1:
            head = fit.terms.index(kind)
            gap, error = float(fit.start[head + 1] - fit.start[head]), float(fit.sdev[head + 1])
            if error < gap:
                return gap, error
    axis, mass = fit.points.axis, float(fit.start[fit.terms.index(term)])
    gap = max(mass, FAINT / (abs(axis.time.min()) + FAINT * axis.step))
    return gap, gap


@lru_cache(maxsize=16)
def _sobol(count: int, dimensions: int, scramble: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, seed=scramble).random(count).clip(1e-6, 1 - 1e-6)


def gap_priors(method: Any, gap: Any, spacing: Any) -> GapPriors:
    """The options of the average, checked."""
    if not isinstance(method, str) or method not in METHODS:
        raise ODEError(f"method={method!r} is not valid: choose from {METHODS}")
    if method == "windows" and (gap is not None or spacing is not None):
        raise ODEError("the average over windows assumes nothing: leave gap and spacing out")
    return GapPriors(_estimate("gap", gap), _estimate("spacing", spacing))


def _estimate(name: str, given: Any) -> Estimate | None:
    if given is None:
        return None
    try:
        value = gv.gvar(given) if isinstance(given, str) else given
        mean, sdev = float(gv.mean(value)), float(gv.sdev(value))
    except (TypeError, ValueError, AttributeError):
        mean = sdev = np.nan
    if not 0 <= sdev < mean < np.inf:
        raise ODEError(
            f"{name}={given!r} is not valid: give a positive number, or one with a smaller error "
            "as in '0.25(3)'"
        )
    return mean, sdev or GIVEN_WIDTH * mean
