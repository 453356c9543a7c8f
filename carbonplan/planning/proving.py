"""How the time for the bound is spent."""

from __future__ import annotations

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.bound import bound_by_windows, whole_bound
from carbonplan.decomposition.horizon import is_coordinated
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.planning.run import Run
from carbonplan.planning.searching import LEAST_PROOF_SECONDS
from carbonplan.proof.bounding import Prover

# Share of the search's time that the bound leaves free under a time limit, for pricing the plan.
_PRICING_SHARE = 0.1

# Share of the search's time that a long horizon's bound may take, whatever `bound_time` (above 0) is.
_LONG_SHARE = 0.5

# Nodes up to which a long horizon's ranges are also tightened.
_TIGHTENED_NODES = 10_000


def prove(run: Run, repair: bool = True) -> None:
    """Spend `bound_time` on the bound. With `repair`, the relaxations' dispatches may also improve the plan."""
    seconds = run.options.bound_time
    if run.plan is None:  # with neither plan nor proof, the search's time would have been for nothing
        seconds = max(seconds, LEAST_PROOF_SECONDS, run.seconds["search"] if seconds and not run.long else 0.0)
    if run.long:
        _prove_long(run, _leaving_time_for_prices(run, seconds and max(seconds, _LONG_SHARE * run.seconds["search"])))
    if not run.long or run.problem.nodes <= _TIGHTENED_NODES:
        _tighten(run, _leaving_time_for_prices(run, seconds), repair and not run.long)


def _leaving_time_for_prices(run: Run, seconds: float) -> Clock:
    return run.clock.within(min(seconds, run.clock.remaining - _PRICING_SHARE * run.seconds["search"]))


def _prove_long(run: Run, clock: Clock) -> None:
    problem = run.problem
    with run.stage("bound"):
        run.doing("plain OPF")
        run.collect(run.clock, first_only=run.uncapped.outcome == "stopped" and run.uncapped.x is None)
        if not problem.limited:
            return
        if is_coordinated(problem) and not run.settled:
            run.doing("whole horizon")
            if run.pool.workers == 1 or not run.options.bound_time:
                run.proved(whole_bound(problem, run.backend, clock))
            run.collect(clock)
        if run.bound <= run.uncapped.bound and run.uncapped.duals is not None and not (run.settled or clock.expired):
            run.doing("windows")
            bound_by_windows(problem, run.uncapped, run.backend, run.pool, clock, run.proved)


def _tighten(run: Run, clock: Clock, repair: bool) -> None:
    improved = True

    def try_dispatch(x: Array) -> bool:
        nonlocal improved
        if repair and run.search is not None:
            before = run.cutoff
            run.found(run.search.repair(x, clock))
            improved = run.cutoff < (before - run.options.gap * abs(before) / 10 if before < np.inf else before)
        return improved

    while improved and not (run.settled or clock.expired):
        with run.stage("bound"):
            relaxer = Relaxer(run.problem, run.cutoff)
            prover, improved = Prover(relaxer, run.closest, run.backend, run.pool, run.options.gap, run.proved), False
            prover.run(clock, run.plain_prices, try_dispatch)
        if not improved and not run.settled and (unbounded := run.formulation.without_big_m(prover.box)):
            run.note(f"The bound is weaker than it could be: no limit is known on the flow of {unbounded}.")
