"""What the limits bought: a plan beside plain OPF."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from carbonplan.accounting.flow import CarbonFlow
from carbonplan.arrays import Array, anywhere, ratio, sum_at
from carbonplan.formulation.build import Formulation
from carbonplan.formulation.flows import parts_of
from carbonplan.graph.build import CAPACITY
from carbonplan.search.points import Judge
from carbonplan.search.prices import Prices
from carbonplan.tolerances import CAP_TOLERANCE

# Share of plain OPF's tonnes under which a difference is rounding.
_NOTHING = 1e-6


@dataclass(frozen=True, repr=False)
class Effect:
    """A plan beside plain OPF, which is the same network and carbon price without limits.

    Attributes
    ----------
    uncapped_emissions, avoided
        Tonnes that plain OPF generates, and how many fewer the plan does.
    cost_per_tonne
        The added cost over the tonnes avoided, each period's weighted as its costs are; None if none are avoided.
    limits
        Each cap and budget that binds: in how many `snapshots`, and its mean and highest `price` for a tonne.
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
    formulation: Formulation, judge: Judge, flow: CarbonFlow, plan: Array, plain: Array, added: float, prices: Prices
) -> Effect:
    problem, dispatch, tables = formulation.problem, formulation.dispatch, formulation.dispatch.tables
    names, terms = tables.names("Load"), problem.arcs.load_terms(len(tables.names("Load")))
    traced, parts = [judge.traced(x) for x in (plan, plain)], [parts_of(problem.flows.at(x)) for x in (plan, plain)]
    weight = tables.energy_weight[terms.row // max(len(names), 1)]
    own, before = (
        sum_at(terms.row % max(len(names), 1), terms.values(intensity, part) * weight, len(names))
        for (intensity, _), part in zip(traced, parts, strict=True)
    )
    limited = np.isfinite(problem.cap)
    limited[problem.allowances.terms.node[problem.allowances.terms.node >= 0]] = True
    bus = tables.bus_of("Load")
    loads = {
        "name": names,
        "bus": tables.buses[bus],
        "limited": anywhere(formulation.wiring.graph.by_bus(limited))[bus],
    }
    loads |= {"tonnes": own, "uncapped_tonnes": before, "change": own - before}

    emitted, uncapped = (float(formulation.tonnes @ part) for part in parts)
    avoided = uncapped - emitted if abs(uncapped - emitted) > _NOTHING * abs(uncapped) else 0.0
    arcs = problem.arcs[problem.arcs.emits]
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
        _binding(formulation, flow, *traced[0], parts[0], prices),
        pd.DataFrame(loads),
        pd.Series(np.concatenate(capacities).round(6) + 0.0, name="uncapped_capacity"),
    )


def _binding(
    formulation: Formulation, flow: CarbonFlow, intensity: Array, throughput: Array, parts: Array, prices: Prices
) -> pd.DataFrame:
    """A cap's price is what it would save to let one more tonne into its bus."""
    problem, tables, by_bus = formulation.problem, formulation.dispatch.tables, formulation.wiring.graph.by_bus
    soft = formulation.soft_caps
    binds = flow._by_bus >= np.minimum(by_bus(problem.cap), flow._limits.cap) - CAP_TOLERANCE
    hours = (tables.discount * tables.hours("generators"))[:, None]
    saving = ratio(by_bus(prices.caps), by_bus(throughput)) + np.append(prices.allowances, 0.0)[soft]
    price = pd.DataFrame(np.where(binds, ratio(saving, hours), np.nan))
    columns = {
        "snapshots": binds.sum(axis=0),
        "price": price.mean().to_numpy(),
        "highest_price": price.max().to_numpy(),
    }
    blocks = [pd.DataFrame({"limit": "cap", "component": "Bus", "name": tables.buses, **columns})]
    allowances, lengths = problem.allowances, np.bincount(tables.horizon)[:, None]
    spare = allowances.limit - allowances.used(intensity, parts)
    spent = np.append(spare < 1e-5 * allowances.size(intensity, parts), False)
    for budgets in formulation.budget_rows:
        each = np.append(prices.allowances, np.nan)[budgets.row] / tables.discount[tables.horizon_starts, None]
        price = pd.DataFrame(np.where(spent[budgets.row], each, np.nan))
        columns = {"price": price.mean().to_numpy(), "highest_price": price.max().to_numpy()}
        own = {"limit": "budget", "component": budgets.component, "name": tables.names(budgets.component)}
        blocks.append(pd.DataFrame({**own, "snapshots": (spent[budgets.row] * lengths).sum(axis=0), **columns}))
    return pd.concat(blocks).query("snapshots > 0").sort_values("price", ascending=False, ignore_index=True)
