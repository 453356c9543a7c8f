"""What the algorithms need of an LP and MILP solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.program import Program
from carbonplan.solvers.clock import Clock

Outcome = Literal["optimal", "infeasible", "unbounded", "stopped", "failed"]


@dataclass(frozen=True)
class Solution:
    """A solver's answer. `x` is given only if it is feasible, and `bound` is valid whatever the outcome."""

    outcome: Outcome
    x: Array | None = None
    objective: float = np.inf
    bound: float = -np.inf

    @classmethod
    def infeasible(cls) -> Solution:
        return cls("infeasible", bound=np.inf)


class Session(Protocol):
    """One solver instance, which keeps its basis from one solve to the next."""

    def load(self, program: Program) -> None:
        """Replace the program. If it extends the last one's rows, or has its shape, the basis is kept."""

    def set_cost(self, cost: Array) -> None:
        """Replace the objective, with no constant."""

    def set_column_bounds(self, columns: Array, lower: Array, upper: Array) -> None: ...

    def set_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None: ...

    def solve(self, clock: Clock, gap: float = 1e-6, nodes: int | None = None) -> Solution:
        """Solve; a MILP to the relative `gap`, in at most `nodes` nodes."""

    def duals(self) -> tuple[Array, Array]:
        """The last LP's row duals and reduced costs: the objective's slope in each limit."""


Backend = Callable[[], Session]


def cost_scale(cost: Array) -> float:
    """A power of two near the typical cost. Solver tolerances are absolute, and yearly costs run to billions."""
    used = abs(cost[cost != 0])
    return float(2 ** np.round(np.log2(np.median(used)))) if len(used) else 1.0
