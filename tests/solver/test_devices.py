"""Sharding, lowering for a GPU, streaming, and the reuse of compiled code."""

import re
import shutil
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest
from support import SMALL, assert_same, run

import jaxpolcal
from jaxpolcal.solver import programs, residence

SHARDED = """
import sys, jax, jaxpolcal
jax.config.update("jax_num_cpu_devices", 3)
put = jax.device_put
def spy(*arguments):
    placed = put(*arguments)
    for leaf in jax.tree.leaves(placed):
        print(len(leaf.sharding.device_set), leaf.sharding.is_fully_replicated)
    return placed
jax.device_put = spy
jaxpolcal.solve(sys.argv[1], sys.argv[2], device="cpu")
"""


@pytest.mark.slow
def test_sharding_over_three_devices_changes_nothing(night, solution, tmp_path):
    command = [sys.executable, "-c", SHARDED, night, tmp_path / "s.fits"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert set(result.stdout.splitlines()) == {"3 False", "3 True"}
    assert_same(jaxpolcal.load_solution(tmp_path / "s.fits"), solution, 1e-3)


def test_an_absent_gpu_is_a_clear_error(night):
    if jax.default_backend() == "gpu":
        pytest.skip("there is a GPU")
    with pytest.raises(jaxpolcal.CalibrationError, match="finds no GPU.*cuda"):
        jaxpolcal.solve(night, device="gpu")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "count"), [pytest.param({}, 3, marks=pytest.mark.quick), ({"paper": True}, 1)]
)
def test_each_program_lowers_for_cuda_without_calling_the_host(
    tmp_path, monkeypatch, options, count
):
    seen = set()
    monkeypatch.setattr(residence, "program", lambda x, y: seen.add(x) or programs.program(x, y))
    jaxpolcal.simulate(tmp_path, **SMALL | {"signal_to_noise": 1000}, jitter=0.03)
    jaxpolcal.solve(tmp_path, **options)
    assert len(seen) == count
    for signature in seen:
        with jax.enable_x64(True):
            exported = programs.export(signature, "gpu")
        assert "cuda" in exported.platforms
        text = exported.mlir_module()
        assert "stablehlo.while" in text
        assert not re.search(r"stablehlo\.(custom_call|infeed|outfeed|send|recv)|callback", text)


def test_other_calibrators_and_lengths_need_no_new_program(copy, monkeypatch):
    seen = set()
    monkeypatch.setattr(residence, "program", lambda x, y: seen.add(x) or programs.program(x, y))
    jaxpolcal.solve(copy)
    first = set(seen)
    for pattern in ("*_off.cf", "*_on.cf", "*psr00?.ar"):
        paths = list(copy.glob(pattern))
        assert paths
        for path in paths:
            path.unlink()
        jaxpolcal.solve(copy)
    assert seen == first


@pytest.mark.slow
def test_similar_runs_reuse_compiled_code_across_processes(copy, tmp_path):
    def cached():
        result = run("solve", copy, "-o", tmp_path / "s.fits", "--overwrite", env=env)
        assert result.returncode == 0, result.stderr
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "jaxpolcal").iterdir()}

    env = {"JAX_COMPILATION_CACHE_DIR": None, "XDG_CACHE_HOME": str(tmp_path)}
    first = cached()
    assert len(first) >= 2
    for path in copy.glob("*psr00[357].ar"):
        path.unlink()
    assert cached() == first
    for path in first:
        path.write_bytes(path.read_bytes()[:100])
    assert cached().keys() == first.keys()
    assert all(path.stat().st_size > 100 for path in first if "atime" not in path.name)


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_stops_nothing(night, tmp_path):
    (tmp_path / "file").touch()
    env = {"JAX_COMPILATION_CACHE_DIR": None, "XDG_CACHE_HOME": str(tmp_path / "file")}
    result = run("solve", night / "1341MHz_cal0.cf", "-o", tmp_path / "s.fits", env=env)
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr


@pytest.mark.quick
def test_data_go_to_the_device_once(tmp_path, monkeypatch):
    jaxpolcal.simulate(tmp_path, **SMALL, interference=0.05, step=60)
    sent, put = [], jax.device_put

    def spy(tree, *others):
        sent.extend(np.shape(leaf) for leaf in jax.tree.leaves(tree))
        return put(tree, *others)

    monkeypatch.setattr(jax, "device_put", spy)
    jaxpolcal.solve(tmp_path)
    assert sent.count((64, 28, 4, 12)) == 1
    assert sent.count((48,)) > 2  # the amplitudes of the terms, for each refit


@pytest.mark.slow
def test_a_band_that_is_streamed_gives_the_same(night, solution, monkeypatch):
    monkeypatch.setattr("jaxpolcal.solver.devices._HOST_RESIDENT", 0)
    monkeypatch.setattr("jaxpolcal.solver.devices._CPU_GROUPS", 1)
    assert_same(jaxpolcal.solve(night)[0], solution, 1e-3)


@pytest.mark.slow
def test_data_are_read_as_a_stream(tmp_path, monkeypatch, solution):
    monkeypatch.setattr("jaxpolcal.observing.pulsar._PART_BYTES", 4e6)
    monkeypatch.setattr("jaxpolcal.parallel._MAX_THREADS", 1)
    peaks = []
    for channels in (32, 160):
        shutil.rmtree(tmp_path)
        jaxpolcal.simulate(tmp_path, **SMALL | {"channels": channels, "bins": 2048})
        tracemalloc.start()
        jaxpolcal.solve(tmp_path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    as_floats = (160 - 32) * 24 * 4 * 2048 * np.float32().nbytes
    assert peaks[1] - peaks[0] < as_floats / 2
