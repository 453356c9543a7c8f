"""The rows of a matched share. They are linear, so they belong to PyPSA's model."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from carbonplan.arrays import sparse
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.expressions import expression_of, total_of
from carbonplan.graph.contracts import read_contracts
from carbonplan.graph.spans import over_spans

_STEM = "Carbon-project-"
MATCHED_SHARE_ROWS, UNMATCHED = f"{_STEM}matched_share", "unmatched"


def is_on_matching(name: str) -> bool:
    """Whether a constraint is one of these."""
    return name.startswith(_STEM)


def add_matching(decisions: Decisions) -> None:
    """What is matched is at most each step's demand and each span's supply, and at least a share of each period's."""
    tables, model = decisions.tables, decisions.model
    if not (contracts := read_contracts(tables)).is_set.any():
        return
    names, hours = contracts.projects.names, tables.hours("generators")[:, None]
    where, demand = (
        np.broadcast_to(contracts.is_set, contracts.target.shape),
        contracts.projects.demand(tables, decisions),
    )
    matched = decisions.add_variable("project", "matched", -np.inf, np.inf, where, names)
    decisions.add_rows("project", "demand", matched - demand, "<=", 0.0, where, names)

    periods = np.broadcast_to(tables.horizon_starts[tables.horizon][:, None], where.shape)
    unsupplied, surplus = matched - contracts.supply(decisions), matched - demand * np.nan_to_num(contracts.target)
    if (soft := where & np.isfinite(penalty := contracts.penalty[tables.horizon])).any():
        short = decisions.add_variable("project", UNMATCHED, 0.0, np.inf, soft, names)
        price = np.where(soft, penalty, 0.0) * hours * tables.discount[:, None]
        model.objective = model.objective.expression + total_of(model, decisions.by_label(short * price))
        surplus = surplus + short
    for name, power, first, sense in (
        (f"{_STEM}supply", unsupplied, contracts.first, "<="),
        (MATCHED_SHARE_ROWS, surplus, periods, ">="),
    ):
        cells = np.flatnonzero(where)
        spans, span = np.unique((first * len(names) + np.arange(len(names))).ravel()[cells], return_inverse=True)
        sums, energy = sparse((len(spans), where.size), (span, cells, 1.0)), power * hours
        limit = xr.DataArray(-over_spans(energy.constant, first).ravel()[spans], [pd.Index(spans, name=f"{name}-span")])
        model.add_constraints(expression_of(model, sums @ decisions.by_label(energy), limit), sense, limit, name=name)
