"""``power_flow="ac"``: the paper's whole model, started from the DC plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.ranges import initial_box
from carbonplan.graph.electrical import read_grid
from carbonplan.nonlinear.ac import PowerFlow
from carbonplan.nonlinear.carbon import CarbonNlp
from carbonplan.nonlinear.complementarity import Complementarity
from carbonplan.nonlinear.smoothing import Smoothed
from carbonplan.planning.ac_writing import write_ac
from carbonplan.planning.conclusion import conclude
from carbonplan.planning.methods import solve_uncapped
from carbonplan.planning.result import Result
from carbonplan.planning.run import Run
from carbonplan.search.search import Search


def solve_in_ac(dc: Run, start_ac: Callable[[], Run]) -> tuple[Run, Result]:
    """Solve `dc` for a start, then the AC problem. No DC bound is valid for AC, so none is kept."""
    dc.clock = dc.clock.share(0.4)
    if (uncapped := solve_uncapped(dc)) is not None:
        with dc.stage("search"):
            search = Search(dc.formulation.problem, uncapped, dc.backend, dc.pool, dc.found)
            search.run(dc.clock, thorough=False)
            dc.found(search.best)
    run = start_ac()
    run.seconds["search"] = dc.seconds["search"]
    dispatch, problem = run.formulation.dispatch, run.formulation.problem
    grid = read_grid(dispatch.tables)
    x = np.zeros(problem.program.columns).clip(problem.program.lower, problem.program.upper)
    if dc.closest is not None:
        x = _same_decisions(dc.formulation.dispatch, dc.closest.x, dispatch, x)
    if problem.program.integer.any():
        if dc.closest is None:
            return dc, replace(conclude(dc), status="no_solution")
        run.note(f"IPOPT has no integers: {problem.program.integer.sum()} were fixed as in the DC plan.")
    program, box = (
        problem.program.holding_integers(x),
        initial_box(problem, run.formulation.arcs, run.formulation.kinds),
    )

    with run.stage("ac"):
        for kind in (Smoothed, Complementarity) if problem.limited else (Complementarity,):
            form: CarbonNlp = kind(problem, program, box, x)
            flow = PowerFlow(form.nlp, form.x, dispatch, grid, form.base)
            found = form.solve(run.clock)
            if (found.answer.converged and found.point.feasible) or run.clock.expired:
                break
    run.model_size = form.nlp.size
    if found.answer.converged:
        run.found(found.point)
    else:
        run.note(f"IPOPT found no AC operating point within the limits: {found.answer.status}.")
    return run, conclude(run, lambda: write_ac(flow, found.answer.values), form.prices(found.answer))


def _same_decisions(source: Dispatch, x: Array, target: Dispatch, otherwise: Array) -> Array:
    """Carry values over to another model of the same network, variable by variable."""
    known, values = source.by_label(x), target.by_label(otherwise)
    for name, variable in target.model.variables.items():
        if name in source.model.variables and source.model.variables[name].shape == variable.shape:
            given, wanted = source.model.variables[name].labels.to_numpy(), variable.labels.to_numpy()
            both = (given >= 0) & (wanted >= 0)
            values[wanted[both]] = known[given[both]]
    return values[target.column_labels]
