"""Benders' master before any cut, its solvers, and feasibility restoration."""

from dataclasses import replace

import numpy as np
import pytest
from grids import empty, one_bus

import carbonplan as cp
from carbonplan.clock import Clock
from carbonplan.search.horizon_lp import PLAIN
from carbonplan.search.horizon_slp import HorizonSlp
from carbonplan.search.restrictions import with_clean_storage
from carbonplan.search.strategy import Effort, Strategy
from carbonplan.solvers.gurobi import GurobiSession
from carbonplan.solvers.highs import HighsSession


def least(program, cost):
    session = HighsSession()
    session.load(replace(program, cost=cost, offset=0.0))
    return session.solve(Clock())


def town(load=10.0):
    n = empty("a", 12)
    n.add("Load", "load", bus="a", p_set=load)
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom_extendable=True, capital_cost=100, marginal_cost=50)
    return n


def add_cavern(n, **power):
    n.add("Bus", "hydrogen", carrier="hydrogen")
    n.add("Store", "cavern", bus="hydrogen", e_nom=1000, e_cyclic=True)
    n.add("Link", "electrolysis", bus0="a", bus1="hydrogen", efficiency=0.7, **power)
    n.add("Link", "fuel cell", bus0="hydrogen", bus1="a", efficiency=0.5, **power)


@pytest.mark.parametrize(("kind", "most"), [("battery", 4 * 5 * 0.9), ("cavern", 4 * 5 * 0.7)])
@pytest.mark.slow
def test_the_master_knows_how_far_a_tank_can_fill_in_a_window(in_windows, kind, most):
    n = town()
    if kind == "battery":
        n.add("StorageUnit", kind, bus="a", p_nom=5, max_hours=99, efficiency_store=0.9, cyclic_state_of_charge=True)
    else:
        add_cavern(n, p_nom=5)
    layout = in_windows(n).layout
    first, second, _ = np.flatnonzero(~layout.capacities)
    fall = np.zeros(layout.program.columns)
    fall[[first, second]] = 1, -1
    assert -least(layout.program, fall).objective == pytest.approx(most)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_the_linking_values_of_any_dispatch_meet_the_masters_rows(in_windows, seed):
    rng = np.random.default_rng(seed)
    n, growing = town(rng.uniform(5, 15, 12)), {"p_nom_extendable": seed % 2 == 0, "p_nom": 6, "p_nom_max": 9}
    n.snapshot_weightings["stores"] = rng.uniform(1, 3, 12)
    n.generators["p_nom_max"] = 100.0
    add_cavern(n, p_max_pu=rng.random(12), **growing)
    n.stores["standing_loss"] = 0.02 * (seed % 3)
    n.add("Load", "steel", bus="hydrogen", p_set=rng.uniform(0, 0.5, 12))
    lake = {"max_hours": 20, "inflow": rng.uniform(0, 4, 12), "state_of_charge_initial": 30, "standing_loss": 0.01}
    n.add("StorageUnit", "lake", bus="a", efficiency_dispatch=0.8, **lake | growing)
    layout = in_windows(n).layout
    for _ in range(5):  # costs on the linking variables alone drive them to their extremes
        cost = np.zeros(layout.problem.program.columns)
        cost[layout.columns] = rng.normal(size=len(layout.columns))
        x = least(layout.problem.program, cost).x
        assert layout.program.admits(x[layout.columns])


def test_restoration_builds_what_the_neediest_window_lacks_and_no_more(in_windows):
    method = in_windows(town(np.repeat([10.0, 30.0, 20.0], 4)))
    method._linking = np.array([12.0])
    x = method.exact(PLAIN, Clock()).x
    assert method.layout.problem.program.admits(x)
    assert 30 <= x[method.layout.columns].item() <= 31


@pytest.mark.slow
def test_restoration_takes_energy_from_a_neighbour_before_it_builds(in_windows):
    """12 MW of gas serve 14 MW in the second window, if the battery brings 8 MWh along."""
    n = town(np.repeat([8.0, 14.0, 8.0], 4))
    n.generators["capital_cost"] = 1e5
    n.add("StorageUnit", "battery", bus="a", p_nom=5, max_hours=10, cyclic_state_of_charge=True)
    method = in_windows(n)
    layout = method.layout
    method._linking = np.where(layout.capacities, 12.0, 20.0)
    x = method.exact(PLAIN, Clock()).x
    assert layout.problem.program.admits(x)
    assert x[layout.columns[layout.capacities]].item() == pytest.approx(12)


def test_a_single_round_gives_a_bound(in_windows):
    """Where nothing is built, the cuts say that each MW more would save without end."""
    method = in_windows(town(np.repeat([10.0, 30.0, 20.0], 4)))
    method._linking = np.array([1.0])
    method.solve(PLAIN, Clock(), Effort(1e-3, 1))
    assert 0 < method.separate(PLAIN, Clock(), 1e-3, 0) <= 30 * 100 + 240 * 50


def test_gurobi_serves_the_master_too(in_windows, monkeypatch):
    """30 MW of gas at 100 each, and 240 MWh at 50."""
    pytest.importorskip("gurobipy")
    monkeypatch.setattr("carbonplan.solvers.barrier.solve", lambda *_: pytest.fail("PIQP was called"))
    method = in_windows(town(np.repeat([10.0, 30.0, 20.0], 4)), GurobiSession)
    assert method.solve(PLAIN, Clock(), Effort(1e-5, 40)).objective == pytest.approx(15_000, rel=1e-3)
    assert method.separate(PLAIN, Clock(), 1e-5, 5) == pytest.approx(15_000, rel=1e-3)


def windy_town(in_windows, wind):
    """The method, and the cheapest dispatch without coal, for a town with so much wind in every other step."""
    n = one_bus(12, 10, cap=0.5)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=wind, p_max_pu=[1.0, 0.0] * 6)
    n.generators_t.marginal_cost["gas"] = [40.0, 50.0] * 6
    n.add("StorageUnit", "battery", bus="a", p_nom=4, cyclic_state_of_charge=True)
    method = in_windows(n)
    program = method.problem.program
    return method, method.evaluator(least(program.holding(program.cost == 20, 0.0), program.cost).x)


def test_with_clean_storage_the_steps_that_store_nothing_use_up_their_caps(in_windows):
    """In a calm step the battery gives 4 MW. The other 6 may bring 5 t: 13/3 MW of coal and 5/3 of gas."""
    method, start = windy_town(in_windows, 14)
    lp = with_clean_storage(method.problem, start)
    method.solve(lp, Clock(), Effort(1e-4, 20))
    plan = method.exact(lp, Clock())
    assert plan.feasible
    assert plan.cost == pytest.approx(6 * (13 / 3 * 20 + 5 / 3 * 50), rel=1e-2)


def test_storage_is_not_kept_clean_where_it_would_take_dirty_power(in_windows):
    method, start = windy_town(in_windows, 8)
    assert with_clean_storage(method.problem, start) is None


def test_an_hour_that_no_dispatch_can_mend_gets_the_capacity_that_it_lacks(in_windows):
    """Five sixths of the peak of 20 MW must come from gas, and the steps have ended with 15 MW of it."""
    n = one_bus(12, [10.0] * 11 + [20.0], cap=0.5)
    n.generators.loc["gas", ["p_nom_extendable", "p_nom", "capital_cost"]] = True, 0.0, 100.0
    method = in_windows(n)
    program, gas = method.problem.program, method.problem.shared
    end = method.evaluator(least(program.holding(gas, 15.0), program.cost).x)
    plan = HorizonSlp(method, Strategy().master, 50.0, mend=lambda point, _: point).run(end, (), Clock())
    assert plan.feasible
    assert plan.x[gas] == pytest.approx(50 / 3, rel=1e-2)


def test_a_step_is_restored_though_it_misses_its_caps_by_a_trace(in_windows):
    """Gas is 0.1 MW short of the five sixths that the cap asks for, and no use of the battery makes up for that."""
    n = one_bus(12, 12, cap=0.5)
    n.generators.loc["gas", "p_nom"] = 9.9
    n.add("StorageUnit", "battery", bus="a", p_nom=4, max_hours=6, cyclic_state_of_charge=True)
    method = in_windows(n)
    lp = HorizonSlp(method, Strategy().master, 50.0).linearised(method.exact(PLAIN, Clock()), 1.0, np.inf)
    point = method.exact(lp, Clock())
    assert method.problem.program.admits(point.x)
    assert point.violation.sum() == pytest.approx(12 * 0.1 * 0.6, rel=0.1)


@pytest.mark.parametrize("seed", [3, 4, 6])
@pytest.mark.slow
def test_a_smaller_step_follows_where_pins_are_dear(in_windows, seed):
    """Pins straight after the one long step end at least 1.7 % above the bound on these networks."""
    rng, n = np.random.default_rng(seed), empty("ab", 12)
    n.add("Line", "line", bus0="a", bus1="b", x=1, s_nom=500)
    n.add("Load", ["a", "b"], bus=["a", "b"], p_set=rng.uniform(40, 100, (12, 2)))
    n.add("Generator", "coal", bus="a", carrier="coal", p_nom=250, marginal_cost=20)
    wind = {"carrier": "wind", "p_nom_extendable": True, "p_max_pu": rng.uniform(0.2, 1, (12, 2))}
    n.add("Generator", ["a", "b"], bus=["a", "b"], capital_cost=[150, 400], **wind)
    n.buses["co2_intensity_max"] = [0.7, 0.3]
    bound = cp.optimize(n.copy()).lower_bound
    method = in_windows(n)
    method.solve(PLAIN, Clock(), Effort(1e-3, 20))
    clock, mending, offered = Clock().within(3600), [], []

    def mend(point, own):
        mending.append(own.remaining / clock.remaining)
        return point

    plan = HorizonSlp(method, Strategy().master, 50.0, mend, offered.append).run(
        method.exact(PLAIN, Clock()), (1.0,), clock
    )
    assert plan.feasible
    assert plan.cost == pytest.approx(bound, rel=1e-2)
    assert offered[0].feasible, "a run that ends in the smaller step would have no plan"
    assert offered[0].cost > plan.cost
    assert max(mending) < 0.5, "under a time limit, mending could leave no time for the pins"
