"""Intensities from flows: the paper's carbon flow equation on the whole mixing graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from carbonplan.accounting.propagation import Propagation
from carbonplan.arrays import Array, sum_at
from carbonplan.errors import InputError
from carbonplan.graph.mixing import NOWHERE, Kind, MixingGraph
from carbonplan.tolerances import IDLE_MW, IMBALANCE_MW, IMBALANCE_SHARE, NOISE_MW


@dataclass(frozen=True)
class Traffic:
    """Power through each node. A tank's is in MWh."""

    carried: sp.csr_array  # received by the row's node from the column's
    supplied: Array
    inflow: Array
    outflow: Array


@dataclass(frozen=True)
class Traced:
    """A graph of solved flows with the intensity of each node."""

    graph: MixingGraph
    intensity: Array  # 0 where undefined, so that sums need no mask
    defined: Array
    inflow: Array

    def visible(self) -> Array:
        """Intensities as reported: NaN where no power arrives."""
        return np.where(self.defined, self.intensity, np.nan)


def traffic_of(graph: MixingGraph) -> Traffic:
    """Resolve signed flows into what each node receives and sends."""
    supplied, outflow = np.zeros(graph.size), np.zeros(graph.size)
    for terminals in graph.terminals:
        supplied += sum_at(terminals.node, np.where(terminals.power > NOISE_MW, terminals.power, 0), graph.size)
        outflow -= sum_at(terminals.node, terminals.power.clip(max=0), graph.size)
    heads, tails, powers = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0)]
    for edges in graph.edges:
        apart = edges.node0 != edges.node1
        for here, there, entering in ((edges.node0, edges.node1, edges.p0), (edges.node1, edges.node0, edges.p1)):
            outflow += sum_at(here, entering.clip(min=0) * apart, graph.size)
            arrives = (entering < -NOISE_MW) & apart
            heads.append(here[arrives])
            tails.append(there[arrives])
            powers.append(-entering[arrives])
    carried = sp.csr_array((np.concatenate(powers), (np.concatenate(heads), np.concatenate(tails))), (graph.size,) * 2)
    return Traffic(carried, supplied, supplied + carried.sum(axis=1), outflow)


def trace_graph(graph: MixingGraph, added: Array | None = None) -> Traced:
    """Solve ``intensity * throughput = carbon flowing in`` at every node. Each may have t/h `added`."""
    traffic = traffic_of(graph)
    _check_balance(graph, traffic)
    carbon = np.zeros(graph.size) if added is None else added.copy()
    for terminals in graph.terminals:
        emitted = np.where(terminals.power > NOISE_MW, terminals.power, 0)
        emitted *= terminals.factor
        carbon += sum_at(terminals.node, emitted, graph.size)
    for releases in graph.releases:
        placed = releases.node != NOWHERE
        carbon += sum_at(releases.node[placed], releases.rate[placed], graph.size)

    throughput = np.where(graph.kinds() == Kind.CONVERTER, traffic.outflow, traffic.inflow)
    system = Propagation(traffic.carried, throughput, (traffic.supplied > 0) | (carbon != 0), graph.node_steps())
    return Traced(graph, system.solve(carbon), (throughput > IDLE_MW) & ~system.unreached, traffic.inflow)


def _check_balance(graph: MixingGraph, traffic: Traffic) -> None:
    inflow, outflow = traffic.inflow[: graph.bus_nodes], traffic.outflow[: graph.bus_nodes]
    beyond = abs(inflow - outflow) - IMBALANCE_MW - IMBALANCE_SHARE * inflow
    if beyond.max() > 0:
        node = int(beyond.argmax())
        raise InputError(
            f"flows do not balance at {graph.describe(node)}: {inflow[node]:,.3f} MW arrive and {outflow[node]:,.3f} "
            f"MW leave ({(beyond > 0).sum():,} bus-snapshots are out of balance). Solve the network again"
        )
