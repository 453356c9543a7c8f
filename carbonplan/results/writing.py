"""Write a dispatch into a network as PyPSA does, and hand the results over to the user's network."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array, anywhere, ratio
from carbonplan.formulation.build import Formulation
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.global_constraints import IN_SCENARIOS
from carbonplan.graph import carriers
from carbonplan.graph.attributes import ATTRIBUTES
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.coverage import solved_snapshots
from carbonplan.graph.ports import LINKS, ports_of
from carbonplan.graph.rules import ON_ASSETS
from carbonplan.graph.tables import Tables
from carbonplan.pypsa_support import adopt_model, label_counts, write_duals, write_solution
from carbonplan.results.angles import angles_of
from carbonplan.results.effect import savings
from carbonplan.search.prices import Prices
from carbonplan.tolerances import IDLE_MW

if TYPE_CHECKING:
    from pypsa import Network

_OWN_SERIES = ("co2_intensity", "co2_marginal", "loss")
_OWN_STATIC = [rule.price for rule in ON_ASSETS if not rule.is_mean]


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


def write_dispatch(dispatch: Dispatch, values: Array, objective: float) -> None:
    """Write a solution, with the `values` by label and without prices, into the network that the model was built on."""
    tables = dispatch.tables
    write_solution(tables.network, values, objective)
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


def write_prices(formulation: Formulation, flow: CarbonFlow, prices: Prices) -> None:
    """Add the prices to a dispatch that is written."""
    dispatch, tables = formulation.dispatch, formulation.dispatch.tables
    write_duals(tables.network, _duals_by_label(formulation, prices), dispatch.all_duals)
    nodal = np.append(prices.rows, 0.0)[dispatch.balance_rows()]
    hours = ratio(tables.cost_weight, tables.probability)  # as in PyPSA, a price keeps its scenario's weight
    write_series(tables, "Bus", "marginal_price", ratio(nodal, hours[:, None], np.nan))
    for name in (name for name in dispatch.model.constraints if name.startswith(IN_SCENARIOS)):
        own = tables.columns(pd.Index([name.removeprefix(IN_SCENARIOS)]))
        duals = dispatch.model.constraints[name].dual.values
        tables.network.components["GlobalConstraint"].static.loc[own, "mu"] = duals
    _write_limit_prices(formulation, flow, prices)
    _add_prices_of_own_caps(formulation, prices)


def at_most_shedding(formulation: Formulation, x: Array, prices: Prices) -> Prices:
    """`prices` in which a MWh costs no more than shedding it. The limit on shedding would rise with the load."""
    dispatch, tables = formulation.dispatch, formulation.dispatch.tables
    if not dispatch.shedding_limited:
        return prices
    shedding, column = dispatch.decisions.shedding, dispatch.columns("Generator", "p")
    most = dispatch.decisions.capacity("Generator").at(dispatch.by_label(x)) * tables.values("Generator", "p_max_pu")
    row = dispatch.balance_rows()[:, shedding.bus]
    spare = shedding.generators & (column >= 0) & (row >= 0) & (x[column] < most - IDLE_MW)
    cost = (dispatch.program.cost + 2 * dispatch.program.curvature * x)[column]
    rows = prices.rows.copy()
    np.minimum.at(rows, row[spare], ratio(cost, tables.values("Generator", "sign"), np.inf)[spare])
    return replace(prices, rows=rows)


def _duals_by_label(formulation: Formulation, prices: Prices) -> Array:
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
    tables = Tables(network, flow.accounts.whole.snapshots)
    write_series(tables, "Bus", "co2_intensity", flow.accounts.widened(flow.accounts.intensity))


def _write_limit_prices(formulation: Formulation, flow: CarbonFlow, prices: Prices) -> None:
    """Write what loosening each hard mean by 1 would save an hour, and each total by a tonne in all."""
    tables = formulation.dispatch.tables
    for placed, standing in zip(formulation.limits, flow.accounts.compliance.standings, strict=True):
        limit, name = placed.limit, placed.limit.rule.price
        of_cap, of_row = savings(formulation, placed, prices)
        of_span = np.take_along_axis(of_row, limit.first, axis=0)
        static = tables.network.components[limit.component].static
        if limit.rule.is_mean and (limit.hard & limit.applies).any():
            of_steps = np.where(limit.hard & limit.applies, of_span * limit.hours * standing.power, 0.0)
            write_series(tables, limit.component, name, ratio(of_cap + of_steps, tables.cost_weight[:, None]))
        elif limit.component == "GlobalConstraint":  # as PyPSA's own: the dual of the row
            duals = tables.frame(np.where(limit.applies, -of_span, np.nan), tables.names(limit.component))
            own = duals.columns[tables.frame(limit.applies, tables.names(limit.component)).any()]
            static.loc[own, "mu"] = duals.bfill().iloc[0][own]
        elif not limit.rule.is_mean:
            per_tonne = np.where(limit.applies, ratio(of_span, limit.discount), np.nan)
            if tables.network.has_periods:
                write_series(tables, limit.component, name, per_tonne)
            else:
                static[name] = tables.frame(per_tonne, tables.names(limit.component)).iloc[0]


def _add_prices_of_own_caps(formulation: Formulation, prices: Prices) -> None:
    """A user's row on one bus's intensity is a cap too, and is priced as one."""
    tables, graph, name = formulation.dispatch.tables, formulation.wiring.graph, "mu_co2_intensity_max"
    own = np.isfinite(formulation.problem.cap) & (formulation.setters == 0)
    if own[: graph.bus_nodes].any():
        per_hour, written = (
            ratio(graph.by_bus(prices.caps * own), tables.cost_weight[:, None]),
            tables.series("Bus", name),
        )
        write_series(tables, "Bus", name, per_hour if written is None else written + per_hour)


def hand_over(solved: Tables, n: Network) -> None:
    """Copy the results, and nothing else, from a private copy to the user's network.

    Other snapshots keep theirs. Those that have none are NaN, where PyPSA would write zeros.
    """
    elsewhere = ~n.snapshots.isin(solved.snapshots)
    earlier = elsewhere & solved_snapshots(Tables(n)) if elsewhere.any() else elsewhere
    clear_results(n, n.snapshots[~earlier] if earlier.any() else None)
    _hand_over_global_constraints(solved.network, n)
    for component, series, static in _results(solved.network, [*solved.network.model.variables]):
        target = n.components[component.name]
        for attribute in series:
            new, old = component.dynamic[attribute].reindex(n.snapshots), target.dynamic.get(attribute)
            if elsewhere.any() and not new.empty:
                new = new.astype(float)
                new.loc[elsewhere] = np.nan
            if earlier.any() and old is not None and not old.empty:
                # PyPSA leaves a column of zeros out of its files.
                new.loc[earlier] = old.reindex(n.snapshots).reindex(columns=new.columns, fill_value=0.0).loc[earlier]
            target.dynamic[attribute] = new
        for attribute in static:
            target.static[attribute] = component.static[attribute]
    adopt_model(solved.network, n)


def _hand_over_global_constraints(solved: Network, n: Network) -> None:
    """Add those that `extra_functionality` has added, as PyPSA's users do to keep a row's price."""
    source, target = (each.components["GlobalConstraint"] for each in (solved, n))
    if len(added := source.static.index.difference(target.static.index, sort=False)):
        target.static = pd.concat([each for each in (target.static, source.static.loc[added]) if len(each)])


def output_by_carrier(dispatch: Dispatch, x: Array) -> pd.DataFrame:
    """MW of electricity that the plants, storage and links of each carrier give, less what they take.

    The columns add up to the electric loads and the lines' losses. A network without electricity counts all energy.
    """
    tables, read, values = dispatch.tables, dispatch.decisions, dispatch.by_label(x)
    counted = carriers.commodities(tables) == "electricity"
    counted = np.append(counted if counted.any() else carries_energy(tables), False)
    outputs = {
        "Generator": read("Generator", "p"),
        "StorageUnit": read("StorageUnit", "p_dispatch") - read("StorageUnit", "p_store"),
        "Store": read("Store", "p"),
    }
    frames = []

    def add(component: str, power: Array, which: Array) -> None:
        carrier = tables.static(component, "carrier")
        frames.append(pd.DataFrame(power[:, which], tables.index, np.where(carrier == "", component, carrier)[which]))

    for component, output in outputs.items():
        add(component, output.at(values) * tables.values(component, "sign"), counted[tables.bus_of(component)])
    for component in (each for each in LINKS if len(tables.names(each))):
        ports = ports_of(tables, component)
        given = -np.sum([read(component, f"p{port.label}").at(values) * counted[port.bus] for port in ports], axis=0)
        rate = np.sum([port.rate * counted[port.bus] for port in ports], axis=0)
        # A link that neither gives nor takes, such as a lossless cable, gets no column.
        add(component, given, anywhere(rate != 0) | anywhere(abs(given) > IDLE_MW))
    return pd.concat(frames, axis=1).T.groupby(level=0).sum().T


def _results(network: Network, variables: Sequence[str] = ()) -> Iterator[tuple[Any, list[str], list[str]]]:
    """Each component that has assets, with the names of its result series and static results.

    Those that PyPSA has written for the model's `variables` count too, though no component declares them.
    """
    for component in network.components:
        if component.name in ("SubNetwork", "Shape") or component.static.empty:
            continue
        declared = component.defaults
        outputs = {*declared.index[declared["status"] == "Output"]} - {*_NOT_RESULTS}
        own = {name.partition("-")[2] for name in variables if name.startswith(f"{component.name}-")}
        own -= {*declared.index, *ATTRIBUTES.get(component.name, ()), "co2_rate"}
        outputs |= own | {f"{name}_opt" for name in own}
        ports = {name for name in component.dynamic if (name[:1] == "p" and name[1:].isdigit()) or name[:3] == "mu_"}
        series = [name for name in component.dynamic if name in outputs | ports | {*_OWN_SERIES}]
        static = [name for name in component.static if name in _OWN_STATIC or name in outputs]
        yield component, series, static
