"""The rows and costs that carbonplan adds to PyPSA's model, each in linopy."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from linopy import breakpoints

from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.expressions import expression_of, total_of
from carbonplan.graph import carriers
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.curves import curves
from carbonplan.graph.limits import refuse


def add_fuel_curves(decisions: Decisions) -> None:
    """Tie fuel to output for the generators whose emissions follow a piecewise efficiency."""
    tables, model = decisions.tables, decisions.model
    curved = carriers.burns_on_a_curve(tables) & tables.active("Generator").any(axis=0)
    if not curved.any():
        return
    backwards = tables.values("Generator", "p_min_pu", 0.0) < 0
    refuse(tables, "Generator", curved & backwards, "a piecewise efficiency needs a p_min_pu of 0 or more")
    output = model["Generator-p"].sel(name=tables.names("Generator")[curved])
    fuel = model.add_variables(lower=0, coords=output.coords, name="Carbon-Generator-fuel", mask=output.mask)
    for name, curve in curves(tables, "Generator", "efficiency").items():
        if name in output.indexes["name"]:
            dispatch, burnt = curve.dispatch, curve.fuel
            if dispatch[0] > 0:  # a committable unit is also off
                dispatch, burnt = np.append(0.0, dispatch), np.append(0.0, burnt)
            model.add_piecewise_formulation(
                (fuel.sel(name=[name]), breakpoints(burnt.tolist())),
                (output.sel(name=[name]), breakpoints(dispatch.tolist())),
                name=f"Carbon-fuel_curve-{name}",
                method="incremental",
            )


def add_shunts(decisions: Decisions, ac: bool) -> None:
    """PyPSA's optimiser ignores shunts. Those marked `dc_load` draw their power at nominal voltage, as in MATPOWER."""
    tables = decisions.tables
    nominal = tables.values("Bus", "v_nom")[:, tables.bus_of("ShuntImpedance")]
    drawn = tables.values("ShuntImpedance", "g", 0.0) * nominal**2 * tables.active("ShuntImpedance")
    if ac and drawn.any():
        lower, upper = np.where(drawn > 0, 0.0, -np.inf), np.where(drawn > 0, np.inf, 0.0)
        decisions.add_variable("ShuntImpedance", "p", lower, upper, drawn != 0)
    elif (drawn := drawn * (tables.values("ShuntImpedance", "dc_load", 0.0) != 0)).any():
        decisions.add_variable("ShuntImpedance", "p", drawn, drawn, drawn != 0)


def free_the_flows(decisions: Decisions) -> None:
    """Leave out the limits on DC angles and let the losses be anything, for the AC equations to settle both."""
    model = decisions.model
    for name in [name for name in model.constraints if "-v_ang-" in name]:
        model.remove_constraints(name)
    for component in BRANCHES:
        if (active := decisions.tables.active(component)).any():
            decisions.add_variable(component, "loss", -np.inf, np.inf, active)


def add_injections(decisions: Decisions, ac: bool) -> None:
    """Enter shifted load, shunts and AC losses in PyPSA's nodal balances."""
    tables, model = decisions.tables, decisions.model
    injections = [
        ("Load", "bus", decisions.shift() * tables.values("Load", "sign")),
        ("ShuntImpedance", "bus", decisions("ShuntImpedance", "p") * tables.values("ShuntImpedance", "sign")),
    ]
    if ac:
        ends = [(component, end) for component in BRANCHES for end in ("bus0", "bus1")]
        injections += [(component, end, decisions.variable(component, "loss") * -0.5) for component, end in ends]
    injections = [each for each in injections if each[2].label.size]
    for name in [name for name in model.constraints if name.endswith("nodal_balance") and injections]:
        balance = model.constraints[name]
        row_of = decisions.spread(balance.labels, tables.buses) - balance.range[0]
        added = sp.csr_array((balance.labels.size, decisions.labels))
        for component, end, injection in injections:
            entries = decisions.by_label(injection).tocoo()
            row = row_of[:, tables.bus_of(component, end)].ravel()[entries.row]
            added = added + sp.csr_array((entries.data[row >= 0], (row[row >= 0], entries.col[row >= 0])), added.shape)
        if added.nnz:
            balance.update(lhs=balance.lhs + expression_of(model, added, balance.labels))


def add_running_costs(decisions: Decisions) -> None:
    """Add the costs of storage throughput and of shifted load."""
    tables, model, variable = decisions.tables, decisions.model, decisions.variable
    throughput = variable("StorageUnit", "p_store") + variable("StorageUnit", "p_dispatch")
    for amount, price in (
        (throughput, tables.values("StorageUnit", "throughput_cost", 0.0)),
        (variable("Load", "less"), tables.values("Load", "shift_cost", 0.0)),
    ):
        if (cost := decisions.by_label(amount * (price * tables.cost_weight[:, None]))).nnz:
            model.objective = model.objective.expression + total_of(model, cost)


def add_angle_limits(decisions: Decisions) -> None:
    """Add `angle_min` and `angle_max`, the limits that PyPSA's symmetric `v_ang_max` cannot express."""
    tables = decisions.tables
    for component in BRANCHES:
        for end, sense in (("min", ">="), ("max", "<=")):
            limit = np.radians(tables.values(component, f"angle_{end}"))
            if (given := np.isfinite(limit) & tables.active(component)).any():
                reactance = tables.values(component, "x_pu_eff")
                in_mw = 1 / abs(reactance).clip(min=1e-9)
                across = (decisions.variable(component, "s") * reactance + decisions.phase_shift(component)) * in_mw
                decisions.add_rows(component, f"angle_{end}", across, sense, np.where(given, limit * in_mw, 0.0), given)
