import multiprocessing
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from pathlib import Path
from queue import SimpleQueue
from threading import Event

import gvar as gv
import mpmath
import numpy as np
import pytest
from result_kinds import quietly
from synthetic import exponentials, noisy, pull
from synthetic_matrices import exact_matrix, noisy_matrix
from threadpoolctl import threadpool_info, threadpool_limits

import lsqfit_ode as ode
from lsqfit_ode import pool
from lsqfit_ode.threads import numerics

T = 32
MASSES = {f"m{i}": 0.3 + 0.01 * i for i in range(12)}
QUICK = {"tp": T, "tmin": 3, "order": 2}
SPAWN = multiprocessing.get_context("spawn")


def samples(mass, seed=0):
    return noisy(exponentials(range(T), [mass, 1.1], [1.0, 0.8], T), count=300, seed=seed)


@pytest.fixture(scope="module")
def correlated():
    """GVars whose noise is largely shared, as on one ensemble."""
    raw = {
        key: 0.9 * samples(m) + 0.1 * samples(m, 1 + i) for i, (key, m) in enumerate(MASSES.items())
    }
    return ode.to_gvars(raw)


@pytest.fixture(scope="module")
def serial(correlated):
    return {key: ode.initial_fit(data, **QUICK) for key, data in correlated.items()}


def assert_same(results, serial, data):
    """The same values, and the same covariance among all results and with the data."""
    assert list(results) == list(serial) and not results.failures
    ours, theirs = (
        np.concatenate(
            [*(r[key].masses for key in r), *(r[key].amplitudes for key in r), data["m0"]]
        )
        for r in (results, serial)
    )
    np.testing.assert_allclose(gv.mean(ours), gv.mean(theirs), rtol=1e-10)
    np.testing.assert_allclose(gv.sdev(ours), gv.sdev(theirs), rtol=1e-7)
    np.testing.assert_allclose(gv.evalcorr(ours), gv.evalcorr(theirs), atol=1e-7)


class Inline(Executor):
    """Does each job at once, across a pickle as a real border would."""

    def __init__(self):
        self.traffic = []

    def submit(self, function, *arguments):
        sent = pickle.dumps((function, arguments))
        function, arguments = pickle.loads(sent)
        returned = pickle.dumps(function(*arguments))
        self.traffic += [sent, returned]
        future = Future()
        future.set_result(pickle.loads(returned))
        return future


def test_without_an_executor_it_is_a_loop_over_initial_fit(correlated, serial):
    results = ode.fit_many(correlated, **QUICK)
    assert_same(results, serial, correlated)
    assert all(pull(results[key].masses[0], mass) < 4 for key, mass in MASSES.items())
    first, second = results["m0"].masses[0], results["m1"].masses[0]
    assert (second - first).sdev < 0.6 * first.sdev
    assert results["m3"].refine().spectrum.masses[0].mean == pytest.approx(0.33, abs=1e-3)


def test_no_gvar_crosses_the_border(correlated, serial):
    executor = Inline()
    assert_same(ode.fit_many(correlated, executor, **QUICK), serial, correlated)
    assert len(executor.traffic) == 2 * len(correlated)
    with pytest.warns(UserWarning, match="loses correlations"):
        assert b"_gvarcore" in pickle.dumps(correlated["m0"])
    assert not any(b"_gvarcore" in message for message in executor.traffic)


@pytest.mark.parametrize("form", [ode.Ensemble, gv.dataset.avg_data])
def test_averages_on_workers_are_the_gvars_that_they_are_here(form):
    data = form({key: samples(MASSES[key]) for key in ("m0", "m5")})
    results = ode.fit_many(data, Inline(), ode.model_average, gap={"m0": "0.8(1)"})
    for key, gap in (("m0", "0.8(1)"), ("m5", None)):
        here, there = ode.model_average(data[key], gap=gap), results[key]
        assert here.model_errors.levels[1] > 0
        differences = [*(here.levels - there.levels), here(7) - there(7)]
        differences.append(here.models[0].masses[0] - there.models[0].masses[0])
        assert gv.sdev(differences).max() < 1e-6 * here.levels[0].sdev


def test_assumptions_and_a_like_go_to_workers():
    data = ode.Ensemble({key: samples(MASSES["m0"]) * scale for key, scale in (("a", 1), ("b", 2))})
    options = {"like": quietly(ode.model_average, data["a"])}
    there = quietly(ode.fit_many, {"b": data["b"]}, Inline(), ode.model_average, **options)["b"]
    here = quietly(ode.model_average, data["b"], **options)
    assert (here.levels[0] - there.levels[0]).sdev < 1e-6 * here.levels[0].sdev
    wide = ode.fit_many(data, Inline(), ode.model_average, prior_width={"b": 2})
    assert [wide[key].settings.get("prior_width", 1) for key in "ab"] == [1, 2]


@pytest.mark.parametrize("analysis", [ode.gevp, ode.model_average])
def test_matrices_of_an_ensemble_go_to_workers_too(analysis):
    overlaps = dict(zip("abc", np.eye(3) + 0.3))
    by_key = noisy_matrix(exact_matrix(range(12), [0.3, 0.6, 0.9], overlaps), 0.003, count=100)
    matrix = np.stack(list(by_key.values()), axis=1).reshape(100, 3, 3, 12)
    ensemble, executor = ode.Ensemble({"one": matrix, "other": matrix[:, :2, :2]}), Inline()
    results = quietly(ode.fit_many, ensemble, executor, analysis, tp=None)
    assert len(executor.traffic) == 4
    here, there = quietly(analysis, ensemble["one"], tp=None), results["one"]
    assert gv.sdev(here.levels - there.levels).max() < 1e-6 * here.levels[0].sdev
    assert gv.sdev(here.overlaps[1] - there.overlaps[1]).max() < 1e-6 * here.overlaps[1][0].sdev
    expected = gv.corr(here.levels[0], results["other"].levels[0])
    assert gv.corr(there.levels[0], results["other"].levels[0]) == pytest.approx(expected) != 0
    assert "one" in str(results)


@pytest.mark.parametrize("on_worker", [False, True])
def test_bounds_take_a_threshold_for_each_key(on_worker):
    data = {"light": samples(0.3), "heavy": samples(0.5, 1), "forgotten": samples(0.4)}
    threshold, executor = {"light": 1.0, "heavy": 1.1}, Inline() if on_worker else None
    results = ode.fit_many(data, executor, ode.bounds, threshold=threshold, sigmas=3)
    lower, upper = results["heavy"].levels[0]
    assert lower < 0.5 < upper
    assert [lower, upper] == pytest.approx(ode.bounds(data["heavy"], 1.1, sigmas=3).levels[0])
    assert "give a positive energy" in str(results.failures["forgotten"])
    printed = re.search(r"heavy +([\d.]+)…([\d.]+) ", str(results)).groups()
    assert list(map(float, printed)) == pytest.approx([lower, upper], abs=0.1 * (upper - lower))
    assert results.to_pandas().set_index("key").loc["heavy", "upper"] == upper
    assert str(gv.loads(gv.dumps(results))) == str(results)


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"analysis": ode.scan}, "give lsqfit_ode.initial_fit"),
        ({"analysis": ode.gevp, "order": 2}, "no option 'order' here"),
        ({"gap": 0.5}, "there is no option 'gap'"),
    ],
)
def test_options_of_another_analysis_are_refused(correlated, options, fix):
    with pytest.raises(ode.ODEError, match=fix):
        ode.fit_many(correlated, **options)


def test_blas_has_one_thread_during_a_call_and_the_users_number_after_it():
    def counts():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = counts()
        with numerics():
            with numerics():
                pass
            assert counts() == {1}
        assert counts() == before


def test_no_worker_is_started_under_our_limit_on_blas_threads(correlated):
    class Watching(Inline):
        def submit(self, *job):
            assert threadpool_info() == before
            return super().submit(*job)

    with threadpool_limits(2, "blas"):
        before, executor = threadpool_info(), Watching()
        ode.fit_many(correlated, executor, **QUICK)
        assert len(executor.traffic) == 2 * len(correlated) and threadpool_info() == before


def test_the_mpi_recipe_of_the_manual(tmp_path):
    pytest.importorskip("mpi4py")
    h5py = pytest.importorskip("h5py")
    if shutil.which("mpiexec") is None:
        pytest.skip("needs mpiexec")
    page = (Path(__file__).parents[1] / "docs" / "clusters.md").read_text()
    (script,) = [block for block in re.findall(r"(?s)```py\n(.*?)```", page) if "mpi4py" in block]
    (tmp_path / "analyse.py").write_text(script)
    rows = {key: samples(MASSES[key]) for key in ("m0", "m5")}
    with h5py.File(tmp_path / "correlators.h5", "w") as file:
        file.update(rows)
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py.futures", "analyse.py"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0 and "stopped working" not in run.stderr, run.stderr
    there = gv.load(str(tmp_path / "results.pkl"))
    here = ode.fit_many(ode.Ensemble(rows), analysis=ode.model_average)
    assert str(there["m5"].levels[0] - there["m0"].levels[0]) == str(
        here["m5"].levels[0] - here["m0"].levels[0]
    )


def test_the_results_make_one_dataframe(correlated, serial):
    pytest.importorskip("pandas")
    frame = ode.fit_many({**correlated, "bad": [1.0]}, **QUICK).to_pandas()
    ground = frame[frame["state"] == "E0"].set_index("key")
    assert list(ground.index) == list(correlated)
    assert (ground["mass"]["m1"] - serial["m1"].levels[0]).sdev < 1e-12
    assert list(frame["key"][frame["failure"].notna()]) == ["bad"]


def test_data_that_cannot_be_fetched_fails_under_its_key(correlated):
    class Lazy(dict):
        def __getitem__(self, key):
            if key == "m1":
                raise OSError("no such file")
            return super().__getitem__(key)

    failures = ode.fit_many(Lazy(correlated), **QUICK).failures
    assert list(failures) == ["m1"] and "no such file" in str(failures["m1"])


def test_threads(correlated, serial):
    with ThreadPoolExecutor(3) as pool:
        assert_same(ode.fit_many(correlated, pool, **QUICK), serial, correlated)


def test_a_process_pool_takes_every_kind_of_input(correlated, serial):
    with mpmath.workdps(40):
        precise = [mpmath.exp(-t / mpmath.mpf(3)) + mpmath.exp(-t) for t in range(16)]
    shape = {"L": np.array([1.0, 0.9]), "S": np.array([0.7, -0.3])}
    matrix = {
        a + b: noisy(
            exponentials(range(20), [0.4, 1.0], shape[a] * shape[b]), seed=ord(a) + 2 * ord(b)
        )
        for a in "LS"
        for b in "LS"
    }
    datasets = {
        "samples": samples(0.3),
        ("tuple", 1): gv.dataset.avg_data(samples(0.4)),
        3: precise,
    }
    datasets["matrix"] = matrix
    with ProcessPoolExecutor(2, SPAWN) as pool:
        assert_same(ode.fit_many(correlated, pool, **QUICK), serial, correlated)
        results = ode.fit_many(datasets, pool)
    for key, data in datasets.items():
        assert str(results[key]) == str(ode.initial_fit(data))
    with mpmath.workdps(40):
        assert abs(results[3].precise.masses[0] - 1 / mpmath.mpf(3)) < 1e-30
    assert pull(results["matrix"].overlaps["S"][0], 0.7) < 4


def test_a_process_pool_that_loses_a_worker_loses_no_result(correlated, serial):
    class Unlucky(ProcessPoolExecutor):
        count = 0

        def submit(self, *job):
            self.count += 1
            if self.count == 5:
                super().submit(os._exit, 1)
            return super().submit(*job)

    with Unlucky(1, SPAWN) as pool, pytest.warns(ode.ODEWarning, match="8 fits were done in this"):
        results = ode.fit_many(correlated, pool, **QUICK)
    assert_same(results, serial, correlated)


@pytest.fixture(scope="module")
def dask_client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=1,
            # Dask serves its health check even without a dashboard: keep that on a free local port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_dask_cluster(dask_client, correlated, serial):
    results = ode.fit_many(correlated, dask_client.get_executor(), **QUICK)
    assert_same(results, serial, correlated)
    noise = np.random.default_rng(0).standard_normal((100, T))
    results = ode.fit_many({"noise": noise, "m0": correlated["m0"]}, dask_client.get_executor())
    assert list(results.failures) == ["noise"] and pull(results["m0"].masses[0], 0.3) < 4
    with pytest.raises(ode.ODEError, match=r"get_executor\(\)"):
        ode.fit_many(correlated, dask_client)


def test_a_dask_cluster_that_loses_a_worker_midway(dask_client, correlated, serial):
    executor = dask_client.get_executor(pure=False)
    victim = min(dask_client.run(os.getpid).values())
    futures, unfinished, once = [], [], threading.Lock()

    def kill_victim(_):
        if once.acquire(blocking=False):
            unfinished.extend(future for future in futures if not future.done())
            os.kill(victim, signal.SIGKILL)

    class Unlucky(Executor):
        def submit(self, *job):
            futures.append(executor.submit(*job))
            if len(futures) == len(correlated):
                futures[2].add_done_callback(kill_victim)
            return futures[-1]

    results = ode.fit_many(correlated, Unlucky(), **QUICK)
    assert unfinished and victim not in dask_client.run(os.getpid, on_error="ignore").values()
    assert_same(results, serial, correlated)


@pytest.mark.parametrize("executor", [None, Inline()])
def test_a_failure_stays_under_its_key(executor):
    noise = np.random.default_rng(0).standard_normal((100, T))
    datasets = {
        "a": samples(0.3),
        "zero": 0 * noise,
        "noise": noise,
        "none": None,
        "b": samples(0.5),
    }
    results = ode.fit_many(datasets, executor)
    assert list(results) == list(datasets)
    assert list(results.failures) == ["zero", "noise", "none"]
    for key, error in results.failures.items():
        with pytest.raises(ode.ODEError) as alone:
            ode.initial_fit(datasets[key])
        assert results[key] is error and str(error) == str(alone.value)
    assert pull(results["a"].masses[0], 0.3) < 4 and pull(results["b"].masses[0], 0.5) < 4
    assert "failed: the correlator is zero" in str(results)


def test_a_failed_job_stays_under_its_key_and_a_cancelled_one_is_done_here(correlated):
    class Failing(Inline):
        def submit(self, *job):
            future = super().submit(*job)
            if len(self.traffic) in (2, 4):
                future = Future()
                if len(self.traffic) == 2:
                    future.set_exception(MemoryError("no room"))
                else:
                    future.cancel()
                    future.set_running_or_notify_cancel()
            return future

    with pytest.warns(ode.ODEWarning, match="so 1 fits were done in this process"):
        results = ode.fit_many(correlated, Failing(), **QUICK)
    assert list(results.failures) == ["m0"] and "MemoryError: no room" in str(results["m0"])
    assert isinstance(results["m0"].__cause__, MemoryError)


def test_an_interrupt_cancels_the_waiting_jobs(correlated, monkeypatch):
    futures = []

    class Idle(Executor):
        def submit(self, *job):
            futures.append(Future())
            return futures[-1]

    class Interrupted(SimpleQueue):
        def get(self, timeout):
            raise KeyboardInterrupt

    monkeypatch.setattr(pool, "SimpleQueue", Interrupted)
    with pytest.raises(KeyboardInterrupt):
        ode.fit_many(correlated, Idle())
    assert len(futures) == len(correlated) and all(future.cancelled() for future in futures)
    for future in futures:
        # A process pool does this when the same Ctrl-C has ended its workers.
        future.set_exception(BrokenExecutor())


def test_jobs_that_a_closing_pool_cancels_are_done_here(correlated):
    class Closing(ThreadPoolExecutor):
        def submit(self, *job):
            future = super().submit(*job)
            if self._work_queue.qsize() >= len(correlated):
                self.shutdown(wait=False, cancel_futures=True)
            return future

    closing, started, release = Closing(1), Event(), Event()
    closing.submit(lambda: started.set() or release.wait())
    started.wait()
    try:
        with pytest.warns(ode.ODEWarning, match="the executor stopped working"):
            results = ode.fit_many(correlated, closing, **QUICK)
    finally:
        release.set()
    assert list(results) == list(correlated) and not results.failures


def test_the_results_are_dumped_whole_with_their_correlations_and_failures(correlated):
    results = ode.fit_many({**correlated, "bad": [1.0]}, **QUICK)
    loaded = gv.loads(gv.dumps(results))
    assert list(loaded) == list(results) and str(loaded["bad"]) == str(results["bad"])
    before, after = (one["m0"].masses[0] - one["m1"].masses[0] for one in (results, loaded))
    assert (after.mean, after.sdev) == pytest.approx((before.mean, before.sdev))


def test_options_by_key_and_by_member():
    pair = {"x": samples(0.3), "y": 2 * samples(0.3, 1)}
    datasets = {"a": samples(0.3), "b": samples(0.4), "pair": pair}
    results = ode.fit_many(datasets, tmin={"a": 4, "b": 6, "pair": {"x": 3, "y": 5}})
    assert [results[key].tmin for key in results] == [4, 6, {"x": 3, "y": 5}]
    assert ode.fit_many({1: pair}, tmin={"x": 3, "y": 5})[1].tmin == {"x": 3, "y": 5}
    with pytest.raises(ode.ODEError, match=r"tmin names \['c'\]"):
        ode.fit_many(datasets, tmin={"a": 4, "c": 6})


def test_filtered_data_keeps_its_period_and_original_amplitudes():
    filtered = ode.filter_states(samples(0.3), [1.1], tp=T)
    result = ode.fit_many({"filtered": filtered}, Inline())["filtered"]
    assert str(result) == str(ode.initial_fit(filtered)) and pull(result.amplitudes[0], 1.0) < 4


def test_warnings_carry_their_keys_and_a_shared_one_comes_once(correlated):
    with pytest.warns(ode.ODEWarning) as caught:
        results = ode.fit_many(correlated, tp=T, tmin=0, order=1)
    assert all(results[key].warnings for key in results)
    first = f"'m0': {results['m0'].warnings[0]}"
    assert str(caught[0].message).startswith(f"{first} (likewise for 'm1', 'm2'")
    assert len(caught) < 4 and len(results.warnings) >= len(correlated)
    assert str(results).count("the fit is poor") == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize("progress", [None, False, True])
def test_progress_goes_to_standard_error(correlated, capsys, progress):
    ode.fit_many({"m0": correlated["m0"], "bad": []}, progress=progress, **QUICK)
    out, err = capsys.readouterr()
    assert not out and ("2/2" in err if progress else not err)


def test_mistakes_in_the_call_are_refused_at_once(correlated):
    with pytest.raises(ode.ODEError, match="not a mapping"):
        ode.fit_many([correlated["m0"]])
    with pytest.raises(ode.ODEError, match="did you mean tmin"):
        ode.fit_many(correlated, tmn=3)
    with pytest.raises(ode.ODEError, match="ProcessPoolExecutor"):
        ode.fit_many(correlated, 4)
    assert len(ode.fit_many({})) == 0


def test_keys_stay_text(correlated):
    results = ode.fit_many({"<b>\x1b[31m": correlated["m0"]}, **QUICK)
    assert "\x1b" not in str(results) and "<b>" not in results._repr_html_()
