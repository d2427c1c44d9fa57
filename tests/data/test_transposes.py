"""Joint fits and the GEVP judge and weigh transposes alike."""

import numpy as np
import pytest
from synthetic import exponentials, noisy

import lsqfit_ode as ode
from lsqfit_ode.data.layout import load_with_layout
from lsqfit_ode.data.points import group_channels
from lsqfit_ode.matrix.elements import NotHermitian
from lsqfit_ode.matrix.problem import Problem
from lsqfit_ode.options import Options

OVERLAPS = {"L": np.array([1.0, 0.9]), "S": np.array([0.8, -0.2])}


def matrix(spoilt=(), noise_of_sl=0.01):
    data = {}
    for seed, key in enumerate(["LL", "LS", "SL", "SS"]):
        mean = exponentials(range(32), [0.3, 0.8], OVERLAPS[key[0]] * OVERLAPS[key[1]], 32)
        data[key] = noisy(mean, noise_of_sl if key == "SL" else 0.01, seed=seed)
    data["LS"][:, list(spoilt)] *= 1.5
    return data


def loaded(data, **keywords):
    options = Options(**keywords)
    source, layout = load_with_layout(data, options)
    return source.measurements, layout, source.completed(options)


def test_a_contact_term_costs_no_overlaps():
    clean, spoilt = (ode.initial_fit(matrix(times), tmin=2) for times in ([], [0]))
    assert spoilt.overlaps and not spoilt.warnings
    assert spoilt.levels[0].sdev == pytest.approx(clean.levels[0].sdev, rel=0.01)


@pytest.mark.parametrize(
    ("spoilt", "window", "agree"),
    [
        ([0], {}, True),
        ([0], {"tmin": 0}, False),
        ([0, 1, 31], {"tmin": 2}, True),
        ([0, 1, 31], {"tmin": {"LS": 2}}, True),
        ([2], {"tmin": 2}, False),
        ([14], {"tmax": 12}, True),
        ([25], {}, False),
    ],
)
def test_only_the_window_counts(spoilt, window, agree):
    grouping = group_channels(*loaded(matrix(spoilt), **window))
    assert (grouping.pairs is not None) == agree
    assert bool(grouping.warnings) != agree


def test_the_gevp_has_the_same_verdict():
    assert Problem(matrix([0]), Options()).whole.matrices.values.shape[1:3] == (2, 2)
    with pytest.raises(NotHermitian, match="differs from its transpose"):
        ode.gevp(matrix([2]))


def test_both_weigh_by_inverse_variance():
    data = matrix(noise_of_sl=0.02)
    assert group_channels(*loaded(data, tp=None)).shares[1] == pytest.approx(0.8, abs=0.04)
    averaged = Problem(data, Options(tp=None)).whole.matrices.values[3, 0, 1, 0]
    ls, sl = (data[key][:, 3].mean() for key in ("LS", "SL"))
    assert (averaged - sl) / (ls - sl) == pytest.approx(0.8, abs=0.04)
