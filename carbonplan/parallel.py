"""Where independent tasks run: in threads, in local processes or on a Dask cluster."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, as_completed, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, Generic, TypeVar
from uuid import uuid4

from carbonplan.clock import Clock
from carbonplan.errors import InputError, import_extra
from carbonplan.processes import Child, Lost, cores, may_have_children

logger = logging.getLogger(__name__)

Answer = TypeVar("Answer")
Part = TypeVar("Part")
Done = Callable[[int, Any], None]

# Seconds to wait for a scheduler, or for its first worker; for a task past the deadline; and between looks.
_CONNECT_SECONDS, _GRACE_SECONDS, _POLL_SECONDS = 10.0, 3.0, 0.2

# Tasks that wait at a worker which holds their parts, so that it need not idle between two short ones.
_QUEUED = 3

# In a worker process: the parts that it has been given.
_KEPT: dict[tuple[str, int], Any] = {}


@dataclass
class Parts(Generic[Part]):
    """So many parts that tasks use, and may change, round after round.

    Each is made when it is first needed and goes to a worker once, and its tasks follow it there.
    """

    count: int
    make: Callable[[int], Part]
    here: dict[int, Part] = field(default_factory=dict)
    homes: dict[int, Any] = field(default_factory=dict)
    name: str = field(default_factory=lambda: uuid4().hex)

    def __getitem__(self, at: int) -> Part:
        if at not in self.here:
            self.here[at] = self.make(at)
        return self.here[at]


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

    def forget(self, parts: Parts[Any]) -> None:
        """Free the memory that `parts` take. They are made again if they are needed."""
        parts.here.clear()
        parts.homes.clear()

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


@contextmanager
def open_pool(
    workers: int | None, scheduler: str | None, clock: Clock | None = None, tidy: Callable[[], None] | None = None
) -> Iterator[Pool]:
    """The cluster at `scheduler`, else `workers` local processes, else a thread for each core.

    Threads start at once and the solvers run outside Python's lock, so they suit a short solve.
    Workers are not waited for once `clock` has stopped. In the end `tidy` runs in each process.
    """
    with ExitStack() as stack:
        if tidy is not None:
            stack.callback(tidy)
        if scheduler is not None:
            yield _Cluster(scheduler, clock or Clock(), stack, tidy)
        elif workers is None:
            yield _Threads(stack)
        else:
            yield _Processes(workers, clock or Clock(), stack, tidy) if workers > 1 and may_have_children() else SERIAL


def _bound(task: Any, parts: Parts[Any] | None, at: int) -> Callable[[], Any]:
    return task if parts is None else partial(task, parts[at])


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
            self._give_up(cause)
        super()._run(tasks, parts, done)

    def _give_up(self, cause: str) -> None:
        self._lost = True
        logger.warning("%s; the work goes on in this process", cause)

    def _overdue(self) -> bool:
        return self.clock.interrupted or time.time() > self.clock.deadline + _GRACE_SECONDS

    def _dispatch(self, waiting: dict[int, Any], parts: Parts[Any] | None, deliver: Done) -> str | None:
        """Hand out the tasks until all are delivered or overdue. Gives the cause if the workers are lost."""
        raise NotImplementedError


class _Processes(_Remote):
    def __init__(self, workers: int, clock: Clock, stack: ExitStack, tidy: Callable[[], None] | None) -> None:
        self.workers, self.clock, self._each = workers, clock, []
        try:
            for _ in range(workers):
                self._each.append(Child("carbonplan.search.search"))
                stack.callback(self._each[-1].close)
        except Lost as error:
            self._give_up(f"A worker process cannot be started ({error})")
        if tidy is not None:
            stack.callback(self._leave, tidy)

    def _leave(self, tidy: Callable[[], None]) -> None:
        """A worker that is killed with children of its own leaves their locks behind, and a warning about those."""
        with suppress(Lost):
            wait([child.submit(tidy) for child in self._each], _POLL_SECONDS if self._overdue() else _GRACE_SECONDS)

    def forget(self, parts: Parts[Any]) -> None:
        super().forget(parts)
        with suppress(Lost):
            for child in self._each:
                child.submit(_forget, parts.name)

    def _dispatch(self, waiting: dict[int, Any], parts: Parts[Any] | None, deliver: Done) -> str | None:
        homes, ahead = ({}, 1) if parts is None else (parts.homes, 2)
        running: dict[Future[Any], tuple[int, int]] = {}
        try:
            while (waiting or running) and not self._overdue():
                for worker in range(self.workers):
                    load = sum(own == worker for own, _ in running.values())
                    own = (at for at in list(waiting) if homes.get(at) == worker or (at not in homes and load < ahead))
                    for at in islice(own, _QUEUED - load):
                        running[self._submit(worker, waiting.pop(at), parts, at)], load = (worker, at), load + 1
                for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    deliver(running.pop(future)[1], future.result())
        except Lost:
            return "A worker process died"
        return None

    def _submit(self, worker: int, task: Any, parts: Parts[Any] | None, at: int) -> Future[Any]:
        if parts is None:
            return self._each[worker].submit(task)
        part = None if at in parts.homes else parts.make(at)
        parts.homes[at] = worker
        return self._each[worker].submit(_with_kept, task, (parts.name, at), part)


def _with_kept(task: Any, key: tuple[str, int], part: Any) -> Any:
    if _KEPT.setdefault(key, part) is None:
        raise Lost
    return task(_KEPT[key])


def _forget(name: str) -> None:
    for key in [key for key in _KEPT if key[0] == name]:
        del _KEPT[key]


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
            parts.homes[at] = self._client.submit(partial(_same, parts.make(at)), pure=False)
        return self._client.submit(task, parts.homes[at], pure=False)


def _same(part: Any) -> Any:
    return part
