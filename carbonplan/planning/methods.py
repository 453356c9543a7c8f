"""The four methods. Each finds plans and bounds in its own way, and reports them to the run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec

import numpy as np

from carbonplan.arrays import Array
from carbonplan.errors import InputError, SolverError, import_extra, listing
from carbonplan.formulation.ranges import Box, initial_box
from carbonplan.formulation.relaxation import Relaxation, Relaxer
from carbonplan.planning.options import Options
from carbonplan.planning.run import Run
from carbonplan.proof.bounding import Prover
from carbonplan.proof.lagrangian import linear_about
from carbonplan.proof.tightening import tighten
from carbonplan.search.points import Judge
from carbonplan.search.search import Search
from carbonplan.solvers.backend import Solution
from carbonplan.solvers.clock import Clock
from carbonplan.solvers.convex import solve_convex
from carbonplan.solvers.spatial import solve_exactly

# Gap to which a problem without integers or limits is solved: only quadratic costs make it more than zero.
_CONVEX_GAP = 1e-9

# Share of the search's time that the bound leaves free under a time limit, for pricing the plan.
_PRICING_SHARE = 0.1

# Seconds that a proof of infeasibility gets even with a `bound_time` of 0.
_LEAST_PROOF_SECONDS = 2.0


def solve_uncapped(run: Run) -> Array | None:
    """Solve plain OPF, whose bound is the cheapest valid one, and return its dispatch."""
    program, session = run.formulation.problem.program, run.backend()
    run.note_size(program)
    discrete = program.integer.any()
    with run.stage("search"):
        if discrete:
            run.uncapped = solve_convex(session, program, run.clock.share(0.5), run.options.gap / 2)
        if run.uncapped.outcome == "stopped" and run.uncapped.x is None:
            run.uncapped = solve_convex(session, program, run.clock, run.options.gap / 2 if discrete else _CONVEX_GAP)
    if run.uncapped.outcome == "unbounded":
        raise InputError("the cost has no lower limit: look for a negative cost on an asset of unlimited capacity")
    if run.uncapped.outcome == "failed":
        raise SolverError("the solver failed on the network without limits: look for extreme values among the inputs")
    if run.uncapped.outcome == "optimal" and not discrete:
        run.uncapped_duals = session.duals()[0][: program.rows]
    run.proved(run.uncapped.bound)
    return run.uncapped.x


def auto(run: Run, x: Array) -> None:
    """Search for the plan by LPs, then tighten the bound."""
    search = _search(run, x, run.clock)
    _prove(run, search)


def binary(run: Run, x: Array) -> None:
    """Solve the MILP with binary directions and McCormick envelopes for the bound, and repair its dispatch."""

    def solve(relaxer: Relaxer, box: Box, clock: Clock) -> tuple[Relaxation, Solution]:
        relaxation = relaxer.build(box, run.options.segments)
        root = solve_convex(run.backend(), relaxation.program.relaxed(), clock, run.options.gap)
        solution = solve_convex(run.backend(), relaxation.program, clock, run.options.gap / 2)
        if solution.outcome == "stopped" and solution.x is None and root.x is not None:
            run.note("The MILP had no solution when it was stopped, so the dispatch before repair is its LP's.")
            solution = replace(root, outcome="stopped", bound=solution.bound)
        return relaxation, replace(solution, bound=max(root.bound, solution.bound))

    _relax_and_repair(run, x, solve)


def global_(run: Run, x: Array) -> None:
    """Solve binary directions with exact products by spatial branching, seeded with the search's plan."""

    def solve(relaxer: Relaxer, box: Box, clock: Clock) -> tuple[Relaxation, Solution]:
        relaxation, start = relaxer.build(box), _lifted_plan(run, relaxer, box)
        return relaxation, solve_exactly(relaxation, str(run.options.solver_name), start, run.options.gap * 0.9, clock)

    _relax_and_repair(run, x, solve)


def exact(run: Run, x: Array) -> None:
    """Solve the complementarity form with IPOPT, from plain OPF."""
    from carbonplan.nonlinear.complementarity import Complementarity

    formulation, problem = run.formulation, run.formulation.problem
    search, program = Search(problem, x, run.backend, run.pool, lambda _: None), problem.program
    with run.stage("search"):
        if program.integer.any():
            search.run(run.clock.share(0.5))
            x, program = search.best.x, program.holding_integers(search.best.x)
            run.note(f"IPOPT has no integers: {problem.program.integer.sum()} were fixed first, by the LP search.")
        form = Complementarity(problem, program, initial_box(problem, formulation.arcs, formulation.kinds), x)
        attempt = form.solve(run.clock.share(0.85))
        run.model_size = form.nlp.size
        run.note_unrepaired(attempt.first.x, attempt.first.cost)
        if not attempt.answer.converged:
            run.note(f"IPOPT ended with {attempt.answer.status}.")
        if attempt.point.feasible:
            run.found(attempt.point)
        else:
            run.found(search.best)
            run.found(search.repair(attempt.point.x, run.clock))
            if run.plan is None:
                search.run(run.clock, thorough=False)
                run.found(search.best)
            run.note("IPOPT's dispatch did not pass the check, and was handed to the LP search to be repaired.")
    _prove(run, None)


METHODS: dict[str, Callable[[Run, Array], None]] = {"auto": auto, "binary": binary, "exact": exact, "global": global_}


def solver_for(options: Options) -> str:
    """The solver asked for, which must be installed, or the method's default."""
    name = options.solver_name or ("highs" if options.method != "global" else installed_global_solver() or "scip")
    if name != "highs":
        import_extra({"gurobi": "gurobipy", "scip": "pyscipopt"}[name], name)
    return name


def installed_global_solver() -> str | None:
    """SCIP first, as it needs no licence."""
    return "scip" if find_spec("pyscipopt") else "gurobi" if find_spec("gurobipy") else None


def _search(run: Run, x: Array, clock: Clock, thorough: bool = True) -> Search:
    with run.stage("search"):
        search = Search(run.formulation.problem, x, run.backend, run.pool, run.found)
        if not run.settled:
            search.run(clock, thorough)
        run.found(search.best)
    return search


def _prove(run: Run, search: Search | None) -> None:
    """Spend `bound_time` on the bound. With a `search`, the relaxations' dispatches may also improve the plan."""
    seconds = run.options.bound_time if run.plan is not None else max(run.options.bound_time, _LEAST_PROOF_SECONDS)
    for_prices = _PRICING_SHARE * run.seconds["search"]
    clock, formulation = run.clock.within(min(seconds, run.clock.remaining - for_prices)), run.formulation
    improved = True

    def try_dispatch(x: Array) -> bool:
        nonlocal improved
        if search is not None:
            before = run.cutoff
            run.found(search.repair(x, clock))
            improved = run.cutoff < (before - run.options.gap * abs(before) / 10 if before < np.inf else before)
        return improved

    while improved and not (run.settled or clock.expired):
        with run.stage("bound"):
            relaxer = Relaxer(formulation.problem, formulation.arcs, formulation.kinds, run.cutoff)
            prover, improved = Prover(relaxer, run.plan, run.backend, run.pool, run.options.gap, run.proved), False
            prover.run(clock, run.uncapped_duals, try_dispatch)
        if not improved and not run.settled and (unbounded := _unbounded(run, prover.box)):
            run.note(f"The bound is weaker than it could be: no limit is known on the flow of {unbounded}.")


def _relax_and_repair(run: Run, x: Array, solve: Callable[[Relaxer, Box, Clock], tuple[Relaxation, Solution]]) -> None:
    """Search first, so that there is a plan to fall back on and a cost from which big-Ms follow."""
    early, formulation = run.clock.share(0.3), run.formulation
    search = _search(run, x, early)
    if run.plan is None and early.expired:
        search = _search(run, x, run.clock, thorough=False)
    if run.clock.expired:
        return
    with run.stage("bound"):
        relaxer = Relaxer(formulation.problem, formulation.arcs, formulation.kinds, run.cutoff)
        relaxation, solution = solve(relaxer, _bounded_box(run, relaxer), run.clock.share(0.9))
        run.note_size(relaxation.program)
        run.proved(solution.bound)
    if solution.x is not None:
        own = solution.x[: formulation.problem.program.columns]
        run.note_unrepaired(own, solution.objective)
        with run.stage("search"):
            run.found(search.repair(own, run.clock))
    if run.plan is None:
        _prove(run, search)


def _bounded_box(run: Run, relaxer: Relaxer) -> Box:
    """Ranges from the data. A flow that they leave unlimited gets its big-M from an LP, or is refused."""
    box = initial_box(relaxer.problem, relaxer.arcs, relaxer.kinds, relaxer.cutoff)
    low, high = box.low, box.high
    if len(open_ := _without_big_m(run, box)):
        program = linear_about(relaxer.build(box).program, None)
        found = tighten(program, relaxer.box_columns[open_], relaxer.cutoff, run.backend, run.clock, np.inf)
        low[open_], high[open_] = found.low, found.high
        box = box.with_ends(low, high)
        if (unbounded := _unbounded(run, box)) and found.bound < np.inf and not run.clock.expired:
            raise InputError(f"the flow of {unbounded} has no finite big-M: give it a finite (maximum) capacity")
    return box


def _without_big_m(run: Run, box: Box) -> Array:
    return np.flatnonzero(np.isinf(box.flow_high - box.flow_low) & run.formulation.problem.limited)


def _unbounded(run: Run, box: Box) -> str:
    flows = _without_big_m(run, box)
    undecided = flows[(box.flow_low[flows] < 0) & (box.flow_high[flows] > 0)]
    return listing(dict.fromkeys(run.formulation.wiring.owner(flow) for flow in undecided[:50])).replace('"', "")


def _lifted_plan(run: Run, relaxer: Relaxer, box: Box) -> Array | None:
    return None if run.plan is None else relaxer.lift(run.plan.x, Judge(relaxer.problem).traced(run.plan.x)[0], box)
