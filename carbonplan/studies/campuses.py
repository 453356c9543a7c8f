"""Ranking sites for a campus: one baseline, the buyer's own problem at each site, and whole plans for the best."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.arrays import Array
from carbonplan.errors import InputError
from carbonplan.graph.editing import set_series, set_static
from carbonplan.graph.tables import Tables
from carbonplan.planning.solving import Warm
from carbonplan.results.result import Result
from carbonplan.studies.batch import Batch, Job
from carbonplan.studies.campus import Campus
from carbonplan.studies.runs import Row, StudyRun, table_of
from carbonplan.units import MWH_PER_KG_OF_HYDROGEN

if TYPE_CHECKING:
    from pypsa import Network

ESTIMATED = "estimated"
_ENERGIES = ("imported_mwh", "sold_mwh", "curtailed_mwh")
_FIGURES = ("cost_per_mwh", "premium_per_mwh", "built", "clean_share", "matched_share", "intensity", *_ENERGIES)
# The options that a buyer's own problem shares with the study.
_OWN_OPTIONS = ("storage", "carbon_price", "snapshots", "solver_name", "solver_options", "env", "time_limit", "gap")


@dataclass(frozen=True)
class _Baseline(Job):
    """The network as it is. Its `variables` are the price and the mix over (step, bus)."""

    def solve(self, n: Network) -> StudyRun:
        result = self.finished(n, self.options).result
        if result.flow is None:
            return StudyRun.of(result)
        accounts, tables = result.flow.accounts, Tables(n)
        unclean = accounts.widened(accounts.traced.graph.by_bus(accounts.unclean.visible()))
        intensity, price = tables.values("Bus", "co2_intensity"), tables.values("Bus", "marginal_price")
        price = np.nan_to_num(price) / tables.probability[:, None]
        # A bus that nothing reaches would get the dirtiest.
        mix = {
            "co2_factor": np.nan_to_num(intensity, nan=np.nanmax(intensity)),
            "clean_pu": 1 - np.nan_to_num(unclean, nan=1.0),
        }
        return replace(StudyRun.of(result), variables={"marginal_cost": price, **mix})


@dataclass(frozen=True)
class Connected(Job):
    """The whole network with the `campus` at `bus`."""

    campus: Campus | None = None
    bus: str = ""

    def change(self, n: Network) -> None:
        assert self.campus is not None
        self.campus.add_to(n, self.bus)

    def solve(self, n: Network) -> StudyRun:
        self.change(n)
        return self.measured(self.finished(n, self.options).result)

    def measured(self, result: Result) -> StudyRun:
        assert self.campus is not None
        if self.campus.name not in result.projects.index:
            return StudyRun.of(result)
        own = result.projects.loc[self.campus.name].to_dict()
        own["built"] = own["built"].replace(f"{self.campus.name} ", "")
        if (efficiency := self.campus.efficiency) is not None:
            # Its figures are per MWh of hydrogen, unless a matched share has them measured at the electrolyser.
            made = efficiency if np.isnan(self.campus.matched_share) else 1.0
            own |= {name: own[name] * made for name in ("cost_per_mwh", "premium_per_mwh", "intensity")}
            own["cost_per_kg"] = own["cost_per_mwh"] / efficiency * MWH_PER_KG_OF_HYDROGEN
            own["intensity"] /= efficiency
        return StudyRun.of(result, **own, grid_help=result.grid_help)


@dataclass(frozen=True)
class _Alone(Connected):
    """The campus by itself, at the baseline's prices and mix. A saved run is known by the baseline's cost."""

    baseline: float = 0.0
    market: dict[str, Array] = field(default_factory=dict, repr=False)

    def solve(self, n: Network) -> StudyRun:
        assert self.campus is not None
        options = {name: value for name, value in self.options.items() if name in _OWN_OPTIONS}
        own, price = _only_the_bus(n, self.bus), self.market["marginal_cost"]
        # It is larger than the connection, as at its own limit it would no longer set the price.
        own.add("Generator", "grid", bus=self.bus, carrier="bought", p_nom=2 * self.campus.connection + 1)
        charged = self.market["co2_factor"] * options.get("carbon_price", 0.0)  # the price has that already
        for attribute, values in (self.market | {"marginal_cost": price - charged}).items():
            set_series(own, "Generator", attribute, "grid", values)
        replace(self.campus, export=0.0).add_to(own, self.bus, Tables(n))
        if self.campus.export:
            selling = {"p_nom": self.campus.export, "p_min_pu": -1.0, "p_max_pu": 0.0}
            own.add("Generator", "sales", bus=self.campus.name, carrier="sold", **selling)
            set_static(own, "Generator", "co2_factor", {"sales": 0.0})
            set_series(own, "Generator", "marginal_cost", "sales", price)
        run = self.measured(
            self.finished(own, options | {"grid": "market", "bound_time": 0}, Warm(priced=False)).result
        )
        if run.objective is None:
            return StudyRun("no_solution", "At the prices and the mix of the grid as it is, no plan was found.")
        measures = run.measures | {"grid_help": None, "sold_mwh": None}
        return StudyRun(
            ESTIMATED,
            "From the buyer's own problem, at the prices and the mix of the grid as it is.",
            seconds=run.seconds,
            measures=measures,
        )


def _only_the_bus(n: Network, bus: str) -> Network:
    """A network with the times, the scenarios and the carriers of `n`, and one bus."""
    import pypsa

    own, tables = pypsa.Network(), Tables(n)
    own.set_snapshots(n.snapshots)
    own.snapshot_weightings = n.snapshot_weightings
    if n.has_periods:
        own.investment_period_weightings = n.investment_period_weightings
    own.add("Bus", bus)
    declared = n.components["Carrier"].static.filter(["co2_emissions", "clean"]).iloc[: len(tables.names("Carrier"))]
    own.add("Carrier", tables.names("Carrier"), **{name: column.to_numpy() for name, column in declared.items()})
    if tables.scenarios is not None:
        own.set_scenarios(n.scenario_weightings["weight"])
    return own


def rank_campuses(batch: Batch, tables: Tables, sites: list[Connected], top: int) -> pd.DataFrame:
    """The table of the `sites`. Those with the `top` estimates are solved with the whole network."""
    options = {name: value for name, value in sites[0].options.items() if name != "grid"}
    (base,) = batch.run([_Baseline(options)])
    if base.variables is None:
        raise InputError(f"the sites cannot be ranked without a plan for the network as it is: {base.message}")
    markets = [
        {name: table[:, tables.buses.get_loc(site.bus)] for name, table in base.variables.items()} for site in sites
    ]
    alone = [
        _Alone(options, site.campus, site.bus, base.cost, market) for site, market in zip(sites, markets, strict=True)
    ]
    runs = batch.run(alone)
    estimates = [run.measures.get("cost_per_mwh") for run in runs]
    waiting = sorted(range(len(sites)), key=lambda at: runs[at].measures.get("cost_per_mwh", np.inf))
    while top > 0 and waiting:
        chosen, waiting = waiting[:top], waiting[top:]
        for at, run in zip(chosen, batch.run([sites[at] for at in chosen]), strict=True):
            runs[at], top = run, top - (run.objective is not None or estimates[at] is None)
    rows = [_row(site, run, base, estimate) for site, run, estimate in zip(sites, runs, estimates, strict=True)]
    table = table_of(rows).assign(unsolved=lambda table: table["objective"].isna())
    table = table.sort_values(["unsolved", "cost_per_mwh"], kind="stable", ignore_index=True).drop(columns="unsolved")
    table.insert(0, "rank", pd.Series(table.index + 1, dtype="Int64").where(table["cost_per_mwh"].notna()))
    return table


def _row(site: Connected, run: StudyRun, base: StudyRun, estimate: Any) -> Row:
    assert site.campus is not None
    names = (*["cost_per_kg"] * (site.campus.efficiency is not None), *_FIGURES, "grid_help")
    figures = {name: run.measures.get(name) for name in names}
    return {"bus": site.bus, **figures, **run.beyond(base), "estimate": estimate, **run.row()}
