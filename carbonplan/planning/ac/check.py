"""`verify_ac`: does a plan survive AC power flow, and if not, what would?"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carbonplan.accounting.flow import trace
from carbonplan.arrays import Array, anywhere, ratio
from carbonplan.choices import StorageModel
from carbonplan.clock import Clock
from carbonplan.errors import InputError
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.program import Program
from carbonplan.graph.build import BRANCHES, CAPACITY
from carbonplan.graph.electrical import Grid, read_grid
from carbonplan.graph.limits import read_limits
from carbonplan.graph.record import solved_with, storage_of
from carbonplan.graph.solved import Results
from carbonplan.graph.sources import check_sources
from carbonplan.graph.tables import Tables
from carbonplan.nonlinear.ac_point import AcPoint
from carbonplan.planning.ac.outcome import ACCheck
from carbonplan.planning.ac.solving import cheapest, closest, flat_start, holding_choices, why_none
from carbonplan.planning.ac.writing import with_recorded_state, write_ac
from carbonplan.planning.preparation import working_copy
from carbonplan.planning.recorded import record_options, recorded_plan
from carbonplan.pypsa_support import private_copy, quiet_pypsa
from carbonplan.results.words import amount, counted, worst_breach
from carbonplan.results.writing import clear_results, write_dispatch, write_intensity
from carbonplan.routes.options import Options
from carbonplan.search.points import Evaluator
from carbonplan.search.scales import typical_price
from carbonplan.solvers.highs import HighsSession
from carbonplan.tolerances import IDLE_MW

if TYPE_CHECKING:
    from pypsa import Network

# What a tonne over a hard limit costs in a repair, in typical prices.
_PENALTY = 1000.0


def verify_ac(n: Network, storage: StorageModel | None = None, *, time_limit: float | None = None) -> ACCheck:
    """Find the AC-feasible point closest to the plan in `n`, and trace it with its losses. `n` is not changed.

    Closest is the least sum of squared changes in dispatch, so an AC plan is its own answer. Capacities, commitment,
    loads, shedding and whether each storage unit charges or discharges are held. The carbon limits are checked, not
    imposed. If a hard one breaks, the check goes on to the cheapest AC dispatch of the same capacities that meets them:
    its `repaired`. The `storage` model is by default the plan's own.

    Examples
    --------
    >>> n = cp.read("three_bus")
    >>> result = cp.optimize(n, power_flow="ac")
    >>> cp.verify_ac(n).status
    'feasible'
    """
    started, storage = time.time(), storage or storage_of(n)
    options = Options.of(**solved_with(n) | {"storage": storage, "time_limit": time_limit})
    clock = Clock().within(time_limit)
    with quiet_pypsa(), clock.catching_interrupts():
        check = _Checker(n, options, clock).run()
    return replace(check, seconds=time.time() - started)


class _Checker:
    """One model of a solved network, for its closest AC point and for a repair."""

    def __init__(self, n: Network, options: Options, clock: Clock) -> None:
        planned, network = trace(n, options.storage).accounts.tables, working_copy(n)
        self.recorded, self.clock, self.had_outages = Results(planned), clock, "branch_outages" in options.model
        if read_limits(planned):
            check_sources(planned, options.storage)
        if not n.is_solved:  # a power flow's set-points are its plan, not constraints
            generators = network.components["Generator"]
            generators.static["p_set"], generators.dynamic["p_set"] = np.nan, generators.dynamic["p_set"].iloc[:, :0]
        model = {name: value for name, value in options.model.items() if "commit" in name}
        if any((abs(planned.values(each, "status", 1.0) % 1 - 0.5) < 0.5 - IDLE_MW).any() for each in CAPACITY):
            model["linearized_unit_commitment"] = True
        self.options = replace(options, model=model)
        part = planned.snapshots if len(planned.snapshots) < len(network.snapshots) else None
        horizon = {"multi_investment_periods": planned.by_period, "snapshots": part}
        self.dispatch = Dispatch(network, model_options=model | horizon, ac=True)
        self.grid = read_grid(self.dispatch.tables)
        self.used = {"storage": options.storage, "time_limit": options.time_limit}

    def run(self) -> ACCheck:
        plan, chosen = self._plan()
        start = flat_start(self.dispatch, self.grid, plan)
        own = with_recorded_state(start, self.recorded)
        program = holding_choices(self.dispatch.program.holding(chosen, plan), start)
        held = self._holding_operation(program, plan)
        found = closest(held, own or start, own is not None, self.clock)
        if found.ac is None:
            message, obstacles = why_none(found, held, own or start, self.clock)
            return ACCheck("no_solution", message, 0.0, self.used, obstacles=obstacles)
        check = self._traced(found.ac, self.dispatch.program.value(found.ac.x))
        if check.status == "feasible":
            return replace(check, message="The closest AC point meets every hard limit.")
        broken = f"The closest AC point breaks {counted(int(check.breaches['hard'].sum()), 'hard limit')}."
        try:
            outcome = self._repaired(program, plan, found.ac)
        except InputError as error:
            outcome = {"message": f"It cannot be repaired: {error}."}
        return replace(check, message=f"{broken} {outcome.pop('message')}", **outcome)

    def _plan(self) -> tuple[Array, Array]:
        """The plan as values of the model's columns, and which of them are capacities or commitment."""
        plan, chosen = recorded_plan(self.dispatch, self.recorded)
        program, missing = self.dispatch.program, np.isnan(plan)
        if missing.any():  # start-ups, module counts and pieces of curves follow from the rest
            completed = HighsSession().loaded(_nearest(program, plan)).solve(self.clock, gap=1e-3).x
            plan[missing] = (program.nearest_zero() if completed is None else completed[: program.columns])[missing]
        return plan, chosen

    def _holding_operation(self, program: Program, plan: Array) -> Program:
        """`program` with the loads, shedding and storage's directions of the `plan`."""
        dispatch, held = self.dispatch, np.zeros(program.columns + 1, bool)
        pairs = dispatch.complements.storage_columns
        held[pairs[(plan[pairs] < IDLE_MW) | (plan[pairs] < plan[pairs[:, ::-1]])]] = True
        values = np.where(held[:-1] & (plan > IDLE_MW), 0.0, plan)
        held[dispatch.columns("Load", "more")] = held[dispatch.columns("Load", "less")] = True
        # Or the losses would be met by power that does not exist.
        held[dispatch.columns("Generator", "p")[:, dispatch.decisions.shedding.generators]] = True
        return program.holding(held[:-1], values)

    def _repaired(self, program: Program, plan: Array, start: AcPoint) -> dict[str, Any]:
        """The fields of a check that tell of its repair."""
        problem = formulate(self.dispatch, self.options.storage, self.options.carbon_price).problem
        program = _with_held_as_limits(replace(program, cost=problem.program.cost, offset=problem.program.offset))
        penalty = _PENALTY * typical_price(problem, plan)
        found = cheapest(replace(problem, program=program), program, start, None, self.clock, penalty)
        if found.ac is None or found.point is None:
            return {"message": f"It is not repaired. {found.cause}."}
        check, added = self._traced(found.ac, found.point.cost), found.point.cost - Evaluator(problem)(plan).cost
        if check.status != "feasible":
            hard = check.breaches.query("hard")
            message = f"The plan's capacities fall short: the nearest AC dispatch of them misses {worst_breach(hard)}."
            return {"message": message, "shortfall": hard}
        message = f"An AC dispatch of the same capacities meets them all, at a cost of {amount(found.point.cost)}"
        message += f" ({amount(added, signed=True)} on the plan).{' It does not heed outages.' * self.had_outages}"
        return {
            "message": message,
            "repaired": replace(check, message=message, cost=found.point.cost, added_cost=added),
        }

    def _traced(self, point: AcPoint, cost: float) -> ACCheck:
        """The check of an AC point, on a network of its own."""
        dispatch, solved = self.dispatch, self.dispatch.tables.snapshots
        write_dispatch(dispatch, dispatch.by_label(point.x), cost)
        write_ac(point)
        network = private_copy(dispatch.tables.network)
        if len(solved) < len(network.snapshots):
            clear_results(network, network.snapshots[~network.snapshots.isin(solved)])
        for branches in point.model.grid.branches:
            static = network.components[branches.component].static
            static["active"] &= static.index.get_level_values(-1).isin(
                dispatch.tables.names(branches.component)[anywhere(branches.active)]
            )
        record_options(network, self.options)
        write_intensity(network, flow := trace(network, self.options.storage))
        status: Any = "limits_broken" if flow.breaches["hard"].any() else "feasible"
        measured = _measured(flow.accounts.tables, point.model.grid, self.recorded)
        return ACCheck(status, "", 0.0, self.used, network, flow, breaches=flow.breaches, **measured)


def _with_held_as_limits(program: Program) -> Program:
    """`program` with its held columns out of its rows. A capacity then gives bounds, which IPOPT does better with."""
    is_held = program.lower == program.upper
    used, matrix = (
        program.matrix @ np.where(is_held, program.lower, 0.0),
        program.matrix @ sp.diags_array(1.0 * ~is_held),
    )
    matrix.eliminate_zeros()
    rest = replace(program, matrix=matrix, row_lower=program.row_lower - used, row_upper=program.row_upper - used)
    return rest.keeping_rows(np.diff(matrix.indptr) > 0).without_bound_rows()[0]


def _nearest(program: Program, plan: Array) -> Program:
    """Minimise the distance to the entries of `plan` that are not NaN, and then the cost of the others."""
    known, missing = np.flatnonzero(~np.isnan(plan)), np.isnan(plan)
    cost = program.cost * missing / max(1e3 * abs(program.cost[missing]).max(), 1e-9)
    free, each = replace(program, cost=cost, curvature=np.zeros(program.columns)), sp.eye_array(len(known))
    rows = sp.hstack([sp.eye_array(program.columns, format="csr")[known], each, -each])
    return free.with_columns(np.ones(2 * len(known)), 0.0, np.inf).with_rows(rows, plan[known], plan[known])


def _measured(tables: Tables, grid: Grid, planned: Results) -> dict[str, Any]:
    """Losses, redispatch and margins of the AC point that is written in `tables`."""
    found, lost, margins = Results(tables), np.zeros(tables.steps), {}
    for component in (each for each in BRANCHES if tables.active(each).any()):
        lost += (found(component, "p0") + found(component, "p1")).sum(axis=1)
        loading = np.max([np.hypot(found(component, f"p{end}"), found(component, f"q{end}")) for end in (0, 1)], axis=0)
        rating = tables.values(component, "s_nom_opt") * tables.values(component, "s_max_pu")
        margins[component] = pd.Series(1 - ratio(loading, rating).max(axis=0), tables.names(component))
    voltage, moved = found("Bus", "v_mag_pu"), found("Generator", "p") - planned("Generator", "p")
    room = np.where(grid.wired, np.minimum(voltage - grid.voltage_low, grid.voltage_high - voltage), np.inf).min(axis=0)
    return {
        "losses_mwh": float(tables.energy_weight @ (lost + found("ShuntImpedance", "p").sum(axis=1))),
        "redispatch": pd.DataFrame(moved, tables.index, tables.names("Generator")),
        "voltage_margin": pd.Series(room, tables.buses)[np.isfinite(room)],
        "thermal_margin": pd.concat(margins, names=["component"]) if margins else pd.Series(dtype=float),
    }
