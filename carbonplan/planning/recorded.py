"""The plan that a solved network records, as values of a model's columns."""

from __future__ import annotations

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.graph.build import BRANCHES, CAPACITY, LINKS
from carbonplan.graph.solved import Results

SET_POINTS = [("Generator", "p"), ("StorageUnit", "p_dispatch"), ("StorageUnit", "p_store"), ("Store", "p")]
SET_POINTS += [(component, "p") for component in LINKS]


def recorded_plan(dispatch: Dispatch, recorded: Results) -> tuple[Array, Array]:
    """The columns' values, NaN where the network has no record. Also which are capacity, commitment or shifted load."""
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
    shift = recorded("Load", "p") - planned.values("Load", "p_set", 0.0)
    for quantity, sign in (("more", 1), ("less", -1)):
        take(decisions.variable("Load", quantity), (sign * shift).clip(min=0), ahead=True)
    for component, capacity in CAPACITY.items():
        built = planned.values(component, f"{capacity}_opt" if planned.network.is_solved else capacity)
        take(decisions.capacity(component), built, ahead=True)
        take(decisions.variable(component, "status"), planned.values(component, "status", 1.0), ahead=True)
    return plan, decided
