"""Put the linear model and the carbon equations of a network together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from carbonplan.arrays import Array
from carbonplan.choices import StorageModel
from carbonplan.errors import InputError, listing
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.equations import LimitBuilder, Placed
from carbonplan.formulation.flows import Arcs, Wiring, is_two_way, part_of, part_ranges
from carbonplan.formulation.matching import is_on_matching
from carbonplan.formulation.problem import Allowances, Problem
from carbonplan.formulation.ranges import Box
from carbonplan.graph.build import STORAGE, build_graph
from carbonplan.graph.clean import unclean_graph
from carbonplan.graph.limits import read_limits
from carbonplan.graph.meters import own_nodes
from carbonplan.graph.mixing import NOWHERE, Kind, MixingGraph
from carbonplan.graph.rules import CARBON, UNCLEAN
from carbonplan.graph.sources import check_sources
from carbonplan.graph.traceable import check_traceable

# A plant less the twin that can turn it off may come to this much below zero. That is no second direction.
_ROUNDING_MW = 1e-9


@dataclass(frozen=True)
class Formulation:
    """A problem, with what is needed to relax it and to read its solutions."""

    dispatch: Dispatch
    wiring: Wiring
    problem: Problem
    quantities: tuple[str, ...]  # what the problem traces: it has the graph's nodes once for each, carbon's first
    tonnes: Array  # generated over the horizon, per unit of each part
    limits: list[Placed]
    own_labels: Array  # for each of the last allowances, the label of the user's row that it stands for, or -1
    own_multiples: Array  # and what that row was multiplied by

    @cached_property
    def carbon(self) -> Problem:
        """A problem whose first nodes trace carbon, whether or not a limit is on it."""
        problem, graph = self.problem, self.wiring.graph
        if CARBON in self.quantities:
            return problem
        arcs = self.wiring.arcs(graph, part_ranges(problem.flow_low, problem.flow_high)[1] > 0)
        nodes = replace(problem, kinds=graph.kinds(), node_step=graph.node_steps(), cap=np.full(graph.size, np.inf))
        return replace(nodes, node_weight=_node_weights(graph), arcs=arcs, allowances=Allowances.none())

    @cached_property
    def has_contracts(self) -> bool:
        return bool(self.dispatch.rows_of(is_on_matching).any())

    @property
    def has_limits(self) -> bool:
        """Whether any limit is set, traced or by contract."""
        return self.problem.limited or self.has_contracts

    @property
    def plain(self) -> Problem:
        """The problem without any of them."""
        program, rows = self.problem.program, self.dispatch.rows_of(is_on_matching)
        unused = abs(program.matrix).T @ ~rows == 0
        return self.problem.without_limits(program.without_rows(rows).holding(unused & np.isinf(program.lower), 0.0))

    @cached_property
    def setters(self) -> Array:
        """How many limits set each node's cap. Where a user's own row is tighter, none does."""
        cap = np.append(self.problem.cap, -np.inf)
        nodes = [each.node[each.limit.allowed <= cap[each.node]] for each in self.limits]
        return np.bincount(np.concatenate([np.zeros(0, int), *nodes]), minlength=self.problem.nodes)

    def without_big_m(self, box: Box) -> str:
        """The assets whose flows run both ways without a known limit, in words."""
        flows = np.flatnonzero(np.isinf(box.flow_high - box.flow_low) & box.two_way & (self.problem.nodes > 0))
        return listing(dict.fromkeys(self.wiring.owner(flow) for flow in flows[:50]), quoted=False)


def formulate(dispatch: Dispatch, storage: StorageModel, carbon_price: float, traced: bool = False) -> Formulation:
    """Add carbon flow, the limits and a price on generated carbon (Chen et al., eq. ccarbon) to `dispatch`.

    A quantity on which no limit depends is left out, unless carbon is to be `traced`.
    """
    tables, limits = dispatch.tables, read_limits(dispatch.tables)
    has_own_rows = dispatch.own_rows is not None and dispatch.own_rows.used
    if limits or has_own_rows:
        check_traceable(tables)
    if has_own_rows or traced:
        check_sources(tables, storage)
    graph = build_graph(tables, dispatch.decisions, storage)
    limited = {limit.rule.quantity for limit in limits}
    graphs = {CARBON: graph} | ({UNCLEAN: unclean_graph(graph)} if UNCLEAN in limited else {})
    meters = [limit.meters(graph) for limit in limits]
    wiring = Wiring(list(graphs.values()), [meter.power for each in meters for meter in each], dispatch.matrix)
    low, high = _flow_ranges(dispatch, wiring)
    arcs = {quantity: wiring.arcs(each, part_ranges(low, high)[1] > 0) for quantity, each in graphs.items()}
    emission, tonnes = (
        arcs[CARBON].generated(weight, wiring.flows.size) for weight in (tables.cost_weight, tables.energy_weight)
    )
    charged, charges = _price_carbon(dispatch, wiring, carbon_price * emission, low, high)

    if traced or len(charged) or has_own_rows:
        limited.add(CARBON)
    quantities = tuple(quantity for quantity in graphs if quantity in limited)
    first = {quantity: at * graph.size for at, quantity in enumerate(quantities)}
    builder = LimitBuilder(wiring, low, high, len(quantities) * graph.size)
    placed = [builder.add(limit, own, first[limit.rule.quantity]) for limit, own in zip(limits, meters, strict=True)]
    builder.add_charges(charged, charges)
    for quantity in quantities if limits else ():
        _close_cycles(graph, quantity, builder.cap[first[quantity] :])

    joined = Arcs.join([arcs[CARBON][np.zeros(0, int)], *(arcs[each].moved(first[each]) for each in quantities)])
    problem = Problem(
        dispatch.program,
        dispatch.column_step,
        wiring.flows,
        low,
        high,
        joined,
        np.concatenate([np.zeros(0, np.int8), *(graphs[quantity].kinds() for quantity in quantities)]),
        builder.cap,
        np.tile(graph.node_steps(), len(quantities)),
        np.tile(_node_weights(graph), len(quantities)),
        builder.allowances(),
        dispatch.complements,
        joined.generated(tables.cost_weight, wiring.flows.size) if UNCLEAN in quantities else emission,
    )
    labels, multiples = np.zeros(0, int), np.zeros(0)
    if dispatch.own_rows is not None and dispatch.own_rows.used:
        problem, labels, multiples = dispatch.own_rows.joined(problem)
    tonnes = np.pad(tonnes, (0, 2 * problem.flows.size - len(tonnes)))
    return Formulation(dispatch, wiring, problem, quantities, tonnes, placed, labels, multiples)


def _flow_ranges(dispatch: Dispatch, wiring: Wiring) -> tuple[Array, Array]:
    ends = wiring.flows.over(*dispatch.program.implied_bounds())
    low, high = (np.where(abs(end) < _ROUNDING_MW, 0.0, end) for end in ends)
    if dispatch.shedding_limited:  # interval arithmetic cannot see that what is left of a load is never negative
        parts = wiring.supplying_parts(dispatch.decisions.shedding.share > 0)
        high[parts[parts % 2 == 0] // 2] = 0.0
        low[parts[parts % 2 == 1] // 2] = 0.0
    return low, high


def _price_carbon(dispatch: Dispatch, wiring: Wiring, price: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Charge the `price` of each part as far as that is linear. Gives the parts, and the prices, that are left."""
    # price+ * max(flow, 0) + price- * max(-flow, 0) is linear but for (price+ + price-) * max(-flow, 0).
    forward, backward, flows = price[0::2], price[1::2], wiring.flows
    slope = np.where(high > 0, forward, -backward)
    kink = np.where(is_two_way(low, high) & ~np.isclose(forward, -backward), forward + backward, 0.0)
    for flow in np.flatnonzero(kink < 0):
        raise InputError(
            f"{wiring.owner(int(flow))} runs both ways with a negative factor, so its carbon cannot be priced"
        )
    dispatch.charge("carbon_price", flows.matrix.T @ slope, float(slope @ flows.constant))
    return part_of(np.flatnonzero(kink), backward=True), kink[kink > 0]


def _close_cycles(graph: MixingGraph, quantity: str, cap: Array) -> None:
    """Cap the tanks whose cycle began in an earlier part of the horizon."""
    for component in STORAGE:
        nodes, closing = own_nodes(component, graph), graph.tables.values(component, f"{quantity}_closing", np.inf)
        cap[nodes[nodes != NOWHERE]] = closing[nodes != NOWHERE]


def _node_weights(graph: MixingGraph) -> Array:
    tables, step = graph.tables, graph.node_steps()
    # A tank's row is in tonnes.
    hours = np.where(graph.kinds() == Kind.TANK, tables.hours("stores")[step].clip(min=1e-3), 1.0)
    return tables.cost_weight.clip(min=1e-6 * tables.cost_weight.max())[step] / hours
