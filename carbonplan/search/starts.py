"""Where local searches start: dispatches under a carbon price, and kicks away from a good plan."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.search.points import Point
from carbonplan.search.slp import SlpSettings, TrustRegionSlp
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.convex import solve_convex

# A start only has to be near a good dispatch.
ROUGH_GAP, MIP_NODE_LIMIT = 1e-3, 500


@dataclass(frozen=True)
class Start:
    """One local search. `price` and `penalty` are in units of `typical_price`."""

    penalty: float
    price: float | None = None  # start from the dispatch under this carbon price, not from the given one
    seed: int | None = None  # first step away under costs disturbed with this seed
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
    return solve_convex(backend(), program, clock, ROUGH_GAP, node_limit=MIP_NODE_LIMIT).x


def any_dispatch(problem: Problem, backend: Backend, clock: Clock) -> Array | None:
    """The cheapest dispatch without limits when nothing earns money without end."""
    program = problem.program
    endless = np.isinf(np.where(program.cost < 0, program.upper, program.lower))
    return solve_convex(backend(), replace(program, cost=program.cost * ~endless), clock, ROUGH_GAP, MIP_NODE_LIMIT).x


def local_search(problem: Problem, x: Array, start: Start, unit: float, backend: Backend, clock: Clock) -> Point:
    """Run one local search, from `x` unless `start` says otherwise."""
    if start.price is not None and (priced := priced_dispatch(problem, start.price * unit, backend, clock)) is not None:
        x = priced
    slp = TrustRegionSlp(problem, backend, x)
    settings = SlpSettings(start.penalty * unit, start.radius, start.tolerance)
    if not problem.program.admits(x):
        x = slp.restore(x, settings.penalty, clock)
    if start.seed is not None:
        x = slp.perturb(x, np.random.default_rng(start.seed), unit, settings.penalty, clock)
    return slp.run(x, settings, clock)


def best_local_search(
    problem: Problem, x: Array, starts: list[Start], unit: float, backend: Backend, clock: Clock, any_plan: bool = False
) -> Point:
    """Run `starts` in turn, each from the best dispatch so far. If `any_plan` will do, stop at the first."""
    best = local_search(problem, x, starts[0], unit, backend, clock)
    for start in starts[1:]:
        if not (clock.expired or (any_plan and best.feasible)):
            best = min(best, local_search(problem, best.x, start, unit, backend, clock), key=lambda point: point.rank)
    return best
