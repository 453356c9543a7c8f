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
from carbonplan.accounting.tracing import Traced
from carbonplan.errors import InputError
from carbonplan.graph import carriers
from carbonplan.graph.tables import Tables
from carbonplan.io.names import Names
from carbonplan.planning.solving import Warm
from carbonplan.routes.options import SITE_BOUND_TIME, Options
from carbonplan.studies.batch import Batch, Folder, Job, OnRun, checked
from carbonplan.studies.runs import Row, StudyRun, table_of
from carbonplan.studies.screening import NewLoad

if TYPE_CHECKING:
    from pypsa import Network

# MW or MWh by which a capacity must differ from the one without the new load to be listed.
_NOTABLE_CAPACITY = 0.05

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

    def solve(self, n: Network) -> StudyRun:
        name = self.change(n)
        quick = {"bound_time": 0, "method": "auto"} if self.again and self.starts else {}
        finished = self.finished(n, self.options | quick, Warm(self.starts, not self.again, self.screens))
        result, measures = finished.result, dict[str, Any](starts=finished.from_starts)
        if self.screens and self.load is not None and finished.x is not None and result.flow is not None:
            estimates = self.load.estimates(finished.formulation, finished.x, result.flow)
            measures["estimates"] = estimates.clip(max=1e300).tolist()
        if name is not None and self.load is not None and (flow := result.flow or finished.closest) is not None:
            measures |= _measures(flow, self.load, name, result.has_plan)
        variables = None if finished.x is None else finished.formulation.dispatch.by_name(finished.x)
        return replace(StudyRun.of(result, **measures), variables=variables)


def _measures(flow: CarbonFlow, load: NewLoad, name: str, has_plan: bool) -> dict[str, float]:
    """The figures of the new load, under a plan or else under the closest dispatch."""
    tables = flow.accounts.tables
    at = tables.names("Load").get_loc(name)

    def totals(traced: Traced) -> tuple[float, float]:
        """What comes with the load's energy in all, and for each MWh."""
        energy, carried = (float(tables.energy_weight @ each[:, at]) for each in consumption(traced))
        return carried, carried / (energy or math.nan)

    tonnes, mean = totals(flow.accounts.traced)
    found = {} if np.isnan(load.clean_share) else {"clean_share": 1 - totals(flow.accounts.unclean)[1]}
    if has_plan:
        return found | {"footprint": tonnes, "intensity": mean}
    worst = np.fmax.reduce(flow.accounts.intensity[:, tables.bus_of("Load")[at]])
    return found | {"lowest_intensity": mean if np.isnan(load.cap) else float(worst)}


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
    tables, options = Tables(n), checked({"bound_time": SITE_BOUND_TIME} | options)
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
        estimates = dict(zip(tables.buses, base.measures.get("estimates", ()), strict=False))
        if screens and not estimates:
            raise InputError(f"the buses cannot be screened without a plan for the network as it is: {base.message}")
        chosen = sorted(candidates, key=estimates.__getitem__)[:top] if screens else candidates
        jobs = [_Sited(options, load=new, bus=bus) for bus in chosen]
        runs = batch.run([_after(job, [base]) for job in jobs])
        base, runs = _exchange(batch, _Sited(options), base, jobs, runs, tables.steps * len(tables.buses) <= _SMALL)
    table = _ranked(dict(zip(chosen, runs, strict=True)), base, estimates)
    return table.drop(columns="clean_share") if clean_share is None else table


def _candidates(tables: Tables, buses: Iterable[str] | None) -> list[str]:
    if buses is None:
        candidates = list(tables.buses[carriers.commodities(tables) == "electricity"])
    else:
        find = Names("bus", tables.buses)
        candidates = list(dict.fromkeys(find(str(bus)) for bus in ([buses] if isinstance(buses, str) else buses)))
    if not candidates:
        raise InputError("there is no candidate bus for the new load")
    return candidates


def _after(job: _Sited, runs: list[StudyRun], again: bool = False) -> _Sited:
    planned = [run for run in runs if run.variables is not None]
    starts = tuple(run.variables for run in planned)
    return replace(job, again=again, after=tuple(run.cost for run in planned), starts=starts)


def _exchange(
    batch: Batch, plain: _Sited, base: StudyRun, jobs: list[_Sited], runs: list[StudyRun], small: bool
) -> tuple[StudyRun, list[StudyRun]]:
    """Try the best sites' plans for the base, and then the base's and each other's for the sites."""
    best = sorted((run for run in runs if run.variables), key=lambda run: run.cost)
    if not best or all(run.status in ("optimal", "infeasible") for run in (base, *runs)):
        return base, runs
    before, gap = base.cost, plain.options.get("gap", Options.gap)
    if base.status not in ("optimal", "infeasible"):
        base = _joined(base, batch.run([_after(plain, best[:_FOR_THE_BASE], again=True)])[0], gap)
    gained = base.cost + _NOTABLE_GAIN * abs(base.cost) < before
    retries = {}
    for at, (job, run) in enumerate(zip(jobs, runs, strict=True)):
        starts = [base] * gained + [other for other in best if other is not run][: _FOR_A_SITE * small]
        if starts and run.status in ("feasible", "no_solution") and not _far_off(job, run):
            retries[at] = _after(job, starts, again=True)
    retried = dict(zip(retries, batch.run(list(retries.values())), strict=True))
    return base, [_joined(run, retried[at], gap) if at in retried else run for at, run in enumerate(runs)]


def _far_off(job: _Sited, run: StudyRun) -> bool:
    """Whether the search ended so far above the load's cap that another site's plan will be no help."""
    lowest = run.measures.get("lowest_intensity")
    return job.load is not None and lowest is not None and lowest > job.load.cap + _FAR * abs(job.load.cap)


def _joined(first: StudyRun, second: StudyRun, gap: float) -> StudyRun:
    """The cheaper plan and the higher bound of two runs of one problem, with the starts and seconds of both."""
    if second.objective is None:
        return first
    joined = first.with_plan_of(second, gap).with_bound_of(second, gap)
    starts = [*first.measures.get("starts", ()), *second.measures["starts"]]
    return replace(joined, seconds=first.seconds + second.seconds, measures=joined.measures | {"starts": starts})


def _ranked(runs: dict[str, StudyRun], base: StudyRun, estimates: dict[str, float]) -> pd.DataFrame:
    """The table of the sites' `runs`, the cheapest first."""
    ordered, rows = sorted(runs, key=lambda bus: runs[bus].cost), []
    for rank, bus in enumerate(ordered):
        run = runs[bus]
        fits, starts = run.objective is not None, run.measures.get("starts", [])
        floor = -math.inf if run.lower_bound is None else run.lower_bound
        # Within the solver's tolerance, even two proved optima cannot be told apart.
        close = [other for other in ordered[:rank] if fits and runs[other].cost >= floor - 1e-6 * abs(floor)]
        rows.append(
            {
                "rank": rank + 1 if fits else None,
                "bus": bus,
                **_added(run, base),
                **{
                    name: run.measures.get(name)
                    for name in ("footprint", "intensity", "clean_share", "lowest_intensity")
                },
                "spread": max(starts) - min(starts) if len(starts) > 1 else 0.0 if run.status == "optimal" else None,
                "too_close_to": "; ".join(close),
                "proved_out_of_reach": run.status == "infeasible",
                "estimate": estimates.get(bus),
                **run.row(),
            }
        )
    return table_of(rows).astype({"rank": "Int64"})


def _added(run: StudyRun, base: StudyRun) -> Row:
    """How a run with the new load differs from the `base` without it."""
    added: Row = {"added_cost": None, "emissions_change": None}
    if run.objective is not None and base.objective is not None:
        added["added_cost"] = run.objective - base.objective
        added["emissions_change"] = (run.emissions["generation"] or 0.0) - (base.emissions["generation"] or 0.0)
    before = {(asset["component"], asset["name"]): asset["capacity"] for asset in base.built}
    changes = [(asset, asset["capacity"] - before.get((asset["component"], asset["name"]), 0.0)) for asset in run.built]
    listed = [
        f"{asset['name']} {change:+,.1f} {asset['unit']}"
        for asset, change in changes
        if abs(change) > _NOTABLE_CAPACITY
    ]
    return added | {"built": "; ".join(listed)}
