"""``power_flow="ac"``: the paper's whole model, started from the DC plan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.ranges import Box, initial_box
from carbonplan.graph.electrical import read_grid
from carbonplan.nonlinear.ac import PowerFlow
from carbonplan.nonlinear.complementarity import Attempt, Complementarity, power_base
from carbonplan.planning.ac_writing import write_ac
from carbonplan.planning.conclusion import conclude
from carbonplan.planning.methods import auto, solve_uncapped
from carbonplan.planning.result import Result
from carbonplan.planning.run import Run

# Flows of at least this share of the typical one keep their DC direction at the first try.
_FIRM_FLOW = 0.25


def solve_in_ac(dc: Run, start_ac: Callable[[], Run]) -> tuple[Run, Result]:
    """Solve `dc` for a start, then the AC problem. No DC bound is valid for AC, so none is kept."""
    options, dc.options, dc.clock = dc.options, replace(dc.options, bound_time=0.0), dc.clock.share(0.4)
    if (uncapped := solve_uncapped(dc)) is not None:
        auto(dc, uncapped)
    run = start_ac()
    run.options, run.seconds["search"] = options, dc.seconds["search"]
    dispatch, problem = run.formulation.dispatch, run.formulation.problem
    grid = read_grid(dispatch.tables)
    x = np.zeros(problem.program.columns).clip(problem.program.lower, problem.program.upper)
    if dc.closest is not None:
        x = _same_decisions(dc.formulation.dispatch, dc.closest.x, dispatch, x)
    if problem.program.integer.any():
        if dc.closest is None:
            return dc, replace(conclude(dc), status="no_solution")
        run.note(f"IPOPT has no integers: {problem.program.integer.sum()} were fixed as in the DC plan.")
    program, box = problem.program.holding_integers(x), initial_box(problem, run.formulation.arcs, run.formulation.kinds)

    def attempt(within: Box) -> tuple[Complementarity, PowerFlow, Attempt]:
        form = Complementarity(problem, program, within, x)
        flow = PowerFlow(form.nlp, form.x, dispatch, grid, form.base)
        return form, flow, form.solve(run.clock, lambda point: point.feasible)

    with run.stage("ac"):
        for within in [_with_firm_directions(box, problem.flows.at(x), power_base(problem, x)), box][: 1 + problem.limited]:
            form, flow, found = attempt(within)
            if (found.answer.converged and found.point.feasible) or run.clock.expired:
                break
    run.model_size = form.nlp.size
    if found.answer.converged:
        run.found(found.point)
    else:
        run.note(f"IPOPT found no AC operating point within the limits: {found.answer.status}.")
    return run, conclude(run, lambda: write_ac(flow, found.answer.values), form.prices(found.answer))


def _with_firm_directions(box: Box, flow: Array, typical: float) -> Box:
    firm = abs(flow) > _FIRM_FLOW * typical
    low = np.where(firm & (flow > 0), box.flow_low.clip(min=0), box.flow_low)
    return replace(box, flow_low=low, flow_high=np.where(firm & (flow < 0), box.flow_high.clip(max=0), box.flow_high))


def _same_decisions(source: Dispatch, x: Array, target: Dispatch, otherwise: Array) -> Array:
    """Carry values over to another model of the same network, variable by variable."""
    known, values = source.by_label(x), target.by_label(otherwise)
    for name, variable in target.model.variables.items():
        if name in source.model.variables and source.model.variables[name].shape == variable.shape:
            given, wanted = source.model.variables[name].labels.to_numpy(), variable.labels.to_numpy()
            both = (given >= 0) & (wanted >= 0)
            values[wanted[both]] = known[given[both]]
    return values[target.column_labels]
