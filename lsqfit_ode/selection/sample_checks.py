"""Warnings about the samples behind a solution."""

from collections.abc import Iterable

import numpy as np

from ..exceptions import ROOT_CAUSE, Doubt
from ..intake.autocorrelation import slowness_of
from ..intake.measurements import Measurements
from ..statistics.setup import Setup
from ..statistics.solution import Solution
from ..tuning import warnings as tuning
from ..tuning.screening import EVENTS_CHI2, EVENTS_DOF
from .candidates import Candidate


def few_samples(data: Measurements, count: float | None) -> list[str]:
    """Bins that we chose are few only if the chain is short, which has a warning of its own."""
    if count is None or (count if data.chain is None else len(data.chain)) >= tuning.FEW_SAMPLES:
        return []
    return [
        f"too few samples: with {count:.0f}, the errors are themselves uncertain by "
        f"{(2 * (count - 1)) ** -0.5:.0%} and not Gaussian, and the choice of window and order is "
        "noisy; gather more, or lower binsize"
    ]


def sample_warnings(setup: Setup, solution: Solution) -> list[str]:
    """From each sample's effect on the ground state."""
    data, gradient = setup.data, solution.jacobian[solution.ground]
    found = few_samples(data, setup.count)
    if data.rows is None or data.resampled == "bootstrap" or not gradient.any():
        return found
    effects = data.rows @ solution.points.unfold(gradient[None], len(data.mean))[0]
    found += _outlier_warnings(data, effects)
    # Where the binning is ours, the error holds the slow modes already.
    remaining = 1.0 if data.own_binning else slowness_of(effects)
    if remaining > tuning.UNSEEN_AUTOCORRELATION and not data.warnings:
        found.append(
            "autocorrelation: the ground state is still correlated from sample to sample, and its "
            f"error may be {np.sqrt(remaining):.1f} times too small; bin more coarsely (binsize)"
        )
    return found


def _outlier_warnings(data: Measurements, effects: np.ndarray) -> list[str]:
    """The weights learn to ignore one wild sample, so the data itself is looked at too."""
    assert data.rows is not None
    series = np.column_stack([effects, data.rows[:, data.sdev > 0]])
    squares = (series - series.mean(axis=0)) ** 2
    shares = squares / (squares.sum(axis=0) + 1e-300)
    for share, of_what, least in (
        (shares[:, 0], "the ground state's variance", tuning.SHARE_OF_MASS),
        (shares.mean(axis=1), "the data's variance", tuning.SHARE_OF_DATA),
    ):
        if share.max() > max(least, tuning.OUTLIER / len(share)):
            return [
                f"the errors are not Gaussian: sample {share.argmax() * (data.binsize or 1)} alone "
                f"makes up {share.max():.0%} of {of_what}; check it for an exceptional "
                "configuration"
            ]
    return []


def events_as_configurations(data: Measurements, candidates: Iterable[Candidate]) -> list[str]:
    """Jackknife or bootstrap events scatter far less than configurations, so nothing fits them."""
    if data.rows is None or data.resampled:
        return []
    fits = [(c.chi2 / c.dof, c.order) for c in candidates if c.dof >= EVENTS_DOF]
    lowest = min(fits, default=(0.0, 0))[0]
    # A missing state lets χ² fall steeply with order and window; roughness sets a floor.
    floor = [order for ratio, order in fits if ratio < EVENTS_DOF * lowest]
    if (
        lowest < EVENTS_CHI2 * len(data.rows) + EVENTS_DOF
        or min(len(set(floor)) - 1, len(floor) - EVENTS_DOF) < 1
    ):
        return []
    text = (
        f"the mean is {np.sqrt(lowest):.0f} times rougher than its errors allow, in every window: "
        "if the rows are events and not configurations, pass resampled='jackknife' or "
        "'bootstrap'; otherwise check tp"
    )
    return [Doubt(text, ROOT_CAUSE)]
