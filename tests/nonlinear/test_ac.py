import logging

import numpy as np
import pytest
from grids import assert_conserved, assert_same_tables, at, tables_of

import carbonplan as cp


@pytest.fixture
def rich(three_bus):
    """A tap, a phase shift, shunts, line charging, reactive load and an HVDC link to an island."""
    n = three_bus
    n.lines["b"], n.loads["q_set"] = 1e-4, 30.0
    n.add("Bus", ["suburb", "island"], v_nom=110)
    shape = {"x": 0.1, "r": 0.005, "b": 0.01, "g": 0.001, "s_nom": 200}
    n.add("Transformer", "tapped", bus0="city", bus1="suburb", tap_ratio=1.03, tap_side=1, **shape)
    n.add("Transformer", "shifter", bus0="harbour", bus1="suburb", phase_shift=1.0, tap_ratio=0.98, model="pi", **shape)
    n.add("ShuntImpedance", "shunt", bus="suburb", g=1e-4, b=1e-3)
    n.add("Load", "shops", bus="suburb", p_set=40, q_set=10)
    n.add("Generator", "turbine", bus="island", carrier="gas", p_nom=20, marginal_cost=30)
    n.add("Link", "hvdc", bus0="island", bus1="mine", p_nom=50, efficiency=0.97)
    return n


def assert_pf_reproduces(solved):
    n = solved.copy()
    n.generators["control"] = "PV"
    n.generators_t["p_set"], n.buses_t["v_mag_pu_set"] = n.generators_t.p.copy(), n.buses_t.v_mag_pu.copy()
    n.storage_units_t["p_set"], n.links_t["p_set"] = n.storage_units_t.p.copy(), n.links_t.p0.copy()
    n.pf(x_tol=1e-8)
    for component in ("Line", "Transformer"):
        for quantity in ("p0", "p1", "q0", "q1") if len(n.components[component].static) else ():
            found, expected = (each.components[component].dynamic[quantity] for each in (n, solved))
            np.testing.assert_allclose(found, expected[found.columns], atol=0.01)


@pytest.mark.slow
def test_an_ac_plan_meets_its_cap_with_losses_and_has_no_bound(rich, caplog):
    with caplog.at_level(logging.WARNING):
        result = cp.optimize(rich, power_flow="ac")
    assert (result.status, result.lower_bound, result.gap) == ("feasible", None, None)
    assert at(cp.trace(rich), "city") == pytest.approx(0.55, abs=1e-5)
    assert result.emissions["losses"] > 0
    assert rich.buses_t.v_mag_pu.stack().between(0.9, 1.1).all()
    assert "no voltage limits" in caplog.text
    assert "no q_min or q_max" in caplog.text
    assert_conserved(result.flow)
    assert_pf_reproduces(rich)


@pytest.mark.slow
def test_ac_prices_match_a_finite_difference(three_bus):
    cost = cp.optimize(three_bus, power_flow="ac").objective
    price = three_bus.buses_t.marginal_price["city"].item()
    three_bus.loads.loc["homes", "p_set"] += 0.1
    assert (cp.optimize(three_bus, power_flow="ac").objective - cost) / 0.1 == pytest.approx(price, rel=0.01)


@pytest.mark.slow
def test_verify_ac_measures_what_ac_breaks_and_leaves_the_plan(rich):
    cp.optimize(rich, bound_time=0)
    rich.buses.loc["city", "co2_intensity_max"] = 0.5
    before, check = tables_of(rich), cp.verify_ac(rich)
    assert_same_tables(before, tables_of(rich))
    assert check.status == "limits_broken"
    assert check.breaches["excess"].item() == pytest.approx(at(check.flow, "city")[0] - 0.5)
    link_loss = 0.03 * (check.network.links_t.p0 - rich.links_t.p0).iloc[0, 0]
    assert check.redispatch.to_numpy().sum() == pytest.approx(check.losses_mwh + link_loss, abs=1e-4)
    assert 0 < check.thermal_margin.min() < 1
    assert check.voltage_margin.min() >= 0
    assert_pf_reproduces(check.network)


@pytest.mark.slow
def test_verify_ac_holds_capacities_and_commitment(three_bus):
    three_bus.add("Generator", "new", bus="city", p_nom_extendable=True, p_nom_max=20, capital_cost=1, co2_factor=0)
    three_bus.add("Generator", "idle", bus="city", p_nom=50, committable=True, p_min_pu=0.1, marginal_cost=500)
    three_bus.generators.loc["idle", "co2_factor"] = 0.0
    cp.optimize(three_bus, bound_time=0)
    moved = cp.verify_ac(three_bus).redispatch.iloc[0]
    assert moved[["new", "idle"]].tolist() == pytest.approx([0, 0], abs=1e-3)
    assert moved["gas plant"] > 0.01


@pytest.mark.slow
def test_a_plan_without_an_ac_point_is_reported(three_bus):
    cp.optimize(three_bus, bound_time=0)
    three_bus.loads["q_set"], three_bus.generators[["q_min", "q_max"]] = 100.0, 0.0
    assert (cp.verify_ac(three_bus).status, cp.optimize(three_bus, power_flow="ac").status) == ("no_solution",) * 2


@pytest.mark.slow
def test_a_line_without_impedance_is_refused_by_name(three_bus):
    three_bus.lines.loc["mine-city", ["r", "x"]] = 0.0
    with pytest.raises(cp.InputError, match="Line 'mine-city': AC power flow needs an impedance"):
        cp.optimize(three_bus, power_flow="ac")


@pytest.mark.slow
def test_the_papers_findings_hold_on_ieee39(solved_ieee39):
    cap = 1.2 * 0.45359237
    capped, plain = cp.read("ieee39"), cp.read("ieee39")
    loaded = capped.loads["bus"].to_numpy()
    del plain.buses["co2_intensity_max"]
    results = [cp.optimize(n, power_flow="ac") for n in (plain, capped)]

    assert plain.buses_t["co2_intensity"][loaded].max().max() > 1.5 * cap
    assert capped.buses_t["co2_intensity"][loaded].max().max() == pytest.approx(cap, abs=1e-5)
    change = (results[1].dispatch["plan"] - results[0].dispatch["plan"]).sum()
    assert change["coal"] < 0 < change["gas"]
    for result in results:
        billed = [result.emissions[account] for account in ("loads", "losses", "storage")]
        assert min(billed) > 0
        assert sum(billed) == pytest.approx(result.emissions["generation"], rel=1e-9)
    assert cp.trace(capped, "load_generator").emissions["storage"] > results[1].emissions["storage"]
    assert results[1].objective == pytest.approx(solved_ieee39[1].objective, rel=0.05)
    assert_pf_reproduces(capped)


@pytest.mark.slow
def test_a_line_without_circuits_is_open_and_one_without_reactance_solves_in_dc(three_bus):
    n = three_bus.copy()
    n.add("Line", "planned", bus0="mine", bus1="city", type="Al/St 240/40 4-bundle 380.0", length=50, num_parallel=0)
    assert cp.optimize(n, bound_time=0).objective == pytest.approx(10_500, rel=1e-5)
    cp.optimize(three_bus, bound_time=0)
    assert cp.verify_ac(n).losses_mwh == pytest.approx(cp.verify_ac(three_bus).losses_mwh, rel=1e-4)
    assert "time ran out" in cp.verify_ac(n, time_limit=0).message
    three_bus.lines.loc["mine-harbour", "x"] = 0.0
    assert cp.optimize(three_bus, bound_time=0).objective == pytest.approx(11_625, rel=1e-5)
