"""Emission factors from a table, for every kind of source."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from carbonplan.arrays import anywhere
from carbonplan.errors import InputError
from carbonplan.graph.editing import set_static
from carbonplan.graph.ports import LINKS
from carbonplan.graph.sources import COLUMNS, FACTORS, lacks_factor
from carbonplan.graph.tables import Tables
from carbonplan.io.limit_tables import LimitTable
from carbonplan.io.names import Names

if TYPE_CHECKING:
    from pypsa import Network

logger = logging.getLogger(__name__)


def apply_factors(n: Network, path: Path) -> None:
    """Set factors from a table of `factor`, an optional `unit`, and `carrier` or a kind of source.

    A carrier's row is for all its generators, and for those of its loads and storage that have no factor.
    """
    tables = Tables(n)
    carriers = {component: tables.static(component, "carrier") for component in COLUMNS}
    used = pd.Index(np.concatenate(list(carriers.values()))).unique()
    known = {column: tables.names(component) for component, column in COLUMNS.items()}
    given = _read(path, known | {"carrier": tables.names("Carrier").union(used)})
    for carrier in sorted(given["carrier"].keys() - {*carriers["Generator"]}):
        if any(carrier in tables.static(component, "carrier") for component in LINKS) and carrier not in used:
            raise InputError(f"{path}: only links have the carrier {carrier!r}. Give the factor to what supplies them")
        if carrier not in used:
            logger.warning("%s: nothing has the carrier %r, so its factor is not used", path, carrier)
    lacking = {component: anywhere(lacks_factor(tables, component)) for component in COLUMNS}
    for component, column in COLUMNS.items():
        by_carrier = pd.Series(carriers[component], known[column]).map(given["carrier"])
        by_carrier = by_carrier[lacking[component] | (component == "Generator")].dropna()
        set_static(n, component, FACTORS[component], by_carrier.to_dict() | given[column])


def _read(path: Path, known: dict[str, pd.Index]) -> dict[str, dict[str, float]]:
    """The factors by column and name. A row is for the first of the `known` columns that it fills."""
    table = LimitTable.read(path, tuple(known), ("factor",), pd.Index(np.concatenate(list(known.values()))))
    finders = {column: Names(column, names) for column, names in known.items()}
    given: dict[str, dict[str, float]] = {column: {} for column in known}
    for line, row in table.entries():
        factor, kind = table.intensity(line, row, "factor"), table.key_of(row)
        with table.sheet.located(line):
            name = finders[kind](row[kind]) if row[kind] else ""
        if not name or not np.isfinite(factor):
            cause = f"{kind} {name!r} has no factor; write 0 if it emits nothing" if name else f"the {kind} is blank"
            raise table.sheet.error(line, cause)
        table.put(given[kind], name, factor, line, f"{kind} {name!r} already has a different factor")
    return given
