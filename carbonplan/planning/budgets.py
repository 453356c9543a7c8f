"""Budgets when a part of the horizon is solved: it gets what the other solved snapshots have left."""

from __future__ import annotations

import numpy as np
import pandas as pd

from carbonplan.accounting.compliance import metered
from carbonplan.accounting.ledger import rates_by_account
from carbonplan.accounting.tracing import trace_graph
from carbonplan.arrays import Array, anywhere, totals
from carbonplan.choices import StorageModel
from carbonplan.graph.limits import in_period, on_all_emissions, read_limits, refuse
from carbonplan.graph.solved import solved_graph
from carbonplan.graph.tables import Tables
from carbonplan.tolerances import BUDGET_TOLERANCE

_KIND = "GlobalConstraint"
_REMEDY = "Solve all its snapshots at once, or start from a network without results"


def deduct_spent(tables: Tables, solved: Array, chosen: Array, storage: StorageModel) -> None:
    """Lower the network's budgets by the tonnes of the snapshots that are `solved` and not `chosen`, two masks."""
    others, ours = np.tile(solved & ~chosen, tables.repeats), np.tile(chosen, tables.repeats)
    budgets = [limit for limit in read_limits(tables) if not limit.rule.is_mean] if others.any() else []
    on_co2 = _shared_constraints(tables, others, ours)
    if not budgets and not on_co2.any():
        return
    past = Tables(tables.network, tables.snapshots[solved])
    traced = trace_graph(solved_graph(past, storage))

    def elsewhere(rates: Array) -> Array:
        """t/h over (solved step, asset), as a table over all steps in which only the others count."""
        return np.nan_to_num(past.widened(rates)) * others[:, None]

    for limit in budgets:
        rates = elsewhere(metered(limit.meters(traced.graph), limit.allowed.shape[1], traced)[1])
        span = limit.first[:, anywhere(limit.applies).argmax()]
        spent = totals((rates * limit.hours * limit.applies).T, span, tables.steps).T[span]
        _lower(tables, limit.component, spent * np.isin(span, span[ours])[:, None] * limit.applies, limit.hard)
    if on_co2.any():
        tonnes = elsewhere(rates_by_account(traced)[["generation"]].to_numpy())
        tonnes = tonnes * (tables.years * tables.hours("generators"))[:, None] * (_counted(tables) & on_co2)
        _lower(tables, _KIND, totals(tonnes.T, tables.scenario, tables.repeats).T[tables.scenario], np.array(True))


def _counted(tables: Tables) -> Array:
    """Over (step, global constraint): whether the step is in its period."""
    periods = zip(tables.names(_KIND), tables.values(_KIND, "investment_period")[0], strict=True)
    steps = [in_period(tables, period, f"{_KIND} {name!r}") for name, period in periods]
    return np.array(steps, bool).reshape(-1, tables.steps).T


def _shared_constraints(tables: Tables, others: Array, ours: Array) -> Array:
    """Which of PyPSA's limits on CO2 span both sets of steps. Any other total of PyPSA's that does is refused."""
    kinds, counted = tables.static(_KIND, "type"), _counted(tables)
    shared = (
        np.isin(kinds, ("primary_energy", "operational_limit")) & anywhere(counted[others]) & anywhere(counted[ours])
    )
    on_co2 = shared & on_all_emissions(tables) & (tables.static(_KIND, "sense") == "<=")
    refuse(tables, _KIND, shared & ~on_co2, f"it also counts snapshots that are solved already. {_REMEDY}")
    return on_co2


def _lower(tables: Tables, component: str, spent: Array, hard: Array) -> None:
    """`spent` is over (step, asset), with each span's tonnes at all of its steps."""
    attribute = "constant" if component == _KIND else "co2_budget"
    allowed, assets = tables.values(component, attribute), tables.network.components[component]
    over = spent > allowed.clip(min=0) + BUDGET_TOLERANCE * abs(allowed).clip(min=1)
    refuse(tables, component, over & hard, f"the snapshots that are solved already exceed its {attribute}. {_REMEDY}")
    left = np.maximum(allowed - spent, np.minimum(allowed - spent, 0) * (allowed < 0))
    if component != _KIND:
        assets.dynamic[attribute] = tables.frame(left, tables.names(component))
        return
    by_scenario = left.reshape(tables.repeats, len(tables.snapshots), -1)
    changed = (spent != 0).reshape(by_scenario.shape).argmax(axis=1, keepdims=True)
    constants = np.take_along_axis(by_scenario, changed, axis=1).ravel()
    assets.static[attribute] = pd.Series(constants, tables.columns(tables.names(component)))
