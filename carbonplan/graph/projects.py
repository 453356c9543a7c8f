"""Projects: what a buyer owns or contracts, and what it consumes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, anywhere, totals
from carbonplan.errors import InputError, listing
from carbonplan.graph import carriers
from carbonplan.graph.build import STORAGE
from carbonplan.graph.mixing import Power, Readings
from carbonplan.graph.ports import ports_of
from carbonplan.graph.rules import MATCHED_SHARE
from carbonplan.graph.tables import Tables, remembered

OWNED = ("Generator", "Load", *STORAGE, "Link")
NOBODY = -1


@dataclass(frozen=True)
class Projects:
    """The projects' `names`, and for each component the position of each asset's project there, or `NOBODY`.

    `consumers` has the same for the loads and links by whose intake a project's figures are measured. They are those
    with a matched share or else its loads or else the links that turn its electricity into something else.
    """

    names: pd.Index
    owners: dict[str, Array]
    consumers: dict[str, Array]

    def summed(self, powers: list[tuple[Power, Array]]) -> Any:
        """Over (step, project): the sum of powers over (step, asset), each given with its assets' projects."""
        sums = [grouped_sum(power, owner, len(self.names)) for power, owner in powers]
        return sum(sums[1:], sums[0])

    def demand(self, tables: Tables, read: Readings) -> Any:
        """MW that each project's consumers take, over (step, project)."""
        taken = [(read("Load", "p") * -tables.values("Load", "sign", -1.0), self.consumers["Load"])]
        if (self.consumers["Link"] != NOBODY).any():
            taken.append((read("Link", "p0"), self.consumers["Link"]))
        return self.summed(taken)


def grouped_sum(power: Power, group: Array, groups: int) -> Any:
    """At each step, the sums of numbers or of expressions by `group`."""
    return totals(power, group, groups) if isinstance(power, np.ndarray) else power.totals(group, groups)


@remembered
def read_projects(tables: Tables) -> Projects:
    """What stands at a project's bus is that project's, unless it names another. So is a link with an end there."""
    given = {each: pd.Series(tables.static(each, "project")).astype(str).str.strip() for each in ("Bus", *OWNED)}
    names = pd.Index(pd.concat(given.values()).unique(), name="project").drop("", errors="ignore")
    owners = {component: names.get_indexer(own) for component, own in given.items()}
    if not len(names):
        return Projects(names, owners, owners)
    at_bus = np.append(owners["Bus"], NOBODY)
    for component in OWNED:
        ends = [port.bus for port in ports_of(tables, "Link")] if component == "Link" else [tables.bus_of(component)]
        for bus in ends:
            owners[component] = np.where(owners[component] == NOBODY, at_bus[bus], owners[component])
    return Projects(names, owners, _consumers(tables, names, owners))


def check_projects(tables: Tables) -> None:
    """Raise an error for a project that consumes nothing, as none of its figures would have a meaning."""
    projects = read_projects(tables)
    consuming = np.concatenate([projects.consumers[component] for component in MATCHED_SHARE.components])
    if len(idle := projects.names.delete(np.unique(consuming[consuming != NOBODY]))):
        raise InputError(
            f"the project {listing(idle)} has nothing to consume. Give that project to a load, to a link such as an "
            "electrolyser, or to their bus"
        )


def injections(tables: Tables, read: Readings, component: str) -> list[tuple[Array, Power]]:
    """For each port of a component's assets: its buses, and the MW that it gives to them over (step, asset)."""
    if not len(tables.names(component)):
        return []
    if component == "Link":
        return [(port.bus, -read(component, f"p{port.label}")) for port in ports_of(tables, component)]
    if component == "StorageUnit":
        power = read(component, "p_dispatch") - read(component, "p_store")
    else:
        power = read(component, "p")
    return [(tables.bus_of(component), power * tables.values(component, "sign", 1.0))]


def is_electric(tables: Tables) -> Array:
    """Which buses carry electricity, with False for the position -1."""
    return np.append(carriers.commodities(tables) == "electricity", False)


def _consumers(tables: Tables, names: pd.Index, owners: dict[str, Array]) -> dict[str, Array]:
    electric, none = is_electric(tables), np.zeros(1, bool)
    marked = {each: anywhere(~np.isnan(tables.values(each, MATCHED_SHARE.attribute))) for each in ("Load", "Link")}
    draws = anywhere((tables.values("Load", "p_set", 0.0) * tables.values("Load", "sign") < 0) & tables.active("Load"))
    converts = electric[tables.bus_of("Link", "bus0")] & ~electric[tables.bus_of("Link", "bus1")]
    converts &= owners["Bus"][tables.bus_of("Link", "bus1")] == NOBODY
    consumers = {component: np.full(len(owners[component]), NOBODY) for component in marked}
    for chosen in (marked, {"Load": draws, "Link": none}, {"Load": none, "Link": converts}):
        lacking = np.append(~np.isin(np.arange(len(names)), np.concatenate(list(consumers.values()))), False)
        for component, own in consumers.items():
            taken = chosen[component] & lacking[owners[component]]
            own[taken] = owners[component][taken]
    return consumers
