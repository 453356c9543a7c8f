"""The output folder: files appear together or not at all."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from carbonplan.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_folder(folder: Path) -> None:
    """Fail now, not after the solve, if `folder` cannot be written."""
    with trial_folder(folder) as trial:
        (trial / "trial").write_text("trial")


@contextmanager
def trial_folder(folder: Path) -> Iterator[Path]:
    """A temporary folder in the place of `folder`. Permissions do not tell of a full disk, or of a name it refuses."""
    existing = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    if not existing.is_dir():
        raise InputError(f"cannot write to {folder}: {existing} is a file")
    below = (part for part in folder.absolute().relative_to(existing.absolute()).parts if part != "..")
    try:
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=existing) as trial:
            (inside := Path(trial, *below)).mkdir(parents=True, exist_ok=True)
            yield inside
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from None


@contextmanager
def staged(folder: Path, obsolete: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all are written.

    Other files there are left alone, but for the `obsolete` ones.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        old.mkdir()
        yield new
        names, placed = sorted(file.name for file in new.iterdir()), []
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"cannot write {folder / name}: it is a folder")
        try:
            for name in {*names, *obsolete}:
                if (folder / name).is_file():
                    (folder / name).rename(old / name)
            for name in names:
                placed.append(name)
                (new / name).rename(folder / name)
        except BaseException:
            for name in placed:
                (folder / name).unlink(missing_ok=True)
            for file in old.iterdir():
                file.rename(folder / file.name)
            raise


def write_json(content: dict[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n", encoding="utf-8")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table in which no text can run as a spreadsheet formula."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell

    table.map(inert).rename(columns=inert).to_csv(path, index=False, encoding="utf-8")
