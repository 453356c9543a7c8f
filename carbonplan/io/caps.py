"""Caps and clean shares from a table."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from carbonplan.arrays import Array
from carbonplan.errors import InputError, unknown
from carbonplan.graph import carriers
from carbonplan.graph.editing import set_static
from carbonplan.graph.limits import delivers
from carbonplan.graph.rules import CAP, MEANS, Rule
from carbonplan.graph.spans import SPANS
from carbonplan.graph.tables import Tables
from carbonplan.io.limit_tables import LimitTable, snapshots_of
from carbonplan.io.names import Names

if TYPE_CHECKING:
    from pypsa import Network

_OWNERS = {component.lower(): component for component in CAP.components}


@dataclass(frozen=True)
class _Entry:
    """One limit in one row. Its `value` is NaN for a blank, and its `snapshots` are None for all."""

    line: int
    rule: Rule
    component: str
    name: str
    snapshots: Array | None
    value: float
    span: str

    @property
    def subject(self) -> str:
        return f"{self.component.lower()} {self.name!r}"


def apply_caps(n: Network, path: Path) -> None:
    """Set limits from a table of `bus`, `load` or `link`, and `cap` or `clean_share`.

    It may also have `unit`, `averaging`, `snapshot` and `period`.
    """
    tables = Tables(n)
    every_name = tables.buses.append([tables.names(component) for component in _OWNERS.values()])
    table = LimitTable.read(path, tuple(_OWNERS), tuple(rule.name for rule in MEANS), every_name)
    entries = _entries(table, tables)
    given: dict[tuple[str, str], dict[tuple[str, int | None], Any]] = defaultdict(dict)
    for entry in (entry for entry in entries if not np.isnan(entry.value)):
        rule, clash = entry.rule, f"{entry.subject} already has a different"
        if entry.component not in rule.components:
            homes = " or a ".join(rule.components).lower()
            raise table.sheet.error(entry.line, f"a {rule.title} belongs on a {homes}, not on {entry.subject}")
        for step in [None] if entry.snapshots is None else entry.snapshots:
            cells = given[entry.component, rule.attribute]
            table.put(cells, (entry.name, step), entry.value, entry.line, f"{clash} {rule.title}")
        if entry.span:
            cells = given[entry.component, rule.averaging]
            table.put(cells, (entry.name, None), entry.span, entry.line, f"{clash} averaging")
    table.warn_of_unused()
    for (component, attribute), cells in given.items():
        _set_cells(n, component, attribute, cells)
    _check_blanks(table, Tables(n), [entry for entry in entries if np.isnan(entry.value)])
    if not given:
        raise InputError(f"{path}: sets no limit, as all its values are blank")


def _entries(table: LimitTable, tables: Tables) -> list[_Entry]:
    """The limits of each row. A blank one counts only where the row has no other."""
    finders = {owner: Names(owner, tables.names(component)) for owner, component in _OWNERS.items()}
    hydrogen = {
        owner: {*tables.names(component)[delivers(tables, component, carriers.carries_hydrogen(tables))]}
        for owner, component in _OWNERS.items()
    }
    entries = []
    for (line, row), snapshots in zip(table.entries(), snapshots_of(table, tables), strict=True):
        owner = table.key_of(row)
        with table.sheet.located(line):
            name = finders[owner](row[owner])
        if (span := row.get("averaging", "").casefold()) and span not in SPANS:
            raise table.sheet.error(line, f"{unknown('span', span, SPANS)}; use {', '.join(SPANS)}")
        values = {
            rule: table.share(line, row)
            if rule.is_floor
            else table.intensity(line, row, rule.name, name in hydrogen[owner])
            for rule in MEANS
            if rule.name in row
        }
        values = {rule: value for rule, value in values.items() if not np.isnan(value)} or values
        entries += [_Entry(line, rule, _OWNERS[owner], name, snapshots, value, span) for rule, value in values.items()]
    return entries


def _check_blanks(table: LimitTable, tables: Tables, blanks: list[_Entry]) -> None:
    """A blank where there is a limit may mean that it stays, or that it goes."""
    values = cache(tables.values)
    for blank in blanks:
        at, title = tables.names(blank.component).get_loc(blank.name), blank.rule.title
        own = values(blank.component, blank.rule.attribute)[:, at].reshape(tables.repeats, -1)
        if np.isfinite(own if blank.snapshots is None else own[:, blank.snapshots]).any():
            none = "0" if blank.rule.is_floor else "inf"
            cause = f"the {title} is blank, but {blank.subject} has one. Write {none} for none, or leave the row out"
            raise table.sheet.error(blank.line, cause)
        table.sheet.warn(blank.line, f"the {title} is blank, so {blank.subject} has none")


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
