"""Clean shares, caps on loads and links, means over spans, zones and shifting groups, against hand calculations."""

import numpy as np
import pandas as pd
import pytest
from grids import assert_same_tables, empty, one_bus, tables_of

import carbonplan as cp


def solved(n, **options):
    result = cp.optimize(n, **{"bound_time": 1, "workers": 1} | options)
    assert result.has_plan, result.message
    assert not cp.trace(n).breaches["hard"].any()
    return result


def score(n, load):
    demand = n.loads_t.p[load].to_numpy() * n.snapshot_weightings["generators"].to_numpy()
    return float(demand @ cp.trace(n).clean_share().sel(load=load).fillna(0).to_numpy() / demand.sum())


def with_wind(hours=1, price=60, **more):
    """Each MW moved from coal to wind costs 40."""
    n = one_bus(hours)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=300, marginal_cost=price, **more)
    return n


def with_electrolyser(hours=1, demand=35.0):
    """70 % efficient, so that 35 MW of hydrogen take 50 MW. Hydrogen may also be bought for 200."""
    n = with_wind(hours)
    n.add("Bus", "H2", carrier="H2")
    n.add("Link", "split", bus0="a", bus1="H2", efficiency=0.7, p_nom=100)
    n.add("Generator", "ship", bus="H2", carrier="wind", p_nom=100, marginal_cost=200)
    n.add("Load", "steel", bus="H2", p_set=demand)
    return n


def two_data_centres(prices, **shifting):
    """Each takes 100 MW from a plant of its own, and may shift half of that."""
    n, sites = empty("ab", 2), ["a", "b"]
    n.add("Generator", sites, bus=sites, carrier="gas", p_nom=300, marginal_cost=pd.DataFrame(prices, n.snapshots))
    n.add("Load", sites, bus=sites, p_set=100, shift_max_pu=0.5, shift_group="cloud", **shifting)
    return n


def two_countries():
    """France has coal at 20 and Germany gas at 50. Each has 100 MW of load."""
    n = empty(["DE", "FR"])
    n.buses["country"] = n.buses.index
    n.add("Line", "border", bus0="FR", bus1="DE", x=1, s_nom=500)
    n.add("Generator", ["coal", "gas"], bus=["FR", "DE"], carrier=["coal", "gas"], p_nom=300, marginal_cost=[20, 50])
    n.add("Load", ["DE", "FR"], bus=["DE", "FR"], p_set=100)
    return n


@pytest.mark.parametrize("share", [0, 0.6, 1])
@pytest.mark.slow
def test_a_clean_share_takes_as_much_wind(share):
    n = with_wind()
    n.loads["clean_share_min"] = share
    result = solved(n)
    assert result.objective == pytest.approx(2000 + 4000 * share, rel=1e-5)
    assert result.status == "optimal"
    assert score(n, "town") >= share - 1e-6


def test_a_clean_share_has_a_price_per_mwh():
    n = with_wind()
    n.loads["clean_share_min"] = 0.6
    limits = solved(n).effect.limits
    assert limits[["limit", "name", "snapshots"]].to_numpy().tolist() == [["clean_share", "town", 1]]
    assert limits["price"].item() == pytest.approx(40, rel=1e-3)
    assert n.loads_t["mu_clean_share_min"]["town"].item() == pytest.approx(4000, rel=1e-3)


@pytest.mark.parametrize(("span", "cost"), [("year", 4000 + 100 * 10), ("snapshot", 4000 + 50 * 10 + 50 * 40)])
@pytest.mark.slow
def test_a_yearly_score_is_met_in_the_cheap_hours(span, cost):
    n = with_wind(2, pd.Series([30.0, 60.0], one_bus(2).snapshots))
    n.loads[["clean_share_min", "clean_averaging"]] = [0.5, span]
    assert solved(n).objective == pytest.approx(cost, rel=1e-5)


def test_a_clean_share_holds_beside_a_cap():
    """20 MW of wind for the share, then 50 of gas for the cap: a tonne costs 70 by wind and 50 by gas."""
    n = with_wind(price=90)
    n.loads["clean_share_min"], n.buses["co2_intensity_max"] = 0.2, 0.5
    result = solved(n)
    assert result.objective == pytest.approx(20 * 90 + 50 * 50 + 30 * 20, rel=1e-5)
    assert {*result.effect.limits["limit"]} == {"cap", "clean_share"}


@pytest.mark.slow
def test_a_battery_gives_back_the_share_that_it_took():
    n = with_wind(2, 30, p_max_pu=[1.0, 0.0])
    n.add("StorageUnit", "battery", bus="a", p_nom=200, efficiency_store=0.8)
    n.loads["clean_share_min"] = 1.0
    assert solved(n).objective == pytest.approx(30 * (100 + 100 / 0.8), rel=1e-5)


@pytest.mark.parametrize("as_link", [False, True])
@pytest.mark.slow
def test_a_carrier_can_be_left_out_of_what_is_clean(as_link):
    n = with_wind()
    n.add("Carrier", "nuclear")
    if as_link:
        n.add("Bus", "uranium", carrier="uranium")
        n.add("Generator", "mine", bus="uranium", carrier="wind", p_nom=900, marginal_cost=10)
        n.add("Link", "reactor", bus0="uranium", bus1="a", carrier="nuclear", efficiency=1 / 3, p_nom=900)
    else:
        n.add("Generator", "reactor", bus="a", carrier="nuclear", p_nom=300, marginal_cost=30)
    n.loads["clean_share_min"] = 0.5
    assert solved(n).objective == pytest.approx(50 * 20 + 50 * 30, rel=1e-5)
    n.carriers.loc["nuclear", "clean"] = False
    assert score(n, "town") == pytest.approx(0, abs=1e-6)
    assert solved(n).objective == pytest.approx(50 * 20 + 50 * 60, rel=1e-5)


def test_a_mark_on_a_converters_carrier_launders_nothing():
    n = with_electrolyser()
    n.add("Carrier", "electrolysis", clean=True)
    n.links["carrier"] = "electrolysis"
    solved(n)
    assert score(n, "steel") == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_plant_behind_a_fuel_bus_is_not_clean():
    n = with_wind()
    n.add("Bus", ["gas", "co2 atmosphere"], carrier=["gas", "co2"])
    n.add("Store", "air", bus="co2 atmosphere", e_nom=1e6)
    n.add("Generator", "well", bus="gas", carrier="wind", p_nom=900, marginal_cost=5)
    n.add("Link", "turbine", bus0="gas", bus1="a", bus2="co2 atmosphere", efficiency=0.5, efficiency2=0.2, p_nom=900)
    n.loads["clean_share_min"] = 0.3
    assert solved(n).objective == pytest.approx(70 * 10 + 30 * 60, rel=1e-5)


@pytest.mark.slow
def test_a_links_clean_share_is_of_what_it_takes():
    n = with_electrolyser()
    n.links["clean_share_min"] = 0.4
    assert solved(n).objective == pytest.approx(150 * (0.4 * 60 + 0.6 * 20), rel=1e-5)


@pytest.mark.parametrize("cap", [0.5, "500 g/kWh", "138.8888889 g/MJ"])
def test_a_cap_on_a_load_is_one_on_its_bus_while_it_runs(cap):
    n = with_wind(2)
    n.add("Load", "works", bus="a", p_set=[20.0, 0.0], co2_intensity_max=cap)
    assert solved(n).objective == pytest.approx(120 * 40 + 100 * 20, rel=1e-5)
    assert n.loads_t["mu_co2_intensity_max"]["works"].tolist() == pytest.approx([120 * 40, 0], rel=1e-3)


@pytest.mark.parametrize(("cap", "bus"), [(1.0, 0.7), ("28.2 g/MJ", 0.10152 * 0.7), ("4 kg/kg", 0.12 * 0.7)])
def test_a_cap_on_a_link_is_per_mwh_of_its_output(cap, bus):
    n = with_electrolyser()
    n.generators.loc["ship", "marginal_cost"] = 1000
    n.links["co2_intensity_max"] = cap
    assert solved(n).objective == pytest.approx(150 * (20 * bus + 60 * (1 - bus)), rel=1e-5)


@pytest.mark.parametrize("span", ["snapshot", "month"])
def test_an_electrolyser_that_is_off_is_under_no_limit(span):
    """Cleaning the whole bus would cost 40 x 150, and the ship's hydrogen only 200 x 3.5."""
    n = with_electrolyser(demand=3.5)
    n.links[["co2_intensity_max", "co2_averaging"]] = [0.0, span]
    assert solved(n).objective == pytest.approx(2000 + 700, rel=1e-5)


def test_a_cap_on_a_cable_holds_only_in_the_direction_that_it_runs():
    n = two_countries()
    n.remove("Line", "border")
    n.add("Link", "cable", bus0="FR", bus1="DE", p_nom=500, p_min_pu=-1, co2_intensity_max=0.5)
    assert solved(n).objective == pytest.approx(100 * 20 + 100 * 50, rel=1e-5)


@pytest.mark.parametrize("owner", ["buses", "loads"])
@pytest.mark.parametrize(("span", "extra"), [("snapshot", 10500), ("day", 9000), ("month", 8000), ("year", 6000)])
def test_a_mean_holds_over_each_span(owner, span, extra):
    """Wind costs 10, 20, 30, 40, 50 and 60 more than coal, and must give half of each span."""
    n = empty("a")
    days = ["01-30 00:00", "01-30 12:00", "01-31 00:00", "01-31 12:00", "02-01 00:00", "02-01 12:00"]
    n.set_snapshots(pd.to_datetime([f"2030-{day}" for day in days]))
    n.snapshot_weightings.loc[:, :] = 12
    n.add("Generator", "coal", bus="a", carrier="coal", p_nom=300, marginal_cost=20)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=300, marginal_cost=[30.0, 40, 50, 60, 70, 80])
    n.add("Load", "town", bus="a", p_set=100)
    getattr(n, owner)[["co2_intensity_max", "co2_averaging"]] = [0.5, span]
    assert solved(n).objective == pytest.approx(12 * (12000 + extra), rel=1e-5)


def test_a_soft_mean_is_exceeded_where_that_is_cheaper():
    n = one_bus(2)
    n.loads[["co2_intensity_max", "co2_averaging", "co2_intensity_penalty"]] = [0.7, "day", 10.0]
    result = solved(n)
    assert result.objective == pytest.approx(4000 + 10 * 60, rel=1e-5)
    breach = result.breaches.iloc[0]
    assert (breach["component"], breach["snapshot"], breach["hard"]) == ("Load", "from 2030-03-01 00:00:00", False)
    assert breach[["allowed", "traced", "excess_tonnes"]].tolist() == pytest.approx([0.7, 1.0, 60])


@pytest.mark.parametrize(
    ("kind", "tonnes", "imported", "price"), [("consumption", 70, 50, 50), ("imports", 30, 30, 30)]
)
def test_a_zone_has_a_budget(kind, tonnes, imported, price):
    n = two_countries()
    n.add("GlobalConstraint", "DE", type=f"co2_{kind}", zone="country=DE", sense="<=", constant=tonnes)
    result = solved(n)
    assert result.objective == pytest.approx(7000 - 30 * imported, rel=1e-5)
    assert result.notes == ()
    assert n.global_constraints.loc["DE", "mu"] == pytest.approx(-price, rel=1e-3)
    assert result.effect.limits[["limit", "price"]].to_numpy().tolist() == [[kind, pytest.approx(price, rel=1e-3)]]
    assert result.flow.ledger("country").loc["DE", "loads" if kind == "consumption" else "imported"] == pytest.approx(
        tonnes, rel=1e-5
    )


@pytest.mark.parametrize(("price", "cost"), [(10, 4000 + 1000), (45, 7000)])
def test_a_border_price_falls_on_imported_tonnes(price, cost):
    n = two_countries()
    n.add("GlobalConstraint", "border", type="co2_imports", zone="country=DE", constant=0, penalty=price)
    assert solved(n).objective == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize(
    ("given", "cost"),
    [
        ({"constant": 300, "investment_period": 2040}, 4000 + 0.5 * 6100),
        ({"constant": 5 * 100 + 10 * 30}, 4000 + 0.5 * 6100),
        ({"constant": 0, "penalty": 10}, 1.5 * 5000),
    ],
)
@pytest.mark.slow
def test_a_zones_tonnes_count_for_every_year_of_a_period(given, cost):
    """A tonne a year costs 15 to avoid in 2040 and counts ten times. In 2030 it costs 30 and counts five times."""
    n = two_countries()
    n.set_investment_periods([2030, 2040])
    n.investment_period_weightings[["objective", "years"]] = [[1.0, 5], [0.5, 10]]
    n.add("GlobalConstraint", "DE", type="co2_imports", zone="country=DE", **given)
    assert solved(n, multi_investment_periods=True).objective == pytest.approx(cost, rel=1e-5)


@pytest.mark.slow
def test_each_scenario_meets_its_own_limits():
    n = two_countries()
    n.add("Generator", "wind", bus="FR", carrier="wind", p_nom=300, marginal_cost=60)
    n.add("GlobalConstraint", "DE", type="co2_imports", zone="country=DE", constant=0)
    n.loads.loc["FR", "clean_share_min"] = 0.25
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.loads.loc[("high", "FR"), "clean_share_min"] = 0.75
    assert solved(n).objective == pytest.approx(7000 + 40 * 50, rel=1e-5)


def test_each_zone_has_an_hourly_factor():
    n = two_countries()
    n.lines["s_nom"] = 50
    n.add("Bus", "Bavaria", country="DE", v_nom=100)
    n.add("Generator", "wind", bus="Bavaria", carrier="wind", p_nom=300)
    n.add("Load", "Bavaria", bus="Bavaria", p_set=300)
    factors = solved(n).flow.intensity_by("country")
    assert factors.dims == ("snapshot", "country")
    assert factors.sel(country=["DE", "FR"]).to_numpy().ravel() == pytest.approx([70 / 400, 1.0])


@pytest.mark.parametrize(("span", "cost"), [("snapshot", 150 * 20 + 50 * 50 + 150 * 10 + 50 * 20), ("day", 7500 + 500)])
def test_a_group_moves_its_work_between_sites(span, cost):
    n = two_data_centres({"a": [20.0, 20], "b": [50.0, 10]}, shift_span=span)
    assert solved(n).objective == pytest.approx(cost)
    assert n.loads_t.p.sum().sum() == pytest.approx(400)


def test_within_a_day_a_group_also_moves_its_work_in_time():
    n = two_data_centres({"a": [40.0, 20], "b": [50.0, 10]})
    assert solved(n).objective == pytest.approx(50 * 90 + 150 * 30)


def test_a_share_that_is_out_of_reach_is_named():
    n = with_wind(p_max_pu=0.1)
    n.loads["clean_share_min"] = 0.5
    result = cp.optimize(n, bound_time=1, workers=1)
    assert result.status == "infeasible"
    assert "clean share of Load 'town'" in result.message
    assert result.breaches.iloc[0][["allowed", "traced"]].tolist() == pytest.approx([0.5, 0.3], abs=1e-4)


@pytest.mark.slow
def test_parts_of_a_horizon_carry_the_clean_share_of_their_storage():
    n = with_wind(2)
    n.add("Carrier", "nuclear", clean=False)
    n.add("Generator", "reactor", bus="a", carrier="nuclear", p_nom=300, marginal_cost=1, p_max_pu=[1.0, 0.0])
    n.add("StorageUnit", "battery", bus="a", p_nom=100, state_of_charge_set=[100.0, np.nan])
    n.loads_t["clean_share_min"] = pd.DataFrame({"town": [np.nan, 0.5]}, n.snapshots)
    solved(n, snapshots=n.snapshots[:1])
    assert solved(n, snapshots=n.snapshots[1:]).objective == pytest.approx(50 * 60, rel=1e-5)


def meshed(rule):
    n = empty("abcd", 2)
    n.buses["country"] = ["X", "X", "Y", "Y"]
    n.add("Line", list("12345"), bus0=list("abcda"), bus1=list("bcdac"), x=[1, 2, 1, 3, 2], s_nom=120)
    plants = ["coal", "gas", "wind"]
    n.add("Generator", plants, bus=list("abd"), carrier=plants, p_nom=300, marginal_cost=[20, 50, 70])
    n.add("Load", list("bcd"), bus=list("bcd"), p_set=np.array([[50.0, 90, 30], [70, 60, 45]]))
    if rule == "clean share":
        n.loads.loc["c", "clean_share_min"] = 0.3
    elif rule == "mean":
        n.loads.loc["c", ["co2_intensity_max", "co2_averaging"]] = [0.55, "day"]
    elif rule == "link":
        n.add("Bus", "H2", carrier="H2", country="Y")
        n.add("Link", "split", bus0="c", bus1="H2", efficiency=0.7, p_nom=40, co2_intensity_max=0.8)
        n.add("Store", "tank", bus="H2", e_nom=100, e_cyclic=True)
        n.add("Load", "steel", bus="H2", p_set=10)
    elif rule == "group":
        n.loads.loc[["b", "c"], ["shift_max_pu", "shift_group"]] = [0.3, "cloud"]
        n.loads.loc["c", "co2_intensity_max"] = 0.6
    else:
        n.add("GlobalConstraint", "Y", type=f"co2_{rule}", zone="country=Y", constant=120)
    return n


RULES = ["clean share", "mean", "link", "group", "consumption", "imports"]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_each_rule_agrees_with_a_global_solver(rule):
    pytest.importorskip("pyscipopt")
    best = solved(meshed(rule), method="global", time_limit=60)
    result = solved(meshed(rule))
    assert best.status == "optimal"
    assert result.objective == pytest.approx(best.objective, rel=2e-4)
    assert result.uncapped_objective * 1.01 < result.lower_bound <= best.objective * (1 + 1e-6)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("options", [{"method": "binary"}, {"method": "exact"}, {"power_flow": "ac"}], ids=str)
@pytest.mark.slow
def test_each_rule_holds_under_every_method(rule, options):
    """`exact` and AC end at local optima."""
    best = solved(meshed(rule), bound_time=0).objective
    assert 0.999 * best <= solved(meshed(rule), **options | {"bound_time": 0}).objective <= 1.1 * best


@pytest.mark.parametrize(
    ("rule", "row"),
    [
        ("clean share", "Load-clean_share-limit"),
        ("mean", "Load-cap-limit"),
        ("link", "Link-cap"),
        ("group", "Load-cap"),
        ("consumption", "GlobalConstraint-consumption-limit"),
        ("imports", "GlobalConstraint-imports-limit"),
    ],
)
@pytest.mark.slow
def test_the_linopy_model_has_each_rule_under_its_name(rule, row):
    model = cp.create_model(meshed(rule))
    assert "name" in model.constraints[f"Carbon-{row}"].dims
    model.solve("highs", log_to_console=False)
    plain = solved(meshed(rule), bound_time=0)
    assert plain.uncapped_objective * 1.001 < model.objective.value <= plain.objective * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("span", ["snapshot", "year"])
def test_a_clean_share_costs_what_the_cap_does_with_factors_of_0_and_1(span):
    by_share, by_cap = meshed("clean share"), meshed("clean share")
    by_share.loads["clean_averaging"] = span
    del by_cap.loads["clean_share_min"]
    by_cap.carriers.loc["gas", "co2_emissions"] = 1.0
    by_cap.buses.loc["c", ["co2_intensity_max", "co2_averaging"]] = [0.7, span]
    assert solved(by_share).objective == pytest.approx(solved(by_cap).objective, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "asset", "values", "message"),
    [
        ("loads", "town", {"clean_share_min": 95}, "Load 'town': clean_share_min must be between 0 and 1"),
        ("links", "split", {"clean_share_min": -0.1}, "Link 'split': clean_share_min"),
        (
            "links",
            "split",
            {"co2_intensity_max": 0.1, "co2_averaging": "monthly"},
            "Link 'split'.*did you mean 'month'",
        ),
        ("loads", "town", {"clean_share_min": 0.5, "clean_averaging": "month"}, "Load 'town'.*have no dates"),
        ("loads", "town", {"co2_intensity_max": "3 kg/kg"}, "Load 'town'.*only for a cap on hydrogen"),
        ("loads", "town", {"shift_max_pu": 0.1, "shift_group": "cloud"}, "Load 'town'.*unknown shift_group 'cloud'"),
        ("loads", "town", {"shift_max_pu": 0.1, "shift_span": "week"}, "Load 'town', shift_span: unknown span 'week'"),
        ("loads", "town", {"shift_max_pu": 0.1, "shift_span": "snapshot"}, "Load 'town'.*needs a shift_group"),
        ("global_constraints", "zone", {"zone": "country=DK"}, "'zone'.*unknown country 'DK'.*'DE'"),
        ("global_constraints", "zone", {"zone": "county=DE"}, "'zone'.*did you mean 'country'"),
        ("global_constraints", "zone", {"zone": "DE"}, "'zone'.*'country=DE'"),
        ("global_constraints", "zone", {"sense": ">="}, "'zone'.*sense"),
        ("global_constraints", "zone", {"investment_period": 2030}, "'zone'.*no investment period 2030"),
    ],
)
def test_a_limit_that_makes_no_sense_names_its_asset(table, asset, values, message):
    n = with_electrolyser()
    n.set_snapshots([0])
    n.buses["country"] = "DE"
    n.add("GlobalConstraint", "zone", type="co2_consumption", zone="country=DE", constant=1e6)
    for attribute, value in values.items():
        getattr(n, table).loc[asset, attribute] = value
    before = tables_of(n)
    with pytest.raises(cp.InputError, match=message):
        cp.optimize(n)
    assert_same_tables(before, tables_of(n))


@pytest.mark.long
def test_a_years_plan_under_a_monthly_mean_is_no_dearer_than_under_the_same_cap_in_every_snapshot():
    """The electrolyser takes little of the town's power, yet makes it dirtier in the very hours that it chooses."""
    costs = []
    for span in ("month", "snapshot"):
        n = cp.read("island_year")
        n.buses["co2_intensity_max"] = np.nan
        n.remove("Link", "hydrogen turbine")
        n.add("Load", "steelworks", bus="hydrogen", p_set=40)
        n.links[["co2_intensity_max", "co2_averaging"]] = ["28.2 g/MJ", span]
        costs.append(cp.optimize(n, bound_time=0).objective)
    assert costs[0] < costs[1]
