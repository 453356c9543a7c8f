"""Sources whose emission factor is not known. Under a limit they are refused, and else they leave figures unknown."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, anywhere
from carbonplan.choices import StorageModel
from carbonplan.errors import InputError, listing, unknown
from carbonplan.graph import carriers
from carbonplan.graph.availability import gives_and_takes, has_capacity
from carbonplan.graph.build import STORAGE
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.fuels import fuels_of
from carbonplan.graph.mixing import NOWHERE, MixingGraph, Releases
from carbonplan.graph.ports import port_summary
from carbonplan.graph.shedding import demand_of, sheds_load
from carbonplan.graph.storage import LEVEL, chain_of
from carbonplan.graph.tables import Tables
from carbonplan.tolerances import IDLE_MW

# The attribute that gives each kind of source its factor, and its column in a table of factors.
FACTORS = dict.fromkeys(("Generator", "Load"), "co2_factor") | dict.fromkeys(STORAGE, "co2_intensity_initial")
COLUMNS = {"Generator": "generator", "Load": "load", "StorageUnit": "storage_unit", "Store": "store"}

# t/MWh. A figure depends on an unknown factor if it changes when that goes from 0 to this.
TRIAL_FACTOR = 1e3

_MOST_NAMED = 200
_KINDS = {"Generator": "Generator", "Load": "The negative Load"}
_KINDS |= {component: f"The opening charge of {component}" for component in STORAGE}

Sources = dict[str, Array]


def lacks_factor(tables: Tables, component: str) -> Array:
    """Over (step, asset): where the power that it supplies, or its opening charge, would have no known factor."""
    bus, fuels, own = tables.bus_of(component), fuels_of(tables), tables.values(component, FACTORS[component])
    lacks = np.isnan(own) & carries_energy(tables)[bus]
    lacks &= ~(fuels.counted_at_ports | (fuels.uniform & (fuels.declared > 0)))[bus]
    if component == "Load":
        return lacks
    emissions, carrier = tables.of_carrier(component, "co2_emissions", np.nan), tables.static(component, "carrier")
    may_be_clean = ~carriers.is_fossil(carrier) & ~np.isin(carrier, carriers.NAMELESS)
    if component == "Generator":
        lacks &= ~sheds_load(tables)
        may_be_clean &= ~anywhere(own > 0)  # a gap in a series
    else:  # a battery's carrier says nothing of where its charge came from
        has_inflow = anywhere(tables.values(component, "inflow", 0.0) > 0)
        lacks &= ~(has_inflow & ~carriers.is_fossil(carrier))
        may_be_clean &= _is_stock(tables, component)
    marked_clean = tables.of_carrier(component, "clean") != 0
    return lacks & ~(marked_clean | (abs(emissions) > 0) | ((emissions == 0) & may_be_clean))


def unknown_sources(tables: Tables, storage: StorageModel = "water_tank") -> Sources:
    """For each component that has any, which assets can supply power without a known factor."""
    supplies = {"Generator": gives_and_takes(tables)[0], "Load": demand_of(tables) < 0}
    for component in (each for each in STORAGE if len(tables.names(each))):
        charged = chain_of(tables, component).opens & (tables.values(component, f"{LEVEL[component]}_initial") > 0)
        counts = _is_stock(tables, component) | (storage == "water_tank")
        supplies[component] = charged & counts & has_capacity(tables, component)
    found = {each: anywhere(can & lacks_factor(tables, each)) for each, can in supplies.items() if can.any()}
    return {component: which for component, which in found.items() if which.any()}


def check_sources(tables: Tables, storage: StorageModel) -> None:
    """Raise an error that names every source without a known factor, with the table that would give them one."""
    if not (sources := unknown_sources(tables, storage)):
        return
    lines = ["these sources have no emission factor, and what is unknown cannot count as clean:"]
    rows: dict[tuple[str, str], None] = {}
    for component, which in sources.items():
        names, carrier = tables.names(component)[which], tables.static(component, "carrier")[which]
        for kind, own in pd.Series(names).groupby(carrier, sort=False):
            cause = _why_none(tables, component, str(kind))
            lines.append(f"  {_KINDS[component]} {listing(own, _MOST_NAMED)}: {cause}")
            rows |= {("carrier", str(kind)): None} if kind else dict.fromkeys((COLUMNS[component], n) for n in own)
    columns = list(dict.fromkeys(column for column, _ in rows))
    table = pd.DataFrame([{column: name, "factor": "?"} for column, name in rows], columns=[*columns, "factor"])
    attributes = " or ".join(dict.fromkeys(FACTORS[component] for component in sources))
    lines.append(f"Give each its {attributes} in t/MWh, 0 if it is clean.")
    singly = " or ".join(repr(COLUMNS[component]) for component in sources)
    lines.append(f"Or add --factors FILE, with this table or with rows by {singly}, and a number for each ?")
    raise InputError("\n".join([*lines, *(f"  {row}" for row in table.to_csv(index=False).splitlines()[:_MOST_NAMED])]))


def with_trial_factors(graph: MixingGraph) -> tuple[MixingGraph, list[str]]:
    """A solved graph in which the unknown sources that supply power have the `TRIAL_FACTOR`, and their names."""
    tables, trial, named = graph.tables, replace(graph, terminals=[], releases=[*graph.releases]), []
    for terminals in graph.terminals:
        component, names = terminals.assets.component, terminals.assets.names
        is_source = component in ("Generator", "Load") or terminals.role == "opening"
        if is_source and (supplies := terminals.power > IDLE_MW).any():
            positions = tables.names(component).get_indexer(names)
            if (unknown_here := supplies & lacks_factor(tables, component)[:, positions]).any():
                named += [f"{component} {name!r}" for name in names[anywhere(unknown_here)]]
                terminals = replace(terminals, factor=np.where(unknown_here, TRIAL_FACTOR, terminals.factor))
                if component in STORAGE:  # what is drawn from a stock of fuel counts as generation
                    rate = TRIAL_FACTOR * terminals.power * (unknown_here & _is_stock(tables, component)[positions])
                    trial.releases.append(Releases(terminals.assets, np.full(rate.shape, NOWHERE), rate))
        trial.terminals.append(terminals)
    return trial, named


def _is_stock(tables: Tables, component: str) -> Array:
    """Which storage holds a primary fuel: it cannot charge, or no link makes what its bus carries."""
    commodity, ports = carriers.commodities(tables), port_summary(tables)
    at_port = np.append(commodity, "")[ports.bus]
    converts = anywhere((at_port != at_port[:1]) & (ports.bus >= 0))
    is_fuel = carriers.can_hold_carbon(commodity) & ~np.isin(commodity, at_port[ports.gives & converts])
    cannot_charge = ~anywhere(tables.values(component, "p_min_pu", -1.0) < 0)
    return is_fuel[tables.bus_of(component)] | cannot_charge


def _why_none(tables: Tables, component: str, carrier: str) -> str:
    declared = tables.names("Carrier")
    if component != "Generator" or not carrier:
        return f"no {FACTORS[component]}" + " and no carrier" * (component == "Generator")
    if carrier in carriers.NAMELESS:
        return "no co2_factor, and its fuel is not known"
    if carrier not in declared:
        hint = re.search(r" \(did you mean.*", unknown("carrier", carrier, declared, cutoff=0.75))
        return f"no co2_factor, and no Carrier {carrier!r} with co2_emissions{hint[0] if hint else ''}"
    fossil = ", though it is a fossil fuel" * bool(carriers.is_fossil(np.array([carrier]))[0])
    return f"co2_factor is missing, and the carrier {carrier!r} has no co2_emissions{fossil}"
