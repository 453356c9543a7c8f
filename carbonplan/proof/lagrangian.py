"""Split a relaxation into one block for each step, with the rows that couple steps priced.

Whatever the prices, the blocks' optima and a constant add up to a valid bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array, shared_label, times
from carbonplan.clock import Clock
from carbonplan.formulation.program import HUGE, Program
from carbonplan.formulation.ranges import Box
from carbonplan.formulation.relaxation import Relaxation
from carbonplan.parallel import Pool
from carbonplan.solvers.backend import Backend, Solution
from carbonplan.solvers.convex import solve_convex

# Cutting a block out takes time in the size of the whole, so a long horizon has several steps in each.
_MOST_BLOCKS = 240

# Where quadratic costs get tangents, as shares of the column's range on either side of the plan.
_TANGENTS = np.array([0.0, 0.01, -0.01, 0.03, -0.03, 0.1, -0.1, 0.25, -0.25, 0.6, -0.6])[:, None]


@dataclass(frozen=True)
class Split:
    """A relaxation's columns and rows by block. Columns of no single step form a block of their own."""

    program: Program
    constant: float
    column_block: Array
    row_block: Array  # -2 for a coupling row
    relaxation: Relaxation

    @classmethod
    def of(cls, relaxation: Relaxation, prices: Array | None) -> Split:
        """Split by step with `prices` on the first rows; with None, leave everything in one block."""
        program = relaxation.program
        if prices is None:
            whole = np.zeros(program.columns, int), np.zeros(program.rows, int)
            return cls(replace(program, offset=0.0), program.offset, *whole, relaxation)
        entries = program.matrix.tocoo()
        column_block = relaxation.column_step // (relaxation.column_step.max() // _MOST_BLOCKS + 1)
        row_block = shared_label(entries.row, column_block[entries.col] + 1, program.rows) - 1
        price = np.append(prices, np.zeros(program.rows - len(prices))) * (row_block == -2)
        limit = np.where(price > 0, program.row_lower, program.row_upper)
        price[np.isinf(limit)] = 0.0
        priced = replace(program, cost=program.cost - program.matrix.T @ price, offset=0.0)
        return cls(priced, program.offset + times(price, limit).sum(), column_block, row_block, relaxation)

    def __getitem__(self, block: int) -> Program:
        own = self.program.keeping_rows(self.row_block == block)
        return own.keeping_columns(self.column_block == block, np.zeros(own.columns))


def linear_about(program: Program, x: Array | None) -> Program:
    """The LP relaxation of `program`, with its quadratic costs most accurate near `x`."""
    curved = program.curvature > 0
    lower, upper = program.lower[curved].clip(-1e6, 1e6), program.upper[curved].clip(-1e6, 1e6)
    centre = (lower + upper) / 2 if x is None else x[curved[: len(x)]]
    linear = program.relaxed().with_tangents((centre + _TANGENTS * (upper - lower)).clip(lower, upper))
    squares = np.maximum(program.lower[curved] ** 2, program.upper[curved] ** 2) + 1  # limits make certificates quick
    return replace(linear, upper=np.append(program.upper, np.where(squares < HUGE, squares, np.inf)))


def near(box: Box, centre: Array, share: float) -> Box:
    """The part of `box` within a `share` of each range of `centre`."""
    reach = share * np.where(np.isfinite(box.high - box.low), box.high - box.low, abs(centre) + 1)
    return box.with_ends(np.maximum(box.low, centre - reach), np.minimum(box.high, centre + reach))


def solve_blocks(programs: list[Program], gap: float, backend: Backend, pool: Pool, clock: Clock) -> list[Solution]:
    """Solve each block's MILP in its share of the time."""
    seconds = clock.remaining * min(pool.workers / max(len(programs), 1), 1.0)
    return pool.map([partial(_solve, program, gap, backend, clock, seconds) for program in programs])


def solve_apart(
    relaxation: Relaxation, prices: Array, backend: Backend, pool: Pool, clock: Clock, gap: float
) -> Solution:
    """The blocks' solutions side by side, and their bound. The rows that couple them need not hold."""
    split, x = Split.of(relaxation, prices), np.zeros(relaxation.program.columns)
    blocks = np.unique(split.column_block)
    solutions = solve_blocks([split[block] for block in blocks], gap, backend, pool, clock)
    bounds = [solution.bound for solution in solutions]
    bound = np.inf if np.inf in bounds else split.constant + sum(bounds)
    for block, solution in zip(blocks, solutions, strict=True):
        if solution.x is None:
            return Solution("stopped", bound=bound)
        x[split.column_block == block] = solution.x
    return Solution("stopped", x, relaxation.program.value(x), bound)


def _solve(program: Program, gap: float, backend: Backend, clock: Clock, seconds: float) -> Solution:
    return solve_convex(backend(), program, clock.within(seconds), gap)
