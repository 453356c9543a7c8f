"""Tells the user's `progress` function where a run stands, also while one long step keeps it busy."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from carbonplan.results.result import Progress

# Seconds of silence after which the last news is repeated.
SILENCE = 4.0


class ProgressReporter:
    """Passes on each change, one call at a time. What the listener raises ends the run."""

    def __init__(self, listener: Callable[[Progress], None] | None, started: float) -> None:
        self._listener, self._started, self._lock = listener, started, threading.RLock()
        self._now = Progress("search", 0.0, None, None, "building the model")
        self._first = started, 0  # the time and the count at which the present step was first heard of
        self._error: BaseException | None = None

    @property
    def aborted(self) -> bool:
        return self._error is not None

    def report(self, **changes: Any) -> Progress:
        with self._lock:
            if self._error is not None:
                raise self._error
            counts: dict[str, Any] = {"done": 0, "total": 0, "remaining": None} if "step" in changes else {}
            self._now = replace(self._now, seconds=time.time() - self._started, **counts | changes)
            if self._listener is not None:
                try:
                    self._listener(self._now)
                except Exception as error:
                    self._error = error
                    raise
            return self._now

    def step(self, step: str, done: int, total: int) -> None:
        """Move on to `step`, or further within it. Once a tenth of it has been timed, estimate the seconds left."""
        if step != self._now.step or done < self._now.done:
            self._first = time.time(), done
        seconds, timed = time.time() - self._first[0], done - self._first[1]
        remaining = seconds * (total - done) / timed if timed and timed >= total / 10 else None
        self.report(step=step, done=done, total=total, remaining=remaining)

    @contextmanager
    def repeating(self) -> Iterator[None]:
        """Break any silence, from a thread of its own."""
        over = threading.Event()

        def repeat() -> None:
            while not over.wait(SILENCE / 4):
                if time.time() - self._started - self._now.seconds > SILENCE:
                    with suppress(Exception):  # it is raised again at the run's next word
                        self.report()

        thread = threading.Thread(target=repeat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()
