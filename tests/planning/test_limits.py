"""Budgets, soft limits, demand response, sites and prices."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from brute_force import Tiny
from grids import one_bus, tonnes

import carbonplan as cp

each_method = pytest.mark.parametrize("method", ["auto", "binary", "exact"])


@each_method
@pytest.mark.parametrize("owner", ["loads", "buses"])
@pytest.mark.slow
def test_a_budget_is_spent_where_gas_is_dearest(owner, method):
    n = one_bus(hours=2)
    n.generators_t.marginal_cost["gas"] = [50, 80]
    getattr(n, owner)["co2_budget"] = 170.0
    result = cp.optimize(n, method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(4000 + 30 * 50, rel=1e-5))
    assert tonnes(result.flow, "town") <= 170 * (1 + 1e-6)
    assert getattr(n, owner)["mu_co2_budget"].item() == pytest.approx(50)


@pytest.mark.parametrize(
    ("penalty", "cost", "excess", "method"),
    [(10, 2300, [30], "exact"), (10, 2300, [30], "binary"), (80, 3500, [], "auto")],
)
@pytest.mark.parametrize("limit", [{"co2_intensity_max": 0.7}, {"co2_budget": 70.0}])
@pytest.mark.slow
def test_a_soft_limit_is_exceeded_only_where_that_is_cheaper(limit, penalty, cost, excess, method):
    n = one_bus()
    for name, value in limit.items():
        n.buses[name], n.buses[name.removesuffix("_max") + "_penalty"] = value, penalty
    result = cp.optimize(n, method)
    assert result.objective == pytest.approx(cost, rel=1e-5)
    assert result.breaches["excess_tonnes"].tolist() == pytest.approx(excess, rel=1e-4)
    assert not result.breaches["hard"].any()


@pytest.mark.slow
def test_an_impossible_budget_names_the_load():
    n = one_bus()
    n.loads["co2_budget"] = 30.0
    result = cp.optimize(n)
    assert result.status == "infeasible"
    assert "budget of Load 'town'" in result.message
    assert result.breaches["excess"].item() == pytest.approx(10)


@each_method
@pytest.mark.slow
def test_a_load_that_pays_for_its_carbon_moves_to_clean_hours_of_the_same_day(method):
    n = one_bus(hours=4)
    n.set_snapshots(pd.date_range("2030-03-01 22:00", periods=4, freq="h"))
    n.remove("Generator", "gas")
    n.generators_t["co2_factor"] = pd.DataFrame({"coal": [1.0, 0.8, 0.1, 0.3]}, n.snapshots)
    n.loads[["shift_max_pu", "shift_cost", "co2_budget", "co2_budget_penalty"]] = [[0.2, 1.0, 0.0, 10.0]]
    result = cp.optimize(n, method)
    assert n.loads_t.p["town"].tolist() == pytest.approx([80, 120, 120, 80], abs=1e-3)
    assert result.objective == pytest.approx(8000 + 40 + 10 * (80 + 96 + 12 + 24))
    assert n.loads["p_set"].item() == 100


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.slow
def test_prices_match_finite_differences(seed):
    def solved(change=lambda n: None):
        n = Tiny(seed).network()
        n.snapshot_weightings.loc[:, :] = 3.0
        change(n)
        return n, cp.optimize(n, bound_time=0).objective

    n, cost = solved()
    shadow = n.buses_t["mu_co2_intensity_max"].iloc[0]
    bus = shadow.idxmax()
    assert shadow[bus] > 0

    def more_load(n):
        n.loads_t.p_set[f"load {bus}"] += 0.02

    def looser(n):
        n.buses.loc[bus, "co2_intensity_max"] += 2e-4

    assert (solved(more_load)[1] - cost) / 3 / 0.02 == pytest.approx(n.buses_t.marginal_price[bus].item(), rel=0.01)
    assert (cost - solved(looser)[1]) / 3 / 2e-4 == pytest.approx(shadow[bus], rel=0.01)


def with_candidates(seed, open_sites=None):
    n, rng = Tiny(seed).network(), np.random.default_rng(seed)
    n.buses["co2_intensity_max"] = 0.42
    fixed = rng.uniform(100, 700, 4)
    for bus, capital in enumerate(rng.uniform(10, 40, 4)):
        siting = {"site_cost": fixed[bus], "site_group": "wind", "site_group_max": 2} if open_sites is None else {}
        if open_sites is None or bus in open_sites:
            n.add(
                "Generator",
                f"site {bus}",
                bus=str(bus),
                carrier="wind",
                p_nom_extendable=True,
                p_nom_max=35,
                capital_cost=capital,
                **siting,
            )
    return n, fixed


@pytest.mark.slow
def test_the_choice_of_sites_equals_enumeration():
    costs, seed = {}, 1
    for chosen in (each for count in range(3) for each in combinations(range(4), count)):
        n, fixed = with_candidates(seed, chosen)
        costs[chosen] = (cp.optimize(n, bound_time=0).objective or np.inf) + fixed[list(chosen)].sum()
    best = min(costs, key=costs.get)
    for method in ("auto", "exact"):
        result = cp.optimize(with_candidates(seed)[0], method, bound_time=0)
        assert result.built.query("capacity > 1e-3")["name"].tolist() == [f"site {bus}" for bus in best]
        assert result.objective == pytest.approx(costs[best], rel=1e-4)
    assert "fixed first" in result.notes[0]


@each_method
@pytest.mark.slow
def test_modules_stay_whole(method):
    n = one_bus(cap=0.25)
    n.add(
        "Generator",
        "wind",
        bus="a",
        carrier="wind",
        p_nom_extendable=True,
        p_nom_mod=30,
        p_nom_max=300,
        capital_cost=80,
    )
    assert cp.optimize(n, method).objective == pytest.approx(60 * 80 + 15 * 20 + 25 * 50, rel=1e-5)
    assert n.generators.loc["wind", "p_nom_opt"] == pytest.approx(60)


@each_method
@pytest.mark.slow
def test_lines_without_a_maximum_get_their_big_m_from_the_data(three_bus, method):
    three_bus.lines["s_nom_extendable"], three_bus.lines["capital_cost"] = True, 1.0
    assert cp.optimize(three_bus, method).objective == pytest.approx(10_500 + 200, rel=1e-5)


@pytest.mark.slow
def test_a_flow_without_any_limit_is_refused_by_name(three_bus):
    three_bus.add("Link", ["there", "back"], bus0="mine", bus1="harbour", p_nom=np.inf, p_min_pu=-1)
    with pytest.raises(cp.InputError, match=r"Link 'there'.*big-M"):
        cp.optimize(three_bus, "binary")
    assert cp.optimize(three_bus, bound_time=1).has_plan


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"site_cost": 5.0, "p_nom_extendable": True}, "'farm': a site needs a finite p_nom_max"),
        ({"site_cost": 5.0}, "'farm': a site must be extendable"),
        (
            {"site_group": "north", "p_nom_extendable": True, "p_nom_max": 9},
            "'north'.*'farm'.*needs one site_group_max",
        ),
        ({"p_nom_extendable": True, "p_nom_min": 9, "p_nom_max": 5}, "'farm': p_nom_min is above p_nom_max"),
    ],
)
def test_a_contradictory_candidate_is_named(attributes, message):
    n = one_bus()
    n.add("Generator", "farm", bus="a", **attributes)
    with pytest.raises(cp.InputError, match=message):
        cp.optimize(n)
