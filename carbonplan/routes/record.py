"""How a method's own solver fared, for `compare`."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from carbonplan.solvers.backend import Solution

SOLVED, TIME_LIMIT, BOUND_TIME = "solved", "time limit", "bound time"


@dataclass
class SolverRecord:
    """Why it `stopped`, its branch and bound `nodes`, and the `seconds` to ``build``, ``solve`` and ``repair``."""

    stopped: str = ""
    nodes: int | None = None
    seconds: dict[str, float] = field(default_factory=dict)

    def note(self, solution: Solution) -> None:
        """Take in the answer of a solver that branches."""
        self.stopped = {"optimal": SOLVED, "stopped": TIME_LIMIT}.get(solution.outcome, solution.outcome)
        self.nodes = solution.nodes

    def add(self, part: str, seconds: float) -> None:
        self.seconds[part] = self.seconds.get(part, 0.0) + seconds

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        began = time.time()
        yield
        self.add(part, time.time() - began)
