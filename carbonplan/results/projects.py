"""What each project pays and gets, with its power bought and sold at nodal prices."""

from __future__ import annotations

import numpy as np
import pandas as pd

from carbonplan.accounting.compliance import metered
from carbonplan.accounting.flow import CarbonFlow
from carbonplan.accounting.tracing import Traced
from carbonplan.arrays import Array, ratio, sum_at, times, totals
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.graph import meters
from carbonplan.graph.contracts import read_contracts
from carbonplan.graph.projects import NOBODY, OWNED, injections, is_electric, read_projects
from carbonplan.graph.solved import Results
from carbonplan.results.costs import additions_in_words
from carbonplan.tolerances import IDLE_MW


def projects_of(
    dispatch: Dispatch,
    flow: CarbonFlow,
    built: pd.DataFrame,
    plan: tuple[Array, Array],
    plain: tuple[Array, Array] | None,
    avoided: float,
) -> pd.DataFrame:
    """A row for each project. The `plan` and `plain` OPF are each a dispatch and the duals of its rows."""
    tables, accounts, projects = dispatch.tables, flow.accounts, read_projects(dispatch.tables)
    if not len(projects.names):
        return pd.DataFrame(index=projects.names)
    read, hours = Results(tables), tables.energy_weight
    demand, (cost, bought) = projects.demand(tables, read), _cost(dispatch, *plan)
    paid_for, electric = tables.cost_weight @ demand, bought[:, :, is_electric(tables)[:-1]]
    covered, _, taken = read_contracts(tables).matched(read)
    weight = (tables.probability * tables.years)[tables.horizon_starts]
    of_asset = {
        (kind, name): at for kind in OWNED for name, at in zip(tables.names(kind), projects.owners[kind], strict=True)
    }
    owner = np.array([of_asset.get(asset, NOBODY) for asset in zip(built["component"], built["name"], strict=True)])
    columns = {
        "energy_mwh": hours @ demand,
        "cost": cost,
        "cost_per_mwh": ratio(cost, paid_for, np.nan),
        "premium_per_mwh": np.nan if plain is None else ratio(cost - _cost(dispatch, *plain)[0], paid_for, np.nan),
        "built": [additions_in_words(built[owner == at]) for at in range(len(projects.names))],
        "imported_mwh": hours @ electric.clip(min=0).sum(axis=2),
        "sold_mwh": hours @ (-electric).clip(min=0).sum(axis=2),
        "curtailed_mwh": hours @ totals(_curtailed(read), projects.owners["Generator"], len(projects.names)),
        "clean_share": np.nan if flow.unknown_sources else 1 - _mean(accounts.traced, accounts.unclean),
        "matched_share": ratio(weight @ covered, weight @ taken, np.nan).clip(min=0),
        "intensity": np.nan if flow.unknown_sources else _mean(accounts.traced, accounts.traced),
        "emissions_change": 0.0 - avoided,
    }
    return pd.DataFrame(columns, projects.names)


def _cost(dispatch: Dispatch, x: Array, duals: Array) -> tuple[Array, Array]:
    """What each project pays in all, and the MW that it buys over (step, project, bus).

    A link by which it consumes sells nothing: what that makes is the project's product.
    """
    tables, program, values = dispatch.tables, dispatch.program, dispatch.by_label(x)
    projects, buses = read_projects(tables), len(tables.buses)
    count, bought = len(projects.names), np.zeros((tables.steps, len(projects.names) * buses))
    for component in OWNED:
        for port, (bus, power) in enumerate(injections(tables, dispatch.decisions, component)):
            owner = projects.owners[component]
            counts = (owner != NOBODY) & (bus >= 0)
            if port:
                counts &= (projects.consumers["Link"] == NOBODY) | (projects.owners["Bus"][bus] != NOBODY)
            bought -= totals(power.at(values), np.where(counts, owner * buses + bus, NOBODY), count * buses)
    net = np.where(abs(bought) > IDLE_MW, bought, 0.0).reshape(tables.steps, count, buses)
    price = np.append(duals, 0.0)[dispatch.balance_rows()]
    own = sum_at(dispatch.owners(projects.owners) + 1, (program.cost + program.curvature * x) * x, count + 1)[1:]
    return own + times(net, price[:, None]).sum(axis=(0, 2)), net


def _curtailed(read: Results) -> Array:
    """MW over (step, generator) that the weather offers and the plan does not take."""
    tables, share = read.tables, read.tables.values("Generator", "p_max_pu", 1.0)
    varies = (np.ptp(share, axis=0) > 0) | (share < 1).all(axis=0)
    offered = times(share * tables.active("Generator") * varies, tables.values("Generator", "p_nom_opt", 0.0))
    return ((offered - read("Generator", "p")) * varies).clip(min=0)


def _mean(flows: Traced, traced: Traced) -> Array:
    """For each project, the mean of what is `traced` over all that its consumers take."""
    tables = flows.graph.tables
    projects = read_projects(tables)
    sums = np.zeros((2, len(projects.names)))
    for component, counted in (("Load", meters.of_loads), ("Link", meters.of_inputs)):
        taken = metered(counted(flows.graph), len(tables.names(component)), traced)[:2]
        sums += totals(tables.energy_weight @ np.array(taken), projects.consumers[component], len(projects.names))
    energy, carried = sums
    return ratio(carried, energy, np.nan)
