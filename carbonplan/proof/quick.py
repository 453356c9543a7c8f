"""Bounds for a block that take only a few LPs, for horizons of thousands of steps."""

from __future__ import annotations

import time

import numpy as np

from carbonplan.proof.blocks import Block, Means
from carbonplan.proof.tightening import Region, Tightener
from carbonplan.proof.transfers import flow_ranges

# The share of plain OPF's gap that is aimed to be left. The ranges need hold only for what is cheaper than that.
_AIM = 0.5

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
    (program, flows, which), ends, aim = block.core.plain, block.ends.copy(), block.known - _AIM * block.gap
    ends[:, which] = flow_ranges(program, flows, block.duals, aim, means.clock).clip(*ends[:, which])
    tightener, region, began = Tightener(block.core, ends, means.backend), Region.of(ends), time.time()
    while True:
        solved, before = tightener.solve(region, means.clock), block.bound
        block.accept(solved.region.bound, aim)
        stalled = bool(region.earlier) and block.bound - before <= _GAIN * (aim - before)
        if stalled or block.bound >= aim or means.slot.remaining <= time.time() - began:
            return block
        stakes, began = solved.stakes * solved.region.hope, time.time()
        region = tightener.push(
            solved, aim, means.clock, (stakes > 0) & (stakes >= np.sort(stakes, None)[-_PUSHES:][0])
        )
