"""From the results of the optimised correlators to the states of the matrix, and its model.

A level with the amplitude A in u† H(t) v has the amplitudes A (H v)_a (u† H)_b / (u† H v)² in the
elements. The states that are not reported are what the levels leave of each element in the window.
They are a linear fit of exponentials, on a grid of masses above the highest level of each tower.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import gvar as gv
import numpy as np
from scipy.linalg import solve_triangular

from ..data.inputs import from_slopes, quick_sdev, slopes_by
from ..exceptions import ODEError, code_of
from ..ode.axis import BACKWARD, NORMAL, OSCILLATING, Axis
from ..ode.basis import Term, families_of
from ..ode.model import StateTable, can_factorise
from ..ode.tolerances import TINY
from ..options import mapped
from ..results.description import Description, state_names
from ..search.ranking import LIGHT_TERM
from ..search.windows import FEWEST_SLICES
from ..undocumented import primaries_of
from .block import Block
from .block_ode import Eigenvectors
from .elements import WholeMatrix
from .leakage import direction, mixing_errors, order_errors
from .levels import Level, is_determined
from .matrices import LEAST_INDEPENDENCE, LINEAR_SIGNAL, errors_of

UNREPORTED_GAPS = np.geomspace(0.05, 3, 8)
"""These lie between a tower's highest level and its unreported states, in inverse time steps."""

SAME = 1e-12
"""Two masses whose means agree to this share are one state."""

Analyse = Callable[[Level, str], Any]
"""It gives the `Spectrum` or the `ModelAverage` of the optimised correlator of a named level."""


@dataclass(frozen=True)
class Assembly:
    """A result of the block ODE holds this beside its states."""

    fits: list[Any]
    """Each optimised correlator has a result."""
    terms: list[int]
    """Each level has this place among the states of its own result."""
    shift: bool
    """The fits are of C(t) - C(t + 1)."""
    parities: np.ndarray
    """Each channel mirrors with this times the sign of the period."""
    families: np.ndarray
    masses: np.ndarray
    amplitudes: np.ndarray
    """These three describe the unreported states. The last is channel × state."""

    def curve(self, axis: Axis, states: StateTable, times: np.ndarray, errors: bool) -> np.ndarray:
        """The model is channel × time. Without `errors` it is much faster."""
        families = [*families_of(states.terms), *self.families]
        masses = np.append(gv.mean(states.masses), self.masses)
        amplitudes = np.hstack([states.coefficients, self.amplitudes])
        signals = _signals(axis.at(times), self.parities, families, masses)
        if errors:
            return np.array(list(_summed(states.masses, amplitudes, *signals)))
        return np.einsum("cs,cts->ct", gv.mean(amplitudes), signals[0])

    def points(self) -> np.ndarray:
        """These are the fitted points of one optimised correlator after another."""
        return np.concatenate([fit._points for fit in self.fits])

    def places(self, states: StateTable) -> Iterator[tuple[int, int, Any]]:
        """Yield each state of the matrix that a fit has given, that fit, and its place there.

        Stored results do not list these, so they are known by their equal masses.
        """
        for state, mass in enumerate(gv.mean(states.masses)):
            for index, fit in enumerate(self.fits):
                for term in np.flatnonzero(abs(gv.mean(fit._states.masses) - mass) < SAME * mass):
                    yield state, index, term

    def moved(self, states: StateTable, step: float, refined: list[Any]) -> StateTable:
        """The states of the matrix follow those of the `refined` fits, which may have more."""
        moved = StateTable(states.terms, states.flat.copy())
        step = step * self.shift
        for state, fit, term in self.places(states):
            old = self.fits[fit]._states
            new = refined[fit]._states
            kind = states.terms[state]
            alike = [i for i, other in enumerate(new.terms) if other == old.terms[term]]
            place = alike[old.terms[:term].count(old.terms[term])]
            growth = _size(new, place, kind, step) / _size(old, term, kind, step)
            moved.masses[state] += new.masses[place] - old.masses[term]
            moved.coefficients[:, state] *= growth
        return moved

    def to_plain(self) -> dict[str, Any]:
        fits = [fit._stored_form() for fit in self.fits]
        names = ("parities", "families", "masses", "amplitudes")
        arrays = {name: getattr(self, name).tolist() for name in names}
        return {"fits": fits, "terms": list(self.terms), "shift": self.shift, "unreported": arrays}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any], read: Any, channels: int) -> "Assembly":
        """Released results lack the unreported states, and the first of them lack `shift`."""
        none = {
            "parities": [1] * channels,
            "families": [],
            "masses": [],
            "amplitudes": [[]] * channels,
        }
        return cls(
            list(map(read, stored["fits"])),
            list(stored["terms"]),
            stored["shift"] if "shift" in stored else stored["elements"] is not None,
            **mapped(np.array, stored.get("unreported", none)),
        )


def assembled(block: Block, analyse: Analyse) -> tuple[Description, np.ndarray, Assembly]:
    """Return the description of the matrix's result, its GVars, and the rest of its model."""
    whole = block.whole
    states = []
    found = [one for tower in block.towers for one in _analysed(block, tower, analyse)]
    levels, fits, terms, _ = map(list, zip(*found))
    means: Any = [level.mean for level in levels]
    inputs = whole.modes.source.model_inputs("block", means, 3 * len(levels))
    step = whole.matrices.step * block.shift
    for (level, fit, term, error), (normal, *drifts) in zip(found, inputs.gvars.reshape(-1, 3)):
        own = fit._states
        shares = _shares(whole, level, drifts)
        # In the other correlators, thermal terms cannot be told from remnants of lower levels.
        if level is levels[0]:
            error = np.hypot(error, block.remnant_error)
            for index, kind in enumerate(own.terms[:term]):
                if not (kind.is_level or (kind.constant and block.shift)):
                    states.append((kind, own.masses[index], _size(own, index, kind, step) * shares))
            if block.shift:
                states.append((Term(constant=True), 0 * normal, 0 * shares))
        mass = own.masses[term] + error * normal
        states.append((level.kind, mass, _size(own, term, level.kind, step) * shares))
    states.sort(key=lambda state: (state[0].family, state[1].mean))
    kinds, masses, amplitudes = zip(*states)
    table = StateTable.join(kinds, masses, 0 * np.array(masses), [np.transpose(amplitudes)])
    description = _description(block, levels, fits, terms[0])
    rest = _fit_of_the_rest(block, description, table)
    description = replace(description, terms=kinds, start=gv.mean(table.flat))
    return description, table.flat, Assembly(fits, terms, block.shift, whole.parities, *rest)


def _analysed(block: Block, tower: list[Level], analyse: Analyse) -> Iterator[Any]:
    """Yield each level for as long as it is determined, with its result and its place in that.

    Last comes the error that the other levels of its tower add to its mass.
    """
    levels = []
    fits = []
    terms = []
    masses = list[Any]()
    tmin = block.tmin_of(tower[0].kind.family)
    for level, name in zip(tower, state_names([one.kind for one in tower])):
        is_ground = level is block.levels[0]
        try:
            fit = analyse(level, name)
            if _start(fit) < tmin:
                is_short = level.last_time < tmin + FEWEST_SLICES * block.forward.step
                level = level.refitted(tmin=tmin, tmax=None if is_short else level.options.tmax)
                fit = analyse(level, name)
        except ODEError:
            if is_ground:
                raise
            break
        own = fit._states
        normal = [i for i, term in enumerate(own.terms) if term.family == NORMAL]
        term = min(normal, key=lambda i: abs(own.masses[i].mean - level.mean))
        if not (is_ground or level.kind.thermal or is_determined(own.masses[term], masses)):
            break
        levels.append(level)
        fits.append(fit)
        terms.append(term)
        masses.append(own.masses[term])
    states = [one.state for one in levels]
    means = [one.mean for one in levels]
    errors = np.hypot(mixing_errors(tower[0].vectors, states, means), order_errors(masses))
    return zip(levels, fits, terms, errors)


def _start(fit: Any) -> float:
    """An average over windows gives as its `tmin` only that of its best fit."""
    fits = fit.models.fits if getattr(fit, "method", None) == "windows" else [fit]
    return min(one.tmin for one in fits)


def _size(states: StateTable, term: int, kind: Term, step: float) -> Any:
    """Return the amplitude in the optimised correlator, before any shift by `step`."""
    removed = (-1) ** kind.oscillating * gv.exp(-states.masses[term] * step) if step else 0
    return states.amplitudes[0, term] / (1 - removed)


def _shares(whole: WholeMatrix, level: Level, normals: Any) -> np.ndarray:
    """A level's amplitude in each channel is this times that in its optimised correlator.

    It is the channel's part of Z_a Z_b*. The drifts of the Z go with the two unit `normals`.
    """

    def overlaps(vectors: Eigenvectors, normal: Any) -> np.ndarray:
        values = direction(vectors, level.state, level.last_time)
        parts = np.array([values.real, values.imag])
        return whole.modes.gvars(parts[..., :-1]) + parts[..., -1] * normal

    sources = overlaps(level.vectors, normals[0])
    sinks = sources if whole.form else overlaps(level.vectors.transposed, normals[1])
    (x, y), (u, v) = sources[:, whole.rows], sinks[:, whole.columns]
    phases = level.sign * whole.channel_phases
    if np.isrealobj(phases):
        return phases * x * u
    return phases.real * (x * u + y * v) + phases.imag * (x * v - y * u)


def _description(block: Block, levels: list[Level], fits: list[Any], term: int) -> Description:
    """Describe all but the states. `term` is the place of the ground state in its fit."""
    whole, vectors, ground = block.whole, block.vectors, fits[0]._description
    data = whole.modes.data
    pairs = np.sort(whole.positions)
    kinds = [one.kind for one in levels]
    factorises = not whole.form and can_factorise(pairs)

    tmin = min(_start(fit) for kind, fit in zip(kinds, fits) if not kind.backward)
    ends = [whole.period - _start(fit) for kind, fit in zip(kinds, fits) if kind.backward]
    tmax = max(ends, default=block.forward.times[-1] + block.shift * data.step)
    given = block.options.given()
    count = len(pairs)
    order = vectors.matrices.order
    t0, ts = vectors.matrices.times[[vectors.t0, vectors.ts]]

    windows = ", ".join(
        f"{name} {fit.tmin:g}…{fit.tmax:g}" for name, fit in zip(state_names(kinds), fits)
    )
    notes = ["a constant was removed from the fits by the shift C(t) - C(t + 1)"] * block.shift
    notes += [
        f"each level is fitted in its own optimised correlator (block ODE of order {order} with "
        f"{len(vectors.vectors)} states, solved at the times {t0:g} and {ts:g})",
        f"their windows are {windows}",
    ]
    # Amplitudes in an optimised correlator cannot show that its level is faint: the eigenvector
    # amplifies heavy states. Only a term below the level leaves two readings.
    has_lighter = term > 0 and not (block.shift and ground.terms[0].constant)
    warnings = whole.warnings + block.warnings
    warnings += [w for w in ground.warnings if has_lighter or code_of(w) != LIGHT_TERM]
    if block.options.oscillating and not any(kind.oscillating for kind in kinds):
        warnings.append(
            "no oscillating state stands out from the noise of the matrix, although "
            "oscillating=True asks for one: leave that option out, or gather more samples"
        )
    return replace(
        ground,
        axis=Axis(
            np.arange(count),
            np.full(count, t0),
            np.full(count, whole.period),
            data.step,
            whole.two_sided,
        ),
        paths=tuple(channel.path for channel in data.channels),
        channel_of=tuple(range(count)),
        data_times=tuple(channel.padded_times for channel in data.channels),
        srcs=whole.srcs if whole.form or factorises else None,
        pairs=pairs if factorises else None,
        form=whole.form,
        tmin=(float(given.get("tmin", tmin)),) * count,
        tmax=(float(given.get("tmax", tmax)),) * count,
        order=order,
        chi2=sum(fit.chi2 for fit in fits),
        dof=sum(fit.dof for fit in fits),
        # This is the probability that the least of so many Q is as small (Šidák).
        Q=float(-np.expm1(len(fits) * np.log1p(-min(fit.Q for fit in fits)))),
        errors=block.options.error_method,
        notes=(*whole.notes, *notes),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _fit_of_the_rest(
    block: Block, description: Description, states: StateTable
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the last three fields of `Assembly`, and correct the amplitudes of thermal terms.

    Those need not have the ground state's overlaps, so they are fitted along with the unreported
    states. Their priors are as wide as the element is large. The model also corrects each level's
    amplitude within its error, so that no unreported state has to make up for that.
    """
    whole, axis, ground = block.whole, description.axis, block.levels[0].mean
    is_level = np.array([term.is_level for term in states.terms])
    grid = [(term.family, mass.mean) for term, mass in zip(states.terms, states.masses)]
    # The states are sorted, so each family keeps its highest mass.
    highest = dict(grid)
    count = len(grid)
    if block.may_oscillate and block.vectors.alternating(LINEAR_SIGNAL).any():
        highest.setdefault(OSCILLATING, ground)
    if axis.two_sided:
        highest.setdefault(BACKWARD, ground)
    for family, mass in highest.items():
        grid += [(family, mass + gap / axis.step) for gap in UNREPORTED_GAPS]
    if axis.mirrored and is_level.all():
        # A faint thermal term may show on the last slices, beyond the windows of the levels.
        grid.append((NORMAL, 1 / abs(axis.period[0])))
    families, masses = map(np.array, zip(*grid))

    times = whole.matrices.times
    solvers = []
    measured = []
    inside = (times >= description.tmin[0]) & (times <= description.tmax[0])
    signals = _signals(axis.at(times[inside]), whole.parities, families, masses)
    for row, column, phase, known, shape in zip(
        whole.rows, whole.columns, whole.channel_phases, states.coefficients, signals[0]
    ):
        data = (phase * whole.matrices.values[inside, row, column]).real
        errors = errors_of(data)
        size = abs(data[:, 0]) + errors
        errors += LEAST_INDEPENDENCE * size + TINY
        peaks = abs(shape).max(axis=0)
        widths = size.max() / np.where(peaks, peaks, np.inf)
        np.copyto(widths[:count], quick_sdev(known), where=is_level)
        design = np.vstack([widths * shape / errors[:, None], np.eye(len(grid))])
        basis, triangle = np.linalg.qr(design)
        solver = widths[:, None] * solve_triangular(triangle, basis[: len(data)].T) / errors
        solvers.append(solver)
        measured.append(solver @ data)
    of_states = _summed(
        states.masses, states.coefficients, *(solvers @ one[..., :count] for one in signals)
    )
    table = np.array([whole.modes.gvars(one) - known for one, known in zip(measured, of_states)])
    thermal = np.flatnonzero(~is_level)
    states.coefficients[:, thermal] += table[:, thermal]
    table[:, thermal] *= 0
    return families, masses, table


def _signals(
    axis: Axis, parities: np.ndarray, families: Any, masses: np.ndarray
) -> list[np.ndarray]:
    """Return the signals as channel × time × state, and their derivatives by the masses."""
    distance, sign = (part.mT[..., families] for part in axis.images)
    images = sign * np.exp(-masses * distance)
    factors = np.vander(parities, len(images), increasing=True)
    return [np.tensordot(factors, each, 1) for each in (images, -distance * images)]


def _summed(
    masses: np.ndarray, amplitudes: np.ndarray, signals: np.ndarray, slopes: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield Σ A f(E, t) for each channel. Only the leading states have `masses` with errors.

    The Jacobian of all the channels of a large matrix would fill the memory.
    """
    primaries = primaries_of(np.append(amplitudes, masses))
    of_masses = slopes_by(masses, primaries)
    for row, signal, slope in zip(amplitudes, signals, slopes):
        means = gv.mean(row)
        jacobian = (
            signal @ slopes_by(row, primaries) + (means * slope)[:, : len(masses)] @ of_masses
        )
        yield from_slopes(signal @ means, jacobian, primaries, masses[0].cov)
