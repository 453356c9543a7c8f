"""The tables of a CSV folder that have a row for each asset, cleaned for PyPSA."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import pandas as pd

from carbonplan.errors import InputError, listing
from carbonplan.graph.attributes import ATTRIBUTES, FLAG, RESULTS, TEXT
from carbonplan.graph.spelling import meant_by
from carbonplan.io.names import Names, as_attribute, canonical
from carbonplan.io.sheets import PLACEHOLDERS, Sheet, Source, is_total, read_sheet
from carbonplan.units import is_unit, split_title, split_unit

logger = logging.getLogger(__name__)

_TRUE = {"true", "1", "1.0", "yes", "y", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "sant", "prawda"}
_FALSE = {"false", "0", "0.0", "no", "n", "falsch", "faux", "falso", "onwaar", "falskt", "fałsz"}
_MISSING = {*PLACEHOLDERS, "#n/a", "#nv", "#n/d"}
_PORT = r"(bus|efficiency|rate|delay|cyclic_delay)\d+"

# Text in the clean copy starts with this, so that pandas turns none into a number or NaN.
MARK = "\u2063"

Table = list[list[str]]
Reader = Callable[[str, int], str]


@dataclass(frozen=True)
class Column:
    kind: str  # float, int, boolean, string or geometry
    unit: str = ""
    optional: bool = False  # whether leaving a number out means that there is none, and not that it is a default
    default: float = 1.0
    varies: bool = False  # whether it may be a series


def columns_of(component: Any) -> dict[str, Column]:
    """PyPSA's attributes of a component, and ours."""
    found = {}
    for name, declared in component.defaults.iterrows():
        kind = declared["type"] if declared["type"] in ("string", "boolean", "int", "geometry") else "float"
        optional = kind == "float" and (declared["status"] == "Output" or not abs(declared["default"]) < float("inf"))
        unit = "" if pd.isna(declared["unit"]) else str(declared["unit"])
        found[name] = Column(
            kind, unit, optional, declared["default"] if kind in ("float", "int") else 0.0, declared["varying"]
        )
    for name, unit in ATTRIBUTES.get(component.name, {}).items():
        found[name] = Column(
            {TEXT: "string", FLAG: "boolean"}.get(unit, "float"), unit, True, 0.0, unit not in (TEXT, FLAG)
        )
    return found | dict.fromkeys((name for name in RESULTS if name.startswith("mu_")), Column("float", optional=True))


def read_static(path: Source, columns: dict[str, Column], component: str | None, known: dict[str, Names]) -> Table:
    """A table with PyPSA's titles and units. Those of a `component` have its assets' names in the first column."""

    def attribute(title: str) -> str:
        plain = as_attribute(split_title(title)[0])
        return plain if plain in columns or re.fullmatch(_PORT, plain) else title

    def is_header(cells: list[str]) -> bool:
        named = component is not None and cells[0].casefold() in ("bus", "carrier", path.stem.casefold()[:-1])
        return named or any(attribute(cell) in columns for cell in cells)

    sheet = read_sheet(path, is_header, "PyPSA's attribute names")
    if component is None and path.stem.casefold() != "network":
        sheet = sheet.without_totals().without_remarks(lambda title: attribute(title) in columns)
    header = [attribute(title) for title in sheet.header]
    if repeated := [title for title in header if header.count(title) > 1]:
        raise InputError(f"{path}: the column {repeated[0]!r} appears twice")
    if component is not None and "name" in header[1:]:
        sheet = sheet.starting_with(header.index("name"))
        header = [attribute(title) for title in sheet.header]
    if component is not None:
        _check_titles(path, header, columns, component)
        sheet = _without_totals(sheet, header, component)
    if component == "Carrier":  # PyPSA-Eur declares one without a name
        sheet = replace(sheet, rows=[(line, cells) for line, cells in sheet.rows if cells[0]])
    readers = [_reader(sheet, at, title, columns, known, component is not None) for at, title in enumerate(header)]
    table = [[read(cell, line) for read, cell in zip(readers, cells, strict=True)] for line, cells in sheet.rows]
    seen: set[str] = set()
    for (line, _), row in zip(sheet.rows, table if component else [], strict=False):
        if row[0] in seen or not row[0]:
            raise sheet.error(line, f"the name {row[0][1:]!r} appears twice" if row[0] else "the name is blank")
        seen.add(row[0])
    return [header, *table]


def _without_totals(sheet: Sheet, header: list[str], component: str) -> Sheet:
    """An asset may be called Total. One that has no bus is none."""
    if buses := [at for at, title in enumerate(header) if at and title in ("bus", "bus0")]:
        return sheet.without_totals(lambda cells: bool(cells[buses[0]]))
    for line, cells in sheet.rows[1:][-1:]:
        if is_total(cells[0]):
            sheet.warn(
                line, f"the row {cells[0]!r} is read as a {component.lower()}. If it adds up the others, delete it"
            )
    return sheet


def near_miss(title: str, columns: dict[str, Column], given: Collection[str]) -> str:
    """The attribute, not itself `given`, that `title` misspells or adds a unit to; empty if there is none."""
    plain = as_attribute(split_title(title)[0])
    stem, _, suffix = plain.rpartition("_")
    if len(stem) > 1 and stem in columns and is_unit(suffix):
        return "" if stem in given else stem
    meant = "".join(get_close_matches(plain, columns, n=1, cutoff=0.85))
    is_remark = meant and columns[meant].kind == "string" and meant not in ("carrier", "sense", "carrier_attribute")
    is_variant = meant == stem or meant[:1] != plain[:1]  # as capital_cost_old is, and vom_cost of fom_cost
    return "" if meant in given or is_remark or is_variant else meant


def _check_titles(path: Source, header: list[str], columns: dict[str, Column], component: str) -> None:
    if header[0] in columns and header[0] not in ("name", component.casefold()):
        raise InputError(f"{path}: the first column is {header[0]!r}, and no column is titled 'name'")
    others = []
    for title in (title for title in header[1:] if title not in columns and not re.fullmatch(_PORT, title)):
        if meant_by(title, component):
            continue  # every check of the network refuses it
        if meant := near_miss(title, columns, header):
            raise InputError(
                f"{path}: the column {title!r} would not be used: did you mean {meant!r}? If not, rename it"
            )
        if (component, title) not in (("Bus", "country"), ("Bus", "zone"), ("Bus", "area")):
            others.append(title)
    if others:
        logger.warning("%s: the column %s is kept, but plays no part in the model", path, listing(others, most=30))


def _reader(
    sheet: Sheet, at: int, title: str, columns: dict[str, Column], known: dict[str, Names], named: bool
) -> Reader:
    stem, is_name = title.rstrip("0123456789"), named and not at
    column = columns.get(title) or (
        columns.get(stem) or columns.get(stem + "1") if re.fullmatch(_PORT, title) else None
    )
    if is_name and sheet.path.stem.casefold().endswith("_types"):
        return lambda cell, _: cell
    if is_name or re.fullmatch(r"bus\d*|carrier|site_group|shift_group", title):
        return _name_reader(sheet, title, None if is_name else known.get(stem))
    if column is None:
        return _free_reader(sheet, at, title) if named else lambda cell, _: cell
    if column.kind == "boolean":
        return lambda cell, line: _truth(sheet, title, cell, line)
    if column.kind not in ("float", "int"):
        return lambda cell, _: MARK + cell if named and cell.casefold() in _MISSING else cell
    factor = sheet.factor(sheet.header[at], split_title(sheet.header[at])[1], column.unit)

    def number(cell: str, line: int) -> str:
        if title == "co2_intensity_max" and is_unit(split_unit(cell)[1]):
            return MARK + cell  # whether it may be per kg depends on the bus
        value = sheet.amount(cell, line, title, column.unit, factor)
        if pd.isna(value) and cell:
            if not column.optional:
                raise sheet.error(line, f"{title} {cell!r} is not a number")
            if cell.casefold() in PLACEHOLDERS:
                sheet.warn(line, f"{title} {cell!r} is read as blank")
        return "" if pd.isna(value) else f"{value:.0f}" if column.kind == "int" and value.is_integer() else repr(value)

    return number


def _name_reader(sheet: Sheet, title: str, names: Names | None) -> Reader:
    def name(cell: str, line: int) -> str:
        required = title in ("bus", "bus0", "bus1") or (title != "carrier" and cell)
        if names is not None and (required or cell in names):
            with sheet.located(line):
                cell = names(cell)
        return cell and MARK + canonical(cell)

    return name


def _truth(sheet: Sheet, title: str, cell: str, line: int) -> str:
    if cell and cell.casefold() not in _TRUE | _FALSE:
        raise sheet.error(line, f"{title} {cell!r} is neither true nor false")
    return cell and str(cell.casefold() in _TRUE)


def _free_reader(sheet: Sheet, at: int, title: str) -> Reader:
    """A column of the user's own is numbers if it has any and nothing else, but for placeholders. Else it is text."""
    cells = {cells[at].casefold() for _, cells in sheet.rows} - {"", "nan"}
    number = r"[-+]?(inf|\d*[.,]?\d+(e[-+]?\d+)?)" if sheet.delimiter != "," else r"[-+]?(inf|\d*\.?\d+(e[-+]?\d+)?)"
    filled = cells - _MISSING
    if cells and not cells <= {"true", "false"} and not (filled and all(re.fullmatch(number, cell) for cell in filled)):
        return lambda cell, _: cell and MARK + cell
    return lambda cell, line: (
        ""
        if cell.casefold() in _MISSING
        else repr(sheet.number(cell, line, title))
        if "," in cell
        else cell.removesuffix("e0")
    )
