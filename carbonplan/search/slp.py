"""Sequential linear programming (Zhang, Kim and Lasdon, 1985): the driver, and two rules for its trust region."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.search.points import Point

Iterate = TypeVar("Iterate")

# Shares of the predicted gain: a step is taken above the first, and the region shrinks below the second
# and grows above the third.
_ACCEPT, _POOR, GOOD = 0.02, 0.3, 0.7
_SMALLEST_RADIUS = 1e-8
# The most steps, and those over which a run must gain its tolerance on average.
_STEPS, _PATIENCE = 60, 6


@dataclass(frozen=True)
class Step(Generic[Iterate]):
    """The solution of one LP, if it has any, and the `objective` that the LP predicts for it."""

    trial: Iterate | None
    objective: float = np.inf


Revise = Callable[[list[float], Iterate, Step[Iterate]], list[float]]


class TrustRegion(ABC, Generic[Iterate]):
    """A rule that accepts steps and sets the next `radius`. A radius of 0 ends the run."""

    radius: float

    @abstractmethod
    def update(self, point: Iterate, step: Step[Iterate]) -> Iterate:
        """The iterate that follows `point`."""


def sequential_lp(
    solve: Callable[[Iterate, float], Step[Iterate]], region: TrustRegion[Iterate], point: Iterate, clock: Clock
) -> Iterate:
    """The last iterate from `point`. `solve` solves the LP about an iterate within a radius."""
    while region.radius and not clock.expired:
        point = region.update(point, solve(point, region.radius))
    return point


class Schedule(TrustRegion[Iterate]):
    """Accepts every step. `revise` gets the radii from this step's on, its origin and the step, and gives the rest."""

    def __init__(self, radii: Sequence[float], revise: Revise[Iterate]) -> None:
        self._radii, self._revise = list(radii), revise
        self.radius = radii[0] if radii else 0.0

    def update(self, point: Iterate, step: Step[Iterate]) -> Iterate:
        self._radii = self._revise(self._radii, point, step)
        self.radius = self._radii[0] if self._radii else 0.0
        return point if step.trial is None else step.trial


@dataclass
class RatioTest(TrustRegion[Point]):
    """Compares a step's gain in the merit function with the predicted one, until the predictions are negligible."""

    problem: Problem
    penalty: Array
    radius: float
    tolerance: float

    def __post_init__(self) -> None:
        self.steps = self._stalls = 0
        self._merits: list[float] = []

    def negligible(self, point: Point) -> float:
        """The gain under which a step from `point` is not worth taking."""
        return self.tolerance * abs(point.cost - self.problem.program.offset) + 1e-9

    def update(self, point: Point, step: Step[Point]) -> Point:
        self.steps += 1
        complementary = self.problem.complements.holds(point.x)
        if step.trial is None:
            self._stalls += 1
            self._resize(0.25 if complementary else 4.0, stop=self._stalls > 4)
            return point

        merit, small = point.merit(self.penalty), self.negligible(point)
        predicted, gained = merit - step.objective, merit - step.trial.merit(self.penalty)
        restoring = not point.feasible and predicted > 0.1 * (merit - point.cost)
        if gained > _ACCEPT * max(predicted, 0) or not complementary:
            point = step.trial
        self._merits.append(point.merit(self.penalty))
        slow = len(self._merits) > _PATIENCE and self._merits[-_PATIENCE] - self._merits[-1] < _PATIENCE * small
        self._stalls = self._stalls + 1 if (predicted < small or slow) and not restoring else 0
        ratio = gained / predicted if predicted > 0 else _POOR
        # A shorter step has less error, which may be all that stands between the point and a plan.
        if slow or ratio < 0 or (predicted < small and not point.feasible):
            factor = 0.25
        else:
            factor = 0.5 if ratio < _POOR else 2.0 if ratio > GOOD else 1.0
        self._resize(factor, stop=self._stalls >= 2 or self.radius * factor < _SMALLEST_RADIUS)
        return point

    def _resize(self, factor: float, stop: bool) -> None:
        self.radius = 0.0 if stop or self.steps >= _STEPS else min(self.radius * factor, 1.0)
