"""`optimize`: the cheapest plan that meets a network's carbon limits."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from carbonplan.choices import GridModel, Method, PowerFlow, SolverName, StorageModel
from carbonplan.formulation.dispatch import ExtraFunctionality
from carbonplan.planning.run_log import RunLog
from carbonplan.planning.solving import solve
from carbonplan.planning.start import Plan
from carbonplan.results.result import Progress, Result
from carbonplan.routes.options import Options

if TYPE_CHECKING:
    from pypsa import Network


def optimize(
    n: Network,
    method: Method = "auto",
    solver_name: SolverName | None = None,
    *,
    storage: StorageModel = "water_tank",
    power_flow: PowerFlow = "dc",
    grid: GridModel = "planned",
    segments: int = Options.segments,
    strengthen: bool | None = None,
    carbon_price: float = 0.0,
    time_limit: float | None = None,
    bound_time: float = Options.bound_time,
    gap: float = Options.gap,
    workers: int | None = None,
    scheduler: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    folder: str | os.PathLike[str] | None = None,
    start: Plan | None = None,
    extra_functionality: ExtraFunctionality | None = None,
    progress: Callable[[Progress], None] | bool | None = None,
    log_fn: str | os.PathLike[str] | None = None,
    **model_options: Any,
) -> Result:
    """Find the cheapest dispatch and capacities that meet the network's carbon limits, and bound the optimum.

    A verified plan is written into `n` as PyPSA would write it, with the traced
    ``buses_t["co2_intensity"]``. Without one, `n` stays as it was. No input attribute ever changes.
    Ctrl-C acts as a time limit. The result also unpacks as ``status, condition``, like that of ``n.optimize``.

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
    grid
        ``"planned"`` lets the whole system help to meet the limits. Under ``"market"`` only the projects do, and the
        rest runs and builds at its own least cost, given what they take and give.
    segments
        Pieces of each intensity's range in the ``"binary"`` method.
    strengthen
        Whether ``"binary"`` tightens its ranges for `bound_time` first, and solves the snapshots apart. False is the
        textbook model; the default strengthens it beyond 100 binaries.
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
        knows is refused. Gurobi's licence parameters go here, or in ``env=`` as for linopy, and into no result.
    folder
        Where a long run saves its best plan as it goes, and where the same run looks for one to pick up from.
    start
        An earlier plan to search from, of this network or of an edited one: a solved network, a result or an output
        folder. One that does not fit is passed over, with a note.
    extra_functionality
        As in PyPSA, called with (network, snapshots) once ``network.model`` exists. That network is a copy of `n`.
        Rows and costs may use ``"Bus-co2_intensity"`` (t/MWh) and ``"Load-co2_rate"`` (t/h), and hold under tracing.
    progress
        Called with the `stage`, `step`, `seconds`, `objective` and `lower_bound` whenever one of them moves on, and
        from another thread after a few seconds of silence. Counted steps have `done`, `total` and seconds `remaining`.
    log_fn
        A file to which the progress, the warnings and the outcome are added.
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
    with RunLog(log_fn) as log:
        result = solve(
            n,
            workers=workers,
            scheduler=scheduler,
            folder=folder,
            start=start,
            extra_functionality=extra_functionality,
            progress=log.listener(progress),
            method=method,
            solver_name=solver_name,
            storage=storage,
            power_flow=power_flow,
            grid=grid,
            segments=segments,
            strengthen=strengthen,
            carbon_price=carbon_price,
            time_limit=time_limit,
            bound_time=bound_time,
            gap=gap,
            solver_options=solver_options,
            **model_options,
        ).result
        log.outcome(result)
    return result
