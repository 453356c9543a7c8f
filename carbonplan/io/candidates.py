"""The table of what a campus may build."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from carbonplan.errors import InputError, unknown
from carbonplan.graph.storage import CYCLIC
from carbonplan.io.csv_static import MARK, Column, columns_of, read_static
from carbonplan.io.names import Names
from carbonplan.io.sheets import is_total

if TYPE_CHECKING:
    from pypsa import Network

_KINDS = pd.Index(["Generator", "StorageUnit", "Store", "Link"])
_OURS = {"like": Column("string"), "component": Column("string")}
_PLACED = ("bus", "bus0", "bus1", "project")


@dataclass(frozen=True)
class Candidate:
    """An asset with PyPSA's `attributes`. It has the weather of the carrier that it is `like`, if any."""

    component: str
    name: str
    like: str
    attributes: dict[str, Any]


def read_candidates(given: Any, n: Network) -> tuple[Candidate, ...]:
    """The rows of a DataFrame or of a file. Without a `component`, one with `max_hours` is storage, else a plant."""
    columns = {kind: columns_of(n.components[kind]) for kind in _KINDS}
    where, table = "candidates", given
    if isinstance(given, str | os.PathLike):
        every = {name: column for kind in _KINDS[::-1] for name, column in columns[kind].items()} | _OURS
        where, table = str(given), _from_file(Path(given), every)
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"candidates must be a DataFrame or the path of a table, not a {type(given).__name__}")
    table = table.set_index("name") if "name" in table else table
    if table.empty or table.index.has_duplicates:
        raise InputError(f"{where}: needs a row for each candidate, each with a name of its own")
    carriers = Names("carrier", pd.Index(n.components["Generator"].static["carrier"].unique()))
    found = []
    for name, row in zip(table.index, table.to_dict("records"), strict=True):
        try:
            found.append(_candidate(str(name), row, columns, carriers))
        except InputError as error:
            raise InputError(f"{where}, {str(name)!r}: {error}") from None
    return tuple(found)


def _candidate(name: str, row: dict[Any, Any], columns: dict[str, dict[str, Column]], carriers: Names) -> Candidate:
    given: dict[str, Any] = {title: value for title, value in row.items() if not pd.isna(value) and value != ""}
    usual = "StorageUnit" if given.get("max_hours") else "Generator"
    component, like = (
        Names("component", _KINDS)(str(given.pop("component", usual)).replace(" ", "")),
        str(given.pop("like", "")),
    )
    if like and like not in carriers:
        raise InputError(f"no generator has the carrier that it is like: {unknown('carrier', like, carriers.known)}")
    if like and component != "Generator":
        raise InputError("only a plant can be like a carrier, and have its weather")
    for title in (title for title in _PLACED if title in given):
        raise InputError(f"it stands at each site in turn, so it takes no {title}")
    for title in [title for title in given if title not in columns[component]]:
        if not any(title in own for own in columns.values()):
            raise InputError(unknown("attribute", title, {*columns[component], *_OURS}))
        if given.pop(title):
            raise InputError(
                f"it is read as a {component}, which has no {title}. Name its kind in a column 'component'"
            )
    size = "e_nom" if component == "Store" else "p_nom"
    cyclic = {CYCLIC[component]: True} if component in CYCLIC else {}
    attributes = {f"{size}_extendable": not given.get(size)} | cyclic | given
    if attributes[f"{size}_extendable"] and not {"capital_cost", "overnight_cost"} & given.keys():
        raise InputError("it has no capital_cost. Write 0 if it is free")
    return Candidate(component, name, like and carriers(like), attributes)


def _from_file(path: Path, columns: dict[str, Column]) -> pd.DataFrame:
    header, *rows = read_static(path, columns, "Generator", {})

    def value(title: str, cell: str) -> Any:
        kind = columns[title].kind if title in columns else "string"
        if not cell or cell.startswith(MARK) or kind == "string":
            return cell.removeprefix(MARK)
        return cell == "True" if kind == "boolean" else float(cell)

    titles = ["name", *header[1:]]
    table = pd.DataFrame([list(map(value, titles, row)) for row in rows], columns=titles, dtype=object)
    return table.loc[~table["name"].map(is_total).astype(bool), [title for title in titles if title in columns]]
