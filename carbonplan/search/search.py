"""The search for the cheapest plan: many local searches, on the whole horizon and on windows of it.

How much is tried depends on the problem's size and never on the time taken, so a run repeats
exactly unless the clock stops it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.windows import runs_of
from carbonplan.parallel import Pool
from carbonplan.search.fix_and_optimise import FixAndOptimise
from carbonplan.search.integers import choose_integers, moves_from
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.starts import Start, best_local_search, local_search, priced_dispatch, typical_price
from carbonplan.solvers.backend import Backend

# Starts end up to several per cent apart, and no one of them wins on every network.
_STARTS = [Start(6, 2), Start(20, 8), Start(400, 8), Start(20, 0), Start(400, 2), Start(6, 8)]
_NEARBY = Start(20, radius=0.05)
_POLISH = Start(400, radius=0.02, tolerance=1e-8)

# Nodes up to which LPs over the whole horizon are quick, and the nodes in a window of a longer one.
MONOLITHIC_NODES, _WINDOW_NODES = 1600, 520

# Nodes times rounds of kicks. Each round gains less than the last, and costs more on a larger problem.
_PERTURBED_NODES = 1200

# Steps up to which each is also tried as a window of its own.
_MOST_WINDOWS = 250

# Share of the cost that a round must save for another to follow.
_WORTHWHILE = 2e-4
_MOST_ROUNDS, _PERTURBATIONS, _MOVES = 5, 4, 36


class Search:
    """Holds the best dispatch found for a problem, and tells `on_plan` of each cheaper plan.

    A problem whose steps are loosely tied may be taken `by_windows`. If the first starts find no plan, `hopeless` is
    asked whether the search may end there.
    """

    def __init__(
        self,
        problem: Problem,
        x: Array,
        backend: Backend,
        pool: Pool,
        on_plan: Callable[[Point], None],
        unit: float | None = None,
        hopeless: Callable[[], bool] = lambda: False,
        by_windows: bool = False,
    ) -> None:
        self.by_windows = by_windows
        self.problem, self.backend, self.pool, self.on_plan = problem, backend, pool, on_plan
        self.evaluator, self.unit, self._hopeless = Evaluator(problem), unit or typical_price(problem, x), hopeless
        self.steps, self._thorough = problem.steps, True
        self.best = self.evaluator(x)
        if self.best.feasible:
            on_plan(self.best)

    def run(self, clock: Clock, thorough: bool = True) -> None:
        """Search from scratch. Unless `thorough`, stop at the first plan that is any good."""
        self._thorough = thorough
        if not self.problem.limited:
            self.repair(self.best.x, clock)
        elif self.by_windows:
            self._by_windows(clock)
        else:
            self._monolithically(clock)

    def repair(self, x: Array, clock: Clock) -> Point:
        """Turn a relaxed dispatch into a plan nearby, if there is one."""
        x = x.clip(self.problem.program.lower, self.problem.program.upper)
        if not self.problem.program.admits(x):
            nearby = choose_integers(self.problem, x, {}, 20 * self.unit, self.backend, clock)
            x = self.best.x if nearby is None else nearby
        points = self.pool.map([self._task(x, Start(penalty), clock) for penalty in (20, 400)])
        self.offer(points)
        return min(points, key=lambda point: point.rank)

    def adopt(self, x: Array, clock: Clock) -> Point:
        """Descend from the plan of a problem with other loads or limits."""
        if not self.by_windows or self.problem.program.integer.any():
            return self._offered(self._task(x, Start(20), clock)())
        width, best = self._window_width, self.best
        self.best = self.evaluator(x.copy())
        for columns, values in self._changes(runs_of(self.steps, width), [Start(20)], clock, guarded=False):
            self.best.x[columns] = values
        self.best = self.evaluator(self.best.x)
        for _ in range(2):
            if not self.best.feasible and self.problem.program.admits(self.best.x):
                self._fix_and_optimise(width, 0, [_NEARBY], clock, guarded=False)
        point, self.best = self.best, best
        return self._offered(point)

    def vary(self, clock: Clock) -> list[Point]:
        """A few starts of other kinds beside an adopted plan, and where each ended."""
        if self.problem.nodes > MONOLITHIC_NODES:
            return []
        adopted, ends = self.best, self.pool.map([self._task(self.best.x, start, clock) for start in _STARTS[:4]])
        self.offer(ends)
        if 1 < len(self.steps) <= _MOST_WINDOWS:  # a start that loses overall often wins in some steps
            for other in sorted([adopted, *ends], key=lambda point: point.rank)[1:4]:
                self._fix_and_optimise(1, 0, [Start(20, radius=0.1)], clock, origin=other.x)
        if self.problem.program.integer.any():
            self._search_integers(clock)
        return [
            *ends,
            self._offered(self._task(self.best.x, _NEARBY if len(self.steps) > 1 else Start(20, seed=0), clock)()),
        ]

    @property
    def _window_width(self) -> int:
        return max(_WINDOW_NODES * len(self.steps) // self.problem.nodes, 1)

    def _offered(self, point: Point) -> Point:
        self.offer([point])
        return point

    def offer(self, points: Iterable[Point]) -> None:
        """Keep the best of `points`, if it beats the best so far."""
        for point in points:
            if point.rank < self.best.rank and self.problem.program.admits(point.x):
                self.best = point
                if point.feasible:
                    self.on_plan(point)

    def _monolithically(self, clock: Clock) -> None:
        large, x = self.problem.nodes > MONOLITHIC_NODES, self.best.x
        # Over several steps, kicking each one does more than further starts would.
        enough = 2 if large or not self._thorough else 4 if len(self.steps) > 1 else len(_STARTS)
        for pair in range(0, len(_STARTS), 2):
            if pair >= enough and self.best.feasible:
                break
            if pair == 2 and not self.best.feasible and self._hopeless():
                return
            self._try([self._task(x, start, clock) for start in _STARTS[pair : pair + 2]])
        if self.problem.program.integer.any():
            self._search_integers(clock)
        affordable = _PERTURBED_NODES // self.problem.nodes
        for round_ in self._while_worthwhile(clock, min(max(affordable, 1), _MOST_ROUNDS)):
            seeds = range(round_ * _PERTURBATIONS, (round_ + 1) * _PERTURBATIONS)[: 2 + 2 * affordable]
            if 1 < len(self.steps) <= _MOST_WINDOWS:
                self._fix_and_optimise(1, 0, [Start(20, seed=seed) for seed in seeds[:2]], clock)
                self.offer([self._task(self.best.x, _NEARBY, clock)()])
                # Short of a plan, kicks tend to fall back to one dispatch under the first, low penalty.
                seeds = seeds if self.best.feasible else seeds[:1]
            if not large:
                self._try([self._task(self.best.x, Start(20, seed=seed), clock) for seed in seeds])
        if self._thorough and affordable:
            self.offer([self._task(self.best.x, _POLISH, clock)()])

    def _by_windows(self, clock: Clock) -> None:
        """Take storage's schedule from a priced LP, solve windows apart, then move their borders."""
        x = priced_dispatch(self.problem, 4 * self.unit, self.backend, clock)
        if x is not None and not self.best.feasible:
            self.best = self.evaluator(x)
            if self.best.feasible:
                self.on_plan(self.best)
        width = self._window_width
        # A window may foul the storage that a later one counts on, which the next sweep then makes up for.
        for starts in ([Start(20)], [_NEARBY], [Start(20, 8), Start(6, 2)], [_NEARBY]):
            if len(starts) > 1 and not self.best.feasible and self._hopeless():
                return
            if not self.best.feasible or (self._thorough and _NEARBY not in starts):
                self._fix_and_optimise(width, 0, starts, clock, guarded=False)
        for round_ in self._while_worthwhile(clock, 2):
            if width > 1 or not self.best.feasible:
                self._fix_and_optimise(max(width, 2), (round_ + 1) * max(width, 2) // 3, [_NEARBY], clock)
            self._fix_and_optimise(len(self.steps) // _MOST_WINDOWS + 1, 0, [Start(20, seed=round_)], clock)
        if self.problem.program.integer.any():
            self._search_integers(clock)
        if not self.best.feasible:
            self.offer([self._task(self.best.x, Start(400), clock)()])

    def _while_worthwhile(self, clock: Clock, most: int = _MOST_ROUNDS) -> Iterable[int]:
        for round_ in range(most):
            if clock.expired or (self.best.feasible and not self._thorough):
                return
            before = self.best
            yield round_
            missed, size, _ = before.rank
            if self.best.rank[:2] >= (missed, size - (0.01 if missed else _WORTHWHILE) * abs(size)):
                return

    def _fix_and_optimise(
        self,
        width: int,
        offset: int,
        starts: list[Start],
        clock: Clock,
        guarded: bool = True,
        origin: Array | None = None,
    ) -> None:
        """Improve windows of `width` steps: every other one at once, as neighbours share ramps and storage.

        Each starts from its part of `origin`, or else of the best dispatch.
        """
        runs = runs_of(self.steps, width, offset)
        for together in (runs[0::2], runs[1::2]):
            if clock.expired or not together:
                return
            current, changes = self.best, self._changes(together, starts, clock, guarded, origin)
            self._apply(changes)
            if self.best is current and len(changes) > 1:  # one of them fouls the storage that another counts on
                for change in changes:
                    if not clock.expired:
                        self._apply([change])

    def _changes(
        self, steps: list[Array], starts: list[Start], clock: Clock, guarded: bool, origin: Array | None = None
    ) -> list[tuple[Array, Array]]:
        """The columns and the values of the windows that `starts` improve."""
        found: dict[int, Array | None] = {}
        by_window, improve = (
            FixAndOptimise(self.problem, steps, self.pool),
            partial(_improve, starts, self.unit, self.backend, clock),
        )
        by_window.run(self.best, improve, clock, found.__setitem__, guarded=guarded, origin=origin)
        self.pool.forget(by_window.parts)
        return [
            (places.columns, x) for at, places in enumerate(by_window.windows.places) if (x := found[at]) is not None
        ]

    def _apply(self, changes: list[tuple[Array, Array]]) -> None:
        x = self.best.x.copy()
        for free, values in changes:
            x[free] = values
        self.offer([self.evaluator(x, self.best)])

    def _search_integers(self, clock: Clock) -> None:
        """Round the continuous problem's plan by MILP, then try moves from the best plan while any helps."""
        problem, rng, integer = self.problem, np.random.default_rng(0), self.problem.program.integer
        relaxed = replace(problem, program=problem.program.relaxed())
        centre = local_search(relaxed, self.best.x, Start(20), self.unit, self.backend, clock).x
        choose = partial(choose_integers, problem, penalty=20 * self.unit, backend=self.backend, clock=clock)
        tried: set[bytes] = set()
        most = _MOVES if problem.nodes <= MONOLITHIC_NODES else 2
        for _ in self._while_worthwhile(clock, 3 * _MOST_ROUNDS):
            tasks = [partial(choose, centre, {}), partial(choose, self.best.x, {})]
            tasks += [partial(choose, self.best.x, move) for move in moves_from(problem, self.best.x, most, rng)]
            found = {(x[integer].round() + 0.0).tobytes(): x for x in self.pool.map(tasks) if x is not None}
            fresh = [x for choice, x in found.items() if choice not in tried]
            tried |= found.keys()
            self._try([self._task(x, Start(20), clock) for x in fresh])

    def _try(self, tasks: list[Callable[[], Point]]) -> None:
        self.pool.run(tasks, lambda _, point: self.offer([point]))

    def _task(self, x: Array, start: Start, clock: Clock) -> Callable[[], Point]:
        return partial(local_search, self.problem, x, start, self.unit, self.backend, clock)


def _improve(
    starts: list[Start], unit: float, backend: Backend, clock: Clock, window: Problem, x: Array, origin: Array
) -> Array | None:
    found = best_local_search(window, origin, starts, unit, backend, clock)
    return found.x if found.rank[:2] < Evaluator(window)(x).rank or not window.program.admits(x) else None
