"""The route for a long horizon with few capacities and few zones: an interior point method solves each LP whole."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.benders import BendersLp
from carbonplan.routes.baseline import BaselineByBenders, is_fractional
from carbonplan.routes.long import LongRoute
from carbonplan.routes.route import leaving_time_for_prices, take_first_plan, take_plain_opf, tighten
from carbonplan.search.horizon_lp import MCCORMICK, PLAIN, Plain
from carbonplan.search.monolithic import MonolithicLp
from carbonplan.search.points import Point
from carbonplan.search.prices import Prices, loosened, prices_of
from carbonplan.search.strategy import NEARBY, HorizonStrategy
from carbonplan.solvers.backend import Solution

# The trust radius of the LP whose duals are the prices, the t/MWh by which its limits are loosened, and its gap.
_PRICING_RADIUS, _PRICING_ROOM, _PRICING_GAP = 1e-3, 2e-5, 1e-6


class Rounds(LongRoute):
    """Plain OPF and McCormick's LP run beside the search, on a spare core."""

    name = "rounds"

    @cached_property
    def lp(self) -> MonolithicLp:  # type: ignore[override]
        return MonolithicLp(self.run.evaluator, self.run.context)

    @property
    def tuning(self) -> HorizonStrategy:
        return self.strategy.rounds

    @property
    def search_clock(self) -> Clock:
        shares_its_core = self.run.pool.workers == 1 and self.run.options.bound_time
        return self.run.clock.share(self.strategy.search_share if shares_its_core else 1.0)

    def begin(self) -> bool:
        run, limited = self.run, self.problem.limited
        plain = partial(self.lp.solve, PLAIN, effort=self.tuning.baseline if limited else self.tuning.plain)
        run.background.submit(plain, partial(take_plain_opf, run), run.clock)
        if limited:
            self.first_plan_or_refutation()
        if run.best.plan is None or not limited:
            run.doing(PLAIN.title)
            run.background.collect(run.clock)
            self._offer_plain_opf()
        if run.options.bound_time:
            run.background.submit(self._bound, run.best.prove, run.clock)
        return run.best.closest is not None or run.uncapped.x is not None

    def start(self, clock: Clock) -> None:
        """SLP from the dispatch under a carbon price."""
        if self.problem.program.integer.any():
            point = self.priced(self._benders, self.strategy.master.start, clock)
        else:
            point = self.priced(self.lp, self.tuning.start, clock)
        if (point := point or self.run.best.closest) is not None:
            self.offer(self.slp.run(point, self.tuning.radii, clock))

    def plain_opf(self, clock: Clock) -> None:
        """The LP in the background relaxes the integers, so with any of those it is only the baseline's bound."""
        run = self.run
        if run.uncapped.outcome == "stopped":
            run.background.collect(clock, first_only=True)
        if (x := run.uncapped.x) is not None and is_fractional(self.problem.program, x):
            run.uncapped, run.best.baseline = Solution("stopped", bound=run.uncapped.bound), -np.inf
            BaselineByBenders(run, self._benders).solve(self.strategy.master.plain, clock)
        if self.problem.limited and self.problem.program.integer.any():
            BaselineByBenders(run, self._benders).refine(self.strategy.master.plain, clock)

    def repair(self, x: Array, clock: Clock) -> Point:
        point = self.slp.run(self.run.evaluator(self.problem.program.rounded(x)), self.tuning.radii, clock)
        return self.fix_and_optimise(point, NEARBY, clock, point.feasible)

    def prove(self, repair: bool = True) -> None:
        run, multiple = self.run, self.strategy.relaxation_time
        with run.stage("bound"):
            run.doing("whole horizon")
            run.background.collect(run.clock, first_only=run.uncapped.outcome == "stopped")
            self.plain_opf(leaving_time_for_prices(run, np.inf).share(self.strategy.start_share))
            if not run.options.bound_time:
                run.best.prove(self._bound(self.bound_clock(multiple)))
            if run.options.bound_time:
                self.bound_locally(self.bound_clock(0.0))
            run.background.collect(self.bound_clock(multiple))
        if self.problem.limited and self.problem.nodes <= self.strategy.coupled_nodes:
            tighten(run, leaving_time_for_prices(run, run.options.bound_time), None)

    def prices(self, plan: Point, clock: Clock) -> Prices:
        """Over the whole horizon or, if that takes too long, window by window."""
        linear, lp = self.lp.linearisation, self.slp.linearised(plan, _PRICING_RADIUS, 10 * self.slp.penalty)
        program = loosened(linear, self.lp.program(lp), _PRICING_ROOM)
        duals = self.lp.cold(program, clock.share(self.strategy.search_share), _PRICING_GAP).duals
        return super().prices(plan, clock) if duals is None else prices_of(linear, program, duals)

    @cached_property
    def _benders(self) -> BendersLp:
        """For LPs with integers, as a MILP over the whole horizon would not end."""
        return BendersLp(self.run.evaluator, self.run.context, self.run.formulation.dispatch.levels())

    def first_plan_or_refutation(self) -> None:
        """A restriction is slow to say that it has no plan, so the refutation runs beside it. Either ends the other."""
        run, race = self.run, self.run.clock.branch()

        def bound(_: Clock) -> float:
            if race.expired or not self.lp.refutes(race.share(self.strategy.refutation_share)):
                return -np.inf
            race.halt()
            return np.inf

        run.background.submit(bound, run.best.prove, run.clock)
        take_first_plan(run, lambda clock: self.lp.first_plan(race.within(clock.remaining)))
        if run.best.plan is not None or run.best.bound == np.inf:
            race.halt()

    def _offer_plain_opf(self) -> None:
        if (x := self.run.uncapped.x) is not None:
            point = self.run.evaluator(self.problem.complements.netted(x))
            if not self.problem.limited and not point.feasible:
                point = self.lp.exact(Plain(PLAIN.title, x=point.x), self.run.clock) or point
            self.offer(point)

    def _bound(self, clock: Clock) -> float:
        best = self.run.best
        if clock.expired or not self.problem.limited or best.bound == np.inf:
            return -np.inf
        return self.lp.bound(MCCORMICK, clock, self.tuning.relaxation, best.plans[0] if best.plans else None)
