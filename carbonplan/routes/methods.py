"""The four methods. Each finds plans and bounds in its own way, and reports them to the run."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.errors import InputError, import_extra
from carbonplan.formulation.ranges import Box, initial_box
from carbonplan.formulation.relaxation import Relaxation, Relaxer
from carbonplan.proof.block_model import BlockModel
from carbonplan.proof.bounding import Prover
from carbonplan.proof.lagrangian import solve_apart
from carbonplan.proof.obbt import Obbt, Region
from carbonplan.routes.options import Options
from carbonplan.routes.record import SOLVED, TIME_LIMIT
from carbonplan.routes.route import Route
from carbonplan.routes.run import Run
from carbonplan.search.search import Search
from carbonplan.solvers.backend import Solution
from carbonplan.solvers.convex import solve_cold, solve_convex
from carbonplan.solvers.spatial import solve_exactly

# Directions up to which the textbook MILP is solved in seconds.
TEXTBOOK_BINARIES = 100


def auto(route: Route) -> None:
    """Search for the plan by LPs, then prove a bound."""
    with route.run.surviving("The search"):
        search(route, route.search_clock)
    if route.run.thorough or route.run.best.plan is not None:  # that another's plan did not fit needs no proof
        route.prove()


def binary(route: Route) -> None:
    """Solve the MILP with binary directions and McCormick envelopes for the bound, and repair its dispatch."""
    run = route.run

    def solve(relaxer: Relaxer, box: Box, clock: Clock) -> tuple[Relaxation, Solution, Array | None]:
        options, prices = run.options, None
        large = len(relaxer.directed(box)) > TEXTBOOK_BINARIES and route.tightens
        with run.record.timing("build"):
            if run.problem.limited and (large if options.strengthen is None else options.strengthen):
                prover = Prover(relaxer, run.best.plan, run.context, options.gap, run.best.prove)
                box, prices = prover.tightened(clock.share(0.5).within(options.bound_time), run.plain_prices)
            relaxation = relaxer.build(box, options.segments)
        with run.record.timing("solve"):
            root = solve_cold(run.backend, relaxation.program.relaxed(), clock, options.gap)
            if prices is None:
                run.best.prove(root.bound)
                solution = solve_convex(run.backend(), relaxation.program, clock, options.gap / 2)
            else:  # these ranges hold for each snapshot alone, so the root is no bound
                run.note("The snapshots' MILPs were solved apart, with what ties them together priced.")
                solution = solve_apart(relaxation, prices, run.context, clock, options.gap / 2)
        if solution.outcome == "stopped" and solution.x is None and root.x is not None:
            run.note("The MILP had no solution when it was stopped, so the dispatch of its LP was repaired.")
            return relaxation, solution, root.x
        return relaxation, solution, solution.x

    _relax_and_repair(route, solve)


def global_(route: Route) -> None:
    """Solve binary directions with exact products by spatial branching, seeded with the search's plan."""
    run = route.run

    def solve(relaxer: Relaxer, box: Box, clock: Clock) -> tuple[Relaxation, Solution, Array | None]:
        solver, plan = str(run.options.solver_name), run.best.plan
        with run.record.timing("build"):
            relaxation = relaxer.build(box)
        start = None if plan is None else relaxer.lift(plan.x, run.evaluator.traced(plan.x)[0], box)
        gap, options = run.options.gap * 0.9, run.solver_options.get(solver, {})
        with run.record.timing("solve"):
            solution = solve_exactly(relaxation, solver, options, start, gap, clock)
        return relaxation, solution, solution.x

    _relax_and_repair(route, solve)


def exact(route: Route) -> None:
    """Solve the complementarity form with IPOPT, from plain OPF."""
    from carbonplan.nonlinear.complementarity import Complementarity

    run, problem, program = route.run, route.problem, route.problem.program
    run.background.collect(run.clock, first_only=True)
    helper = Search(problem, run.origin, run.context)
    x = helper.best.x
    with run.stage("search"):
        if program.integer.any():
            helper.run(run.clock.share(0.5))
            x, program = helper.best.x, program.holding_integers(helper.best.x)
            run.note(f"IPOPT has no integers: {problem.program.integer.sum()} were fixed first, by the LP search.")
        with run.record.timing("build"):
            form = Complementarity(problem, program, initial_box(problem), x, run.solver_options.get("ipopt"))
        with run.record.timing("solve"):
            attempt = form.solve(clock := run.clock.share(0.85))
        run.record.add("build", form.nlp.building)
        run.record.add("solve", -form.nlp.building)
        run.record.stopped = (
            SOLVED if attempt.answer.converged else TIME_LIMIT if clock.expired else attempt.answer.status
        )
        run.model_size = form.nlp.size
        run.note_unrepaired(attempt.first.x, attempt.first.cost)
        if not attempt.answer.converged:
            run.note(f"IPOPT ended with {attempt.answer.status}.")
        run.best.offer(attempt.point)
    with run.record.timing("repair"):
        if not attempt.point.feasible:
            with run.stage("search"):
                helper.repair(attempt.point.x, run.clock)
            run.best.offer(helper.best)
            if not helper.best.feasible:
                search(route, run.clock, thorough=False)
            run.note("IPOPT's dispatch did not pass the check, and was handed to the LP search to be repaired.")
    route.prove(repair=False)


METHODS: dict[str, Callable[[Route], None]] = {"auto": auto, "binary": binary, "exact": exact, "global": global_}


def begin(route: Route) -> bool:
    """How every method begins. Tells whether there is anything to search."""
    run = route.run
    run.note_size(route.problem.program)
    with run.stage("search"):
        run.resume()
        ready = route.begin()
    run.cut_short = run.clock.expired
    return ready


def search(route: Route, clock: Clock, thorough: bool = True) -> None:
    with route.run.stage("search"):
        route.search(clock, thorough)
    route.run.cut_short = clock.expired


def solver_for(options: Options) -> str:
    """The solver asked for, which must be installed, or the method's default."""
    name = options.solver_name or ("highs" if options.method != "global" else installed_global_solver() or "scip")
    if name != "highs":
        import_extra({"gurobi": "gurobipy", "scip": "pyscipopt"}[name], name)
    return name


def solvers_used(options: Options) -> list[str]:
    """Every solver that a run calls on. SCIP and IPOPT have an LP solver to find their start."""
    ipopt = ["ipopt"] if options.method == "exact" or options.power_flow == "ac" else []
    return [*ipopt, str(options.solver_name), *["highs"] * (options.solver_name == "scip")]


def installed_global_solver() -> str | None:
    """SCIP first, as it needs no licence."""
    return "scip" if find_spec("pyscipopt") else "gurobi" if find_spec("gurobipy") else None


def _relax_and_repair(
    route: Route, solve: Callable[[Relaxer, Box, Clock], tuple[Relaxation, Solution, Array | None]]
) -> None:
    """Search first, so that there is a plan to fall back on and a cost from which big-Ms follow.

    `solve` gives the model, the solver's answer and a dispatch to repair.
    """
    run, early = route.run, route.run.clock.share(route.strategy.start_share)
    search(route, early)
    if run.best.plan is None and early.expired:
        search(route, run.clock, thorough=False)
    run.background.collect(run.clock.share(0.5))
    if run.clock.expired or run.best.bound == np.inf:
        return
    with run.stage("bound"):
        with run.record.timing("build"):
            relaxer = Relaxer(run.problem, run.best.cutoff)
            box = _bounded_box(run, relaxer)
        relaxation, solution, x = solve(relaxer, box, run.clock.share(0.9))
        run.note_size(relaxation.program)
        run.record.note(solution)
        run.best.prove(solution.bound)
    if solution.x is not None:
        run.note_unrepaired(solution.x[: run.problem.program.columns], solution.objective)
    if x is not None:
        with run.stage("search"), run.record.timing("repair"):
            run.best.offer(route.repair(x[: run.problem.program.columns], run.clock))
    if run.best.plan is None:
        route.prove()


def _bounded_box(run: Run, relaxer: Relaxer) -> Box:
    """Ranges from the data. A flow that they leave unlimited gets its big-M from an LP, or is refused."""
    box = initial_box(relaxer.problem, relaxer.cutoff)
    if (open_ := np.isinf(box.flow_high - box.flow_low)).any() and run.problem.limited:
        obbt = Obbt(BlockModel.of_all_steps(relaxer, box), box.ranges, run.context)
        solved, wanted = obbt.solve(Region.of(box.ranges), run.clock), np.pad(open_, (0, run.problem.nodes))
        box = box.with_ranges(*obbt.tighten(solved, relaxer.cutoff - relaxer.program.offset, run.clock, wanted).ranges)
        if (unbounded := run.formulation.without_big_m(box)) and solved.region.bound < np.inf and not run.clock.expired:
            raise InputError(f"the flow of {unbounded} has no finite big-M: give it a finite (maximum) capacity")
    return box
