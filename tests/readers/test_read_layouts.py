import gvar as gv
import numpy as np
import pytest
from file_samples import ERRORS, IMAGINARY, MEANS, ROWS, SAMPLES, TIMES, save, stacked, table
from numpy.testing import assert_allclose, assert_array_equal

from lsqfit_ode.exceptions import ODEError, ODEWarning
from lsqfit_ode.readers import read

BY_COLUMN = table([t, *column] for t, column in zip(TIMES, SAMPLES.T))
NUMBERED = table([c, *row] for c, row in enumerate(SAMPLES))
UNAMBIGUOUS = {
    "stacked": stacked("{t} {v}"),
    "sorted by time": stacked("{t} {v}", by_time=True),
    "config first": stacked("{c} {t} {v}"),
    "config second": stacked("{t} {c} {v}"),
    "config last": stacked("{t} {v} {c}"),
    "config, sorted by time": stacked("{c} {t} {v}", by_time=True),
    "config, no time": stacked("{c} {v}"),
    "named configs": stacked("cfg{c} {t} {v}"),
    "zero imaginary part": stacked("{c} {t} {v} 0.0"),
    "constant labels": stacked("0 0 1 {t} {v}"),
    "key and time": stacked("c {t} {v}"),
    "header in any order": "C,cfg,t\n" + stacked("{v},{c},{t}"),
    "sizes on top": "6 8 0 4 1\n" + stacked("{t} {v} 0"),
    "two sizes on top": "6 8\n" + stacked("{t} {v}"),
    "joined files": "".join("t C\n" + table(enumerate(row)) for row in SAMPLES),
    "blocks": "\n".join(table(row[:, None]) for row in SAMPLES),
    "times on top": table([TIMES]) + ROWS,
    "trajectories": table([500 + 20 * c, *row] for c, row in enumerate(SAMPLES)),
    "units below the header": "cfg,t,re,im\n-,a,GeV,GeV\n" + stacked("{c},{t},{v},0"),
    "remarks": "t,C,note\n" + stacked("{t},{v},looks fine"),
    "code fence": "```text\n" + ROWS + "```\n",
    "config header": table([["cfg", *TIMES]]) + NUMBERED,
    "data frame": table([["", *TIMES]], ",") + NUMBERED.replace(" ", ","),
    "time header": "t cfg1 cfg2 cfg3 cfg4 cfg5 cfg6\n" + BY_COLUMN,
    "brackets": "".join(f"c {row.tolist()}\n" for row in SAMPLES),
}


@pytest.mark.parametrize("form", UNAMBIGUOUS)
def test_layout_is_recognised(tmp_path, form):
    found = read(save(tmp_path, UNAMBIGUOUS[form]))
    assert list(found) == ["c"]
    assert_array_equal(found["c"], SAMPLES, strict=True)


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        (table(SAMPLES.T), "layout", "columns"),
        (BY_COLUMN, "layout", "columns"),
        (table([range(6), *SAMPLES.T]), "layout", "columns"),
        (NUMBERED, "layout", "rows"),
        (table([c, *row] for c, row in zip([7, 3, 90, 4, 1, 22], SAMPLES)), "layout", "rows"),
        (table([f"a{c}", *row] for c, row in enumerate(SAMPLES)), "layout", "rows"),
        (stacked("{t} {v} 0 {i}"), "fields", "t,value,imag,skip"),
    ],
)
def test_doubt_names_the_option_that_settles_it(tmp_path, text, name, value):
    path = save(tmp_path, text)
    with pytest.raises(ODEError, match=rf"\?.*{name}='{value}' \(--{name} {value}\)"):
        read(path)
    assert_array_equal(read(path, **{name: value})["c"], SAMPLES)


@pytest.mark.parametrize(
    "text",
    [
        table(zip(MEANS, ERRORS)),
        table(zip(TIMES, *SAMPLES[:2])),
        table([TIMES, MEANS, ERRORS]),
        table(SAMPLES.reshape(-1, 1)),
        "momentum t C\n" + stacked("{c} {t} {v}"),
        "t x1 x2 x3\n" + table(zip(TIMES, MEANS, ERRORS, 9 * MEANS)),
    ],
)
def test_other_doubts_are_raised(tmp_path, text):
    with pytest.raises(ODEError, match=r"\?.*\(--(layout|fields) "):
        read(save(tmp_path, text))


@pytest.mark.parametrize("template", ["{t} {v} {i}", "{c} {t} {v} {i}"])
def test_imaginary_part(tmp_path, template):
    assert_array_equal(read(save(tmp_path, stacked(template)))["c"], SAMPLES + 1j * IMAGINARY)


def test_positive_imaginary_part_is_questioned(tmp_path):
    path = save(tmp_path, stacked("{t} {v} 0.01"))
    with pytest.warns(ODEWarning, match="may be an error"):
        read(path)
    assert_array_equal(read(path, fields="t,value,imag")["c"], SAMPLES + 0.01j)


@pytest.mark.parametrize(
    "header", ["", "# t mean error\n", "t C(t) dC(t)\n", "# T = 8\n", "My pion data\n"]
)
def test_means_and_errors(tmp_path, header):
    path = save(tmp_path, header + table(zip(TIMES, MEANS, ERRORS)))
    with pytest.warns(ODEWarning, match="correlations") as caught:
        found = read(path)["c"]
    assert caught[0].filename == __file__
    assert_array_equal(gv.mean(found), MEANS)
    assert_allclose(gv.sdev(found), ERRORS)


@pytest.mark.parametrize("text", [table([MEANS]), table(MEANS[:, None]), table(enumerate(MEANS))])
def test_exact_numbers(tmp_path, text):
    assert_array_equal(read(save(tmp_path, text))["c"], MEANS, strict=True)


@pytest.mark.parametrize(
    ("text", "times"),
    [
        (stacked("{t} {v}", first_time=1), TIMES + 1),
        (stacked("{c} {t} {v}", first_time=-3), TIMES - 3),
        (table((t / 2, v) for row in SAMPLES for t, v in enumerate(row)), TIMES / 2),
        (table([2 * TIMES + 2]) + ROWS, 2 * TIMES + 2),
        (table([[f"t={t + 1}" for t in TIMES]]) + ROWS, TIMES + 1),
        (table([["#", *(f"C({t + 1})" for t in TIMES)]]) + ROWS, TIMES + 1),
    ],
)
def test_other_times_come_with_the_values(tmp_path, text, times):
    t, values = read(save(tmp_path, text))["c"]
    assert_array_equal(t, times, strict=True)
    assert_array_equal(values, SAMPLES)


def test_configurations_keep_the_order_of_the_file(tmp_path):
    text = table((-c, t, v) for c, row in enumerate(SAMPLES) for t, v in enumerate(row))
    assert_array_equal(read(save(tmp_path, text))["c"], SAMPLES)


def test_interleaved_keys_of_different_lengths(tmp_path):
    text = "".join(table([["1s0.ll", *row], ["3pt", *row[:5]], ["plaq", 0.6]]) for row in SAMPLES)
    with pytest.warns(ODEWarning, match="'plaq' is left out"):
        found = read(save(tmp_path, text))
    assert list(found) == ["1s0.ll", "3pt"]
    assert_array_equal(found["3pt"], SAMPLES[:, :5])


@pytest.mark.parametrize("header", ["key,cfg,t,value", "cfg,t,key,value", "t,value,cfg,key"])
def test_a_column_of_names_may_stand_anywhere_and_hold_spaces(tmp_path, header):
    row = ",".join(
        f"{{{name}}}" for name in header.replace("cfg", "c").replace("value", "v").split(",")
    )
    rows = "".join(stacked(row.replace("{key}", key)) for key in ("pion", "D meson"))
    found = read(save(tmp_path, f"{header}\n{rows}"))
    assert list(found) == ["pion", "D meson"]
    assert_array_equal(found["D meson"], SAMPLES)
    text = "key,cfg,t,value\n" + stacked(",{c},{t},{v}")
    assert_array_equal(read(save(tmp_path, text))["c"], SAMPLES)


def test_numeric_keys(tmp_path):
    path = save(tmp_path, table([key, *row] for row in SAMPLES for key in ("0.10", "0.2")))
    assert_array_equal(read(path, layout="dataset")["0.10"], SAMPLES)
    assert_array_equal(read(path, fields="key")["c/0.2"], SAMPLES)


def test_named_columns_are_correlators(tmp_path):
    found = read(save(tmp_path, "cfg t LL SS\n" + stacked("{c} {t} {v} {i}")))
    assert_array_equal(found["LL"], SAMPLES)
    assert_array_equal(found["SS"], IMAGINARY)


@pytest.mark.parametrize(
    "samples", [SAMPLES / SAMPLES[:, :1], np.round(1e6 * SAMPLES), -SAMPLES, np.ones((5, 8))]
)
def test_whole_numbers_are_not_taken_for_an_index(tmp_path, samples):
    assert_array_equal(read(save(tmp_path, table(samples)))["c"], samples)


def test_regular_values_are_not_dropped_as_an_index(tmp_path):
    scaled = np.outer(1 + 0.01 * np.arange(6), MEANS)
    assert_array_equal(read(save(tmp_path, table(scaled)))["c"], scaled)
    rounded = np.column_stack([[521, 523, 525], 100 * SAMPLES[:3]])
    path = save(tmp_path, table(rounded))
    with pytest.raises(ODEError, match="--fields value"):
        read(path)
    assert_array_equal(read(path, fields="value")["c"], rounded)


def test_lone_row_is_not_a_statement_of_sizes(tmp_path):
    assert read(save(tmp_path, "0 2\n"))["c"].tolist() == [0, 2]


@pytest.mark.parametrize("cell", ["0.12345678901234567890123456789", "1.5e-400", "2e400"])
def test_numbers_beyond_doubles_stay_strings(tmp_path, cell):
    text = table((t, cell.replace("e", "D")) for t in TIMES)
    assert read(save(tmp_path, text))["c"].tolist() == [cell] * 8


def test_printed_doubles_stay_doubles(tmp_path):
    np.savetxt(tmp_path / "c.txt", SAMPLES)
    assert_array_equal(read(tmp_path / "c.txt")["c"], SAMPLES, strict=True)


def test_the_label_of_a_lone_configuration_is_no_value(tmp_path):
    text = table([["cfg", *TIMES], ["cfg100", *MEANS]])
    assert_array_equal(read(save(tmp_path, text))["c"], MEANS)


@pytest.mark.parametrize("length", [4, 8])
def test_a_key_may_be_shorter_or_longer_than_the_header(tmp_path, length):
    header = ["key", *(f"t={t}" for t in range(6))]
    usual = [["a", *row] for row in SAMPLES[:, :6]]
    other = [["b", *row] for row in SAMPLES[:2, :length]]
    found = read(save(tmp_path, table([header, *usual, *other])))
    assert_array_equal(found["b"], SAMPLES[:2, :length])
