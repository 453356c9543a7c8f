"""PyPSA's CSV folders, also after a spreadsheet has saved them."""

from __future__ import annotations

import csv
import logging
import re
import shutil
import tempfile
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from carbonplan.errors import InputError, listing, unknown
from carbonplan.graph.attributes import RESULTS
from carbonplan.graph.checks import repeated_snapshot
from carbonplan.io.csv_static import MARK, Column, Table, columns_of, read_static
from carbonplan.io.dates import TIME_TITLES, check_zones, readings
from carbonplan.io.names import Names, as_attribute, canonical
from carbonplan.io.output import OUTPUT_NAMES
from carbonplan.io.sheets import PLACEHOLDERS, Sheet, read_sheet
from carbonplan.io.units import split_title

logger = logging.getLogger(__name__)

_LABELS = ("", "name", *TIME_TITLES)
_WEIGHTS = dict.fromkeys(("objective", "stores", "generators", "weightings"), Column("float", "h"))
_OTHER_FILES = {
    "snapshots": _WEIGHTS | dict.fromkeys((*TIME_TITLES, "period", "name"), Column("string")),
    "investment_periods": dict.fromkeys(("objective", "years"), Column("float")) | {"period": Column("string")},
    "network": {"name": Column("string"), "srid": Column("int")}
    | dict.fromkeys(("_objective", "_objective_constant"), Column("float", optional=True)),
}


# What an asset is nothing without. PyPSA's own export leaves such a column out where it is 0 throughout.
_SIZES = {"loads": ("p_set",), "stores": ("e_nom",), "lines": ("s_nom",), "transformers": ("s_nom",)}
_SIZES |= dict.fromkeys(("generators", "storage_units", "links"), ("p_nom",))


def read_csv_folder(folder: Path) -> pypsa.Network:
    """Rewrite each table in the one dialect that PyPSA reads, and let it import those."""
    files = {path.stem.casefold(): path for path in sorted(folder.iterdir()) if path.suffix.casefold() == ".csv"}
    if "buses" not in files:
        raise InputError(f"{folder}: is not a PyPSA CSV folder: it has no buses.csv")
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
    if "snapshots" in tables:
        _clean_snapshots(tables["snapshots"], files["snapshots"])
    for stem, path in files.items():
        owner = stem.partition("-")[0]
        if "-" in stem and owner in components:
            names = _names("name", tables.get(owner, []))
            tables[stem] = _piecewise(path) if stem.endswith("-pw") else _series(path, names, tables.get("snapshots"))
    _warn_of_unread(files, tables, kinds)
    for stem in sorted(tables.keys() & kinds.keys() - {"network"}):
        _warn_of_blanks(files[stem], stem, kinds[stem], tables)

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
    return Names(kind, pd.Index([row[0].removeprefix(MARK) for row in table[1:]], dtype=object))


def _warn_of_unread(files: dict[str, Path], read: Collection[str], columns: dict[str, dict[str, Column]]) -> None:
    """Name the files that are no table of PyPSA's, and the series of attributes that their component lacks."""
    for stem, path in files.items():
        owner, _, attribute = stem.removesuffix("-pw").partition("-")
        if stem not in read:
            if path.name not in OUTPUT_NAMES:
                logger.warning("%s is not read: %s", path, unknown("table", owner, columns, cutoff=0.7))
        elif not {attribute, re.sub(r"^mu_.*|^loss$|\d+$", "", attribute)} & {"", *columns[owner], *RESULTS}:
            logger.warning("%s plays no part in the model: %s", path, unknown("attribute", attribute, columns[owner]))


def _warn_of_blanks(path: Path, stem: str, columns: dict[str, Column], tables: dict[str, Table]) -> None:
    """Name the numbers that PyPSA fills in: blank cells, and sizes that neither a column nor a series gives."""
    header, *rows = tables[stem]
    records = [dict(zip(header, row, strict=True)) for row in rows]
    for attribute in dict.fromkeys([*header[1:], *_SIZES.get(stem, ())]):
        column = columns.get(attribute)
        if column is None or column.optional or column.kind not in ("float", "int"):
            continue
        timed = {name for kind in ("", "-pw") for name in tables.get(f"{stem}-{attribute}{kind}", [[]])[0]}
        blank = [
            record.get("snapshot") or record.get("timestep") or record[header[0]].removeprefix(MARK)
            for record in records
            if not record.get(attribute)
            and record[header[0]] not in timed
            and record.get(f"{attribute}_extendable") != "True"
        ]
        if blank and stem in _OTHER_FILES:
            raise InputError(f"{path}: the weighting {attribute!r} of {listing(blank)} is blank")
        if blank:
            state = "blank" if attribute in header else "not given"
            logger.warning(
                "%s: the %s of %s is %s, and counts as %g", path, attribute, listing(blank), state, column.default
            )


def _time_column(table: Table, path: Path) -> None:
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


def _clean_snapshots(table: Table, path: Path) -> None:
    """Write dates year first. Where they read both ways, the evenly spaced reading is the one meant."""
    _time_column(table, path)
    header = table[0]
    column = header.index("timestep" if "timestep" in header else "snapshot")
    texts = [row[column] for row in table[1:]]
    check_zones(texts, path)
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


def _series(path: Path, names: Names, snapshots: Table | None) -> Table:
    def is_header(cells: list[str]) -> bool:
        named = [cell in names for cell in cells if cell]
        timed = any(as_attribute(cell) in _LABELS[1:] for cell in cells)
        alone = named == [True] and not re.fullmatch(r"[\d.,]+", "".join(cells))
        return alone or (
            any(cells[1:]) and (as_attribute(cells[0]) in _LABELS or any(named[1:]) or (named[0] and timed))
        )

    sheet = read_sheet(path, is_header, "the names of assets", names.known)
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
    body = [[str(at), *_numbers(sheet, line, cells)] for at, (line, cells) in enumerate(rows)]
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


def _numbers(sheet: Sheet, line: int, cells: list[str]) -> list[str]:
    if sheet.delimiter == ",":
        try:
            return [repr(float(cell)) for cell in cells[1:]]
        except ValueError:
            pass
    for title, cell in zip(sheet.header[1:], cells[1:], strict=True):
        if cell.casefold() in PLACEHOLDERS:
            sheet.warn(line, f"{title} {cell!r} is read as blank")
    return [repr(sheet.number(cell, line, title)) for title, cell in zip(sheet.header[1:], cells[1:], strict=True)]


def _piecewise(path: Path) -> Table:
    sheet = read_sheet(path, lambda cells: cells[0].casefold() == "name" and len(cells) > 1, "the names of assets")
    header = [sheet.header[0], *(MARK + canonical(name) for name in sheet.header[1:])]
    labels = [cells for _, cells in sheet.rows if not cells[0].isdigit()]
    return [
        header,
        *labels,
        *([cells[0], *_numbers(sheet, line, cells)] for line, cells in sheet.rows if cells[0].isdigit()),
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
