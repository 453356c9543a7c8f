"""The processes in which an interior point method runs. They let a clock stop it, and threads solve at once."""

from __future__ import annotations

import os
from concurrent.futures import wait
from contextlib import suppress
from typing import Any

from carbonplan.clock import Clock
from carbonplan.errors import SolverError, cause_of
from carbonplan.processes import Child, Lost, may_have_children
from carbonplan.solvers import barrier

_POLL_SECONDS = 0.1

# Starting a process takes several times as long as a small solve.
_IDLE: list[Child] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_IDLE.clear)


def ask(request: list[Any], clock: Clock, keep: bool) -> Any:
    """`barrier.solve(*request)`, or None if the clock stops first. Unless `keep`, the process hands back its memory."""
    if (child := _take() or _start()) is None:
        return barrier.solve(*request)
    answer = None
    try:
        future = child.submit(barrier.solve, *request)
        while not future.done() and not clock.expired:
            wait([future], min(_POLL_SECONDS, clock.remaining))
        answer = future.result() if future.done() else None
    except Lost:
        raise SolverError("the interior point solver ended early: it was killed, perhaps for want of memory") from None
    except Exception as error:
        raise SolverError(f"the interior point solver ended early: {cause_of(error)}") from None
    finally:
        _IDLE.append(child) if keep and answer is not None else child.close()
    return answer


def dismiss_helpers() -> None:
    """End the processes that wait for work."""
    while (child := _take()) is not None:
        child.close()


def _start() -> Child | None:
    """A new process, if there can be one."""
    with suppress(Lost):
        return Child(barrier.__name__) if may_have_children() else None
    return None


def _take() -> Child | None:
    """A process that waits for work, and has not died meanwhile."""
    with suppress(IndexError):
        while not (child := _IDLE.pop()).alive():
            child.close()
        return child
    return None
