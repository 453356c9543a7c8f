"""A MATPOWER case from a ``.m`` or a ``.mat`` file: its matrices and fuel tags."""

from __future__ import annotations

import logging
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io.matlab import MatReadError, loadmat

from carbonplan.arrays import Array
from carbonplan.errors import InputError, listing
from carbonplan.io.matpower_text import fields_of
from carbonplan.io.text import check_file, read_text

logger = logging.getLogger(__name__)

MAX_CASE_BYTES = 2**28

# The carrier of a source whose fuel the case does not give.
UNKNOWN = "unknown"

_TAGS = {
    "coal": "cow bit sub lig lignite",
    "gas": "ng natural_gas",
    "oil": "pel dfo rfo distillate",
    "nuclear": "nuc",
    "hydro": "hyd wat water",
    "wind": "wnd",
    "solar": "sun pv",
    "biomass": "wood",
    "storage": "ess hydrops",
    "condenser": "sync syncgen sync_cond",
}
_FUELS = {tag: fuel for fuel, tags in _TAGS.items() for tag in (fuel, *tags.split())}
# MATPOWER's names for its columns, with the results that a solved case has.
_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1 "
    "MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT",
}
_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dclinecost": 4, "dcline": 17}

# PGLib-CO2 gives a generator twelve columns, of which the last two are t/MWh of CO2 and of CO2 equivalent.
_WITH_FACTORS = [*_COLUMNS["gen"].split()[:10], "CO2", "CO2E"]

# Data that would constrain or cost something in MATPOWER, and is not read.
_UNREAD = {
    "gen": {"capability curves": "PC1 PC2", "ramp rates": "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q", "CO2e factors": "CO2E"},
    "dcline": {"DC lines' reactive power": "QMINF QMAXF QMINT QMAXT"},
}

# Constraints, costs and grids that are part of a case's OPF, and that nothing here could stand for.
_NOT_MODELLED = ("mpc.A", "mpc.N", "mpc.branchdc", "mpc.dcbranch")


class Case:
    """The fields of a case file."""

    def __init__(self, path: Path) -> None:
        is_binary = path.suffix.casefold() == ".mat"
        self._fields = _saved_fields(path) if is_binary else fields_of(read_text(path, most_bytes=MAX_CASE_BYTES), path)
        self.path, self._read = path, {"mpc.version", "mpc.baseMVA", "tags"}
        base = self._cells("mpc.baseMVA")
        if len(base) != 1 or isinstance(base[0], str) or not base[0] > 0:
            raise InputError(f"{path}: is not a MATPOWER case of version 2: it has no positive mpc.baseMVA")
        self.base = float(base[0])
        for field in (field for field in _NOT_MODELLED if self._cells(field)):
            raise InputError(f"{path}: {field} is not modelled, and the plan would ignore it. Remove it from the case")

    def _cells(self, field: str) -> list[Any]:
        return [cell for row in self._fields.get(field, []) for cell in row]

    def matrix(self, name: str) -> Array:
        self._read.add(f"mpc.{name}")
        rows, least = self._fields.get(f"mpc.{name}", []), _LEAST_COLUMNS[name]
        if not rows and name in ("bus", "gen"):
            raise InputError(f"{self.path}: mpc.{name} is missing, empty or not closed by ]")
        width = max(map(len, rows), default=least)
        matrix = np.full((len(rows), width), np.nan)
        for at, row in enumerate(rows):
            for cell in (cell for cell in row if isinstance(cell, str) or cell != cell):
                raise InputError(f"{self.path}: mpc.{name}, row {at + 1}: {str(cell)!r} is not a number")
            matrix[at, : len(row)] = row
        for at, row in enumerate(rows):
            if len(row) < (needed := least if name.endswith("cost") else max(width, least)):
                raise InputError(f"{self.path}: mpc.{name}, row {at + 1}: has {len(row)} values, not {needed}")
        return matrix

    def table(self, name: str) -> pd.DataFrame:
        matrix = self.matrix(name)
        columns = _columns(name, matrix)
        if matrix[:, len(columns) :].any():
            logger.warning("%s: mpc.%s is not read beyond its column %d", self.path.name, name, len(columns))
        return pd.DataFrame(matrix[:, : len(columns)], columns=columns[: matrix.shape[1]])

    def buses_of(self, name: str, numbers: pd.Series, bus: pd.DataFrame) -> pd.DataFrame:
        labels = labels_of(numbers)
        for row in np.flatnonzero(~labels.isin(bus.index)):
            raise InputError(f"{self.path}: mpc.{name}, row {row + 1}: unknown bus {labels[row]}")
        return bus.loc[labels]

    def fuels(self, count: int) -> list[str]:
        """Each generator's fuel: from mpc.genfuel, the last of its several names in mpc.gen_name, or a comment."""
        for field, least in (("mpc.genfuel", 1), ("mpc.gen_name", 2)):
            texts = list(map(str, self._cells(field)))
            if len(texts) >= least * count and not len(texts) % count:
                self._read.add(field)
                tags = texts[len(texts) // count - 1 :: len(texts) // count]
                break
        else:
            tags = self._cells("tags")
        plain = [tag.strip().casefold().replace(" ", "_") for tag in (tags if len(tags) == count else [""] * count)]
        return [_FUELS.get(tag, tag or UNKNOWN) for tag in plain]

    def warn_of_the_rest(self) -> None:
        """Name the fields and the columns that hold something and have not been read."""
        rest = [field for field in self._fields if field not in self._read]
        for name, kinds in _UNREAD.items():
            matrix = self.matrix(name)
            given = {column for column, values in zip(_columns(name, matrix), matrix.T, strict=False) if values.any()}
            rest += [kind for kind, own in kinds.items() if given & {*own.split()}]
        if self.matrix("gencost")[:, 1:3].any():
            rest.append("start-up and shut-down costs")
        if rest:
            logger.warning("%s: not read: %s", self.path.name, listing(rest, most=20, quoted=False))


def labels_of(numbers: pd.Series) -> pd.Index:
    return pd.Index([f"{number:.0f}" for number in numbers], dtype=object)


def _columns(name: str, matrix: Array) -> list[str]:
    return _WITH_FACTORS if (name, matrix.shape[1]) == ("gen", len(_WITH_FACTORS)) else _COLUMNS[name].split()


def _saved_fields(path: Path) -> dict[str, list[list[Any]]]:
    """The rows of each field of the one case in a ``.mat`` file, under the name that it would have in a ``.m`` file."""
    check_file(path, MAX_CASE_BYTES)
    try:
        saved = {name: value for name, value in loadmat(path, simplify_cells=True).items() if name[0] != "_"}
    except NotImplementedError:
        raise InputError(f"{path}: is in MATLAB's format 7.3. Save it with savecase, or with the option -v7") from None
    except (MatReadError, zlib.error) as error:
        raise InputError(f"{path}: is not a .mat file: {error}") from None
    cases = {name: value for name, value in saved.items() if isinstance(value, dict) and "baseMVA" in value}
    if len(cases) > 1:
        raise InputError(f"{path}: holds the cases {listing(cases)}. Save one to a file")
    fields = {name: np.atleast_2d(value) for name, value in next(iter(cases.values()), saved).items()}
    return {f"mpc.{name}": value.tolist() for name, value in fields.items() if value.size}
