"""The baseline, which is plain OPF: how closely it must be solved, and how Benders' method gets there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.benders import FIRST_PLAN, ROUNDS_SHARE, BendersLp
from carbonplan.formulation.program import Program
from carbonplan.results.words import amount
from carbonplan.routes.route import CONVEX_GAP, take_plain_opf
from carbonplan.routes.run import Run
from carbonplan.search.horizon_lp import PLAIN
from carbonplan.search.points import Point
from carbonplan.search.strategy import Effort
from carbonplan.solvers.backend import Solution
from carbonplan.solvers.convex import solve_cold

# The shares of the premium, and of its own cost, by which the baseline may be above its bound.
_OF_PREMIUM, _ROUGHEST = 0.02, 0.01
# Share of the cost from which restoration's part shows that the penalties had not made the windows agree.
_DEAR_RESTORATION = 3e-3
_SEPARATIONS, _REFINEMENTS = 10, 2


def _allowed_error(baseline: float, cost: float, gap: float) -> float:
    """By how much the `baseline` may be above its bound, beside a plan of that `cost` in a run with that `gap`."""
    return max(min(_OF_PREMIUM * (cost - baseline), _ROUGHEST * abs(baseline)), gap / 2 * abs(baseline))


def settle_baseline(run: Run, plan: Point | None) -> None:
    """Leave the run with a baseline that is fit to be published, or with none."""
    run.uncapped = run.without_contracts or run.uncapped
    known, program, gap = run.uncapped, run.problem.program, run.options.gap
    if (x := known.x) is None or not run.formulation.has_limits:
        return
    if plan is not None and (own := program.value(plan.x)) < known.objective:  # it is a dispatch without limits too
        run.uncapped = known = replace(known, x=(x := plan.x), objective=own)
    error = known.objective - known.bound
    allowed = _allowed_error(known.objective, np.inf if plan is None else plan.cost, 2 * gap)
    is_finished = known.outcome == "optimal" and (error == np.inf or error <= _ROUGHEST * abs(known.objective))
    if is_fractional(program, x) or not (is_finished or error <= allowed):
        run.uncapped = replace(known, x=None)
        run.note("The network without limits was not solved closely enough to say what the limits add to the cost.")
    elif allowed < error < np.inf:
        run.note(f"The cost without limits may be up to {amount(error)} too high, and what they add that much too low.")


def is_fractional(program: Program, x: Array) -> bool:
    """Whether `x` only solves the LP relaxation. An interior point leaves any integer a little off."""
    return bool(abs(program.rounded(x) - x).max(initial=0.0) > 1e-4)


@dataclass(frozen=True)
class BaselineByBenders:
    """Reports its dispatches and bounds to the run."""

    run: Run
    lp: BendersLp

    def solve(self, effort: Effort, clock: Clock) -> None:
        """Without limits this is the whole search, and has a plan after a few rounds."""
        run, lp, limited = self.run, self.lp, self.run.problem.limited
        if run.uncapped.x is None and run.start is not None and (run.problem.is_local or not limited):
            run.uncapped = replace(run.uncapped, x=run.start.x, objective=run.problem.program.value(run.start.x))
        elif run.uncapped.x is None:
            lp.start_from_sample(PLAIN, clock)
        effort = replace(effort, gap=max(effort.gap, run.options.gap / 2))
        for each in [effort] if limited else [replace(effort, rounds=FIRST_PLAN.rounds), effort]:
            predicted = self._improve(each, clock)
        if not limited and _DEAR_RESTORATION * abs(predicted) < abs(run.uncapped.objective - predicted) < np.inf:
            lp.raise_level_penalties()
            self._improve(effort, clock)
        if run.uncapped.x is not None:
            self._raise_bound(lp.separate(PLAIN, clock, effort.gap * effort.precision, _SEPARATIONS))
        elif run.best.plan is None and not clock.expired:  # one LP has the last word on why there is no solution
            solve = partial(solve_cold, run.backend, run.problem.program, clock, CONVEX_GAP)
            take_plain_opf(run, Solution.infeasible() if lp.refutes(clock, PLAIN) else solve())
            if run.uncapped.x is not None:
                self._offer(run.evaluator(run.uncapped.x))

    def refine(self, effort: Effort, clock: Clock) -> None:
        """Go on until the baseline is close enough to its bound for the premium of the best plan."""
        run = self.run
        for _ in range(_REFINEMENTS):
            if run.best.plan is None or (known := run.uncapped).x is None or clock.expired:
                return
            allowed = _allowed_error(known.objective, run.best.plan.cost, run.options.gap)
            if known.objective - known.bound <= allowed:
                return
            gap = allowed / max(abs(known.objective), 1e-9)
            self.lp.raise_level_penalties()
            self._improve(replace(effort, precision=min(gap / 8 / effort.gap, 1.0)), clock)
            self._raise_bound(self.lp.separate(PLAIN, clock, gap / 2, _SEPARATIONS))

    def _improve(self, effort: Effort, clock: Clock) -> float:
        """Rounds from the baseline so far, and restoration. Returns the master's cost before that."""
        run, known = self.run, self.run.uncapped
        start = run.evaluator(known.x) if known.x is not None and (run.problem.limited or run.start) else None
        found = self.lp.solve(PLAIN, clock.share(ROUNDS_SHARE), effort, start)
        point = None if found.x is None else self.lp.exact(PLAIN, clock)
        if point is not None:
            cost = run.problem.program.value(point.x)
            known = replace(known, x=point.x, objective=cost, duals=found.duals) if cost < known.objective else known
            take_plain_opf(run, replace(known, outcome=found.outcome))
            self._offer(point)
        self._raise_bound(found.bound)
        return found.objective

    def _raise_bound(self, bound: float) -> None:
        self.run.uncapped = replace(self.run.uncapped, bound=max(self.run.uncapped.bound, bound))
        self.run.best.prove(bound)

    def _offer(self, point: Point) -> None:
        if point.feasible or self.run.problem.program.admits(point.x):
            self.run.best.offer(point)
