"""Solves and applies one run of a batch. It can be stopped at any point, and taken up again."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from contextvars import copy_context
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxpolcal.errors import SkippedFiles
from jaxpolcal.fitting.options import OVERRIDING
from jaxpolcal.formats.archive import Archive
from jaxpolcal.formats.overrides import make_overrides
from jaxpolcal.formats.search import open_scan
from jaxpolcal.jobs.batching.outcome import Job, Outcome, earlier_outcome, failure
from jaxpolcal.jobs.batching.ownership import own_files
from jaxpolcal.jobs.batching.writing import remove_leftovers, write_calibrated, write_solutions
from jaxpolcal.parallel import in_parallel
from jaxpolcal.solution.opening import load_solution
from jaxpolcal.solution.saving import band_paths, save_solutions
from jaxpolcal.solution.solution import Solution
from jaxpolcal.solution.summary import describe_solution, response_names
from jaxpolcal.solution.verdict import judge

Solved = tuple[Outcome, list[Solution]]

RUNS_AT_ONCE = 2  # one is read while the other is fitted


def run_job(job: Job) -> Outcome:
    """Never raises for a bad run: its outcome says what happened."""
    return _second_half(job, _first_half(job))


def in_process(jobs: Sequence[Job]) -> Iterator[Outcome]:
    """The next runs are read and fitted while one is applied, so that a device is kept busy."""
    context = copy_context()  # which threads do not inherit
    solved = in_parallel(lambda x: context.copy().run(_first_half, x), jobs, most=RUNS_AT_ONCE)
    with closing(solved):
        yield from map(_second_half, jobs, solved)


def _first_half(job: Job) -> Solved:
    try:
        remove_leftovers([job.output, job.output / "calibrated"])
        return _solved(job)
    except Exception as error:
        return failure(job.name, error), []


def _second_half(job: Job, solved: Solved) -> Outcome:
    outcome, solutions = solved
    try:
        return _apply(job, outcome, solutions) if solutions else outcome
    except Exception as error:
        return failure(job.name, error)


def _solved(job: Job) -> Solved:
    from jaxpolcal.jobs.solve import solve  # which imports JAX, once the process is prepared

    if (earlier := earlier_outcome(job)) and earlier.outcome == "solved":
        model, terms = job.options.get("model"), job.options.get("terms")
        paths = [job.output / name for name in earlier.solutions]
        return earlier, [load_solution(path, model, terms=terms) for path in paths]
    skipped = []
    try:
        solutions = solve(job.folder, **job.options)
    except SkippedFiles as error:
        solutions, skipped = error.results, error.errors
    paths = band_paths(job.output / "solution.fits", [s.frequency for s in solutions])
    targets = list(_targets(job, solutions))
    outcome = Outcome(
        run=job.name,
        outcome="solved",
        message="; ".join(map(str, skipped)),
        bands=list(map(_medians, solutions)),
        fingerprint=job.fingerprint,
        solutions=[path.name for path in paths],
        digests=dict.fromkeys(targets, ""),
    )
    save = partial(save_solutions, dict(zip(paths, solutions)), overwrite=False)
    return write_solutions(job, outcome, own_files(job, targets), save), solutions


def _targets(job: Job, solutions: list[Solution]) -> dict[str, Path]:
    """Each pulsar file, by the name of its calibrated copy."""
    overrides = make_overrides(job.options.get("cards"))
    inputs = [job.folder / Path(path).name for solution in solutions for path in solution.inputs]
    scans = (open_scan(path, overrides) for path in inputs)
    pulsars = [x.path for x in scans if isinstance(x, Archive) and x.kind == "pulsar"]
    return {f"calibrated/{path.name.removesuffix('.gz')}": path for path in pulsars}


def _apply(job: Job, solved: Outcome, solutions: list[Solution]) -> Outcome:
    from jaxpolcal.jobs.apply import apply

    options = {name: job.options[name] for name in OVERRIDING if job.options.get(name)}
    return write_calibrated(
        job, solved, _targets(job, solutions), partial(apply, solutions, **options)
    )


def _medians(solution: Solution) -> dict[str, Any]:
    """A solution in one row: medians over its band."""
    shown = describe_solution(solution)
    row = {"epoch": solution.epoch, "frequency": float(np.mean(solution.frequency))}
    row |= {key: shown[key] for key in ("channels", "valid_channels", "reduced_chi_squared")}
    row |= verdict_cells(solution)
    for name in response_names(solution):
        if name in shown["parameters"]:
            row[name] = shown["parameters"][name]["median"]
            row[f"{name}_error"] = shown["parameters"][name]["median_error"]
    return row


def verdict_cells(solution: Solution) -> dict[str, Any]:
    verdict = judge(solution)
    concerns = " ".join(map(str, verdict.concerns))
    return {
        "verdict": verdict.headline,
        "response_error": verdict.response_error,
        "concerns": concerns,
    }


def with_verdicts(job: Job, outcome: Outcome) -> Outcome:
    """An outcome that was stored without its verdicts gets them from its solutions."""
    if all("verdict" in band for band in outcome.bands):
        return outcome
    cells = (verdict_cells(load_solution(job.output / name)) for name in outcome.solutions)
    return outcome._replace(bands=[band | x for band, x in zip(outcome.bands, cells)])
