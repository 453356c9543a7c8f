"""Open files of a sane size, in whatever encoding they were saved."""

from __future__ import annotations

import codecs
import logging
from collections.abc import Iterable
from pathlib import Path

from carbonplan.errors import InputError

logger = logging.getLogger(__name__)

MAX_TEXT_BYTES = 2**30

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252",
    "mac_roman",
    "cp850",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gbk",
    "cp949",
    "latin-1",
)


def check_file(path: Path, most_bytes: int) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}")
    if (size := path.stat().st_size) > most_bytes:
        raise InputError(f"{path}: {size / 2**20:,.0f} MB is over the limit of {most_bytes / 2**20:,.0f} MB")


def read_text(path: Path, expected: Iterable[str] = (), most_bytes: int = MAX_TEXT_BYTES) -> str:
    """A file's text with plain line ends. A code page is recognised by the `expected` names that it spells."""
    check_file(path, most_bytes)
    try:
        text = _decode(path.read_bytes(), path, [name for name in expected if not name.isascii()])
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read as text: {error}") from None
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _decode(data: bytes, path: Path, expected: list[str]) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        readings = {page: data.decode(page, errors="replace") for page in _CODE_PAGES}
    spelt = {page: sum(name in text for name in expected) for page, text in readings.items()}
    page = max(spelt, key=spelt.__getitem__)
    if not spelt[page]:
        logger.warning("%s is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8", path)
    return readings[page]
