"""Limits and emission factors from the command line and from tables."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.errors import unknown
from carbonplan.graph import carriers
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.limits import CAP, CLEAN_SHARE, delivers
from carbonplan.graph.spans import SPANS
from carbonplan.graph.tables import Tables
from carbonplan.io.limit_tables import LimitTable, snapshots_of
from carbonplan.io.names import Names

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

_CAP, _CLEAN = CAP.attribute, CLEAN_SHARE.attribute
_AVERAGING = {_CAP: "co2_averaging", _CLEAN: "clean_averaging"}
_OWNERS = {"bus": "Bus", "load": "Load", "link": "Link"}


def cap_load_buses(n: Network, cap: float) -> None:
    """Put `cap` on every bus that has a load, in place of any cap that it had."""
    tables = Tables(n)
    loaded = np.isin(np.arange(len(tables.buses)), tables.bus_of("Load")[tables.active("Load").any(axis=0)])
    set_static(n, "Bus", _CAP, dict.fromkeys(tables.buses[loaded & carries_energy(tables)], cap))


def set_clean_share(n: Network, share: float) -> None:
    """Give `share` to the loads and links that have a target or, if none has, to every electric load."""
    tables = Tables(n)
    chosen = {each: ~np.isnan(tables.values(each, _CLEAN)).all(axis=0) for each in ("Load", "Link")}
    if not any(which.any() for which in chosen.values()):
        chosen = {"Load": (carriers.commodities(tables) == "electricity")[tables.bus_of("Load")]}
    for component, which in chosen.items():
        set_static(n, component, _CLEAN, dict.fromkeys(tables.names(component)[which], share))


def set_static(n: Network, component: str, attribute: str, values: Mapping[str, float | str]) -> None:
    """Set an attribute in every scenario, and drop the series that would override it."""
    if not values:
        return
    assets, given = n.components[component], pd.Series(values)
    names, blank = assets.static.index.get_level_values(-1), np.nan if given.dtype.kind in "fi" else ""
    column = assets.static.get(attribute, pd.Series(blank, assets.static.index))
    assets.static[attribute] = np.where(names.isin(given.index), given.reindex(names), column)
    if attribute in assets.dynamic:
        series = assets.dynamic[attribute]
        assets.dynamic[attribute] = series.loc[:, ~series.columns.get_level_values(-1).isin(given.index)]


def apply_caps(n: Network, path: Path) -> None:
    """Set limits from a table of `bus`, `load` or `link`, and `cap` or `clean_share`.

    It may also have `unit`, `averaging`, `snapshot` and `period`.
    """
    tables = Tables(n)
    assets = {owner: Names(owner, tables.names(component)) for owner, component in _OWNERS.items()}
    every_name = tables.buses.append([tables.names("Load"), tables.names("Link")])
    table = LimitTable.read(path, tuple(_OWNERS), ("cap", "clean_share"), every_name)
    hydrogen = {
        owner: {*tables.names(component)[delivers(tables, component, carriers.carries_hydrogen(tables))]}
        for owner, component in _OWNERS.items()
    }
    given: dict[tuple[str, str], dict[tuple[str, int | None], Any]] = defaultdict(dict)
    for (line, row), steps in zip(table.entries(), snapshots_of(table, tables.snapshots), strict=True):
        owner = next((each for each in _OWNERS if row.get(each)), next(each for each in _OWNERS if each in row))
        with table.sheet.located(line):
            name = assets[owner](row[owner])
        for attribute, value in _values(table, line, row, name in hydrogen[owner]).items():
            what, subject = "cap" if attribute == _CAP else "clean share", f"{owner} {name!r}"
            if np.isnan(value):
                logger.warning("%s, line %d: the %s is blank, so %s has none", path, line, what, subject)
            if (owner, attribute) == ("bus", _CLEAN):
                if np.isnan(value):
                    continue
                raise table.sheet.error(line, f"a clean share belongs on a load or a link, not on {subject}")
            cells, clash = given[_OWNERS[owner], attribute], f"{subject} already has a different"
            for step in [None] if steps is None else steps:
                table.put(cells, (name, step), value, line, f"{clash} {what}")
            if span := _span(table, line, row):
                table.put(given[_OWNERS[owner], _AVERAGING[attribute]], (name, None), span, line, f"{clash} averaging")
    table.warn_of_unused({owner for owner, component in _OWNERS.items() if any(key[0] == component for key in given)})
    for (component, attribute), cells in given.items():
        _set_cells(n, component, attribute, cells)


def _values(table: LimitTable, line: int, row: dict[str, str], hydrogen: bool) -> dict[str, float]:
    """A row's limits by attribute. A blank one counts only where the row has no other."""
    values = {_CAP: table.intensity(line, row, "cap", hydrogen)} if "cap" in row else {}
    values |= {_CLEAN: table.share(line, row)} if "clean_share" in row else {}
    return {attribute: value for attribute, value in values.items() if not np.isnan(value)} or values


def _span(table: LimitTable, line: int, row: dict[str, str]) -> str:
    if (span := row.get("averaging", "").casefold()) and span not in SPANS:
        raise table.sheet.error(line, f"{unknown('span', span, SPANS)}; use {', '.join(SPANS)}")
    return span


def _set_cells(n: Network, component: str, attribute: str, cells: dict[tuple[str, int | None], Any]) -> None:
    """Set values by asset and snapshot, or by asset alone where the snapshot is None. A blank is no limit."""
    set_static(n, component, attribute, {name: value for (name, step), value in cells.items() if step is None})
    if any(step is not None for _, step in cells):
        tables = Tables(n)
        series, names = tables.series(component, attribute), tables.names(component)
        table = np.full((tables.steps, len(names)), np.nan) if series is None else series.copy()
        for (name, step), value in cells.items():
            if step is not None:
                blank = np.inf if attribute == _CAP else 0.0
                table[step :: len(tables.snapshots), names.get_loc(name)] = blank if np.isnan(value) else value
        n.components[component].dynamic[attribute] = tables.frame(table, names).dropna(axis=1, how="all")


def apply_factors(n: Network, path: Path) -> None:
    """Set generators' `co2_factor` from a table of `carrier` or `generator`, `factor` and optionally `unit`."""
    tables = Tables(n)
    generators, fuels = tables.names("Generator"), tables.static("Generator", "carrier")
    table = LimitTable.read(path, ("generator", "carrier"), ("factor",), generators.append(pd.Index(fuels)))
    known = {
        "generator": Names("generator", generators),
        "carrier": Names("carrier", tables.names("Carrier").union(fuels)),
    }
    given: dict[str, dict[str, float]] = {"generator": {}, "carrier": {}}
    for line, row in table.entries():
        factor = table.intensity(line, row, "factor")
        kind = "generator" if row.get("generator") or "carrier" not in row else "carrier"
        with table.sheet.located(line):
            name = known[kind](row[kind])
        if not np.isfinite(factor):
            raise table.sheet.error(line, f"{kind} {name!r} has no factor; write 0 if it emits nothing")
        table.put(given[kind], name, factor, line, f"{kind} {name!r} already has a different factor")
    for fuel in given["carrier"].keys() - set(fuels):
        logger.warning("%s: no generator has the carrier %r, so its factor is not used", path, fuel)
    by_fuel = {
        name: given["carrier"][fuel] for name, fuel in zip(generators, fuels, strict=True) if fuel in given["carrier"]
    }
    set_static(n, "Generator", "co2_factor", by_fuel | given["generator"])
