"""The limits that a network's attributes set, each described once for formulation, verification and reporting."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from carbonplan.arrays import Array, anywhere
from carbonplan.errors import InputError, listing
from carbonplan.graph import meters
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.meters import Meter
from carbonplan.graph.mixing import NOWHERE, MixingGraph
from carbonplan.graph.ports import ports_of
from carbonplan.graph.rules import CAP, CLEAN_SHARE, IMPORTS, TRACED, ZONE_TYPES, Rule
from carbonplan.graph.spans import first_steps, has_dates, span_names
from carbonplan.graph.tables import Tables
from carbonplan.graph.zones import buses_in


@dataclass(frozen=True)
class Limit:
    """One rule on the assets of one component. Arrays are over (step, asset).

    Over each span, what the meters count is `allowed` no more than so many tonnes or, for a mean, so much for each MWh.
    A span's own figures, such as its tonnes and its penalty, stand at its first step.
    """

    rule: Rule
    component: str
    allowed: Array  # infinite in the steps that do not count
    penalty: Array  # per tonne beyond; infinite for a hard limit
    first: Array  # the step with which the span begins
    spans: Array  # over assets: the name of the span
    hours: Array  # what each step counts for in its span
    discount: Array  # what a unit of money for each of the span's tonnes adds to the objective
    counts: Callable[[MixingGraph], list[Meter]]

    @property
    def applies(self) -> Array:
        return np.isfinite(self.allowed)

    @property
    def by_snapshot(self) -> Array:
        """Over assets: whether each snapshot is a span."""
        return self.spans == "snapshot"

    @property
    def hard(self) -> Array:
        return np.isinf(self.penalty)

    def meters(self, graph: MixingGraph) -> list[Meter]:
        limited = np.append(self.applies.any(axis=0), False)
        return [meter.only(limited[meter.owner]) for meter in self.counts(graph) if limited[meter.owner].any()]

    def nodes(self, graph: MixingGraph) -> Array:
        """Where the limit is on an asset's own node in a single snapshot, that node."""
        if self.rule != CAP:
            return np.full(self.allowed.shape, NOWHERE)
        return np.where(self.applies & self.by_snapshot, meters.own_nodes(self.component, graph), NOWHERE)

    def worth(self, tables: Tables) -> Array:
        """What a penalty of 1 on a span's excess adds to the objective. That of a single snapshot is in t/h."""
        return np.where(self.by_snapshot, tables.cost_weight[:, None], self.discount)

    def in_tonnes(self, tables: Tables) -> Array:
        """The tonnes in a unit of a span's excess."""
        return np.where(self.by_snapshot, tables.hours("generators")[:, None], 1.0)


def read_limits(tables: Tables) -> tuple[Limit, ...]:
    """Collect the limits, refusing those that make no sense."""
    on_assets = (_on_assets(tables, rule, component) for rule in TRACED for component in rule.components)
    return *chain.from_iterable(on_assets), *_on_zones(tables)


def on_all_emissions(tables: Tables) -> Array:
    """Which global constraints limit what the whole system emits. They are linear, and need no tracing."""
    kinds, about = (tables.static("GlobalConstraint", each) for each in ("type", "carrier_attribute"))
    return (kinds == "co2_atmosphere") | ((kinds == "primary_energy") & (about == "co2_emissions"))


def refuse(tables: Tables, component: str, where: Array, cause: str) -> None:
    """Raise an error that names the assets for which `where`, over assets or (step, asset), holds."""
    if where.any():
        raise InputError(f"{component} {listing(tables.names(component)[np.atleast_2d(where).any(axis=0)])}: {cause}")


def delivers(tables: Tables, component: str, buses: Array) -> Array:
    """Which assets are at one of the `buses` or, for links, can give energy to one."""
    if component != "Link":
        return buses if component == "Bus" else buses[tables.bus_of(component)]
    backwards, buses = anywhere(tables.values(component, "p_min_pu", 0.0) < 0), np.append(buses, False)
    ports = ports_of(tables, component)
    return anywhere(np.array([buses[port.bus] & (anywhere(port.rate > 0) | backwards) for port in ports]))


def _on_assets(tables: Tables, rule: Rule, component: str) -> Iterator[Limit]:
    value = tables.values(component, rule.attribute)
    _check_values(tables, rule, component, value)
    limited, spans = anywhere(np.isfinite(value)), np.full(value.shape[1], rule.span)
    if rule.is_mean:
        spans = span_names(tables, component, rule.averaging, rule.span)
        undated = limited & (spans == "month") & (not has_dates(tables))
        refuse(tables, component, undated, f"{rule.averaging} is 'month', but the snapshots have no dates")
    penalty = tables.values(component, rule.penalty, np.inf)
    refuse(tables, component, penalty < 0, f"{rule.penalty} is negative")
    if limited.any():
        allowed = np.where(np.isnan(value), np.inf, rule.stated(value))
        yield from _limit(tables, rule, component, allowed, penalty, spans, _meters_of(tables, rule, component))


def _check_values(tables: Tables, rule: Rule, component: str, value: Array) -> None:
    refuse(tables, component, value == -np.inf, f"{rule.attribute} is minus infinity")
    if rule.is_floor:
        refuse(tables, component, (value < 0) | (value > 1), f"{rule.attribute} must be between 0 and 1")
    if not rule.is_mean:
        changes = ~np.isclose(value, value[tables.horizon_starts][tables.horizon], equal_nan=True)
        refuse(tables, component, changes, f"{rule.attribute} covers a whole period and cannot change within it")
    elif (limited := anywhere(np.isfinite(value))).any() and (rule, component) != (CLEAN_SHARE, "Link"):
        what = "puts out no energy" if component == "Link" else "carries CO2 or a by-product, not energy"
        if len(names := tables.names(component)[limited & ~delivers(tables, component, carries_energy(tables))]):
            raise InputError(f"{component} {listing(names)} {what}, so it cannot have a {rule.attribute}")


def _meters_of(tables: Tables, rule: Rule, component: str) -> Callable[[MixingGraph], list[Meter]]:
    """What a rule counts on a component. A total also counts what is put into the atmosphere directly."""
    if component == "Link":
        return meters.of_inputs if rule == CLEAN_SHARE else meters.of_outputs
    if component == "Bus":
        return partial(meters.of_buses, np.arange(len(tables.buses)), releases=not rule.is_mean)
    return partial(meters.of_loads, releases=not rule.is_mean)


def _on_zones(tables: Tables) -> Iterator[Limit]:
    """As PyPSA's own, each counts its period or all of them, and every year that they stand for."""
    component = "GlobalConstraint"
    names, types = tables.names(component), tables.static(component, "type")
    for at in np.flatnonzero(np.isin(types, list(ZONE_TYPES))).tolist():
        own, owner = np.arange(len(names)) == at, f"{component} {names[at]!r}"
        constant, penalty = tables.values(component, "constant"), tables.values(component, "penalty", np.inf)
        refuse(tables, component, own & (tables.static(component, "sense") == ">="), "its sense must be '<='")
        refuse(tables, component, own & ~(constant > -np.inf), "its constant must be a number of tonnes")
        refuse(tables, component, own & (penalty < 0), "its penalty is negative")
        buses = buses_in(tables, str(tables.static(component, "zone")[at]), owner)
        if (rule := ZONE_TYPES[types[at]]) == IMPORTS:
            counts = partial(meters.of_imports, buses, at)
        else:
            counts = partial(meters.of_buses, np.where(buses, at, -1), releases=True)
        periods = tables.values(component, "investment_period")[:, at]
        refuse(tables, component, own & (len(np.unique(periods)) > 1), "its period must be the same in every scenario")
        counted = in_period(tables, periods[0], owner)
        allowed = np.where(own & counted[:, None], constant, np.inf)
        for limit in _limit(tables, rule, component, allowed, penalty, np.full(len(names), "year"), counts):
            # A price from the first tonne on is discounted period by period.
            is_price = np.isfinite(penalty[:, at]).all() and not constant[:, at].any()
            yield _over_years(tables, limit, tables.horizon if is_price or not counted.all() else tables.scenario)


def in_period(tables: Tables, period: float, owner: str) -> Array:
    """Which steps are in the investment period of a global constraint: all, if that is NaN."""
    if np.isnan(period):
        return np.ones(tables.steps, bool)
    if not tables.network.has_periods or period not in tables.network.periods:
        raise InputError(f"{owner}: the network has no investment period {period:g}")
    return np.tile(tables.snapshots.get_level_values(0) == period, tables.repeats)


def _over_years(tables: Tables, limit: Limit, span: Array) -> Limit:
    """`limit` over the steps that share a `span`, each for as many years as its period has."""
    hours, first = tables.hours("generators"), np.searchsorted(span, span)
    discount = np.bincount(span, tables.discount * hours) / np.bincount(span, tables.years * hours).clip(min=1e-9)
    first, hours, discount = (
        np.broadcast_to(each[:, None], limit.allowed.shape) for each in (first, tables.years * hours, discount[span])
    )
    return replace(limit, first=first, hours=hours, discount=discount)


def _limit(
    tables: Tables,
    rule: Rule,
    component: str,
    allowed: Array,
    penalty: Array | float,
    spans: Array,
    counts: Callable[[MixingGraph], list[Meter]],
) -> Iterator[Limit]:
    """The limit, unless it is on nothing."""
    if (limited := anywhere(np.isfinite(allowed))).any():
        spans = np.where(limited, spans, spans[limited.argmax()])
        hours = np.where(spans == "snapshot", 1.0, tables.hours("generators")[:, None])
        penalty, discount = (np.broadcast_to(each, allowed.shape) for each in (penalty, tables.discount[:, None]))
        first = first_steps(tables, spans, _buses_of(tables, component))
        yield Limit(rule, component, allowed, penalty, first, spans, hours, discount, counts)


def _buses_of(tables: Tables, component: str) -> Array | None:
    if component in ("Load", "Link"):
        return tables.bus_of(component, "bus" if component == "Load" else "bus0")
    return np.arange(len(tables.buses)) if component == "Bus" else None
