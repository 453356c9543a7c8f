"""The proof for one block: branch and tighten, towards a target that the time allows.

Tightening ranges under a cut-off shrinks the envelopes, which raises the LP's bound, which tightens the ranges. Where
that stalls, one range is cut in two and each half goes on alone. Under a *target* below the plan's cost it all runs
much faster, and proves only the target. What holds under one target holds under every lower one, so the target starts
at the plan's cost and gives way as time runs out, with no work lost.
"""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass, field, replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.proof.core import Core
from carbonplan.proof.tightening import Region, Solved, Tightener
from carbonplan.solvers.backend import Backend

logger = logging.getLogger(__name__)

# A region has stalled when this many rounds close less than this share of the distance to its target.
_PATIENCE, _STALL = 2, 0.1

# The rest is expected to go this much faster than what has been done, as tightening speeds up towards its end. However
# slow the start, it is expected to close the second share of the gap in all.
_SPURT, _HOPED = 2.0, 0.5

# A region's optimum is not expected above its bound by more than this many times what its ends have at stake.
_FARTHEST = 5.0

# Share of its bound under which what a region has at stake is not worth a cut.
_NEGLIGIBLE = 1e-6

# Share of a block's time that one round may take.
_ROUND = 0.4


@dataclass
class Block:
    """A block's `core`, and what has been proved of it."""

    number: int
    core: Core
    known: float  # its share of the plan's cost, which no bound can exceed. Infinite without a plan
    rounding: float  # by how much a bound may yet appear to
    tolerance: float  # the gap that may be left
    ends: Array  # ranges that hold for all its solutions under the cut-off
    bound: float = -np.inf
    hurried: bool = False  # whether more time would have proved more
    x: Array | None = field(default=None, repr=False)  # the cheapest relaxed solution that was left

    @property
    def cutoff(self) -> float:
        return self.known + self.rounding

    @property
    def closed(self) -> bool:
        return self.bound >= self.known - self.tolerance

    def accept(self, bound: float, cutoff: float) -> None:
        """Take in a solver's bound on ranges that hold under `cutoff`."""
        if cutoff >= self.known and bound > self.cutoff:
            # The plan lies within these ranges, so the solver is wrong and has proved nothing.
            if bound < np.inf:
                logger.warning("A solver's bound was %.3g above a verified cost, and is discarded", bound - self.known)
            return
        self.bound = max(self.bound, min(bound, cutoff, self.known))


@dataclass(frozen=True)
class Means:
    """What a block is given. It tightens until its `slot` ends, but may finish an LP for a bound until `clock` does."""

    backend: Backend
    threads: int
    clock: Clock
    slot: Clock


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


class _Tree:
    """Regions that between them hold every solution of a block that costs less than the target."""

    def __init__(self, block: Block, means: Means, branching: bool, boldness: float) -> None:
        self.block, self.means, self.branching, self.boldness = block, means, branching, boldness
        self.tightener = Tightener(block.core, block.ends, means.backend, means.threads)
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
            if lowest is not self.solved.region:
                self._solve(lowest)
            if self.solved.region.bound > lowest.bound + block.tolerance:
                self.regions[0] = self.solved.region
            elif not self._advance():
                return

    def _advance(self) -> bool:
        """Tighten the lowest region, or cut it if that has stalled. Tells whether either can help."""
        block, solved, slot = self.block, self.solved, self.means.slot
        region, stake = solved.region, float(solved.stakes.sum())
        if solved.optimum.x is not None:
            block.x = self.tightener.compactor.columns(solved.lean, solved.optimum.x)
        distance, earlier = min(self.target - region.bound, _FARTHEST * stake), region.earlier[-_PATIENCE:]
        stalled = len(earlier) == _PATIENCE and not region.bound - earlier[0] > _STALL * distance
        if stalled and not (self.branching and stake > max(block.tolerance, _NEGLIGIBLE * abs(region.bound))):
            return False
        if self.branching and block.known < np.inf and self.gained > 0:
            self._concede(region.bound + distance if stalled else np.inf, stalled)
        if stalled:
            self.regions[:1], self.whole = _halves(solved), False
            return True

        seconds = min(slot.remaining - self.solving, _ROUND * (slot.deadline - self.began))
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


def _halves(solved: Solved) -> list[Region]:
    """Cut the range with most at stake: at the LP's solution, or as near to it as the range's middle half comes."""
    region, which = solved.region, (solved.stakes + solved.region.passed_on).sum(axis=0).argmax()
    (low, high), at = region.ends[:, which], solved.values[which]
    if high - low < np.inf:
        at = np.clip(at, (3 * low + high) / 4, (low + 3 * high) / 4)
    halves = [replace(region, ends=region.ends.copy(), hope=np.ones(region.ends.shape), earlier=()) for _ in range(2)]
    for side, half in enumerate(halves):
        half.ends[side, which] = np.clip(at, low, high)
    return halves
