"""One run from end to end: prepare, formulate, run a method, conclude and hand over."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.build import Formulation, formulate
from carbonplan.formulation.dispatch import ExtraFunctionality
from carbonplan.parallel import open_pool
from carbonplan.planning.conclusion import conclude
from carbonplan.planning.preparation import Prepared, prepared
from carbonplan.planning.recorded import record_options
from carbonplan.planning.start import Plan, network_of, take_start
from carbonplan.processes import cores
from carbonplan.pypsa_support import quiet_pypsa
from carbonplan.results.result import Progress, Result
from carbonplan.results.writing import hand_over
from carbonplan.routes.checkpoint import Checkpoint
from carbonplan.routes.choice import route_for
from carbonplan.routes.derived import plain_opf
from carbonplan.routes.market import solve_as_market
from carbonplan.routes.methods import METHODS, begin, solver_for, solvers_used
from carbonplan.routes.options import Options, check_workers
from carbonplan.routes.progress import ProgressReporter
from carbonplan.routes.record import BOUND_TIME, SOLVED, TIME_LIMIT, SolverRecord
from carbonplan.routes.route import Route
from carbonplan.routes.run import Run
from carbonplan.search.strategy import Strategy
from carbonplan.solvers.gurobi import release_licences
from carbonplan.solvers.helper import dismiss_helpers
from carbonplan.solvers.options import share_out

if TYPE_CHECKING:
    from pypsa import Network


_METHOD = "The method"


@dataclass(frozen=True)
class Warm:
    """What a study tells a run: the plans of similar ones, and whether to search further and to find prices."""

    starts: Sequence[Mapping[str, Array]] = ()
    thorough: bool = True
    priced: bool = True


@dataclass(frozen=True)
class Finished:
    """A result, with what a study needs beyond it."""

    result: Result
    formulation: Formulation
    x: Array | None
    closest: CarbonFlow | None  # without a plan
    from_starts: list[float]
    failure: str | None  # of the method, which then has only the plan that all begin with
    record: SolverRecord


def solve(
    n: Network,
    warm: Warm | None = None,
    /,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    folder: str | os.PathLike[str] | None = None,
    extra_functionality: ExtraFunctionality | None = None,
    progress: Callable[[Progress], None] | None = None,
    start: Plan | None = None,
    strategy: Strategy | None = None,
    **given: Any,
) -> Finished:
    """What `carbonplan.optimize` does."""
    options, warm = Options.of(**given), warm or Warm()
    strategy = strategy or Strategy()
    check_workers(workers)
    options, started = replace(options, solver_name=solver_for(options)), time.time()
    clock, reporter = Clock().within(options.time_limit), ProgressReporter(progress, started)

    with quiet_pypsa(), clock.catching_interrupts(), reporter.repeating(), ExitStack() as stack:
        shared_out = share_out(options.solver_options, solvers_used(options))

        def formulated(inputs: Prepared, ac: bool = False) -> Formulation:
            return formulate(inputs.dispatch(extra_functionality, ac), options.storage, options.carbon_price)

        def started_on(formulation: Formulation) -> Route:
            run = Run(formulation, options, pool, working, started, shared_out, reporter, strategy)
            stack.callback(run.background.stop)
            return kind(run)

        earlier, inputs = None if start is None else network_of(start, "start"), prepared(n, options)
        options, formulation = inputs.options, formulated(inputs)
        kind = route_for(formulation.problem, strategy)
        # Writing and verifying a plan takes about as long as building the model did.
        working = clock.within(clock.remaining - min(time.time() - started, 0.2 * clock.remaining))
        if workers is None and kind.in_processes(formulation.problem, options, strategy):
            workers = min(cores(), len(formulation.problem.steps))
        pool = stack.enter_context(open_pool(workers, scheduler, clock, tidy=_tidy))

        route = started_on(formulation)
        run, rest = route.run, formulation.problem.program.nearest_zero()
        run.starts = [formulation.dispatch.from_names(plan, rest) for plan in warm.starts if options.method == "auto"]
        run.thorough, run.priced = warm.thorough, warm.priced
        if earlier is not None:
            take_start(run, earlier)
        run.record.add("build", time.time() - started)
        if options.power_flow == "ac":
            from carbonplan.planning.ac.plan import solve_in_ac

            run, result = solve_in_ac(route, lambda: started_on(formulated(prepared(n, options), ac=True)), clock)
        else:
            if folder is not None and options.grid == "planned":
                run.checkpoint = Checkpoint(Path(folder), formulation.problem)
            result = _solve_in_dc(route, clock)
        if result.has_plan:
            hand_over(run.formulation.dispatch.tables, n)
            record_options(n, options)
    x = None if run.returned is None else run.returned.x
    return Finished(result, run.formulation, x, run.missed, run.from_starts, run.failures.get(_METHOD), run.record)


def _solve_in_dc(route: Route, clock: Clock) -> Result:
    run, prices = route.run, None
    if run.formulation.has_contracts:
        run.without_contracts = plain_opf(run, run.formulation.plain, "without contracts", run.clock.share(0.3))
    with run.surviving(_METHOD):
        if run.options.grid == "market" and run.problem.limited:
            prices = solve_as_market(route)
        elif begin(route):  # without traced limits, a planned grid is at its own least cost too
            METHODS[run.options.method](route)
            run.planned = run.best.plan.cost if run.options.grid == "market" and run.best.plan else None
    with run.surviving("The bound"):
        run.background.stop()
        run.background.collect()
    if not run.record.stopped:
        stopped = SOLVED if run.best.gap_closed else TIME_LIMIT if run.cut_short or run.clock.expired else BOUND_TIME
        run.record.stopped = "infeasible" if run.best.bound == np.inf else stopped
    result = conclude(route, clock, prices=prices)
    if run.checkpoint is not None:
        run.checkpoint.close(run.best, complete=not run.cut_short)
    return result


def _tidy() -> None:
    release_licences()
    dismiss_helpers()
