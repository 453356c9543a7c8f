"""The carbon limits, as bilinear terms over the arcs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from carbonplan.arrays import Array, renumber
from carbonplan.formulation.flows import Arcs, Terms
from carbonplan.formulation.problem import Allowances
from carbonplan.graph.limits import Limits
from carbonplan.graph.mixing import NOWHERE, MixingGraph


@dataclass(frozen=True)
class BudgetRows:
    """Which allowance is whose budget, over (horizon, asset); -1 where there is none."""

    component: str
    row: Array


class AllowanceBuilder:
    """Collects budgets, soft caps and other priced tonnes into one set of rows."""

    def __init__(self, graph: MixingGraph, arcs: Arcs) -> None:
        self._graph, self._loads = graph, arcs[arcs.load >= 0]
        self._terms, self._rows = [Terms.none()], [np.zeros((3, 0))]
        self.budget_rows: list[BudgetRows] = []

    def add_limits(self, limits: Limits) -> None:
        """Budgets, hard or soft (eq. capne, cap:node and cap:relax), and soft caps."""
        tables, loads = self._graph.tables, self._loads
        hours, starts = tables.hours("generators"), tables.horizon_starts
        money_per_tonne = np.bincount(tables.horizon, tables.cost_weight) / np.bincount(tables.horizon, hours).clip(
            1e-9
        )
        for budgets in limits.budgets:
            given = np.isfinite(budgets.tonnes)
            price = budgets.penalty * tables.discount[starts, None].clip(min=1e-300)
            weight = np.broadcast_to(money_per_tonne[:, None], given.shape)
            row = self._add_rows(given, budgets.tonnes, price, weight)
            own = row[tables.horizon[loads.step], budgets.owner[loads.load]]
            self._terms.append(Terms(own, loads.tail, loads.sent, loads.sent_scale * hours[loads.step])[own >= 0])
            self.budget_rows.append(BudgetRows(budgets.component, row))

        soft = np.isfinite(limits.cap) & np.isfinite(limits.cap_penalty)
        weight = np.broadcast_to(tables.cost_weight[:, None], soft.shape)
        price = np.where(soft, limits.cap_penalty, 0.0) * weight
        self.soft_caps = self._add_rows(soft, np.zeros(soft.shape), price, weight)
        own = self.soft_caps.ravel()[loads.tail]
        loads, own = loads[own >= 0], own[own >= 0]
        self._terms.append(Terms(own, loads.tail, loads.sent, loads.sent_scale))
        self._terms.append(Terms.of(own, NOWHERE, loads.sent, -loads.sent_scale * limits.cap.ravel()[loads.tail]))

    def add_charges(self, part: Array, price: Array) -> None:
        """Charge `price` for each unit of a `part` whose flow may have either sign, which no linear cost can."""
        row = self._add_rows(np.ones(len(part), bool), np.zeros(len(part)), price, np.ones(len(part)))
        self._terms.append(Terms.of(row, NOWHERE, part, 1.0))

    def build(self) -> Allowances:
        return Allowances(Terms.join(self._terms), *np.hstack(self._rows))

    def _add_rows(self, where: Array, limit: Array, price: Array, weight: Array) -> Array:
        first = sum(block.shape[1] for block in self._rows)
        self._rows.append(np.array([limit[where], price[where], weight[where]]))
        return np.where(where, first + renumber(where.ravel())[:-1].reshape(where.shape), -1)
