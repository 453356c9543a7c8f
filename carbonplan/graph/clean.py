"""The second thing that is traced: the share of energy that is *not* from clean sources.

It mixes as carbon does, with factors of 0 and 1. So it is a graph like the first, with the same nodes and flows, and
whatever can trace or limit carbon can do so for it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array, ratio, sum_at, times
from carbonplan.graph import carriers
from carbonplan.graph.fuels import fuels_of
from carbonplan.graph.mixing import NOWHERE, Assets, Kind, MixingGraph, Terminals
from carbonplan.graph.rules import UNCLEAN
from carbonplan.graph.shedding import sheds_load
from carbonplan.graph.tables import Tables
from carbonplan.tolerances import CAP_TOLERANCE


def unclean_graph(graph: MixingGraph, threshold: float = 0.0, intensity: Array | None = None) -> MixingGraph:
    """A source is clean if its carrier is marked so, or else if it emits no more than `threshold` t/MWh.

    A link that burns a fuel is a source too. It is judged by the `intensity` of its output if that has been traced, and
    otherwise by the worst that this can be. Any other link passes on the mix that it takes. At a threshold of 0, so
    does one whose fuel comes with each supply's own factor, since that mix is then just what is clean of its output.
    """
    tables, limit = graph.tables, threshold + CAP_TOLERANCE
    burns, blends, worst = _burning(graph)
    mark = np.concatenate([_marks(tables, block.assets).ravel() for block in graph.nodes])
    blends &= (threshold == 0) & np.isnan(mark) & (worst > limit)
    is_source = (burns & ~blends) | (_on_primary_fuel(graph) & ~np.isnan(mark))
    unclean = _judged(mark, (worst if intensity is None else intensity) > limit)

    nodes = [replace(block, kind=Kind.JUNCTION) if block.kind == Kind.CONVERTER else block for block in graph.nodes]
    second = MixingGraph(tables, nodes, size=graph.size)
    for terminals in graph.terminals:
        second.terminals.append(replace(terminals, factor=_of_supply(graph, terminals, limit, intensity is not None)))
    for edges in graph.edges:
        if (plant := is_source[edges.node1]).any():
            assets = replace(edges.assets, account="generation")
            second.terminals.append(Terminals(assets, edges.node0, -edges.p0 * plant, unclean[edges.node1], edges.role))
            second.edges.append(replace(edges, p0=edges.p0 * ~plant, p1=edges.p1 * ~plant, gain=None))
        else:
            second.edges.append(replace(edges, gain=None))
    return second


def clean_part(tables: Tables) -> Array:
    """The share of each generator's output that is clean, over (step, generator)."""
    emits = (carriers.generator_factors(tables) > CAP_TOLERANCE) | carriers.burns_on_a_curve(tables)
    clean = 1 - _judged(tables.of_carrier("Generator", "clean", np.nan), emits)
    given = tables.values("Generator", "clean_pu")
    return np.where(np.isnan(given), clean, given) * ~sheds_load(tables)


def _of_supply(graph: MixingGraph, terminals: Terminals, limit: float, solved: bool) -> Array:
    tables, assets = graph.tables, terminals.assets
    factor = np.array(np.broadcast_to(terminals.factor, terminals.node.shape))
    positions = tables.names(assets.component).get_indexer(assets.names)
    for curved in (each for each in graph.releases if each.assets.component == assets.component == "Generator"):
        if curved.node[0, 0] != NOWHERE:
            own = assets.names.get_indexer(curved.assets.names)
            factor[:, own] += ratio(curved.rate, terminals.power[:, own]) if solved else curved.per_output[1]
    unclean = _judged(_marks(tables, assets), factor > limit)
    if assets.component == "Generator":
        unclean = np.where(np.isnan(given := tables.values("Generator", "clean_pu")[:, positions]), unclean, 1 - given)
        unclean[:, sheds_load(tables)[positions]] = 1.0
    if terminals.role == "opening":
        carried = tables.values(assets.component, f"{UNCLEAN}_initial")[:, positions]
        unclean = np.where(np.isnan(carried), unclean, carried)
    return unclean


def _burning(graph: MixingGraph) -> tuple[Array, Array, Array]:
    """Over nodes: the links that emit or take a fuel with carbon, and the most t/MWh that their output can have.

    Between the two, which of those links have all their carbon from the supplies' own factors.
    """
    fuels, worst = fuels_of(graph.tables), np.zeros(graph.size)
    takes_carbon, adds_carbon = np.zeros((2, graph.size), bool)
    for edges in graph.edges:
        if edges.gain is not None:
            carbon = fuels.declared[edges.node0[0]]
            takes_carbon[edges.node1[edges.feeds & (carbon > 0)]] = True
            adds_carbon[edges.node1[edges.feeds & (carbon > 0) & fuels.uniform[edges.node0[0]]]] = True
            brought = times(edges.gain[1] * edges.feeds, np.where(carbon > 0, carbon, np.inf))
            worst += sum_at(edges.node1, brought, graph.size)
    for releases in graph.releases:
        inside = releases.node >= graph.bus_nodes
        most = np.broadcast_to(releases.per_output[1], inside.shape)[inside]
        adds_carbon[releases.node[inside][most > 1e-12]] = True
        worst += sum_at(releases.node[inside], most, graph.size)
    return takes_carbon | adds_carbon, takes_carbon & ~adds_carbon, worst


def _on_primary_fuel(graph: MixingGraph) -> Array:
    """Which nodes are links that take only what no link makes, such as uranium."""
    commodity, ports = carriers.commodities(graph.tables), [edges for edges in graph.edges if edges.gain is not None]
    made = {"electricity"}.union(*(commodity[edges.node0[0]][~edges.feeds.any(axis=0)] for edges in ports))
    primary = graph.kinds() == Kind.CONVERTER
    for edges in ports:
        primary[edges.node1[edges.feeds & np.isin(commodity[edges.node0[0]], list(made))]] = False
    return primary


def _marks(tables: Tables, assets: Assets) -> Array:
    """Over (step, asset), what its carrier's `clean` says; NaN if nothing."""
    marks = tables.of_carrier(assets.component, "clean", np.nan)
    return marks[:, tables.names(assets.component).get_indexer(assets.names)]


def _judged(mark: Array, emits: Array) -> Array:
    return 1.0 * np.where(np.isnan(mark), emits, mark == 0)
