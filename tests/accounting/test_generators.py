"""Generators that are no plants: shedding, and twins that turn a plant down."""

import json

import numpy as np
import pandas as pd
import pytest
from grids import assert_conserved, at, empty, one_bus, record, tonnes

import carbonplan as cp
from carbonplan.cli import main


def with_shedding(n, bus="a", cost=100, **more):
    n.add("Generator", f"{bus} load", bus=bus, carrier="load", p_nom=1e9, sign=1e-3, marginal_cost=cost / 1000, **more)
    return n


def coal_only(cap=0.5):
    n = empty("ab")
    n.add("Line", "spur", bus0="a", bus1="b", x=1, s_nom=500)
    n.add("Generator", "coal", bus="a", carrier="coal", p_nom=500, marginal_cost=20)
    n.add("Load", "town", bus="b", p_set=100)
    n.buses["co2_intensity_max"] = [np.nan, cap]
    return with_shedding(n, "b")


def test_shedding_lessens_each_load_in_proportion_and_leaves_the_mix_alone():
    n = with_shedding(one_bus(load=90))
    n.add("Load", "mill", bus="a", p_set=30)
    n.add("Generator", "wind", bus="a", carrier="wind")
    record(n, "Generator", "p", coal=60, wind=20, **{"a load": 40_000})
    flow = cp.trace(n)
    assert (at(flow, "a").item(), flow.unserved, flow.grid_average.item()) == pytest.approx((0.75, 40, 0.75))
    assert [tonnes(flow, "town"), tonnes(flow, "mill")] == pytest.approx([45, 15])
    assert flow.ledger().set_index("name")["unserved_mwh"].dropna().to_dict() == pytest.approx({"town": 30, "mill": 10})
    assert flow.ledger("bus")["unserved_mwh"].item() == pytest.approx(40)
    np.testing.assert_allclose(flow.clean_share(), 0.25)
    assert flow.mix().loc["a"].to_dict() == pytest.approx({"coal": 60, "wind": 20})
    assert_conserved(flow)


def test_shedding_beyond_the_loads_leaves_the_intensity_unknown_and_is_not_clean():
    n = with_shedding(coal_only(np.nan), "a")
    record(n, "Generator", "p", coal=70, **{"a load": 30_000})
    record(n, "Line", "p0", spur=100)
    record(n, "Line", "p1", spur=-100)
    flow = cp.trace(n)
    assert flow.unknown_sources == ["what is shed beyond the loads of Bus 'a'"]
    assert (flow.emissions["generation"], flow.clean_share().item()) == (70, 0)
    assert flow.intensity.isnull().all()


@pytest.mark.parametrize("method", ["auto", "binary", "exact", "global"])
@pytest.mark.slow
def test_a_load_that_only_coal_can_reach_is_shed_whole(method):
    n = with_shedding(coal_only(), "a", cost=21)  # which could dilute the coal at its source
    result = cp.optimize(n, method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(100 * 100, rel=1e-5))
    assert (result.unserved, result.emissions["generation"]) == pytest.approx((100, 0), abs=1e-3)
    assert "sheds 100 MWh" in result.message
    assert n.buses_t.marginal_price["b"].item() == pytest.approx(100)


@pytest.mark.parametrize("shift", [0.0, 0.5])
@pytest.mark.slow
def test_a_budget_counts_what_is_served(shift):
    n = with_shedding(one_bus(hours=2), cost=40)
    n.add("Generator", "contract", bus="a", p_nom=10, marginal_cost=30, sheds_load=True)
    n.loads["co2_budget"], n.loads["shift_max_pu"] = 120.0, shift
    result = cp.optimize(n)
    assert (result.objective, result.unserved) == pytest.approx((120 * 20 + 20 * 30 + 60 * 40, 80), rel=1e-5)
    assert result.lower_bound > 0.99 * result.objective


@pytest.mark.slow
def test_a_row_of_ones_own_is_a_limit_too():
    def cap(n, _):
        n.model.add_constraints(n.model["Bus-co2_intensity"].sel(name="b") <= 0.5)

    n = with_shedding(coal_only(np.nan), "a", cost=15)
    assert cp.optimize(n, extra_functionality=lambda *_: None).objective == pytest.approx(1500)  # as in PyPSA
    assert cp.optimize(n, extra_functionality=cap, bound_time=0).objective == pytest.approx(10_000, rel=1e-5)


@pytest.mark.slow
def test_the_attribute_overrules_the_carrier_and_survives_files(tmp_path):
    n = coal_only()
    n.add("Generator", "diesel", bus="b", carrier="load", p_nom=50, marginal_cost=60, sheds_load=False, co2_factor=0)
    assert cp.optimize(n).unserved == pytest.approx(0, abs=1e-3)
    n.export_to_csv_folder(tmp_path / "case")
    assert main(["solve", str(tmp_path / "case"), "-o", str(tmp_path / "out")]) == 0
    assert at(cp.trace(cp.read(tmp_path / "out")), "b").item() == pytest.approx(0.5, abs=1e-5)


@pytest.mark.slow
def test_every_output_says_what_is_shed(tmp_path, capsys):
    coal_only().export_to_netcdf(case := tmp_path / "case.nc")
    for command, source in (("solve", case), ("trace", tmp_path / "solve")):
        assert main([command, str(source), "-o", str(tmp_path / command)]) == 0
        assert json.loads((tmp_path / command / "summary.json").read_text())["unserved"] == pytest.approx(100)
        assert "Load shed" in (tmp_path / command / "report.html").read_text()
        assert "Load shed" in capsys.readouterr().out
    assert main(["sweep", str(case), "--from", "0.5", "--to", "1", "--steps", "2", "-o", str(tmp_path / "sweep")]) == 0
    assert pd.read_csv(tmp_path / "sweep/sweep.csv")["unserved"].tolist() == pytest.approx([100, 0], abs=1e-3)
    assert "1 of 2 plans shed load" in capsys.readouterr().out


@pytest.mark.slow
def test_the_ac_check_sheds_nothing_more_to_cover_the_losses():
    n = coal_only(1.0)
    n.lines["r"] = 1.0
    cp.optimize(n)
    check = cp.verify_ac(n)
    assert check.flow.unserved == 0
    assert check.redispatch["coal"].item() == pytest.approx(check.losses_mwh)


def redispatch(**twin):
    """100 MW of coal at 2 t/MWh are scheduled. Each MW turned down saves 10, and wind costs 50."""
    n = empty()
    n.add("Load", "town", bus="a", p_set=100)
    n.add("Generator", "mill", bus="a", carrier="coal", efficiency=0.5, p_nom=100, p_min_pu=1)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=100, marginal_cost=50)
    twin = {"name": "mill down", "efficiency": 0.5, "p_min_pu": -1, "p_max_pu": 0, "marginal_cost": 10} | twin
    n.add("Generator", bus="a", carrier="coal", p_nom=100, **twin)
    return n


@pytest.mark.parametrize(
    "twin",
    [{}, {"name": "down"}, {"efficiency": 1}, {"name": "down", "efficiency": 1}, {"p_max_pu": 0.2}, {"p_min_pu": -1.5}],
)
@pytest.mark.slow
def test_a_plant_that_is_turned_down_emits_its_net_output(twin):
    n = redispatch(**twin)
    n.buses["co2_intensity_max"] = 0.8
    result = cp.optimize(n)
    assert (result.status, result.objective) == ("optimal", pytest.approx(60 * (50 - 10), rel=1e-5))
    assert [tonnes(result.flow, "mill"), tonnes(result.flow, "town")] == pytest.approx([80, 80], rel=1e-5)
    assert_conserved(result.flow)


@pytest.mark.slow
def test_a_carbon_price_and_marginal_emissions_follow_the_net_output():
    n = redispatch()
    assert cp.optimize(n, carbon_price=30).objective == pytest.approx(100 * 40)
    n.generators.loc["wind", "p_nom"] = 60
    assert cp.optimize(n, carbon_price=30).objective == pytest.approx(60 * 40 + 80 * 30)
    assert cp.marginal_emissions(n).item() == pytest.approx(2)


def test_each_twin_turns_down_its_own_plant_and_an_export_stays_a_sink():
    n = redispatch()
    n.add("Generator", "old", bus="a", carrier="coal", efficiency=0.25, p_min_pu=1)
    n.add(
        "Generator", ["old down", "export"], bus="a", carrier=["coal", "AC"], efficiency=0.25, p_min_pu=-1, p_max_pu=0
    )
    record(n, "Generator", "p", mill=100, old=50, wind=40, export=-20, **{"mill down": -60, "old down": -10})
    flow = cp.trace(n)
    assert [tonnes(flow, name) for name in ("mill", "old", "export")] == pytest.approx([80, 160, 40])
    assert_conserved(flow)
