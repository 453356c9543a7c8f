"""Kirchhoff's voltage law on a cycle basis (Hörsch et al., 2018).

PyPSA writes the same rows by way of dense matrices, whose size grows with the square of the grid's. It also goes
through sets of names, so that its cycles, and by way of the LPs' ties the plan, differ from one process to the next.
"""

from __future__ import annotations

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp

from carbonplan.arrays import Array, sparse
from carbonplan.errors import InputError
from carbonplan.formulation.affine import Affine
from carbonplan.formulation.branches import VIRTUAL, add_candidates, ends_of, side_by_side
from carbonplan.formulation.decisions import Decisions
from carbonplan.formulation.expressions import expression_of
from carbonplan.graph.build import BRANCHES

# PyPSA's name for the rows, and its factor on them.
_NAME, _SCALE = "Kirchhoff-Voltage-Law", 1e5


def angle_drops(decisions: Decisions) -> Affine:
    """The radians across each branch, over (step, branch). On a DC grid they are the drop in voltage."""
    tables = decisions.tables
    is_dc = tables.static("Bus", "carrier") != "AC"

    def across(kind: str) -> Affine:
        resistive = is_dc[tables.bus_of(kind, "bus0")]
        impedance = np.where(resistive, tables.values(kind, "r_pu_eff"), tables.values(kind, "x_pu_eff"))
        flow = decisions.variable(kind, "s") + decisions.variable(kind, VIRTUAL)
        return flow * np.where(np.isfinite(impedance), impedance, 0.0) + decisions.phase_shift(kind)

    return side_by_side(across)


def add_voltage_law(decisions: Decisions, method: str) -> None:
    """Have the drops add up to zero round each cycle of the basis that PyPSA's `method` names."""
    tables = decisions.tables
    start, end = ends_of(tables)
    wired = np.hstack([tables.active(kind) & np.isfinite(tables.values(kind, "x_pu")) for kind in BRANCHES])
    grids, of_horizon = np.unique(wired[tables.horizon_starts], axis=0, return_inverse=True)
    bases = [_cycles(start, end, grid, method) for grid in grids]
    counts, of_step = np.array([basis.shape[0] for basis in bases]), of_horizon.ravel()[tables.horizon]
    if not counts.any():
        return
    add_candidates(decisions)
    drops = angle_drops(decisions)
    for basis in bases:
        basis.resize(counts.max(), len(start))
    rows = _SCALE * sum(sp.kron(sp.diags_array(1.0 * (of_step == at)), basis, "csr") for at, basis in enumerate(bases))
    cycles = pd.RangeIndex(counts.max())
    rhs, mask = (
        decisions.labelled(each, cycles).rename(name="cycle")
        for each in (-(rows @ drops.constant.ravel()), cycles.to_numpy() < counts[of_step, None])
    )
    lhs = expression_of(decisions.model, rows @ decisions.by_label(drops), rhs)
    decisions.model.add_constraints(lhs, "=", rhs, name=_NAME, mask=mask)


def _cycles(start: Array, end: Array, wired: Array, method: str) -> sp.csr_array:
    """Over (cycle, branch): 1 for a `wired` branch that runs with the cycle, and -1 for one that runs against it."""
    from pypsa.network.graph import bfs_refined_cycle_basis

    methods = {"bfs-refined": bfs_refined_cycle_basis, "paton": nx.cycle_basis}
    if method not in methods:
        raise InputError(f"cycle_basis_method must be 'bfs-refined' or 'paton', not {method!r}")
    grid, closing = nx.Graph(), list[list[tuple[int, int]]]()  # the cycles of parallel branches, and of loops
    grid.add_nodes_from(np.union1d(start[wired], end[wired]).tolist())
    for branch, here, there in np.column_stack([np.arange(len(start)), start, end])[wired].tolist():
        if here == there:
            closing.append([(branch, here)])
        elif grid.has_edge(here, there):
            closing.append([(grid[here][there]["branch"], here), (branch, there)])
        else:
            grid.add_edge(here, there, branch=branch)
    cycles = [
        [(grid[here][there]["branch"], here) for here, there in nx.utils.pairwise(buses, cyclic=True)]
        for buses in methods[method](grid)
    ] + closing
    entries = [(at, branch, left) for at, cycle in enumerate(cycles) for branch, left in cycle]
    cycle, branch, left = np.array(entries, int).reshape(-1, 3).T
    return sparse((len(cycles), len(start)), (cycle, branch, np.where(start[branch] == left, 1.0, -1.0)))
