"""The figures beside a plan, against hand calculations."""

import numpy as np
import pytest
from grids import one_bus

import carbonplan as cp


@pytest.mark.parametrize("load", [0.1, 100, 1e5])
@pytest.mark.parametrize(("factor", "price"), [(0.4, 50), (0.0, 30)])
@pytest.mark.parametrize("limit", ["cap", "budget"])
def test_a_limit_at_the_cleanest_plant_is_priced_at_what_one_more_tonne_saves(limit, factor, price, load):
    n = one_bus(load=load, cap=factor if limit == "cap" else None)
    n.generators["co2_factor"], n.generators["p_nom"] = [1.0, factor], 3.0 * load
    n.loads["co2_budget"] = factor * load if limit == "budget" else np.nan
    assert cp.optimize(n, bound_time=0).effect.limits["price"].item() == pytest.approx(price, rel=1e-3)
    assert n.buses_t.marginal_price.to_numpy().item() == pytest.approx(50, rel=1e-3)


@pytest.mark.parametrize("weights", [[10, 10], [8.1, 4.9]])
def test_the_cost_per_tonne_does_not_depend_on_the_periods_weightings(weights):
    n = one_bus(cap=0.7)
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["years"], n.investment_period_weightings["objective"] = 10, weights
    effect = cp.optimize(n, bound_time=0).effect
    assert [effect.cost_per_tonne, *effect.limits["price"]] == pytest.approx([50, 50, 50], rel=1e-4)


@pytest.mark.slow
def test_the_dispatch_is_the_balance_of_electricity():
    n = one_bus(hours=2, load=[100, 200])
    n.generators["p_nom"] = [140.0, 0.0]
    n.add("Bus", ["H2", "fuel"], carrier=["H2", "gas"])
    n.add("Generator", "well", bus="fuel", carrier="well", p_nom=1000, marginal_cost=100)
    n.add("Store", ["cavern", "flywheel"], bus=["H2", "a"], carrier=["H2", "wheel"], e_nom=[100, 5])
    links = {"bus0": ["a", "H2", "fuel"], "bus1": ["H2", "a", "a"], "efficiency": [0.8, 0.5, 0.5], "p_nom": 500}
    n.add("Link", ["split", "cell", "turbine"], carrier=["split", "cell", "turbine"], **links)
    plan = cp.optimize(n).dispatch["plan"]
    expected = {
        "coal": [140, 140],
        "gas": [0, 0],
        "wheel": [-5, 5],
        "split": [-35, 0],
        "cell": [0, 14],
        "turbine": [0, 41],
    }
    assert plan.round(6).to_dict("list") == expected


@pytest.mark.parametrize(("penalty", "price"), [(np.nan, 50), (80.0, 50), (20.0, 20)])
def test_a_cap_binds_where_the_intensity_is_at_it_soft_or_hard(penalty, price):
    n = one_bus(hours=4, load=[100, 100, 100, 0], cap=0.7)
    n.generators_t.p_max_pu["coal"] = [1, 1, 0.1, 1]
    n.buses["co2_intensity_penalty"] = penalty
    limits = cp.optimize(n, bound_time=0).effect.limits
    assert limits["snapshots"].item() == (n.buses_t["co2_intensity"]["a"] > 0.7 - 1e-5).sum() == 2
    assert limits["price"].item() == pytest.approx(price, rel=1e-3)


@pytest.mark.parametrize("cap", [0.9, 0.45])
@pytest.mark.slow
def test_a_site_keeps_a_bus_its_own_soft_cap(cap):
    """Under the soft cap of 0.5 a tonne costs 20, so coal alone at 30 a MWh is cheapest until the hard cap binds."""
    n = one_bus(cap=0.5)
    n.buses["co2_intensity_penalty"] = 20.0
    per_mwh = 20 + 50 * (1 - cap) + 20 * max(cap - 0.5, 0)
    site = cp.site(n, 50, cap, workers=1).iloc[0]
    assert (site["added_cost"], site["intensity"]) == pytest.approx((150 * per_mwh - 3000, cap), rel=1e-4)
