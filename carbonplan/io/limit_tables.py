"""A table of limits or factors: its titles, its units, and the snapshots that its rows name."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import Path

import numpy as np
import pandas as pd

from carbonplan.arrays import Array
from carbonplan.errors import InputError, listing, unknown
from carbonplan.graph.rules import MEANS
from carbonplan.graph.sources import FACTORS
from carbonplan.graph.spans import utc_offsets
from carbonplan.graph.tables import Tables
from carbonplan.io.dates import TIME_TITLES, check_zones, readings
from carbonplan.io.names import as_attribute, canonical
from carbonplan.io.sheets import Sheet, read_sheet
from carbonplan.units import conversion, half_width, split_title, split_unit

logger = logging.getLogger(__name__)

MAX_TABLE_BYTES = 2**28

# Titles of columns that would change what a row means.
_ASKS_FOR_MORE = r"penalty|budget|^(scenario|year|month|investment_period|span)s?$"

_SYNONYMS = {rule.attribute: rule.name for rule in MEANS} | {rule.averaging: "averaging" for rule in MEANS}
_SYNONYMS |= dict.fromkeys(FACTORS.values(), "factor") | dict.fromkeys(TIME_TITLES, "snapshot") | {"units": "unit"}


@dataclass(frozen=True)
class LimitTable:
    """A sheet with named columns, some of which are `keys` that say whose values a row has."""

    sheet: Sheet
    columns: list[str]
    keys: tuple[str, ...]
    header_units: dict[str, str]

    @classmethod
    def read(cls, path: Path, keys: tuple[str, ...], values: tuple[str, ...], names: pd.Index) -> LimitTable:
        def is_header(cells: list[str]) -> bool:
            titles = {title_of(cell)[0] for cell in cells}
            return bool(titles & {*values} and titles & {*keys})

        wanted = f"the columns {keys[0]!r} and {values[0]!r} (or {listing([*keys[1:], *values[1:]])} in their place)"
        sheet = read_sheet(path, is_header, wanted, MAX_TABLE_BYTES)
        sheet = sheet.without_totals(lambda cells: any(cell in names for cell in cells if cell))
        columns, units = map(list, zip(*map(title_of, sheet.header), strict=True))
        understood = [*keys, *values, "unit", *["snapshot", "period", "averaging"] * ("cap" in values)]
        for title, column in zip(sheet.header, columns, strict=True):
            if column in understood and columns.count(column) > 1:
                raise InputError(f"{path}: the column {column!r} appears twice")
            if column not in understood and any(_similar(column, each) for each in understood if each not in columns):
                raise InputError(f"{path}: {unknown('column', title, understood)}")
            if column not in understood and re.search(_ASKS_FOR_MORE, column):
                raise InputError(
                    f"{path}: the column {title!r} would not be used; only the network's attributes can say that"
                )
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
        return cls(sheet, columns, keys, dict(zip(columns, units, strict=True)))

    def entries(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's line, and its cells by column."""
        return ((line, dict(zip(self.columns, cells, strict=True))) for line, cells in self.sheet.rows)

    def key_of(self, row: dict[str, str]) -> str:
        """The first of the key columns that a row fills, or else the first that the table has."""
        return next((key for key in self.keys if row.get(key)), next(key for key in self.keys if key in row))

    def intensity(self, line: int, row: dict[str, str], column: str, hydrogen: bool = False) -> float:
        """A cell in t/MWh."""
        number, own_unit = split_unit(row[column])
        amount = self.sheet.number(number, line, column)
        units = (own_unit, row.get("unit"), self.header_units[column])
        with self.sheet.located(line):
            factors = {conversion(unit, "t/MWh", hydrogen) for unit in units if unit and not np.isnan(amount)}
        if len(factors) > 1:
            raise self.sheet.error(line, f"the {column} is given two different units")
        return amount * (factors.pop() if factors else 1.0)

    def share(self, line: int, row: dict[str, str]) -> float:
        cell = half_width(row["clean_share"])
        in_per_cent = "%" in (self.header_units["clean_share"], row.get("unit")) and not cell.endswith("%")
        share = self.sheet.number(cell, line, "clean_share") / (100 if in_per_cent else 1)
        if share < 0 or share > 1:
            raise self.sheet.error(line, f"a clean share must be from 0 to 1, or in per cent as in '95%', not {cell!r}")
        return share

    def put(self, target: dict, key: object, value: float | str, line: int, conflict: str) -> None:
        known = target.setdefault(key, value)
        if known != value and (isinstance(value, str) or not np.isclose(known, value, equal_nan=True)):
            raise self.sheet.error(line, f"{conflict} further up")

    def warn_of_unused(self) -> None:
        """Name the keys that have cells, though no row went by them."""
        used = {self.key_of(row) for _, row in self.entries()}
        if unused := [key for key in self.keys if key not in used and any(row.get(key) for _, row in self.entries())]:
            logger.warning("%s: the column %s is not used", self.sheet.path, listing(unused))


def title_of(cell: str) -> tuple[str, str]:
    """A column's name, and the unit in brackets after it."""
    name, unit = split_title(canonical(cell))
    return _SYNONYMS.get(as_attribute(name), as_attribute(name)), unit


def _similar(first: str, second: str) -> bool:
    return SequenceMatcher(None, first, second).ratio() >= 0.75


def snapshots_of(table: LimitTable, tables: Tables) -> list[Array | None]:
    """For each row, the positions of the snapshots that it names; None if it names none, and so holds for all."""
    rows, snapshots = [row for _, row in table.entries()], tables.snapshots
    lines, texts = [line for line, _ in table.sheet.rows], [row.get("snapshot", "") for row in rows]
    times = snapshots.get_level_values(-1)
    options: list[list] = [texts]
    if isinstance(times, pd.DatetimeIndex):
        check_zones(texts, table.sheet.path, bool(utc_offsets(tables).any()))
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
