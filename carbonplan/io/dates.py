"""Dates as people and spreadsheets spell them."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from carbonplan.errors import InputError
from carbonplan.graph.spans import local_times, utc_offsets
from carbonplan.graph.tables import Tables
from carbonplan.units import half_width

# What people call a column of snapshots, in PyPSA's spelling.
TIME_TITLES = (
    *("snapshot", "timestep", "time_step", "time", "timestamp", "time_stamp", "date", "datetime"),
    *("date_time", "date/time", "hour", "utc", "zeit", "datum", "heure", "fecha"),
)

_EXCEL_EPOCH = pd.Timestamp("1899-12-30")
# The abbreviations that mean one offset only.
_ZONES = {
    name: f"{hours:+03}:00"
    for hours, names in {
        -8: "PST",
        -7: "PDT MST",
        -6: "MDT",
        -5: "EST",
        -4: "EDT",
        0: "UTC GMT WET",
        1: "CET MEZ WEST",
        2: "CEST MESZ EET",
        3: "EEST",
    }.items()
    for name in names.split()
}

logger = logging.getLogger(__name__)


def readings(texts: Sequence[str]) -> list[list[pd.Timestamp | None]]:
    """The texts read day first and month first; once if those agree. None is a text that cannot be read that way."""
    both = []
    for day_first in (True, False):
        parsed = {text: _parse(text, day_first) for text in set(texts)}
        both.append([parsed[text] for text in texts])
    return both[:1] if both[0] == both[1] else both


def check_zones(texts: Sequence[str], where: object, local: bool = False) -> list[float]:
    """Each time's offset from UTC in hours. Refuses times without a zone beside others that have one.

    `local` says that the network's own times had one.
    """
    moments = {text: _moment(text, True) or _moment(text, False) for text in dict.fromkeys(texts)}
    offsets = {text: None if moment is None else moment.utcoffset() for text, moment in moments.items()}
    shifted = [text for text, offset in offsets.items() if offset]
    plain = [text for text, moment in moments.items() if moment is not None and moment.tz is None]
    if plain and shifted:
        raise InputError(f"{where}: {shifted[0]!r} has a time zone and {plain[0]!r} has none; give all one, or none")
    if plain and local:
        raise InputError(f"{where}: {plain[0]!r} could be local time or UTC; add its offset, or the word UTC")
    if shifted:
        logger.warning("%s: times are turned into UTC, so %r is %s", where, shifted[0], _parse(shifted[0], True))
    return [(offsets[text] or pd.Timedelta(0)) / pd.Timedelta(hours=1) for text in texts]


def snapshots_between(tables: Tables, first: str, last: str) -> pd.Index:
    """The snapshots from the one that `first` names to that of `last`. A date names its local day; blank is open."""
    times, offset = tables.snapshots.get_level_values(-1), np.median(utc_offsets(tables), axis=1)

    def named(text: str) -> list[int]:
        labels = times.astype(str)
        if isinstance(times, pd.DatetimeIndex):
            if re.match(r"\d{1,2}[./-]\d", text):
                raise InputError(f"--snapshots: write the year first in {text!r}")
            labels = times if ":" in text else local_times(tables, offset)[: len(times)]
            if (moment := _parse(text, True)) is not None and ":" in text:
                check_zones([text], "--snapshots", bool(offset.any()))
                text = str(moment) if "24:00" in text or _moment(text, True) != moment else text
        found = pd.Series(range(len(times)), labels)
        with suppress(KeyError, ValueError):
            if positions := pd.Series(found.loc[text] if text else found).tolist():
                return positions
        raise InputError(f"--snapshots: {text!r} is not a snapshot; they run from {times[0]} to {times[-1]}")

    start, stop = min(named(first)), max(named(last)) + 1
    if start >= stop:
        raise InputError(f"--snapshots: {first!r} comes after {last!r}")
    return tables.snapshots[start:stop]


def _parse(text: str, day_first: bool) -> pd.Timestamp | None:
    """PyPSA's snapshots have no time zone and are by convention in UTC."""
    moment = _moment(text, day_first)
    return moment if moment is None or moment.tz is None else moment.tz_convert(None)


def _moment(text: str, day_first: bool) -> pd.Timestamp | None:
    text = half_width(text)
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
    text, ends_day = re.subn(r"(?<=[ T])24(?=:00(:00)?(?![:\d]))", "00", text)
    # pandas would read UTC+1 as POSIX does: an hour behind.
    text = re.sub(r"\s*\(?(?:UTC|GMT)\s*([-+])(\d\d?):?(\d\d)?\)?$", _offset, text.replace("\u2212", "-"))
    text = re.sub(rf"\s*\(?\b({'|'.join(_ZONES)})\)?$", lambda zone: _ZONES[zone[1]], text)
    try:
        moment = pd.Timestamp(text)
    except (ValueError, OverflowError):
        return None
    return None if moment.year < 1700 else moment + pd.Timedelta(days=ends_day)


def _offset(found: re.Match[str]) -> str:
    return f"{found[1]}{int(found[2]):02}:{found[3] or '00'}"
