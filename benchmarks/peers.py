"""Two simple ways to meet one buyer's clean share, which a user would try first.

The buyer is the load ``buyer``. It has a bus of its own, with the plants that it may build, behind the link ``import``.
"""

import pandas as pd
import pypsa

import carbonplan as cp
from carbonplan.pypsa_support import private_copy, quiet_pypsa

# The share of the buyer's energy that each turn leaves spare, for the change in the grid's mix.
MARGIN, TURNS = 1e-3, 4
QUIET = {"log_to_console": False, "include_objective_constant": False, "progress": False}


def without_limit(n: pypsa.Network) -> tuple[pypsa.Network, float]:
    """A copy without the buyer's target, and the MWh of unclean energy that it allows."""
    n = private_copy(n)
    return n, (1 - n.loads.pop("clean_share_min")["buyer"]) * energy(n)


def energy(n: pypsa.Network) -> float:
    return n.get_switchable_as_dense("Load", "p_set")["buyer"] @ n.snapshot_weightings["generators"]


def limiting_imports(n: pypsa.Network, unclean: pd.Series | float, allowed: float, **options: float) -> bool:
    """Solve `n` with one row on the unclean energy that is imported. Tells whether that ended at the optimum."""
    weight = (n.snapshot_weightings["generators"] * unclean).to_numpy()

    def row(n: pypsa.Network, _: pd.Index) -> None:
        n.model.add_constraints((n.model["Link-p"].sel(name="import") * weight).sum() <= allowed, name="unclean")

    periods = isinstance(n.snapshots, pd.MultiIndex)
    with quiet_pypsa():
        solved = n.optimize(extra_functionality=row, multi_investment_periods=periods, solver_options=options, **QUIET)
    return solved[1] == "optimal"


def all_imports_unclean(n: pypsa.Network, time_limit: float) -> float | None:
    """The cost of one LP over the whole network, in which no import counts as clean."""
    n, allowed = without_limit(n)
    return n.objective if limiting_imports(n, 1.0, allowed, time_limit=time_limit) else None


def in_turns(n: pypsa.Network) -> float | None:
    """The cost of the first plan when the grid and the buyer are solved in turns, each with the other held."""
    site, allowed = without_limit(n)
    grid, (home, bus) = private_copy(site), n.links.loc["import", ["bus0", "bus1"]]
    for component in ("Generator", "StorageUnit", "Load"):
        is_own = n.components[component].static["bus"] == bus
        grid.remove(component, is_own.index[is_own])
        site.remove(component, is_own.index[~is_own])
    for component in ("Link", "Line", "Transformer", "GlobalConstraint"):
        site.remove(component, site.components[component].static.index.drop("import", errors="ignore"))
    site.remove("Bus", n.buses.index.drop([home, bus]))
    site.add("Generator", "grid", bus=home, p_nom=n.links.loc["import", "p_nom"])
    imports = site.get_switchable_as_dense("Load", "p_set")["buyer"]
    grid.add("Load", "buyer", bus=bus, p_set=imports)
    grid.add("Load", "meter", bus=home, p_set=1e-3)  # which has the grid's mix even while nothing is imported

    built, hours = 0.0, n.snapshot_weightings["generators"]
    for _ in range(TURNS):
        grid.loads_t.p_set["buyer"] = imports
        result = cp.optimize(grid)
        unclean = 1 - result.flow.clean_share().to_pandas()["meter"].fillna(0.0).to_numpy()
        if (unclean * imports) @ hours <= allowed:
            return result.objective + built
        site.generators_t.marginal_cost["grid"] = price = grid.buses_t.marginal_price[home]
        limiting_imports(site, unclean, max(allowed - MARGIN * energy(n), 0.0))
        imports = site.links_t.p0["import"].clip(lower=0)
        built = site.objective - (price * imports) @ n.snapshot_weightings["objective"]
    return None
