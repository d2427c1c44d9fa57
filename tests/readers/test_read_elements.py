"""A matrix with one file for each element, and files that were downloaded twice."""

from itertools import product

import numpy as np
import pytest
from file_samples import SAMPLES, save, table
from numpy.testing import assert_array_equal

from lsqfit_ode import ODEError, ODEWarning, example_data, read
from lsqfit_ode.cli import main


def write_matrix(folder, pattern, operators):
    elements = {pair: n * SAMPLES for n, pair in enumerate(product(operators, repeat=2), 1)}
    for (src, snk), samples in elements.items():
        parts = samples[:, None] if "{config}" in pattern else [samples]
        for number, rows in enumerate(parts):
            path = folder / pattern.format(src=src, snk=snk, config=5 * number).replace("*", snk)
            path.parent.mkdir(exist_ok=True)
            path.write_text(table(rows))
    return elements


@pytest.mark.parametrize(
    ("pattern", "operators"),
    [
        ("C_{src}_{snk}.dat", ["L", "S"]),
        ("C_{src}_{snk}.dat", ["DG2_1", "P", "P_1"]),
        ("C_{src}_{snk}.dat", ["2", "10"]),
        ("mat_{src}{snk}.txt", ["0", "1", "2"]),
        ("{src}/proton.{src}.{snk}.*", ["DG2_1", "P_1"]),
        ("C_{src}_{snk}.{config}.dat", ["1", "2"]),
        ("{config}/{snk}-{src}", ["a", "b"]),
    ],
)
def test_elements_come_under_their_source_and_sink(tmp_path, pattern, operators):
    elements = write_matrix(tmp_path, pattern, operators)
    matrix = read(tmp_path / pattern)
    assert list(matrix) == list(elements)
    assert_array_equal(list(matrix.values()), list(elements.values()))


@pytest.mark.parametrize("number", ["{config}", "*"])
def test_elements_must_share_their_configurations(tmp_path, number):
    write_matrix(tmp_path, "C_{src}_{snk}.{config}.dat", "LS")
    pattern = tmp_path / f"C_{{src}}_{{snk}}.{number}.dat"
    assert_array_equal(read(pattern)["L", "S"], 2 * SAMPLES)
    (tmp_path / "C_L_S.10.dat").rename(tmp_path / "C_L_S.11.dat")
    with pytest.raises(ODEError, match=r"has no file for the configuration of .*C_L_S\.11\.dat"):
        read(pattern)


def test_names_that_do_not_tell_the_element(tmp_path):
    save(tmp_path, table(SAMPLES), "mat_short_01.txt")
    with pytest.raises(ODEError, match=r"which part of .* is the source"):
        read(tmp_path / "mat_{src}{snk}.txt")
    with pytest.raises(ODEError, match="give both"):
        read(tmp_path / "mat_{src}.txt")
    write_matrix(tmp_path, "mat_{src}{snk}.txt", "01")
    with pytest.warns(ODEWarning, match=r"mat_short_01\.txt is left out"):
        assert len(read(tmp_path / "mat_{src}{snk}.txt")) == 4


def test_an_element_is_one_correlator(tmp_path):
    np.savez(tmp_path / "L_L.npz", pion=SAMPLES, rho=2 * SAMPLES)
    with pytest.raises(ODEError, match=r"holds pion, rho.*--key"):
        read(tmp_path / "{src}_{snk}.npz")
    assert_array_equal(read(tmp_path / "{src}_{snk}.npz", keys="rho")["L", "L"], 2 * SAMPLES)


def test_the_command_fits_the_elements_as_a_matrix(tmp_path, capsys):
    for key, samples in example_data().items():
        np.save(tmp_path / f"C_{key[0]}_{key[1]}.npy", samples)
    np.savez(tmp_path / "whole.npz", **example_data())
    assert main([str(tmp_path / "C_{src}_{snk}.npy"), "--list"]) == 0
    assert capsys.readouterr().out.count("300 samples") == 4
    printed = []
    for arguments in (["C_{src}_{snk}.npy"], ["whole.npz", "--matrix"]):
        assert main([str(tmp_path / arguments[0]), *arguments[1:], "--no-average"]) == 0
        printed.append([line for line in capsys.readouterr().out.split("\n") if "E0" in line])
    assert printed[0][0].split() == printed[1][0].split()


@pytest.mark.parametrize("copy", [" (1)", "(2)", " - Copy", " copy"])
@pytest.mark.parametrize("pattern", ["c.*.npy", "c.{config}.npy"])
def test_a_copy_stands_for_its_configuration(tmp_path, copy, pattern):
    for index, row in enumerate(SAMPLES):
        np.save(tmp_path / f"c.{960 + 20 * index}{copy if index % 2 else ''}.npy", row)
    assert_array_equal(read(tmp_path / pattern)["c"], SAMPLES)


def test_a_copy_beside_its_original_is_not_counted_twice(tmp_path):
    for name, row in zip(["1", "2", "3", "2 (1)"], SAMPLES):
        np.save(tmp_path / f"c.{name}.npy", row)
    with pytest.raises(ODEError, match="are the same configuration"):
        read(tmp_path / "c.*.npy")
    assert_array_equal(read(tmp_path / "c.{config}.npy")["c"], SAMPLES[:3])


def test_numbers_in_brackets_may_be_the_configurations(tmp_path):
    for number, row in enumerate(SAMPLES):
        np.save(tmp_path / f"c ({5 * number}).npy", row)
    assert_array_equal(*read(tmp_path / "c*").values(), SAMPLES)
