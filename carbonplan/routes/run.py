"""One run in progress: its problem, the plans found so far and the best bound."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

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
from carbonplan.results.result import Progress, relative_gap
from carbonplan.routes.checkpoint import Checkpoint
from carbonplan.routes.options import Options
from carbonplan.routes.voice import Voice
from carbonplan.search.points import Judge, Point
from carbonplan.solvers.backend import Backend, Solution
from carbonplan.solvers.options import SolverOptions, backend_of
from carbonplan.tolerances import BOUND_TOLERANCE, IDLE_MW

logger = logging.getLogger(__name__)

# Plans kept behind the best, in case it fails verification. One for a year is tens of megabytes.
_KEPT_PLANS = 3

_POLL_SECONDS = 0.1


@dataclass
class Run:
    """What the methods share, and what they report into."""

    formulation: Formulation
    options: Options
    pool: Pool
    clock: Clock
    started: float
    solver_options: SolverOptions
    voice: Voice
    checkpoint: Checkpoint | None = None
    starts: list[Array] = field(default_factory=list)  # dispatches of similar problems
    thorough: bool = True  # whether to search from scratch as well
    priced: bool = True

    finished: set[str] = field(default_factory=set)  # the stages of a long search that led to the plan
    resumed: bool = False
    from_starts: list[float] = field(default_factory=list)  # the costs at which different starts ended
    returned: Point | None = None  # the plan that passed verification
    missed: CarbonFlow | None = None  # without one, the closest dispatch
    cut_short: bool = False  # whether the clock stopped the search
    uncapped: Solution = field(default_factory=lambda: Solution("stopped"))
    plans: list[Point] = field(default_factory=list)  # the first and the last few, each cheaper than the one before
    closest: Point | None = None
    bounds: list[float] = field(default_factory=lambda: [-np.inf])  # each higher than the last
    box: Box | None = None  # the ranges that the last proof left
    before_repair: dict[str, float | None] | None = None
    model_size: dict[str, int] | None = None
    notes: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)  # the cause, for each part that failed beside a plan
    history: list[Progress] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: {"search": 0.0, "bound": 0.0})
    _helper: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1))
    _pending: list[tuple[Future[Any] | Callable[[Clock], Any], Callable[[Any], None], Clock]] = field(
        default_factory=list
    )

    @property
    def problem(self) -> Problem:
        return self.formulation.problem

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.problem)

    @property
    def backend(self) -> Backend:
        return backend_of(self.options.solver_name, self.solver_options)

    @property
    def plain_prices(self) -> Array:
        """Plain OPF's duals; none if it has integers or was not solved."""
        return np.zeros(0) if self.uncapped.duals is None else self.uncapped.duals

    @property
    def plan(self) -> Point | None:
        return self.plans[-1] if self.plans else None

    @property
    def origin(self) -> Array:
        """Where a search starts: plain OPF or, without that, the best dispatch so far."""
        if self.uncapped.x is not None:
            return self.uncapped.x
        return self.problem.program.nearest_zero() if self.closest is None else self.closest.x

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
                spare = self.plans[1:]
                if len(spare) > _KEPT_PLANS:  # plans of nearly one cost are much alike, and would fail alike
                    del spare[np.diff([each.cost for each in (*spare, point)]).argmax()]
                self.plans = [*self.plans[:1], *spare, point]
                self._report()
        if self.checkpoint is not None and self.plan is not None:
            self.checkpoint.keep(self.plan.x, self.finished)
            self.checkpoint.write_if_due()

    def resume(self) -> None:
        """Take up the plan that an earlier run of this problem has saved."""
        saved = None if self.checkpoint is None else self.checkpoint.load()
        if saved is not None and (point := self.judge(saved[0])).feasible:
            self.finished, self.resumed = saved[1], True
            self.note(f"The run picked up from a saved plan that costs {point.cost:,.2f}.")
            self.found(point)

    def doing(self, step: str, done: int = 0, total: int = 0) -> None:
        """Say what the stage is at and, where it counts rounds or windows, how many of them are `done`."""
        self.collect()
        if self.checkpoint is not None:
            self.checkpoint.write_if_due()
        self.voice.step(step, done, total)

    def meanwhile(self, task: Callable[[Clock], Any], then: Callable[[Any], None]) -> None:
        """Run `task` on a spare core, or else once it is waited for. `collect` passes its answer to `then`."""
        clock = self.clock.branch()
        self._pending.append((task if self.pool.workers == 1 else self._helper.submit(task, clock), then, clock))

    def collect(self, clock: Clock | None = None, first_only: bool = False) -> None:
        """Take in what has been done meanwhile, waiting for as long as `clock` allows."""
        while self._pending:
            future, then, _ = self._pending[0]
            if callable(future):
                if clock is None:
                    return
                answer = future(clock)
            else:
                while clock is not None and not clock.expired and not future.done():
                    wait([future], _POLL_SECONDS)
                if not future.done():
                    return
                answer = future.result()
            del self._pending[0]
            then(answer)
            if first_only:
                return

    def stop_helper(self) -> None:
        for _, _, clock in self._pending:
            clock.halt()
        self._helper.shutdown()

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
        problem = self.problem
        intensity, throughput = self.judge.traced(x)
        excess = (intensity - problem.cap)[np.isfinite(problem.cap) & (throughput > IDLE_MW)]
        self.before_repair = {"objective": objective, "max_cap_excess": max(excess.max(), 0.0) if len(excess) else None}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book the time of a stage."""
        began = time.time()
        self._report(stage=name, step="")
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.time() - began

    @contextmanager
    def surviving(self, what: str) -> Iterator[None]:
        """Let `what` fail without losing the plan. Bad input, and what the user's own callback raises, still count."""
        try:
            yield
        except Exception as error:
            if self.plan is None or self.voice.called_off or isinstance(error, InputError):
                raise
            self.cut_short, self.failures[what] = True, cause_of(error)
            self.notes.append(f"{what} failed, and the plan so far is kept: {cause_of(error)}")
            logger.warning(self.notes[-1], exc_info=logger.isEnabledFor(logging.DEBUG))

    def _report(self, **more: str) -> None:
        cost, bound = None if self.plan is None else self.plan.cost, self.bound if np.isfinite(self.bound) else None
        self.history.append(self.voice.say(objective=cost, lower_bound=bound, **more))
