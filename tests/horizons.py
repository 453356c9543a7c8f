"""A small horizon, and a way to send it down the routes for long ones."""

import numpy as np
import pandas as pd
from grids import empty
from random_networks import PATHS

import carbonplan as cp
from carbonplan.search.strategy import Strategy


def zones(tie, steps=12):
    """Two buses, with coal and wind at one and gas and a battery at the other."""
    rng, n = np.random.default_rng(1), empty("ab", steps)
    if tie == "periods":
        n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], n.snapshots[: steps // 2]]))
        n.investment_periods = [2030, 2040]
    n.add("Line", "line", bus0="a", bus1="b", x=1, s_nom=150)
    n.add("Load", ["a", "b"], bus=["a", "b"], p_set=rng.uniform(40, 100, (steps, 2)))
    n.add("Generator", ["coal", "gas"], bus=["a", "b"], carrier=["coal", "gas"], p_nom=250, marginal_cost=[20, 50])
    growing = {"p_nom_extendable": tie not in ("storage", "budget", "co2 limit"), "p_nom_max": 400, "capital_cost": 150}
    n.add("Generator", "wind", bus="a", carrier="wind", p_nom=120, p_max_pu=rng.random(steps), **growing)
    n.add("StorageUnit", "battery", bus="b", p_nom=30, max_hours=6, efficiency_store=0.9, cyclic_state_of_charge=True)
    if tie == "budget":
        n.loads["co2_budget"] = [np.nan, 0.42 * n.loads_t.p_set["b"].sum()]
    else:
        n.buses["co2_intensity_max"] = [np.nan, 0.5]
    if tie == "co2 limit":
        n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=40.0 * steps)
    if tie == "sites":
        n.add("Generator", "rival", bus="b", carrier="wind", p_max_pu=rng.random(steps), **growing)
        n.generators.loc[["wind", "rival"], ["site_cost", "site_group_max", "p_nom"]] = [2000.0, 1.0, 0.0]
        n.generators.loc[["wind", "rival"], "site_group"] = "wind"
    if tie == "scenarios":
        n.set_scenarios({"calm": 0.4, "windy": 0.6})
        n.generators_t.p_max_pu["calm"] *= 0.4
    return n


def decomposed(n, route="rounds", **options):
    strategy = Strategy(**PATHS[route] | {"short_steps": 1})
    return cp.optimize(n, **{"workers": 1, "bound_time": 1, "strategy": strategy} | options)
