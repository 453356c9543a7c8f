"""Lines and transformers that are built or not, against every fixed choice of them."""

from itertools import combinations, compress, product

import numpy as np
import pandas as pd
import pypsa
import pytest
from buyers import ROUTES
from scipy.optimize import LinearConstraint, milp

import carbonplan as cp
from carbonplan.formulation.branches import Wires
from carbonplan.graph.tables import Tables

NEW = [f"new {at}" for at in range(4)]


def offer(n, name, bus0, bus1, cost, most=200.0, component="Line", **more):
    more = {"x": 10.0, "r": 0.5, "capital_cost": 1.0} | more
    n.add(component, name, bus0=bus0, bus1=bus1, s_nom_extendable=True, s_nom_max=most, site_cost=cost, **more)


def town(cap=0.5):
    """Wind can reach the city only through the mine, on a line of 100 MW."""
    n = pypsa.Network()
    n.add("Bus", ["mine", "city", "coast"], v_nom=380)
    plants = {"bus": ["mine", "city", "coast"], "marginal_cost": [20, 80, 0], "co2_factor": [1.0, 0.4, 0.0]}
    n.add("Generator", ["coal", "gas", "wind"], p_nom=[400, 400, 300], **plants)
    n.add("Load", "homes", bus="city", p_set=300)
    n.add("Line", ["south", "north"], bus0=["mine", "coast"], bus1=["city", "mine"], x=10, r=0.5, s_nom=[400, 100])
    n.buses.loc["city", "co2_intensity_max"] = cap
    return n


def drawn(seed, hours=1):
    """Five buses in up to three islands, with four candidates between any two. One is a phase shifter."""
    rng, n, buses = np.random.default_rng(seed), pypsa.Network(), np.array(list("abcde"))
    n.set_snapshots(pd.date_range("2030-01-01", periods=hours, freq="h"))
    n.add("Bus", buses, v_nom=380)
    n.add("Load", buses, bus=buses, p_set=rng.uniform(20, 120, (hours, 5)))
    n.add("Generator", buses, " gas", bus=buses, p_nom=150, marginal_cost=rng.uniform(70, 90, 5), co2_factor=0.4)
    cheap = {"marginal_cost": [20, 1], "co2_factor": [1.0, 0.0]}
    n.add("Generator", ["coal", "wind"], bus=rng.choice(buses, 2, False), p_nom=300, **cheap)
    for at in range(rng.integers(2, 6)):
        start, end = rng.choice(buses, 2, False)
        n.add("Line", f"old {at}", bus0=start, bus1=end, x=rng.uniform(5, 40), r=0.5, s_nom=rng.uniform(30, 150))
    for at, name in enumerate(NEW):
        kind = {"component": "Transformer", "s_nom": 100, "x": 0.02, "r": 1e-3, "phase_shift": 0.3} if at == 3 else {}
        ends, cost = rng.choice(buses, 2, False), hours * rng.uniform(200, 4000)
        offer(n, name, *ends, cost, **{"x": rng.uniform(5, 40)} | kind)
    return n


def best_fixed(n, cost_of):
    """The least cost over all choices, each as a network that has its lines for certain and lacks the others."""
    sites = [(kind, name) for kind in ("Line", "Transformer") for name in n.c[kind].static.index if "new" in name]
    costs = []
    for chosen in product((False, True), repeat=len(sites)):
        fixed = n.copy()
        paid = sum(n.c[kind].static.at[name, "site_cost"] for kind, name in compress(sites, chosen))
        for (kind, name), built in zip(sites, chosen, strict=True):
            fixed.c[kind].static.loc[name, "site_cost"] = np.nan
            if not built:
                fixed.remove(kind, name)
        costs.append(paid + (np.inf if (cost := cost_of(fixed)) is None else cost))
    return min(costs)


def planned(n, **options):
    return cp.optimize(n, **{"workers": 1, "bound_time": 0} | options)


def assert_angles_explain_the_flows(n):
    for kind in ("Line", "Transformer"):
        built = n.c[kind].static.query("s_nom_opt > 1e-4")
        across = n.buses_t.v_ang[built["bus0"]].to_numpy() - n.buses_t.v_ang[built["bus1"]].to_numpy()
        across -= np.radians(built.get("phase_shift", pd.Series(0.0, built.index)).to_numpy())
        flows = n.c[kind].dynamic.p0.reindex(columns=built.index)
        np.testing.assert_allclose(across / built["x_pu_eff"].to_numpy(), flows, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "binary", "exact"])
@pytest.mark.slow
def test_an_unbuilt_line_ties_no_angles(method):
    offer(n := town(), "new", "coast", "city", 20_000)
    result = planned(n, method=method, bound_time=2)
    assert result.objective == pytest.approx(100 * 20 + 100 * 80 - 1000, rel=1e-5)
    assert result.lower_bound <= 9000.01
    assert result.built[["capacity", "cost"]].to_numpy().tolist() == [[0, 0]]
    assert_angles_explain_the_flows(n)


def test_a_built_line_does_and_its_cost_is_shown():
    offer(n := town(), "new", "coast", "city", 3000)
    result = planned(n)
    assert result.objective == pytest.approx(3000 + 200, rel=1e-5)  # two thirds of the wind take the direct way
    assert result.built["cost"].item() == pytest.approx(3200, rel=1e-5)
    assert result.costs["plan", "investment"].sum() == pytest.approx(3200, rel=1e-5)
    assert_angles_explain_the_flows(n)


@pytest.mark.parametrize(("site_cost", "added", "cost"), [(20_000, 0, 9500), (1000, 200, 2500)])
def test_an_upgrade_pays_only_if_it_adds(site_cost, added, cost):
    n = town()
    upgrade = {"s_nom_extendable": True, "s_nom_min": 100, "s_nom_max": 300, "capital_cost": 5, "site_cost": site_cost}
    n.lines.loc["north", list(upgrade)] = list(upgrade.values())
    result = planned(n)
    assert result.objective == pytest.approx(cost, rel=1e-5)
    assert result.built[["added", "cost"]].iloc[0].tolist() == pytest.approx([added, bool(added) * 2000], abs=1e-3)


def test_the_big_m_is_the_shortest_way_around():
    offer(n := town(), "new", "coast", "city", 1, x=20.0)
    n.add("Line", "weak", bus0="mine", bus1="city", x=10, s_nom=50)
    n.calculate_dependent_values()
    assert Wires.of(Tables(n), 0).big_m().max() == pytest.approx((100 * 10 + 50 * 10) / 20)


def test_a_candidate_without_a_rated_way_around_is_refused_by_name():
    offer(n := town(), "new", "coast", "city", 1)
    n.lines.loc["south", "s_nom"] = np.inf
    with pytest.raises(cp.InputError, match=r"Line 'new'.*finite rating"):
        planned(n)


def by_angles(n, chosen, outages):
    """The cost of one hour with the `chosen` candidates, by an LP on the angles of each state of the grid."""
    (n := n.copy()).calculate_dependent_values()
    table = n.passive_branches().droplevel(0).fillna({"phase_shift": 0.0})
    table = table[~table["s_nom_extendable"] | table.index.isin(chosen)]
    each, count, plants = np.eye(len(n.buses)), len(table), n.generators
    incidence = each[n.buses.index.get_indexer(table["bus0"])] - each[n.buses.index.get_indexer(table["bus1"])]
    states = [np.ones(count, bool), *(np.arange(count) != lost for lost in range(count * bool(outages)))]
    states = [on for on in states if np.linalg.matrix_rank(incidence[on]) == np.linalg.matrix_rank(incidence)]
    to_flow, shifted = incidence / table[["x_pu_eff"]].to_numpy(), np.radians(table["phase_shift"]) / table["x_pu_eff"]
    supply, rows = each[:, n.buses.index.get_indexer(plants["bus"])], []
    for at, on in enumerate(states):
        flows = np.kron(np.eye(len(states))[at], to_flow[on])
        balance = np.hstack([supply, np.zeros((len(each), count)), -incidence[on].T @ flows])
        demand = n.loads_t.p_set.iloc[0] - incidence[on].T @ shifted[on]
        rows.append(LinearConstraint(balance, demand, demand))
        for sign in (1, -1):
            within = np.hstack([np.zeros((on.sum(), len(plants))), -np.eye(count)[on], sign * flows])
            rows.append(LinearConstraint(within, ub=sign * shifted[on]))
    free, is_new = np.full(len(states) * len(each), np.inf), table["s_nom_extendable"].astype(bool)
    cost = np.concatenate([plants["marginal_cost"], table["capital_cost"], np.zeros(len(free))])
    lower = np.concatenate([np.zeros(len(plants)), table["s_nom"].mask(is_new, 0.0), -free])
    upper = np.concatenate([plants["p_nom"], table["s_nom_max"].where(is_new, table["s_nom"]), free])
    found = milp(cost, constraints=rows, bounds=(lower, upper))
    return found.fun + table["site_cost"].sum() if found.success else np.inf


@pytest.mark.parametrize("outages", [None, True])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_without_limits_the_plan_is_the_best_fixed_choice(seed, outages):
    n = drawn(seed)
    best = min(by_angles(n, chosen, outages) for size in range(5) for chosen in combinations(NEW, size))
    assert planned(n, branch_outages=outages, gap=1e-7).objective == pytest.approx(best, rel=1e-6)
    assert_angles_explain_the_flows(n)


@pytest.mark.slow
def test_under_caps_every_route_finds_the_best_fixed_choice():
    n = drawn(0, hours=2)
    n.buses.loc[["a", "b", "c"], "co2_intensity_max"] = 0.45
    best = best_fixed(n, lambda fixed: planned(fixed).objective)
    for route, strategy in ROUTES.items():
        result = planned(n.copy(), strategy=strategy, bound_time=1)
        assert result.route == route
        assert result.lower_bound <= best * (1 + 1e-6), route
        assert result.objective <= best * 1.001, route


@pytest.mark.parametrize("site_cost", [20_000, 3000])
@pytest.mark.slow
def test_in_ac_only_a_built_line_is_there(site_cost):
    offer(n := town(), "new", "coast", "city", site_cost)
    fixed = n.copy()
    fixed.lines["site_cost"] = np.nan
    if site_cost > 10_000:
        fixed.remove("Line", "new")
    expected = planned(fixed, power_flow="ac").objective + site_cost * (site_cost < 10_000)
    planned(dc := n.copy())
    assert planned(n, power_flow="ac").objective == pytest.approx(expected, rel=1e-5)
    assert cp.verify_ac(n).redispatch.abs().max().max() == 0
    assert cp.verify_ac(dc).network.lines.loc["new", "active"] == (site_cost < 10_000)
