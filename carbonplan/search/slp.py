"""Local search: a sequence of LPs in a trust region, each step judged by tracing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.search.linearisation import Linearisation
from carbonplan.search.points import Evaluator, Point
from carbonplan.solvers.backend import Backend, Solution
from carbonplan.solvers.convex import enforce_complementarity

# Shares of the predicted gain: a step is taken above the first, and the region shrinks below the second
# and grows above the third.
_ACCEPT, _POOR, _GOOD = 0.02, 0.3, 0.7
_SMALLEST_RADIUS = 1e-8

# Steps over which a run must gain its tolerance on average.
_PATIENCE = 6

# How often, and by how much, the penalty on a limit rises while a run keeps settling short of it.
_RAISES, _RAISE = 8, 20.0

# Share of the flows that a kick pushes.
_PERTURBED = 0.3

# Trust radii of the forced steps out of a trap.
_ESCAPE_RADII = 0.02 * 1.5 ** np.arange(10)


@dataclass(frozen=True)
class SlpSettings:
    """How a run starts and when it stops."""

    penalty: float  # per weighted tonne over a hard limit
    radius: float = 0.3
    tolerance: float = 1e-5  # share of the cost that a step must promise to gain
    steps: int = 60


class TrustRegionSlp:
    """Improves dispatches of one problem, with integer columns held where they are."""

    def __init__(self, problem: Problem, backend: Backend, x: Array) -> None:
        self.problem, self.evaluator, self.session = problem, Evaluator(problem), backend()
        self.linearisation = Linearisation(problem, x)
        self._watched = np.zeros(problem.complements.groups, bool)

    def run(self, x: Array, settings: SlpSettings, clock: Clock) -> Point:
        """The cheapest plan met on the way down from `x` or, failing that, the nearest miss."""
        point = self._best = self.evaluator(x)
        penalty, radius = np.full(len(point.violation), settings.penalty), settings.radius
        raised = np.zeros(len(penalty), bool)
        for _ in range(_RAISES):
            before, point = point, self._descend(point, penalty, replace(settings, radius=radius), clock)
            best = self._best
            if point.feasible or clock.expired or (best.feasible and best.cost <= point.cost * (1 + 1e-5)):
                break
            over = point.over
            trapped = (over & raised & (point.violation > before.violation / 2))[: self.problem.nodes]
            penalty, radius = penalty * np.where(over, _RAISE, 2.0), 0.05
            raised |= over
            if trapped.any():
                point = self._escape(point, trapped, penalty, settings.penalty, clock)
        return self._best

    def restore(self, x: Array, penalty: float, clock: Clock) -> Array:
        """A dispatch that meets the linear rows, as short a step as will do from an `x` that breaks some."""
        point = self.evaluator(x)
        for radius in (0.1, 0.5, 4.0):
            program = self.local_program(point, radius, np.full(len(point.violation), penalty), optimistic=True)
            if (found := self.solve(program, clock).x) is not None:
                return found[: len(x)]
        return x

    def perturb(self, x: Array, rng: np.random.Generator, price: float, penalty: float, clock: Clock) -> Array:
        """A dispatch one long step from `x` under random costs on the flows, which turns some of them round."""
        problem, point = self.problem, self.evaluator(x)
        program = self.local_program(point, 0.5, np.full(len(point.violation), penalty / 10), optimistic=True)
        push = rng.normal(size=problem.flows.size) * (rng.random(problem.flows.size) < _PERTURBED)
        cost = program.cost.copy()
        cost[: len(x)] += price * problem.node_weight.max(initial=0.0) * (problem.flows.matrix.T @ push)
        perturbed = self.solve(replace(program, cost=cost), clock).x
        return x if perturbed is None else perturbed[: len(x)]

    def _descend(self, point: Point, penalty: Array, settings: SlpSettings, clock: Clock) -> Point:
        """Step until neither way of linearising promises a gain, or the last few steps have brought none."""
        radius, stalls, merits = settings.radius, 0, []
        for step in range(settings.steps):
            program = self.local_program(point, radius, penalty, optimistic=step % 2 == 0)
            solution = self.solve(program, clock)
            if clock.expired:
                break
            if solution.x is None:
                radius = radius / 4 if self.problem.complements.holds(point.x) else min(radius * 4, 1.0)
                stalls += 1
                if stalls > 4:
                    break
                continue

            merit = point.merit(penalty)
            promised, trial = merit - solution.objective, self._trial(solution, point)
            small = settings.tolerance * abs(point.cost - self.problem.program.offset) + 1e-9
            if promised > small and merit - trial.merit(penalty) < _GOOD * promised:
                trial = min(trial, self._corrected(program, solution, point, clock), key=lambda p: p.merit(penalty))
            gained = merit - trial.merit(penalty)
            restoring = not point.feasible and promised > 0.1 * (merit - point.cost)
            if gained > _ACCEPT * max(promised, 0) or not self.problem.complements.holds(point.x):
                point = trial
            merits.append(point.merit(penalty))
            crawling = len(merits) > _PATIENCE and merits[-_PATIENCE] - merits[-1] < _PATIENCE * small
            if crawling or (promised < small and not point.feasible):
                radius /= 4  # a shorter step has less error, which is all that stands between the point and a plan
            elif promised > 0:
                radius *= (
                    0.25 if gained < 0 else 0.5 if gained < _POOR * promised else 2 if gained > _GOOD * promised else 1
                )
            stalls = stalls + 1 if (promised < small or crawling) and not restoring else 0
            radius = min(radius, 1.0)
            if stalls >= 2 or radius < _SMALLEST_RADIUS:
                break
        return point

    def _escape(self, point: Point, trapped: Array, penalty: Array, price: float, clock: Clock) -> Point:
        """Turn down the sources that feed the `trapped` nodes until cleaner power reaches them.

        A load that only coal reaches overflows by the same tonnes whatever happens nearby, so no penalty has a slope.
        """
        for radius in _ESCAPE_RADII:
            program = self.local_program(point, radius, penalty, optimistic=True)
            push = np.zeros(program.columns)
            push[: len(point.x)] = price * self.evaluator.emission_gradient(point.x, trapped)
            solution = self.solve(replace(program, cost=program.cost + push), clock)
            if solution.x is None:
                break
            before, point = point, self._trial(solution, point)
            trapped = trapped & (point.violation > before.violation * 0.9)[: len(trapped)]
            if not trapped.any():
                break
        return point

    def local_program(self, point: Point, radius: float, penalty: Array, optimistic: bool = False) -> Program:
        """The LP about `point`, integers held."""
        program = self.linearisation.at(point, radius, penalty, optimistic, self._watched)
        if not program.integer.any():
            return program
        return program.holding_integers(point.x)

    def solve(self, program: Program | None, clock: Clock) -> Solution:
        """Solve `program`, or the last one again, so that every either-or holds."""
        if program is not None:
            self.session.load(program)
        rows = self.linearisation.complement_rows
        solution, forced = enforce_complementarity(
            self.session, self.problem.complements, rows, self.session.guess(clock), clock
        )
        self._watched |= forced
        return solution

    def _trial(self, solution: Solution, near: Point) -> Point:
        if solution.x is None:
            return replace(near, cost=np.inf, feasible=False)
        point = self.evaluator(solution.x[: self.problem.program.columns], near)
        self._best = min(self._best, point, key=lambda each: each.rank)
        return point

    def _corrected(self, program: Program, solution: Solution, near: Point, clock: Clock) -> Point:
        """The step again, with the carbon rows moved by the error that it revealed: a second-order correction."""
        assert solution.x is not None
        rows = self.linearisation.carbon_rows
        error = self.linearisation.error(program, solution.x)
        self.session.set_row_bounds(rows, program.row_lower[rows] - error, program.row_upper[rows] - error)
        return self._trial(self.solve(None, clock), near)
