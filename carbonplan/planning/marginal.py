"""`marginal_emissions`: what one more MWh at each bus does to the whole system's tonnes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from carbonplan.accounting.flow import trace
from carbonplan.arrays import Array, ratio
from carbonplan.choices import StorageModel
from carbonplan.clock import Clock
from carbonplan.errors import InputError
from carbonplan.formulation.build import Formulation, formulate
from carbonplan.formulation.dispatch import ExtraFunctionality
from carbonplan.formulation.program import Program
from carbonplan.formulation.windows import Windows, runs_of
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.coverage import stretches
from carbonplan.graph.editing import drop_limits
from carbonplan.graph.record import solved_with, storage_of
from carbonplan.graph.solved import Results
from carbonplan.graph.sources import check_sources
from carbonplan.graph.tables import Tables
from carbonplan.planning.preparation import prepared
from carbonplan.planning.recorded import completed, recorded_plan
from carbonplan.pypsa_support import private_copy, quiet_pypsa
from carbonplan.routes.options import Options
from carbonplan.search.points import Evaluator
from carbonplan.search.sensitivity import responses
from carbonplan.solvers.helper import dismiss_helpers
from carbonplan.solvers.highs import HighsSession

if TYPE_CHECKING:
    from pypsa import Network

_MISFIT = "the network's results do not fit its model: solve it again, or give the options used"

# Share of a row's size by which a barrier method without crossover may miss it.
_LOOSEST = 1e-3

# Columns in one factorisation. A longer horizon is taken in stretches, with storage held at their borders.
_COLUMNS = 150_000


def marginal_emissions(
    n: Network,
    storage: StorageModel | None = None,
    *,
    extra_functionality: ExtraFunctionality | None = None,
    **options: Any,
) -> xr.DataArray:
    """Tonnes that the whole system emits more for one more MWh at each bus, over ([scenario,] snapshot, bus).

    The dispatch responds at least cost, through congestion, ramps and storage, and within the carbon limits
    unless the plan breaks them or is a market's. Capacities and integer choices are held. Tied plants share the
    change. At a kink, where more and less demand differ, the value is that of one side or a compromise. `n` is not
    changed.

    Parameters
    ----------
    n
        A network solved by `carbonplan.optimize` or by PyPSA's `optimize`.
    storage, **options
        The storage model, `carbon_price` and PyPSA's model options. `carbonplan.optimize` leaves its own on record.
    extra_functionality
        The one that the network was solved with, if any.

    Examples
    --------
    >>> n = cp.read("three_bus")
    >>> n.buses["co2_intensity_max"] = 1.0
    >>> result = cp.optimize(n)
    >>> cp.marginal_emissions(n).sel(bus="harbour").round(3).item()  # coal is the cheapest, and has room
    1.0
    """
    given = Options.of(**(solved_with(n) | options | {"storage": storage or storage_of(n)}))
    with quiet_pypsa():
        flow = trace(n, given.storage)
        planned, whole = flow.accounts.tables, flow.accounts.whole
        if not n.is_solved:
            raise InputError("marginal emissions need an optimised network; a power flow has no costs to respond to")
        check_sources(planned, given.storage)
        if not flow.accounts.compliance.met or given.grid == "market":
            drop_limits(n := private_copy(n))
        model = {"multi_investment_periods": planned.by_period} | given.model
        if "transmission_losses" not in model and np.nan_to_num(planned.values("Line", "loss")).any():
            model["transmission_losses"] = True
        rates = np.full((whole.steps, len(whole.buses)), np.nan)
        for own in stretches(whole.snapshots.isin(planned.snapshots)):
            part = None if planned is whole else whole.snapshots[own]
            inputs = prepared(n, replace(given, model=model | {"snapshots": part}))
            formulation = formulate(inputs.dispatch(extra_functionality), given.storage, given.carbon_price)
            recorded = Results(Tables(whole.network, part))
            x = _completed(formulation.problem.program, recorded_plan(formulation.dispatch, recorded)[0])
            rates[recorded.tables.positions] = marginal_of(formulation, x)
    return whole.labelled(rates, "bus", whole.buses).rename("co2_marginal")


def marginal_of(formulation: Formulation, x: Array) -> Array:
    """t/MWh over (step, bus) at the plan `x`; NaN at a bus that nothing can serve."""
    problem, dispatch, tables = formulation.problem, formulation.dispatch, formulation.dispatch.tables
    if problem.limited and problem.complements.holds(x):
        running = x[problem.complements.storage_columns].max(axis=1, initial=0.0) > 1e-4
        chosen = np.append(running, np.ones(problem.complements.groups - problem.complements.pairs, bool))
        problem = replace(problem, program=problem.complements.held(problem.program, x, chosen))
    forward = problem.flows.at(x) + 1e-9 * np.where(problem.flow_high > 0, 1, -1) > 0
    slope = problem.flows.matrix.T @ np.where(forward, formulation.tonnes[0::2], -formulation.tonnes[1::2])
    windows = Windows(problem, runs_of(problem.steps, max(_COLUMNS * len(problem.steps) // len(x), 1)))
    response, settings = (
        np.full(problem.program.rows + 1, np.nan),
        windows.settings(x, Evaluator(problem)(x).intensity, True),
    )
    for at, (places, setting) in enumerate(zip(windows.places, settings, strict=True)):
        window = windows.extract(at)
        response[places.rows] = responses(window.at(setting), setting.x, slope[places.columns], HighsSession)
    dismiss_helpers()
    per_mwh = ratio(response[dispatch.balance_rows()], tables.energy_weight[:, None], np.nan)
    return np.where(carries_energy(tables), per_mwh.round(9) + 0.0, np.nan)


def _completed(program: Program, recorded: Array) -> Array:
    """The `recorded` plan in all columns, if it fits the `program`."""
    if (x := completed(program, recorded, Clock())) is None:
        raise InputError(_MISFIT)
    rows, size = program.matrix @ x, np.maximum(abs(program.matrix) @ abs(x), 1)
    beyond = np.maximum(program.row_lower - rows, rows - program.row_upper) / size
    outside = np.maximum(program.lower - x, x - program.upper) / np.maximum(abs(x), 1)
    if max(beyond.max(initial=0.0), outside.max()) > _LOOSEST:
        raise InputError(_MISFIT)
    return x
