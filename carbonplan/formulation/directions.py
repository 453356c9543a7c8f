"""The binary directions that a user's rows may mention. Those that one does become decisions of the plan itself."""

from __future__ import annotations

import numpy as np

from carbonplan.arrays import Array, times
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.decisions import Decisions
from carbonplan.graph.build import BRANCHES, CAPACITY
from carbonplan.graph.limits import refuse

# For each component: its binary, as `create_model` names it, and the variables that run if that is 1 and if it is 0.
_DIRECTIONS = {
    **dict.fromkeys(BRANCHES, ("is_forward", "s", "s")),
    "Link": ("is_forward", "p", "p"),
    "StorageUnit": ("is_charging", "p_store", "p_dispatch"),
}


def offer_directions(decisions: Decisions) -> None:
    """Add a binary for each branch, link and storage unit in each step, as yet without any rows."""
    tables = decisions.tables
    for component, (binary, *_) in _DIRECTIONS.items():
        if (active := tables.active(component)).any():
            mask = decisions.labelled(active, tables.names(component))
            decisions.model.add_variables(
                binary=True, coords=mask.coords, name=f"Carbon-{component}-{binary}", mask=mask
            )


def tie_directions(decisions: Decisions) -> None:
    """Give each binary that is in use its big-M rows (Chen et al., eq. n2), and remove the others."""
    model, used = decisions.model, np.zeros(decisions.labels + 1, bool)
    for each in (model.objective, *(rows for _, rows in model.constraints.items())):
        used[each.vars.to_numpy()] = True
    for component, (binary, first, second) in _DIRECTIONS.items():
        if (name := f"Carbon-{component}-{binary}") not in model.variables:
            continue
        variable, is_on = model.variables[name], decisions.variable(component, binary)
        used[variable.labels.to_numpy()[((variable.lower > 0) | (variable.upper < 1)).to_numpy()]] = True
        if not (where := used[is_on.label[..., 0]] & (is_on.label[..., 0] >= 0)).any():
            model.remove_variables(name)
            continue
        most, forward = _big_m(decisions, component, where), decisions.variable(component, first)
        backward: Affine = -forward if first == second else decisions.variable(component, second)
        decisions.add_rows(component, f"{binary}_on", forward - is_on * most, "<=", 0.0, where)
        decisions.add_rows(component, f"{binary}_off", backward + is_on * most, "<=", most, where)


def _big_m(decisions: Decisions, component: str, where: Array) -> Array:
    tables, capacity = decisions.tables, CAPACITY[component]
    extendable = tables.values(component, f"{capacity}_extendable", 0.0) != 0
    size = np.where(extendable, tables.values(component, f"{capacity}_max"), tables.values(component, capacity))
    shares = ("s_max_pu",) if component in BRANCHES else ("p_min_pu", "p_max_pu")
    most = times(size, np.max([abs(tables.values(component, each)) for each in shares], axis=0))
    refuse(tables, component, where & np.isinf(most), "a row on its direction needs a finite (maximum) capacity")
    return np.where(where, most, 0.0)
