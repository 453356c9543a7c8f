"""Demand that gives way: loads that may move in time or between sites, and loads that are shed."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from carbonplan.arrays import Array, sparse
from carbonplan.errors import unknown
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.expressions import expression_of
from carbonplan.graph.limits import refuse
from carbonplan.graph.shedding import output_range
from carbonplan.graph.spans import first_steps, span_names
from carbonplan.graph.tables import Tables


def add_load_shifting(decisions: Decisions) -> None:
    """Let each load rise or fall by `shift_max_pu` of its demand, with its energy or its group's kept in each span."""
    tables = decisions.tables
    share = tables.values("Load", "shift_max_pu", 0.0)
    refuse(tables, "Load", (share < 0) | (share > 1), "shift_max_pu must be between 0 and 1")
    refuse(tables, "Load", tables.values("Load", "shift_cost", 0.0) < 0, "shift_cost is negative")
    reach = share * abs(tables.values("Load", "p_set", 0.0)) * tables.active("Load")
    spans = span_names(tables, "Load", "shift_span", "day", ("day", "snapshot"))
    leader = _leaders(tables, reach.any(axis=0), spans)
    if not reach.any():
        return
    decisions.add_variable("Load", "more", 0.0, reach, reach > 0)
    decisions.add_variable("Load", "less", 0.0, reach, reach > 0)

    first = first_steps(tables, spans, tables.bus_of("Load")[leader])
    moved = decisions.shift() * (-tables.values("Load", "sign", -1.0) * tables.hours("generators")[:, None])
    for span, name in (("day", "energy_kept"), ("snapshot", "power_kept")):
        loads = np.flatnonzero(reach.any(axis=0) & (spans == span))
        days, clock = np.unique(first[:, loads], axis=1, return_inverse=True)
        for at, starts in enumerate(days.T):
            own = loads[clock.ravel() == at]
            _keep_energy(decisions, moved[:, own], starts, leader[own], span, name + f"-{at}" * bool(at))


def _leaders(tables: Tables, shifts: Array, spans: Array) -> Array:
    """For each load, the first that keeps its energy together with it."""
    names, groups = tables.names("Load"), pd.Series(tables.static("Load", "shift_group")).astype(str).str.strip()
    leader, sizes = np.arange(len(names)), groups[groups != ""].value_counts()
    for group, members in groups.groupby(groups).indices.items():
        if not group:
            alone = shifts & (groups == "").to_numpy() & (spans == "snapshot")
            refuse(
                tables, "Load", alone, "with a shift_span of 'snapshot' it needs a shift_group to move its demand to"
            )
            continue
        own = np.isin(np.arange(len(names)), members)
        if len({*spans[members]}) > 1:
            refuse(tables, "Load", own, f"the loads of the shift_group {group!r} have different values of shift_span")
        if len(members) == 1:
            cause = f"no other load is in its group: {unknown('shift_group', group, sizes.index.drop(group), 0.6)}"
            refuse(tables, "Load", own, cause)
        leader[members] = members[0]
    return leader


def _keep_energy(decisions: Decisions, moved: Affine, first: Array, leader: Array, span: str, name: str) -> None:
    """In each span, what the loads of each `leader` have `moved` adds up to nothing."""
    (starts, of_step), (leaders, of_load) = (np.unique(each, return_inverse=True) for each in (first, leader))
    sums = [sparse((own.max() + 1, len(own)), (own, np.arange(len(own)), 1.0)) for own in (of_step, of_load)]
    index = pd.RangeIndex(len(starts), name="day" if span == "day" else "step")
    like = xr.DataArray(0.0, [index, decisions.tables.names("Load")[leaders].rename("name")])
    kept = expression_of(decisions.model, sp.kron(*sums) @ decisions.by_label(moved), like)
    decisions.model.add_constraints(kept == 0, name=f"Carbon-Load-{name}", mask=kept.has_terms)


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
