"""Traced carbon held against the network's limits: the check in which every method ends."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from carbonplan.accounting.tracing import Traced
from carbonplan.arrays import Array
from carbonplan.graph.limits import Limits
from carbonplan.tolerances import BUDGET_TOLERANCE, CAP_TOLERANCE

_COLUMNS = ["limit", "component", "name", "snapshot", "hard", "allowed", "traced", "excess", "excess_tonnes"]


@dataclass(frozen=True)
class Compliance:
    """How a traced network stands against its limits."""

    breaches: pd.DataFrame
    max_cap_excess: float | None  # t/MWh over hard caps; None if there is none
    penalties: float

    @property
    def met(self) -> bool:
        """Whether every hard limit holds."""
        return not self.breaches["hard"].any()


def check_limits(traced: Traced, limits: Limits) -> Compliance:
    """List each limit that is exceeded by more than its tolerance, and price the soft ones."""
    graph, tables = traced.graph, traced.graph.tables
    intensity = graph.by_bus(traced.visible())
    load = consumption(traced)
    at_bus = np.zeros(intensity.shape)
    np.add.at(at_bus.T, tables.bus_of("Load"), load.T)

    excess = np.nan_to_num(intensity - limits.cap, neginf=0.0).clip(min=0)
    hard = np.isinf(limits.cap_penalty)
    penalties = tables.cost_weight @ (excess * at_bus * np.where(hard, 0.0, limits.cap_penalty)).sum(axis=1)
    over = step, bus = np.nonzero(excess > CAP_TOLERANCE)
    labels = np.array([tables.label(each) for each in range(tables.steps)] if len(step) else [], dtype=object)
    tonnes = excess[over] * at_bus[over] * tables.hours("generators")[step]
    cells = ["cap", "Bus", tables.buses[bus], labels[step], hard[over], limits.cap[over], intensity[over]]
    found = [pd.DataFrame(dict(zip(_COLUMNS, [*cells, excess[over], tonnes], strict=True)))]

    billed = load * graph.by_bus(traced.intensity)[:, tables.bus_of("Load")] * tables.hours("generators")[:, None]
    starts = tables.horizon_starts
    for budgets in limits.budgets:
        used = np.zeros(budgets.tonnes.shape)
        np.add.at(used, (tables.horizon[:, None], budgets.owner), billed)
        beyond, firm = np.nan_to_num(used - budgets.tonnes, neginf=0.0).clip(min=0), np.isinf(budgets.penalty)
        penalties += tables.discount[starts] @ (beyond * np.where(firm, 0.0, budgets.penalty)).sum(axis=1)
        over = horizon, asset = np.nonzero(beyond > BUDGET_TOLERANCE * np.maximum(abs(budgets.tonnes), 1))
        since = [f"from {tables.label(starts[each])}" for each in horizon]
        cells = ["budget", budgets.component, tables.names(budgets.component)[asset], since, firm[over]]
        cells += [budgets.tonnes[over], used[over], beyond[over], beyond[over]]
        found.append(pd.DataFrame(dict(zip(_COLUMNS, cells, strict=True))))

    breaches = pd.concat([block for block in found if len(block)] or found[:1])
    breaches = breaches.sort_values(["hard", "limit", "excess"], ascending=False, kind="stable", ignore_index=True)
    capped = hard & np.isfinite(limits.cap)
    return Compliance(breaches, float(excess[capped].max()) if capped.any() else None, float(penalties))


def consumption(traced: Traced) -> Array:
    """MW taken by each load, over (step, load)."""
    names = traced.graph.tables.names("Load")
    load = np.zeros((traced.graph.tables.steps, len(names)))
    for terminals in traced.graph.terminals:
        if terminals.assets.component == "Load":
            load[:, names.get_indexer(terminals.assets.names)] = (-terminals.power).clip(min=0)
    return load
