"""Optimisation-based bound tightening (OBBT; Gleixner et al., 2017) of the flows and intensities.

Each LP minimises or maximises one of them among the solutions under a cut-off. Few of these *ends* of the ranges
matter, and the duals of the relaxation tell which.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from threading import Lock
from typing import Any, TypeVar

import numpy as np

from carbonplan.arrays import Array, ratio
from carbonplan.clock import Clock
from carbonplan.formulation.program import Program
from carbonplan.proof.block_model import BlockModel
from carbonplan.proof.compact import PADDING, CompactLp, Compactor
from carbonplan.rounding import HUGE
from carbonplan.search.strategy import Context
from carbonplan.solvers.backend import Session, Solution

# An end that some solution comes this near to, as a share of the range, is not worth an LP.
_NEAR = 0.08

# Share of all the gain in prospect that the ends of one round make up. One is dropped once the round's solutions
# show that it has less than the second share of the least of them to give.
_CHOSEN, _DROPPED = 0.8, 0.5

# An end is expected to move as much as it did last time, and by this share of its reach more for each round since.
_RECOVERY = 0.1

_ROOT_GAP, _OBBT_GAP = 1e-5, 1e-3

End = tuple[int, int]  # low or high, and the entry
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Region:
    """Ranges for a block's flows and intensities, and what is known of them. Arrays are over (low or high, entry)."""

    ranges: Array
    expected_gain: Array  # the share of its reach by which an end is expected to move
    bound: float = -np.inf
    earlier: tuple[float, ...] = ()  # its bound before each round

    @classmethod
    def of(cls, ranges: Array) -> Region:
        return cls(ranges, np.ones(ranges.shape))


@dataclass(frozen=True)
class Solved:
    """A region with the optimum of its LP."""

    region: Region
    lp: CompactLp
    optimum: Solution
    scores: Array


class Obbt:
    """Shrinks regions within the ranges `ranges` of one block. Each round is a `solve`, and then a `tighten`."""

    def __init__(self, model: BlockModel, ranges: Array, context: Context, threads: int = 1) -> None:
        self.compactor, backend = Compactor(model, ranges), context.backend
        # A solver's environment must keep to the thread that made it.
        self._threads = [ThreadPoolExecutor(1) for _ in range(threads - 1)]
        self._sessions = [backend(), *(thread.submit(backend).result() for thread in self._threads)]
        self._bases: dict[Session, Any] = {}
        # Each solve takes simplex thousands of pivots, so an interior point pays from a quarter of the usual size.
        self._interior = 4 * self.compactor.rows > context.strategy.interior_size and len(model.balances) > 0

    def solve(self, region: Region, clock: Clock) -> Solved:
        lp = self.compactor.build(region.ranges)
        if self._interior:
            optimum = self._sessions[0].solve_interior(lp.program, clock, _ROOT_GAP, for_bound=True)
        else:
            optimum = self._on_each(partial(self._solve_and_keep, lp.under(np.inf), clock))[0]
        scores = self.compactor.scores(lp, optimum)
        return Solved(replace(region, bound=max(region.bound, float(optimum.bound))), lp, optimum, scores)

    def tighten(self, solved: Solved, cutoff: float, clock: Clock, wanted: Array | None = None) -> Region:
        """The region that was solved last, with its `wanted` ends tightened, or else those of highest score."""
        region, lp = replace(solved.region, earlier=(*solved.region.earlier, solved.region.bound)), solved.lp
        if solved.optimum.x is None and solved.optimum.outcome != "unbounded":
            return region
        work, scores = _Round(lp, solved.optimum.x, not self._interior), solved.scores
        distance = work.reach.copy()
        if wanted is None:
            work.choose(scores * region.expected_gain, np.isinf(lp.ranges) & (region.expected_gain >= 1))
        else:
            work.waiting &= wanted
        chosen = work.waiting.copy()
        self._on_each(partial(self._work, work, lp.under(cutoff), clock))

        with np.errstate(invalid="ignore"):
            moved = ratio(abs(work.ranges - lp.ranges), distance)
        moved = np.where(np.isinf(lp.ranges), np.isfinite(work.ranges), moved)
        expected_gain = np.where(chosen & ~work.waiting, moved, region.expected_gain + _RECOVERY).clip(0.01, 1)
        return replace(region, ranges=work.ranges, expected_gain=expected_gain)

    def _solve_and_keep(self, program: Program, clock: Clock, session: Session) -> Solution:
        """Start from the basis of the last round's relaxation, not from that of its last OBBT solve."""
        solution = session.loaded(program, basis=self._bases.get(session)).solve(clock)
        self._bases[session] = session.basis()
        return solution

    def _work(self, work: _Round, program: Program, clock: Clock, session: Session) -> None:
        def minimise(cost: Array) -> Solution:
            if self._interior:
                return session.solve_interior(replace(program, cost=cost, offset=0.0), clock, _OBBT_GAP, for_bound=True)
            return session.minimise(cost, clock)

        if not self._interior:
            session.set_row_bounds(np.array([program.rows - 1]), program.row_lower[-1:], program.row_upper[-1:])
        work.run(minimise, clock)

    def _on_each(self, task: Callable[[Session], Answer]) -> list[Answer]:
        others = [thread.submit(task, own) for thread, own in zip(self._threads, self._sessions[1:], strict=True)]
        return [task(self._sessions[0]), *(each.result() for each in others)]


class _Round:
    """The ends that wait for an LP, from which several threads may take."""

    def __init__(self, lp: CompactLp, z: Array | None, by_distance: bool) -> None:
        self._readout, self._constant = lp.readout, lp.constant
        self._start, self._by_distance, self._lock = z, by_distance, Lock()
        self.ranges, self._width = lp.ranges.copy(), np.nan_to_num(lp.ranges[1] - lp.ranges[0], posinf=1e9)
        self.reach = self._distance(z)  # how far each end can move at most
        self._enough = np.where(np.isinf(self.ranges), -1.0, _NEAR * self._width)
        self.waiting = (self._width > 10 * PADDING) & (self.reach > self._enough)
        self._prospect = np.zeros(self.ranges.shape)

    def choose(self, prospect: Array, anyway: Array) -> None:
        """Keep the ends that make up most of the `prospect`."""
        self._prospect = prospect = prospect * self.waiting
        ranked = np.sort(prospect, axis=None)[::-1]
        least = ranked[: np.searchsorted(ranked.cumsum(), _CHOSEN * ranked.sum()) + 1].min(initial=np.inf)
        chosen = (prospect >= least) & (prospect > 0) & np.isfinite(self.reach)
        worthwhile = _DROPPED * self.reach[chosen] * least / prospect[chosen]
        self._enough[chosen] = np.maximum(self._enough[chosen], worthwhile)
        self.waiting &= chosen | anyway

    def run(self, minimise: Callable[[Array], Solution], clock: Clock) -> None:
        z, readout = self._start, self._readout
        while not clock.expired and (end := self._next(z)) is not None:
            side, which = end
            sign, own = 1.0 - 2 * side, slice(*readout.indptr[which : which + 2])
            cost = np.zeros(readout.shape[1])
            cost[readout.indices[own]] = sign * readout.data[own]
            solution = minimise(cost)
            z = solution.x
            if solution.outcome == "optimal" and abs(value := sign * solution.bound + self._constant[which]) <= HUGE:
                with self._lock:
                    self.ranges[end] = np.clip(value - sign * PADDING * (1 + abs(value)), *self.ranges[:, which])

    def _next(self, z: Array | None) -> End | None:
        """For simplex, the end nearest to the last solution, as it takes fewest pivots."""
        with self._lock:
            distance = self._distance(z)
            self.reach = np.minimum(self.reach, distance)
            self.waiting &= self.reach > self._enough
            if not self.waiting.any():
                return None
            rank = (distance / self._width.clip(min=PADDING)).clip(max=2) if self._by_distance else -self._prospect
            end = divmod(int(np.where(self.waiting, rank, np.inf).argmin()), len(self._width))
            self.waiting[end] = False
            return end

    def _distance(self, z: Array | None) -> Array:
        if z is None:
            return np.full(self.ranges.shape, np.inf)
        return np.asarray(abs(self._readout @ z + self._constant - self.ranges))
