"""Prove how far from optimal a plan can be: split the steps, tighten each, and leave the integers to a MILP."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array, sum_at
from carbonplan.clock import Clock
from carbonplan.formulation.pooled import pooled
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.ranges import Box, initial_box, narrowed
from carbonplan.formulation.relaxation import Relaxation, Relaxer
from carbonplan.proof.block_model import BlockModel
from carbonplan.proof.blocks import Block, Turn, needs_of, take_turns
from carbonplan.proof.branch_and_bound import tighten, tighten_in_turn, tighten_once
from carbonplan.proof.bundle import BundleMethod
from carbonplan.proof.guard import is_false
from carbonplan.proof.lagrangian import Split, solve_blocks
from carbonplan.proof.obbt import Obbt, Region
from carbonplan.proof.quick import bound_plainly, bound_quickly
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.scales import typical_price
from carbonplan.search.strategy import Context, Strategy
from carbonplan.tolerances import BOUND_TOLERANCE

# What a tonne that a block misses costs in the bundle method's oracle, in typical prices.
_PENALTY = 300.0

# Of the rest, a little is kept in hand: one block without a bound would leave the sum without one.
_TIGHTENING_SHARE = 0.98

# Equal shares of that time which a block's first turn may take. Or a slow one uses up what the quick ones have left.
_FIRST_TURN = 1.5

# A node is split into segments once its products are off by this share of the worst in its step.
_INEXACT = 0.4
_MOST_SEGMENTS = 64

# Is given a relaxed dispatch, and tells whether it led to a better plan.
TryDispatch = Callable[[Array], bool]


def in_one_block(problem: Problem, strategy: Strategy) -> bool:
    """Whether all steps are bounded together from the start."""
    return len(problem.steps) <= 1 or problem.nodes <= strategy.one_block_nodes


class Prover:
    """Raises the bound for the `best` dispatch or, if that is no plan, tries to prove that there is none.

    It may begin with the `box` that another has left, if that one's plan was no cheaper.
    """

    def __init__(
        self,
        relaxer: Relaxer,
        best: Point | None,
        context: Context,
        gap: float = 0.0,
        on_bound: Callable[[float], None] = lambda _: None,
        box: Box | None = None,
    ) -> None:
        self.relaxer, self.problem = relaxer, relaxer.problem
        self.context, self.on_bound = context, on_bound
        plan = best if best is not None and best.feasible else None
        self.cost = np.inf if plan is None else plan.cost
        self.tolerance = 0.0 if plan is None else max(gap, 1e-7) * abs(plan.cost) * 0.99
        self.bound, self._rounding = -np.inf, BOUND_TOLERANCE * max(abs(self.cost), 1.0)
        self.box = initial_box(self.problem, relaxer.cutoff)
        if box is not None:
            self.box = box.with_ranges(*self.box.ranges.clip(*box.ranges))
        self._lift = None if plan is None else partial(relaxer.lift, plan.x, Evaluator(self.problem).traced(plan.x)[0])
        self._missed = np.zeros(0, int)  # the intensities, as entries of the box, that `best` leaves over their caps
        if best is not None and plan is None and best.within_allowances:
            self._missed = self.problem.flows.size + np.flatnonzero(best.over)

    def run(self, clock: Clock, plain_duals: Array, try_dispatch: TryDispatch) -> None:
        """Work until the gap closes, the clock stops or `try_dispatch` finds a better plan."""
        multipliers = self._prepare(clock, plain_duals)
        if multipliers is not None:
            blocks = self._tighten(multipliers, clock)
            if any(block.timed_out for block in blocks):
                return
            self._branch(blocks, multipliers, clock.share(self.context.strategy.milp_share), lambda _: False)
        blocks = self._tighten(None, clock)
        self.box = self._box(blocks) if blocks else self.box
        if blocks and not self._over(clock):
            x = blocks[0].x
            if (x is None or not try_dispatch(x[: self.problem.program.columns])) and not blocks[0].timed_out:
                self._branch(blocks, None, clock, try_dispatch)

    def run_quickly(self, clock: Clock, slot: Clock, plain_duals: Array) -> None:
        """Give each step one LP on ranges from plain OPF's duals, and more only until the `slot` ends."""
        split = self._split(self.relaxer.bare(self.box), plain_duals)
        blocks = self._share_out(bound_plainly, split, self._blocks(split), clock)
        if self.bound > -np.inf and not self._over(clock):
            gaps = np.array([block.gap for block in blocks])
            needs = {at: gaps[at] + gaps.mean() for at in np.argsort(gaps).tolist() if not blocks[at].closed}
            share = slot.remaining / clock.remaining if slot.deadline < clock.deadline else 1.0
            self._share_out(bound_quickly, split, blocks, clock, share, needs)

    def tightened(self, clock: Clock, plain_duals: Array) -> tuple[Box, Array | None]:
        """Ranges around the plan. If they come with multipliers, they hold only for each step's block under those."""
        multipliers = self._prepare(clock, plain_duals)
        return self._box(self._tighten(multipliers, clock, branching=False)), multipliers

    def _over(self, clock: Clock) -> bool:
        return self.bound >= self.cost - self.tolerance or clock.expired

    def _prepare(self, clock: Clock, plain_duals: Array) -> Array | None:
        """Shrink the flows' ranges on the pooled relaxation. If the steps are bounded apart, give the multipliers."""
        strategy, problem = self.context.strategy, self.problem
        if in_one_block(problem, strategy):
            self._tighten_flows(None, clock, strategy.pooled_share)
            return None
        if problem.nodes > strategy.coupled_nodes:
            return plain_duals
        self._tighten_flows(plain_duals, clock, strategy.pooled_share / 2)
        multipliers, plan = self._coupled_duals(clock.share(strategy.pooled_share / 2), plain_duals), self._plan()
        if plan is None or self._over(clock) or not problem.limited:
            return multipliers
        split = self._split(self.relaxer.bare(self.box), multipliers)
        bundle = BundleMethod(split, self._blocks(split), plan, self.context)
        return bundle.run(
            _PENALTY * typical_price(problem) * problem.node_weight.max(), clock.share(strategy.bundle_share)
        )

    def _tighten_flows(self, multipliers: Array | None, clock: Clock, share: float) -> None:
        """OBBT on the pooled relaxation. Blocks under `multipliers` have no cut-off, so the ranges hold under any."""
        if not self.problem.limited:
            return
        problem = replace(self.problem, flow_low=self.box.flow_low, flow_high=self.box.flow_high)
        relaxer = Relaxer(pooled(problem).without_nodes(problem), self.relaxer.cutoff)
        ranges, plan = self.box.ranges, self._plan()
        split = self._split(relaxer.bare(self.box.with_ranges(*ranges[:, : problem.flows.size])), multipliers)
        plan = None if plan is None else np.pad(plan[: problem.program.columns], (0, split.program.columns))
        known, blocks = self.cost - split.constant if multipliers is None else np.inf, []
        for number in np.unique(split.column_block):
            model = BlockModel.of(relaxer, split, number, plan)
            blocks.append(Block(number, model, known, self._rounding, self.tolerance, ranges[:, model.entries]))
        for block in self._share_out(tighten_once, split, blocks, clock, share):
            ranges[:, block.model.entries] = block.ranges
        self.box = narrowed(self.box.with_ranges(*ranges), self.problem)

    def _coupled_duals(self, clock: Clock, otherwise: Array) -> Array:
        """The duals of McCormick's LP over all steps."""
        if self._over(clock):
            return otherwise
        model = BlockModel.of_all_steps(self.relaxer, self.box, self._plan())
        obbt = Obbt(model, self.box.ranges, self.context)
        optimum, rows = obbt.solve(Region.of(self.box.ranges), clock).optimum, obbt.compactor.places
        self._note(optimum.bound + self.problem.program.offset)
        return otherwise if optimum.duals is None else sum_at(rows, optimum.duals[: len(rows)], model.rows[-1] + 1)

    def _split(self, relaxation: Relaxation, multipliers: Array | None) -> Split:
        return Split.of(relaxation, multipliers, self.context.strategy.short_steps)

    def _tighten(self, multipliers: Array | None, clock: Clock, branching: bool = True) -> list[Block]:
        if self._over(clock):
            return []
        split = self._split(self.relaxer.bare(self.box), multipliers)
        blocks = self._blocks(split)
        # A step at which some dispatch meets the caps cannot be impossible by itself.
        blocks = [block for block in blocks if np.isin(self._missed, block.model.entries).any()] or blocks
        if len(self._missed) and branching:
            return self._refute(split, blocks, clock)
        if multipliers is None or self.cost == np.inf or not branching:
            return self._share_out(partial(tighten, branching=branching), split, blocks, clock)
        if self.problem.nodes > self.context.strategy.coupled_nodes:  # for the blocks that the time does not reach
            blocks = self._share_out(bound_plainly, split, blocks, clock)
        most = _FIRST_TURN * clock.remaining * self.context.pool.workers / len(blocks)
        blocks = self._share_out(partial(tighten_in_turn, most=most), split, blocks, clock)
        while not self._over(clock) and (needs := needs_of(blocks, clock.remaining, self.context.pool.workers)):
            blocks = self._share_out(tighten_in_turn, split, blocks, clock, needs=needs)
        return blocks

    def _refute(self, split: Split, blocks: list[Block], clock: Clock) -> list[Block]:
        """Tighten with the missed intensities in place of the cost, so that the dual scores are those that matter."""
        aimed = [replace(block, model=block.model.minimising(self._missed)) for block in blocks]
        aimed = take_turns(tighten, aimed, self.context, clock, _TIGHTENING_SHARE)
        blocks = [
            replace(after, model=block.model, bound=np.inf if after.bound == np.inf else -np.inf)
            for block, after in zip(blocks, aimed, strict=True)
        ]
        self._note(_total(split, blocks))
        return blocks

    def _plan(self) -> Array | None:
        """The plan in the relaxation's columns."""
        return None if self._lift is None else self._lift(self.box)

    def _blocks(self, split: Split) -> list[Block]:
        plan, numbers, ranges, blocks = self._plan(), np.unique(split.column_block), self.box.ranges, []
        tolerance = self.tolerance / len(numbers)
        for number in numbers:
            model, own = BlockModel.of(self.relaxer, split, number, plan), split.column_block == number
            known = split.program.value(plan[: len(own)] * own) if plan is not None else np.inf
            blocks.append(Block(number, model, known, self._rounding, tolerance, ranges[:, model.entries]))
        return blocks

    def _share_out(
        self,
        work: Callable[[Block, Turn], Block],
        split: Split,
        blocks: list[Block],
        clock: Clock,
        share: float = _TIGHTENING_SHARE,
        needs: dict[int, float] | None = None,
    ) -> list[Block]:
        blocks = take_turns(work, blocks, self.context, clock, share, needs)
        self._note(_total(split, blocks))
        return blocks

    def _branch(self, blocks: list[Block], multipliers: Array | None, clock: Clock, try_dispatch: TryDispatch) -> None:
        """Solve each block's MILP, doubling the segments of the intensities whose products are furthest off."""
        segments, inexact = 1, np.zeros(self.problem.nodes, bool)
        gap = self.tolerance / abs(self.cost) / 2 if 0 < abs(self.cost) < np.inf else 1e-3
        while not self._over(clock) and segments <= _MOST_SEGMENTS:
            relaxation = self.relaxer.build(self._box(blocks), segments, inexact)
            split, open_ = self._split(relaxation, multipliers), [block for block in blocks if not block.closed]
            solutions = solve_blocks([split[block.number] for block in open_], gap, self.context, clock)
            values = np.zeros(relaxation.program.columns)
            for block, solution in zip(open_, solutions, strict=True):
                block.accept(solution.bound, block.cutoff)
                if solution.x is not None:
                    values[split.column_block == block.number] = solution.x
            self._note(_total(split, blocks))
            if self._over(clock) or (values.any() and try_dispatch(values[: self.problem.program.columns])):
                return
            carbon, intensity, power = (values[columns] for columns in relaxation.products)
            error = sum_at(self.relaxer.node, abs(carbon - intensity * power), self.problem.nodes)
            if error.max(initial=0.0) <= 1e-7:
                return
            worst = np.zeros(self.problem.node_step.max() + 1)
            np.maximum.at(worst, self.problem.node_step, error)
            segments, inexact = max(2 * segments, 4), inexact | (error > _INEXACT * worst[self.problem.node_step])

    def _box(self, blocks: list[Block]) -> Box:
        """The blocks' ranges side by side, but for those of a product that spans two: each holds for its own block."""
        ranges, owner = self.box.ranges, np.full(len(self.relaxer.box_columns), -2)
        for block in blocks:
            ranges[:, block.model.entries], owner[block.model.entries] = block.ranges, block.number
        factors = np.array([self.relaxer.part // 2, self.problem.flows.size + self.relaxer.node])
        spanning = factors[:, owner[factors[0]] != owner[factors[1]]]
        ranges[:, spanning] = self.box.ranges[:, spanning]
        return self.box.with_ranges(*ranges)

    def _note(self, bound: float) -> None:
        if bound > self.bound and not is_false(bound, self.cost, self._rounding):
            self.bound = bound
            self.on_bound(bound)


def _total(split: Split, blocks: list[Block]) -> float:
    bounds = [block.bound for block in blocks]
    if np.inf in bounds:
        return np.inf
    return float(split.constant + sum(bounds)) if len(blocks) == len(np.unique(split.column_block)) else -np.inf
