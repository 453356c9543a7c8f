"""Deadlines, and Ctrl-C as a deadline that has just passed."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass
class _Flag:
    raised: bool = False


@dataclass(frozen=True)
class Clock:
    """When to stop. It travels to a worker as the time that is left, as two machines' clocks may differ."""

    deadline: float = math.inf
    _interrupt: _Flag = field(default_factory=_Flag)
    _halt: _Flag = field(default_factory=_Flag)

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_seconds, (self.remaining,)

    @property
    def interrupted(self) -> bool:
        return self._interrupt.raised

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted or self._halt.raised else max(self.deadline - time.time(), 0.0)

    @property
    def expired(self) -> bool:
        return self.remaining <= 0

    def within(self, seconds: float | None) -> Clock:
        """This clock, but stopping after `seconds` at the latest."""
        return self if seconds is None else replace(self, deadline=min(self.deadline, time.time() + seconds))

    def share(self, fraction: float) -> Clock:
        """This clock, but stopping once `fraction` of what remains has passed."""
        return self.within(self.remaining * fraction)

    def branch(self) -> Clock:
        """This clock, but with a `halt` of its own."""
        return replace(self, _halt=_Flag())

    def halt(self) -> None:
        """Run out this clock now, and all that were made from it in this process."""
        self._halt.raised = True

    def interrupt(self) -> None:
        """Take in a Ctrl-C that a solver has caught."""
        self._interrupt.raised = True

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Let the first Ctrl-C run out this clock and all made from it. A second one interrupts as usual."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return

        def handle(*_: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupt()

        previous = signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)


def _in_seconds(seconds: float) -> Clock:
    return Clock().within(seconds)
