"""Prices for the rows that couple the blocks, under which no block would stray far from the plan.

It is a proximal bundle method: the blocks say what they would rather do, and a master moves the prices against that.
Any prices give a valid bound, so nothing here needs to be exact.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.program import Program
from carbonplan.parallel import Parts, Pool
from carbonplan.proof.blocks import Block
from carbonplan.proof.lagrangian import COUPLING, Split
from carbonplan.proof.oracle import BlockOracle
from carbonplan.solvers import barrier
from carbonplan.solvers.backend import Backend

# What is proved of a block lies between its relaxation's optimum and its true one, so the prices serve a mix of the
# two. Those that are best for the true optima alone leave more for the relaxation to exploit.
_WEIGHTS = 0.25, 0.75

# Share of a block's cost by which one step may change what a column's whole range costs.
_STEP = 0.08

# Rounds: fewer than the first number are not worth beginning.
_FEWEST, _MOST = 4, 40


@dataclass
class _KnownSolutions:
    """The solutions of one block that are known, relaxed and true. The first of each is the plan's."""

    block: Block
    own: Program  # its columns, and the coupling `rows` that they are in
    rows: Array
    solutions: tuple[list[Array], list[Array]] = field(default_factory=lambda: ([], []))

    def add(self, *found: Array | None) -> None:
        for known, x in zip(self.solutions, found, strict=True):
            known += [] if x is None else [x[: self.own.columns]]

    def costs(self, change: Array) -> Array:
        return self.own.reduced_costs(change[self.rows])

    def start(self, which: int) -> Array:
        """The flows and intensities of a true solution."""
        return self.solutions[1][which][np.append(self.block.model.flow, self.block.model.intensity)]

    def best(self, change: Array) -> int:
        known = np.array(self.solutions[1])
        return int((known @ self.costs(change) + known**2 @ self.own.curvature).argmin())


class BundleMethod:
    """Improves the prices of a `split`, whose `blocks` the lifted `plan` is a solution of."""

    def __init__(self, split: Split, blocks: list[Block], plan: Array) -> None:
        self.split, self._coupling = split, split.row_block == COUPLING
        self._rows, self._known = split.program.keeping_rows(self._coupling), list[_KnownSolutions]()
        self._shared = split[-1]  # the columns of no step, which the master has as they are
        self._money = _STEP * max(float(np.mean([abs(block.known) for block in blocks])), 1e-9)
        for block in (block for block in blocks if block.number >= 0):
            own = split.column_block == block.number
            program = self._rows.keeping_columns(own, np.zeros(len(own)))
            rows = np.flatnonzero(np.diff(program.matrix.indptr))
            self._known.append(_KnownSolutions(block, program.keeping_rows(rows), rows))
            self._known[-1].add(*[plan[: len(own)][own]] * 2)

    def run(self, penalty: float, backend: Backend, pool: Pool, clock: Clock) -> Array:
        """The mean of the later rounds' prices, which is steadier than the last. A missed tonne costs `penalty`."""
        found_for, rng, tried = self._known, np.random.default_rng(0), [np.zeros(self._rows.rows)]
        parts = Parts(
            len(found_for), lambda at: BlockOracle(found_for[at].block.model, found_for[at].block.ranges, penalty)
        )
        for round_ in range(_MOST if self._rows.rows else 0):
            own, change = clock.share(1.0 if round_ else 1 / _FEWEST), tried[-1]
            ask = partial(BlockOracle.solve, backend=backend, clock=own)
            tasks = {
                at: partial(ask, cost=each.costs(change), start=self._start(each, change, round_, rng))
                for at, each in enumerate(found_for)
            }
            pool.run_on(parts, tasks, lambda at, found: found_for[at].add(*found))
            if own.expired or (step := self._step(change)) is None:
                break
            tried.append(step)
        pool.forget(parts)
        multipliers = self.split.multipliers.copy()
        multipliers[self._coupling] += np.mean(tried[len(tried) // 2 :], axis=0)
        return multipliers

    def _start(self, found_for: _KnownSolutions, change: Array, round_: int, rng: np.random.Generator) -> Array | None:
        """In turn: the block's best solution, its relaxed one, its best again, and any of a block like it."""
        if round_ % 2 == 0:
            return found_for.start(found_for.best(change))
        if round_ % 4 == 1:
            return None
        alike = [each for each in self._known if each.block.ranges.shape == found_for.block.ranges.shape]
        other = alike[rng.integers(len(alike))]
        return other.start(int(rng.integers(len(other.solutions[1]))))

    def _step(self, centre: Array) -> Array | None:
        """The next change of the prices: the duals of mixing what is known so that the coupling rows nearly hold.

        Each column may be shifted, at its price in `centre` and a cost in the square of the shift.
        """
        rows, shared, first = self._rows, self._shared, self.split.multipliers[self._coupling]
        steps, width = self.split.column_block >= 0, rows.upper - rows.lower
        moved = steps & (width > 0) & (np.bincount(rows.matrix.indices, minlength=rows.columns) > 0)
        unit = np.where(np.isfinite(width) & (width > 0), width, 1.0)
        shifts, building = (rows.matrix[:, each] @ sp.diags_array(unit[each]) for each in (moved, ~steps))
        uses, costs = [], []
        for found_for in self._known:
            place = sp.eye_array(rows.rows, format="csc")[:, found_for.rows]
            for x in map(np.array, found_for.solutions):
                uses.append(place @ sp.csr_array(found_for.own.matrix @ x.T))
                costs.append((x - x[0]) @ found_for.own.cost + (x**2 - x[0] ** 2) @ found_for.own.curvature)
        mixes = sp.block_diag([sp.csr_array(np.ones((1, len(each)))) for each in costs])
        weights = np.tile(_WEIGHTS, len(costs) // 2)
        own = shared.matrix @ sp.diags_array(unit[~steps])
        matrix = sp.block_array(
            [[sp.hstack(uses), shifts, building], [mixes, None, None], [None, None, own]], format="csr"
        )
        cost = np.concatenate([*costs, centre @ shifts, shared.cost * unit[~steps]]) + first @ matrix[: rows.rows]
        mixed, free = np.zeros(mixes.shape[1]), np.full(moved.sum(), np.inf)
        given = {
            "cost": cost / self._money,
            # The cost of a column without a limit must not change, or its block would have no optimum.
            "curvature": np.concatenate([mixed, np.isfinite(width[moved]) / 2, np.zeros(shared.columns)]),
            "lower": np.concatenate([mixed, -free, shared.lower / unit[~steps]]),
            "upper": np.concatenate([mixed + np.inf, free, shared.upper / unit[~steps]]),
            "row_lower": np.concatenate([rows.row_lower, weights, shared.row_lower]),
            "row_upper": np.concatenate([rows.row_upper, weights, shared.row_upper]),
        }
        status, _, duals = barrier.solve_scaled(matrix, given, 1e-6)
        return duals[: rows.rows] * self._money - first if status == "solved" else None
