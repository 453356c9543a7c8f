"""What a solver says is checked, and nothing that fails after a plan is found loses it."""

import tempfile

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import ROOT, empty, one_bus

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.search.strategy import Strategy
from carbonplan.solvers import gurobi, interior


def fail(*_, **__):
    raise MemoryError("no room")


@pytest.mark.parametrize(
    "target",
    [
        "search.search.Search.run",
        "proof.bounding.Prover.run",
        "routes.short.local_prices",
        "planning.conclusion.write_prices",
        "planning.conclusion.effect_of",
    ],
)
@pytest.mark.slow
def test_a_failure_after_the_first_plan_is_a_note(three_bus, monkeypatch, target):
    monkeypatch.setattr(f"carbonplan.{target}", fail)
    result = cp.optimize(three_bus, bound_time=0.2)
    assert 10_499 < result.objective == three_bus.objective < 15_001  # the optimum, and the first plan
    assert "MemoryError: no room" in result.notes[0]


def test_a_folder_for_checkpoints_that_cannot_be_written_costs_no_plan(three_bus, tmp_path):
    (tmp_path / "file").write_text("")
    assert cp.optimize(three_bus, folder=tmp_path / "file" / "inside", bound_time=0).has_plan


@pytest.mark.slow
def test_results_go_elsewhere_if_their_folder_breaks_during_the_solve(tmp_path, monkeypatch, capsys):
    def solve_and_block(*arguments, **options):
        (tmp_path / "out").write_text("in the way")
        return optimize(*arguments, **options)

    optimize = cp.optimize
    monkeypatch.setattr(cp, "optimize", solve_and_block, raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("carbonplan.report.plot.dispatch", fail)
    assert main(["solve", "three_bus", "-o", str(tmp_path / "out")]) == 2
    (spare,) = tmp_path.glob("carbonplan-*")
    assert f"the results are in {spare}" in capsys.readouterr().err
    assert cp.read(spare).objective == pytest.approx(10_500, rel=1e-5)


@pytest.mark.parametrize("folder", ["taken", "x" * 300, "new/" + "x" * 300])
def test_a_folder_that_cannot_be_written_is_refused_before_the_solve(folder, tmp_path, monkeypatch):
    (tmp_path / "taken" / "network.nc").mkdir(parents=True)
    monkeypatch.setattr(cp, "optimize", fail, raising=False)
    assert main(["solve", "three_bus", "-o", str(tmp_path / folder)]) == 2


@pytest.mark.parametrize("lie", ["solved", "infeasible", "dies"])
def test_an_interior_point_that_is_wrong_gives_way_to_simplex(lie, monkeypatch):
    def answer(request, *_, **__):
        if lie == "dies":
            raise cp.SolverError("the interior point solver ended early")
        return lie, np.zeros(request[0].shape[1]), np.zeros(request[0].shape[0])

    monkeypatch.setattr(interior, "ask", answer)
    n = one_bus(hours=2, cap=0.7)
    n.add("Generator", "oil", bus="a", p_nom=50, co2_factor=0.8, marginal_cost=90)
    result = cp.optimize(n, workers=1, bound_time=0, strategy=Strategy(interior_size=0))
    assert result.history["objective"].dropna().iloc[0] == pytest.approx(7000)


def test_a_huge_store_buys_its_balance_no_tolerance():
    n = one_bus(hours=2)
    n.add("Store", "stock", bus="a", e_nom=1e9, e_initial=1e9)
    dispatch = cp.planning.preparation.prepared(n, cp.routes.options.Options()).dispatch()
    x = np.zeros(dispatch.program.columns)
    x[dispatch.columns("Store", "p")], x[dispatch.columns("Store", "e")] = 100, 1e9
    assert not dispatch.program.admits(x)
    x[dispatch.columns("Store", "e")] -= [[100], [200]]
    assert dispatch.program.admits(x)


@pytest.mark.slow
def test_highs_takes_another_count_of_threads():
    for options in ({"threads": 2}, {"threads": 1}):
        result = cp.optimize(one_bus(hours=3, cap=0.7), workers=1, solver_options=options)
        assert result.objective == pytest.approx(10_500)


@pytest.mark.slow
def test_what_only_a_limit_on_carbon_bounds_is_not_unbounded():
    def sell(n, _):
        sold = n.model.add_variables(lower=0, name="sold")
        n.model.add_constraints(n.model["Load-co2_rate"].sum() + sold <= 90)
        n.model.objective = n.model.objective.expression - 60 * sold

    result = cp.optimize(one_bus(), extra_functionality=sell)
    assert result.objective == pytest.approx(5000 - 60 * 50)
    assert result.lower_bound <= result.objective

    n = one_bus(cap=0.7)  # unlimited coal for an unlimited market, diluted by 300 MW of gas
    n.generators.loc["coal", "p_nom"] = np.inf
    n.add("Generator", "market", bus="a", p_nom=np.inf, p_min_pu=-1, p_max_pu=0, marginal_cost=40)
    assert cp.optimize(n).objective == pytest.approx(300 * 70 - 500 * 40, rel=1e-5)
    n.generators.loc["gas", "p_nom"] = np.inf
    with pytest.raises(cp.InputError, match="no lower limit"):
        cp.optimize(n)


@pytest.mark.parametrize("absent", [{"active": False}, {"build_year": 2050}])
@pytest.mark.slow
def test_a_line_that_is_not_there_changes_no_outage(absent):
    def cost(planned):
        n = empty("abcde")
        n.set_snapshots(pd.MultiIndex.from_product([[2030], n.snapshots]))
        n.investment_periods = [2030]
        n.add("Line", ["ab", "bc", "cd", "da"], bus0=list("abcd"), bus1=list("bcda"), x=[1, 2, 3, 4], s_nom=70)
        n.add("Line", planned, bus0=[name[0] for name in planned], bus1=[name[1] for name in planned], x=1, **absent)
        n.add("Load", ["b", "d"], bus=["b", "d"], p_set=[60.0, 40.0])
        n.add("Generator", ["coal", "gas"], bus=["a", "c"], carrier="coal", p_nom=150, marginal_cost=[10, 30])
        return cp.optimize(n, branch_outages=True).objective

    assert cost(["bd", "ae"]) == pytest.approx(cost([])) == pytest.approx(70 * 10 + 30 * 30)


@pytest.mark.slow
def test_the_answer_is_told_even_if_no_folder_can_take_it(tmp_path, monkeypatch, capsys):
    def disk_full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("carbonplan.cli.saving.OutputFolder._write", disk_full)
    assert main(["solve", "three_bus", "--bound-time", "0", "-o", str(tmp_path / "out")]) == 2
    printed = capsys.readouterr()
    assert "10,500" in printed.out
    assert "No space left" in printed.err
    assert not list(tmp_path.glob("carbonplan-*"))


@pytest.mark.slow
def test_pypsas_new_components_api_gives_the_same_plan(tmp_path):
    with pypsa.option_context("api.new_components_api", True):
        n = cp.read("three_bus")
        assert cp.optimize(n, bound_time=0).objective == pytest.approx(10_500, rel=1e-5)
        assert cp.verify_ac(n).status
        assert cp.optimize(cp.read(ROOT / "tests/io/four_bus.m")).status == "optimal"


@pytest.mark.parametrize("way", ["solver_options", "env"])
@pytest.mark.slow
def test_a_gurobi_licence_reaches_its_environment_and_no_result(way, three_bus, monkeypatch):
    gurobipy, seen = pytest.importorskip("gurobipy"), {}

    class Env(gurobipy.Env):  # which keeps the made-up secret from Gurobi, so that it calls no server
        def __init__(self, params=None, **more):
            secrets = {name: value for name, value in (params or {}).items() if "WLS" in name.upper()}
            seen.update({name.upper(): value for name, value in secrets.items()})
            super().__init__(params={name: params[name] for name in {*(params or ())} - {*secrets}} or None, **more)

        def setParam(self, name, value):
            return None if "WLS" in name.upper() else super().setParam(name, value)

    gurobi.release_licences()
    monkeypatch.setattr(gurobipy, "Env", Env)
    result = cp.optimize(three_bus, solver_name="gurobi", bound_time=0, workers=1, **{way: {"WLSSecret": "made-up"}})
    assert (result.objective, seen) == (pytest.approx(10_500, rel=1e-5), {"WLSSECRET": "made-up"})
    assert "made-up" not in f"{result.summary()} {result.options} {three_bus.meta}"
