"""One run of a batch. It can be stopped at any point, and taken up again."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpolcal.errors import CalibrationError, SkippedFiles
from jaxpolcal.formats.archive import open_archive
from jaxpolcal.formats.output import staged
from jaxpolcal.formats.overrides import make_reading
from jaxpolcal.jobs.process import prepare_process
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.storage import band_paths, save_solutions
from jaxpolcal.solution.summary import describe_solution, response_names

_READING = ("cards", "parallactic_angle", "ionosphere")


class Job(NamedTuple):
    folder: Path
    output: Path
    name: str
    options: dict[str, Any]
    fingerprint: str

    def outputs(self) -> list[Path]:
        """Those that exist."""
        patterns = ("solution*.fits", "calibrated/*", "outcome.json")
        return [path for pattern in patterns for path in self.output.glob(pattern)]

    def failure(self, message: str) -> dict[str, Any]:
        return {"run": self.name, "outcome": "failed", "message": message, "bands": []}


def _record(job: Job) -> dict[str, Any]:
    """What an earlier attempt left, if it had the same inputs and its files are still there."""
    try:
        record = json.loads((job.output / "outcome.json").read_text())
        present = all((job.output / name).exists() for name in record["solutions"])
        return record if record["fingerprint"] == job.fingerprint and present else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def finished_record(job: Job) -> dict[str, Any] | None:
    record = _record(job)
    present = all((job.output / name).exists() for name in record.get("calibrated", []))
    return record if record.get("outcome") in ("ok", "incomplete") and present else None


def process(job: Job, on_worker: bool = False) -> dict[str, Any]:
    """Never raises for a bad run: the record that it returns says what happened."""
    if on_worker:
        prepare_process()
    try:
        return _solve_and_apply(job)
    except Exception as error:
        expected = isinstance(error, CalibrationError | OSError)
        return job.failure(str(error) if expected else f"{type(error).__name__}: {error}")


def _solve_and_apply(job: Job) -> dict[str, Any]:
    from jaxpolcal import apply, load_solution, solve

    def save(record: dict[str, Any]) -> None:
        with staged([job.output / "outcome.json"], overwrite=True) as (draft,):
            draft.write_text(json.dumps(record, indent=1))

    for folder in (job.output, job.output / "calibrated"):
        for leftover in folder.glob(".*.partial"):  # of a process that was killed
            leftover.unlink(missing_ok=True)
    record = _record(job)
    if record.get("outcome") == "solved":
        model = job.options.get("model")
        solutions = [load_solution(job.output / name, model) for name in record["solutions"]]
    else:
        problems = []
        try:
            solutions = solve(job.folder, **job.options)
        except SkippedFiles as error:
            solutions, problems = error.results, error.errors
        for stale in job.outputs():
            stale.unlink()
        paths = band_paths(job.output / "solution.fits", [s.frequency for s in solutions])
        save_solutions(dict(zip(paths, solutions)), overwrite=True)
        record = {"run": job.name, "outcome": "solved", "message": "; ".join(map(str, problems))}
        record |= {"bands": list(map(_band, solutions)), "fingerprint": job.fingerprint}
        record["solutions"] = [path.name for path in paths]
        save(record)

    reading = {key: job.options[key] for key in _READING if key in job.options}
    inputs, cards = (Path(path) for s in solutions for path in s.inputs), reading.get("cards")
    pulsars = [p for p in inputs if open_archive(p, make_reading(cards)).kind == "pulsar"]
    folder = job.output / "calibrated"
    targets = [folder / path.name.removesuffix(".gz") for path in pulsars]
    if waiting := [path for path, target in zip(pulsars, targets) if not target.exists()]:
        apply(solutions, waiting, folder, overwrite=True, **reading)
    record["outcome"] = "incomplete" if record["message"] else "ok"
    record["calibrated"] = [f"calibrated/{target.name}" for target in targets]
    save(record)
    return record


def _band(solution: Solution) -> dict[str, Any]:
    """Medians over the band."""
    shown = describe_solution(solution)
    row = {"epoch": solution.epoch, "frequency": float(np.mean(solution.frequency))}
    row |= {key: shown[key] for key in ("channels", "valid_channels", "reduced_chi_squared")}
    for name in response_names(solution):
        if name in shown["parameters"]:
            row[name] = shown["parameters"][name]["median"]
            row[f"{name}_error"] = shown["parameters"][name]["median_error"]
    return row
