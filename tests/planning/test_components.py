"""Each kind of PyPSA component, traced and capped, against a calculation by hand."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from grids import assert_conserved, at, empty, one_bus, shared, tonnes

import carbonplan as cp


def solve(n, cost, **options):
    """Optimise to proved optimality, which also shows that the bound is valid and tight."""
    result = cp.optimize(n, bound_time=120, **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=2e-6))
    assert result.lower_bound <= result.objective
    flow = cp.trace(n, options.get("storage", "water_tank"))
    assert_conserved(flow)
    assert not flow.breaches["hard"].any()
    return flow


def town(cap, hours=1, load=100):
    """A capped town with wind at 100."""
    n = empty("ab", hours)
    n.add("Load", "town", bus="b", p_set=load)
    n.add("Generator", "wind", bus="b", carrier="wind", p_nom=500, marginal_cost=100)
    n.buses.loc["b", "co2_intensity_max"] = cap
    return n


def with_fuel(n, factor=0.2):
    n.add("Carrier", "methane", co2_emissions=factor)
    n.add("Bus", "fuel", carrier="methane")
    n.add("Generator", "well", bus="fuel", carrier="methane", p_nom=1000, marginal_cost=10)
    return n


def with_atmosphere(n):
    n.add("Carrier", "co2", co2_emissions=-1)
    n.add("Bus", ["co2 atmosphere", "co2 stored"], carrier=["co2", "co2 stored"])
    n.add(
        "Store",
        ["air", "cavern"],
        bus=["co2 atmosphere", "co2 stored"],
        carrier=["co2", "co2 stored"],
        e_nom=1e5,
        e_min_pu=[-1, 0],
    )
    return n


def test_a_lossy_link_with_changing_efficiency_is_billed_its_loss():
    n = town(0.5, hours=2)
    n.add("Generator", "coal", bus="a", carrier="coal", p_nom=500, marginal_cost=20)
    n.add("Link", "cable", bus0="a", bus1="b", p_nom=500, efficiency=[0.8, 0.5])
    assert tonnes(solve(n, 10_000 + 20 * (62.5 + 100)), "cable") == pytest.approx(12.5 + 50)


def test_a_two_way_link_runs_backwards():
    n = town(0.3)
    n.add("Generator", "coal", bus="a", carrier="coal", p_nom=500, marginal_cost=20)
    n.add("Link", "cable", bus0="b", bus1="a", p_nom=500, p_min_pu=-1)
    solve(n, 7000 + 600)
    assert n.links_t.p0.iloc[0, 0] == pytest.approx(-30)


@pytest.mark.parametrize("cyclic", [True, False])
@pytest.mark.parametrize("converts", [True, False])
def test_a_delayed_link_delivers_the_carbon_of_its_departure(cyclic, converts):
    n = town(0.2, hours=2)
    n.buses.loc["a", "carrier"] = "steam" if converts else "AC"
    n.add("Generator", "import", bus="a", p_nom=500, marginal_cost=20)
    n.generators_t["co2_factor"] = pd.DataFrame({"import": [0.4, 1.0]}, n.snapshots)
    n.add("Link", "pipe", bus0="a", bus1="b", p_nom=500, delay=1, cyclic_delay=cyclic)
    solve(n, 20_000 - 80 * (50 + 20 * cyclic))


@pytest.mark.parametrize("method", ["auto", "binary", "exact"])
@pytest.mark.slow
def test_a_turbine_passes_all_its_carbon_on_beyond_the_largest_factor(method):
    n = with_fuel(town(0.3))
    n.add("Link", "turbine", bus0="fuel", bus1="b", p_nom=1000, efficiency=0.5)
    flow = solve(n, 2500 + 1500, method=method)
    assert (at(flow, "b"), tonnes(flow, "town"), flow.emissions["losses"]) == pytest.approx((0.3, 30, 0), abs=1e-4)


@pytest.mark.parametrize("component", ["Link", "Process"])
@pytest.mark.slow
def test_combined_heat_and_power_shares_carbon_by_energy(component):
    n = with_fuel(town(0.1))
    n.add("Bus", "heat", carrier="heat")
    n.add("Generator", "cooling", bus="heat", p_nom=1000, p_min_pu=-1, p_max_pu=0)
    rates = (
        {"efficiency": 0.3, "efficiency2": 0.5} if component == "Link" else {"rate0": -1, "rate1": 0.3, "rate2": 0.5}
    )
    n.add(component, "chp", bus0="fuel", bus1="b", bus2="heat", p_nom=1000, **rates)
    assert at(solve(n, 6000 + 10 * 40 / 0.3), "heat") == pytest.approx(0.25)


@pytest.mark.parametrize("declared_on_fuel", [0.0, 0.2])
@pytest.mark.slow
def test_a_tonne_sent_to_the_atmosphere_is_counted_once(declared_on_fuel):
    n = with_atmosphere(with_fuel(town(0.3), declared_on_fuel))
    n.add("Link", "turbine", bus0="fuel", bus1="b", bus2="co2 atmosphere", p_nom=1000, efficiency=0.5, efficiency2=0.2)
    flow = solve(n, 4000)
    assert flow.emissions["generation"] == pytest.approx(30) == n.stores_t.e["air"].iloc[0]
    assert np.isnan(at(flow, "co2 atmosphere"))


@pytest.mark.slow
def test_capture_makes_a_negative_cap_reachable():
    n = with_atmosphere(with_fuel(town(-0.2), 0.0))
    n.generators.loc["wind", "marginal_cost"] = 5
    ports = {"bus2": "co2 atmosphere", "bus3": "co2 stored", "efficiency2": -0.25, "efficiency3": 0.25}
    n.add("Link", "beccs", bus0="fuel", bus1="b", p_nom=1000, efficiency=0.5, **ports)
    assert solve(n, 60 * 5 + 80 * 10).emissions["generation"] == pytest.approx(-20)


@pytest.mark.slow
def test_air_capture_is_a_consumer_with_negative_emissions():
    n = with_atmosphere(one_bus(cap=0.7))
    ports = {"bus1": "co2 atmosphere", "bus2": "co2 stored", "efficiency": -2, "efficiency2": 2}
    n.add("Link", "dac", bus0="a", p_nom=10, p_min_pu=1, **ports)
    flow = solve(n, 110 * 35)
    assert (tonnes(flow, "dac", "generation"), tonnes(flow, "dac", "loads")) == pytest.approx((-20, 7 - 20))


@pytest.mark.slow
def test_a_hydrogen_loop_concentrates_carbon():
    n = empty("a", 2)
    n.add("Bus", "h2", carrier="hydrogen")
    n.add("Load", "town", bus="a", p_set=[10, 10])
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=100, p_max_pu=[1, 0], marginal_cost=1)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=100, p_max_pu=[0, 1], marginal_cost=100)
    n.add("Link", ["electrolysis", "turbine"], bus0=["a", "h2"], bus1=["h2", "a"], p_nom=100, efficiency=0.5)
    n.add("Store", "cavern", bus="h2", e_nom=100)
    n.buses.loc["a", "co2_intensity_max"] = 0.8
    assert at(solve(n, 10 + 20 + 500), "h2") == pytest.approx([0.8, 0.8], abs=1e-5)


@pytest.mark.slow
def test_a_stock_of_fuel_is_emitted_as_it_is_drawn_down():
    n = with_fuel(town(0.3))
    n.remove("Generator", "well")
    n.add("Store", "stock", bus="fuel", carrier="methane", e_nom=1000, e_initial=1000)
    n.add("Link", "turbine", bus0="fuel", bus1="b", p_nom=1000, efficiency=0.5)
    assert solve(n, 2500).emissions.to_dict() == pytest.approx(
        {"generation": 30, "loads": 30, "losses": 0, "storage": 0}, abs=1e-5
    )


@pytest.mark.slow
def test_a_reservoir_with_inflow_and_spill():
    n = one_bus(hours=2, cap=0.4)
    n.add("StorageUnit", "dam", bus="a", p_nom=30, p_min_pu=0, max_hours=1, inflow=[100, 0])
    solve(n, 2 * (20 * 20 + 50 * 50))
    assert n.storage_units_t.spill["dam"].sum() == pytest.approx(40)


@pytest.mark.parametrize(("storage", "cost"), [("water_tank", 7000), ("load_generator", 130 * 35 + 70 * 20)])
@pytest.mark.slow
def test_only_the_load_generator_model_lets_a_battery_clean_power(storage, cost):
    n = one_bus(hours=2, cap=0.7)
    n.add("StorageUnit", "battery", bus="a", p_nom=40)
    solve(n, cost, storage=storage)


def test_throughput_cost_and_a_carbon_price():
    n = one_bus(hours=2)
    n.generators_t.p_max_pu["coal"] = [1, 0]
    n.add("StorageUnit", "battery", bus="a", p_nom=40, throughput_cost=3)
    solve(n, 140 * 30 + 60 * 54 + 80 * 3, carbon_price=10)


def test_a_carbon_price_earns_an_exporting_generator_nothing():
    n = one_bus(hours=2)
    n.add("Generator", "border", bus="a", carrier="gas", p_nom=50, p_min_pu=-1, marginal_cost=[35, 10])
    solve(n, 150 * 30 - 50 * 35 + 50 * 30 + 50 * 14, carbon_price=10)


@pytest.mark.slow
def test_a_battery_never_burns_power_by_charging_and_discharging_at_once():
    n = empty("a", 1)
    n.add("Generator", "paid to run", bus="a", carrier="wind", p_nom=100, marginal_cost=-10)
    n.add("Load", "town", bus="a", p_set=50)
    n.add("StorageUnit", "battery", bus="a", p_nom=40, efficiency_store=0.5, cyclic_state_of_charge=True)
    solve(n, -500)
    n.optimize()
    assert n.objective == pytest.approx(-700)


@pytest.mark.parametrize("method", ["auto", "binary", "exact"])
@pytest.mark.slow
def test_commitment_with_quadratic_costs(method):
    n = one_bus(hours=2, load=[100, 40], cap=0.7)
    n.generators.loc["coal", ["committable", "p_min_pu", "start_up_cost", "up_time_before"]] = [True, 0.1, 100, 0]
    n.generators.loc["gas", "marginal_cost_quadratic"] = 0.1
    solve(n, 100 + 50 * 20 + 90 * 50 + 0.1 * (50**2 + 40**2), method=method)
    assert n.generators_t.status["coal"].tolist() == [1, 0]


def test_ramps_hold_with_hourly_caps():
    n = one_bus(hours=2)
    n.generators.loc["coal", "ramp_limit_down"] = 0.1
    n.buses_t["co2_intensity_max"] = pd.DataFrame({"a": [np.nan, 0.52]}, n.snapshots)
    solve(n, 10_000 - 30 * (50 + 20))


@pytest.mark.slow
def test_piecewise_costs_and_a_generators_fuel_curve():
    n = town(0.3)
    curve = {"marginal_cost": {0.0: 0.0, 0.2: 10.0, 1.0: 30.0}, "efficiency": {0.0: 0.0, 0.2: 0.8, 1.0: 0.5}}
    n.add("Generator", "engine", bus="b", carrier="gas", p_nom=100, **curve)
    output = 20 + (75 - 25) * 80 / 175  # 30 t is 75 MWh of fuel, on the curve from (20, 25) to (100, 200)
    assert tonnes(solve(n, 200 + 30 * (output - 20) + 100 * (100 - output)), "engine") == pytest.approx(30)


@pytest.mark.slow
def test_a_links_efficiency_curve():
    n = with_fuel(town(0.2))
    n.add("Link", "turbine", bus0="fuel", bus1="b", p_nom=200, efficiency={0.0: 0.0, 0.25: 0.6, 1.0: 0.45})
    solve(n, 100 * 10 + 100 * (100 - 50))  # 100 MWh of fuel, on the curve from (50, 30) to (200, 90)


def test_islands_with_uneven_weightings_and_a_negative_load():
    n = one_bus(hours=2, cap=0.7)
    n.add("Bus", "island", co2_intensity_max=0.1)
    n.add("Generator", ["diesel", "mill"], bus="island", carrier=["coal", "wind"], p_nom=50, marginal_cost=[5, 15])
    n.add("Load", ["village", "rooftop"], bus="island", p_set=[20, -4], co2_factor=0.0)
    n.snapshot_weightings.objective, n.snapshot_weightings.generators = [1, 3], [2, 5]
    assert solve(n, 4 * (3500 + 2 * 5 + 14 * 15)).emissions["generation"] == pytest.approx(7 * 72)


@pytest.mark.slow
def test_a_phase_shifter_steers_clean_power(three_bus):
    three_bus.remove("Line", "mine-harbour")
    three_bus.add(
        "Transformer",
        "shifter",
        bus0="mine",
        bus1="harbour",
        x=0.06,
        s_nom=300,
        phase_shift_min=-30,
        phase_shift_max=30,
    )
    solve(three_bus, 15_000 - 30 * (150 + 37.5))  # the city's 82.5 t allow it 37.5 MW of coal, as if it were alone


@pytest.mark.slow
def test_losses_stay_on_their_curve_though_dumping_would_pay(three_bus):
    three_bus.generators.loc["coal plant", "marginal_cost"] = -200
    result = cp.optimize(three_bus, transmission_losses={"mode": "tangents", "segments": 6}, bound_time=0)
    sent = (three_bus.lines_t.p0 - three_bus.lines_t.p1).iloc[0].abs().to_numpy() / 2
    knots = np.arange(0, 301, 50)[:, None]
    np.testing.assert_allclose(
        three_bus.lines_t.loss.iloc[0], 3 / 380**2 * (2 * knots * sent - knots**2).max(axis=0), atol=1e-5
    )
    assert result.emissions["losses"] > 0
    assert result.max_cap_excess <= 1e-5


@pytest.mark.slow
def test_periods_have_their_own_budgets_lifetimes_and_tanks():
    n = one_bus(hours=2)
    n.set_investment_periods([2030, 2040])
    n.investment_period_weightings["objective"] = [1, 0.5]
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=20, build_year=2040, lifetime=30)
    n.add(
        "StorageUnit",
        "battery",
        bus="a",
        p_nom=10,
        cyclic_state_of_charge_per_period=True,
        efficiency_store=0.9,
        throughput_cost=50,
    )
    n.loads["co2_budget"] = 140.0
    flow = solve(n, (4000 + 100 * 30) + 0.5 * (160 * 20 + 20 / 0.6 * 30))
    assert flow.rates["loads"].groupby("period").sum().tolist() == pytest.approx([140, 140])
    assert n.loads_t["mu_co2_budget"]["town"].tolist() == pytest.approx([50] * 4)


@pytest.mark.slow
def test_scenarios_share_a_capacity_and_each_meets_the_cap():
    n = one_bus(cap=0.3)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom_extendable=True, capital_cost=90)
    n.set_scenarios({"calm": 0.25, "windy": 0.75})
    n.generators.loc[("calm", "wind"), "p_max_pu"] = 0.5
    flow = solve(n, 50 * 90 + 0.25 * 75 * 50 + 0.75 * (50 * 50 - 30 * 10 / 0.6))
    assert flow.intensity.dims == ("scenario", "snapshot", "bus")
    np.testing.assert_allclose(n.buses_t["co2_intensity"], 0.3, atol=1e-6)


@pytest.mark.parametrize("name", ["ac-dc-meshed", "storage-hvdc"])
@pytest.mark.slow
def test_a_binding_cap_on_pypsas_examples(name):
    n = pypsa.Network(shared(f"pypsa_examples/{name}.nc"))
    plain = cp.optimize(n, bound_time=0)
    loaded = n.loads["bus"].unique()
    n.buses.loc[loaded, "co2_intensity_max"] = cap = 0.6 * n.buses_t["co2_intensity"][loaded].max().max()
    capped = cp.optimize(n, bound_time=2)
    assert n.buses_t["co2_intensity"][loaded].max().max() == pytest.approx(cap, abs=1e-5)
    assert capped.objective > plain.objective
    assert capped.emissions["generation"] <= 1000.001
    assert_conserved(capped.flow)
