"""Where the money goes: the objective's terms, by asset and by carrier."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, ratio
from carbonplan.formulation.dispatch import Dispatch
from carbonplan.formulation.sites import IS_BUILT
from carbonplan.graph.build import CAPACITY
from carbonplan.graph.candidates import existing_capacity

KINDS = ["investment", "operation"]
OTHER, ADDED = "other", "added "
# MW or MWh under which an addition counts as nothing.
LEAST_SHOWN = 0.05


def costs_by_carrier(dispatch: Dispatch, x: Array, objective: float) -> pd.DataFrame:
    """The `KINDS` of cost of each carrier. What belongs to no asset, such as a penalty, is the operation of `OTHER`."""
    costs = _by_asset(dispatch, x).groupby("carrier")[KINDS].sum()
    rest = objective - costs.to_numpy().sum()
    if abs(rest) > 1e-6 * abs(objective):
        costs = costs.add(pd.DataFrame([[0.0, rest]], [OTHER], KINDS), fill_value=0.0)
    return costs.rename_axis("carrier")


def built_capacities(dispatch: Dispatch, x: Array) -> pd.DataFrame:
    """The capacity chosen for each extendable asset, what that adds, and the `cost` of the addition in one period."""
    tables, values, blocks = dispatch.tables, dispatch.by_label(x), []
    invested, starts = _by_asset(dispatch, x).groupby(["component", "name"])["investment"].sum(), tables.horizon_starts
    for component, capacity in CAPACITY.items():
        names, existing = tables.names(component), existing_capacity(tables, component)
        chosen = tables.values(component, f"{capacity}_opt", 0.0)[0].round(6) + 0.0
        added = np.nan_to_num(chosen, posinf=0.0) - np.nan_to_num(existing, posinf=0.0)  # a line may have no rating
        in_all = invested.reindex(pd.MultiIndex.from_product([[component], names]), fill_value=0.0).to_numpy(float)
        per_period = ratio(in_all, tables.discount[starts] @ tables.active(component)[starts])
        opened = dispatch.decisions.invested(component, IS_BUILT)[:1].at(values)[0]
        fixed = opened * tables.values(component, "site_cost", 0.0)[0]
        table = {
            "component": component,
            "name": names,
            "carrier": tables.static(component, "carrier"),
            "bus": tables.static(component, "bus" if "bus" in tables.network.components[component].static else "bus0"),
            "existing": existing,
            "capacity": chosen,
            "unit": "MWh" if component == "Store" else "MW",
            "added": added,
            "cost": np.where(added == 0, 0.0, (per_period - fixed) * ratio(added, chosen, np.nan)) + fixed,
        }
        blocks.append(pd.DataFrame(table)[tables.values(component, f"{capacity}_extendable", 0.0)[0] != 0])
    return pd.concat([block for block in blocks if len(block)] or blocks[:1], ignore_index=True)


def additions_in_words(built: pd.DataFrame) -> str:
    """What some rows of `built_capacities` add, as in "wind +120.0 MW; battery +40.0 MW"."""
    shown = built[built["added"].abs() >= LEAST_SHOWN]
    return "; ".join(f"{row.name} {row.added:+,.1f} {row.unit}" for row in shown.itertuples())


def by_carrier(built: pd.DataFrame) -> dict[str, float]:
    """What some rows of `built_capacities` add of each carrier, under titles such as "added wind (MW)"."""
    if built.empty:
        return {}
    totals = built.groupby([carriers_of(built), "unit"], sort=False)["added"].sum()
    return {f"{ADDED}{carrier} ({unit})": float(added) for (carrier, unit), added in totals.to_dict().items()}


def carriers_of(built: pd.DataFrame) -> pd.Series:
    """The carrier of each of the `built_capacities`. An asset without one stands for itself."""
    return built["carrier"].mask(built["carrier"] == "", built["name"])


def additions_in(table: pd.DataFrame) -> pd.DataFrame:
    """The columns of a `table` that came from `by_carrier` and are not nothing throughout, as in "wind (MW)"."""
    added = table[[title for title in table if title.startswith(ADDED)]].astype(float)
    return added.loc[:, (added.abs() >= LEAST_SHOWN).any()].rename(columns=lambda title: title.removeprefix(ADDED))


def units_in_words(built: pd.DataFrame) -> pd.Series:
    """The unit of each of the `built_capacities`, with the side of a link that its size is on."""
    return built["unit"].mask(built["component"] == "Link", "MW of input")


def _by_asset(dispatch: Dispatch, x: Array) -> pd.DataFrame:
    nothing = pd.DataFrame(columns=["component", "name", "carrier", *KINDS])
    return pd.concat([*_by_variable(dispatch, x)] or [nothing], ignore_index=True).astype(dict.fromkeys(KINDS, float))


def _by_variable(dispatch: Dispatch, x: Array) -> Iterator[pd.DataFrame]:
    """What is decided in each snapshot is operation, and what is decided once is investment."""
    tables, program = dispatch.tables, dispatch.program
    spent = np.nan_to_num(np.append(dispatch.by_label((program.cost + program.curvature * x) * x), 0.0))
    for name, variable in dispatch.model.variables.items():
        component, labels = name.removeprefix("Carbon-").partition("-")[0], variable.labels
        if component not in (*CAPACITY, "Load") or "name" not in labels.indexes or not labels.size:
            continue
        own = tables.names(component).get_indexer(labels.indexes["name"])
        totals = spent[labels.transpose(..., "name").to_numpy()].reshape(-1, len(own)).sum(axis=0)
        own, totals, recurs = own[own >= 0], totals[own >= 0], "snapshot" in labels.dims
        carrier = tables.static(component, "carrier")[own]
        assets = {"name": tables.names(component)[own], "carrier": np.where(carrier == "", component, carrier)}
        yield pd.DataFrame(
            {"component": component, **assets, "investment": totals * (not recurs), "operation": totals * recurs}
        )
