"""Have PyPSA build its model, after refusing the inputs that it would mishandle."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.errors import InputError
from carbonplan.formulation.global_constraints import check_global_constraints
from carbonplan.graph.build import BRANCHES, CAPACITY
from carbonplan.graph.limits import refuse
from carbonplan.graph.tables import Tables
from carbonplan.pypsa_support import without_topology

if TYPE_CHECKING:
    from pypsa import Network

_COSTS = ("marginal_cost", "marginal_cost_quadratic", "capital_cost")
_RANGES = ("p_min_pu", "p_max_pu", "s_max_pu", "e_min_pu", "e_max_pu", "max_hours")
_OF_STORAGE = (
    "inflow",
    "efficiency_store",
    "efficiency_dispatch",
    "standing_loss",
    "state_of_charge_initial",
    "e_initial",
)
_NEEDED = (*_COSTS, *_RANGES, *_OF_STORAGE, "efficiency", "sign", "x")


def create_model(network: Network, options: dict[str, Any]) -> Any:
    """The linopy model of `network`, over its investment periods unless `options` say otherwise."""
    tables = Tables(network)
    for component, capacity in CAPACITY.items():
        for end in ("bus", "bus0", "bus1"):
            if end in network.components[component].static:
                tables.bus_of(component, end)
        low, high = (tables.values(component, f"{capacity}_{limit}") for limit in ("min", "max"))
        extendable = tables.values(component, f"{capacity}_extendable", 0.0) != 0
        refuse(tables, component, extendable & (low > high), f"{capacity}_min is above {capacity}_max")
    _refuse_stranded_loads(tables)
    _refuse_gaps(tables)
    for component in BRANCHES if options.get("transmission_losses") else ():
        fixed = tables.active(component) & (tables.values(component, "s_nom_extendable", 0.0) == 0)
        unrated = np.isinf(tables.values(component, "s_nom")) | np.isinf(tables.values(component, "s_max_pu"))
        cause = "its losses are pieced together up to its rating, so it needs a finite s_nom (in MATPOWER, rateA)"
        refuse(tables, component, fixed & unrated, cause)
    options = {"multi_investment_periods": network.has_periods, "include_objective_constant": False} | options
    options |= options.pop("model_kwargs", None) or {}
    for decided in ("consistency_check", "freeze_constraints"):  # the check is made here, and rows are yet to change
        options.pop(decided, None)
    try:
        network.consistency_check(strict=["unknown_buses", "maintenance", "phase_shift_bounds"])
        network.calculate_dependent_values()  # which gives branches their carriers
        check_global_constraints(tables)
        with without_topology(network):
            model = _created(network, options)
    except InputError:
        raise
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"PyPSA cannot build a model of this network: {error}") from error
    return model


def _created(network: Network, options: dict[str, Any]) -> Any:
    try:
        return network.optimize.create_model(consistency_check=False, **options)
    except ValueError as error:
        if "Objective function could not be created" not in str(error):
            raise
    # Nothing costs money, which leaves a valid question: a carbon price, or plain feasibility.
    model = network.model
    model.objective = 0.0 * model[next(iter(model.variables))].sum()
    return model


def _refuse_gaps(tables: Tables) -> None:
    """PyPSA would drop the limit, cost or load that a NaN stands for, and say nothing."""
    needed = {"Load": ["p_set"]} | {component: [capacity, *_NEEDED] for component, capacity in CAPACITY.items()}
    for component, attributes in needed.items():
        assets = tables.network.components[component]
        for attribute in assets.static.columns.intersection(attributes):
            values, series = tables.values(component, attribute), assets.dynamic.get(attribute, pd.DataFrame())
            short = not series.empty and not tables.snapshots.isin(series.index).all()
            gaps = tables.names(component).isin(series.columns[series.isna().any() | short].get_level_values(-1))
            bad = np.isnan(values) | gaps | (np.isinf(values) & (attribute in ("p_set", *_COSTS)))
            refuse(tables, component, bad & tables.active(component), f"{attribute} is missing or not finite")


def _refuse_stranded_loads(tables: Tables) -> None:
    connected = np.zeros(len(tables.buses) + 1, bool)
    for component in CAPACITY:
        for column in tables.network.components[component].static.filter(regex=r"^bus\d*$"):
            connected[tables.bus_of(component, column, optional=True)[tables.active(component).any(axis=0)]] = True
    demands = (tables.values("Load", "p_set", 0.0) != 0) & tables.active("Load")
    refuse(tables, "Load", demands & ~connected[tables.bus_of("Load")], "nothing is connected to its bus")
