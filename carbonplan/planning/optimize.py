"""`optimize`: the cheapest plan that meets a network's carbon limits."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from carbonplan.arrays import Array
from carbonplan.choices import Method, PowerFlow, SolverName, StorageModel
from carbonplan.clock import Clock
from carbonplan.decomposition.horizon import is_long
from carbonplan.formulation.build import Formulation, formulate
from carbonplan.formulation.dispatch import Dispatch, ExtraFunctionality
from carbonplan.parallel import cores, open_pool
from carbonplan.planning.checkpoint import Checkpoint
from carbonplan.planning.conclusion import conclude
from carbonplan.planning.methods import METHODS, solver_for, solvers_used
from carbonplan.planning.options import Options, check_workers
from carbonplan.planning.preparation import prepared
from carbonplan.planning.result import Progress, Result
from carbonplan.planning.run import Run
from carbonplan.planning.sample import sampled
from carbonplan.planning.searching import begin
from carbonplan.planning.writing import hand_over
from carbonplan.pypsa_support import quiet_pypsa
from carbonplan.solvers.gurobi import release_licences
from carbonplan.solvers.options import share_out

if TYPE_CHECKING:
    from pypsa import Network


def optimize(
    n: Network,
    method: Method = "auto",
    solver_name: SolverName | None = None,
    *,
    storage: StorageModel = "water_tank",
    power_flow: PowerFlow = "dc",
    segments: int = 1,
    carbon_price: float = 0.0,
    time_limit: float | None = None,
    bound_time: float = 10.0,
    gap: float = 1e-4,
    workers: int | None = None,
    scheduler: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    folder: str | os.PathLike[str] | None = None,
    extra_functionality: ExtraFunctionality | None = None,
    progress: Callable[[Progress], None] | None = None,
    **model_options: Any,
) -> Result:
    """Find the cheapest dispatch and capacities that meet the network's carbon limits, and bound the optimum.

    A verified plan is written into `n` as PyPSA would write it, with the traced
    ``buses_t["co2_intensity"]``. Without one, `n` stays as it was. No input attribute ever changes.
    Ctrl-C acts as a time limit.

    Parameters
    ----------
    n
        The network, with limits such as ``buses["co2_intensity_max"]`` among its attributes.
    method
        ``"auto"``: a search by LPs for the plan and a tightened relaxation for the bound.
        ``"binary"``: binary directions with McCormick envelopes, repaired. ``"exact"``: the paper's
        complementarity form on IPOPT. ``"global"``: binary directions with exact products.
    solver_name
        ``"highs"`` (the default) or ``"gurobi"``; for ``"global"``, ``"scip"`` (the default) or ``"gurobi"``.
    storage
        How storage carries carbon; see `carbonplan.trace`.
    power_flow
        ``"ac"`` solves the full AC model from the DC plan, and reports no bound.
    segments
        Pieces of each intensity's range in the ``"binary"`` method.
    carbon_price
        Cost of each tonne generated.
    time_limit
        Seconds for the whole run. Without it ``"binary"`` and ``"global"`` run until they reach `gap`.
    bound_time
        Seconds that ``"auto"`` and ``"exact"`` may spend on the bound once they have a plan. On a long
        horizon any number above 0 also allows half the time that the search took.
    gap
        Relative gap at which the run stops and the plan is called optimal.
    workers, scheduler
        Run subproblems in this many processes, or on the Dask cluster at this address. The default is a
        thread for each core or, on a long horizon, a process.
    solver_options
        For HiGHS, Gurobi, SCIP or IPOPT. Each goes to those of the run's solvers that know it; one that none
        knows is refused.
    folder
        Where a long run saves its best plan as it goes, and where the same run looks for one to pick up from.
    extra_functionality
        As in PyPSA, called with (network, snapshots) once ``network.model`` exists. That network is a copy of `n`.
        Rows and costs may use ``"Bus-co2_intensity"`` (t/MWh) and ``"Load-co2_rate"`` (t/h), and hold under tracing.
    progress
        Called with the `stage`, `step`, `seconds`, `objective` and `lower_bound` whenever one of them moves on.
    **model_options
        `snapshots` solves a part of the horizon, with storage and its carbon carried on from any results before it.
        `branch_outages` names the lines whose loss the flow limits must survive, or is True for all branches.
        The rest are those of ``n.optimize``; `multi_investment_periods` is on by default where there are periods.

    Examples
    --------
    >>> n = cp.read("three_bus")
    >>> result = cp.optimize(n)
    >>> result.status, round(result.objective)
    ('optimal', 10500)
    """
    options = Options.of(
        method=method,
        solver_name=solver_name,
        storage=storage,
        power_flow=power_flow,
        segments=segments,
        carbon_price=carbon_price,
        time_limit=time_limit,
        bound_time=bound_time,
        gap=gap,
        solver_options=solver_options,
        **model_options,
    )
    check_workers(workers)
    options, started, clock = replace(options, solver_name=solver_for(options)), time.time(), Clock().within(time_limit)
    with quiet_pypsa(), clock.catching_interrupts(), ExitStack() as stack:
        shared_out = share_out(options.solver_options, solvers_used(options))

        def formulated(network: Network, ac: bool = False, **changes: Any) -> Formulation:
            dispatch = Dispatch(network, extra_functionality, options.model | changes, ac)
            return formulate(dispatch, options.storage, options.carbon_price)

        def run_of(formulation: Formulation, clock: Clock, options: Options, **more: Any) -> Run:
            def sample(clock: Clock) -> Array | None:
                quick = replace(options, bound_time=0)
                return sampled(formulation, lambda network: run_of(formulated(network, snapshots=None), clock, quick))

            run = Run(formulation, options, pool, clock, started, shared_out, sample, **more)
            stack.callback(run.stop_helper)
            return run

        network, options = prepared(n, options)
        formulation = formulated(network)
        # Writing and verifying a plan takes about as long as building the model did.
        working = clock.within(clock.remaining - min(time.time() - started, 0.2 * clock.remaining))
        # Sweeps of many windows spend their time in Python, where threads would take turns.
        workers = workers or (cores() if is_long(formulation.problem) else None)
        pool = stack.enter_context(open_pool(workers, scheduler, clock, tidy=release_licences))
        checkpoint = None if folder is None or power_flow == "ac" else Checkpoint(Path(folder), formulation.problem)
        run = run_of(formulation, working, options, on_progress=progress, checkpoint=checkpoint)
        if options.power_flow == "ac":
            from carbonplan.planning.ac_plan import solve_in_ac

            run, result = solve_in_ac(
                run,
                lambda: run_of(formulated(prepared(n, options)[0], ac=True), working, options, on_progress=progress),
            )
        else:
            if begin(run):
                METHODS[options.method](run)
            run.stop_helper()
            run.collect()
            result = conclude(run)
        if checkpoint is not None:
            checkpoint.close(complete=not run.cut_short)
        if result.has_plan:
            hand_over(run.formulation.dispatch.tables, n)
    return result
