"""The output folder: files appear together or not at all."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from carbonplan.errors import InputError
from carbonplan.pypsa_support import private_copy, quiet_pypsa

if TYPE_CHECKING:
    from pypsa import Network

_TABLES: tuple[str, ...] = (
    "ledger",
    "misses",
    "zones",
    "redispatch",
    "breaches",
    "compare",
    "sweep",
    "sites",
    "limits",
)
_TABLES += ("zone_intensity",)
OUTPUT_NAMES = ("summary.json", "report.html", "network.nc", *(f"{table}.csv" for table in _TABLES))

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_folder(folder: Path) -> None:
    """Fail now, not after the solve, if `folder` cannot be written."""
    existing = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    if not existing.is_dir():
        raise InputError(f"cannot write to {folder}: {existing} is a file")
    for name in OUTPUT_NAMES:
        if (folder / name).is_dir():
            raise InputError(f"cannot write {folder / name}: it is a folder")
    try:  # permissions do not tell of a read-only or a full disk, or of a name that it refuses
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=existing) as trial:
            inside = Path(
                trial, *(part for part in folder.absolute().relative_to(existing.absolute()).parts if part != "..")
            )
            inside.mkdir(parents=True, exist_ok=True)
            (inside / "trial").write_text("trial")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from None


def is_output(path: Path, folder: Path, names: Iterable[str]) -> bool:
    """Whether writing the files `names` into `folder` would replace `path`."""
    return any((folder / name).exists() and path.exists() and path.samefile(folder / name) for name in names)


def spare_name(folder: Path) -> str:
    """A name under which the network that a run read can stay beside the one that it writes."""
    names = (f"network-before{f'-{number}' if number > 1 else ''}.nc" for number in count(1))
    return next(name for name in names if not (folder / name).exists())


def holds_results(folder: Path) -> bool:
    """Whether `folder` has the output of a run that succeeded."""
    try:
        status = json.loads((folder / "summary.json").read_text(encoding="utf-8"))["status"]
    except (OSError, ValueError, KeyError, TypeError):
        return (folder / "summary.json").exists() or (folder / "network.nc").exists()
    return status not in ("infeasible", "no_solution")


@contextmanager
def staged(folder: Path, obsolete: tuple[str, ...] = ()) -> Iterator[Path]:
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


def storage_of(n: Network) -> str | None:
    """The storage model that `write_network` noted."""
    return n.meta.get("carbonplan", {}).get("storage") or getattr(n, "carbonplan_storage", None)


def write_network(n: Network, path: Path, storage: str) -> None:
    """Write a network with a note of the storage model under which its intensities were traced."""
    copy = private_copy(n)
    copy.meta = {**copy.meta, "carbonplan": {"storage": storage}}
    copy.carbonplan_storage = storage  # which outlives a workflow's overwriting of `meta`
    for component in copy.components:  # netCDF cannot hold text or truth with gaps, which a partly set attribute has
        for name, column in component.static.select_dtypes(["object", "string"]).items():
            kinds = {*column.dropna().map(type)}
            if name in component.defaults.index or (len(kinds) == 1 and column.notna().all()):
                continue
            if kinds <= {bool, int, float, np.bool_, np.int64, np.float64}:
                component.static[name] = column.astype(float)
            elif str in kinds:
                component.static[name] = column.fillna("").astype(str).astype(object)
    with quiet_pypsa():
        copy.export_to_netcdf(path)
        if copy.is_solved:  # PyPSA 0.30 knows the objective only by its former name, which later ones read too
            xr.Dataset(attrs={"network_objective": copy.objective}).to_netcdf(path, mode="a")
