"""Spatial branch and bound on one block, with OBBT in every region, towards a target that the time allows.

OBBT under a cut-off shrinks the envelopes, which raises the LP's bound, which tightens the ranges. Where that stalls,
one range is branched on. Under a *target* below the plan's cost it all runs much faster, and proves only the target.
What holds under one target holds under every lower one, so the target starts high and falls as time runs out, with no
work lost. It can rise only by starting again.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.proof.blocks import Block, Turn
from carbonplan.proof.obbt import Region
from carbonplan.proof.violation import ViolationScorer

# A region has stalled when this many rounds close less than this share of the distance to its target.
_PATIENCE, _STALL = 2, 0.1

# The rest is expected to go this much faster than what has been done, as tightening speeds up towards its end. However
# slow the start, it is expected to close the second share of the gap in all.
_SPEED_UP, _EXPECTED = 2.0, 0.5

# Among several blocks, each first aims to leave this share of its gap. What is left falls with the root of the time,
# so a later aim follows from how long the last one took, with this factor to spare.
_FIRST_AIM, _SPARE = 0.2, 1.3
# The factor on the expected progress with which such an aim is kept.
_BLOCK_OPTIMISM = 2.0

# What the violation scores count for beside the dual scores, as a share of the distance to the target: in choosing the
# bounds to tighten, and the range to branch on.
_VIOLATION_IN_OBBT, _VIOLATION_IN_BRANCHING = 0.3, 3.0

# A flow with this share of its range on either side of zero is split there, and its score counts so many times.
_TWO_WAY, _TWO_WAY_WEIGHT = 0.05, 3.0

# A change of region costs an LP, so work stays with one that has this share of the lowest's way to go.
_STAYING = 0.4

# A region's optimum is not expected above its bound by more than this many times the sum of its scores.
_FARTHEST = 5.0

# Share of its bound under which a region's scores are not worth a branching.
_NEGLIGIBLE = 1e-6

# Share of a block's time that one round may take.
_ROUND = 0.4


def tighten_once(block: Block, turn: Turn) -> Block:
    """The block after one round of OBBT on all its ranges."""
    if not turn.slot.expired:
        obbt = turn.obbt(block, block.ranges)
        solved = obbt.solve(Region.of(block.ranges), turn.slot)
        block.accept(solved.region.bound, block.cutoff)
        if not block.closed:
            block.ranges = obbt.tighten(solved, block.cutoff, turn.slot, np.ones(block.ranges.shape, bool)).ranges
    return block


def tighten(block: Block, turn: Turn, branching: bool = True) -> Block:
    """Raise the block's bound. Without `branching`, only shrink its ranges around the plan until that stalls."""
    block.timed_out, optimism = True, 1.0
    while block.timed_out and not turn.clock.expired:
        block.timed_out, began = False, time.time()
        _SpatialBranchAndBound(block, turn, branching, optimism).search()
        if turn.slot.remaining <= time.time() - began:
            break
        optimism *= 2  # it gave way too soon, and there is time to start again
    return block


def tighten_in_turn(block: Block, turn: Turn, most: float = np.inf) -> Block:
    """Raise the bound of one block among several, for at `most` so many seconds.

    Its optimum is below the plan's share, so it aims lower at once.
    """
    began, block.timed_out, turn = time.time(), False, replace(turn, slot=turn.slot.within(most))
    if not turn.clock.expired:
        tree = _SpatialBranchAndBound(block, turn, True, _BLOCK_OPTIMISM)
        if block.took:
            left = block.gap * np.sqrt(_SPARE * block.took / max(turn.slot.remaining, 1e-6))
        else:
            left = _FIRST_AIM * (block.known - tree.regions[0].bound)
        if block.tolerance < left < np.inf:
            tree.target, tree.at_root = block.known - left, False
        aim = tree.target
        tree.search()
        block.timed_out |= block.bound >= aim - block.tolerance and not block.closed
    block.took = time.time() - began + 1e-6
    return block


class _SpatialBranchAndBound:
    """Regions that between them hold every solution of a block that costs less than the target."""

    def __init__(self, block: Block, turn: Turn, branching: bool, optimism: float) -> None:
        self.block, self.turn, self.branching, self.optimism = block, turn, branching, optimism
        self.obbt = turn.obbt(block, block.ranges)
        self.scorer = ViolationScorer(block.model)
        self.target, self.at_root = block.cutoff, True  # at the root: one region, which still holds the plan
        self.began, self.gained, self.gap = time.time(), 0.0, 0.0
        self._solve(Region.of(block.ranges))
        self.regions = [self.solved.region]

    def search(self) -> None:
        """Work on the region of lowest bound until that has reached the target."""
        block = self.block
        while True:
            self.regions.sort(key=lambda each: each.bound)
            lowest = self.regions[0]
            block.accept(lowest.bound, self.target)
            if lowest.bound >= min(self.target, block.known) - block.tolerance:
                return
            if self.turn.slot.remaining <= self.solving:
                block.timed_out = True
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
                self.target, self.at_root = self.regions[0].bound, False  # the others can still be raised to it

    def _advance(self) -> bool:
        """Tighten the lowest region, or branch if that has stalled. Returns whether either can help."""
        block, solved, slot = self.block, self.solved, self.turn.slot
        region, violation_scores = solved.region, np.zeros(solved.scores.shape)
        if solved.optimum.x is not None:
            block.x = self.obbt.compactor.columns(solved.lp, solved.optimum.x)
            worth = self.target - region.bound
            worth = worth if worth < np.inf else solved.scores.sum() or 1.0
            violation_scores += self.scorer.violation_scores(block.x) * worth / 2
        scores = solved.scores + _VIOLATION_IN_BRANCHING * violation_scores
        score = float(scores.sum())
        distance, earlier = min(self.target - region.bound, _FARTHEST * score), region.earlier[-_PATIENCE:]
        stalled = len(earlier) == _PATIENCE and not region.bound - earlier[0] > _STALL * distance
        if stalled and not (self.branching and score > max(block.tolerance, _NEGLIGIBLE * abs(region.bound))):
            return False
        if self.branching and block.known < np.inf and self.gained > 0:
            self._lower_target(region.bound + distance if stalled else np.inf, stalled)
        if stalled:
            self.regions[:1], self.at_root = self._branch(region, scores), False
            return True

        seconds = min(slot.remaining - self.solving, _ROUND * (slot.deadline - self.began))
        solved = replace(solved, scores=solved.scores + _VIOLATION_IN_OBBT * violation_scores)
        self._solve(self.obbt.tighten(solved, self.target, slot.within(seconds)))
        self.regions[0] = self.solved.region
        if region.bound > -np.inf:
            self.gap = max(self.gap, block.known - region.bound)
            self.gained += max(min(self.solved.region.bound, self.target) - region.bound, 0.0)
        if self.at_root:
            block.ranges = self.solved.region.ranges
        return True

    def _lower_target(self, ceiling: float, cutting: bool) -> None:
        """Lower the target to `ceiling`, and until the regions' distances to it can be closed in the time left."""
        spent, left = time.time() - self.began, self.turn.slot.remaining
        if left < np.inf:
            pace = max(_SPEED_UP * self.gained / spent, _EXPECTED * self.gap / (spent + left))
            bounds = np.sort([each.bound for each in self.regions + self.regions[:cutting]])
            level = float(((self.optimism * pace * left + bounds.cumsum()) / np.arange(1, len(bounds) + 1)).min())
            self.block.timed_out |= level < min(self.target, ceiling)
            ceiling = min(ceiling, level)
        if ceiling < self.target:
            self.target, self.at_root = ceiling, False

    def _solve(self, region: Region) -> None:
        began = time.time()
        self.solved = self.obbt.solve(region, self.turn.clock)
        self.solving = time.time() - began

    def _branch(self, region: Region, scores: Array) -> list[Region]:
        """Two halves, by the range of highest score: split at zero for a two-way flow, else near the LP's solution."""
        assert self.block.x is not None
        low, high = region.ranges
        two_way = np.minimum(-low, high) > _TWO_WAY * (high - low)
        two_way[len(self.block.model.flow) :] = False
        which = (scores.sum(axis=0) * np.where(two_way, _TWO_WAY_WEIGHT, 1.0)).argmax()
        (low, high), at = region.ranges[:, which], self.scorer.values(self.block.x)[which]
        if high - low < np.inf:
            at = 0.0 if two_way[which] else np.clip(at, (3 * low + high) / 4, (low + 3 * high) / 4)
        halves = [replace(Region.of(region.ranges.copy()), bound=region.bound) for _ in range(2)]
        for side, half in enumerate(halves):
            half.ranges[side, which] = np.clip(at, low, high)
        return halves
