"""Links and processes in the mixing graph."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from carbonplan.arrays import Array, ratio, sum_at, times
from carbonplan.graph import carriers
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.fuels import Fuels
from carbonplan.graph.mixing import NOWHERE, Assets, Edges, Kind, MixingGraph, Power, Readings, Releases, Terminals
from carbonplan.graph.ports import Port, ports_of


@dataclass(frozen=True)
class _Links:
    """The links of one component. Arrays are over (port, asset); `low` and `high` over (port, step, asset)."""

    assets: Assets
    ports: list[Port]
    withdrawn: list[Power]
    dispatch: Power
    bus: Array
    energy: Array
    low: Array
    high: Array


def add_links(graph: MixingGraph, read: Readings, component: str, fuels: Fuels) -> None:
    """Add each link as a plain edge, as a junction or as a converter, by what its ports carry."""
    tables = graph.tables
    ports = ports_of(tables, component)
    bus = np.array([port.bus for port in ports])
    energy = (bus >= 0) & carries_energy(tables)[bus]
    low, high = np.array([port.rate_range() for port in ports]).swapaxes(0, 1)
    each = np.arange(bus.shape[1])

    # A link is at home where it delivers, so that a plant on a continent's fuel bus counts in its own country.
    home = bus[(2 * (energy & (high > 0).any(axis=1)) + energy).argmax(axis=0), each]
    assets = Assets(component, tables.names(component), home, tables.static(component, "carrier"), "losses")
    withdrawn = [read(component, f"p{port.label}") for port in ports]
    links = _Links(assets, ports, withdrawn, read(component, "p"), bus, energy, low, high)

    commodity = carriers.commodities(tables)
    converts = ((bus >= 0) & (~energy | (commodity[bus] != commodity[home]))).any(axis=0)
    plain = ~converts & (energy.sum(axis=0) == 2) & ~np.any([port.delayed for port in ports], axis=0)
    if plain.any():
        ends = graph.at_bus(bus[0, plain]), graph.at_bus(bus[1, plain])
        owners = replace(assets, bus=bus[0])[plain]
        graph.edges.append(Edges(owners, *ends, withdrawn[0][:, plain], withdrawn[1][:, plain]))
    if (junctions := ~converts & ~plain).any():
        node = _inner_nodes(graph, Kind.JUNCTION, assets, junctions)
        for index in range(len(ports)):
            _connect(graph, links, index, node, junctions & energy[index])
    if converts.any():
        _add_converters(graph, links, converts, fuels)


def _add_converters(graph: MixingGraph, links: _Links, converts: Array, fuels: Fuels) -> None:
    """Pass all carbon on to the energy outputs. A link with none, such as air capture, is a consumer."""
    node = _inner_nodes(graph, Kind.CONVERTER, links.assets, converts)
    energy = links.energy[:, None, :]
    least_rate = np.where(links.low * links.high > 0, np.minimum(abs(links.low), abs(links.high)), 0.0)
    most_rate = np.maximum(abs(links.low), abs(links.high))
    outputs, inputs = energy & (links.high > 0), energy & (links.low < 0)
    delivers = outputs.sum(axis=0) > 0

    def total(rates: Array, ports: Array) -> Array:
        return (rates * ports).sum(axis=0)

    consumers = replace(links.assets, account="loads")
    backwards = (graph.tables.values(links.assets.component, "p_min_pu", 0.0) < 0) & inputs.any(axis=0)
    for index in range(len(links.ports)):
        which = converts & links.energy[index]
        # A port feeds the converter when the ports on the other side are its outputs.
        opposite = np.where(inputs[index], outputs, inputs)
        gain = (
            ratio(least_rate[index], total(most_rate, opposite)),
            ratio(most_rate[index], total(least_rate, opposite), np.inf),
        )
        _connect(graph, links, index, node, which, delivers, (*gain, inputs[index] | backwards))
        if (idle := which & ~delivers.all(axis=0)).any():
            power = -links.withdrawn[index][:, idle] * ~delivers[:, idle]
            users = replace(consumers, bus=links.bus[index])[idle]
            graph.terminals.append(Terminals(users, graph.at_bus(users.bus), power, role=f"use{index}"))

    emitted, low, high = _own_emissions(graph, links, fuels)
    corners = [
        times(rate, ratio(np.where(backwards, sign, 1.0), np.where(backwards, total(rates, side), forward), np.inf))
        for rate in (low, high)
        for rates in (least_rate, most_rate)
        for forward in [total(rates, outputs)]
        for sign, side in ((1.0, outputs), (-1.0, inputs))
    ]
    emits = converts & ((low != 0) | (high != 0)).any(axis=0)
    for owners, where, inside in ((links.assets, delivers, node), (consumers, ~delivers, np.full_like(node, NOWHERE))):
        if (which := emits & where.any(axis=0)).any():
            span = np.min(corners, axis=0)[:, which], np.max(corners, axis=0)[:, which]
            graph.releases.append(
                Releases(
                    owners[which],
                    inside[:, which],
                    (emitted * where)[:, which],
                    span,
                    "emission" if owners is links.assets else "own_emission",
                )
            )


def _own_emissions(graph: MixingGraph, links: _Links, fuels: Fuels) -> tuple[Power, Array, Array]:
    """Tonnes per hour that each link adds to what its inputs bring, and their range per MW of dispatch."""
    first = 0 if links.assets.component == "Link" else len(graph.tables.names("Link"))
    per_delivered = fuels.emitted[: len(links.ports), first : first + len(links.assets.names)]
    emitted = links.dispatch * 0.0
    for port, withdrawn, weight in zip(links.ports, links.withdrawn, per_delivered, strict=True):
        if weight.any():
            # A delayed port counts when the link runs, not when it delivers.
            emitted = emitted - withdrawn * (weight * ~port.delayed)
            emitted = emitted + links.dispatch * (port.rate * weight * port.delayed)
    ends = links.low * per_delivered[:, None], links.high * per_delivered[:, None]
    return emitted, np.minimum(*ends).sum(axis=0), np.maximum(*ends).sum(axis=0)


def _inner_nodes(graph: MixingGraph, kind: Kind, assets: Assets, which: Array) -> Array:
    node = np.full((graph.tables.steps, len(which)), NOWHERE, dtype=np.int32)
    node[:, which] = graph.add_nodes(kind, assets[which])
    return node


def _connect(
    graph: MixingGraph,
    links: _Links,
    index: int,
    node: Array,
    which: Array,
    where: Array | float = 1.0,
    gain: tuple[Array, Array, Array] | None = None,
) -> None:
    """Join one port's bus to the link's inner node at the step of dispatch, which a delay makes an earlier one.

    A converter's port has its least and most `gain`, and where it feeds.
    """
    if not which.any():
        return
    port, assets = links.ports[index], links.assets[which]
    origin, each = port.origin[:, which].clip(min=0), np.flatnonzero(which)
    at_bus = inside = (links.withdrawn[index] * where)[:, which]
    inner = node[origin, each]
    if gain is not None and port.delayed[which].any():
        # With uneven snapshots one dispatch can arrive twice or never, yet the converter puts it out once.
        arrivals = sum_at(inner, 1.0 * (port.origin[:, which] >= 0), graph.size)
        inside = at_bus * ratio(np.ones(inner.shape), arrivals[inner])
        lost = (links.dispatch * (port.rate * where))[:, which] * (arrivals[node[:, which]] == 0)
        graph.terminals.append(Terminals(assets, node[:, which], -lost, role=f"lost{index}"))
    edges = Edges(assets, graph.at_bus(port.bus[which]), inner, at_bus, -inside, role=f"port{index}")
    if gain is not None:
        least, most, feeds = (table[origin, each] for table in gain)
        edges = replace(edges, gain=(least, most), feeds=feeds)
    graph.edges.append(edges)
