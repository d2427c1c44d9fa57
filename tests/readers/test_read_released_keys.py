"""Every key that a release gave for a dataset still selects it."""

import pickle

import numpy as np
import pytest
from file_samples import IMAGINARY, SAMPLES, TIMES, hadrons_hdf5, save, table
from numpy.testing import assert_allclose, assert_array_equal

from lsqfit_ode import ODEError, read
from lsqfit_ode.cli import main

h5py = pytest.importorskip("h5py")

PION, AXIAL = ({"gamma_snk": gamma, "gamma_src": "Gamma5"} for gamma in ("Gamma5", "GammaT"))


def test_a_meson_of_hadrons_by_its_path(tmp_path, capsys):
    path = hadrons_hdf5(tmp_path / "a.h5", "meson", zip([PION, AXIAL], SAMPLES))
    key = "meson/meson_1/corr"
    assert_array_equal(read(path, keys=key)[key], SAMPLES[1])
    assert list(read(path, keys="meson/*/corr")) == ["meson/meson_0/corr", key]
    assert list(read(path, keys="*")) == ["Gamma5_Gamma5", "GammaT_Gamma5"]
    whole = read(path)
    assert whole[key] is whole["GammaT_Gamma5"]
    assert type(pickle.loads(pickle.dumps(whole))) is dict
    with pytest.raises(KeyError, match="meson_2"):
        whole["meson/meson_2/corr"]
    assert main([str(path), "--key", key, "--list"]) == 0
    assert key in capsys.readouterr().out


def test_a_path_must_be_one_contraction_in_all_files(tmp_path):
    for number, row in enumerate(SAMPLES):
        hadrons_hdf5(tmp_path / f"a.{number}.h5", "meson", [(PION, row), (AXIAL, -row)])
    key = "meson/meson_0/corr"
    assert_array_equal(read(tmp_path / "a.*.h5", keys=key)[key], SAMPLES)
    hadrons_hdf5(tmp_path / "a.3.h5", "meson", [(AXIAL, -SAMPLES[3]), (PION, SAMPLES[3])])
    assert_array_equal(read(tmp_path / "a.*.h5")["Gamma5_Gamma5"], SAMPLES)
    with pytest.raises(ODEError, match=r"a\.3\.h5: meson/meson_0/corr is the contraction GammaT"):
        read(tmp_path / "a.*.h5", keys=key)


def test_datasets_that_are_stacked(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, **{f"c/cfg_{5 * n}": row for n, row in enumerate(SAMPLES)})
    assert_array_equal(read(path)["c/cfg_10"], SAMPLES[2])
    assert_array_equal(list(read(path, keys="c/cfg_*").values()), SAMPLES)
    both = read(path, keys=["c/cfg_10", "c"])
    assert_array_equal(both["c"], SAMPLES)
    assert_array_equal(both["c/cfg_10"], SAMPLES[2])
    assert list(read(path, keys="c/*")) == ["c"]


def test_parts_of_an_array(tmp_path):
    columns = [np.tile(TIMES, 6), SAMPLES.ravel(), 2 * SAMPLES.ravel(), 3 * SAMPLES.ravel()]
    np.save(tmp_path / "c.npy", np.column_stack(columns))
    assert_array_equal(read(tmp_path / "c.npy", layout="stacked", keys="c/1")["c/1"], 2 * SAMPLES)
    np.save(tmp_path / "c.npy", np.column_stack([np.full(48, 1e-5), *columns[:2]]))
    assert list(read(tmp_path / "c.npy", fields="key,t", keys="c/1e-05")) == ["c/1e-05"]
    np.savez(tmp_path / "c.npz", c=SAMPLES, cfg=[7, 3, 90, 4, 1, 22])
    assert read(tmp_path / "c.npz", keys="cfg")["cfg"].tolist() == [7, 3, 90, 4, 1, 22]


def test_entries_of_pyerrors_by_position(tmp_path):
    pe = pytest.importorskip("pyerrors")
    corr = pe.Corr([pe.Obs([column], ["A"]) for column in SAMPLES.T])
    pe.input.json.dump_dict_to_json({"a": corr, "b": 2 * corr}, str(tmp_path / "c"), reps="X")
    second = read(tmp_path / "c.json.gz", keys="c/1")["c/1"]
    assert second[0].value == pytest.approx(2 * SAMPLES[:, 0].mean())


def test_columns_by_their_header(tmp_path):
    rows = [(c, s, t, SAMPLES[c, t]) for c in range(6) for s in (3 + c, 40) for t in TIMES]
    path = save(tmp_path, table([["cfg", "src", "t", "LL"], *rows]))
    assert_allclose(read(path, keys="LL")["LL"], SAMPLES)
    header = ["t", *(f"{part}{c}" for c in range(6) for part in ("re", "im"))]
    pairs = np.stack([SAMPLES, IMAGINARY], axis=1).reshape(12, 8)
    path = save(tmp_path, table([header, *zip(TIMES, *pairs)]))
    assert_array_equal(read(path, keys="re2")["re2"], SAMPLES[2] + 1j * IMAGINARY[2])
    path = save(tmp_path, table([header[:5], *zip(TIMES, *pairs[:2], *(9 * pairs[2:4]))]))
    assert list(read(path)) == ["re0", "re1"]


@pytest.mark.parametrize(("keys", "former"), [(["conf1", "conf2"], "c"), (["G0,0", "G0,1"], "G0")])
def test_keys_that_were_taken_for_one_select_all_their_correlators(tmp_path, keys, former):
    path = save(tmp_path, table([key, *row] for row in SAMPLES for key in keys))
    selected = read(path, keys=former)
    assert list(selected) == keys
    assert_array_equal(selected[keys[1]], SAMPLES)
