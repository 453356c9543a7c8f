"""Where independent tasks run: in threads, in local processes or on a Dask cluster."""

from __future__ import annotations

import logging
import os
import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, as_completed, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, TypeVar
from uuid import uuid4

from carbonplan.clock import Clock
from carbonplan.errors import InputError, import_extra

logger = logging.getLogger(__name__)

Answer = TypeVar("Answer")
Part = TypeVar("Part")
Done = Callable[[int, Any], None]

# Seconds to wait for a scheduler, or for its first worker; for a task past the deadline; and between looks.
_CONNECT_SECONDS, _GRACE_SECONDS, _POLL_SECONDS = 10.0, 3.0, 0.2

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), "1")

# In a worker process: the parts that it has been given.
_KEPT: dict[tuple[str, int], Any] = {}


@dataclass
class Parts(Generic[Part]):
    """Data that tasks use round after round. Each part goes to a worker once, and its tasks follow it there."""

    values: Sequence[Part]
    homes: dict[int, Any] = field(default_factory=dict)
    name: str = field(default_factory=lambda: uuid4().hex)


class Pool:
    """Runs tasks, which must be picklable, and calls back in this thread with each one's position and answer.

    This one runs them in turn. So do the others, with whatever their workers have failed to deliver.
    """

    workers = 1

    def run(self, tasks: Sequence[Callable[[], Any]], done: Done) -> None:
        self._run(dict(enumerate(tasks)), None, done)

    def run_on(self, parts: Parts[Part], tasks: Mapping[int, Callable[[Part], Any]], done: Done) -> None:
        """Call each task with the part at its position."""
        self._run(dict(tasks), parts, done)

    def map(self, tasks: Sequence[Callable[[], Answer]]) -> list[Answer]:
        """The tasks' answers, in their order."""
        answers: dict[int, Answer] = {}
        if len(tasks) == 1:
            return [tasks[0]()]
        self.run(tasks, answers.__setitem__)
        return [answers[position] for position in range(len(tasks))]

    def _run(self, tasks: dict[int, Any], parts: Parts[Any] | None, done: Done) -> None:
        for at, task in tasks.items():
            done(at, _bound(task, parts, at)())


SERIAL = Pool()


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def single_threaded() -> dict[str, str]:
    """The environment for a process that is to keep to one core."""
    return {**os.environ, **_ONE_THREAD}


@contextmanager
def open_pool(
    workers: int | None, scheduler: str | None, clock: Clock | None = None, tidy: Callable[[], None] | None = None
) -> Iterator[Pool]:
    """The cluster at `scheduler`, else `workers` local processes, else a thread for each core.

    Threads start at once and the solvers run outside Python's lock, so they suit a short solve.
    Workers are not waited for once `clock` has stopped. In the end `tidy` runs in each process that lives on.
    """
    with ExitStack() as stack:
        if tidy is not None:
            stack.callback(tidy)
        if scheduler is not None:
            yield _Cluster(scheduler, clock or Clock(), stack, tidy)
        elif workers is None:
            yield _Threads(stack)
        else:
            yield SERIAL if workers == 1 else _Processes(workers, clock or Clock(), stack)


def _bound(task: Any, parts: Parts[Any] | None, at: int) -> Callable[[], Any]:
    return task if parts is None else partial(task, parts.values[at])


class _Threads(Pool):
    def __init__(self, stack: ExitStack) -> None:
        self.workers = cores()
        self._threads = stack.enter_context(ThreadPoolExecutor(self.workers))

    def _run(self, tasks: dict[int, Any], parts: Parts[Any] | None, done: Done) -> None:
        futures = {self._threads.submit(_bound(task, parts, at)): at for at, task in tasks.items()}
        try:
            for future in as_completed(futures):
                done(futures[future], future.result())
        finally:
            for future in futures:
                future.cancel()


class _Remote(Pool):
    """Workers that may die, and that Ctrl-C does not reach."""

    clock: Clock
    _lost = False

    def _run(self, tasks: dict[int, Any], parts: Parts[Any] | None, done: Done) -> None:
        def deliver(at: int, answer: Any) -> None:
            del tasks[at]
            done(at, answer)

        if not self._lost and not self.clock.expired and (cause := self._dispatch(dict(tasks), parts, deliver)):
            self._lost = True
            logger.warning("%s; the work goes on in this process", cause)
        super()._run(tasks, parts, done)

    def _overdue(self) -> bool:
        return self.clock.interrupted or time.time() > self.clock.deadline + _GRACE_SECONDS

    def _dispatch(self, waiting: dict[int, Any], parts: Parts[Any] | None, deliver: Done) -> str | None:
        """Hand out the tasks until all are delivered or overdue. Gives the cause if the workers are lost."""
        raise NotImplementedError


class _Processes(_Remote):
    def __init__(self, workers: int, clock: Clock, stack: ExitStack) -> None:
        import loky

        # loky's workers do not run the user's script again, so it needs no __main__ guard. Ctrl-C is the parent's.
        deaf = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
        keeping = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}  # or it takes the parts for a leak, and restarts
        self.workers, self.clock = workers, clock
        self._each = [loky.ProcessPoolExecutor(1, env=keeping, **deaf) for _ in range(workers)]
        for process in self._each:
            stack.callback(process.shutdown, wait=True, kill_workers=True)

    def _dispatch(self, waiting: dict[int, Any], parts: Parts[Any] | None, deliver: Done) -> str | None:
        homes = {} if parts is None else parts.homes
        running: dict[Future[Any], tuple[int, int]] = {}
        try:
            while (waiting or running) and not self._overdue():
                for worker in sorted({*range(self.workers)} - {worker for worker, _ in running.values()}):
                    at = next((at for at in waiting if homes.get(at, worker) == worker), None)
                    if at is not None:
                        running[self._submit(worker, waiting.pop(at), parts, at)] = worker, at
                for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    deliver(running.pop(future)[1], future.result())
        except BrokenExecutor:
            return "A worker process died"
        return None

    def _submit(self, worker: int, task: Any, parts: Parts[Any] | None, at: int) -> Future[Any]:
        if parts is None:
            return self._each[worker].submit(task)
        part = None if at in parts.homes else parts.values[at]
        parts.homes[at] = worker
        return self._each[worker].submit(_with_kept, task, (parts.name, at), part)


def _with_kept(task: Any, key: tuple[str, int], part: Any) -> Any:
    if _KEPT.setdefault(key, part) is None:
        raise BrokenExecutor
    return task(_KEPT[key])


class _Cluster(_Remote):
    def __init__(self, address: str, clock: Clock, stack: ExitStack, tidy: Callable[[], None] | None) -> None:
        self._dask, self.clock, self._address = import_extra("distributed", "dask"), clock, address
        try:
            self._client = self._dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address!r}: {error}") from None
        stack.callback(self._leave, tidy)
        self.workers = max(sum(self._client.nthreads().values()), 1)

    def _leave(self, tidy: Callable[[], None] | None) -> None:
        with suppress(Exception), self._client:  # a cluster that has gone must not take the result with it
            if tidy is not None:
                self._client.run(tidy, on_error="ignore")

    def _dispatch(self, waiting: dict[int, Any], parts: Parts[Any] | None, deliver: Done) -> str | None:
        running: dict[Any, int] = {}
        staffed = time.time()
        try:
            while (waiting or running) and not self._overdue():
                if threads := sum(self._client.nthreads().values()):
                    staffed = time.time()
                elif time.time() - staffed > min(_CONNECT_SECONDS, self.clock.remaining / 4):
                    return f"The Dask cluster at {self._address} has no workers"
                for at in list(waiting)[: max(3 * threads - len(running), 0)]:
                    running[self._submit(waiting.pop(at), parts, at)] = at
                if not running:
                    time.sleep(_POLL_SECONDS)
                    continue
                with suppress(TimeoutError), self._client.as_current():
                    self._dask.wait(list(running), _POLL_SECONDS, "FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    deliver(running.pop(future), future.result())
        except (self._dask.KilledWorker, self._dask.client.CancelledError, self._dask.comm.CommClosedError):
            return f"The Dask cluster at {self._address} lost a task"
        finally:
            with suppress(OSError):
                self._client.cancel(list(running))
        return None

    def _submit(self, task: Any, parts: Parts[Any] | None, at: int) -> Any:
        if parts is None:
            return self._client.submit(task, pure=False)
        if at not in parts.homes:  # as the result of a task, which the scheduler makes again if its worker dies
            parts.homes[at] = self._client.submit(partial(_same, parts.values[at]), pure=False)
        return self._client.submit(task, parts.homes[at], pure=False)


def _same(part: Any) -> Any:
    return part
