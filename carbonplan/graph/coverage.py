"""Which snapshots of a network have results."""

from __future__ import annotations

import numpy as np

from carbonplan.arrays import Array
from carbonplan.errors import InputError
from carbonplan.graph.build import BRANCHES, STORAGE
from carbonplan.graph.ports import LINKS
from carbonplan.graph.shedding import demand_of
from carbonplan.graph.storage import LEVEL
from carbonplan.graph.tables import Tables

_RECORDED = [
    *((component, "p") for component in ("Generator", "Load", *STORAGE)),
    *((component, "p0") for component in BRANCHES + LINKS),
    *LEVEL.items(),
]


def solved_snapshots(tables: Tables) -> Array:
    """Which snapshots have results. carbonplan leaves NaN in the others.

    PyPSA leaves zeros, which are also what an idle snapshot has. They are no result only where a load had to be served.
    """
    known, running = np.zeros((2, tables.steps), bool)
    for component, attribute in _RECORDED:
        if (series := tables.series(component, attribute)) is not None:
            known |= ~np.isnan(series).all(axis=1)
            running |= (abs(series) > 0).any(axis=1)
    if not running.all():
        firm = tables.values("Load", "shift_max_pu", 0.0) < 1
        known &= running | ~(firm & (demand_of(tables) != 0)).any(axis=1)
    return np.asarray(known.reshape(tables.repeats, -1).all(axis=0))


def solved_part(tables: Tables) -> Tables:
    """`tables` without the snapshots that have no results."""
    solved = solved_snapshots(tables)
    if not solved.any():
        raise InputError(
            "the network is not solved: it has no dispatch or flows to trace. "
            "Run `carbonplan solve`, cp.optimize(n), n.optimize(), n.lpf() or n.pf() first"
        )
    return tables if solved.all() else Tables(tables.network, tables.snapshots[solved])


def stretches(solved: Array) -> list[Array]:
    """The positions of each unbroken run of `solved` snapshots."""
    positions = np.flatnonzero(solved)
    return np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1) if len(positions) else []
