"""The sheets of an xlsx workbook, with each cell as the text that a spreadsheet shows, to all its digits."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from carbonplan.errors import InputError
from carbonplan.units import is_unit

MAX_WORKBOOK_BYTES = 2**28


@dataclass(frozen=True)
class Worksheet:
    """One sheet that has any cells. It stands in for a CSV file whose `stem` is its title."""

    path: Path
    stem: str
    rows: list[list[str]]
    is_hidden: bool

    def __str__(self) -> str:
        return f"{self.path}, sheet {self.stem!r}"


def read_workbook(path: Path) -> list[Worksheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_WORKBOOK_BYTES:
            raise InputError(f"it unpacks to more than the limit of {MAX_WORKBOOK_BYTES / 2**20:.0f} MB")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=d) for d in (True, False)
            )
    except (KeyError, ValueError, OSError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: cannot be read as an xlsx workbook: {error}") from None
    pages = [(page, _rows(page, formulas[page.title])) for page in values.worksheets]
    return [
        Worksheet(path, page.title, rows, page.sheet_state != "visible") for page, rows in pages if any(map(any, rows))
    ]


def _rows(values: Any, formulas: Any) -> list[list[str]]:
    """Only the cells that the file has are visited: a formatted column can claim a million rows."""
    texts = {place: _text(cell, formulas.cell(*place).value) for place, cell in values._cells.items()}
    texts = {place: text for place, text in texts.items() if text}
    for merged in values.merged_cells.ranges:  # a heading is merged across columns only to centre it
        first = values.cell(merged.min_row, merged.min_col)
        if text := texts.get((first.row, first.column)):
            texts |= {(row, at): text for row, at in merged.cells if at == first.column or first.data_type == "n"}
    rows: list[list[str]] = [[] for _ in range(max((row for row, _ in texts), default=0))]
    for (row, column), text in sorted(texts.items()):
        rows[row - 1] += [""] * (column - 1 - len(rows[row - 1])) + [text]
    return rows


def _text(cell: Any, formula: object) -> str:
    value = cell.value
    if value is None:  # a formula that gives empty text is blank, and one that was never calculated is not
        return "" if cell.data_type in ("s", "str") else str(formula or "")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    literals = "".join(
        part for found in re.findall(r'"([^"]*)"|\\(.)', cell.number_format.partition(";")[0]) for part in found
    )
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        value, literals = float(Decimal(repr(value)) * 100), "%"
    # An exponent keeps 1.234 from looking like a thousand.
    number = f"{value:.0f}" if float(value).is_integer() else repr(value) + "e0" * ("e" not in repr(value))
    return f"{number} {literals.strip()}" if is_unit(literals) and re.search("[/%W]", literals) else number
