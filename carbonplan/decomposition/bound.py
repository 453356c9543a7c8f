"""Bounds for a long horizon: the McCormick LP in one piece, or window by window under plain OPF's prices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array, grouped, shared_label
from carbonplan.clock import Clock
from carbonplan.decomposition.sweeps import window_width
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.ranges import Box, initial_box, intensity_ranges
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.formulation.windows import Cutter, runs_of
from carbonplan.parallel import Pool
from carbonplan.solvers.backend import Backend, Solution
from carbonplan.solvers.certificate import dual_bound, usable
from carbonplan.solvers.convex import solve_cold
from carbonplan.solvers.presolve import Reduced

_GAP = 1e-4

# Nodes in a window. Simplex takes more than twice as long on twice as many, and each border loosens the bound.
WINDOW_NODES = 450

# Windows that are cut at a time, for each worker. Cutting them all would take the time that the first ones need.
_BATCH = 12


def whole_bound(problem: Problem, backend: Backend, clock: Clock) -> float:
    """The bound of the McCormick LP on the first ranges. With few zones it is within a few per cent."""
    if clock.expired:
        return -np.inf
    box = Box(problem.flow_low, problem.flow_high, *intensity_ranges(problem, problem.cap))
    return solve_cold(backend, Relaxer(problem).build(box).program.relaxed(), clock, _GAP).bound


def bound_by_windows(
    problem: Problem, plain: Solution, backend: Backend, pool: Pool, clock: Clock, on_bound: Callable[[float], None]
) -> None:
    """Raise plain OPF's bound by what the limits must add in each window.

    Each window gets its own copy of the capacities and border levels that it uses, at the price that plain OPF's
    duals put on them. Then the windows' costs and a constant add up to the cost of any plan, and each is
    bounded alone. Stored carbon comes in at its cleanest, and budgets that span windows are left out.
    """
    assert plain.x is not None and plain.duals is not None
    program, duals = problem.program, usable(problem.program, plain.duals)
    reduced, total = program.cost - program.matrix.T @ duals, dual_bound(program, duals, plain.x)
    cutter = Cutter(problem, runs_of(problem.steps, window_width(problem, WINDOW_NODES)))
    cleanest = np.zeros(problem.nodes)
    if min(problem.arcs.low.min(initial=0.0), problem.cap.min(initial=0.0)) < 0:
        cleanest = intensity_ranges(problem, problem.cap)[0]
    rows, columns = _local_rows(problem, cutter), grouped(cutter.of_column, cutter.count)
    spending = problem.allowances.terms
    local = shared_label(spending.row, cutter.of_term, len(problem.allowances.limit))[spending.row] >= 0
    local &= not problem.allowances.rewarding  # the cleanest stored carbon would not be the best case

    def task(window: int) -> Callable[[], float]:
        terms = cutter.terms[window][local[cutter.terms[window]]]
        used = program.matrix[rows[window]].indices, problem.flows.matrix[cutter.flows_of(window, terms)].indices
        cut, places = cutter.cut(window, np.union1d(columns[window], np.append(*used)), rows[window], terms, terms[:0])
        own, is_own = cut.fed(cleanest[places.upstream]), cutter.of_column[places.columns] == window
        cost = reduced[places.columns] * is_own + own.program.matrix.T @ duals[places.rows]
        priced = replace(own.program, cost=cost, curvature=own.program.curvature * is_own).relaxed()
        assert plain.x is not None
        floor = dual_bound(priced, duals[places.rows], plain.x[places.columns])
        return partial(_gain, replace(own, program=priced), floor, backend, clock)

    for batch in runs_of(np.arange(cutter.count), _BATCH * pool.workers):
        if clock.expired or total == np.inf:
            return
        total += sum(pool.map([task(window) for window in batch]))
        on_bound(total)


def _local_rows(problem: Problem, cutter: Cutter) -> list[Array]:
    """The rows that each window takes: those that reach into two windows at most. The others stay priced."""
    entries = problem.program.matrix.tocoo()
    window = cutter.of_column[entries.col]
    row, window = entries.row[window >= 0], window[window >= 0]
    first, last = np.full(problem.program.rows, cutter.count), np.full(problem.program.rows, -1)
    np.minimum.at(first, row, window)
    np.maximum.at(last, row, window)
    return grouped(np.where(last - first <= 1, last, -1), cutter.count)


def _gain(window: Problem, floor: float, backend: Backend, clock: Clock) -> float:
    """By how much the window's McCormick LP costs more than it does without limits."""
    if clock.expired or not np.isfinite(window.arcs.factor).all() or floor == -np.inf:
        return 0.0
    program = Reduced(Relaxer(window).build(initial_box(window)).program.relaxed()).program
    return max(solve_cold(backend, program, clock, _GAP).bound - floor, 0.0)
