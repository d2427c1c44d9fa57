"""The average's assumptions as a prior under the keys of corrfitter's models.

Gaps and squared overlaps are log-normal, each about a common value that is itself uncertain. The
ODE's solution sets their scales. Of the operators that correlators link, one has positive overlaps,
which is a convention. Those of the others, and the vertices, are normal and may have either sign.
"""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any

import gvar as gv
import numpy as np

from ..average import prior as average
from ..average.assumptions import Assumptions
from ..exceptions import ODEError, warn_of
from ..limits import MAX_ORDER
from ..ode.basis import Term
from ..ode.linalg import all_finite, groups, links_of
from ..options import is_integer
from ..search.candidates import FAINT
from ..threepoint.prior import GROUND_WIDTH
from .models import Fitted, read_models
from .towers import Tower, find_towers


def corrfitter_prior(models: Any, data: Mapping[Any, Any], nterm: Any = None) -> gv.BufferDict:
    """A prior for `CorrFitter.lsqfit`, of the kind that `model_average` assumes.

    It is wide, and takes only its scales from the data. A fit can start from its means, so a script
    needs neither hand-made priors nor a loop over the number of states.

    Parameters
    ----------
    models, data
        As for `corrfitter_p0`. Only the parameters of `Corr2` and `Corr3` get a prior.
    nterm : int or pair, optional
        The number of states in each tower, or of normal and of oscillating ones. By default there
        are four more than the data resolves in any tower.

    Returns
    -------
    gvar.BufferDict
        With `log(dE)`, `log(a)` or `a`, and the vertices, in the data's units.

    Raises
    ------
    ODEError
        If models and data do not fit together, or a correlator holds no state.
    """
    counts = nterm if isinstance(nterm, tuple | list) else [nterm, nterm]
    if len(counts) != 2 or counts[0] == counts[1] == 0 or not all(map(_is_count, counts)):
        raise ODEError(
            f"nterm={nterm!r:.40} is not valid: give the number of states, up to {MAX_ORDER}, or "
            "a pair for the normal and the oscillating ones"
        )
    with np.errstate(all="ignore"):
        two_points, three_points = read_models(models, data)
        towers, warnings, refusals = find_towers(two_points)
        if refusals:
            raise ODEError(refusals[0])
        usual = max(len(tower.energies) for tower in towers.values()) + Assumptions.extra_states
        counts = [usual if count is None else count for count in counts]
        prior = assumed_prior(
            two_points, three_points, towers, lambda t: counts[t.series[0].family]
        )
    warn_of(warnings)
    return prior


def _is_count(count: Any) -> bool:
    return count is None or (is_integer(count) and 0 <= count <= MAX_ORDER)


def assumed_prior(
    two_points: list[Fitted],
    three_points: list[Fitted],
    towers: Mapping[Hashable, Tower],
    count_of: Callable[[Tower], int],
) -> gv.BufferDict:
    """Each tower gets as many states as `count_of` says."""
    prior = gv.BufferDict()
    for key, tower in towers.items():
        if not isinstance(key, str):
            raise ODEError(f"the key {key!r} of dE is no string, so it has no log(dE): rename it")
        gaps, error = _gaps(tower, towers)
        overlaps, positive = _overlaps(tower)
        scales = average.Tower(
            Term(), tower.gaps[: tower.determined], overlaps**2, 0 * overlaps, (gaps[0], error)
        )
        # The average's towers have at least a head.
        count = count_of(tower)
        size = max(count, 1)
        mean, cov = scales.log_gaps(size, Assumptions())
        mean[1:] += np.log(gaps.take(range(size - 1), mode="clip") / gaps[0])
        prior[f"log({key})"] = gv.gvar(mean, cov)[:count]
        means, cov = scales.log_sizes(size, Assumptions())
        for name, is_positive, resolved, mean in zip(tower.names, positive, overlaps, means):
            if prior.has_dictkey(name):
                continue
            if is_positive and isinstance(name, str):
                prior[f"log({name})"] = gv.gvar(mean, cov)[:count] / 2
            else:
                centres = np.pad(np.sign(resolved), (0, size))[:size] * np.exp(mean / 2)
                prior[name] = gv.gvar(centres, [max(abs(resolved))] * size)[:count]
    checked_prior(prior, two_points)
    for one in three_points:
        for name, values in _vertices(one, prior).items():
            # Of the models that share a vertex, the one that needs the widest prior sets it.
            if name not in prior or gv.var(values).sum() > gv.var(prior[name]).sum():
                prior[name] = values
    return prior


def _gaps(tower: Tower, towers: Mapping[Hashable, Tower]) -> tuple[np.ndarray, float]:
    """N operators resolve N levels, and the ODE's next gap stands for all above them. Return those
    gaps and the uncertainty of the first, as `average.prior` takes them from a fit.

    Without any gap, that of the model's other series serves; or else the mass, or a gap that has
    died out when the window starts.
    """
    fitted = tower.series[0].fitted
    operators = min(len(set(side)) for side in tower.pairs.T)
    for one in (tower, *(towers[series.dE] for series in fitted.series)):
        if one.determined > 1:
            gaps = one.gaps[1 : one.determined][:operators]
            error = one.energy_errors[1]
            return gaps / (1 + error / gaps[0]), FAINT * error
    gap = max(tower.gaps[0], FAINT / (fitted.times[0] + FAINT))
    return np.array([gap]), gap


def _overlaps(tower: Tower) -> tuple[np.ndarray, np.ndarray]:
    """Return the overlaps as name × determined state, and which names are taken as positive."""
    pairs = tower.pairs
    positive = np.zeros(len(tower.names))
    is_square = np.equal(*pairs.T)
    for group in groups(links_of(pairs)):
        positive[group[np.isin(group, pairs[is_square]).argmax()]] = 1
    # A product that is lost in its error may be as large as that.
    signs = np.where(is_square[:, None] | (tower.products > 0), 1, -1)
    cautious = tower._replace(products=signs * np.hypot(tower.products, tower.errors))
    sizes = np.ones_like(positive)
    by_state = [cautious.overlaps(state, sizes, positive) for state in range(tower.determined)]
    return np.transpose(by_state), positive


def _vertices(one: Fitted, prior: gv.BufferDict) -> gv.BufferDict:
    """The ratio of the data to the signal of the lightest states is the width of a vertex. Their
    own vertex is centred on it, and is all but free."""
    model = one.model
    for name in model.a + model.b + model.dEa + model.dEb:
        if name is not None and not prior.has_dictkey(name):
            raise ODEError(
                f"{name!r} of {model.datatag!r} is in no Corr2: add that model, or pass a prior"
            )
    units = gv.BufferDict()
    for i, j in np.ndindex(2, 2):
        if (name := model.V[i][j]) is not None:
            unit = np.zeros((len(prior[model.a[i]]), len(prior[model.b[j]])))
            if model.symmetric_V and i == j:
                unit = unit[np.triu_indices_from(unit)]
            units[name] = unit.T if model.transpose_V else unit
    units.buf[:1] = 1
    signal = model.fitfcn(gv.BufferDict({**gv.mean(prior), **units})) / one.sdev
    pulls = one.mean / one.sdev
    norm = signal @ signal
    widths = np.sqrt((pulls @ pulls + 1) / norm) * np.where(units.buf, GROUND_WIDTH, 1)
    return gv.BufferDict(units, buf=gv.gvar(signal @ pulls / norm * units.buf, widths))


def checked_prior(prior: Any, fitted: list[Fitted]) -> gv.BufferDict:
    """Return a copy, which each model has accepted."""
    copied = gv.BufferDict()
    if isinstance(prior, Mapping):
        with suppress(TypeError, ValueError):
            copied = gv.BufferDict(prior)
    if not any(isinstance(item, gv.GVar) for item in copied.flat):
        raise ODEError("prior is no mapping of GVars: pass what you give to CorrFitter.lsqfit")
    if not all_finite([gv.mean(copied.buf), gv.sdev(copied.buf)]):
        raise ODEError(
            "the prior holds NaN or infinity: look for the log of a prior with mean zero"
        )
    for one in fitted:
        try:
            one.model.buildprior(copied)
        except (LookupError, TypeError, ValueError) as error:
            raise ODEError(
                f"the prior does not fit the model of {one.model.datatag!r} ({error}): pass a "
                "prior that has an array, with an entry for each state, under each of its keys"
            ) from None
    return copied
