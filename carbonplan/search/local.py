"""Local search: SLP with an exact penalty on the limits. Its LPs go to simplex, each from the last one's basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import TAKEN_MW, Problem
from carbonplan.formulation.program import Program
from carbonplan.search.linearisation import Linearisation
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.slp import GOOD, RatioTest, Step, sequential_lp
from carbonplan.search.strategy import Start
from carbonplan.solvers.backend import Backend, Solution
from carbonplan.solvers.convex import solve_roughly

# How often, and by how much, the penalty on a limit rises while the iterates keep converging short of it.
_RAISES, _RAISE = 8, 20.0
# A start that gives up does so after so many raises, if this share of its excess is left.
_FEW_RAISES, _MUCH_LEFT = 2, 0.1
# Share of the flows whose costs a perturbation changes.
_PERTURBED = 0.3
# Trust radii of the forced steps away from a stationary point that is no plan.
_ESCAPE_RADII = 0.02 * 1.5 ** np.arange(10)


def local_search(
    problem: Problem,
    x: Array,
    starts: Sequence[Start],
    unit: float,
    backend: Backend,
    clock: Clock,
    any_plan: bool = False,
) -> Point:
    """The best dispatch of the `starts`, each run from the best so far. If `any_plan` will do, the first plan."""
    found: list[Point] = []
    for start in starts:
        priced = None if start.price is None else priced_dispatch(problem, start.price * unit, backend, clock)
        x = x if priced is None else priced
        found.append(LocalSearch(problem, backend, x, clock).run(x, start, unit))
        best = min(found, key=lambda point: point.rank)
        if clock.expired or (any_plan and best.feasible):
            break
        x = best.x
    return best


def priced_dispatch(problem: Problem, price: float, backend: Backend, clock: Clock) -> Array | None:
    """The cheapest dispatch without limits when each tonne generated costs `price`."""
    return solve_roughly(backend, problem.priced(price), clock).x


class LocalSearch:
    """The LPs of one problem, with integer columns held. Steps are scaled by the flows at `x`."""

    def __init__(self, problem: Problem, backend: Backend, x: Array, clock: Clock) -> None:
        self.problem, self.session, self.clock = problem, backend(), clock
        self.evaluator, self.linearisation = Evaluator(problem), Linearisation(problem, x)
        self._watched, self._is_cold = np.zeros(problem.complements.groups, bool), True

    def run(self, x: Array, start: Start, unit: float) -> Point:
        """The cheapest plan among the iterates from `x` or, failing that, the nearest miss."""
        price, radius = start.penalty * unit, start.radius
        if not self.problem.program.admits(x):
            x = self._restored(x, price)
        if start.seed is not None:
            x = self._perturbed(x, np.random.default_rng(start.seed), unit, price / 10)
        point = self._best = self.evaluator(x)
        penalty, raised = np.full(len(point.violation), price), np.zeros(len(point.violation), bool)
        hopeless = _MUCH_LEFT * point.violation.sum() if start.gives_up else np.inf
        for raises in range(_RAISES):
            before, region = point, RatioTest(self.problem, penalty, radius, start.tolerance)
            point = sequential_lp(partial(self._step, region), region, point, self.clock)
            best = self._best
            if point.feasible or self.clock.expired or (best.feasible and best.cost <= point.cost * (1 + 1e-5)):
                break
            if raises >= _FEW_RAISES and best.violation.sum() > hopeless:
                break
            stationary = (point.over & raised & (point.violation > before.violation / 2))[: self.problem.nodes]
            penalty, radius = penalty * np.where(point.over, _RAISE, 2.0), 0.05
            raised |= point.over
            if stationary.any():
                point = self._escape(point, stationary, penalty, price)
        return self._best

    def program(self, point: Point, radius: float, penalty: Array | float, optimistic: bool = True) -> Program:
        """The LP about `point`."""
        program = self.linearisation.at(point, radius, penalty, optimistic, self._watched)
        return program.holding_integers(point.x) if program.integer.any() else program

    def solve(self, program: Program | None, start: Point | None = None) -> Solution:
        """Solve `program`, or the last one again. A broken complementarity has its smaller side set to zero.

        The first LP has no basis to begin with, and takes one from the `start`.
        """
        complements, rows = self.problem.complements, self.linearisation.complement_rows
        if program is not None:
            self.session.load(program)
            if start is not None and self._is_cold:
                self.session.start_from(self.linearisation.lifted(program, start.x, start.intensity))
            self._is_cold = False
        forced = np.zeros(complements.groups, bool)
        while (solution := self.session.guess(self.clock)).x is not None:
            nearest, slack = complements.least(solution.x)
            if not (broken := (slack > TAKEN_MW) & ~forced).any():
                break
            forced |= broken
            limits = -complements.constant[nearest[broken]]
            self.session.set_row_bounds(rows[nearest[broken]], limits, limits)
        self._watched |= forced
        return solution

    def _step(self, region: RatioTest, point: Point, radius: float) -> Step[Point]:
        """One LP and, if it gains less than predicted, a second-order correction of its carbon rows."""
        penalty, linear = region.penalty, self.linearisation
        program = self.program(point, radius, penalty, optimistic=region.steps % 2 == 0)
        if (solution := self.solve(program, point)).x is None:
            return Step(None)
        trial, merit = self._evaluate(solution.x, point), point.merit(penalty)
        predicted = merit - solution.objective
        if predicted > region.negligible(point) and merit - trial.merit(penalty) < GOOD * predicted:
            rows, error = linear.carbon_rows, linear.error(program, solution.x)
            self.session.set_row_bounds(rows, program.row_lower[rows] - error, program.row_upper[rows] - error)
            if (corrected := self.solve(None).x) is not None:
                trial = min(trial, self._evaluate(corrected, point), key=lambda each: each.merit(penalty))
        return Step(trial, solution.objective)

    def _restored(self, x: Array, penalty: float) -> Array:
        """A dispatch that meets the linear rows, as short a step as will do from an `x` that breaks some."""
        point = self.evaluator(x)
        for radius in (0.1, 0.5, 4.0):
            if (found := self.solve(self.program(point, radius, penalty)).x) is not None:
                return found[: len(x)]
        return x

    def _perturbed(self, x: Array, rng: np.random.Generator, price: float, penalty: float) -> Array:
        """A dispatch one long step from `x` under random costs on the flows, which reverse some of them."""
        flows, weight = self.problem.flows, self.problem.node_weight.max(initial=0.0)
        noise = rng.normal(size=flows.size) * (rng.random(flows.size) < _PERTURBED)
        found = self._solve_with(price * weight * (flows.matrix.T @ noise), self.evaluator(x), 0.5, penalty)
        return x if found is None else found

    def _escape(self, point: Point, nodes: Array, penalty: Array, price: float) -> Point:
        """A point at which the sources that feed `nodes` are turned down, until cleaner power reaches them.

        A load that only coal reaches is over its cap by the same tonnes whatever happens nearby: there is no slope.
        """
        for radius in _ESCAPE_RADII:
            x = self._solve_with(price * self.evaluator.emission_gradient(point.x, nodes), point, radius, penalty)
            if x is None:
                break
            before, point = point, self._evaluate(x, point)
            if not (nodes := nodes & (point.violation > before.violation * 0.9)[: len(nodes)]).any():
                break
        return point

    def _solve_with(self, cost: Array, point: Point, radius: float, penalty: Array | float) -> Array | None:
        """The dispatch that solves the LP about `point` when `cost` is added to the problem's."""
        program = self.program(point, radius, penalty)
        x = self.solve(replace(program, cost=program.cost + np.pad(cost, (0, program.columns - len(cost))))).x
        return None if x is None else x[: len(cost)]

    def _evaluate(self, x: Array, near: Point) -> Point:
        point = self.evaluator(x[: self.problem.program.columns], near)
        self._best = min(self._best, point, key=lambda each: each.rank)
        return point
