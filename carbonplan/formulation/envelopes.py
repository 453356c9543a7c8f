"""The `binary` model's building blocks on matrices: directions with big-M, and McCormick envelopes."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, times
from carbonplan.formulation.program import Program, widen

Term = tuple[Array | float, Array]  # coefficients and their columns, over rows or over (row, term)


class Builder:
    """Adds columns and rows to a program. The columns' bounds are the ranges that the rows are built on."""

    def __init__(self, program: Program, step: Array) -> None:
        self._first, self.step, self.integer = program, step, program.integer
        self.cost, self.lower, self.upper = program.cost.copy(), program.lower.copy(), program.upper.copy()
        self._rows = [(program.matrix, program.row_lower, program.row_upper)]

    @property
    def columns(self) -> int:
        return len(self.cost)

    def add_columns(
        self, step: Array, lower: Array | float = -np.inf, upper: Array | float = np.inf, integer: bool = False
    ) -> Array:
        """A column for each entry of `step`."""
        first = self.columns
        given: dict[str, Any] = {"step": step, "cost": 0.0, "lower": lower, "upper": upper, "integer": integer}
        for name, new in given.items():
            setattr(self, name, np.append(getattr(self, name), np.broadcast_to(new, step.shape)))
        return np.arange(first, self.columns).reshape(step.shape)

    def add_rows(
        self, lower: Array | float, upper: Array | float, *terms: Term, matrix: sp.csr_array | None = None
    ) -> None:
        """``lower <= matrix @ x + sum(coefficient * x[column]) <= upper``; a row with no finite limit is left out."""
        count = len(terms[0][1]) if matrix is None else matrix.shape[0]
        total = sp.csr_array((count, self.columns)) if matrix is None else widen(matrix, self.columns)
        for coefficient, column in terms:
            entries = np.broadcast_to(coefficient, column.shape).ravel(), column.ravel()
            total = total + sp.csr_array((*entries, np.arange(count + 1) * (column.size // max(count, 1))), total.shape)
        lower, upper = np.broadcast_to(lower, count), np.broadcast_to(upper, count)
        limited = np.isfinite(lower) | np.isfinite(upper)
        self._rows.append((total[limited], lower[limited], upper[limited]))

    def program(self) -> Program:
        matrices, *limits = zip(*self._rows, strict=True)
        matrix = sp.vstack([widen(each, self.columns) for each in matrices], format="csr")
        matrix.eliminate_zeros()
        curvature = np.pad(self._first.curvature, (0, self.columns - self._first.columns))
        columns = self.cost, curvature, self._first.offset, self.lower, self.upper, self.integer
        return Program(*columns, matrix, *map(np.concatenate, limits))


def add_choice(model: Builder, first: Array, second: Array) -> None:
    """Let at most one of two non-negative columns be positive (Chen et al., eq. n2, the big-M form)."""
    is_first = model.add_columns(model.step[first], 0.0, 1.0, integer=True)
    model.add_rows(-np.inf, 0.0, (1.0, first), (-model.upper[first], is_first))
    model.add_rows(-np.inf, model.upper[second], (1.0, second), (model.upper[second], is_first))


def add_envelope(model: Builder, carbon: Array, intensity: Array, power: Array, *less: Term) -> None:
    """Hold `carbon`, less any other terms, within the McCormick envelope of intensity times power.

    Each plane expands (intensity - one end) * (power - one end), whose sign is known. A plane through an
    infinite end is left out, and so is one that repeats another because a range is a single point.
    """
    low, high = model.lower, model.upper
    others = [(-coefficient, column) for coefficient, column in less]
    if not less:
        corners = [times(one[intensity], other[power]) for one in (low, high) for other in (low, high)]
        low[carbon], high[carbon] = np.min(corners, axis=0), np.max(corners, axis=0)
    flat = (low[intensity] == high[intensity]) | (low[power] == high[power])
    for of_intensity, of_power, above in ((low, low, True), (high, high, True), (low, high, False), (high, low, False)):
        finite = np.isfinite(of_intensity[intensity]) & np.isfinite(of_power[power])
        at_intensity, at_power = np.where(finite, of_intensity[intensity], 0.0), np.where(finite, of_power[power], 0.0)
        corner, wanted = -at_intensity * at_power, finite & ~(flat & (of_power is high))
        floor, ceiling = np.where(wanted & above, corner, -np.inf), np.where(wanted & (not above), corner, np.inf)
        model.add_rows(floor, ceiling, (1.0, carbon), (-at_intensity, power), (-at_power, intensity), *others)


def add_piecewise_envelope(model: Builder, carbon: Array, intensity: Array, power: Array, segments: int) -> None:
    """Split each intensity's range into equal segments, and apply the envelope of the one that is chosen.

    Doubling `segments` halves every segment, so the relaxation can only tighten.
    """
    split, node = np.unique(intensity, return_inverse=True)
    width = (model.upper[split] - model.lower[split]) / segments
    start = model.lower[split, None] + width[:, None] * np.arange(segments)
    steps = np.repeat(model.step[split, None], segments, axis=1)
    chosen, rest = model.add_columns(steps, 0.0, 1.0, integer=True), model.add_columns(model.step[split], 0.0, width)
    model.add_rows(1.0, 1.0, (1.0, chosen))
    model.add_rows(0.0, 0.0, (1.0, split), (-start, chosen), (-1.0, rest))

    share = model.add_columns(steps[node], 0.0, model.upper[power, None])
    model.add_rows(0.0, 0.0, (1.0, share), (-1.0, power))
    least, most = (np.repeat(end[power], segments) for end in (model.lower, model.upper))
    model.add_rows(-np.inf, 0.0, (1.0, share.ravel()), (-most, chosen[node].ravel()))
    model.add_rows(np.where(least > 0, 0.0, -np.inf), np.inf, (1.0, share.ravel()), (-least, chosen[node].ravel()))
    add_envelope(model, carbon, rest[node], power, (start[node], share))
