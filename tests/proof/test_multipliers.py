"""What steers the proof: violation scores, the blocks' multipliers and turns, and the tangents of a cost."""

import numpy as np
import pytest
import scipy.sparse as sp
from grids import empty, problem_of

from carbonplan.clock import Clock
from carbonplan.formulation.program import Program
from carbonplan.formulation.ranges import initial_box
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.parallel import SERIAL, open_pool
from carbonplan.proof import bounding
from carbonplan.proof.block_model import BlockModel
from carbonplan.proof.blocks import Block, needs_of, take_turns
from carbonplan.proof.lagrangian import linear_about
from carbonplan.proof.oracle import BlockOracle
from carbonplan.proof.violation import ViolationScorer
from carbonplan.search.monolithic import MonolithicLp
from carbonplan.search.points import Evaluator
from carbonplan.search.strategy import Context, Strategy
from carbonplan.solvers.convex import solve_convex
from carbonplan.solvers.highs import HighsSession


def fork(hours=1):
    """Coal (1 t/MWh at 20) and wind (at 50) meet at `a`, which serves `b` and `c`. Only `b` has a cap, of 0.25.

    Backup and dumping are too dear to use, but they leave the flows' ranges wide.
    """
    n = empty("abc", hours)
    n.add("Generator", ["coal", "wind"], bus="a", p_nom=500, marginal_cost=[20, 50], carrier=["coal", "wind"])
    n.add("Generator", ["backup b", "backup c"], bus=["b", "c"], p_nom=100, marginal_cost=500)
    n.add("Generator", ["dump b", "dump c"], bus=["b", "c"], p_nom=200, p_min_pu=-1, p_max_pu=0, marginal_cost=-500)
    n.add("Line", ["ab", "ac"], bus0="a", bus1=["b", "c"], x=0.1, s_nom=400)
    n.add("Load", ["b", "c"], bus=["b", "c"], p_set=100)
    n.buses["co2_intensity_max"] = [np.nan, 0.25, np.nan]
    return n


@pytest.fixture(scope="module")
def solved_fork():
    problem = problem_of(fork())
    box = initial_box(problem)
    model = BlockModel.of_all_steps(Relaxer(problem), box)
    local, start = BlockOracle(model, box.ranges, 1e4), None
    for _ in range(3):  # each goes only so far
        relaxed, true = local.solve(model.program.cost, start, HighsSession, Clock())
        start = ViolationScorer(model).values(true)
    return model, relaxed, true


def test_a_local_solution_pays_for_the_mix_that_the_relaxation_sorts(solved_fork):
    model, relaxed, true = solved_fork
    assert model.program.value(relaxed) < 0.95 * (50 * 20 + 150 * 50)
    assert model.program.value(true[: model.program.columns]) == pytest.approx(50 * 20 + 150 * 50, rel=1e-4)


def test_the_bus_that_sorts_its_mix_has_a_violation_score_and_a_true_solution_none(solved_fork):
    model, relaxed, true = solved_fork
    violation_scores = ViolationScorer(model).violation_scores(relaxed)
    assert violation_scores.sum() == pytest.approx(1)
    assert (violation_scores[len(model.flow) :] > 1e-9).tolist() == [True, False, False]
    assert not ViolationScorer(model).violation_scores(true).any()


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_multipliers_are_found_for_a_battery_that_the_first_ones_leave_free(workers, monkeypatch):
    """Under multipliers of zero the battery gives its 50 MW for nothing in each hour: a quarter of the cost."""
    n = fork(3)
    n.add("StorageUnit", "battery", bus="a", p_nom=50, max_hours=2, efficiency_store=0.8, cyclic_state_of_charge=True)
    problem, optimum = problem_of(n), 3 * (50 * 20 + 150 * 50)
    plan = MonolithicLp(Evaluator(problem), Context(HighsSession)).first_plan(Clock())
    monkeypatch.setattr(bounding.Prover, "_coupled_duals", lambda *_: np.zeros(0))

    def bound(pool, **shares):
        context = Context(HighsSession, pool, Strategy(one_block_nodes=0, **shares))
        prover = bounding.Prover(Relaxer(problem, 1.01 * plan.cost), plan, context, 1e-4)
        prover._tighten(prover._prepare(Clock().within(600), np.zeros(0)), Clock().within(30))
        return prover.bound

    with open_pool(workers, None) as pool:
        assert 0.97 * optimum < bound(pool) <= optimum * (1 + 1e-6)
    assert bound(SERIAL, bundle_share=0.0) < 0.8 * optimum


def test_further_turns_go_to_the_widest_gaps_that_there_is_time_for():
    def block(gap, took, timed_out=True):
        return Block(0, None, 100.0, 0.0, 0.0, None, 100.0 - gap, timed_out, took)

    blocks = [block(1, 1), block(8, 1), block(50, 1, timed_out=False), block(90, 6), block(0.5, 1)]
    needs = needs_of(blocks, seconds=5, workers=1)
    assert needs == pytest.approx({1: 4, 0: 1})
    slots = []
    take_turns(
        lambda each, turn: slots.append(turn.slot.remaining) or each,
        blocks,
        Context(HighsSession),
        Clock().within(1000),
        1,
        needs,
    )
    assert slots == pytest.approx([800, 1000], rel=0.02)


@pytest.mark.parametrize(
    ("lower", "upper"), [(0, 100), (-80, 30), (20, np.inf), (-np.inf, np.inf), (3e6, 4e6), (-9, -9)]
)
def test_tangents_never_overstate_a_square_and_meet_it_at_the_plan(lower, upper):
    one, rng = np.ones(1), np.random.default_rng(0)
    no_rows = sp.csr_array((0, 1)), np.zeros(0), np.zeros(0)
    program = Program(2 * one, 0.5 * one, 7.0, lower * one, upper * one, one < 0, *no_rows)
    plan, *others = rng.uniform(max(lower, -1e3), min(upper, max(lower, 0) + 1e3), 6)
    linear = linear_about(program, plan * one)

    def cost(x):
        held = linear.holding(np.arange(linear.columns) == 0, x)
        return solve_convex(HighsSession(), held, Clock(), 1e-9).objective

    assert cost(plan) == pytest.approx(7 + 2 * plan + plan**2 / 2, rel=1e-9)
    assert all(cost(x) <= (7 + 2 * x + x**2 / 2) + 1e-9 * (1 + x**2) for x in others)
