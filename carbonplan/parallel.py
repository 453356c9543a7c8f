"""Where independent tasks run: in threads, in local processes or on a Dask cluster."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from carbonplan.errors import InputError, import_extra

Answer = TypeVar("Answer")
Tasks = Sequence[Callable[[], Any]]

_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Pool:
    """Runs tasks, which must be picklable. `run` calls back in this thread with each one's position and answer."""

    run: Callable[[Tasks, Callable[[int, Any], None]], None]
    workers: int

    def map(self, tasks: Sequence[Callable[[], Answer]]) -> list[Answer]:
        """The tasks' answers, in their order."""
        answers: dict[int, Answer] = {}
        if len(tasks) == 1:
            return [tasks[0]()]
        self.run(tasks, answers.__setitem__)
        return [answers[position] for position in range(len(tasks))]


def _run_in_turn(tasks: Tasks, done: Callable[[int, Any], None]) -> None:
    for position, task in enumerate(tasks):
        done(position, task())


SERIAL = Pool(_run_in_turn, 1)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def open_pool(workers: int | None, scheduler: str | None) -> Iterator[Pool]:
    """The cluster at `scheduler`, else `workers` local processes, else a thread for each core.

    Threads start at once and the solvers run outside Python's lock, so they suit a single solve.
    """
    if scheduler is not None:
        with _cluster(scheduler) as pool:
            yield pool
    elif workers == 1:
        yield SERIAL
    elif workers is not None:
        with _processes(workers) as pool:
            yield pool
    else:
        with ThreadPoolExecutor(cores()) as threads:
            yield Pool(lambda tasks, done: _run_on(threads, tasks, done), cores())


def _run_on(executor: Executor, tasks: Tasks, done: Callable[[int, Any], None]) -> None:
    futures = {executor.submit(task): position for position, task in enumerate(tasks)}
    try:
        for future in as_completed(futures):
            done(futures[future], future.result())
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def _processes(workers: int) -> Iterator[Pool]:
    import dask.multiprocessing
    import loky
    from dask.callbacks import Callback

    # loky's workers do not run the user's script again, so it needs no __main__ guard. Ctrl-C is the parent's.
    single_threaded = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), "1")
    processes = loky.ProcessPoolExecutor(
        workers, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN), env=single_threaded
    )

    def run(tasks: Tasks, done: Callable[[int, Any], None]) -> None:
        graph = {("task", position): (task,) for position, task in enumerate(tasks)}
        with Callback(posttask=lambda key, answer, *_: done(key[1], answer)):
            dask.multiprocessing.get(graph, list(graph), pool=processes, chunksize=1, optimize_graph=False)

    try:
        yield Pool(run, workers)
    finally:
        processes.shutdown(wait=True, kill_workers=True)


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address!r}: {error}") from None
    with client:
        executor = client.get_executor(pure=False)
        yield Pool(lambda tasks, done: _run_on(executor, tasks, done), max(sum(client.nthreads().values()), 1))
