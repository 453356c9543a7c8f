"""The `binary` model's building blocks on matrices: directions with big-M, and McCormick envelopes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.formulation.program import Program, widen

Limit = Array | float
Term = tuple[Array | float, Array]  # coefficients and their columns, over rows or over (row, term)


@dataclass(frozen=True)
class Family:
    """Columns or rows with one meaning. Each is `about` a column, which says whose it is; -1 is a row left out."""

    name: str
    of_rows: bool
    positions: Array
    about: Array


class Builder:
    """Adds columns and rows to a program. The columns' bounds are the ranges that the rows are built on."""

    def __init__(self, program: Program, step: Array, families: tuple[Family, ...] = ()) -> None:
        self._first, self.step, self.integer, self.families = program, step, program.integer, families
        self.cost, self.lower, self.upper = program.cost.copy(), program.lower.copy(), program.upper.copy()
        self._rows = [(program.matrix, program.row_lower, program.row_upper)]

    @property
    def columns(self) -> int:
        return len(self.cost)

    def add_columns(
        self, name: str, step: Array, about: Array | None = None, low: Limit = -np.inf, high: Limit = np.inf
    ) -> Array:
        """A column for each entry of `step`; binary if the name starts with ``is_``."""
        columns = self.columns + np.arange(step.size).reshape(step.shape)
        given: dict[str, Any] = {"step": step, "cost": 0.0, "lower": low, "upper": high, "integer": name[:3] == "is_"}
        for field, new in given.items():
            setattr(self, field, np.append(getattr(self, field), np.broadcast_to(new, step.shape)))
        self.families += (Family(name, False, columns, columns if about is None else about),)
        return columns

    def add_rows(
        self, name: str, about: Array, low: Limit, high: Limit, *terms: Term, matrix: sp.csr_array | None = None
    ) -> None:
        """``low <= matrix @ x + sum(coefficient * x[column]) <= high``; a row with no finite limit is left out."""
        count = len(terms[0][1]) if matrix is None else matrix.shape[0]
        total = sp.csr_array((count, self.columns)) if matrix is None else widen(matrix, self.columns)
        for coefficient, column in terms:
            entries = np.broadcast_to(coefficient, column.shape).ravel(), column.ravel()
            total = total + sp.csr_array((*entries, np.arange(count + 1) * (column.size // max(count, 1))), total.shape)
        low, high = np.broadcast_to(low, count), np.broadcast_to(high, count)
        limited = np.isfinite(low) | np.isfinite(high)
        rows = np.where(limited, sum(len(each[1]) for each in self._rows) + np.cumsum(limited) - 1, -1)
        self.families += (Family(name, True, rows.reshape(len(about), count // max(len(about), 1)), about),)
        self._rows.append((total[limited], low[limited], high[limited]))

    def program(self) -> Program:
        matrices, *limits = zip(*self._rows, strict=True)
        matrix = sp.vstack([widen(each, self.columns) for each in matrices], format="csr")
        matrix.eliminate_zeros()
        curvature = np.pad(self._first.curvature, (0, self.columns - self._first.columns))
        columns = self.cost, curvature, self._first.offset, self.lower, self.upper, self.integer
        return Program(*columns, matrix, *map(np.concatenate, limits))


def add_choice(model: Builder, names: tuple[str, str], about: Array, first: Array, second: Array) -> None:
    """Let at most one of two non-negative columns be positive (Chen et al., eq. n2, the big-M form)."""
    is_first = model.add_columns(f"is_{names[0]}", model.step[first], about, 0.0, 1.0)
    most_first, most_second = model.upper[first], model.upper[second]
    model.add_rows(f"{names[0]}_limit", about, -np.inf, 0.0, (1.0, first), (-most_first, is_first))
    model.add_rows(f"{names[1]}_limit", about, -np.inf, most_second, (1.0, second), (most_second, is_first))


def add_envelope(model: Builder, name: str, carbon: Array, intensity: Array, power: Array, *less: Term) -> None:
    """Hold `carbon`, less any other terms, within the McCormick envelope of intensity times power.

    Each plane expands (intensity - one end) * (power - one end), whose sign is known. A plane through an
    infinite end is left out, and so is one that repeats another because a range is a single point.
    """
    ends, others = {"low": model.lower, "high": model.upper}, [(-factor, column) for factor, column in less]
    flat = (model.lower[intensity] == model.upper[intensity]) | (model.lower[power] == model.upper[power])
    for one, other in (("low", "low"), ("high", "high"), ("low", "high"), ("high", "low")):
        finite = np.isfinite(ends[one][intensity]) & np.isfinite(ends[other][power])
        at_intensity, at_power = np.where(finite, ends[one][intensity], 0.0), np.where(finite, ends[other][power], 0.0)
        corner, wanted = -at_intensity * at_power, finite & ~(flat & (other == "high"))
        limits = np.where(wanted & (one == other), corner, -np.inf), np.where(wanted & (one != other), corner, np.inf)
        plane: tuple[Term, ...] = (1.0, carbon), (-at_intensity, power), (-at_power, intensity), *others
        model.add_rows(f"{name}_{one}_{other}", carbon, *limits, *plane)


def add_segments(model: Builder, carbon: Array, intensity: Array, power: Array, segments: int) -> None:
    """Split each intensity's range into equal segments, and apply the envelope of the one that is chosen.

    Doubling `segments` halves every segment, so the relaxation can only tighten.
    """
    split, node = np.unique(intensity, return_inverse=True)
    width = (model.upper[split] - model.lower[split]) / segments
    start = model.lower[split, None] + width[:, None] * np.arange(segments)
    steps = np.repeat(model.step[split, None], segments, axis=1)
    chosen = model.add_columns("is_in_segment", steps, split, 0.0, 1.0)
    rest = model.add_columns("intensity_in_segment", model.step[split], split, 0.0, width)
    model.add_rows("one_segment", split, 1.0, 1.0, (1.0, chosen))
    model.add_rows("segments", split, 0.0, 0.0, (1.0, split), (-start, chosen), (-1.0, rest))

    share = model.add_columns("power_in_segment", steps[node], carbon, 0.0, model.upper[power, None])
    model.add_rows("shares", carbon, 0.0, 0.0, (1.0, share), (-1.0, power))
    least, most = (np.repeat(end[power], segments) for end in (model.lower, model.upper))
    each, switch = (1.0, share.ravel()), chosen[node].ravel()
    model.add_rows("share_high", carbon, -np.inf, 0.0, each, (-most, switch))
    model.add_rows("share_low", carbon, np.where(least > 0, 0.0, -np.inf), np.inf, each, (-least, switch))
    add_envelope(model, "segment_envelope", carbon, rest[node], power, (start[node], share))
