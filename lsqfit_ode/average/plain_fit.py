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
from typing import Any

import gvar as gv
import numpy as np

from ..adapters.lsqfit_wrapper import given_options
from ..adapters.parametrisation import parameter
from ..adapters.refinement import SpectrumFit, has_data, refinement_warnings
from ..data.estimate import data_for_lsqfit
from ..data.held_out import Chi2Term, cross_fitted_posterior
from ..data.inputs import factory_of, linear_gvars
from ..data.points import Points
from ..data.source import Source
from ..dumping import Storable
from ..exceptions import ODEError
from ..fit.spectrum import Spectrum
from ..ode.axis import Axis
from ..ode.basis import Term, families_of
from ..ode.linalg import gram_of, invert_lower
from ..options import plain
from ..results.description import FAMILY_SUFFIXES, Description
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
    """The fit function is C(t) = Σ A (±1)^t exp(-M t) with its images, as for a `Spectrum`."""

    _kind = "model of towers"

    paths: list[list[Any]]
    """Each correlator has its keys here. A single one has none."""
    lattice: dict[str, Any]
    """These are the fields of an `Axis` but for its points."""
    towers: dict[str, list[Any]]
    """The suffix of a tower's keys gives its term, and its signs as row × state (0 if free)."""

    def states(self, p: Mapping[str, Any]) -> tuple[list[Term], np.ndarray, np.ndarray]:
        """Return the terms, their masses, and their amplitudes as row × state."""
        terms, masses, amplitudes = [], [], []
        for suffix, (fields, known) in self.towers.items():
            term, sizes = Term(*fields), np.atleast_2d(parameter(p, "a" + suffix))
            rows, count = sizes.shape
            # States that the user has added take the signs of the last.
            signs = np.take(known[:rows], range(count), axis=1, mode="clip").astype(object)
            if (free := signs == 0).any():
                signs[free] = parameter(p, "s" + suffix)[: free.sum()]
            terms += [term] * count
            masses.append(0 * sizes[0] if term.constant else np.cumsum(parameter(p, "dE" + suffix)))
            # A simple pole lacks the rows of slopes.
            amplitudes.append(np.pad(signs * sizes, ((0, len(known) - rows), (0, 0))))
        return terms, np.hstack(masses), np.hstack(amplitudes)

    def __call__(self, x: Any, p: Mapping[str, Any]) -> Any:
        """Return the model at the times `x`, which are arranged like the data."""
        terms, masses, amplitudes = self.states(p)
        lattice: Any = self.lattice | {"period": np.array(self.lattice["period"])}
        keys = [path[0] if len(path) == 1 else tuple(path) for path in self.paths]

        def curve(channel: int, times: Any) -> np.ndarray:
            times = np.array(times, float, ndmin=1)
            axis = Axis(np.full(len(times), channel), times, **lattice)
            distance, sign = (table[:, families_of(terms)] for table in axis.images)
            rows = zip(amplitude_rows(axis), amplitudes[..., None])
            factor = sum(row * distance**power for (c, power), row in rows if c == channel)
            return (sign * factor * np.exp(-masses[:, None] * distance)).sum(axis=(0, 1))

        if keys == [()]:
            return curve(0, x)
        return {key: curve(keys.index(key), x[key]) for key in x}

    def spectrum(self, p: Mapping[str, Any], origin: Spectrum, quality: dict[str, Any]) -> Spectrum:
        """It has all the states of `p`, and the data of the `origin`."""
        kinds, masses, amplitudes = self.states(p)
        order = np.lexsort((gv.mean(masses), families_of(kinds)))
        terms, old = tuple(kinds[i] for i in order), origin._description
        results = in_model_order(terms, old.axis, np.append(masses[order], amplitudes[:, order]))
        return origin._with_states(replace(old, **quality, terms=terms, order=len(terms)), results)


def fit_points(points: Points, term: Chi2Term, model_cov: np.ndarray, source: Source) -> np.ndarray:
    """Return the `data_for_lsqfit` of a model with priors, whose whitened covariance is given."""
    variances, directions = np.linalg.eigh(model_cov)
    followed = (variances > FOLLOWED) | (term.weights.count is None)
    basis, of_points = directions[:, followed], invert_lower(term.whitener) @ directions
    moves = cross_fitted_posterior(0 * variances[followed], basis.T, gram_of(basis), [term])
    moves = of_points[:, followed] @ moves
    seen = replace(moves, values=points.mean + moves.values)
    return data_for_lsqfit(seen, np.hstack([of_points[:, ~followed], seen.noise]), points, source)


@numerics()
def exported(towers: Towers, description: Description, modes: np.ndarray) -> dict[str, Any]:
    """Return `fcn`, `prior` and `p0`. The `modes` are GVars, and the average has the
    `description`."""
    prior, posterior, axis = towers.prior, towers.posterior, description.axis
    weights, states = posterior.weights, len(prior.terms)
    means, signs, widths = (
        table[posterior.components] for table in (prior.mean, prior.signs, prior.widths)
    )
    present = weights @ (widths > 0)
    free = (2 * np.abs(weights @ signs) < present) | (widths.min(axis=0) > 1)
    free |= (present > KEPT) & (present < 1 - KEPT)
    mean, size = weights @ means, len(prior.factor)
    factor = np.linalg.cholesky(gram_of((means - mean).T * weights**0.5) + gram_of(prior.factor))
    # A size without a sign only sets a width. It is held at the one that the data favours.
    held = states + np.flatnonzero(free)
    mean[held] += prior.factor[held] @ (weights @ posterior.modes[0])[:size]
    factor[held] = HELD * np.eye(size)[held]

    # Both have the logarithms of all steps and sizes, and then a factor for each size.
    gvars = np.append(linear_gvars(mean, factor, modes[:size]), widths.max(axis=0) * modes[size:])
    masses, amplitudes = np.split(posterior.results[weights.argmax()], [states])
    sizes = np.where(free | (amplitudes == 0), np.exp(mean[states:]), np.abs(amplitudes))
    steps = np.where(prior.rank, np.diff(masses, prepend=0), masses)
    start = np.append(np.log([*steps, *sizes]), amplitudes / sizes)

    signs_by_suffix: dict[str, list[Any]] = {}
    slots = {}
    table, owner = np.arange(len(free)).reshape(-1, states), np.cumsum(prior.rank == 0)
    for number, tower in enumerate(prior.towers, 1):
        term, places = tower.term, table[:, (owner == number) & (present[:states] > KEPT)]
        if not places.size:
            continue
        suffix = FAMILY_SUFFIXES[term.family]
        suffix += ".constant" if term.constant else ".thermal" * term.thermal
        suffix += "2" * (suffix in signs_by_suffix)
        signs_by_suffix[suffix] = [list(term), tower.head_signs * ~free[places]]
        # A simple pole has no rows of slopes.
        places = places[: term.multiplicity * axis.channels]
        if not term.constant:
            slots[f"log(dE{suffix})"] = places[0]
        slots[f"log(a{suffix})"] = states + (places if len(places) > 1 else places[0])
        if free[places].any():
            slots["s" + suffix] = size + places[free[places]]
    lattice = {name: getattr(axis, name) for name in ("period", "step", "two_sided")}
    lattice["multiplicity"] = list(axis.multiplicity or ())
    paths = list(map(list, description.channel_paths))
    return {
        "fcn": TowerModel(paths, plain(lattice), plain(signs_by_suffix)),
        "prior": {key: gvars[slots[key]] for key in slots},
        "p0": {key: start[slots[key]] for key in slots},
    }


def refined(problem: Mapping[str, Any], options: dict[str, Any]) -> SpectrumFit:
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
        fit = SpectrumFit._run(
            settings | own_data | options, dropped, "check the options of refine"
        )
        fit._attach(origin, problem["fcn"])
        fit.spectrum = fit.spectrum._warned(*refinement_warnings(fit, options))
    return fit
