"""``power_flow="ac"``: the paper's whole model, started from the DC plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.graph.electrical import read_grid
from carbonplan.nonlinear.ac_point import AcPoint
from carbonplan.planning.ac.solving import cheapest, flat_start, holding_choices, why_none
from carbonplan.planning.ac.writing import write_ac
from carbonplan.planning.conclusion import conclude
from carbonplan.results.result import Result
from carbonplan.routes.methods import begin, search
from carbonplan.routes.route import Route
from carbonplan.routes.run import Run
from carbonplan.solvers.backend import Solution


def solve_in_ac(in_dc: Route, start_ac: Callable[[], Route], clock: Clock) -> tuple[Run, Result]:
    """Solve the DC problem for a start, then the AC one. No DC bound is valid for AC, so none is kept."""
    dc = in_dc.run
    dc.clock = dc.clock.share(0.4)
    with dc.surviving("The DC search"):
        if begin(in_dc):
            search(in_dc, dc.clock, thorough=False)
    dc.background.stop()
    route = start_ac()
    run, dispatch, problem = route.run, route.run.formulation.dispatch, route.problem
    run.seconds["search"], grid, options = dc.seconds["search"], read_grid(dispatch.tables), run.solver_options
    if problem.program.integer.any():
        if dc.best.closest is None:
            return dc, replace(conclude(in_dc, clock), status="no_solution")
        run.note(f"IPOPT has no integers: {problem.program.integer.sum()} were fixed as in the DC plan.")

    def start_at(x: Array | None) -> AcPoint:
        named = {} if x is None else dc.formulation.dispatch.by_name(x)
        return flat_start(dispatch, grid, dispatch.from_names(named, problem.program.nearest_zero()))

    with run.stage("ac"):
        start = start_at(None if dc.best.closest is None else dc.best.closest.x)
        found = cheapest(
            problem, program := holding_choices(problem.program, start), start, options.get("ipopt"), run.clock
        )
        run.model_size = found.size
        if found.ac is None or found.point is None:
            run.note(cause := why_none(found, program, start, run.clock)[0])
            result = conclude(route, clock)
            return run, replace(result, message=f"{result.message} {cause}")
        run.best.offer(found.point)
        if found.point.feasible and not run.formulation.has_limits:
            run.uncapped = Solution("optimal", found.point.x, found.point.cost)
        elif found.point.feasible:
            with run.surviving("Plain AC OPF"):
                _solve_baseline(run, start if dc.uncapped.x is None else start_at(dc.uncapped.x))
    point = found.ac
    return run, conclude(route, clock, lambda: write_ac(point), found.prices)


def _solve_baseline(run: Run, start: AcPoint) -> None:
    """Plain AC OPF, from plain DC OPF and with its integers."""
    run.doing("plain OPF")
    plain = run.formulation.plain
    found = cheapest(plain, holding_choices(plain.program, start), start, run.solver_options.get("ipopt"), run.clock)
    if found.point is not None and found.point.feasible:
        duals = None if found.prices is None else found.prices.rows
        run.uncapped = Solution("optimal", found.point.x, found.point.cost, duals=duals)
    else:
        run.note(f"There is no plain AC OPF to compare with. {found.cause}.".removesuffix(" ."))
