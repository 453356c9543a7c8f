"""Lagrangian relaxation (Geoffrion, 1974) of the rows that couple steps, which leaves one block for each step.

Whatever the multipliers, the blocks' optima and a constant add up to a valid bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array, shared_label, sparse, times
from carbonplan.clock import Clock
from carbonplan.formulation.program import Program
from carbonplan.formulation.relaxation import Relaxation
from carbonplan.search.strategy import Context
from carbonplan.solvers.backend import Backend, Solution
from carbonplan.solvers.convex import solve_convex

# The block of a row that has columns of several.
COUPLING = -2

# Where quadratic costs get tangents, as shares of the column's range on either side of the plan.
_TANGENTS = np.array([0.0, 0.01, -0.01, 0.03, -0.03, 0.1, -0.1, 0.2, -0.2, 0.35, -0.35, 0.6, -0.6])[:, None]


@dataclass(frozen=True)
class Split:
    """A relaxation's columns and rows by block. Columns of no single step form a block of their own."""

    program: Program
    constant: float
    column_block: Array
    row_block: Array
    multipliers: Array
    relaxation: Relaxation

    @classmethod
    def of(cls, relaxation: Relaxation, multipliers: Array | None, most: int = 1) -> Split:
        """Split by step, into at `most` so many blocks, with `multipliers` on the first rows. None leaves one block."""
        program = relaxation.program
        if multipliers is None:
            whole = np.zeros(program.columns, int), np.zeros(program.rows, int)
            return cls(replace(program, offset=0.0), program.offset, *whole, np.zeros(program.rows), relaxation)
        entries = program.matrix.tocoo()
        steps = np.append(relaxation.column_step.astype(int), -1)
        step = np.unique(steps, return_inverse=True)[1][:-1] - 1  # a window's from 0
        column_block = step // (max(step.max(), 0) // most + 1)
        row_block = shared_label(entries.row, column_block[entries.col] + 1, program.rows) - 1
        price = np.append(multipliers, np.zeros(program.rows - len(multipliers))) * (row_block == COUPLING)
        limit = np.where(price > 0, program.row_lower, program.row_upper)
        price[np.isinf(limit)] = 0.0
        priced = replace(program, cost=program.reduced_costs(price), offset=0.0)
        return cls(priced, program.offset + times(price, limit).sum(), column_block, row_block, price, relaxation)

    def __getitem__(self, block: int) -> Program:
        own = self.program.keeping_rows(self.row_block == block)
        return own.keeping_columns(self.column_block == block, np.zeros(own.columns))


def linear_about(program: Program, x: Array | None) -> Program:
    """The LP relaxation of `program`, with its quadratic costs most accurate near `x`.

    Each becomes the highest of some tangents, written as a column for each tangent's stretch: simplex pays for rows.
    """
    curved = np.flatnonzero(program.curvature)
    lower, upper, curvature = program.lower[curved], program.upper[curved], program.curvature[curved]
    low, high, start = lower.clip(-1e6, 1e6), upper.clip(-1e6, 1e6), program.nearest_zero()[curved]
    centre = (low + high) / 2 if x is None else x[curved]
    points = np.sort(np.vstack([(centre + _TANGENTS * (high - low)).clip(lower, upper), start]), axis=0)
    kinks = np.vstack([lower, (points[:-1] + points[1:]) / 2, upper])
    least, most = (end - start.clip(kinks[:-1], kinks[1:]) for end in (kinks[:-1], kinks[1:]))
    flat = replace(program.relaxed(), curvature=np.zeros(program.columns), offset=program.offset + curvature @ start**2)
    linear = flat.with_columns((2 * curvature * points).ravel(), least.ravel(), most.ravel())
    each, stretches = np.arange(len(curved)), program.columns + np.arange(points.size).reshape(points.shape)
    rows = sparse((len(curved), linear.columns), (each, curved, 1.0), (each, stretches, -1.0))
    return linear.with_rows(rows, start, start)


def solve_blocks(programs: list[Program], gap: float, context: Context, clock: Clock) -> list[Solution]:
    """Solve each block's MILP in its share of the time."""
    seconds = clock.remaining * min(context.pool.workers / max(len(programs), 1), 1.0)
    return context.pool.map([partial(_solve, program, gap, context.backend, clock, seconds) for program in programs])


def solve_apart(relaxation: Relaxation, multipliers: Array, context: Context, clock: Clock, gap: float) -> Solution:
    """The blocks' solutions side by side, and their bound. The rows that couple them need not hold."""
    split, x = Split.of(relaxation, multipliers, context.strategy.short_steps), np.zeros(relaxation.program.columns)
    blocks = np.unique(split.column_block)
    solutions = solve_blocks([split[block] for block in blocks], gap, context, clock)
    bounds = [solution.bound for solution in solutions]
    bound = np.inf if np.inf in bounds else split.constant + sum(bounds)
    is_solved = all(solution.outcome == "optimal" for solution in solutions)
    found = Solution("optimal" if is_solved else "stopped", bound=bound, nodes=sum(each.nodes for each in solutions))
    for block, solution in zip(blocks, solutions, strict=True):
        if solution.x is None:
            return replace(found, outcome="infeasible") if bound == np.inf else found
        x[split.column_block == block] = solution.x
    return replace(found, x=x, objective=relaxation.program.value(x))


def _solve(program: Program, gap: float, backend: Backend, clock: Clock, seconds: float) -> Solution:
    return solve_convex(backend(), program, clock.within(seconds), gap)
