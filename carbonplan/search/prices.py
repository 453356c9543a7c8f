"""Local prices at a plan: the duals of the problem linearised there, with discrete choices held."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.windows import window_of
from carbonplan.parallel import Pool
from carbonplan.search.descent import Descent
from carbonplan.search.points import Point
from carbonplan.search.search import by_windows
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.clock import Clock

# The trust radius: wide enough for a plan's rounding, narrow enough for the slopes to be the plan's own.
_RADIUS = 1e-4

# The penalty, in typical prices: above any shadow price that means something.
_PENALTY = 1e5


@dataclass(frozen=True)
class Prices:
    """The objective's slope in each row's limit, and what a unit more of each cap or allowance would save."""

    rows: Array
    caps: Array
    allowances: Array

    @classmethod
    def unknown(cls, problem: Problem) -> Prices:
        return cls(
            *(np.full(size, np.nan) for size in (problem.program.rows, problem.nodes, len(problem.allowances.limit)))
        )


def local_prices(problem: Problem, plan: Point, unit: float, backend: Backend, pool: Pool, clock: Clock) -> Prices:
    """Prices at `plan`; NaN where the clock stops first. A large problem is priced step by step, storage held."""
    if not by_windows(problem):
        return _prices(problem, plan.x, unit, backend, clock)
    prices = Prices.unknown(problem)
    windows = [window_of(problem, step[None], plan.x, plan.intensity, guarded=False) for step in problem.steps]
    tasks = [partial(_prices, window.problem, plan.x[window.columns], unit, backend, clock) for window in windows]
    for window, own in zip(windows, pool.map(tasks), strict=True):
        prices.rows[window.rows], prices.caps[window.nodes] = own.rows, own.caps
        prices.allowances[window.allowances] = own.allowances
    return prices


def _prices(problem: Problem, x: Array, unit: float, backend: Backend, clock: Clock) -> Prices:
    if clock.expired:
        return Prices.unknown(problem)
    descent = Descent(problem, backend, x)
    point, linear = descent.judge(x), descent.linearisation
    program = descent.local_program(point, _RADIUS, np.full(len(point.overflow), _PENALTY * unit))
    if descent.solve(program, clock).x is None:
        return Prices.unknown(problem)
    rows, columns = descent.session.duals()
    at_cap = program.upper[linear.intensity_columns] >= problem.cap
    caps = (-columns[linear.intensity_columns]).clip(min=0) * at_cap
    return Prices(rows[: problem.program.rows], caps, -rows[linear.carbon_rows[problem.nodes :]] + 0.0)
