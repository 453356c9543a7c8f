"""The route for a grid of thousands of buses, on which one LP takes simplex as long as a whole search by rounds."""

from __future__ import annotations

from collections.abc import Sequence

from carbonplan.clock import Clock
from carbonplan.routes.rounds import Rounds
from carbonplan.search.points import Point
from carbonplan.search.strategy import HorizonStrategy, Start


class LargeGrid(Rounds):
    """Rounds without fix-and-optimise, as the smallest window is too large for it."""

    @property
    def tuning(self) -> HorizonStrategy:
        return self.strategy.large

    def start(self, clock: Clock) -> None:
        if self._starts_from_plain:
            super().first_plan_or_refutation()
        super().start(clock)

    def first_plan_or_refutation(self) -> None:
        """A restriction would clean the whole grid for one load, and is slow to say that it cannot."""
        if not self._starts_from_plain:
            super().first_plan_or_refutation()

    def sampled_pass(self, point: Point, starts: Sequence[Start], number: int, clock: Clock) -> Point:
        return point if point.feasible else super().sampled_pass(point, starts, number, clock)

    @property
    def _starts_from_plain(self) -> bool:
        return self.problem.is_local and self.run.options.method == "auto"
