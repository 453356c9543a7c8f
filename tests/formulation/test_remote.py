"""Which nodes the limits hardly feel, and what is left of a problem without them."""

import numpy as np
import pytest
from grids import one_bus
from random_networks import known_plans, options_for

import carbonplan as cp
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.ranges import initial_box
from carbonplan.formulation.remote import remote_nodes, without
from carbonplan.search.points import Evaluator


def with_buyer(demand, hours=1):
    """Beside the town's 100 MW, on a bus of its own."""
    n = one_bus(hours)
    n.add("Bus", "b", v_nom=100)
    n.add("Line", "feeder", bus0="a", bus1="b", x=1, s_nom=500)
    n.add("Load", "buyer", bus="b", p_set=demand, co2_intensity_max=0.7, co2_averaging="year")
    return n


@pytest.mark.parametrize(("demand", "remote"), [(2.0, True), (50.0, False)])
def test_a_grid_is_remote_from_a_small_buyer(demand, remote):
    built = formulate(Dispatch(with_buyer(demand)), "water_tank", 0.0)
    x, columns = np.zeros(built.problem.program.columns), built.dispatch.columns
    x[columns("Generator", "p")[0, 0]], x[columns("Line", "s")[0, 0]] = 100 + demand, demand
    assert remote_nodes(built.problem, x)[:2].tolist() == [remote, False]


@pytest.mark.parametrize("seed", [2, *(seed for seed in (0, 4))])
@pytest.mark.slow
def test_the_other_nodes_keep_their_intensities_and_get_no_dirtier_from_the_cleanest(seed):
    known, rng = next(known_plans(seed, "rounds", 3)), np.random.default_rng(seed)
    intensity, throughput = Evaluator(known.problem).traced(known.x)
    for gone in rng.random((5, known.problem.nodes)) < 0.4:
        kept = ~gone & (throughput > 1e-3)
        same, least = (
            Evaluator(without(known.problem, gone, given)).traced(known.x)[0][kept]
            for given in (intensity, initial_box(known.problem).intensity_low)
        )
        assert same == pytest.approx(intensity[kept], abs=1e-6)
        assert (least <= intensity[kept] + 1e-6).all()


@pytest.mark.slow
def test_a_small_buyer_with_no_plant_of_its_own_has_the_grid_cleaned():
    """Half of the 102 MW must be gas, on average."""
    n = with_buyer(2.0, hours=4)
    result = cp.optimize(n, workers=1, **options_for("rounds"))
    assert (result.route, result.objective) == ("rounds", pytest.approx(4 * 102 * 35, rel=1e-4))
    assert result.lower_bound <= 4 * 102 * 35
