"""Which assets can run at all. One that cannot must change nothing."""

from __future__ import annotations

import numpy as np

from carbonplan.arrays import Array
from carbonplan.graph.tables import Tables
from carbonplan.tolerances import IDLE_MW


def has_capacity(tables: Tables, component: str) -> Array:
    """Over (step, asset): whether it is active, and has a capacity or may be given one."""
    nominal = "e_nom" if component == "Store" else "p_nom"
    extendable = tables.values(component, f"{nominal}_extendable", 0.0) != 0
    most, fixed = tables.values(component, f"{nominal}_max", np.inf), tables.values(component, nominal, 0.0)
    return np.where(extendable, most > 0, fixed > 0) & tables.active(component)


def directions(tables: Tables, component: str) -> tuple[Array, Array]:
    """Over (step, asset): where a generator, link or process can run forwards, and where backwards.

    A power flow heeds no capacity, so a set point or a result counts too.
    """
    sized = has_capacity(tables, component)
    forward = sized & (tables.values(component, "p_max_pu", 1.0) > 0)
    backward = sized & (tables.values(component, "p_min_pu", 0.0) < 0)
    for attribute in ("p_set", "p0" if component == "Link" else "p"):
        given = tables.values(component, attribute, 0.0)
        forward, backward = forward | (given > IDLE_MW), backward | (given < -IDLE_MW)
    return forward & tables.active(component), backward & tables.active(component)


def gives_and_takes(tables: Tables) -> tuple[Array, Array]:
    """Over (step, generator): where it can give power to its bus, and where it can take some."""
    forward, backward = directions(tables, "Generator")
    turned = tables.values("Generator", "sign", 1.0) < 0
    return np.where(turned, backward, forward), np.where(turned, forward, backward)
