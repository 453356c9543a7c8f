"""The ranges from transfer factors and a knapsack, against a hand calculation and against an LP for each end."""

import numpy as np
import pytest
from grids import empty, problem_of
from random_networks import known_plans
from scipy.optimize import Bounds, LinearConstraint, milp

import carbonplan as cp
from carbonplan.clock import Clock
from carbonplan.formulation.ranges import initial_box
from carbonplan.formulation.relaxation import Relaxer
from carbonplan.proof.block_model import BlockModel
from carbonplan.proof.transfers import flow_ranges
from carbonplan.solvers.highs import HighsSession


def plain(problem):
    program, flows, _ = BlockModel.of_all_steps(Relaxer(problem), initial_box(problem)).plain
    session = HighsSession()
    session.load(program)
    return program, flows, session.solve(Clock())


def exact_ranges(program, flows, cutoff):
    rows = [
        LinearConstraint(program.matrix, program.row_lower, program.row_upper),
        LinearConstraint(program.cost, ub=cutoff - program.offset),
    ]

    def least(cost):
        found = milp(cost, constraints=rows, bounds=Bounds(program.lower, program.upper))
        return found.fun if found.success else np.nan

    return np.array([[least(flow), -least(-flow)] for flow in flows.matrix.toarray()]).T + flows.constant


@pytest.mark.slow
def test_on_a_triangle_they_follow_from_what_the_dear_plant_may_run():
    """For 600 more, gas may take over 20 of the 90 MW. Two thirds of each plant's power go the direct way."""
    n = empty("abc")
    n.add("Line", ["ab", "bc", "ac"], bus0=list("aba"), bus1=list("bcc"), x=1, s_nom=500)
    n.add("Generator", ["coal", "gas"], bus=["a", "b"], carrier=["coal", "gas"], p_nom=200, marginal_cost=[20, 50])
    n.add("Load", "town", bus="c", p_set=90)
    n.buses["co2_intensity_max"] = 0.9
    program, flows, solution = plain(problem_of(n))
    ends = flow_ranges(program, flows, solution.duals, 90 * 20 + 600, Clock()).T
    spare = (ends[-3:] - [[50 / 3, 30], [30, 110 / 3], [160 / 3, 60]]) * [-1, 1]
    assert ((spare >= 0) & (spare < 4)).all()


@pytest.mark.slow
def test_on_a_meshed_grid_they_get_most_of_what_an_lp_for_each_end_would():
    n = cp.read("ieee39")
    n.set_snapshots(n.snapshots[6:7])
    program, flows, solution = plain(problem_of(n))
    cutoff = 1.03 * solution.objective
    found, exact = flow_ranges(program, flows, solution.duals, cutoff, Clock()), exact_ranges(program, flows, cutoff)
    assert (found[0] <= exact[0] + 1e-6).all()
    assert (found[1] >= exact[1] - 1e-6).all()
    first, ours, best = (
        np.ptp(ends, axis=0).sum() for ends in (flows.over(program.lower, program.upper), found, exact)
    )
    assert first - ours > 0.8 * (first - best)


@pytest.mark.parametrize("seed", range(100, 102))
@pytest.mark.slow
def test_they_hold_on_any_network_and_for_any_duals(seed):
    program, flows, solution = plain(next(known_plans(seed, "plain", 4)).problem)
    cutoff, rng = solution.objective + 0.02 * abs(solution.objective), np.random.default_rng(seed)
    low, high = exact_ranges(program, flows, cutoff)
    assert np.isfinite(low).any()
    for noise in (0.0, 0.01, 1.0):
        found = flow_ranges(program, flows, solution.duals * rng.normal(1, noise, program.rows), cutoff, Clock())
        assert not ((found[0] > low + 1e-5) | (found[1] < high - 1e-5)).any()
