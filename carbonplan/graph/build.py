"""Build the mixing graph of a network."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import get_args

import numpy as np

from carbonplan.arrays import Array
from carbonplan.choices import StorageModel
from carbonplan.errors import InputError, unknown
from carbonplan.graph import carriers
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.curves import curves
from carbonplan.graph.fuels import Fuels, fuels_of, own_factors
from carbonplan.graph.links import add_links
from carbonplan.graph.mixing import (
    NOWHERE,
    Account,
    Assets,
    Edges,
    Kind,
    MixingGraph,
    Readings,
    Releases,
    Terminals,
    assets_of,
)
from carbonplan.graph.ports import LINKS
from carbonplan.graph.shedding import demand_of, sheds_load
from carbonplan.graph.storage import Chain, add_storage, chain_of
from carbonplan.graph.tables import Tables
from carbonplan.graph.twins import netted_with

BRANCHES = ("Line", "Transformer")
STORAGE = ("StorageUnit", "Store")
CAPACITY = {
    **dict.fromkeys(("Generator", "StorageUnit", *LINKS), "p_nom"),
    **dict.fromkeys(BRANCHES, "s_nom"),
    "Store": "e_nom",
}
_ONE_PORTS: dict[str, Account] = {"Generator": "generation", "Load": "loads", "ShuntImpedance": "losses"}


def build_graph(
    tables: Tables, read: Readings, storage: StorageModel, chains: Mapping[str, Chain] | None = None
) -> MixingGraph:
    """Describe how carbon can move through the network, with flows from `read`.

    `chains` say how the tanks' steps follow one another, where that is not as the attributes have it.
    """
    if storage not in get_args(StorageModel):
        raise InputError(unknown("storage model", storage, get_args(StorageModel)))
    graph, fuels = MixingGraph(tables), fuels_of(tables)
    every_bus = np.arange(len(tables.buses))
    graph.add_nodes(Kind.BUS, Assets("Bus", tables.buses, every_bus, tables.static("Bus", "carrier"), "losses"))

    def present(components: tuple[str, ...]) -> list[str]:
        return [component for component in components if len(tables.names(component))]

    for component in present(tuple(_ONE_PORTS)):
        _add_one_ports(graph, read, component, fuels)
    for component in present(BRANCHES):
        assets = assets_of(tables, component, "losses", "bus0")
        ends = graph.at_bus(assets.bus), graph.at_bus(tables.bus_of(component, "bus1"))
        graph.edges.append(Edges(assets, *ends, read(component, "p0"), read(component, "p1")))
    for component in present(LINKS):
        add_links(graph, read, component, fuels)
    for component in present(STORAGE):
        add_storage(
            graph, read, component, storage, (chains or {}).get(component) or chain_of(tables, component), fuels
        )
    if (curved := carriers.burns_on_a_curve(tables)).any():
        _add_fuel_curves(graph, read, curved)
    return graph


def _add_one_ports(graph: MixingGraph, read: Readings, component: str, fuels: Fuels) -> None:
    tables = graph.tables
    assets = assets_of(tables, component, _ONE_PORTS[component])
    factor = fuels.factors(assets.bus, own_factors(tables, component))
    if component == "Generator":
        power = read(component, "supply")
        factor = _factors_of_supply(tables, factor)
    else:
        power = read(component, "p") * tables.values(component, "sign", 1.0)
    if component == "Load" and sheds_load(tables).any():
        graph.unserved = read(component, "unserved")
        power = power + graph.unserved
        factor = factor * (demand_of(tables) <= 0)
    traced = carries_energy(tables)[assets.bus]
    energy = slice(None) if traced.all() else traced
    graph.terminals.append(
        Terminals(assets[traced], graph.at_bus(assets.bus[energy]), power[:, energy], factor[:, energy])
    )
    if (vents := carriers.is_atmosphere(tables)[assets.bus]).any():
        nowhere = np.full((tables.steps, vents.sum()), NOWHERE)
        graph.releases.append(Releases(replace(assets, account="loads")[vents], nowhere, power[:, vents]))


def _factors_of_supply(tables: Tables, factor: Array) -> Array:
    """A twin has its plant's factor, and shedding has none."""
    plant_of, sheds = netted_with(tables), sheds_load(tables)
    if (plant_of >= 0).any():
        factor = factor[:, np.where(plant_of >= 0, plant_of, np.arange(len(plant_of)))]
    return factor * ~sheds if factor[:, sheds].any() else factor


def _add_fuel_curves(graph: MixingGraph, read: Readings, curved: np.ndarray) -> None:
    """Give generators with a piecewise efficiency the carbon of the fuel that they burn."""
    tables = graph.tables
    assets = assets_of(tables, "Generator", "generation")[curved]
    per_fuel = tables.of_carrier("Generator", "co2_emissions")[:, curved]
    by_name = curves(tables, "Generator", "efficiency")
    ends = [per_fuel / [extreme(by_name[name].running) for name in assets.names] for extreme in (np.min, np.max)]
    rate = read("Generator", "fuel")[:, curved] * per_fuel
    graph.releases.append(Releases(assets, graph.at_bus(assets.bus), rate, (np.minimum(*ends), np.maximum(*ends))))
