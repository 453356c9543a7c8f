"""PyPSA's CSV folders, also after a spreadsheet has saved them."""

from __future__ import annotations

import csv
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from carbonplan.errors import InputError, unknown
from carbonplan.graph.limits import ATTRIBUTES
from carbonplan.io.dates import readings
from carbonplan.io.sheets import Sheet, read_sheet
from carbonplan.io.text import canonical

_TRUE = {"true", "1", "1.0", "yes", "y", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "sant", "prawda"}
_FALSE = {"false", "0", "0.0", "no", "n", "falsch", "faux", "falso", "onwaar", "falskt", "fałsz"}
_WEIGHTS = dict.fromkeys(("objective", "stores", "generators", "weightings", "years", "weight"), "float")
_OWN = {name: "float" for names in ATTRIBUTES.values() for name in names}
_OWN |= dict.fromkeys(("q_min", "q_max", "constant_cost", "site_cost", "site_group_max", "angle_min", "angle_max"), "float")
_OWN |= {"dc_load": "boolean", "site_group": "string"}
_OTHER_FILES = {
    "snapshots": _WEIGHTS | dict.fromkeys(("snapshot", "timestep", "period", "name"), "string"),
    "investment_periods": _WEIGHTS | {"period": "string"},
    "network": {"name": "string", "srid": "int", "_objective": "float", "_objective_constant": "float"},
}

# Names in the clean copy start with this, so that pandas turns none into a number or NaN.
_TEXT = "\u2063"

Table = list[list[str]]


def read_csv_folder(folder: Path) -> pypsa.Network:
    """Rewrite each table in the one dialect that PyPSA reads, and let it import those."""
    files = {path.stem.casefold(): path for path in sorted(folder.iterdir()) if path.suffix.casefold() == ".csv"}
    if "buses" not in files:
        raise InputError(f"{folder}: is not a PyPSA CSV folder: it has no buses.csv")
    components = {each.list_name: each for each in pypsa.Network().components.values()}
    kinds = _OTHER_FILES | {name: _kinds(component) for name, component in components.items()}
    tables = {stem: _static(path, kinds[stem], stem in components) for stem, path in files.items() if stem in kinds}
    if "snapshots" in tables:
        _clean_snapshots(tables["snapshots"], files["snapshots"])
    for stem, path in files.items():
        owner = stem.partition("-")[0]
        if "-" in stem and owner in components:
            names = [row[0] for row in tables.get(owner, [])[1:]]
            tables[stem] = _piecewise(path) if stem.endswith("-pw") else _series(path, names, tables.get("snapshots"))

    with tempfile.TemporaryDirectory() as clean:
        for stem, table in tables.items():
            with Path(clean, f"{stem}.csv").open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(table)
        for extra in folder.glob("*.json"):
            shutil.copy(extra, clean)
        network = pypsa.Network()
        network.import_from_csv_folder(clean, encoding="utf-8")
    _unmark(network)
    return network


def _kinds(component: Any) -> dict[str, str]:
    declared = component.defaults["type"].to_dict()
    return _OWN | {name: kind if kind in ("string", "boolean", "int", "geometry") else "float" for name, kind in declared.items()}


def _static(path: Path, kinds: dict[str, str], has_names: bool) -> Table:
    def attribute(title: str) -> str:
        plain = title.casefold()
        return plain if plain in kinds or re.fullmatch(r"(bus|efficiency|rate|delay|cyclic_delay)\d+", plain) else title

    def is_header(cells: list[str]) -> bool:
        known = sum(attribute(cell) in kinds for cell in cells)
        return known > 0 or (has_names and cells[0].casefold() in ("bus", "carrier", path.stem.casefold()[:-1]))

    sheet = read_sheet(path, is_header, "PyPSA's attribute names")
    header = [attribute(title) for title in sheet.header]
    if repeated := [title for title in header if header.count(title) > 1]:
        raise InputError(f"{path}: the column {repeated[0]!r} appears twice")
    if has_names and "name" in header[1:]:
        order = sorted(range(len(header)), key=lambda at: header[at] != "name")
        rows = [(line, [cells[at] for at in order]) for line, cells in sheet.rows]
        header, sheet = [header[at] for at in order], Sheet(path, [], rows, sheet.delimiter)
    readers = [_cell_reader(sheet, title, kinds, is_name=has_names and not at) for at, title in enumerate(header)]
    table = [[read(cell, line) for read, cell in zip(readers, cells, strict=True)] for line, cells in sheet.rows]
    seen: set[str] = set()
    for (line, _), row in zip(sheet.rows, table if has_names else [], strict=False):
        if row[0] in seen or not row[0]:
            raise sheet.error(line, f"the name {row[0][1:]!r} appears twice" if row[0] else "the name is blank")
        seen.add(row[0])
    return [header, *table]


def _cell_reader(sheet: Sheet, title: str, kinds: dict[str, str], is_name: bool) -> Callable[[str, int], str]:
    kind = kinds.get(title) or kinds.get(title.rstrip("0123456789")) or kinds.get(title.rstrip("0123456789") + "1")
    is_standard_type = sheet.path.stem.casefold().endswith("_types")
    if (is_name and not is_standard_type) or re.fullmatch(r"bus\d*|carrier|site_group", title):
        return lambda cell, _: cell and _TEXT + canonical(cell)

    def number(cell: str, line: int) -> str:
        value = sheet.number(cell, line, title)
        return "" if pd.isna(value) else f"{value:.0f}" if kind == "int" and value.is_integer() else repr(value)

    def truth(cell: str, line: int) -> str:
        if cell and cell.casefold() not in _TRUE | _FALSE:
            raise sheet.error(line, f"{title} {cell!r} is neither true nor false")
        return cell and str(cell.casefold() in _TRUE)

    def anything(cell: str, line: int) -> str:
        return number(cell, line) if re.fullmatch(r"-?\d+,\d+", cell) and sheet.delimiter != "," else cell

    return {"float": number, "int": number, "boolean": truth, None: anything}.get(kind, lambda cell, _: cell)


def _clean_snapshots(table: Table, path: Path) -> None:
    """Write dates year first. Where they read both ways, the evenly spaced reading is the one meant."""
    header = table[0]
    column = next((header.index(title) for title in ("timestep", "snapshot", "name") if title in header), 0)
    texts = [row[column] for row in table[1:]]
    options = [pd.DatetimeIndex(dates) for dates in readings(texts) if None not in dates]
    if all(text.isdigit() for text in texts) and not options:
        return
    if not options and any(dates.count(None) < len(dates) for dates in readings(texts)):
        stray = texts[min(readings(texts), key=lambda dates: dates.count(None)).index(None)]
        raise InputError(f"{path}: the snapshot {stray!r} is not a date, unlike the others")
    if len(options) > 1:
        options = [dates for dates in options if dates.to_series().diff().nunique() == 1] or options
    if len(options) > 1:
        at = int((options[0] != options[1]).argmax())
        raise InputError(f"{path}: {texts[at]!r} could be {options[0][at]} or {options[1][at]}; write the year first")
    for row, date in zip(table[1:], options[0] if options else [], strict=False):
        row[column] = str(date)
    if column == 0:  # PyPSA takes the first column for a row number
        header[0] = "snapshot"
        for number, row in enumerate(table):
            row.insert(0, str(number - 1) if number else "")


def _series(path: Path, names: list[str], snapshots: Table | None) -> Table:
    spelt = {name[1:].casefold(): name for name in names} | {name[1:]: name for name in names}

    def asset(title: str) -> str | None:
        return spelt.get(canonical(title)) or spelt.get(canonical(title).casefold())

    def is_header(cells: list[str]) -> bool:
        return any(cells[1:]) and (not cells[0] or cells[0].casefold() in ("snapshot", "name") or any(map(asset, cells[1:])))

    sheet = read_sheet(path, is_header, "the names of assets", [name[1:] for name in names])
    for title in sheet.header[1:]:
        if asset(title) is None:
            raise InputError(f"{path}: {unknown('name', title, [name[1:] for name in names])}")
    expected = 1 if snapshots is None else len(snapshots) - 1
    if len(sheet.rows) != expected:
        raise InputError(f"{path}: has {len(sheet.rows):,} rows for {expected:,} snapshots")

    # PyPSA goes by position, so rows that were sorted another way are put back by their labels.
    labels, rows = [cells[0] for _, cells in sheet.rows], sheet.rows
    spellings = [labels, *([str(date) for date in dates] for dates in readings(labels))]
    for wanted in [] if snapshots is None else map(list, zip(*snapshots[1:], strict=True)):
        if len(set(wanted)) == expected and (found := [each for each in spellings if set(each) == set(wanted)]):
            by_label = dict(zip(wanted if wanted in found else found[0], sheet.rows, strict=True))
            rows = [by_label[label] for label in wanted]
            break
    body = [[str(at), *_numbers(sheet, line, cells)] for at, (line, cells) in enumerate(rows)]
    return [["", *(str(asset(title)) for title in sheet.header[1:])], *body]


def _numbers(sheet: Sheet, line: int, cells: list[str]) -> list[str]:
    if sheet.delimiter == ",":
        try:
            return [repr(float(cell)) for cell in cells[1:]]
        except ValueError:
            pass
    return [repr(sheet.number(cell, line, title)) for title, cell in zip(sheet.header[1:], cells[1:], strict=True)]


def _piecewise(path: Path) -> Table:
    sheet = read_sheet(path, lambda cells: cells[0].casefold() == "name" and len(cells) > 1, "the names of assets")
    header = [sheet.header[0], *(_TEXT + canonical(name) for name in sheet.header[1:])]
    labels = [cells for _, cells in sheet.rows if not cells[0].isdigit()]
    return [header, *labels, *([cells[0], *_numbers(sheet, line, cells)] for line, cells in sheet.rows if cells[0].isdigit())]


def _unmark(network: pypsa.Network) -> None:
    def plain(label: Any) -> Any:
        return label.removeprefix(_TEXT) if isinstance(label, str) else label

    for component in network.components:
        static = component.static
        static.index = static.index.map(plain).astype(static.index.dtype)
        for column in static.filter(regex=r"^(bus\d*|carrier|site_group)$"):
            static[column] = static[column].map(plain).astype(static[column].dtype)
        for frame in (*component.dynamic.values(), *component.piecewise.values()):
            frame.rename(columns=plain, inplace=True)
