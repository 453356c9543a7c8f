"""What the algorithms need of an LP and MILP solver, and what they do not take on its word."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.program import Program
from carbonplan.solvers.certificate import dual_bound, proves_infeasible

Outcome = Literal["optimal", "infeasible", "unbounded", "stopped", "failed"]

# A cost scale may be this many times the cost of what a solution uses, before the solve is repeated on that scale.
_COARSEST = 64

# Simplex iterations for each row and column, and to spare. A solve that needs more is going round in circles.
_PIVOTS, _SPARE_PIVOTS = 20, 5000
# The gap of an LP whose solution is to be a plan. An interior point leaves a trace of everything running.
EXACT_GAP = 1e-8


@dataclass(frozen=True)
class Solution:
    """A solver's answer. `x` is given only if it is feasible, and `bound` is valid whatever the outcome."""

    outcome: Outcome
    x: Array | None = None
    objective: float = np.inf
    bound: float = -np.inf
    duals: Array | None = None  # of an LP: the objective's slope in each row's limit
    cause: str = ""  # of a failure, where the solver gives one
    nodes: int = 0  # of branch and bound

    @classmethod
    def infeasible(cls) -> Solution:
        return cls("infeasible", bound=np.inf)


class Session(ABC):
    """One solver instance, which keeps its basis from one solve to the next."""

    program: Program
    scale: float
    nodes = 0  # of branch and bound, in all its solves

    def load(self, program: Program, scale: float | None = None, basis: Any = None) -> None:
        """Replace the program. If it extends the last one's rows, or has its shape, the basis is kept.

        A `scale` is the typical cost, and a `basis` is that of any session on a program of this shape.
        """
        ends = {end: getattr(program, end).copy() for end in ("row_lower", "row_upper")}
        self.program, self.scale = replace(program, **ends), scale or cost_scale(program.cost)
        self._load(basis)

    def loaded(self, program: Program, scale: float | None = None, basis: Any = None) -> Session:
        """This session, after `load`."""
        self.load(program, scale, basis)
        return self

    def minimise(self, cost: Array, clock: Clock) -> Solution:
        """Solve the LP again for a `cost` whose entries are of one size. Only an optimum has a bound."""
        self.program, self.scale = replace(self.program, cost=cost, offset=0.0), max(abs(cost).max(), 1e-12)
        self._pass_cost()
        return self._certified(self.guess(clock))

    def set_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None:
        self.program.row_lower[rows], self.program.row_upper[rows] = lower, upper
        self._pass_row_bounds(rows, lower, upper)

    def guess(self, clock: Clock, gap: float = 1e-6, node_limit: int | None = None) -> Solution:
        """Solve without a bound; a MILP to the relative `gap`, in at most `node_limit` nodes."""
        return Solution("stopped") if clock.expired else replace(self._solve(clock, gap, node_limit), bound=-np.inf)

    def solve(self, clock: Clock, gap: float = 1e-6, node_limit: int | None = None) -> Solution:
        """As `guess`, with a bound. An LP's is worked out from its duals, so that no tolerance can raise it."""
        if clock.expired:
            return Solution("stopped")
        solution = self._solve(clock, gap, node_limit)
        if solution.x is not None and _COARSEST * (used := _used_scale(self.program.cost, solution.x)) < self.scale:
            self.scale = used
            self._pass_cost()
            finer = self._solve(clock, gap, node_limit)
            if finer.x is None:
                return replace(solution, outcome="stopped", bound=-np.inf)
            solution = finer
        if self.branches:
            return solution
        if solution.outcome == "infeasible":
            return solution if proves_infeasible(self.program, self._ray(clock)) else Solution("infeasible")
        return self._certified(solution)

    def _certified(self, solution: Solution) -> Solution:
        if solution.x is None:
            return solution
        duals = self.duals()
        return replace(solution, bound=dual_bound(self.program, duals, solution.x), duals=duals)

    @property
    def branches(self) -> bool:
        """Whether the solver must branch, so that its bound has no duals to show for it."""
        return bool(self.program.integer.any())

    @property
    def most_pivots(self) -> int:
        return min(_PIVOTS * (self.program.rows + self.program.columns) + _SPARE_PIVOTS, 2**31 - 1)

    @abstractmethod
    def basis(self) -> Any:
        """The present basis, for `load`."""

    @abstractmethod
    def start_from(self, x: Array) -> None:
        """Offer `x` as the start of the next solve, in place of any basis. It need not be feasible."""

    @abstractmethod
    def duals(self) -> Array:
        """The last LP's row duals."""

    @abstractmethod
    def solve_interior(self, program: Program, clock: Clock, gap: float, for_bound: bool = False) -> Solution:
        """Solve a large program without integers from cold, by an interior point method, to a relative `gap`.

        If it is only `for_bound`, which rests on the duals, the solution may miss its rows a little.
        """

    @abstractmethod
    def solve_quadratic(self, program: Program, hessian: sp.sparray | None, gap: float, iterations: int) -> Solution:
        """Solve a well-scaled program with ``x @ hessian @ x / 2`` added to its cost, by an interior point method.

        Whatever the outcome, the solution has the last iterate and its duals. Nothing is proved.
        """

    @abstractmethod
    def _load(self, basis: Any) -> None: ...

    @abstractmethod
    def _pass_cost(self) -> None: ...

    @abstractmethod
    def _pass_row_bounds(self, rows: Array, lower: Array, upper: Array) -> None: ...

    @abstractmethod
    def _solve(self, clock: Clock, gap: float, node_limit: int | None) -> Solution: ...

    @abstractmethod
    def _ray(self, clock: Clock) -> Array | None:
        """Row multipliers that show the last LP to be infeasible."""


Backend = Callable[[], Session]


def meets_rows(program: Program, x: Array, gap: float) -> bool:
    """Whether `x` is as accurate as a solution to `gap` should be. One to `EXACT_GAP` must do for a plan."""
    return not program.broken_rows(x, looser=1.0 if gap <= EXACT_GAP else max(gap / EXACT_GAP, 1e3)).any()


def cost_scale(cost: Array) -> float:
    """A power of two near the typical cost. Solver tolerances are absolute, and yearly costs run to billions.

    A penalty on every bus may be most of the costs, so each order of magnitude also gets one vote.
    """
    used = abs(cost[cost != 0])
    return min(float(2 ** np.round(np.log2(np.median(used)))), 1024 * middle_order(cost)) if len(used) else 1.0


def middle_order(cost: Array) -> float:
    """The median of the powers of two that occur among the costs."""
    powers = np.log2(abs(cost[cost != 0]))
    orders = np.unique(powers[powers > powers.max(initial=-np.inf) - 44].round())  # the rest is rounding
    return float(2 ** orders[(len(orders) - 1) // 2]) if len(orders) else 1.0


def _used_scale(cost: Array, x: Array) -> float:
    """A power of two near the mean cost of what `x` uses; infinite if it uses nothing that has one."""
    spent, amount = abs(cost) @ abs(x), abs(x[cost != 0]).sum()
    if amount < 1e-6:
        return np.inf
    return float(2 ** np.round(np.log2(max(spent / amount, 1e-12 * abs(cost).max()))))
