"""The size thresholds, the effort and the shares of time of a run, and the context that carries them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from carbonplan.parallel import SERIAL, Pool
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.convex import INTERIOR_SIZE


@dataclass(frozen=True)
class Start:
    """One local search. `penalty` and `price` are multiples of `typical_price`."""

    penalty: float  # per tonne over a hard limit
    price: float | None = None  # start from the dispatch under this carbon price, not from the given one
    seed: int | None = None  # first take a step under costs perturbed with this seed
    radius: float = 0.3
    tolerance: float = 1e-5  # the share of the cost that a step must promise to gain
    gives_up: bool = False  # where an excess hardly falls, as simplex can take minutes at the highest penalties


NEARBY = (Start(400, radius=0.05),)


@dataclass(frozen=True)
class Effort:
    """The relative `gap` to which an LP over the horizon is solved, and the most `rounds` of Benders' method."""

    gap: float
    rounds: int = 0
    precision: float = 1.0  # the factor on that gap, and on what else is a share of the cost, for a small premium


@dataclass(frozen=True)
class HorizonStrategy:
    """How one of the two long routes searches."""

    plain: Effort  # for a network without limits
    baseline: Effort  # for plain OPF beside limits
    start: Effort  # for the dispatch under a carbon price
    step: Effort  # for each step of the SLP
    relaxation: Effort
    radii: tuple[float, ...]  # of those steps, as shares of the typical cap
    local_radii: tuple[float, ...]  # under local limits, as shares of the grid's intensity
    later_radii: tuple[float, ...]  # between two passes of fix-and-optimise
    retries: tuple[tuple[float, ...], ...] = ()  # under a higher penalty, while the steps end at no plan
    start_prices: tuple[float, ...] = ()  # under local limits, of further starts, in typical prices
    closing_radii: tuple[float, ...] = ()  # of the steps that try for a plan there, before any intensity is pinned
    least_gain: float = -np.inf  # the share of a plan's cost that a first step from it must promise
    first_pass: tuple[Start, ...] = NEARBY  # the local searches in each window
    sampled: int = 1  # every so many windows are searched first, to see whether the rest are worth it
    worthwhile: float = 2e-3  # the share of the cost that a pass must save for another to follow


@dataclass(frozen=True)
class Strategy:
    """All that a run decides by the size of its problem or by the clock."""

    monolithic_nodes: int = 1600  # up to which a local search has all steps
    window_nodes: int = 900  # in a window of fix-and-optimise
    perturbed_nodes: int = 1200  # times the rounds of perturbation
    short_steps: int = 250  # up to which each step is a window, and a block, of its own
    rounds_columns: int = 250_000  # up to which an interior point method solves a long horizon whole
    few_capacities: int = 40  # beyond which that limit falls
    large_step: int = 15_000  # rows and columns in each step, from which a grid has its LPs solved that way too
    price_taker_columns: int = 250_000  # up to which a site plans for itself, by such LPs
    priced_columns: int = 50_000  # up to which the route `master` prices global constraints by one LP
    subproblem_size: int = 120_000  # a Benders subproblem's steps times its columns
    interior_size: int = INTERIOR_SIZE
    one_block_nodes: int = 48  # up to which several steps are bounded as one block
    coupled_nodes: int = 6000  # up to which McCormick's LP over all steps is solved by simplex

    # Starts end up to several per cent apart, and no one of them wins on every network.
    starts: tuple[Start, ...] = (Start(6, 2), Start(20, 8), Start(400, 8), Start(20, 0), Start(400, 2), Start(6, 8))
    search_rounds: int = 5
    integer_moves: int = 36
    sample_gain: float = 0.1  # the share of their gap that sampled windows must close for all to be bounded by steps

    # Shares of the time that is left.
    first_plan_share: float = 0.8
    refutation_share: float = 0.3
    ample_share: float = 0.1  # within which plain OPF must end, if local limits are to do without a first plan
    start_share: float = 0.3  # for a start: a priced dispatch, plain OPF, or the search before another method
    search_share: float = 0.85  # on a long horizon, where the bound has no core of its own
    master_search_share: float = 0.65
    pooled_share: float = 0.8  # for OBBT on the pooled relaxation
    bundle_share: float = 0.15
    milp_share: float = 0.4  # for the MILPs of single steps
    # Multiples of the time that the search took.
    pricing_time: float = 0.1
    relaxation_time: float = 0.5  # for McCormick's LP on a long horizon, whatever `bound_time` above 0 is
    stepwise_time: float = 2.5
    least_proof_seconds: float = 2.0  # for a proof of infeasibility, even with a `bound_time` of 0

    rounds: HorizonStrategy = HorizonStrategy(
        plain=Effort(1e-9),
        baseline=Effort(1e-6),
        start=Effort(1e-5),
        step=Effort(3e-4),
        relaxation=Effort(1e-4),
        radii=(1.0, 1.0, 0.5, 0.5, 0.25, 0.12, 0.04, 0.012, 0.004),
        local_radii=(1.0, 0.5, 0.25, 0.25, 0.12, 0.06, 0.02, 0.006, 0.002),
        later_radii=(),
        retries=((0.25, 0.05, 0.01),) * 2,
    )
    large: HorizonStrategy = replace(rounds, start_prices=(8.0, 30.0), closing_radii=(2e-3,) * 3)  # noqa: RUF009
    master: HorizonStrategy = HorizonStrategy(
        plain=Effort(2e-4, 40),
        baseline=Effort(1.5e-3, 16),
        start=Effort(1e-2, 30),
        step=Effort(2e-4, 16),
        relaxation=Effort(1.5e-3, 60),
        radii=(1.0, 0.3),
        local_radii=(0.5, 0.25, 0.12, 0.06, 0.03, 0.012, 0.005),
        later_radii=(0.3,),
        least_gain=2e-3,
        first_pass=(Start(20, 2, tolerance=5e-4),),
        sampled=24,
        worthwhile=2e-2,
    )


@dataclass(frozen=True)
class Context:
    """What an algorithm works with. It calls `report` with what it is at, and how many of how many parts are done."""

    backend: Backend
    pool: Pool = SERIAL
    strategy: Strategy = field(default_factory=Strategy)
    report: Callable[[str, int, int], None] | None = None

    def doing(self, step: str, done: int = 0, total: int = 0) -> None:
        if self.report is not None:
            self.report(step, done, total)

    def for_worker(self) -> Context:
        """A context that can be pickled: it runs its tasks in turn, and reports nothing."""
        return Context(self.backend, SERIAL, self.strategy)
