"""Improve windows of a horizon all at once, on the pool."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.windows import Setting, Window, Windows
from carbonplan.parallel import Parts, Pool
from carbonplan.search.points import Point

# Is given a window, its present dispatch and one to start from. Gives a better one, if it finds any.
Improve = Callable[[Problem, Array, Array], "Array | None"]


class FixAndOptimise:
    """Holds windows of one problem. They are cut once, and each stays with the worker that it first went to."""

    def __init__(self, problem: Problem, steps: list[Array], pool: Pool) -> None:
        self.pool, self.windows = pool, Windows(problem, steps)
        self.parts = Parts(len(steps), self.windows.extract)

    def run(
        self,
        point: Point,
        improve: Improve,
        clock: Clock,
        done: Callable[[int, Array | None], None],
        *,
        guarded: bool,
        origin: Array | None = None,
        only: Collection[int] | None = None,
    ) -> None:
        """Call `done` with each window and its better dispatch. Each starts from its part of `origin`, or of `point`.

        If `point` is a plan and the sweep `guarded`, it stays one whichever of those are put in.
        """
        origin = point.x if origin is None else origin
        settings = zip(self.windows.settings(point.x, point.intensity, guarded), self.windows.places, strict=True)
        tasks = {
            window: partial(_improved, improve, setting, origin[places.columns], clock)
            for window, (setting, places) in enumerate(settings)
            if only is None or window in only
        }
        self.pool.run_on(self.parts, tasks, done)


def window_width(problem: Problem, nodes: int) -> int:
    """The steps in a window of about so many `nodes`."""
    return max(round(nodes * len(problem.steps) / max(problem.nodes, 1)), 1)


def _improved(improve: Improve, setting: Setting, origin: Array, clock: Clock, window: Window) -> Array | None:
    return None if clock.expired or not len(setting.x) else improve(window.at(setting), setting.x, origin)
