"""Build-or-not siting: a fixed cost for opening a site, and at most k sites from a group."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from linopy import Model

from carbonplan.errors import InputError
from carbonplan.graph.build import CAPACITY
from carbonplan.graph.limits import refuse
from carbonplan.graph.tables import Tables


def add_sites(tables: Tables, model: Model) -> None:
    """Allow capacity only at open sites, each of which costs its `site_cost` and counts towards its `site_group`."""
    sites = pd.concat([_candidates(tables, component) for component in CAPACITY], ignore_index=True)
    if sites.empty:
        return
    sites = sites.rename_axis("site")
    is_open = model.add_variables(binary=True, coords=[sites.index], name="Carbon-site_open")
    model.objective = model.objective.expression + (is_open * xr.DataArray(sites["cost"])).sum()

    for component, own in sites.groupby("component"):
        capacity = model[f"{component}-{CAPACITY[str(component)]}"].sel(name=own["name"].to_numpy())
        capacity = capacity.rename(name="site").assign_coords(site=own.index)
        largest = xr.DataArray(own["largest"]) * is_open.sel(site=own.index)
        model.add_constraints(capacity - largest <= 0, name=f"Carbon-site_capacity-{component}")
    for number, (group, members) in enumerate(sites[sites["group"] != ""].groupby("group")):
        opened = is_open.sel(site=members.index).sum()
        model.add_constraints(opened <= _group_limit(str(group), members), name=f"Carbon-site_group-{number}")


def _candidates(tables: Tables, component: str) -> pd.DataFrame:
    capacity = CAPACITY[component]

    def value(attribute: str, default: float) -> np.ndarray:
        return tables.values(component, attribute, default)[0]

    cost, group = value("site_cost", 0.0), tables.static(component, "site_group").astype(str)
    most = value("site_group_max", np.nan)
    refuse(tables, component, ~np.isnan(most) & (group == ""), "site_group_max needs a site_group")
    active = tables.active(component)
    is_site = ((cost != 0) | (group != "")) & active.any(axis=0)
    refuse(tables, component, is_site & ((cost < 0) | np.isinf(cost)), "site_cost must be finite and not negative")
    fixed = value(f"{capacity}_extendable", 0.0) == 0
    refuse(tables, component, is_site & fixed, f"a site must be extendable; set {capacity}_extendable")
    largest = value(f"{capacity}_max", np.inf)
    refuse(tables, component, is_site & np.isinf(largest), f"a site needs a finite {capacity}_max as its big-M")

    starts = tables.horizon_starts if tables.by_period else [0]
    periods = (tables.discount[starts] @ active[starts]) if tables.by_period else 1.0
    columns = {"name": tables.names(component), "cost": cost * periods, "group": group, "most": most}
    forced = value(f"{capacity}_min", 0.0) > 0
    return pd.DataFrame({"component": component, **columns, "largest": largest, "forced": forced})[is_site]


def _group_limit(group: str, members: pd.DataFrame) -> float:
    limits = members["most"].dropna().unique()
    names = ", ".join(map(repr, members["name"]))
    if len(limits) != 1 or limits[0] < 0:
        raise InputError(
            f"site_group {group!r} ({names}) needs one site_group_max of 0 or more; it has {limits.tolist()}"
        )
    if members["forced"].sum() > limits[0]:
        raise InputError(f"site_group {group!r} ({names}) allows {limits[0]:g} sites, but more have a minimum capacity")
    return float(limits[0])
