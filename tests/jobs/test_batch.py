import csv
import os
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import SMALL, each, profiles, run

import jaxpolcal
from jaxpolcal import CalibrationError

RUNS = ["2003/july", "2003/august", "2004/may", "2004/june"]


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    root = tmp_path_factory.mktemp("archive") / "tree"
    for k, name in enumerate(RUNS):
        jaxpolcal.simulate(root / name, **SMALL, seed=k)
        for units in each(root / name):
            units[0].header["STT_IMJD"] += 1461 * k  # four years keep the sidereal time
            if "POLYCO" in units:
                units["POLYCO"].data["REF_MJD"] += 1461 * k
    (root / "2004/broken").mkdir()
    shutil.copy(root / RUNS[0] / "1341MHz_psr000.ar", root / "2004/broken")
    return root


@pytest.fixture(scope="module")
def in_process(tree, tmp_path_factory):
    output = tmp_path_factory.mktemp("recalibrated")
    jaxpolcal.batch(tree, output)
    return output


def outcomes(folder):
    with (folder / "outcomes.csv").open(encoding="utf-8") as file:
        return {row["run"]: row for row in csv.DictReader(file)}


def stamps(folder):
    return {
        p.relative_to(folder).as_posix(): p.stat().st_mtime_ns for p in folder.rglob("*.[af][ri]*")
    }


def test_a_failed_run_does_not_stop_the_rest(tree, in_process):
    rows = outcomes(in_process)
    assert {name: row["outcome"] for name, row in rows.items()} == {
        **dict.fromkeys(RUNS, "ok"),
        "2004/broken": "failed",
    }
    assert "degenerate" in rows["2004/broken"]["message"]
    (alone,) = jaxpolcal.solve(tree / RUNS[1])
    expected = np.median(alone.parameters["ellipticity_0"])
    assert float(rows[RUNS[1]]["ellipticity_0"]) == pytest.approx(expected)
    assert len(list((in_process / RUNS[1] / "calibrated").iterdir())) == 24
    assert (in_process / "instrument.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_resuming_redoes_only_what_is_unfinished(tree, tmp_path, monkeypatch):
    from jaxpolcal.jobs import apply

    calls, lock, calibrate = [], threading.Lock(), apply._calibrate

    def interrupted(*arguments):
        with lock:
            calls.append(None)
            if len(calls) > 24 + 5:
                raise KeyboardInterrupt
        calibrate(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(apply, "_calibrate", interrupted)
        jaxpolcal.batch(tree, tmp_path)
    before = stamps(tmp_path)
    assert sum(name.endswith(".ar") for name in before) == 24 + 5
    result = run("batch", tree, "-o", tmp_path)
    assert result.returncode == 3
    assert "4 ok, 1 failed" in result.stdout
    after = stamps(tmp_path)
    assert len(after) == 4 * 25
    assert after | before == after

    os.utime(tree / RUNS[2] / "1341MHz_psr003.ar")
    jaxpolcal.batch(tree, tmp_path)
    changed = {name for name, stamp in stamps(tmp_path).items() if stamp != after[name]}
    assert changed == {name for name in after if name.startswith(RUNS[2])}


def test_a_list_of_runs(tree, tmp_path):
    (tmp_path / "runs.txt").write_text(f"# tonight\n{tree / RUNS[0]}\n\nabsent\n")
    table = jaxpolcal.batch(tmp_path / "runs.txt", tmp_path / "out", drift="phi:2")
    assert list(table["outcome"]) == ["ok", "failed"]
    assert "no such file" in table["message"][1]
    assert jaxpolcal.show(next(tmp_path.rglob("solution.fits")))["drift"] == {
        "differential_phase": 2
    }


def test_other_peoples_files_are_not_replaced(tree, tmp_path):
    (tmp_path / "outcomes.csv").write_text("mine")
    with pytest.raises(CalibrationError, match="already exists"):
        jaxpolcal.batch(tree, tmp_path)


def test_the_next_run_is_read_while_one_is_fitted(tree, tmp_path, monkeypatch):
    from jaxpolcal.fitting import driver

    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("one core does one thing at a time")
    both_read = threading.Barrier(2, timeout=200)

    def fit(_):
        both_read.wait()
        raise CalibrationError("the other run was read before this one had been fitted")

    monkeypatch.setattr(driver, "rough_fit", fit)
    table = jaxpolcal.batch(tree / "2003", tmp_path)
    assert ["the other run was read" in x for x in table["message"]] == [True, True]


CLUSTER = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
LOCAL = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@CLUSTER
@pytest.mark.slow
def test_a_batch_stops_when_no_worker_is_left(tree, tmp_path, monkeypatch, caplog):
    def pretend():
        import jaxpolcal.jobs.solve

        jaxpolcal.__version__ = "0.1.0"
        jaxpolcal.jobs.solve.solve = lambda *_, **__: time.sleep(3)

    monkeypatch.setattr("jaxpolcal.jobs.batching.cluster._PATIENCE", 1)
    caplog.set_level("INFO", "jaxpolcal")
    with LocalCluster(n_workers=1, **LOCAL) as cluster, ThreadPoolExecutor() as pool:
        with Client(cluster) as client:
            (address,) = client.run(pretend)
        result = pool.submit(jaxpolcal.batch, tree, tmp_path, scheduler=cluster.scheduler_address)
        while "has jaxpolcal" not in caplog.text and not result.done():
            time.sleep(0.01)
        cluster.scale(0)
        assert result.result()["message"][-1] == "no worker was left"
    assert "0 of 5 run(s) done; 1 worker(s)" in caplog.text
    assert f"the worker at {address} has jaxpolcal 0.1.0" in caplog.text
    assert "give the same command to resume" in caplog.text


@CLUSTER
def test_dasks_own_setting_limits_the_wait_for_a_first_worker(tree, tmp_path, caplog):
    caplog.set_level("INFO", "jaxpolcal")
    with (
        LocalCluster(n_workers=0, **LOCAL) as cluster,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "1s"}),
    ):
        table = jaxpolcal.batch(tree, tmp_path, scheduler=cluster.scheduler_address)
    assert set(table["message"]) == {"no worker was left"}
    assert "waiting for a worker" in caplog.text


@CLUSTER
@pytest.mark.slow
def test_each_worker_takes_one_device(night, tmp_path):
    def solve():
        import jax

        from jaxpolcal.jobs.process import prepare_worker

        prepare_worker()
        used, put = set(), jax.device_put

        def spy(*arguments):
            placed = put(*arguments)
            used.update(x.id for leaf in jax.tree.leaves(placed) for x in leaf.devices())
            return placed

        jax.device_put = spy
        values = jaxpolcal.solve(night / "1341MHz_cal0.cf")[0].values
        return used, os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], values

    env = {"JAX_NUM_CPU_DEVICES": "2", "TMPDIR": str(tmp_path)}
    with LocalCluster(n_workers=2, env=env, **LOCAL) as cluster, Client(cluster) as client:
        futures = [client.submit(solve, workers=[x], pure=False) for x in client.nthreads()]
        devices, preallocate, values = zip(*client.gather(futures))
    assert sorted(map(list, devices)) == [[0], [1]]
    assert set(preallocate) == {"false"}
    np.testing.assert_array_equal(*values)


@CLUSTER
@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(tree, in_process, tmp_path):
    with (
        LocalCluster(n_workers=2, **LOCAL) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        pids = client.run(os.getpid)
        result = pool.submit(
            run, "batch", tree, "-o", tmp_path, "--scheduler", cluster.scheduler_address
        )
        while not any(tmp_path.rglob("solution.fits")) and not result.done():
            time.sleep(0.01)
        victim = next(address for address, tasks in client.processing().items() if tasks)
        os.kill(pids[victim], signal.SIGKILL)
        assert result.result().returncode == 3, result.result().stderr
        assert pids[victim] not in client.run(os.getpid).values()

    assert outcomes(tmp_path) == outcomes(in_process)
    assert stamps(tmp_path).keys() == stamps(in_process).keys()
    assert not list(tmp_path.rglob("*.partial"))
    for name in stamps(in_process):
        read = (
            profiles if name.endswith(".ar") else lambda path: jaxpolcal.load_solution(path).values
        )
        np.testing.assert_array_equal(read(tmp_path / name), read(in_process / name))


def test_a_folders_name_is_no_formula_in_the_table(tmp_path):
    (tmp_path / "runs.txt").write_text("=1+1")
    table = jaxpolcal.batch(tmp_path / "runs.txt", tmp_path / "out")
    assert table["run"][0] == "=1+1"
    assert (tmp_path / "out/outcomes.csv").read_text().splitlines()[1].startswith("'=1+1,")
