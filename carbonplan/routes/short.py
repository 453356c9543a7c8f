"""The routes for hours and days: local searches for the plan, and tightened ranges for the bound."""

from __future__ import annotations

import time
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.windows import runs_of
from carbonplan.proof.bounding import in_one_block
from carbonplan.routes.critical_steps import CriticalSteps
from carbonplan.routes.options import Options
from carbonplan.routes.route import (
    CONVEX_GAP,
    Route,
    leaving_time_for_prices,
    run_prover,
    take_first_plan,
    take_plain_opf,
    tighten,
)
from carbonplan.search.fix_and_optimise import FixAndOptimise
from carbonplan.search.local import priced_dispatch
from carbonplan.search.monolithic import MonolithicLp
from carbonplan.search.points import Point
from carbonplan.search.prices import Prices, local_prices, prices_by_window
from carbonplan.search.scales import typical_price
from carbonplan.search.search import Search, WindowedSearch
from carbonplan.search.strategy import Strategy
from carbonplan.solvers.backend import Solution
from carbonplan.solvers.convex import solve_convex

# Typical prices of carbon under which a dispatch is about as clean as can be, and shows the hardest steps.
_CLEAN_PRICE = 20.0

# Seconds for the bound from which processes gain more than the second that they take to start.
_PROCESS_SECONDS = 3.0


class Monolithic(Route):
    """Every LP has all the steps."""

    name, tightens = "whole", True
    searcher: ClassVar[type[Search]] = Search

    @classmethod
    def in_processes(cls, problem: Problem, options: Options, strategy: Strategy) -> bool:
        """Only the proof of many small blocks does. The workers start while the first plan is sought."""
        proving = options.method in ("auto", "exact") and options.power_flow == "dc" and problem.limited
        return proving and options.bound_time >= _PROCESS_SECONDS and not in_one_block(problem, strategy)

    def begin(self) -> bool:
        run = self.run
        run.background.submit(self._plain_opf, partial(take_plain_opf, run), run.clock)
        if self.problem.limited:
            take_first_plan(run, self._lp.first_plan)
            if run.best.plan is None and not (run.best.gap_closed or run.clock.expired):
                run.doing("clean supply")
                if self._lp.refutes(run.clock.share(self.strategy.refutation_share)):
                    run.best.prove(np.inf)
        run.doing("plain OPF")
        run.background.collect(run.clock)
        return run.best.closest is not None or run.uncapped.x is not None

    def search(self, clock: Clock, thorough: bool = True) -> None:
        run, search = self.run, self._search
        if run.best.plan is None and run.thorough and not run.best.gap_closed and self.searcher is Search:
            price = _CLEAN_PRICE * typical_price(self.problem, run.origin)
            x = priced_dispatch(self.problem, price, run.backend, clock)
            if x is not None and self._by_steps(clean := run.evaluator(x)):
                self._refute(clean, clock, self.strategy.least_proof_seconds)
        if run.best.bound == np.inf:
            search.run(clock.within(self.strategy.least_proof_seconds), thorough=False)
        elif run.starts and not run.best.gap_closed:
            self._from_starts(clock)
        elif not run.best.gap_closed:
            search.run(clock, thorough)
        run.best.offer(search.best)

    def repair(self, x: Array, clock: Clock) -> Point:
        return self._search.repair(x, clock)

    def prove(self, repair: bool = True) -> None:
        run, seconds = self.run, self.run.options.bound_time
        if run.best.plan is None:  # with neither plan nor proof, the search's time would have been for nothing
            seconds = max(seconds, self.strategy.least_proof_seconds)
            longer = max(seconds, run.seconds["search"] if run.options.bound_time else 0.0)
            if run.best.closest is None or not self._by_steps(run.best.closest):
                seconds = longer
            elif not run.best.gap_closed:
                with run.stage("bound"):
                    self._refute(run.best.closest, run.clock, longer)
                seconds = self.strategy.least_proof_seconds if self._critical.open else seconds
        tighten(run, leaving_time_for_prices(run, seconds), self.repair if repair else None)

    def prices(self, plan: Point, clock: Clock) -> Prices:
        return local_prices(self.problem, plan.x, typical_price(self.problem, plan.x), self.run.backend, clock)

    @cached_property
    def _search(self) -> Search:
        """A search from plain OPF or, where an earlier run left one, from its plan."""
        run, began = self.run, time.time()

        def hopeless() -> bool:
            if run.best.plan is None and run.best.bound < np.inf:
                self._refute(search.best, run.clock, max(time.time() - began, self.strategy.least_proof_seconds))
            return run.best.bound == np.inf

        search = self.searcher(run.problem, run.origin, run.context, run.best.offer, None, hopeless, run.best.baseline)
        if run.resumed:
            search.offer(run.best.plans)
        return search

    @cached_property
    def _lp(self) -> MonolithicLp:
        return MonolithicLp(self.run.evaluator, self.run.context)

    @cached_property
    def _critical(self) -> CriticalSteps:
        return CriticalSteps(self.run)

    def _by_steps(self, missing: Point) -> bool:
        """Whether a proof that there is no plan is best sought in single steps."""
        return not in_one_block(self.problem, self.strategy) and missing.within_allowances

    def _refute(self, missing: Point, clock: Clock, seconds: float) -> None:
        """Spend so many `seconds` on a proof that there is no plan, where a dispatch is `missing` its limits."""
        if self._by_steps(missing):
            self._critical.search(missing, clock)
            self._critical.refute(clock.within(seconds))
        else:
            run_prover(self.run, missing, clock.within(seconds), lambda _: False)

    def _from_starts(self, clock: Clock) -> None:
        """Adapt the plans of similar problems. Search from scratch only briefly, or if none of them leads to a plan."""
        run, search = self.run, self._search
        ends = [search.adopt(x, clock) for x in run.starts]
        if run.thorough and search.best.feasible:
            ends += search.vary(clock)
        elif run.thorough:
            if (plan := self._lp.first_plan(clock.share(self.strategy.start_share))) is not None:
                run.best.offer(plan)
            search.run(clock)
        run.from_starts = [point.cost for point in ends if point.feasible]

    def _plain_opf(self, clock: Clock) -> Solution:
        run, program = self.run, self.problem.program
        if not program.integer.any():
            return solve_convex(run.backend(), program, clock, CONVEX_GAP)
        solution = solve_convex(run.backend(), program, clock.share(0.5), run.options.gap / 2)
        waiting = solution.outcome == "stopped" and solution.x is None and run.best.plan is None
        return solve_convex(run.backend(), program, clock, run.options.gap / 2) if waiting else solution


class ByWindows(Monolithic):
    """A day or so of a large grid, which is searched a few steps at a time and priced step by step."""

    name, searcher = "windows", WindowedSearch

    @classmethod
    def in_processes(cls, problem: Problem, options: Options, strategy: Strategy) -> bool:
        return False

    def prices(self, plan: Point, clock: Clock) -> Prices:
        if self.global_rows.any():
            return super().prices(plan, clock)
        by_window = FixAndOptimise(self.run.evaluator, runs_of(self.problem.steps, 1), self.run.context)
        return prices_by_window(by_window, plan, typical_price(self.problem, plan.x), clock)
