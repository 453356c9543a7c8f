"""What PyPSA's users pass, and expect to find in the network afterwards."""

import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from grids import at, empty, one_bus

import carbonplan as cp
from carbonplan.cli import main


def ring(hours=1):
    n = empty("abcd", hours)
    n.add("Line", ["ab", "bc", "cd", "da"], bus0=list("abcd"), bus1=list("bcda"), x=[1, 2, 3, 4], s_nom=70)
    n.add("Load", ["b", "d"], bus=["b", "d"], p_set=[60.0, 40.0])
    n.add("Generator", ["coal", "gas"], bus=["a", "c"], carrier=["coal", "gas"], p_nom=150, marginal_cost=[10, 30])
    return n


def night_and_day():
    """Coal fills a battery in the first hour. In the others only the battery, wind at 40 and gas are there."""
    n = one_bus(hours=3, load=[0, 50, 50])
    n.generators_t.p_max_pu["coal"] = [1.0, 0, 0]
    n.generators_t.marginal_cost["coal"] = [-1.0, 0, 0]
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=100, marginal_cost=40)
    n.add("StorageUnit", "battery", bus="a", p_nom=100, max_hours=1)
    n.buses_t["co2_intensity_max"] = pd.DataFrame({"a": [np.nan, 0.5, 0.2]}, n.snapshots)
    return n


@pytest.mark.slow
def test_a_rolling_horizon_carries_storage_and_its_carbon_on():
    n = night_and_day()
    costs = [cp.optimize(n, snapshots=n.snapshots[[hour]], bound_time=0).objective for hour in range(3)]
    assert costs == pytest.approx([-100, 25 * 40, 40 * 40], rel=1e-5)
    np.testing.assert_allclose(n.storage_units_t.state_of_charge["battery"], [100, 75, 65], atol=1e-3)
    np.testing.assert_allclose([n.buses_t["co2_intensity"]["a"], at(cp.trace(n), "a")], [[1, 0.5, 0.2]] * 2, atol=1e-5)
    assert n.storage_units.at["battery", "state_of_charge_initial"] == 0


@pytest.mark.slow
def test_snapshots_on_the_command_line(tmp_path, capsys):
    night_and_day().export_to_netcdf(tmp_path / "case.nc")
    solve = ["solve", str(tmp_path / "case.nc"), "--bound-time", "0", "--snapshots"]
    assert main([*solve, "2030-03-01 01:00..", "-o", str(tmp_path / "out")]) == 0
    np.testing.assert_allclose(cp.read(tmp_path / "out").generators_t.p["wind"], [np.nan, 50, 50], atol=1e-4)
    assert main([*solve, "2031..2032"]) == 2
    assert "they run from 2030-03-01" in capsys.readouterr().err


@pytest.mark.parametrize("outages", [["ab"], True])
@pytest.mark.slow
def test_outages_give_pypsas_security_constrained_optimum(outages):
    reference = ring()
    reference.optimize.optimize_security_constrained(branch_outages=None if outages is True else outages)
    assert 1000 < cp.optimize(ring(), branch_outages=outages).objective == pytest.approx(reference.objective)


@pytest.mark.slow
def test_an_outage_that_splits_the_grid_is_named():
    n = ring()
    n.add("Bus", "e", v_nom=100)
    n.add("Line", "spur", bus0="a", bus1="e", x=1, s_nom=10)
    with pytest.raises(cp.InputError, match="Line 'spur' would split"):
        cp.optimize(n, branch_outages=["spur"])
    with pytest.raises(cp.InputError, match="did you mean 'spur'"):
        cp.optimize(n, branch_outages=["spurr"])
    assert "'spur' would split" in cp.optimize(n, branch_outages=True).notes[0]


@pytest.mark.slow
def test_pypsas_model_options_pass_through(three_bus):
    options = {"cycle_basis_method": "paton", "meshed_thresholds": [1], "model_kwargs": {}, "assign_all_duals": True}
    three_bus.generators.loc["gas plant", "p_nom"] = 400
    assert cp.optimize(three_bus, log_to_console=False, **options).objective == pytest.approx(10_500, rel=1e-5)
    assert not three_bus.generators_t.mu_upper.empty
    with pytest.raises(cp.InputError, match="did you mean 'snapshots'"):
        cp.optimize(three_bus, snapshot=three_bus.snapshots)


@pytest.mark.slow
def test_the_model_left_on_the_network_is_the_one_solved_and_solves_again():
    n = ring(hours=2)
    n.generators_t.marginal_cost["coal"] = [10.0, 25.0]
    n.loads["shift_max_pu"], n.loads["shift_cost"], n.generators["constant_cost"] = 0.5, 1.0, 7.0
    n.add("Transformer", "shifter", bus0="b", bus1="d", x=0.1, s_nom=100, phase_shift=0.5)
    cost = cp.optimize(n, carbon_price=3).objective
    angles, lines = n.buses_t.v_ang, n.lines
    across = angles[lines["bus0"]].to_numpy() - angles[lines["bus1"]].to_numpy()
    np.testing.assert_allclose(across / (lines["x"].to_numpy() / 100**2), n.lines_t.p0, atol=1e-5)
    np.testing.assert_allclose(n.buses_t.p.sum(axis=1), 0, atol=1e-6)
    assert n.optimize.solve_model() == ("ok", "optimal")
    assert n.objective == pytest.approx(cost)


@pytest.mark.slow
def test_linopys_scaling_changes_nothing():
    def scale(n, _):
        n.model.objective.scaling, n.model["Generator-p"].scaling = 1e-3, 50.0
        n.model.constraints["Bus-nodal_balance"].scaling = 0.1

    n = one_bus(cap=0.7)
    assert cp.optimize(n, carbon_price=10, extra_functionality=scale).objective == n.objective == pytest.approx(4200)
    assert n.generators_t.p.iloc[0].tolist() == pytest.approx([50, 50], abs=1e-3)


@pytest.mark.slow
def test_runs_in_threads_do_not_disturb_each_other():
    with ThreadPoolExecutor(3) as threads:
        costs = list(threads.map(lambda n: cp.optimize(n, workers=1).objective, [ring() for _ in range(3)]))
    assert costs == pytest.approx([1000] * 3)


@pytest.mark.parametrize(
    ("method", "solver", "options"),
    [
        ("auto", "highs", {"presolve": "off", "random_seed": "3"}),
        ("auto", "gurobi", {"Threads": "1"}),
        ("global", "scip", {"limits/nodes": 1000}),
        ("exact", None, {"max_iter": "500", "tol": "1e-8"}),
    ],
)
@pytest.mark.slow
def test_solver_options_are_taken_and_unknown_ones_refused(method, solver, options):
    assert cp.optimize(one_bus(cap=0.7), method, solver, solver_options=options).objective == pytest.approx(
        3500, rel=1e-5
    )
    with pytest.raises(cp.InputError, match="unknown option 'no_such_thing'"):
        cp.optimize(one_bus(), method, solver, solver_options={"no_such_thing": 1})


@pytest.mark.slow
def test_a_solver_option_has_its_effect(three_bus, caplog):
    with caplog.at_level(logging.INFO, "carbonplan"):
        assert "Maximum_Iterations" in cp.optimize(three_bus, "exact", solver_options={"max_iter": 1}).notes[0]
    with pytest.raises(cp.InputError, match="does not take 'sideways'"):
        cp.optimize(three_bus, solver_options={"presolve": "sideways"})
