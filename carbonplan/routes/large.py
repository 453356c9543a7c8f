"""The route for a grid of thousands of buses, on which one LP takes simplex as long as a whole search by rounds."""

from __future__ import annotations

from collections.abc import Sequence

from carbonplan.clock import Clock
from carbonplan.routes.rounds import Rounds
from carbonplan.search.points import Point
from carbonplan.search.prices import any_binds
from carbonplan.search.search import Search
from carbonplan.search.strategy import HorizonStrategy, Start


class LargeGrid(Rounds):
    """Rounds without fix-and-optimise, as the smallest window is too large for it."""

    @property
    def tuning(self) -> HorizonStrategy:
        return self.strategy.large

    def search(self, clock: Clock, thorough: bool = True) -> None:
        """Without a trust region on the flows, steps may reverse them back and forth. Simplex then takes over."""
        run = self.run
        if not self._starts_from_plain or run.starts:
            super().search(clock, thorough)
            return
        self.from_plain(clock)
        if not run.best.gap_closed and (run.best.plan is None or not any_binds(self.problem, run.best.plan)):
            run.doing("by simplex")
            search = Search(self.problem, run.origin, run.context, run.best.offer, baseline=run.best.baseline)
            search.run(clock, thorough)
            run.best.offer(search.best)
        if run.best.plan is None:
            super().first_plan_or_refutation()

    def first_plan_or_refutation(self) -> None:
        """A restriction would clean the whole grid for one load, and is slow to say that it cannot."""
        if not self._starts_from_plain:
            super().first_plan_or_refutation()

    def sampled_pass(self, point: Point, starts: Sequence[Start], number: int, clock: Clock) -> Point:
        return point if point.feasible else super().sampled_pass(point, starts, number, clock)

    @property
    def _starts_from_plain(self) -> bool:
        return self.problem.is_local and self.run.options.method == "auto"
