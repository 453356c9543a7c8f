"""Improve, or price, every window of a long horizon on the pool."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.windows import Setting, Window, Windows, runs_of
from carbonplan.parallel import SERIAL, Parts, Pool
from carbonplan.search.points import Judge, Point
from carbonplan.search.search import Search
from carbonplan.search.starts import Start, best_descent
from carbonplan.solvers.backend import Backend

# Nodes in a window: most of a day of a regional grid, or weeks of a few zones.
WINDOW_NODES = 1350

# Seconds between looks at the whole, at the least, and as a multiple of what the last look took.
_LOOK_SECONDS, _LOOK_SPACING = 5.0, 10.0

# Is given the horizon as it stands, and the windows that are done.
OnLook = Callable[[Point, Collection[int]], None]


class Sweeper:
    """Holds the windows of one problem. They are cut once, and each stays with the worker that it first went to."""

    def __init__(self, judge: Judge, backend: Backend, pool: Pool) -> None:
        self.judge, self.backend, self.pool = judge, backend, pool
        problem = judge.problem
        self.windows = Windows(problem, runs_of(problem.steps, window_width(problem, WINDOW_NODES)))
        self.parts = Parts(self.windows.parts)

    def sweep(
        self,
        point: Point,
        starts: list[Start],
        unit: float,
        clock: Clock,
        *,
        guarded: bool,
        skipped: Collection[int],
        on_window: Callable[[int, int], None],
        on_look: OnLook,
    ) -> Point:
        """Run `starts` in every window. If `point` is a plan and the sweep `guarded`, so is every state on the way."""
        x, done, next_look = point.x.copy(), set(skipped), time.time() + _LOOK_SECONDS

        def look() -> Point:
            nonlocal next_look
            began, now = time.time(), self.judge(x.copy(), point)
            on_look(now, done)
            next_look = time.time() + max(_LOOK_SECONDS, _LOOK_SPACING * (time.time() - began))
            return now

        def finished(window: int, better: Array | None) -> None:
            if better is not None:
                x[self.windows.places[window].columns] = better
            if not clock.expired:
                done.add(window)
                on_window(len(done), len(self.windows.parts))
                if time.time() > next_look:
                    look()

        settings: Iterator[tuple[int, Setting]] = enumerate(self.windows.settings(point.x, point.intensity, guarded))
        tasks = {
            at: partial(_improve, own, starts, unit, self.backend, clock) for at, own in settings if at not in done
        }
        self.pool.run_on(self.parts, tasks, finished)
        return look()


def window_width(problem: Problem, nodes: int) -> int:
    """The steps in a window of about so many `nodes`."""
    return max(round(nodes * len(problem.steps) / max(problem.nodes, 1)), 1)


def _improve(
    setting: Setting, starts: list[Start], unit: float, backend: Backend, clock: Clock, window: Window
) -> Array | None:
    if clock.expired or not len(setting.x):
        return None
    problem = window.at(setting)  # with capacities held, most of their rows are bounds
    problem = replace(problem, program=problem.program.without_bound_rows(np.zeros(problem.program.rows, bool))[0])
    x = setting.x.clip(problem.program.lower, problem.program.upper)
    if problem.program.integer.any():
        search = Search(problem, x, backend, SERIAL, lambda _: None, unit)
        search.run(clock, thorough=False)
        found = search.best
    else:
        found = best_descent(problem, x, starts, unit, backend, clock)
    before = Judge(problem)(x)
    # At equal cost the LP's vertex is the better one: an interior point leaves a trace of everything running.
    better = found.rank < replace(before, cost=before.cost + 1e-9 * abs(before.cost)).rank
    return found.x if (better or not problem.program.admits(x)) and problem.program.admits(found.x) else None
