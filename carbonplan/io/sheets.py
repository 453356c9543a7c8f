"""Tables as people save them: CSV in any dialect, or xlsx."""

from __future__ import annotations

import csv
import io
import logging
import math
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from carbonplan.errors import InputError, listing
from carbonplan.io.text import MAX_TEXT_BYTES, check_file, read_text
from carbonplan.io.workbooks import Worksheet, read_workbook
from carbonplan.units import conversion, half_width, is_unit, parse_number, split_title, split_unit

logger = logging.getLogger(__name__)

# Rows that may stand above the header.
_TITLE_ROWS = 30

# What people and spreadsheets write where a number is missing.
PLACEHOLDERS = {"na", "n/a", "null", "none", "-", "\u2013", "\u2014"}
_BLANKS = {"", "nan", *PLACEHOLDERS}
_NO_UNIT = {"unit", "units", "name", "text", "bool", "boolean", "date", "time", "utc", *PLACEHOLDERS}
_TOTALS = r"(grand |sub)?(totals?|totale|totaal|sum|summe|somme|gesamt|average|mean)( ?[(\[].*)?:?"
_REMARKS = r"(remark|comment|note|source|commentaire|remarque)s?|(bemerkung|anmerkung|notiz)(en)?|kommentare?"

Row = tuple[int, list[str]]
Source = Path | Worksheet


@dataclass(frozen=True)
class Sheet:
    """A header and the rows below it, as text, each with its line number. Blank rows and columns are gone."""

    path: Source
    header: list[str]
    rows: list[Row]
    delimiter: str  # empty for a workbook, whose numbers are not text

    def error(self, line: int, cause: object) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}")

    @contextmanager
    def located(self, line: int) -> Iterator[None]:
        """Put the file and line in front of any input error."""
        try:
            yield
        except InputError as error:
            raise self.error(line, error) from None

    def starting_with(self, column: int) -> Sheet:
        """The sheet with one column moved to the front."""
        order = sorted(range(len(self.header)), key=lambda at: at != column)
        rows = [(line, [cells[at] for at in order]) for line, cells in self.rows] if column else self.rows
        return replace(self, header=[self.header[at] for at in order], rows=rows)

    def without_totals(self, is_data: Callable[[list[str]], bool] = lambda _: False) -> Sheet:
        """The sheet without the rows that start with a word such as Total, unless one `is_data`."""
        kept = []
        for line, cells in self.rows:
            first = next(cell for cell in [*cells, "?"] if cell)
            if is_total(first) and not is_data(cells):
                self.warn(line, f"the row {first!r} is taken for a summary of the others, and is not read")
            else:
                kept.append((line, cells))
        return replace(self, rows=kept)

    def without_remarks(self, is_known: Callable[[str], bool]) -> Sheet:
        """The sheet without the unknown columns, after the first, that hold remarks or totals in place of data."""

        def is_remark(at: int) -> bool:
            title, filled = self.header[at], [cells[at] for _, cells in self.rows if cells[at]]
            worded = all(re.search(r"[^\W\d_]{2}", cell) and cell.casefold() not in _BLANKS for cell in filled)
            return is_total(title) or bool(re.fullmatch(_REMARKS, title, re.IGNORECASE)) or (worded and bool(filled))

        dropped = [at for at, title in enumerate(self.header) if at and not is_known(title) and is_remark(at)]
        if not dropped:
            return self
        logger.warning("%s: the column %s is not read", self.path, listing(self.header[at] for at in dropped))
        kept = [at for at in range(len(self.header)) if at not in dropped]
        rows = [(line, [cells[at] for at in kept]) for line, cells in self.rows]
        return replace(self, header=[self.header[at] for at in kept], rows=[row for row in rows if any(row[1])])

    def warn(self, line: int, cause: str) -> None:
        logger.warning("%s, line %d: %s", self.path, line, cause)

    def number(self, text: str, line: int, column: str) -> float:
        """A cell as a number; NaN if it is blank."""
        plain = half_width(text).lstrip("'")
        if plain.casefold() in _BLANKS:
            return math.nan
        if plain.startswith("#"):
            raise self.error(line, f"{column} {text!r} is what a failed formula leaves; write a number, or nothing")
        try:
            value = parse_number(plain.rstrip("% "), self._decimal_mark, ",." if self.delimiter == ";" else ",")
        except InputError as error:
            raise self.error(line, f"{column} {error}") from None
        if math.isnan(value):
            raise self.error(line, f"{column} {text!r} is not a number")
        return value / 100 if plain.endswith("%") else value

    def amount(self, text: str, line: int, column: str, unit: str, factor: float = 1.0) -> float:
        """A cell in the `unit` wanted: by its own if it has one, and else by the `factor` of its column's."""
        if unit.startswith("currency"):
            text = text.strip("$€£¥ ") or text
        number, own = split_unit(text)
        if own == "%" or not is_unit(own):
            return self.number(text, line, column) * (1.0 if own == "%" else factor)
        with self.located(line):
            factor = conversion(own, unit or "per unit")
        return self.number(number, line, column) * factor

    def factor(self, title: str, unit: str, wanted: str) -> float:
        """What turns a column with a `unit` in its `title`, or none, into the one `wanted`."""
        try:
            return conversion(unit, wanted or "per unit") if unit else 1.0
        except InputError as error:
            raise InputError(f"{self.path}: the column {title!r}: {error}") from None

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The decimal mark, if the numbers that can be read only one way agree on it."""
        marks = set()
        for _, cells in self.rows:
            for cell in cells:
                found = re.fullmatch(
                    r"[-+\u2212]?([\d.,\s]*)([.,])(\d+)([eE][-+]?\d+)?(?:\s*[a-zA-Z%].*)?", half_width(cell)
                )
                thousands = found and re.fullmatch(r"[1-9]\d{0,2}", found[1]) and len(found[3]) == 3 and not found[4]
                if found and found[2] not in found[1] and not thousands:
                    marks.add(found[2])
            if len(marks) > 1:
                return None
        return marks.pop() if marks else None


def is_total(text: str) -> bool:
    return bool(re.fullmatch(_TOTALS, text, re.IGNORECASE))


def read_sheet(
    path: Source,
    is_header: Callable[[list[str]], bool],
    wanted: str,
    most_bytes: int = MAX_TEXT_BYTES,
) -> Sheet:
    """The table under the first row that `is_header`. `wanted` describes that row."""
    if isinstance(path, Worksheet):
        found = _under_header(path, enumerate(path.rows, start=1), "", is_header)
    else:
        check_file(path, most_bytes)
        if path.suffix.casefold() in (".xls", ".ods", ".numbers"):
            raise InputError(f"{path}: save this spreadsheet as .xlsx or CSV")
        if zipfile.is_zipfile(path):
            found = _in_workbook(path, is_header)
        else:
            found = _in_text(path, read_text(path, most_bytes), is_header)
    if found is None:
        raise InputError(f"{path}: found no header row with {wanted}")
    return found


def _in_text(path: Path, text: str, is_header: Callable[[list[str]], bool]) -> Sheet | None:
    for delimiter in sorted(",;\t|", key=lambda mark: -sum(mark in line for line in text[:20_000].split("\n"))):
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            if found := _under_header(path, ((reader.line_num, cells) for cells in reader), delimiter, is_header):
                return found
        except csv.Error as error:
            raise InputError(f"{path}: is not a CSV file: {error}") from None
    return None


def _in_workbook(path: Path, is_header: Callable[[list[str]], bool]) -> Sheet | None:
    pages = read_workbook(path)
    pages = [page for page in pages if not page.is_hidden] or pages
    sources = {page.stem: page if len(pages) > 1 else path for page in pages}
    found = {
        page.stem: _under_header(sources[page.stem], enumerate(page.rows, start=1), "", is_header) for page in pages
    }
    if len(titles := [title for title, sheet in found.items() if sheet is not None]) > 1:
        raise InputError(f"{path}: the sheets {listing(titles)} each have such a table. Keep one, or join them")
    if titles and len(pages) > 1:
        logger.warning("%s: of the sheets %s, only %r has the table and is read", path, listing(found), titles[0])
    return found[titles[0]] if titles else None


def _under_header(
    path: Source, rows: Iterable[Row], delimiter: str, is_header: Callable[[list[str]], bool]
) -> Sheet | None:
    filled = ((line, [cell.strip() for cell in cells]) for line, cells in rows if any(map(str.strip, cells)))
    for _, (_, header) in zip(range(_TITLE_ROWS), filled, strict=False):
        if is_header(header):
            return _trimmed(path, header, list(filled), delimiter)
    return None


def _trimmed(path: Source, header: list[str], rows: list[Row], delimiter: str) -> Sheet:
    if not delimiter:  # a workbook's rows end with their last cell
        header = header + [""] * (max((len(cells) for _, cells in rows), default=0) - len(header))
    for line, cells in rows:
        if any(cells[len(header) :]):
            hint = "; with decimal commas, separate the cells by semicolons" if delimiter == "," else ""
            raise InputError(f"{path}, line {line}: {len(cells)} cells under a header of {len(header)}{hint}")
        cells += [""] * (len(header) - len(cells))
    rows = [(line, cells) for line, cells in rows if cells[: len(header)] != header]
    if rows and (with_units := _with_units(header, rows[0][1])):
        header, rows = with_units, rows[1:]
    used = [at for at, title in enumerate(header) if title or any(cells[at] for _, cells in rows)]
    return Sheet(
        path, [header[at] for at in used], [(line, [cells[at] for at in used]) for line, cells in rows], delimiter
    )


def _with_units(header: list[str], row: list[str]) -> list[str] | None:
    """The `header` with units in brackets, if that is all that the `row` under it holds."""
    units = [half_width(cell).strip("()[] ") if cell != title else "" for title, cell in zip(header, row, strict=False)]
    units = ["" if unit.casefold() in _NO_UNIT else unit for unit in units]
    is_name = len(header) == 1 or (
        units[0] and header[0].casefold() in ("", "name", "bus", "load", "link", "generator")
    )
    if is_name or not all(is_unit(unit) for unit in units if unit):
        return None
    return [
        f"{title} ({unit})" if unit and not split_title(title)[1] else title
        for title, unit in zip(header, units, strict=True)
    ]
