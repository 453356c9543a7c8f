"""What a network's tables leave out or have beyond PyPSA's: refused if the answer would change, and else named."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection
from difflib import get_close_matches

from carbonplan.errors import InputError, listing, unknown
from carbonplan.graph.attributes import RESULTS
from carbonplan.graph.spelling import meant_by
from carbonplan.io.csv_static import MARK, Column, Table, near_miss
from carbonplan.io.names import as_attribute
from carbonplan.io.ownership import OUTPUT_FILES
from carbonplan.io.sheets import Source

logger = logging.getLogger(__name__)

# What an asset is nothing without. PyPSA's own export leaves such a column out where it is 0 throughout.
_SIZES = {"loads": "p_set", "stores": "e_nom", "lines": "s_nom", "transformers": "s_nom"}
_SIZES |= dict.fromkeys(("generators", "storage_units", "links"), "p_nom")

# Numbers for which PyPSA's default is a value like any other, and not the absence of a restriction.
_NO_DEFAULT = {"marginal_cost", "efficiency_store", "efficiency_dispatch", "max_hours", "constant", "v_nom"}


def check_unread(
    files: dict[str, Source], read: Collection[str], columns: dict[str, dict[str, Column]], kinds: dict[str, str]
) -> None:
    """Go through the files that are no table of PyPSA's, and the series of attributes that their component lacks."""
    tables = [*columns, *(f"{owner}-{name}" for owner in kinds for name, each in columns[owner].items() if each.varies)]
    absent = {as_attribute(table): table for table in tables if table not in read}
    for stem, path in files.items():
        owner, _, attribute = stem.removesuffix("-pw").partition("-")
        if stem not in read and f"{stem}.csv" not in OUTPUT_FILES:
            for meant in get_close_matches(as_attribute(stem), absent, n=1, cutoff=0.85):
                raise InputError(f"{path} would not be read: did you mean {absent[meant]!r}? If not, rename it")
            logger.warning("%s is not read: it is none of PyPSA's tables", path)
        elif stem in read and attribute and not stem.endswith("-pw"):
            column = columns[owner].get(attribute) or columns[owner].get(attribute.rstrip("0123456789"))
            if column is not None and not (column.varies or column.optional):
                raise InputError(f"{path}: {attribute} cannot change with time; give it in {owner}.csv")
            if column is None and attribute not in RESULTS and not re.fullmatch(r"mu_.*|loss|(p|rate)\d+", attribute):
                given = {other.partition("-")[2] for other in read if other.startswith(f"{owner}-")}
                if near_miss(attribute, columns[owner], given):
                    raise InputError(f"{path} would play no part: {unknown('attribute', attribute, columns[owner])}")
                if not meant_by(attribute, kinds[owner]):  # which every check of the network refuses
                    logger.warning("%s is kept, but plays no part in the model", path)


def check_blanks(path: Source, stem: str, columns: dict[str, Column], tables: dict[str, Table]) -> None:
    """Go through the numbers that PyPSA would fill in: blank cells, and sizes that no column or series gives."""
    header, *rows = tables[stem]
    records = [dict(zip(header, row, strict=True)) for row in rows]
    for attribute in dict.fromkeys([*header[1:], _SIZES.get(stem, "")]):
        column = columns.get(attribute) or (columns.get("efficiency") if re.match(r"efficiency\d", attribute) else None)
        if column is None or column.optional or column.kind not in ("float", "int"):
            continue
        timed = {name for kind in ("", "-pw") for name in tables.get(f"{stem}-{attribute}{kind}", [[]])[0]}
        blank = {
            record.get("snapshot") or record.get("timestep") or record[header[0]].removeprefix(MARK): record
            for record in records
            if not record.get(attribute)
            and record[header[0]] not in timed
            and record.get(f"{attribute}_extendable") != "True"
            and record.get("active") != "False"
        }
        if blank and stem in ("snapshots", "investment_periods"):
            raise InputError(f"{path}: the weighting {attribute!r} of {listing(blank)} is blank")
        state, exported = "blank" if attribute in header else "not given", "network" in tables
        needed = [name for name, record in blank.items() if _is_needed(stem, attribute, record)]
        if needed and (attribute in header or not exported):
            raise InputError(
                f"{path}: the {attribute} of {listing(needed)} is {state}. Write {column.default:g} if that is meant"
            )
        if blank and attribute in header:
            logger.warning(
                "%s: the %s of %s is blank, and counts as %g", path, attribute, listing(blank), column.default
            )


def _is_needed(stem: str, attribute: str, record: dict[str, str]) -> bool:
    """Whether the answer would rest on the default for this asset."""
    if attribute == "capital_cost":
        return record.get(f"{_SIZES.get(stem)}_extendable") == "True" and not record.get("overnight_cost")
    if port := re.fullmatch(r"efficiency(\d*)", attribute):
        return not record.get("co2_factor") if stem == "generators" else bool(record.get(f"bus{port[1] or 1}"))
    if attribute == "x":
        return stem != "buses" and not record.get("type")
    return attribute in _NO_DEFAULT or attribute == _SIZES.get(stem)
