"""Build-or-not siting: a fixed cost for adding any capacity at a site, and at most k sites from a group."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from linopy import Model

from carbonplan.errors import InputError
from carbonplan.graph.build import CAPACITY
from carbonplan.graph.candidates import existing_capacity, is_site
from carbonplan.graph.limits import refuse
from carbonplan.graph.tables import Tables

IS_BUILT = "is_built"


def add_sites(tables: Tables, model: Model) -> None:
    """Allow new capacity only at open sites, each of which costs its `site_cost` and counts for its `site_group`."""
    sites = pd.concat([_sites(tables, component) for component in CAPACITY])
    for component, own in sites.groupby("component"):
        name = f"Carbon-{component}-{IS_BUILT}"
        is_built = model.add_variables(binary=True, coords=[own.index], name=name)
        model.objective = model.objective.expression + (is_built * xr.DataArray(own["cost"])).sum()
        capacity = model[f"{component}-{CAPACITY[str(component)]}"].sel(name=own.index)
        added, existing = xr.DataArray(own["largest"] - own["existing"]) * is_built, xr.DataArray(own["existing"])
        model.add_constraints(capacity - added <= existing, name=f"Carbon-{component}-site_capacity")
    for number, (group, members) in enumerate(sites[sites["group"] != ""].groupby("group")):
        by_component = members.groupby("component")
        opened = sum(model[f"Carbon-{kind}-{IS_BUILT}"].sel(name=own.index).sum() for kind, own in by_component)
        model.add_constraints(opened <= _group_limit(str(group), members), name=f"Carbon-site_group-{number}")


def _sites(tables: Tables, component: str) -> pd.DataFrame:
    capacity, sites = CAPACITY[component], is_site(tables, component)

    def value(attribute: str, default: float) -> np.ndarray:
        return tables.values(component, attribute, default)[0]

    cost, group = value("site_cost", 0.0), tables.static(component, "site_group").astype(str)
    most, largest = value("site_group_max", np.nan), value(f"{capacity}_max", np.inf)
    refuse(tables, component, ~np.isnan(most) & (group == ""), "site_group_max needs a site_group")
    refuse(tables, component, sites & ((cost < 0) | np.isinf(cost)), "site_cost must be finite and not negative")
    fixed = value(f"{capacity}_extendable", 0.0) == 0
    refuse(tables, component, sites & fixed, f"a site must be extendable; set {capacity}_extendable")
    refuse(tables, component, sites & np.isinf(largest), f"a site needs a finite {capacity}_max as its big-M")

    starts = tables.horizon_starts if tables.by_period else [0]
    periods = (tables.discount[starts] @ tables.active(component)[starts]) if tables.by_period else 1.0
    existing = np.minimum(existing_capacity(tables, component), largest)
    columns = {"component": component, "cost": cost * periods, "group": group, "most": most, "largest": largest}
    columns |= {"existing": existing, "forced": value(f"{capacity}_min", 0.0) > existing}
    return pd.DataFrame(columns, tables.names(component).rename("name"))[sites]


def _group_limit(group: str, members: pd.DataFrame) -> float:
    limits = members["most"].dropna().unique()
    names = ", ".join(map(repr, members.index))
    if len(limits) != 1 or limits[0] < 0:
        raise InputError(
            f"site_group {group!r} ({names}) needs one site_group_max of 0 or more; it has {limits.tolist()}"
        )
    if members["forced"].sum() > limits[0]:
        raise InputError(f"site_group {group!r} ({names}) allows {limits[0]:g} sites, but more have a minimum capacity")
    return float(limits[0])
