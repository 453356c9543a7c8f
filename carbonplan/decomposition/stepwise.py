"""Higher cuts for the windows, from bounding each of their steps alone.

At any prices for its links, a window has a least cost, and that is a cut. The prices are the master's own, so whatever
a window gains is added to the bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.benders import Benders
from carbonplan.decomposition.layout import Ties
from carbonplan.decomposition.master import BendersCut, Master
from carbonplan.decomposition.recipes import cleanest_of
from carbonplan.decomposition.subproblem import Subproblem
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.parallel import SERIAL
from carbonplan.proof.bounding import Prover
from carbonplan.search.points import Evaluator, Point
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.convex import solve_convex

# Every so many windows are asked first. The rest are if those close this share of their gap.
_SAMPLED, _WORTHWHILE = 30, 0.1
_PLAIN_GAP = 1e-6


def bound_by_steps(benders: Benders, master: Master, plan: Point, clock: Clock) -> float:
    """Raise the cuts of `master`, first those furthest under the `plan`, and give what they then prove."""
    layout, gains = benders.layout, dict[int, float]()
    linking, cleanest = layout.linking_at(plan.x, plan.intensity), cleanest_of(layout.problem)
    lowest = partial(master.lowest, linking, benders.stabilisation.unit, plan.cost, benders.backend)
    if cleanest is None or clock.expired or lowest().x is None:
        return -np.inf
    mixed = master.mixed()
    gaps = (layout.costs(plan.x) - [cut.value(linking) for cut in mixed]).clip(min=0)
    order, first = np.argsort(-gaps, kind="stable"), min(_SAMPLED, len(layout)) // 2
    sample = order[first::_SAMPLED]
    order = np.append(sample, np.delete(order, np.s_[first::_SAMPLED]))
    # Half the time is split evenly, as every step needs its first LP, and half by the gaps.
    needs = gaps[order] + gaps.mean() + 1e-9
    shares = dict(zip(order.tolist(), benders.pool.workers * needs / needs[::-1].cumsum()[::-1], strict=True))

    def task(window: int) -> Callable[[Subproblem], BendersCut | None]:
        own = layout.places[window]
        given = mixed[window], plan.x[own.columns], cleanest[own.upstream]
        return partial(_lagrangian_cut, *given, benders.backend, clock, min(shares[window], 1.0))

    def done(window: int, cut: BendersCut | None) -> None:
        gains[window] = 0.0 if cut is None else max(cut.value(linking) - mixed[window].value(linking), 0.0)
        if cut is not None and gains[window]:
            master.take(cut)
        benders.report("step by step", len(gains), len(layout))

    benders.pool.run_on(benders.parts, {window: task(window) for window in sample.tolist()}, done)
    if sum(gains.values()) > _WORTHWHILE * gaps[sample].sum():
        benders.pool.run_on(benders.parts, {window: task(window) for window in order[len(sample) :].tolist()}, done)
    return lowest().bound if any(gains.values()) else -np.inf


def _lagrangian_cut(
    cut: BendersCut, x: Array, upstream: Array, backend: Backend, clock: Clock, share: float, subproblem: Subproblem
) -> BendersCut | None:
    """A cut with the slope of `cut`, as far as that can be priced, from a window whose part of the plan is `x`.

    Once each step has had an LP, it keeps to a `share` of the time.
    """
    if clock.expired:
        return None
    slot = clock.share(share)
    problem, slope = _priced(subproblem.window.fed(upstream), subproblem.ties, cut.slope)
    point, prices = Evaluator(problem)(x), solve_convex(backend(), problem.program.relaxed(), clock, _PLAIN_GAP).duals
    if not point.feasible or prices is None:
        return None
    prover = Prover(Relaxer(problem), point, backend, SERIAL, 0.0, lambda _: None)
    prover.run_quickly(clock, slot, prices)
    return BendersCut(cut.window, subproblem.ties.linking[slope != 0], slope[slope != 0], prover.bound, None)


def _priced(problem: Problem, ties: Ties, slope: Array) -> tuple[Problem, Array]:
    """The window's problem with its links free and its cost less `slope` times them. Also the slope that it took.

    Shares of allowances, and links that only ramps reach, are free of charge.
    """
    held, tied, rows, allowances = np.split(
        slope * ~ties.loose, np.cumsum([len(ties.held), len(ties.tied), len(ties.rows)])
    )
    program, limit = problem.program, problem.allowances.limit.copy()
    rows = np.where(np.isfinite(np.where(rows > 0, *ties.limits)), rows, 0.0)
    cost, lower, upper = program.cost - rows @ program.matrix[ties.rows], program.lower.copy(), program.upper.copy()
    cost[ties.held] -= held
    lower[ties.held], upper[ties.held] = ties.ranges[:, : len(held)]
    limit[ties.allowances] = np.inf
    program, free = replace(program, cost=cost, lower=lower, upper=upper), replace(problem.allowances, limit=limit)
    return replace(problem, program=program, allowances=free), np.concatenate([held, tied, rows, 0 * allowances])
