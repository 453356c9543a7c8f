"""Demand that gives way: loads that may move within their day, and loads that are shed."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from carbonplan.arrays import Array
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.expressions import expression_of
from carbonplan.graph.limits import refuse
from carbonplan.graph.shedding import output_range
from carbonplan.graph.tables import Tables


def add_load_shifting(decisions: Decisions) -> None:
    """Let each load rise or fall by `shift_max_pu` of its demand, with each day's energy kept."""
    tables, model = decisions.tables, decisions.model
    share = tables.values("Load", "shift_max_pu", 0.0)
    refuse(tables, "Load", (share < 0) | (share > 1), "shift_max_pu must be between 0 and 1")
    refuse(tables, "Load", tables.values("Load", "shift_cost", 0.0) < 0, "shift_cost is negative")
    reach = share * abs(tables.values("Load", "p_set", 0.0)) * tables.active("Load")
    if not reach.any():
        return
    decisions.add_variable("Load", "more", 0.0, reach, reach > 0)
    decisions.add_variable("Load", "less", 0.0, reach, reach > 0)

    moved, day = decisions.shift() * tables.hours("generators")[:, None], _days(tables)
    loads = np.flatnonzero(reach.any(axis=0))
    by_day = sp.kron(sp.csr_array((np.ones(len(day)), (day, np.arange(len(day))))), sp.eye_array(len(loads)))
    coords = [pd.RangeIndex(day.max() + 1, name="day"), tables.names("Load")[loads].rename("name")]
    kept = expression_of(model, by_day @ decisions.by_label(moved[:, loads]), xr.DataArray(0.0, coords))
    model.add_constraints(kept == 0, name="Carbon-Load-energy_kept", mask=kept.has_terms)


def limit_shedding(decisions: Decisions) -> None:
    """Let no more be shed than the loads draw. Power that was never generated must not dilute anyone's carbon."""
    tables, shedding = decisions.tables, decisions.shedding
    absorbs = shedding.generators & (output_range(tables)[0] < 0)
    refuse(
        tables, "Generator", absorbs, "it sheds load and may also run negative. Split it, or set sheds_load to False"
    )
    served = -decisions("Load", "p") * tables.values("Load", "sign", -1.0) - decisions("Load", "unserved")
    beyond = decisions("Generator", "supply")
    for component, name, power, sense, where in (
        ("Load", "served", served, ">=", shedding.share > 0),
        ("Generator", "shedding", beyond, "<=", shedding.generators),
    ):
        if (where := where & power.coefficient.any(axis=-1)).any():
            decisions.add_rows(component, name, power, sense, np.zeros(where.shape), where)


def _days(tables: Tables) -> Array:
    """Number the days: by the calendar for dated snapshots, else in runs of 24 hours of storage weighting."""
    times = tables.snapshots.get_level_values(-1)
    if isinstance(times, pd.DatetimeIndex):
        day = np.tile(pd.factorize(times.normalize())[0], tables.repeats)
    else:
        hours = pd.Series(tables.hours("stores"))
        day = ((hours.groupby(tables.horizon).cumsum() - hours).round(6) // 24).to_numpy(int)
    return pd.factorize(tables.horizon * (day.max() + 1) + day)[0]
