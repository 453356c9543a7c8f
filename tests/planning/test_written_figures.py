"""Prices of global constraints, what hooks add, free capacities and leakage."""

import numpy as np
import pandas as pd
import pytest
from grids import empty, one_bus
from horizons import decomposed, zones
from random_networks import options_for

import carbonplan as cp
from carbonplan.graph.editing import drop_limits
from carbonplan.graph.tables import Tables
from carbonplan.report.asked import asked


def constrained(tie, cap):
    """A limit on emissions that binds and, where wind may be built, one on that."""
    n = zones(tie, 24)
    drop_limits(n)
    n.buses["co2_intensity_max"] = [np.nan, cap]
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=1300.0)
    if tie == "capacities":
        limit = {"type": "tech_capacity_expansion_limit", "carrier_attribute": "wind", "constant": 110.0}
        n.add("GlobalConstraint", "wind", sense="<=", **limit)
    return n


def by_pypsa(n):
    n = n.copy()
    n.optimize(log_to_console=False, include_objective_constant=False)
    return n


@pytest.mark.slow
@pytest.mark.parametrize("cap", [np.nan, 2.0])
@pytest.mark.parametrize(
    ("route", "tie"),
    [("plain", "capacities"), ("windows", "storage")]
    + [(route, tie) for route in ("rounds", "master") for tie in ("capacities", "storage")],
)
def test_global_constraints_have_pypsas_prices_where_no_limit_binds(route, tie, cap):
    n = constrained(tie, cap)
    right = by_pypsa(n).global_constraints["mu"]
    cp.optimize(n, workers=1, bound_time=0, strategy=options_for(route)["strategy"])
    assert (right < -1).all()
    assert n.global_constraints["mu"].to_dict() == pytest.approx(right.to_dict(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["plain", "windows", "rounds", "master"])
def test_a_global_constraint_has_its_price_beside_a_cap_that_binds(route):
    """At a, gas takes the place of coal for 30 and saves 0.6 t. The cap is on an island."""
    n = one_bus(hours=12)
    n.add("Bus", "b", co2_intensity_max=0.2)
    n.add("Load", "island", bus="b", p_set=10)
    n.add("Generator", ["diesel", "wind"], bus="b", carrier=["gas", "wind"], p_nom=20, marginal_cost=[10, 90])
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=900.0)
    cp.optimize(n, workers=1, bound_time=0, strategy=options_for(route)["strategy"])
    assert n.global_constraints.at["co2", "mu"] == pytest.approx(-50, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("route", "scenarios"), [("plain", True), ("rounds", False), ("master", False)])
def test_a_limit_on_the_atmosphere_has_its_price(route, scenarios):
    n = empty("a", 12)
    n.add("Bus", ["gas", "co2 atmosphere", "far"], carrier=["gas", "co2", "AC"])
    n.add("Store", "air", bus="co2 atmosphere", e_nom=1e4)
    n.add("Load", "town", bus="a", p_set=100)
    n.add("Generator", ["well", "wind"], bus=["gas", "far"], p_nom=500, marginal_cost=[20, 80], co2_factor=[np.nan, 0])
    n.add("Link", "cable", bus0="far", bus1="a", p_nom=400)
    n.add("Link", "turbine", bus0="gas", bus1="a", bus2="co2 atmosphere", efficiency=0.5, efficiency2=0.2, p_nom=400)
    n.add("GlobalConstraint", "co2", type="co2_atmosphere", sense="<=", constant=200.0)
    if scenarios:
        n.set_scenarios({"calm": 0.25, "windy": 0.75})
    cp.optimize(n, workers=1, strategy=options_for(route)["strategy"])
    assert n.global_constraints["mu"].tolist() == pytest.approx([-25, -75] if scenarios else [-100], rel=1e-3)
    if not scenarios:
        assert n.buses_t.marginal_price[["a", "far", "gas"]].mean().tolist() == pytest.approx([80, 80, 20], rel=1e-2)


def test_pypsas_limit_on_emissions_is_named():
    n = one_bus()
    n.add("GlobalConstraint", "CO2Limit", carrier_attribute="co2_emissions", sense="<=", constant=70)
    assert "('CO2Limit'): at most 70 t" in str(asked(Tables(n), []))
    assert "No limit" not in cp.optimize(n).message


@pytest.mark.parametrize("cap", [None, 0.9])
def test_what_a_hook_adds_is_written_as_by_pypsa(cap):
    def hook(n, _):
        output = n.model["Generator-p"]
        reserve = n.model.add_variables(0, coords=output.coords, name="Generator-reserve-up")
        n.model.add_constraints(reserve == 0.1 * output, name="reserve")
        n.model.add_constraints(output.sel(name="coal").sum() <= 60, name="GlobalConstraint-coal")
        n.add("GlobalConstraint", "coal", type="", sense="<=", constant=60)

    n = one_bus(cap=cap)
    cp.optimize(n, extra_functionality=hook)
    assert n.generators_t["reserve-up"].iloc[0].tolist() == pytest.approx([6, 4])
    assert n.global_constraints.loc["coal", ["sense", "constant", "mu"]].tolist() == ["<=", 60, pytest.approx(-30)]
    assert "co2_rate" not in n.loads_t


@pytest.mark.slow
@pytest.mark.parametrize("share", [np.nan, 0.9])
def test_a_capacity_that_costs_nothing_is_as_large_as_its_use(share):
    n = empty("a", 24)
    n.add("Bus", "cells", carrier="battery")
    n.add("Load", "town", bus="a", p_set=100, clean_share_min=share)
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=100, marginal_cost=90)
    sun = pd.Series(np.arange(24) % 4 < 2, n.snapshots, float)
    n.add("Generator", "sun", bus="a", carrier="wind", p_nom_extendable=True, capital_cost=100, p_max_pu=sun)
    growing = {"p_nom_extendable": True, "marginal_cost": 0.01, "capital_cost": [50, 0]}
    n.add("Link", ["in", "out"], bus0=["a", "cells"], bus1=["cells", "a"], **growing)
    n.add("Store", "cells", bus="cells", e_nom_extendable=True, e_cyclic=True)
    result = decomposed(n, "rounds", bound_time=0)
    assert n.links.at["out", "p_nom_opt"] == pytest.approx(n.links_t.p0["out"].max(), abs=1e-3)
    assert n.stores.at["cells", "e_nom_opt"] == pytest.approx(np.ptp(n.stores_t.e["cells"]), abs=1e-3)
    assert result.effect is None or result.effect.uncapped_capacity.max() < 2000


def test_a_neighbour_that_exports_to_a_priced_border_has_no_limit():
    """Its wind goes abroad, and its own load takes the coal that went there."""
    n = empty(["home", "abroad", "park", "mine"])
    n.buses["country"] = ["H", "A", "P", "M"]
    n.add("Load", ["home", "abroad"], bus=["home", "abroad"], p_set=50)
    n.add(
        "Generator", ["wind", "coal"], bus=["park", "mine"], carrier=["wind", "coal"], p_nom=50, marginal_cost=[0, 20]
    )
    ends = {"bus0": ["park", "park", "mine", "mine", "home"], "bus1": ["home", "abroad", "home", "abroad", "abroad"]}
    n.add("Link", list("12345"), **ends, p_nom=100, marginal_cost=[0, 1, 1, 0, 5])
    n.add("GlobalConstraint", "border", type="co2_imports", zone="country=A", constant=0, penalty=100)
    effect = cp.optimize(n, bound_time=0).effect
    assert effect.loads["limited"].tolist() == [False, True]
    assert effect.summary()["moved_to_unlimited_loads"] == pytest.approx(50, abs=0.01)
