"""Storage units and stores in the mixing graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from carbonplan.arrays import Array, ratio
from carbonplan.choices import StorageModel
from carbonplan.errors import InputError
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.fuels import Fuels, own_factors
from carbonplan.graph.mixing import (
    NOWHERE,
    Edges,
    Kind,
    MixingGraph,
    Readings,
    Releases,
    Terminals,
    assets_of,
)
from carbonplan.graph.tables import Tables
from carbonplan.rounding import without_noise

LEVEL = {"StorageUnit": "state_of_charge", "Store": "e"}
CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}


@dataclass(frozen=True)
class Chain:
    """How a tank's steps follow one another. Arrays are over (step, asset)."""

    previous: Array  # the step whose level is kept; the step itself where there is none
    kept: Array  # share of that level which is left
    opens: Array  # starts from the opening charge
    closes: Array  # its level goes nowhere
    cyclic: Array

    def brought(self, level: Array) -> Array:
        """The energy that each step starts with, from the steps before."""
        return np.take_along_axis(level, self.previous, axis=0) * self.kept


def chain_of(tables: Tables, component: str, wrap: bool = True) -> Chain:
    """Follow PyPSA: a tank runs through its active steps, or each period's, and a cyclic one wraps round."""

    def flag(attribute: str) -> Array:
        return tables.values(component, attribute, 0.0) != 0

    active, cyclic = tables.active(component), flag(CYCLIC[component])
    stretch = np.broadcast_to(tables.scenario[:, None], active.shape)
    if tables.by_period:
        cyclic_per_period = flag(f"{CYCLIC[component]}_per_period")
        per_period = cyclic_per_period | flag(f"{LEVEL[component]}_initial_per_period")
        stretch = np.where(per_period, tables.horizon[:, None], stretch)
        cyclic = np.where(per_period, cyclic_per_period, cyclic)
    cyclic = cyclic & wrap

    follows = np.zeros_like(active)
    follows[1:] = active[1:] & active[:-1] & (stretch[1:] == stretch[:-1])
    first, last = active & ~follows, active & ~np.roll(follows, -1, axis=0)
    step = np.arange(tables.steps)[:, None]
    end = np.minimum.accumulate(np.where(last, step, tables.steps)[::-1], axis=0)[::-1]
    previous = np.where(follows, step - 1, np.where(first & cyclic, end, step))
    decay = without_noise((1 - tables.values(component, "standing_loss", 0.0)) ** tables.hours("stores")[:, None])
    return Chain(previous, decay * (follows | (first & cyclic)), first & ~cyclic, last & ~cyclic, cyclic)


def add_storage(
    graph: MixingGraph, read: Readings, component: str, model: StorageModel, chain: Chain, fuels: Fuels
) -> None:
    """Add each unit as a water tank, or as a load that is a carbon-free generator when it discharges."""
    tables = graph.tables
    assets = assets_of(tables, component, "storage")
    which = carries_energy(tables)[assets.bus]
    if not which.any():
        return

    def value(attribute: str, default: float) -> Array:
        return tables.values(component, attribute, default)[:, which]

    assets, hours, sign = assets[which], tables.hours("stores")[:, None], value("sign", 1.0)
    for _, asset in np.argwhere(sign <= 0):
        raise InputError(f"{component} {assets.names[asset]!r}: sign must be positive, or charging would supply power")
    # Each way between bus and tank: MW to the bus, and the MWh that one of them takes from the tank, and its name.
    if component == "Store":
        ways = [(read(component, "p")[:, which], hours, "power")]
    else:
        ways = [
            (read(component, "p_dispatch")[:, which], ratio(hours, value("efficiency_dispatch", 1.0)), "discharge"),
            (-read(component, "p_store")[:, which], hours * value("efficiency_store", 1.0), "charge"),
        ]

    bus = graph.at_bus(assets.bus)
    level, opening = read(component, LEVEL[component])[:, which], read(component, "opening")[:, which]
    before = chain.previous[:, which], np.arange(which.sum())
    fuel = fuels.factors(assets.bus, own_factors(tables, component)[:, which])
    opens, cyclic = chain.opens[:, which], chain.cyclic[:, which]
    stock = np.count_nonzero(fuel * ~cyclic, axis=0) > 0
    if stock.any():
        # Like PyPSA's primary-energy limit, count a stock of fuel as emitted when it is drawn down.
        drawn = opening * opens + level[before] * ~opens - level
        rate = (drawn * ratio(fuel * ~cyclic, tables.hours("generators")[:, None]))[:, stock]
        graph.releases.append(Releases(assets[stock], np.full((tables.steps, stock.sum()), NOWHERE), rate))

    if model == "load_generator":
        graph.terminals.extend(Terminals(assets, bus, power * sign, role=role) for power, _, role in ways)
        return
    tank = graph.add_nodes(Kind.TANK, assets)
    graph.edges.extend(Edges(assets, tank, bus, power * drain, -power * sign, role=role) for power, drain, role in ways)
    carried = level[before] * ~opens
    graph.edges.append(Edges(assets, tank[before], tank, carried, -carried * chain.kept[:, which], role="kept"))
    given = value("co2_intensity_initial", np.nan)
    graph.terminals.append(Terminals(assets, tank, opening * opens, np.where(np.isnan(given), fuel, given), "opening"))
    graph.terminals.append(Terminals(assets, tank, -level * chain.closes[:, which], role="closing"))
    if component == "StorageUnit":
        graph.terminals.append(Terminals(assets, tank, read(component, "inflow")[:, which] * hours, role="inflow"))
        graph.terminals.append(Terminals(assets, tank, -read(component, "spill")[:, which] * hours, role="spill"))
