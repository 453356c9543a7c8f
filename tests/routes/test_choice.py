"""Which route a problem takes."""

import numpy as np
import pytest
from grids import empty

import carbonplan as cp
from carbonplan.search.strategy import Strategy


@pytest.mark.parametrize(("plants", "route"), [(2, "rounds"), (8, "master")])
def test_many_capacities_over_many_steps_go_to_the_master(plants, route):
    """Eight plants have about 110 columns: four times that is under the limit, and sixteen times is over it."""
    n, rng = empty("a", 12), np.random.default_rng(0)
    n.add("Load", "load", bus="a", p_set=100)
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=100, marginal_cost=50)
    wind = {"carrier": "wind", "p_nom_extendable": True, "capital_cost": 200, "p_max_pu": rng.random((12, plants))}
    n.add("Generator", [f"wind {at}" for at in range(plants)], bus="a", **wind)
    strategy = Strategy(short_steps=1, few_capacities=2, rounds_columns=1000)
    assert cp.optimize(n, strategy=strategy, workers=1).route == route
