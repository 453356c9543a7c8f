"""Write a dispatch into a network as PyPSA does, and hand the results over to the user's network."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from linopy import constants

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array, ratio
from carbonplan.formulation.build import Formulation
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.graph.build import CAPACITY
from carbonplan.graph.tables import Tables
from carbonplan.search.prices import Prices

if TYPE_CHECKING:
    from pypsa import Network

_OWN_SERIES = ("co2_intensity", "mu_co2_intensity_max", "mu_co2_budget", "loss")
_OWN_STATIC = ("mu_co2_budget",)

# PyPSA marks these as outputs, but they describe the topology, and users set them for a power flow.
_NOT_RESULTS = ("control", "generator", "sub_network", "obj", "slack_bus")


def clear_results(network: Network) -> None:
    """Drop every result series, so that none of an earlier solve survives beside a new plan."""
    for component, series, _ in _results(network):
        for attribute in series:
            if attribute in component.defaults.index:
                component.dynamic[attribute] = component.dynamic[attribute].iloc[:, :0]
            else:
                del component.dynamic[attribute]
        for attribute in component.static.columns.intersection(_OWN_STATIC):
            del component.static[attribute]


def write_dispatch(dispatch: Dispatch, x: Array, objective: float, row_prices: Array | None = None) -> None:
    """Give the model its solution, and let PyPSA write it into the network that the model was built on."""
    tables, model, values = dispatch.tables, dispatch.model, dispatch.by_label(x)
    duals = np.full(model._cCounter, np.nan)
    if row_prices is not None:
        duals[dispatch.row_labels] = row_prices[: len(dispatch.row_labels)]
    status = constants.Status.from_termination_condition("optimal")
    model.assign_result(constants.Result(status, constants.Solution(values, duals, objective)))
    network = tables.network
    network.optimize.assign_solution()
    network.optimize.assign_duals()
    network.optimize.post_processing()

    added = np.zeros((tables.steps, len(tables.buses)))
    for component, extra in (
        ("Load", dispatch.decisions.shift()),
        ("ShuntImpedance", dispatch.decisions("ShuntImpedance", "p")),
    ):
        if extra.label.size:
            write_series(tables, component, "p", dispatch.decisions(component, "p").at(values))
            np.add.at(added.T, tables.bus_of(component), (extra.at(values) * tables.values(component, "sign")).T)
    if added.any():
        network.components["Bus"].dynamic["p"] += tables.frame(added, tables.buses)


def write_series(tables: Tables, component: str, attribute: str, values: Array) -> None:
    tables.network.components[component].dynamic[attribute] = tables.frame(values, tables.names(component))


def write_intensity(network: Network, flow: CarbonFlow) -> None:
    tables = Tables(network)
    write_series(tables, "Bus", "co2_intensity", flow.intensity.to_numpy().reshape(tables.steps, -1))


def write_carbon_prices(formulation: Formulation, prices: Prices) -> None:
    """Write what a t/MWh more on each cap would save an hour, and a tonne more in each budget in all."""
    tables, graph = formulation.dispatch.tables, formulation.wiring.graph
    if np.isfinite(formulation.problem.cap).any():
        per_hour = ratio(graph.by_bus(prices.caps), tables.cost_weight[:, None])
        write_series(tables, "Bus", "mu_co2_intensity_max", per_hour)
    starts = tables.horizon_starts
    for budgets in formulation.budget_rows:
        per_tonne = ratio(np.append(prices.allowances, np.nan)[budgets.row], tables.discount[starts, None])
        if tables.network.has_periods:
            write_series(tables, budgets.component, "mu_co2_budget", per_tonne[tables.horizon])
        else:
            labelled = tables.frame(per_tonne[tables.horizon], tables.names(budgets.component)).iloc[0]
            tables.network.components[budgets.component].static["mu_co2_budget"] = labelled


def hand_over(solved: Network, n: Network) -> None:
    """Copy the results, and nothing else, from a private copy to the user's network."""
    clear_results(n)
    for component, series, static in _results(solved):
        target = n.components[component.name]
        for attribute in series:
            target.dynamic[attribute] = component.dynamic[attribute].copy()
        for attribute in static:
            target.static[attribute] = component.static[attribute]
    for attribute in ("_model", "_objective", "_objective_constant", "_multi_invest", "_linearized_uc"):
        setattr(n, attribute, getattr(solved, attribute))


def built_capacities(tables: Tables) -> pd.DataFrame:
    """The capacity chosen for each extendable asset."""
    blocks = []
    for component, capacity in CAPACITY.items():
        table = {
            "component": component,
            "name": tables.names(component),
            "carrier": tables.static(component, "carrier"),
            "bus": tables.static(component, "bus" if "bus" in tables.network.components[component].static else "bus0"),
            "existing": tables.values(component, capacity)[0],
            "capacity": tables.values(component, f"{capacity}_opt", 0.0)[0].round(6) + 0.0,
            "unit": "MWh" if component == "Store" else "MW",
        }
        blocks.append(pd.DataFrame(table)[tables.values(component, f"{capacity}_extendable", 0.0)[0] != 0])
    return pd.concat([block for block in blocks if len(block)] or blocks[:1], ignore_index=True)


def output_by_carrier(dispatch: Dispatch, x: Array) -> pd.DataFrame:
    """MW from the generators and storage units of each carrier."""
    tables, read, values = dispatch.tables, dispatch.decisions, dispatch.by_label(x)
    outputs = {
        "Generator": read("Generator", "p"),
        "StorageUnit": read("StorageUnit", "p_dispatch") - read("StorageUnit", "p_store"),
    }
    frames = []
    for component, output in outputs.items():
        carrier = tables.static(component, "carrier")
        power = output.at(values) * tables.values(component, "sign")
        frames.append(pd.DataFrame(power, tables.index, np.where(carrier == "", component, carrier)))
    return pd.concat(frames, axis=1).T.groupby(level=0).sum().T


def _results(network: Network) -> Iterator[tuple[Any, list[str], list[str]]]:
    """Each component that has assets, with the names of its result series and static results."""
    for component in network.components:
        if component.name in ("SubNetwork", "Shape") or component.static.empty:
            continue
        declared = component.defaults
        outputs = {*declared.index[declared["status"] == "Output"]} - {*_NOT_RESULTS}
        ports = {name for name in component.dynamic if name[:1] == "p" and name[1:].isdigit()}
        series = [name for name in component.dynamic if name in outputs | ports | {*_OWN_SERIES}]
        static = [name for name in component.static if name in _OWN_STATIC or (name in outputs and "_pu" not in name)]
        yield component, series, static
