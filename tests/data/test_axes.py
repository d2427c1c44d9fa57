from itertools import permutations

import gvar as gv
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lsqfit_ode as ode
from lsqfit_ode.data.loading import in_standard_form, load
from lsqfit_ode.options import Options

NOISE = np.random.default_rng(5).normal(size=(2, 40, 3, 16))
DECAY = np.exp(-0.3 * np.arange(16))
REPEATS = DECAY * (1 + 0.03 * NOISE[0, :, :1] + 0.02 * NOISE[1])
KEYS = REPEATS * np.array([1, 2, 0.1])[:, None]
MATRIX = KEYS[:, :, None] * np.array([1, 2, 0.1])[:, None]
NAMES = np.array(["sample", "key", "time"])


def standard(data, axes=None, **options):
    return in_standard_form(data, Options(axes=axes, **options))[0]


def test_repeats_are_averaged_before_errors_are_taken():
    fit = ode.initial_fit(REPEATS.transpose(1, 2, 0), axes="repeat,time,sample", order=1)
    right = ode.initial_fit(REPEATS.mean(axis=1), order=1)
    assert_allclose(fit.masses[0].mean, right.masses[0].mean)
    assert_allclose(fit.masses[0].sdev, right.masses[0].sdev)


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("named", [True, False])
def test_keys_in_any_order_of_axes(order, named):
    found = standard(KEYS.transpose(order), ",".join(NAMES[list(order)]) if named else None)
    assert list(found) == [0, 1, 2]
    assert_array_equal(found[1], KEYS[:, 1])


def test_mapping_with_times_and_plain_members():
    times, plain = np.arange(1, 17), KEYS[:, 0]
    found = standard({"a": (times, KEYS[..., None]), "b": plain}, "sample,key,time")
    assert list(found) == ["a/0", "a/1", "a/2", "b"]
    assert found["a/2"][0] is times and found["b"] is plain
    assert_array_equal(found["a/2"][1], KEYS[:, 2])


@pytest.mark.parametrize("array", [KEYS, MATRIX], ids=["keys", "matrix"])
def test_times_by_key_reach_the_correlators_inside_an_array(array):
    times = np.arange(1, 17)
    source = load(({"a": times}, {"a": array}), Options())
    for channel in source.measurements.channels:
        assert_array_equal(channel.times, times)


def test_matrices():
    assert_array_equal(standard(MATRIX), MATRIX)
    lopsided = MATRIX[:, :2]
    assert_array_equal(standard(lopsided.transpose(0, 3, 2, 1), "sample,time,snk,src"), lopsided)
    assert_array_equal(standard(lopsided, snks="abc"), lopsided)
    assert list(standard(lopsided, "sample,key,key,time"))[:2] == ["0/0", "0/1"]
    gvars = gv.gvar(MATRIX[0], MATRIX[1])
    assert standard(gvars, "src,snk,time")[2, 1][5] is gvars[2, 1, 5]


@pytest.mark.parametrize(
    ("array", "offer"),
    [
        (REPEATS, "sample,repeat,time"),
        (np.tile(KEYS, (1, 3, 1)), "sample,key,time"),
        (MATRIX.transpose(0, 3, 1, 2), "sample,time,src,snk"),
        (MATRIX.transpose(3, 1, 2, 0), "time,src,snk,sample"),
        (KEYS[:2, :1] * np.geomspace(1, 1e-2, 8)[:, None], "key,sample,time"),
    ],
)
def test_doubt_shows_the_shape_and_axes_that_fit(array, offer):
    with pytest.raises(ode.ODEError, match=f"axes='{offer}'") as refusal:
        ode.initial_fit(array)
    assert str(array.shape) in str(refusal.value)


@pytest.mark.parametrize("axes", ["sample", "time,time", "sample,t", ["time"], "sample,time"])
def test_bad_axes(axes):
    with pytest.raises(ode.ODEError, match="axes"):
        ode.initial_fit(KEYS, axes=axes)


def test_averages_keep_their_precision():
    assert standard(REPEATS.astype("f4"), "sample,repeat,time").dtype == "f4"
    strings = np.array([["0." + "1" * 40] * 2, ["0." + "3" * 40] * 2])
    assert standard(strings, "repeat,time").tolist() == ["0." + "2" * 40] * 2
    with mpmath.workdps(50):
        numbers = np.array([[mpmath.mpf(1) / 3] * 2, [mpmath.mpf(1) / 7] * 2])
    mean = standard(numbers, "repeat,time")[0]
    with mpmath.workdps(50):
        assert abs(mean - mpmath.mpf(5) / 21) < 1e-48


@pytest.mark.parametrize(
    ("array", "wrong", "right"),
    [
        (KEYS[:, 0], "time,sample", "sample,time"),
        (KEYS[:, 0].T, "sample,time", "time,sample"),
        (KEYS, "time,key,sample", "sample,key,time"),
        (MATRIX, "time,src,snk,sample", "sample,src,snk,time"),
    ],
)
def test_wrong_axes_are_answered_with_the_right_ones(array, wrong, right):
    with pytest.raises(ode.ODEError, match=f"transposed.*axes='{right}'"):
        ode.to_gvars(array, axes=wrong)


def test_a_nearly_constant_matrix_needs_no_axes():
    scales = 1 + 0.2 * NOISE[0, :, :1, :1, None]
    matrix = scales * (100 + MATRIX)
    assert_array_equal(standard(matrix), matrix)


def test_the_shift_takes_the_axes_that_the_fit_takes():
    stored = np.roll(KEYS, 5, axis=-1).transpose(0, 2, 1)[..., None]
    for axes in (None, "sample,time,key"):
        shifted = ode.to_gvars(stored, tsrc=5, tp=16, axes=axes)
        assert_allclose(gv.mean(shifted[1]), KEYS[:, 1].mean(axis=0))


def test_labelled_arrays_may_differ_in_the_order_of_their_axes():
    xr = pytest.importorskip("xarray")
    array = xr.DataArray(REPEATS, dims=("cfg", "tsrc", "t"))
    converted = ode.to_gvars({"a": array, "b": array.transpose("tsrc", "t", "cfg")})
    for key in "ab":
        assert_allclose(gv.mean(converted[key]), REPEATS.mean(axis=(0, 1)))
    with pytest.raises(ode.ODEError, match="different axes"):
        ode.to_gvars({"a": array, "b": array.rename(tsrc="mom")})


def test_the_same_times_may_be_given_twice():
    times = np.arange(2, 18)
    once = ode.initial_fit({"a": (times, REPEATS[:, 0])}, order=1)
    twice = ode.initial_fit((times, {"a": (times, REPEATS[:, 0])}), order=1)
    assert twice.amplitudes["a"][0].mean == once.amplitudes["a"][0].mean
    assert once.amplitudes["a"][0].mean == pytest.approx(np.exp(0.6), rel=0.02)
