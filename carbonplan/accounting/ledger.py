"""Who emits and who is billed.

An asset's bill is the carbon that it takes from buses less the carbon that it gives to them.
Carbon balances at every bus, so the bills add up to what was emitted, step by step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

import numpy as np
import pandas as pd

from carbonplan.accounting.tracing import Traced
from carbonplan.arrays import Array, ratio, sum_at
from carbonplan.errors import InputError
from carbonplan.graph import carriers
from carbonplan.graph.mixing import NOWHERE, Account, Assets, Edges
from carbonplan.tolerances import IMBALANCE_MW, IMBALANCE_SHARE

ACCOUNTS: tuple[Account, ...] = get_args(Account)


@dataclass(frozen=True)
class Entry:
    """One block of postings. Arrays are over (step, asset), in t/h and MW."""

    account: Account
    assets: Assets
    carbon: Array
    power: Array


def entries(traced: Traced) -> Iterator[Entry]:
    """Every posting of the network, a block at a time to spare memory."""
    graph = traced.graph
    for terminals in graph.terminals:
        assets, node, power = terminals.assets, terminals.node, terminals.power
        if not node.size or node[0, 0] >= graph.bus_nodes:
            continue
        if (power > 0).any() or assets.account == "generation":
            supplied = power.clip(min=0)
            if assets.account in ("generation", "loads"):
                yield Entry("generation", assets, supplied * terminals.factor, supplied)
            else:
                yield Entry(assets.account, assets, np.zeros(power.shape), -supplied)
        if (power < 0).any() or assets.account != "generation":
            taken = (-power).clip(min=0)
            account = "loads" if assets.account == "generation" else assets.account
            yield Entry(account, assets, taken * traced.intensity[node], taken)
    for edges in graph.edges:
        for _, power, carbon in _bus_ends(traced, edges):
            yield Entry(edges.assets.account, edges.assets, carbon, power)
    for releases in graph.releases:
        no_power = np.zeros(releases.rate.shape)
        yield Entry("generation", releases.assets, releases.rate, no_power)
        if not NOWHERE < releases.node[0, 0] < graph.bus_nodes:
            yield Entry(releases.assets.account, releases.assets, releases.rate, no_power)


def _bus_ends(traced: Traced, edges: Edges) -> Iterator[tuple[Array, Array, Array]]:
    """For each end of `edges` that is at a bus: the nodes, and the power and carbon taken from them."""
    for here, there, power in ((edges.node0, edges.node1, edges.p0), (edges.node1, edges.node0, edges.p1)):
        if here[0, 0] < traced.graph.bus_nodes:
            yield here, power, power * traced.intensity[np.where(power > 0, here, there)]


def rates_by_account(traced: Traced) -> pd.DataFrame:
    """Tonnes per hour in each account at each step."""
    tables = traced.graph.tables
    rates = {account: np.zeros(tables.steps) for account in ACCOUNTS}
    for entry in entries(traced):
        rates[entry.account] += entry.carbon.sum(axis=1)
    return pd.DataFrame(rates, tables.index)


def check_conserved(traced: Traced) -> None:
    """Raise an error unless, in every step, the bills add up to what was generated."""
    tables = traced.graph.tables
    unbilled, gross = np.zeros((2, tables.steps))
    for entry in entries(traced):
        unbilled += entry.carbon.sum(axis=1) * (1 if entry.account == "generation" else -1)
        gross += abs(entry.carbon).sum(axis=1)
    allowed = IMBALANCE_SHARE * gross + IMBALANCE_MW * abs(traced.intensity).max(initial=1.0)
    for step in np.flatnonzero(~(abs(unbilled) <= allowed))[:1]:
        raise InputError(f"carbon is not conserved at {tables.label(step)}: {unbilled[step]:,.3f} t/h are on no bill")


def grid_average(traced: Traced) -> Array:
    """Tonnes over MWh of all electricity produced in each step, wherever it goes."""
    graph = traced.graph
    electric = carriers.commodities(graph.tables) == "electricity"
    carbon, power = np.zeros(graph.tables.steps), np.zeros(graph.tables.steps)
    for entry in entries(traced):
        if entry.account == "generation" and entry.assets.component in ("Generator", "Load"):
            carbon += entry.carbon @ electric[entry.assets.bus]
            power += entry.power @ electric[entry.assets.bus]
    for edges in graph.edges:
        if edges.gain is not None:
            produced = (-edges.p0).clip(min=0) * electric[edges.node0[0]]
            carbon += (produced * traced.intensity[edges.node1]).sum(axis=1)
            power += produced.sum(axis=1)
    return ratio(carbon, power, np.nan)


def by_horizon(traced: Traced, marginal: Array | None = None) -> pd.DataFrame:
    """The rows of `by_asset` for each period of each scenario. They add up to its totals, as each has its `weight`."""
    tables, blocks = traced.graph.tables, []
    for at, (first, labels) in enumerate(zip(tables.horizon_starts, tables.horizons.to_dict("records"), strict=True)):
        block = by_asset(traced, marginal, tables.hours("generators") * (tables.horizon == at))
        own = {"unweighted_mwh": block["energy_mwh"], "unweighted_tonnes": block["tonnes"]}
        block[block.select_dtypes(float).columns] *= (weight := (tables.probability * tables.years)[first])
        blocks.append(block.assign(**labels, weight=weight, **own))
    return pd.concat(blocks, ignore_index=True)


def by_asset(traced: Traced, marginal: Array | None = None, weight: Array | None = None) -> pd.DataFrame:
    """A row for each asset and account, summed over all steps or by their `weight`."""
    tables, average = traced.graph.tables, grid_average(traced)
    weight, electric = tables.energy_weight if weight is None else weight, carriers.commodities(tables) == "electricity"
    blocks = []
    for entry in entries(traced):
        assets, energy, tonnes = entry.assets, weight @ entry.power, weight @ entry.carbon
        comparable = electric[assets.bus] & (entry.account == "loads")
        block = pd.DataFrame(
            {
                "account": entry.account,
                "scope": 1 if entry.account == "generation" else 2,
                "component": assets.component,
                "name": assets.names,
                "bus": tables.buses[assets.bus],
                "carrier": assets.carrier,
                "energy_mwh": energy,
                "tonnes": tonnes,
                "tonnes_at_grid_average": np.where(comparable, (weight * np.nan_to_num(average)) @ entry.power, np.nan),
            }
        )
        if marginal is not None:
            caused = weight @ (np.nan_to_num(marginal)[:, assets.bus] * entry.power)
            block["tonnes_at_marginal"] = caused if entry.account == "loads" else np.nan
        blocks.append(block[(entry.account == assets.account) | (energy != 0) | (tonnes != 0)])
    table = pd.concat(blocks)
    table = table.groupby(list(table.columns[:6]), sort=False, as_index=False).sum(min_count=1)
    if traced.graph.unserved is not None:
        shed = pd.Series(weight @ traced.graph.unserved, tables.names("Load"))
        table["unserved_mwh"] = table["name"].map(shed).where(table.eval("component == 'Load' and account == 'loads'"))
    return table.sort_values("account", key=lambda names: names.map(ACCOUNTS.index), kind="stable", ignore_index=True)


def by_zone(traced: Traced, zone_of_bus: Array, marginal: Array | None = None) -> pd.DataFrame:
    """Tonnes in each account by zone, with the carbon that crosses zone borders.

    A branch's loss falls in the zone that sends the power, and what arrives is the import.
    """
    graph, weight = traced.graph, traced.graph.tables.energy_weight
    zone, zones = pd.factorize(zone_of_bus, sort=True)
    assets = by_asset(traced, marginal)
    placed = assets.assign(zone=zones[zone[graph.tables.buses.get_indexer(assets["bus"])]])
    table = placed.pivot_table("tonnes", "zone", "account", "sum").reindex(index=zones, columns=ACCOUNTS).fillna(0.0)

    imported, exported = np.zeros(len(zones)), np.zeros(len(zones))
    for edges in graph.edges:
        ends = [(zone[node[0]], power, carbon) for node, power, carbon in _bus_ends(traced, edges)]
        crossings = []
        if len(ends) == 2:
            (zone0, p0, carbon0), (zone1, p1, carbon1) = ends
            to_end0, to_end1 = weight @ (-carbon0 * (p0 < 0)), weight @ (-carbon1 * (p1 < 0))
            crossings = [(zone1, zone0, to_end0), (zone0, zone1, to_end1)]
            lost_from_end1 = weight @ (carbon1 * (p1 > 0)) - to_end0
            table["losses"] += sum_at(zone1, lost_from_end1, len(zones)) - sum_at(zone0, lost_from_end1, len(zones))
        elif ends:
            (outer, power, carbon), home = ends[0], zone[edges.assets.bus]
            crossings = [
                (outer, home, weight @ (carbon * (power > 0))),
                (home, outer, weight @ (-carbon * (power < 0))),
            ]
        for origin, destination, tonnes in crossings:
            exported += sum_at(origin, tonnes * (origin != destination), len(zones))
            imported += sum_at(destination, tonnes * (origin != destination), len(zones))
    compared = placed.filter(regex="^tonnes_at_|^unserved").groupby(placed["zone"]).sum(min_count=1)
    compared = compared.rename(columns=lambda name: name.replace("tonnes", "loads"))
    return table.rename_axis(columns=None).assign(imported=imported, exported=exported, **compared)
