"""``power_flow="ac"``: the paper's whole model, started from the DC plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from carbonplan.clock import Clock
from carbonplan.formulation.ranges import initial_box
from carbonplan.graph.electrical import read_grid
from carbonplan.nonlinear.ac import PowerFlow
from carbonplan.nonlinear.carbon import CarbonNlp
from carbonplan.nonlinear.complementarity import Complementarity
from carbonplan.nonlinear.nlp import why_none
from carbonplan.nonlinear.smoothing import Smoothed
from carbonplan.planning.ac.writing import write_ac
from carbonplan.planning.conclusion import conclude
from carbonplan.results.result import Result
from carbonplan.routes.methods import begin, search
from carbonplan.routes.route import Route
from carbonplan.routes.run import Run


def solve_in_ac(start: Route, start_ac: Callable[[], Route], clock: Clock) -> tuple[Run, Result]:
    """Solve the DC problem for a `start`, then the AC one. No DC bound is valid for AC, so none is kept."""
    dc = start.run
    dc.clock = dc.clock.share(0.4)
    with dc.surviving("The DC search"):
        if begin(start):
            search(start, dc.clock, thorough=False)
    dc.background.stop()
    route = start_ac()
    run = route.run
    run.seconds["search"] = dc.seconds["search"]
    dispatch, problem = run.formulation.dispatch, run.formulation.problem
    grid = read_grid(dispatch.tables)
    x = problem.program.nearest_zero()
    if dc.best.closest is not None:
        x = dispatch.from_names(dc.formulation.dispatch.by_name(dc.best.closest.x), x)
    if problem.program.integer.any():
        if dc.best.closest is None:
            return dc, replace(conclude(start, clock), status="no_solution")
        run.note(f"IPOPT has no integers: {problem.program.integer.sum()} were fixed as in the DC plan.")
    program, box = (problem.program.holding_integers(x), initial_box(problem))

    with run.stage("ac"):
        for kind in (Smoothed, Complementarity) if problem.limited else (Complementarity,):
            form: CarbonNlp = kind(problem, program, box, x, run.solver_options.get("ipopt"))
            flow = PowerFlow(form.nlp, form.x, dispatch, grid, form.base)
            found = form.solve(run.clock)
            if (found.answer.converged and found.point.feasible) or run.clock.expired:
                break
    run.model_size = form.nlp.size
    if found.answer.converged:
        run.best.offer(found.point)
    else:
        run.note(f"{why_none(found.answer, run.clock)}.")
    return run, conclude(route, clock, lambda: write_ac(flow, found.answer.values), form.prices(found.answer))
