"""Where local searches start: dispatches under a carbon price, and kicks away from a good plan."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.search.descent import Descent, Effort
from carbonplan.search.points import Point
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.convex import solve_convex

# A start only has to be near a good dispatch.
ROUGH_GAP, ROUGH_NODES = 1e-3, 500


@dataclass(frozen=True)
class Start:
    """One local search. `price` and `penalty` are in units of `typical_price`."""

    penalty: float
    price: float | None = None  # start from the dispatch under this carbon price, not from the given one
    kick: int | None = None  # first step away under costs disturbed with this seed
    radius: float = 0.3
    tolerance: float = 1e-5


def typical_price(problem: Problem, x: Array | None = None) -> float:
    """Money per tonne on this network's scale, so that no setting depends on a currency: cost over emissions at `x`."""
    program, emission = problem.program, problem.linear_emission
    tonnes = abs(emission[emission != 0])
    by_unit = running_cost(problem) / np.median(tonnes) if len(tonnes) else 1.0
    if x is None:
        return float(by_unit)
    overall = abs(program.value(x) - program.offset) / max(abs(float(emission @ x)), 1e-9)
    return float(np.clip(overall, by_unit / 4, by_unit * 20))


def running_cost(problem: Problem) -> float:
    """The typical cost of a MW for a step. Token costs and shedding, far from any fuel's, may be most of them."""
    cost = abs(problem.program.cost) * (problem.column_step >= 0)
    running, fuels = cost[cost > 0], cost[(cost > 0) & (problem.linear_emission != 0)]
    if len(fuels):
        fuel = np.quantile(fuels, 0.5, method="lower")
        running = running[(running > fuel / 200) & (running < fuel * 50)]
    return float(np.median(running)) if len(running) else 1.0


def priced_dispatch(problem: Problem, price: float, backend: Backend, clock: Clock) -> Array | None:
    """The cheapest dispatch without limits when each tonne generated costs `price`."""
    program = replace(problem.program, cost=problem.program.cost + price * problem.linear_emission)
    return solve_convex(backend(), program, clock, ROUGH_GAP, nodes=ROUGH_NODES).x


def any_dispatch(problem: Problem, backend: Backend, clock: Clock) -> Array | None:
    """The cheapest dispatch without limits when nothing earns money without end."""
    program = problem.program
    endless = np.isinf(np.where(program.cost < 0, program.upper, program.lower))
    return solve_convex(backend(), replace(program, cost=program.cost * ~endless), clock, ROUGH_GAP, ROUGH_NODES).x


def descend(problem: Problem, x: Array, start: Start, unit: float, backend: Backend, clock: Clock) -> Point:
    """Run one local search, from `x` unless `start` says otherwise."""
    if start.price is not None and (priced := priced_dispatch(problem, start.price * unit, backend, clock)) is not None:
        x = priced
    descent = Descent(problem, backend, x)
    effort = Effort(start.penalty * unit, start.radius, start.tolerance)
    if not problem.program.admits(x):
        x = descent.restore(x, effort.penalty, clock)
    if start.kick is not None:
        x = descent.kick(x, np.random.default_rng(start.kick), unit, effort.penalty, clock)
    return descent.run(x, effort, clock)


def best_descent(
    problem: Problem, x: Array, starts: list[Start], unit: float, backend: Backend, clock: Clock, any_plan: bool = False
) -> Point:
    """Run `starts` in turn, each from the best dispatch so far. If `any_plan` will do, stop at the first."""
    best = descend(problem, x, starts[0], unit, backend, clock)
    for start in starts[1:]:
        if not (clock.expired or (any_plan and best.feasible)):
            best = min(best, descend(problem, best.x, start, unit, backend, clock), key=lambda point: point.rank)
    return best
