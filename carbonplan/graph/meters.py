"""What a limit counts: powers, each of which comes with the mix of some node."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from carbonplan.arrays import Array
from carbonplan.graph.mixing import NOWHERE, Assets, MixingGraph, Power


@dataclass(frozen=True)
class Meter:
    """Where positive, `power` comes from `node` and counts for the asset at the position `owner`.

    The first two are over (step, flow), and `owner` over flows.
    """

    node: Array
    power: Power
    owner: Array

    def only(self, flows: Array) -> Meter:
        return Meter(self.node[:, flows], self.power[:, flows], self.owner[flows])


def of_loads(owner: Array, graph: MixingGraph) -> list[Meter]:
    """What each load takes, for its `owner`."""
    loads = (terminals for terminals in graph.terminals if terminals.assets.component == "Load")
    return [Meter(each.node, -each.power, owner[_positions(graph, each.assets)]) for each in loads]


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
            meters.append(Meter(edges.node1, edges.p1, owner))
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
