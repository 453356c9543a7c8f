"""What the page and the terminal say, against hand calculations."""

import base64
import re

import numpy as np
import pandas as pd
import pytest
from grids import empty, one_bus

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.report.map_data import map_data
from carbonplan.report.plan_story import _periods
from carbonplan.report.story import Section
from carbonplan.report.study_story import of_sites
from carbonplan.results.words import amount, at_least, outwards


@pytest.fixture
def told(tmp_path, capsys):
    def run(n, command="solve", *flags):
        n.export_to_netcdf(tmp_path / "case.nc")
        main([command, str(tmp_path / "case.nc"), "--workers", "1", *flags])
        return re.sub(" +", " ", capsys.readouterr().out)

    return run


def with_candidates():
    """Under 0.5 t/MWh, 40 MW of wind join the 10 that stand. Solar is too dear."""
    n = one_bus(cap=0.5)
    n.snapshot_weightings.loc[:, :] = 8760.0
    new = {"p_nom": [10, 0], "p_nom_min": [10, 0], "capital_cost": [300_000, 900_000], "p_nom_extendable": True}
    n.add("Generator", ["farm", "panels"], bus="a", carrier="wind", **new)
    return n


@pytest.mark.parametrize(
    ("value", "text"),
    [
        *[(2_789_238.42, "2.79 million"), (999_999.0, "1 million"), (10_500.0, "10,500"), (172_137.0, "172,000")],
        *[(-1.5345e10, "-15.3 billion"), (0.55, "0.55"), (100.0, "100"), (-1e-9, "0"), (0.000123, "0.000123")],
    ],
)
def test_amounts_have_three_significant_digits(value, text):
    assert amount(value) == text


def test_a_value_reached_is_rounded_so_that_it_can_be_asked_for():
    assert [outwards(0.4001, True), outwards(0.4, True), outwards(0.8999, False)] == pytest.approx([0.401, 0.4, 0.899])


def test_a_bound_is_never_rounded_up():
    assert [at_least(9375.0), at_least(-9375.0), at_least(9380.0)] == ["9,370", "-9,380", "9,380"]


def test_costs_split_by_carrier_and_add_up():
    n = with_candidates()
    n.generators.loc["coal", "marginal_cost_quadratic"] = 0.001
    result = cp.optimize(n)
    plan, plain = result.costs["plan"], result.costs["uncapped"]
    assert plan.loc["wind"].tolist() == pytest.approx([50 * 300_000, 0], rel=1e-4)
    assert plan.loc["coal"].tolist() == pytest.approx([0, 8760 * (50 * 20 + 2.5)], rel=1e-4)
    assert plain.loc["wind", "investment"] == pytest.approx(10 * 300_000, rel=1e-4)
    assert "other" not in plan.index


def test_a_penalty_is_no_carriers_cost():
    n = one_bus(cap=0.7)
    n.buses["co2_intensity_penalty"] = 10.0
    assert cp.optimize(n).costs["plan"]["operation"].to_dict() == pytest.approx({"coal": 2000, "gas": 0, "other": 300})


@pytest.mark.parametrize("over", ["periods", "scenarios"])
@pytest.mark.slow
def test_the_cost_of_an_addition_is_that_of_one_year(over):
    n = with_candidates()
    if over == "periods":
        n.investment_periods = [2030, 2040]
        n.investment_period_weightings["objective"] = [8.0, 5.0]
    else:
        n.set_scenarios({"wet": 0.3, "dry": 0.7})
    result = cp.optimize(n, bound_time=0)
    assert result.built.iloc[0][["added", "cost"]].tolist() == pytest.approx([40, 40 * 300_000], rel=1e-4)
    assert "other" not in result.costs.index


@pytest.mark.parametrize(("standing", "retires"), [(10, False), (80, True)])
@pytest.mark.slow
def test_capacity_that_a_plan_retires_is_explained(standing, retires):
    """The cap needs 50 MW of wind."""
    n = with_candidates()
    n.generators.loc["farm", ["p_nom", "p_nom_min"]] = standing, 0
    n.investment_periods = [2030, 2040]
    table = _periods(cp.optimize(n, bound_time=0)).tables[-1]
    assert table.frame["wind (MW)"].tolist() == pytest.approx([50 - standing] * 2, abs=0.01)
    assert ("retires" in table.hint) is retires


def test_a_plan_tells_what_was_asked_takes_and_buys(told):
    said = told(with_candidates())
    assert said.startswith("This plan meets every limit. The limits add 4.99 million (+26.6 %) to the cost, and no")
    assert "In all it costs 23.8 million" in said
    assert "Bus 'a': carbon intensity of at most 0.5 t/MWh, in every time step." in said
    assert "Cost a year" in said
    assert "farm wind a 40 50 0 MW 12 million" in said
    assert "panels" not in said
    assert "Bus a cap 0.5 t/MWh 125,000 1 14.2" in said


@pytest.mark.slow
def test_without_a_plan_the_limits_hours_and_values_reached_are_named(told):
    n = one_bus(hours=3, cap=0.5)
    n.generators_t.p_max_pu["gas"] = [1, 0.1, 0.2]
    said = told(n)
    assert said.startswith("No plan can meet these limits. The closest attempt misses 1 limit.")
    assert "Bus a cap 0.5 t/MWh 0.82 t/MWh 2 2030-03-01 01:00:00" in said
    assert "2030-03-01 02:00:00 1 Bus a" in said
    assert "2030-03-01 00:00:00" not in said


@pytest.mark.slow
def test_a_sweep_leads_with_its_tightest_cap_and_says_why_others_fail(told):
    said = told(one_bus(cap=0.9), "sweep", "--from", "0.1", "--to", "0.7", "--steps", "3")
    assert said.startswith("The tightest cap met is 0.4 t/MWh, at a cost of 5,000.")
    assert "0.1 t/MWh No dispatch can meet the limits." in said
    assert "0.9 t/MWh" not in said


def test_no_cost_is_drawn_for_what_is_no_plan():
    table = pd.DataFrame({"status": ["limits_broken", "no_solution", "feasible"], "objective": [1, np.nan, 5.0]})
    table = table.assign(lower_bound=[1, 3, 4], emissions=1.0, method=list("abc"), segments=np.nan, cap=[0, 1, 2])
    assert cp.plot.comparison(table).axes[0].lines[0].get_xdata().tolist() == [5]
    assert np.isnan([line.get_ydata()[0] for line in cp.plot.sweep(table[1:]).axes[0].lines]).all()


def test_the_map_knows_who_is_at_a_limit_and_how_much_flows():
    n = one_bus(hours=2)
    n.add("Bus", ["b", "c"], v_nom=100)
    n.add("Line", ["ab", "ca"], bus0=["a", "c"], bus1=["b", "a"], x=1, s_nom=500)
    n.add("Load", "b", bus="b", p_set=[127.0, 10.0], co2_intensity_max=0.7)
    n.add("Load", "c", bus="c", p_set=5, co2_intensity_max=0.9)
    data = map_data(cp.optimize(n, bound_time=0).flow)
    assert [byte // 64 for byte in base64.b64decode(data["layers"][0]["levels"])] == [0, 2, 1] * 2
    assert [byte - 127 for byte in base64.b64decode(data["flows"])] == [127, -127, 10, -127]
    assert [plant["bus"] for plant in data["plants"]] == [0]


def test_a_years_heat_map_has_months_and_the_range_of_its_data():
    n = one_bus(hours=365)
    n.set_snapshots(pd.date_range("2030-01-01", periods=365, freq="D"))
    n.generators_t.p_max_pu["coal"] = np.linspace(0.1, 0.2, 365)
    n.optimize()
    axes = cp.plot.calendar(cp.trace(n)).axes[0]
    assert axes.images[0].get_clim() == pytest.approx((0.58, 0.76))
    assert [label.get_text() for label in axes.get_xticklabels()][::11] == ["Jan", "Dec"]


@pytest.mark.slow
def test_a_failure_in_the_telling_loses_no_plan(told, tmp_path, monkeypatch):
    monkeypatch.setattr("carbonplan.report.plan_story.binding", lambda _: 1 / 0)
    assert "Every hard limit holds" in told(one_bus(cap=0.7), "solve", "-o", str(tmp_path / "out"))
    assert cp.read(tmp_path / "out").objective == pytest.approx(3500)


def test_a_grid_without_generators_has_a_map():
    n = empty("a")
    n.add("Load", ["roof", "home"], bus="a", p_set=[-5.0, 4.0], co2_factor=0.0)
    n.add("StorageUnit", "battery", bus="a", p_nom=2, marginal_cost=1)
    flow = cp.optimize(n).flow
    assert map_data(flow)["plants"] == []
    assert len(cp.plot.grid(flow).axes[0].collections[-1].get_offsets()) == 1


@pytest.mark.parametrize(
    ("too_close_to", "spread", "said"),
    [
        ("", 0.0, "Bus 'a' is proved to be the cheapest of the sites solved for it, which adds 100 to the cost."),
        ("a", 20.0, "which adds 100 to the cost. Bus 'b' is as cheap, as far as the search can tell."),
        ("a", 1.0, "Bus 'a' is the cheapest site found for it, which adds 100 to the cost."),
    ],
)
def test_a_site_whose_lead_is_within_the_spread_is_called_a_tie(too_close_to, spread, said):
    table = pd.DataFrame({"bus": ["a", "b"], "objective": [1100, 1110], "too_close_to": ["", too_close_to]})
    table = table.assign(added_cost=table["objective"] - 1000, spread=spread, status="feasible", unserved=0.0, gap=0.0)
    table = table.assign(rank=[1, 2], lower_bound=1050.0, message="")
    assert of_sites(table, Section("Question"), {"bound_time": 1}, empty("ab"), "it").headline.endswith(said)
