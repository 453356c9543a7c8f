"""The routes for long horizons. They differ in how an LP over all the steps is solved."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition import recipes
from carbonplan.decomposition.benders import Lp
from carbonplan.decomposition.horizon import HorizonSearch
from carbonplan.decomposition.master import Master
from carbonplan.decomposition.rounds import ByRounds
from carbonplan.decomposition.search import ByMaster
from carbonplan.decomposition.stepwise import bound_by_steps
from carbonplan.formulation.ranges import Box, initial_box, intensity_ranges
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.formulation.remote import remote_nodes, without
from carbonplan.proof.shortage import is_short
from carbonplan.routes.route import (
    CONVEX_GAP,
    LEAST_PROOF_SECONDS,
    Route,
    leaving_time_for_prices,
    take_first_plan,
    take_plain_opf,
    tighten,
)
from carbonplan.search.incumbent import relative_gap
from carbonplan.search.pinned import lowest_in_each_grid, simple_plan
from carbonplan.search.points import Point
from carbonplan.search.prices import Prices, any_binds
from carbonplan.solvers.convex import solve_cold

# Gaps to which plain OPF is solved where it is only the baseline, whole and by the master; and that of a relaxation.
_BASELINE_GAP, _MASTER_GAP, _RELAXED_GAP = 1e-6, 3e-3, 1e-4
# That of the master where plain OPF is the whole run. Below it, a round gains less than settling costs.
_PLAIN_GAP = 4e-4
# Rounds of the master on a sample, before a first plan, and for plain OPF alone.
_SAMPLE_ROUNDS, _FIRST_ROUNDS, _ROUNDS = 20, 3, 40
# Its rounds for plain OPF as a baseline, for a relaxation, and for the bound that follows.
_BASELINE_ROUNDS, _RELAXED_ROUNDS, _PROBES = 16, 20, 5
# Share of the gap between a plan and a relaxation to which that relaxation's bound is worked out.
_BESIDE_THE_GAP = 0.1
# Share of the search's time that McCormick's relaxation may take, whatever `bound_time` (above 0) is; and that the
# steps may take one by one, where a sample shows that they gain.
_BOUND_SHARE, _STEPS_SHARE = 0.5, 2.5
# Share of a relaxation's time for the descent. The rest is for its bound.
_DESCENT_SHARE = 0.8
# The master's rounds for the prices of global constraints, and their seconds or else share of the search's time.
_PRICING_ROUNDS, _PRICING_SECONDS, _PRICING_SHARE = 20, 30.0, 0.15
# Columns up to which plain OPF is solved whole for them. The master's have been 3 % off where its plan was 2 % off.
_PRICED_WHOLE_COLUMNS = 50_000
# Nodes up to which a long horizon's ranges are also tightened.
TIGHTENED_NODES = 10_000


class _Long(Route):
    searcher: ClassVar[type[HorizonSearch]]

    @cached_property
    def horizon(self) -> HorizonSearch:
        run = self.run
        return self.searcher(
            run.evaluator, run.formulation.dispatch.levels(), run.backend, run.pool, run.best, run.doing
        )

    def search(self, clock: Clock, thorough: bool = True) -> None:
        run = self.run
        if run.best.bound == np.inf:
            self.horizon.run(clock.within(LEAST_PROOF_SECONDS), thorough=False)
        elif self.problem.limited and not run.best.gap_closed:
            ends = [self.repair(x, clock) for x in run.starts]
            run.from_starts = [point.cost for point in ends if point.feasible]
            if run.starts and run.thorough and run.best.plan is None and (plan := self.first_plan(clock.share(0.3))):
                run.best.offer(plan)
            if not run.starts or (run.thorough and not run.from_starts):
                self.horizon.run(clock, thorough)

    def repair(self, x: Array, clock: Clock) -> Point:
        return self.horizon.repair(x, clock)

    def prices(self, plan: Point, clock: Clock) -> Prices:
        prices = self.horizon.prices(plan, clock)
        prices.rows[self.global_rows] = np.nan
        return prices

    @abstractmethod
    def first_plan(self, clock: Clock) -> Point | None: ...

    def _bound_clock(self, share: float = _BOUND_SHARE) -> Clock:
        run, seconds = self.run, self.run.options.bound_time or LEAST_PROOF_SECONDS * (self.run.best.plan is None)
        return leaving_time_for_prices(run, seconds and max(seconds, share * run.seconds["search"]))


class Rounds(_Long):
    """Few capacities and few zones: an interior point method solves each LP whole."""

    name, searcher = "rounds", ByRounds
    horizon: ByRounds

    def begin(self) -> bool:
        run, limited = self.run, self.problem.limited
        plain = partial(
            solve_cold, run.backend, self.problem.program.relaxed(), gap=_BASELINE_GAP if limited else CONVEX_GAP
        )
        run.background.submit(plain, partial(take_plain_opf, run), run.clock)
        if limited:
            self._first_plan_or_shortage()
        if run.best.plan is None:
            run.doing("plain OPF")
            run.background.collect(run.clock)
            self._offer_plain_opf()
        if limited and run.options.bound_time and run.best.bound < np.inf:
            run.background.submit(self._relaxed, run.best.prove, run.clock)
        return run.best.closest is not None or run.uncapped.x is not None

    def first_plan(self, clock: Clock) -> Point | None:
        return simple_plan(self.run.evaluator, self.run.backend, clock)

    def prove(self, repair: bool = True) -> None:
        run = self.run
        with run.stage("bound"):
            run.doing("whole horizon")
            run.background.collect(run.clock, first_only=run.uncapped.outcome == "stopped")
            if not run.options.bound_time:
                run.best.prove(self._relaxed(self._bound_clock()))
            run.background.collect(self._bound_clock())
        if self.problem.limited and self.problem.nodes <= TIGHTENED_NODES:
            tighten(run, leaving_time_for_prices(run, run.options.bound_time), None)

    def prices(self, plan: Point, clock: Clock) -> Prices:
        return self.horizon.horizon_prices(plan, clock.share(0.8)) or super().prices(plan, clock)

    @property
    def search_clock(self) -> Clock:
        """Without a spare core, the bound comes after the search."""
        return self.run.clock.share(0.85 if self.run.pool.workers == 1 and self.run.options.bound_time else 1.0)

    def _first_plan_or_shortage(self) -> None:
        """A restriction is slow to say that it has no plan, so add up clean power beside it. Either ends the other."""
        run, race = self.run, self.run.clock.branch()

        def bound(_: Clock) -> float:
            if race.expired or not is_short(self.problem, run.backend, race.share(0.3)):
                return -np.inf
            race.halt()
            return np.inf

        run.background.submit(bound, run.best.prove, run.clock)
        take_first_plan(run, lambda clock: self.first_plan(race.within(clock.remaining)))
        if run.best.plan is not None or run.best.bound == np.inf:
            race.halt()

    def _offer_plain_opf(self) -> None:
        if (x := self.run.uncapped.x) is not None:
            point = self.run.evaluator(self.problem.complements.netted(x))
            if not self.problem.limited and not point.feasible:
                point = self.horizon.pinned.plan(self.problem.program, self.run.clock, near=point.x) or point
            self.horizon.offer(point)

    def _relaxed(self, clock: Clock) -> float:
        """The bound of the McCormick LP on the first ranges. With few zones it is within a few per cent."""
        problem = self.problem
        if clock.expired or not problem.limited or self.run.best.bound == np.inf:
            return -np.inf
        if (
            self.run.best.plans and not problem.allowances.rewarding
        ):  # what remote nodes send is then best at its cleanest
            cleanest = initial_box(problem).intensity_low
            problem = without(
                problem, remote_nodes(problem, self.run.best.plans[0].x) & np.isfinite(cleanest), cleanest
            )
        box = Box(problem.flow_low, problem.flow_high, *intensity_ranges(problem, problem.cap))
        return solve_cold(self.run.backend, Relaxer(problem).build(box).program.relaxed(), clock, _RELAXED_GAP).bound


class Decomposed(_Long):
    """Any other long horizon: a master decides what the windows share."""

    name, searcher, plain_opf_is_exact = "master", ByMaster, False
    horizon: ByMaster

    def begin(self) -> bool:
        run = self.run
        if self.problem.limited:
            take_first_plan(run, self.first_plan)
        if run.best.plan is None and not run.starts:
            self._plain_opf(run.clock)
            if self.problem.limited:
                self._refute(run.clock.share(0.3))
        return run.best.closest is not None or bool(run.starts)

    def first_plan(self, clock: Clock) -> Point | None:
        return self.horizon.first_plan(clock)

    def prove(self, repair: bool = True) -> None:
        run, problem = self.run, self.problem
        if not problem.limited:
            return
        with run.stage("bound"):
            benders, clock = self.horizon.benders, leaving_time_for_prices(run, np.inf)
            if run.uncapped.x is None:
                self._plain_opf(clock.share(0.45 if run.options.bound_time else 1.0))
            self._refute(clock)
            if run.options.bound_time:
                self._relax(recipes.relaxed(benders.layout, coarse=True), clock)
            uneven = len(problem.allowances.limit) or (lowest_in_each_grid(problem, problem.cap) != problem.cap).any()
            if run.options.bound_time and uneven:
                fine, clock = recipes.relaxed(benders.layout, coarse=False), self._bound_clock()
                if not run.best.gap_closed and benders.has_time_for(fine, clock.share(_DESCENT_SHARE)):
                    self._relax(fine, clock)
                if not run.best.gap_closed and run.best.plan is not None:
                    run.best.prove(bound_by_steps(benders, self._cuts, run.best.plan, self._bound_clock(_STEPS_SHARE)))
            run.pool.forget(benders.parts)

    def prices(self, plan: Point, clock: Clock) -> Prices:
        rows, duals = self.global_rows, self.run.uncapped.duals
        if rows.any():
            seconds = max(_PRICING_SECONDS, _PRICING_SHARE * self.run.seconds["search"])
            duals = self._duals_at(plan, clock.share(0.6).within(seconds))
        if not self.problem.limited and duals is not None:
            return replace(Prices.unknown(self.problem), rows=duals)
        prices = super().prices(plan, clock)
        prices.rows[rows] = np.nan if duals is None else duals[rows]
        return prices

    def _duals_at(self, plan: Point, clock: Clock) -> Array | None:
        """Duals over the whole horizon. The search's master stops before its cuts enclose the plan, so this goes on."""
        benders, program = self.horizon.benders, self.problem.program
        if any_binds(self.problem, plan):
            lp = self.horizon.linearised_at(plan)
        elif program.columns <= _PRICED_WHOLE_COLUMNS:
            return solve_cold(self.run.backend, program.holding_integers(plan.x), clock, CONVEX_GAP).duals
        else:
            lp = replace(self._plain, plan=plan.x)
        benders.linking = benders.layout.linking_at(plan.x, plan.intensity)
        duals = benders.solve(lp, benders.master(lp), clock, CONVEX_GAP, _PRICING_ROUNDS).duals
        self.run.pool.forget(benders.parts)
        return duals

    @property
    def search_clock(self) -> Clock:
        return self.run.clock.share(0.65 if self.run.options.bound_time else 0.85)

    @cached_property
    def _cuts(self) -> Master:
        """What is known from below. Each relaxation is nowhere cheaper than the one before, so it keeps its cuts."""
        return self.horizon.benders.master(self._plain)

    @cached_property
    def _plain(self) -> Lp:
        return recipes.plain(self.horizon.benders.layout)

    def _plain_opf(self, clock: Clock) -> None:
        """Without limits this is the whole search, and has a plan early."""
        run, benders, lp, limited = self.run, self.horizon.benders, self._plain, self.problem.limited
        if self.problem.shared.any():
            benders.linking = benders.solve_sample(lp, clock.share(0.2), _SAMPLE_ROUNDS)[1]
        gap = max(run.options.gap, _MASTER_GAP if limited else _PLAIN_GAP) / 2
        for rounds in [_BASELINE_ROUNDS] if limited else [_FIRST_ROUNDS, _ROUNDS]:
            promised = self._plain_plan(clock, gap, rounds)
        if (
            not limited
            and run.uncapped.x is not None
            and abs(run.uncapped.objective - promised) > _MASTER_GAP * abs(promised)
        ):
            with benders.with_high_penalties():  # the tolls had not yet made the windows agree
                self._plain_plan(clock, gap, _ROUNDS)
        if run.uncapped.x is not None:
            for bound in benders.bounds(lp, self._cuts, clock, gap, 0 if limited else 2 * _PROBES):
                run.best.prove(bound)
        elif run.best.plan is None and not clock.expired:  # simplex has the last word on why there is none
            proof = benders.restore(lp, clock, exact=False)
            take_plain_opf(
                run,
                proof if proof.bound == np.inf else solve_cold(run.backend, self.problem.program, clock, CONVEX_GAP),
            )
            if run.uncapped.x is not None:
                self.horizon.offer(run.evaluator(run.uncapped.x))

    def _plain_plan(self, clock: Clock, gap: float, rounds: int) -> float:
        """Descend and settle. Gives the cost before settling."""
        run, benders = self.run, self.horizon.benders
        found = benders.solve(self._plain, self._cuts, clock.share(0.7), gap, rounds)
        run.best.prove(found.bound)
        restored = benders.restore(self._plain, clock) if found.x is not None else found
        if restored.x is not None and restored.objective < run.uncapped.objective:
            take_plain_opf(run, replace(restored, duals=found.duals))
            self.horizon.offer(run.evaluator(restored.x))
        return found.objective

    def _refute(self, clock: Clock) -> None:
        """Without a plan, see whether the pooled relaxation has a solution."""
        if self.run.best.plan is None and not self.run.best.gap_closed:
            benders = self.horizon.benders
            self.run.best.prove(benders.restore(recipes.relaxed(benders.layout, coarse=True), clock, exact=False).bound)

    def _relax(self, lp: Lp, clock: Clock) -> None:
        run, benders, gap = self.run, self.horizon.benders, max(self.run.options.gap, _MASTER_GAP / 2)
        if run.best.gap_closed:
            return
        if run.best.plan is not None:
            benders.linking = benders.layout.linking_at(run.best.plan.x, run.best.plan.intensity)
        found = benders.solve(lp, self._cuts, clock.share(_DESCENT_SHARE), gap, _RELAXED_ROUNDS)
        if (
            run.best.plan is not None and found.x is not None
        ):  # no probe can close what the relaxation itself leaves open
            gap = max(gap, _BESIDE_THE_GAP * (relative_gap(run.best.plan.cost, found.objective) or 0.0))
        run.best.prove(found.bound)
        for bound in benders.bounds(lp, self._cuts, clock, gap, _PROBES):
            run.best.prove(bound)
