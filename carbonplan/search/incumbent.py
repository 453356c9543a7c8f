"""The incumbent: the best plan and the best bound that a run has so far."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from carbonplan.search.points import Point
from carbonplan.search.scales import precision
from carbonplan.tolerances import BOUND_TOLERANCE

# Plans kept behind the best, in case it fails verification. One for a year is tens of megabytes.
_KEPT_PLANS = 3


def relative_gap(objective: float | None, bound: float | None) -> float | None:
    """``(objective - bound) / |objective|``; None where that is not defined."""
    if objective is None or bound is None:
        return None
    if objective == 0:
        return 0.0 if bound > -1e-9 else None
    return (objective - bound) / abs(objective)


@dataclass
class Incumbent:
    """Every method offers it dispatches and bounds. The `observers` are called after each cheaper plan or higher bound.

    Attributes
    ----------
    gap
        The relative gap at which the run may stop.
    plans
        The first plan and the last few, each cheaper than the one before.
    closest
        The best plan or, without one, the dispatch that violates the limits least.
    bound
        No plan costs less. It is infinite once there is proved to be none.
    baseline
        The cost without limits, once that is solved. A small premium over it makes the tolerances finer.
    stages
        The stages of a long search that led to the plan. A run that resumes from it skips them.
    """

    gap: float
    observers: list[Callable[[Incumbent], None]] = field(default_factory=list)
    plans: list[Point] = field(default_factory=list)
    closest: Point | None = None
    bound: float = -np.inf
    baseline: float = -np.inf
    stages: set[str] = field(default_factory=set)

    @property
    def plan(self) -> Point | None:
        return self.plans[-1] if self.plans else None

    @property
    def cutoff(self) -> float:
        """A cost that no optimum exceeds, with room for the best plan's own rounding."""
        return np.inf if self.plan is None else self.plan.cost + BOUND_TOLERANCE * max(abs(self.plan.cost), 1.0)

    @property
    def precision(self) -> float:
        """The factor on a tolerance that is a share of the plan's cost."""
        return 1.0 if self.plan is None else precision(self.plan.cost, self.baseline)

    @property
    def gap_closed(self) -> bool:
        """Whether the plan is close enough to the bound or has no premium, or there is proved to be no plan."""
        if self.plan is None:
            return self.bound == np.inf
        gap = relative_gap(self.plan.cost, self.bound)
        return self.plan.cost <= self.baseline or (gap is not None and gap <= self.gap * self.precision)

    def offer(self, point: Point) -> None:
        """Keep `point` if it is the cheapest plan, or the nearest miss, so far."""
        if self.closest is not None and point.rank >= self.closest.rank:
            return
        self.closest = point
        if point.feasible:
            spare = self.plans[1:]
            if len(spare) > _KEPT_PLANS:  # plans of nearly one cost are much alike, and would fail alike
                del spare[np.diff([each.cost for each in (*spare, point)]).argmax()]
            self.plans = [*self.plans[:1], *spare, point]
            self._notify()

    def prove(self, bound: float) -> None:
        """Keep a valid `bound` if it is the highest so far."""
        if bound > self.bound:
            self.bound = bound
            self._notify()

    def _notify(self) -> None:
        for observer in self.observers:
            observer(self)
