"""The three AC problems: the closest point, the cheapest, and the limits that stand in the way of any."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np
import pandas as pd

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.branches import unbuilt
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import initial_box
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.electrical import Grid
from carbonplan.nonlinear.ac import PowerFlow
from carbonplan.nonlinear.ac_point import COLUMNS, AcModel, AcPoint
from carbonplan.nonlinear.carbon import CarbonNlp
from carbonplan.nonlinear.complementarity import Complementarity
from carbonplan.nonlinear.nlp import Answer, Nlp, typical_size
from carbonplan.nonlinear.smoothing import Smoothed
from carbonplan.planning.recorded import SET_POINTS
from carbonplan.results.angles import angles_of
from carbonplan.results.words import amount
from carbonplan.search.points import Point
from carbonplan.search.prices import Prices

# What a change of the typical power counts for in the distance from a plan, and one of its voltage or reactive power.
_ACTIVE, _OTHERS = 10.0, 1.0


@dataclass(frozen=True)
class Found:
    """An `ac` point that has passed its check, or else the `cause`. With carbon equations, also what follows."""

    ac: AcPoint | None
    cause: str = ""
    point: Point | None = None
    prices: Prices | None = None
    size: dict[str, int] | None = None


def flat_start(dispatch: Dispatch, grid: Grid, x: Array) -> AcPoint:
    """The DC plan `x` at nominal voltages. Its own angles take the transformers' phase shifts into account."""
    model = AcModel.of(dispatch, grid, x)
    angle = angles_of(dispatch.decisions, dispatch.by_label(x)) * ~grid.is_dc
    chosen = {component: np.zeros(own.node.shape) for component, own in grid.reactive.items()}
    return AcPoint(model, x, np.ones(angle.shape), angle, chosen)


def holding_choices(program: Program, start: AcPoint) -> Program:
    """`program` with the integers of `start`, and with nothing on the branches that it leaves unbuilt."""
    dispatch, absent = start.model.dispatch, np.zeros(program.columns + 1, bool)
    for component, which in unbuilt(dispatch.decisions, dispatch.by_label(start.x)).items():
        absent[dispatch.columns(component, "s")[which]] = absent[dispatch.columns(component, "loss")[which]] = True
        absent[dispatch.matrix(dispatch.decisions.capacity(component))[which.ravel()].indices] = True
    return program.holding_integers(start.x).holding(absent[:-1], 0.0)


def closest(program: Program, start: AcPoint, has_state: bool, clock: Clock) -> Found:
    """The point of least squared change in dispatch. If `start` `has_state`, its voltages and Mvar count a little."""
    if has_state and start.violations.empty and program.admits(start.x):
        return Found(start)
    nlp, base, dispatch = Nlp(), typical_size(start.x), start.model.dispatch
    flow = PowerFlow(nlp, x := nlp.add_program(program, start.x, base), start, base)
    movable = np.isin(np.arange(program.columns), np.hstack([dispatch.columns(*each) for each in SET_POINTS]))
    changes = [(x.symbols - start.x) * (movable * _ACTIVE / base)]
    for own, unit in [(flow.voltage, 1.0), *((own, base) for _, own in flow.reactive.values())] * has_state:
        changes.append((own.symbols - nlp.start[own.place]) * (_OTHERS / unit))
    nlp.minimise(casadi.sumsqr(casadi.vertcat(*changes)))
    return _checked(flow, nlp.solve(clock), clock)


def cheapest(
    problem: Problem,
    program: Program,
    start: AcPoint,
    options: Mapping[str, Any] | None,
    clock: Clock,
    penalty: float = np.inf,
) -> Found:
    """A locally cheapest point of `program`. It may miss the hard carbon limits at the `penalty` for a tonne."""
    box, found = initial_box(problem), Found(None)
    for kind in (Smoothed, Complementarity)[not problem.limited : 1 + (penalty == np.inf)]:
        form: CarbonNlp = kind(problem, program, box, start.x, options, penalty)
        flow = PowerFlow(form.nlp, form.x, start, form.base)
        attempt = form.solve(clock)
        if (new := _checked(flow, attempt.answer, clock)).ac is not None:
            found = replace(new, point=attempt.point, prices=form.prices(attempt.answer))
        found = replace(new if found.ac is None else found, size=form.nlp.size)
        if (found.point is not None and found.point.feasible) or clock.expired:
            break
    return found


def why_none(found: Found, program: Program, start: AcPoint, clock: Clock) -> tuple[str, pd.DataFrame]:
    """Why nothing was `found`, in words, and the limits that the point of least violation misses."""
    dispatch, none = start.model.dispatch, pd.DataFrame(columns=COLUMNS)
    for column in np.flatnonzero(program.lower > program.upper)[:1]:
        return f"There is no AC operating point: the limits on {dispatch.name_of(column)} leave it no value.", none
    rows = dispatch.rows_of(lambda name: name.endswith("nodal_balance") or name.startswith(_FLOW_LIMITS))
    flows = np.isin(np.arange(program.columns), np.hstack([dispatch.columns(each, "s") for each in BRANCHES]))
    flows &= program.lower < program.upper
    lower, upper = np.where(flows, -np.inf, program.lower), np.where(flows, np.inf, program.upper)
    nlp, base = Nlp(), typical_size(start.x)
    x = nlp.add_program(replace(program, lower=lower, upper=upper).keeping_rows(~rows), start.x, base)
    flow = PowerFlow(nlp, x, start, base, elastic=True)
    flow.add_elastic_balances()
    nlp.minimise(flow.excess)
    if not (answer := nlp.solve(clock)).converged or (missed := flow.point(answer.values).violations).empty:
        return f"{found.cause}.{' The electrical limits alone can be met.' * answer.converged}", none
    more = f" It misses {len(missed) - 1} more." * (len(missed) > 1)
    return f"No AC operating point was found within the limits. The nearest misses {_worst(missed)}.{more}", missed


_FLOW_LIMITS = tuple(f"{component}-{kind}-s-" for component in BRANCHES for kind in ("fix", "ext"))


def _checked(flow: PowerFlow, answer: Answer, clock: Clock) -> Found:
    if not answer.converged and clock.expired:
        cause = "The run was interrupted" if clock.interrupted else "The time ran out"
        return Found(None, f"{cause} before an AC point was found")
    if not answer.converged:
        return Found(None, f"IPOPT found no AC operating point within the limits: {answer.status}")
    if len(missed := (point := flow.point(answer.values)).violations):
        return Found(None, f"IPOPT's answer is no AC operating point: it misses {_worst(missed)}")
    return Found(point)


def _worst(missed: pd.DataFrame) -> str:
    limit, component, name, snapshot, excess, unit = missed.iloc[0]
    return f"the {limit} of {component} {name!r} ({snapshot}) by {amount(excess)} {unit}"
