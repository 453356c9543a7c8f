"""The text of a MATPOWER case: its statements, matrices and fuel tags. It is never run."""

from __future__ import annotations

import ast
import logging
import math
import operator
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matpowercaseframes.constants import COLUMNS

from carbonplan.arrays import Array
from carbonplan.errors import InputError, listing
from carbonplan.io.text import read_text

logger = logging.getLogger(__name__)

MAX_CASE_BYTES = 2**28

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
_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dcline": 17}

# PGLib-CO2 gives a generator twelve columns, of which the last two are t/MWh of CO2 and of CO2 equivalent.
_WITH_FACTORS = [*COLUMNS["gen"][:10], "CO2", "CO2E"]

# Data that would constrain or cost something in MATPOWER, and is not read.
_UNREAD = {
    "gen": {"capability curves": "PC1 PC2", "ramp rates": "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q", "CO2e factors": "CO2E"},
    "dcline": {"DC lines' reactive power": "QMINF QMAXF QMINT QMAXT"},
}

_TOKEN = re.compile(
    r"""(?P<block>^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$)|(?P<comment>[%#][^\n]*)|(?P<more>\.\.\.[^\n]*\n)"""
    r"""|(?P<text>(?<![\w\])}.])'(?:[^'\n]|'')*'|"[^"\n]*")|(?P<open>[\[{(])|(?P<close>[\]})])|(?P<end>[;,\n])""",
    re.DOTALL | re.MULTILINE,
)
_HARMLESS = re.compile(r"function\b.*|define_constants|end(function)?|return|\[[\w\s,~]*\]\s*=\s*idx_\w+", re.DOTALL)
_OPERATIONS: dict[type, Any] = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_OPERATIONS |= {ast.Div: operator.truediv, ast.Pow: math.pow, ast.USub: operator.neg, ast.UAdd: operator.pos}


class Case:
    """The fields of a case file that assigns plain values to them. Any other statement is refused."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, read_text(path, most_bytes=MAX_CASE_BYTES)
        self._fields: dict[str, str] = {}
        self._others: list[str] = []  # variables beside mpc, which no statement that is allowed can bring into it
        self._read = {"version", "baseMVA"}
        statements = list(_statements(self.text))
        if not any(re.match(r"mpc\.baseMVA\b", statement) for _, statement in statements):
            raise InputError(f"{path}: is not a MATPOWER case of version 2: it has no positive mpc.baseMVA")
        for line, statement in statements:
            self._take(line, statement)
        self.base = _number(self._fields["baseMVA"].strip("[] "))
        if not self.base > 0:
            raise InputError(f"{path}: is not a MATPOWER case of version 2: it has no positive mpc.baseMVA")

    def _take(self, line: int, statement: str) -> None:
        field = re.fullmatch(r"mpc\.([\w.]+)\s*=\s*(\[[^\[\]]*\]|\{.*\}|[^\[{]*)", statement, re.DOTALL)
        if field and field[1] not in self._fields and "mpc." not in re.sub(r"'.*'", "", field[2]):
            self._fields[field[1]] = field[2]
        elif unclosed := re.match(r"mpc\.(\w+)\s*=\s*\[[^\]]*($|\[)", statement):
            raise InputError(f"{self.path}, line {line}: mpc.{unclosed[1]} is not closed by ]")
        elif other := re.match(r"(?!mpc\b)(\w+)\s*=(?!=)", statement):
            self._others.append(other[1])
        elif not _HARMLESS.fullmatch(statement):
            shown = " ".join(statement.split())
            shown = shown if len(shown) < 70 else f"{shown[:40]} ... {shown[-25:]}"
            raise InputError(
                f"{self.path}, line {line}: computes its data with {shown!r}; save it with MATPOWER's savecase"
            )

    def matrix(self, name: str) -> Array:
        self._read.add(name)
        lines = re.split(r"[;\n]", self._fields.get(name, "").strip("[]"))
        cells = [row for row in (line.replace(",", " ").split() for line in lines) if row]
        if not cells and name in ("bus", "gen"):
            raise InputError(f"{self.path}: mpc.{name} is missing, empty or not closed by ]")
        width = max((len(row) for row in cells), default=_LEAST_COLUMNS[name])
        matrix = np.full((len(cells), width), np.nan)
        for at, row in enumerate(cells):
            matrix[at, : len(row)] = [_number(cell) for cell in row]
            for column in np.flatnonzero(np.isnan(matrix[at, : len(row)])):
                raise InputError(f"{self.path}: mpc.{name}, row {at + 1}: {row[column]!r} is not a number")
        for at, row in enumerate(cells):
            if len(row) < (needed := _LEAST_COLUMNS[name] if name == "gencost" else max(width, _LEAST_COLUMNS[name])):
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
        for field, least in (("genfuel", 1), ("gen_name", 2)):
            texts = re.findall(r"'((?:[^']|'')*)'|\"([^\"]*)\"", self._fields.get(field, ""))
            if len(texts) >= least * count and not len(texts) % count:
                self._read.add(field)
                tags = ["".join(text) for text in texts[len(texts) // count - 1 :: len(texts) // count]]
                break
        else:
            rows = re.search(r"(?ms)^\s*mpc\.gen\s*=\s*\[(.*?)\]", self.text)
            tags = re.findall(r"(?m)^[ \t]*\d[^%\n]*(?:%[ \t]*(\w*).*)?$", rows[1] if rows else "")
        plain = [tag.strip().casefold().replace(" ", "_") for tag in (tags if len(tags) == count else [""] * count)]
        return [_FUELS.get(tag, tag or "unknown") for tag in plain]

    def warn_of_the_rest(self) -> None:
        """Name the fields and the columns that hold something and have not been read."""
        rest = [f"mpc.{field}" for field in self._fields if field not in self._read] + self._others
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
    return _WITH_FACTORS if (name, matrix.shape[1]) == ("gen", len(_WITH_FACTORS)) else COLUMNS[name]


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line on which it starts."""
    pieces: list[str] = []
    depth, done, line, counted = 0, 0, 1, 0
    for token in _TOKEN.finditer(text + "\n"):
        pieces.append(text[done : token.start()])
        kind, done = token.lastgroup, token.end()
        depth += (kind == "open") - (kind == "close")
        if kind == "end" and depth <= 0:
            if statement := "".join(pieces).strip():
                yield line, statement
            pieces, line, counted = [], line + text.count("\n", counted, done), done
        else:
            pieces.append(" " if kind in ("block", "comment", "more") else token[0])
    if statement := "".join(pieces).strip():
        yield line, statement


def _number(text: str) -> float:
    """A number, or arithmetic on numbers such as ``135/sqrt(3)``; NaN for anything else."""

    def value(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int() | float() as constant):
                return float(constant)
            case ast.BinOp(left, operation, right):
                return float(_OPERATIONS[type(operation)](value(left), value(right)))
            case ast.UnaryOp(sign, operand):
                return float(_OPERATIONS[type(sign)](value(operand)))
            case ast.Call(ast.Name("sqrt"), [operand]):
                return math.sqrt(value(operand))
        raise ValueError(text)

    try:
        return float(text)
    except ValueError:
        try:
            return value(ast.parse(text[:200].replace("^", "**"), mode="eval").body)
        except (ValueError, SyntaxError, KeyError, ArithmeticError):
            return math.nan
