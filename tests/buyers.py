"""A small grid with a buyer's site, under each kind of local limit."""

import numpy as np
import pandas as pd
import pypsa

from carbonplan.search.strategy import Strategy

KINDS = ("share", "all clean", "cap", "mean", "budget", "hydrogen", "zone", "border")
_LONG = {"monolithic_nodes": 0, "short_steps": 1, "coupled_nodes": 0}
ROUTES = {
    "whole": Strategy(),
    "rounds": Strategy(**_LONG),
    "master": Strategy(**_LONG, rounds_columns=0, subproblem_size=6000),
}


def with_site(kind=None, hours=96, seed=0):
    """Three towns on a ring, with coal in the north. The site, off the south, may build wind, sun and a battery."""
    rng, n, hour = np.random.default_rng(seed), pypsa.Network(), np.arange(hours)
    n.set_snapshots(pd.date_range("2030-05-01", periods=hours, freq="h"))
    towns = pd.Index(["north", "east", "south"])
    n.add("Bus", towns, v_nom=220, country=["N", "N", "S"])
    n.add("Bus", "site", country="S")
    n.add("Line", towns, bus0=towns, bus1=np.roll(towns, 1), x=10, s_nom=450)
    demand = [260, 280, 180] + 45 * np.sin(hour[:, None] * np.pi / 12 + rng.random(3))
    n.add("Load", towns, bus=towns, p_set=demand)
    n.add("Load", "buyer", bus="site", p_set=25)
    n.add("Generator", "coal", bus="north", p_nom=450, marginal_cost=28, co2_factor=0.95)
    n.add("Generator", towns + " gas", bus=towns, p_nom=320, marginal_cost=rng.uniform(58, 68, 3), co2_factor=0.38)
    wind = np.convolve(rng.beta(0.6, 0.9, hours // 6 + 3).repeat(6), np.ones(8) / 8, "valid")
    sun = np.sin((hour % 24 - 6) * np.pi / 12).clip(min=0).round(9) * rng.uniform(0.6, 1, hours // 24 + 1)[hour // 24]
    plants = {"east wind": ("east", 24, wind[:hours]), "own wind": ("site", 30, wind[4 : hours + 4])}
    for name, (bus, cost, shape) in (plants | {"own sun": ("site", 18, sun)}).items():
        n.add(
            "Generator", name, bus=bus, p_nom_extendable=True, capital_cost=hours * cost, p_max_pu=shape, co2_factor=0
        )
    cell = {"max_hours": 4, "efficiency_store": 0.93, "efficiency_dispatch": 0.93, "cyclic_state_of_charge": True}
    n.add("StorageUnit", "battery", bus="site", p_nom_extendable=True, capital_cost=hours * 13, **cell)
    n.add("Link", ["import", "export"], bus0=["south", "site"], bus1=["site", "south"], p_nom=80, marginal_cost=0.1)

    if kind in ("share", "all clean"):
        n.loads.loc["buyer", "clean_share_min"] = 0.9 if kind == "share" else 1.0
    elif kind in ("cap", "mean"):
        n.loads.loc["buyer", ["co2_intensity_max", "co2_averaging"]] = (
            (0.2, "snapshot") if kind == "cap" else (0.08, "day")
        )
    elif kind == "budget":
        n.loads.loc["buyer", "co2_budget"] = 0.05 * 25 * hours
    elif kind == "hydrogen":
        n.add("Bus", "H2", carrier="H2", country="S")
        n.add("Load", "H2", bus="H2", p_set=12)
        n.add("Store", "H2", bus="H2", e_nom_extendable=True, e_cyclic=True, capital_cost=hours * 0.12)
        limit = {"co2_intensity_max": 0.09, "co2_averaging": "month", "capital_cost": hours * 9}
        n.add("Link", "electrolyser", bus0="site", bus1="H2", efficiency=0.68, p_nom_extendable=True, **limit)
    elif kind is not None:
        rule, tonnes = ("co2_consumption", 35) if kind == "zone" else ("co2_imports", 15)
        n.add("GlobalConstraint", "S", type=rule, zone="country=S", constant=tonnes * hours)
    return n
