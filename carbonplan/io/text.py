"""Open files of a sane size as text."""

from __future__ import annotations

import logging
from pathlib import Path

import charset_normalizer

from carbonplan.errors import InputError

logger = logging.getLogger(__name__)

MAX_TEXT_BYTES = 2**30

# A short table has too few letters to tell one legacy code page from another, so only one is allowed.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def check_file(path: Path, most_bytes: int) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}")
    if (size := path.stat().st_size) > most_bytes:
        raise InputError(f"{path}: {size / 2**20:,.0f} MB is over the limit of {most_bytes / 2**20:,.0f} MB")


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """A file's text with plain line ends."""
    check_file(path, most_bytes)
    found = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=1.0).best()
    if found is None or "\0" in (text := str(found)):
        raise InputError(f"{path}: is not a text file in UTF-8, UTF-16 or Windows-1252")
    if found.encoding == "cp1252":
        logger.warning("%s is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8", path)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
