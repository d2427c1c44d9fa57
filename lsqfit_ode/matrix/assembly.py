"""From the results of the optimised correlators to the states of the matrix, and its model.

A level with the amplitude A in u† H(t) v has the amplitudes A (H v)_a (u† H)_b / (u† H v)² in the
elements. The states that are not reported are what the levels leave of each element in the window.
They are a linear fit of exponentials, on a grid of masses above the highest level of each tower.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import gvar as gv
import numpy as np
from scipy.linalg import solve_triangular

from ..data.inputs import linear_gvars
from ..exceptions import ODEError, code_of
from ..ode.axis import BACKWARD, NORMAL, OSCILLATING, Axis
from ..ode.basis import Term
from ..ode.model import StateTable, can_factorise
from ..ode.tolerances import TINY
from ..results.description import Description, state_names
from ..results.matrix_form import MatrixForm
from ..search.ranking import LIGHT_TERM
from ..search.windows import FEWEST_SLICES
from .block import Block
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
    """The result of each optimised correlator."""
    terms: list[int]
    """The place of each level among the states of its own result."""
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
        families = np.append([term.family for term in states.terms], self.families).astype(int)
        masses = np.append(states.masses, self.masses + 0 * states.masses[0])
        amplitudes = np.hstack([states.coefficients, self.amplitudes])
        signals = _signals(axis, times, self.parities, families, gv.mean(masses))
        if errors:
            return np.array([_summed(masses, *channel) for channel in zip(amplitudes, *signals)])
        return np.einsum("cs,cst->ct", gv.mean(amplitudes), signals[0])

    def points(self) -> np.ndarray:
        """These are the fitted points of each optimised correlator in turn."""
        return np.concatenate([fit._points for fit in self.fits])

    def places(self, states: StateTable) -> Iterator[tuple[int, int, Any]]:
        """Yield each state of the matrix that a fit has given, that fit, and its place there."""
        for state, mass in enumerate(gv.mean(states.masses)):
            for index, fit in enumerate(self.fits):
                for term in np.flatnonzero(abs(gv.mean(fit._states.masses) - mass) < SAME * mass):
                    yield state, index, term

    def moved(self, states: StateTable, step: float, refined: list[Any]) -> StateTable:
        """The states of the matrix follow those of the `refined` fits, which may have more."""
        moved, step = StateTable(states.terms, states.flat.copy()), step * self.shift
        for state, fit, term in self.places(states):
            old, new = self.fits[fit]._states, refined[fit]._states
            alike = [i for i, kind in enumerate(new.terms) if kind == old.terms[term]]
            place, kind = alike[old.terms[:term].count(old.terms[term])], states.terms[state]
            moved.masses[state] += new.masses[place] - old.masses[term]
            moved.coefficients[:, state] *= _size(new, place, kind, step) / _size(
                old, term, kind, step
            )
        return moved

    def to_plain(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in _ARRAYS}
        fits = [fit._stored_form() for fit in self.fits]
        return {"fits": fits, "terms": list(self.terms), "shift": self.shift, "unreported": arrays}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any], read: Any, channels: int) -> "Assembly":
        """Released results lack the unreported states, and the first of them lack `shift`."""
        shift = stored.get("shift")
        arrays = stored.get(
            "unreported", dict(zip(_ARRAYS, ([1] * channels, [], [], [[]] * channels)))
        )
        return cls(
            list(map(read, stored["fits"])),
            list(stored["terms"]),
            stored["elements"] is not None if shift is None else shift,
            *(np.array(arrays[name]) for name in _ARRAYS),
        )


_ARRAYS = ("parities", "families", "masses", "amplitudes")


def assembled(block: Block, analyse: Analyse) -> tuple[Description, np.ndarray, Assembly]:
    """Return the description of the matrix's result, its GVars, and the rest of its model."""
    towers = list(filter(None, (_analysed(block, tower, analyse) for tower in block.towers)))
    levels, fits, terms = map(list, zip(*(one for tower in towers for one in tower)))
    description = _description(block, levels, fits, terms[0])
    means = np.array([level.mean for level in levels])
    source = block.whole.modes.source
    normals = iter(source.model_inputs("block", means, 3 * len(levels)).gvars.reshape(-1, 3))
    step, states = source.measurements.step * block.shift, []
    for tower in towers:
        masses = np.array([fit._states.masses[term] for _, fit, term in tower])
        places, found = zip(*((level.state, level.mean) for level, _, _ in tower))
        errors = mixing_errors(tower[0][0].vectors, list(places), found)
        rising = np.argsort(gv.mean(masses))
        errors[rising] = np.hypot(errors[rising], order_errors(masses[rising]))
        if tower is towers[0]:
            errors[0] = np.hypot(errors[0], block.remnant_error)
        for (level, fit, term), error in zip(tower, errors):
            swap, *drifts = next(normals)
            shares = level.sign * _shares(block, level, description, drifts)
            own = fit._states
            size = _size(own, term, level.kind, step)
            states.append((level.kind, own.masses[term] + error * swap, size * shares))
            # In the other correlators, thermal terms cannot be told from remnants of lower levels.
            for index, kind in enumerate(own.terms[:term] if level is levels[0] else ()):
                if not (kind.is_level or (kind.constant and block.shift)):
                    states.append((kind, own.masses[index], _size(own, index, kind, step) * shares))
    if block.shift:
        states.append((Term(constant=True), 0 * states[0][1], 0 * states[0][2]))
    states.sort(key=lambda state: (state[0].family, state[1].mean))
    kinds, masses, amplitudes = zip(*states)
    table = StateTable.join(kinds, masses, 0 * np.array(masses), [a[:, None] for a in amplitudes])
    rest = _fit_of_the_rest(block, description, table)
    description = replace(description, terms=kinds, start=gv.mean(table.flat))
    return description, table.flat, Assembly(fits, terms, block.shift, *rest)


def _analysed(block: Block, tower: list[Level], analyse: Analyse) -> list[tuple[Level, Any, int]]:
    """Each level comes with its result and its place in that, for as long as it is determined."""
    found, masses = [], list[Any]()
    for level, name in zip(tower, state_names([one.kind for one in tower])):
        tmin, is_ground = block.tmin_of(level.kind.family), level is block.levels[0]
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
        normal = [i for i, term in enumerate(fit._states.terms) if term.family == NORMAL]
        term = min(normal, key=lambda i: abs(fit._states.masses[i].mean - level.mean))
        mass = fit._states.masses[term]
        if not (is_ground or level.kind.thermal or is_determined(mass, masses)):
            break
        found.append((level, fit, term))
        masses.append(mass)
    return found


def _start(fit: Any) -> float:
    """An average over windows gives as its `tmin` only that of its best fit."""
    fits = fit.models.fits if getattr(fit, "method", None) == "windows" else [fit]
    return min(one.tmin for one in fits)


def _size(states: StateTable, term: int, kind: Term, step: float) -> Any:
    """This is the amplitude in the optimised correlator, before any shift by `step`."""
    removed = (-1) ** kind.oscillating * gv.exp(-states.masses[term] * step) if step else 0
    return states.of(term)[0, 0] / (1 - removed)


def _shares(block: Block, level: Level, description: Description, normals: Any) -> np.ndarray:
    """A level's amplitude in each channel is this times that in its optimised correlator."""
    whole, vectors, form = block.whole, level.vectors, description.form
    last = int(np.abs(vectors.matrices.times - level.last_time).argmin())

    def gvars(values: np.ndarray, drift: np.ndarray, normal: Any) -> np.ndarray:
        return whole.modes.gvars(values) + drift * normal

    values, drift = direction(vectors, level.state, last)
    sources = gvars(values.real, drift.real, normals[0])
    if form is None:
        sinks = gvars(*direction(vectors.transposed, level.state, last), normals[1])
        return sources[whole.places[:, 0]] * sinks[whole.places[:, 1]]
    imag = gvars(values.imag, drift.imag, normals[0])[:, None] if form.is_complex else None
    return form.amplitudes(description.paths, sources[:, None], imag)[:, 0]


def _description(block: Block, levels: list[Level], fits: list[Any], term: int) -> Description:
    """It lacks the states. `term` is the place of the ground state in its fit."""
    whole, vectors, ground = block.whole, block.vectors, fits[0]._description
    data, layout, matrices = whole.modes.source.measurements, whole.layout, whole.matrices
    count = len(data.channels)
    positions = tuple(layout.positions[channel.path[0]] for channel in data.channels)
    form, pairs = None, np.sort(positions)
    if matrices.hermitian:
        form = MatrixForm(
            positions, tuple(map(complex, whole.phases)), np.iscomplexobj(matrices.values)
        )
    factorises = form is None and can_factorise(pairs)

    starts = defaultdict(list)
    for level, fit in zip(levels, fits):
        starts[level.kind.family & BACKWARD].append(_start(fit))
    tmax = block.forward.times[-1] + block.shift * data.step
    tmax = whole.two_sided - min(starts[BACKWARD]) if starts[BACKWARD] else tmax
    given = block.options.given()
    tmin, tmax = float(given.get("tmin", min(starts[NORMAL]))), float(given.get("tmax", tmax))
    periods = np.full(count, matrices.period or whole.two_sided)
    t0, ts = vectors.matrices.times[[vectors.t0, vectors.ts]]
    axis = Axis(np.arange(count), np.full(count, t0), periods, data.step, bool(whole.two_sided))

    kinds = [level.kind for level in levels]
    windows = ", ".join(
        f"{name} {fit.tmin:g}…{fit.tmax:g}" for name, fit in zip(state_names(kinds), fits)
    )
    notes = [
        f"each level is fitted in its own optimised correlator (block ODE of order "
        f"{vectors.matrices.order} with {len(vectors.vectors)} states, solved at the times {t0:g} "
        f"and {ts:g})",
        f"their windows are {windows}",
    ]
    if block.shift:
        notes.insert(0, "a constant was removed from the fits by the shift C(t) - C(t + 1)")
    # Amplitudes in an optimised correlator cannot show that its level is faint: the eigenvector
    # amplifies heavy states. Only a term below the level leaves two readings.
    has_lighter = term > 0 and not (block.shift and ground.terms[0].constant)
    warnings = [w for w in ground.warnings if has_lighter or code_of(w) != LIGHT_TERM]
    if block.options.oscillating and not any(kind.oscillating for kind in kinds):
        warnings.append(
            "no oscillating state stands out from the noise of the matrix, although "
            "oscillating=True asks for one: leave that option out, or gather more samples"
        )
    return replace(
        ground,
        axis=axis,
        paths=tuple(channel.path for channel in data.channels),
        channel_of=tuple(range(count)),
        data_times=tuple(channel.padded_times for channel in data.channels),
        srcs=layout.srcs if form or factorises else None,
        pairs=pairs if factorises else None,
        form=form,
        tmin=(tmin,) * count,
        tmax=(tmax,) * count,
        order=vectors.matrices.order,
        chi2=sum(fit.chi2 for fit in fits),
        dof=sum(fit.dof for fit in fits),
        # This is the probability that the least of so many Q is as small (Šidák).
        Q=float(-np.expm1(len(fits) * np.log1p(-min(fit.Q for fit in fits)))),
        errors=block.options.error_method,
        notes=(*data.notes, *whole.notes, *notes),
        warnings=tuple(dict.fromkeys((*whole.warnings, *block.warnings, *warnings))),
    )


def _fit_of_the_rest(
    block: Block, description: Description, states: StateTable
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the last four fields of `Assembly`, and corrects the amplitudes of thermal terms.

    Those need not have the ground state's overlaps, so they are fitted along with the unreported
    states. Their priors are as wide as the element is large. The model also corrects each level's
    amplitude within its error, so that no unreported state has to make up for that.
    """
    whole, masses = block.whole, gv.mean(states.masses)
    times, (rows, columns) = whole.matrices.times, whole.places.T
    inside = np.flatnonzero((times >= description.tmin[0]) & (times <= description.tmax[0]))
    axis = description.axis
    reported = np.array([term.family for term in states.terms])
    highest = {family: masses[reported == family].max() for family in reported}
    if block.may_oscillate and block.vectors.alternating(LINEAR_SIGNAL).any():
        highest.setdefault(OSCILLATING, block.levels[0].mean)
    if whole.two_sided:
        highest.setdefault(BACKWARD, block.levels[0].mean)
    families = np.append(reported, np.repeat(list(highest), len(UNREPORTED_GAPS)))
    masses = np.append(masses, np.add.outer(list(highest.values()), UNREPORTED_GAPS / axis.step))
    if axis.mirrored and all(term.is_level for term in states.terms):
        # A faint thermal term may show on the last slices, beyond the windows of the levels.
        families, masses = np.append(families, NORMAL), np.append(masses, 1 / abs(axis.period[0]))
    is_level, count = np.array([term.is_level for term in states.terms]), len(reported)
    parities, amplitudes = whole.parities[rows, columns], []
    shapes, slopes = _signals(axis, times[inside], parities, families, masses)
    for path, row, column, shape, slope, known in zip(
        description.paths, rows, columns, shapes, slopes, states.coefficients
    ):
        phase = whole.phases[column] * (-1j if path[1:] == ("imag",) else 1)
        data = (phase * whole.matrices.values[inside, row, column]).real
        size = np.abs(data[:, 0]) + errors_of(data)
        errors = errors_of(data) + LEAST_INDEPENDENCE * size + TINY
        peaks = np.abs(shape).max(axis=1)
        widths = size.max() / np.where(peaks > 0, peaks, np.inf)
        np.copyto(widths[:count], gv.sdev(known), where=is_level)
        design = np.vstack([(widths[:, None] * shape / errors).T, np.eye(len(shape))])
        basis, triangle = np.linalg.qr(design)
        solver = widths[:, None] * solve_triangular(triangle, basis[: len(inside)].T) / errors
        of_states = _summed(
            states.masses, known, shape[:count] @ solver.T, slope[:count] @ solver.T
        )
        amplitudes.append(whole.modes.gvars(solver @ data) - of_states)
    table, thermal = np.array(amplitudes), np.flatnonzero(~is_level)
    states.coefficients[:, thermal] += table[:, thermal]
    table[:, thermal] *= 0
    return parities, families, masses, table


def _signals(
    axis: Axis, times: np.ndarray, parities: np.ndarray, families: np.ndarray, masses: np.ndarray
) -> list[np.ndarray]:
    """Return the signals as channel × state × time, and their derivatives by the masses."""
    distance, sign = (part[:, families] for part in axis.at(times).images)
    images = sign * np.exp(-masses[:, None] * distance)
    factors = np.vander(parities, len(images), increasing=True)
    return [np.tensordot(factors, each, 1) for each in (images, -distance * images)]


def _summed(
    masses: np.ndarray, amplitudes: np.ndarray, signals: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """Σ A f(E, t) of one channel. The Jacobian of a whole large matrix would fill the memory."""
    means = gv.mean(amplitudes)
    jacobian = np.vstack([signals, means[:, None] * slopes]).T
    return linear_gvars(means @ signals, jacobian, np.append(amplitudes, masses))
