"""The search on a long horizon. LPs over all of it move what the steps share, and sweeps of windows the intensities."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from carbonplan.arrays import Array, ratio, sum_at
from carbonplan.clock import Clock
from carbonplan.decomposition import recipes
from carbonplan.decomposition.benders import Benders, OnStep
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.ranges import intensity_ranges
from carbonplan.formulation.windows import runs_of
from carbonplan.graph.mixing import NOWHERE
from carbonplan.parallel import SERIAL, Pool
from carbonplan.search.fix_and_optimise import FixAndOptimise, window_width
from carbonplan.search.incumbent import Incumbent
from carbonplan.search.pinned import working_caps
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.prices import Prices, prices_by_window
from carbonplan.search.search import Search
from carbonplan.search.starts import Start, best_local_search, typical_price
from carbonplan.solvers.backend import Backend

# Nodes in a window of a sweep: most of a day of a regional grid, or weeks of a few zones.
WINDOW_NODES = 1350
# The carbon price of a first dispatch, in typical prices.
FIRST_PRICE = 4.0
# Share of the cost that a round must save for another to follow.
WORTHWHILE, _MOST_ROUNDS = 2e-3, 4
AFRESH, NEARBY = [Start(20, 2, tolerance=5e-4)], [Start(400, radius=0.05)]
# Seconds between looks at the whole during a sweep, at the least, and as a multiple of what the last look took.
_LOOK_SECONDS, _LOOK_SPACING = 5.0, 10.0


class TrustRegion:
    """How far intensities may move in one LP: by a radius times the `typical` cap, or their own value if larger."""

    def __init__(self, problem: Problem) -> None:
        self._low, self._high = intensity_ranges(problem, problem.cap)
        caps, dirtiest = working_caps(problem), max(self._high[np.isfinite(self._high)].max(initial=0.0), 1e-3)
        self.typical = max(float(np.median(caps[np.isfinite(caps)])) if np.isfinite(caps).any() else dirtiest / 3, 0.03)

    def about(self, point: Point, radius: float) -> tuple[Array, Array, Array]:
        """The centre, and the lowest and highest intensities."""
        centre = point.intensity.clip(self._low, self._high)
        reach = radius * np.maximum(self.typical, abs(centre))
        return centre, np.maximum(centre - reach, self._low), np.minimum(centre + reach, self._high)


def overdrawn(problem: Problem, point: Point) -> Array:
    """The tonnes by which `point` is over each hard allowance."""
    return problem.allowances.excess(point.intensity, parts_of(problem.flows.at(point.x))) * problem.allowances.hard


def within_budgets(problem: Problem, point: Point) -> Point:
    """`point` with the intensities under each overdrawn budget scaled down to fit, as no dispatch moves a pin."""
    terms, parts = problem.allowances.terms, parts_of(problem.flows.at(point.x))
    excess = overdrawn(problem, point)
    terms = terms[(terms.node != NOWHERE) & (terms.coefficient > 0)]
    spent, share = terms.values(abs(point.intensity), parts), np.zeros(problem.nodes)
    np.maximum.at(share, terms.node, ratio(excess, sum_at(terms.row, spent, len(excess)))[terms.row])
    return replace(point, intensity=point.intensity - share * abs(point.intensity))


class HorizonSearch(ABC):
    """What the two ways with a long horizon share."""

    def __init__(
        self,
        evaluator: Evaluator,
        levels: tuple[Array, Array],
        backend: Backend,
        pool: Pool,
        best: Incumbent,
        report: OnStep,
    ) -> None:
        self.problem, self.evaluator, self._levels = evaluator.problem, evaluator, levels
        self.backend, self.pool, self.best, self.report = backend, pool, best, report
        self.unit = typical_price(self.problem)

    @cached_property
    def benders(self) -> Benders:
        return Benders(self.problem, self._levels, self.backend, self.pool, self.report)

    @cached_property
    def by_window(self) -> FixAndOptimise:
        return FixAndOptimise(
            self.problem, runs_of(self.problem.steps, window_width(self.problem, WINDOW_NODES)), self.pool
        )

    @abstractmethod
    def start(self, clock: Clock) -> Point | None:
        """A good plan or, failing that, a near miss."""

    @abstractmethod
    def pin(self, point: Point, clock: Clock) -> Point:
        """The best capacities and dispatch with about the intensities of `point`."""

    @abstractmethod
    def improve(self, point: Point, round_: int, clock: Clock) -> Point:
        """Move the intensities."""

    def run(self, clock: Clock, thorough: bool = True) -> None:
        """Search from scratch, or from where an earlier run stopped. Unless `thorough`, stop at the first good plan."""
        finished, point = self.best.stages, self.best.closest
        if "start" not in finished:
            point = self.start(clock) or point
        if point is None:
            return
        self.offer(point, "start", clock)
        for round_ in range(1, _MOST_ROUNDS + 1):
            if f"round {round_}" in finished:
                continue
            if clock.expired or (point.feasible and not thorough):
                return
            before = point
            if round_ > 1 and f"pin {round_}" not in finished:
                point = self.pin(point, clock)
                self.offer(point, f"pin {round_}", clock)
                point = min(point, before, key=lambda each: each.rank)
            point = self.improve(point, round_, clock)
            self.offer(point, f"round {round_}", clock)
            if self.is_done(round_, before, point):
                return

    def is_done(self, round_: int, before: Point, after: Point) -> bool:
        return before.feasible and after.cost > before.cost - WORTHWHILE * abs(before.cost)

    def repair(self, x: Array, clock: Clock) -> Point:
        """Turn a relaxed dispatch, or the plan of a problem with other loads or limits, into a plan if one is near."""
        point = self.fix_and_optimise(self.evaluator(self.problem.program.rounded(x)), NEARBY, 0, clock)
        self.offer(point := self.pin(point, clock))
        return point

    def prices(self, plan: Point, clock: Clock) -> Prices:
        """Prices at `plan`, with capacities and the levels at the borders held."""
        return prices_by_window(self.by_window, plan, self.unit, self.backend, clock)

    def priced(self, clock: Clock) -> Point | None:
        """The dispatch under a carbon price, by the master."""
        lp = recipes.plain(self.benders.layout, FIRST_PRICE * self.unit)
        self.benders.solve(lp, self.benders.master(lp), clock.share(0.7), WORTHWHILE, 30)
        x = self.benders.restore(lp, clock).x
        return None if x is None else self.evaluator(x)

    def fix_and_optimise(
        self, point: Point, starts: list[Start], round_: int, clock: Clock, only: Collection[int] | None = None
    ) -> Point:
        """Run `starts` in the windows that an earlier run has not finished in this round."""
        if clock.expired:
            return point
        finished, name, by_window = self.best.stages, f"window {round_}:", self.by_window
        waiting = {at for at in only or range(by_window.parts.count) if f"{name}{at}" not in finished}
        x, done, next_look = point.x.copy(), set[str](), time.time() + _LOOK_SECONDS

        def look() -> Point:
            nonlocal next_look
            began, now, best = time.time(), self.evaluator(x.copy(), point), self.best.closest
            if round_ and now.feasible and (best is None or now.rank <= best.rank):
                finished.update(done)
            self.offer(now)
            next_look = time.time() + max(_LOOK_SECONDS, _LOOK_SPACING * (time.time() - began))
            return now

        def put(window: int, better: Array | None) -> None:
            if better is not None:
                x[by_window.windows.places[window].columns] = better
            if not clock.expired:
                done.add(f"{name}{window}")
                self.report(f"windows, round {round_}", len(done), len(waiting))
                if time.time() > next_look:
                    look()

        improve = partial(_improve, starts, self.unit, self.backend, clock)
        by_window.run(point, improve, clock, put, guarded=point.feasible or round_ % 2 == 1, only=waiting)
        return look()

    def offer(self, point: Point, stage: str | None = None, clock: Clock | None = None) -> None:
        """Report `point`. If it is a plan, a `stage` that led to it need not be run again."""
        if stage is not None and clock is not None and point.feasible and not clock.expired:
            self.best.stages.add(stage)
        if point.feasible or self.problem.program.admits(point.x):
            self.best.offer(point)


def _improve(
    starts: list[Start], unit: float, backend: Backend, clock: Clock, window: Problem, x: Array, _: Array
) -> Array | None:
    # With capacities held, most of their rows are bounds.
    window = replace(window, program=window.program.without_bound_rows(np.zeros(window.program.rows, bool))[0])
    x = x.clip(window.program.lower, window.program.upper)
    if window.program.integer.any():
        search = Search(window, x, backend, SERIAL, lambda _: None, unit)
        search.run(clock, thorough=False)
        found = search.best
    else:
        found = best_local_search(window, x, starts, unit, backend, clock)
    before = Evaluator(window)(x)
    # At equal cost the LP's vertex is the better one: an interior point leaves a trace of everything running.
    better = found.rank < replace(before, cost=before.cost + 1e-9 * abs(before.cost)).rank
    return found.x if (better or not window.program.admits(x)) and window.program.admits(found.x) else None
