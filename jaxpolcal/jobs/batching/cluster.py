"""Runs the jobs of a batch on a Dask cluster."""

from collections.abc import Iterator, Sequence

from jaxpolcal.errors import CalibrationError
from jaxpolcal.jobs.batching.outcome import Job, Outcome
from jaxpolcal.jobs.batching.worker import run_job

_CONNECTING = 15  # seconds: a scheduler that is still starting answers well within this


def on_cluster(jobs: Sequence[Job], scheduler: str) -> Iterator[Outcome]:
    """Outcomes as they finish. Dask gives the runs of a worker that dies to another."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise CalibrationError("--scheduler needs jaxpolcal's `dask` extra") from None
    try:
        client = Client(scheduler, timeout=_CONNECTING)
    except (OSError, ValueError) as error:
        raise CalibrationError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        futures = {client.submit(run_job, job, on_worker=True, pure=False): job for job in jobs}
        for future in as_completed(futures):
            try:
                yield future.result()
            except KilledWorker:
                yield Outcome(
                    futures[future].name,
                    "failed",
                    "every worker that tried it died; is memory short?",
                )
            except Exception as error:
                yield Outcome(futures[future].name, "failed", f"{type(error).__name__}: {error}")
