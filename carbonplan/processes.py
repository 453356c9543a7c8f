"""Every child process that carbonplan starts: the workers of a pool, and those in which an interior point method runs.

None outlives this process, however that ends. One that dies raises `Lost`, and its owner does the work another way.
"""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from functools import cache
from importlib import import_module
from typing import Any

Lost = BrokenExecutor

_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), "1")
_ENVIRONMENT["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"  # or loky takes what a worker keeps for a leak, and restarts it
_PR_SET_PDEATHSIG = 1


def cores() -> int:
    """The cores that this process may use, within any quota of its container."""
    import loky

    return int(loky.cpu_count())


def may_have_children() -> bool:
    """A daemonic process, such as a worker of `multiprocessing.Pool`, may not."""
    return not multiprocessing.current_process().daemon


class Child:
    """A process on one core that answers calls in turn. It starts at once, and imports `module`.

    It is loky's, which does not run the user's script again, so that needs no ``__main__`` guard.
    """

    def __init__(self, module: str) -> None:
        import loky

        self._executor = loky.ProcessPoolExecutor(1, env=_ENVIRONMENT, initializer=_adopt, initargs=(os.getpid(),))
        try:
            _starter(os.getpid()).submit(self._executor.submit, _load, module).result()
        except OSError as error:  # no room for another process
            raise Lost(error) from None

    def submit(self, call: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._executor.submit(call, *arguments)

    def alive(self) -> bool:
        try:
            return self.submit(os.getpid).exception() is None
        except Lost:
            return False

    def close(self) -> None:
        self._executor.shutdown(wait=True, kill_workers=True)


@cache
def _starter(process: int) -> ThreadPoolExecutor:
    """Linux ends a child with the thread that started it, so one thread that lasts starts them all."""
    return ThreadPoolExecutor(1)


def _load(module: str) -> None:
    import_module(module)


def _adopt(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's
    warnings.simplefilter("ignore", FutureWarning)  # PyPSA's, as it unpickles a network
    if sys.platform == "linux":  # which works even while a solver holds Python's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
