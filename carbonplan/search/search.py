"""Multistart search for the cheapest plan, on all steps at once or on windows of them.

How much is tried depends on the problem's size and never on the time taken, so a run repeats
exactly unless the clock stops it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.windows import runs_of
from carbonplan.search.fix_and_optimise import FixAndOptimise, window_width
from carbonplan.search.integers import choose_integers, moves_from
from carbonplan.search.local import local_search, priced_dispatch
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.scales import precision, typical_price
from carbonplan.search.strategy import Context, Start

_USUAL, _NEARBY = Start(20), Start(20, radius=0.05)
_POLISH = Start(400, radius=0.02, tolerance=1e-8)
# Share of the cost that a round must save for another to follow.
_WORTHWHILE = 2e-4
_PERTURBATIONS = 4


class Search:
    """Holds the `best` dispatch found from `x` on, and tells `on_plan` of each cheaper plan.

    If the first starts find no plan, `hopeless` is asked whether the search may end there. If `x` is plain OPF,
    its cost is the `baseline`.
    """

    def __init__(
        self,
        problem: Problem,
        x: Array,
        context: Context,
        on_plan: Callable[[Point], None] = lambda _: None,
        unit: float | None = None,
        hopeless: Callable[[], bool] = lambda: False,
        baseline: float = -np.inf,
    ) -> None:
        self.problem, self.context, self.strategy = problem, context, context.strategy
        self.evaluator, self.unit = Evaluator(problem), unit or typical_price(problem, x)
        self.on_plan, self._hopeless, self._baseline = on_plan, hopeless, baseline
        self._is_local = baseline > -np.inf and problem.is_local
        self._large = problem.nodes > self.strategy.monolithic_nodes
        self._by_steps = 1 < len(problem.steps) <= self.strategy.short_steps
        self.best = self.evaluator(x)
        if self.best.feasible:
            on_plan(self.best)

    def run(self, clock: Clock, thorough: bool = True) -> None:
        """Search from scratch: several starts, then perturbations. Unless `thorough`, stop at the first good plan."""
        if not self.problem.limited:
            self.repair(self.best.x, clock)
            return
        x, starts = self.best.x, self.strategy.starts
        # Over several steps, perturbing each one does more than further starts would.
        enough = 2 if self._large or not thorough else 4 if len(self.problem.steps) > 1 else len(starts)
        if self._is_local:  # a carbon price would clean a whole grid for one load
            starts, enough = (_USUAL, Start(400), *starts), enough + 2 * (not self._large)
        for pair in range(0, len(starts), 2):
            if pair >= enough and self.best.feasible:
                break
            if pair == 2 and not self.best.feasible and self._hopeless():
                return
            self._try(x, starts[pair : pair + 2], clock)
        self._search_integers(clock, thorough)
        affordable = self.strategy.perturbed_nodes // self.problem.nodes
        for round_ in self._while_worthwhile(clock, min(max(affordable, 1), self.strategy.search_rounds), thorough):
            seeds = range(round_ * _PERTURBATIONS, (round_ + 1) * _PERTURBATIONS)[: 2 + 2 * affordable]
            perturbed = [Start(20, seed=seed) for seed in seeds]
            if self._by_steps:
                self._fix_and_optimise(1, 0, perturbed[:2], clock)
                self._try(self.best.x, [_NEARBY], clock)
            if not self._large:  # short of a plan, perturbations tend to fall back to one dispatch
                self._try(self.best.x, perturbed if self.best.feasible or not self._by_steps else perturbed[:1], clock)
        if thorough and affordable:
            self._try(self.best.x, [_POLISH], clock)

    def repair(self, x: Array, clock: Clock) -> Point:
        """The best dispatch near a relaxed one, which is a plan if any is near."""
        x = x.clip(self.problem.program.lower, self.problem.program.upper)
        if not self.problem.program.admits(x):
            nearby = choose_integers(self.problem, x, {}, 20 * self.unit, self.context.backend, clock)
            x = self.best.x if nearby is None else nearby
        return min(self._try(x, [_USUAL, Start(400)], clock), key=lambda point: point.rank)

    def adopt(self, x: Array, clock: Clock) -> Point:
        """Where a local search ends from the plan of a problem with other loads or limits."""
        return self._try(x, [_USUAL], clock)[0]

    def vary(self, clock: Clock) -> list[Point]:
        """Where a few starts of other kinds end, beside an adopted plan."""
        if self._large:
            return []
        adopted = self.best
        ends = self._try(adopted.x, self.strategy.starts[:4], clock)
        if self._by_steps:  # a start that loses overall often wins in some steps
            for other in sorted([adopted, *ends], key=lambda point: point.rank)[1:4]:
                self._fix_and_optimise(1, 0, [Start(20, radius=0.1)], clock, origin=other.x)
        self._search_integers(clock, thorough=True)
        return ends + self._try(self.best.x, [_NEARBY if len(self.problem.steps) > 1 else Start(20, seed=0)], clock)

    def offer(self, points: Iterable[Point]) -> None:
        """Keep the best of `points`, if it beats the best so far."""
        for point in points:
            if point.rank < self.best.rank and self.problem.program.admits(point.x):
                self.best = point
                if point.feasible:
                    self.on_plan(point)

    @property
    def _precision(self) -> float:
        return precision(self.best.cost, self._baseline) if self.best.feasible or self._is_local else 1.0

    def _while_worthwhile(self, clock: Clock, most: int, thorough: bool) -> Iterable[int]:
        for round_ in range(most):
            if clock.expired or (self.best.feasible and not thorough):
                return
            missed, size, _ = self.best.rank
            yield round_
            if self.best.rank[:2] >= (missed, size - (0.01 if missed else _WORTHWHILE * self._precision) * abs(size)):
                return

    def _fix_and_optimise(
        self,
        width: int,
        offset: int,
        starts: Sequence[Start],
        clock: Clock,
        guarded: bool = True,
        origin: Array | None = None,
    ) -> None:
        """Improve windows of `width` steps: every other one at once, as neighbours share ramps and storage."""
        runs = runs_of(self.problem.steps, width, offset)
        for together in (runs[0::2], runs[1::2]):
            if together and not clock.expired:
                self.offer([self._in_windows(self.best, together, starts, clock, guarded, origin)])

    def _in_windows(
        self,
        point: Point,
        steps: list[Array],
        starts: Sequence[Start],
        clock: Clock,
        guarded: bool,
        origin: Array | None,
    ) -> Point:
        windows = FixAndOptimise(self.evaluator, steps, self.context)
        point = windows.run(point, self._local(starts, clock), clock, guarded, origin)
        windows.release()
        return point

    def _search_integers(self, clock: Clock, thorough: bool) -> None:
        """Round the continuous problem's plan by MILP, then try moves from the best plan while any helps."""
        problem, integer, pool = self.problem, self.problem.program.integer, self.context.pool
        if not integer.any():
            return
        usual, rng, tried = self._local([_USUAL], clock), np.random.default_rng(0), set[bytes]()
        centre = usual(replace(problem, program=problem.program.relaxed()), self.best.x).x
        choose = partial(choose_integers, problem, penalty=20 * self.unit, backend=self.context.backend, clock=clock)
        for _ in self._while_worthwhile(clock, 3 * self.strategy.search_rounds, thorough):
            moves = moves_from(problem, self.best.x, 2 if self._large else self.strategy.integer_moves, rng)
            tasks = [partial(choose, centre, {}), *(partial(choose, self.best.x, move) for move in [{}, *moves])]
            found = {(x[integer].round() + 0.0).tobytes(): x for x in pool.map(tasks) if x is not None}
            fresh = [partial(usual, problem, x) for choice, x in found.items() if choice not in tried]
            tried |= found.keys()
            pool.run(fresh, lambda _, point: self.offer([point]))

    def _try(self, x: Array, starts: Sequence[Start], clock: Clock) -> list[Point]:
        """Where each of the `starts` ends. They run in parallel, and the best is kept."""
        ends = self.context.pool.map([partial(self._local([start], clock), self.problem, x) for start in starts])
        self.offer(ends)
        return ends

    def _local(self, starts: Sequence[Start], clock: Clock) -> Callable[[Problem, Array], Point]:
        starts = [replace(start, tolerance=start.tolerance * self._precision) for start in starts]
        return partial(local_search, starts=starts, unit=self.unit, backend=self.context.backend, clock=clock)


class WindowedSearch(Search):
    """The search on a problem whose steps are loosely tied, by fix-and-optimise alone."""

    def run(self, clock: Clock, thorough: bool = True) -> None:
        """Take storage's schedule from a priced LP, solve windows apart, then move their borders."""
        if not self.best.feasible and not self._is_local:
            x = priced_dispatch(self.problem, 4 * self.unit, self.context.backend, clock)
            self.best = self.best if x is None else self.evaluator(x)
            if self.best.feasible:
                self.on_plan(self.best)
        width = window_width(self.problem, self.strategy.window_nodes)
        # A window may dirty the storage that a later one counts on, which the next pass then makes up for.
        for starts in ([_USUAL], [_NEARBY], [Start(20, 8), Start(6, 2)], [_NEARBY]):
            if len(starts) > 1 and not self.best.feasible and self._hopeless():
                return
            if not self.best.feasible or (thorough and _NEARBY not in starts):
                self._fix_and_optimise(width, 0, starts, clock, guarded=False)
        for round_ in self._while_worthwhile(clock, min(2, self.strategy.search_rounds), thorough):
            if width > 1 or not self.best.feasible:
                self._fix_and_optimise(max(width, 2), (round_ + 1) * max(width, 2) // 3, [_NEARBY], clock)
            self._fix_and_optimise(1, 0, [Start(20, seed=round_)], clock)
        self._search_integers(clock, thorough)
        if not self.best.feasible:
            self._try(self.best.x, [Start(400)], clock)

    def adopt(self, x: Array, clock: Clock) -> Point:
        if self.problem.program.integer.any():
            return super().adopt(x, clock)
        runs = runs_of(self.problem.steps, window_width(self.problem, self.strategy.window_nodes))
        point = self._in_windows(self.evaluator(x), runs, [_USUAL], clock, False, None)
        for together in (runs[0::2], runs[1::2]) * 2:
            if together and not point.feasible and self.problem.program.admits(point.x):
                point = self._in_windows(point, together, [_NEARBY], clock, False, None)
        self.offer([point])
        return point
