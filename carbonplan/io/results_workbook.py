"""`write_workbook`: all tables of a result or a study in one spreadsheet."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from carbonplan.errors import InputError
from carbonplan.io.output import staged
from carbonplan.results.result import Result, for_json

_MOST_ROWS, _MOST_COLUMNS = 1_048_575, 16_384

# By the first pattern that a column's title has.
_UNITS = {
    "currency/MWh": "_per_mwh$",
    "currency/kg": "_per_kg$",
    "currency/t": "_per_tonne$",
    "currency/t, or /MWh for a share": "price$",
    "MWh": "_mwh$|^unserved$",
    "MW": "_mw$",
    "t/MWh": "intensity$|^cap$|^plan_from_cap$|^max_cap_excess",
    "t": "tonnes|emissions|^loads_at|^(generation|loads|losses|storage|imported|exported|footprint|avoided)$",
    "currency": "cost$|objective|bound$|investment$|operation$|^(premium|saving|spread|grid_help)$",
    "share": "share$|^gap$",
    "s": "seconds$",
}
# Tables whose columns are named after assets.
_OF_ONE_UNIT = {"zone_intensity": "t/MWh", "redispatch": "MW"}


def write_workbook(found: Result | pd.DataFrame | Mapping[str, pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """Write a result, a study's table, or tables by name as an ``.xlsx`` file, with units in the headers.

    No name is ever read as a formula, a number or a date.
    """
    if isinstance(found, Result):
        found = sheets_of(found.summary(), found.tables())
    tables, book = {"study": found} if isinstance(found, pd.DataFrame) else found, Workbook(write_only=True)
    for name, table in tables.items():
        if len(table) > _MOST_ROWS or table.shape[1] > _MOST_COLUMNS:
            raise InputError(f"the table {name!r} has more rows or columns than a spreadsheet holds")
    book.properties.creator = "carbonplan"
    for name, table in tables.items():
        sheet, titles = book.create_sheet(name[:31]), [_with_unit(name, str(title)) for title in table]
        sheet.freeze_panes = "A2"
        for at, title in enumerate(titles, start=1):
            sheet.column_dimensions[get_column_letter(at)].width = max(len(title) + 2, 14)
        sheet.append([_cell(sheet, title, Font(bold=True)) for title in titles])
        for row in table.itertuples(index=False):
            sheet.append([_cell(sheet, value) for value in row])
    with staged((path := Path(path)).parent) as scratch:
        book.save(scratch / path.name)


def sheets_of(summary: dict[str, Any], tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """A `summary`'s figures and lists, beside the `tables`."""
    figures: dict[str, Any] = {name: each for name, each in summary.items() if isinstance(each, str | float)}
    figures |= {"emissions": (summary["emissions"] or {}).get("generation")}
    figures |= {name: each for name, each in (summary.get("effect") or {}).items() if isinstance(each, float)}
    rows = [(_with_unit("summary", name), each) for name, each in figures.items() if each is not None]
    lists = {name: pd.DataFrame(summary[name]) for name in ("built", "costs") if summary.get(name)}
    return {"summary": pd.DataFrame(rows, columns=["figure", "value"]), **lists, **tables}


def _with_unit(table: str, title: str) -> str:
    if table in _OF_ONE_UNIT and title not in ("snapshot", "scenario", "period", "timestep", "index"):
        return f"{title} ({_OF_ONE_UNIT[table]})"
    unit = next((unit for unit, pattern in _UNITS.items() if " " not in title and re.search(pattern, title)), None)
    return title if unit is None else f"{title} ({unit})"


def _cell(sheet: Any, value: Any, font: Font | None = None) -> Any:
    if isinstance(value, pd.Timestamp):
        return value.tz_localize(None).to_pydatetime()
    if not isinstance(value := for_json(value), str):
        return value
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
    cell.data_type, cell.number_format, cell.font = "s", "@", font or Font()
    return cell
