"""Which cut-off each block of a bound should try next.

Tightening ranges under a cut-off shrinks the envelopes, which raises the LP's bound, which
tightens the ranges. Under the plan's own cost that soon stalls. Under a lower *target* it often
runs on until nothing is left, which proves the target. So each block bisects on its target.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field

import numpy as np

from carbonplan.arrays import Array

logger = logging.getLogger(__name__)

# A round has stalled when it closes less than this share of the distance to its target or, where
# there is no distance to measure, shrinks the ranges by less than this share on average.
_STALL, _SHRINK = 0.1, 0.02

# Bisection ends when the targets still open span less than this share of the block's gap.
_NARROW = 0.15

# Share of the gap that a MILP is given ranges to close.
_STRIDE = 0.2


@dataclass(frozen=True)
class Ranges:
    """Ends of a block's flows and intensities that hold for all its solutions costing at most `cutoff`."""

    cutoff: float
    low: Array
    high: Array


@dataclass
class Block:
    """The proof for one block, whose places in the box are `entries`."""

    number: int
    entries: Array
    known: float  # its share of the plan's cost, which no bound can exceed. Infinite without a plan
    rounding: float  # by how much a bound may yet appear to
    trying: Ranges
    stalled: list[Ranges] = field(default_factory=list)  # by falling cut-off
    bound: float = -np.inf
    active: bool = True
    roughly: bool = True  # whether the next round is on the coarse LP
    _roots: list[float] = field(default_factory=list)

    def accept(self, bound: float, cutoff: float) -> None:
        """Take in a solver's bound on ranges that hold under `cutoff`."""
        if cutoff >= self.known and bound > self.known + self.rounding:
            # The plan lies within these ranges, so the solver is wrong and has proved nothing.
            if bound < np.inf:
                logger.warning("A solver's bound was %.3g above a verified cost, and is discarded", bound - self.known)
            return
        self.bound = max(self.bound, min(bound, cutoff, self.known))

    def record(self, root: float, low: Array, high: Array, tolerance: float) -> None:
        """Take in a round's LP bound and tightened ranges, then keep the target or move it."""
        target, before = self.trying.cutoff, self.trying.high - self.trying.low
        with np.errstate(invalid="ignore", divide="ignore"):
            shrunk = np.nan_to_num(1 - (high - low) / before).sum() / max(len(before), 1)
        self.accept(root, target)
        self.trying = Ranges(target, low, high)
        if self.roughly:
            self.roughly = False
            if root < min(target, self.known):
                return
        self._roots.append(root)
        if self.known == np.inf or root == -np.inf or not len(self.entries):
            self.active = shrunk > _SHRINK and root < np.inf
            return
        if root < min(target, self.known) - tolerance / 2:
            if len(self._roots) < 3 or root - self._roots[-2] > _STALL * (target - root):
                return
            self.stalled.append(self.trying)
        if not self.stalled:
            self.active = False
            return
        ceiling = self.stalled[-1]
        self.active = ceiling.cutoff - self.bound > max(_NARROW * (self.known - self.bound), tolerance)
        self.trying, self._roots = Ranges((self.bound + ceiling.cutoff) / 2, ceiling.low, ceiling.high), []

    @property
    def around_the_plan(self) -> Ranges:
        """The tightest ranges known to hold the plan."""
        return self.stalled[0] if self.stalled else self.trying

    @property
    def for_branching(self) -> Ranges:
        """The tightest ranges that leave room for a good stride towards the plan's cost."""
        roomy = [each for each in self.stalled if each.cutoff - self.bound >= _STRIDE * (self.known - self.bound)]
        return roomy[-1] if roomy else self.around_the_plan
