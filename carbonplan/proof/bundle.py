"""Lagrange multipliers for the rows that couple the blocks, by a proximal bundle method.

Any multipliers give a valid bound, so nothing here needs to be exact.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.program import Program
from carbonplan.parallel import Parts
from carbonplan.proof.blocks import Block
from carbonplan.proof.lagrangian import COUPLING, Split
from carbonplan.proof.oracle import BlockOracle
from carbonplan.search.strategy import Context
from carbonplan.solvers.cutting_planes import Cut, ProximalMaster

# What is proved of a block lies between its relaxation's optimum and its true one, so the dual function weighs the two.
# Multipliers that are best for the true optima alone leave more for the relaxation to exploit.
_WEIGHTS = 0.25, 0.75
# Share of a block's cost by which one step may change what a column's whole range costs.
_STEP = 0.08
# Rounds: fewer than the first number are not worth beginning.
_FEWEST, _MOST = 4, 40


@dataclass
class _Term:
    """A block's part in the dual function, and its known true `solutions`. The first is the plan's."""

    block: Block
    own: Program  # its columns, and the coupling `rows` that they are in
    rows: Array
    solutions: list[Array] = field(default_factory=list)

    def costs(self, change: Array) -> Array:
        """The costs of its columns after a `change` of the multipliers."""
        return self.own.reduced_costs(change[self.rows])

    def cut(self, term: int, x: Array, weight: float) -> Cut:
        """What a solution saves over the plan, as a function of that change."""
        own, plan = self.own, self.solutions[0]
        return Cut(term, self.rows, weight * (own.matrix @ (x - plan)), weight * (own.value(plan) - own.value(x)))

    def start(self, which: int) -> Array:
        """The flows and intensities of a known solution."""
        return self.solutions[which][np.append(self.block.model.flow, self.block.model.intensity)]

    def best(self, change: Array) -> int:
        known = np.array(self.solutions)
        return int((known @ self.costs(change) + known**2 @ self.own.curvature).argmin())


class BundleMethod:
    """Improves the multipliers of a `split`, whose `blocks` the lifted `plan` is a solution of.

    The master minimises the plan's cost less the dual function, over the change of the multipliers.
    """

    def __init__(self, split: Split, blocks: list[Block], plan: Array, context: Context) -> None:
        self.split, self.context, self._coupling = split, context, split.row_block == COUPLING
        rows, plan = split.program.keeping_rows(self._coupling), plan[: split.program.columns]
        self._terms: list[_Term] = []
        for block in (block for block in blocks if block.number >= 0):
            own = split.column_block == block.number
            program = rows.keeping_columns(own, np.zeros(len(own)))
            used = np.flatnonzero(np.diff(program.matrix.indptr))
            self._terms.append(_Term(block, program.keeping_rows(used), used, [plan[own]]))

        self._money = max(float(np.mean([abs(block.known) for block in blocks])), 1e-9)
        width, columns = rows.upper - rows.lower, sp.csc_array(rows.matrix)
        finite, coupled = np.isfinite(width), (np.diff(columns.indptr) > 0) & (width > 0)
        shifts = columns @ sp.diags_array(np.where(finite & (split.column_block >= 0), width, 0.0))
        hessian = shifts @ shifts.T / (_STEP * self._money)
        self._hessian = sp.csr_array(hessian + sp.diags_array(1e-6 * hessian.diagonal() + 1e-9 / self._money))
        # The cost of a column without a limit must not change, or its block would have no optimum.
        unchanged, first = sp.csr_array(columns[:, coupled & ~finite].T), split.multipliers[self._coupling]
        lower = np.where(np.isinf(rows.row_upper), -first, -np.inf)
        upper = np.where(np.isinf(rows.row_lower), -first, np.inf)
        slack = rows.matrix @ plan - np.nan_to_num(np.where(np.isinf(rows.row_lower), rows.row_upper, rows.row_lower))
        none, zeros = np.zeros(rows.rows), np.zeros(unchanged.shape[0])
        program = Program(slack, none, 0.0, lower, upper, none > 0, unchanged, zeros, zeros)

        # Each block has a term for its relaxed and its true optimum. A column of no step is at one of its bounds.
        shared, count = np.flatnonzero(coupled & finite & (split.column_block < 0)), 2 * len(self._terms)
        self._master = ProximalMaster(program, count + len(shared), context.backend)
        self._master.cuts = [Cut(term, np.zeros(0, int), np.zeros(0), 0.0) for term in range(count)]
        for term, column in enumerate(shared, count):
            entries = columns[:, [column]]
            for move in (rows.lower[column] - plan[column], rows.upper[column] - plan[column]):
                self._master.cuts.append(Cut(term, entries.indices, move * entries.data, -move * rows.cost[column]))

    def run(self, penalty: float, clock: Clock) -> Array:
        """The mean multipliers of the later rounds, which is steadier than the last. A missed tonne costs `penalty`."""
        terms, master, pool, rng = self._terms, self._master, self.context.pool, np.random.default_rng(0)
        oracles = Parts(len(terms), lambda at: BlockOracle(terms[at].block.model, terms[at].block.ranges, penalty))
        changes = [np.zeros(master.program.columns)]
        for round_ in range(_MOST if master.program.columns else 0):
            own, change = clock.share(1.0 if round_ else 1 / _FEWEST), changes[-1]
            ask = partial(BlockOracle.solve, backend=self.context.backend, clock=own)
            tasks = {
                at: partial(ask, cost=term.costs(change), start=self._start(term, change, round_, rng))
                for at, term in enumerate(terms)
            }
            pool.run_on(oracles, tasks, self._add)
            step = None if own.expired else master.step(change, master.program, self._hessian, 1e3 * self._money)
            if step is None or step.x is None or step.outcome != "optimal":
                break
            changes.append(step.x)
        pool.forget(oracles)
        multipliers = self.split.multipliers.copy()
        multipliers[self._coupling] += np.mean(changes[len(changes) // 2 :], axis=0)
        return multipliers

    def _add(self, at: int, found: tuple[Array | None, Array | None]) -> None:
        term = self._terms[at]
        for is_true, (x, weight) in enumerate(zip(found, _WEIGHTS, strict=True)):
            if x is not None:
                self._master.cuts.append(term.cut(2 * at + is_true, x[: term.own.columns], weight))
                term.solutions += [x[: term.own.columns]] * is_true

    def _start(self, term: _Term, change: Array, round_: int, rng: np.random.Generator) -> Array | None:
        """In turn: the block's best solution, its relaxed one, its best again, and any of a block like it."""
        if round_ % 2 == 0:
            return term.start(term.best(change))
        if round_ % 4 == 1:
            return None
        alike = [each for each in self._terms if each.block.ranges.shape == term.block.ranges.shape]
        other = alike[rng.integers(len(alike))]
        return other.start(int(rng.integers(len(other.solutions))))
