"""The prior of whole towers of states, as a sum of Gaussians. docs/average.md has its formulas.

A tower has a lightest state, its head, and states above it. Their gaps and the sizes a of their
amplitudes are log-normal, each about a common value that is itself uncertain. An amplitude is
a (c + w x) with a unit normal x: c = ±1 and w = `SLACK` if it has the sign of the head's, and
c = 0, w = 1 if it may have either. All scales are those of the ODE's solution, so no unit enters.

A unit normal z is the sum of Gaussians of width h whose centres scatter by √(1 - h²). The centres
are the points of a Sobol sequence, which also picks among the alternatives: either sign, hidden
states, or towers that end.

A constant or a thermal term is a head with nothing above it. The slopes B of double poles,
(A + B t) exp(-M t), are a further row of amplitudes.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import erf, ndtr, ndtri

from ..ode.axis import NORMAL, Axis
from ..ode.basis import Exponentials, Term
from ..ode.model import StateTable
from ..ode.tolerances import TINY
from ..search.candidates import FAINT
from ..search.solution import Solution
from .assumptions import Assumptions, MeanAndError

RULES = SimpleNamespace(
    # The typical gap over the ODE's first, which may span unresolved states.
    spacing=0.8,
    # The widest gap that counts as seen, times the step. A state further up shows on so few slices
    # that it may stand for anything.
    widest_gap=0.8,
    # The logarithm of each gap scatters by this about the typical one, and so does that one.
    gap_width=0.5,
    # The typical amplitude over that of the ODE's state of the same rank, which stands for more.
    strength=0.5,
    # The sizes of the amplitudes scatter alike, by this.
    size_width=1.0,
    # The probability that all amplitudes have one sign, where those of the ODE's states do.
    one_sign=0.75,
    # The probability that the towers end with the ODE's states, as those of a model may.
    ending=0.15,
    # The default of `hidden_states`. It is higher where such states are to be expected.
    hidden=0.35,
    # A hidden state's amplitude over the head's. The volume suppresses two hadrons to about this.
    faint=0.04,
    # The same where neighbours can cancel, or where the head is itself a state of two hadrons.
    strong=0.2,
    # A further thermal term's mass over the ground state's: (E₁ - E₂)/(E₁ + E₂) for a pion at rest
    # and one with the lowest momentum on a lattice of usual size.
    thermal_mass=0.25,
)

SLACK = 0.35
"""An amplitude of known sign is normal about its size with this relative width: 3σ from zero."""

SHARE = 0.85
"""This is the h of the gaps. Narrower components are more nearly Gaussian, but fewer carry
weight."""

Rows = list[tuple[int, int]]
"""Each row has an amplitude for every state: the coefficients of t^power in a (channel, power)."""


def amplitude_rows(axis: Axis) -> Rows:
    """Each channel has a row, and a second one for its slopes if it holds double poles."""
    slopes = [(channel, 1) for channel, poles in enumerate(axis.multiplicity or ()) if poles > 1]
    return [(channel, 0) for channel in range(axis.channels)] + slopes


@dataclass
class Tower:
    """The ODE's states of one kind set the scales of their prior."""

    term: Term
    masses: np.ndarray
    amplitudes: np.ndarray
    errors: np.ndarray
    """The amplitudes and their errors are row × state."""
    gap: MeanAndError
    found: bool = True
    """A thermal term that is only assumed has not been found."""

    @property
    def sizes(self) -> np.ndarray:
        """An amplitude within its error may be as large as that, up to the largest one seen."""
        sizes = np.hypot(self.amplitudes, self.errors) + TINY
        seen = np.where(np.abs(self.amplitudes) > self.errors, sizes, sizes[:, :1])
        return np.minimum(sizes, seen.max(axis=1, keepdims=True))

    @property
    def head_signs(self) -> np.ndarray:
        return np.sign(self.amplitudes[:, :1])

    def agreement(self, positive: list[bool | None], trust: float = 1) -> np.ndarray:
        """For each row this is `trust` if the amplitudes have one sign, and less as they deny that.
        What the user says of a row takes its place."""
        pulls = self.amplitudes * self.head_signs / (self.errors + TINY)
        measured = trust * np.minimum(2 * ndtr(pulls), 1).prod(axis=1) * erf(pulls[:, 0])
        return np.array(
            [share if flag is None else flag for flag, share in zip(positive, measured)]
        )

    def log_gaps(self, count: int, known: Assumptions) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and covariance of the logarithms of the head's mass and of the gaps above
        it."""
        spacing, width = RULES.spacing * self.gap[0], known.prior_width * RULES.gap_width
        common = np.hypot(width, known.prior_width * np.log1p(min(self.gap[1] / self.gap[0], 1)))
        if known.spacing is not None:
            spacing, common = known.spacing[0], known.spacing[1] / known.spacing[0]
        mean = np.log([self.masses[0], *[spacing] * (count - 1)])
        cov = block_diag(RULES.gap_width**2, common**2 + width**2 * np.eye(count - 1))
        gap = known.gap
        if known.from_matrix is not None and known.from_matrix < spacing:
            gap = known.from_matrix, width * known.from_matrix
        if gap is not None and count > 1:
            cov[1] = cov[:, 1] = 0
            mean[1], cov[1, 1] = np.log(gap[0]), (gap[1] / gap[0]) ** 2
        return mean, cov

    def log_sizes(self, count: int, known: Assumptions) -> tuple[np.ndarray, np.ndarray]:
        """Return the same for the sizes of the amplitudes. The mean is row × state."""
        rank, width = np.arange(count), known.prior_width * RULES.size_width
        sizes = self.sizes[:, np.minimum(rank, len(self.masses) - 1)]
        cov = block_diag(RULES.size_width**2, width**2 * (1 + np.eye(count - 1)))
        return np.log(np.where(rank, RULES.strength, 1) * sizes), cov

    def moved_to(self, other: "Tower") -> "Tower":
        """This tower's gaps and relative amplitudes are put on the head of the `other`."""
        factor = other.sizes[:, :1] / self.sizes[:, :1]
        amplitudes = other.head_signs * self.head_signs * factor * self.amplitudes
        masses = self.masses - self.masses[0] + other.masses[0]
        return Tower(self.term, masses, amplitudes, factor * self.errors, self.gap)


def towers_of(fit: Solution, optimised: bool) -> list[Tower]:
    """The levels of a family form one tower, and every other term is one of its own."""
    members: dict[Term | int, list[int]] = {}
    for index, term in enumerate(fit.terms):
        members.setdefault(term if term.is_level else index, []).append(index)
    towers, axis = [], fit.axis
    widest = np.inf if optimised else RULES.widest_gap / axis.step
    for states in members.values():
        term = fit.terms[states[0]]
        masses = np.ones(1) if term.constant else fit.start[states]
        # A state that is moved down to the widest gap keeps its signal on the first slice.
        excess = np.cumsum(np.maximum(np.diff(masses, prepend=masses[0]) - widest, 0))
        kept = np.exp(-excess * axis.time.min())
        amplitudes, errors = (
            kept * _by_row(one, axis, states) for one in (fit.central, fit.errors)
        )
        gap, error = _first_gap(fit, states[0])
        towers.append(Tower(term, masses, amplitudes, errors, (min(gap, widest), error)))
    if thermal := [tower for tower in towers if tower.term.thermal]:
        towers.append(_further_thermal_term(thermal[-1], fit))
    return towers


def _by_row(table: StateTable, axis: Axis, states: list[int]) -> list[list[float]]:
    """Return the amplitudes of some states as row × state. A simple pole has the slope zero."""
    return [
        [np.append(table.of(state)[channel], 0)[power] for state in states]
        for channel, power in amplitude_rows(axis)
    ]


def _first_gap(fit: Solution, head: int) -> MeanAndError:
    """Return the likely first gap of the tower with this head, and its uncertainty.

    The looser the ODE's gap is, the more states it spans, so it is lowered by about its error. The
    noise that raises a fit's gap raises its ground state too, so a prior as narrow as that error
    would confirm the shift. Without a measured gap, that of the normal tower serves; or else the
    mass, or a gap that has died out when the window starts.
    """
    for family in (fit.terms[head].family, NORMAL):
        levels = [i for i, term in enumerate(fit.terms) if term.is_level and term.family == family]
        if len(levels) > 1:
            gap, error = fit.start[levels[1]] - fit.start[levels[0]], fit.sdev[levels[1]]
            if error < gap:
                return gap / (1 + error / gap), FAINT * error
    gap = max(fit.start[head], FAINT / (abs(fit.axis.time.min()) + FAINT * fit.axis.step))
    return gap, gap


def _further_thermal_term(seen: Tower, fit: Solution) -> Tower:
    """Each level of two hadrons has a thermal term, and the ODE's stands for them all. So there
    may be one more, of about the same size at the point farthest from the source."""
    mass, family = RULES.thermal_mass * fit.start[fit.ground], seen.term.family
    masses = np.array([[0 if seen.term.constant else seen.masses[0]], [mass]])
    (old,), (new,) = np.abs(Exponentials.on(fit.axis, [family]).signals(masses))
    amplitudes = seen.amplitudes * (old / new)[np.where(new > 0, new, np.inf).argmin()]
    term = Term(family, thermal=True)
    return Tower(term, masses[1], amplitudes, 0 * amplitudes, seen.gap, found=False)


class TowerPrior:
    """The logarithms of a component are `mean` + `factor` × z, with z = `centre` + `share` × u.

    They are those of each state's step (a head's mass, or a gap), followed by those of the sizes as
    row × state. `mean`, `centre`, `share`, the `start` of u, and the amplitudes' `signs` c and
    `widths` w have a row for each component. An absent state has c = w = 0.
    """

    def __init__(
        self,
        towers: list[Tower],
        rows: Rows,
        positive: list[bool | None],
        known: Assumptions,
        count: int,
    ) -> None:
        """`positive` has an entry for each row, and `count` is the number of components."""
        self.towers, self.rows, self._positive = towers, rows, positive
        self.ground = next(tower for tower in towers if tower.term.is_level)
        self._has_thermal_term = any(tower.term.thermal for tower in towers)
        self.assumptions = replace(known, hidden_states=self._hidden_states(known))

        lengths = [len(one.masses) + known.extra_states * one.term.is_level for one in towers]
        self.terms = terms = tuple(one.term for one, n in zip(towers, lengths) for _ in range(n))
        self.rank = rank = np.concatenate([np.arange(n) for n in lengths])
        """The rank of a state counts from the head of its tower."""
        self.names = [(term, terms[:i].count(term)) for i, term in enumerate(terms)]
        """A state is named by its kind, and by its place among those of that kind."""
        self.resolved = rank < np.repeat([len(t.masses) * t.found for t in towers], lengths)
        self.ladder = block_diag(*map(np.tri, lengths)) * [not term.constant for term in terms]
        """Its row for a state marks the steps that add up to that mass."""
        states = len(terms)
        self.owners = np.tile(np.eye(states), len(rows))
        """Its row for a state marks the amplitudes of that state."""

        # Three dimensions of the sequence pick among the alternatives. It is most even in its first
        # dimensions, so the lightest excited states get the next ones. All rows have the same
        # draws, so that their order changes nothing.
        choices, uniform = np.split(sobol(count, 3 + 2 * states).T, [3])
        places = np.tile(np.where(rank, rank, states), 2).argsort(kind="stable").argsort()
        for_steps, for_sizes = np.split(ndtri(uniform[places]), 2)
        normals = np.vstack([for_steps, *[for_sizes] * len(rows)]).T

        parts = [self._of_tower(tower, n, choices) for tower, n in zip(towers, lengths)]
        *tables, step_covs, size_covs = zip(*parts)
        self.mean, self.signs, self.widths, start = (
            np.dstack(t).reshape(count, -1) for t in tables
        )
        self.factor = np.linalg.cholesky(block_diag(*step_covs, *size_covs * len(rows)))

        # The data pins a head, and the model is nearly linear in a size, so neither is split. A
        # size without a sign only sets a width, which χ² cannot weigh, so it stays at its centre.
        of_steps = np.tile(np.where(rank, SHARE, 1), (count, 1))
        self.share = np.hstack([of_steps, self.signs != 0])
        self.centre = normals * np.sqrt(1 - self.share**2)
        self.origin = self.mean + self.centre @ self.factor.T
        """These are the logarithms at u = 0."""
        offset = np.nan_to_num(start - self.origin[:, :states])
        start = np.linalg.solve(self.factor[:states, :states], offset.T).T / of_steps
        self.start = np.hstack([start, 0 * self.signs])

        gaps = np.exp(self.mean + normals @ self.factor.T)[:, :states] * (rank > 0)
        self.mass_errors = (gaps @ self.ladder.T).std(axis=0)
        """The assumptions alone leave each mass this error, above the head of its tower."""

    def _hidden_states(self, known: Assumptions) -> float:
        """Hidden states are twice as likely among amplitudes of both signs. The odds are at least
        even among levels of two hadrons, which a thermal term betrays, and at a given gap, which is
        often that to such a state."""
        if not known.extra_states:
            return 0.0
        if known.hidden_states is not None:
            return known.hidden_states
        expected = self._has_thermal_term or known.gap or known.from_matrix
        chance = RULES.hidden * (2 - self.ground.agreement(self._positive).max())
        return round(max(float(chance), 0.5 * bool(expected)), 2)

    def _of_tower(self, tower: Tower, length: int, choices: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return, as component × row × state, the means, c, w, and the steps where a fit starts
        (NaN at the centre). Then come the covariances of the steps and of the sizes."""
        known, rank = self.assumptions, np.arange(length)
        if tower is not self.ground:
            known = replace(known, gap=None, spacing=None, from_matrix=None)
        steps, step_cov = tower.log_gaps(length, known)
        sizes, size_cov = tower.log_sizes(length, known)
        of_signs, of_hidden, of_thermal = choices[..., None, None]
        either_sign = 1 - tower.agreement(self._positive, RULES.one_sign)
        signed = (of_signs > either_sign[:, None]) | (rank == 0)
        cancels, ends = of_signs < either_sign.min(), of_signs > 1 - RULES.ending
        # A normal about zero reaches down to any size, but not up.
        sizes = np.where(signed, sizes, sizes[:, 1:].max(axis=1, keepdims=True, initial=-np.inf))

        # Two hidden states lie between those that would be there anyway.
        hidden = (of_hidden < known.hidden_states) & ~ends
        head, unseen = tower.sizes[:, :1], FAINT * tower.errors[:, :1]
        strength = np.where(cancels | self._has_thermal_term, RULES.strong, RULES.faint)
        is_hidden = hidden & np.isin(rank, (1, 2)[: known.extra_states])
        ceiling = np.log(np.maximum(strength * head, unseen))
        sizes = np.where(is_hidden, np.minimum(sizes, ceiling), sizes)
        is_open = rank > bool(known.gap or known.from_matrix)
        is_split = (is_hidden | np.roll(is_hidden, 1, axis=2)) & is_open
        steps = steps - is_split * np.log(np.where(cancels, 5, 2))

        present = ~ends | (rank < len(tower.masses)) if tower.found else of_thermal < 0.5
        present = present & [[power < tower.term.multiplicity] for _, power in self.rows]
        signs = tower.head_signs * signed * present
        # A narrower prior about the head's amplitude in the ODE would count the data twice.
        widths = np.where(rank, np.where(signed, SLACK, 1), np.maximum(unseen / head, 1)) * present

        # Half of the components start where their masses are the ODE's.
        fitted = np.log(np.diff(tower.masses, prepend=0) + TINY)[: 1 if known.gap else None]
        at_fit = (ends | (~hidden & (of_thermal < 0.5))) & (rank < len(fitted))
        start = np.where(at_fit, np.resize(fitted, length), np.nan)
        return np.hstack([steps, sizes]), signs, widths, start, step_cov, size_cov


@lru_cache(maxsize=16)
def sobol(count: int, dimensions: int) -> np.ndarray:
    from scipy.stats import qmc

    # The middle of its cell keeps a point from 0 and 1, which lie infinitely far out in a Gaussian.
    return (np.floor(count * qmc.Sobol(dimensions, seed=0).random(count)) + 0.5) / count
