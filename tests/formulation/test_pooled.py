"""The pooled relaxation keeps carbon from going where no power can take it."""

import pytest
from grids import empty

from carbonplan.clock import Clock
from carbonplan.formulation.build import formulate
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.pooled import pooled
from carbonplan.solvers.highs import HighsSession


def bound(n):
    program = pooled(formulate(Dispatch(n), "water_tank", 0.0).problem).program
    return HighsSession().loaded(program.relaxed()).solve(Clock()).bound


def test_a_bus_cannot_use_the_room_under_the_cap_of_one_that_it_imports_from():
    n = empty("ab")
    n.buses["co2_intensity_max"] = 0.5
    n.add("Load", ["a", "b"], bus=["a", "b"], p_set=[10, 50])
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=100)
    n.add("Generator", ["coal", "gas"], bus="b", carrier=["coal", "gas"], p_nom=99, marginal_cost=[20, 50])
    n.add("Link", "link", bus0="a", bus1="b", p_nom=10)
    assert bound(n) == pytest.approx(15 * 20 + 25 * 50)  # which emit the 25 t that b may have


def test_a_battery_cannot_leave_its_carbon_in_a_store_of_hydrogen():
    n = empty("a", 3)
    n.buses["co2_intensity_max"] = 0.5
    n.add("Load", "town", bus="a", p_set=[0, 0, 10])
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=100, p_max_pu=[1, 0, 0])
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=100, p_max_pu=[0, 1, 0], marginal_cost=50)
    n.add("Generator", "coal", bus="a", carrier="coal", p_nom=100, marginal_cost=20)
    n.add("StorageUnit", "battery", bus="a", p_nom=20, p_min_pu=[0, -1, -1])
    n.add("Bus", "hydrogen", carrier="hydrogen")
    n.add("Store", "cavern", bus="hydrogen", e_nom=100)
    n.add("Link", "electrolysis", bus0="a", bus1="hydrogen", p_nom=100, p_max_pu=[1, 0, 0], efficiency=0.7)
    assert bound(n) == pytest.approx(10 * (20 + 5 * 50) / 6)  # the town's 5 t are a sixth coal, and the rest gas
