"""The blocks of a proof, and how they share the time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.parallel import SERIAL
from carbonplan.processes import cores
from carbonplan.proof.block_model import BlockModel
from carbonplan.proof.guard import is_false
from carbonplan.proof.obbt import Obbt
from carbonplan.search.strategy import Context

# A block gets another turn if that can be this many times as long as its last.
_LONGER = 2.0


@dataclass
class Block:
    """A block's `model`, and what has been proved of it."""

    number: int
    model: BlockModel
    known: float  # its share of the plan's cost, which no bound can exceed. Infinite without a plan
    rounding: float  # by how much a bound may yet appear to
    tolerance: float  # the gap that may be left
    ranges: Array  # ranges that hold for all its solutions under the cut-off
    bound: float = -np.inf
    timed_out: bool = False  # whether more time would have proved more
    took: float = 0.0  # seconds, in its last turn
    x: Array | None = field(default=None, repr=False)  # the cheapest relaxed solution that was left
    duals: Array | None = field(default=None, repr=False)  # of its LP without carbon

    @property
    def cutoff(self) -> float:
        return self.known + self.rounding

    @property
    def gap(self) -> float:
        return self.known - self.bound

    @property
    def closed(self) -> bool:
        return self.bound >= self.known - self.tolerance

    def accept(self, bound: float, cutoff: float) -> None:
        """Take in a solver's bound on ranges that hold under `cutoff`."""
        if cutoff >= self.known and is_false(bound, self.known, self.rounding):  # the plan lies within these ranges
            return
        self.bound = max(self.bound, min(bound, cutoff, self.known))


@dataclass(frozen=True)
class Turn:
    """What a block is given. It tightens until its `slot` ends, but may finish an LP for a bound until `clock` does."""

    context: Context
    threads: int
    clock: Clock
    slot: Clock

    def obbt(self, block: Block, ranges: Array) -> Obbt:
        return Obbt(block.model, ranges, self.context, self.threads)


def take_turns(
    work: Callable[[Block, Turn], Block],
    blocks: list[Block],
    context: Context,
    clock: Clock,
    share: float,
    needs: dict[int, float] | None = None,
) -> list[Block]:
    """The blocks after `work`. Each has a slot in a `share` of the time, by its `needs` or all alike."""
    pool = context.pool
    blocks, clock = blocks.copy(), clock.branch()
    needs = needs or {at: float(block.number >= 0) for at, block in enumerate(blocks)}
    order, alone = list(needs), np.count_nonzero(list(needs.values())) <= 1
    threads, slots = min(pool.workers, cores()) if alone else 1, _slots(list(needs.values()), pool.workers)
    turns = [Turn(context.for_worker(), threads, clock, clock.share(share * each)) for each in slots]

    def done(at: int, block: Block) -> None:
        blocks[order[at]] = block
        if block.bound == np.inf:
            clock.halt()

    tasks = [partial(work, blocks[at], turn) for at, turn in zip(order, turns, strict=True)]
    (SERIAL if alone else pool).run(tasks, done)
    return blocks


def needs_of(blocks: list[Block], seconds: float, workers: int) -> dict[int, float]:
    """The blocks that gain most from another turn, as far as there is time, and the split of it that gains most."""
    needs, left = {}, seconds * workers
    for at in np.argsort([-block.gap / block.took for block in blocks]).tolist():
        block = blocks[at]
        if block.timed_out and _LONGER * block.took < min(left, seconds) and block.gap < np.inf:
            needs[at], left = (block.gap**2 * block.took) ** (1 / 3), left - _LONGER * block.took
    return needs


def _slots(needs: list[float], workers: int) -> list[float]:
    """The share of the time by which each task is to end, if each goes to the first worker that is free."""
    busy, finishes = np.zeros(workers), []
    for need in needs:
        worker = busy.argmin()
        busy[worker] += need
        finishes.append((worker, busy[worker]))
    return [end / busy[worker] if end else 1.0 for worker, end in finishes]
