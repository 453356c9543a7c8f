"""The carbon-aware problem in matrix form: a linear program plus bilinear carbon equations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, components, shared_label, sum_at
from carbonplan.formulation.flows import Arcs, Flows, Terms, carbon_balance, parts_of
from carbonplan.formulation.program import Program
from carbonplan.graph.mixing import NOWHERE, Kind

# MW within which an alternative of `Complementarities` counts as taken: a solver's feasibility tolerance, with room.
TAKEN_MW = 1e-6
# Allowances: three for each month.
_FEW = 36


@dataclass(frozen=True)
class Allowances:
    """Rows ``terms <= limit``, in tonnes. A soft row may go over at its `price`; a hard one's is infinite."""

    terms: Terms
    limit: Array
    price: Array
    weight: Array  # what a tonne counts for in the objective, if it were priced at 1
    idle: Array  # for a limit on a mean, the energy under which it does not bind; else 0

    @classmethod
    def none(cls) -> Allowances:
        return cls(Terms.none(), *np.zeros((4, 0)))

    @classmethod
    def join(cls, blocks: list[Allowances]) -> Allowances:
        firsts = np.cumsum([0, *(len(block.limit) for block in blocks[:-1])])
        terms = [replace(block.terms, row=first + block.terms.row) for block, first in zip(blocks, firsts, strict=True)]
        return cls(Terms.join(terms), *np.hstack([block._rows for block in blocks]))

    def only(self, rows: Array, terms: Terms) -> Allowances:
        """These `rows`, with other `terms`."""
        return Allowances(terms, self.limit[rows], self.price[rows], self.weight[rows], self.idle[rows])

    @property
    def _rows(self) -> Array:
        return np.array([self.limit, self.price, self.weight, self.idle])

    @property
    def hard(self) -> Array:
        return np.isinf(self.price)

    @property
    def are_few(self) -> bool:
        """Whether each can be met by moving its limit. Of more, some would be missed after every such correction."""
        return len(self.limit) <= _FEW

    @cached_property
    def rewarding(self) -> bool:
        """Whether a higher intensity somewhere helps to meet a row. Then overstating one is no longer safe."""
        return bool((self.terms.coefficient[self.terms.node != NOWHERE] < 0).any())

    def size(self, intensity: Array, parts: Array) -> Array:
        """What each row's tolerance is a share of: a mean's energy, or the most of its limit, its terms and a tonne."""
        terms, rows = self.terms, len(self.limit)
        tonnes = sum_at(terms.row, abs(terms.values(intensity, parts)), rows)
        energy = sum_at(terms.row, terms.coefficient * parts[terms.part] * (terms.node != NOWHERE), rows)
        of_mean = np.where(energy > self.idle / 2, energy, np.inf)
        return np.where(self.idle > 0, of_mean, np.maximum(np.maximum(abs(self.limit), tonnes / 2), 1.0))

    def used(self, intensity: Array, parts: Array) -> Array:
        return sum_at(self.terms.row, self.terms.values(intensity, parts), len(self.limit))

    def gross(self, intensity: Array, parts: Array) -> Array:
        """The tonnes that each row counts, without any credits."""
        return sum_at(self.terms.row, self.terms.values(intensity, parts).clip(min=0), len(self.limit))

    def excess(self, intensity: Array, parts: Array) -> Array:
        return (self.used(intensity, parts) - self.limit).clip(min=0)


@dataclass(frozen=True)
class Complementarities:
    """Groups of slacks, ``matrix @ x + constant >= 0``, of which one in each group must be zero.

    A storage unit either does not charge or does not discharge. A branch's loss lies on one of its segments.
    """

    matrix: sp.csr_array
    constant: Array
    group: Array
    groups: int
    pairs: int  # the first groups, which are storage: slacks 2k and 2k + 1, each a single column

    @property
    def storage_columns(self) -> Array:
        """The charge and discharge columns of each storage group."""
        return self.matrix.indices[: 2 * self.pairs].reshape(self.pairs, 2)

    def slack(self, x: Array) -> Array:
        return self.matrix @ x[: self.matrix.shape[1]] + self.constant

    def least(self, x: Array) -> tuple[Array, Array]:
        """For each group, the position and the size of its smallest slack."""
        slack = self.slack(x)
        order = np.lexsort((slack, self.group))
        smallest = order[np.searchsorted(self.group[order], np.arange(self.groups))]
        return smallest, slack[smallest]

    def netted(self, x: Array) -> Array:
        """`x` without what storage charges and discharges at once. The buses still balance; a tank may not."""
        x, pairs = x.copy(), self.storage_columns
        x[pairs] -= x[pairs].min(axis=1, keepdims=True).clip(min=0)
        return x

    def held(self, program: Program, x: Array, groups: Array) -> Program:
        """`program`, whose first columns are the problem's, with `groups` keeping the alternative nearest to `x`."""
        nearest, upper = self.least(x)[0], program.upper.copy()
        stores = self.matrix.indices[nearest[: self.pairs][groups[: self.pairs]]]
        upper[stores] = program.lower[stores].clip(min=0)
        rest = nearest[self.pairs :][groups[self.pairs :]]
        return replace(program, upper=upper).with_rows(self.matrix[rest], -np.inf, -self.constant[rest])

    def holds(self, x: Array, tolerance: float = TAKEN_MW) -> bool:
        return bool((self.least(x)[1] <= tolerance).all())


@dataclass(frozen=True)
class Problem:
    """Minimise the program's cost and the allowances' penalties, with `balance` zero and intensities under `cap`."""

    program: Program
    column_step: Array  # -1 for a column of no single step, such as a capacity
    flows: Flows
    flow_low: Array
    flow_high: Array
    arcs: Arcs
    kinds: Array
    cap: Array
    node_step: Array
    node_weight: Array  # what a unit of carbon left over in a node's row counts for, if priced at 1 a tonne
    allowances: Allowances
    complements: Complementarities
    emission: Array  # weighted tonnes, of all that is traced, generated per unit of each part

    @property
    def nodes(self) -> int:
        return len(self.cap)

    @cached_property
    def balance(self) -> Terms:
        """A row for each node: the carbon that flows in, less the node's intensity times its throughput."""
        return carbon_balance(self.arcs, by_outflow=self.kinds == Kind.CONVERTER)

    @cached_property
    def flow_step(self) -> Array:
        """The step of each flow's columns; -1 if they have none in common."""
        entries = self.flows.matrix.tocoo()
        return shared_label(entries.row, self.column_step[entries.col], self.flows.size)

    @cached_property
    def grids(self) -> Array:
        """A number for each node, shared by the buses that wires join."""
        wired = np.append(np.isin(self.kinds, (Kind.BUS, Kind.JUNCTION)), False)
        joins = wired[self.arcs.tail] & wired[self.arcs.head]
        return components(self.arcs.tail[joins], self.arcs.head[joins], self.nodes)

    def step_of(self, terms: Terms) -> Array:
        """The step of each term's node or, without one, of its flow."""
        of_node = np.append(self.node_step.astype(int), -1)
        return np.where(terms.node == NOWHERE, self.flow_step[terms.flow], of_node[terms.node])

    def columns_of(self, arcs: Array) -> Array:
        """Which columns give the size of the `arcs` that are marked."""
        flows = np.append(self.arcs.sent[arcs], self.arcs.received[arcs]) // 2
        return np.bincount(self.flows.matrix[flows].indices, minlength=self.program.columns) > 0

    @cached_property
    def shared(self) -> Array:
        """Which columns are decisions for the whole horizon."""
        return (self.column_step < 0) & (self.program.lower < self.program.upper)

    @cached_property
    def limited(self) -> bool:
        """Whether any limit depends on where carbon flows."""
        return bool(np.isfinite(self.cap).any() or len(self.allowances.limit))

    @cached_property
    def under_limits(self) -> Array:
        """Which nodes have a cap, or count in an allowance."""
        return np.isfinite(self.cap) | np.isin(np.arange(self.nodes), self.allowances.terms.node)

    @cached_property
    def is_local(self) -> bool:
        """Whether there are limits on some mix, but most of the fixed demand is under none."""
        terms, (sinks, demand), size = self.allowances.terms, self.fixed_demand(), 2 * self.flows.size
        metered = np.isin(sinks.tail.astype(int) * size + sinks.sent, terms.node.astype(int) * size + terms.part)
        limited = demand @ (metered | np.isfinite(self.cap)[sinks.tail])
        return bool(self.under_limits.any() and limited < demand.sum() / 2)

    def fixed_demand(self) -> tuple[Arcs, Array]:
        """The arcs by which power leaves a bus for good, and the MW that must."""
        sinks = self.arcs[(self.arcs.head == NOWHERE) & np.append(self.kinds == Kind.BUS, False)[self.arcs.tail]]
        return sinks, sinks.sent_scale * parts_of(self.flows.at(self.program.nearest_zero()))[sinks.sent]

    @cached_property
    def linear_emission(self) -> Array:
        """Weighted tonnes per unit of each column, with two-way flows taken to run forward."""
        forward = self.flow_high > 0
        return self.flows.matrix.T @ np.where(forward, self.emission[0::2], -self.emission[1::2])

    def without_limits(self, program: Program | None = None) -> Problem:
        """The problem with nothing to trace, and perhaps with another `program`."""
        none, program = np.zeros(0, int), program or self.program
        nodes = replace(self, kinds=none, node_step=none, cap=np.zeros(0), node_weight=np.zeros(0))
        return replace(nodes, program=program, arcs=self.arcs[none], allowances=Allowances.none())

    def priced(self, carbon_price: float) -> Program:
        """The program with that price on each tonne generated."""
        return replace(self.program, cost=self.program.cost + carbon_price * self.linear_emission)

    @cached_property
    def steps(self) -> Array:
        return np.unique(self.column_step[self.column_step >= 0])

    @property
    def stores_much(self) -> bool:
        """Whether storage is so large a part of the network that its schedule matters as much as any one step."""
        return bool((self.kinds == Kind.TANK).sum() > 0.12 * self.nodes)

    @cached_property
    def separable(self) -> bool:
        """Whether windows can reach a good plan: no capacity or budget ties the whole horizon together."""
        timed = self.allowances.terms[self.allowances.terms.node != NOWHERE]
        spans = shared_label(timed.row, self.node_step[timed.node], len(self.allowances.limit))[timed.row] < 0
        return len(self.steps) > 1 and not spans.any() and not self.shared.any()
