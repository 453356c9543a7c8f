"""The shape of a new load: a series, a list or a table."""

from __future__ import annotations

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from carbonplan.arrays import Array
from carbonplan.errors import InputError, listing
from carbonplan.graph.tables import Tables
from carbonplan.io.limit_tables import MAX_TABLE_BYTES, LimitTable, snapshots_of, title_of
from carbonplan.io.sheets import read_sheet
from carbonplan.units import conversion

logger = logging.getLogger(__name__)

_TITLES = ("profile", "load")
# Above this, a column without a unit is more likely MW or per cent than shares.
_MOST_SHARE = 2.0


def read_profile(given: Any, tables: Tables, load: float) -> Array:
    """MW in each snapshot: `load` times the profile, unless a table gives it in a unit of power."""
    if isinstance(given, str | os.PathLike):
        return _from_table(Path(given), tables, load)
    snapshots = tables.snapshots
    if isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(len(snapshots))):
        if isinstance(given.index, pd.DatetimeIndex) and given.index.tz is not None:
            given = given.tz_convert(None)
        if len(missing := snapshots.difference(given.index)) or given.index.has_duplicates:
            raise InputError(f"the profile needs one value for each snapshot, such as {(missing.append(snapshots))[0]}")
        given = given.loc[snapshots]
    try:
        shares = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError("the profile must be numbers, or the path of a table") from None
    if shares.shape != (len(snapshots),):
        raise InputError(f"the profile has {shares.size:,} values for {len(snapshots):,} snapshots")
    for at in np.flatnonzero(~(np.isfinite(shares) & (shares >= 0))):
        raise InputError(f"the profile at {snapshots[at]} must be a number of 0 or more, not {shares[at]}")
    _warn_above_one(shares.max(), load, "The profile")
    return load * shares


def _warn_above_one(highest: float, load: float, what: object) -> None:
    if highest > 1 + 1e-6:
        logger.warning("%s holds shares of the load, and reaches %g, which is %g MW", what, highest, highest * load)


def _from_table(path: Path, tables: Tables, load: float) -> Array:
    snapshots, wanted = tables.snapshots, "a column titled 'profile'"
    sheet = read_sheet(
        path, lambda cells: any(title_of(cell)[0] in _TITLES for cell in cells), wanted, MAX_TABLE_BYTES
    ).without_totals()
    columns, units = map(list, zip(*map(title_of, sheet.header), strict=True))
    at = min(at for at, column in enumerate(columns) if column in _TITLES)
    columns = ["snapshot" if not column and "snapshot" not in columns else column for column in columns]
    if others := [
        sheet.header[k] for k, column in enumerate(columns) if k != at and column not in ("snapshot", "period")
    ]:
        logger.warning("%s: the column %s is not used", path, listing(others))
    with sheet.located(1):
        factor = (
            conversion(units[at], "MW")
            if "w" in units[at].casefold()
            else load * conversion(units[at] or "pu", "per unit")
        )
    if "snapshot" not in columns and len(sheet.rows) != len(snapshots):
        raise InputError(f"{path}: has {len(sheet.rows):,} rows for {len(snapshots):,} snapshots")
    table = LimitTable(sheet, columns, (), {})
    power: dict[int, float] = {}
    highest = 0.0
    for number, ((line, cells), steps) in enumerate(zip(sheet.rows, snapshots_of(table, tables), strict=True)):
        value = sheet.number(cells[at], line, sheet.header[at])
        if not 0 <= value < np.inf or (steps is None and "snapshot" in columns):
            raise sheet.error(line, f"needs a snapshot and a number of 0 or more, not {cells[at]!r}")
        if not units[at] and not cells[at].endswith("%"):
            if value > _MOST_SHARE:
                title = sheet.header[at]
                raise sheet.error(
                    line,
                    f"{cells[at]!r} is too large for a share. Title the column '{title} (MW)' or '{title} (pu)'",
                )
            highest = max(highest, value)
        for step in [number] if steps is None else steps:
            table.put(
                power,
                step,
                value * (load if cells[at].endswith("%") else factor),
                line,
                f"{snapshots[step]} already has a different value",
            )
    for step in sorted({*range(len(snapshots))} - power.keys()):
        raise InputError(f"{path}: has no row for {snapshots[step]}")
    _warn_above_one(highest, load, path)
    return np.array([power[step] for step in range(len(snapshots))])
