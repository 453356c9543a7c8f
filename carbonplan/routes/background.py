"""Tasks that run beside the search on a spare core or, without one, once they are waited for."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

from carbonplan.clock import Clock

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class _Task:
    solve: Callable[[Clock], Any]
    on_answer: Callable[[Any], None]
    clock: Clock
    future: Future[Any] | None


class Background:
    """Runs tasks in order. Their answers are passed on in the caller's thread, by `collect`."""

    def __init__(self, has_spare_core: bool) -> None:
        self._thread = ThreadPoolExecutor(1) if has_spare_core else None
        self._tasks: list[_Task] = []

    def submit(self, solve: Callable[[Clock], Any], on_answer: Callable[[Any], None], clock: Clock) -> None:
        own = clock.branch()
        future = None if self._thread is None else self._thread.submit(solve, own)
        self._tasks.append(_Task(solve, on_answer, own, future))

    def collect(self, clock: Clock | None = None, first_only: bool = False) -> None:
        """Pass on the answers that are ready, and wait for the others as long as `clock` allows."""
        while self._tasks:
            task = self._tasks[0]
            if task.future is None:
                if clock is None:
                    return
                answer = task.solve(clock)
            else:
                while clock is not None and not clock.expired and not task.future.done():
                    wait([task.future], _POLL_SECONDS)
                if not task.future.done():
                    return
                answer = task.future.result()
            del self._tasks[0]
            task.on_answer(answer)
            if first_only:
                return

    def stop(self) -> None:
        for task in self._tasks:
            task.clock.halt()
        if self._thread is not None:
            self._thread.shutdown()
