"""What the benchmarks share: timing a process, errors against the truth, and running PSRCHIVE."""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import erfa
import numpy as np

import jaxpolcal
from jaxpolcal.observing.sites import find_site

PROGRAM = [sys.executable, "-m", "jaxpolcal"]
HAVE_PEER = all(map(shutil.which, ["pcm", "pac", "psradd"]))
_SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
# A child's peak memory starts from its parent's, so commands are started by a small process.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss, file=open(sys.argv[1], "w"), flush=True)
sys.exit(bool(status))
"""


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    output: str


def measure(
    command: list, cwd: Path | None = None, may_fail: bool = False, **variables: object
) -> Cost:
    """The time and peak memory of a whole process."""
    os.sync()  # or writing out the last command's files would slow this one
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    with tempfile.NamedTemporaryFile("r") as record:
        words = [sys.executable, "-c", _LAUNCHER, record.name, *map(str, command)]
        result = subprocess.run(words, cwd=cwd, env=environment, capture_output=True, text=True)
        if result.returncode and not may_fail:
            sys.exit(f"{command[:4]} failed:\n{result.stderr[-2000:]}")
        seconds, peak = map(float, record.read().split())
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(seconds, peak * unit / 1e9, result.stdout + result.stderr)


def mueller_errors(solutions: list[jaxpolcal.Solution], truth: dict) -> np.ndarray:
    """Fit less truth (solved channels, 4, 4), for the Mueller matrix without its gain."""
    found = np.concatenate([solution.mueller(truth["epoch"]) for solution in solutions])
    jones = truth["jones"]
    true = np.einsum("iab,nbc,jcd,nad->nij", _SIGMA, jones, _SIGMA, jones.conj()).real
    valid = np.concatenate([solution.valid for solution in solutions])
    return (found / found[:, :1, :1] - true / true[:, :1, :1])[valid]


def typical_error(solutions: list[jaxpolcal.Solution], truth: dict) -> float:
    """The median over channels of the largest error."""
    return float(np.median(np.abs(mueller_errors(solutions, truth)).max((1, 2))))


def simulate_for_pcm(folder: Path, channels: int, **settings: Any) -> dict:
    """A run on pcm's terms: no flux calibrator, and a diode whose V is truly 0.

    The instrument is steady, so that the epoch to which a solution refers does not matter.
    """
    with tempfile.TemporaryDirectory() as name:
        small = {"subintegrations": 14, "bins": 64, "drift": False, "aliasing": False}
        truth = jaxpolcal.simulate(name, bands=[1341], channels=channels, **small)
        (like,) = jaxpolcal.solve(name, drift="none")
    truth["diode.V"] = np.zeros(channels)
    columns = [truth.get(name, like.parameters[name]) for name in like.names]
    instrument = replace(like, values=np.column_stack(columns))
    truth = jaxpolcal.simulate(folder, solution=instrument, drift=False, **settings)
    for path in folder.glob("*hydra*"):
        path.unlink()
    return truth


def peer(folder: Path, *command: object) -> Cost:
    """Runs a PSRCHIVE program. It takes latitude to be geocentric, so its site file puts Parkes
    on a sphere, where that gives the true parallactic angle."""
    longitude, latitude, _ = erfa.gc2gd(1, find_site("PARKES", None).position)
    position = "".join(f"{x:15.1f}" for x in erfa.s2p(longitude, latitude, 6.371e6))
    (folder / "obsys.dat").write_text(f"{position}  1  {'PARKES':19} 7  PK\n")
    (folder / "tempo.cfg").write_text(f"OBSYS {folder}/obsys.dat\n")
    return measure(list(command), folder, TEMPO=folder, TEMPO2=folder)  # whose sites come first


def run_pcm(folder: Path, *flags: object) -> tuple[Cost, jaxpolcal.Solution]:
    """The cost leaves out the preparation of pcm's reference profile."""
    pulsar = sorted(path.name for path in folder.glob("*.ar"))
    peer(folder, "pac", "-w", "-u", "cf")
    peer(folder, "pac", "-P", "-T", "-d", "database.txt", *pulsar)
    peer(folder, "psradd", "-j", "centre 0", "-T", "-o", "ref.TT", *sorted(folder.glob("*.calibP")))
    common = ["-d", "database.txt", "-c", "ref.TT", "-N", "-s", "-a", 0, "-t", 2]
    cost = peer(folder, "pcm", *common, *flags, *pulsar)
    return cost, jaxpolcal.load_solution(folder / "pcm.fits")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))
