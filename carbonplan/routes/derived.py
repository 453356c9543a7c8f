"""Problems that are derived from a run's own, and are solved as runs of their own on its workers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.results.result import Progress
from carbonplan.routes.choice import route_for
from carbonplan.routes.methods import METHODS, begin
from carbonplan.routes.progress import ProgressReporter
from carbonplan.routes.route import Route
from carbonplan.routes.run import Run
from carbonplan.solvers.backend import Solution


def solved(run: Run, problem: Problem, title: str, clock: Clock) -> Route:
    """The route of a finished run on `problem`, which has the columns and rows of the `run`'s own.

    Only its steps are reported, under the `title`.
    """

    def tell(progress: Progress) -> None:
        run.reporter.step(f"{title}, {progress.step}".removesuffix(", "), progress.done, progress.total)

    formulation, reporter = replace(run.formulation, problem=problem), ProgressReporter(tell, run.started)
    own = Run(formulation, run.options, run.pool, clock, run.started, run.solver_options, reporter, run.strategy)
    route = route_for(problem, run.strategy)(own)
    try:
        if begin(route):
            METHODS[run.options.method if problem.limited else "auto"](route)
    finally:
        own.background.stop()
    own.background.collect()
    for stage, seconds in own.seconds.items():
        run.seconds[stage] += seconds
    run.cut_short |= own.cut_short
    return route


def plain_opf(run: Run, problem: Problem, title: str, clock: Clock) -> Solution:
    """The best dispatch of a `problem` without limits, its bound, and its duals with any integers held."""
    route = solved(run, problem, title, clock)
    route.release()
    if (plan := route.run.best.plan) is None:
        return replace(route.run.uncapped, x=None, objective=np.inf)
    duals = route.run.uncapped.duals
    if duals is None or problem.program.integer.any():
        duals = route.prices(plan, clock).rows
    return Solution("stopped" if route.run.cut_short else "optimal", plan.x, plan.cost, route.run.best.bound, duals)
