"""A campus: a new load with a bus of its own, a connection to the grid, and plants and storage that it may build."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import shortest_path

from carbonplan.arrays import Array, sparse
from carbonplan.errors import InputError, unknown
from carbonplan.graph import carriers
from carbonplan.graph.build import BRANCHES
from carbonplan.graph.clean import clean_part
from carbonplan.graph.editing import set_series, set_static
from carbonplan.graph.rules import BUDGET, CAP, CLEAN_SHARE, MATCHED_SHARE
from carbonplan.graph.sources import lacks_factor
from carbonplan.graph.spans import SPANS, has_dates
from carbonplan.graph.tables import Tables
from carbonplan.io.candidates import Candidate, read_candidates
from carbonplan.studies.screening import NewLoad
from carbonplan.units import parse_share

if TYPE_CHECKING:
    from pypsa import Network

_OF_THE_PLACE = ("v_nom", "x", "y", "country", "location", "zone", "area")


@dataclass(frozen=True)
class Campus:
    """The `load` takes MW of electricity. With an `efficiency` it is an electrolyser, whose hydrogen is all used."""

    name: str
    load: NewLoad
    candidates: tuple[Candidate, ...]
    connection: float
    export: float
    efficiency: float | None
    matched_share: float
    matching: str

    @classmethod
    def of(cls, n: Network, load: NewLoad, **given: Any) -> Campus:
        """`given` are the arguments of `carbonplan.site` that have the names of its fields, with None for a default."""
        tables, name = Tables(n), "campus"
        while any(
            str(each).startswith(name) for kind in n.components for each in kind.static.index.get_level_values(-1)
        ):
            name += "'"
        sizes = {"connection": _peak(load), "export": 0.0}
        sizes |= {size: given[size] for size in sizes if given[size] is not None}
        for size, value in sizes.items():
            if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
                raise InputError(f"{size} must be a number of MW, 0 or more, not {value!r}")
        efficiency, share = (
            None if given[each] is None else parse_share(given[each]) for each in ("efficiency", "matched_share")
        )
        if efficiency == 0:
            raise InputError("the electrolyser's efficiency must be above 0")
        if share is None and given["matching"] is not None:
            raise InputError("matching is the span of a matched share; give that too")
        candidates = () if given["candidates"] is None else read_candidates(given["candidates"], n)
        if len(links := [each.name for each in candidates if each.component == "Link"]) > (efficiency is not None):
            raise InputError(
                f"candidates, {links[-1]!r}: the one link of a campus is its electrolyser, which needs an efficiency"
            )
        matching = checked_span(tables, "matching", given["matching"] or MATCHED_SHARE.span)
        return cls(
            name,
            load,
            candidates,
            float(sizes["connection"]),
            float(sizes["export"]),
            efficiency,
            np.nan if share is None else share,
            matching,
        )

    def add_to(self, n: Network, bus: str, weather: Tables | None = None) -> None:
        """Connect it to `bus`. Its plants have the weather of the nearest generators in `n`, or in `weather`."""
        name, grid, load = self.name, weather or Tables(n), self.load
        series = {each.name: _of_nearest(grid, bus, each) for each in self.candidates if each.like}
        place = n.components["Bus"].static.filter(_OF_THE_PLACE).iloc[Tables(n).buses.get_loc(bus)].dropna().to_dict()
        offset = grid.values("Bus", "utc_offset", 0.0)[:, grid.buses.get_loc(bus)]
        end = name if self.efficiency is None else f"{name} hydrogen"
        for title, carrier in {end: "H2", name: "AC"}.items():
            n.add("Bus", title, carrier=carrier, **place)
            set_static(n, "Bus", "project", {title: name})
            if offset.any():
                set_series(n, "Bus", "utc_offset", title, offset)
        n.add("Link", f"{name} import", bus0=bus, bus1=name, p_nom=self.connection)
        if self.export:
            n.add("Link", f"{name} export", bus0=name, bus1=bus, p_nom=self.export)
        n.add("Load", name, bus=end)
        set_series(
            n, "Load", "p_set", name, np.tile(load.over(len(n.snapshots)), grid.repeats) * (self.efficiency or 1)
        )

        consumer = ("Load", name) if self.efficiency is None else ("Link", f"{name} electrolyser")
        if self.efficiency is not None:
            own = next(
                (each.attributes for each in self.candidates if each.component == "Link"), {"p_nom": _peak(load)}
            )
            _add(n, *consumer, {"bus0": name, "bus1": end} | own | {"efficiency": self.efficiency})
        for each in (each for each in self.candidates if each.component != "Link"):
            own = {"bus": end if each.component == "Store" else name, "carrier": each.like or each.name}
            _add(n, each.component, f"{name} {each.name}", own | each.attributes)
            for attribute, values in series.get(each.name, {}).items():
                set_series(n, each.component, attribute, f"{name} {each.name}", values)
        _set(n, "Load", name, {BUDGET.attribute: load.budget, "shift_max_pu": load.shift_max_pu or np.nan})
        for rule, value, span in (
            (CAP, load.cap, load.averaging),
            (CLEAN_SHARE, load.clean_share, CLEAN_SHARE.span),
            (MATCHED_SHARE, self.matched_share, self.matching),
        ):
            if not np.isnan(value):
                _set(n, *consumer, {rule.attribute: value, rule.averaging: span})


def checked_span(tables: Tables, argument: str, span: Any) -> str:
    """The name of a span that the snapshots can give."""
    if (name := str(span).strip().casefold()) not in SPANS:
        raise InputError(f"{argument}: {unknown('span', span, SPANS)}; use {', '.join(SPANS)}")
    if name == "month" and not has_dates(tables):
        raise InputError(f"{argument} is 'month', but the snapshots have no dates")
    return name


def _peak(load: NewLoad) -> float:
    return float(np.max(load.power) * (1 + load.shift_max_pu))


def _add(n: Network, component: str, name: str, attributes: dict[str, Any]) -> None:
    known = n.components[component].defaults.index
    n.add(component, name, **{title: value for title, value in attributes.items() if title in known})
    _set(n, component, name, {title: value for title, value in attributes.items() if title not in known})


def _set(n: Network, component: str, name: str, attributes: dict[str, Any]) -> None:
    for title, value in attributes.items():
        if not pd.isna(value):
            set_static(n, component, title, {name: value if isinstance(value, str) else float(value)})


def _of_nearest(tables: Tables, bus: str, candidate: Candidate) -> dict[str, Array]:
    """What a candidate takes from the nearest generator that it is like: the weather and, if it has none, the factor.

    Of several as near, one that may be built is taken, as older ones often have a poorer yield.
    """
    alike = np.flatnonzero(tables.static("Generator", "carrier") == candidate.like)
    apart = _distances(tables, tables.buses.get_loc(bus))[tables.bus_of("Generator")[alike]]
    nearest = alike[np.lexsort((-tables.values("Generator", "p_nom_extendable", 0.0)[0, alike], apart))[0]]
    taken = {
        "p_max_pu": tables.values("Generator", "p_max_pu", 1.0)[:, nearest] * candidate.attributes.get("p_max_pu", 1.0)
    }
    if "co2_factor" not in candidate.attributes and not lacks_factor(tables, "Generator")[:, nearest].any():
        taken |= {
            "co2_factor": carriers.generator_factors(tables)[:, nearest],
            "clean_pu": clean_part(tables)[:, nearest],
        }
    return taken


def _distances(tables: Tables, bus: int) -> Array:
    """To each bus: on the map or, without coordinates, in branches and links."""
    x, y = (tables.values("Bus", axis, 0.0)[0] for axis in "xy")
    if np.ptp(x) or np.ptp(y):
        return np.hypot((x - x[bus]) * (np.cos(np.radians(y[bus])) if abs(y).max() < 85 else 1.0), y - y[bus])
    start, end = (
        np.concatenate([tables.bus_of(kind, side) for kind in (*BRANCHES, "Link")]) for side in ("bus0", "bus1")
    )
    return shortest_path(sparse((len(x), len(x)), (start, end, 1.0)), directed=False, unweighted=True, indices=bus)
