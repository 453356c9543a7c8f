"""The choice of a route, by the size and the length of a problem."""

from __future__ import annotations

from carbonplan.formulation.problem import Problem
from carbonplan.routes.large import LargeGrid
from carbonplan.routes.master import Decomposed
from carbonplan.routes.rounds import Rounds
from carbonplan.routes.route import Route
from carbonplan.routes.short import ByWindows, Monolithic
from carbonplan.search.strategy import Strategy


def route_for(problem: Problem, strategy: Strategy) -> type[Route]:
    steps, capacities = len(problem.steps), int(problem.shared.sum())
    is_short = steps <= strategy.short_steps
    # The capacities fill an interior point method's factors. Beyond a few, its time grows with their square, or with
    # their product with the steps if those are fewer.
    few = strategy.few_capacities
    fill = max(capacities / few, 1) * max(min(capacities, steps) / few, 1)
    fits = problem.program.columns * fill <= strategy.rounds_columns
    is_large = (problem.program.rows + problem.program.columns) / steps > strategy.large_step
    if is_large and (fits or capacities <= strategy.few_capacities) and not problem.program.integer.any():
        return LargeGrid
    if not problem.limited:
        # Simplex slows down with the entries of the capacity columns.
        if problem.program.integer.any() or (is_short and capacities * steps < strategy.interior_size):
            return Monolithic
    elif steps < 2 or problem.nodes <= strategy.monolithic_nodes:
        return Monolithic
    elif problem.separable and is_short and fits:
        return ByWindows
    elif problem.separable and not problem.stores_much:  # fix-and-optimise does it all
        return Decomposed
    return Rounds if fits else Decomposed
