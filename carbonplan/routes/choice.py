"""The one place that asks how large or long a problem is."""

from __future__ import annotations

from carbonplan.formulation.problem import Problem
from carbonplan.routes.long import Decomposed, Rounds
from carbonplan.routes.route import Route
from carbonplan.routes.short import ByWindows, Monolithic
from carbonplan.search.search import MONOLITHIC_NODES

# Steps, and nodes, up to which a horizon that nothing ties together is short.
SHORT_STEPS, _SHORT_NODES = 250, 30_000
# Capacities times steps up to which plain OPF is quick by simplex.
_SHORT_CHOICES = 10_000
# An interior point method takes time with the columns, and with the capacities beyond a few. Up to so many columns
# with that few, its exact LPs are worth their time.
ROUNDS_COLUMNS, _FEW_CAPACITIES = 250_000, 40


def route_for(problem: Problem) -> type[Route]:
    steps, capacities = len(problem.steps), int(problem.shared.sum())
    if not problem.limited:
        if problem.program.integer.any() or (steps <= SHORT_STEPS and capacities * steps <= _SHORT_CHOICES):
            return Monolithic
    elif steps < 2 or problem.nodes <= MONOLITHIC_NODES:
        return Monolithic
    elif problem.separable and steps <= SHORT_STEPS and problem.nodes <= _SHORT_NODES:
        return ByWindows
    elif problem.separable and not problem.stores_much:  # sweeps do it all, and the master has little to decide
        return Decomposed
    return Rounds if problem.program.columns * max(capacities / _FEW_CAPACITIES, 1) <= ROUNDS_COLUMNS else Decomposed
