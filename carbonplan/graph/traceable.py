"""Refuse to limit carbon in a network whose tracing would not be true: one that makes power from nothing, above all."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from carbonplan.arrays import Array, anywhere
from carbonplan.errors import InputError, listing
from carbonplan.graph import carriers
from carbonplan.graph.availability import has_capacity
from carbonplan.graph.build import STORAGE
from carbonplan.graph.byproducts import carries_energy, grids
from carbonplan.graph.limits import refuse
from carbonplan.graph.ports import port_summary
from carbonplan.graph.tables import Tables, remembered

_VAGUE = r"^(?:ghg|co2[-_ ]?eq?|emissions?|greenhouse gas(?:es)?)$"
_CAUSE = "power that no source made, which no limit on carbon can count"

# Share of a link's dispatch up to which a gain is the rounding of its efficiencies.
_ROUNDING = 1e-6


def check_traceable(tables: Tables) -> None:
    vague = carriers.matches(tables.static("Bus", "carrier"), _VAGUE) & ~carriers.is_atmosphere(tables)
    refuse(
        tables, "Bus", vague, "its carrier may or may not mean the air. Make it 'co2' if what flows there is to count"
    )
    supplies = (tables.values("ShuntImpedance", "g", 0.0) < 0) & (tables.values("ShuntImpedance", "dc_load", 0.0) != 0)
    cause = f"its negative conductance gives {_CAUSE}. Make it a negative load with a co2_factor"
    refuse(tables, "ShuntImpedance", supplies & tables.active("ShuntImpedance"), cause)
    for component in STORAGE:
        grows = tables.values(component, "standing_loss", 0.0) < 0
        cycle = tables.values(component, "efficiency_store", 1.0) * tables.values(component, "efficiency_dispatch", 1.0)
        usable = has_capacity(tables, component) & carries_energy(tables)[tables.bus_of(component)]
        gains = usable & (grows | (cycle > 1 + _ROUNDING))
        refuse(tables, component, gains, f"it gives back more than it takes: {_CAUSE}")
    for cause, links in gaining_links(tables).items():
        raise InputError(f"{listing(links, quoted=False)} {cause}")


@remembered
def gaining_links(tables: Tables) -> dict[str, list[str]]:
    """The links that can put out energy which they never took in, by cause and remedy."""
    ports = port_summary(tables)
    energy = ports.at(carries_energy(tables))
    forward, backward = ports.most * energy * ports.forward, -ports.least * energy * ports.backward
    gains = [rates.sum(axis=0) > _ROUNDING for rates in (forward, backward)]
    if not np.any(gains):
        return {}
    commodity = np.append(carriers.commodities(tables), "")[ports.bus]
    first = commodity[energy.argmax(axis=0), np.arange(energy.shape[1])]
    transports = (energy.sum(axis=0) > 1) & ~(energy & (commodity != first)).any(axis=0)
    # What a link grows out of the air, such as biomass, has that link for its source.
    grows = anywhere(ports.at(carriers.is_atmosphere(tables)) & ports.takes)
    grows &= ~anywhere(energy & ports.takes)
    found = {
        f"has losses and may run backwards, where PyPSA turns them into {_CAUSE}. Use one link for each direction": (
            transports & gains[1]
        ),
        f"puts out more than it takes of one carrier: {_CAUSE}. If it converts, give its buses their carriers": (
            transports & gains[0]
        ),
    }
    if not np.any(list(found.values())):
        looping = _in_gaining_loop(tables, np.hstack([forward, backward]) * ~np.tile(grows, 2), np.tile(ports.bus, 2))
        found = {f"can put out {_CAUSE}. Feed it from a generator, or check the efficiencies": looping}
    return {cause: ports.names[links].tolist() for cause, links in found.items() if links.any()}


def _in_gaining_loop(tables: Tables, rates: Array, bus: Array) -> Array:
    """Which links, run together, leave no grid short of energy and some with more. `rates` has both directions."""
    grid = grids(tables)
    port, link = np.nonzero(rates)
    net = sp.csr_array((rates[port, link], (grid[bus[port, link]], link)), (grid.max() + 1, rates.shape[1]))
    # The small cost keeps out the links that only carry the gain away.
    found = linprog(10 * _ROUNDING - net.sum(axis=0), -net, np.zeros(net.shape[0]), bounds=(0, 1))
    return anywhere((found.x > 1e-3).reshape(2, -1)) & (found.fun < -_ROUNDING)
