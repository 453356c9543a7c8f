"""Generators that stand for demand not served. They supply nothing: they lessen the loads at their bus."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from carbonplan.arrays import Array, ratio, totals
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.tables import Tables
from carbonplan.tolerances import IDLE_MW

_CARRIERS = (
    r"load|(load ?)?shed(ding)?|(unserved|unmet|lost)( (energy|load|demand))?|voll|ens|loss of load|energy not served"
)


@dataclass(frozen=True)
class Shedding:
    """Who sheds, and on whom it falls."""

    bus: Array  # of each generator that sheds; -1 for the others
    share: Array  # over (step, load): its part in what is shed at its bus

    @property
    def generators(self) -> Array:
        return self.bus >= 0


def sheds_load(tables: Tables) -> Array:
    """Which generators shed: those marked `sheds_load`, and else those that may supply under such a carrier."""
    carrier = pd.Series(tables.static("Generator", "carrier"), dtype=object).astype(str)
    usual = carrier.str.replace(r"[-_]", " ", regex=True).str.fullmatch(_CARRIERS, case=False).to_numpy(bool)
    marked = tables.values("Generator", "sheds_load")[0]
    if not (usual | (marked > 0)).any():
        return usual
    supplies = output_range(tables)[1] > 0
    return (
        np.where(np.isnan(marked), usual & supplies, marked != 0) & carries_energy(tables)[tables.bus_of("Generator")]
    )


def shedding_of(tables: Tables, demand: Array) -> Shedding:
    """What is shed at a bus falls on its loads in proportion to their `demand`, over (step, load)."""
    bus = np.where(sheds_load(tables), tables.bus_of("Generator"), -1)
    at = tables.bus_of("Load")
    exposed = demand.clip(min=0) * np.isin(at, bus)
    return Shedding(bus, ratio(exposed, totals(exposed, at, len(tables.buses))[:, at]))


def demand_of(tables: Tables) -> Array:
    """MW that each load is set to draw, before any shifting."""
    return -tables.values("Load", "p_set", 0.0) * tables.values("Load", "sign", -1.0) * tables.active("Load")


def runs_negative(tables: Tables) -> Array:
    """Which generators can take power from their bus, or have done so."""
    return (output_range(tables)[0] < 0) | (output_range(tables, ("p_set", "p"))[0] < -IDLE_MW)


def output_range(tables: Tables, attributes: tuple[str, ...] = ("p_min_pu", "p_max_pu")) -> tuple[Array, Array]:
    """The least and the most that each generator gives to its bus in any step, going by its `attributes`."""
    series = [tables.values("Generator", attribute, 0.0) for attribute in attributes]
    ends = [end(each, axis=0) for each in series for end in (np.min, np.max)] * tables.values("Generator", "sign", 1.0)[
        0
    ]
    return ends.min(axis=0), ends.max(axis=0)
