"""Prove how far from optimal a plan can be.

Tightening ranges under a cut-off shrinks the envelopes, which raises the LP's bound, which
tightens the ranges. Under the plan's own cost that soon stalls. Under a lower *target* it often
runs on until nothing is left, which proves the target. So each block bisects on its target, and
what remains goes to the MILP with binary directions and segments.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from carbonplan.arrays import Array, sum_at
from carbonplan.formulation.ranges import Box, initial_box, narrowed
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.parallel import Pool
from carbonplan.solve.backend import Backend, Solution
from carbonplan.solve.clock import Clock
from carbonplan.solve.convex import solve_convex
from carbonplan.solve.lagrangian import Blocks, linear_about, prices_at
from carbonplan.solve.points import Judge, Point
from carbonplan.solve.tightening import Tightened, tighten

# A round has stalled when it closes less than this share of the distance to its target.
_STALL = 0.1

# Bisection ends when the targets still open span less than this share of the block's gap.
_NARROW = 0.1

# Nodes up to which several steps are bounded as one block from the start.
_ONE_BLOCK_NODES = 48

_MOST_SEGMENTS = 64


@dataclass
class _Block:
    """The state of the proof for one block. `entries` are its places in the box."""

    number: int
    entries: Array
    known: float  # its share of the plan's cost, which no bound can exceed
    target: float
    ceiling: float  # the lowest target that has stalled; `saved` holds for solutions under it
    saved: tuple[Array, Array]
    under_known: tuple[Array, Array]
    bound: float = -np.inf
    roots: list[float] = field(default_factory=list)
    active: bool = True

    def record(self, root: float, shrunk: float, tolerance: float, low: Array, high: Array) -> None:
        """Take in a round's LP bound, then keep the target or move it. `low` and `high` are the box's, in place."""
        if root == -np.inf and shrunk < 0.02:
            self.active = False
        elif self.target == self.known:
            # The plan is in the box, so an empty one is the solver's mistake and proves nothing.
            self.bound = max(self.bound, root) if root < np.inf or self.known == np.inf else self.bound
            self.under_known = low[self.entries], high[self.entries]
        else:
            self.bound = max(self.bound, min(root, self.target))
        self.roots.append(root)
        if self.known == np.inf or not len(self.entries) or root == np.inf == self.target:
            self.active &= shrunk > 0.02 and root < np.inf
            return
        if root < self.target - tolerance / 2:
            if len(self.roots) < 3 or root == -np.inf or root - self.roots[-2] > _STALL * (self.target - root):
                return
            self.ceiling, self.saved = self.target, (low[self.entries], high[self.entries])
        self.active &= self.ceiling - self.bound > max(_NARROW * (self.known - self.bound), tolerance)
        self.active &= not (root == np.inf and self.target == self.known)
        self.target, self.roots = (self.bound + self.ceiling) / 2, []
        low[self.entries], high[self.entries] = self.saved


class Prover:
    """Raises the bound for one plan or, given none, tries to prove that there is none."""

    def __init__(
        self,
        relaxer: Relaxer,
        plan: Point | None,
        backend: Backend,
        pool: Pool,
        gap: float,
        on_bound: Callable[[float], None],
    ) -> None:
        self.relaxer, self.problem, self.plan = relaxer, relaxer.problem, plan
        self.backend, self.pool, self.on_bound = backend, pool, on_bound
        self.cost = np.inf if plan is None else plan.cost
        self.tolerance = 0.0 if plan is None else max(gap, 1e-7) * abs(plan.cost) * 0.99
        self.bound = -np.inf
        self.box = initial_box(self.problem, relaxer.arcs, relaxer.kinds, relaxer.cutoff)
        self._intensity = None if plan is None else Judge(self.problem).traced(plan.x)[0]

    @property
    def done(self) -> bool:
        return self.bound >= self.cost - self.tolerance

    def run(self, clock: Clock, fallback_prices: Array, try_dispatch: Callable[[Array], bool]) -> None:
        """Work until the gap closes, the clock stops or `try_dispatch` turns a relaxed dispatch into a better plan."""
        problem = self.problem
        if len(problem.steps) > 1 and problem.nodes > _ONE_BLOCK_NODES:
            prices = np.zeros(0)
            if self.plan is not None:
                own = prices_at(self.relaxer, self.box, self._lifted(self.box), self.backend, clock.share(0.3))
                prices = fallback_prices if own is None else own
            self._prove(prices, clock, lambda _: False)
        self._prove(None, clock, try_dispatch)

    def _prove(self, prices: Array | None, clock: Clock, try_dispatch: Callable[[Array], bool]) -> None:
        if self.done or clock.expired:
            return
        split = Blocks.of(self.relaxer.build(self.box), prices)
        blocks, box, x = self._blocks(split), self.box, None
        while self.problem.limited and not (self.done or clock.expired) and any(block.active for block in blocks):
            box, x = self._round(blocks, box, prices, clock)
            self._note(split.constant + sum(block.bound for block in blocks), blocks)
        if self.done or clock.expired or (x is not None and try_dispatch(x[: self.problem.program.columns])):
            return
        low, high = self.box.low, self.box.high
        for block in blocks:
            low[block.entries], high[block.entries] = block.under_known
        box = self.box.with_ends(low, high)
        if prices is None:
            self.box = box
        self._branch(blocks, box, prices, clock, try_dispatch)

    def _blocks(self, split: Blocks) -> list[_Block]:
        lifted = None if self.plan is None else self._lifted(self.box)
        blocks = []
        for number in np.unique(split.column_block):
            known = np.inf if lifted is None else split[number].value(lifted[split.column_block == number])
            entries = np.flatnonzero(split.column_block[self.relaxer.box_columns] == number)
            ends = self.box.low[entries], self.box.high[entries]
            blocks.append(_Block(number, entries, known, known, known, ends, ends))
        return blocks

    def _round(self, blocks: list[_Block], box: Box, prices: Array | None, clock: Clock) -> tuple[Box, Array | None]:
        """Rebuild the envelopes, and tighten every active block's ranges under its target."""
        split = Blocks.of(self.relaxer.build(box), prices)
        lifted = None if self.plan is None else self._lifted(box)
        active = [block for block in blocks if block.active]
        shares = 2 if len(active) == 1 else 1
        seconds = clock.remaining * min(self.pool.workers / (len(active) * shares), 1.0) / 2
        # A lone block is shared out in runs of neighbours, whose LPs have similar bases.
        jobs = [
            (block, block.entries[block.entries // 16 % shares == part]) for block in active for part in range(shares)
        ]
        tasks = []
        for block, entries in jobs:
            own = split.column_block == block.number
            program = linear_about(split[block.number], None if lifted is None else lifted[own])
            columns = np.cumsum(own)[self.relaxer.box_columns[entries]] - 1
            tasks.append(partial(tighten, program, columns, block.target, self.backend, clock, seconds))
        answers: list[Tightened] = self.pool.map(tasks)

        low, high, roots = box.low, box.high, {}
        for (block, entries), answer in zip(jobs, answers, strict=True):
            low[entries], high[entries], roots[block.number] = answer.low, answer.high, answer.bound
        tight = narrowed(box.with_ends(low, high), self.problem, self.relaxer.arcs, self.relaxer.kinds)
        low, high, before = tight.low, tight.high, box.high - box.low
        with np.errstate(invalid="ignore", divide="ignore"):
            shrunk = np.nan_to_num(1 - (high - low) / before)
        for block in active:
            mean = shrunk[block.entries].sum() / max(len(block.entries), 1)
            block.record(roots[block.number], mean, self.tolerance / len(blocks), low, high)
        return box.with_ends(low, high), answers[0].x if prices is None else None

    def _branch(
        self, blocks: list[_Block], box: Box, prices: Array | None, clock: Clock, try_dispatch: Callable[[Array], bool]
    ) -> None:
        """Solve each block's MILP, doubling the segments of the intensities whose products are furthest off."""
        segments, cheating = 1, np.zeros(self.problem.nodes, bool)
        while not (self.done or clock.expired) and segments <= _MOST_SEGMENTS:
            relaxation = self.relaxer.build(box, segments, cheating)
            split = Blocks.of(relaxation, prices)
            open_ = [block for block in blocks if block.bound < block.known - self.tolerance / len(blocks)]
            seconds = clock.remaining * min(self.pool.workers / max(len(open_), 1), 1.0)
            gap = self.tolerance / abs(self.cost) / 2 if 0 < abs(self.cost) < np.inf else 1e-3
            tasks = [partial(_solve_block, split, block.number, gap, self.backend, clock, seconds) for block in open_]
            values = np.zeros(relaxation.program.columns)
            for block, solution in zip(open_, self.pool.map(tasks), strict=True):
                if solution.bound < np.inf or self.plan is None:
                    block.bound = max(block.bound, solution.bound)
                if solution.x is not None:
                    values[split.column_block == block.number] = solution.x
            self._note(split.constant + sum(block.bound for block in blocks), blocks)
            if not values.any() or (not self.done and try_dispatch(values[: self.problem.program.columns])):
                return
            carbon, intensity, power = (values[columns] for columns in relaxation.products)
            error = sum_at(self.relaxer.node, abs(carbon - intensity * power), self.problem.nodes)
            if error.max(initial=0.0) < 1e-7:
                return
            segments, cheating = 2 * segments, cheating | (error > 0.2 * error.max())

    def _note(self, bound: float, blocks: list[_Block]) -> None:
        if any(block.bound == np.inf for block in blocks):
            bound = np.inf
        if bound > self.bound:
            self.bound = bound
            self.on_bound(bound)

    def _lifted(self, box: Box) -> Array:
        assert self.plan is not None and self._intensity is not None
        return self.relaxer.lift(self.plan.x, self._intensity, box)


def _solve_block(split: Blocks, number: int, gap: float, backend: Backend, clock: Clock, seconds: float) -> Solution:
    return solve_convex(backend(), split[number], clock.within(seconds), gap)
