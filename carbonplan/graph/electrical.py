"""The data of AC power flow: admittances, voltage limits and reactive power."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from carbonplan.arrays import Array, anywhere, components, ratio, totals
from carbonplan.errors import listing
from carbonplan.graph.availability import gives_and_takes
from carbonplan.graph.build import BRANCHES, STORAGE
from carbonplan.graph.limits import refuse
from carbonplan.graph.shedding import demand_of, sheds_load
from carbonplan.graph.tables import Tables
from carbonplan.graph.twins import netted_with

logger = logging.getLogger(__name__)

DEFAULT_VOLTAGE = 0.9, 1.1

# Mvar either way for each MW of a generator or storage unit without limits: a power factor of 0.85 at full output.
DEFAULT_REACTIVE_SHARE = 0.62


@dataclass(frozen=True)
class Branches:
    """Lines or transformers as pi models, over (step, asset). Admittances are per unit on 1 MVA, as in PyPSA."""

    component: str
    active: Array
    node0: Array
    node1: Array
    series: Array
    shunt: Array
    tap0: Array
    tap1: Array
    angle_low: Array  # radians
    angle_high: Array
    is_dc: Array


@dataclass(frozen=True)
class Reactive:
    """The Mvar that assets give to their `node`: any amount from `low` to `high`, and `per_mw` for each MW they give.

    An end that is NaN is a share of the capacity.
    """

    node: Array
    low: Array
    high: Array
    per_mw: Array


@dataclass(frozen=True)
class Grid:
    """Everything that the AC equations need beyond the linear model. Arrays are over (step, asset).

    A *node* is a bus at one step.
    """

    branches: list[Branches]
    is_dc: Array
    slack_rank: Array
    voltage_low: Array
    voltage_high: Array
    shunt_node: Array
    shunt_admittance: Array
    reactive: dict[str, Reactive]

    def without(self, branches: Mapping[str, Array]) -> Grid:
        """The grid in which those `branches` of each component are out of service."""
        return replace(self, branches=[replace(b, active=b.active & ~branches[b.component]) for b in self.branches])

    @cached_property
    def wired(self) -> Array:
        """The buses that a branch in service touches. No other has a voltage."""
        return np.isin(np.arange(self.is_dc.size), self._ends).reshape(self.is_dc.shape)

    @property
    def alternating(self) -> Array:
        return self.wired & ~self.is_dc

    @cached_property
    def reference(self) -> Array:
        """The buses whose angle is given: the slack bus of each island."""
        order = np.argsort(self.slack_rank.ravel(), kind="stable")
        island = components(self._ends[0], self._ends[1], len(order))
        first = order[np.unique(island[order], return_index=True)[1]]
        return np.isin(np.arange(len(order)), first).reshape(self.is_dc.shape) | self.is_dc

    @property
    def _ends(self) -> Array:
        return np.hstack([np.zeros((2, 0), int)] + [[b.node0[b.active], b.node1[b.active]] for b in self.branches])


def slack_ranks(tables: Tables) -> Array:
    """The bus of lowest rank is its island's slack. As in PyPSA, that has its first Slack generator, or its first."""
    home, count = tables.bus_of("Generator"), len(tables.names("Generator"))
    ranks = np.full(len(tables.buses), 2 * count)
    np.minimum.at(ranks, home, np.arange(count) + count * (tables.static("Generator", "control") != "Slack"))
    return ranks


def read_grid(tables: Tables) -> Grid:
    """Collect the AC data of a network whose dependent values are calculated, and warn of each default used."""
    shape, first = (tables.steps, len(tables.buses)), np.arange(tables.steps)[:, None] * len(tables.buses)
    is_dc = tables.static("Bus", "carrier") == "DC"
    low, high = tables.values("Bus", "v_mag_pu_min", 0.0), tables.values("Bus", "v_mag_pu_max", np.inf)
    nominal = tables.values("Bus", "v_nom")[:, tables.bus_of("ShuntImpedance")]
    admittance = tables.values("ShuntImpedance", "g", 0.0) + 1j * tables.values("ShuntImpedance", "b", 0.0)
    grid = Grid(
        [_branches(tables, kind, first, is_dc) for kind in BRANCHES if tables.active(kind).any()],
        np.broadcast_to(is_dc, shape),
        np.broadcast_to(slack_ranks(tables), shape),
        np.where(low <= 0, DEFAULT_VOLTAGE[0], low),
        np.where(np.isinf(high), DEFAULT_VOLTAGE[1], high),
        first + tables.bus_of("ShuntImpedance"),
        admittance * nominal**2 * tables.active("ShuntImpedance"),
        {each: _reactive(tables, each, first) for each in ("Generator", "Load", *STORAGE) if len(tables.names(each))},
    )
    if len(unset := tables.buses[anywhere(((low <= 0) | np.isinf(high)) & grid.wired)]):
        logger.warning("Bus %s: no voltage limits; using %g to %g per unit", listing(unset), *DEFAULT_VOLTAGE)
    refuse(tables, "Bus", grid.voltage_low > grid.voltage_high, "v_mag_pu_min is above v_mag_pu_max")
    for component, own in grid.reactive.items():
        unknown = (np.isnan(own.low) | np.isnan(own.high)) & grid.alternating.ravel()[own.node]
        if len(unset := tables.names(component)[anywhere(unknown)]):
            told = "%s %s: no q_min or q_max; using %g Mvar per MW of capacity either way"
            logger.warning(told, component, listing(unset), DEFAULT_REACTIVE_SHARE)
    return grid


def _reactive(tables: Tables, component: str, first: Array) -> Reactive:
    """Loads keep their power factor when they shift. Storage without limits keeps a `q_set` that it has."""
    low, high = (tables.values(component, end) for end in ("q_min", "q_max"))
    refuse(tables, component, low > high, "q_min is above q_max")
    given, per_mw = tables.values(component, "q_set", 0.0) * tables.values(component, "sign"), np.zeros(low.shape)
    held = np.isnan(low) & np.isnan(high)
    if component == "Generator":
        per_mw, held, given = *_power_factors(tables, low, high), per_mw
    elif component == "Load":
        per_mw, held = ratio(given, -demand_of(tables)), np.ones(low.shape, bool)
        given = given * (per_mw == 0)
    elif component == "StorageUnit":
        held &= anywhere(given != 0)
    else:  # a store has no rating in MW
        low, high = np.where(np.isnan(low), high.clip(max=0), low), np.where(np.isnan(high), low.clip(min=0), high)
    active = tables.active(component)
    low, high = (np.where(active, np.where(held, given, end), 0.0) for end in (low, high))
    return Reactive(first + tables.bus_of(component), low, high, per_mw * active)


def _power_factors(tables: Tables, low: Array, high: Array) -> tuple[Array, Array]:
    """The Mvar for each MW of the generators that have a fixed ratio, and which those are.

    Shedding has that of the loads at its bus. A dispatchable load with one limit of 0 is at the other when it takes
    all that it can, as in MATPOWER.
    """
    buses, at, demand = len(tables.buses), tables.bus_of("Load"), demand_of(tables)
    drawn = -tables.values("Load", "q_set", 0.0) * tables.values("Load", "sign") * (demand > 0)
    of_loads = ratio(totals(drawn, at, buses), totals(demand.clip(min=0), at, buses))[:, tables.bus_of("Generator")]
    is_unset, (gives, takes) = np.isnan(low) & np.isnan(high), map(anywhere, gives_and_takes(tables))
    shares = np.array([tables.values("Generator", end) for end in ("p_min_pu", "p_max_pu")])
    least = (shares * tables.values("Generator", "sign")).min(axis=(0, 1)) * tables.values("Generator", "p_nom")
    sheds = sheds_load(tables) & is_unset
    is_load = takes & ~gives & (netted_with(tables) < 0) & (is_unset | (((low == 0) | (high == 0)) & (least < 0)))
    return np.where(sheds, of_loads, ratio(np.nan_to_num(low + high), least) * is_load), sheds | is_load


def _branches(tables: Tables, component: str, first: Array, dc_bus: Array) -> Branches:
    def value(attribute: str, default: float = 0.0) -> Array:
        return tables.values(component, attribute, default)

    bus0, bus1, active = tables.bus_of(component, "bus0"), tables.bus_of(component, "bus1"), tables.active(component)
    impedance = value("r_pu") + 0j
    impedance.imag = np.where(dc_bus[bus0], 0.0, value("x_pu"))  # infinite on a line without circuits
    refuse(tables, component, active & ((impedance == 0) | ~np.isfinite(impedance)), "AC power flow needs an impedance")
    tap, on_side1 = np.where(value("tap_ratio", 1.0) == 0, 1.0, value("tap_ratio", 1.0)), value("tap_side") == 1
    return Branches(
        component,
        active,
        first + bus0,
        first + bus1,
        1 / np.where(active, impedance, 1.0),
        value("g_pu") + 1j * value("b_pu") * ~dc_bus[bus0],
        np.where(on_side1, 1.0, tap),
        np.where(on_side1, tap, 1.0),
        np.radians(np.maximum(-value("v_ang_max", np.inf), value("angle_min", -np.inf))),
        np.radians(np.minimum(value("v_ang_max", np.inf), value("angle_max", np.inf))),
        np.broadcast_to(dc_bus[bus0], active.shape),
    )
