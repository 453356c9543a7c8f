"""Fix-and-optimise (Helber and Sahling, 2010): search windows of the horizon in parallel, each with the rest fixed."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.windows import Setting, Window, Windows
from carbonplan.parallel import Packed, Parts
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.strategy import Context

# Is given a window's problem and a dispatch to start from.
WindowSearch = Callable[[Problem, Array], Point]

# Seconds between reports of the plan so far: at the least, and as a multiple of what the last one took.
_REPORT_SECONDS, _REPORT_SPACING = 5.0, 10.0


class FixAndOptimise:
    """The windows of one problem, given by their `steps`. Each is built once, and stays with its worker."""

    def __init__(self, evaluator: Evaluator, steps: list[Array], context: Context) -> None:
        self.evaluator, self.context = evaluator, context
        self.windows = Windows(evaluator.problem, steps)
        self.parts = Parts(len(steps), lambda window: Packed(self.windows.extract(window)))

    def run(
        self,
        point: Point,
        search: WindowSearch,
        clock: Clock,
        guarded: bool = True,
        origin: Array | None = None,
        only: Collection[int] | None = None,
        on_point: Callable[[Point], None] | None = None,
    ) -> Point:
        """`point` with the windows' better dispatches. Each starts from its part of `origin`, or else of `point`.

        If `guarded`, no tank passes on dirtier power than before, so a plan stays one whichever windows change.
        `on_point` is told of the dispatch so far now and then.
        """
        problem, places, origin = self.evaluator.problem, self.windows.places, point.x if origin is None else origin
        tasks = {
            window: partial(_improved, search, setting, origin[places[window].columns], clock)
            for window, setting in enumerate(self.windows.settings(point.x, point.intensity, guarded))
            if only is None or window in only
        }
        found, due = dict[int, Array | None](), time.time() + _REPORT_SECONDS

        def changed(base: Point, windows: Iterable[int]) -> Point:
            x = base.x.copy()
            for window in windows:
                if (better := found[window]) is not None:
                    x[places[window].columns] = better
            return self.evaluator(x, base)

        def done(window: int, x: Array | None) -> None:
            nonlocal due
            found[window] = x
            if on_point is not None and not clock.expired:
                self.context.doing("windows", len(found), len(tasks))
                if (began := time.time()) > due:
                    on_point(changed(point, found))
                    due = time.time() + max(_REPORT_SECONDS, _REPORT_SPACING * (time.time() - began))

        self.context.pool.run_on(self.parts, tasks, done)
        joint = changed(point, found)
        if self._beats(joint, point) or not problem.program.admits(point.x) or on_point is not None:
            return joint
        # One window has dirtied the storage that another counts on.
        for window in sorted(window for window, x in found.items() if x is not None):
            if not clock.expired and self._beats(single := changed(point, [window]), point):
                point = single
        return point

    def release(self) -> None:
        """Free the workers' memory."""
        self.context.pool.forget(self.parts)

    def _beats(self, point: Point, other: Point) -> bool:
        return point.rank < other.rank and self.evaluator.problem.program.admits(point.x)


def window_width(problem: Problem, nodes: int) -> int:
    """The steps in a window of at most so many `nodes`, and at least 1."""
    return max(nodes * len(problem.steps) // max(problem.nodes, 1), 1)


def _improved(
    search: WindowSearch, setting: Setting, origin: Array, clock: Clock, window: Packed[Window]
) -> Array | None:
    """The window's dispatch after the `search`; None if that is no better."""
    if clock.expired or not len(setting.x):
        return None
    problem = window.unpacked().at(setting)
    # With capacities fixed, most of their rows are bounds.
    program = problem.program.without_bound_rows(np.zeros(problem.program.rows, bool))[0]
    problem, x = replace(problem, program=program), setting.x.clip(program.lower, program.upper)
    before, found = Evaluator(problem)(x), search(problem, origin.clip(program.lower, program.upper))
    # At equal cost the LP's vertex is the better one: an interior point leaves a trace of everything running.
    better = found.rank < replace(before, cost=before.cost + 1e-9 * abs(before.cost)).rank
    return found.x if (better or not program.admits(x)) and program.admits(found.x) else None
