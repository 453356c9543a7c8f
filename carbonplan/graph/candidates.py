"""Build-or-not decisions: the assets that have one, and the branches that are then there or not."""

from __future__ import annotations

import numpy as np

from carbonplan.arrays import Array, anywhere
from carbonplan.graph.build import BRANCHES, CAPACITY
from carbonplan.graph.tables import Tables


def is_site(tables: Tables, component: str) -> Array:
    """Which assets have a `site_cost` or a `site_group`."""
    marked = (tables.values(component, "site_cost", 0.0)[0] != 0) | (tables.static(component, "site_group") != "")
    return marked & anywhere(tables.active(component))


def existing_capacity(tables: Tables, component: str) -> Array:
    """Each asset's capacity before the plan.

    A transformer's impedance is per unit of its `s_nom`, so a new one has that too. Its `s_nom_min` then tells.
    """
    existing = tables.values(component, CAPACITY[component], 0.0)[0]
    if component != "Transformer":
        return existing
    return np.where(is_site(tables, component) & (tables.values(component, "s_nom_min", 0.0)[0] == 0), 0.0, existing)


def is_candidate(tables: Tables, component: str) -> Array:
    """Which lines or transformers are there only if they are built."""
    assert component in BRANCHES
    return is_site(tables, component) & (existing_capacity(tables, component) == 0)
