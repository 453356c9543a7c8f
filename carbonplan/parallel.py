"""Where independent tasks run: in threads, in local processes or on a Dask cluster."""

from __future__ import annotations

import logging
import pickle
import time
import zlib
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, as_completed, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, Generic, TypeVar, cast
from uuid import uuid4

from carbonplan.clock import Clock
from carbonplan.errors import InputError, cause_of, import_extra
from carbonplan.processes import Child, Lost, cores, may_have_children

logger = logging.getLogger(__name__)

Answer = TypeVar("Answer")
Part = TypeVar("Part")
Done = Callable[[int, Any], None]
Answers = Generator[tuple[int, Any]]

# Seconds to wait for a scheduler, or for its first worker; for a task past the deadline; and between looks.
_CONNECT_SECONDS, _GRACE_SECONDS, _POLL_SECONDS = 10.0, 3.0, 0.2

# Seconds without a reply after which a cluster is taken to be gone. A solver may keep a worker from replying.
_SILENT_SECONDS = 120.0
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


class Packed(Generic[Part]):
    """A part that waits compressed. The windows of a horizon take a tenth of the memory that way."""

    def __init__(self, part: Part) -> None:
        self._bytes = zlib.compress(pickle.dumps(part), 1)

    def unpacked(self) -> Part:
        return cast(Part, pickle.loads(zlib.decompress(self._bytes)))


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
        if not self._lost and not self.clock.expired:
            with closing(self._dispatch(dict(tasks), parts)) as answers:
                for at, answer in answers:
                    del tasks[at]
                    done(at, answer)
        super()._run(tasks, parts, done)

    def _give_up(self, cause: str) -> None:
        self._lost = True
        logger.warning("%s; the work goes on in this process", cause)

    def _overdue(self) -> bool:
        return self.clock.interrupted or time.time() > self.clock.deadline + _GRACE_SECONDS

    def _dispatch(self, waiting: dict[int, Any], parts: Parts[Any] | None) -> Answers:
        """Hand out the tasks and yield their positions and answers, until they are overdue or the workers are lost."""
        raise NotImplementedError


class _Processes(_Remote):
    def __init__(self, workers: int, clock: Clock, stack: ExitStack, tidy: Callable[[], None] | None) -> None:
        self.workers, self.clock, self._each = workers, clock, list[Child]()
        stack.callback(self._close)
        if tidy is not None:
            stack.callback(self._leave, tidy)
        try:
            for _ in range(workers):
                self._each.append(Child("carbonplan.search.search"))
        except Lost as error:
            self._give_up(str(error))

    def _give_up(self, cause: str) -> None:
        self._close()  # this process now needs their files and their memory
        super()._give_up(cause)

    def _close(self) -> None:
        while self._each:
            self._each.pop().close()

    def _leave(self, tidy: Callable[[], None]) -> None:
        with suppress(Lost):
            wait([child.submit(tidy) for child in self._each], _POLL_SECONDS if self._overdue() else _GRACE_SECONDS)

    def forget(self, parts: Parts[Any]) -> None:
        super().forget(parts)
        with suppress(Lost):
            for child in self._each:
                child.submit(_forget, parts.name)

    def _dispatch(self, waiting: dict[int, Any], parts: Parts[Any] | None) -> Answers:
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
                    yield running.pop(future)[1], future.result()
        except Lost as error:
            self._give_up(str(error))

    def _submit(self, worker: int, task: Any, parts: Parts[Any] | None, at: int) -> Future[Any]:
        if parts is None:
            return self._each[worker].submit(task)
        part = None if at in parts.homes else parts.make(at)
        parts.homes[at] = worker
        return self._each[worker].submit(_with_kept, task, (parts.name, at), part)


def _with_kept(task: Any, key: tuple[str, int], part: Any) -> Any:
    if _KEPT.setdefault(key, part) is None:
        raise Lost("A worker process lacks its part of the problem")
    return task(_KEPT[key])


def _forget(name: str) -> None:
    for key in [key for key in _KEPT if key[0] == name]:
        del _KEPT[key]


class _Cluster(_Remote):
    """Whatever fails on a cluster is done here, where an error of the task's own shows again."""

    def __init__(self, address: str, clock: Clock, stack: ExitStack, tidy: Callable[[], None] | None) -> None:
        self._dask, self.clock, self._address = import_extra("distributed", "dask"), clock, address
        try:
            self._client = self._dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            stack.callback(self._leave, tidy)
            self.workers = max(self._threads(), 1)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address!r}: {error}") from None

    def _leave(self, tidy: Callable[[], None] | None) -> None:
        """A cluster that has gone must not take the result with it."""
        if tidy is not None and not self._lost:
            with suppress(Exception):
                self._call(_GRACE_SECONDS, self._client.run, tidy, on_error="ignore")
        with suppress(Exception):
            self._client.close(_GRACE_SECONDS)

    def _call(self, seconds: float, method: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        """What a `method` of the client gives, which by itself would wait for ever."""
        return self._client.sync(method, *arguments, **named, callback_timeout=seconds)

    @property
    def _patience(self) -> float:
        return min(_SILENT_SECONDS, self.clock.remaining + _GRACE_SECONDS)

    def _threads(self) -> int:
        return int(sum(self._call(self._patience, self._client.nthreads).values()))

    def _dispatch(self, waiting: dict[int, Any], parts: Parts[Any] | None) -> Answers:
        running: dict[Any, int] = {}
        staffed = time.time()
        try:
            while (waiting or running) and not self._overdue():
                if threads := self._threads():
                    staffed = time.time()
                elif time.time() - staffed > min(_CONNECT_SECONDS, self.clock.remaining / 4):
                    self._give_up(f"The Dask cluster at {self._address} has no workers")
                    return
                for at in list(waiting)[: max(3 * threads - len(running), 0)]:
                    running[self._submit(waiting.pop(at), parts, at)] = at
                if not running:
                    time.sleep(_POLL_SECONDS)
                    continue
                with suppress(TimeoutError), self._client.as_current():
                    self._dask.wait(list(running), _POLL_SECONDS, "FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    yield running.pop(future), self._call(self._patience, self._client.gather, future)
        except (Exception, self._dask.client.CancelledError) as error:
            cause = cause_of(error).partition("\n")[0]
            self._give_up(
                f"The Dask cluster at {self._address} failed ({cause}). Its scheduler and its workers must be running, "
                "each with this version of carbonplan"
            )
        finally:
            for future in running:
                future.release()

    def _submit(self, task: Any, parts: Parts[Any] | None, at: int) -> Any:
        if parts is None:
            return self._client.submit(task, pure=False)
        if at not in parts.homes:  # as the result of a task, which the scheduler makes again if its worker dies
            parts.homes[at] = self._client.submit(partial(_same, parts.make(at)), pure=False)
        return self._client.submit(task, parts.homes[at], pure=False)


def _same(part: Any) -> Any:
    return part
