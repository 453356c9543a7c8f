"""Global constraints: each has a row that counts what it names, or is refused."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, anywhere
from carbonplan.errors import InputError, listing, unknown
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.expressions import expression_of
from carbonplan.graph import carriers
from carbonplan.graph.availability import gives_and_takes
from carbonplan.graph.build import CAPACITY, STORAGE, build_graph
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.fuels import fuels_of
from carbonplan.graph.limits import in_period, on_all_emissions, refuse
from carbonplan.graph.rules import ZONE_TYPES
from carbonplan.graph.shedding import demand_of, sheds_load
from carbonplan.graph.tables import Tables
from carbonplan.graph.twins import netted_with

# How the name of a row of ours begins where PyPSA cannot write its price, for it has scenarios.
IN_SCENARIOS = "Carbon-GlobalConstraint-"

_KIND = "GlobalConstraint"

# PyPSA's types that name carriers, with the components in which each looks for them.
_BY_CARRIER = {
    "operational_limit": ("Generator", *STORAGE),
    "tech_capacity_expansion_limit": tuple(CAPACITY),
    "transmission_volume_expansion_limit": ("Line", "Link"),
    "transmission_expansion_cost_limit": ("Line", "Link"),
}
_OF_PYPSA = ("primary_energy", *_BY_CARRIER)


def is_global_constraint(name: str) -> bool:
    return name.startswith((_KIND, IN_SCENARIOS))


def check_global_constraints(tables: Tables) -> None:
    """Refuse what PyPSA would pass over or fail on: a period, a carrier or an attribute that the network lacks."""
    kinds, about = tables.static(_KIND, "type"), tables.static(_KIND, "carrier_attribute")
    whole_system = np.isin(kinds, (*_OF_PYPSA, "co2_atmosphere"))
    for attribute, given in (
        ("zone", tables.static(_KIND, "zone") != ""),
        ("penalty", np.isfinite(tables.values(_KIND, "penalty"))),
    ):
        cause = f"only the types {listing(ZONE_TYPES)} take a {attribute}. Give it one of those, or no {attribute}"
        refuse(tables, _KIND, whole_system & given, cause)
    refuse(tables, _KIND, whole_system & np.isnan(tables.values(_KIND, "constant")), "its constant must be a number")
    attributes = tables.network.components["Carrier"].static.columns
    for at in np.flatnonzero(whole_system):
        owner = f"{_KIND} {tables.names(_KIND)[at]!r}"
        in_period(tables, tables.values(_KIND, "investment_period")[0, at], owner)
        if kinds[at] == "primary_energy" and about[at] not in attributes:
            raise InputError(f"{owner}, carrier_attribute: {unknown('attribute of carriers', about[at], attributes)}")
        for cause in _missing_carriers(tables, kinds[at], about[at]) if kinds[at] in _BY_CARRIER else ():
            raise InputError(f"{owner}, carrier_attribute: {cause}")


def _missing_carriers(tables: Tables, kind: str, given: str) -> Iterator[str]:
    """A declared carrier may have no assets, and so may one of the two kinds of transmission."""
    names = re.split(r"\s*,\s*", re.sub(r"[\[\]()]", "", given).strip()) if "transmission" in kind else [given]
    counted = {carrier for component in _BY_CARRIER[kind] for carrier in tables.static(component, "carrier")}
    for name in (name for name in names if name not in counted):
        alike = name.casefold() in {carrier.casefold() for carrier in counted}
        if alike or name not in (*tables.names("Carrier"), "AC", "DC"):
            yield unknown("carrier", name, counted)
        elif kind == "operational_limit" and name in tables.static("Link", "carrier"):
            yield f"only links have the carrier {name!r}, and an operational_limit does not count links"


def count_every_factor(decisions: Decisions) -> list[str]:
    """Have PyPSA's limits on CO2 count the ledger's generation, where they would miss some of it.

    Returns the names of the constraints of PyPSA's types, which all hold from here on.
    """
    tables, model = decisions.tables, decisions.model
    names, kinds = tables.names(_KIND), tables.static(_KIND, "type")
    on_co2 = on_all_emissions(tables) & (kinds == "primary_energy")
    generation = _generation(decisions) if on_co2.any() and _is_hidden_from_pypsa(tables) else None
    for at in np.flatnonzero(np.isin(kinds, _OF_PYPSA)).tolist():
        row, period = f"{_KIND}-{names[at]}", tables.values(_KIND, "investment_period")[0, at]
        if not (counted := np.isnan(period) | (tables.snapshots.get_level_values(0) == period)).any():
            continue
        if on_co2[at] and generation is not None:
            if row in model.constraints:
                model.remove_constraints(row)
            weight = tables.years * tables.hours("generators") * np.tile(counted, tables.repeats)
            _add_row(decisions, at, [rate * weight[:, None] for rate in generation])
        elif row not in model.constraints:
            _add_row(decisions, at, [])
    return list(names[np.isin(kinds, _OF_PYPSA)])


def enforce_the_rest(decisions: Decisions, held: list[str]) -> list[str]:
    """Add PyPSA-Eur's limit on the atmosphere's store where no hook has. Returns what nothing enforces, in words."""
    tables, model, ignored = decisions.tables, decisions.model, []
    for at, (name, kind) in enumerate(zip(tables.names(_KIND), tables.static(_KIND, "type"), strict=True)):
        if kind == "co2_atmosphere":
            _check_all_reaches_the_atmosphere(tables, name)
        if name in held or kind in ZONE_TYPES or {f"{_KIND}-{name}", name} & {*model.constraints}:
            continue
        if kind == "co2_atmosphere":
            _add_atmosphere_limit(decisions, at)
        else:
            cause = unknown("type", kind, {*_OF_PYPSA, *ZONE_TYPES, "co2_atmosphere"} - {kind}, cutoff=0.7)
            ignored.append(
                f"nothing enforces {_KIND} {name!r}: {cause}. Correct or remove it, "
                f"or add its row in extra_functionality as '{_KIND}-{name}'"
            )
    return ignored


def _is_hidden_from_pypsa(tables: Tables) -> bool:
    """Whether any emission has another factor than PyPSA's limit gives it, which is the carrier's."""
    fuel, own = tables.of_carrier("Generator", "co2_emissions"), tables.values("Generator", "co2_factor")
    differs = ~np.isnan(own) & ~np.isclose(own * tables.values("Generator", "efficiency", 1.0), fuel)
    imports = (demand_of(tables) < 0) & (tables.values("Load", "co2_factor", 0.0) != 0)
    air = carriers.is_atmosphere(tables)
    sees_the_air = tables.of_carrier("Store", "co2_emissions")[:, air[tables.bus_of("Store")]].any()
    at_ports = fuels_of(tables).counted_at_ports[tables.bus_of("Generator")] & (fuel == 0)
    return bool(differs.any() or imports.any() or (at_ports.any() and not sees_the_air))


def _generation(decisions: Decisions) -> list[Affine]:
    """Blocks over (step, asset) that add up to the t/h in the ledger's `generation`."""
    tables = decisions.tables
    graph, (gives, takes) = build_graph(tables, decisions, "load_generator"), gives_and_takes(tables)
    rates = [releases.rate for releases in graph.releases]
    for terminals in graph.terminals:
        component, power = terminals.assets.component, terminals.power
        own = tables.names(component).get_indexer(terminals.assets.names)
        if component == "Load":
            rates.append(power * (terminals.factor * (demand_of(tables) < 0)[:, own]))
        elif component == "Generator":
            two_way = gives & takes & anywhere(carriers.generator_factors(tables) > 0)
            if two_way.any():  # what such a generator takes undoes no emission
                decisions.add_variable(component, "supplied", 0.0, np.inf, two_way)
                supplied = decisions.variable(component, "supplied")
                above = supplied - decisions(component, "supply")
                decisions.add_rows(component, "supplied", above, ">=", np.zeros(two_way.shape), two_way)
                power = power * ~two_way[:, own] + supplied[:, own]
            rates.append(power * (terminals.factor * (gives | (netted_with(tables) >= 0))[:, own]))
    return rates


def _check_all_reaches_the_atmosphere(tables: Tables, name: str) -> None:
    fuels = fuels_of(tables)
    elsewhere = carries_energy(tables) & ~fuels.counted_at_ports
    generators = (carriers.generator_factors(tables) != 0) | carriers.burns_on_a_curve(tables)
    for component, emits in (
        ("Generator", generators & gives_and_takes(tables)[0] & ~sheds_load(tables)),
        ("Load", (tables.values("Load", "co2_factor", 0.0) != 0) & (demand_of(tables) < 0)),
    ):
        cause = (
            f"it emits past the atmosphere's store, so {_KIND} {name!r} would not count it. "
            "Give that the type 'primary_energy' and the carrier_attribute 'co2_emissions'"
        )
        refuse(tables, component, emits & elsewhere[tables.bus_of(component)], cause)


def _add_atmosphere_limit(decisions: Decisions, at: int) -> None:
    """What the atmosphere's stores hold after the last snapshot, or after that of the constraint's period."""
    tables, name = decisions.tables, decisions.tables.names(_KIND)[at]
    stores = carriers.is_atmosphere(tables)[tables.bus_of("Store")] & (tables.values("Store", "e_cyclic", 0.0)[0] == 0)
    if not stores.any():
        raise InputError(f"{_KIND} {name!r} limits the CO2 in the atmosphere, but no store collects it")
    period = tables.values(_KIND, "investment_period")[0, at]
    within = np.flatnonzero(np.isnan(period) | (tables.snapshots.get_level_values(0) == period))
    if len(within):
        is_last = np.arange(tables.steps) % len(tables.snapshots) == within[-1]
        _add_row(decisions, at, [decisions.variable("Store", "e")[:, stores] * is_last[:, None]])


def _add_row(decisions: Decisions, at: int, blocks: list[Affine]) -> None:
    """In each scenario, hold the sum of `blocks` over (step, asset) against the constant of a global constraint."""
    tables, model = decisions.tables, decisions.model
    name, sense = tables.names(_KIND)[at], tables.static(_KIND, "sense")[at]
    room: Array = tables.values(_KIND, "constant")[:: len(tables.snapshots), at]
    total = sp.csr_array((tables.repeats, decisions.labels))
    for block in blocks:
        by_scenario = sp.kron(sp.eye_array(tables.repeats), np.ones((1, block.constant.size // tables.repeats)))
        total, room = total + by_scenario @ decisions.by_label(block), room - by_scenario @ block.constant.ravel()
    if not total.nnz:
        if ((room < 0) & (sense != ">=")).any() or ((room > 0) & (sense != "<=")).any():
            raise InputError(
                f"{_KIND} {name!r} cannot hold: its sense is {sense!r}, and it counts nothing that a plan can change"
            )
        return
    like = decisions.labelled(room[tables.scenario, None], tables.names(_KIND)[[at]])
    like = like.isel(snapshot=0, name=0, drop=True)
    label = f"{_KIND}-{name}" if tables.scenarios is None else f"{IN_SCENARIOS}{name}"
    model.add_constraints(expression_of(model, total, like), "=" if sense == "==" else sense, like, name=label)
