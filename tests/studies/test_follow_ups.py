"""What follows a plan: other cases, other choices, and an earlier plan as the start."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from buyers import ROUTES, with_site
from grids import independent_check_of

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.graph.editing import drop_limits

pytestmark = pytest.mark.slow


def town(wind=(0.5, 0.5), demand=100.0, **limit):
    """At a share of 80 % the plan builds 160 MW of wind, and costs 160 * 30 + 2 * 20 * 20 = 5,600."""
    n = pypsa.Network()
    n.set_snapshots(range(len(wind)))
    n.add("Bus", "town")
    n.add("Load", "buyer", bus="town", p_set=demand, **limit)
    n.add("Generator", "coal", bus="town", p_nom=100, marginal_cost=20, co2_factor=1.0)
    n.add("Generator", "wind", bus="town", p_nom_extendable=True, capital_cost=30, p_max_pu=list(wind), co2_factor=0.0)
    return n


def solved(n, **options):
    assert cp.optimize(n, workers=1, bound_time=0, **options).has_plan
    return n


def test_a_soft_clean_share_costs_its_penalty_for_each_mwh_short():
    result = cp.optimize(town(clean_share_min=0.8, clean_share_penalty=5.0))
    assert result.objective == pytest.approx(200 * 20 + 160 * 5)
    assert result.breaches[["hard", "traced"]].to_numpy().tolist() == [[False, 0.0]]


def test_other_weather_by_hand(tmp_path):
    plan = solved(town(clean_share_min=0.8))
    cases = {"own": plan, "calm": town((0.25, 0.5)), "dark": town((0, 0.5, 0.5), 110.0)}
    table = cp.evaluate(plan, cases, workers=1, folder=tmp_path).set_index("case")
    assert table["cost"].tolist() == pytest.approx([5600, 4800 + 80 * 20, 4800 + 160 * 20], rel=1e-5)
    assert table["buyer clean_share"].tolist() == pytest.approx([0.8, 0.6, 0.5], abs=1e-5)
    assert table["buyer clean_share miss"].tolist() == pytest.approx([0, 0.2, 0.3], abs=1e-5)
    assert table["unserved"].tolist() == pytest.approx([0, 0, 10], abs=1e-4)
    assert table["missed"].tolist() == [0, 1, 1]
    assert cp.evaluate(plan, cases, workers=1, folder=tmp_path)["seconds"].tolist() == table["seconds"].tolist()
    assert "clean_share_min" not in cases["calm"].loads


@pytest.mark.parametrize(("kind", "traced"), [("matched", 0.6), ("emissions", 80), ("zone", 80), ("cap", 0.6)])
def test_each_kind_of_limit_is_soft_in_a_bad_year(kind, traced):
    def year(wind):
        n = town(wind, **{"co2_intensity_max": 0.2} if kind == "cap" else {})
        if kind == "matched":
            n.loads[["matched_share_min", "project"]], n.generators["project"] = (0.8, "acme"), ["", "acme"]
        elif kind != "cap":
            n.buses["country"] = "X"
            own = {"type": "co2_consumption", "zone": "country=X"}
            own = own if kind == "zone" else {"carrier_attribute": "co2_emissions", "sense": "<="}
            n.add("GlobalConstraint", "co2", constant=40.0, **own)
        return n

    table = cp.evaluate(solved(year((0.5, 0.5))), [year((0.25, 0.5))], workers=1)
    assert (table.loc[0, "cost"], table.loc[0, "missed"]) == pytest.approx((6400, 1), rel=1e-5), table.loc[0, "message"]
    assert table.attrs["limits"][0]["traced"] == pytest.approx(traced, rel=1e-5)


def test_each_scenario_is_a_case_and_has_its_own_figures():
    n = town((0.5, 0.6), clean_share_min=0.8)
    n.set_scenarios({"calm": 0.25, "windy": 0.75})
    n.generators_t.p_max_pu["calm", "wind"] = [0.4, 0.4]
    result = cp.optimize(n, workers=1, bound_time=0)
    figures = result.periods.set_index("scenario")[["weight", "investment", "operation", "emissions"]]
    np.testing.assert_allclose(figures, [[0.25, 6000, 800, 40], [0.75, 6000, 0, 0]], atol=0.01)
    assert result.effect.limits["scenario"].tolist() == ["calm"]
    table = cp.evaluate(result, workers=1)
    assert dict(zip(table["case"], table["cost"], strict=True)) == pytest.approx(
        {"calm": 6800, "windy": 6000}, rel=1e-5
    )


def test_a_case_with_other_assets_is_refused_by_name():
    plan, more, moved = solved(town(clean_share_min=0.8)), town(), town()
    more.add("Generator", "sun", bus="town", p_nom=1, co2_factor=0.0)
    moved.add("Bus", "hill")
    moved.generators.loc["wind", "bus"] = "hill"
    for case, cause in ((more, "'sun' is not in the plan"), (moved, "'wind' has another bus")):
        with pytest.raises(cp.InputError, match=f"case 'other': Generator {cause}"):
            cp.evaluate(plan, {"other": case})
    with pytest.raises(cp.InputError, match="no results"):
        cp.evaluate(town())


def two_sources(**limit):
    n = town((0.9, 0.2, 0.5), **limit)
    n.generators.loc["wind", ["carrier", "capital_cost"]] = "wind", 20.0
    n.generators.loc["coal", "p_nom"] = 70.0
    sun = {"p_max_pu": [0.0, 0.7, 0.4], "capital_cost": 18, "co2_factor": 0.0}
    n.add("Generator", "sun", bus="town", carrier="solar", p_nom_extendable=True, **sun)
    return n


def test_without_limits_the_ranges_are_those_of_pypsas_mga():
    table = cp.alternatives(two_sources(), 0.2, workers=1).iloc[1:]
    n = two_sources()
    n.optimize()
    for row in table.itertuples():
        other, name = two_sources(), {"wind": "wind", "solar": "sun"}[row.choice]
        other.optimize()
        sense = "min" if row.direction == "least" else "max"
        other.optimize.optimize_mga(weights={"Generator": {"p_nom": pd.Series({name: 1})}}, sense=sense, slack=0.2)
        assert row.capacity == pytest.approx(other.generators.loc[name, "p_nom_opt"], abs=0.2), row
        assert row.objective <= 1.2 * n.objective


def test_under_a_limit_each_alternative_meets_it_within_the_premiums_slack(tmp_path):
    n = two_sources()
    n.buses["co2_intensity_max"], n.generators.loc["coal", "marginal_cost"] = 0.2, 5.0
    n.export_to_netcdf(tmp_path / "case.nc")
    flags = f"--slack 0.5 --of premium --choices solar --workers 1 --bound-time 0 -o {tmp_path / 'out'}"
    assert main(["alternatives", str(tmp_path / "case.nc"), *flags.split()]) == 0
    table, premium = pd.read_csv(tmp_path / "out/alternatives.csv"), cp.optimize(n, bound_time=0).premium
    assert table["extra_cost"].tolist() == pytest.approx([0, premium / 2, premium / 2], abs=premium / 500)
    assert table["capacity"][1] < n.generators.loc["sun", "p_nom_opt"] < table["capacity"][2]
    page = (tmp_path / "out/report.html").read_text()
    assert "every plan found adds at least" in page
    assert '<img alt="Ranges"' in page
    needed, chosen = (bars[0].get_width() for bars in cp.plot.ranges(table).axes[0].containers)
    assert (needed, needed + chosen) == pytest.approx(table["added"][1:].tolist())
    for row in table.itertuples():
        assert independent_check_of(tmp_path / "case.nc", row.network) == pytest.approx(row.objective, rel=1e-6)


def test_a_sweep_says_what_to_build_and_its_plan_is_evaluated_by_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    town(clean_share_min=0.8).export_to_netcdf("case.nc")
    town((0.25, 0.5)).export_to_netcdf("calm.nc")
    quick = ["--workers", "1", "--bound-time", "0"]
    assert main(["sweep", "case.nc", "--clean-share", "0.8,0.9", "-o", "swept", *quick]) == 0
    assert pd.read_csv("swept/sweep.csv")["added wind (MW)"].tolist() == pytest.approx([160, 180], rel=1e-4)
    assert '<img alt="What to build"' in Path("swept/report.html").read_text()
    assert main(["solve", "case.nc", "-o", "plan", *quick]) == 0
    assert main(["solve", "case.nc", "-o", "plan", "--start", "plan", *quick]) == 0
    assert "earlier plan, which here costs 5,600" in json.loads(Path("plan/summary.json").read_text())["notes"][0]
    capsys.readouterr()
    assert main(["evaluate", "plan", "case.nc", "calm.nc", "-o", "years", *quick]) == 0
    assert capsys.readouterr().out.startswith("The plan holds in 1 of 2 cases. It misses a limit in 'calm.nc'.")


@pytest.mark.parametrize("route", ROUTES)
def test_from_an_earlier_plan_an_edited_network_gets_the_premium_of_a_cold_run(route):
    options = {"workers": 1, "bound_time": 0, "strategy": ROUTES[route]}
    earlier, n = cp.optimize(with_site("share", 24), workers=1, bound_time=0), with_site("share", 24)
    n.generators.loc["own wind", "capital_cost"] *= 1.05
    n.add("Generator", "peaker", bus="north", p_nom=10, marginal_cost=200, co2_factor=0.6)
    cold, warm = cp.optimize(n.copy(), **options), cp.optimize(n, start=earlier, **options)
    assert "which here costs" in warm.notes[0]
    assert warm.premium == pytest.approx(cold.premium, rel=0.02)
    drop_limits(n)
    assert cp.optimize(n, start=earlier, **options).objective == pytest.approx(cold.uncapped_objective, rel=1e-3)


def test_a_start_that_does_not_fit_changes_nothing():
    for start, said in (
        (town(), "no results"),
        (solved(town((0.5,))), "1 time step"),
        (solved(town()), "had to be repaired"),
    ):
        result = cp.optimize(town(clean_share_min=0.8), start=start, workers=1, bound_time=0)
        assert result.objective == pytest.approx(5600, rel=1e-5)
        assert said in result.notes[0]
