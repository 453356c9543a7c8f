"""The compact LP against the relaxation as it is defined, and its dual scores against finite differences."""

import numpy as np
import pytest
from grids import problem_of
from random_networks import known_plans

import carbonplan as cp
from carbonplan.clock import Clock
from carbonplan.formulation.ranges import initial_box
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.proof.block_model import BlockModel
from carbonplan.proof.blocks import Block, Turn
from carbonplan.proof.branch_and_bound import tighten, tighten_once
from carbonplan.proof.lagrangian import linear_about
from carbonplan.proof.obbt import Obbt, Region
from carbonplan.search.points import Evaluator
from carbonplan.search.strategy import Context
from carbonplan.solvers.convex import solve_convex
from carbonplan.solvers.highs import HighsSession
from carbonplan.solvers.spatial import solve_exactly

CONTEXT = Context(HighsSession)


class Case:
    """A random network's relaxation as one block, and a plan that meets its limits."""

    def __init__(self, seed):
        known = next(known_plans(seed, "plain", 4))
        self.relaxer, self.box = Relaxer(known.problem), initial_box(known.problem)
        lifted = self.relaxer.lift(known.x, Evaluator(known.problem).traced(known.x)[0], self.box)
        self.plan, self.cost = lifted[self.relaxer.box_columns], known.cost - known.problem.program.offset
        self.model = BlockModel.of_all_steps(self.relaxer, self.box)

    def compact(self, ranges):
        return Obbt(self.model, self.box.ranges, CONTEXT).solve(Region.of(ranges), Clock())

    def textbook(self, box):
        program = linear_about(self.relaxer.build(box).program, None)
        return solve_convex(HighsSession(), program, Clock(), 1e-9).objective - program.offset

    def holds_the_plan(self, ranges):
        room = 1e-6 * (1 + abs(self.plan))
        return ((ranges[0] <= self.plan + room) & (self.plan <= ranges[1] + room)).all()


@pytest.fixture(scope="module", params=range(100, 106))
def case(request):
    return Case(request.param)


@pytest.mark.parametrize("share", [1.0, 0.2])
@pytest.mark.slow
def test_the_compact_lp_has_the_optimum_of_the_textbook_one(case, share):
    low, high = case.box.ranges
    reach = share * np.where(np.isfinite(high - low), high - low, abs(case.plan) + 1)
    box = case.box.with_ranges(np.maximum(low, case.plan - reach), np.minimum(high, case.plan + reach))
    assert case.compact(box.ranges).region.bound == pytest.approx(case.textbook(box), rel=1e-5)


def test_so_it_has_where_intensities_have_open_ranges(case):
    ranges, flows = case.box.ranges, len(case.box.flow_low)
    opened = np.random.default_rng(0).random(ranges.shape) < 0.2
    ranges[:, flows:] = np.where(opened, [[-np.inf], [np.inf]], ranges)[:, flows:]
    box = case.box.with_ranges(*ranges)
    model = BlockModel.of_all_steps(case.relaxer, box)
    solved = Obbt(model, ranges, CONTEXT).solve(Region.of(ranges), Clock())
    assert solved.optimum.objective == pytest.approx(case.textbook(box), rel=1e-5)


def test_neither_obbt_nor_branching_loses_a_plan_under_the_cut_off(case):
    margin = 1e-5 * abs(case.cost)
    turn = Turn(CONTEXT, 1, clock=Clock(), slot=Clock().within(1))
    block = tighten_once(Block(0, case.model, case.cost + margin, margin, margin, case.box.ranges), turn)
    assert case.holds_the_plan(tighten(block, turn, branching=False).ranges)
    unplanned = tighten(Block(0, case.model, np.inf, margin, margin, case.box.ranges), turn)
    assert -np.inf < unplanned.bound <= case.cost + margin
    assert case.holds_the_plan(unplanned.ranges)


@pytest.mark.slow
def test_an_ends_dual_score_is_the_slope_of_the_bound_in_it(hour_of_ieee39):
    relaxer = Relaxer(hour_of_ieee39)
    box = initial_box(hour_of_ieee39)
    obbt = Obbt(BlockModel.of_all_steps(relaxer, box), box.ranges, CONTEXT)
    solved, slopes = obbt.solve(Region.of(box.ranges), Clock()), []
    values = solved.lp.readout @ solved.optimum.x + solved.lp.constant
    for at in np.argsort(-solved.scores, axis=None)[:8]:
        ranges, end = box.ranges, np.unravel_index(at, solved.scores.shape)
        ranges[end] += 1e-4 * (values[end[1]] - ranges[end])
        rise = obbt.solve(Region.of(ranges), Clock()).region.bound - solved.region.bound
        slopes.append(rise / 1e-4 / solved.scores[end])
    assert np.median(slopes) == pytest.approx(1, rel=0.02)


@pytest.fixture
def hour_of_ieee39():
    n = cp.read("ieee39")
    n.set_snapshots(n.snapshots[9:10])
    n.remove("StorageUnit", n.storage_units.index)
    return problem_of(n)


@pytest.mark.slow
def test_branching_closes_a_gap_that_tightening_alone_leaves_open(hour_of_ieee39):
    """Against SCIP's optimum. The cut-off is far above it, so it hides no false bound."""
    relaxer, box, clock = Relaxer(hour_of_ieee39), initial_box(hour_of_ieee39), Clock()
    model, offset = BlockModel.of_all_steps(relaxer, box), relaxer.program.offset

    def proved(branching):
        block = Block(0, model, np.inf, 0.0, 0.0, box.ranges)
        turn = Turn(CONTEXT, 1, clock.within(60), clock.within(60))
        return tighten(tighten_once(block, turn), turn, branching)

    alone, cut = proved(False), proved(True)
    optimum = solve_exactly(relaxer.build(box.with_ranges(*cut.ranges)), "scip", {}, None, 1e-4, clock.within(120))
    assert alone.bound + offset < 0.98 * optimum.bound
    assert 0.995 * optimum.bound < cut.bound + offset <= optimum.objective * (1 + 1e-6)
