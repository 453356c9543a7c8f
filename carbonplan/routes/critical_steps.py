"""The steps at which a dispatch misses its caps most, each taken alone.

A search there takes a fraction of the time. If it fails, that step is where to prove that there is no plan. If it
succeeds, no such proof can.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from carbonplan.arrays import sum_at
from carbonplan.clock import Clock
from carbonplan.formulation.alone import Alone
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.ranges import Box
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.proof.bounding import Prover
from carbonplan.routes.run import Run
from carbonplan.search.local import local_search
from carbonplan.search.points import Point
from carbonplan.search.scales import typical_price
from carbonplan.search.strategy import Start

_STEPS = 3
_STARTS = [Start(400), Start(20, 2)]


@dataclass
class _Step:
    problem: Problem
    best: Point
    box: Box | None = None  # as the last proof left it


class CriticalSteps:
    """What is known of the steps that have been taken alone."""

    def __init__(self, run: Run) -> None:
        self.run, self._steps = run, dict[int, _Step]()

    @property
    def open(self) -> list[_Step]:
        """Those that have no plan even so, the furthest from one first."""
        steps = [step for step in self._steps.values() if not step.best.feasible]
        return sorted(steps, key=lambda step: step.best.rank, reverse=True)

    def search(self, point: Point, clock: Clock) -> None:
        """Take the worst steps of `point` alone, up to the first that is newly found to have no plan."""
        run, problem = self.run, self.run.problem
        missed = sum_at(problem.node_step, (point.violation * point.over)[: problem.nodes], problem.steps[-1] + 1)
        unit = typical_price(problem, run.origin)
        for step in np.argsort(-missed)[: min(_STEPS, np.count_nonzero(missed))].tolist():
            if step in self._steps or clock.expired or (alone := self._alone.extract(step)) is None:
                continue
            own, columns = alone
            best = local_search(own, point.x[columns], _STARTS, unit, run.backend, clock, any_plan=True)
            self._steps[step] = _Step(own, best)
            if not best.feasible:
                return

    def refute(self, clock: Clock) -> None:
        """Try to prove that one of the open steps has no plan. Each but the last gets two thirds of the time left."""
        run, steps = self.run, self.open
        for step in steps:
            if not (run.best.gap_closed or clock.expired):
                prover = Prover(Relaxer(step.problem), step.best, run.context, box=step.box)
                prover.run(clock.share(1.0 if step is steps[-1] else 2 / 3), np.zeros(0), lambda _: False)
                step.box = prover.box
                run.best.prove(np.inf if prover.bound == np.inf else -np.inf)

    @cached_property
    def _alone(self) -> Alone:
        return Alone(self.run.problem)
