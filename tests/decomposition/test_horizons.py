"""A decomposed run agrees with the undecomposed one, whatever ties the horizon together."""

import numpy as np
import pandas as pd
import pytest
from grids import empty
from horizons import decomposed, zones

import carbonplan as cp
from carbonplan.clock import Clock
from carbonplan.routes import checkpoint
from carbonplan.search.horizon_lp import Plain
from carbonplan.search.horizon_slp import HorizonSlp
from carbonplan.search.strategy import Effort, Strategy


@pytest.mark.parametrize("tie", ["capacities", "storage", "budget", "sites", "co2 limit", "periods", "scenarios"])
@pytest.mark.slow
def test_it_agrees_with_the_whole(tie):
    whole = cp.optimize(zones(tie), bound_time=0)
    assert whole.route == "whole"
    # Over two periods the master ends in the local optimum that builds nothing, which is 5.9 % dearer.
    for route, within in (("rounds", 0.012), ("master", 0.06 if tie == "periods" else 0.03)):
        n = zones(tie)
        result = decomposed(n, route)
        assert result.route == route
        assert result.objective == pytest.approx(whole.objective, rel=within), route
        assert whole.uncapped_objective * 0.995 <= result.lower_bound <= whole.objective * (1 + 1e-6), route
        assert cp.trace(n).breaches.empty
        assert n.buses_t.marginal_price.notna().all().all()


@pytest.mark.parametrize("rule", ["clean share", "daily mean", "imports", "link"])
@pytest.mark.slow
def test_each_rule_holds_on_each_route(rule):
    def ruled():
        n = without_limits(zones("capacities"))
        if rule == "clean share":
            n.loads["clean_share_min"] = [np.nan, 0.85]
        elif rule == "daily mean":
            demand, wind = n.loads_t.p_set.to_numpy(), n.generators_t.p_max_pu.to_numpy()
            n.snapshots = pd.date_range("2030-03-01 18:00", periods=12, freq="h")
            n.loads_t.p_set[:], n.generators_t.p_max_pu[:] = demand, wind
            n.loads.loc["b", ["co2_intensity_max", "co2_averaging"]] = [0.15, "day"]
        elif rule == "imports":
            n.add("GlobalConstraint", "b", type="co2_imports", zone="bus=b", constant=100)
        else:
            n.add("Bus", "H2", carrier="H2")
            n.add("Link", "split", bus0="a", bus1="H2", efficiency=0.7, p_nom=60, co2_intensity_max=0.1)
            n.add("Store", "H2", bus="H2", e_nom=100, e_cyclic=True)
            n.add("Load", "H2", bus="H2", p_set=20)
        return n

    whole = cp.optimize(ruled(), bound_time=0)
    assert whole.objective > 1.02 * whole.uncapped_objective
    # With the link, the master ends at a local optimum that is 9 % dearer.
    for route, within in (("rounds", 0.02), ("master", 0.1 if rule == "link" else 0.04)):
        result = decomposed(n := ruled(), route)
        assert result.objective == pytest.approx(whole.objective, rel=within), route
        assert result.lower_bound <= whole.objective * (1 + 1e-6), route
        assert cp.trace(n).breaches.empty


def without_limits(n):
    n.buses["co2_intensity_max"] = n.loads["co2_budget"] = np.nan
    return n


@pytest.mark.parametrize("tie", ["capacities", "co2 limit", "periods", "scenarios"])
@pytest.mark.slow
def test_without_limits_the_master_closes_in_on_pypsas_optimum(tie):
    n = without_limits(zones(tie))
    n.optimize(include_objective_constant=False, log_to_console=False, multi_investment_periods=tie == "periods")
    result = decomposed(without_limits(zones(tie)), "master")
    assert result.route == "master"
    assert result.lower_bound <= n.objective * (1 + 1e-7) <= result.objective * (1 + 2e-7)
    assert result.gap < 0.005


def test_the_master_carries_a_summer_into_the_winter():
    """Sun shines in the first 12 of 24 hours. 10 MW of load then take 20 MW of panels and a store of 120 MWh."""
    n = empty("a", 24)
    n.add("Load", "load", bus="a", p_set=10)
    sunny = (np.arange(24) < 12) * 1.0
    n.add("Generator", "sun", bus="a", carrier="wind", p_nom_extendable=True, capital_cost=30, p_max_pu=sunny)
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=10, marginal_cost=50)
    n.add("Store", "cavern", bus="a", e_nom_extendable=True, e_cyclic=True, capital_cost=1)
    result = decomposed(n, "master")
    assert result.route == "master"
    assert result.lower_bound <= (20 * 30 + 120) * (1 + 1e-7)
    assert result.objective == pytest.approx(20 * 30 + 120, rel=0.01)


@pytest.mark.slow
def test_many_tanks_are_restored_without_building_for_all_their_misses_at_each():
    def islands():
        rng, n, names = np.random.default_rng(3), empty("abcdefgh", 24), list("abcdefgh")
        sunny = rng.uniform(0.3, 1, (24, 8)) * (rng.random((24, 8)) < 0.6)
        n.add("Load", names, bus=names, p_set=rng.uniform(5, 15, (24, 8)))
        n.add("Generator", names, bus=names, carrier="wind", p_nom_extendable=True, capital_cost=30, p_max_pu=sunny)
        tank = {"p_nom_extendable": True, "cyclic_state_of_charge": True, "max_hours": 12, "efficiency_store": 0.6}
        n.add("StorageUnit", names, bus=names, capital_cost=40, **tank)
        return n

    reference = islands()
    reference.optimize(include_objective_constant=False, log_to_console=False)
    result = decomposed(islands(), "master")
    assert result.lower_bound <= reference.objective * (1 + 1e-7)
    assert result.objective == pytest.approx(reference.objective, rel=0.02)


@pytest.mark.slow
def test_under_a_budget_the_first_plan_gives_each_window_the_share_that_it_needs():
    n, seen = zones("budget"), []
    n.generators.loc["wind", ["p_nom_extendable", "p_nom_min"]] = True, 120
    decomposed(n, "master", bound_time=0, progress=seen.append)
    assert next(progress for progress in seen if progress.objective is not None).lower_bound is None


@pytest.mark.slow
@pytest.mark.parametrize(("calm_steps", "builds"), [(1, False), (90, True)])
def test_the_first_plan_builds_nothing_unless_it_would_shed_much(calm_steps, builds):
    """Under 0.5 t/MWh, wind dilutes as much coal. With 48 MW of it, 4 of the 100 MW are shed."""
    n = empty("a", 90)
    n.buses["co2_intensity_max"] = 0.5
    n.add("Load", "town", bus="a", p_set=100)
    n.add("Generator", "coal", bus="a", carrier="coal", p_nom=100, marginal_cost=20)
    wind = pd.Series(np.where(np.arange(90) < calm_steps, 0.96, 1.0), n.snapshots)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=50, p_max_pu=wind)
    n.add("Generator", "more wind", bus="a", carrier="wind", p_nom_extendable=True, capital_cost=5000)
    n.add("Generator", "shedding", bus="a", p_nom=100, marginal_cost=1e5, sheds_load=True)
    strategy = Strategy(monolithic_nodes=0, rounds_columns=0, subproblem_size=1)
    first = cp.optimize(n, workers=1, bound_time=0, strategy=strategy).history["objective"].dropna().iloc[0]
    unbuilt = calm_steps * (48 * 20 + 4 * 1e5) + (90 - calm_steps) * 50 * 20
    assert first < unbuilt / 10 if builds else first == pytest.approx(unbuilt)


@pytest.mark.slow
def test_penalties_stop_rising_on_an_lp_without_a_solution(in_windows):
    n = zones("storage")
    n.generators["p_nom"] = 10.0
    lp = in_windows(n)
    costs = [lp.solve(Plain("priced", 1.0), Clock(), Effort(1e-3, 12)).objective for _ in range(3)]
    assert costs[2] == pytest.approx(costs[1], rel=1e-3)


@pytest.mark.slow
def test_storage_that_runs_keeps_its_direction_in_a_step(in_windows):
    lp, effort = in_windows(zones("storage")), Effort(1e-3, 12)
    charge, discharge = lp.problem.complements.storage_columns.T
    x = lp.solve(Plain("priced", 1.0), Clock(), effort).x
    slp, discharged = HorizonSlp(lp, Strategy.master, unit=30.0), []
    for power in (0.0, 5.0):
        x[charge], x[discharge] = power, 0.0
        discharged.append(lp.solve(slp.linearised(lp.evaluator(x), 1.0, np.inf), Clock(), effort).x[discharge].sum())
    assert discharged[0] > 1
    assert discharged[1] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_windows_raise_the_bound_above_plain_opf():
    n = zones("storage")
    n.buses["co2_intensity_max"] = 0.5
    n.add("Generator", "hydro", bus="a", carrier="wind", p_nom=200, marginal_cost=70)
    result = decomposed(n, "master")
    assert result.lower_bound - result.uncapped_objective > 0.3 * (result.objective - result.uncapped_objective) > 0


@pytest.mark.slow
def test_threads_and_processes_give_the_serial_plan():
    costs = [decomposed(zones("storage"), "master", workers=count, bound_time=0).objective for count in (1, 2)]
    assert costs[0] == costs[1]


@pytest.mark.slow
def test_a_run_that_is_killed_leaves_a_plan_that_the_same_run_picks_up(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SAVE_SECONDS", 0.0)
    steps = []

    def die_in_the_windows(progress):
        if progress.step.startswith("windows"):
            raise MemoryError

    with pytest.raises(MemoryError):
        decomposed(zones("capacities"), folder=tmp_path, progress=die_in_the_windows)
    (saved,) = tmp_path.iterdir()
    other = decomposed(zones("budget"), folder=tmp_path, bound_time=0)
    assert (other.notes, saved.exists()) == ((), True)

    result = decomposed(zones("capacities"), folder=tmp_path, bound_time=0, progress=lambda at: steps.append(at.step))
    assert "picked up" in result.notes[0]
    assert not any("whole horizon, round" in step for step in steps)
    assert result.objective == pytest.approx(decomposed(zones("capacities"), bound_time=0).objective, rel=1e-6)
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_a_large_grids_first_plan_builds_nothing_if_it_need_not():
    n, seen = zones("capacities"), []
    result = decomposed(n, "master", bound_time=0, progress=seen.append)
    n.generators["p_nom_max"] = 0.0
    first = next(progress.objective for progress in seen if progress.objective is not None)
    assert first >= cp.optimize(n, bound_time=0).objective * (1 - 1e-6) > result.objective


@pytest.mark.slow
def test_the_first_plan_comes_before_any_descent_and_before_plain_opf():
    seen = []
    cp.optimize(zones("capacities"), workers=1, bound_time=0, progress=seen.append)
    first = next(progress for progress in seen if progress.objective is not None)
    assert (first.step, first.lower_bound) == ("first plan", None)


@pytest.mark.slow
def test_the_built_in_year_is_planned_within_five_per_cent():
    n = cp.read("island_year")
    result = cp.optimize(n)
    assert result.gap < 0.05
    assert n.buses_t["co2_intensity"]["town"].max() < 0.25 + 1e-5
    capital = n.statistics.capex().sum() + n.statistics.opex().sum()
    assert capital == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.slow
def test_where_the_caps_need_nothing_built_the_master_ends_without_pins():
    """Wind pays all the same, so the steps have capacities to move."""
    steps, n = [], zones("capacity")
    n.buses["co2_intensity_max"] = [0.7, 0.5]
    whole = cp.optimize(n.copy(), bound_time=0)
    result = decomposed(n, "master", bound_time=0, progress=lambda progress: steps.append(progress.step))
    assert result.objective == pytest.approx(whole.objective, rel=5e-3)
    assert any(step.startswith("intensities free") for step in steps)
    assert not any(step.startswith("intensities pinned") for step in steps)


@pytest.mark.parametrize("rounds", [3, 4])
def test_a_plant_that_is_not_worth_building_is_not_left_as_a_seed(in_windows, rounds):
    """Over twelve hours a MW of either plant saves 600 at the most, and costs 900."""
    n = empty("a", 12)
    n.add("Load", "load", bus="a", p_set=100)
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=100, marginal_cost=50)
    n.add("Generator", ["east", "west"], bus="a", carrier="wind", p_nom_extendable=True, capital_cost=900)
    lp, plain = in_windows(n), Plain("plain OPF")
    start = lp.evaluator(np.zeros(lp.problem.program.columns))
    assert lp.solve(plain, Clock(), Effort(1e-9, rounds), start).objective > 12 * 100 * 50 + 0.5
    assert lp.exact(plain, Clock()).cost == pytest.approx(12 * 100 * 50, abs=1e-6)
