"""`write_geojson`: buses and branches with their results, for a map."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from carbonplan.accounting.compliance import consumption
from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array, ratio, totals
from carbonplan.errors import InputError
from carbonplan.graph.build import BRANCHES, CAPACITY
from carbonplan.graph.tables import Tables
from carbonplan.io.output import staged
from carbonplan.results.result import Result, for_json


def write_geojson(found: Result | CarbonFlow, path: str | os.PathLike[str]) -> None:
    """Write a point for each bus and a line for each line, transformer and link, with totals and means over time.

    The buses' `x` and `y` must be their longitude and latitude.
    """
    if (flow := found.flow if isinstance(found, Result) else found) is None:
        raise InputError("there is no plan to put on a map")
    if (places := places_of(flow.accounts.tables)) is None:
        raise InputError("a map needs the longitude and latitude of the buses, as their x and y")
    features = [
        {"type": "Feature", "geometry": geometry, "properties": for_json(properties)}
        for geometry, properties in (*_buses(flow, places), *_branches(flow.accounts.tables, places))
    ]
    collection = {"type": "FeatureCollection", "generator": "carbonplan", "features": features}
    with staged((path := Path(path)).parent) as scratch:
        (scratch / path.name).write_text(json.dumps(collection, ensure_ascii=False), encoding="utf-8")


def places_of(tables: Tables) -> Array | None:
    """Each bus's longitude and latitude; None if its `x` and `y` cannot be those."""
    places = np.column_stack([tables.values("Bus", axis, 0.0)[0] for axis in "xy"])
    return places if places.any() and (abs(places) <= [180, 90]).all() else None


def _buses(flow: CarbonFlow, places: Array) -> Iterator[tuple[Any, Any]]:
    accounts, tables = flow.accounts, flow.accounts.tables
    weight, intensity, cap = tables.energy_weight, accounts.intensity, accounts.bus_caps
    load = totals(consumption(accounts.traced)[0], tables.bus_of("Load"), len(places))
    ledger, caps = flow.ledger("bus").reindex(tables.buses), pd.DataFrame(np.where(np.isinf(cap), np.nan, cap))
    figures = {
        "component": "Bus",
        "name": tables.buses,
        "mean_intensity_t_per_mwh": ratio(weight @ np.nan_to_num(intensity), weight @ ~np.isnan(intensity), np.nan),
        "highest_intensity_t_per_mwh": pd.DataFrame(intensity).max().to_numpy(),
        "lowest_cap_t_per_mwh": caps.min().to_numpy(),
        "load_mwh": weight @ load,
        "generation_tonnes": ledger["generation"].to_numpy(),
        "load_tonnes": ledger["loads"].to_numpy(),
    }
    for place, row in zip(places.tolist(), pd.DataFrame(figures).to_dict("records"), strict=True):
        yield {"type": "Point", "coordinates": place}, row


def _branches(tables: Tables, places: Array) -> Iterator[tuple[Any, Any]]:
    for component in (*BRANCHES, "Link"):
        ends, size = [tables.bus_of(component, side) for side in ("bus0", "bus1")], CAPACITY[component]
        power = np.nan_to_num(tables.values(component, "p0", 0.0))
        figures = {
            "component": component,
            "name": tables.names(component),
            "bus0": tables.buses[ends[0]],
            "bus1": tables.buses[ends[1]],
            "capacity_mw": tables.values(component, f"{size}_opt" if tables.network.is_solved else size)[0],
            "forward_mwh": tables.energy_weight @ power.clip(min=0),
            "backward_mwh": tables.energy_weight @ (-power).clip(min=0),
            "peak_mw": abs(power).max(axis=0),
        }
        lines = np.stack([places[each] for each in ends], axis=1).tolist()
        for line, row in zip(lines, pd.DataFrame(figures).to_dict("records"), strict=True):
            yield {"type": "LineString", "coordinates": line}, row
