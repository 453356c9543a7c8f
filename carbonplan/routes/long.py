"""The routes for long horizons: SLP over all steps, in turn with fix-and-optimise. They differ in their `HorizonLp`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property, partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.windows import runs_of
from carbonplan.proof.premium import bound_by_mix
from carbonplan.routes.route import Route, leaving_time_for_prices
from carbonplan.search.fix_and_optimise import FixAndOptimise, window_width
from carbonplan.search.horizon_lp import HorizonLp, Plain
from carbonplan.search.horizon_slp import HorizonSlp, Mend
from carbonplan.search.local import local_search
from carbonplan.search.local_limits import LocalSlp
from carbonplan.search.points import Point
from carbonplan.search.prices import Prices, prices_by_window
from carbonplan.search.scales import typical_price
from carbonplan.search.search import Search
from carbonplan.search.strategy import NEARBY, Context, Effort, HorizonStrategy, Start

# The carbon price of the SLP's start, in typical prices.
_START_PRICE = 4.0
_PASSES = 4
_MENDING = (Start(400, radius=0.05, tolerance=5e-4, gives_up=True),)
# Share of the cost that sampled windows must promise for all to be searched.
_PROMISING = 2e-3


class LongRoute(Route):
    """The search that both share."""

    lp: HorizonLp

    @property
    @abstractmethod
    def tuning(self) -> HorizonStrategy: ...

    @abstractmethod
    def start(self, clock: Clock) -> None:
        """Offer the point from which the passes of fix-and-optimise begin."""

    @abstractmethod
    def plain_opf(self, clock: Clock) -> None:
        """Solve the baseline, or wait for it, unless that is done."""

    def search(self, clock: Clock, thorough: bool = True) -> None:
        run = self.run
        if run.best.bound == np.inf:
            self._from_scratch(clock.within(self.strategy.least_proof_seconds), thorough=False)
        elif run.start is not None and self.problem.is_local and (slp := self._local_slp(clock)) is not None:
            self.slp = slp
            self.mended(slp.improved(run.start, clock), clock)
        elif self.problem.limited and not run.best.gap_closed:
            ends = [self.repair(x, clock) for x in run.starts]
            run.from_starts = [point.cost for point in ends if point.feasible]
            if run.starts and run.thorough and run.best.plan is None:
                self.offer(self.lp.first_plan(clock.share(self.strategy.start_share)))
            if not run.starts or (run.thorough and (self.problem.is_local or not run.from_starts)):
                self._from_scratch(clock, thorough)

    def _from_scratch(self, clock: Clock, thorough: bool) -> None:
        """Stages that an earlier run of this problem has finished are skipped."""
        best, tuning, first = self.run.best, self.tuning, self.run.best.closest
        if "start" not in best.stages:
            local, plan = self.from_plain(clock) if self.problem.is_local else None, best.plan
            # From plain OPF, no site would be opened that is closed there.
            if not self.problem.is_local or plan is None or self.problem.program.integer[self.problem.shared].any():
                self.start(clock)
            if local is not None and best.plan is plan:
                self.slp = local
            self._finish("start", clock)
        for number in (number for number in range(1, _PASSES + 1) if f"round {number}" not in best.stages):
            if (before := best.closest) is None or clock.expired:
                return
            if before.feasible and (best.gap_closed or not thorough):
                return
            if number > 1:
                self.improve(before, clock)
            after = self.sampled_pass(
                best.closest or before, tuning.first_pass if number == 1 else NEARBY, number, clock
            )
            self._finish(f"round {number}", clock)
            # Capacities have yet to move if no SLP has improved on the first plan.
            gained = after.cost < before.cost - tuning.worthwhile * best.precision * abs(before.cost)
            if before.feasible and not gained and not (number == 1 and before is first and tuning.later_radii):
                return

    def from_plain(self, clock: Clock) -> LocalSlp | None:
        """Offer the end of the SLP from plain OPF. Returns that SLP if its plan is the best so far."""
        if (slp := self._local_slp(clock)) is None:
            return None
        end = self.mended(slp.plan(self.run.uncapped.duals, clock), clock)
        return slp if end is self.run.best.plan else None

    def _local_slp(self, clock: Clock) -> LocalSlp | None:
        """The SLP that measures by plain OPF; None without that, or if the limits cost nothing."""
        self.plain_opf(clock.share(self.strategy.start_share))
        if (x := self.run.uncapped.x) is None:
            return None
        self.offer(point := self.run.evaluator(self.problem.complements.netted(x)))
        return None if self.run.best.gap_closed else LocalSlp(self.lp, self.tuning, self.unit, point, self.mend)

    def improve(self, point: Point, clock: Clock) -> Point:
        """The end of an SLP from `point`, in small steps if that is a plan."""
        radii = self.tuning.later_radii if point.feasible or not self.tuning.later_radii else self.tuning.radii
        return self.mended(self.slp.run(point, radii, clock), clock)

    def prices(self, plan: Point, clock: Clock) -> Prices:
        """With capacities and the levels at the windows' borders held. Global constraints get none."""
        prices = prices_by_window(self.windows, plan, self.unit, clock)
        prices.rows[self.global_rows] = np.nan
        return prices

    @cached_property
    def unit(self) -> float:
        return typical_price(self.problem)

    @cached_property
    def slp(self) -> HorizonSlp:
        return HorizonSlp(self.lp, self.tuning, self.unit, self.mend, self.offer)

    @cached_property
    def windows(self) -> FixAndOptimise:
        steps = runs_of(self.problem.steps, window_width(self.problem, self.strategy.window_nodes))
        return FixAndOptimise(self.run.evaluator, steps, self.run.context)

    def priced(self, lp: HorizonLp, effort: Effort, clock: Clock, exact: bool = False) -> Point | None:
        """The dispatch without limits under a carbon price. Unless `exact`, it may miss its rows a little."""
        priced = Plain("under a carbon price", _START_PRICE * self.unit)
        self.run.doing(priced.title)
        if (x := lp.solve(priced, clock.share(self.strategy.start_share), effort).x) is None:
            return None
        return lp.exact(priced, clock) if exact or self.problem.program.integer.any() else self.run.evaluator(x)

    def sampled_pass(self, point: Point, starts: Sequence[Start], number: int, clock: Clock) -> Point:
        """`point` after fix-and-optimise on a sample of the windows, and on the rest if that promises enough."""
        count, every, guarded = self.windows.parts.count, self.tuning.sampled, point.feasible or number % 2 == 1
        sample = range(0, count, every if point.feasible else 1)
        after = self.fix_and_optimise(point, starts, clock, guarded, sample)
        promising = _PROMISING * self.run.best.precision * abs(point.cost)
        if len(sample) < count and count / len(sample) * (point.cost - after.cost) > promising:
            after = self.fix_and_optimise(after, starts, clock, guarded, {*range(count)} - {*sample})
        return after

    def fix_and_optimise(
        self, point: Point, starts: Sequence[Start], clock: Clock, guarded: bool, only: Collection[int] | None = None
    ) -> Point:
        search = partial(_search_window, starts, self.unit, self.run.context.for_worker(), clock)
        if not clock.expired:
            self.offer(point := self.windows.run(point, search, clock, guarded, only=only, on_point=self.offer))
        return point

    @property
    def mend(self) -> Mend | None:
        """What an SLP tries on its last dispatch, before it pins the intensities."""
        return None

    def mended(self, point: Point, clock: Clock) -> Point:
        """`point`, offered and mended. At first a window may leave its tanks dirtier, for the next to make up for."""
        self.offer(point)
        return self.mending_pass(self.mending_pass(point, clock, guarded=False), clock)

    def mending_pass(self, point: Point, clock: Clock, guarded: bool = True) -> Point:
        """If `point` meets the linear rows, the dispatch after a search of the windows that miss a cap."""
        if point.feasible or not self.problem.program.admits(point.x):
            return point
        if not (over := self.run.evaluator.over_caps(*self.run.evaluator.traced(point.x))).any():
            return point
        missing = {at for at, own in enumerate(self.windows.windows.places) if over[own.nodes].any()}
        return self.fix_and_optimise(point, _MENDING, clock, guarded, missing)

    def offer(self, point: Point | None) -> None:
        if point is not None and (point.feasible or self.problem.program.admits(point.x)):
            self.run.best.offer(point)

    def bound_clock(self, multiple: float) -> Clock:
        """For `bound_time` or a `multiple` of the search's time, whichever is longer; none if `bound_time` is 0."""
        run = self.run
        seconds = run.options.bound_time or self.strategy.least_proof_seconds * (run.best.plan is None)
        return leaving_time_for_prices(run, seconds and max(seconds, multiple * run.seconds["search"]))

    def bound_locally(self, clock: Clock) -> None:
        """Under local limits, bound the mix that they draw from."""
        run, plan = self.run, self.run.best.plan
        if self.problem.is_local and plan is not None and not run.best.gap_closed:
            run.best.prove(bound_by_mix(self.problem, run.uncapped, plan, run.best.cutoff, run.context, clock))

    def _finish(self, stage: str, clock: Clock) -> None:
        if self.run.best.plan is not None and not clock.expired:
            self.run.best.stages.add(stage)


def _search_window(
    starts: Sequence[Start], unit: float, context: Context, clock: Clock, window: Problem, x: Array
) -> Point:
    if not window.program.integer.any():
        return local_search(window, x, starts, unit, context.backend, clock)
    search = Search(window, x, context, unit=unit)
    search.run(clock, thorough=False)
    return search.best
