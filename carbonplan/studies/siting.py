"""`site`: where should a new load with a carbon limit go?"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.accounting.compliance import consumption
from carbonplan.accounting.flow import CarbonFlow
from carbonplan.errors import InputError
from carbonplan.graph import carriers
from carbonplan.graph.tables import Tables
from carbonplan.io.names import Names
from carbonplan.planning.solving import Finished, Warm, solve
from carbonplan.results.result import Result, relative_gap
from carbonplan.studies.batch import Batch, Folder, Job, OnRun, Record, checked, row_of, table_of
from carbonplan.studies.screening import NewLoad

if TYPE_CHECKING:
    from pypsa import Network

# MW or MWh by which a capacity must differ from the one without the new load to be listed.
_NOTABLE_CAPACITY = 0.05

# Seconds for each run's bound, unless the user says. Longer ones seldom tell two sites apart.
BOUND_SECONDS = 0.5

# How many of the cheapest sites' plans are tried for the base, and for each other site.
_FOR_THE_BASE, _FOR_A_SITE = 3, 1

# Share of its cost by which the base must improve for all sites to start from it again.
_NOTABLE_GAIN = 1e-4

# Share of its cap by which a site without a plan may miss it, and still be searched again.
_FAR = 0.05

# Buses times snapshots up to which the sites try each other's plans even if it has not.
_SMALL = 5000


@dataclass(frozen=True)
class _Sited(Job):
    """A run with the new load at `bus`, or without it. It starts from the plans of the runs in `after`."""

    load: NewLoad | None = None
    bus: str | None = None
    screens: bool = False
    again: bool = False  # only to try those plans: no fresh starts, and no bound
    after: tuple[float, ...] = ()  # their costs, by which a saved run is known
    starts: tuple[Any, ...] = field(default=(), repr=False)

    def change(self, n: Network) -> str | None:
        """Add the new load, and return its name."""
        return None if self.load is None or self.bus is None else self.load.add_to(n, self.bus)

    def solve(self, n: Network) -> Record:
        name = self.change(n)
        options: dict[str, Any] = self.options | (
            {"bound_time": 0, "method": "auto"} if self.again and self.starts else {}
        )
        finished = solve(n, Warm(self.starts, not self.again, self.screens), workers=self.workers, **options)
        result = self.completed(finished.result)
        record = result.summary() | {"starts": finished.from_starts}
        if finished.x is not None:
            record["plan"] = finished.formulation.dispatch.by_name(finished.x)
        if self.screens and self.load is not None and finished.x is not None and result.flow is not None:
            estimates = self.load.estimates(finished.formulation, finished.x, result.flow)
            record["estimates"] = estimates.clip(max=1e300).tolist()
        if name is not None and (flow := result.flow or finished.closest) is not None:
            record |= self._measured(finished, result, name) | self._score(flow, name)
        return record

    def _score(self, flow: CarbonFlow, name: str) -> Record:
        """The load's clean share over all snapshots, if it has a target."""
        if self.load is None or np.isnan(self.load.clean_share):
            return {}
        at, weight = flow._tables.names("Load").get_loc(name), flow._tables.energy_weight
        energy, unclean = (float(weight @ each[:, at]) for each in consumption(flow._unclean))
        return {"clean_share": 1 - unclean / energy if energy else None}

    def _measured(self, finished: Finished, result: Result, name: str) -> Record:
        if result.flow is not None:
            own = result.flow.ledger().query("component == 'Load' and name == @name")
            return {"footprint": float(own["tonnes"].sum()), "energy": float(own["energy_mwh"].sum())}
        if finished.closest is None or self.load is None:
            return {}
        if np.isnan(self.load.cap):
            own = finished.closest.ledger().query("component == 'Load' and name == @name")
            return {"lowest_intensity": float(own["tonnes"].sum() / own["energy_mwh"].sum())}
        return {
            "lowest_intensity": float(finished.closest.intensity.sel(bus=self.bus).fillna(-np.inf).max().clip(-1e300))
        }


def site(
    n: Network,
    load: float,
    cap: float | str | None = None,
    buses: Iterable[str] | None = None,
    *,
    profile: Any = None,
    shift_max_pu: float = 0.0,
    budget: float | None = None,
    clean_share: float | str | None = None,
    top: int | None = None,
    folder: Folder = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: OnRun = None,
    **options: Any,
) -> pd.DataFrame:
    """Rank `buses` by what a new `load` (MW) with a hard `cap`, `budget` or `clean_share` adds to the system's cost.

    Each row has the `added_cost`, what is `built` beyond the plan without the load, the load's `footprint` (t)
    and `intensity`, and the system's `emissions_change` (t). `too_close_to` lists the cheaper sites that are not
    *proved* cheaper. `spread` is how far apart the site's different starts ended: a smaller difference between
    two sites may be the search's. A site without a plan has its `lowest_intensity`, and whether that is
    `proved_out_of_reach`. `n` is not changed.

    Parameters
    ----------
    buses
        The candidates; by default every electric bus.
    profile
        The share of `load` in each snapshot: a series, a list, or the path of a table.
    shift_max_pu
        The share by which the load may rise or fall within its day.
    budget
        Tonnes for the load in each period, beside the cap or in its place.
    clean_share
        The least share of the load's energy in each period that is traced to clean sources. The table then has the
        `clean_share` of each plan, or of the closest dispatch.
    top
        Solve only so many candidates: those with the lowest `estimate` from the plan without the load.
    **options
        As for `carbonplan.sweep`, but `bound_time` is half a second unless given.
    """
    tables, options = Tables(n), checked({"bound_time": BOUND_SECONDS} | options)
    candidates = _candidates(tables, buses)
    hydrogen = bool(carriers.carries_hydrogen(tables)[tables.buses.get_indexer(candidates)].all())
    new = NewLoad.of(
        tables, load, profile, shift_max_pu, cap=cap, budget=budget, clean_share=clean_share, hydrogen=hydrogen
    )
    if top is not None and (not isinstance(top, Integral) or top < 1):
        raise InputError(f"top must be a whole number of 1 or more, not {top!r}")
    screens = top is not None and top < len(candidates)
    sample = _Sited(options, load=new, bus=candidates[0])
    with Batch(n, sample, folder, workers, scheduler, progress, 1 + len(candidates[:top])) as batch:
        (base,) = batch.run([_Sited(options, load=new if screens else None, screens=screens)])
        estimates = dict(zip(tables.buses, base.get("estimates", ()), strict=False))
        if screens and not estimates:
            raise InputError(f"the buses cannot be screened without a plan for the network as it is: {base['message']}")
        chosen = sorted(candidates, key=estimates.__getitem__)[:top] if screens else candidates
        jobs = [_Sited(options, load=new, bus=bus) for bus in chosen]
        records = batch.run([_after(job, [base]) for job in jobs])
        base, records = _exchange(
            batch, _Sited(options), base, jobs, records, tables.steps * len(tables.buses) <= _SMALL
        )

    rows = [
        {
            "rank": None,
            "bus": bus,
            **_added(record, base),
            **row_of(record),
            **_doubts(record),
            "estimate": estimates.get(bus),
        }
        for bus, record in zip(chosen, records, strict=True)
    ]
    table = _ranked(rows)
    if clean_share is not None:
        scores = {bus: record.get("clean_share") for bus, record in zip(chosen, records, strict=True)}
        table["clean_share"] = table["bus"].map(scores).astype(float)
    return table


def _candidates(tables: Tables, buses: Iterable[str] | None) -> list[str]:
    if buses is None:
        candidates = list(tables.buses[carriers.commodities(tables) == "electricity"])
    else:
        find = Names("bus", tables.buses)
        candidates = list(dict.fromkeys(find(str(bus)) for bus in ([buses] if isinstance(buses, str) else buses)))
    if not candidates:
        raise InputError("there is no candidate bus for the new load")
    return candidates


def _after(job: _Sited, records: list[Record], again: bool = False) -> _Sited:
    planned = [record for record in records if record.get("plan") is not None]
    starts = tuple(record["plan"] for record in planned)
    return replace(job, again=again, after=tuple(record["objective"] for record in planned), starts=starts)


def _exchange(
    batch: Batch, plain: _Sited, base: Record, jobs: list[_Sited], records: list[Record], small: bool
) -> tuple[Record, list[Record]]:
    """Try the best sites' plans for the base, and then the base's and each other's for the sites."""
    best = sorted((record for record in records if record.get("plan")), key=lambda record: record["objective"])
    if not best or all(record["status"] in ("optimal", "infeasible") for record in (base, *records)):
        return base, records
    before = base["objective"]
    if base["status"] not in ("optimal", "infeasible"):
        base = _better(base, *batch.run([_after(plain, best[:_FOR_THE_BASE], again=True)]))
    gained = base["objective"] is not None and (
        before is None or base["objective"] < before - _NOTABLE_GAIN * abs(before)
    )
    retries = {}
    for at, (job, record) in enumerate(zip(jobs, records, strict=True)):
        starts = [base] * gained + [other for other in best if other is not record][: _FOR_A_SITE * small]
        if starts and record["status"] in ("feasible", "no_solution") and not _far_off(job, record):
            retries[at] = _after(job, starts, again=True)
    retried = dict(zip(retries, batch.run(list(retries.values())), strict=True))
    return base, [_better(record, retried[at]) if at in retried else record for at, record in enumerate(records)]


def _far_off(job: _Sited, record: Record) -> bool:
    """Whether the search ended so far above the load's cap that another site's plan will be no help."""
    return job.load is not None and record.get("lowest_intensity", -math.inf) > job.load.cap + _FAR * abs(job.load.cap)


def _better(first: Record, second: Record) -> Record:
    """The cheaper plan of two runs of one problem, with the first's bound and the starts and seconds of both."""
    if second["objective"] is None:
        return first
    seconds = sum(record["seconds"]["total"] for record in (first, second) if record["seconds"])
    both = {"starts": [*first.get("starts", ()), *second["starts"]], "seconds": {"total": seconds}}
    if first["objective"] is not None and first["objective"] <= second["objective"]:
        return first | both
    bounds = [record["lower_bound"] for record in (first, second) if record["lower_bound"] is not None]
    bound = min(max(bounds), second["objective"]) if bounds else None
    message = "Every hard limit holds under exact tracing. The plan was reached from that of another run."
    return second | both | {"lower_bound": bound, "gap": relative_gap(second["objective"], bound), "message": message}


def _doubts(record: Record) -> Record:
    starts = record.get("starts") or []
    return {
        "spread": max(starts) - min(starts) if len(starts) > 1 else 0.0 if record["status"] == "optimal" else None,
        "lowest_intensity": record.get("lowest_intensity") if record["objective"] is None else None,
        "proved_out_of_reach": record["status"] == "infeasible",
    }


def _ranked(rows: list[Record]) -> pd.DataFrame:
    rows.sort(key=lambda row: math.inf if row["objective"] is None else row["objective"])
    for rank, row in enumerate(rows):
        floor = -math.inf if row["lower_bound"] is None else row["lower_bound"]
        fits = row["objective"] is not None
        # Within the solver's tolerance, even two proved optima cannot be told apart.
        close = [other["bus"] for other in rows[:rank] if fits and other["objective"] >= floor - 1e-6 * abs(floor)]
        row |= {"rank": rank + 1 if fits else None, "too_close_to": "; ".join(close)}
    later = ["spread", "lowest_intensity", "proved_out_of_reach", "estimate", "unserved"]
    table = table_of(rows).astype({"rank": "Int64"})
    return table[[*table.columns.drop(later), *later]]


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
