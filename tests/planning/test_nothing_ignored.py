"""What was asked for is enforced or refused, and input with two meanings is refused."""

import numpy as np
import pandas as pd
import pytest
from grids import empty, one_bus

import carbonplan as cp
from carbonplan.cli import main
from carbonplan.graph.spelling import meant_by


def solve(n, **options):
    return cp.optimize(n, workers=1, bound_time=0, **options)


def limit_co2(n, tonnes, **more):
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=tonnes, **more)


@pytest.mark.parametrize(
    ("component", "title", "meant"),
    [
        ("Bus", "CO2 Intensity Max", "co2_intensity_max"),
        ("Bus", "max_carbon_intensity", "co2_intensity_max"),
        ("Bus", "co2_cap", "co2_intensity_max"),
        ("Bus", "co2_intensity", "co2_intensity_max"),
        ("Bus", "clean_share_min", "load or link"),
        ("Bus", "clean_share", "load or link"),
        ("Link", "co2_budget", "bus or load"),
        ("Generator", "co2_cap", "bus or load"),
        ("Load", "cfe_target", "clean_share_min"),
        ("Load", "carbon_budget (t)", "co2_budget"),
        ("Generator", "emission_factor", "co2_factor"),
        ("Generator", "co2_emissions", "carrier"),
        ("Link", "co2_factor", "load or generator"),
        ("Store", "initial_co2", "co2_intensity_initial"),
        ("Generator", "Capex (EUR/kW)", ""),
        ("Generator", "CO2 in 2019 (t)", ""),
        ("Generator", "heat_rate", ""),
        ("Bus", "co2_price", ""),
        ("Load", "q_min", ""),
    ],
)
def test_what_a_title_is_meant_for(component, title, meant):
    assert meant in meant_by(title, component)
    assert bool(meant) == bool(meant_by(title, component))


def set_column(table, **values):
    return lambda n: [getattr(n, table).__setitem__(name, value) for name, value in values.items()]


def add(*arguments, **attributes):
    return lambda n: n.add(*arguments, **attributes)


def spaced(spacing):
    return lambda n: n.set_snapshots(pd.date_range("2030-03-01", periods=3, freq=spacing))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (set_column("loads", clean_share=0.5), "did you mean 'clean_share_min'"),
        (lambda n: n.buses_t.update(co2_cap=pd.DataFrame({"a": 0.5}, n.snapshots)), "'co2_cap' would be ignored"),
        (lambda n: setattr(n.buses, "co2_intensity_max", 0.5), "makes no column"),
        (set_column("loads", co2_budget_penalty=[50, np.nan]), "'town' has a co2_budget_penalty but no co2_budget"),
        (set_column("loads", co2_averaging="day"), "no co2_intensity_max"),
        (set_column("loads", clean_averaging="day"), "no clean_share_min"),
        (set_column("loads", shift_cost=3), "no shift_max_pu"),
        (set_column("buses", co2_intensity_max=450), "'a' is 450 t/MWh, which looks like g/kWh"),
        (set_column("carriers", co2_emissions=[340, 200, 0, 0]), "Carrier 'coal', 'gas' is 340"),
        (add("Bus", "tank", carrier="H2", co2_intensity_max=3.38), "looks like kg/kg"),
        (add("Bus", "hub", co2_budget=10), "'hub' has no load"),
        (set_column("generators", p_max_pu=80), "looks like MW"),
        (add("Generator", "VOLL a", bus="a", co2_factor=0, p_nom=9), "sheds_load"),
        (add("Generator", "backup", bus="a", carrier="load", co2_factor=0.8, p_nom=9), "sheds_load"),
        (spaced("30min"), r"0.5 h apart, but snapshot_weightings"),
        (spaced("3h"), r"3 h apart, but snapshot_weightings"),
        (add("GlobalConstraint", "g", type="primary energy"), "did you mean 'primary_energy'"),
        (add("GlobalConstraint", "g", type="", constant=5), "nothing enforces GlobalConstraint 'g'"),
        (add("GlobalConstraint", "g", carrier_attribute="nox"), "attribute of carriers 'nox'"),
        (add("GlobalConstraint", "g", type="operational_limit", carrier_attribute="COAL"), "did you mean 'coal'"),
        (add("GlobalConstraint", "g", type="tech_capacity_expansion_limit", carrier_attribute="wnd"), "'wnd'"),
        (add("GlobalConstraint", "g", type="operational_limit", carrier_attribute="wind", constant=5), "cannot hold"),
        (lambda n: limit_co2(n, 50, investment_period=2040), "no investment period 2040"),
        (add("ShuntImpedance", "s", bus="a", g=-1e-4, dc_load=True), "negative conductance"),
    ],
)
@pytest.mark.filterwarnings("ignore:Pandas doesn't allow")
def test_refused(change, words):
    n = one_bus(3)
    n.add("Load", "buyer", bus="a", p_set=0, co2_budget=1e3)
    change(n)
    with pytest.raises(cp.InputError, match=words):
        solve(n)


def test_what_resembles_those_and_is_meant():
    n = one_bus(cap="700 g/kWh")
    n.add("Bus", "hub")
    n.buses["co2_averaging"], n.buses["carbon_zone"] = "day", "north"
    n.carriers["co2_emissions"] = ["1000 g/kWh", "400 g/kWh", 0, 0]
    n.add("Generator", "shed roof", bus="a", carrier="wind", p_nom=0, sheds_load=False)
    n.add("GlobalConstraint", "g", type="operational_limit", carrier_attribute="wind", sense="<=", constant=5)
    limit_co2(n, 90)
    assert solve(n).objective == pytest.approx(3500, rel=1e-5)


def test_a_stored_plan_is_traced_as_it_was_solved(caplog):
    n = one_bus()
    n.optimize()
    n.buses["co2_intensity_max"] = 450.0
    with pytest.raises(cp.InputError, match="g/kWh"):
        cp.trace(n)
    n.meta["carbonplan"] = {"storage": "water_tank"}
    assert cp.trace(n).emissions["generation"] == pytest.approx(100)
    assert "g/kWh" in caplog.text


@pytest.mark.slow
def test_snapshots_out_of_order_are_refused_with_storage_unless_the_year_only_begins_elsewhere():
    n = one_bus(4)
    times = n.snapshots
    n.add("StorageUnit", "cells", bus="a", p_nom=10)
    n.set_snapshots(times[[2, 3, 0, 1]])
    assert solve(n).objective == pytest.approx(8000)
    n.set_snapshots(times[[1, 0, 2, 3]])
    with pytest.raises(cp.InputError, match="storage would follow that order"):
        solve(n)


@pytest.mark.parametrize(("bus", "link", "efficiency"), [("b", "x", 0.5), ("b", "OCGT 1", 0.7), ("fuel", "x", 0.9)])
@pytest.mark.slow
def test_a_fuel_bus_needs_its_carrier(bus, link, efficiency):
    n = empty(["a", bus])
    n.add("Generator", "well", bus=bus, carrier="gas", p_nom=500, marginal_cost=1)
    n.add("Link", link, bus0=bus, bus1="a", efficiency=efficiency, p_nom=500)
    n.add("Load", "town", bus="a", p_set=90)
    with pytest.raises(cp.InputError, match=f"Bus '{bus}' has the default carrier"):
        solve(n)
    for carrier, intensity in (("gas", 0.4 / efficiency), ("electricity", 0.4)):
        n.buses.loc[bus, "carrier"] = carrier
        assert solve(n).flow.intensity.sel(bus="a").item() == pytest.approx(intensity)


def test_a_factor_on_a_link_s_carrier_is_not_passed_over():
    n = empty("a")
    n.add("Carrier", ["fuel", "OCGT"], co2_emissions=[0, 0.2])
    n.add("Bus", "b", carrier="fuel")
    n.add("Generator", "well", bus="b", carrier="fuel", p_nom=500)
    n.add("Link", "turbine", bus0="b", bus1="a", carrier="OCGT", efficiency=0.5, p_nom=500)
    with pytest.raises(cp.InputError, match="'turbine' has a carrier with co2_emissions, which counts for no link"):
        solve(n)


@pytest.mark.parametrize("scenarios", [False, True])
@pytest.mark.slow
def test_the_limit_on_co2_counts_own_factors_and_imports(scenarios):
    """The import brings 10 t. Of the other 80 MW, 40 are coal at 0.9 and 40 are gas at 0.4."""
    n = one_bus()
    n.generators.loc["coal", "co2_factor"] = 0.9
    n.add("Load", "import", bus="a", p_set=-20, co2_factor=0.5)
    limit_co2(n, 62)
    if scenarios:
        n.set_scenarios({"wet": 0.5, "dry": 0.5})
    result = solve(n)
    assert (result.objective, result.emissions["generation"]) == pytest.approx((2800, 62))
    assert n.global_constraints["mu"].sum() == pytest.approx(-60)


@pytest.mark.slow
def test_the_limit_on_co2_gives_no_credit_for_exports():
    n = one_bus()
    n.add("Generator", "market", bus="a", co2_factor=0.9, p_nom=50, p_min_pu=-1, marginal_cost=60)
    limit_co2(n, 70)
    result = solve(n)
    # Each tonne saved costs 50, so a MWh of gas to sell costs 70.
    assert (result.objective, result.emissions["generation"]) == pytest.approx((3500, 70))


def with_a_turbine():
    n = empty("a")
    n.carriers.loc["gas", "co2_emissions"] = 0.0
    n.add("Bus", ["pipe", "air"], carrier=["gas", "co2"])
    n.add("Store", "air", bus="air", e_nom=1e6)
    n.add("Generator", ["well", "wind"], bus=["pipe", "a"], carrier=["gas", "wind"], p_nom=500, marginal_cost=[10, 50])
    n.add("Link", "turbine", bus0="pipe", bus1="a", bus2="air", efficiency=0.5, efficiency2=0.2, p_nom=500)
    n.add("Load", "town", bus="a", p_set=100)
    return n


@pytest.mark.slow
def test_the_limit_on_co2_counts_ports_and_that_on_the_atmosphere_misses_no_plant():
    n = with_a_turbine()
    limit_co2(n, 20)
    assert solve(n).objective == pytest.approx(3500)
    n.global_constraints["type"] = "co2_atmosphere"
    assert solve(n).objective == pytest.approx(3500)
    n.add("Generator", "coal", bus="a", carrier="coal", p_nom=100)
    with pytest.raises(cp.InputError, match="'coal': it emits past the atmosphere's store"):
        solve(n)


@pytest.mark.parametrize("on", ["loads", "buses", "zone", "system"])
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.slow
def test_a_rolling_loop_shares_one_budget(on, order):
    n = one_bus(2)
    if on in ("loads", "buses"):
        getattr(n, on)["co2_budget"] = 170.0
    else:
        limit_co2(n, 170, **({"type": "co2_consumption", "zone": "bus=a"} if on == "zone" else {}))
    before = n.global_constraints["constant"].tolist()
    costs = [solve(n, snapshots=n.snapshots[[at]]).objective for at in order]
    assert costs == pytest.approx([2000, 3500], rel=1e-4)
    assert cp.trace(n).emissions["loads"] == pytest.approx(170)
    assert (n.global_constraints["constant"].tolist(), "co2_budget" in n.loads_t) == (before, False)


@pytest.mark.slow
def test_a_budget_that_cannot_be_shared_is_refused():
    n = one_bus(3)
    solve(n)
    n.loads["co2_budget"] = 150.0
    with pytest.raises(cp.InputError, match="'town': the snapshots that are solved already exceed its co2_budget"):
        solve(n, snapshots=n.snapshots[:1])
    n.loads["co2_budget_penalty"] = 10.0
    assert solve(n, snapshots=n.snapshots[:1]).objective == pytest.approx(3000)
    n.add("GlobalConstraint", "mine", type="operational_limit", carrier_attribute="coal", sense="<=", constant=500)
    with pytest.raises(cp.InputError, match="'mine': it also counts snapshots that are solved already"):
        solve(n, snapshots=n.snapshots[:1])


@pytest.mark.slow
def test_each_period_has_its_own_budget_and_totals_count_its_years():
    n = one_bus()
    n.investment_periods = [2030, 2035]
    n.investment_period_weightings.loc[:, :] = np.array([[5.0, 5.0], [10.0, 10.0]])
    n.loads["co2_budget"] = 70.0
    result = solve(n)
    assert (result.emissions["generation"], result.effect.avoided) == pytest.approx((15 * 70, 15 * 30))
    assert result.effect.avoided * result.effect.cost_per_tonne == pytest.approx(15 * 1500)
    assert result.flow.ledger().query("name == 'town'")["energy_mwh"].item() == pytest.approx(1500)
    assert solve(n, snapshots=n.snapshots[1:]).objective == pytest.approx(10 * 3500)


@pytest.mark.slow
def test_each_bus_has_its_own_days():
    """Gas runs only at 23:00 UTC. One town has its next hour in the same day, and the other has not."""
    n = empty("ab", 2)
    n.set_snapshots(pd.date_range("2030-03-01 23:00", periods=2, freq="h"))
    n.add("Generator", ["coal a", "coal b"], bus=["a", "b"], carrier="coal", p_nom=100, marginal_cost=20)
    n.add("Generator", ["gas a", "gas b"], bus=["a", "b"], carrier="gas", p_nom=100, marginal_cost=50)
    n.generators_t["p_max_pu"] = pd.DataFrame({"gas a": [1.0, 0.0], "gas b": [1.0, 0.0]}, n.snapshots)
    n.add("Load", ["a", "b"], bus=["a", "b"], p_set=50, co2_intensity_max=0.7, co2_averaging="day")
    n.buses["utc_offset"] = [-8, 0]
    assert solve(n).breaches["name"].tolist() == ["b"]
    n.buses["utc_offset"] = [-8, 2]
    assert solve(n).objective == pytest.approx(2 * 3500, rel=1e-4)

    n.loads["co2_intensity_max"], n.loads["shift_max_pu"], n.buses["utc_offset"] = np.inf, 1.0, [-8, 0]
    n.generators.loc[["gas a", "gas b"], "marginal_cost"] = 1.0
    solve(n)
    np.testing.assert_allclose(n.loads_t.p, [[100, 50], [0, 50]], atol=1e-6)


@pytest.mark.slow
def test_tracing_takes_the_plan_s_storage_model():
    n = one_bus(2)
    n.add("StorageUnit", "cells", bus="a", p_nom=100, cyclic_state_of_charge=True)
    n.buses_t["co2_intensity_max"] = pd.DataFrame({"a": [1.0, 0.1]}, n.snapshots)
    assert solve(n, storage="load_generator").objective == pytest.approx(4000)
    assert (len(cp.trace(n).breaches), len(cp.trace(n, "water_tank").breaches)) == (0, 1)
    del n.buses_t["co2_intensity_max"]
    solve(n)
    assert cp.trace(n).tanks.sizes["tank"] == 1


@pytest.mark.slow
def test_the_outages_that_are_left_out_are_named(tmp_path, capsys):
    n = cp.read("three_bus")
    n.lines["s_nom"] = 1000.0
    n.add("Bus", "farm", v_nom=n.buses["v_nom"].iloc[0])
    n.add("Line", "spur", bus0="city", bus1="farm", x=1, s_nom=50)
    n.export_to_netcdf(tmp_path / "case.nc")
    assert "Line 'spur' would split the grid, and is not covered" in solve(n, branch_outages=True).notes[0]
    assert main(["solve", str(tmp_path / "case.nc"), "--n-1", "--bound-time", "0"]) == 0
    assert "that the grid can spare.\nThe loss of Line 'spur'" in capsys.readouterr().out
