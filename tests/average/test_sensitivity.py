"""The variations of an average."""

import gvar as gv
import numpy as np
import pytest
from result_kinds import quietly
from synthetic import exponentials, noisy

import lsqfit_ode as ode

DATA = noisy(exponentials(range(14), [0.3, 0.55, 0.9], [1, 1.5, 2]), 0.02)


@pytest.fixture(scope="module")
def average():
    return ode.model_average(DATA, tp=None, tmin=2)


@pytest.fixture(scope="module")
def variations(average):
    return average.sensitivity()


def test_each_name_gives_the_options_of_its_result(variations):
    options = {name.partition(" = ")[0] for name in variations}
    assumptions = {"hidden_states", "prior_width", "extra_states", "positive"}
    assert options == {"tmin", "tmax", "binsize", *assumptions}
    for name, change in (("tmin = 3", 3), ("prior_width = 2.0", 2), ("binsize = 4", 4)):
        options = {"tp": None, "tmin": 2, name.partition(" = ")[0]: change}
        own, direct = (
            variations[name].levels[0],
            quietly(ode.model_average, DATA, **options).levels[0],
        )
        assert abs(own.mean - direct.mean) < 0.02 * direct.sdev
        assert own.sdev == pytest.approx(direct.sdev, rel=0.02)


def test_the_table_gives_shifts_and_names_the_larger_error(average, variations):
    original, varied = average.levels[0], variations["tmin = 3"].levels[0]
    assert average.model_errors.levels[0] > average.statistical_errors.levels[0]
    for shown in (variations, gv.loads(gv.dumps(variations))):
        row = next(line for line in str(shown).splitlines() if line.startswith("tmin = 3"))
        assert (
            f"{(varied.mean - original.mean) / original.sdev:+.1f}σ" in row and str(varied) in row
        )
        assert "unresolved states dominate" in str(shown) and "would narrow it" in str(shown)
    frame = variations.to_pandas().set_index(["variation", "state"])
    assert frame["error_ratio"]["tmin = 3", "E0"] == pytest.approx(varied.sdev / original.sdev)


def test_the_plot_has_a_point_for_each_variation(variations):
    ax = variations.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(variations)
    means = [one.levels[0].mean for one in variations.values()]
    np.testing.assert_allclose(ax.containers[0][0].get_xdata().astype(float), means)


def test_a_loaded_average_says_why_it_cannot_be_binned_again(average):
    variations = gv.loads(gv.dumps(average)).sensitivity()
    assert "tmin = 3" in variations and "binsize = 2" not in variations
    assert "binsize = 2 was refused: binsize needs configurations" in str(variations)
