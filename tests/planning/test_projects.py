"""Projects, their contracts, and the market: against hand calculations and rows in plain PyPSA."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa
import pytest
from buyers import ROUTES, with_site

import carbonplan as cp

QUIET = {"include_objective_constant": False, "log_to_console": False}


def valley(behind_a_link=True, **limit):
    """A town of 90 MW on coal at 20, with hydro at 21 to spare. A buyer of 10 MW may build wind at 30 a MWh."""
    n, home = pypsa.Network(), "campus" if behind_a_link else "town"
    n.add("Bus", "town")
    n.add("Load", "homes", bus="town", p_set=90)
    n.add("Generator", ["coal", "hydro"], bus="town", p_nom=200, marginal_cost=[20, 21], co2_factor=[1.0, 0.0])
    if behind_a_link:
        n.add("Bus", "campus", project="acme")
        n.add("Link", "import", bus0="town", bus1="campus", p_nom=10)
    own = {"bus": home, "project": "" if behind_a_link else "acme"}
    n.add("Load", "buyer", p_set=10, **own, **limit)
    n.add("Generator", "wind", p_nom_extendable=True, p_max_pu=0.5, capital_cost=15, co2_factor=0.0, **own)
    return n


def far_away(**limit):
    """Two days, with the sun of a day and a night each in a town that no line joins to the buyer's."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-31", periods=4, freq="12h"))
    n.snapshot_weightings.loc[:, :] = 12.0
    n.add("Bus", ["here", "there"])
    n.add("Generator", ["coal", "gas"], bus=["here", "there"], p_nom=200, marginal_cost=[20, 10], co2_factor=[1.0, 0.4])
    n.add("Load", "others", bus="there", p_set=100)
    n.add("Load", "buyer", bus="here", p_set=10, project="acme", **limit)
    sun = {"p_max_pu": [0, 1.0, 0, 0.5], "capital_cost": 48 * 12, "co2_factor": 0.0}
    n.add("Generator", "sun", bus="there", p_nom_extendable=True, project="acme", **sun)
    return n


def planned(n, **options):
    return cp.optimize(n, **{"workers": 1, "bound_time": 0} | options)


def test_a_planned_grid_switches_to_hydro():
    """Half of the town's 100 MW would cost 50, and 5 MW of wind 50 too. A little of each is not cheaper."""
    n = valley(clean_share_min=0.5)
    n.generators.loc["wind", "capital_cost"] = 20
    result = planned(n)
    assert n.generators_t.p.iloc[0].to_dict() == pytest.approx({"coal": 50, "hydro": 50, "wind": 0}, abs=1e-3)
    assert result.projects.loc["acme", ["emissions_change", "matched_share"]].tolist() == pytest.approx(
        [-50, 0], abs=1e-3
    )
    assert result.grid_help is None


@pytest.mark.slow
def test_in_a_market_the_buyer_builds_its_own_plant():
    n = valley(clean_share_min=0.5)
    n.generators.loc["wind", "capital_cost"] = 20
    result = planned(n, grid="market", bound_time=1)
    assert n.generators_t.p.iloc[0].to_dict() == pytest.approx({"coal": 95, "hydro": 0, "wind": 5}, abs=1e-3)
    expected = {"energy_mwh": 10, "cost": 300, "cost_per_mwh": 30, "premium_per_mwh": 10, "imported_mwh": 5}
    expected |= {"sold_mwh": 0, "curtailed_mwh": 0, "clean_share": 0.5, "matched_share": 0.5, "intensity": 0.5}
    own = result.projects.loc["acme"]
    assert own.drop("built").to_dict() == pytest.approx(expected | {"emissions_change": -5}, abs=1e-3)
    assert own["built"] == "wind +10.0 MW"
    assert (result.premium, result.grid_help) == pytest.approx((100, 50), abs=0.01)
    assert result.lower_bound <= 2050.01
    assert n.buses_t.marginal_price["town"].item() == pytest.approx(20)
    assert result.effect.limits["price"].item() == pytest.approx(20, rel=1e-3)
    assert json.loads(json.dumps(result.summary()))["projects"][0]["project"] == "acme"


@pytest.mark.slow
def test_a_buyer_at_a_bus_of_the_grid_must_clean_all_of_it():
    n = valley(behind_a_link=False, clean_share_min=0.2)
    result = planned(n, grid="market")
    assert n.generators_t.p.iloc[0].to_dict() == pytest.approx({"coal": 80, "hydro": 0, "wind": 20}, abs=1e-3)
    figures = result.projects.loc["acme", ["cost_per_mwh", "sold_mwh", "clean_share", "matched_share"]]
    assert figures.tolist() == pytest.approx([(20 * 30 - 10 * 20) / 10, 10, 0.2, 1], abs=1e-3)


@pytest.mark.slow
def test_a_market_without_a_plan_says_so():
    n = valley(clean_share_min=0.5)
    n.remove("Generator", "wind")
    result = planned(n, grid="market")
    assert result.status == "no_solution"
    assert "In no turn" in " ".join(result.notes)
    assert not n.is_solved


@pytest.mark.parametrize("kind", ["share", "all clean", "cap", "budget", "hydrogen"])
@pytest.mark.slow
def test_in_a_market_plain_pypsa_cannot_run_the_rest_more_cheaply(kind):
    n = with_site(kind, 24)
    n.buses["project"] = np.where(n.buses.index.isin(["site", "H2"]), "acme", "")
    route = {"share": "master", "cap": "rounds", "hydrogen": "rounds"}.get(kind, "whole")
    result = planned(n, grid="market", strategy=ROUTES[route])
    assert cp.trace(n).breaches.empty

    rest = with_site(hours=24)
    rest.remove("Generator", ["own wind", "own sun"])
    for component, names in (
        ("StorageUnit", "battery"),
        ("Link", ["import", "export"]),
        ("Load", "buyer"),
        ("Bus", "site"),
    ):
        rest.remove(component, names)
    rest.add("Load", "site", bus="south", p_set=n.links_t.p0["import"] - n.links_t.p0["export"])
    rest.optimize(**QUIET)
    theirs = n.generators.loc[rest.generators.index]
    cost = theirs["capital_cost"] @ theirs["p_nom_opt"] + n.generators_t.p[theirs.index].sum() @ theirs["marginal_cost"]
    assert cost == pytest.approx(rest.objective, rel=1e-3 if route == "master" else 1e-6)
    assert result.premium > 0


@pytest.mark.parametrize(("matching", "capacity"), [("year", 12), ("month", 12), ("day", 12), ("snapshot", 16)])
def test_matching_by_hand(matching, capacity):
    """45 % of 40 is 18. Over a day or more, a MW gives 1.5. Hour by hour it gives 0.5 beyond the first 10."""
    n = far_away(matched_share_min=0.45, matching=matching)
    result = planned(n)
    assert result.status == "optimal"
    assert n.generators.loc["sun", "p_nom_opt"] == pytest.approx(capacity)
    own, added = result.projects.loc["acme"], capacity * (48 * 12 - 1.5 * 12 * 10)
    assert own[["matched_share", "clean_share"]].tolist() == pytest.approx([0.45, 0], abs=1e-6)
    assert (result.premium, own["premium_per_mwh"]) == pytest.approx((added, added / 480))
    assert result.effect.limits["price"].item() == pytest.approx(
        added / capacity / (6 if matching == "snapshot" else 18)
    )


def test_a_surplus_covers_only_its_own_span():
    n = far_away(matched_share_min=0.9, matching="day")
    planned(n)
    assert n.generators.loc["sun", "p_nom_opt"] == pytest.approx(32)  # 20 on the first day, and 16 on the second
    n.loads.loc["buyer", "matching"] = "snapshot"
    assert cp.trace(n).breaches[["limit", "name", "traced"]].to_numpy().tolist() == [["matched_share", "acme", 0.5]]
    result = planned(n)
    assert (result.status, result.message) == ("infeasible", "No dispatch can meet the limits.")


def contracted(matching):
    n = with_site(hours=48)
    n.buses.loc["site", "project"] = "acme"
    n.generators.loc["own sun", ["bus", "project"]] = "north", "acme"
    n.loads.loc["buyer", ["matched_share_min", "matching"]] = 0.85, matching
    return n


@pytest.mark.parametrize(("matching", "route"), [("year", "whole"), ("snapshot", "whole"), ("snapshot", "master")])
@pytest.mark.slow
def test_matching_equals_its_rows_in_plain_pypsa(matching, route):
    def rows(n, _):
        model = n.model
        supply = model["Generator-p"].sel(name=["own wind", "own sun"]).sum("name")
        supply += (model["StorageUnit-p_dispatch"] - model["StorageUnit-p_store"]).sum("name")
        if matching == "snapshot":
            excess = model.add_variables(0, coords=[n.snapshots], name="excess")
            model.add_constraints(supply - excess <= 25, name="excess")
            supply -= excess
        model.add_constraints(supply.sum() >= 0.85 * 25 * 48, name="matched")

    (peer := contracted(matching)).optimize(extra_functionality=rows, **QUIET)
    strategy = ROUTES[route] if route == "whole" else replace(ROUTES[route], interior_size=0)
    result = planned(contracted(matching), strategy=strategy)
    assert result.route == route
    assert result.objective == pytest.approx(peer.objective, rel=1e-6 if route == "whole" else 1e-3)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_matching_holds_beside_a_traced_limit(route):
    n = contracted("snapshot")
    n.loads.loc["buyer", "clean_share_min"] = 0.85
    result = planned(n, strategy=ROUTES[route])
    assert (result.projects.loc["acme", ["matched_share", "clean_share"]] > 0.85 - 1e-5).all()
    (plain := contracted("snapshot")).optimize(**QUIET)
    assert result.uncapped_objective == pytest.approx(plain.objective, abs=0.02 * result.premium)


def test_a_store_behind_its_own_links_counts_as_storage():
    n = far_away(matched_share_min=0.75)
    n.add("Bus", "cells", carrier="battery", project="acme")
    n.add("Store", "cells", bus="cells", e_nom=1000, e_cyclic=True)
    n.add("Link", ["in", "out"], bus0=["here", "cells"], bus1=["cells", "here"], p_nom=50, efficiency=[0.5, 1.0])
    planned(n)
    assert n.generators.loc["sun", "p_nom_opt"] == pytest.approx(40 / 1.5)  # 20 at once, and 10 from 20 that are stored


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda n: n.loads.replace({"project": {"acme": "acne"}}, inplace=True), "'acme' has nothing to consume"),
        (lambda n: n.set_snapshots(range(4)), "Load 'buyer': matching is 'month', but the snapshots have no dates"),
        (
            lambda n: n.loads.replace({"matching": {"month": "week"}}, inplace=True),
            "'buyer', matching: unknown span 'week'",
        ),
        (
            lambda n: n.add("Load", "shop", bus="here", p_set=1, matched_share_min=0.5),
            "Load 'shop': .* needs a project",
        ),
        (
            lambda n: n.add("Load", "lab", bus="here", p_set=1, project="acme", matched_share_min=0.1),
            "Load 'lab' differs",
        ),
    ],
)
def test_a_contract_without_a_meaning_is_refused_by_name(change, said):
    change(n := far_away(matched_share_min=0.4, matching="month"))
    with pytest.raises(cp.InputError, match=said):
        planned(n)


def test_a_market_needs_a_project(three_bus):
    with pytest.raises(cp.InputError, match="needs a project"):
        planned(three_bus, grid="market")
