"""``grid="market"``: the projects and the rest of the system in turns, each at its own least cost.

A turn's dispatch is the grid's answer to the projects' schedules. It is a plan if the limits hold when it is traced.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.formulation.buyers import Buyers
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.price_taker import PriceTaker
from carbonplan.formulation.problem import Problem
from carbonplan.results.words import amount
from carbonplan.routes.derived import plain_opf, solved
from carbonplan.routes.route import Route, take_plain_opf
from carbonplan.routes.run import Run
from carbonplan.search.local_limits import SPARE, plan_alone, reach_of
from carbonplan.search.points import Point
from carbonplan.search.prices import Prices, local_prices
from carbonplan.search.scales import typical_price
from carbonplan.solvers.backend import Solution
from carbonplan.tolerances import USED_UP

_TURNS = 8
# Share of its cost by which the grid may be above its own bound, as a master leaves it, and still be at its least.
_ROUGHEST = 2e-3


@dataclass(frozen=True)
class _Turn:
    """The `point` at which the `grid` answers the projects' plan, and their problem if they have planned."""

    point: Point
    grid: Solution
    own: tuple[PriceTaker, Problem] | None = None


def solve_as_market(route: Route) -> Prices | None:
    """Offer the run the plan of each turn. Returns the best one's prices.

    On a short horizon the planned problem is solved too, for its bound and for what the grid's help is worth.
    """
    run, problem = route.run, route.problem
    run.note_size(problem.program)
    take_plain_opf(run, plain := plain_opf(run, problem.without_limits(), "plain OPF", run.clock.share(0.5)))
    best = None if plain.x is None else _in_turns(run, _Turn(run.evaluator(plain.x), plain))
    if route.tightens and plain.x is not None and not run.best.gap_closed and not run.clock.expired:
        planned = solved(run, problem, "with the grid's help", run.clock.share(0.9)).run.best
        run.best.prove(planned.bound)
        run.planned = None if planned.plan is None else planned.plan.cost
    elif best is not None and run.best.gap_closed:
        run.planned = best.point.cost
    if best is None:
        if plain.x is not None and run.best.bound < np.inf and not run.clock.expired:
            run.note("In no turn did the limits hold with the rest of the system at its own least cost.")
        return None
    if (doubt := best.grid.objective - best.grid.bound) > run.options.gap * abs(best.grid.objective):
        run.note(f"The rest of the system is proved to be within {amount(doubt)} of its least cost.")
    return _prices(run, best)


def _in_turns(run: Run, turn: _Turn) -> _Turn | None:
    """The cheapest turn that is a plan, from plain OPF on.

    A few sums are met by margins. Other limits are planned for at the dirtiest mix that any turn has shown.
    """
    problem, buyers, allowances = run.problem, Buyers(run.formulation), run.problem.allowances
    margin, mix, best = np.zeros(len(allowances.limit)), np.full(problem.nodes, -np.inf), None
    reach = reach_of(problem, run.evaluator.traced(turn.point.x)[1])
    for number in range(_TURNS + 1):
        x, is_least = turn.point.x, turn.grid.objective - turn.grid.bound <= _least(run, turn.grid)
        intensity, parts = run.evaluator.traced(x)[0], parts_of(problem.flows.at(x))
        over, tonnes = allowances.used(intensity, parts) - allowances.limit, allowances.gross(intensity, parts)
        by_margins = allowances.are_few and np.isinf(problem.cap).all() and (tonnes - over > 0).all()
        if is_least or not turn.point.feasible:
            run.best.offer(turn.point)
        if turn.point is run.best.plan:
            best = turn
        is_used_up = not number or not by_margins or (over >= -4 * USED_UP * tonnes).any()
        if number == _TURNS or run.clock.expired or (turn.point.feasible and (turn is not best or is_used_up)):
            break
        if by_margins and number:
            margin = np.where(over > 0, margin + over + SPARE * tonnes, 0.0) * allowances.hard
        mix = intensity if by_margins else np.maximum(mix, intensity)
        if (following := _next(run, buyers, turn, mix, margin, reach, f"turn {number + 1}")) is None:
            break
        turn = following
    return best


def _least(run: Run, grid: Solution) -> float:
    """By how much the grid's cost may be above its bound."""
    return max(run.options.gap, _ROUGHEST) * max(abs(grid.objective), 1.0)


def _next(run: Run, buyers: Buyers, turn: _Turn, mix: Array, margin: Array, reach: float, title: str) -> _Turn | None:
    """The projects plan at the `mix` and at the last turn's prices, and the grid answers."""
    run.doing(f"{title}, the projects")
    x, clock = turn.point.x.copy(), run.clock.share(0.6)
    taker = buyers.taker(x, mix)
    own, columns = taker.at(x, mix, np.nan_to_num(np.asarray(turn.grid.duals)), reach), taker.places.columns
    own = replace(own, allowances=replace(own.allowances, limit=own.allowances.limit - margin[taker.places.allowances]))
    with run.stage("search"):
        x[columns] = plan_alone(own, x[columns], run.context, typical_price(run.problem), clock.share(0.3)).x
    if np.allclose(x, turn.point.x, rtol=0, atol=1e-7):
        return None
    grid = plain_opf(run, buyers.grid(x), title, clock)
    return None if grid.x is None else _Turn(run.evaluator(grid.x), grid, (taker, own))


def _prices(run: Run, turn: _Turn) -> Prices:
    """The grid's own, and for the limits what they cost the projects."""
    problem, rows = run.problem, np.array(turn.grid.duals, float)
    prices = Prices(rows, np.zeros(problem.nodes), np.zeros(len(problem.allowances.limit)))
    if turn.own is not None and run.priced:
        places, own = turn.own[0].places, turn.own[1]
        found = local_prices(own, turn.point.x[places.columns], typical_price(problem), run.backend, run.clock)
        rows[places.rows], prices.caps[places.nodes] = found.rows, found.caps
        prices.allowances[places.allowances] = found.allowances
    return prices
