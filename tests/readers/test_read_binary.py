import gzip
import json
import subprocess
import sys

import numpy as np
import pytest
from file_samples import IMAGINARY, SAMPLES, TIMES, save
from numpy.testing import assert_allclose, assert_array_equal

from lsqfit_ode import limits
from lsqfit_ode.exceptions import ODEError, ODEWarning
from lsqfit_ode.readers import read


@pytest.fixture
def h5py():
    return pytest.importorskip("h5py")


@pytest.fixture
def pyerrors():
    return pytest.importorskip("pyerrors")


@pytest.fixture
def corr(pyerrors):
    return pyerrors.Corr([pyerrors.Obs([column], ["A"]) for column in SAMPLES.T])


@pytest.mark.parametrize(
    ("saved", "expected"),
    [
        (np.asfortranarray(SAMPLES.astype(">f8")), SAMPLES),
        (SAMPLES.astype("f4"), SAMPLES.astype("f4")),
        (SAMPLES.astype(np.longdouble) / 3, SAMPLES.astype(np.longdouble) / 3),
        ((SAMPLES + 1j).astype(">c8"), (SAMPLES + 1j).astype("c8")),
        (SAMPLES + 0j, SAMPLES),
        (SAMPLES + 1j * IMAGINARY, SAMPLES + 1j * IMAGINARY),
        (SAMPLES[:1], SAMPLES[0]),
        (SAMPLES.astype("S30"), SAMPLES.astype(str).astype(object)),
    ],
)
def test_npy(tmp_path, saved, expected):
    np.save(tmp_path / "c.npy", saved)
    assert_array_equal(read(tmp_path / "c.npy")["c"], expected, strict=True)


def test_npz_with_times(tmp_path):
    np.savez_compressed(tmp_path / "c.npz", t=TIMES + 1, pion=SAMPLES, beta=6.0)
    found = read(tmp_path / "c.npz")
    assert list(found) == ["pion"]
    assert_array_equal(found["pion"][0], TIMES + 1)
    assert_array_equal(found["pion"][1], SAMPLES)


def test_transposed_array(tmp_path):
    np.savez(tmp_path / "c.npz", SAMPLES.T)
    with pytest.warns(ODEWarning, match="transposed.*--layout columns"):
        read(tmp_path / "c.npz")
    assert_array_equal(read(tmp_path / "c.npz", layout="columns")["c"], SAMPLES)


def test_array_with_a_column_of_times(tmp_path):
    np.save(tmp_path / "c.npy", np.column_stack([np.tile(TIMES, 6), SAMPLES.ravel()]))
    with pytest.raises(ODEError, match="--layout stacked"):
        read(tmp_path / "c.npy")
    assert_array_equal(read(tmp_path / "c.npy", layout="stacked")["c"], SAMPLES)


def test_objects_are_not_unpickled(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return (tmp_path / "unpickled").mkdir, ()

    np.save(tmp_path / "c.npy", np.array([MakesFolder()]))
    np.savez(tmp_path / "c.npz", bad=np.array([MakesFolder()]), good=SAMPLES)
    with pytest.raises(ODEError, match="pickled"):
        read(tmp_path / "c.npy")
    with pytest.warns(ODEWarning, match="'bad' is left out"):
        assert list(read(tmp_path / "c.npz")) == ["good"]
    assert not (tmp_path / "unpickled").exists()


def test_claimed_size_is_refused_before_allocation(tmp_path, h5py):
    with open(tmp_path / "c.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("c", (10**7, 10**7), float, chunks=(4, 4))[0, 0] = 1
    for name in ("c.npy", "c.h5"):
        with pytest.raises(ODEError, match="exceeds the limit"):
            read(tmp_path / name)


def test_unpacked_size_of_npz(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "c.npz", np.ones((100, 100)))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 5000)
    with pytest.raises(ODEError, match="unpacked"):
        read(tmp_path / "c.npz")


def test_hdf5_groups(tmp_path, h5py):
    with h5py.File(tmp_path / "c.h5", "w", userblock_size=512) as file:
        file["a/b/pion"] = SAMPLES
        file["a/loop"] = file["/"]
        file["note"] = "a scalar is metadata"
        file["z"] = np.rec.fromarrays([SAMPLES, IMAGINARY], names="re,im")
    found = read(save(tmp_path, gzip.compress((tmp_path / "c.h5").read_bytes())))
    assert set(found) == {"a/b/pion", "z"}
    assert_array_equal(found["a/b/pion"], SAMPLES)
    assert_array_equal(found["z"], SAMPLES + 1j * IMAGINARY)


def test_hdf5_stays_within_the_file(tmp_path, h5py):
    other, raw = str(tmp_path / "other.h5"), str(save(tmp_path, SAMPLES.tobytes()))
    with h5py.File(other, "w") as file:
        file["c"] = SAMPLES
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["good"] = SAMPLES
        file["external"] = h5py.ExternalLink(other, "/")
        file["soft"] = h5py.SoftLink("/external/c")
        file.create_dataset("raw", SAMPLES.shape, float, external=raw)
        layout = h5py.VirtualLayout(SAMPLES.shape, float)
        layout[:] = h5py.VirtualSource(other, "c", SAMPLES.shape)
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("unwritten", SAMPLES.shape, float)
        file["cube"] = np.ones((3, 3, 3))
    with pytest.warns(ODEWarning, match="left out") as caught:
        assert list(read(tmp_path / "c.h5")) == ["good"]
    assert len(caught) == 6


def test_pyerrors_corr_and_list(tmp_path, pyerrors, corr):
    entries = [corr, [corr[t] for t in range(8)]]
    found = read(save(tmp_path, pyerrors.input.json.create_json_string(entries)))
    assert list(found) == ["c/0", "c/1"]
    for loaded in found.values():
        assert_allclose([loaded[t].value for t in range(8)], SAMPLES.mean(axis=0))


def test_pyerrors_dictionary(tmp_path, pyerrors, corr):
    saved = {"light": {"pion": corr}, "plaquette": corr[0]}
    pyerrors.input.json.dump_dict_to_json(saved, str(tmp_path / "c"))
    with pytest.warns(ODEWarning, match="'plaquette' is left out"):
        assert list(read(tmp_path / "c.json.gz")) == ["light/pion"]


def test_pyerrors_list_at_the_top_and_other_placeholders(tmp_path, pyerrors, corr):
    pyerrors.input.json.dump_to_json([corr[t] for t in range(8)], str(tmp_path / "c"))
    loaded = read(tmp_path / "c.json.gz")["c"]
    assert_allclose([loaded[t].value + loaded[t].deltas["A"] for t in range(8)], SAMPLES.T)
    pyerrors.input.json.dump_dict_to_json({"a": corr, "b": corr}, str(tmp_path / "c"), reps="X")
    assert list(read(tmp_path / "c.json.gz")) == ["a", "b"]


def test_other_json(tmp_path):
    with pytest.raises(ODEError, match="pyerrors did not write"):
        read(save(tmp_path, json.dumps({"c": [1, 2]})))


def test_cut_off_files(tmp_path, h5py, pyerrors, corr):
    np.save(tmp_path / "c.npy", SAMPLES)
    np.savez(tmp_path / "c.npz", SAMPLES)
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["c"] = SAMPLES
    save(tmp_path, pyerrors.input.json.create_json_string(corr), "c.json")
    for name in ("c.npy", "c.npz", "c.h5", "c.json"):
        with pytest.raises(ODEError, match="cut off"):
            read(save(tmp_path, (tmp_path / name).read_bytes()[:-40]))


@pytest.mark.parametrize(
    ("module", "extra", "content"),
    [("h5py", "hdf5", b"\x89HDF\r\n\x1a\n"), ("pyerrors", "pyerrors", '{"obsdata": []}')],
)
def test_missing_package_names_its_extra(tmp_path, monkeypatch, module, extra, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ODEError, match=f"'{extra}' extra"):
        read(save(tmp_path, content))


def test_extras_are_imported_lazily():
    code = "import sys; sys.modules.update(h5py=None, pyerrors=None); import lsqfit_ode.readers"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
