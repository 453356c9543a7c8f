import logging
import re

import numpy as np
import pandas as pd
import pypsa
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


def feeder(**load):
    """A town of 10 MW at the end of a line of 20 kV."""
    n = pypsa.Network()
    n.add("Bus", ["station", "town"], v_nom=20, v_mag_pu_min=0.95, v_mag_pu_max=1.05)
    n.add("Line", "feeder", bus0="station", bus1="town", r=0.1, x=0.4, s_nom=20)
    n.add("Generator", "grid", bus="station", p_nom=100, marginal_cost=30, co2_factor=0.8, q_min=-50, q_max=50)
    n.add("Load", "homes", **{"bus": "town", "p_set": 10, "q_set": 2} | load)
    return n


def assert_pf_reproduces(solved):
    """PyPSA's own power flow, from the plan's set-points. Only the slack plants hold their voltages."""
    n = solved.copy()
    for component in ("Generator", "StorageUnit", "Load"):
        series = n.components[component].dynamic
        series["p_set"], series["q_set"] = series.p.copy(), series.q.copy()
    n.buses_t["v_mag_pu_set"], n.links_t["p_set"] = n.buses_t.v_mag_pu.copy(), n.links_t.p0.copy()
    n.pf(x_tol=1e-8, use_seed=True)
    for component in ("Line", "Transformer"):
        for quantity in ("p0", "p1", "q0", "q1") if len(n.components[component].static) else ():
            found, expected = (each.components[component].dynamic[quantity] for each in (n, solved))
            np.testing.assert_allclose(found, expected[found.columns], atol=1e-4, rtol=0)


def in_ac(n, **options):
    """The result of an AC plan, which must be its own closest AC point and agree with a power flow."""
    result = cp.optimize(n, power_flow="ac", **options)
    check = cp.verify_ac(n)
    assert (check.status, check.repaired, check.redispatch.abs().max().max()) == ("feasible", None, 0)
    assert_pf_reproduces(n)
    return result


@pytest.mark.slow
def test_an_ac_plan_meets_its_cap_with_losses_and_has_no_bound(rich, caplog):
    with caplog.at_level(logging.WARNING):
        result = in_ac(rich)
    assert (result.status, result.lower_bound, result.gap) == ("feasible", None, None)
    assert at(cp.trace(rich), "city") == pytest.approx(0.55, abs=1e-5)
    assert result.emissions["losses"] > 0
    assert rich.buses_t.v_mag_pu.stack().between(0.9, 1.1).all()
    assert "no voltage limits" in caplog.text
    assert "no q_min or q_max" in caplog.text
    assert_conserved(result.flow)


@pytest.mark.slow
def test_ac_prices_match_a_finite_difference(three_bus):
    cost = in_ac(three_bus).objective
    price = three_bus.buses_t.marginal_price["city"].item()
    three_bus.loads.loc["homes", "p_set"] += 0.1
    assert (in_ac(three_bus).objective - cost) / 0.1 == pytest.approx(price, rel=0.01)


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


@pytest.mark.parametrize(
    ("component", "changes", "said"),
    [
        ("Generator", {"q_max": 1.0}, r"reactive power that can be given \(q_max\) of Bus 'station' .* by 1.1 Mvar"),
        ("Generator", {"p_nom": 10.0}, "balance of active power of Bus 'town' .* by 0.0237 MW"),
        ("Line", {"s_nom": 10.1}, "rating of Line 'feeder' .* by 0.14 MVA"),
        ("Line", {"r": 4.0}, "v_mag_pu_m.. of Bus"),
        ("Line", {"r": 3.0, "v_ang_max": 0.6, "x": 0.0001, "angle_min": 0.0}, "angle limit of Line 'feeder'"),
    ],
)
@pytest.mark.slow
def test_what_stands_in_the_way_of_an_ac_point_is_named(component, changes, said):
    n = feeder()
    n.components[component].static[list(changes)] = list(changes.values())
    assert cp.optimize(n).has_plan
    for outcome in (cp.verify_ac(n), cp.optimize(n, power_flow="ac")):
        assert outcome.status == "no_solution"
        assert re.search(said, outcome.message), outcome.message


def test_limits_that_cross_are_named():
    n = feeder()
    n.generators["p_set"] = 110.0
    assert re.search(r"Generator-p \(.*grid\) leave it no value", cp.optimize(n, power_flow="ac").message)


@pytest.mark.slow
def test_ipopts_word_is_not_taken_for_an_ac_point(three_bus):
    loose = {"tol": 1e3, "constr_viol_tol": 1e3, "compl_inf_tol": 1e3, "dual_inf_tol": 1e6}
    result = cp.optimize(three_bus, power_flow="ac", solver_options=loose)
    assert not result.has_plan
    assert "IPOPT's answer is no AC operating point" in result.message


@pytest.mark.slow
def test_a_phase_shift_on_a_spur_turns_only_the_angles():
    def behind(shift):
        n = feeder()
        n.add("Bus", "high", v_nom=110, v_mag_pu_min=0.95, v_mag_pu_max=1.05)
        n.add("Transformer", "t", bus0="high", bus1="station", x=0.12, r=0.003, s_nom=25, phase_shift=shift)
        n.generators["bus"] = "high"
        cp.optimize(n)
        return cp.verify_ac(n).losses_mwh, in_ac(n).objective

    assert behind(150.0) == pytest.approx(behind(0.0), rel=1e-4)


@pytest.mark.slow
def test_storage_gives_reactive_power():
    n = feeder()
    n.generators[["q_min", "q_max"]] = 0.0
    n.add("StorageUnit", "battery", bus="town", p_nom=1, q_min=-3, q_max=3)
    in_ac(n)
    assert n.storage_units_t.q.iloc[0, 0] == pytest.approx(2 + 4 * (n.generators_t.p.iloc[0, 0] - 10), abs=1e-5)


@pytest.mark.parametrize("kind", ["shedding", "in kW", "dispatchable", "turned"])
@pytest.mark.slow
def test_a_load_that_yields_keeps_its_power_factor(kind):
    """It takes 0.5 Mvar for each MW, and the grid has 2 Mvar."""
    n = feeder(q_set=5) if kind in ("shedding", "in kW") else feeder(p_set=0, q_set=0)
    n.generators["q_max"], n.lines[["r", "x"]] = 2.0, 1e-3
    more = {
        "shedding": {"carrier": "load", "marginal_cost": 1000},
        "in kW": {"carrier": "load", "sign": 1e-3, "marginal_cost": 1, "p_nom": 1e4},
        "dispatchable": {"p_min_pu": -1, "p_max_pu": 0, "marginal_cost": 50, "q_min": -5, "q_max": 0},
        "turned": {"sign": -1, "marginal_cost": -50, "q_min": -5, "q_max": 0},
    }
    n.add("Generator", "other", **{"bus": "town", "p_nom": 10} | more[kind])
    in_ac(n)
    assert n.generators_t.p["grid"].item() == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize("by_pypsa", [False, True])
@pytest.mark.slow
def test_a_fractional_commitment_is_held_as_it_is(by_pypsa):
    n = feeder()
    n.set_snapshots(pd.date_range("2030-01-01", periods=3, freq="h"))
    n.loads_t.p_set["homes"] = [4.0, 9.0, 3.0]
    unit = {"committable": True, "p_min_pu": 0.7, "up_time_before": 0, "start_up_cost": 9, "stand_by_cost": 5}
    n.add("Generator", "coal", bus="station", p_nom=20, marginal_cost=10, co2_factor=1.0, **unit)
    if by_pypsa:
        n.optimize(linearized_unit_commitment=True, include_objective_constant=False)
    else:
        cp.optimize(n, linearized_unit_commitment=True)
    check = cp.verify_ac(n)
    assert check.network.generators_t.status["coal"].tolist() == pytest.approx([0.2, 0.45, 0.15])
    assert check.redispatch.to_numpy().sum() == pytest.approx(check.losses_mwh, abs=1e-4)


@pytest.mark.slow
def test_a_broken_limit_is_repaired_at_the_cost_of_the_ac_plan(rich):
    dc, ac = cp.optimize(rich, bound_time=0), in_ac(rich.copy())
    check = cp.verify_ac(rich)
    assert (check.status, check.repaired.status) == ("limits_broken", "feasible")
    assert (check.repaired.cost, check.repaired.added_cost) == pytest.approx(
        (ac.objective, ac.objective - dc.objective), abs=1e-5 * ac.objective
    )
    assert check.summary()["repaired"]["cost"] == check.repaired.network.objective
    assert at(cp.trace(check.repaired.network), "city") == pytest.approx(0.55, abs=1e-5)
    assert at(check.flow, "city") > 0.5501
    assert_pf_reproduces(check.repaired.network)


@pytest.mark.parametrize("limit", ["cap", "budget"])
@pytest.mark.slow
def test_capacities_that_fall_short_in_ac_are_shown_to(limit):
    """The wind farm is just large enough in DC, and in AC some of its power is lost on the way."""
    n = feeder()
    n.generators["bus"] = "town"
    n.add("Generator", "wind", bus="station", p_nom_extendable=True, capital_cost=50, co2_factor=0.0)
    n.loads.loc["homes", {"cap": "co2_intensity_max", "budget": "co2_budget"}[limit]] = {"cap": 0.4, "budget": 4}[limit]
    cp.optimize(n)
    check, lost = cp.verify_ac(n), 0.1 * (5 / 21) ** 2
    assert (check.status, check.repaired) == ("limits_broken", None)
    assert "capacities fall short" in check.message
    assert check.shortfall["excess_tonnes"].item() == pytest.approx(0.8 * lost, rel=0.01)


@pytest.mark.slow
def test_an_ac_plan_has_the_premium_over_plain_ac_opf(three_bus):
    plain = three_bus.copy()
    del plain.buses["co2_intensity_max"]
    plain, result = in_ac(plain), in_ac(three_bus)
    assert result.uncapped_objective == pytest.approx(plain.objective, rel=1e-6)
    assert result.effect.avoided == pytest.approx(plain.emissions["generation"] - result.emissions["generation"])
    assert result.premium_range == (0, np.inf)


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
    results = [in_ac(n) for n in (plain, capped)]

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
    assert results[1].premium == pytest.approx(results[1].objective - results[0].objective, rel=1e-3)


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
