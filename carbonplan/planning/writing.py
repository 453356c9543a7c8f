"""Write a dispatch into a network as PyPSA does, and hand the results over to the user's network."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array, ratio
from carbonplan.formulation.build import Formulation
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.graph.build import CAPACITY
from carbonplan.graph.tables import Tables
from carbonplan.planning.angles import angles_of
from carbonplan.planning.options import Options
from carbonplan.planning.result import for_json
from carbonplan.pypsa_support import adopt_model, label_counts, write_solution
from carbonplan.search.prices import Prices

if TYPE_CHECKING:
    from pypsa import Network

_OWN_SERIES = ("co2_intensity", "mu_co2_intensity_max", "mu_co2_budget", "co2_marginal", "loss")
_OWN_STATIC = ("mu_co2_budget",)

_RECORD = "carbonplan_solved_with"
_RECORDED = ("transmission_losses", "branch_outages", "linearized_unit_commitment", "committable_big_m")

# PyPSA marks these as outputs, but they describe the topology, and users set them for a power flow.
_NOT_RESULTS = ("control", "generator", "sub_network", "obj", "slack_bus")


def clear_results(network: Network, snapshots: pd.Index | None = None) -> None:
    """Drop every result series, or its `snapshots`, so that none of an earlier solve survives beside a new plan."""
    for component, series, _ in _results(network):
        for attribute in series:
            frame = component.dynamic[attribute]
            if snapshots is not None:
                component.dynamic[attribute] = frame.mask(
                    np.broadcast_to(frame.index.isin(snapshots)[:, None], frame.shape)
                )
            elif attribute in component.defaults.index:
                component.dynamic[attribute] = frame.iloc[:, :0]
            else:
                del component.dynamic[attribute]
        for attribute in component.static.columns.intersection(_OWN_STATIC):
            del component.static[attribute]


def write_dispatch(dispatch: Dispatch, values: Array, objective: float, duals: Array | None = None) -> None:
    """Write a solution, with the `values` and `duals` by label, into the network that the model was built on."""
    tables = dispatch.tables
    duals = np.full(label_counts(dispatch.model)[1], np.nan) if duals is None else duals
    write_solution(tables.network, values, duals, objective, dispatch.all_duals)
    if tables.scenarios is None:
        write_series(tables, "Bus", "v_ang", angles_of(dispatch.decisions, values))

    added = np.zeros((tables.steps, len(tables.buses)))
    for component, extra in (
        ("Load", dispatch.decisions.shift()),
        ("ShuntImpedance", dispatch.decisions("ShuntImpedance", "p")),
    ):
        if extra.label.size:
            write_series(tables, component, "p", dispatch.decisions(component, "p").at(values))
            np.add.at(added.T, tables.bus_of(component), (extra.at(values) * tables.values(component, "sign")).T)
    if added.any():
        injected = tables.series("Bus", "p")
        write_series(tables, "Bus", "p", added if injected is None else injected + added)


def duals_by_label(formulation: Formulation, prices: Prices) -> Array:
    """The prices as the duals of the model's rows, the user's own on carbon among them."""
    dispatch, labels = formulation.dispatch, formulation.own_labels
    duals = np.full(label_counts(dispatch.model)[1], np.nan)
    duals[dispatch.row_labels] = prices.rows
    own = -prices.allowances[len(prices.allowances) - len(labels) :] * formulation.own_multiples
    duals[labels[labels >= 0]] = 0.0
    np.add.at(duals, labels[labels >= 0], own[labels >= 0])
    return duals


def write_series(tables: Tables, component: str, attribute: str, values: Array) -> None:
    tables.network.components[component].dynamic[attribute] = tables.frame(values, tables.names(component))


def write_intensity(network: Network, flow: CarbonFlow) -> None:
    tables = Tables(network, flow._tables.snapshots)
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


def hand_over(solved: Tables, n: Network) -> None:
    """Copy the results, and nothing else, from a private copy to the user's network. Other snapshots keep theirs."""
    elsewhere = ~n.snapshots.isin(solved.snapshots)
    clear_results(n, solved.snapshots if elsewhere.any() else None)
    for component, series, static in _results(solved.network):
        target = n.components[component.name]
        for attribute in series:
            new, old = component.dynamic[attribute].reindex(n.snapshots), target.dynamic.get(attribute)
            if elsewhere.any() and old is not None and not old.empty:
                new.loc[elsewhere] = old.reindex(index=n.snapshots, columns=new.columns).loc[elsewhere]
            target.dynamic[attribute] = new
        for attribute in static:
            target.static[attribute] = component.static[attribute]
    adopt_model(solved.network, n)


def record_options(n: Network, options: Options) -> None:
    """Note what a plan was solved with, where its attributes do not say and `marginal_emissions` needs to know."""
    model = {name: value for name, value in options.model.items() if name in _RECORDED}
    unusual = {"storage": options.storage} if options.storage != Options.storage else {}
    unusual |= ({"carbon_price": float(options.carbon_price)} if options.carbon_price else {}) | for_json(model)
    n.meta = {name: value for name, value in n.meta.items() if name != _RECORD}
    if unusual:
        n.meta |= {_RECORD: {"objective": n.objective, "options": unusual}}


def solved_with(n: Network) -> dict[str, Any]:
    """The options that `record_options` noted, unless the network has been solved again since."""
    record = getattr(n, "meta", {}).get(_RECORD, {})
    return dict(record["options"]) if record and record["objective"] == n.objective else {}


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
        ports = {name for name in component.dynamic if (name[:1] == "p" and name[1:].isdigit()) or name[:3] == "mu_"}
        series = [name for name in component.dynamic if name in outputs | ports | {*_OWN_SERIES}]
        static = [name for name in component.static if name in _OWN_STATIC or name in outputs]
        yield component, series, static
