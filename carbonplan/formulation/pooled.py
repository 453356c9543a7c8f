"""An aggregated relaxation that is hardly larger than plain OPF: carbon is balanced for pools of nodes.

Within a step, the buses that two-way branches join are a pool, and each kind of storage is another. All that flows
between two pools is one variable, between the sums of its powers times the ends of their intensities' ranges. Where a
grid has one cap, or one budget, for all its buses, this loses little against McCormick's envelopes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, components, shared_label, sparse, sum_at
from carbonplan.formulation.flows import Flows, Terms, carbon_balance, distinct, is_two_way, part_ranges
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program, widen
from carbonplan.formulation.ranges import intensity_ranges
from carbonplan.graph.mixing import NOWHERE, Kind

# The decimals of t/MWh to which two kinds of storage must differ.
_DIGITS = 3


@dataclass(frozen=True)
class Pooled:
    """The relaxation as a program whose first columns and rows are the problem's."""

    program: Program
    rows: Array  # of the nodes, and then of the allowances
    column_step: Array

    def without_nodes(self, problem: Problem) -> Problem:
        """The relaxation as a problem that has the flows of `problem`, and nothing to trace."""
        flows = Flows(widen(problem.flows.matrix, self.program.columns), problem.flows.constant)
        return replace(problem.without_limits(self.program), column_step=self.column_step, flows=flows)


def pooled(problem: Problem) -> Pooled:
    """The pooled relaxation of `problem`."""
    allowances, nodes = problem.allowances, problem.nodes
    balance = carbon_balance(problem.arcs, by_outflow=problem.kinds != Kind.JUNCTION)
    spent = replace(allowances.terms, row=allowances.terms.row + nodes)
    ranges = intensity_ranges(problem, problem.cap)
    terms = Terms.join([replace(balance, row=_pools(problem, ranges[1])[balance.row]), spent]).collected()
    used = np.unique(terms.flow)
    split = used[is_two_way(problem.flow_low, problem.flow_high)[used]]
    program, parts, constant = _with_parts(problem, split)
    rows, linear, mixed = nodes + len(allowances.limit), terms[terms.node == NOWHERE], terms[terms.node != NOWHERE]

    # Products that count alike in every row become one variable.
    products, product = np.unique(np.column_stack([mixed.node, mixed.part]), axis=0, return_inverse=True)
    counts = sparse((len(products), rows), (product.ravel(), mixed.row, mixed.coefficient))
    sums, member, scale = distinct(counts, np.zeros(len(products)))
    carbon = program.columns + np.arange(sums.size)
    program = program.with_columns(np.zeros(sums.size), -np.inf, np.inf)
    ends = np.sort([scale * end[products[:, 0]] for end in ranges], axis=0)
    for sign, end in zip((-1.0, 1.0), ends, strict=True):
        bounded = np.flatnonzero(sum_at(member, np.isinf(end), sums.size) == 0)
        weights = sparse((sums.size, len(constant)), (member, products[:, 1], np.nan_to_num(end, posinf=0, neginf=0)))
        own = sp.eye_array(program.columns, format="csr")[carbon] - widen(weights @ parts, program.columns)
        program = program.with_rows(sign * own[bounded], -np.inf, sign * (weights @ constant)[bounded])

    soft = np.flatnonzero(~allowances.hard)
    direct = sparse((rows, len(constant)), (linear.row, linear.part, linear.coefficient))
    excess = sparse((rows, len(soft)), (nodes + soft, np.arange(len(soft)), -1.0))
    limit = np.append(np.zeros(nodes), allowances.limit) - direct @ constant
    matrix = sp.hstack([direct @ parts, sums.matrix.T, excess], format="csr")
    program = program.with_columns(allowances.price[soft], 0.0, np.inf)
    program = program.with_rows(matrix, np.where(np.arange(rows) < nodes, limit, -np.inf), limit)
    of_sums = shared_label(member, problem.node_step[products[:, 0]], sums.size)
    steps = np.concatenate([problem.column_step, problem.flow_step[split], of_sums, np.full(len(soft), -1)])
    return Pooled(program, program.rows - rows + np.arange(rows), steps)


def _with_parts(problem: Problem, split: Array) -> tuple[Program, sp.csr_array, Array]:
    """The program with the forward part of each flow in `split`. Every part is ``matrix @ x + constant``."""
    flows, low, high = problem.flows, problem.flow_low, problem.flow_high
    program = problem.program.with_columns(np.zeros(len(split)), 0.0, high[split])
    forward = sparse((flows.size, program.columns), (split, problem.program.columns + np.arange(len(split)), 1.0))
    signed = widen(flows.matrix, program.columns)
    program = program.with_rows((forward - signed)[split], flows.constant[split], (flows.constant - low)[split])
    each, sign = np.repeat(np.arange(flows.size), 2), np.tile([1.0, -1.0], flows.size)
    sign *= (part_ranges(low, high)[1] > 0) & ~(np.isin(each, split) & (sign > 0))
    return program, forward[each] + sp.diags_array(sign) @ signed[each], sign * flows.constant[each]


def _pools(problem: Problem, highest: Array) -> Array:
    """For each node, the first of its pool, given the `highest` intensity of each.

    Carbon moves freely within a pool. So a one-way link parts two, as does a fuel that is burnt. Storage is of one kind
    if it can get equally dirty, or else a battery could leave its carbon to a store of hydrogen.
    """
    grid, step, arcs = problem.grids, problem.node_step, problem.arcs
    limited = np.isin(grid, grid[problem.under_limits])
    pipes = arcs[(arcs.tail != NOWHERE) & (arcs.head != NOWHERE)]
    joins = (grid[pipes.tail] == grid[pipes.head]) & is_two_way(problem.flow_low, problem.flow_high)[pipes.sent // 2]
    joins |= ~(limited[pipes.tail] | limited[pipes.head]) & (step[pipes.tail] == step[pipes.head])
    pool, kind = components(pipes.tail[joins], pipes.head[joins], problem.nodes), np.zeros(problem.nodes)
    np.maximum.at(kind, pool, highest.round(_DIGITS))
    emitting = arcs.head[(arcs.head != NOWHERE) & arcs.emits & (arcs.factor != 0)]
    apart = components(pipes.tail, pipes.head, problem.nodes)  # such as two traced quantities
    keys = np.column_stack([np.where(limited | np.isin(pool, pool[emitting]), pool, -1), step, apart, kind[pool]])
    _, first, number = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first[number.ravel()]
