"""Arrays with more than two axes, and arrays that were not written to the end."""

import numpy as np
import pytest
from file_samples import SAMPLES, TIMES, save, table
from numpy.testing import assert_allclose, assert_array_equal

from lsqfit_ode import ODEError, ODEWarning, read

h5py = pytest.importorskip("h5py")

CUBE = SAMPLES[:, None] * (1 + 0.02 * np.random.default_rng(2).normal(size=(6, 3, 8)))
MATRIX = CUBE[:, :, None] * np.array([1.0, 2.0, 3.0])[:, None]


def saved(folder, array, labels=(), **options):
    with h5py.File(folder / "a.h5", "w") as file:
        dataset = file.create_dataset("c", data=array, **options)
        for axis, label in zip(dataset.dims, labels):
            axis.label = label
    return folder / "a.h5"


def test_doubt_shows_the_shape_and_the_axes(tmp_path):
    np.savez(tmp_path / "a.npz", c=CUBE, t=TIMES + 1)
    with pytest.raises(ODEError, match=r"\(6, 3, 8\).*'sample,key,time'.*'sample,repeat,time'"):
        read(tmp_path / "a.npz")
    times, samples = read(tmp_path / "a.npz", axes="sample,repeat,time")["c"]
    assert_array_equal(times, TIMES + 1)
    assert_allclose(samples, CUBE.mean(axis=1))
    found = read(tmp_path / "a.npz", axes="sample,key,time", keys="c/2")
    assert list(found) == ["c/2"]
    assert_array_equal(found["c/2"][1], CUBE[:, 2])
    with pytest.raises(ODEError, match=r"names 2 axes.*\(6, 3, 8\)"):
        read(tmp_path / "a.npz", axes="sample,time")


def test_labels_say_what_the_axes_are(tmp_path):
    path = saved(tmp_path, MATRIX.transpose(3, 2, 0, 1), ["t", "op_snk", "config", "op_src"])
    assert_array_equal(read(path)["c"], MATRIX)
    assert_array_equal(read(path, axes="time,src,sample,snk")["c"], MATRIX.swapaxes(1, 2))
    assert_array_equal(read(saved(tmp_path, SAMPLES.T, ["t", "cfg"]))["c"], SAMPLES)
    assert_allclose(read(saved(tmp_path, CUBE, ["cfg", "tsrc", "t"]))["c"], CUBE.mean(axis=1))
    assert_array_equal(read(saved(tmp_path, CUBE, ["cfg", "flavour", "t"]))["c/1"], CUBE[:, 1])
    with pytest.raises(ODEError, match="what is each axis"):
        read(saved(tmp_path, CUBE, ["cfg", "source", "t"]))


def test_wrong_axes_are_answered_with_the_right_ones(tmp_path):
    for path in (save(tmp_path, table(SAMPLES)), saved(tmp_path, SAMPLES)):
        with pytest.raises(ODEError, match=r"transposed.*axes='sample,time'"):
            read(path, axes="time,sample")


def test_axes_of_text(tmp_path):
    path = save(tmp_path, table(SAMPLES.T))
    assert_array_equal(read(path, axes="time,sample")["c"], SAMPLES)
    assert_allclose(read(path, axes="time,repeat")["c"], SAMPLES.mean(axis=0))
    with pytest.raises(ODEError, match="text has two"):
        read(path, axes="sample,time,key")


@pytest.mark.parametrize(
    "options",
    [{}, {"chunks": (1, 8)}, {"chunks": (4, 4)}, {"fillvalue": np.nan}, {"fillvalue": -1}],
)
def test_rows_that_were_never_written(tmp_path, options):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("c", (9, 8), float, **options)[:6] = SAMPLES
    with pytest.warns(ODEWarning, match="3 of 9 samples.* index 6, were never written"):
        assert_array_equal(read(tmp_path / "a.h5")["c"], SAMPLES)


def test_half_a_row_and_a_lost_source(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("c", (6, 8), float, chunks=(1, 4))
        dataset[:5], dataset[5, :4] = SAMPLES[:5], SAMPLES[5, :4]
    with pytest.warns(ODEWarning, match="1 of 6 samples"):
        assert_array_equal(read(tmp_path / "a.h5")["c"], SAMPLES[:5])
    cube = CUBE.copy()
    cube[5, 2] = 0
    with pytest.warns(ODEWarning, match="1 of 6 samples"):
        found = read(saved(tmp_path, cube), axes="sample,repeat,time")
    assert_allclose(found["c"], CUBE[:5].mean(axis=1))
    cube[:, 2] = 0
    with pytest.raises(ODEError, match="never written"):
        read(saved(tmp_path, cube), axes="sample,repeat,time")


def test_rows_stay_paired_across_gaps(tmp_path):
    first, second = SAMPLES.copy(), 2 * SAMPLES
    first[1] = second[3] = 0
    np.savez(tmp_path / "a.npz", a=first, b=second)
    with pytest.warns(ODEWarning, match="2 of 6 samples"):
        found = read(tmp_path / "a.npz")
    assert_array_equal(found["a"], SAMPLES[[0, 2, 4, 5]])
    assert_array_equal(found["b"], 2 * found["a"])


def test_real_arrays(real_data):
    with h5py.File(real_data / "proton-callat.h5") as file:
        point = file["spec/proton"][:, :, 1, 0]
    found = read(real_data / "proton-callat.h5", keys="spec/proton")
    assert list(found) == ["spec/proton/0", "spec/proton/1"]
    assert_array_equal(found["spec/proton/1"], point, strict=True)
    with h5py.File(real_data / "close-levels.h5") as file:
        assert_array_equal(*read(real_data / "close-levels.h5").values(), *file.values())
    with np.load(real_data / "pipi.npz") as file:
        assert_array_equal(read(real_data / "pipi.npz")["matrix"], file["matrix"])
