"""The carbon-aware problem in matrix form: a linear program plus bilinear carbon equations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, renumber, sum_at
from carbonplan.formulation.flows import Flows, Terms, parts_of
from carbonplan.formulation.program import Program
from carbonplan.graph.mixing import NOWHERE

# MW within which an alternative of an `Either` counts as taken: a solver's feasibility tolerance, with room.
TAKEN_MW = 1e-6


@dataclass(frozen=True)
class Allowances:
    """Rows ``terms <= limit``, in tonnes. A soft row may go over at its `price`; a hard one's is infinite."""

    terms: Terms
    limit: Array
    price: Array
    weight: Array  # what a tonne counts for in the objective, if it were priced at 1

    @property
    def hard(self) -> Array:
        return np.isinf(self.price)

    def excess(self, intensity: Array, parts: Array) -> Array:
        used = sum_at(self.terms.row, self.terms.values(intensity, parts), len(self.limit))
        return (used - self.limit).clip(min=0)


@dataclass(frozen=True)
class Either:
    """Groups of slacks, ``matrix @ x + constant >= 0``, of which one in each group must be zero.

    A storage unit either does not charge or does not discharge. A branch's loss lies on one of its segments.
    """

    matrix: sp.csr_array
    constant: Array
    group: Array
    groups: int
    pairs: int  # the first groups, which are storage: slacks 2k and 2k + 1, each a single column

    def slack(self, x: Array) -> Array:
        return self.matrix @ x[: self.matrix.shape[1]] + self.constant

    def least(self, x: Array) -> tuple[Array, Array]:
        """For each group, the position and the size of its smallest slack."""
        slack = self.slack(x)
        order = np.lexsort((slack, self.group))
        smallest = order[np.searchsorted(self.group[order], np.arange(self.groups))]
        return smallest, slack[smallest]

    def holds(self, x: Array, tolerance: float = TAKEN_MW) -> bool:
        return bool((self.least(x)[1] <= tolerance).all())


@dataclass(frozen=True)
class Problem:
    """Minimise the program's cost and the allowances' penalties, with `balance` zero and intensities under `cap`.

    `balance` has a row for each node: the carbon that flows in, less the node's intensity times its throughput.
    """

    program: Program
    column_step: Array  # -1 for a column of no single step, such as a capacity
    flows: Flows
    flow_low: Array
    flow_high: Array
    balance: Terms
    cap: Array
    node_step: Array
    node_weight: Array  # what a unit of carbon left over in a node's row counts for, if priced at 1 a tonne
    allowances: Allowances
    either: Either
    emission: Array  # weighted tonnes generated per unit of each part

    @property
    def nodes(self) -> int:
        return len(self.cap)

    @cached_property
    def limited(self) -> bool:
        """Whether any limit depends on where carbon flows."""
        return bool(np.isfinite(self.cap).any() or len(self.allowances.limit))

    @cached_property
    def linear_emission(self) -> Array:
        """Weighted tonnes per unit of each column, with two-way flows taken to run forward."""
        forward = self.flow_high > 0
        return self.flows.matrix.T @ np.where(forward, self.emission[0::2], -self.emission[1::2])

    def without_limits(self) -> Problem:
        nothing = np.zeros(0)
        none = Allowances(Terms.none(), nothing, nothing, nothing)
        return replace(self, cap=np.full(self.nodes, np.inf), allowances=none)

    def window(self, steps: Array, x: Array, intensity: Array) -> tuple[Problem, Array]:
        """The problem of `steps` alone, all else held at `x`, and which columns it has.

        A node that feeds the outside is capped at its present `intensity`, so that no limit out
        there can break: intensities only fall when those upstream do.
        """
        inside = np.isin(self.node_step, steps)
        own, parts = inside[self.balance.row], parts_of(self.flows.at(x))
        outer = self.balance[~own]
        free = np.isin(self.column_step, steps)
        free[self.flows.matrix[np.unique(outer.part // 2)].indices] = False
        cap = self.cap.copy()
        feeding = outer.node[(outer.node != NOWHERE) & (parts[outer.part] > TAKEN_MW)]
        cap[feeding] = np.minimum(cap[feeding], intensity[feeding])

        spending = self.allowances.terms
        touched = np.isin(np.arange(len(self.allowances.limit)), spending.row[np.append(inside, False)[spending.node]])
        touched[spending.row[(abs(self.flows.matrix) @ free > 0)[spending.part // 2]]] = True
        balance, spending = self.balance[own], spending[touched[spending.row]]
        used = np.isin(np.arange(self.flows.size), np.concatenate([[0], balance.part // 2, spending.part // 2]))
        node_at, flow_at = renumber(inside), renumber(used)

        def localise(terms: Terms, row_at: Array) -> Terms:
            frozen = np.where(node_at[terms.node] == NOWHERE, np.append(intensity, 1.0)[terms.node], 1.0)
            part = 2 * flow_at[terms.part // 2] + terms.part % 2
            return Terms(row_at[terms.row], node_at[terms.node], part, terms.coefficient * frozen)

        held = np.where(free, 0.0, x)
        program = self.program.keeping_rows(abs(self.program.matrix) @ free > 0).keeping_columns(free, x)
        flows = Flows(self.flows.matrix[used][:, free], self.flows.at(held)[used])
        low, high = flows.over(program.lower, program.upper)
        live = sum_at(self.either.group, abs(self.either.matrix) @ free, self.either.groups) > 0
        slacks = live[self.either.group]
        allowances = self.allowances
        window = Problem(
            program,
            self.column_step[free],
            flows,
            np.maximum(low, self.flow_low[used]),
            np.minimum(high, self.flow_high[used]),
            localise(balance, node_at),
            cap[inside],
            self.node_step[inside],
            self.node_weight[inside],
            Allowances(
                localise(spending, renumber(touched)),
                allowances.limit[touched],
                allowances.price[touched],
                allowances.weight[touched],
            ),
            Either(
                self.either.matrix[slacks][:, free],
                self.either.slack(held)[slacks],
                renumber(live)[self.either.group[slacks]],
                int(live.sum()),
                int(live[: self.either.pairs].sum()),
            ),
            self.emission[np.repeat(used, 2)],
        )
        return window, free
