"""The fields of a MATPOWER case that is a ``.m`` file. It is never run."""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from carbonplan.errors import InputError

_TOKEN = re.compile(
    r"""(?P<block>^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$)|(?P<comment>[%#][^\n]*)|(?P<more>\.\.\.[^\n]*\n)"""
    r"""|(?P<text>(?<![\w\])}.])'(?:[^'\n]|'')*'|"[^"\n]*")|(?P<open>[\[{(])|(?P<close>[\]})])|(?P<end>[;,\n])""",
    re.DOTALL | re.MULTILINE,
)
_HARMLESS = re.compile(r"function\b.*|define_constants|end(function)?|return|\[[\w\s,~]*\]\s*=\s*idx_\w+", re.DOTALL)
_OPERATIONS: dict[type, Any] = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_OPERATIONS |= {ast.Div: operator.truediv, ast.Pow: math.pow, ast.USub: operator.neg, ast.UAdd: operator.pos}


def fields_of(text: str, path: Path) -> dict[str, list[list[Any]]]:
    """The rows of each variable, such as ``mpc.bus``, that is given plain values. Any other statement is refused.

    What is no number stays text. The comments after the generators' rows are the variable ``tags``.
    """
    statements, fields = list(_statements(text)), {}
    if not any(re.match(r"mpc\.baseMVA\b", statement) for _, statement in statements):
        return {}
    for line, statement in statements:
        field = re.fullmatch(r"(mpc\.[\w.]+)\s*=\s*(\[[^\[\]]*\]|\{.*\}|[^\[{]*)", statement, re.DOTALL)
        if field and field[1] not in fields and "mpc." not in re.sub(r"'.*'", "", field[2]):
            fields[field[1]] = _rows(field[2])
        elif unclosed := re.match(r"mpc\.(\w+)\s*=\s*\[[^\]]*($|\[)", statement):
            raise InputError(f"{path}, line {line}: mpc.{unclosed[1]} is not closed by ]")
        elif other := re.match(r"(?!mpc\b)(\w+)\s*=(?!=)", statement):
            fields[other[1]] = []  # no statement that is allowed can bring it into mpc
        elif not _HARMLESS.fullmatch(statement):
            shown = " ".join(statement.split())
            shown = shown if len(shown) < 70 else f"{shown[:40]} ... {shown[-25:]}"
            raise InputError(f"{path}, line {line}: computes its data with {shown!r}; save it with MATPOWER's savecase")
    rows = re.search(r"(?ms)^\s*mpc\.gen\s*=\s*\[(.*?)\]", text)
    return fields | {"tags": [re.findall(r"(?m)^[ \t]*\d[^%\n]*(?:%[ \t]*(\w*).*)?$", rows[1] if rows else "")]}


def _rows(value: str) -> list[list[Any]]:
    if value.startswith(("{", "'", '"')):
        return [["".join(text) for text in re.findall(r"'((?:[^']|'')*)'|\"([^\"]*)\"", value)]]
    lines = [line.replace(",", " ").split() for line in re.split(r"[;\n]", value.strip("[]"))]
    return [[_number(cell) for cell in row] for row in (lines if value.startswith("[") else [[value.strip()]]) if row]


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


def _number(text: str) -> float | str:
    """A number, or arithmetic on numbers such as ``135/sqrt(3)``. Anything else stays text."""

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
            return text
