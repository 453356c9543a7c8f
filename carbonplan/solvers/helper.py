"""The process in which an interior point library runs. It lets a clock stop the solver, and threads solve at once."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

from carbonplan.clock import Clock
from carbonplan.errors import SolverError
from carbonplan.parallel import single_threaded

_POLL_SECONDS = 0.1


class _Helper:
    def __init__(self) -> None:
        # The script dies with the thread that started it, so that thread must be its own.
        self._thread, self._log = ThreadPoolExecutor(1), tempfile.TemporaryFile()  # noqa: SIM115
        command, pipe = [sys.executable, "-P", str(Path(__file__).with_name("barrier.py"))], subprocess.PIPE
        streams: dict[str, Any] = {"stdin": pipe, "stdout": pipe, "stderr": self._log, "env": single_threaded()}
        self._process: Any = self._thread.submit(lambda: subprocess.Popen(command, **streams)).result()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def ask(self, request: list[Any], clock: Clock) -> Any:
        answer = self._thread.submit(self._exchange, request)
        while not answer.done() and not clock.expired:
            wait([answer], min(_POLL_SECONDS, clock.remaining))
        if not answer.done():
            return None
        if answer.exception() is not None:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)  # for its last words
            self._log.seek(0)
            said = self._log.read().decode(errors="replace").splitlines()
            cause = said[-1] if said else "it was killed, perhaps for want of memory"
            raise SolverError(f"the interior point solver ended early: {cause}")
        return answer.result()

    def _exchange(self, request: list[Any]) -> Any:
        pickle.dump(request, self._process.stdin, pickle.HIGHEST_PROTOCOL)
        self._process.stdin.flush()
        request.clear()  # a year's matrix should not be held twice while it is solved
        return pickle.load(self._process.stdout)

    def close(self) -> None:
        self._process.kill()
        self._thread.shutdown()
        with suppress(OSError):
            self._process.__exit__(None, None, None)
        self._log.close()


# Starting a process takes several times as long as a small solve.
_IDLE: list[_Helper] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_IDLE.clear)


def ask(request: list[Any], clock: Clock, keep: bool) -> Any:
    """`barrier.solve(*request)`, or None if the clock stops first. Unless `keep`, the process hands back its memory."""
    helper, answer = _take() or _Helper(), None
    try:
        answer = helper.ask(request, clock)
    finally:
        if keep and answer is not None:
            _IDLE.append(helper)
        else:
            helper.close()
    return answer


def dismiss_helpers() -> None:
    """End the processes that wait for work."""
    while (helper := _take()) is not None:
        helper.close()


def _take() -> _Helper | None:
    with suppress(IndexError):
        while not (helper := _IDLE.pop()).alive:
            helper.close()
        return helper
    return None
