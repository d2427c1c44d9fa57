"""gvar's rules for keys, and the spellings of complex values."""

import gvar as gv
import numpy as np
import pytest
from file_samples import IMAGINARY, SAMPLES, TIMES, save, table
from numpy.testing import assert_array_equal

from lsqfit_ode import ODEError, ODEWarning, read

COMPLEX = SAMPLES + 1j * IMAGINARY
ROW_FORMS = [lambda row: " ".join(map(str, row)), str, lambda row: str(tuple(row))]


@pytest.mark.parametrize("spelled", ROW_FORMS)
@pytest.mark.parametrize(
    "keys",
    [
        "pion.conf_a12 kaon.conf_a12",
        "pion.conf_a12 pion.conf_a09",
        "conf1 conf2",
        "pion,1",
        "G0,0 G0,1",
        "%pi",
        "%pi !K //D K",
        "a;b a|b a,%b a#b",
        "(0,0) (0,1)",
        "G(0,1) 2pt 3j",
    ],
)
def test_dataset_is_read_as_gvar_reads_it(tmp_path, keys, spelled):
    rows = (
        [key, spelled((n * row).tolist())]
        for row in SAMPLES
        for n, key in enumerate(keys.split(), 1)
    )
    path = save(tmp_path, "# a comment\n" + table(rows))
    found, expected = read(path), gv.dataset.Dataset(str(path))
    assert list(found) == list(expected)
    assert_array_equal(list(found.values()), list(expected.values()))


@pytest.mark.parametrize("keys", [["1"], ["0.005"], ["0.1", "0.2"], ["1", "2"]])
def test_a_number_that_may_be_a_key_is_asked_about(tmp_path, keys):
    path = save(tmp_path, table([key, *row] for row in SAMPLES for key in keys))
    with pytest.raises(ODEError, match="--layout dataset"):
        read(path)
    assert_array_equal(read(path, layout="dataset")[keys[0]], SAMPLES)


@pytest.mark.parametrize("separator", [" ", ",", ";"])
@pytest.mark.parametrize(
    "form",
    [
        *("({0}{1:+}j)", "{0}{1:+}j", "({0},{1})", "( {0}, {1} )", "{0}{1:+}i", "({0}+{1}j)"),
        *("{0}+i({1})", "{0} + I*({1:+})", "{0}-i({2})"),
    ],
)
def test_complex_values(tmp_path, form, separator):
    cells = [[form.format(value.real, value.imag, -value.imag) for value in row] for row in COMPLEX]
    layouts = [cells, [["c", *row] for row in cells], [p for row in cells for p in enumerate(row)]]
    for rows in layouts:
        assert_array_equal(read(save(tmp_path, table(rows, separator)))["c"], COMPLEX)


def test_complex_values_as_numpy_and_python_write_them(tmp_path):
    np.savetxt(tmp_path / "c.txt", COMPLEX)
    assert_array_equal(read(tmp_path / "c.txt")["c"], COMPLEX)
    values = COMPLEX.copy()
    values[:, 7] = 1j * IMAGINARY[:, 7]
    assert_array_equal(read(save(tmp_path, table(["c", r.tolist()] for r in values)))["c"], values)
    with pytest.raises(ODEError, match="line 6"):
        read(save(tmp_path, table(COMPLEX)[:-6]))


PAIRS = np.stack([SAMPLES, IMAGINARY], axis=-1)


@pytest.mark.parametrize(
    ("rows", "layout", "fields"),
    [
        (zip(TIMES, *SAMPLES, *IMAGINARY), "columns", "t,value*6,imag*6"),
        (zip(*SAMPLES, *IMAGINARY), "columns", "value*6,imag*6"),
        (
            np.column_stack([TIMES, PAIRS.swapaxes(0, 1).reshape(8, 12)]),
            "columns",
            "t,value+imag*6",
        ),
        (np.hstack([SAMPLES, IMAGINARY]), None, "value*8,imag*8"),
        (PAIRS.reshape(6, 16), None, "value+imag*8"),
    ],
)
def test_unnamed_imaginary_columns_are_asked_about(tmp_path, rows, layout, fields):
    path = save(tmp_path, table(rows))
    with pytest.raises(ODEError, match="imaginary parts") as refusal:
        read(path, layout=layout)
    assert f"fields='{fields}'" in str(refusal.value)
    assert_array_equal(read(path, layout=layout, fields=fields)["c"], COMPLEX)


def test_halves_are_questioned_where_the_format_is_clear(tmp_path):
    rows = np.hstack([SAMPLES, IMAGINARY])
    for number, row in enumerate(rows):
        save(tmp_path, table([row]), f"c.{number}")
    for path in (tmp_path / "c.[0-9]", save(tmp_path, table(["c", *row] for row in rows))):
        with pytest.warns(ODEWarning, match="look like imaginary parts"):
            read(path)
        assert_array_equal(read(path, fields="value*8,imag*8")["c"], COMPLEX)


def test_a_phase_is_not_taken_for_more_samples(tmp_path):
    with pytest.raises(ODEError, match="imaginary parts"):
        read(save(tmp_path, table(zip(TIMES, *SAMPLES, *(0.8 * SAMPLES)))), layout="columns")


def test_nested_rows_are_refused(tmp_path):
    with pytest.raises(ODEError, match=r"line 1: .* several axes"):
        read(save(tmp_path, table(["c", row.reshape(2, 4).tolist()] for row in SAMPLES)))


def test_named_imaginary_columns(tmp_path):
    header = ["t", *(f"{part}{c}" for part in ("re", "im") for c in range(6))]
    text = table([header, *zip(TIMES, *SAMPLES, *IMAGINARY)])
    assert_array_equal(read(save(tmp_path, text))["c"], COMPLEX)


@pytest.mark.parametrize("name", ["baryons-jackknife.npz", "proton-callat.h5", "etas-Ds.h5"])
def test_real_correlators_are_not_taken_for_two_halves(tmp_path, real_data, name):
    for samples in read(real_data / name).values():
        for part in (samples.real[:200], samples.real[:200, :32]):
            assert read(save(tmp_path, table(part)))["c"].shape == part.shape


def test_three_imaginary_digits_are_no_exponent_of_fortran(tmp_path):
    found = read(save(tmp_path, "900.5+123j 450.5-600e-1j\n"))
    assert found["c"].tolist() == [900.5 + 123j, 450.5 - 60j]
