"""Runs the jobs of a batch on a Dask cluster."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from queue import Empty, SimpleQueue
from typing import Any

from jaxpolcal import __version__
from jaxpolcal.errors import CalibrationError
from jaxpolcal.jobs.batching.outcome import Job, Outcome
from jaxpolcal.jobs.process import prepare_worker

log = logging.getLogger(__name__)

NO_WORKER = "no worker was left"

_CONNECTING = 15  # seconds: a scheduler that is still starting answers well within this
_POLL, _REMINDER = 1, 300  # seconds between looks at the workers, and between reports
_PATIENCE = 60  # seconds without any worker, in which Dask restarts one that has died
_TIMEOUT = "distributed.scheduler.no-workers-timeout"  # Dask's own setting, which replaces that


def on_cluster(work: Callable[[Any], Outcome], jobs: Sequence, scheduler: str) -> Iterator[Outcome]:
    """Outcomes as they finish. Dask gives the runs of a worker that dies to another."""
    with _connect(scheduler) as client:
        left = {client.submit(_on_a_worker, work, job, pure=False): job for job in jobs}
        finished: SimpleQueue = SimpleQueue()
        for future in left:
            future.add_done_callback(finished.put)
        workers = _Workers(client)
        while left and workers.remain(f"{len(jobs) - len(left)} of {len(jobs)} run(s) done"):
            with contextlib.suppress(Empty):
                future = finished.get(timeout=_POLL)
                yield _outcome(future, left.pop(future))
        if left:
            log.error(
                f"no worker is left at {scheduler}, so {len(left)} run(s) were not done. Did the "
                "workers reach their wall time? Start more, and give the same command to resume"
            )
        yield from (Outcome(job.name, "failed", NO_WORKER) for job in left.values())


def _on_a_worker(work: Callable[[Any], Outcome], job: Any) -> Outcome:
    prepare_worker()
    return work(job)


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise CalibrationError("--scheduler needs jaxpolcal's `dask` extra") from None
    try:
        return Client(scheduler, timeout=_CONNECTING)
    except (OSError, ValueError) as error:
        raise CalibrationError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error


def _outcome(future: Any, job: Job) -> Outcome:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        reason = "every worker that tried it died; is memory or wall time short?"
    except CancelledError:
        reason = "the scheduler has stopped, or cancelled it"
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
    return Outcome(job.name, "failed", reason)


class _Workers:
    """Reports on them as they come and go."""

    def __init__(self, client: Any):
        from dask import config, utils

        self._client, self._timeout = client, utils.parse_timedelta(config.get(_TIMEOUT, None))
        self._present: set[str] = set()
        self._any_came, self._last_seen, self._reported = False, time.monotonic(), -float("inf")

    def remain(self, progress: str) -> bool:
        """The first may have a long wait in a queue, so only Dask's setting limits that."""
        now = time.monotonic()
        try:
            present = set(self._client.nthreads())
        except (OSError, RuntimeError, CancelledError):  # the scheduler itself has gone
            present, self._any_came = set(), True
        if present != self._present or now > self._reported + _REMINDER:
            count = f"{len(present)} worker(s)" if present else "waiting for a worker"
            log.info(f"{progress}; {count}")
            self._name_other_versions(present - self._present)
            self._present, self._reported = present, now
        if present:
            self._any_came, self._last_seen = True, now
        patience = self._timeout or (_PATIENCE if self._any_came else float("inf"))
        return now < self._last_seen + patience

    def _name_other_versions(self, new: set[str]) -> None:
        def version() -> str | None:  # which is sent whole, so that any worker can run it
            try:
                import jaxpolcal
            except ImportError:
                return None
            return jaxpolcal.__version__

        found = self._client.run(version, workers=sorted(new), on_error="ignore") if new else {}
        for address, other in found.items():
            if other != __version__:
                has = f"jaxpolcal {other}" if other else "no jaxpolcal"
                log.warning(f"the worker at {address} has {has}, and this is {__version__}")
