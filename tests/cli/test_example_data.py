import tomllib
from pathlib import Path

from numpy.testing import assert_array_equal

import lsqfit_ode as ode
from lsqfit_ode.readers.example import EXAMPLE_FILE

ROOT = Path(__file__).parents[2]


def test_it_is_the_file_of_the_clone_wherever_it_is_called(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ode.example_data()["LL"][:] = 0
    example, in_clone = ode.example_data(), ode.read(ROOT / "examples" / "oscillator.data")
    assert list(example) == list(in_clone) == ["LL", "LS", "SL", "SS"]
    for key, samples in in_clone.items():
        assert_array_equal(example[key], samples)


def test_the_build_is_told_to_ship_it():
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    package = ".".join(EXAMPLE_FILE.parent.parts[-2:])
    assert EXAMPLE_FILE.name in build["package-data"][package]
