"""`site`: where should a new load with a carbon limit go?"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Integral
from pathlib import Path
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
from carbonplan.io.netcdf import write_netcdf
from carbonplan.io.output import staged
from carbonplan.planning.solving import Warm
from carbonplan.pypsa_support import private_copy, quiet_pypsa
from carbonplan.results.writing import clear_results
from carbonplan.routes.options import SITE_BOUND_TIME, Options
from carbonplan.studies.batch import Batch, Folder, Job, OnRun, checked, fingerprint
from carbonplan.studies.campus import Campus, checked_span
from carbonplan.studies.campuses import Connected, rank_campuses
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

# Buses times snapshots up to which the sites try each other's plans even if it has not, and each campus is solved.
_SMALL = 5000

_SIZES = ("load", "profile", "shift_max_pu")
OF_A_CAMPUS = ("candidates", "connection", "export", "efficiency", "matched_share", "matching")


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
    averaging: str | None = None,
    candidates: Any = None,
    connection: float | None = None,
    export: float | None = None,
    efficiency: float | str | None = None,
    matched_share: float | str | None = None,
    matching: str | None = None,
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
    averaging
        The span over which the cap holds as a mean: ``"snapshot"`` (the default), ``"day"``, ``"month"`` or ``"year"``.
    candidates
        Plants and storage that it may build at its site: a DataFrame or the path of a table, in PyPSA's columns.
        `like` names the carrier whose nearest generator gives a plant its weather. With this or any of the next five,
        or with ``grid="market"``, the load is a *campus*: a project with a bus of its own. Sites are then ranked by its
        `cost_per_mwh`, and each row has the figures of `Result.projects`.
    connection, export
        The MW that a campus may import (default: its load), and export (default: none).
    efficiency
        Makes it an electrolyser, whose cap and `intensity` are those of the hydrogen. The table has the `cost_per_kg`.
    matched_share, matching
        The least share of its energy that its own clean plants cover, and the span within which they do.
    top
        Solve only so many buses: those with the lowest `estimate` from the plan without the load. For a campus on a
        large network the default is 1, and the other rows are estimates.
    folder
        As for `carbonplan.sweep`. The network with the load at the best site is saved there too, under the path in the
        table's ``attrs["network"]``.
    **options
        As for `carbonplan.sweep`, but `bound_time` is half a second unless given.
    """
    of_load = {"profile": profile, "shift_max_pu": shift_max_pu, "budget": budget, "clean_share": clean_share}
    of_campus = {"candidates": candidates, "connection": connection, "export": export, "efficiency": efficiency}
    of_campus |= {"matched_share": matched_share, "matching": matching}
    study = SitingStudy(n, buses, options, load=load, cap=cap, averaging=averaging, **of_load, **of_campus)
    table = study.ranked(top, folder, workers, scheduler, progress)
    if folder is not None and (best := study.at_best_site(table)) is not None:
        # It is named after its contents, so that no file is ever replaced.
        table.attrs["network"] = str(file := Path(folder, f"site-{fingerprint(best)[:8]}.nc"))
        if not file.exists():
            with staged(file.parent) as scratch:
                write_netcdf(best, scratch / file.name, options.get("storage", Options.storage))
    return table


class SitingStudy:
    """A new load or a campus, from the arguments of `site`, and the `jobs` that put it at each bus."""

    def __init__(self, n: Network, buses: Iterable[str] | None, options: dict[str, Any], **given: Any) -> None:
        self.n, self.tables, self.options = n, Tables(n), checked({"bound_time": SITE_BOUND_TIME} | options)
        tables, places = self.tables, _candidates(self.tables, buses)
        if all(given[limit] is None for limit in ("cap", "budget", "clean_share", "matched_share")):
            raise InputError("the new load needs a cap or a budget, or a clean share or a matched share")
        if given["cap"] is None and given["averaging"] is not None:
            raise InputError("averaging is the span of a cap; give that too")
        hydrogen = (
            given["efficiency"] is not None or carriers.carries_hydrogen(tables)[tables.buses.get_indexer(places)].all()
        )
        sizes, limits = (
            (given[each] for each in _SIZES),
            {each: given[each] for each in ("cap", "budget", "clean_share")},
        )
        self.load = NewLoad.of(tables, *sizes, **limits, hydrogen=bool(hydrogen))
        self.load = replace(self.load, averaging=checked_span(tables, "averaging", given["averaging"] or "snapshot"))
        self.campus = None
        if options.get("grid") == "market" or any(given[each] is not None for each in OF_A_CAMPUS):
            self.campus = Campus.of(n, self.load, **{each: given[each] for each in OF_A_CAMPUS})
        self.places = places

    def job(self, bus: str) -> Job:
        return (
            _Sited(self.options, self.load, bus) if self.campus is None else Connected(self.options, self.campus, bus)
        )

    def ranked(
        self, top: int | None, folder: Folder, workers: int | None, scheduler: str | None, progress: OnRun
    ) -> pd.DataFrame:
        if top is not None and (not isinstance(top, Integral) or top < 1):
            raise InputError(f"top must be a whole number of 1 or more, not {top!r}")
        places, is_small = self.places, self.tables.steps * len(self.tables.buses) <= _SMALL
        top = top or (len(places) if is_small or self.campus is None else 1)
        runs = 1 + len(places[:top]) + len(places) * (self.campus is not None)
        with Batch(self.n, self.job(places[0]), folder, workers, scheduler, progress, runs) as batch:
            if self.campus is None:
                return self._rank_loads(batch, top, is_small)
            return rank_campuses(batch, self.tables, [Connected(self.options, self.campus, bus) for bus in places], top)

    def at_best_site(self, table: pd.DataFrame) -> Network | None:
        """The network with the load at the first site of a `table`, not yet solved; None if that has no plan."""
        if pd.isna(table["objective"].iloc[0]):
            return None
        with quiet_pypsa():
            clear_results(best := private_copy(self.n))
            self.job(table["bus"].iloc[0]).change(best)
        return best

    def _rank_loads(self, batch: Batch, top: int, is_small: bool) -> pd.DataFrame:
        options, new, screens = self.options, self.load, top < len(self.places)
        (base,) = batch.run([_Sited(options, load=new if screens else None, screens=screens)])
        estimates = dict(zip(self.tables.buses, base.measures.get("estimates", ()), strict=False))
        if screens and not estimates:
            raise InputError(f"the buses cannot be screened without a plan for the network as it is: {base.message}")
        chosen = sorted(self.places, key=estimates.__getitem__)[:top] if screens else self.places
        jobs = [_Sited(options, load=new, bus=bus) for bus in chosen]
        base, runs = _exchange(
            batch, _Sited(options), base, jobs, batch.run([_after(job, [base]) for job in jobs]), is_small
        )
        table = _ranked(dict(zip(chosen, runs, strict=True)), base, estimates)
        return table.drop(columns="clean_share") if np.isnan(new.clean_share) else table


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
    before = {(asset["component"], asset["name"]): asset["capacity"] for asset in base.built}
    changes = [(asset, asset["capacity"] - before.get((asset["component"], asset["name"]), 0.0)) for asset in run.built]
    listed = [
        f"{asset['name']} {change:+,.1f} {asset['unit']}"
        for asset, change in changes
        if abs(change) > _NOTABLE_CAPACITY
    ]
    return run.beyond(base) | {"built": "; ".join(listed)}
