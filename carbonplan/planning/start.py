"""``start=``: an earlier plan as the point from which a run searches."""

from __future__ import annotations

import logging
import os
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from carbonplan.arrays import Array
from carbonplan.errors import InputError
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.graph.coverage import solved_snapshots
from carbonplan.graph.solved import Results
from carbonplan.graph.tables import Tables
from carbonplan.io.networks import locate, open_network
from carbonplan.planning.recorded import completed, recorded_plan
from carbonplan.results.result import Result
from carbonplan.results.words import counted
from carbonplan.routes.run import Run

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

Plan: TypeAlias = "Network | Result | str | os.PathLike[str]"


def network_of(plan: Plan, argument: str) -> Network:
    """The network that holds a `plan`: itself, that of a result, or the one in a file or an output folder."""
    import pypsa

    if isinstance(plan, Result):
        return pypsa.Network() if plan.flow is None else plan.flow.accounts.tables.network
    if isinstance(plan, str | os.PathLike):
        return open_network(locate(plan, solved=True))
    if not isinstance(plan, pypsa.Network):
        raise InputError(f"{argument} must be a solved network, a result or a folder, not a {type(plan).__name__}")
    return plan


def take_start(run: Run, earlier: Network) -> None:
    """Have the `run` search from the `earlier` plan, or note why it cannot. That is checked like any other dispatch."""
    program = run.problem.program
    try:
        if run.options.grid == "market":
            raise InputError("a market begins from the grid's own dispatch")
        recorded = _recorded(run.formulation.dispatch, earlier).clip(program.lower, program.upper)
    except InputError as error:
        run.notes.append(f"The start was passed over: {error}.")
        logger.warning(run.notes[-1])
        return
    if (x := completed(program, recorded, run.clock.share(run.strategy.start_share))) is None:
        x = np.where(np.isnan(recorded), program.nearest_zero(), recorded)
    run.starts = [*run.starts, x] if run.options.method == "auto" else []
    if (point := run.evaluator(x)).feasible:
        run.best.offer(point)
        run.start = point
        run.note(f"The search began from an earlier plan, which here costs {point.cost:,.2f}.")
    elif run.starts:
        run.note("The search began from an earlier plan, which had to be repaired for this network.")
    else:
        run.note(f"The start was passed over: it is no plan here, and {run.options.method!r} cannot repair one.")


def _recorded(dispatch: Dispatch, earlier: Network) -> Array:
    own = dispatch.tables
    tables = Tables(earlier, own.snapshots if own.snapshots.isin(earlier.snapshots).all() else None)
    if not earlier.is_solved or not solved_snapshots(tables).all():
        raise InputError("it has no results for these snapshots")
    if (tables.steps, tables.repeats) != (own.steps, own.repeats):
        raise InputError(f"it has {counted(tables.steps, 'time step')} in all, and this network {own.steps:,}")
    if np.isnan(x := recorded_plan(dispatch, Results(tables))[0]).mean() > 0.5:
        raise InputError("it lacks most of this network's assets")
    return x
