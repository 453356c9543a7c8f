"""LPs over the whole horizon in which dispatch and capacities are free, and only the intensities are confined.

With every intensity pinned, the linearised rows never understate carbon. That LP is a *restriction*: any
solution of it is a plan.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from carbonplan.arrays import Array, ratio, sum_at
from carbonplan.clock import Clock
from carbonplan.errors import InputError
from carbonplan.formulation.flows import part_ranges
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import intensity_ranges
from carbonplan.graph.mixing import NOWHERE, Kind
from carbonplan.search.linearisation import Linearisation
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.starts import MIP_NODE_LIMIT, ROUGH_GAP, running_cost
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.convex import solve_cold

# Relative gap of an LP whose solution is to be a plan. An interior point leaves a trace of everything running, in
# proportion to it.
_PLAN_GAP = 1e-8

# Cost of charging, as a share of a typical running cost. Without it free power is burnt by discharging at once.
_TOKEN = 5e-3

# What a flow without a limit is taken to be.
_ANY_MW = 1e12
# Share of an allowance that is left unused, or the rounding of a sum of millions of tonnes would break its row.
_ROUNDING = 1e-10

CLEAN = "clean sources only"
NO_LOWER_LIMIT = "the cost has no lower limit: look for a negative cost on an asset of unlimited capacity"


@dataclass(frozen=True)
class Restriction:
    """No node is above its pin or, without `pins`, no source is above `dirtiest`."""

    title: str
    pins: Array | None
    dirtiest: float = np.inf


class Pinned:
    """Builds and solves those LPs for one problem."""

    def __init__(self, evaluator: Evaluator, backend: Backend) -> None:
        self.problem, self.evaluator, self.backend = evaluator.problem, evaluator, backend
        self.unbounded = False  # whether the last LP was

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.problem, np.zeros(self.problem.program.columns))

    def plan(self, program: Program, clock: Clock, near: Array | None = None) -> Point | None:
        """Solve `program` so that every either-or holds; given a dispatch `near`, in the way that it does there."""
        complements = self.problem.complements
        if near is None:
            if (near := self.solve(program, clock, _PLAN_GAP)) is None:
                return None
            if complements.holds(near) and self.problem.program.admits(near):
                return self.evaluator(near)
        held = program.holding_integers(near)
        x = self.solve(complements.held(held, near, np.ones(complements.groups, bool)), clock, _PLAN_GAP)
        return None if x is None else self.evaluator(x)

    def solve(self, program: Program, clock: Clock, gap: float) -> Array | None:
        """The dispatch that solves `program`, with what storage charges and discharges at once netted out."""
        program = with_token(program, self.problem, running_cost(self.problem))
        gap = ROUGH_GAP if program.integer.any() else gap
        solution = solve_cold(self.backend, program, clock, gap, MIP_NODE_LIMIT)
        self.unbounded, x = solution.outcome == "unbounded", solution.x
        return None if x is None else self.problem.complements.netted(x[: self.problem.program.columns])


def with_token(program: Program, problem: Problem, running: float) -> Program:
    """`program` with a small cost on charging, given the typical `running` cost."""
    pairs, cost = problem.complements.storage_columns, program.cost.copy()
    cost[pairs[:, 0]] += _TOKEN * running * (program.upper[pairs] > 0).all(axis=1)
    return replace(program, cost=cost)


def simple_plan(evaluator: Evaluator, backend: Backend, clock: Clock) -> Point | None:
    """A plan from one LP, where one of a few restrictions leaves any. It is seldom a cheap one."""
    pinned = Pinned(evaluator, backend)
    for program in _programs(pinned):
        if clock.expired:
            break
        if (point := pinned.plan(program, clock)) is not None and point.feasible:
            return point
        if pinned.unbounded and program.columns > evaluator.problem.program.columns:  # each of its solutions is a plan
            raise InputError(NO_LOWER_LIMIT)
    return None


def working_caps(problem: Problem) -> Array:
    """The caps, with each hard allowance as the one intensity at which it would be used up."""
    allowances, cap, rows = problem.allowances, problem.cap.copy(), len(problem.allowances.limit)
    terms = allowances.terms[allowances.hard[allowances.terms.row]]
    energy = terms.coefficient * part_ranges(problem.flow_low, problem.flow_high)[1][terms.part].clip(max=_ANY_MW)
    earned = -sum_at(terms.row, energy * (terms.node == NOWHERE), rows) * (allowances.idle > 0)
    counted = (terms.node != NOWHERE) & (terms.coefficient > 0)
    level = ratio(allowances.limit * (1 - _ROUNDING) + earned, sum_at(terms.row, energy * counted, rows), np.inf)
    np.minimum.at(cap, terms.node[counted], level[terms.row[counted]].clip(min=0))
    return cap


def restrictions(problem: Problem) -> Iterator[Restriction]:
    """The restrictions that need no dispatch to start from, the likeliest to be cheap first."""
    cap = working_caps(problem)
    # With one intensity for a whole grid, it does not matter where the power goes.
    lowest = lowest_in_each_grid(problem, _at_inputs(problem, cap))
    yield Restriction("each grid at its lowest cap", highest_under(problem, lowest))
    yield Restriction(CLEAN, None, cap.min(initial=np.inf))
    if (lowest != cap).any():  # each capped bus looks after itself, and fears the worst of the others
        yield Restriction("each bus at its own cap", highest_under(problem, cap))
    terms = problem.allowances.terms
    if (cap < problem.cap)[terms.node[(terms.node != NOWHERE) & (terms.flow > 0)]].any():
        yield Restriction("taking less of what may be dirty", highest_under(problem, problem.cap))


def _at_inputs(problem: Problem, cap: Array) -> Array:
    """`cap`, with each capped converter's passed on to the buses that it takes from."""
    arcs, cap = problem.arcs.feeding, cap.copy()
    arcs = arcs[(problem.kinds[arcs.head] == Kind.CONVERTER) & (arcs.tail != NOWHERE) & np.isfinite(cap[arcs.head])]
    np.minimum.at(cap, arcs.tail, ratio(cap[arcs.head], arcs.high, np.inf))
    return cap


def _programs(pinned: Pinned) -> Iterator[Program]:
    problem = pinned.problem
    if not problem.limited:
        yield problem.program
        return
    for each in restrictions(problem):
        if each.pins is None:
            yield without_dirty_sources(problem, each.dirtiest)
        else:
            yield pinned.linearisation.confined(None, each.pins, each.pins, each.pins)


def highest_under(problem: Problem, cap: Array) -> Array:
    """The highest intensity that each node can have under `cap`."""
    intensity = intensity_ranges(problem, cap)[1]
    intensity[np.isinf(intensity)] = intensity[np.isfinite(intensity)].max(initial=0.0)
    return intensity


def lowest_in_each_grid(problem: Problem, cap: Array) -> Array:
    grid, lowest = problem.grids, np.full(problem.nodes, np.inf)
    np.minimum.at(lowest, grid, cap)
    return lowest[grid]


def without_dirty_sources(problem: Problem, most: float) -> Program:
    sources = problem.arcs.feeding
    flow, backward = np.divmod(np.unique(sources.received[(sources.tail == NOWHERE) & (sources.high > most)]), 2)
    flow, backward = flow[flow > 0], backward[flow > 0] == 1
    still = -problem.flows.constant[flow]
    limits = np.where(backward, still, -np.inf), np.where(backward, np.inf, still)
    return problem.program.with_rows(problem.flows.matrix[flow], *limits)
