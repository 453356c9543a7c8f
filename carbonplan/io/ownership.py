"""Which files in an output folder carbonplan wrote, and may therefore replace or remove."""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from carbonplan.errors import InputError, listing


@dataclass(frozen=True)
class OutputFile:
    """Which `commands` may write a file. A table is known by its `header`, or as `written_with` another."""

    commands: tuple[str, ...]
    header: str = ""
    written_with: str = ""


PLAN_COMMANDS = ("solve", "trace", "verify-ac")
_STUDIES = ("compare", "sweep", "site", "evaluate", "alternatives")
_BREACHES = "limit,component,name,snapshot,hard,allowed,traced,excess"
_RUNS = "status,objective,lower_bound,gap,max_cap_excess"

OUTPUT_FILES = {
    "summary.json": OutputFile(PLAN_COMMANDS + _STUDIES),
    "report.html": OutputFile(PLAN_COMMANDS + _STUDIES),
    "tables.xlsx": OutputFile(PLAN_COMMANDS + _STUDIES),
    "grid.geojson": OutputFile(PLAN_COMMANDS),
    "network.nc": OutputFile(PLAN_COMMANDS),
    "ledger.csv": OutputFile(PLAN_COMMANDS, "account,scope,component,name,bus,carrier,energy_mwh,tonnes"),
    "limits.csv": OutputFile(("solve",), "limit,component,name,snapshots,price,highest_price"),
    "projects.csv": OutputFile(("solve",), "project,cost_per_mwh,premium_per_mwh"),
    "periods.csv": OutputFile(("solve",), "weight,investment,operation,emissions,unserved"),
    "misses.csv": OutputFile(("solve",), _BREACHES),
    "zones.csv": OutputFile(("trace --by",), "generation,loads,losses,storage,imported,exported"),
    "zone_intensity.csv": OutputFile(("trace --by",), written_with="zones.csv"),
    "breaches.csv": OutputFile(("verify-ac",), _BREACHES),
    "redispatch.csv": OutputFile(("verify-ac",), written_with="breaches.csv"),
    "repaired.nc": OutputFile(("verify-ac",)),
    "history.csv": OutputFile(("compare",), "method,segments,seconds,objective,lower_bound"),
    "compare.csv": OutputFile(("compare",), _RUNS),
    "sweep.csv": OutputFile(("sweep",), _RUNS),
    "evaluation.csv": OutputFile(("evaluate",), _RUNS),
    "evaluation_limits.csv": OutputFile(("evaluate",), written_with="evaluation.csv"),
    "alternatives.csv": OutputFile(("alternatives",), _RUNS),
    "site.nc": OutputFile(("site",)),
    "sites.csv": OutputFile(("site",), _RUNS),
}
OF_A_PLAN = {name for name, file in OUTPUT_FILES.items() if not {*file.commands} & {*_STUDIES}}


def own_files(folder: Path) -> set[str]:
    """The names of the output files in `folder` that are as carbonplan left them.

    ``summary.json`` lists them with their digests. Where it has no such list, or is gone, their contents tell.
    """
    summary = read_summary(folder)
    present = [name for name in OUTPUT_FILES if (folder / name).is_file() and name != "summary.json"]
    if isinstance(listed := summary.get("files"), dict):
        own = {name for name in present if name in listed and listed[name] == digest(folder / name)}
    else:
        own = {name for name in present if _looks_own(folder / name)}
        own |= {name for name in present if OUTPUT_FILES[name].written_with in own}
        own -= set() if summary or "ledger.csv" in own else {"network.nc"}  # alone, it is a copy that the user keeps
    return own | ({"summary.json"} if summary else set())


def check_free(folder: Path, names: Iterable[str], own: set[str]) -> None:
    """Raise an error if any of the `names` is taken in `folder` by something that is not our `own`."""
    if taken := sorted(name for name in names if os.path.lexists(folder / name) and name not in own):
        raise InputError(
            f"the results would replace {listing(taken, len(taken))} in {folder}, which carbonplan did not write or "
            "which changed since. Give -o another folder, or move what is in the way"
        )


def read_summary(folder: Path) -> dict[str, Any]:
    """The ``summary.json`` in `folder` if it is carbonplan's, and else nothing."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        if summary["format_version"] and summary["versions"]["carbonplan"]:
            return dict(summary)
    return {}


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _looks_own(path: Path) -> bool:
    with suppress(OSError, ValueError, KeyError, zipfile.BadZipFile):
        if path.suffix == ".nc":
            with xr.open_dataset(path) as network:
                return "carbonplan" in json.loads(network.attrs.get("meta", "{}"))
        if path.suffix == ".xlsx":
            with zipfile.ZipFile(path) as workbook:  # a spreadsheet program that saves it adds who did
                return (
                    b">carbonplan<" in (about := workbook.read("docProps/core.xml")) and b"lastModifiedBy" not in about
                )
        with path.open(encoding="utf-8") as file:
            start = file.read(10_000)
        if path.suffix == ".html":
            return "<title>carbonplan " in start
        if path.suffix == ".geojson":
            return start.startswith('{"type": "FeatureCollection", "generator": "carbonplan"')
        header = OUTPUT_FILES[path.name].header
        return bool(header) and {*header.split(",")} <= {*start.partition("\n")[0].split(",")}
    return False
