"""Strengthened Benders cuts (Zou, Ahmed and Sun, 2019), from bounding each step of a window alone.

At any multipliers on its linking variables, a window's Lagrangian bound gives a cut. They are the slopes of the
master's own cuts, so whatever a window gains is added to the bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.benders import SAMPLED, BendersLp
from carbonplan.decomposition.layout import Ties
from carbonplan.decomposition.recipes import cleanest_of
from carbonplan.decomposition.subproblem import Subproblem
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.proof.bounding import Prover
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.strategy import Context
from carbonplan.solvers.convex import solve_convex
from carbonplan.solvers.cutting_planes import Cut

_PLAIN_GAP = 1e-6


def bound_by_steps(benders: BendersLp, plan: Point, clock: Clock) -> float:
    """The master's bound after its cuts are strengthened, first those furthest under the `plan`."""
    master, context = benders.lower, benders.context
    layout, gains = benders.layout, dict[int, float]()
    linking, cleanest = layout.linking_at(plan.x, plan.intensity), cleanest_of(layout.problem)
    lowest = partial(master.lowest, linking, benders.stabilisation.unit, plan.cost)
    if cleanest is None or clock.expired or lowest().x is None:
        return -np.inf
    cuts = master.aggregated()
    gaps = (layout.costs(plan.x) - [cut.value(linking) for cut in cuts]).clip(min=0)
    order, first = np.argsort(-gaps, kind="stable"), min(SAMPLED, len(layout)) // 2
    sample = order[first::SAMPLED]
    order = np.append(sample, np.delete(order, np.s_[first::SAMPLED]))
    # Half the time is split evenly, as every step needs its first LP, and half by the gaps.
    needs = gaps[order] + gaps.mean() + 1e-9
    shares = dict(zip(order.tolist(), context.pool.workers * needs / needs[::-1].cumsum()[::-1], strict=True))

    def task(window: int) -> Callable[[Subproblem], Cut | None]:
        own = layout.places[window]
        given = cuts[window], plan.x[own.columns], cleanest[own.upstream]
        return partial(_lagrangian_cut, *given, context.for_worker(), clock, min(shares[window], 1.0))

    def done(window: int, cut: Cut | None) -> None:
        gains[window] = 0.0 if cut is None else max(cut.value(linking) - cuts[window].value(linking), 0.0)
        if cut is not None and gains[window]:
            master.cuts.append(cut)  # it may overstate any LP, so only `lowest` may follow
        context.doing("step by step", len(gains), len(layout))

    context.pool.run_on(benders.parts, {window: task(window) for window in sample.tolist()}, done)
    if sum(gains.values()) > context.strategy.sample_gain * gaps[sample].sum():
        context.pool.run_on(benders.parts, {window: task(window) for window in order[len(sample) :].tolist()}, done)
    return lowest().bound if any(gains.values()) else -np.inf


def _lagrangian_cut(
    cut: Cut, x: Array, upstream: Array, context: Context, clock: Clock, share: float, subproblem: Subproblem
) -> Cut | None:
    """A cut with the slope of `cut`, as far as that can be priced, from a window whose part of the plan is `x`.

    Once each step has had an LP, it keeps to a `share` of the time.
    """
    if clock.expired:
        return None
    slot = clock.share(share)
    problem, slope = _priced(subproblem.window.unpacked().fed(upstream), subproblem.ties, cut.slope)
    point = Evaluator(problem)(x)
    prices = solve_convex(context.backend(), problem.program.relaxed(), clock, _PLAIN_GAP).duals
    if not point.feasible or prices is None:
        return None
    prover = Prover(Relaxer(problem), point, context)
    prover.run_quickly(clock, slot, prices)
    return Cut(cut.term, subproblem.ties.linking[slope != 0], slope[slope != 0], prover.bound)


def _priced(problem: Problem, ties: Ties, slope: Array) -> tuple[Problem, Array]:
    """The window's problem with its linking variables free and its cost less `slope` times them; and that slope.

    It is zero for shares of allowances, and for variables that only ramps reach.
    """
    ends = np.cumsum([len(ties.held), len(ties.tied), len(ties.rows)])
    held, tied, rows, allowances = np.split(slope * ~ties.loose, ends)
    program, limit = problem.program, problem.allowances.limit.copy()
    rows = np.where(np.isfinite(np.where(rows > 0, *ties.limits)), rows, 0.0)
    cost, lower, upper = program.cost - rows @ program.matrix[ties.rows], program.lower.copy(), program.upper.copy()
    cost[ties.held] -= held
    lower[ties.held], upper[ties.held] = ties.ranges[:, : len(held)]
    limit[ties.allowances] = np.inf
    program, free = replace(program, cost=cost, lower=lower, upper=upper), replace(problem.allowances, limit=limit)
    return replace(problem, program=program, allowances=free), np.concatenate([held, tied, rows, 0 * allowances])
