"""A plan's capacities in another network: matched, held, and with limits that may be missed at a price."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, anywhere
from carbonplan.errors import InputError, listing
from carbonplan.formulation.dispatch import ExtraFunctionality
from carbonplan.graph import carriers
from carbonplan.graph.attributes import ATTRIBUTES
from carbonplan.graph.build import CAPACITY
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.editing import set_static
from carbonplan.graph.limits import on_all_emissions
from carbonplan.graph.rules import ON_ASSETS, ZONE_TYPES
from carbonplan.graph.shedding import demand_of, sheds_load
from carbonplan.graph.tables import Tables

if TYPE_CHECKING:
    from pypsa import Network

_GLOBAL = "GlobalConstraint"
UNSERVED, OVER = "unserved by the plan", "Carbon-over-"
# The price of a tonne or MWh that misses a limit, in the dearest running cost; and that of unserved load, in that.
_MISSED, _UNSERVED = 100.0, 10.0


def hold_capacities(plan: Network, case: Network) -> None:
    """Give the `case` the capacities that the `plan` chose, and those of carbonplan's attributes that it lacks."""
    planned, own = Tables(plan), Tables(case)
    for component in (*CAPACITY, _GLOBAL):
        _check_match(planned, own, component)
    for component, attributes in ATTRIBUTES.items():
        for attribute in attributes:
            _take_over(planned, own, component, attribute)
    for component, capacity in CAPACITY.items():
        static, names = case.components[component].static, own.names(component)
        theirs = plan.components[component].static.iloc[planned.names(component).get_indexer(names)].set_axis(names)
        chosen = theirs[f"{capacity}_extendable"] | static[f"{capacity}_extendable"]
        sizes = [capacity, *(f"{capacity}_{each}" for each in ("min", "max", "extendable"))]
        for attribute in sizes:
            static[attribute] = theirs[attribute].where(chosen, static[attribute])
        built = theirs[f"{capacity}_opt"].clip(theirs[f"{capacity}_min"], theirs[f"{capacity}_max"])
        static[f"{capacity}_set"] = built.where(theirs[f"{capacity}_extendable"])


def _check_match(plan: Tables, case: Tables, component: str) -> None:
    ours, theirs = plan.names(component), case.names(component)
    if component == _GLOBAL:  # a case may have more, and other kinds than on carbon are its own affair
        ours = ours[on_all_emissions(plan) | np.isin(plan.static(component, "type"), list(ZONE_TYPES))]
        theirs = theirs.intersection(ours)
    for names, cause in (
        (ours.difference(theirs), "is in the plan only"),
        (theirs.difference(ours), "is not in the plan"),
    ):
        if len(names):
            raise InputError(f"{component} {listing(names)} {cause}")
    for port in ("bus", "bus0", "bus1") * (component != _GLOBAL):
        if (moved := plan.static(component, port)[ours.get_indexer(theirs)] != case.static(component, port)).any():
            raise InputError(f"{component} {listing(theirs[moved])} has another {port} than in the plan")


def _take_over(plan: Tables, case: Tables, component: str, attribute: str) -> None:
    assets, own = (each.network.components[component] for each in (plan, case))
    is_given = attribute in own.static and own.static[attribute].replace("", np.nan).notna().any()
    if is_given or case.series(component, attribute) is not None:
        return
    ours, theirs, series = plan.names(component), case.names(component), plan.series(component, attribute)
    static = assets.static.get(attribute, pd.Series(np.nan, ours)).iloc[: len(ours)].set_axis(ours).replace("", np.nan)
    given = static.notna().to_numpy() | (False if series is None else anywhere(~np.isnan(series)))
    if len(lacking := ours[given].difference(theirs)) and attribute in {rule.attribute for rule in ON_ASSETS}:
        raise InputError(f"{component} {listing(lacking)} has a {attribute}, and is in the plan only")
    if static.notna().any():
        own.static[attribute] = static.reindex(theirs)
    if series is not None:
        if plan.steps != case.steps:
            raise InputError(
                f"the plan's series {attribute} of {component} is for other snapshots. Give the case its own"
            )
        own.dynamic[attribute] = pd.DataFrame(series, case.snapshots, ours).reindex(columns=theirs)


@dataclass(frozen=True)
class Softening:
    """Makes every hard limit soft at a `penalty`, after any rows that the user's `hook` adds."""

    penalty: float
    hook: ExtraFunctionality | None

    @classmethod
    def of(cls, n: Network, penalty: float | None, hook: ExtraFunctionality | None) -> Softening:
        tables = Tables(n)
        costs = [tables.values(each, "marginal_cost", 0.0) for each in ("Link", "StorageUnit")]
        costs.append(tables.values("Generator", "marginal_cost", 0.0)[:, ~sheds_load(tables)])
        return cls(penalty or _MISSED * max(abs(each).max(initial=1.0) for each in costs), hook)

    def set_penalties(self, n: Network) -> None:
        tables = Tables(n)
        limits = [
            (each, rule.penalty, tables.values(each, rule.attribute)) for rule in ON_ASSETS for each in rule.components
        ]
        zones = np.where(np.isin(tables.static(_GLOBAL, "type"), list(ZONE_TYPES)), 0.0, np.nan)
        for component, attribute, value in (*limits, (_GLOBAL, "penalty", zones)):
            hard = anywhere(np.isfinite(value) & np.isinf(tables.values(component, attribute, np.inf)))
            set_static(n, component, attribute, dict.fromkeys(tables.names(component)[hard], self.penalty))

    def __call__(self, n: Network, snapshots: pd.Index) -> None:
        """PyPSA's limits on CO2 have no penalty, so their rows get a variable for the tonnes over."""
        if self.hook is not None:
            self.hook(n, snapshots)
        for name in (name for name in on_emissions(Tables(n)) if f"{_GLOBAL}-{name}" in n.model.constraints):
            over, row = n.model.add_variables(0, name=f"{OVER}{name}"), n.model.constraints[f"{_GLOBAL}-{name}"]
            left, most = row.lhs - over, row.rhs
            n.model.remove_constraints(row.name)
            n.model.add_constraints(left <= most, name=f"{_GLOBAL}-{name}")
            n.model.objective = n.model.objective.expression + self.penalty * over

    def allow_shedding(self, n: Network) -> None:
        """Let each bus leave its loads unserved, at a price above that of any limit."""
        tables = Tables(n)
        peak: Array = np.bincount(tables.bus_of("Load"), demand_of(tables).clip(min=0).max(axis=0), len(tables.buses))
        buses = tables.buses[(loaded := (peak > 0) & carries_energy(tables))]
        price = _UNSERVED * self.penalty * np.nanmax(carriers.generator_factors(tables), initial=1.0)
        n.add(
            "Generator",
            buses + f" {UNSERVED}",
            bus=buses,
            carrier=UNSERVED,
            p_nom=2 * peak[loaded],
            marginal_cost=price,
        )
        set_static(n, "Generator", "sheds_load", dict.fromkeys(buses + f" {UNSERVED}", 1.0))


def on_emissions(tables: Tables) -> pd.Index:
    """The names of PyPSA's upper limits on all CO2."""
    return tables.names(_GLOBAL)[on_all_emissions(tables) & (tables.static(_GLOBAL, "sense") == "<=")]
