"""Reads tracks ahead of the fit, and keeps what memory allows for a later pass."""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager

from jaxpolcal.model.measurements import Track
from jaxpolcal.observing.run import Run

_BUDGET = 300e6  # bytes


class Prefetcher:
    def __init__(self) -> None:
        self._kept: dict[tuple, Future[tuple[Track, ...]]] = {}
        self._lock, self._bytes = threading.Lock(), 0

    def tracks(self, run: Run, channels: slice) -> tuple[Track, ...]:
        key, mine = (run.tracks, channels.start, channels.stop), Future[tuple[Track, ...]]()
        size = sum(16 * len(t.times) * t.size for t in run.tracks) * len(run.frequency[channels])
        with self._lock:
            if key not in self._kept and self._bytes < _BUDGET:
                self._kept[key], self._bytes = mine, self._bytes + size
            future = self._kept.get(key, mine)
        if future is mine:
            try:
                mine.set_result(tuple(source.track(channels) for source in run.tracks))
            except BaseException as error:
                mine.set_exception(error)
        return future.result()

    @contextmanager
    def ahead(self, parts: Iterable[tuple[Run, slice]]) -> Iterator[None]:
        """Reads in the background, which keeps a core busy while the fit is being compiled."""
        stop = threading.Event()

        def read() -> None:
            for part in parts:
                if stop.is_set() or self._bytes >= _BUDGET:
                    return
                try:
                    self.tracks(*part)
                except Exception:  # raised again when the fit asks for these channels
                    return

        thread = threading.Thread(target=read)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
