"""Which branches may fail, in a run that is to survive any one of them."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from carbonplan.errors import InputError, listing, unknown
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.tables import Tables


def outages_of(tables: Tables, given: Any) -> pd.MultiIndex:
    """`given` as (component, name) pairs: names of lines, such pairs, or True for every branch that can be spared."""
    active = [(kind, name) for kind in BRANCHES for name in tables.names(kind)[tables.active(kind).any(axis=0)]]
    vital = _bridges(tables)
    if given is True:
        chosen = [branch for branch in active if branch not in vital]
    else:
        given = [given] if isinstance(given, str) else given
        chosen = [tuple(each) if isinstance(each, tuple | list) else ("Line", str(each)) for each in given]
        for kind, name in (branch for branch in chosen if branch not in {*active}):
            names = [own for component, own in active if component == kind]
            raise InputError(f"branch_outages: {unknown(f'or inactive {str(kind).lower()}', name, names)}")
        if splitting := [branch for branch in chosen if branch in vital]:
            raise InputError(f"branch_outages: the outage of {_named(splitting)} would split the grid")
    return pd.MultiIndex.from_tuples(chosen, names=["component", "name"])


def left_out(tables: Tables, given: Any) -> list[str]:
    """A sentence on the outages that are not covered though all were asked for, if there are any."""
    vital = _bridges(tables) if given is True else []
    return [f"The loss of {_named(vital, 20)} would split the grid, and is not covered."] if vital else []


def _bridges(tables: Tables) -> list[tuple[str, str]]:
    """The branches that are, in some period, the only way between two parts of the grid."""
    found: dict[tuple[str, str], None] = {}
    for step in tables.horizon_starts:
        wires = nx.MultiGraph()
        for kind in BRANCHES:
            names, start, end = tables.names(kind), tables.bus_of(kind, "bus0"), tables.bus_of(kind, "bus1")
            wires.add_edges_from(
                (start[at], end[at], (kind, names[at]), {}) for at in np.flatnonzero(tables.active(kind)[step])
            )
        found |= dict.fromkeys(next(iter(wires[here][there])) for here, there in nx.bridges(wires))
    return list(found)


def _named(branches: list[Any], most: int = 5) -> str:
    return listing((f"{kind} {name!r}" for kind, name in branches), most, quoted=False)
