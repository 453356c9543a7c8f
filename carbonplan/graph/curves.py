"""PyPSA's piecewise efficiencies and rates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from carbonplan.arrays import Array
from carbonplan.graph.tables import Tables


@dataclass(frozen=True)
class Curve:
    """An efficiency or rate given at a few levels of dispatch. The *flow* it implies is linear between them."""

    dispatch: Array
    value: Array

    def output(self, dispatch: Array) -> Array:
        """Dispatch times the value."""
        return np.interp(dispatch, self.dispatch, self.dispatch * self.value)

    @property
    def fuel(self) -> Array:
        """Dispatch over the value, at the breakpoints."""
        return np.divide(self.dispatch, self.value, out=np.zeros_like(self.dispatch), where=self.dispatch != 0)

    @property
    def running(self) -> Array:
        """The values away from zero dispatch. Their range covers the whole curve."""
        return self.value[self.dispatch != 0]


def curves(tables: Tables, component: str, attribute: str) -> dict[str, Curve]:
    """The curve of each asset that has one for `attribute`."""
    assets = tables.network.components[component]
    frame = assets.piecewise.get(attribute)
    if frame is None or frame.empty:
        return {}
    names, found = tables.names(component), {}
    size, peak = tables.static(component, "p_nom"), tables.values(component, "p_max_pu", 1.0).max(axis=0)
    for name in frame.columns.unique(0).intersection(names):
        table, at = frame[name].dropna(), names.get_loc(name)
        if len(table):
            share, value = table["p_pu"].to_numpy(float), table[attribute].to_numpy(float)
            if component == "Generator" and peak[at] > share[-1]:  # PyPSA lets it run beyond the curve's end
                share, value = np.append(share, peak[at]), np.append(value, value[-1])
            found[name] = Curve(share * size[at], value)
    return found
