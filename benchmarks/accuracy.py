"""Tabulates error and bias against signal-to-noise on simulated runs, with pcm if it is on PATH.

Prints Markdown. The error is the median over channels of the largest error in the gain-free Mueller
matrix. The bias is the largest mean error over channels of any of its elements.
"""

import tempfile
from pathlib import Path

import numpy as np
from harness import HAVE_PEER, heading, mueller_errors, row, run_pcm, simulate_for_pcm

import jaxpolcal
from jaxpolcal.jobs.process import prepare_process

CHANNELS = 64
METHODS = {"default": {}, "`--paper`": {"paper": True}, "`--smooth`": {"smooth": True}}
_JITTER = {"self_noise": True, "jitter": 0.03, "jitter_bandwidth": 1e-3}
CONDITIONS: dict[str, tuple[dict, list[bool]]] = {
    "S/N 5": ({"signal_to_noise": 5}, [True]),
    "S/N 100": ({"signal_to_noise": 100}, [True, False]),
    "S/N 100, bursts in 5%": ({"signal_to_noise": 100, "interference": 0.05}, [True, False]),
    "S/N 1000": ({"signal_to_noise": 1000}, [True]),
    "S/N 1000, self-noise, 3% jitter": ({"signal_to_noise": 1000, **_JITTER}, [True, False]),
}


def cells(solution: jaxpolcal.Solution, truth: dict) -> list[str]:
    errors = 1000 * mueller_errors([solution], truth)
    typical, bias = np.median(np.abs(errors).max((1, 2))), np.abs(errors.mean(0)).max()
    return [f"{len(errors)}", f"{typical:.2f}", f"{bias:.2f}"]


def pulls(solution: jaxpolcal.Solution, truth: dict) -> np.ndarray:
    """(parameters, channels) of (fit − truth) / σ, for the response and the diode."""
    result = []
    for name in solution.names:
        if name in truth and (errors := solution.errors[name][solution.valid]).all():
            difference = (solution.parameters[name] - truth[name])[solution.valid]
            if name == "differential_phase":
                difference = (difference + np.pi / 2) % np.pi - np.pi / 2
            result.append(difference / errors)
    return np.array(result)


def conditions() -> None:
    heading("Run", "Options", "Error × 1000", "Largest mean", "Standard deviations")
    size: dict = {"bands": [1341], "channels": 256, "bins": 256, "aliasing": False}
    for label, (settings, choices) in CONDITIONS.items():
        with tempfile.TemporaryDirectory() as name:
            truth = jaxpolcal.simulate(name, **size | settings)
            for reject in choices:
                (solution,) = jaxpolcal.solve(name, reject=reject)
                found = pulls(solution, truth)
                mean, spread = np.abs(found.mean(1)).max(), found.std(1)
                honesty = f"{mean:.2f}", f"{spread.min():.2f}–{spread.max():.2f}"
                row(label, "" if reject else "`--no-reject`", cells(solution, truth)[1], *honesty)


def methods() -> None:
    heading("S/N", "Method", f"Channels of {CHANNELS}", "Error × 1000", "Bias × 1000")
    for seed, ratio in enumerate([5, 20, 100, 1000]):
        with tempfile.TemporaryDirectory() as name:
            settings = {"subintegrations": 48, "bins": 512, "signal_to_noise": ratio, "seed": seed}
            truth = simulate_for_pcm(Path(name), CHANNELS, **settings)
            for method, options in METHODS.items():
                try:
                    row(ratio, method, *cells(*jaxpolcal.solve(name, **options), truth))
                except jaxpolcal.CalibrationError:
                    row(ratio, method, 0, "", "")
            if HAVE_PEER:
                row(ratio, "pcm", *cells(run_pcm(Path(name))[1], truth))


if __name__ == "__main__":
    prepare_process()
    methods()
    conditions()
