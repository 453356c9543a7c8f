"""SLP under local limits, such as on one buyer or one zone. It starts from plain OPF, and moves only what pays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.price_taker import PriceTaker
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.remote import in_a_mesh, near_nodes, remote_nodes
from carbonplan.graph.mixing import NOWHERE
from carbonplan.search.horizon_lp import HorizonLp, Linearised
from carbonplan.search.horizon_slp import HorizonSlp, Mend
from carbonplan.search.monolithic import MonolithicLp
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.restrictions import working_caps
from carbonplan.search.search import Search
from carbonplan.search.slp import Step
from carbonplan.search.strategy import Context, Effort, HorizonStrategy
from carbonplan.tolerances import USED_UP

# The price at the start of a tonne that comes to a near node, in typical prices. The second is for limits that
# allow nothing, where each hour that the grid cleans may spare a battery.
_PRICES = (2.0, 8.0)
# The multiple of the most power under limits by which a price taker may change what it trades.
_REACH = 2.0
# The steps end when one changes the premium by less than this share, and ends within this share of an allowance.
_SETTLED, _CLOSE = 0.02, 0.08
# The share of `money`, about a tenth of the premium, from which a step's gain earns another of its radius.
_HELD_BACK = 0.01
# The most corrections, and the factor on the price of overdrawing a share after one that falls short. At a fixed
# price a smaller share would only be overdrawn by more.
_CORRECTIONS, _DEARER = 6, 4.0
# The share of an allowance that a correction aims to leave, with which it still binds.
SPARE = USED_UP / 3
# Share of the typical intensity under which a near node counts as clean.
_CLEAN = 1e-3


class LocalSlp(HorizonSlp):
    """Its tolerances are shares of the premium over `plain`, the dispatch without limits."""

    near: Array
    _own_columns: Array | None = None  # those of a site that has a plan of its own

    def __init__(
        self, lp: HorizonLp, strategy: HorizonStrategy, unit: float, plain: Point, mend: Mend | None = None
    ) -> None:
        super().__init__(lp, strategy, unit, mend)
        problem, self.plain, self.baseline = self.problem, plain, self.problem.program.value(plain.x)
        intensity, self._throughput = lp.evaluator.traced(plain.x)
        self.near = near_nodes(problem, self._throughput)
        self.scale = max(self.scale, float(np.quantile(abs(intensity), 0.9)))
        terms, self._caps = problem.allowances.terms, working_caps(problem)
        self._on_fixed_loads = not terms.flow[terms.node != NOWHERE].any()
        has_room = not self._on_fixed_loads or (problem.allowances.limit > 0).all()
        self.by_margins = bool(np.isinf(problem.cap).all() and problem.allowances.are_few and has_room)
        """Whether the limits are a few sums above zero, which can be met without pinning any intensity."""
        loosest = self._caps[np.isfinite(self._caps)].max(initial=-np.inf)
        self.allows_none = bool(loosest == 0 == self._low.min() and problem.allowances.hard.all())
        """Whether no limit allows anything, as under a clean share of 100 %."""

    def plan(self, duals: Array | None, clock: Clock) -> Point:
        """A plan or, failing that, a near miss, given plain OPF's `duals`.

        Where nothing is allowed, no step can trade power against intensity. Each node is then pinned as clean or not.
        """
        start = self._start(duals, clock.share(self.lp.context.strategy.start_share))
        if self.allows_none:
            lp = self.linearised(replace(start, intensity=self._clean_or_not(start)), 0.0, self.penalty)
            lp = replace(lp, held=self._own_columns)
            if self.strategy.step.rounds:
                self.lp.solve(lp, clock.share(0.75), self._effort(start, 0.0), start)
            if (plan := self.lp.exact(lp, clock)) is not None and plan.feasible:
                return plan
        ends = [self.run(start, self.strategy.local_radii, clock)]
        for price in self.strategy.start_prices:  # which of the flows reverse decides where the steps end
            start = self._from_plain(self._priced(self.plain, price), self.strategy.step, clock)
            ends.append(self.run(start, self.strategy.local_radii, clock))
        return min(ends, key=lambda point: point.rank)

    def improved(self, plan: Point, clock: Clock) -> Point:
        """The end of the smaller steps from a `plan`. Where margins close them, the first radius is the only one."""
        if not self._is_site:
            self.near &= ~remote_nodes(self.problem, self.plain.x)
        return self.run(plan, self.strategy.local_radii[2 : 3 if self.by_margins else None], clock)

    @property
    def _is_site(self) -> bool:
        """Whether the near nodes can choose their imports, which a bus in a mesh cannot."""
        return not self.near.all() and not (self.near & in_a_mesh(self.problem)).any()

    def _clean_or_not(self, point: Point) -> Array:
        """0 for each node that is clean at `point` or must be, and the highest intensity for the others."""
        is_clean = (point.intensity <= _CLEAN * self.scale * self.near) | (self._caps == 0)
        return np.where(is_clean, 0.0, np.nan_to_num(self._high, posinf=self._high[np.isfinite(self._high)].max()))

    def _start(self, duals: Array | None, clock: Clock) -> Point:
        """The dispatch from which the steps begin. It need not meet any row.

        A site plans for itself, at the grid's mix and at the prices in the `duals`. For a load that cannot move, the
        grid first cleans that mix as far as is cheap.
        """
        problem, effort, point = self.problem, self.strategy.step, self.plain
        if duals is not None and self._is_site:
            taker = PriceTaker(problem, self.near)
            if len(taker.places.columns) <= self.lp.context.strategy.price_taker_columns:
                for price in _PRICES[: 1 + self.allows_none] if self._on_fixed_loads else ():
                    step = self._solve(self._priced(point, price), point, replace(effort, rounds=1), clock)
                    point = step.trial or point
                return self._own_plan(taker, point, duals, clock)
        self.near &= ~remote_nodes(problem, self.plain.x)
        lp = (
            self._about_no_carbon(self.plain)
            if self._on_fixed_loads
            else self.linearised(self.plain, 1.0, self.penalty)
        )
        return self._from_plain(lp, effort, clock)

    def _own_plan(self, taker: PriceTaker, point: Point, duals: Array, clock: Clock) -> Point:
        """`point` with the price taker's best plan in it."""
        reach, columns = reach_of(self.problem, self._throughput), taker.places.columns
        mix = self._clean_or_not(point) if self.allows_none else point.intensity
        evaluator = Evaluator(taker.at(point.x, mix, duals, reach))
        after = _alone(evaluator, self.plain.x[columns], self.lp.context, self.unit, clock, self.scale)
        self._own_columns = np.isin(np.arange(len(point.x)), columns) & after.feasible
        x, intensity = point.x.copy(), point.intensity.copy()
        x[columns], intensity[self.near] = after.x, after.intensity
        cost = point.cost + after.cost - evaluator(point.x[columns]).cost
        return replace(point, x=x, intensity=intensity, cost=cost, feasible=False)

    def _from_plain(self, lp: Linearised, effort: Effort, clock: Clock) -> Point:
        return self._solve(lp, self.plain, effort, clock).trial or self.plain

    def _about_no_carbon(self, point: Point) -> Linearised:
        """The LP in which all carbon that comes to a near node counts, as none is there to be diluted or passed on.

        Taking less power earns nothing in it, so it serves only limits on fixed loads.
        """
        return self.linearised(replace(point, intensity=point.intensity * ~self.near), 1.0, self.penalty)

    def _priced(self, point: Point, price: float) -> Linearised:
        """The LP in which that carbon has a price, and no limit."""
        lp = self._about_no_carbon(point)
        return replace(lp, high=np.where(self.near, lp.centre, lp.high), penalty=price * self.unit, is_soft=True)

    def _next(self, radii: list[float], point: Point, step: Step[Point]) -> list[float]:
        """A step that leaves every limit well short of binding is not the last. If it gains, the radius doubles."""
        if not self.by_margins or (trial := step.trial) is None:
            return super()._next(radii, point, step)
        over, tonnes = self._over(trial)
        is_slack, settled = (over < -_CLOSE * tonnes).all(), _SETTLED * (trial.cost - self.baseline)
        gain, self._lowest = self._lowest - step.objective, min(self._lowest, step.objective)
        if is_slack and point.cost - trial.cost > max(settled, self.strategy.step.gap * self.money(trial)):
            return [min(2 * radii[0], self.strategy.local_radii[0]), *radii[1:]]
        if not is_slack and (over <= _CLOSE * tonnes).all() and abs(trial.cost - point.cost) <= settled:
            return []
        return radii if gain > _HELD_BACK * self.money(trial) else radii[1:]

    def _close(self, end: Point, clock: Clock) -> Point:
        """Pins would hold the whole grid's mix, and mend a budget dearly. So margins are tried first."""
        if self.by_margins and self._last is not None:
            end = self._close_by_margins(self._last, end, clock)
        for radius in self.strategy.closing_radii:
            end = end if end.feasible else self._within_caps(end, radius, clock)
        return end if end.feasible else super()._close(end, clock)

    def _close_by_margins(self, last: Linearised, end: Point, clock: Clock) -> Point:
        """`end` corrected. A master holds its capacities for that, so a smaller step follows if they do not suit.

        They are too large if every limit is left slack, and too small if the corrections cost much or fail.
        """
        plan = self._corrected(last, end, clock)
        over, tonnes = self._over(plan)
        is_cheap = plan.feasible and plan.cost - end.cost <= _SETTLED * (plan.cost - self.baseline)
        if (is_cheap and (over >= -USED_UP * tonnes).any()) or not self.strategy.step.rounds or clock.expired:
            return plan
        lp = replace(self.linearised(end, last.radius / 4, self.penalty), margin=SPARE * tonnes)
        if (trial := self._solve(lp, end, self._effort(end, lp.radius), clock).trial) is None:
            return plan
        return min(plan, self._corrected(self._last or lp, trial, clock), key=lambda point: point.rank)

    def _within_caps(self, point: Point, radius: float, clock: Clock) -> Point:
        """A step in which each cap that `point` misses is lower by as much again."""
        lp, over = self.linearised(point, radius, self.penalty), self.lp.evaluator.traced(point.x)[0] - self.problem.cap
        lp = replace(lp, high=np.maximum(lp.high - over.clip(min=0), lp.low))
        return self._solve(lp, point, self._effort(point, radius), clock).trial or point

    def _corrected(self, lp: Linearised, end: Point, clock: Clock) -> Point:
        """Second-order corrections: `lp` again, with margins by what tracing finds over or under each allowance."""
        ends: list[Point] = []
        while len(ends) < _CORRECTIONS and not clock.expired:
            over, tonnes = self._over(end)
            off = (over > 0) | ((over < -USED_UP * tonnes) & (over > -2 * _CLOSE * tonnes))
            if off.any():
                dearer = _DEARER if ends and (over > 0).any() else 1.0
                margin = lp.margin + off * (over + SPARE * tonnes)
                lp = replace(lp, margin=margin, overdraft=dearer * lp.overdraft)
            elif ends:
                break
            if (found := self.lp.exact(lp, clock)) is None:
                break
            ends.append(end := found)
        return min(ends, key=lambda point: point.rank, default=end)

    def _over(self, point: Point) -> tuple[Array, Array]:
        """By how much `point` is over each hard allowance, or else under it; and what that counts, without credits."""
        allowances, parts = self.problem.allowances, parts_of(self.problem.flows.at(point.x))
        over = (allowances.used(point.intensity, parts) - allowances.limit) * allowances.hard
        return over, allowances.gross(point.intensity, parts)


def reach_of(problem: Problem, throughput: Array) -> float:
    """The MW by which a price taker may change what it trades."""
    return _REACH * float(throughput[problem.under_limits].max(initial=0.0))


def plan_alone(problem: Problem, x: Array, context: Context, unit: float, clock: Clock) -> Point:
    """A price taker's best plan from `x` on, which meets all its rows, or else a near miss."""
    if problem.nodes <= context.strategy.monolithic_nodes:
        search = Search(problem, x, context, unit=unit, baseline=problem.program.value(x))
        search.run(clock)
        return search.best
    evaluator = Evaluator(problem)
    if problem.program.integer.any() and (first := MonolithicLp(evaluator, context).first_plan(clock)) is not None:
        x = first.x
    return _alone(evaluator, x, context, unit, clock)


def _alone(evaluator: Evaluator, x: Array, context: Context, unit: float, clock: Clock, scale: float = 0.0) -> Point:
    """The same by SLP, in which all its nodes are near and intensities move on at least that `scale`."""
    slp = LocalSlp(MonolithicLp(evaluator, context), context.strategy.rounds, unit, evaluator(x))
    slp.near[:], slp.scale = True, scale or slp.scale
    first = slp._about_no_carbon(slp.plain) if slp._on_fixed_loads else slp._priced(slp.plain, _PRICES[0])
    return slp.run(slp._from_plain(first, slp.strategy.step, clock), slp.strategy.local_radii, clock)
