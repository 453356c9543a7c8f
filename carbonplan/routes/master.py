"""The route for a horizon too large for one LP: Benders' method solves each."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.benders import ROUNDS_SHARE, BendersLp
from carbonplan.decomposition.stepwise import bound_by_steps
from carbonplan.formulation.remote import remote_nodes
from carbonplan.routes.baseline import BaselineByBenders
from carbonplan.routes.long import LongRoute
from carbonplan.routes.route import CONVEX_GAP, leaving_time_for_prices, take_first_plan
from carbonplan.search.horizon_lp import MCCORMICK, PLAIN, POOLED, Lp, Plain, Relaxed
from carbonplan.search.horizon_slp import Mend
from carbonplan.search.local_limits import LocalSlp
from carbonplan.search.points import Point
from carbonplan.search.prices import Prices, any_binds
from carbonplan.search.restrictions import lowest_in_each_grid, with_clean_storage
from carbonplan.search.strategy import NEARBY, Effort, HorizonStrategy, Start
from carbonplan.solvers.convex import solve_cold

# Share of a window's demand from which what the tanks can carry over a border is worth planning.
_STORED = 0.02
# The multiple of plain OPF's cost up to which a first plan that builds nothing is a good start.
_NEAR_PLAIN = 2.0
# The factor on plain OPF's gap under local limits, before their premium is known, if its prices are to give the start.
_LOCAL_PRECISION = 0.1
_EARLY_PLAN = Effort(2e-3, 20)
# The effort for the prices of global constraints, and its seconds at the least.
_PRICING, _PRICING_SECONDS = Effort(CONVEX_GAP, 20), 30.0


class Decomposed(LongRoute):
    """Every stage uses all workers, so they run in turn."""

    name, plain_opf_is_exact = "master", False

    @cached_property
    def lp(self) -> BendersLp:  # type: ignore[override]
        return BendersLp(self.run.evaluator, self.run.context, self.run.formulation.dispatch.levels())

    @property
    def mend(self) -> Mend:
        """After a few long steps, fix-and-optimise gives cheaper plans than pins do. In a mesh it is quicker too."""
        return self.mending_pass

    @property
    def tuning(self) -> HorizonStrategy:
        return self.strategy.master

    @property
    def search_clock(self) -> Clock:
        share = self.strategy.master_search_share if self.run.options.bound_time else self.strategy.search_share
        return self.run.clock.share(share)

    def begin(self) -> bool:
        """A restriction is slow and dear under local limits. It comes first there only if time is short."""
        run = self.run
        if self.problem.is_local and run.best.plan is run.start:
            self.plain_opf(run.clock.share(self.strategy.ample_share))
        elif not self.problem.limited and (run.starts or run.start):
            self.plain_opf(run.clock)
        if not self.problem.is_local or run.uncapped.outcome != "optimal":
            self._first_plan_or_refutation(run.clock)
        return run.best.closest is not None or bool(run.starts)

    def plain_opf(self, clock: Clock) -> None:
        if self.run.uncapped.outcome == "stopped":
            effort = self.tuning.baseline if self.problem.limited else self.tuning.plain
            if self.problem.is_local:
                effort = replace(self.tuning.plain, precision=1.0 if self.run.start else _LOCAL_PRECISION)
            self._baseline.solve(effort, clock)

    def start(self, clock: Clock) -> None:
        """SLP from the dispatch under a carbon price, unless the first plan is a better start."""
        if self.problem.is_local:
            self._first_plan_or_refutation(clock)
        if self.run.best.bound == np.inf:
            return
        if (plan := self.run.best.plan) is not None and self._is_good_start(plan, clock):
            return
        point = self.priced(self.lp, self.tuning.start, clock, exact=not self._is_coupled)
        if point is not None and self._is_coupled:
            point = self._early_plan(point, clock.share(self.strategy.start_share)) or point
            self.mended(self.slp.run(point, self.tuning.radii, clock), clock)
        else:
            self.offer(point)

    def improve(self, point: Point, clock: Clock) -> Point:
        return super().improve(point, clock) if self._is_coupled or not point.feasible else point

    def sampled_pass(self, point: Point, starts: Sequence[Start], number: int, clock: Clock) -> Point:
        """A window has every carbon equation. Where the SLP needs few, a pass is as slow as all its steps were."""
        needs_few = isinstance(slp := self.slp, LocalSlp) and (slp.by_margins or slp.allows_none)
        if point.feasible and needs_few and remote_nodes(self.problem, point.x, slp.near).mean() > 0.5:
            return point
        return super().sampled_pass(point, starts, number, clock)

    def fix_and_optimise(
        self, point: Point, starts: Sequence[Start], clock: Clock, guarded: bool, only: Collection[int] | None = None
    ) -> Point:
        self.lp.release()
        return super().fix_and_optimise(point, starts, clock, guarded, only)

    def repair(self, x: Array, clock: Clock) -> Point:
        point = self.run.evaluator(self.problem.program.rounded(x))
        point = self.fix_and_optimise(point, NEARBY, clock, point.feasible)
        return min(self.improve(point, clock), point, key=lambda each: each.rank)

    def prove(self, repair: bool = True) -> None:
        run, problem = self.run, self.problem
        if not problem.limited:
            return
        with run.stage("bound"):
            clock = leaving_time_for_prices(run, np.inf)
            for_baseline = clock.share(0.45 if run.options.bound_time else 1.0)
            self.plain_opf(for_baseline)
            self._baseline.refine(self.tuning.plain, for_baseline)
            self._refute(clock)
            if run.options.bound_time:
                (self._prove_locally if problem.is_local else self._prove_everywhere)()
            self.lp.release()

    def prices(self, plan: Point, clock: Clock) -> Prices:
        """A window cannot price a sum over the horizon. Where only a few such limits bind, the last step does."""
        run, rows, duals, step = self.run, self.global_rows, self.run.uncapped.duals, self.lp.last_step
        if self._by_margins and step is not None:
            prices = Prices(step.duals(), np.zeros(self.problem.nodes), step.allowance_prices())
            if not np.isnan(prices.allowances).any() and not rows.any():
                return prices
        if rows.any():
            seconds = max(_PRICING_SECONDS, 1.5 * self.strategy.pricing_time * run.seconds["search"])
            duals = self._duals_at(plan, clock.share(0.6).within(seconds))
        if not self.problem.limited and duals is not None:
            return replace(Prices.unknown(self.problem), rows=duals)
        prices = super().prices(plan, clock)
        prices.rows[rows] = np.nan if duals is None else duals[rows]
        return prices

    def release(self) -> None:
        self.lp.release()

    @property
    def _by_margins(self) -> bool:
        return isinstance(self.slp, LocalSlp) and self.slp.by_margins

    @cached_property
    def _baseline(self) -> BaselineByBenders:
        return BaselineByBenders(self.run, self.lp)

    @cached_property
    def _is_coupled(self) -> bool:
        """Whether the master has anything to decide that fix-and-optimise cannot."""
        return bool(self.problem.shared.any() or self.lp.layout.shares.any() or self.lp.stabilisation.stored > _STORED)

    def _is_good_start(self, plan: Point, clock: Clock) -> bool:
        """Whether there is nothing to build, or `plan` builds nothing and is not far dearer than plain OPF."""
        if not self.problem.shared.any():
            return True
        if not np.allclose((plan.x - self.problem.program.nearest_zero())[self.problem.shared], 0.0):
            return False
        self.plain_opf(clock.share(self.strategy.start_share))
        return plan.cost < self.run.uncapped.objective + (_NEAR_PLAIN - 1) * abs(self.run.uncapped.objective)

    def _early_plan(self, start: Point, clock: Clock) -> Point | None:
        """A plan from one restriction near the SLP's `start`, which is offered; None if there is no cheap one."""
        if (lp := with_clean_storage(self.problem, start)) is None:
            return None
        self.lp.solve(lp, clock.share(ROUNDS_SHARE), _EARLY_PLAN)
        self.offer(point := self.lp.exact(lp, clock))
        return point if point is self.run.best.plan else None

    def _prove_locally(self) -> None:
        """The pooled relaxation proves nothing here, as a pool has unlimited loads to take all its carbon."""
        self.bound_locally(clock := self.bound_clock(0.0))
        if not self.run.best.gap_closed and self.lp.has_time_for(MCCORMICK, clock):
            self._bound(MCCORMICK, clock)

    def _prove_everywhere(self) -> None:
        """Each relaxation is nowhere cheaper than the one before, so it begins with that one's cuts."""
        problem, best, strategy = self.problem, self.run.best, self.strategy
        self._bound(POOLED, leaving_time_for_prices(self.run, np.inf))
        if len(problem.allowances.limit) or (lowest_in_each_grid(problem, problem.cap) != problem.cap).any():
            clock = self.bound_clock(strategy.relaxation_time)
            if not best.gap_closed and self.lp.has_time_for(MCCORMICK, clock):
                self._bound(MCCORMICK, clock)
            if not best.gap_closed and best.plan is not None:
                best.prove(bound_by_steps(self.lp, best.plan, self.bound_clock(strategy.stepwise_time)))

    def _first_plan_or_refutation(self, clock: Clock) -> None:
        if self.problem.limited:
            take_first_plan(self.run, self.lp.first_plan)
        if self.run.best.plan is None and not self.run.starts:
            self.plain_opf(clock)
            self._refute(clock.share(self.strategy.refutation_share))

    def _refute(self, clock: Clock) -> None:
        best = self.run.best
        if self.problem.limited and best.plan is None and not best.gap_closed and self.lp.refutes(clock):
            best.prove(np.inf)

    def _bound(self, lp: Relaxed, clock: Clock) -> None:
        best, effort = self.run.best, self.tuning.relaxation
        if not best.gap_closed:
            best.prove(self.lp.bound(lp, clock, replace(effort, gap=max(effort.gap, best.gap)), best.plan))

    def _duals_at(self, plan: Point, clock: Clock) -> Array | None:
        """Duals over the whole horizon. The search's master stops before its cuts enclose the plan, so this goes on."""
        program = self.problem.program
        lp: Lp = Plain(PLAIN.title, x=plan.x)
        if any_binds(self.problem, plan):
            lp = self.slp.linearised(plan, self.tuning.later_radii[0], np.inf)
        elif program.columns <= self.strategy.priced_columns:  # the master's have been 3 % off
            return solve_cold(self.run.backend, program.holding_integers(plan.x), clock, CONVEX_GAP).duals
        duals = self.lp.solve(lp, clock, _PRICING, plan).duals
        self.lp.release()
        return duals
