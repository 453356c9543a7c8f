"""SLP on a long horizon, which moves intensities, capacities and seasonal storage together.

Only the intensities have a trust region. Any error costs the full penalty, so a ratio test would refuse nearly every
step. All are taken, on a schedule of radii, and the last is mended. Failing that, an LP with the intensities pinned
gives the plan.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array, ratio, sum_at
from carbonplan.clock import Clock
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.ranges import intensity_ranges
from carbonplan.formulation.remote import remote_nodes
from carbonplan.graph.mixing import NOWHERE
from carbonplan.search.horizon_lp import HorizonLp, Linearised
from carbonplan.search.points import Point
from carbonplan.search.restrictions import working_caps
from carbonplan.search.scales import precision
from carbonplan.search.slp import Schedule, Step, sequential_lp
from carbonplan.search.strategy import Effort, HorizonStrategy

logger = logging.getLogger(__name__)

# Share of the cost from which a step's gain shows that the radius holds it back. It then doubles, up to the widest.
_HELD_BACK, _WIDEST = 0.07, 16.0
# The radius under which a step only closes in on a plan.
_SMALL = 0.1
# The penalty rises by this factor when small steps do not halve an excess whose penalty is this share of the cost.
_RAISE, _UNACCOUNTED = 10.0, 2e-3
# Share of the cost that pins may add. Beyond it, a smaller step should choose the capacities that are lacking.
_DEAR_PINS = 5e-3
# Share of the time left that mending may take, as only pins are sure to end at a plan.
_MENDING_SHARE = 0.4
# The price of carbon that a subproblem passes on to the next, in typical prices.
_BORDER_PRICE = 4.0
# Share of the nodes that must be remote for LPs without them to be worth their errors.
_MANY = 0.25

# Brings a near miss under its caps, as far as its capacities allow.
Mend = Callable[[Point, Clock], Point]


class HorizonSlp:
    """Runs on one problem, with its integer columns held where the start has them."""

    near: Array | None = None  # under local limits, the nodes near them
    baseline = -np.inf  # and the cost without them

    def __init__(
        self,
        lp: HorizonLp,
        strategy: HorizonStrategy,
        unit: float,
        mend: Mend | None = None,
        offer: Callable[[Point], None] = lambda _: None,
    ) -> None:
        """`offer` gets a plan that further steps are to improve on, in case the run ends before they do."""
        self.lp, self.strategy, self.unit, self._mend, self._offer = lp, strategy, unit, mend, offer
        self.problem = problem = lp.problem
        self._low, self._high = intensity_ranges(problem, problem.cap)
        caps, dirtiest = working_caps(problem), self._high[np.isfinite(self._high)].max(initial=1e-3)
        self.scale = max(float(np.median(caps[np.isfinite(caps)])) if np.isfinite(caps).any() else dirtiest / 3, 0.03)
        """The t/MWh by which an intensity may move under a radius of 1, unless it is itself larger."""
        # A tonne in the hour that sets a capacity is worth a year of the plant that avoids it.
        dearest = abs(problem.program.cost[problem.shared & ~problem.program.integer]).max(initial=0.0)
        self.penalty = max(400 * unit, dearest / problem.node_weight.max(initial=1e-9) / min(self.scale * 2, 1.0))
        self._lowest = np.inf  # the objective of any step in this schedule
        self._last: Linearised | None = None  # and its last LP

    def run(self, point: Point, radii: Sequence[float], clock: Clock) -> Point:
        """A plan from any start or, failing that, a near miss."""
        for schedule in (radii, *self.strategy.retries):
            point = self._descend(point, schedule, clock)
            if point.feasible or clock.expired:
                break
            self.penalty *= _RAISE
        return point

    def linearised(self, point: Point, radius: float, penalty: float) -> Linearised:
        """The LP about `point` within a `radius`. Where many nodes are remote, it takes their intensities as traced."""
        centre = point.intensity.clip(self._low, self._high)
        reach = radius * np.maximum(self.scale, abs(centre))
        low, high = np.maximum(centre - reach, self._low), np.minimum(centre + reach, self._high)
        if not radius:
            return Linearised("intensities pinned", centre, low, high, penalty=penalty, x=point.x)
        lp = Linearised("intensities free", centre, low, high, radius, penalty, near=self.near, x=point.x)
        if self.near is None and self.problem.is_local:  # a local load may itself change the mix that it is given
            return lp
        remote = remote_nodes(self.problem, point.x, self.near)
        return replace(lp, remote=remote) if self.near is not None or remote.mean() > _MANY else lp

    def money(self, point: Point) -> float:
        """What the tolerances at `point` are shares of: its cost, or less where its premium is small."""
        return precision(point.cost, self.baseline) * abs(point.cost)

    def _descend(self, start: Point, radii: Sequence[float], clock: Clock) -> Point:
        """Steps within the `radii`, and then the pinned LP. A plan from which the first gains too little is kept."""
        strategy, left, done, seconds = self.strategy, len(radii), 0, 0.0
        self._lowest, self._last = start.cost, None
        enough = start.cost - strategy.least_gain * self.money(start) if start.feasible else np.inf

        def solve(point: Point, radius: float) -> Step[Point]:
            nonlocal seconds
            if not strategy.step.rounds:
                self.lp.context.doing("whole horizon, rounds", done, done + left)
            began = time.time()
            # Benders' method has a solution whenever it stops, and an interior point method only at its end.
            step = self._step(point, radius, clock.share(1 / (left + 1) if strategy.step.rounds else 0.6))
            seconds = time.time() - began
            return Step(None) if point is start and step.objective > enough else step

        def revise(radii: list[float], point: Point, step: Step[Point]) -> list[float]:
            nonlocal left, done
            radii = [] if step.trial is None and point is start and enough < np.inf else self._next(radii, point, step)
            # Leave time for the pinned LP, and spread the steps that fit over the radii.
            fitting = int(np.clip(clock.remaining / seconds - 1.5, 0, len(radii)))
            radii = [radii[at] for at in np.linspace(len(radii) - 1, 0, fitting).round().astype(int)[::-1]]
            left, done = len(radii), done + 1
            return radii

        end = sequential_lp(solve, Schedule(radii, revise), start, clock)
        if end is start and radii and enough < np.inf:
            return start
        return self._close(end, clock)

    def _close(self, end: Point, clock: Clock) -> Point:
        """A plan near the `end` of the steps, or else that."""
        if self._mend is None or (last := self._last) is None:
            return self._pinned(end, clock)
        if (end := self._mend(self._exact(last, end, clock), clock.share(_MENDING_SHARE))).feasible:
            return end
        plan = self._pinned(end, clock)
        is_cheap = plan.feasible and plan.cost < end.cost + _DEAR_PINS * self.money(end)
        if is_cheap or last.radius < _SMALL or clock.expired:
            return plan
        self._offer(plan)
        return min(plan, self._descend(end, [last.radius / 4], clock), key=lambda point: point.rank)

    def _exact(self, lp: Linearised, end: Point, clock: Clock) -> Point:
        """The solution `end` of `lp`, made to meet its rows and without traces of capacity.

        Pins from a dispatch that misses its rows may contradict each other. One that meets them is kept where the
        exact one would lose a plan or overdraw an allowance, which mending cannot make up for.
        """
        if (exact := self.lp.exact(lp, clock)) is None:
            return end
        is_safe = exact.feasible if end.feasible else exact.within_allowances
        return exact if is_safe or not self.problem.program.admits(end.x) else end

    def _pinned(self, point: Point, clock: Clock) -> Point:
        """The solution of the LP with the intensities of `point`, or else that."""
        self.lp.context.doing("intensities pinned")
        lp = self.linearised(self._within_budgets(point), 0.0, self.penalty * _RAISE)
        if self._mend is not None and point.within_allowances and self.problem.program.admits(point.x):
            # The windows that still miss a cap build what they lack. The master's rounds would gain little.
            self.lp.solve(lp, clock, replace(self.strategy.step, rounds=1), point)
        return self.lp.exact(lp, clock) or point

    def _step(self, point: Point, radius: float, clock: Clock) -> Step[Point]:
        lp = replace(self.linearised(point, radius, self.penalty), margin=self._margin(point, radius))
        step = self._solve(lp, point, self._effort(point, radius), clock)
        if (trial := step.trial) is not None:
            excess = trial.violation.sum()
            stuck = radius < _SMALL and excess > point.violation.sum() / 2
            if stuck and self.penalty * excess > _UNACCOUNTED * self.money(trial):
                self.penalty *= _RAISE
        return step

    def _margin(self, point: Point, radius: float) -> Array | float:
        """A small step leaves room in each allowance for its error, which is no more than the last one's."""
        return self._overdrawn(point) if radius < _SMALL else 0.0

    def _effort(self, point: Point, radius: float) -> Effort:
        """A small step from a plan need only show whether it gains enough."""
        effort = replace(self.strategy.step, precision=precision(point.cost, self.baseline))
        is_trial = point.feasible and radius < 1
        return replace(effort, gap=max(effort.gap, self.strategy.least_gain / 2)) if is_trial else effort

    def _solve(self, lp: Linearised, point: Point, effort: Effort, clock: Clock) -> Step[Point]:
        lp = replace(lp, border_price=_BORDER_PRICE * self.unit)
        if (solution := self.lp.solve(lp, clock, effort, point)).x is None:
            return Step(None)
        self._last, trial = lp, self.lp.evaluator(self.problem.complements.netted(solution.x), point)
        logger.debug("radius %g: cost %.6g, %.3g t over", lp.radius, trial.cost, trial.violation.sum())
        return Step(trial, solution.objective)

    def _next(self, radii: list[float], point: Point, step: Step[Point]) -> list[float]:
        """The radii that follow a `step` from `point` within the first of `radii`."""
        trial, lowest = step.trial or point, self._lowest
        self._lowest = min(lowest, step.objective)
        change = abs(trial.cost - point.cost) + self.penalty * trial.violation.sum()
        if change < 2 * self.strategy.step.gap * self.money(trial):
            return radii[1:][-1:] if self._overdrawn(trial).any() else []
        if radii[1:] and radii[0] < _WIDEST and step.objective < lowest - _HELD_BACK * abs(lowest):
            return [2 * radii[0], *radii[1:]]
        if len(radii) == 1 and radii[0] >= _SMALL and self._overdrawn(trial).any():  # pins mend a budget dearly
            return [radii[0] / 4]
        return radii[1:]

    def _overdrawn(self, point: Point) -> Array:
        """The tonnes by which `point` is over each hard allowance."""
        allowances = self.problem.allowances
        return allowances.excess(point.intensity, parts_of(self.problem.flows.at(point.x))) * allowances.hard

    def _within_budgets(self, point: Point) -> Point:
        """`point` with the intensities under each overdrawn budget scaled down to fit, as no dispatch moves a pin."""
        terms, excess = self.problem.allowances.terms, self._overdrawn(point)
        terms = terms[(terms.node != NOWHERE) & (terms.coefficient > 0)]
        spent = terms.values(abs(point.intensity), parts_of(self.problem.flows.at(point.x)))
        share = np.zeros(self.problem.nodes)
        np.maximum.at(share, terms.node, ratio(excess, sum_at(terms.row, spent, len(excess)))[terms.row])
        return replace(point, intensity=point.intensity - share * abs(point.intensity))
