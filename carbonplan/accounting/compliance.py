"""Traced flows held against the network's limits: the check in which every method ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from carbonplan.accounting.tracing import Traced
from carbonplan.arrays import Array, ratio, sum_at
from carbonplan.errors import InputError
from carbonplan.graph.contracts import read_contracts
from carbonplan.graph.limits import Limit
from carbonplan.graph.meters import Meter, of_loads
from carbonplan.graph.mixing import NOWHERE
from carbonplan.graph.rules import CAP, CARBON, MATCHED_SHARE
from carbonplan.graph.solved import Results
from carbonplan.graph.spans import over_spans
from carbonplan.graph.tables import Tables
from carbonplan.tolerances import BUDGET_TOLERANCE, CAP_TOLERANCE, IDLE_MW, IMBALANCE_MW, USED_UP

_COLUMNS = ["limit", "component", "name", "snapshot", "hard", "allowed", "traced", "excess", "excess_tonnes"]


@dataclass(frozen=True)
class Standing:
    """How one limit stands. Arrays are over (step, asset), with each span's figures at its first step."""

    limit: Limit
    power: Array  # MW metered in each step
    allowed: Array
    traced: Array  # NaN where no span begins, or nothing flows
    size: Array  # what one more of the limit's unit lets through: a mean's energy, or 1
    tolerance: Array | float = CAP_TOLERANCE

    @property
    def excess(self) -> Array:
        return np.nan_to_num(self.traced - self.allowed, neginf=0.0).clip(min=0)

    @property
    def binds(self) -> Array:
        left = USED_UP * abs(np.nan_to_num(self.allowed, posinf=0.0)) * ~self.limit.by_snapshot
        return self.traced >= self.allowed - left - self.tolerance * (1 if self.limit.rule.is_mean else 10)


@dataclass(frozen=True)
class Compliance:
    """How a traced network stands against its limits."""

    standings: tuple[Standing, ...]
    breaches: pd.DataFrame
    max_cap_excess: float | None  # t/MWh over hard caps; None if there is none

    @property
    def met(self) -> bool:
        """Whether every hard limit holds."""
        return not self.breaches["hard"].any()


def check_limits(tables: Tables, limits: Sequence[Limit], traced: Callable[[str], Traced]) -> Compliance:
    """List each limit that is exceeded by more than its tolerance, given how to have a quantity `traced`."""
    standings = tuple(_standing(limit, traced(CARBON), traced(limit.rule.quantity)) for limit in limits)
    found = [block for standing in standings if len(block := _breaches(tables, standing))]
    found += _unmatched(tables)
    breaches = pd.concat(found) if found else _no_breaches()
    breaches = breaches.sort_values(["hard", "limit", "excess"], ascending=False, kind="stable", ignore_index=True)
    caps = [(each, each.limit.hard) for each in standings if each.limit.rule == CAP]
    over = [float(each.excess[hard].max()) for each, hard in caps if (hard & each.limit.applies).any()]
    return Compliance(standings, breaches, max(over, default=None))


def metered(meters: list[Meter], owners: int, traced: Traced) -> tuple[Array, Array, Array]:
    """Over (step, owner): the MW that the `meters` count, the t/h that come with them, and those t/h unsigned."""
    steps = traced.graph.tables.steps
    sums = np.zeros((3, steps * owners))
    for meter in meters:
        cell, counted = meter.cells(traced.graph, owners), meter.power.clip(min=0) * (not meter.in_tonnes)
        tonnes = meter.power if meter.in_tonnes else counted * traced.intensity[meter.node]
        for total, each in zip(sums, (counted, tonnes, abs(tonnes)), strict=True):
            total += sum_at(cell, each, len(total))
    power, carried, gross = sums.reshape(3, steps, owners)
    return power, carried, gross


def consumption(traced: Traced) -> tuple[Array, Array]:
    """The MW and the t/h that each load takes, over (step, load)."""
    return metered(of_loads(traced.graph), len(traced.graph.tables.names("Load")), traced)[:2]


def _check_sources(meters: list[Meter], flows: Traced) -> None:
    for meter in (meter for meter in meters if not meter.in_tonnes):
        for node in meter.node[(meter.power > IMBALANCE_MW) & ~flows.defined[meter.node]][:1]:
            raise InputError(f"{flows.graph.describe(node)} gives out power that no source made, which meets no limit")


def _standing(limit: Limit, flows: Traced, traced: Traced) -> Standing:
    meters, weight = limit.meters(flows.graph), limit.hours * limit.applies
    _check_sources(meters, flows)
    power, *tonnes = metered(meters, limit.allowed.shape[1], traced)
    energy, total, gross = (over_spans(each * weight, limit.first) for each in (power, *tonnes))
    if not limit.rule.is_mean:
        total = np.where(over_spans(limit.applies, limit.first) > 0, total, np.nan)
        # Where removals offset emissions, the rounding of the total goes with their size.
        tolerance = BUDGET_TOLERANCE * np.fmax(abs(limit.allowed), gross - abs(total)).clip(1.0, 1e300)
        return Standing(limit, power, limit.allowed, total, np.ones(power.shape), tolerance)
    runs = energy > IDLE_MW * over_spans(weight, limit.first)
    allowed = ratio(over_spans(np.where(limit.applies, limit.allowed, 0.0) * power * weight, limit.first), energy)
    node = limit.nodes(flows.graph)
    mean = np.where(node == NOWHERE, np.where(runs, ratio(total, energy), np.nan), traced.visible()[node])
    return Standing(limit, power, np.where(limit.by_snapshot, limit.allowed, allowed), mean, energy)


def _breaches(tables: Tables, standing: Standing) -> pd.DataFrame:
    limit, rule, excess = standing.limit, standing.limit.rule, standing.excess
    over = step, asset = np.nonzero(excess > standing.tolerance)
    steps, which = np.unique(step, return_inverse=True)
    labels = np.array([tables.label(each) for each in steps], dtype=object)[which]
    tonnes = (excess * standing.size * limit.in_tonnes(tables))[over] if rule.quantity == CARBON else np.nan
    cells = [rule.name, limit.component, tables.names(limit.component)[asset]]
    cells += [np.where(limit.by_snapshot[asset], labels, "from " + labels), limit.hard[over]]
    cells += [rule.stated(standing.allowed[over]), rule.stated(standing.traced[over]), excess[over], tonnes]
    return pd.DataFrame(dict(zip(_COLUMNS, cells, strict=True)))


def _unmatched(tables: Tables) -> list[pd.DataFrame]:
    """The periods in which a project falls short of its matched share, if there are any."""
    if not (contracts := read_contracts(tables)).is_set.any():
        return []
    covered, wanted, taken = contracts.matched(Results(tables))
    short = period, project = np.nonzero(contracts.is_set & (wanted - covered > CAP_TOLERANCE * taken))
    allowed, matched = (ratio(each, taken)[short] for each in (wanted, covered))
    labels = [f"from {tables.label(step)}" for step in tables.horizon_starts[period]]
    cells = [
        MATCHED_SHARE.name,
        "Project",
        contracts.projects.names[project],
        labels,
        np.isinf(contracts.penalty[short]),
    ]
    cells += [allowed, matched, allowed - matched, np.nan]
    return [pd.DataFrame(dict(zip(_COLUMNS, cells, strict=True)))] * bool(len(period))


def _no_breaches() -> pd.DataFrame:
    kinds = [str] * 4 + [bool] + [float] * 4
    return pd.DataFrame({column: pd.Series(dtype=kind) for column, kind in zip(_COLUMNS, kinds, strict=True)})
