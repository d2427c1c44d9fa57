import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lsqfit_ode.readers import read


@pytest.mark.parametrize(
    ("name", "shape", "loadtxt_options"),
    [
        ("etas.data", (225, 64), {"usecols": range(1, 65)}),
        ("pion-folded.csv", (1018, 25), {"delimiter": ","}),
        ("pion-128.dat", (994, 128), {"usecols": 1}),
        ("xi-128.dat", (994, 128), {"usecols": 1}),
    ],
)
def test_text(real_data, name, shape, loadtxt_options):
    path = real_data / name
    found = read(path)
    assert list(found) == [path.stem]
    assert_array_equal(found[path.stem], np.loadtxt(path, **loadtxt_options).reshape(shape))


def test_npz(real_data):
    shapes = {key: samples.shape for key, samples in read(real_data / "pion-LS.npz").items()}
    assert shapes == dict.fromkeys(["LL", "LS", "SL", "SS"], (541, 25))


@pytest.mark.parametrize("name", ["etas-Ds.h5", "etab.h5"])
def test_hdf5(real_data, name):
    h5py = pytest.importorskip("h5py")
    found = read(real_data / name)
    with h5py.File(real_data / name) as file:
        assert list(found) == list(file)
        for key in file:
            assert_array_equal(found[key], file[key][()])


def test_pyerrors_matrix(real_data):
    pytest.importorskip("pyerrors")
    corr = read(real_data / "charm-matrix.json.gz")["charm-matrix"]
    assert (corr.T, corr.N) == (64, 4)
