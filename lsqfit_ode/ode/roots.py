"""Step 2 of arXiv:1907.09926: the roots z of P(z) = Σ_k x_k z^k (eqs. 9, 11), and their masses.

With a mirror image z = 2 (cosh M - 1), and an oscillating state has z < -4 (eqs. 46-51). A root of
multiplicity μ is an exponential times a polynomial of degree μ - 1 (eqs. 52-58).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..dumping import Storable
from .arithmetic import Arithmetic
from .axis import BACKWARD, NORMAL, OSCILLATING, Axis
from .basis import Term
from .linalg import groups
from .tolerances import TINY

ROOT_ROUNDING = 1e-13
"""An eigenvalue solver in doubles leaves this relative error in a well separated root."""


@dataclass(frozen=True)
class Discarded(Storable):
    """A root that is no state.

    Attributes
    ----------
    root : complex
        The eigenvalue z of the difference operator.
    mass : complex
        The mass that it would stand for; an imaginary part π means oscillating.
    reason : str
    """

    _kind = "discarded root"

    root: complex
    mass: complex
    reason: str

    def __str__(self) -> str:
        return f"root {_short(self.root)} (mass {_short(self.mass)}): {self.reason}"


def _short(value: complex) -> str:
    return f"{value.real:.4g}" + (f"{value.imag:+.3g}i" if value.imag else "")


@dataclass(frozen=True)
class Cluster:
    """These roots make up one term. For a pair, those of the upper half plane come first."""

    term: Term
    roots: tuple[int, ...]


def complex_masses(roots: np.ndarray | complex, axis: Axis) -> np.ndarray:
    """Return M, where M × step is arccosh(1 + z/2) for mirrored data and otherwise -log(1 + z).

    The real part is negative for a signal that grows with time.
    """
    roots = np.asarray(roots, complex)
    if axis.mirrored:
        return np.arccosh(1 + roots / 2) / axis.step
    return -np.log(1 + roots + TINY) / axis.step


def discard(root: complex, axis: Axis, reason: str) -> Discarded:
    mass = complex(complex_masses(root, axis))
    if not root.imag:
        mass = complex(mass.real, abs(mass.imag))
    return Discarded(complex(root), mass, reason)


def roots_of(
    terms: Sequence[Term], masses: Iterable[float], frequencies: Iterable[float], axis: Axis
) -> np.ndarray:
    roots = []
    for term, mass, frequency in zip(terms, masses, frequencies):
        for omega in (frequency, -frequency) if term.pair else (0.0,):
            decay = np.exp(complex(mass if term.backward else -mass, omega) * axis.step)
            decay = -decay if term.oscillating else decay
            roots += [decay + 1 / decay - 2 if axis.mirrored else decay - 1] * term.multiplicity
    return np.array(roots, complex)


def classify(
    roots: np.ndarray,
    axis: Axis,
    blur: np.ndarray | None = None,
    delta_r: float | None = None,
    delta_i: float | None = None,
) -> tuple[list[Cluster], dict[int, str]]:
    """Group roots into terms, and give the reason for each root that is left over.

    Roots coincide, or vanish, if they do so within their `blur`, or within the paper's
    tolerances δ_R and δ_I on the real and imaginary parts of the masses, in units of 2/T.
    """
    rounding = ROOT_ROUNDING * abs(roots)
    blur = rounding if blur is None else rounding + blur
    masses = complex_masses(roots, axis)
    close_real, close_imag = (2 * (delta or 0) / axis.extent for delta in (delta_r, delta_i))
    turn = abs(masses.imag)
    to_oscillating = abs(turn - np.pi / axis.step)
    real = (abs(roots.imag) <= rounding) | (np.minimum(turn, to_oscillating) < close_imag)
    # A root is normal or oscillating, or lies above or below the real axis.
    kind = np.where(real, to_oscillating < turn, 1j * np.sign(roots.imag))
    apart = np.maximum(_distances(masses.real), _distances(turn * ~real))
    linked = (kind[:, None] == kind) & (apart < close_real)
    linked |= _distances(roots) <= np.minimum.outer(blur, blur)
    partner = abs(roots[:, None] - roots.conj()).argmin(axis=1)
    linked[real, partner[real]] = True
    clusters: list[Cluster] = []
    rejected: dict[int, str] = {}
    for group in groups(linked):
        centre, pair = roots[group].mean(), partner[group[0]] not in group
        if pair and centre.imag < 0:
            continue
        # A zero mass has z = 0, or z = -4 (mirrored) or -2 (open) if the state oscillates.
        undamped = 0
        if centre.real < -1:
            undamped = -4 if axis.mirrored else -2
        zero = abs(centre - undamped) <= blur[group].min() or (
            real[group].all() and abs(masses[group[0]]) < min(close_real or np.inf, close_imag)
        )
        members = tuple((np.append(group, partner[group]) if pair else group).tolist())
        term = _term_at(centre if pair else centre.real, len(group), pair, zero, axis)
        if isinstance(term, str):
            rejected |= dict.fromkeys(members, term)
        else:
            clusters.append(Cluster(term, members))

    def family_and_mass(cluster: Cluster) -> tuple[int, float]:
        term = cluster.term
        return term.family, 0.0 if term.constant else abs(masses[cluster.roots[0]].real)

    return sorted(clusters, key=family_and_mass), rejected


def _distances(values: np.ndarray) -> np.ndarray:
    return abs(values[:, None] - values)


def _term_at(root: complex, multiplicity: int, pair: bool, zero: bool, axis: Axis) -> Term | str:
    """Return the term that a root stands for, or the reason why it is none."""
    family = OSCILLATING if not pair and root.real < -1 else NORMAL
    if zero and not pair and family in axis.families:
        if axis.mirrored and (multiplicity > 1 or (axis.period < 0).all()):
            return "a zero mass that this time symmetry cannot carry"
        return Term(family, multiplicity, constant=True)
    if axis.mirrored and not pair and -4 < root.real < 0:
        return "an imaginary mass (-4 < z < 0): noise"
    if not axis.mirrored and abs(1 + root) > 1:
        family |= BACKWARD
    if family not in axis.families:
        return "grows with time" if family & BACKWARD else "alternates, which is ruled out"
    return Term(family, multiplicity, pair)


def nonlinear_parameters(
    roots: np.ndarray, clusters: Sequence[Cluster], axis: Axis, arithmetic: Arithmetic
) -> np.ndarray:
    """Turn event × root into the masses and frequencies of `Basis`.

    They are the logarithms of the size and of the phase of the decay in one step. Rounding splits
    a multiple root widely, but leaves the mean of the cluster exact.
    """
    masses, frequencies = [], []
    for cluster in clusters:
        term = cluster.term
        if term.constant:
            continue
        centre = roots[:, cluster.roots[: term.multiplicity]].sum(axis=1) / term.multiplicity
        decay = 1 + (centre / 2 if axis.mirrored else centre)
        if not term.pair:
            decay = abs(decay)
        if axis.mirrored:
            decay = decay + np.sqrt(decay * decay - 1)
        masses.append(np.log(abs(decay)))
        if term.pair:
            frequencies.append(np.log(decay / abs(decay)))
    return arithmetic.convert(np.abs(masses + frequencies).reshape(-1, len(roots)).T / axis.step)


def assign(reference: np.ndarray, roots: np.ndarray, axis: Axis) -> np.ndarray:
    """Return for each reference root the index of the root that continues it."""
    # Positions in the unit disc keep a far root from outweighing all the others.
    start, end = (_disc_position(z, axis) for z in (reference, roots))
    # A root that is not a number gets the highest cost.
    return linear_sum_assignment(np.fmin(abs(start[:, None] - end) ** 2, 1.0))[1]


def _disc_position(roots: np.ndarray, axis: Axis) -> np.ndarray:
    return roots / (2 + abs(roots)) if axis.mirrored else (1 + roots) / (1 + abs(1 + roots))
