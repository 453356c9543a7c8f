"""PyPSA's workbooks, which hold the tables of a CSV folder as sheets."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from carbonplan.errors import InputError
from carbonplan.io.csv_folder import read_tables
from carbonplan.io.workbooks import Worksheet, read_workbook
from carbonplan.pypsa_support import table_of_sheet


def read_pypsa_workbook(path: Path) -> pypsa.Network:
    pages = {table_of_sheet(page.stem.strip()).casefold(): page for page in read_workbook(path)}
    if "buses" not in pages:
        raise InputError(f"{path}: is not a PyPSA workbook: it has no sheet 'buses'")
    settings: dict[str, str] = {
        name: json.dumps(_settings(pages.pop(name))) for name in ("meta", "crs") if name in pages
    }
    return read_tables(
        {stem: _by_asset(page) if stem.endswith("-pw") else page for stem, page in pages.items()}, settings
    )


def _settings(page: Worksheet) -> dict[str, Any]:
    """A sheet of keys and values, of which some are JSON."""
    found: dict[str, Any] = {}
    for key, *value in filter(None, page.rows[1:]):
        found[key] = "".join(value[:1])
        with suppress(ValueError):
            found[key] = json.loads(found[key])
    return found


def _by_asset(page: Worksheet) -> Worksheet:
    """Piecewise data as a CSV folder has it, with a column for each asset and attribute."""
    table = pd.DataFrame(page.rows[1:], columns=page.rows[0]).set_index(["breakpoint", "attribute"])
    table = table.unstack(sort=False).dropna(axis=1, how="all").fillna("")
    names, attributes = zip(*table.columns, strict=True)
    body = [[str(point), *cells] for point, cells in zip(table.index, table.to_numpy(), strict=True)]
    return replace(page, rows=[["name", *names], ["attribute", *attributes], ["breakpoint"], *body])
