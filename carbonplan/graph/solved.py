"""Flows as a solved network records them, whether `optimize`, `lpf` or `pf` wrote them."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array, anywhere, ratio, totals
from carbonplan.choices import StorageModel
from carbonplan.errors import InputError, listing
from carbonplan.graph.build import STORAGE, build_graph
from carbonplan.graph.curves import curves
from carbonplan.graph.meters import own_nodes
from carbonplan.graph.mixing import NOWHERE, MixingGraph
from carbonplan.graph.ports import LINKS, ports_of
from carbonplan.graph.shedding import demand_of, shedding_of, sheds_load
from carbonplan.graph.storage import LEVEL, Chain, chain_of
from carbonplan.graph.tables import Tables
from carbonplan.graph.twins import netted_with, shared_out
from carbonplan.tolerances import IMBALANCE_MW

logger = logging.getLogger(__name__)


def solved_graph(tables: Tables, storage: StorageModel) -> MixingGraph:
    """The mixing graph with the network's results as its flows."""
    read = Results(tables)
    graph = build_graph(tables, read, storage, read.chains)
    for (component, cause), where in read.unexplained.items():
        nodes = own_nodes(component, graph)
        if (where := where & (nodes != NOWHERE)).any():
            graph.unexplained[f"{cause} {component} {listing(tables.names(component)[anywhere(where)])}"] = nodes[where]
    return graph


class Results:
    """`Readings` from result tables. PyPSA leaves all-zero columns out of its files, so absent means zero."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.derived: dict[tuple[str, str], Array] = {}
        self.chains: dict[str, Chain] = {}
        self.unexplained: dict[tuple[str, str], Array] = {}  # over (step, asset), by component and cause
        if tables.network.components["Load"].dynamic["p"].empty:
            self.derived["Load", "p"] = self._input("Load", "p_set")
        self._derive_supply()
        self._derive_transformer_ends()
        for component in LINKS:
            if len(tables.names(component)):
                self._derive_delayed_ports(component)
        for component in STORAGE:
            if len(tables.names(component)):
                self._derive_levels(component)

    def __call__(self, component: str, quantity: str) -> Array:
        if (component, quantity) in self.derived:
            return self.derived[component, quantity]
        if quantity == "inflow":
            return self._input(component, quantity)
        if quantity == "fuel":
            fuel, names = self(component, "p").copy(), self.tables.names(component)
            for name, curve in curves(self.tables, component, "efficiency").items():
                fuel[:, names.get_loc(name)] = np.interp(fuel[:, names.get_loc(name)], curve.dispatch, curve.fuel)
            return fuel
        series, active = self.tables.series(component, quantity), self.tables.active(component)
        if series is None:
            return np.zeros(active.shape)
        for step, asset in np.argwhere(np.isinf(series)):
            name = self.tables.names(component)[asset]
            raise InputError(f"{component} {name!r}: {quantity} is infinite at {self.tables.label(step)}")
        return np.where(active & ~np.isnan(series), series, 0.0)

    def _input(self, component: str, attribute: str) -> Array:
        return self.tables.values(component, attribute, 0.0) * self.tables.active(component)

    def _derive_supply(self) -> None:
        """Take what is shed off the loads, and what twins turn down off their plants."""
        tables = self.tables
        supply = self("Generator", "p") * tables.values("Generator", "sign", 1.0)
        if (plant_of := netted_with(tables)).max(initial=-1) >= 0:
            supply = shared_out(supply, plant_of)
        if sheds_load(tables).any():
            supply = self._without_shedding(supply)
        self.derived["Generator", "supply"] = supply

    def _without_shedding(self, supply: Array) -> Array:
        """What is shed beyond a bus's loads has gone somewhere, so it stays a supply."""
        tables, at, buses = self.tables, self.tables.bus_of("Load"), len(self.tables.buses)
        drawn = -self("Load", "p") * tables.values("Load", "sign", -1.0)
        shifts = tables.values("Load", "shift_max_pu", 0.0) > 0
        shedding = shedding_of(tables, np.where(shifts, demand_of(tables), drawn))
        output = supply.clip(min=0) * shedding.generators
        shed = totals(output, shedding.bus, buses)
        unserved = self.derived["Load", "unserved"] = np.minimum(shedding.share * shed[:, at], drawn.clip(min=0))
        excess = shed - totals(unserved, at, buses)
        excess[excess < 1e-12 * shed] = 0.0
        self.unexplained["Bus", "what is shed beyond the loads of"] = excess > IMBALANCE_MW
        left = output * ratio(excess, shed)[:, shedding.bus]
        return np.where(shedding.generators, left + supply.clip(max=0), supply)

    def _derive_transformer_ends(self) -> None:
        """PyPSA adds a line's optimised loss to its ends, but not a transformer's."""
        if self.tables.series("Transformer", "loss") is None:
            return
        p0, p1, loss = (self("Transformer", quantity) for quantity in ("p0", "p1", "loss"))
        # A later power flow leaves the table of losses behind; then the lines no longer show theirs.
        line_loss = self("Line", "p0") + self("Line", "p1")
        if np.allclose(p0, -p1) and np.allclose(line_loss, self("Line", "loss")):
            self.derived["Transformer", "p0"], self.derived["Transformer", "p1"] = p0 + loss / 2, p1 + loss / 2

    def _derive_delayed_ports(self, component: str) -> None:
        """PyPSA balances a delayed port with the rate on arrival, yet records it with the rate on departure."""
        ports = ports_of(self.tables, component)
        recorded = np.array([self(component, f"p{port.label}") for port in ports])
        dispatch = self(component, "p")
        if component == "Link":
            dispatch = recorded[0]
        elif not dispatch.any():  # a power flow records only the ports
            dispatch = ratio(-recorded[0], ports[0].rate)
        self.derived[component, "p"] = dispatch
        for port, power in zip(ports, recorded, strict=True):
            varies = port.delayed & (port.rate != port.rate[0]).any(axis=0)
            if varies.any():
                sent = dispatch[port.origin, np.arange(len(varies))] * (port.origin >= 0)
                self.derived[component, f"p{port.label}"] = np.where(varies, -sent * port.rate, power)

    def _derive_levels(self, component: str) -> None:
        """Find the opening charges and, for a power flow that records none, the levels too."""
        tables, hours = self.tables, self.tables.hours("stores")[:, None]
        gain = -self(component, "p") * hours
        if component == "StorageUnit":
            net, out, into = (self(component, quantity) for quantity in ("p", "p_dispatch", "p_store"))
            if tables.series(component, "p") is not None and not np.allclose(net, out - into, atol=IMBALANCE_MW):
                out, into = net.clip(min=0), (-net).clip(min=0)
                self.derived[component, "p_dispatch"], self.derived[component, "p_store"] = out, into
            stored = into * tables.values(component, "efficiency_store")
            drained = ratio(out, tables.values(component, "efficiency_dispatch"))
            gain = (stored - drained + self(component, "inflow") - self(component, "spill")) * hours

        level, chain = self(component, LEVEL[component]), chain_of(tables, component)
        opening = level - gain
        astray = ~np.isclose(opening, chain.brought(level), atol=IMBALANCE_MW) & ~chain.opens & tables.active(component)
        short = (opening < -IMBALANCE_MW) & (level >= 0)
        if (astray | (short & chain.opens)).any() and not level.any():
            level, opening = self._integrate(component, gain)
        elif astray.any() or short.any():
            self.chains[component], unexplained = _rolled(chain, level, opening, astray, tables.resumes[:, None])
            self.unexplained[component, "a level that does not follow from the power of"] = unexplained | short
        self.derived[component, LEVEL[component]], self.derived[component, "opening"] = level, opening

    def _integrate(self, component: str, gain: Array) -> tuple[Array, Array]:
        """Levels from power alone, with the opening charge raised where it would not last."""
        chain = self.chains[component] = chain_of(self.tables, component, wrap=False)
        initial = self._input(component, f"{LEVEL[component]}_initial")
        level, left = gain + initial * chain.opens, 1.0 * chain.opens
        for step in range(1, self.tables.steps):
            level[step] += level[step - 1] * chain.kept[step]
            left[step] += left[step - 1] * chain.kept[step]
        missing = ratio(-level, left).max(axis=0).clip(min=0)
        if (short := missing > IMBALANCE_MW).any():
            names = listing(self.tables.names(component)[short])
            logger.warning("%s %s: gives more than it holds; traced with a larger opening charge", component, names)
        return level + missing * left, initial + missing


def _rolled(chain: Chain, level: Array, opening: Array, astray: Array, resumes: Array) -> tuple[Chain, Array]:
    """The chain of a rolling horizon, whose windows start where the levels go `astray`, and what is unexplained.

    A window of a cyclic unit wraps round by itself. Any other starts from the last one's level, without standing loss,
    or afresh if it `resumes` after snapshots that were not solved.
    """
    step = np.arange(len(level))[:, None]
    starts = astray | chain.opens | (chain.previous >= step)
    end = np.minimum.accumulate(np.where(np.roll(starts, -1, axis=0), step, len(level) - 1)[::-1], axis=0)[::-1]
    alone = replace(chain, previous=np.where(starts, end, chain.previous))
    wraps = starts & chain.cyclic & np.isclose(opening, alone.brought(level), atol=IMBALANCE_MW)
    before = np.take_along_axis(level, chain.previous, axis=0)
    opens = chain.opens | (astray & ~wraps & ((before <= IMBALANCE_MW) | (chain.previous >= step) | resumes))
    kept = np.where(astray & ~wraps, ratio(opening, before).clip(min=0) * ~opens, chain.kept)
    unexplained = astray & ~wraps & ~resumes & ~np.isclose(opening, before, atol=IMBALANCE_MW)
    return replace(chain, previous=np.where(wraps, end, chain.previous), kept=kept, opens=opens), unexplained
