"""Split a relaxation into one block for each step, with the rows that couple steps priced.

Whatever the prices, the blocks' optima and a constant add up to a valid bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from carbonplan.arrays import Array, times
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import Box
from carbonplan.formulation.relaxation import Relaxation, Relaxer, shared_step
from carbonplan.solve.backend import Backend
from carbonplan.solve.clock import Clock

# Share of each range that the box about a plan spans. A much smaller box has sharper but degenerate duals,
# under which the blocks run far from the plan.
_NEIGHBOURHOOD = 0.25

# Where quadratic costs get tangents, as shares of the column's range on either side of the plan.
_TANGENTS = np.array([0.0, 0.01, -0.01, 0.03, -0.03, 0.1, -0.1, 0.25, -0.25, 0.6, -0.6])[:, None]


@dataclass(frozen=True)
class Blocks:
    """A relaxation's columns and rows by block. Columns of no single step form a block of their own."""

    program: Program
    constant: float
    column_block: Array
    row_block: Array  # -2 for a coupling row

    @classmethod
    def of(cls, relaxation: Relaxation, prices: Array | None) -> Blocks:
        """Split by step with `prices` on the first rows; with None, leave everything in one block."""
        program = relaxation.program
        if prices is None:
            whole = np.zeros(program.columns, int), np.zeros(program.rows, int)
            return cls(replace(program, offset=0.0), program.offset, *whole)
        entries = program.matrix.tocoo()
        row_block = shared_step(entries.row, relaxation.column_step[entries.col] + 1, program.rows) - 1
        price = np.append(prices, np.zeros(program.rows - len(prices))) * (row_block == -2)
        limit = np.where(price > 0, program.row_lower, program.row_upper)
        price[np.isinf(limit)] = 0.0
        priced = replace(program, cost=program.cost - program.matrix.T @ price, offset=0.0)
        return cls(priced, program.offset + times(price, limit).sum(), relaxation.column_step, row_block)

    def __getitem__(self, block: int) -> Program:
        own = self.program.keeping_rows(self.row_block == block)
        return own.keeping_columns(self.column_block == block, np.zeros(own.columns))


def linear_about(program: Program, x: Array | None) -> Program:
    """The LP relaxation of `program`, with its quadratic costs most accurate near `x`."""
    curved = program.curvature > 0
    lower, upper = program.lower[curved].clip(-1e6, 1e6), program.upper[curved].clip(-1e6, 1e6)
    centre = (lower + upper) / 2 if x is None else x[curved[: len(x)]]
    return program.relaxed().with_tangents((centre + _TANGENTS * (upper - lower)).clip(lower, upper))


def prices_at(relaxer: Relaxer, box: Box, lifted: Array, backend: Backend, clock: Clock) -> Array | None:
    """A plan's own multipliers for the rows that last: the duals of the relaxation on a small box about it."""
    centre = lifted[relaxer.box_columns]
    reach = _NEIGHBOURHOOD * np.where(np.isfinite(box.high - box.low), box.high - box.low, abs(centre) + 1)
    near = relaxer.build(box.with_ends(np.maximum(box.low, centre - reach), np.minimum(box.high, centre + reach)))
    session = backend()
    session.load(linear_about(near.program, lifted[: relaxer.problem.program.columns]))
    return session.duals()[0][: near.lasting_rows] if session.solve(clock).outcome == "optimal" else None
