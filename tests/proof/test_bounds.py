"""bound <= true optimum <= plan, against brute force on tiny random grids."""

import numpy as np
import pytest
from brute_force import KINDS, Tiny

import carbonplan as cp
from carbonplan.clock import Clock
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.ranges import initial_box
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.proof import bounding
from carbonplan.proof.blocks import Block
from carbonplan.search.local import local_search, priced_dispatch
from carbonplan.search.points import Evaluator
from carbonplan.search.strategy import Context, Start, Strategy
from carbonplan.solvers.convex import solve_convex
from carbonplan.solvers.highs import HighsSession

GRIDS = [Tiny(10 * number + 1, **kind) for number, kind in enumerate(KINDS)]
each_kind = pytest.mark.parametrize("tiny", GRIDS, ids=repr)


def relaxer_of(tiny, cutoff=np.inf):
    built = formulate(Dispatch(tiny.network()), "water_tank", 0.0)
    return Relaxer(built.problem, cutoff)


@each_kind
@pytest.mark.slow
def test_the_optimum_lies_between_bound_and_plan(tiny):
    n, sampled = tiny.network(), tiny.cheapest_sample()
    result = cp.optimize(n, bound_time=2)
    cost, breach = tiny.evaluate_plan(n)
    assert breach <= 1e-5
    assert result.objective == pytest.approx(cost, rel=1e-7)
    assert result.uncapped_objective * (1 - 1e-9) <= result.lower_bound <= sampled * (1 + 1e-7) < np.inf
    assert result.objective <= sampled * 1.001


@each_kind
@pytest.mark.parametrize("by_step", [False, True])
@pytest.mark.slow
def test_tightening_from_a_poor_plan_never_passes_the_optimum(tiny, by_step):
    """With the optimum as the cut-off a false bound would stay hidden behind it."""
    if by_step and tiny.hours == 1:
        tiny = Tiny(tiny.seed + 100, storage=True, link=tiny.link)
    context = Context(HighsSession, strategy=Strategy(one_block_nodes=0 if by_step else 99))
    relaxer, sampled = relaxer_of(tiny), tiny.cheapest_sample()
    poor = Evaluator(relaxer.problem)(priced_dispatch(relaxer.problem, 1e4, HighsSession, Clock()))
    assert poor.feasible
    bounds = []
    bounding.Prover(relaxer, poor, context, 1e-4, bounds.append).run(Clock().within(1), np.zeros(0), lambda _: False)
    assert -np.inf < max(bounds) <= sampled * (1 + 1e-6)


def test_a_blocks_bound_above_its_share_of_the_plan_is_reported_and_discarded(false_bounds):
    block = Block(0, None, known=100.0, rounding=0.01, tolerance=0.0, ranges=None)
    block.accept(np.inf, cutoff=90.0)
    block.accept(np.inf, cutoff=100.0)
    block.accept(105.0, cutoff=100.0)
    assert block.bound == 90
    assert len(false_bounds) == 2
    false_bounds.clear()


@each_kind
@pytest.mark.slow
def test_the_bound_does_not_fall_when_segments_are_doubled(tiny):
    relaxer = relaxer_of(tiny)
    box = initial_box(relaxer.problem)
    bounds = [
        solve_convex(HighsSession(), relaxer.build(box, count).program, Clock(), 1e-8).bound for count in (1, 2, 4)
    ]
    assert (np.diff([*bounds, tiny.cheapest_sample()]) >= -1e-6 * bounds[0]).all()


@each_kind
@pytest.mark.slow
def test_every_plan_is_a_solution_of_the_relaxation(tiny):
    relaxer = relaxer_of(tiny)
    problem, box = relaxer.problem, initial_box(relaxer.problem)
    x = priced_dispatch(problem, 1e4, HighsSession, Clock())
    plan = local_search(problem, x, [Start(20)], 30, HighsSession, Clock())
    lifted, program = relaxer.lift(plan.x, Evaluator(problem).traced(plan.x)[0], box), relaxer.build(box).program
    assert program.admits(lifted)
    assert program.value(lifted) == pytest.approx(plan.cost)
