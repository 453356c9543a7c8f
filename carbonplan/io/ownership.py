"""Which files in an output folder carbonplan wrote, and may therefore replace or remove."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from carbonplan.errors import InputError, listing

_BREACHES = "limit,component,name,snapshot,hard,allowed,traced,excess"
_RUNS = "status,objective,lower_bound,gap,max_cap_excess"

# Titles in the header of each table. Two have the user's names for titles, and go by the table written with them.
_HEADERS = {
    "ledger.csv": "account,scope,component,name,bus,carrier,energy_mwh,tonnes",
    "limits.csv": "limit,component,name,snapshots,price,highest_price",
    "zones.csv": "generation,loads,losses,storage,imported,exported",
    **dict.fromkeys(("misses.csv", "breaches.csv"), _BREACHES),
    **dict.fromkeys(("compare.csv", "sweep.csv", "sites.csv"), _RUNS),
}
_WRITTEN_WITH = {"zone_intensity.csv": "zones.csv", "redispatch.csv": "breaches.csv"}

OUTPUT_NAMES = ("summary.json", "report.html", "network.nc", *_HEADERS, *_WRITTEN_WITH)


def own_files(folder: Path) -> set[str]:
    """The names of the output files in `folder` that are as carbonplan left them.

    ``summary.json`` lists them with their digests. Where it has no such list, or is gone, their contents tell.
    """
    summary = read_summary(folder)
    present = [name for name in OUTPUT_NAMES if (folder / name).is_file() and name != "summary.json"]
    if isinstance(listed := summary.get("files"), dict):
        own = {name for name in present if name in listed and listed[name] == digest(folder / name)}
    else:
        own = {name for name in present if _looks_own(folder / name)}
        own |= {name for name in present if _WRITTEN_WITH.get(name) in own}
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
    with suppress(OSError, ValueError):
        if path.suffix == ".nc":
            with xr.open_dataset(path) as network:
                return "carbonplan" in json.loads(network.attrs.get("meta", "{}"))
        with path.open(encoding="utf-8") as file:
            start = file.read(10_000)
        if path.suffix == ".html":
            return "<title>carbonplan " in start
        return path.name in _HEADERS and {*_HEADERS[path.name].split(",")} <= {*start.partition("\n")[0].split(",")}
    return False
