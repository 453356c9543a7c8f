"""The proof for one block: branch and tighten, towards a target that the time allows.

Tightening ranges under a cut-off shrinks the envelopes, which raises the LP's bound, which tightens the ranges. Where
that stalls, one range is cut in two and each half goes on alone. Under a *target* below the plan's cost it all runs
much faster, and proves only the target. What holds under one target holds under every lower one, so the target starts
high and gives way as time runs out, with no work lost. It can rise only by starting again.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.proof.blame import Tracer
from carbonplan.proof.blocks import Block, Means
from carbonplan.proof.tightening import Region, Tightener

# A region has stalled when this many rounds close less than this share of the distance to its target.
_PATIENCE, _STALL = 2, 0.1

# The rest is expected to go this much faster than what has been done, as tightening speeds up towards its end. However
# slow the start, it is expected to close the second share of the gap in all.
_SPURT, _HOPED = 2.0, 0.5

# Among several blocks, each first aims to leave this share of its gap. What is left falls with the root of the time,
# so a later aim follows from how long the last one took, with this factor to spare.
_FIRST_AIM, _SPARE = 0.2, 1.3
# Such an aim is held on to with this boldness.
_AIMED = 2.0

# What all the blame for missed caps counts for beside the stakes, as a share of the distance to the target: in choosing
# the ends to push, and the range to cut.
_BLAME_IN_PUSHES, _BLAME_IN_CUTS = 0.3, 3.0

# A flow with this share of its range on either side of zero is cut there, and its stake counts so many times.
_TWO_WAY, _TWO_WAY_STAKE = 0.05, 3.0

# A change of region costs an LP, so work stays with one that has this share of the lowest's way to go.
_STAYING = 0.4

# A region's optimum is not expected above its bound by more than this many times what its ends have at stake.
_FARTHEST = 5.0

# Share of its bound under which what a region has at stake is not worth a cut.
_NEGLIGIBLE = 1e-6

# Share of a block's time that one round may take.
_ROUND = 0.4


def tighten_roughly(block: Block, means: Means) -> Block:
    """Push every flow once on the coarse LP."""
    if not means.slot.expired:
        tightener = Tightener(block.core.coarse(), block.ends, means.backend, means.threads)
        solved = tightener.solve(Region.of(block.ends), means.slot)
        block.accept(solved.region.bound, block.cutoff)
        if not block.closed:
            flows = np.arange(block.ends.shape[1]) < len(block.core.flow)
            block.ends = tightener.push(solved, block.cutoff, means.slot, flows).ends
    return block


def tighten(block: Block, means: Means, branching: bool = True) -> Block:
    """Raise the block's bound. Without `branching`, only shrink its ranges around the plan until that stalls."""
    block.hurried, boldness = True, 1.0
    while block.hurried and not means.clock.expired:
        block.hurried, began = False, time.time()
        _Tree(block, means, branching, boldness).grow()
        if means.slot.remaining <= time.time() - began:
            break
        boldness *= 2  # it gave way too soon, and there is time to start again
    return block


def tighten_in_turn(block: Block, means: Means, most: float = np.inf) -> Block:
    """Raise the bound of one block among several, for at `most` so many seconds.

    Its optimum is below the plan's share, so it aims lower at once.
    """
    began, block.hurried, means = time.time(), False, replace(means, slot=means.slot.within(most))
    if not means.clock.expired:
        tree = _Tree(block, means, True, _AIMED)
        if block.took:
            left = block.gap * np.sqrt(_SPARE * block.took / max(means.slot.remaining, 1e-6))
        else:
            left = _FIRST_AIM * (block.known - tree.regions[0].bound)
        if block.tolerance < left < np.inf:
            tree.target, tree.whole = block.known - left, False
        aim = tree.target
        tree.grow()
        block.hurried |= block.bound >= aim - block.tolerance and not block.closed
    block.took = time.time() - began + 1e-6
    return block


class _Tree:
    """Regions that between them hold every solution of a block that costs less than the target."""

    def __init__(self, block: Block, means: Means, branching: bool, boldness: float) -> None:
        self.block, self.means, self.branching, self.boldness = block, means, branching, boldness
        self.tightener = Tightener(block.core, block.ends, means.backend, means.threads)
        self.tracer = Tracer(block.core)
        self.target, self.whole = block.cutoff, True  # whole: one region, which still holds the plan
        self.began, self.gained, self.gap = time.time(), 0.0, 0.0
        self._solve(Region.of(block.ends))
        self.regions = [self.solved.region]

    def grow(self) -> None:
        """Work on the region of lowest bound until that has reached the target."""
        block = self.block
        while True:
            self.regions.sort(key=lambda each: each.bound)
            lowest = self.regions[0]
            block.accept(lowest.bound, self.target)
            if lowest.bound >= min(self.target, block.known) - block.tolerance:
                return
            if self.means.slot.remaining <= self.solving:
                block.hurried = True
                return
            last = self.solved.region
            near = self.target < np.inf and self.target - last.bound > _STAYING * (self.target - lowest.bound)
            if near and any(each is last for each in self.regions):
                self.regions.sort(key=lambda each: each is not last)
            elif lowest is not last:
                self._solve(lowest)
            if self.solved.region.bound > self.regions[0].bound + block.tolerance:
                self.regions[0] = self.solved.region
            elif not self._advance():
                if self.regions[0] is lowest:
                    return
                self.target, self.whole = self.regions[0].bound, False  # the others can still be raised to it

    def _advance(self) -> bool:
        """Tighten the lowest region, or cut it if that has stalled. Tells whether either can help."""
        block, solved, slot = self.block, self.solved, self.means.slot
        region, blame = solved.region, np.zeros(solved.stakes.shape)
        if solved.optimum.x is not None:
            block.x = self.tightener.compactor.columns(solved.lean, solved.optimum.x)
            worth = self.target - region.bound
            blame += self.tracer.blame(block.x) * (worth if worth < np.inf else solved.stakes.sum() or 1.0) / 2
        stakes = solved.stakes + _BLAME_IN_CUTS * blame
        stake = float(stakes.sum())
        distance, earlier = min(self.target - region.bound, _FARTHEST * stake), region.earlier[-_PATIENCE:]
        stalled = len(earlier) == _PATIENCE and not region.bound - earlier[0] > _STALL * distance
        if stalled and not (self.branching and stake > max(block.tolerance, _NEGLIGIBLE * abs(region.bound))):
            return False
        if self.branching and block.known < np.inf and self.gained > 0:
            self._concede(region.bound + distance if stalled else np.inf, stalled)
        if stalled:
            self.regions[:1], self.whole = self._halves(region, stakes), False
            return True

        seconds = min(slot.remaining - self.solving, _ROUND * (slot.deadline - self.began))
        solved = replace(solved, stakes=solved.stakes + _BLAME_IN_PUSHES * blame)
        self._solve(self.tightener.push(solved, self.target, slot.within(seconds)))
        self.regions[0] = self.solved.region
        if region.bound > -np.inf:
            self.gap = max(self.gap, block.known - region.bound)
            self.gained += max(min(self.solved.region.bound, self.target) - region.bound, 0.0)
        if self.whole:
            block.ends = self.solved.region.ends
        return True

    def _concede(self, ceiling: float, cutting: bool) -> None:
        """Lower the target to `ceiling`, and until the regions' distances to it can be closed in the time left."""
        spent, left = time.time() - self.began, self.means.slot.remaining
        if left < np.inf:
            pace = max(_SPURT * self.gained / spent, _HOPED * self.gap / (spent + left))
            bounds = np.sort([each.bound for each in self.regions + self.regions[:cutting]])
            level = float(((self.boldness * pace * left + bounds.cumsum()) / np.arange(1, len(bounds) + 1)).min())
            self.block.hurried |= level < min(self.target, ceiling)
            ceiling = min(ceiling, level)
        if ceiling < self.target:
            self.target, self.whole = ceiling, False

    def _solve(self, region: Region) -> None:
        began = time.time()
        self.solved = self.tightener.solve(region, self.means.clock)
        self.solving = time.time() - began

    def _halves(self, region: Region, stakes: Array) -> list[Region]:
        """Cut the range with most at stake: a two-way flow's at zero, any other near the LP's solution."""
        assert self.block.x is not None
        low, high = region.ends
        two_way = np.minimum(-low, high) > _TWO_WAY * (high - low)
        two_way[len(self.block.core.flow) :] = False
        which = ((stakes + region.passed_on).sum(axis=0) * np.where(two_way, _TWO_WAY_STAKE, 1.0)).argmax()
        (low, high), at = region.ends[:, which], self.tracer.values(self.block.x)[which]
        if high - low < np.inf:
            at = 0.0 if two_way[which] else np.clip(at, (3 * low + high) / 4, (low + 3 * high) / 4)
        halves = [replace(region, ends=region.ends.copy(), hope=np.ones(stakes.shape), earlier=()) for _ in range(2)]
        for side, half in enumerate(halves):
            half.ends[side, which] = np.clip(at, low, high)
        return halves
