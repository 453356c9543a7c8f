"""The routes for hours and days: local searches for the plan, and tightened ranges for the bound."""

from __future__ import annotations

import time
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.formulation.windows import runs_of
from carbonplan.proof.bounding import Prover
from carbonplan.routes.route import (
    CONVEX_GAP,
    LEAST_PROOF_SECONDS,
    Route,
    leaving_time_for_prices,
    take_first_plan,
    take_plain_opf,
    tighten,
)
from carbonplan.search.pinned import simple_plan
from carbonplan.search.points import Point
from carbonplan.search.prices import Prices, local_prices, prices_by_window
from carbonplan.search.search import Search
from carbonplan.search.starts import typical_price
from carbonplan.search.sweeps import Sweeper
from carbonplan.solvers.backend import Solution
from carbonplan.solvers.convex import solve_convex


class Whole(Route):
    """Every LP has all the steps."""

    name, in_processes, tightens = "whole", False, True
    by_windows: ClassVar[bool] = False

    def begin(self) -> bool:
        run = self.run
        run.meanwhile(self._plain_opf, partial(take_plain_opf, run))
        if self.problem.limited:
            take_first_plan(run, partial(simple_plan, run.judge, run.backend))
        run.doing("plain OPF")
        run.collect(run.clock)
        return run.closest is not None or run.uncapped.x is not None

    def search(self, clock: Clock, thorough: bool = True) -> None:
        run, search = self.run, self._search
        if run.bound == np.inf:
            search.run(clock.within(LEAST_PROOF_SECONDS), thorough=False)
        elif run.starts and not run.settled:
            self._from_starts(clock)
        elif not run.settled:
            search.run(clock, thorough)
        run.found(search.best)

    def repair(self, x: Array, clock: Clock) -> Point:
        return self._search.repair(x, clock)

    def prove(self, repair: bool = True) -> None:
        run, seconds = self.run, self.run.options.bound_time
        if run.plan is None:  # with neither plan nor proof, the search's time would have been for nothing
            seconds = max(seconds, LEAST_PROOF_SECONDS, run.seconds["search"] if seconds else 0.0)
        tighten(run, leaving_time_for_prices(run, seconds), self.repair if repair else None)

    def prices(self, plan: Point, clock: Clock) -> Prices:
        return local_prices(self.problem, plan.x, typical_price(self.problem, plan.x), self.run.backend, clock)

    @cached_property
    def _search(self) -> Search:
        """A search from plain OPF or, where an earlier run left one, from its plan."""
        run, began = self.run, time.time()

        def hopeless() -> bool:
            if run.plan is None and run.bound < np.inf:
                prover = Prover(Relaxer(run.problem), search.best, run.backend, run.pool, run.options.gap, run.proved)
                prover.run(
                    run.clock.within(max(time.time() - began, LEAST_PROOF_SECONDS)), run.plain_prices, lambda _: False
                )
            return run.bound == np.inf

        search = Search(run.problem, run.origin, run.backend, run.pool, run.found, None, hopeless, self.by_windows)
        if run.resumed:
            search.offer(run.plans)
        return search

    def _from_starts(self, clock: Clock) -> None:
        """Adapt the plans of similar problems. Search from scratch only briefly, or if none of them leads to a plan."""
        run, search = self.run, self._search
        ends = [search.adopt(x, clock) for x in run.starts]
        if run.thorough and search.best.feasible:
            ends += search.vary(clock)
        elif run.thorough:
            if (plan := simple_plan(run.judge, run.backend, clock.share(0.3))) is not None:
                run.found(plan)
            search.run(clock)
        run.from_starts = [point.cost for point in ends if point.feasible]

    def _plain_opf(self, clock: Clock) -> Solution:
        run, program = self.run, self.problem.program
        if not program.integer.any():
            return solve_convex(run.backend(), program, clock, CONVEX_GAP)
        solution = solve_convex(run.backend(), program, clock.share(0.5), run.options.gap / 2)
        waiting = solution.outcome == "stopped" and solution.x is None and run.plan is None
        return solve_convex(run.backend(), program, clock, run.options.gap / 2) if waiting else solution


class ByWindows(Whole):
    """A day or so of a large grid, which is searched a few steps at a time and priced step by step."""

    name, by_windows = "windows", True

    def prices(self, plan: Point, clock: Clock) -> Prices:
        sweeper = Sweeper(self.problem, runs_of(self.problem.steps, 1), self.run.pool)
        return prices_by_window(sweeper, plan, typical_price(self.problem, plan.x), self.run.backend, clock)
