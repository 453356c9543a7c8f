"""Every child process that carbonplan starts: the workers of a pool, and those in which an interior point method runs.

A child and its parent hold the two ends of one pipe, so each sees at once when the other has gone. None outlives this
process. One that cannot start or dies raises `Lost`, and its owner does the work another way.
"""

from __future__ import annotations

import ctypes
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from importlib import import_module
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection
from multiprocessing.util import Finalize
from queue import SimpleQueue
from typing import Any

import cloudpickle

from carbonplan.errors import CarbonplanError, cause_of

_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), "1")
_PR_SET_PDEATHSIG = 1
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # on Windows the second cannot be caught


class Lost(CarbonplanError):
    """A child process cannot answer."""


def cores() -> int:
    """The cores that this process may use, within any quota of its container."""
    import loky

    return int(loky.cpu_count())


def may_have_children() -> bool:
    """A daemonic process, such as a worker of `multiprocessing.Pool`, may not."""
    return not multiprocessing.current_process().daemon


class Child:
    """A process on one core that answers calls in turn. It starts at once, and imports `module`.

    It is loky's, which does not run the user's script again, so that needs no ``__main__`` guard. loky's executor is
    not used: it waits for ever on half an answer, and needs semaphores to start and psutil to kill.
    """

    def __init__(self, module: str) -> None:
        from loky.backend.process import LokyProcess

        try:
            self._pipe, theirs = multiprocessing.Pipe()
            with theirs:
                self._process = LokyProcess(target=_serve, args=(theirs, module), env=_ENVIRONMENT)
                _starter(os.getpid()).submit(self._process.start).result()
        except Exception as error:  # no room for another process, file or thread
            raise _lost("cannot be started", error) from None
        self._sender, self._receiver = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._kill = Finalize(self, _kill, (self._process,), exitpriority=0)  # or Python would wait for it on exit

    def submit(self, call: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """The future answer of ``call(*arguments)``. What the child logs meanwhile is logged here."""
        try:
            return self._receiver.submit(self._receive, self._sender.submit(self._send, call, arguments))
        except RuntimeError as error:
            raise _lost("cannot be reached", error) from None

    def alive(self) -> bool:
        return bool(self._process.is_alive())

    def close(self) -> None:
        self._kill()
        self._sender.shutdown()
        self._receiver.shutdown()
        self._pipe.close()

    def _send(self, *request: Any) -> None:
        self._pipe.send_bytes(cloudpickle.dumps(request))

    def _receive(self, sent: Future[None]) -> Any:
        try:
            sent.result()
            answer, error, records = pickle.loads(self._pipe.recv_bytes())
        except (EOFError, OSError):
            raise Lost("A worker process died") from None
        except Exception as failure:
            raise _lost("cannot be reached", failure) from None
        for record in records:
            if (logger := logging.getLogger(record.name)).isEnabledFor(record.levelno):
                logger.handle(record)
        if error is not None:
            raise error
        return answer


def _lost(what: str, error: Exception) -> Lost:
    return Lost(f"A worker process {what} ({cause_of(error)})")


@cache
def _starter(process: int) -> ThreadPoolExecutor:
    """Linux ends a child with the thread that started it, so one thread that lasts starts them all."""
    return ThreadPoolExecutor(1)


def _kill(process: Any) -> None:
    if process.is_alive():
        with suppress(OSError):
            os.kill(process.pid, _KILL)
    process.join()


def _serve(pipe: Connection, module: str) -> None:
    """A child's whole life. Each answer is the call's value, its exception and what it logged."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's
    warnings.simplefilter("ignore", FutureWarning)  # PyPSA's, as it unpickles a network
    if sys.platform == "linux":  # which works even while a solver holds Python's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    requests, log = SimpleQueue[bytes](), SimpleQueue[logging.LogRecord]()
    threading.Thread(target=_listen, args=(pipe, requests), daemon=True).start()
    logging.getLogger("carbonplan").addHandler(QueueHandler(log))
    logging.getLogger("carbonplan").propagate = False
    import_module(module)
    while True:
        pipe.send_bytes(cloudpickle.dumps((*_outcome(requests.get()), [log.get() for _ in range(log.qsize())])))


def _listen(pipe: Connection, requests: SimpleQueue[bytes]) -> None:
    try:
        while True:
            requests.put(pipe.recv_bytes())
    finally:  # the parent has gone
        os._exit(1)


def _outcome(request: bytes) -> tuple[Any, BaseException | None]:
    try:
        call, arguments = pickle.loads(request)
    except Exception as error:
        return None, _lost("cannot read its task", error)
    try:
        return call(*arguments), None
    except BaseException as error:
        error.add_note(f"In a worker process:\n{traceback.format_exc()}")
        return None, error
