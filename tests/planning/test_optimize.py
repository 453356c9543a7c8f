"""The promise of `optimize`, for every method and solver, and how it fails."""

import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from brute_force import Tiny
from grids import assert_same_tables, at, best_known, independent_check, one_bus, shared, tables_of

import carbonplan as cp
from carbonplan.search.strategy import Strategy

RUNS = [("auto", "highs"), ("binary", "highs"), ("exact", "highs"), ("global", "scip")]
RUNS += [("auto", "gurobi"), ("binary", "gurobi"), ("global", "gurobi")]


@pytest.mark.parametrize(("method", "solver"), RUNS)
def test_three_buses_by_hand(three_bus, method, solver):
    before = tables_of(three_bus, "Input")
    result = cp.optimize(three_bus, method, solver)
    assert result.objective == pytest.approx(10_500, rel=1e-5)
    assert result.uncapped_objective == pytest.approx(6000)
    assert 6000 < result.lower_bound <= result.objective == three_bus.objective
    np.testing.assert_allclose(three_bus.buses_t["co2_intensity"], [[0.85, 0.4, 0.55]], atol=1e-5)
    assert three_bus.statistics.opex().sum() == pytest.approx(result.objective, rel=1e-6)
    assert_same_tables(before, tables_of(three_bus, "Input"))


@pytest.mark.slow
def test_the_solvers_agree_on_the_global_optimum():
    tiny = Tiny(3, link=True)
    results = [cp.optimize(tiny.network(), "global", solver) for solver in ("scip", "gurobi")]
    assert [result.status for result in results] == ["optimal", "optimal"]
    assert results[0].lower_bound == pytest.approx(results[1].lower_bound, rel=2e-4)
    assert 0.99 < results[0].objective / tiny.cheapest_sample() <= 1 + 1e-6


@pytest.mark.slow
def test_binary_reports_how_far_its_own_dispatch_broke_the_caps(three_bus):
    result = cp.optimize(three_bus, "binary")
    assert result.before_repair["max_cap_excess"] > 0.01
    assert result.before_repair["objective"] == pytest.approx(result.lower_bound, rel=1e-4)
    assert (result.status, result.max_cap_excess) == ("feasible", pytest.approx(0, abs=1e-5))


@pytest.mark.slow
def test_strengthening_binary_raises_its_bound_but_not_past_the_optimum(three_bus):
    three_bus.set_snapshots(range(2))  # each costs 10,500 by hand
    textbook, strong = (cp.optimize(three_bus.copy(), "binary", strengthen=each) for each in (False, True))
    assert textbook.lower_bound + 100 < strong.lower_bound <= 21_000 + 1e-3
    assert strong.objective == pytest.approx(21_000, rel=1e-5)


@pytest.mark.slow
def test_without_limits_it_is_pypsas_optimum_with_its_prices():
    n = cp.read("ieee39")
    del n.buses["co2_intensity_max"]
    reference = n.copy()
    reference.optimize()
    result = cp.optimize(n)
    assert (result.status, result.objective) == ("optimal", pytest.approx(reference.objective, rel=1e-5))
    loaded = n.loads["bus"]  # behind a full line at a full plant, a price is not unique
    np.testing.assert_allclose(n.buses_t.marginal_price[loaded], reference.buses_t.marginal_price[loaded], atol=0.05)


@pytest.mark.parametrize("method", ["auto", "binary", "exact", "global"])
@pytest.mark.slow
def test_extra_functionality_holds_in_every_method(three_bus, method):
    def limit_coal(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="coal plant", snapshot=snapshots) <= 100, name="limit")

    assert cp.optimize(three_bus, method, extra_functionality=limit_coal).objective == pytest.approx(12_000)


@pytest.mark.parametrize("method", ["auto", "binary", "exact", "global"])
@pytest.mark.slow
def test_an_unreachable_cap_is_proved_and_located_and_the_network_untouched(three_bus, method):
    three_bus.buses.loc["city", "co2_intensity_max"] = 0.3
    before, result = tables_of(three_bus), cp.optimize(three_bus, method)
    assert (result.status, result.objective, result.flow) == ("infeasible", None, None)
    assert result.breaches[["name", "excess"]].to_numpy().tolist() == [["city", pytest.approx(0.1, abs=1e-4)]]
    assert "'city'" in result.message
    assert_same_tables(before, tables_of(three_bus))


def test_a_network_that_is_infeasible_without_caps_says_so():
    result = cp.optimize(one_bus(load=1000, cap=0.7))
    assert (result.status, "even without carbon limits" in result.message) == ("infeasible", True)


def test_no_time_gives_no_solution_and_never_zeros(three_bus):
    result = cp.optimize(three_bus, time_limit=0)
    assert (result.status, result.objective, three_bus.generators_t.p.empty) == ("no_solution", None, True)


@pytest.mark.slow
def test_ctrl_c_returns_the_best_plan_so_far():
    sent = []

    def interrupt_at_the_first_plan(progress):
        if progress.objective is not None and not sent:
            sent.append(progress.objective)
            os.kill(os.getpid(), signal.SIGINT)

    n = cp.read("ieee39")
    result = cp.optimize(n, bound_time=1000, progress=interrupt_at_the_first_plan)
    assert (result.status, result.interrupted) == ("feasible", True)
    assert result.objective <= sent[0]
    assert cp.trace(n).breaches.empty


def test_a_bound_above_the_plan_is_reported_and_not_clipped(three_bus, monkeypatch, false_bounds):
    monkeypatch.setattr("carbonplan.routes.short.Monolithic.prove", lambda route, *_: route.run.best.prove(11_000.0))
    result = cp.optimize(three_bus)
    assert (result.status, result.lower_bound, result.gap) == ("feasible", None, None)
    assert "above the verified cost" in result.notes[0]
    assert false_bounds.pop()


def test_a_plan_that_fails_tracing_is_never_returned(three_bus, monkeypatch):
    monkeypatch.setattr("carbonplan.search.points._CAP_SLACK", 1.0)
    assert cp.optimize(three_bus).objective == pytest.approx(15_000)  # the first plan, with coal switched off
    assert at(cp.trace(three_bus), "city") <= 0.55


def test_a_problem_too_large_for_gurobis_licence_suggests_highs():
    n = one_bus(hours=1500, cap=0.7)
    try:
        result = cp.optimize(n, solver_name="gurobi", bound_time=0)
    except cp.SolverError as error:
        assert "too large" in str(error)
        assert "--solver highs" in str(error)
    else:  # a full licence
        assert result.objective == pytest.approx(1500 * 3500)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda n: n.buses.__setitem__("co2_intensity_max", ["", "low", 0.5]),
            {},
            "Bus 'harbour': co2_intensity_max is 'low'",
        ),
        (
            lambda n: n.buses.loc.__setitem__(("citty", "co2_intensity_max"), 0.5),
            {},
            "unknown bus 'citty' .did you mean 'city'",
        ),
        (
            lambda n: n.buses_t.__setitem__("co2_intensity_max", pd.DataFrame({"mien": 0.5}, n.snapshots)),
            {},
            "did you mean 'mine'",
        ),
        (lambda n: n.loads.__setitem__("bus", ["mine", "town"]), {}, "Load 'homes', bus: unknown bus 'town'"),
        (
            lambda n: n.loads.__setitem__("shift_max_pu", [0, 1.5]),
            {},
            "Load 'homes': shift_max_pu must be between 0 and 1",
        ),
        (lambda n: n.generators.__setitem__("efficiency", [0, 1]), {}, "'coal plant' has no finite emission factor"),
        (lambda n: n.loads.__setitem__("p_set", [np.inf, 1]), {}, "Load 'smelter': p_set"),
        (lambda n: n.generators.__setitem__("p_nom", [400, np.nan]), {}, "Generator 'gas plant': p_nom"),
        (lambda n: None, {"method": "best"}, "method must be one of"),
        (lambda n: None, {"solver_name": "scip"}, "scip serves the global method only"),
        (lambda n: None, {"time_limt": 3}, "did you mean 'time_limit'"),
        (lambda n: None, {"gap": float("nan")}, "gap must be a number"),
    ],
)
def test_bad_input_names_its_cause_and_place(three_bus, change, options, message):
    change(three_bus)
    with pytest.raises(cp.InputError, match=message):
        cp.optimize(three_bus, **options)


@pytest.mark.slow
def test_results_repeat_on_threads_in_turn_and_in_processes():
    plans = []
    for workers in (None, 1, 2):
        n = Tiny(41, storage=True, link=True, expansion=True).network()
        cp.optimize(n, bound_time=0, workers=workers)
        plans.append(n.generators_t.p)
    assert plans[0].equals(plans[1])
    assert plans[0].equals(plans[2])


LATTICE = """
import networkx, pypsa
from carbonplan.formulation.dispatch import Dispatch
start, end = ([str(bus) for bus in side] for side in zip(*networkx.grid_2d_graph(6, 6).edges))
n = pypsa.Network()
n.add("Bus", sorted({*start, *end}))
n.add("Line", range(len(start)), bus0=start, bus1=end, x=1, s_nom=1)
matrix = Dispatch(n).program.matrix
print(matrix.indices.tolist(), matrix.data.tolist())
"""


@pytest.mark.slow
def test_the_model_does_not_depend_on_the_order_of_sets():
    def built(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        return subprocess.run([sys.executable, "-c", LATTICE], env=environment, capture_output=True, check=True).stdout

    assert built("1") == built("2") != b""


@pytest.mark.slow
def test_windows_reach_the_plan_of_the_whole_horizon(solved_ieee39):
    n = cp.read("ieee39")
    result = cp.optimize(n, bound_time=0, strategy=Strategy(monolithic_nodes=100, window_nodes=170))
    assert (result.route, result.objective) == ("windows", pytest.approx(solved_ieee39[1].objective, rel=0.015))

    assert n.buses_t.marginal_price.notna().all().all()


@pytest.mark.slow
def test_a_second_solve_replaces_the_first(three_bus):
    cp.optimize(three_bus, bound_time=0)
    three_bus.buses["co2_intensity_max"] = np.nan
    assert cp.optimize(three_bus).objective == pytest.approx(6000)
    assert at(cp.trace(three_bus), "city") == pytest.approx(1)
    assert "mu_co2_intensity_max" not in three_bus.buses_t


@pytest.mark.parametrize(
    ("case", "method", "within"),
    [
        ("ieee14_hour", "binary", 1e-3),
        ("ieee39_hour", "exact", 1e-2),
        ("ieee118_hour", "auto", 1e-3),
        ("ieee39_plan", "auto", 2e-3),
    ],
)
@pytest.mark.slow
def test_the_independent_checker_accepts_the_plan(case, method, within, tmp_path):
    n = cp.read(shared(f"cases/{case}.nc"))
    result = cp.optimize(n, method, bound_time=0)
    n.export_to_netcdf(tmp_path / "solved.nc")
    assert independent_check(case, tmp_path / "solved.nc") == pytest.approx(result.objective, rel=1e-8)
    assert result.objective <= best_known(case) * (1 + within)
