"""Marginal emissions, by hand and against PyPSA solved again with more and less demand."""

import numpy as np
import pandas as pd
import pytest
from grids import assert_same_tables, empty, one_bus, tables_of

import carbonplan as cp
from carbonplan.cli import main


def triangle():
    """The line from coal to the city is full, so a MW at the city takes 2 of gas and backs off 1 of coal."""
    n = empty(["mine", "harbour", "city"])
    ends = {"bus0": ["mine", "mine", "harbour"], "bus1": ["city", "harbour", "city"]}
    n.add("Line", ["full", "west", "east"], **ends, x=1, s_nom=[80, 500, 500])
    n.add(
        "Generator",
        ["coal", "gas"],
        bus=["mine", "harbour"],
        carrier=["coal", "gas"],
        p_nom=300,
        marginal_cost=[20, 50],
    )
    n.add("Load", "city", bus="city", p_set=150)
    return n


@pytest.mark.slow
def test_behind_a_full_line_it_is_negative():
    n = triangle()
    n.optimize()
    before = tables_of(n)
    np.testing.assert_allclose(cp.marginal_emissions(n), [[1.0, 0.4, 2 * 0.4 - 1.0]], atol=1e-6)
    assert_same_tables(before, tables_of(n))


@pytest.mark.slow
def test_under_a_cap_more_demand_comes_at_the_cap_and_if_pypsa_ignored_it_at_coal():
    n = one_bus(cap=0.7)
    cp.optimize(n)
    assert cp.marginal_emissions(n).item() == pytest.approx(0.7, abs=1e-5)
    n.optimize()
    assert cp.marginal_emissions(n).item() == pytest.approx(1.0, abs=1e-5)


@pytest.mark.slow
def test_the_carbon_price_of_a_plan_is_remembered_and_tied_plants_share():
    n = one_bus(load=100)
    cp.optimize(n, carbon_price=80)
    assert cp.marginal_emissions(n).item() == pytest.approx(0.4, abs=1e-5)
    n.generators["marginal_cost"] = 20.0
    n.optimize()
    assert cp.marginal_emissions(n).item() == pytest.approx(0.7, abs=1e-3)


@pytest.mark.slow
def test_it_equals_pypsas_finite_differences_through_storage_ramps_and_quadratic_costs():
    def emitted(extra):
        n = triangle()
        n.set_snapshots(pd.date_range("2030-01-01", periods=3, freq="2h"))
        n.snapshot_weightings.loc[:, :] = 2.0
        n.generators["marginal_cost_quadratic"], n.generators["ramp_limit_up"] = [0.05, 0.1], [0.1, 1.0]
        n.loads_t.p_set["city"] = np.array([40.0, 130.0, 190.0]) + extra
        n.add("StorageUnit", "battery", bus="city", p_nom=100, max_hours=9, efficiency_store=0.8)
        n.optimize()
        return n, 2 * (n.generators_t.p @ [1.0, 0.4]).sum()

    n, base = emitted(0.0)
    differences = [(emitted(step)[1] - base) / 2 for step in np.eye(3)]
    assert len(np.unique(np.round(differences, 2))) > 1
    np.testing.assert_allclose(cp.marginal_emissions(n).sel(bus="city"), differences, atol=1e-3)


@pytest.mark.slow
def test_with_caps_on_a_mesh_it_equals_solving_again(three_bus):
    def emitted(extra):
        n = three_bus.copy()
        n.add("Load", "extra", bus="harbour", p_set=extra)
        return n, cp.optimize(n, bound_time=0).emissions["generation"]

    difference = (emitted(2.0)[1] - emitted(0.0)[1]) / 2
    assert cp.marginal_emissions(emitted(1.0)[0]).sel(bus="harbour").item() == pytest.approx(difference, abs=1e-3)


@pytest.mark.slow
def test_the_command_line_puts_it_in_the_ledger_the_network_and_the_page(tmp_path):
    n = triangle()
    n.optimize()
    n.export_to_netcdf(tmp_path / "solved.nc")
    assert main(["trace", str(tmp_path / "solved.nc"), "--marginal", "--by", "bus", "-o", str(tmp_path / "out")]) == 0
    ledger = pd.read_csv(tmp_path / "out/ledger.csv").query("account == 'loads'")
    assert ledger["tonnes_at_marginal"].item() == pytest.approx(-30, abs=1e-3)
    assert cp.read(tmp_path / "out").buses_t["co2_marginal"]["city"].item() == pytest.approx(-0.2, abs=1e-5)
    assert 'id="marginal"' in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_a_result_says_what_the_limits_bought_and_who_now_pays(three_bus):
    """Plain OPF burns 300 t. With 150 MW of gas it is 210 t, for 4,500 more."""
    effect = cp.optimize(three_bus, bound_time=0).effect
    assert (effect.avoided, effect.cost_per_tonne) == pytest.approx((90, 50), rel=1e-5)
    assert effect.limits[["limit", "name", "snapshots"]].to_numpy().tolist() == [["cap", "city", 1]]
    assert effect.now_paying.empty

    n = empty("ab")
    n.add("Link", "cable", bus0="a", bus1="b", p_nom=100, p_min_pu=-1, marginal_cost=0.0)
    n.add("Link", "spur", bus0="b", bus1="a", p_nom=100, marginal_cost=1.0)
    n.add(
        "Generator",
        ["wind", "coal a", "coal b"],
        bus=list("aab"),
        carrier=["wind", "coal", "coal"],
        p_nom=[50, 99, 99],
        marginal_cost=[0, 21, 20],
    )
    n.links.loc["cable", "marginal_cost"], n.links.loc["cable", "p_min_pu"] = 2.0, 0.0
    n.add("Load", ["free", "capped"], bus=["a", "b"], p_set=50)
    n.loads.loc["capped", "co2_budget"] = 40.0
    effect = cp.optimize(n, bound_time=0).effect
    assert (effect.avoided, effect.cost_per_tonne) == (0, None)
    assert effect.now_paying[["name", "change"]].to_numpy().tolist() == [["free", pytest.approx(10, abs=1e-3)]]


@pytest.mark.slow
def test_the_clean_share_follows_energy_through_storage_and_judges_a_turbine_by_its_output():
    n = one_bus(hours=2, load=[40, 100])
    n.remove("Generator", ["coal", "gas"])
    n.add("Bus", "fuel", carrier="gas")
    n.add("Generator", "well", bus="fuel", p_nom=500, co2_factor=0.2, marginal_cost=10)
    n.add("Link", "turbine", bus0="fuel", bus1="a", p_nom=500, efficiency=0.5)
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=70, p_max_pu=[1, 0])
    n.add("StorageUnit", "battery", bus="a", p_nom=30)
    flow = cp.optimize(n).flow
    for threshold, shares in ((0, [1, 0.3]), (0.3, [1, 0.3]), (0.4, [1, 1])):
        np.testing.assert_allclose(flow.clean_share(threshold).sel(load="town"), shares, atol=1e-6)
