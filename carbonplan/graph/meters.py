"""What a limit counts: powers, each of which comes with the mix of some node."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from carbonplan.arrays import Array, anywhere
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.mixing import NOWHERE, Assets, MixingGraph, Power
from carbonplan.graph.ports import port_summary
from carbonplan.graph.shedding import runs_negative
from carbonplan.graph.tables import Tables
from carbonplan.graph.twins import netted_with


@dataclass(frozen=True)
class Meter:
    """Where positive, `power` comes from `node` and counts for the asset at the position `owner`.

    At NOWHERE it is t/h, of either sign. The first two are over (step, flow), and `owner` over flows.
    """

    node: Array
    power: Power
    owner: Array
    when_sent: bool = False  # whether a delayed flow counts in the step of its node, not in that of its arrival

    @property
    def in_tonnes(self) -> bool:
        return bool((self.node[:1] == NOWHERE).any())

    def only(self, flows: Array) -> Meter:
        return Meter(self.node[:, flows], self.power[:, flows], self.owner[flows], self.when_sent)

    def cells(self, graph: MixingGraph, owners: int) -> Array:
        """Where each flow counts, in a flat table over (step, owner)."""
        step = graph.node_steps()[self.node].astype(int) if self.when_sent else np.arange(len(self.node))[:, None]
        return step * owners + self.owner


def has_consumers(tables: Tables) -> Array:
    """Which buses have a load, a generator that can run negative, or a link that puts out no energy."""
    ports = port_summary(tables)
    consuming = ports.takes & ~anywhere(ports.gives & ports.at(carries_energy(tables)))
    buses = tables.bus_of("Load"), tables.bus_of("Generator")[runs_negative(tables)], ports.bus[consuming]
    return np.isin(np.arange(len(tables.buses)), np.concatenate(buses))


def of_loads(graph: MixingGraph, releases: bool = False) -> list[Meter]:
    """What each load takes and, with `releases`, what it puts into the atmosphere."""
    billed = _on_loads_account(graph, releases)
    return [Meter(node, power, _positions(graph, each)) for each, node, power in billed if each.component == "Load"]


def of_buses(owner: Array, graph: MixingGraph, releases: bool = False) -> list[Meter]:
    """What the ledger bills to `loads` at each bus, for the bus's `owner`. Without `releases`, just the power."""
    billed = [*_on_loads_account(graph, releases), *_generators_as_sinks(graph)]
    return [Meter(node, power, owner[each.bus]) for each, node, power in billed]


def _on_loads_account(graph: MixingGraph, releases: bool) -> list[tuple[Assets, Array, Power]]:
    found = [(each.assets, each.node, -each.power) for each in graph.terminals if each.assets.account == "loads"]
    if releases:
        found += [(each.assets, each.node, each.rate) for each in graph.releases if each.assets.account == "loads"]
    return found


def _generators_as_sinks(graph: MixingGraph) -> Iterator[tuple[Assets, Array, Power]]:
    for each in (terminals for terminals in graph.terminals if terminals.assets.component == "Generator"):
        sinks = (runs_negative(graph.tables) | (netted_with(graph.tables) >= 0))[_positions(graph, each.assets)]
        yield each.assets[sinks], each.node[:, sinks], -each.power[:, sinks]


def of_inputs(graph: MixingGraph) -> list[Meter]:
    """What each link takes from buses."""
    ends = [(each.assets, each.node, -each.power) for each in graph.terminals]
    for edges in graph.edges:
        ends += [(edges.assets, edges.node0, edges.p0), (edges.assets, edges.node1, edges.p1)]
    return [
        Meter(node, power, _positions(graph, assets))
        for assets, node, power in ends
        if assets.component == "Link" and node[0, 0] < graph.bus_nodes
    ]


def of_outputs(graph: MixingGraph) -> list[Meter]:
    """The energy that each link gives to buses."""
    meters = []
    for edges in (edges for edges in graph.edges if edges.assets.component == "Link"):
        owner = _positions(graph, edges.assets)
        if edges.node1[0, 0] < graph.bus_nodes:
            meters += [Meter(edges.node0, -edges.p1, owner), Meter(edges.node1, -edges.p0, owner)]
        else:
            meters.append(Meter(edges.node1, edges.p1, owner, when_sent=True))
    return meters


def of_imports(buses: Array, owner: int, graph: MixingGraph) -> list[Meter]:
    """What arrives in the zone of these `buses` from outside. A link or a tank is in the zone of its home bus."""
    inside = np.concatenate([np.tile(buses[block.assets.bus], graph.tables.steps) for block in graph.nodes])
    meters = []
    for edges in graph.edges:
        for here, there, entering in ((edges.node0, edges.node1, edges.p0), (edges.node1, edges.node0, edges.p1)):
            if (crosses := inside[here[0]] & ~inside[there[0]]).any():
                meters.append(Meter(there[:, crosses], -entering[:, crosses], np.full(crosses.sum(), owner)))
    return meters


def own_nodes(component: str, graph: MixingGraph) -> Array:
    """Over (step, asset), the node of each bus, link or tank that has one."""
    nodes = np.full((graph.tables.steps, len(graph.tables.names(component))), NOWHERE)
    for block in graph.nodes:
        if block.assets.component == component:
            nodes[:, _positions(graph, block.assets)] = graph.nodes_of(block)
    return nodes


def _positions(graph: MixingGraph, assets: Assets) -> Array:
    return graph.tables.names(assets.component).get_indexer(assets.names)
