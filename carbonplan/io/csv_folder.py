"""PyPSA's CSV folders, also after a spreadsheet has saved them."""

from __future__ import annotations

import csv
import logging
import re
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from carbonplan.errors import InputError, listing, unknown
from carbonplan.graph.checks import repeated_snapshot
from carbonplan.io.csv_omissions import check_blanks, check_unread
from carbonplan.io.csv_static import MARK, Column, Table, columns_of, read_static
from carbonplan.io.dates import TIME_TITLES, check_zones, readings
from carbonplan.io.names import Names, as_attribute, canonical
from carbonplan.io.sheets import PLACEHOLDERS, Sheet, Source, read_sheet
from carbonplan.units import is_unit, split_title

logger = logging.getLogger(__name__)

_LABELS = ("", "name", *TIME_TITLES)
_SETTINGS = ("meta.json", "crs.json")
_WEIGHTS = dict.fromkeys(("objective", "stores", "generators", "weightings"), Column("float", "h"))
_OTHER_FILES = {
    "snapshots": _WEIGHTS | dict.fromkeys((*TIME_TITLES, "period", "name"), Column("string")),
    "investment_periods": dict.fromkeys(("objective", "years"), Column("float")) | {"period": Column("string")},
    "network": {"name": Column("string"), "srid": Column("int")}
    | dict.fromkeys(("_objective", "_objective_constant"), Column("float", optional=True)),
}


def read_csv_folder(folder: Path) -> pypsa.Network:
    paths = sorted(folder.iterdir())
    files: dict[str, Source] = {path.stem.casefold(): path for path in paths if path.suffix.casefold() == ".csv"}
    if "buses" not in files:
        raise InputError(f"{folder}: is not a PyPSA CSV folder: it has no buses.csv")
    tables = {*_OTHER_FILES, *(each.list_name for each in pypsa.Network().components.values())} - {"network"}
    for path in (path for path in paths if path.suffix.casefold() in (".xlsx", ".xls", ".ods", ".txt", ".tsv")):
        if (stem := path.stem.casefold().removesuffix(".csv")) not in files and stem.partition("-")[0] in tables:
            raise InputError(f"{path} would not be read: save it as {stem}.csv")
    return read_tables(files, {path.stem: path.read_text(encoding="utf-8") for path in paths if path.name in _SETTINGS})


def read_tables(files: dict[str, Source], settings: dict[str, str]) -> pypsa.Network:
    """Rewrite each table in the one dialect that PyPSA reads, and let it import those and the JSON of `settings`."""
    components = {each.list_name: each for each in pypsa.Network().components.values()}
    kinds = _OTHER_FILES | {name: columns_of(component) for name, component in components.items()}
    tables: dict[str, Table] = {}
    for stem in sorted(files.keys() & kinds.keys(), key=lambda stem: (stem != "carriers", stem != "buses", stem)):
        known = {
            kind: _names(kind, tables[own])
            for kind, own in (("bus", "buses"), ("carrier", "carriers"))
            if own in tables
        }
        tables[stem] = read_static(
            files[stem], kinds[stem], components[stem].name if stem in components else None, known
        )
    offsets = _clean_snapshots(tables["snapshots"], files["snapshots"]) if "snapshots" in tables else []
    for stem, path in files.items():
        owner = stem.partition("-")[0]
        if "-" in stem and owner in components:
            names = _names("name", tables.get(owner, []))
            unit = kinds[owner].get(stem.partition("-")[2], Column("float")).unit
            is_curve = stem.endswith("-pw")
            tables[stem] = _piecewise(path) if is_curve else _series(path, names, unit, tables.get("snapshots"))
    check_unread(files, tables, kinds, {stem: component.name for stem, component in components.items()})
    for stem in sorted(tables.keys() & kinds.keys() - {"network"}):
        check_blanks(files[stem], stem, kinds[stem], tables)

    with tempfile.TemporaryDirectory() as clean:
        for stem, table in tables.items():
            with Path(clean, f"{stem}.csv").open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(table)
        for stem, text in settings.items():
            Path(clean, f"{stem}.json").write_text(text, encoding="utf-8")
        network = pypsa.Network()
        network.import_from_csv_folder(clean, encoding="utf-8")
    _unmark(network)
    _keep_blank_factors(network, tables.get("carriers", [[]]))
    _set_offsets(network, offsets)
    return network


def _names(kind: str, table: Table) -> Names:
    return Names(kind, pd.Index([row[0].removeprefix(MARK) for row in table[1:]], dtype=object))


def _keep_blank_factors(network: pypsa.Network, carriers: Table) -> None:
    """PyPSA reads a blank as 0, which would mean clean."""
    if "co2_emissions" in carriers[0]:
        at = carriers[0].index("co2_emissions")
        blank = [row[0].removeprefix(MARK) for row in carriers[1:] if not row[at]]
        network.components["Carrier"].static.loc[blank, "co2_emissions"] = float("nan")


def _set_offsets(network: pypsa.Network, offsets: list[float]) -> None:
    """Have days and months be those of the times as they were written."""
    buses = network.components["Bus"]
    if not any(offsets) or "utc_offset" in buses.static or "utc_offset" in buses.dynamic:
        return
    buses.static["utc_offset"] = offsets[0]
    if len({*offsets}) > 1:
        buses.dynamic["utc_offset"] = pd.DataFrame(dict.fromkeys(buses.static.index, offsets), network.snapshots)


def _time_column(table: Table, path: Source) -> None:
    """Give the table of snapshots a row number, and a column of times under PyPSA's title."""
    header = table[0]
    others = [at for at, title in enumerate(header) if title not in (*_WEIGHTS, "period")]

    def is_time(at: int) -> tuple[bool, bool, bool, bool]:
        dated = any(None not in dates for dates in readings([row[at] for row in table[1:4]]))
        return header[at] in ("timestep", "snapshot"), dated, header[at] in _LABELS[1:], bool(header[at])

    if not others:
        logger.warning("%s has no column of times, so the snapshots are numbered", path)
        for number, row in enumerate(table):
            row.append(str(number - 1) if number else "snapshot")
    else:
        time = max(others, key=is_time)
        if unused := [header[at] for at in others if at != time and header[at]]:
            raise InputError(
                f"{path}: the times are in {header[time] or 'the first column'!r}, and {listing(unused)} would not "
                "be used; weightings are titled objective, stores and generators"
            )
        header[time] = "timestep" if "period" in header else "snapshot"
    if header[0]:  # PyPSA takes the first column for a row number
        for number, row in enumerate(table):
            row.insert(0, str(number - 1) if number else "")


def _clean_snapshots(table: Table, path: Source) -> list[float]:
    """Write dates year first and in UTC, and return their offsets. Of two readings, an evenly spaced one is meant."""
    _time_column(table, path)
    header = table[0]
    column = header.index("timestep" if "timestep" in header else "snapshot")
    texts = [row[column] for row in table[1:]]
    offsets = check_zones(texts, path)
    options = [pd.DatetimeIndex(dates) for dates in readings(texts) if None not in dates]
    numbered = all(text.isdigit() for text in texts)
    if not (options or numbered) and any(dates.count(None) < len(dates) for dates in readings(texts)):
        stray = texts[min(readings(texts), key=lambda dates: dates.count(None)).index(None)]
        raise InputError(f"{path}: the snapshot {stray!r} is not a date, unlike the others")
    if len(options) > 1:
        options = [dates for dates in options if dates.to_series().diff().nunique() == 1] or options
    if len(options) > 1:
        at = int((options[0] != options[1]).argmax())
        raise InputError(f"{path}: {texts[at]!r} could be {options[0][at]} or {options[1][at]}; write the year first")
    for row, date in zip(table[1:], options[0] if options else [], strict=False):
        row[column] = str(date)
    labels = pd.Index(
        [(*(row[at] for at, title in enumerate(header) if title == "period"), row[column]) for row in table[1:]]
    )
    if labels.has_duplicates:
        raise InputError(f"{path}: {repeated_snapshot(labels[labels.duplicated()][0])}")
    return offsets


def _series(path: Source, names: Names, unit: str, snapshots: Table | None) -> Table:
    def name_and_unit(title: str) -> tuple[str, str]:
        name, own = re.sub(r"\s*[(\[][^(\[]*$", "", title), re.sub(r".*[(\[]|[)\]]$", "", title)
        return (name, own) if title not in names and name in names and is_unit(own) else (title, "")

    def is_header(cells: list[str]) -> bool:
        named = [name_and_unit(cell)[0] in names for cell in cells if cell]
        timed = any(as_attribute(cell) in _LABELS[1:] for cell in cells)
        alone = named == [True] and not re.fullmatch(r"[\d.,]+", "".join(cells))
        return alone or (
            any(cells[1:]) and (as_attribute(cells[0]) in _LABELS or any(named[1:]) or (named[0] and timed))
        )

    sheet = read_sheet(path, is_header, "the names of assets")
    units = dict(map(name_and_unit, sheet.header))
    sheet = replace(sheet, header=[name_and_unit(title)[0] for title in sheet.header])
    sheet = sheet.without_totals().without_remarks(
        lambda title: title in names or as_attribute(split_title(title)[0]) in _LABELS
    )
    labelled = [as_attribute(split_title(title)[0]) in _LABELS and title not in names for title in sheet.header]
    if any(labelled):
        sheet = sheet.starting_with(labelled.index(True))
    elif sheet.header[0] in names:  # there is no column of times
        numbered = [(line, [str(at), *cells]) for at, (line, cells) in enumerate(sheet.rows)]
        sheet = replace(sheet, header=["", *sheet.header], rows=numbered)
    elif not any(None not in dates for dates in readings([cells[0] for _, cells in sheet.rows[:3]])):
        values = pd.to_numeric(pd.Series([cells[0] for _, cells in sheet.rows]), errors="coerce")
        if values.notna().all() and not (
            values.diff()[1:].nunique() == 1 and values.diff().iloc[-1] > 0 and values[0] <= 1
        ):
            raise InputError(f"{path}: {unknown('name', sheet.header[0], names.known)}")
        logger.warning("%s: the first column, %r, names no asset and is taken for the times", path, sheet.header[0])
    for title in sheet.header[1:]:
        if title not in names:
            raise InputError(f"{path}: {unknown('name', title, names.known)}")
    expected = 1 if snapshots is None else len(snapshots) - 1
    if len(sheet.rows) != expected:
        raise InputError(f"{path}: has {len(sheet.rows):,} rows for {expected:,} snapshots")

    # PyPSA goes by position, so rows that were sorted another way are put back by their labels.
    labels, rows = [cells[0] for _, cells in sheet.rows], sheet.rows
    if any(":" in label for label in labels[:1]):
        check_zones(labels, path)
    spellings = [labels, *([str(date) for date in dates] for dates in readings(labels))]
    for wanted in [] if snapshots is None else map(list, zip(*snapshots[1:], strict=True)):
        if len(set(wanted)) == expected and (found := [each for each in spellings if set(each) == set(wanted)]):
            by_label = dict(zip(wanted if wanted in found else found[0], sheet.rows, strict=True))
            rows = [by_label[label] for label in wanted]
            break
    else:
        _check_order(sheet, spellings, snapshots)
    factors = [sheet.factor(title, units[title], unit) for title in sheet.header[1:]]
    body = [[str(at), *_numbers(sheet, line, cells, unit, factors)] for at, (line, cells) in enumerate(rows)]
    return [["", *(MARK + names(title) for title in sheet.header[1:])], *body]


def _check_order(sheet: Sheet, spellings: list[list[str]], snapshots: Table | None) -> None:
    """Rows whose labels are not the snapshots' are taken in order, which is safe only if they are row numbers."""
    labels = spellings[0]
    counted = any(labels == [str(first + at) for at in range(len(labels))] for first in (0, 1))
    if snapshots is None or counted or len(labels) == 1:
        return
    times = [row[snapshots[0].index("timestep" if "timestep" in snapshots[0] else "snapshot")] for row in snapshots[1:]]
    if times in spellings:
        return
    dated = [each for each in spellings[1:] if "None" not in each]
    if dated and None not in readings(times)[0]:
        at = next(at for at, (label, time) in enumerate(zip(dated[0], times, strict=True)) if label != time)
        raise sheet.error(sheet.rows[at][0], f"{labels[at]!r} stands where snapshots.csv has {times[at]}")
    logger.warning(
        "%s: its times, from %r on, are not the snapshots', so the rows are taken in order", sheet.path, labels[0]
    )


def _numbers(sheet: Sheet, line: int, cells: list[str], unit: str, factors: list[float]) -> list[str]:
    if sheet.delimiter in (",", ""):
        with suppress(ValueError):
            return [repr(float(cell) * factor) for cell, factor in zip(cells[1:], factors, strict=True)]
    row = list(zip(sheet.header[1:], cells[1:], factors, strict=True))
    for title, cell, _ in row:
        if cell.casefold() in PLACEHOLDERS:
            sheet.warn(line, f"{title} {cell!r} is read as blank")
    return [repr(sheet.amount(cell, line, title, unit, factor)) for title, cell, factor in row]


def _piecewise(path: Source) -> Table:
    sheet = read_sheet(path, lambda cells: cells[0].casefold() == "name" and len(cells) > 1, "the names of assets")
    header = [sheet.header[0], *(MARK + canonical(name) for name in sheet.header[1:])]
    labels, ones = [cells for _, cells in sheet.rows if not cells[0].isdigit()], [1.0] * (len(header) - 1)
    return [
        header,
        *labels,
        *([cells[0], *_numbers(sheet, line, cells, "", ones)] for line, cells in sheet.rows if cells[0].isdigit()),
    ]


def _unmark(network: pypsa.Network) -> None:
    def plain(label: Any) -> Any:
        return label.removeprefix(MARK) if isinstance(label, str) else label

    for component in network.components:
        static = component.static
        static.index = static.index.map(plain).astype(static.index.dtype)
        for column in static.select_dtypes(["object", "string"]).columns.difference(["geometry", "obj"]):
            static[column] = static[column].map(plain).astype(static[column].dtype)
        for frame in (*component.dynamic.values(), *component.piecewise.values()):
            if not frame.empty:
                renamed = frame.rename(columns=plain).columns
                frame.columns = renamed if renamed.nlevels > 1 else renamed.astype(frame.columns.dtype)
