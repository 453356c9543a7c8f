"""Solve a program with quadratic costs and either-or conditions, on a solver that knows neither."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.problem import TAKEN_MW, Either
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Session, Solution
from carbonplan.solvers.clock import Clock

_FIRST_TANGENTS = 9
_TANGENT_ROUNDS = 40

# MW at which the tangents of an unbounded column end.
_FAR = 1e6


def solve_convex(session: Session, program: Program, clock: Clock, gap: float, nodes: int | None = None) -> Solution:
    """Add tangents to the quadratic costs until they are exact to `gap` at the solution (Kelley's method).

    The solution's objective is its true cost, and its bound stays valid however early the clock stops.
    """
    curved = program.curvature > 0
    ends = program.lower[curved].clip(-_FAR, _FAR), program.upper[curved].clip(-_FAR, _FAR)
    points = np.linspace(*ends, _FIRST_TANGENTS)
    linear, best = program.with_tangents(points), Solution("stopped")
    for _ in range(_TANGENT_ROUNDS):
        session.load(linear)
        solution = session.solve(clock, gap, nodes)
        if solution.x is None:
            return solution if best.x is None else replace(best, outcome="stopped")
        x = solution.x[: program.columns]
        cost, bound = program.value(x), max(best.bound, solution.bound)
        best = Solution(solution.outcome, x, cost, bound) if cost <= best.objective else replace(best, bound=bound)
        if cost - solution.objective <= gap * abs(cost) + 1e-9 or not curved.any():
            break
        linear = linear.with_rows(*program.tangent_rows(x[curved][None]), np.inf)
    return best


def settle(session: Session, either: Either, rows: Array, solution: Solution, clock: Clock) -> tuple[Solution, Array]:
    """Re-solve until every either-or holds, each time closing the slack that is nearest to zero.

    `rows` are the slacks' rows in the session's program. Also gives the groups that had to be forced.
    """
    forced = np.zeros(either.groups, bool)
    while solution.x is not None:
        nearest, slack = either.least(solution.x)
        open_ = (slack > TAKEN_MW) & ~forced
        if not open_.any():
            break
        forced |= open_
        closing = nearest[open_]
        session.set_row_bounds(rows[closing], -either.constant[closing], -either.constant[closing])
        solution = session.solve(clock)
    return solution, forced
