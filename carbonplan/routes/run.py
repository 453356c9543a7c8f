"""One run in progress: its problem, its incumbent, and what it reports."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.errors import InputError, cause_of
from carbonplan.formulation.build import Formulation
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import Box
from carbonplan.parallel import Pool
from carbonplan.results.result import Progress
from carbonplan.routes.background import Background
from carbonplan.routes.checkpoint import Checkpoint
from carbonplan.routes.options import Options
from carbonplan.routes.progress import ProgressReporter
from carbonplan.routes.record import SolverRecord
from carbonplan.search.incumbent import Incumbent
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.strategy import Context, Strategy
from carbonplan.solvers.backend import Backend, Solution
from carbonplan.solvers.options import SolverOptions, backend_of
from carbonplan.tolerances import IDLE_MW

logger = logging.getLogger(__name__)


@dataclass
class Run:
    """What the methods are given, the `best` that they have found, and the figures that the result reports."""

    formulation: Formulation
    options: Options
    pool: Pool
    clock: Clock
    started: float
    solver_options: SolverOptions
    reporter: ProgressReporter
    strategy: Strategy
    checkpoint: Checkpoint | None = None
    starts: list[Array] = field(default_factory=list)  # dispatches of similar problems
    start: Point | None = None  # the user's earlier plan, if it is one here too
    thorough: bool = True  # whether to search from scratch as well
    priced: bool = True

    resumed: bool = False
    from_starts: list[float] = field(default_factory=list)  # the costs at which different starts ended
    returned: Point | None = None  # the plan that passed verification
    missed: CarbonFlow | None = None  # without one, the closest dispatch
    cut_short: bool = False  # whether the clock stopped the search
    uncapped: Solution = field(default_factory=lambda: Solution("stopped"))
    without_contracts: Solution | None = None  # the baseline, where `uncapped` still has the rows of matched shares
    planned: float | None = None  # in a market, the cost if the grid were planned too
    box: Box | None = None  # the ranges that the last proof left
    before_repair: dict[str, float | None] | None = None
    model_size: dict[str, int] | None = None
    record: SolverRecord = field(default_factory=SolverRecord)
    notes: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)  # the cause, for each part that failed beside a plan
    history: list[Progress] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: {"search": 0.0, "bound": 0.0})

    def __post_init__(self) -> None:
        self.best = Incumbent(self.options.gap, observers=[self._report])
        self.background = Background(has_spare_core=self.pool.workers > 1)

    @property
    def problem(self) -> Problem:
        return self.formulation.problem

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.problem)

    @property
    def backend(self) -> Backend:
        return backend_of(self.options.solver_name, self.solver_options)

    @cached_property
    def context(self) -> Context:
        return Context(self.backend, self.pool, self.strategy, self.doing)

    @property
    def plain_prices(self) -> Array:
        """Plain OPF's duals; none if it has integers or was not solved."""
        return np.zeros(0) if self.uncapped.duals is None else self.uncapped.duals

    @property
    def origin(self) -> Array:
        """Where a search starts: plain OPF or, without that, the best dispatch so far."""
        if self.uncapped.x is not None:
            return self.uncapped.x
        return self.problem.program.nearest_zero() if self.best.closest is None else self.best.closest.x

    def resume(self) -> None:
        """Take up the plan that an earlier run of this problem has saved, and save each better one."""
        if self.checkpoint is None:
            return
        self.best.observers.append(self.checkpoint.save_if_due)
        if (saved := self.checkpoint.load()) is not None and (point := self.evaluator(saved[0])).feasible:
            self.best.stages, self.resumed = saved[1], True
            self.note(f"The run picked up from a saved plan that costs {point.cost:,.2f}.")
            self.best.offer(point)

    def doing(self, step: str, done: int = 0, total: int = 0) -> None:
        """Report what the stage is at and, where it counts rounds or windows, how many of them are `done`."""
        self.background.collect()
        if self.checkpoint is not None:
            self.checkpoint.save_if_due(self.best)
        self.reporter.step(step, done, total)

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
        problem = self.problem
        intensity, throughput = self.evaluator.traced(x)
        excess = (intensity - problem.cap)[np.isfinite(problem.cap) & (throughput > IDLE_MW)]
        self.before_repair = {"objective": objective, "max_cap_excess": max(excess.max(), 0.0) if len(excess) else None}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book the time of a stage."""
        began = time.time()
        self._report(self.best, stage=name, step="")
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.time() - began

    @contextmanager
    def surviving(self, what: str) -> Iterator[None]:
        """Let `what` fail without losing the plan. Bad input, and what the user's own callback raises, still count."""
        try:
            yield
        except Exception as error:
            if self.best.plan is None or self.reporter.aborted or isinstance(error, InputError):
                raise
            self.cut_short, self.failures[what] = True, cause_of(error)
            self.notes.append(f"{what} failed, and the plan so far is kept: {cause_of(error)}")
            logger.warning(self.notes[-1], exc_info=logger.isEnabledFor(logging.DEBUG))

    def _report(self, best: Incumbent, **more: str) -> None:
        cost = None if best.plan is None else best.plan.cost
        bound = best.bound if np.isfinite(best.bound) else None
        self.history.append(self.reporter.report(objective=cost, lower_bound=bound, **more))
