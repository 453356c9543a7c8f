"""Caps and emission factors from the command line and from tables."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from carbonplan.arrays import Array
from carbonplan.errors import InputError, listing, unknown
from carbonplan.graph import carriers
from carbonplan.graph.tables import Tables
from carbonplan.io.dates import TIME_TITLES, check_zones, readings
from carbonplan.io.names import Names, as_attribute, canonical
from carbonplan.io.sheets import Sheet, read_sheet
from carbonplan.io.units import split_title, split_unit, unit_factor

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)

MAX_TABLE_BYTES = 2**28

_CAP = "co2_intensity_max"
_SYNONYMS = {_CAP: "cap", "co2_factor": "factor", "units": "unit"} | dict.fromkeys(TIME_TITLES, "snapshot")


def cap_load_buses(n: Network, cap: float) -> None:
    """Put `cap` on every bus that has a load, in place of any cap that it had."""
    tables = Tables(n)
    loaded = np.isin(np.arange(len(tables.buses)), tables.bus_of("Load")[tables.active("Load").any(axis=0)])
    set_static(n, "Bus", _CAP, dict.fromkeys(tables.buses[loaded & ~carriers.carries_co2(tables)], cap))


def set_static(n: Network, component: str, attribute: str, values: dict[str, float]) -> None:
    """Set an attribute in every scenario, and drop the series that would override it."""
    assets = n.components[component]
    names = assets.static.index.get_level_values(-1)
    column = assets.static.get(attribute, pd.Series(np.nan, assets.static.index))
    assets.static[attribute] = np.where(names.isin(list(values)), pd.Series(values, dtype=float).reindex(names), column)
    if attribute in assets.dynamic:
        series = assets.dynamic[attribute]
        assets.dynamic[attribute] = series.loc[:, ~series.columns.get_level_values(-1).isin(list(values))]


def apply_caps(n: Network, path: Path) -> None:
    """Set caps from a table of `bus`, `cap` and optionally `unit` and `snapshot`."""
    tables = Tables(n)
    table = LimitTable.read(path, ("bus",), "cap", tables.buses)
    buses, moments = Names("bus", tables.buses), snapshots_of(table, tables.snapshots)
    static: dict[str, float] = {}
    timed: dict[tuple[str, int], float] = {}
    for (line, row, cap), steps in zip(table.entries(), moments, strict=True):
        with table.sheet.located(line):
            bus = buses(row["bus"])
        if np.isnan(cap):
            logger.warning("%s, line %d: the cap is blank, so bus %r has none", path, line, bus)
        for target, key in [(static, bus)] if steps is None else [(timed, (bus, step)) for step in steps]:
            table.put(target, key, cap, line, f"bus {bus!r}")

    set_static(n, "Bus", _CAP, static)
    if timed:
        series = tables.series("Bus", _CAP)
        caps = np.full((tables.steps, len(tables.buses)), np.nan) if series is None else series.copy()
        for (bus, step), cap in timed.items():
            caps[step :: len(tables.snapshots), tables.buses.get_loc(bus)] = np.inf if np.isnan(cap) else cap
        n.components["Bus"].dynamic[_CAP] = tables.frame(caps, tables.buses).dropna(axis=1, how="all")


def apply_factors(n: Network, path: Path) -> None:
    """Set generators' `co2_factor` from a table of `carrier` or `generator`, `factor` and optionally `unit`."""
    tables = Tables(n)
    generators, fuels = tables.names("Generator"), tables.static("Generator", "carrier")
    table = LimitTable.read(path, ("generator", "carrier"), "factor", generators.append(pd.Index(fuels)))
    known = {
        "generator": Names("generator", generators),
        "carrier": Names("carrier", tables.names("Carrier").union(fuels)),
    }
    given: dict[str, dict[str, float]] = {"generator": {}, "carrier": {}}
    for line, row, factor in table.entries():
        kind = "generator" if row.get("generator") or "carrier" not in row else "carrier"
        with table.sheet.located(line):
            name = known[kind](row[kind])
        if not np.isfinite(factor):
            raise table.sheet.error(line, f"{kind} {name!r} has no factor; write 0 if it emits nothing")
        table.put(given[kind], name, factor, line, f"{kind} {name!r}")
    for fuel in given["carrier"].keys() - set(fuels):
        logger.warning("%s: no generator has the carrier %r, so its factor is not used", path, fuel)
    by_fuel = {
        name: given["carrier"][fuel] for name, fuel in zip(generators, fuels, strict=True) if fuel in given["carrier"]
    }
    set_static(n, "Generator", "co2_factor", by_fuel | given["generator"])


@dataclass(frozen=True)
class LimitTable:
    """A sheet with named columns, one of which holds an intensity."""

    sheet: Sheet
    columns: list[str]
    value: str
    header_unit: str

    @classmethod
    def read(cls, path: Path, keys: tuple[str, ...], value: str, names: pd.Index) -> LimitTable:
        def is_header(cells: list[str]) -> bool:
            titles = [title_of(cell)[0] for cell in cells]
            return value in titles and any(key in titles for key in keys)

        wanted = f"the columns {' or '.join(map(repr, keys))} and {value!r}"
        sheet = read_sheet(path, is_header, wanted, map(str, names), MAX_TABLE_BYTES)
        sheet = sheet.without_totals(lambda cells: any(cell in names for cell in cells))
        columns, units = map(list, zip(*map(title_of, sheet.header), strict=True))
        understood = [*keys, value, "unit", *["snapshot", "period"] * (value == "cap")]
        for title, column in zip(sheet.header, columns, strict=True):
            if column in understood and columns.count(column) > 1:
                raise InputError(f"{path}: the column {column!r} appears twice")
            if column not in understood and any(
                _similar(column, each) for each in ("unit", "snapshot") if each not in columns
            ):
                raise InputError(f"{path}: {unknown('column', title, understood)}")
        others = [at for at, column in enumerate(columns) if column not in understood]
        for at in others:
            cells = [cells[at] for _, cells in sheet.rows if cells[at]]
            timed = "snapshot" in {*understood} - {*columns} and cells and all(":" in cell for cell in cells)
            if timed and any(None not in dates for dates in readings(cells)):
                raise InputError(f"{path}: the column {sheet.header[at]!r} holds times; title it 'snapshot'")
        if others:
            logger.warning("%s: the column %s is not used", path, listing(sheet.header[at] for at in others))
        if not sheet.rows:
            raise InputError(f"{path}: has a header but no rows")
        return cls(sheet, columns, value, units[columns.index(value)])

    def entries(self) -> Iterator[tuple[int, dict[str, str], float]]:
        """Each row's line, its cells and its value in t/MWh."""
        for line, cells in self.sheet.rows:
            row = dict(zip(self.columns, cells, strict=True))
            number, own_unit = split_unit(row[self.value])
            amount = self.sheet.number(number, line, self.value)
            with self.sheet.located(line):
                factors = {unit_factor(unit) for unit in (own_unit, row.get("unit"), self.header_unit) if unit}
            if len(factors) > 1:
                raise self.sheet.error(line, f"the {self.value} is given two different units")
            yield line, row, amount * (factors.pop() if factors else 1.0)

    def put(self, target: dict, key: object, value: float, line: int, owner: str) -> None:
        if not np.isclose(target.setdefault(key, value), value, equal_nan=True):
            raise self.sheet.error(line, f"{owner} already has a different {self.value} further up")


def title_of(cell: str) -> tuple[str, str]:
    """A column's name, and the unit in brackets after it."""
    name, unit = split_title(canonical(cell))
    return _SYNONYMS.get(as_attribute(name), as_attribute(name)), unit


def _similar(first: str, second: str) -> bool:
    return SequenceMatcher(None, first, second).ratio() >= 0.75


def snapshots_of(table: LimitTable, snapshots: pd.Index) -> list[Array | None]:
    """For each row, the positions of the snapshots that it names; None if it names none, and so holds for all."""
    rows = [dict(zip(table.columns, cells, strict=True)) for _, cells in table.sheet.rows]
    lines, texts = [line for line, _ in table.sheet.rows], [row.get("snapshot", "") for row in rows]
    times = snapshots.get_level_values(-1)
    options: list[list] = [texts]
    if isinstance(times, pd.DatetimeIndex):
        check_zones(texts, table.sheet.path)
        options = list(readings(texts))
    else:
        times = times.astype(str)
    positions = pd.Series(np.arange(len(times))).groupby(times).indices
    strays = [[at for at, key in enumerate(keys) if texts[at] and key not in positions] for keys in options]
    fitting = [keys for keys, missed in zip(options, strays, strict=True) if not missed]
    if not fitting:
        at = min(strays, key=len)[0]
        raise table.sheet.error(lines[at], f"{texts[at]!r} is not a snapshot; they run from {times[0]} to {times[-1]}")
    if len(fitting) > 1:
        at = next(at for at, (one, other) in enumerate(zip(*fitting, strict=True)) if one != other)
        raise table.sheet.error(
            lines[at], f"{texts[at]!r} could be {fitting[0][at]} or {fitting[1][at]}; write the year first"
        )

    periods = snapshots.get_level_values(0).astype(str).to_numpy()
    found: list[Array | None] = []
    for line, row, text, key in zip(lines, rows, texts, fitting[0], strict=True):
        steps = np.asarray(positions[key]) if text else None
        if period := row.get("period"):
            steps = np.arange(len(times)) if steps is None else steps
            if not len(steps := steps[periods[steps] == period]):
                raise table.sheet.error(line, f"the network has no such snapshot in the period {period!r}")
        found.append(steps)
    return found
