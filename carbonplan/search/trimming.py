"""Capacities that cost nothing, cut to what the dispatch needs. An interior point method leaves them at any size."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.program import Program
from carbonplan.search.points import Evaluator, Point
from carbonplan.solvers.backend import Backend
from carbonplan.tolerances import IDLE_MW

# Share of the total under which a capacity's cost is too small for a solver to have minded it.
_NEGLIGIBLE = 1e-6
# Shares of a tank's idle energy to keep, in turn. That energy evens out the tank's intensity, so a limit may need some.
_KEPT = (0.0, 1e-6, 1e-4, 1e-2, 1.0)


def trimmed(
    dispatch: Dispatch, components: Iterable[str], evaluator: Evaluator, plan: Point, backend: Backend
) -> Point:
    """`plan` with the least of each such capacity of the `components`, if that is as valid and no dearer."""
    program = evaluator.problem.program
    free = np.zeros(program.columns, bool)
    for component in components:
        free[dispatch.matrix(dispatch.decisions.capacity(component)[:1]).indices] = True
    free &= (program.cost >= 0) & (program.cost * plan.x <= _NEGLIGIBLE * abs(program.value(plan.x)))
    free &= ~program.integer & (plan.x > program.lower + IDLE_MW)
    if not free.any():
        return plan
    tank = dispatch.levels()[0]
    held_by_free = abs(program.matrix) @ free @ abs(program.matrix) > 0
    levels = (tank >= 0) & np.isin(tank, tank[held_by_free]) & (program.cost == 0)
    full = _least(program, plan.x, free, free, backend)
    emptied = _least(program, plan.x, free, free | levels, backend) if levels.any() else full
    for kept in _KEPT:
        point = evaluator(emptied + kept * (full - emptied), plan)
        if not plan.feasible or (point.feasible and point.cost <= plan.cost + 1e-9 * abs(plan.cost)):
            return point
    return plan


def _least(program: Program, x: Array, capacities: Array, moving: Array, backend: Backend) -> Array:
    """`x` with the `moving` columns lowered so that the `capacities` are least, and no row is further off."""
    matrix, activity = program.matrix[:, moving], program.matrix @ x
    count, rows = int(moving.sum()), np.diff(matrix.indptr) > 0
    is_equation = program.row_lower == program.row_upper
    below, above = ((end - activity) * ~is_equation for end in (program.row_lower, program.row_upper))
    lower, zeros = (program.lower - x)[moving].clip(max=0), np.zeros(count)
    change = Program(
        1.0 * capacities[moving], zeros, 0.0, lower, zeros, zeros > 0, matrix, below.clip(max=0), above.clip(min=0)
    ).keeping_rows(rows)
    session, lowered = backend(), x.copy()
    session.load(change.without_bound_rows()[0])
    if (step := session.solve(Clock()).x) is not None:
        lowered[moving] += step
    return lowered
