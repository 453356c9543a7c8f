"""Move everything at once, capacities and seasonal storage included, by LPs over the whole horizon.

The trust region is on the intensities alone, and shrinks to nothing. Judging each step would refuse
nearly all of them, as any error costs the full penalty, so every step is taken.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array, ratio, sum_at
from carbonplan.clock import Clock
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import intensity_ranges
from carbonplan.graph.mixing import NOWHERE
from carbonplan.search.pinned import Pinned, working_caps
from carbonplan.search.points import Point

logger = logging.getLogger(__name__)

# Trust radii in turn, as shares of the typical cap; those that go first when time is short; and a second try's.
_RADII = (1.0, 1.0, 0.5, 0.5, 0.25, 0.12, 0.04, 0.012, 0.004)
_DISPENSABLE = (3, 0, 8, 4, 6, 2, 7, 1)
_CLOSING_RADII = (0.25, 0.05, 0.01)

_STEP_GAP = 3e-4

# The radius under which a step only closes in on a plan.
_SMALL = 0.1

# Share of the typical flow from which a storage unit is taken to have chosen its direction.
_DECIDED = 1e-3

# The penalty rises by this factor when smaller steps do not halve an excess whose penalty is this share of the cost.
_RAISE, _UNACCOUNTED = 10.0, 2e-3


class Coordinator:
    """Takes whole-horizon steps on one problem, with its integer columns held where the start has them."""

    def __init__(self, pinned: Pinned, unit: float, say: Callable[[str], None]) -> None:
        self.pinned, self.problem, self.say = pinned, pinned.problem, say
        problem, caps = self.problem, working_caps(self.problem)
        self._low, self._high = intensity_ranges(problem, problem.cap)
        dirtiest = max(self._high[np.isfinite(self._high)].max(initial=0.0), 1e-3)
        self._typical = max(
            float(np.median(caps[np.isfinite(caps)])) if np.isfinite(caps).any() else dirtiest / 3, 0.03
        )
        # A tonne in the hour that sets a capacity is worth a year of the plant that avoids it.
        dearest = abs(problem.program.cost[problem.shared & ~problem.program.integer]).max(initial=0.0)
        weight = problem.node_weight.max(initial=1e-9)
        self.penalty = max(400 * unit, dearest / weight / min(self._typical * 2, 1.0))

    def descend(self, point: Point, clock: Clock) -> Point:
        """A plan from any start or, failing that, a near miss."""
        for radii in (_RADII, _CLOSING_RADII, _CLOSING_RADII):
            point = self.pin(self._shrink(point, radii, clock), clock)
            if point.feasible or clock.expired:
                break
            self.penalty *= _RAISE
        return point

    def pin(self, point: Point, clock: Clock) -> Point:
        """The best capacities and dispatch with the intensities of `point`. A plan can only get cheaper."""
        self.say("whole horizon, intensities pinned")
        program = self.program(self._within_budgets(point), 0.0, self.penalty * _RAISE)
        return self.pinned.plan(program, clock, near=point.x) or point

    def program(self, point: Point, radius: float, penalty: float) -> Program:
        """The LP in which each intensity may move by `radius` times the typical cap, or its own value if larger."""
        centre = point.intensity.clip(self._low, self._high)
        reach = radius * np.maximum(self._typical, abs(centre))
        ends = np.maximum(centre - reach, self._low), np.minimum(centre + reach, self._high)
        program = self.pinned.linearisation.confined(point.x, centre, *ends, penalty)
        return program.holding_integers(point.x)

    def _shrink(self, point: Point, radii: tuple[float, ...], clock: Clock) -> Point:
        waiting, seconds, done = list(range(len(radii))), 0.0, 0
        while True:
            for round_ in (*_DISPENSABLE, *waiting):  # leave time for the pinned LP, and to judge it
                if round_ in waiting and (len(waiting) + 1.5) * seconds > clock.remaining:
                    waiting.remove(round_)
            if not waiting or clock.expired:
                return point
            began, done = time.time(), done + 1
            self.say(f"whole horizon, round {done} of {done + len(waiting) - 1}")
            before, point = point, self._step(point, radii[waiting.pop(0)], clock.share(0.6))
            seconds = time.time() - began
            if abs(point.cost - before.cost) + self.penalty * point.overflow.sum() < 2 * _STEP_GAP * abs(point.cost):
                waiting = waiting[-1:] if self._excess(point).any() else []

    def _step(self, point: Point, radius: float, clock: Clock) -> Point:
        program = self.program(point, radius, self.penalty)
        if radius < _SMALL:  # leave room in each budget for the error, which is no more than the last step's
            program.row_upper[self.pinned.linearisation.carbon_rows[self.problem.nodes :]] -= self._excess(point)
        program = self.problem.either.held(program, point.x, self.decided(point.x))
        x = self.pinned.solve(program, clock, _STEP_GAP)
        if x is None:
            return point
        after = self.pinned.judge(x, point)
        logger.debug("radius %g: cost %.6g, %.3g t over", radius, after.cost, after.overflow.sum())
        stuck = radius < _SMALL and after.overflow.sum() > point.overflow.sum() / 2
        if stuck and self.penalty * after.overflow.sum() > _UNACCOUNTED * abs(after.cost):
            self.penalty *= _RAISE
        return after

    def _excess(self, point: Point) -> Array:
        allowances = self.problem.allowances
        return allowances.excess(point.intensity, parts_of(self.problem.flows.at(point.x))) * allowances.hard

    def _within_budgets(self, point: Point) -> Point:
        """`point` with the intensities under each overdrawn budget scaled down to fit, as no dispatch moves a pin."""
        terms, excess = self.problem.allowances.terms, self._excess(point)
        terms = terms[(terms.node != NOWHERE) & (terms.coefficient > 0)]
        spent = terms.values(abs(point.intensity), parts_of(self.problem.flows.at(point.x)))
        share = np.zeros(self.problem.nodes)
        np.maximum.at(share, terms.node, ratio(excess, sum_at(terms.row, spent, len(excess)))[terms.row])
        return replace(point, intensity=point.intensity - share * abs(point.intensity))

    def decided(self, x: Array) -> Array:
        """Storage that runs keeps its direction, or the LP would flush its tank by doing both. Losses stay free."""
        either, flows = self.problem.either, abs(self.problem.flows.at(x))
        running = x[either.storage_columns].max(axis=1, initial=0.0) > _DECIDED * np.median(flows[flows > 1e-3])
        return np.append(running, either.least(x)[1][either.pairs :] > _DECIDED)
