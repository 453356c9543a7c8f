"""The search on a long horizon: whole-horizon LPs for what the steps share, and sweeps of windows for the rest."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.coordination import Coordinator
from carbonplan.decomposition.sweeps import Sweeper
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.parallel import Pool
from carbonplan.search.pinned import Pinned
from carbonplan.search.points import Judge, Point
from carbonplan.search.prices import Prices, loosened, prices_by_window, prices_of
from carbonplan.search.search import WHOLE_NODES
from carbonplan.search.starts import ROUGH_GAP, Start
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.convex import solve_cold

# Steps, and nodes, up to which the plain search copes with a horizon that nothing ties together.
_SHORT_STEPS, _SHORT_NODES = 250, 30_000

# Nodes in a step up to which a network is zonal, and nodes up to which a meshed one's LPs are as affordable.
_ZONAL_NODES, _AFFORDABLE_NODES = 40, 40_000

# The carbon price of the first dispatch, in typical prices.
_FIRST_PRICE = 4.0

# Share of the cost that a round must save for another to follow.
_WORTHWHILE, _MOST_ROUNDS = 2e-3, 4

_AFRESH, _NEARBY = [Start(20, 2, tolerance=5e-4)], [Start(400, radius=0.05)]

# Trust radius of the LP whose duals are the prices, and the t/MWh by which its limits are loosened.
_PRICING_RADIUS, _PRICING_ROOM = 1e-3, 2e-5


class Reporter(Protocol):
    """Who is told of the search, and remembers what an earlier run of it finished."""

    finished: set[str]

    def found(self, point: Point) -> None: ...

    def doing(self, step: str) -> None: ...


def is_long(problem: Problem) -> bool:
    """Whether a problem needs this search."""
    steps = len(problem.steps)
    if not problem.limited:
        return not problem.program.integer.any() and (steps > _SHORT_STEPS or problem.shared.sum() * steps > 10_000)
    if steps < 2 or problem.nodes <= WHOLE_NODES:
        return False
    return not problem.separable or steps > _SHORT_STEPS or problem.nodes > _SHORT_NODES


def is_affordable(problem: Problem) -> bool:
    """Whether a dozen LPs over the whole horizon, intensities included, take minutes and not hours."""
    return problem.nodes <= max(_AFFORDABLE_NODES, _ZONAL_NODES * len(problem.steps))


def is_coordinated(problem: Problem) -> bool:
    """Whether those LPs are also worth it, because much is decided across the steps."""
    return is_affordable(problem) and (not problem.separable or problem.stores_much)


class HorizonSearch:
    """Holds the best dispatch found for a long problem.

    `sample` gives values for the shared columns from a thinned horizon, or None. It is asked where the
    whole-horizon LPs cannot choose them: for integers, and where those LPs are not affordable.
    """

    def __init__(
        self,
        judge: Judge,
        start: Point,
        unit: float,
        backend: Backend,
        pool: Pool,
        reporter: Reporter,
        sample: Callable[[Clock], Array | None],
    ) -> None:
        self.problem, self.judge, self.best, self.unit = judge.problem, judge, start, unit
        self.backend, self.pool, self.reporter, self._sample = backend, pool, reporter, sample
        self.pinned = Pinned(judge, backend)

    @cached_property
    def coordinator(self) -> Coordinator:
        return Coordinator(self.pinned, self.unit, self.reporter.doing)

    @cached_property
    def sweeper(self) -> Sweeper:
        return Sweeper(self.judge, self.backend, self.pool)

    def run(self, clock: Clock, thorough: bool = True) -> None:
        """Search from scratch, or from where an earlier run stopped. Unless `thorough`, stop at the first good plan."""
        problem, finished = self.problem, self.reporter.finished
        if not problem.limited:
            self._offer(self.pinned.plan(problem.program, clock, near=self.best.x) or self.best)
            return
        coordinated = is_coordinated(problem)
        point = self.best
        if "start" not in finished:
            if coordinated or not problem.separable or not point.feasible:
                point = self._priced(clock) or point
            if coordinated:
                point = self.coordinator.descend(point, clock)
            self._offer(point, "start", clock)
            point = min(point, self.best, key=lambda each: each.rank) if coordinated else point

        for round_ in range(1, _MOST_ROUNDS + 1):
            if f"round {round_}" in finished:
                continue
            if clock.expired or (self.best.feasible and not thorough and (coordinated or round_ > 1)):
                return
            before = point
            if (
                round_ > 1
                and (coordinated or not problem.separable or not point.feasible)
                and f"pin {round_}" not in finished
            ):
                point = self.coordinator.pin(point, clock)
                self._offer(point, f"pin {round_}", clock)
                point = min(point, before, key=lambda each: each.rank)
            point = self._sweep(point, round_, _AFRESH if round_ == 1 and not coordinated else _NEARBY, clock)
            self._offer(point, f"round {round_}", clock)
            if before.feasible and point.cost > before.cost - _WORTHWHILE * abs(before.cost):
                return

    def repair(self, x: Array, clock: Clock) -> Point:
        """Turn a relaxed dispatch into a plan, if one is near."""
        point = self.judge(self.problem.program.rounded(x))
        point = self.coordinator.descend(point, clock) if is_coordinated(self.problem) else point
        self._offer(point := self._sweep(point, 0, _NEARBY, clock))
        return point

    def adopt(self, x: Array, clock: Clock) -> Point:
        """Descend from the plan of a problem with other loads or limits."""
        return self.repair(x, clock)

    def vary(self, clock: Clock) -> list[Point]:
        """No other start is worth its time on a long horizon."""
        return []

    def prices(self, plan: Point, clock: Clock) -> Prices:
        """Prices at `plan`: over the whole horizon if that is affordable, else with capacities and borders held."""
        problem = self.problem
        if not problem.limited or is_coordinated(problem):
            program = self.coordinator.program(plan, _PRICING_RADIUS, 10 * self.coordinator.penalty)
            program = problem.either.held(program, plan.x, self.coordinator.decided(plan.x))
            program = loosened(self.pinned.linearisation, program, _PRICING_ROOM)
            if (duals := solve_cold(self.backend, program, clock.share(0.8), 1e-7).duals) is not None:
                return prices_of(self.pinned.linearisation, program, duals)
        windows = self.sweeper.windows, self.sweeper.parts
        return prices_by_window(*windows, plan, self.unit, self.backend, self.pool, clock)

    def _priced(self, clock: Clock) -> Point | None:
        """The dispatch under a carbon price, with the shared decisions from the sample where they must be."""
        problem, program = self.problem, self.problem.program
        program = replace(program, cost=program.cost + _FIRST_PRICE * self.unit * problem.linear_emission)
        wanted = problem.shared & (program.integer | (not is_affordable(problem)))
        programs = [program]
        if wanted.any():
            self.reporter.doing("capacities from a sample of the horizon")
            if (chosen := self._sample(clock.share(0.4))) is not None:
                programs = [*_following(program, wanted & ~np.isnan(chosen), chosen), program]
        self.reporter.doing("whole horizon, under a carbon price")
        for each in programs:
            if not is_coordinated(problem):  # windows start from it, so its storage must be in order
                if (point := self.pinned.plan(each, clock)) is not None:
                    return point
            elif (x := self.pinned.solve(each, clock, ROUGH_GAP / 100)) is not None:
                return self.judge(x)
        return None

    def _sweep(self, point: Point, round_: int, starts: list[Start], clock: Clock) -> Point:
        finished, name = self.reporter.finished, f"window {round_}:"
        skipped = {int(each.removeprefix(name)) for each in finished if each.startswith(name)}

        def look(now: Point, done: Collection[int]) -> None:
            if now.feasible and now.rank <= self.best.rank:
                finished.update(f"{name}{window}" for window in done if round_)
            self._offer(now)

        if clock.expired:
            return point
        self.reporter.doing(f"windows, round {round_}")
        return self.sweeper.sweep(
            point,
            starts,
            self.unit,
            clock,
            guarded=point.feasible or round_ % 2 == 1,
            skipped=skipped,
            on_window=lambda done, of: self.reporter.doing(f"windows, round {round_}: {done} of {of}"),
            on_look=look,
        )

    def _offer(self, point: Point, stage: str | None = None, clock: Clock | None = None) -> None:
        """Keep `point` if it is the best so far. If it is a plan, a `stage` that led to it need not be run again."""
        if stage is not None and clock is not None and point.feasible and not clock.expired:
            self.reporter.finished.add(stage)
        if point.rank < self.best.rank and self.problem.program.admits(point.x):
            self.best = point
            self.reporter.found(point)


def _following(program: Program, columns: Array, chosen: Array) -> list[Program]:
    """`program` with `columns` as `chosen`; then, as a sample may miss the worst hour, at least as large."""
    chosen = program.rounded(np.nan_to_num(chosen).clip(program.lower, program.upper))
    lower, whole = np.where(columns, chosen, program.lower), columns & program.integer
    exact = replace(
        program, lower=lower, upper=np.where(columns, chosen, program.upper), integer=program.integer & ~whole
    )
    return [exact, replace(exact, upper=np.where(whole, chosen, program.upper))][: 1 + (columns & ~whole).any()]
