"""A matrix element ignores what does not matter, and its settings reproduce it."""

import ast
import re

import gvar as gv
import numpy as np
import pytest

from benchmarks.currents.families import ensemble, nucleon
from lsqfit_ode import ODEError, ThreePoint, three_point

CASE = nucleon(np.random.default_rng(5), lengths=[8, 10, 12], count=300, point_sink=True)
KEYS = ["nucleon", "point"]


@pytest.fixture(scope="module", autouse=True)
def own_gvars():
    gv.switch_gvar()
    yield
    gv.restore_gvar()


def analysed(data=CASE.data, separations=CASE.separations, **options):
    return three_point(data, KEYS, None, separations, **options)


@pytest.fixture(scope="module")
def result():
    return analysed()


def assert_same(found, expected, factor=1.0):
    value, other = found.matrix_element / factor, expected.matrix_element
    assert abs(value.mean - other.mean) < 0.05 * other.sdev
    assert value.sdev == pytest.approx(other.sdev, rel=0.05)


@pytest.mark.parametrize(
    ("first", "second", "current"), [(1e-30,) * 3, (1e30,) * 3, (1e12, -1e-7, 1e-18)]
)
def test_units_and_norms(result, first, second, current):
    units = {"nucleon": first, "point": second}
    data = {key: rows * units.get(key, current) for key, rows in CASE.data.items()}
    assert_same(analysed(data), result, current / first)


def test_the_order_of_keys(result):
    data, separations = (dict(reversed(one.items())) for one in (CASE.data, CASE.separations))
    assert_same(analysed(data, separations), result)


def test_padding(result):
    data = {key: rows.copy() for key, rows in CASE.data.items()}
    for key in KEYS:
        data[key] = np.pad(data[key], ((0, 0), (0, 3)), constant_values=np.nan)
    for key in CASE.separations:
        data[key][:, [0, -1]] = np.nan
    assert_same(analysed(data), result)


def test_settings_and_printed_values_give_the_result_again(result):
    settings = ThreePoint.from_dict(result.to_dict()).settings
    assert settings == result.settings
    assert_same(three_point(CASE.data, **settings), result)
    printed = re.findall(r"\b([a-z_]{3,}) = (\(.*?\)|{.*?}|[\w.]+)", str(result))
    options = {name: ast.literal_eval(value) for name, value in printed if name != "dof"}
    assert {"margin", "hidden_states", "prior_width", "extra_states", "positive"} <= set(options)
    assert_same(analysed(**options), result)


def test_one_configuration_less_seldom_changes_the_error(result):
    errors = [
        analysed(
            {key: np.delete(rows, i, 0) for key, rows in CASE.data.items()}
        ).matrix_element.sdev
        for i in range(5)
    ]
    assert (np.abs(np.array(errors) / result.matrix_element.sdev - 1) < 1 / 3).all()


def test_sensitivity_gives_what_three_point_gives_with_each_option(result):
    varied = result.sensitivity()
    assert "refused" not in str(varied)
    assert {"margin = (3.0, 3.0)", "tmin = 2", "binsize = 2", "extra_states = 2"} <= set(varied)
    assert varied["hidden_states = 0.0"].model_error < 0.8 * result.model_error
    assert_same(varied["hidden_states = 0.0"], analysed(hidden_states=0, tmin=1))
    assert gv.evalcorr([varied["tmin = 2"].matrix_element, result.matrix_element])[0, 1] > 0.1


def test_a_stored_result_with_uneven_insertions_can_be_varied():
    data = CASE.data | {"T8": ([2, 3, 5], CASE.data["T8"][:, [2, 3, 5]])}
    data["T10"] = [4], CASE.data["T10"][:, [4]]
    data["T12"] = [1, 3, 4, 8], CASE.data["T12"][:, [1, 3, 4, 8]] * [np.nan, 1, 1, 1]
    result = analysed(data)
    assert_same(gv.loads(gv.dumps(result))._again(), result)


def test_single_and_uneven_insertions_can_be_binned_anew():
    data = CASE.data | {"T8": ([2, 3, 5], CASE.data["T8"][:, [2, 3, 5]])}
    data["T10"] = [4], CASE.data["T10"][:, [4]]
    varied = analysed(data).sensitivity()
    assert "refused" not in str(varied)
    assert_same(varied["binsize = 2"], analysed(data, binsize=2))


def test_bad_assumptions():
    with pytest.raises(ODEError, match="hidden_states=2"):
        analysed(hidden_states=2)
    with pytest.raises(ODEError, match="prior_width names 'point'"):
        analysed(prior_width={"point": 2})


def test_each_current_has_the_settings_of_its_own_ends():
    case = ensemble("suppressed", 5, 0)
    backwards = {f"back {key}": length for key, length in case.separations.items()}
    data = case.data | {key: case.data[key[5:]][:, ::-1] for key in backwards}
    data["c"] = 4 * data["a"] * (1 + 1e-3 * np.random.default_rng(0).normal(size=data["a"].shape))
    ends = {"there": "a", "back": "b"}, {"there": "b", "back": "c"}
    currents = {"there": case.separations, "back": backwards}
    back = three_point(data, *ends, currents, gap={"a": 0.4, "b": "0.4(1)"}, tmin={"a": 2})["back"]
    assert back.settings["gap"] == {"b": pytest.approx((0.4, 0.1)), "c": None}
    assert "assumed at the source: " in str(back) and "gap = '0.40(10)'" in str(back)
    assert_same(three_point(data, **back.settings), back)
