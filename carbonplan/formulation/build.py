"""Put the linear model and the carbon equations of a network together."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from carbonplan.arrays import Array, sum_at
from carbonplan.choices import StorageModel
from carbonplan.errors import InputError, listing
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.equations import AllowanceBuilder, BudgetRows
from carbonplan.formulation.flows import Wiring, is_two_way, part_of, part_ranges
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.ranges import Box
from carbonplan.graph.build import build_graph
from carbonplan.graph.limits import read_limits
from carbonplan.graph.mixing import Kind

# A plant less the twin that can turn it off may come to this much below zero. That is no second direction.
_ROUNDING_MW = 1e-9


@dataclass(frozen=True)
class Formulation:
    """A problem, with what is needed to relax it and to read its solutions."""

    dispatch: Dispatch
    wiring: Wiring
    problem: Problem
    tonnes: Array  # generated over the horizon, per unit of each part
    budget_rows: list[BudgetRows]
    soft_caps: Array  # their allowances, over (step, bus); -1 where there is none
    own_labels: Array  # for each of the last allowances, the label of the user's row that it stands for, or -1
    own_multiples: Array  # and what that row was multiplied by

    def without_big_m(self, box: Box) -> str:
        """The assets whose flows run both ways without a known limit, in words."""
        flows = np.flatnonzero(np.isinf(box.flow_high - box.flow_low) & box.two_way & (self.problem.nodes > 0))
        return listing(dict.fromkeys(self.wiring.owner(flow) for flow in flows[:50]), quoted=False)


def formulate(dispatch: Dispatch, storage: StorageModel, carbon_price: float, traced: bool = False) -> Formulation:
    """Add carbon flow, its limits and a price on generated carbon (Chen et al., eq. ccarbon) to `dispatch`.

    If nothing depends on where carbon goes, the nodes are left out unless they are to be `traced`.
    """
    tables, program = dispatch.tables, dispatch.program
    graph = build_graph(tables, dispatch.decisions, storage)
    wiring = Wiring(graph, dispatch.matrix)
    flows = wiring.flows
    low, high = (np.where(abs(end) < _ROUNDING_MW, 0.0, end) for end in flows.over(*program.implied_bounds()))
    if dispatch.shedding_limited:  # interval arithmetic cannot see that what is left of a load is never negative
        parts = wiring.supplying_parts(dispatch.decisions.shedding.share > 0)
        high[parts[parts % 2 == 0] // 2] = 0.0
        low[parts[parts % 2 == 1] // 2] = 0.0
    arcs = wiring.arcs(possible=part_ranges(low, high)[1] > 0)

    limits = read_limits(tables)
    allowances = AllowanceBuilder(graph, arcs)
    allowances.add_limits(limits)
    cap = np.full(graph.size, np.inf)
    cap[: graph.bus_nodes] = np.where(np.isinf(limits.cap_penalty), limits.cap, np.inf).ravel()

    for tanks in (block for block in graph.nodes if block.kind == Kind.TANK and limits):
        component, names = tanks.assets.component, tanks.assets.names
        closing = tables.values(component, "co2_intensity_closing", np.inf)
        cap[graph.nodes_of(tanks)] = closing[:, tables.names(component).get_indexer(names)]

    rate = arcs.emits * arcs.factor * arcs.received_scale
    emission, tonnes = (
        sum_at(arcs.received, rate * each[arcs.step], 2 * flows.size)
        for each in (tables.cost_weight, tables.energy_weight)
    )
    # price+ * max(flow, 0) + price- * max(-flow, 0) is linear but for (price+ + price-) * max(-flow, 0).
    forward, backward = carbon_price * emission[0::2], carbon_price * emission[1::2]
    slope = np.where(high > 0, forward, -backward)
    kink = np.where(is_two_way(low, high) & ~np.isclose(forward, -backward), forward + backward, 0.0)
    for flow in np.flatnonzero(kink < 0):
        raise InputError(
            f"{wiring.owner(int(flow))} runs both ways with a negative factor, so its carbon cannot be priced"
        )
    allowances.add_charges(part_of(np.flatnonzero(kink), backward=True), kink[kink > 0])
    dispatch.charge("carbon_price", flows.matrix.T @ slope, float(slope @ flows.constant))

    kinds, step = graph.kinds(), graph.node_steps()
    hours = np.where(kinds == Kind.TANK, tables.hours("stores")[step].clip(min=1e-3), 1.0)  # a tank's row is in tonnes
    weight = tables.cost_weight.clip(min=1e-6 * tables.cost_weight.max())[step] / hours
    rows, either = allowances.build(), dispatch.either
    problem = Problem(
        dispatch.program, dispatch.column_step, flows, low, high, arcs, kinds, cap, step, weight, rows, either, emission
    )
    labels, multiples = np.zeros(0, int), np.zeros(0)
    if dispatch.own_rows is not None:
        problem, labels, multiples = dispatch.own_rows.joined(problem)
    if not (problem.limited or traced):
        nodes = {name: getattr(problem, name)[:0] for name in ("kinds", "cap", "node_step", "node_weight")}
        problem = replace(problem, arcs=arcs[np.zeros(0, int)], **nodes)
    tonnes = np.pad(tonnes, (0, 2 * problem.flows.size - len(tonnes)))
    return Formulation(
        dispatch, wiring, problem, tonnes, allowances.budget_rows, allowances.soft_caps, labels, multiples
    )
