"""What a solved network records: its plan, as values of a model's columns, and the options that led to it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.program import Program
from carbonplan.formulation.sites import IS_BUILT
from carbonplan.graph.build import BRANCHES, CAPACITY
from carbonplan.graph.candidates import existing_capacity
from carbonplan.graph.ports import LINKS
from carbonplan.graph.record import note_options
from carbonplan.graph.solved import Results
from carbonplan.results.result import for_json
from carbonplan.routes.options import Options
from carbonplan.solvers.convex import solve_convex
from carbonplan.solvers.highs import HighsSession
from carbonplan.tolerances import IDLE_MW

if TYPE_CHECKING:
    from pypsa import Network

_RECORDED = ("transmission_losses", "branch_outages", "linearized_unit_commitment", "committable_big_m")

SET_POINTS = [("Generator", "p"), ("StorageUnit", "p_dispatch"), ("StorageUnit", "p_store"), ("Store", "p")]
SET_POINTS += [(component, "p") for component in LINKS]


def recorded_plan(dispatch: Dispatch, recorded: Results) -> tuple[Array, Array]:
    """The columns' values, NaN where the network has no record. Also which are capacities or commitment.

    The `recorded` network has as many steps, and its assets are known by their names.
    """
    decisions, planned = dispatch.decisions, recorded.tables
    plan, decided = np.full(dispatch.program.columns, np.nan), np.zeros(dispatch.program.columns, bool)

    def take(component: str, expression: Affine, values: Array, ahead: bool = False) -> None:
        entries, own = dispatch.matrix(expression).tocoo(), planned.names(component)
        values = np.column_stack([values, np.full(len(values), np.nan)])
        values = values[:, own.get_indexer(dispatch.tables.names(component))]
        plan[entries.col], decided[entries.col] = values.ravel()[entries.row], ahead

    def take_variable(component: str, quantity: str, values: Array, ahead: bool = False) -> None:
        take(component, decisions.variable(component, quantity), values, ahead)

    for each in [*SET_POINTS, ("StorageUnit", "state_of_charge"), ("Store", "e"), ("StorageUnit", "spill")]:
        if len(planned.names(each[0])):
            take_variable(*each, recorded(*each))
    for component in BRANCHES:
        take_variable(component, "s", (recorded(component, "p0") - recorded(component, "p1")) / 2)
        if f"Carbon-{component}-loss" in dispatch.model.variables:
            take_variable(component, "loss", recorded(component, "p0") + recorded(component, "p1"))
    take_variable("ShuntImpedance", "p", recorded("ShuntImpedance", "p"))
    shift = recorded("Load", "p") - planned.values("Load", "p_set", 0.0)
    for quantity, sign in (("more", 1), ("less", -1)):
        take_variable("Load", quantity, (sign * shift).clip(min=0))
    for component, capacity in CAPACITY.items():
        built = planned.values(component, f"{capacity}_opt" if planned.network.is_solved else capacity)
        is_built = built > existing_capacity(planned, component) + IDLE_MW
        take(component, decisions.capacity(component), built, ahead=True)
        take(component, decisions.invested(component, IS_BUILT), is_built, ahead=True)
        take_variable(component, "status", planned.values(component, "status", 1.0), ahead=True)
    return plan, decided


def completed(program: Program, x: Array, clock: Clock) -> Array | None:
    """`x` with the cheapest values for its NaN, such as start-ups and losses; None if none meet their rows."""
    missing, x = np.isnan(x), np.nan_to_num(x)
    if missing.any():
        rest = program.keeping_rows(abs(program.matrix) @ missing > 0).keeping_columns(missing, x)
        roomy = replace(rest, row_lower=rest.row_lower - 1e-7, row_upper=rest.row_upper + 1e-7)
        if (found := solve_convex(HighsSession(), roomy, clock, 1e-6).x) is None:
            return None
        x[missing] = found
    return x


def record_options(n: Network, options: Options) -> None:
    """Note the options that are not the defaults, and that tracing or `marginal_emissions` needs to know."""
    model = {name: value for name, value in options.model.items() if name in _RECORDED}
    unusual = {"storage": options.storage} if options.storage != Options.storage else {}
    unusual |= {"carbon_price": float(options.carbon_price)} if options.carbon_price else {}
    unusual |= {"grid": options.grid} if options.grid != Options.grid else {}
    note_options(n, unusual | for_json(model))
