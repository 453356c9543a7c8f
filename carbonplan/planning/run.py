"""One run in progress: its problem, the plans found so far and the best bound."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.build import Formulation
from carbonplan.formulation.program import Program
from carbonplan.parallel import Pool
from carbonplan.planning.options import Options
from carbonplan.planning.result import Progress, relative_gap
from carbonplan.search.points import Judge, Point
from carbonplan.solvers.backend import Backend, Solution
from carbonplan.solvers.clock import Clock
from carbonplan.solvers.gurobi import GurobiSession
from carbonplan.solvers.highs import HighsSession
from carbonplan.tolerances import BOUND_TOLERANCE, IDLE_MW

logger = logging.getLogger(__name__)


@dataclass
class Run:
    """What the methods share, and what they report into."""

    formulation: Formulation
    options: Options
    pool: Pool
    clock: Clock
    started: float
    on_progress: Callable[[Progress], None] | None = None

    uncapped: Solution = field(default_factory=lambda: Solution("stopped"))
    uncapped_duals: Array = field(default_factory=lambda: np.zeros(0))
    plans: list[Point] = field(default_factory=list)  # each cheaper than the last
    closest: Point | None = None
    bounds: list[float] = field(default_factory=lambda: [-np.inf])  # each higher than the last
    before_repair: dict[str, float | None] | None = None
    model_size: dict[str, int] | None = None
    notes: list[str] = field(default_factory=list)
    history: list[Progress] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: {"search": 0.0, "bound": 0.0})
    _stage: str = "search"

    @property
    def backend(self) -> Backend:
        return GurobiSession if self.options.solver_name == "gurobi" else HighsSession

    @property
    def plan(self) -> Point | None:
        return self.plans[-1] if self.plans else None

    @property
    def bound(self) -> float:
        return self.bounds[-1]

    @property
    def cutoff(self) -> float:
        """A cost that no optimum exceeds, with room for the best plan's own rounding."""
        return np.inf if self.plan is None else self.plan.cost + BOUND_TOLERANCE * max(abs(self.plan.cost), 1.0)

    @property
    def settled(self) -> bool:
        """Whether the gap is closed, or there is proved to be no plan."""
        if self.plan is None:
            return self.bound == np.inf
        gap = relative_gap(self.plan.cost, self.bound)
        return gap is not None and gap <= self.options.gap

    def found(self, point: Point) -> None:
        """Keep `point` if it is the cheapest plan, or the nearest miss, so far."""
        if self.closest is None or point.rank < self.closest.rank:
            self.closest = point
            if point.feasible:
                self.plans.append(point)
                self._report()

    def proved(self, bound: float) -> None:
        if bound > self.bound:
            self.bounds.append(bound)
            self._report()

    def note(self, text: str) -> None:
        logger.info(text)
        self.notes.append(text)

    def note_size(self, program: Program) -> None:
        self.model_size = {
            "variables": program.columns,
            "constraints": program.rows,
            "integers": int(program.integer.sum()),
        }

    def note_unrepaired(self, x: Array, objective: float) -> None:
        """Record how far a solver's own dispatch is from meeting the caps."""
        problem = self.formulation.problem
        intensity, throughput = Judge(problem).traced(x)
        excess = (intensity - problem.cap)[np.isfinite(problem.cap) & (throughput > IDLE_MW)]
        self.before_repair = {"objective": objective, "max_cap_excess": max(excess.max(), 0.0) if len(excess) else None}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book the time of a stage."""
        self._stage, began = name, time.time()
        self._report()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.time() - began

    def _report(self) -> None:
        cost, bound = None if self.plan is None else self.plan.cost, self.bound if np.isfinite(self.bound) else None
        self.history.append(Progress(self._stage, time.time() - self.started, cost, bound))
        if self.on_progress is not None:
            self.on_progress(self.history[-1])
