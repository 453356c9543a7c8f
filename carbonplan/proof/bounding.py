"""Prove how far from optimal a plan can be: tighten ranges by LP, then branch on what remains."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from carbonplan.arrays import Array, sum_at
from carbonplan.clock import Clock
from carbonplan.formulation.ranges import Box, initial_box, narrowed
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.parallel import Pool
from carbonplan.proof.lagrangian import Split, duals_of, linear_about, near, solve_blocks
from carbonplan.proof.targets import Block, Ranges
from carbonplan.proof.tightening import coarse, tighten
from carbonplan.search.points import Judge, Point
from carbonplan.solvers.backend import Backend
from carbonplan.tolerances import BOUND_TOLERANCE

# Nodes up to which several steps are bounded as one block from the start.
_ONE_BLOCK_NODES = 48

# Boxes about the plan whose duals price the coupling rows, as shares of each range: one at first, the mean of
# several later. A tiny box has degenerate duals, under which the blocks run far from the plan.
_FIRST_NEIGHBOURHOOD, _NEIGHBOURHOODS = 0.25, (0.05, 0.15, 0.4)

# A node is split into segments once its products are off by this share of the worst in its step.
_CHEATING = 0.4
_MOST_SEGMENTS = 64

# Is given a relaxed dispatch, and tells whether it led to a better plan.
TryDispatch = Callable[[Array], bool]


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
        self.box = initial_box(self.problem, relaxer.cutoff)
        self._lifted = None if plan is None else partial(relaxer.lift, plan.x, Judge(self.problem).traced(plan.x)[0])

    def run(self, clock: Clock, uncapped_prices: Array, try_dispatch: TryDispatch) -> None:
        """Work until the gap closes, the clock stops or `try_dispatch` finds a better plan."""
        if self._splits:
            self._by_step(clock, uncapped_prices)
        blocks, x = self._tighten(None, clock)
        if blocks and not self._over(clock):
            self.box = self._box([(block, block.around_the_plan) for block in blocks])
            if x is None or not try_dispatch(x[: self.problem.program.columns]):
                self._branch(blocks, None, clock, try_dispatch)

    def tightened(self, clock: Clock, uncapped_prices: Array) -> tuple[Box, Array | None]:
        """Ranges around the plan. If they come with prices, they hold only for each step's block under those."""
        prices = None
        if self._splits:
            prices = next(iter(self._duals([self._near(_FIRST_NEIGHBOURHOOD)], clock)), uncapped_prices)
        blocks, _ = self._tighten(prices, clock, bisect=False)
        return self._box([(block, block.around_the_plan) for block in blocks]), prices

    @property
    def _splits(self) -> bool:
        return len(self.problem.steps) > 1 and self.problem.nodes > _ONE_BLOCK_NODES

    def _by_step(self, clock: Clock, prices: Array) -> None:
        """Bound each step apart under first prices, then again under prices that the first pass informs."""
        if self.plan is not None:
            box, first = self.tightened(clock, prices)
            if first is not None and first is not prices:
                later = self._duals([box, *map(self._near, _NEIGHBOURHOODS)], clock)
                prices = np.mean([first, *later[:1], *later], axis=0)  # the tightened box knows most, and counts twice
        self._branch(self._tighten(prices, clock)[0], prices, clock, lambda _: False)

    def _near(self, share: float) -> Box:
        return (
            self.box
            if self._lifted is None
            else near(self.box, self._lifted(self.box)[self.relaxer.box_columns], share)
        )

    def _duals(self, boxes: list[Box], clock: Clock) -> list[Array]:
        if self.plan is None:
            return []
        share = clock.share(0.3)
        relaxations = [self.relaxer.build(box) for box in boxes if not share.expired]
        found = self.pool.map([partial(duals_of, each, self.plan.x, self.backend, share) for each in relaxations])
        return [each for each in found if each is not None]

    def _over(self, clock: Clock) -> bool:
        return self.bound >= self.cost - self.tolerance or clock.expired

    def _tighten(self, prices: Array | None, clock: Clock, bisect: bool = True) -> tuple[list[Block], Array | None]:
        """Run rounds until every block has stalled. Gives the blocks and, for a single one, its last LP solution."""
        if self._over(clock):
            return [], None
        split, x = Split.of(self.relaxer.build(self.box), prices), None
        blocks = self._blocks(split)
        while self.problem.limited and not self._over(clock):
            x = self._round(
                split, [block for block in blocks if block.active and (bisect or not block.stalled)], blocks, clock
            )
            self._note(split, blocks)
            if self._over(clock) or not any(block.active and (bisect or not block.stalled) for block in blocks):
                break
            split = Split.of(self.relaxer.build(self._box([(block, block.trying) for block in blocks])), prices)
        return blocks, x

    def _blocks(self, split: Split) -> list[Block]:
        lifted, blocks = None if self._lifted is None else self._lifted(self.box), []
        low, high, owner = self.box.low, self.box.high, split.column_block[self.relaxer.box_columns]
        rounding = BOUND_TOLERANCE * max(abs(self.cost), 1.0)
        for number in np.unique(split.column_block):
            known = np.inf if lifted is None else split.program.value(lifted * (split.column_block == number))
            entries = np.flatnonzero(owner == number)
            blocks.append(
                Block(number, entries, known, rounding, Ranges(known + rounding, low[entries], high[entries]))
            )
        return blocks

    def _round(self, split: Split, working: list[Block], blocks: list[Block], clock: Clock) -> Array | None:
        """Tighten the ranges of each `working` block under its target."""
        box = self._box([(block, block.trying) for block in blocks])
        lifted = None if self._lifted is None else self._lifted(box)
        # A lone block is shared out in runs of neighbours, whose LPs have similar bases.
        shares = 2 if len(working) == 1 else 1
        flows, physical = self.problem.flows.size, np.arange(split.program.columns) <= self.relaxer.flow[-1]
        pushed = [(block, block.entries[(block.entries < flows) | (not block.roughly)]) for block in working]
        jobs = [(block, own[own // 16 % shares == part]) for block, own in pushed for part in range(shares)]
        seconds, tasks = clock.remaining * min(self.pool.workers / len(jobs), 1.0) / 2, []
        for block, entries in jobs:
            own = split.column_block == block.number
            program = split[block.number]
            if block.roughly:
                program = coarse(program, physical[own], split.balances[split.row_block == block.number])
            program = linear_about(program, None if lifted is None else lifted[own])
            columns = np.cumsum(own)[self.relaxer.box_columns[entries]] - 1
            tasks.append(partial(tighten, program, columns, block.trying.cutoff, self.backend, clock, seconds))
        answers = self.pool.map(tasks)

        low, high, roots = box.low, box.high, {}
        for (block, entries), answer in zip(jobs, answers, strict=True):
            low[entries], high[entries], roots[block.number] = answer.low, answer.high, answer.bound
        box = narrowed(box.with_ends(low, high), self.problem)
        low, high = box.low, box.high
        for block in working:
            block.record(roots[block.number], low[block.entries], high[block.entries], self.tolerance / len(blocks))
        return answers[0].x

    def _branch(self, blocks: list[Block], prices: Array | None, clock: Clock, try_dispatch: TryDispatch) -> None:
        """Solve each block's MILP, doubling the segments of the intensities whose products are furthest off."""
        segments, cheating = 1, np.zeros(self.problem.nodes, bool)
        gap = self.tolerance / abs(self.cost) / 2 if 0 < abs(self.cost) < np.inf else 1e-3
        while not self._over(clock) and segments <= _MOST_SEGMENTS:
            ranges = [(block, block.for_branching) for block in blocks]
            relaxation = self.relaxer.build(self._box(ranges), segments, cheating)
            split = Split.of(relaxation, prices)
            open_ = [(block, own) for block, own in ranges if block.bound < block.known - self.tolerance / len(blocks)]
            solutions = solve_blocks([split[block.number] for block, _ in open_], gap, self.backend, self.pool, clock)
            values, reached = np.zeros(relaxation.program.columns), False
            for (block, own), solution in zip(open_, solutions, strict=True):
                block.accept(solution.bound, own.cutoff)
                reached |= solution.bound >= own.cutoff < block.known
                if solution.x is not None:
                    values[split.column_block == block.number] = solution.x
            self._note(split, blocks)
            if self._over(clock) or (values.any() and try_dispatch(values[: self.problem.program.columns])):
                return
            carbon, intensity, power = (values[columns] for columns in relaxation.products)
            error = sum_at(self.relaxer.node, abs(carbon - intensity * power), self.problem.nodes)
            if error.max(initial=0.0) > 1e-7:
                worst = np.zeros(self.problem.node_step.max() + 1)
                np.maximum.at(worst, self.problem.node_step, error)
                segments, cheating = (
                    max(2 * segments, 4),
                    cheating | (error > _CHEATING * worst[self.problem.node_step]),
                )
            elif not reached:
                return

    def _box(self, ranges: list[tuple[Block, Ranges]]) -> Box:
        low, high = self.box.low, self.box.high
        for block, own in ranges:
            low[block.entries], high[block.entries] = own.low, own.high
        return self.box.with_ends(low, high)

    def _note(self, split: Split, blocks: list[Block]) -> None:
        bounds = [block.bound for block in blocks]
        bound = np.inf if np.inf in bounds else float(split.constant + sum(bounds))
        if bound > self.bound:
            self.bound = bound
            self.on_bound(bound)
