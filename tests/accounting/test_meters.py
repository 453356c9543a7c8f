"""Each limit meters what the ledger bills."""

import numpy as np
import pytest
from grids import empty
from random_networks import known_plans

import carbonplan as cp
from carbonplan.accounting.ledger import entries
from carbonplan.graph.editing import drop_limits


def town(limit):
    n = empty("a")
    n.add("Bus", ["co2 atmosphere", "co2 stored"], carrier=["co2", "co2 stored"])
    n.buses["country"] = "X"
    n.add("Store", ["air", "rock"], bus=["co2 atmosphere", "co2 stored"], e_nom=1e4, e_min_pu=[-1, 0])
    n.add("Load", "homes", bus="a", p_set=100)
    n.add("Generator", ["coal", "wind"], bus="a", carrier=["coal", "wind"], p_nom=300, marginal_cost=[20, 100])
    n.add("GlobalConstraint", "budget", type="co2_consumption", zone="country=X", sense="<=", constant=limit)
    return n


def air_capture(n):
    n.add("Link", "dac", bus0="a", bus1="co2 atmosphere", bus2="co2 stored", efficiency=-5, efficiency2=5, p_nom=100)


@pytest.mark.parametrize(
    ("change", "limit", "cost"),
    [
        (air_capture, 0, 125 * 20),  # each MW of coal takes 4 t out of the air, net
        (lambda n: n.add("Load", "lorries", bus="co2 atmosphere", p_set=-40), 100, 60 * 20 + 40 * 100),
        (lambda n: n.add("Generator", "out", bus="a", p_nom=50, p_min_pu=-1, p_max_pu=-1), 100, 100 * 20 + 50 * 100),
    ],
)
@pytest.mark.slow
def test_a_zones_budget_counts_all_that_its_ledger_does(change, limit, cost):
    n = town(limit)
    change(n)
    result = cp.optimize(n, bound_time=0)
    assert result.objective == pytest.approx(cost, rel=1e-5)
    assert result.flow.ledger(by="country").at["X", "loads"] == pytest.approx(limit, abs=1e-3)


@pytest.mark.parametrize("seed", [20, *(seed for seed in range(21, 32))])
@pytest.mark.slow
def test_limits_and_ledgers_agree_on_random_networks(seed):
    n = next(known_plans(seed, "plain", 3)).dispatch.tables.network
    drop_limits(n)
    for kind in ("consumption", "imports"):
        n.add("GlobalConstraint", kind, type=f"co2_{kind}", zone="country=X", constant=0.0)
    n.buses["co2_budget"] = 0.0
    flow = cp.trace(n)
    tables, (of_buses, consumed, imported) = flow.accounts.tables, flow.accounts.compliance.standings
    billed = np.zeros((len(tables.buses), tables.steps))
    for entry in (entry for entry in entries(flow.accounts.traced) if entry.account == "loads"):
        np.add.at(billed, entry.assets.bus, entry.carbon.T * tables.hours("generators"))
    close = {"rel": 1e-9, "abs": 1e-9 * abs(billed).sum()}
    by_horizon = np.add.reduceat(billed.T, tables.horizon_starts)
    assert of_buses.traced[tables.horizon_starts] == pytest.approx(by_horizon, **close)

    zone = flow.ledger(by="country").loc["X"]
    for standing, column in ((consumed, "loads"), (imported, "imported")):
        assert np.nansum(standing.traced.T * tables.probability) == pytest.approx(zone[column], **close)
    spent = zone[["loads", "losses", "storage", "exported"]].sum()
    assert zone["generation"] + zone["imported"] == pytest.approx(spent, rel=1e-6, abs=1e-6 * abs(billed).sum())


@pytest.mark.parametrize("attribute", [{"zone": "country=X"}, {"penalty": 1.0}], ids=str)
def test_a_zone_or_penalty_on_one_of_pypsas_types_is_refused(attribute):
    n = town(100)
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=0, **attribute)
    with pytest.raises(cp.InputError, match=f"'co2'.*take a {next(iter(attribute))}"):
        cp.optimize(n)


def test_a_zone_that_differs_between_scenarios_is_refused():
    n = town(100)
    n.set_scenarios({"calm": 0.5, "windy": 0.5})
    n.global_constraints.loc[("windy", "budget"), "zone"] = "a"
    with pytest.raises(cp.InputError, match=r"'budget'.*same in every scenario"):
        cp.optimize(n)
