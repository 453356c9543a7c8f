"""Bounds for a block that take only a few LPs, for horizons of thousands of steps."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.proof.blocks import Block, Turn
from carbonplan.proof.obbt import Region
from carbonplan.proof.transfers import flow_ranges

# The share of plain OPF's gap that is aimed to be left. The ranges need hold only for what is cheaper than that.
# After the first LP, the aim is to close at most the second share of what that leaves: a lower one shrinks the ranges.
_AIM, _REACH = 0.45, 0.25

# The ends that a round tightens, and the share of the way to the aim that it must gain for another to follow.
_OBBT_SOLVES, _GAIN = 4, 0.02


def bound_plainly(block: Block, turn: Turn) -> Block:
    """Solve the block without carbon."""
    program = block.model.plain[0]
    if not program.columns:
        block.accept(program.offset, block.cutoff)
        return block
    solution = turn.context.backend().loaded(program).solve(turn.clock)
    block.accept(solution.bound, block.cutoff)
    block.duals = solution.duals
    return block


def bound_quickly(block: Block, turn: Turn) -> Block:
    """One LP on the ranges that the duals of `bound_plainly` give, then OBBT on a few ends while the slot lasts."""
    if block.duals is None or block.closed or turn.clock.expired or not len(block.model.carbon):
        return block
    aim = block.known - _AIM * block.gap
    region = Region.of(narrowed_by_duals(block.ranges, block, aim, turn.clock))
    obbt, began = turn.obbt(block, region.ranges), time.time()
    while True:
        solved, before, first = obbt.solve(region, turn.clock), block.bound, not region.earlier
        block.accept(solved.region.bound, aim)
        stalled = not first and block.bound - before <= _GAIN * (aim - before)
        if stalled or block.bound >= aim or turn.slot.remaining <= time.time() - began:
            return block
        scores, began, earlier_aim = solved.scores * solved.region.expected_gain, time.time(), aim
        if first:
            aim = min(aim, block.bound + _REACH * block.gap)
        wanted = (scores > 0) & (scores >= np.sort(scores, None)[-_OBBT_SOLVES:][0])
        region = obbt.tighten(solved, aim, turn.clock, wanted)
        if aim < earlier_aim:
            region = replace(region, ranges=narrowed_by_duals(region.ranges, block, aim, turn.clock))


def narrowed_by_duals(ranges: Array, block: Block, cutoff: float, clock: Clock) -> Array:
    """`ranges`, with the flows kept to what the block's duals allow under `cutoff`."""
    assert block.duals is not None
    (program, flows, which), ranges = block.model.plain, ranges.copy()
    ranges[:, which] = flow_ranges(program, flows, block.duals, cutoff, clock).clip(*ranges[:, which])
    return ranges
