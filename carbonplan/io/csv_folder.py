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
from carbonplan.io.names import Names, as_attribute, canonical
from carbonplan.io.sheets import Sheet, read_sheet

_TRUE = {"true", "1", "1.0", "yes", "y", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "sant", "prawda"}
_FALSE = {"false", "0", "0.0", "no", "n", "falsch", "faux", "falso", "onwaar", "falskt", "fałsz"}
_LABELS = ("", "snapshot", "name")
_WEIGHTS = dict.fromkeys(("objective", "stores", "generators", "weightings", "years", "weight"), "float")
_OWN = {name: "float" for names in ATTRIBUTES.values() for name in names}
_OWN |= dict.fromkeys(
    ("q_min", "q_max", "constant_cost", "site_cost", "site_group_max", "angle_min", "angle_max"), "float"
)
_OWN |= {"dc_load": "boolean", "site_group": "string"}
_OTHER_FILES = {
    "snapshots": _WEIGHTS | dict.fromkeys(("snapshot", "timestep", "period", "name"), "string"),
    "investment_periods": _WEIGHTS | {"period": "string"},
    "network": {"name": "string", "srid": "int", "_objective": "float", "_objective_constant": "float"},
}

# Where a cell such as "n/a" must not fall back to the default of 0.
_ESSENTIAL = {"p_nom", "s_nom", "e_nom", "marginal_cost", "capital_cost", "co2_emissions"}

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
    tables: dict[str, Table] = {}
    for stem in sorted(files.keys() & kinds.keys(), key=lambda stem: (stem != "carriers", stem != "buses", stem)):
        known = {
            kind: _names(kind, tables[own])
            for kind, own in (("bus", "buses"), ("carrier", "carriers"))
            if own in tables
        }
        tables[stem] = _static(files[stem], kinds[stem], stem in components, known)
    if "snapshots" in tables:
        _clean_snapshots(tables["snapshots"], files["snapshots"])
    for stem, path in files.items():
        owner = stem.partition("-")[0]
        if "-" in stem and owner in components:
            names = _names("name", tables.get(owner, []))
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


def _names(kind: str, table: Table) -> Names:
    return Names(kind, pd.Index([row[0].removeprefix(_TEXT) for row in table[1:]], dtype=object))


def _kinds(component: Any) -> dict[str, str]:
    declared = component.defaults["type"].to_dict()
    return _OWN | {
        name: kind if kind in ("string", "boolean", "int", "geometry") else "float" for name, kind in declared.items()
    }


def _static(path: Path, kinds: dict[str, str], has_names: bool, known: dict[str, Names]) -> Table:
    def attribute(title: str) -> str:
        plain = as_attribute(title)
        return plain if plain in kinds or re.fullmatch(r"(bus|efficiency|rate|delay|cyclic_delay)\d+", plain) else title

    def is_header(cells: list[str]) -> bool:
        return any(attribute(cell) in kinds for cell in cells) or (
            has_names and cells[0].casefold() in ("bus", "carrier", path.stem.casefold()[:-1])
        )

    sheet = read_sheet(path, is_header, "PyPSA's attribute names")
    header = [attribute(title) for title in sheet.header]
    if repeated := [title for title in header if header.count(title) > 1]:
        raise InputError(f"{path}: the column {repeated[0]!r} appears twice")
    if has_names and "name" in header[1:]:
        sheet = sheet.starting_with(header.index("name"))
        header = [attribute(title) for title in sheet.header]
    readers = [
        _cell_reader(sheet, title, kinds, known, is_name=has_names and not at) for at, title in enumerate(header)
    ]
    table = [[read(cell, line) for read, cell in zip(readers, cells, strict=True)] for line, cells in sheet.rows]
    seen: set[str] = set()
    for (line, _), row in zip(sheet.rows, table if has_names else [], strict=False):
        if row[0] in seen or not row[0]:
            raise sheet.error(line, f"the name {row[0][1:]!r} appears twice" if row[0] else "the name is blank")
        seen.add(row[0])
    return [header, *table]


def _cell_reader(
    sheet: Sheet, title: str, kinds: dict[str, str], known: dict[str, Names], is_name: bool
) -> Callable[[str, int], str]:
    kind = kinds.get(title) or kinds.get(title.rstrip("0123456789")) or kinds.get(title.rstrip("0123456789") + "1")
    is_standard_type = sheet.path.stem.casefold().endswith("_types")
    names = None if is_name else known.get(title.rstrip("0123456789"))

    def name(cell: str, line: int) -> str:
        required = title in ("bus", "bus0", "bus1") or (title != "carrier" and cell)
        if names is not None and (required or cell in names):
            with sheet.located(line):
                cell = names(cell)
        return cell and _TEXT + canonical(cell)

    if (is_name and not is_standard_type) or re.fullmatch(r"bus\d*|carrier|site_group", title):
        return name

    def number(cell: str, line: int) -> str:
        value = sheet.number(cell, line, title)
        if pd.isna(value) and cell and title in _ESSENTIAL:
            raise sheet.error(line, f"{title} {cell!r} is not a number")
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
    if not {"timestep", "snapshot"} & {*header}:
        header[header.index("name") if "name" in header else 0] = "snapshot"
    if header[0]:  # PyPSA takes the first column for a row number
        for number, row in enumerate(table):
            row.insert(0, str(number - 1) if number else "")
    column = header.index("timestep" if "timestep" in header else "snapshot")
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


def _series(path: Path, names: Names, snapshots: Table | None) -> Table:
    def is_header(cells: list[str]) -> bool:
        named = [cell in names for cell in cells if cell]
        return any(cells[1:]) and (as_attribute(cells[0]) in _LABELS or any(named[1:]))

    sheet = read_sheet(path, is_header, "the names of assets", names.known)
    labelled = [as_attribute(title) in _LABELS and title not in names for title in sheet.header]
    sheet = sheet.starting_with(labelled.index(True) if any(labelled) else 0)
    for title in sheet.header[1:]:
        if title not in names:
            raise InputError(f"{path}: {unknown('name', title, names.known)}")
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
    return [["", *(_TEXT + names(title) for title in sheet.header[1:])], *body]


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
    return [
        header,
        *labels,
        *([cells[0], *_numbers(sheet, line, cells)] for line, cells in sheet.rows if cells[0].isdigit()),
    ]


def _unmark(network: pypsa.Network) -> None:
    def plain(label: Any) -> Any:
        return label.removeprefix(_TEXT) if isinstance(label, str) else label

    for component in network.components:
        static = component.static
        static.index = static.index.map(plain).astype(static.index.dtype)
        for column in static.filter(regex=r"^(bus\d*|carrier|site_group)$"):
            static[column] = static[column].map(plain).astype(static[column].dtype)
        for frame in (*component.dynamic.values(), *component.piecewise.values()):
            if not frame.empty:
                renamed = frame.rename(columns=plain).columns
                frame.columns = renamed if renamed.nlevels > 1 else renamed.astype(frame.columns.dtype)
