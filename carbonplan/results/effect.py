"""What the limits bought: a plan beside plain OPF."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array, anywhere, ratio, sum_at
from carbonplan.formulation.build import Formulation
from carbonplan.formulation.equations import Placed
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.matching import MATCHED_SHARE_ROWS
from carbonplan.graph.build import CAPACITY
from carbonplan.graph.contracts import read_contracts
from carbonplan.graph.projects import read_projects
from carbonplan.graph.rules import MATCHED_SHARE, Rule
from carbonplan.graph.solved import Results
from carbonplan.graph.tables import Tables
from carbonplan.graph.zones import buses_in
from carbonplan.search.points import Evaluator
from carbonplan.search.prices import Prices
from carbonplan.tolerances import CAP_TOLERANCE, USED_UP

# Share of plain OPF's tonnes under which a difference is rounding.
_NOTHING = 1e-6
# By how much a limit is loosened for its `saving`: t/MWh of a cap, points of a share, or this share of a total.
_LOOSER = 0.01
_COLUMNS = ("limit", "component", "name", "snapshots", "price", "highest_price", "allowed", "unit", "loosest", "saving")


@dataclass(frozen=True, repr=False)
class Effect:
    """A plan beside plain OPF, which is the same network and carbon price without limits.

    Attributes
    ----------
    uncapped_emissions
        Tonnes that plain OPF generates.
    avoided
        How many fewer the plan does.
    cost_per_tonne
        The added cost over the tonnes avoided, each period's weighted as its costs are; None if none are avoided.
    limits
        Each limit that binds, in each `period` and `scenario`: in how many `snapshots`, and its mean and highest
        `price` for a tonne or, for a share, for a MWh. Where it binds its value is from `allowed` to `loosest`, in its
        `unit`. They are ordered by `saving`: what 0.01 t/MWh, one point or 1 % more room would save at those prices.
    loads
        Each load's `tonnes` under the plan, its `uncapped_tonnes`, the `change`, and whether it is `limited`.
        A rise is carbon that the limits have only moved.
    uncapped_capacity
        What plain OPF builds, for each row of the result's `built`.
    """

    uncapped_emissions: float
    avoided: float
    cost_per_tonne: float | None
    limits: pd.DataFrame
    loads: pd.DataFrame
    uncapped_capacity: pd.Series

    @property
    def now_paying(self) -> pd.DataFrame:
        """The loads that are billed more than under plain OPF, the largest rise first."""
        risen = self.loads[self.loads["change"] > 100 * _NOTHING * abs(self.uncapped_emissions)]
        return risen.sort_values("change", ascending=False, ignore_index=True)

    def summary(self) -> dict[str, Any]:
        figures = {name: getattr(self, name) for name in ("uncapped_emissions", "avoided", "cost_per_tonne")}
        moved = self.now_paying.query("not limited")["change"].sum()
        return figures | {"moved_to_unlimited_loads": moved, "binding_limits": self.limits.head(100).to_dict("records")}

    def __repr__(self) -> str:
        return f"Effect(avoided={self.avoided!r}, cost_per_tonne={self.cost_per_tonne!r})"


def effect_of(
    formulation: Formulation,
    evaluator: Evaluator,
    flow: CarbonFlow,
    plan: Array,
    plain: Array,
    added: float,
    prices: Prices,
) -> Effect:
    problem, dispatch, tables = formulation.carbon, formulation.dispatch, formulation.dispatch.tables
    evaluator = evaluator if evaluator.problem is problem else Evaluator(problem)
    names, terms = tables.names("Load"), problem.arcs.load_terms(len(tables.names("Load")))
    traced, parts = [evaluator.traced(x) for x in (plan, plain)], [parts_of(problem.flows.at(x)) for x in (plan, plain)]
    weight = tables.energy_weight[terms.row // max(len(names), 1)]
    own, before = (
        sum_at(terms.row % max(len(names), 1), terms.values(intensity, part) * weight, len(names))
        for (intensity, _), part in zip(traced, parts, strict=True)
    )
    bus = tables.bus_of("Load")
    loads = {"name": names, "bus": tables.buses[bus], "limited": _limited(formulation)}
    loads |= {"tonnes": own, "uncapped_tonnes": before, "change": own - before}

    emitted, uncapped = (float(formulation.tonnes @ part) for part in parts)
    avoided = uncapped - emitted if abs(uncapped - emitted) > _NOTHING * abs(uncapped) else 0.0
    arcs = problem.arcs[problem.arcs.emits & (problem.arcs.head < formulation.wiring.graph.size)]
    rate = arcs.factor * arcs.received_scale * (parts[1] - parts[0])[arcs.received]
    weighted = float(rate @ (tables.discount * tables.hours("generators"))[arcs.step]) if tables.by_period else avoided
    values, capacities = dispatch.by_label(plain), []
    for component, capacity in CAPACITY.items():
        extendable = tables.values(component, f"{capacity}_extendable", 0.0)[0] != 0
        capacities.append(dispatch.decisions.capacity(component)[:1].at(values)[0, extendable])
    return Effect(
        uncapped,
        avoided,
        added / weighted if avoided > 0 and weighted > 0 else None,
        _binding(formulation, flow, traced[0][1], prices),
        pd.DataFrame(loads),
        pd.Series(np.concatenate(capacities).round(6) + 0.0, name="uncapped_capacity"),
    )


def _limited(formulation: Formulation) -> Array:
    """Which loads have a limit, or are at a bus or in a zone that has one, or whose mix is in a row of the user's."""
    problem, graph, tables = formulation.problem, formulation.wiring.graph, formulation.dispatch.tables
    terms, first_own = problem.allowances.terms, len(problem.allowances.limit) - len(formulation.own_labels)
    own = np.isfinite(problem.cap) & (formulation.setters == 0)
    own |= np.isin(np.arange(problem.nodes), terms.node[terms.row >= first_own])
    buses = anywhere(graph.by_bus(anywhere(own.reshape(-1, graph.size))))
    loads = np.zeros(len(tables.names("Load")), bool)
    projects = read_projects(tables)
    loads |= np.append(read_contracts(tables).is_set, False)[projects.consumers["Load"]]
    for limit in (placed.limit for placed in formulation.limits):
        applies = anywhere(limit.applies)
        if limit.component == "Load":
            loads |= applies
        elif limit.component == "Bus":
            buses |= applies
        elif limit.component == "GlobalConstraint":
            buses |= buses_in(tables, str(tables.static(limit.component, "zone")[applies.argmax()]), limit.component)
    return loads | buses[tables.bus_of("Load")]


def savings(formulation: Formulation, placed: Placed, prices: Prices) -> tuple[Array, Array]:
    """Over (step, asset): what a unit more would save where a limit is a node's cap, and where it is a span's row.

    Limits that put the same cap on a node share its price.
    """
    sets = placed.limit.allowed <= np.append(formulation.problem.cap, -np.inf)[placed.node]
    of_cap = np.append(ratio(prices.caps, formulation.setters), 0.0)[placed.node]
    return np.where(sets, of_cap, 0.0), np.append(prices.allowances, 0.0)[placed.row]


def _binding(formulation: Formulation, flow: CarbonFlow, throughput: Array, prices: Prices) -> pd.DataFrame:
    """A limit's price is what it would save to let one more tonne through, or one more MWh that is not clean."""
    tables, blocks = formulation.dispatch.tables, []
    for placed, standing in zip(formulation.limits, flow.accounts.compliance.standings, strict=True):
        limit, (of_cap, of_row) = placed.limit, savings(formulation, placed, prices)
        price = ratio(of_cap, throughput[placed.node % formulation.wiring.graph.size]) + of_row
        looser = _LOOSER * (1.0 if limit.rule.is_mean else abs(np.where(limit.applies, limit.allowed, 0.0)))
        binds = np.take_along_axis(standing.binds, limit.first, axis=0) & limit.applies
        figures = _Binding(
            binds,
            np.where(standing.binds, ratio(price, limit.discount * limit.in_tonnes(tables)), np.nan),
            np.where(standing.binds, (of_cap + of_row * standing.size) * looser, 0.0),
            np.where(binds, limit.allowed, np.nan),
        )
        blocks += figures.rows(tables, limit.rule, limit.component, tables.names(limit.component), limit.first)
    blocks += _matched(formulation, prices) if formulation.has_contracts else []
    if not blocks:
        return pd.DataFrame(columns=[*_COLUMNS, *tables.horizons])
    table = pd.concat(blocks).query("snapshots > 0")
    return table.sort_values(["saving", "price"], ascending=False, ignore_index=True)


@dataclass(frozen=True)
class _Binding:
    """Over (step, asset): where a limit binds, and its value there. A span's figures are at its first step."""

    binds: Array
    price: Array
    saving: Array
    allowed: Array

    def rows(self, tables: Tables, rule: Rule, component: str, names: pd.Index, first: Array) -> list[pd.DataFrame]:
        """A block of rows for each horizon. A span that covers several periods has no period."""
        horizon, blocks = tables.horizon[first], []
        for at, labels in tables.horizons.iterrows():
            own = horizon == at
            price, allowed = (pd.DataFrame(np.where(own, each, np.nan)) for each in (self.price, self.allowed))
            cells = [rule.name, component, names, (self.binds & own).sum(axis=0), price.mean(), price.max()]
            cells += [rule.stated(allowed.min().to_numpy()), rule.unit, rule.stated(allowed.max().to_numpy())]
            block = pd.DataFrame(
                dict(zip(_COLUMNS, [*cells, np.where(own, self.saving, 0.0).sum(axis=0)], strict=True))
            )
            block = block.assign(**labels.to_dict())
            if "period" in block:
                block["period"] = block["period"].astype("Int64").mask(anywhere(own & (tables.horizon != at)[:, None]))
            blocks.append(block)
        return blocks


def _matched(formulation: Formulation, prices: Prices) -> list[pd.DataFrame]:
    """The same for the matched shares. A price is for one more MWh that is not matched."""
    tables = formulation.dispatch.tables
    contracts, starts = read_contracts(tables), tables.horizon_starts
    covered, wanted, taken = (each[:, contracts.is_set] for each in contracts.matched(Results(tables)))
    binds = covered - wanted <= CAP_TOLERANCE * taken + USED_UP * (taken - wanted)
    duals = prices.rows[formulation.dispatch.rows_of(lambda name: name == MATCHED_SHARE_ROWS)].reshape(binds.shape)
    price, saving = np.full((tables.steps, binds.shape[1]), np.nan), np.zeros((tables.steps, binds.shape[1]))
    price[starts], saving[starts] = (
        np.where(binds, duals / tables.discount[starts, None], np.nan),
        duals * taken * _LOOSER,
    )
    binds, first = binds[tables.horizon], np.broadcast_to(starts[tables.horizon, None], price.shape)
    figures = _Binding(binds, price, saving, np.where(binds, 1 - contracts.target[:, contracts.is_set], np.nan))
    return figures.rows(tables, MATCHED_SHARE, "Project", contracts.projects.names[contracts.is_set], first)
