"""`site`: where should a new load with a carbon cap go?"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.errors import InputError
from carbonplan.graph import carriers
from carbonplan.graph.tables import Tables
from carbonplan.io.limits import set_static
from carbonplan.io.names import Names
from carbonplan.io.units import parse_intensity
from carbonplan.studies.batch import Folder, Job, OnRun, Record, checked, row_of, run_jobs, table_of

if TYPE_CHECKING:
    from pypsa import Network

# MW or MWh by which a capacity must differ from the one without the new load to be listed.
_NOTABLE_CAPACITY = 0.05


@dataclass(frozen=True)
class _Sited(Job):
    bus: str = ""
    load: float = 0.0
    cap: float = np.inf

    def solve(self, n: Network) -> Record:
        tables, name = Tables(n), "new load"
        while name in tables.names("Load"):
            name += "'"
        at = tables.buses.get_loc(self.bus)
        caps = tables.values("Bus", "co2_intensity_max").copy()
        caps[:, at] = np.fmin(caps[:, at], self.cap)
        n.components["Bus"].dynamic["co2_intensity_max"] = tables.frame(caps, tables.buses)
        set_static(n, "Bus", "co2_intensity_penalty", {self.bus: np.nan})
        n.add("Load", name, bus=self.bus, p_set=self.load)

        result = self.optimize(n)
        if result.flow is None:
            return result.summary()
        own = result.flow.ledger().query("component == 'Load' and name == @name")
        return result.summary() | {"footprint": float(own["tonnes"].sum()), "energy": float(own["energy_mwh"].sum())}


def site(
    n: Network,
    load: float,
    cap: float | str,
    buses: Iterable[str] | None = None,
    *,
    folder: Folder = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: OnRun = None,
    **options: Any,
) -> pd.DataFrame:
    """Rank `buses` by what a new constant `load` (MW) with a hard intensity `cap` adds to the system's cost.

    Each row has the `added_cost`, what is `built` beyond the plan without the load, the load's
    `footprint` (t) and `intensity`, and the system's `emissions_change` (t). `too_close_to` lists
    the cheaper sites that are not *proved* cheaper: their cost is within this run's gap.

    `buses` defaults to every electric bus. The other arguments are as for `carbonplan.sweep`. `n` is not changed.
    """
    if not isinstance(load, Real) or not 0 < load < math.inf:
        raise InputError(f"the new load must be a positive number of MW, not {load!r}")
    tables, limit, options = Tables(n), parse_intensity(cap), checked(options)
    if buses is None:
        candidates = list(tables.buses[carriers.commodities(tables) == "electricity"])
    else:
        find = Names("bus", tables.buses)
        candidates = list(dict.fromkeys(find(str(bus)) for bus in ([buses] if isinstance(buses, str) else buses)))
    if not candidates:
        raise InputError("there is no candidate bus for the new load")
    jobs = [Job(options), *(_Sited(options, bus, float(load), limit) for bus in candidates)]
    without, *records = run_jobs(n, jobs, folder, workers, scheduler, progress)

    rows = [
        {"rank": None, "bus": bus, **_added(record, without), **row_of(record)}
        for bus, record in zip(candidates, records, strict=True)
    ]
    rows.sort(key=lambda row: math.inf if row["objective"] is None else row["objective"])
    for rank, row in enumerate(rows):
        floor = -math.inf if row["lower_bound"] is None else row["lower_bound"]
        fits = row["objective"] is not None
        # Within the solver's tolerance, even two proved optima cannot be told apart.
        close = [other["bus"] for other in rows[:rank] if fits and other["objective"] >= floor - 1e-6 * abs(floor)]
        row |= {"rank": rank + 1 if fits else None, "too_close_to": "; ".join(close)}
    return table_of(rows).astype({"rank": "Int64"})


def _added(record: Record, without: Record) -> Record:
    """How a run with the new load differs from the one without."""
    added: Record = dict.fromkeys(("added_cost", "footprint", "intensity", "emissions_change")) | {"built": ""}
    if record["objective"] is None:
        return added
    added |= {"footprint": record["footprint"], "intensity": record["footprint"] / (record["energy"] or math.nan)}
    if without["objective"] is not None:
        added["added_cost"] = record["objective"] - without["objective"]
        added["emissions_change"] = record["emissions"]["generation"] - without["emissions"]["generation"]
    before = {(asset["component"], asset["name"]): asset["capacity"] for asset in without.get("built", [])}
    changes = [
        (asset, asset["capacity"] - before.get((asset["component"], asset["name"]), 0.0)) for asset in record["built"]
    ]
    listed = [
        f"{asset['name']} {change:+,.1f} {asset['unit']}"
        for asset, change in changes
        if abs(change) > _NOTABLE_CAPACITY
    ]
    return added | {"built": "; ".join(listed)}
