"""One run from end to end: prepare, formulate, run a method, conclude and hand over."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.horizon import is_long
from carbonplan.formulation.build import Formulation, formulate
from carbonplan.formulation.dispatch import ExtraFunctionality
from carbonplan.parallel import cores, open_pool
from carbonplan.planning.checkpoint import Checkpoint
from carbonplan.planning.conclusion import conclude
from carbonplan.planning.methods import METHODS, solver_for, solvers_used
from carbonplan.planning.options import Options, check_workers
from carbonplan.planning.preparation import Prepared, prepared
from carbonplan.planning.result import Progress, Result
from carbonplan.planning.run import Run
from carbonplan.planning.sample import sampled
from carbonplan.planning.searching import begin
from carbonplan.planning.writing import hand_over, record_options
from carbonplan.pypsa_support import quiet_pypsa
from carbonplan.solvers.gurobi import release_licences
from carbonplan.solvers.helper import dismiss_helpers
from carbonplan.solvers.options import share_out

if TYPE_CHECKING:
    from pypsa import Network


METHOD_FAILED = "The method"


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
    **given: Any,
) -> Finished:
    """What `carbonplan.optimize` does."""
    options, warm = Options.of(**given), warm or Warm()
    check_workers(workers)
    options, started, clock = (
        replace(options, solver_name=solver_for(options)),
        time.time(),
        Clock().within(options.time_limit),
    )
    with quiet_pypsa(), clock.catching_interrupts(), ExitStack() as stack:
        shared_out = share_out(options.solver_options, solvers_used(options))

        def formulated(inputs: Prepared, ac: bool = False) -> Formulation:
            return formulate(inputs.dispatch(extra_functionality, ac), options.storage, options.carbon_price)

        def run_of(formulation: Formulation, clock: Clock, options: Options, **more: Any) -> Run:
            def sample(clock: Clock) -> Array | None:
                quick = replace(options, bound_time=0)
                whole = replace(quick, model=quick.model | {"snapshots": None})
                return sampled(formulation, lambda network: run_of(formulated(Prepared(network, whole)), clock, quick))

            run = Run(formulation, options, pool, clock, started, shared_out, sample, **more)
            stack.callback(run.stop_helper)
            return run

        inputs = prepared(n, options)
        options, formulation = inputs.options, formulated(inputs)
        # Writing and verifying a plan takes about as long as building the model did.
        working = clock.within(clock.remaining - min(time.time() - started, 0.2 * clock.remaining))
        # Sweeps of many windows spend their time in Python, where threads would take turns.
        workers = workers or (cores() if is_long(formulation.problem) else None)
        pool = stack.enter_context(open_pool(workers, scheduler, clock, tidy=_tidy))
        checkpoint = (
            None if folder is None or options.power_flow == "ac" else Checkpoint(Path(folder), formulation.problem)
        )
        run = run_of(formulation, working, options, on_progress=progress, checkpoint=checkpoint)
        rest = formulation.problem.program.nearest_zero()
        run.starts = [formulation.dispatch.from_names(plan, rest) for plan in warm.starts if options.method == "auto"]
        run.thorough, run.priced = warm.thorough, warm.priced
        if options.power_flow == "ac":
            from carbonplan.planning.ac_plan import solve_in_ac

            run, result = solve_in_ac(
                run,
                lambda: run_of(formulated(prepared(n, options), ac=True), working, options, on_progress=progress),
                clock,
            )
        else:
            with run.surviving(METHOD_FAILED):
                if begin(run):
                    METHODS[options.method](run)
            with run.surviving("The bound"):
                run.stop_helper()
                run.collect()
            result = conclude(run, clock)
        if checkpoint is not None:
            checkpoint.close(complete=not run.cut_short)
        if result.has_plan:
            hand_over(run.formulation.dispatch.tables, n)
            record_options(n, options)
    return Finished(
        result, run.formulation, None if run.returned is None else run.returned.x, run.missed, run.from_starts
    )


def _tidy() -> None:
    release_licences()
    dismiss_helpers()
