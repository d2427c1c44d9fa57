"""The average as one ordinary lsqfit problem.

Its prior is the one Gaussian nearest to the average's. Of the alternatives it takes those that the
data makes the more probable: whether a state is there, and whether its sign is known. Hidden states
enter by their mean and variance. The GVars of the prior are made of the average's model inputs.

lsqfit's fitter drops the directions of a Jacobian that is badly scaled. So gaps and amplitudes are
fitted as logarithms, which keeps them in the data's units. An amplitude of free sign is its size
`a` times a factor `s` of order one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import gvar as gv
import numpy as np

from ..adapters.lsqfit_wrapper import WrappedFit, given_options
from ..adapters.refinement import has_data, refinement_warnings
from ..data.estimate import data_for_lsqfit
from ..data.held_out import Chi2Term, cross_fitted_posterior
from ..data.inputs import factory_of, linear_gvars
from ..data.points import Points
from ..data.source import Source
from ..dumping import Storable
from ..exceptions import ODEError
from ..fit.spectrum import Spectrum
from ..ode.axis import Axis
from ..ode.basis import Term
from ..ode.linalg import gram_of, invert_lower
from ..options import plain
from ..results.description import FAMILY_SUFFIXES
from ..threads import numerics
from .prior import amplitude_rows
from .towers import Towers, in_model_order

FOLLOWED = 0.5
"""The model follows a direction in which the data, and not the prior, fixes this share."""

KEPT = 0.25
"""A state is kept from this probability on. Unless it is as sure to be there, its amplitude may
vanish, and so has no sign."""

HELD = 0.01
"""A logarithm that is not meant to move has this width."""


@dataclass
class TowerModel(Storable):
    """The fit function: C(t) = Σ A (±1)^t exp(-M t) with its images, as for a `Spectrum`."""

    _kind = "model of towers"

    paths: list[list[Any]]
    """Each correlator has its keys here. A single one has none."""
    lattice: dict[str, Any]
    """These are the fields of an `Axis` but for its points."""
    towers: dict[str, list[Any]]
    """The suffix of a tower's keys gives its term, and its signs as row × state (0 if free)."""

    def states(self, p: Mapping[str, Any]) -> tuple[tuple[Term, ...], np.ndarray, np.ndarray]:
        """Return the terms, their masses, and their amplitudes as row × state."""
        terms, masses, amplitudes = [], [], []
        for suffix, (fields, known) in self.towers.items():
            term, sizes = Term(*fields), np.atleast_2d(_value(p, "a" + suffix))
            # States that the user has added take the signs of the last.
            signs = np.take(known, range(sizes.shape[1]), axis=1, mode="clip").astype(object)
            if (free := signs == 0).any():
                signs[free] = _value(p, "s" + suffix)[: free.sum()]
            terms += [term] * sizes.shape[1]
            masses += (
                [0 * sizes[0, 0]] if term.constant else list(np.cumsum(_value(p, "dE" + suffix)))
            )
            amplitudes.append(np.pad(signs * sizes, ((0, len(known) - len(sizes)), (0, 0))))
        return tuple(terms), np.array(masses), np.hstack(amplitudes)

    def __call__(self, x: Any, p: Mapping[str, Any]) -> Any:
        """Return the model at the times `x`, which are arranged like the data."""
        terms, masses, amplitudes = self.states(p)
        curves, lattice = {}, dict(self.lattice)
        lattice["period"] = np.array(lattice["period"])
        keys = [path[0] if len(path) == 1 else tuple(path) for path in self.paths]
        for key, times in x.items() if keys != [()] else [((), x)]:
            channel, times = keys.index(key), np.atleast_1d(times).astype(float)
            axis = Axis(np.full(len(times), channel), times, **lattice)
            distance, sign = (table[:, [term.family for term in terms]] for table in axis.images)
            rows = zip(amplitude_rows(axis), amplitudes[..., None])
            factor = sum(row * distance**power for (c, power), row in rows if c == channel)
            curves[key] = (sign * factor * np.exp(-masses[:, None] * distance)).sum(axis=(0, 1))
        return curves.get((), curves)

    def spectrum(self, p: Mapping[str, Any], origin: Spectrum, quality: dict[str, Any]) -> Spectrum:
        """It has all the states of `p`, and the data of the `origin`."""
        terms, masses, amplitudes = self.states(p)
        order = np.lexsort((gv.mean(masses), [term.family for term in terms]))
        terms, flat = tuple(terms[i] for i in order), np.append(masses[order], amplitudes[:, order])
        results = in_model_order(terms, origin._description.axis, flat)
        description = replace(
            origin._description, terms=terms, order=len(terms), warnings=(), **quality
        )
        return origin._with_states(description, results + 0 * masses[0])


def _value(p: Mapping[str, Any], name: str) -> np.ndarray:
    return gv.exp(p[f"log({name})"]) if f"log({name})" in p else np.asarray(p[name])


def fit_points(points: Points, term: Chi2Term, model_cov: np.ndarray, source: Source) -> np.ndarray:
    """Return the `data_for_lsqfit` of a model with priors, whose whitened covariance is given."""
    weights, (variances, directions) = term.weights, np.linalg.eigh(model_cov)
    followed = (variances > FOLLOWED) | (weights.count is None)
    along, across = (invert_lower(term.whitener) @ directions[:, x] for x in (followed, ~followed))
    basis = directions[:, followed]
    moves = along @ cross_fitted_posterior(np.zeros(len(basis.T)), basis.T, gram_of(basis), [term])
    seen = replace(moves, values=points.mean + moves.values)
    return data_for_lsqfit(seen, np.hstack([across, seen.noise]), points, source)


@numerics()
def exported(towers: Towers, spectrum: Spectrum, modes: np.ndarray) -> dict[str, Any]:
    """Return `fcn`, `prior` and `p0`. The `modes` are GVars, and `spectrum` is the average's."""
    prior, posterior = towers.prior, towers.posterior
    weights, states = posterior.weights, len(prior.terms)
    means, signs, widths = (
        table[posterior.components] for table in (prior.mean, prior.signs, prior.widths)
    )
    present = weights @ (widths > 0)
    free = (2 * np.abs(weights @ signs) < present) | (widths.min(axis=0) > 1)
    free |= (present > KEPT) & (present < 1 - KEPT)
    mean = weights @ means
    factor = np.linalg.cholesky(gram_of((means - mean).T * weights**0.5) + gram_of(prior.factor))
    # A size without a sign only sets a width. It is held at the one that the data favours.
    held = np.append(np.zeros(states, bool), free)
    mean += held * (prior.factor @ (weights @ posterior.modes[0])[: len(mean)])
    factor[held] = HELD * np.eye(len(mean))[held]
    of_logarithms, of_factors = np.split(modes, [len(mean)])

    masses, amplitudes = np.split(posterior.results[weights.argmax()], [states])
    sizes = np.where(free | (amplitudes == 0), np.exp(mean[states:]), np.abs(amplitudes))
    steps = np.where(prior.rank, np.diff(masses, prepend=0), masses)
    columns = {
        "prior": (linear_gvars(mean, factor, of_logarithms), widths.max(axis=0) * of_factors),
        "p0": (np.log(np.append(steps, sizes)), amplitudes / sizes),
    }

    axis = spectrum._description.axis
    lattice = {
        "period": axis.period.tolist(),
        "step": float(axis.step),
        "two_sided": axis.two_sided,
    }
    lattice["multiplicity"] = list(axis.multiplicity or ())
    fcn = TowerModel(list(map(list, spectrum._description.channel_paths)), lattice, {})
    problem: dict[str, Any] = {"fcn": fcn, "prior": {}, "p0": {}}
    places, owner = np.arange(len(free)).reshape(-1, states), np.cumsum(prior.rank == 0) - 1
    for index, tower in enumerate(prior.towers):
        term, table = tower.term, places[:, (owner == index) & (present[:states] > KEPT)]
        if not table.size:
            continue
        kind = ".constant" if term.constant else ".thermal" * term.thermal
        suffix = FAMILY_SUFFIXES[term.family] + kind
        suffix += "2" * (suffix in fcn.towers)
        known = tower.head_signs * ~free[table]
        fcn.towers[suffix] = [plain(list(term)), known.tolist()]
        table = table[[power < term.multiplicity for _, power in prior.rows]]
        for name, (logarithms, factors) in columns.items():
            if not term.constant:
                problem[name][f"log(dE{suffix})"] = logarithms[table[0]]
            of_sizes = table if len(table) > 1 else table[0]
            problem[name][f"log(a{suffix})"] = logarithms[states + of_sizes]
            if free[table].any():
                problem[name]["s" + suffix] = factors[table[free[table]]]
    return problem


class AverageFit(WrappedFit):
    """An `lsqfit.nonlinear_fit` with a `spectrum`, which its bootstrap copies have too."""

    _kind = "fit of towers"

    spectrum: Spectrum
    _origin: Spectrum
    """It has the states that the average reports."""
    _model: TowerModel

    def _adopt(self, fit: Any) -> Self:
        fit = super()._adopt(fit)
        fit._attach(self._origin, self._model)
        return fit

    def _attach(self, origin: Spectrum, model: TowerModel) -> None:
        self._origin, self._model = origin, model
        quality = {"chi2": float(self.chi2), "dof": int(self.dof), "Q": float(self.Q)}
        self.spectrum = model.spectrum(self.p, origin, quality | {"refined": True})


def refined(problem: Mapping[str, Any], options: dict[str, Any]) -> AverageFit:
    """Fit an exported `problem` with lsqfit's `options`."""
    options, origin = given_options(options), problem["spectrum"]
    prior, given = dict(problem["prior"]), options.pop("prior", {})
    if not isinstance(given, Mapping) or any({k, f"log({k})"}.isdisjoint(prior) for k in given):
        raise ODEError(
            f"the prior must be a mapping with some of the keys {list(prior)}: edit average.prior"
        )
    prior = {key: prior[key] for key in prior if key[4:-1] not in given} | dict(given)
    settings = {"fcn": problem["fcn"], "prior": prior, "p0": gv.BufferDict(problem["p0"])}
    own_data = {} if has_data(options) else {"data": origin.fit_data}
    dropped = problem["dropped"] if own_data else 0
    with factory_of(origin._points), numerics():
        fit = AverageFit._run(settings | own_data | options, dropped, "check the options of refine")
        fit._attach(origin, problem["fcn"])
        fit.spectrum = fit.spectrum._warned(*refinement_warnings(fit, options))
    return fit
