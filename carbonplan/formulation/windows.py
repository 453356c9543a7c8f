"""A few steps of a problem, with everything else held where it is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from carbonplan.arrays import Array, renumber, sum_at
from carbonplan.formulation.flows import Flows, Terms, parts_of
from carbonplan.formulation.problem import TAKEN_MW, Allowances, Either, Problem
from carbonplan.graph.mixing import NOWHERE


@dataclass(frozen=True)
class Window:
    """The smaller problem, and masks of what it has of the whole."""

    problem: Problem
    columns: Array
    rows: Array
    nodes: Array
    allowances: Array


def window_of(whole: Problem, steps: Array, x: Array, intensity: Array, guarded: bool) -> Window:
    """Cut `steps` out of a problem whose other columns stay at `x` and other nodes at `intensity`.

    If `guarded`, a node that feeds the outside is capped at its present intensity. Then no limit
    out there can break, but a tank can never take in dirtier power than it does now.
    """
    nodes = np.isin(whole.node_step, steps)
    own, outer = whole.balance[nodes[whole.balance.row]], whole.balance[~nodes[whole.balance.row]]
    free = np.isin(whole.column_step, steps)
    free[whole.flows.matrix[np.unique(outer.part // 2)].indices] = False
    cap = whole.cap.copy()
    if guarded:
        feeding = outer.node[(outer.node != NOWHERE) & (parts_of(whole.flows.at(x))[outer.part] > TAKEN_MW)]
        cap[feeding] = np.minimum(cap[feeding], intensity[feeding])

    spending, moving = whole.allowances.terms, abs(whole.flows.matrix) @ free > 0
    concerned = np.append(nodes, False)[spending.node] | moving[spending.part // 2]
    touched = np.isin(np.arange(len(whole.allowances.limit)), spending.row[concerned])
    spending = spending[touched[spending.row]]
    used = np.isin(np.arange(whole.flows.size), np.concatenate([[0], own.part // 2, spending.part // 2]))
    node_at, flow_at = renumber(nodes), renumber(used)

    def localise(terms: Terms, row_at: Array) -> Terms:
        frozen = np.where(node_at[terms.node] == NOWHERE, np.append(intensity, 1.0)[terms.node], 1.0)
        part = 2 * flow_at[terms.part // 2] + terms.part % 2
        return Terms(row_at[terms.row], node_at[terms.node], part, terms.coefficient * frozen)

    held, rows = np.where(free, 0.0, x), abs(whole.program.matrix) @ free > 0
    program = whole.program.keeping_rows(rows).keeping_columns(free, x)
    flows = Flows(whole.flows.matrix[used][:, free], whole.flows.at(held)[used])
    low, high = flows.over(program.lower, program.upper)
    limit, price, weight = (getattr(whole.allowances, name)[touched] for name in ("limit", "price", "weight"))
    problem = Problem(
        program,
        whole.column_step[free],
        flows,
        np.maximum(low, whole.flow_low[used]),
        np.minimum(high, whole.flow_high[used]),
        localise(own, node_at),
        cap[nodes],
        whole.node_step[nodes],
        whole.node_weight[nodes],
        Allowances(localise(spending, renumber(touched)), limit, price, weight),
        _free_part(whole.either, free, held),
        whole.emission[np.repeat(used, 2)],
    )
    return Window(problem, free, rows, nodes, touched)


def _free_part(either: Either, free: Array, held: Array) -> Either:
    live = sum_at(either.group, abs(either.matrix) @ free, either.groups) > 0
    slacks = live[either.group]
    group, pairs = renumber(live)[either.group[slacks]], int(live[: either.pairs].sum())
    return Either(either.matrix[slacks][:, free], either.slack(held)[slacks], group, int(live.sum()), pairs)
