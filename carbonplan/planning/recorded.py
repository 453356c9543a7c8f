"""What a solved network records: its plan, as values of a model's columns, and the options that led to it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.sites import IS_BUILT
from carbonplan.graph.build import BRANCHES, CAPACITY
from carbonplan.graph.candidates import existing_capacity
from carbonplan.graph.ports import LINKS
from carbonplan.graph.record import note_options
from carbonplan.graph.solved import Results
from carbonplan.results.result import for_json
from carbonplan.routes.options import Options
from carbonplan.tolerances import IDLE_MW

if TYPE_CHECKING:
    from pypsa import Network

_RECORDED = ("transmission_losses", "branch_outages", "linearized_unit_commitment", "committable_big_m")

SET_POINTS = [("Generator", "p"), ("StorageUnit", "p_dispatch"), ("StorageUnit", "p_store"), ("Store", "p")]
SET_POINTS += [(component, "p") for component in LINKS]


def recorded_plan(dispatch: Dispatch, recorded: Results) -> tuple[Array, Array]:
    """The columns' values, NaN where the network has no record. Also which are capacities or commitment."""
    decisions, planned = dispatch.decisions, recorded.tables
    plan, decided = np.full(dispatch.program.columns, np.nan), np.zeros(dispatch.program.columns, bool)

    def take(expression: Affine, values: Array, ahead: bool = False) -> None:
        entries = dispatch.matrix(expression).tocoo()
        plan[entries.col], decided[entries.col] = values.ravel()[entries.row], ahead

    for each in [*SET_POINTS, ("StorageUnit", "state_of_charge"), ("Store", "e"), ("StorageUnit", "spill")]:
        if len(planned.names(each[0])):
            take(decisions.variable(*each), recorded(*each))
    for component in BRANCHES:
        take(decisions.variable(component, "s"), (recorded(component, "p0") - recorded(component, "p1")) / 2)
        if f"Carbon-{component}-loss" in dispatch.model.variables:
            take(decisions.variable(component, "loss"), recorded(component, "p0") + recorded(component, "p1"))
    take(decisions.variable("ShuntImpedance", "p"), recorded("ShuntImpedance", "p"))
    shift = recorded("Load", "p") - planned.values("Load", "p_set", 0.0)
    for quantity, sign in (("more", 1), ("less", -1)):
        take(decisions.variable("Load", quantity), (sign * shift).clip(min=0))
    for component, capacity in CAPACITY.items():
        built = planned.values(component, f"{capacity}_opt" if planned.network.is_solved else capacity)
        take(decisions.capacity(component), built, ahead=True)
        take(
            decisions.invested(component, IS_BUILT), built > existing_capacity(planned, component) + IDLE_MW, ahead=True
        )
        take(decisions.variable(component, "status"), planned.values(component, "status", 1.0), ahead=True)
    return plan, decided


def record_options(n: Network, options: Options) -> None:
    """Note the options that are not the defaults, and that tracing or `marginal_emissions` needs to know."""
    model = {name: value for name, value in options.model.items() if name in _RECORDED}
    unusual = {"storage": options.storage} if options.storage != Options.storage else {}
    unusual |= {"carbon_price": float(options.carbon_price)} if options.carbon_price else {}
    unusual |= {"grid": options.grid} if options.grid != Options.grid else {}
    note_options(n, unusual | for_json(model))
