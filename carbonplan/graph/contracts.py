"""Matching: the share of a project's demand that its own clean plants and storage cover, wherever they stand."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from carbonplan.arrays import Array, anywhere
from carbonplan.errors import InputError, listing
from carbonplan.graph.build import STORAGE
from carbonplan.graph.clean import clean_part
from carbonplan.graph.limits import refuse
from carbonplan.graph.mixing import Readings
from carbonplan.graph.ports import ports_of
from carbonplan.graph.projects import NOBODY, Projects, injections, is_electric, read_projects
from carbonplan.graph.rules import MATCHED_SHARE
from carbonplan.graph.spans import first_steps, has_dates, over_spans, span_names
from carbonplan.graph.storage import chain_of
from carbonplan.graph.tables import Tables


@dataclass(frozen=True)
class Contracts:
    """For each project: the least share that is to be matched, over (step, project), and the span of its matching.

    The `target` is NaN without one. `first` is the step with which each step's span begins. The `penalty` for a MWh
    short is over (period of a scenario, project), and infinite for a hard target.
    """

    tables: Tables
    projects: Projects
    target: Array
    spans: Array
    first: Array
    penalty: Array

    @property
    def is_set(self) -> Array:
        """Which projects have a target."""
        return anywhere(~np.isnan(self.target))

    def supply(self, read: Readings) -> Any:
        """Over (step, project): MW from clean plants, and from storage less what that takes. It may be negative."""
        tables, owners, electric = self.tables, self.projects.owners, is_electric(self.tables)
        shares = {"Generator": clean_part(tables), "Link": 1.0 * _serves_storage(tables, owners)}
        powers = [
            (power * shares.get(component, 1.0), np.where(electric[bus], owners[component], NOBODY))
            for component in ("Generator", *STORAGE, "Link")
            for bus, power in injections(tables, read, component)
        ]
        for component in (each for each in STORAGE if len(tables.names(each))):  # an opening charge with carbon
            is_bought = chain_of(tables, component).opens & (tables.values(component, "co2_intensity_initial") > 0)
            per_hour = is_bought / tables.hours("stores").clip(min=1e-9)[:, None]
            powers.append((read(component, "opening") * -per_hour, owners[component]))
        return self.projects.summed([(read("Load", "p") * 0.0, owners["Load"]), *powers])

    def matched(self, read: Readings) -> tuple[Array, Array, Array]:
        """MWh over (period of a scenario, project): what is matched, what is to be, and what is consumed."""
        tables, hours = self.tables, self.tables.hours("generators")[:, None]
        demand = self.projects.demand(tables, read) * hours
        covered = np.minimum(*(over_spans(each, self.first) for each in (self.supply(read) * hours, demand)))
        covered, wanted, taken = (
            np.add.reduceat(each, tables.horizon_starts)
            for each in (covered, np.nan_to_num(self.target) * demand, demand)
        )
        return covered, wanted, taken


def read_contracts(tables: Tables) -> Contracts:
    """Collect the matched shares, refusing those that make no sense."""
    projects, rule = read_projects(tables), MATCHED_SHARE
    count = len(projects.names)
    target, spans, bus = np.full((tables.steps, count), np.nan), np.full(count, rule.span, object), np.zeros(count, int)
    penalty = np.full((len(tables.horizon_starts), count), -np.inf)
    for component in rule.components:
        share, own = tables.values(component, rule.attribute), span_names(tables, component, rule.averaging, rule.span)
        given, owner = anywhere(~np.isnan(share)), projects.owners[component]
        refuse(tables, component, (share < 0) | (share > 1), f"{rule.attribute} must be between 0 and 1")
        refuse(tables, component, given & (owner == NOBODY), f"a {rule.attribute} needs a project, to count its plants")
        undated = given & (own == "month") & (not has_dates(tables))
        refuse(tables, component, undated, f"{rule.averaging} is 'month', but the snapshots have no dates")
        price = tables.values(component, rule.penalty, np.inf)[tables.horizon_starts]
        refuse(tables, component, price < 0, f"{rule.penalty} is negative")
        np.maximum.at(penalty.T, owner[given], price.T[given])
        for at in np.flatnonzero(given):
            known = target[:, owner[at]]
            if not np.isnan(known).all() and (
                spans[owner[at]] != own[at] or not np.allclose(known, share[:, at], equal_nan=True)
            ):
                raise InputError(
                    f"the project {listing(projects.names[[owner[at]]])} has one pool of plants, so its consumers need "
                    f"one {rule.attribute} and {rule.averaging}. {component} {tables.names(component)[at]!r} differs"
                )
            target[:, owner[at]], spans[owner[at]] = share[:, at], own[at]
            bus[owner[at]] = tables.bus_of(component, "bus" if component == "Load" else "bus0")[at]
    first = first_steps(tables, spans, bus) if count else np.zeros(target.shape, int)
    return Contracts(tables, projects, target, spans, first, penalty)


def _serves_storage(tables: Tables, owners: dict[str, Array]) -> Array:
    """Which links charge or discharge a project's store, at a bus that has nothing else."""
    electric, size = is_electric(tables), len(tables.buses) + 1
    ends = np.array([port.bus for port in ports_of(tables, "Link")])
    alone = np.isin(np.arange(size), tables.bus_of("Store")[owners["Store"] != NOBODY]) & ~electric
    for component in ("Generator", "Load", "StorageUnit"):
        alone[tables.bus_of(component)] = False
    joins_electricity = ((~electric[ends] & (ends >= 0)).sum(axis=0) == 1) & anywhere(electric[ends])
    alone[ends[:, ~joins_electricity | (owners["Link"] == NOBODY)]] = False
    return anywhere(alone[ends])
