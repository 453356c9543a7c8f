"""Limits from the command line and from tables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from carbonplan.arrays import anywhere
from carbonplan.errors import InputError, unknown
from carbonplan.graph import carriers
from carbonplan.graph.availability import gives_and_takes
from carbonplan.graph.byproducts import carries_energy
from carbonplan.graph.limits import CAP, CLEAN_SHARE, delivers
from carbonplan.graph.spans import SPANS
from carbonplan.graph.tables import Tables
from carbonplan.graph.twins import netted_with
from carbonplan.io.limit_tables import LimitTable, snapshots_of
from carbonplan.io.names import Names

if TYPE_CHECKING:
    from pypsa import Network

_CAP, _CLEAN = CAP.attribute, CLEAN_SHARE.attribute
_AVERAGING = {_CAP: "co2_averaging", _CLEAN: "clean_averaging"}
_OWNERS = {"bus": "Bus", "load": "Load", "link": "Link"}


def cap_load_buses(n: Network, cap: float) -> None:
    """Put `cap` on every bus that has a load, in place of any cap that it had. A generator that only takes is one."""
    tables = Tables(n)
    gives, takes = map(anywhere, gives_and_takes(tables))
    sinks = tables.bus_of("Generator")[takes & ~gives & (netted_with(tables) < 0)]
    loaded = np.isin(np.arange(len(tables.buses)), [*tables.bus_of("Load")[anywhere(tables.active("Load"))], *sinks])
    if not (loaded := loaded & carries_energy(tables)).any():
        raise InputError("no bus has a load, so the cap would limit nothing")
    set_static(n, "Bus", _CAP, dict.fromkeys(tables.buses[loaded], cap))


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
    blanks = []
    for (line, row), steps in zip(table.entries(), snapshots_of(table, tables), strict=True):
        owner = table.key_of(row)
        with table.sheet.located(line):
            name = assets[owner](row[owner])
        for attribute, value in _values(table, line, row, name in hydrogen[owner]).items():
            what, subject = "cap" if attribute == _CAP else "clean share", f"{owner} {name!r}"
            if np.isnan(value):
                blanks.append((line, owner, name, attribute, steps))
                continue
            if (owner, attribute) == ("bus", _CLEAN):
                raise table.sheet.error(line, f"a clean share belongs on a load or a link, not on {subject}")
            cells, clash = given[_OWNERS[owner], attribute], f"{subject} already has a different"
            for step in [None] if steps is None else steps:
                table.put(cells, (name, step), value, line, f"{clash} {what}")
            if span := _span(table, line, row):
                table.put(given[_OWNERS[owner], _AVERAGING[attribute]], (name, None), span, line, f"{clash} averaging")
    table.warn_of_unused()
    for (component, attribute), cells in given.items():
        _set_cells(n, component, attribute, cells)
    _check_blanks(table, Tables(n), blanks)
    if not given:
        raise InputError(f"{path}: sets no limit, as all its values are blank")


def _check_blanks(table: LimitTable, tables: Tables, blanks: list[tuple[int, str, str, str, Any]]) -> None:
    """A blank where there is a limit may mean that it stays, or that it goes."""
    limits: dict[tuple[str, str], Any] = {}
    for line, owner, name, attribute, steps in blanks:
        if (owner, attribute) not in limits:
            limits[owner, attribute] = tables.values(_OWNERS[owner], attribute)
        own = limits[owner, attribute][:, tables.names(_OWNERS[owner]).get_loc(name)].reshape(tables.repeats, -1)
        what, none = ("cap", "inf") if attribute == _CAP else ("clean share", "0")
        if np.isfinite(own if steps is None else own[:, steps]).any():
            cause = f"the {what} is blank, but {owner} {name!r} has one. Write {none} for none, or leave the row out"
            raise table.sheet.error(line, cause)
        table.sheet.warn(line, f"the {what} is blank, so {owner} {name!r} has none")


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
    """Set values by asset and snapshot, or by asset alone where the snapshot is None."""
    set_static(n, component, attribute, {name: value for (name, step), value in cells.items() if step is None})
    if any(step is not None for _, step in cells):
        tables = Tables(n)
        series, names = tables.series(component, attribute), tables.names(component)
        table = np.full((tables.steps, len(names)), np.nan) if series is None else series.copy()
        for (name, step), value in cells.items():
            if step is not None:
                table[step :: len(tables.snapshots), names.get_loc(name)] = value
        n.components[component].dynamic[attribute] = tables.frame(table, names).dropna(axis=1, how="all")
