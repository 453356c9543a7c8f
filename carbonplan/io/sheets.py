"""Tables as people save them: CSV in any dialect, or xlsx."""

from __future__ import annotations

import csv
import io
import logging
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from carbonplan.errors import InputError, listing
from carbonplan.io.text import MAX_TEXT_BYTES, check_file, read_text

logger = logging.getLogger(__name__)

MAX_WORKBOOK_BYTES = 2**28

# Rows that may stand above the header.
_TITLE_ROWS = 30

# What people and spreadsheets write where a number is missing.
PLACEHOLDERS = {"na", "n/a", "#n/a", "#nv", "#n/d", "null", "none", "-", "\u2013", "\u2014"}
_BLANKS = {"", "nan", *PLACEHOLDERS}
_TOTALS = r"(grand |sub)?(totals?|totale|totaal|sum|summe|somme|gesamt|average|mean)( ?[(\[].*)?:?"
_REMARKS = r"(remark|comment|note|source|commentaire|remarque)s?|(bemerkung|anmerkung|notiz)(en)?|kommentare?"
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """A header and the rows below it, as text, each with its line number. Blank rows and columns are gone."""

    path: Path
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
        plain = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3})", "", text).replace("\u2212", "-").lstrip("'")
        if plain.casefold() in _BLANKS:
            return float("nan")
        mark = self._decimal_mark
        if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", plain) and mark is None:
            both = plain.replace(",", "").replace(".", ""), plain.replace(",", ".") + "0"
            if "," in plain or self.delimiter == ";":
                raise self.error(line, f"{column} {text!r} is ambiguous: write {both[0]} or {both[1]}")
        mark = mark or ("," if "," in plain else ".")
        group = re.escape("." if mark == "," else ",")
        if re.fullmatch(_GROUPED % group + rf"(?:{re.escape(mark)}\d*)?", plain):
            plain = re.sub(group, "", plain)
        try:
            if "_" not in plain:
                return float(plain.rstrip("% ").replace(",", ".")) / (100 if plain.endswith("%") else 1)
        except ValueError:
            pass
        raise self.error(line, f"{column} {text!r} is not a number")

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The decimal mark, if the numbers that can be read only one way agree on it."""
        marks = set()
        for _, cells in self.rows:
            for cell in cells:
                found = re.fullmatch(r"[-+\u2212]?([\d.,\s]*)([.,])(\d+)([eE][-+]?\d+)?(?:\s*[a-zA-Z%].*)?", cell)
                thousands = found and re.fullmatch(r"[1-9]\d{0,2}", found[1]) and len(found[3]) == 3 and not found[4]
                if found and found[2] not in found[1] and not thousands:
                    marks.add(found[2])
            if len(marks) > 1:
                return None
        return marks.pop() if marks else None


def is_total(text: str) -> bool:
    return bool(re.fullmatch(_TOTALS, text, re.IGNORECASE))


def read_sheet(
    path: Path,
    is_header: Callable[[list[str]], bool],
    wanted: str,
    names: Iterable[str] = (),
    most_bytes: int = MAX_TEXT_BYTES,
) -> Sheet:
    """The table under the first row that `is_header`. `wanted` describes that row, and `names` are ones to expect."""
    check_file(path, most_bytes)
    if path.suffix.casefold() in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path}: save this spreadsheet as .xlsx or CSV")
    readings = _workbook(path) if zipfile.is_zipfile(path) else _dialects(read_text(path, names, most_bytes))
    try:
        for delimiter, rows in readings:
            filled = ((line, [cell.strip() for cell in cells]) for line, cells in rows if any(map(str.strip, cells)))
            for _, (_, header) in zip(range(_TITLE_ROWS), filled, strict=False):
                if is_header(header):
                    return _trimmed(path, header, list(filled), delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: is not a CSV file: {error}") from None
    raise InputError(f"{path}: found no header row with {wanted}")


def _dialects(text: str) -> Iterable[tuple[str, Iterable[Row]]]:
    for delimiter in sorted(",;\t|", key=lambda mark: -sum(mark in line for line in text[:20_000].split("\n"))):
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        yield delimiter, ((reader.line_num, cells) for cells in reader)


def _workbook(path: Path) -> Iterable[tuple[str, Iterable[Row]]]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit of {MAX_WORKBOOK_BYTES / 2**20:.0f} MB")
    try:
        values, formulas = (openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=d) for d in (True, False))
    except (KeyError, ValueError, OSError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is not an xlsx workbook: {error}") from None

    def text(value: object, formula: object) -> str:
        if isinstance(value, float):  # an exponent keeps 1.234 from looking like a thousand
            return f"{value:.0f}" if value.is_integer() else f"{value!r}e0" if "e" not in repr(value) else repr(value)
        return str(formula or "") if value is None else str(value)  # a formula that was never calculated is no blank

    filled = [page for page in values.worksheets if any(cell is not None for row in page.values for cell in row)]
    if len(filled) > 1:
        names = listing(page.title for page in filled)
        logger.warning("%s: of the sheets %s, only the first that has the table is read", path, names)
    for page in filled:
        pairs = zip(page.values, formulas[page.title].values, strict=True)
        yield "", ((line, list(map(text, *cells))) for line, cells in enumerate(pairs, start=1))


def _trimmed(path: Path, header: list[str], rows: list[Row], delimiter: str) -> Sheet:
    for line, cells in rows:
        if any(cells[len(header) :]):
            hint = "; with decimal commas, separate the cells by semicolons" if delimiter == "," else ""
            raise InputError(f"{path}, line {line}: {len(cells)} cells under a header of {len(header)}{hint}")
        cells += [""] * (len(header) - len(cells))
    used = [at for at, title in enumerate(header) if title or any(cells[at] for _, cells in rows)]
    body = [(line, [cells[at] for at in used]) for line, cells in rows if cells[: len(header)] != header]
    return Sheet(path, [header[at] for at in used], body, delimiter)
