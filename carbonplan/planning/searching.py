"""How every method begins: a plan at once, plain OPF beside it, and then the search."""

from __future__ import annotations

import time
from functools import partial

import numpy as np

from carbonplan.clock import Clock
from carbonplan.decomposition.bound import whole_bound
from carbonplan.decomposition.horizon import HorizonSearch, is_affordable, is_coordinated
from carbonplan.errors import InputError, SolverError
from carbonplan.formulation.ranges import out_of_reach
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.planning.run import Run
from carbonplan.proof.bounding import Prover
from carbonplan.search.pinned import NO_LOWER_LIMIT, simple_plan, unbuilt_plan
from carbonplan.search.search import Search
from carbonplan.search.starts import any_dispatch, typical_price
from carbonplan.solvers.backend import Solution
from carbonplan.solvers.convex import solve_cold, solve_convex

# Gap to which a problem without integers or limits is solved: only quadratic costs make it more than zero.
_CONVEX_GAP = 1e-9

# The same on a long horizon, where plain OPF is only the baseline.
_BASELINE_GAP = 1e-6

# Seconds that a proof of infeasibility gets even with a `bound_time` of 0, and then the search for the nearest miss.
LEAST_PROOF_SECONDS = 2.0


def begin(run: Run) -> bool:
    """Get a first plan if a simple one exists, and start on plain OPF. Tells whether there is anything to search."""
    problem = run.problem
    run.note_size(problem.program)
    with run.stage("search"):
        run.resume()
        baseline = partial(run.meanwhile, partial(_plain_opf, run), partial(_take_plain_opf, run))
        alongside = run.pool.workers > 1 and is_affordable(problem)  # two LPs of a larger one take too much memory
        if alongside:
            baseline()
        if problem.limited and run.plan is None and not run.starts:
            run.doing("first plan")
            if not is_affordable(problem) and (plan := unbuilt_plan(run.judge, run.backend, run.clock.share(0.5))):
                run.found(plan)
                baseline()  # so that a run that is cut short has a bound too
                alongside = True
            if (plan := simple_plan(run.judge, run.backend, run.clock.share(0.8))) is not None:
                run.found(plan)
            elif not run.clock.expired and out_of_reach(problem):
                run.proved(np.inf)
        if not alongside:
            baseline()
        if run.plan is None or not run.long:
            run.doing("plain OPF")
            run.collect(run.clock)
    run.cut_short = run.clock.expired
    return run.closest is not None or run.uncapped.x is not None


def search(run: Run, clock: Clock, thorough: bool = True) -> Search | HorizonSearch:
    """Run the search that suits the problem, and give it for further repairs."""
    with run.stage("search"):
        own = run.search = _horizon_search(run) if run.long else short_search(run)
        if run.bound == np.inf:
            own.run(clock.within(LEAST_PROOF_SECONDS), thorough=False)
        elif run.starts and not run.settled:
            _from_starts(run, own, clock)
        elif not run.settled:
            own.run(clock, thorough)
        run.found(own.best)
        run.cut_short = clock.expired
    return own


def _from_starts(run: Run, own: Search | HorizonSearch, clock: Clock) -> None:
    """Adapt the plans of similar problems. Search from scratch only briefly, or if none of them leads to a plan."""
    ends = [own.adopt(x, clock) for x in run.starts]
    if run.thorough and own.best.feasible:
        ends += own.vary(clock)
    elif run.thorough:
        if (plan := simple_plan(run.judge, run.backend, clock.share(0.3))) is not None:
            run.found(plan)
        own.run(clock)
    run.from_starts = [point.cost for point in ends if point.feasible]


def short_search(run: Run) -> Search:
    """A search from plain OPF or, where an earlier run left one, from its plan."""
    began = time.time()

    def hopeless() -> bool:
        if run.plan is None and run.bound < np.inf:
            clock = run.clock.within(max(time.time() - began, LEAST_PROOF_SECONDS))
            prover = Prover(Relaxer(run.problem), own.best, run.backend, run.pool, run.options.gap, run.proved)
            prover.run(clock, run.plain_prices, lambda _: False)
        return run.bound == np.inf

    x = run.closest.x if run.uncapped.x is None and run.closest is not None else np.asarray(run.uncapped.x)
    own = Search(run.problem, x, run.backend, run.pool, run.found, hopeless=hopeless)
    if run.resumed:
        own.offer(run.plans)
    return own


def _horizon_search(run: Run) -> HorizonSearch:
    problem = run.problem
    if problem.limited and is_coordinated(problem) and run.options.bound_time and run.pool.workers > 1:
        run.meanwhile(partial(whole_bound, problem, run.backend), run.proved)
    start = run.closest or run.judge(problem.either.netted(np.asarray(run.uncapped.x)))
    run.found(start)
    return HorizonSearch(run.judge, start, typical_price(problem), run.backend, run.pool, run, run.sample)


def _plain_opf(run: Run, clock: Clock) -> Solution:
    program, gap = run.problem.program, run.options.gap
    if program.integer.any():
        solution = solve_convex(run.backend(), program, clock.share(0.5), gap / 2)
        waiting = solution.outcome == "stopped" and solution.x is None and run.plan is None
        return solve_convex(run.backend(), program, clock, gap / 2) if waiting else solution
    if run.long:
        return solve_cold(run.backend, program, clock, _BASELINE_GAP if run.problem.limited else _CONVEX_GAP)
    return solve_convex(run.backend(), program, clock, _CONVEX_GAP)


def _take_plain_opf(run: Run, solution: Solution) -> None:
    if solution.outcome == "unbounded" and not run.problem.limited:
        raise InputError(NO_LOWER_LIMIT)
    if solution.outcome == "unbounded":
        run.note("Without the limits on carbon the cost has no lower limit, so there is no plain OPF to compare with.")
        if run.plan is None and (x := any_dispatch(run.problem, run.backend, run.clock)) is not None:
            run.found(run.judge(x))
    if solution.outcome == "failed" and run.plan is None:
        cause = solution.cause or "look for extreme values among the inputs"
        raise SolverError(f"the solver failed on the network without limits: {cause}")
    if solution.outcome == "failed":
        run.note(f"The solver failed on the network without limits. {solution.cause}".strip())
    run.uncapped = solution
    run.proved(solution.bound)
