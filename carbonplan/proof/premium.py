"""A bound for local limits, which see the wider grid only through its prices and its mix at a few nodes.

Under plain OPF's duals a plan costs a constant, what the limited part pays as a price taker, and for each step the
*redispatch cost* ``R >= 0`` of the grid's departure from plain OPF. Let the limited part draw the powers ``f <= F``
from nodes of intensity ``u``. Spatial branch and bound on a step alone gives ``R + price * F @ u >= A``. As no term is
negative, ``R + price * f @ u >= A * min(f / F)``, and the price taker's relaxation with those cuts is one LP.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array, among, grouped, ratio, shared_label, sparse, sum_at, times
from carbonplan.clock import Clock
from carbonplan.formulation.flows import Terms, part_ranges, parts_of
from carbonplan.formulation.price_taker import PriceTaker
from carbonplan.formulation.problem import Allowances, Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import Box, initial_box, intensity_ranges
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.formulation.remote import in_a_mesh, near_nodes, without
from carbonplan.formulation.windows import Cutter
from carbonplan.graph.mixing import Kind
from carbonplan.parallel import Parts
from carbonplan.proof.block_model import BlockModel
from carbonplan.proof.blocks import Block, Turn
from carbonplan.proof.branch_and_bound import tighten_in_turn
from carbonplan.proof.quick import bound_plainly, narrowed_by_duals
from carbonplan.rounding import rounding_error
from carbonplan.search.points import Evaluator, Point
from carbonplan.search.strategy import Context
from carbonplan.solvers.backend import Solution
from carbonplan.solvers.certificate import usable
from carbonplan.solvers.convex import solve_cold
from carbonplan.tolerances import BOUND_TOLERANCE

# The price of a tonne that is drawn, as a multiple of the premium for each tonne that the plan avoids.
_MARGINAL = 1.5
# Shares of the premium: what inexact duals may lose if the steps are to be worth bounding, and what all steps that are
# passed over may be worth.
_LOST, _PASSED_OVER = 0.5, 0.02
# Seconds for each step, under which too few are bounded to prove anything.
_STEP = 0.05
# Share of the time for the steps, and the gap of the LP that follows.
_STEPS_SHARE, _GAP = 0.8, 1e-5


def bound_by_mix(
    problem: Problem, plain: Solution, plan: Point, cutoff: float, context: Context, clock: Clock
) -> float:
    """A lower bound on the cost of every plan under `cutoff`, from `plain` OPF's dispatch and duals."""
    if plain.x is None or plain.duals is None or clock.remaining * context.pool.workers < _STEP * len(problem.steps):
        return -np.inf
    low, high = intensity_ranges(problem, problem.cap)
    if problem.allowances.rewarding or low.min() < 0:
        return -np.inf
    lower, upper = problem.program.implied_bounds(cutoff)
    problem = replace(problem, program=replace(problem.program, lower=lower, upper=upper))
    evaluator, premium = Evaluator(problem), plan.cost - plain.objective
    intensity, throughput = evaluator.traced(plain.x)
    near = near_nodes(problem, throughput) & ~in_a_mesh(problem)
    draws = _draws(problem, near)
    taker = PriceTaker(problem, near, np.isin(np.arange(problem.nodes), draws.node))
    duals = usable(problem.program, np.nan_to_num(plain.duals))
    duals[taker.places.rows] = 0.0
    own, grid = taker.at(plain.x, low, duals, np.inf), _Redispatch.of(problem, duals, plain.x, taker.places.columns)
    most = part_ranges(problem.flow_low, problem.flow_high)[1][draws.part]
    lost = plain.objective - grid.constant - own.program.value(plain.x[taker.places.columns])
    if not (lost < _LOST * premium and np.isfinite(most).all()):
        return -np.inf

    def drawn(x: Array, intensity: Array) -> float:
        return float(draws.values(intensity, parts_of(problem.flows.at(x))).sum())

    price = _MARGINAL * premium / max(drawn(plain.x, intensity) - drawn(plan.x, plan.intensity), 1e-300)
    draws = replace(draws, coefficient=draws.coefficient * min(price, 1e9))
    at_most = replace(draws, part=0 * draws.part, coefficient=draws.coefficient * most)
    steps = without(replace(problem, program=grid.program), near | (problem.kinds == Kind.TANK), low)
    steps = replace(steps, cap=np.where(near | (problem.kinds == Kind.TANK), np.inf, problem.cap))
    least = _by_step(steps, grid.least, at_most, plan, _PASSED_OVER * premium, context, clock.share(_STEPS_SHARE))

    nodes, flows = taker.places.nodes, taker.places.flows
    part = 2 * among(flows, draws.flow) + draws.part % 2
    box = Box(own.flow_low, own.flow_high, low[nodes], high[nodes])
    program = _with_cuts(own, box, near[nodes], replace(draws, node=among(nodes, draws.node), part=part), most, least)
    context.doing("the limited part")
    return min(grid.constant + solve_cold(context.backend, program, clock, _GAP).bound, cutoff)


def _draws(problem: Problem, near: Array) -> Terms:
    """The weighted tonnes that the `near` nodes and the allowances take from other nodes, with a row for each step."""
    arcs, terms, far = problem.arcs, problem.allowances.terms, np.append(~near, False)
    arcs, terms = arcs[far[arcs.tail] & np.append(near, False)[arcs.head]], terms[far[terms.node]]
    taken = Terms(arcs.tail, arcs.tail, arcs.received, arcs.received_scale * problem.node_weight[arcs.tail])
    taken = Terms.join([taken, replace(terms, coefficient=terms.coefficient * problem.allowances.weight[terms.row])])
    taken = taken[(taken.coefficient > 0) & (part_ranges(problem.flow_low, problem.flow_high)[1][taken.part] > 0)]
    return replace(taken, row=problem.node_step[taken.node].astype(int))


@dataclass(frozen=True)
class _Redispatch:
    """The Lagrangian of the grid's columns: a `constant`, and what each costs in `program` beyond its `least`."""

    program: Program
    least: Array
    constant: float

    @classmethod
    def of(cls, problem: Problem, duals: Array, plain: Array, others: Array) -> _Redispatch:
        """The columns `others` cost nothing in it. A quadratic cost is taken about the `plain` dispatch."""
        program, own = problem.program, ~np.isin(np.arange(problem.program.columns), others)
        cost, curvature = program.reduced_costs(duals) * own, program.curvature * own
        slope = cost + 2 * curvature * plain
        least = times(slope, np.where(slope > 0, program.lower, program.upper)) - curvature * plain**2
        terms = np.append(times(duals, np.where(duals > 0, program.row_lower, program.row_upper)), least)
        constant = program.offset + terms.sum() - rounding_error(abs(terms).sum())
        return cls(replace(program.relaxed(), cost=cost, curvature=curvature, offset=0.0), least, float(constant))


def _by_step(
    problem: Problem, least: Array, priced: Terms, plan: Point, negligible: float, context: Context, clock: Clock
) -> Array:
    """For each step, a bound on what its columns cost beyond their `least`, plus its row of the `priced` terms."""
    count, program = problem.steps.max() + 1, problem.program
    none, one = np.zeros(count), np.ones(count)
    problem = replace(problem, allowances=Allowances(priced, none, one, one, none))
    cutter = Cutter.by_steps(problem, list(np.arange(count)[:, None]))
    entries, step = program.matrix.tocoo(), problem.column_step + 1
    rows = grouped(shared_label(entries.row, step[entries.col], program.rows) - 1, count)
    columns, floors = grouped(problem.column_step, count), sum_at(step, least, count + 1)[1:]
    known = sum_at(step, (program.cost + program.curvature * plan.x) * plan.x, count + 1)[1:] - floors
    known += problem.allowances.used(plan.intensity, np.ones(1))

    def alone(at: int) -> tuple[Problem, Array]:
        carrying = problem.flows.matrix[cutter.flows_of(at, cutter.terms[at])].indices
        places = cutter.places(at, np.union1d(columns[at], carrying), rows[at], cutter.terms[at], np.zeros(0, int))
        own, pays = cutter.extract(at, places).fed(np.zeros(len(places.upstream))), step[places.columns] == at + 1
        costs = {"cost": own.program.cost * pays, "curvature": own.program.curvature * pays, "offset": -floors[at]}
        return replace(own, program=replace(own.program, **costs)), plan.x[places.columns]

    order = np.argsort(known, kind="stable")
    order = order[known[order].cumsum() > negligible][::-1]
    needs = np.sqrt(known[order].clip(min=0))
    shares = (context.pool.workers * needs / needs[::-1].cumsum()[::-1]).clip(max=1)
    bounds, parts = dict[int, float](), Parts(count, alone)

    def done(at: int, bound: float) -> None:
        bounds[at] = bound
        context.doing("step by step", len(bounds), len(order))

    tasks: dict[int, Callable[[tuple[Problem, Array]], float]] = {
        at: partial(_bound_of_step, context.for_worker(), clock, share)
        for at, share in zip(order.tolist(), shares, strict=True)
    }
    context.pool.run_on(parts, tasks, done)
    context.pool.forget(parts)
    return sum_at(np.array([*bounds], int), np.array([*bounds.values()]), count)


def _bound_of_step(context: Context, clock: Clock, share: float, step: tuple[Problem, Array]) -> float:
    """A bound of 0 or more for one step, given its problem and its part of the plan, in a `share` of the time."""
    (problem, x), turn = step, Turn(context, 1, clock, clock.share(share))
    if clock.expired or not (point := (evaluator := Evaluator(problem))(x)).feasible:
        return 0.0
    relaxer, box, offset = Relaxer(problem), initial_box(problem), problem.program.offset
    model = BlockModel.of_all_steps(relaxer, box, relaxer.lift(x, evaluator.traced(x)[0], box))
    rounding = BOUND_TOLERANCE * max(abs(offset), point.cost, 1.0)
    block = Block(0, model, point.cost - offset, rounding, _PASSED_OVER * point.cost, box.ranges[:, model.entries])
    if bound_plainly(block, turn).duals is not None and not block.closed:
        block.ranges = narrowed_by_duals(block.ranges, block, block.cutoff, clock)
        tighten_in_turn(block, turn)
    return max(block.bound + offset, 0.0)


def _with_cuts(problem: Problem, box: Box, traced: Array, draws: Terms, most: Array, least: Array) -> Program:
    """McCormick's LP with the balances of the `traced` nodes, and for each step its redispatch cost and its cut."""
    relaxer, steps = Relaxer(problem), np.flatnonzero(least > 0)
    relaxation = relaxer.build(box)
    program, kept = relaxation.program.relaxed(), ~relaxation.rows_of("balance")
    kept[~kept] = traced
    carbon, varies = relaxer.linear(draws, len(least), program.columns)[0], draws.flow > 0
    slopes = draws.row, relaxer.parts[draws.part], ratio(least[draws.row], most) * varies
    floor = least * (1 - sum_at(draws.row, varies, len(least)))
    program = program.keeping_rows(kept).with_columns(np.ones(len(steps)), 0.0, np.inf)
    cuts = (carbon - sparse(carbon.shape, slopes))[steps]
    cuts.resize(len(steps), program.columns)
    each = np.arange(len(steps))
    return program.with_rows(cuts + sparse(cuts.shape, (each, carbon.shape[1] + each, 1.0)), floor[steps], np.inf)
