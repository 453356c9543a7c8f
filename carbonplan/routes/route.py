"""What the methods need of a route, and the stages that several routes share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.errors import InputError, SolverError
from carbonplan.formulation.global_constraints import is_global_constraint
from carbonplan.formulation.matching import MATCHED_SHARE_ROWS
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.ranges import Box, out_of_reach
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.proof.bounding import Prover, TryDispatch
from carbonplan.routes.options import Options
from carbonplan.routes.run import Run
from carbonplan.search.monolithic import NO_LOWER_LIMIT
from carbonplan.search.points import Point
from carbonplan.search.prices import Prices
from carbonplan.search.strategy import Strategy
from carbonplan.solvers.backend import Solution
from carbonplan.solvers.convex import solve_roughly

# Gap to which a problem without integers or limits is solved: only quadratic costs make it more than zero.
CONVEX_GAP = 1e-9


class Route(ABC):
    """The way to a plan and a bound for one kind of problem. Each stage reports what it finds to the run."""

    name: ClassVar[str]
    tightens: ClassVar[bool] = False  # whether ranges can be tightened over all its steps
    plain_opf_is_exact: ClassVar[bool] = True  # whether its duals can serve as prices

    def __init__(self, run: Run) -> None:
        self.run, self.problem, self.strategy = run, run.problem, run.strategy

    @classmethod
    def in_processes(cls, problem: Problem, options: Options, strategy: Strategy) -> bool:
        """Whether its tasks spend enough time in Python, where threads take turns, to be worth starting processes."""
        return True

    @abstractmethod
    def begin(self) -> bool:
        """Get a first plan if a simple one exists. Tells whether there is anything to search."""

    @abstractmethod
    def search(self, clock: Clock, thorough: bool = True) -> None:
        """Look for cheaper plans. Unless `thorough`, stop at the first good one."""

    @abstractmethod
    def repair(self, x: Array, clock: Clock) -> Point:
        """Turn a relaxed dispatch into a plan nearby, if there is one."""

    @abstractmethod
    def prove(self, repair: bool = True) -> None:
        """Raise the bound. With `repair`, the relaxations' dispatches may also improve the plan."""

    @abstractmethod
    def prices(self, plan: Point, clock: Clock) -> Prices: ...

    def release(self) -> None:  # noqa: B027
        """Free what the route keeps on the workers."""

    @cached_property
    def global_rows(self) -> Array:
        """Which rows are global constraints or matched shares. No window can price them, with the others held."""
        return self.run.formulation.dispatch.rows_of(
            lambda name: is_global_constraint(name) or name == MATCHED_SHARE_ROWS
        )

    @property
    def search_clock(self) -> Clock:
        return self.run.clock


def take_first_plan(run: Run, find: Callable[[Clock], Point | None]) -> None:
    """Unless the run has a plan or a start already. Without one, try the quickest proof that there is none."""
    if run.best.plan is None and not run.starts and not run.best.gap_closed:
        run.doing("first plan")
        if (plan := find(run.clock.share(run.strategy.first_plan_share))) is not None:
            run.best.offer(plan)
        elif not run.clock.expired and out_of_reach(run.problem):
            run.best.prove(np.inf)


def take_plain_opf(run: Run, solution: Solution) -> None:
    if solution.outcome == "unbounded" and not run.problem.limited:
        raise InputError(NO_LOWER_LIMIT)
    if solution.outcome == "unbounded":
        run.note("Without the limits on carbon the cost has no lower limit, so there is no plain OPF to compare with.")
        program = run.problem.program
        endless = np.isinf(np.where(program.cost < 0, program.upper, program.lower))
        bounded = replace(program, cost=program.cost * ~endless)
        if run.best.plan is None and (x := solve_roughly(run.backend, bounded, run.clock).x) is not None:
            run.best.offer(run.evaluator(x))
    if solution.outcome == "failed" and run.best.plan is None:
        cause = solution.cause or "look for extreme values among the inputs"
        raise SolverError(f"the solver failed on the network without limits: {cause}")
    if solution.outcome == "failed":
        run.note(f"The solver failed on the network without limits. {solution.cause}".strip())
    run.uncapped = solution
    if solution.outcome == "optimal" and run.problem.limited:
        run.best.baseline = solution.objective
    run.best.prove(solution.bound)


def leaving_time_for_prices(run: Run, seconds: float) -> Clock:
    return run.clock.within(min(seconds, run.clock.remaining - run.strategy.pricing_time * run.seconds["search"]))


def run_prover(run: Run, best: Point | None, clock: Clock, try_dispatch: TryDispatch) -> Box:
    """Go on from the ranges that the last proof left, and give those that this one leaves."""
    gap = run.options.gap * run.best.precision
    prover = Prover(Relaxer(run.problem, run.best.cutoff), best, run.context, gap, run.best.prove, run.box)
    prover.run(clock, run.plain_prices, try_dispatch)
    run.box = prover.box
    return prover.box


def tighten(run: Run, clock: Clock, repair: Callable[[Array, Clock], Point] | None) -> None:
    """Tighten the relaxation's ranges, and start again whenever `repair` makes a better plan of its dispatch."""
    improved = True

    def try_dispatch(x: Array) -> bool:
        nonlocal improved
        if repair is not None:
            before = run.best.cutoff
            run.best.offer(repair(x, clock))
            improved = run.best.cutoff < (before - run.options.gap * abs(before) / 10 if before < np.inf else before)
        return improved

    while improved and not (run.best.gap_closed or clock.expired):
        with run.stage("bound"):
            improved = False
            box = run_prover(run, run.best.closest, clock, try_dispatch)
        if not improved and not run.best.gap_closed and (unbounded := run.formulation.without_big_m(box)):
            run.note(f"The bound is weaker than it could be: no limit is known on the flow of {unbounded}.")
