"""Bounds for a block that take only a few LPs, for horizons of thousands of steps."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.proof.blocks import Block, Means
from carbonplan.proof.tightening import Region, Tightener
from carbonplan.proof.transfers import flow_ranges

# The share of plain OPF's gap that is aimed to be left. The ranges need hold only for what is cheaper than that.
# After the first LP, the aim is to close at most the second share of what that leaves: a lower one shrinks the ranges.
_AIM, _REACH = 0.45, 0.25

# The ends that a round pushes, and the share of the way to the aim that it must gain for another to follow.
_PUSHES, _GAIN = 4, 0.02


def bound_plainly(block: Block, means: Means) -> Block:
    """Solve the block without carbon."""
    program = block.core.plain[0]
    if not program.columns:
        block.accept(program.offset, block.cutoff)
        return block
    session = means.backend()
    session.load(program)
    solution = session.solve(means.clock)
    block.accept(solution.bound, block.cutoff)
    block.duals = solution.duals
    return block


def bound_quickly(block: Block, means: Means) -> Block:
    """One LP on the ranges that the duals of `bound_plainly` give, then pushes of a few ends while the slot lasts."""
    if block.duals is None or block.closed or means.clock.expired or not len(block.core.carbon):
        return block
    aim = block.known - _AIM * block.gap
    region = Region.of(_narrowed(block.ends, block, aim, means.clock))
    tightener, began = Tightener(block.core, region.ends, means.backend), time.time()
    while True:
        solved, before, first = tightener.solve(region, means.clock), block.bound, not region.earlier
        block.accept(solved.region.bound, aim)
        stalled = not first and block.bound - before <= _GAIN * (aim - before)
        if stalled or block.bound >= aim or means.slot.remaining <= time.time() - began:
            return block
        stakes, began, earlier_aim = solved.stakes * solved.region.hope, time.time(), aim
        if first:
            aim = min(aim, block.bound + _REACH * block.gap)
        wanted = (stakes > 0) & (stakes >= np.sort(stakes, None)[-_PUSHES:][0])
        region = tightener.push(solved, aim, means.clock, wanted)
        if aim < earlier_aim:
            region = replace(region, ends=_narrowed(region.ends, block, aim, means.clock))


def _narrowed(ends: Array, block: Block, cutoff: float, clock: Clock) -> Array:
    """`ends`, with the flows kept to what the block's duals allow under `cutoff`."""
    assert block.duals is not None
    (program, flows, which), ends = block.core.plain, ends.copy()
    ends[:, which] = flow_ranges(program, flows, block.duals, cutoff, clock).clip(*ends[:, which])
    return ends
