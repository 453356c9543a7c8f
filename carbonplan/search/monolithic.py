"""LPs over the horizon as one program each, solved from cold."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, sparse
from carbonplan.clock import Clock
from carbonplan.errors import InputError
from carbonplan.formulation.pooled import pooled
from carbonplan.formulation.program import Program, interval
from carbonplan.formulation.ranges import Box, initial_box, intensity_ranges
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.formulation.remote import remote_nodes, without
from carbonplan.search.horizon_lp import PLAIN, CleanOnly, HorizonLp, Linearised, Lp, Plain, Relaxed
from carbonplan.search.linearisation import Linearisation
from carbonplan.search.points import Point
from carbonplan.search.restrictions import restrictions, with_token, without_dirty_sources
from carbonplan.search.scales import running_cost
from carbonplan.search.strategy import Effort
from carbonplan.solvers.backend import EXACT_GAP, Solution
from carbonplan.solvers.convex import ROUGH_GAP, solve_cold, solve_roughly
from carbonplan.tolerances import CAP_TOLERANCE

NO_LOWER_LIMIT = "the cost has no lower limit: look for a negative cost on an asset of unlimited capacity"

# The multiple of the largest flow that any other may reach in one LP.
_FLOW_GROWTH = 3.0


class MonolithicLp(HorizonLp):
    """Each LP goes to simplex or, if it is large, to an interior point method."""

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.problem, np.zeros(self.problem.program.columns))

    def solve(self, lp: Lp, clock: Clock, effort: Effort, start: Point | None = None) -> Solution:
        if lp.is_relaxation:
            return self.cold(self.program(lp).relaxed(), clock, effort.gap)
        return self._dispatch(self.program(lp), clock, effort.gap * effort.precision)

    def exact(self, lp: Lp, clock: Clock) -> Point | None:
        program, near, complements = self.program(lp), lp.x, self.problem.complements
        if near is None:
            solution = self._dispatch(program, clock, EXACT_GAP)
            if solution.outcome == "unbounded" and isinstance(lp, Linearised):  # each of its solutions is a plan
                raise InputError(NO_LOWER_LIMIT)
            if (near := solution.x) is None:
                return None
            if complements.holds(near) and self.problem.program.admits(near):
                return self.evaluator(near)
        held = complements.held(program.holding_integers(near), near, np.ones(complements.groups, bool))
        x = self._dispatch(held, clock, EXACT_GAP).x
        return None if x is None else self.evaluator(x)

    def bound(self, lp: Relaxed, clock: Clock, effort: Effort, plan: Point | None) -> float:
        problem = self.problem
        if plan is not None and not problem.allowances.rewarding:  # what remote nodes send is best at its cleanest
            cleanest = initial_box(problem).intensity_low
            problem = without(problem, remote_nodes(problem, plan.x) & np.isfinite(cleanest), cleanest)
        box = Box(problem.flow_low, problem.flow_high, *intensity_ranges(problem, problem.cap))
        program = pooled(problem).program if lp.pooled else Relaxer(problem).build(box).program
        return self.cold(program.relaxed(), clock, effort.gap).bound

    def first_plan(self, clock: Clock) -> Point | None:
        for lp in restrictions(self.problem) if self.problem.limited else [PLAIN]:
            if not clock.expired and (point := self.exact(lp, clock)) is not None and point.feasible:
                return point
        return None

    def refutes(self, clock: Clock) -> bool:
        """The LP minimises the carbon left over, as an interior point method is slow to find an LP infeasible."""
        problem, relaxation = self.problem, pooled(self.problem)
        rows, program = relaxation.rows, _without_columns(relaxation.program, np.flatnonzero(problem.shared))
        free, slacks = np.zeros(program.columns), program.columns + np.arange(len(rows))
        program = replace(program.relaxed(), cost=free, curvature=free, offset=0.0)
        program = program.with_columns(np.ones(len(rows)), 0, np.inf)
        program = replace(program, matrix=program.matrix - sparse(program.matrix.shape, (rows, slacks, 1.0)))
        if (found := self.cold(program, clock, ROUGH_GAP)).x is None:
            return False
        energy = abs(problem.flows.at(found.x[: problem.program.columns])).sum()
        return bool(found.bound > max(found.objective / 2, CAP_TOLERANCE * energy))

    def program(self, lp: Lp) -> Program:
        """The matrices of an LP that is not `Relaxed`. Its first columns and rows are the problem's."""
        if isinstance(lp, Linearised):
            return self._linearised(lp)
        if isinstance(lp, CleanOnly):
            return without_dirty_sources(self.problem, lp.dirtiest)
        assert isinstance(lp, Plain)
        return self.problem.priced(lp.carbon_price)

    def cold(self, program: Program, clock: Clock, gap: float) -> Solution:
        """The solution of any `program` without integers."""
        return solve_cold(self.context.backend, program, clock, gap, self.context.strategy.interior_size)

    def _linearised(self, lp: Linearised) -> Program:
        problem, linear = self.problem, self.linearisation
        if lp.remote is not None and lp.x is not None:
            linear = Linearisation(without(problem, lp.remote, lp.centre), lp.x)
        program = linear.confined(lp.x, lp.centre, lp.low, lp.high, lp.penalty)
        if lp.x is None:
            return program
        program.row_upper[linear.carbon_rows[problem.nodes :]] -= lp.margin
        # Between buses of nearly one intensity a helper costs next to nothing, and an interior point lets it drift off.
        most, helpers = _FLOW_GROWTH * abs(problem.flows.at(lp.x)).max(), linear.helper_columns
        program.upper[helpers] = program.upper[helpers].clip(max=most)
        return linear.holding_choices(program, lp.x)

    def _dispatch(self, program: Program, clock: Clock, gap: float) -> Solution:
        """The solution in the problem's columns, with what storage charges and discharges at once netted out."""
        problem, backend = self.problem, self.context.backend
        program = with_token(program, problem, running_cost(problem))
        found = solve_roughly(backend, program, clock) if program.integer.any() else self.cold(program, clock, gap)
        if found.x is None:
            return found
        return replace(found, x=problem.complements.netted(found.x[: problem.program.columns]))


def _without_columns(program: Program, columns: Array) -> Program:
    """`program` with those `columns` as each row would like them best. Capacities in every step make an LP slow."""
    least, most = interval(program.matrix[:, columns], program.lower[columns], program.upper[columns])
    matrix = sp.csr_array(program.matrix @ sp.diags_array(1.0 * ~np.isin(np.arange(program.columns), columns)))
    matrix.eliminate_zeros()
    return replace(program, matrix=matrix, row_lower=program.row_lower - most, row_upper=program.row_upper - least)
