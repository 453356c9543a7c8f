"""Move everything at once, capacities and seasonal storage included, by LPs over the whole horizon.

The trust region is on the intensities alone, and shrinks to nothing. Judging each step would refuse
nearly all of them, as any error costs the full penalty, so every step is taken.
"""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from functools import cached_property

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.benders import OnStep
from carbonplan.decomposition.horizon import FIRST_PRICE, NEARBY, HorizonSearch, TrustRegion, overdrawn, within_budgets
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.program import Program
from carbonplan.formulation.remote import remote_nodes, without
from carbonplan.graph.mixing import NOWHERE, Kind
from carbonplan.search.linearisation import Linearisation
from carbonplan.search.pinned import Pinned
from carbonplan.search.points import Point
from carbonplan.search.prices import Prices, loosened, prices_of
from carbonplan.solvers.convex import solve_cold

logger = logging.getLogger(__name__)

# Trust radii in turn, as shares of the typical cap; those that go first when time is short; and a second try's.
_RADII = (1.0, 1.0, 0.5, 0.5, 0.25, 0.12, 0.04, 0.012, 0.004)
_DISPENSABLE = (3, 0, 8, 4, 6, 2, 7, 1)
_CLOSING_RADII = (0.25, 0.05, 0.01)

# Share of the nodes that must be remote for LPs without them to be worth their errors.
_MANY = 0.25
# Remote nodes have misled the rounds if the plan is dearer by this share than the last wide step. From there, these
# radii follow with every node.
_MISLED, _WIDE, _MENDING_RADII = 0.01, 0.25, (1.0, 0.5, 0.12, 0.04, 0.012)

_STEP_GAP, _PRICED_GAP = 3e-4, 1e-5
# The trust radius of the LP whose duals are the prices, the t/MWh by which its limits are loosened, and its gap.
_PRICING_RADIUS, _PRICING_ROOM, _PRICING_GAP = 1e-3, 2e-5, 1e-6

# The multiple of the largest flow that any other may reach in one LP.
_FLOW_GROWTH = 3.0

# The radius under which a step only closes in on a plan.
_SMALL = 0.1

# Share of the typical flow from which a storage unit is taken to have chosen its direction.
_DECIDED = 1e-3

# The penalty rises by this factor when smaller steps do not halve an excess whose penalty is this share of the cost.
_RAISE, _UNACCOUNTED = 10.0, 2e-3


class ByRounds(HorizonSearch):
    """The search on a horizon with few capacities, which an interior point method solves whole."""

    @cached_property
    def pinned(self) -> Pinned:
        return Pinned(self.evaluator, self.backend)

    @cached_property
    def slp(self) -> HorizonSlp:
        return HorizonSlp(self.pinned, self.unit, self.report)

    def start(self, clock: Clock) -> Point | None:
        program, first = self.problem.program, self.best.closest
        self.report("whole horizon, under a carbon price", 0, 0)
        if program.integer.any():
            point = self.priced(clock.share(0.4)) or first
        else:
            priced = replace(program, cost=program.cost + FIRST_PRICE * self.unit * self.problem.linear_emission)
            x = self.pinned.solve(priced, clock, _PRICED_GAP)
            point = first if x is None else self.evaluator(x)
        if point is None:
            return None
        local = self._is_local(first or point)
        self.offer(point := self.slp.descend(point, clock, roughly=True))
        if local:
            first = first if first is not None and first.feasible else point
            self.slp.widen(first)
            self.offer(self.slp.descend(first, clock))
        return min(point, self.best.closest or point, key=lambda each: each.rank)

    def _is_local(self, point: Point) -> bool:
        """Whether most demand is under no limit. A carbon price then starts from a grid that is far too clean."""
        problem, arcs = self.problem, self.problem.arcs
        sinks = arcs[(arcs.head == NOWHERE) & (arcs.tail != NOWHERE)]
        sinks = sinks[problem.kinds[sinks.tail] == Kind.BUS]
        demand = sinks.sent_scale * parts_of(problem.flows.at(point.x))[sinks.sent]
        return bool(demand @ problem.under_limits[sinks.tail] < demand.sum() / 2)

    def pin(self, point: Point, clock: Clock) -> Point:
        return self.slp.pin(point, clock)

    def improve(self, point: Point, round_: int, clock: Clock) -> Point:
        return self.fix_and_optimise(point, NEARBY, round_, clock)

    def repair(self, x: Array, clock: Clock) -> Point:
        point = self.slp.descend(self.evaluator(self.problem.program.rounded(x)), clock)
        self.offer(point := self.improve(point, 0, clock))
        return point

    def horizon_prices(self, plan: Point, clock: Clock) -> Prices | None:
        """Prices over the whole horizon; None if that takes too long."""
        slp, linear = self.slp, self.pinned.linearisation
        program = slp.program(plan, _PRICING_RADIUS, 10 * slp.penalty)
        program = loosened(linear, self.problem.complements.held(program, plan.x, slp.decided(plan.x)), _PRICING_ROOM)
        duals = solve_cold(self.backend, program, clock, _PRICING_GAP).duals
        return None if duals is None else prices_of(linear, program, duals)


class HorizonSlp:
    """Takes whole-horizon steps on one problem, with its integer columns held where the start has them."""

    def __init__(self, pinned: Pinned, unit: float, report: OnStep) -> None:
        self.pinned, self.problem, self.report = pinned, pinned.problem, report
        problem, self._region = self.problem, TrustRegion(self.problem)
        self._rough = False  # whether LPs take the intensities of remote nodes as given
        self._promised: Point  # where the last wide step ended
        # A tonne in the hour that sets a capacity is worth a year of the plant that avoids it.
        dearest = abs(problem.program.cost[problem.shared & ~problem.program.integer]).max(initial=0.0)
        weight = problem.node_weight.max(initial=1e-9)
        self.penalty = max(400 * unit, dearest / weight / min(self._region.typical * 2, 1.0))

    def widen(self, point: Point) -> None:
        """Size the steps by the grid's intensities at `point`. Under a mean, a few hours may go all the way to them."""
        self._region.typical = max(self._region.typical, float(abs(point.intensity).mean()))

    def descend(self, point: Point, clock: Clock, roughly: bool = False) -> Point:
        """A plan from any start or, failing that, a near miss. `roughly` leaves remote nodes out at first."""
        self._rough, penalty = roughly and bool(remote_nodes(self.problem, point.x).mean() > _MANY), self.penalty
        if not self._rough:
            return self._to_a_plan(point, _RADII, clock)
        self._promised = point
        rough = self.pin(self._shrink(point, _RADII, clock), clock)
        promised = self._promised
        if clock.expired or (rough.feasible and rough.cost < promised.cost + _MISLED * abs(promised.cost)):
            return rough
        self._rough, self.penalty = False, penalty
        return min(self._to_a_plan(promised, _MENDING_RADII, clock), rough, key=lambda each: each.rank)

    def _to_a_plan(self, point: Point, first: tuple[float, ...], clock: Clock) -> Point:
        for radii in (first, _CLOSING_RADII, _CLOSING_RADII):
            point = self.pin(self._shrink(point, radii, clock), clock)
            if point.feasible or clock.expired:
                break
            self.penalty *= _RAISE
        return point

    def pin(self, point: Point, clock: Clock) -> Point:
        """The best capacities and dispatch with the intensities of `point`. A plan can only get cheaper."""
        self.report("whole horizon, intensities pinned", 0, 0)
        program = self.program(within_budgets(self.problem, point), 0.0, self.penalty * _RAISE)
        return self.pinned.plan(program, clock, near=point.x) or point

    def program(self, point: Point, radius: float, penalty: float) -> Program:
        linear = self.pinned.linearisation
        if radius and self._rough:
            remote = remote_nodes(self.problem, point.x)
            linear = Linearisation(without(self.problem, remote, point.intensity), point.x)
        program = linear.confined(point.x, *self._region.about(point, radius), penalty)
        # Between buses of nearly one intensity a helper costs next to nothing, and an interior point lets it drift off.
        most = _FLOW_GROWTH * abs(self.problem.flows.at(point.x)).max()
        program.upper[linear.helper_columns] = program.upper[linear.helper_columns].clip(max=most)
        return program.holding_integers(point.x)

    def _shrink(self, point: Point, radii: tuple[float, ...], clock: Clock) -> Point:
        waiting, seconds, done = list(range(len(radii))), 0.0, 0
        while True:
            for round_ in (*_DISPENSABLE, *waiting):  # leave time for the pinned LP, and to judge it
                if round_ in waiting and (len(waiting) + 1.5) * seconds > clock.remaining:
                    waiting.remove(round_)
            if not waiting or clock.expired:
                return point
            began, done = time.time(), done + 1
            self.report("whole horizon, rounds", done - 1, done + len(waiting) - 1)
            before, point = point, self._step(point, radii[waiting.pop(0)], clock.share(0.6))
            seconds = time.time() - began
            if abs(point.cost - before.cost) + self.penalty * point.violation.sum() < 2 * _STEP_GAP * abs(point.cost):
                waiting = waiting[-1:] if overdrawn(self.problem, point).any() else []

    def _step(self, point: Point, radius: float, clock: Clock) -> Point:
        program = self.program(point, radius, self.penalty)
        if radius < _SMALL:  # leave room in each budget for the error, which is no more than the last step's
            budgets = self.pinned.linearisation.carbon_rows[self.problem.nodes :]
            program.row_upper[budgets] -= overdrawn(self.problem, point)
        program = self.problem.complements.held(program, point.x, self.decided(point.x))
        x = self.pinned.solve(program, clock, _STEP_GAP)
        if x is None:
            return point
        after = self.pinned.evaluator(x, point)
        logger.debug("radius %g: cost %.6g, %.3g t over", radius, after.cost, after.violation.sum())
        if radius >= _WIDE:
            self._promised = after
        stuck = radius < _SMALL and after.violation.sum() > point.violation.sum() / 2
        if stuck and self.penalty * after.violation.sum() > _UNACCOUNTED * abs(after.cost):
            self.penalty *= _RAISE
        return after

    def decided(self, x: Array) -> Array:
        """Storage that runs keeps its direction, or the LP would flush its tank by doing both. Losses stay free."""
        complements, flows = self.problem.complements, abs(self.problem.flows.at(x))
        running = x[complements.storage_columns].max(axis=1, initial=0.0) > _DECIDED * np.median(flows[flows > 1e-3])
        return np.append(running, complements.least(x)[1][complements.pairs :] > _DECIDED)
