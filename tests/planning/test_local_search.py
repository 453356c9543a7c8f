"""When a local search goes on raising its penalty, and when it gives up."""

import pytest
from grids import empty

from carbonplan.clock import Clock
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.search.local import local_search, priced_dispatch
from carbonplan.search.strategy import Start
from carbonplan.solvers.highs import HighsSession


def searched(wind, start):
    """The end of a search for 100 MW without carbon, from gas alone, and the dearest cost in any of its LPs."""
    n, costs = empty("a", 1), []
    n.buses["co2_intensity_max"] = 0.0
    n.add("Load", "load", bus="a", p_set=100)
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=100, marginal_cost=10)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=wind, marginal_cost=20)

    class Watched(HighsSession):
        def load(self, program, *more):
            costs.append(program.cost.max())
            super().load(program, *more)

    problem = formulate(Dispatch(n), "water_tank", 0.0).problem
    x = priced_dispatch(problem, 0.0, HighsSession, Clock())
    return local_search(problem, x, [start], 1.0, Watched, Clock()), max(costs)


def test_giving_up_spares_the_highest_penalties_and_ends_at_the_same_miss():
    (early, mild), (late, steep) = (searched(30, Start(400, gives_up=gives_up)) for gives_up in (True, False))
    assert not early.feasible
    assert [early.cost, late.cost] == pytest.approx([70 * 10 + 30 * 20] * 2)
    assert 1e4 * mild < steep


def test_a_search_that_may_give_up_still_raises_a_penalty_that_is_too_low():
    end, _ = searched(100, Start(1, gives_up=True))
    assert end.feasible
    assert end.cost == pytest.approx(100 * 20)
