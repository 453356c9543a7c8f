"""Who supplies whom: the mixing equations again, with a tracer for each source in place of carbon."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carbonplan.accounting.propagation import Propagation
from carbonplan.accounting.tracing import traffic_of
from carbonplan.arrays import Array
from carbonplan.graph.mixing import MixingGraph, Terminals
from carbonplan.tolerances import NOISE_MW

# Floats in one block of tracers: 200 MB.
_BLOCK = 25_000_000


def supply_mix(graph: MixingGraph, by: str, of: str, weight: Array) -> pd.DataFrame:
    """MWh reaching each bus or load (`of`) from each carrier or generator (`by`), with steps weighted by `weight`."""
    traffic = traffic_of(graph)
    system = Propagation(traffic.carried, traffic.inflow, traffic.supplied > 0, graph.node_steps())

    labels, nodes, powers = [], [], []
    for terminals in graph.terminals:
        step, asset = np.nonzero(terminals.power > NOISE_MW)
        labels.append(pd.Categorical(_source_names(terminals, by))[asset])
        nodes.append(terminals.node[step, asset])
        powers.append(terminals.power[step, asset])
    source = pd.api.types.union_categoricals(labels).remove_unused_categories()
    shape = (graph.size, len(source.categories))
    injected = sp.csc_array((np.concatenate(powers), (np.concatenate(nodes), source.codes)), shape)

    if of == "bus":
        names, node = graph.tables.buses, graph.at_bus(np.arange(len(graph.tables.buses)))
        energy = graph.by_bus(traffic.inflow)
    else:
        loads = [terminals for terminals in graph.terminals if terminals.assets.component == "Load"]
        if not loads:
            return pd.DataFrame(columns=source.categories.rename(by), dtype=float).rename_axis(of)
        names, node, energy = loads[0].assets.names, loads[0].node, (-loads[0].power).clip(min=0)
    receiver = np.broadcast_to(np.arange(len(names)), node.shape).ravel()
    collect = sp.csr_array(((energy * weight[:, None]).ravel(), (receiver, node.ravel())), (len(names), graph.size))

    table, width = np.zeros((len(names), shape[1])), max(1, _BLOCK // graph.size)
    for first in range(0, shape[1], width):
        table[:, first : first + width] = collect @ system.solve(injected[:, first : first + width].toarray())
    return pd.DataFrame(table, names.rename(of), source.categories.rename(by))


def _source_names(terminals: Terminals, by: str) -> pd.Index:
    assets = terminals.assets
    if by == "carrier":
        return pd.Index(np.where(assets.carrier == "", assets.component, assets.carrier), dtype=object)
    prefix = "" if assets.component == "Generator" else f"{assets.component} "
    return pd.Index([f"{prefix}{name}" for name in assets.names], dtype=object)
