"""Rows and costs on intensities in `extra_functionality`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import at, empty, one_bus

import carbonplan as cp

each_method = pytest.mark.parametrize("method", ["auto", "binary", "exact", "global"])


def two_towns():
    """Islands of 100 and 300 MW, each with coal at 20. Gas costs 50 in the first and 80 in the second."""
    n = empty("ab")
    n.add("Generator", ["coal a", "coal b"], bus=["a", "b"], carrier="coal", p_nom=500, marginal_cost=20)
    n.add("Generator", ["gas a", "gas b"], bus=["a", "b"], carrier="gas", p_nom=500, marginal_cost=[50, 80])
    n.add("Load", ["a", "b"], bus=["a", "b"], p_set=[100, 300])
    return n


def adding(row):
    return lambda n, _: n.model.add_constraints(row(n.model), name="own")


@each_method
@pytest.mark.slow
def test_a_row_on_one_bus_is_its_cap(three_bus, method):
    del three_bus.buses["co2_intensity_max"]
    cap = adding(lambda m: m["Bus-co2_intensity"].sel(name="city") <= 0.55)
    assert cp.optimize(three_bus, method, extra_functionality=cap).objective == pytest.approx(10_500, rel=1e-5)
    assert three_bus.model["Bus-co2_intensity"].solution.sel(name="city").item() == pytest.approx(0.55, abs=1e-5)


@pytest.mark.parametrize("attribute", [np.nan, 0.9, 0.7])
@pytest.mark.slow
def test_a_row_on_one_bus_is_priced_as_its_cap(attribute):
    """A t/MWh more lets 100 t through, and gas saves each for 50. The other town's attribute keeps its own price."""
    n = two_towns()
    n.buses["co2_intensity_max"] = [attribute, 0.8 if attribute == 0.9 else np.nan]
    cp.optimize(n, extra_functionality=adding(lambda m: m["Bus-co2_intensity"].sel(name="a") <= 0.7))
    other = 300 * 100 if attribute == 0.9 else 0
    assert n.buses_t["mu_co2_intensity_max"].iloc[0].tolist() == pytest.approx([100 * 50, other], rel=1e-3)


@each_method
def test_a_cap_on_the_mean_intensity_is_met_where_it_is_cheapest(method):
    """400 t must fall to 310. The first town saves 60 t at 50 each, and the second the other 30 at 100."""
    n, share = two_towns(), xr.DataArray([0.25, 0.75], [pd.Index(["a", "b"], name="name")])
    mean = adding(lambda m: (m["Bus-co2_intensity"] * share).sum("name") <= 0.775)
    result = cp.optimize(n, method, extra_functionality=mean)
    assert (result.objective, result.lower_bound) == pytest.approx((8000 + 3000 + 3000,) * 2, rel=2e-4)
    assert n.model.constraints["own"].dual.item() == pytest.approx(-100 * 400, rel=1e-3)


def test_monthly_budgets():
    n = one_bus()
    n.set_snapshots(pd.to_datetime(["2030-01-30", "2030-01-31", "2030-02-01"]))
    month = xr.DataArray(n.snapshots.month, [n.snapshots], name="month")
    budgets = adding(lambda m: m["Load-co2_rate"].sum("name").groupby(month).sum() <= 130)
    assert cp.optimize(n, extra_functionality=budgets).objective == pytest.approx(6000 + 70 * 50, rel=1e-6)
    assert at(cp.trace(n), "a")[:2].sum() == pytest.approx(1.3, abs=1e-5)


@each_method
@pytest.mark.slow
def test_a_group_may_not_lie_far_above_the_mean(method):
    """The first town runs on wind. b - mean = b / 4 - a / 4 <= 0.2, and coal at a for 20 is the cheaper way there."""
    n = two_towns()
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=100)

    def fair(m):
        return m["Bus-co2_intensity"].sel(name="b", drop=True) - m["Load-co2_rate"].sum("name") / 400 <= 0.2

    result = cp.optimize(n, method, extra_functionality=adding(fair))
    assert result.lower_bound <= result.objective == pytest.approx(6000 + 20 * 20, rel=1e-5)
    np.testing.assert_allclose(n.buses_t["co2_intensity"], [[0.2, 1.0]], atol=1e-5)


def test_a_row_may_mix_carbon_with_pypsas_variables():
    """100 w + 0.4 coal <= 70, where w = 0.4 + 0.006 coal."""
    row = adding(lambda m: m["Load-co2_rate"].sum("name") + 0.4 * m["Generator-p"].sel(name="coal", drop=True) <= 70)
    assert cp.optimize(one_bus(), extra_functionality=row).objective == pytest.approx(30 * 20 + 70 * 50, rel=1e-6)


@pytest.mark.parametrize(("price", "cost"), [(60, 5000 + 40 * 60), (40, 2000 + 100 * 40), (-10, 2000 - 1000)])
def test_a_cost_on_a_loads_carbon(price, cost):
    def charge(n, _):
        n.model.objective += price * n.model["Load-co2_rate"].sum()

    result = cp.optimize(one_bus(), extra_functionality=charge)
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=1e-6))


def test_a_row_out_of_reach_is_proved_so_and_named():
    result = cp.optimize(two_towns(), extra_functionality=adding(lambda m: m["Load-co2_rate"].sum() <= 100))
    assert (result.status, "extra_functionality" in result.message) == ("infeasible", True)


@pytest.mark.parametrize("method", ["binary", "auto"])
@pytest.mark.slow
def test_a_row_on_a_direction_holds_in_the_plan(three_bus, method):
    def by_binary(n, _):
        n.model.add_constraints(n.model["Carbon-Line-is_forward"].sel(name="mine-city") <= 0, name="backwards")

    def by_flow(n, _):
        n.model.add_constraints(n.model["Line-s"].sel(name="mine-city") <= 0, name="backwards")

    free = cp.optimize(three_bus.copy(), bound_time=0)
    expected = cp.optimize(three_bus.copy(), extra_functionality=by_flow, bound_time=0)
    result = cp.optimize(three_bus, method, extra_functionality=by_binary, bound_time=1)
    assert result.objective == pytest.approx(expected.objective, rel=1e-4)
    assert free.objective * 1.01 < result.lower_bound <= result.objective
    assert three_bus.lines_t.p0["mine-city"].item() <= 1e-6


def test_directions_that_no_row_mentions_add_no_integers(three_bus):
    assert cp.optimize(three_bus, extra_functionality=lambda *_: None, bound_time=0).model_size["integers"] == 0
