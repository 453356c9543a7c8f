"""Dates as people and spreadsheets spell them."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

_EXCEL_EPOCH = pd.Timestamp("1899-12-30")


def readings(texts: Sequence[str]) -> list[list[pd.Timestamp | None]]:
    """The texts read day first and month first; once if those agree. None is a text that cannot be read that way."""
    both = []
    for day_first in (True, False):
        parsed = {text: _parse(text, day_first) for text in set(texts)}
        both.append([parsed[text] for text in texts])
    return both[:1] if both[0] == both[1] else both


def _parse(text: str, day_first: bool) -> pd.Timestamp | None:
    if re.fullmatch(r"\d{5}(?:[.,]\d+)?(?:e0)?", text):
        return (_EXCEL_EPOCH + pd.Timedelta(days=float(text.replace(",", ".")))).round("s")
    numeric = re.fullmatch(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})\b,?(.*)", text)
    if numeric:
        first, mark, second, year, time = numeric.groups()
        day, month = (first, second) if day_first or mark == "." else (second, first)
        text = f"{int(year) + 2000 * (len(year) == 2)}-{month}-{day}{time}"
        if int(month) > 12:
            return None
    elif not re.search(r"\d{4}|[A-Za-z]{3}.*\d", text) or re.fullmatch(r"\d{1,7}", text):
        return None
    try:
        moment = pd.Timestamp(text)
    except (ValueError, OverflowError):
        return None
    if moment.year < 1700:
        return None
    # PyPSA's snapshots have no time zone and are by convention in UTC.
    return moment if moment.tz is None else moment.tz_convert(None)
