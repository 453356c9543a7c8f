"""Voltage angles that agree with a DC plan's flows."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from carbonplan.arrays import Array
from carbonplan.formulation.branches import ends_of, unbuilt
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.kirchhoff import angle_drops
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.electrical import slack_ranks


def angles_of(decisions: Decisions, values: Array) -> Array:
    """Radians over (step, bus), zero at each island's slack bus. On a DC grid they are the voltage's deviation."""
    tables = decisions.tables
    start, end = ends_of(tables)
    absent = unbuilt(decisions, values)
    active = np.hstack([tables.active(kind) & ~absent[kind] for kind in BRANCHES])
    drops, angles = angle_drops(decisions).at(values), np.zeros((tables.steps, len(tables.buses)))
    each = sp.eye_array(len(tables.buses), format="csr")
    slack_first = np.argsort(slack_ranks(tables), kind="stable")
    for horizon, first in enumerate(tables.horizon_starts):
        on, steps = active[first], tables.horizon == horizon
        incidence = each[start[on]] - each[end[on]]
        island = connected_components(incidence.T @ incidence, directed=False)[1]
        free = np.delete(np.arange(len(island)), slack_first[np.unique(island[slack_first], return_index=True)[1]])
        if len(free):
            incidence = incidence[:, free]
            angles[np.ix_(steps, free)] = (
                splu((incidence.T @ incidence).tocsc()).solve(incidence.T @ drops[steps][:, on].T).T
            )
    return angles
