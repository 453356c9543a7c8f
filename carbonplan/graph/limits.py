"""The carbon limits that a network's attributes set, and the checks on what users type there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from carbonplan.arrays import Array
from carbonplan.errors import InputError, listing
from carbonplan.graph import carriers
from carbonplan.graph.attributes import LIMITS
from carbonplan.graph.tables import Tables

if TYPE_CHECKING:
    from pypsa import Network


@dataclass(frozen=True)
class Budgets:
    """Tonnes allowed to the loads of one component's assets, over (horizon, asset). NaN is no budget."""

    component: str
    tonnes: Array
    penalty: Array  # per tonne beyond; infinite for a hard budget
    owner: Array  # for each load, the position of the asset whose budget it draws on


@dataclass(frozen=True)
class Limits:
    """Every carbon limit of a network."""

    cap: Array  # (step, bus); infinite where there is none
    cap_penalty: Array  # infinite for a hard cap
    budgets: tuple[Budgets, ...]

    def __bool__(self) -> bool:
        return bool(self.budgets or np.isfinite(self.cap).any())


def read_limits(tables: Tables) -> Limits:
    """Collect the limits, refusing those that make no sense."""
    cap = tables.values("Bus", "co2_intensity_max", np.inf)
    if len(on_co2 := tables.buses[carriers.carries_co2(tables) & np.isfinite(cap).any(axis=0)]):
        raise InputError(f"Bus {listing(on_co2)} carries CO2, not energy, so it cannot have a co2_intensity_max")
    refuse(tables, "Bus", cap == -np.inf, "co2_intensity_max is minus infinity")
    starts = tables.horizon_starts
    budgets = []
    for component, owner in (("Load", np.arange(len(tables.names("Load")))), ("Bus", tables.bus_of("Load"))):
        tonnes = tables.values(component, "co2_budget")
        changes = ~np.isclose(tonnes, tonnes[starts][tables.horizon], equal_nan=True)
        refuse(tables, component, changes, "co2_budget covers a whole period and cannot change within it")
        if np.isfinite(tonnes).any():
            budgets.append(Budgets(component, tonnes[starts], _penalty(tables, component, "co2_budget")[starts], owner))
    return Limits(cap, _penalty(tables, "Bus", "co2_intensity"), tuple(budgets))


def refuse(tables: Tables, component: str, where: Array, cause: str) -> None:
    """Raise an error that names the assets for which `where`, over assets or (step, asset), holds."""
    if where.any():
        raise InputError(f"{component} {listing(tables.names(component)[np.atleast_2d(where).any(axis=0)])}: {cause}")


def _penalty(tables: Tables, component: str, limit: str) -> Array:
    penalty = tables.values(component, f"{limit}_penalty", np.inf)
    refuse(tables, component, penalty < 0, f"{limit}_penalty is negative")
    return penalty


def drop_limits(network: Network) -> None:
    """Take every cap and budget off a network."""
    for component in (network.components["Bus"], network.components["Load"]):
        for attribute in LIMITS:
            component.static[attribute] = np.nan
            component.dynamic.pop(attribute, None)
