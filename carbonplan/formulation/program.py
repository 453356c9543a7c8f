"""A mixed-integer program in matrix form, which any solver can take and any process can receive."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, sum_at, times
from carbonplan.errors import InputError
from carbonplan.pypsa_support import unscaled_matrices
from carbonplan.rounding import NOISE, SMALL, rounding_error, upper_end
from carbonplan.tolerances import BALANCE_TOLERANCE, ROW_TOLERANCE

if TYPE_CHECKING:
    from linopy import Model

# Passes of interval arithmetic. Capacity -> dispatch -> fuel -> flow is about as long as useful chains get.
_PROPAGATION_PASSES = 8

# Distance from a bound that is a solver's rounding.
_DUST = 1e-10
# Share of the terms of a sum that floating point may lose in a solve.
_FLOAT_ROUNDING = 1e-12


@dataclass(frozen=True)
class Program:
    """Minimise ``cost @ x + curvature @ x**2 + offset`` with ``row_lower <= matrix @ x <= row_upper``."""

    cost: Array
    curvature: Array
    offset: float
    lower: Array
    upper: Array
    integer: Array
    matrix: sp.csr_array
    row_lower: Array
    row_upper: Array

    @classmethod
    def from_linopy(cls, model: Model) -> Program:
        """The matrices of a linopy model, in its own order of columns and rows."""
        matrices = unscaled_matrices(model)
        if (matrices.vtypes == "S").any() or matrices.indicator_A is not None:
            raise InputError("semi-continuous variables and indicator constraints are not supported; use binaries")
        if model.sense != "min":
            raise InputError("the model's objective must be minimised")
        columns, curvature = len(matrices.lb), np.zeros(len(matrices.lb))
        if matrices.Q is not None:
            curvature = matrices.Q.diagonal() / 2
            if (curvature < 0).any() or matrices.Q.count_nonzero() > np.count_nonzero(curvature):
                raise InputError("quadratic costs must be non-negative and each on a single variable")
        matrix = sp.csr_array((0, columns)) if matrices.A is None else sp.csr_array(matrices.A)
        if matrix.nnz:  # a row that is tiny as a whole is on a scale of its own
            largest = abs(matrix).max(axis=1).toarray().repeat(np.diff(matrix.indptr))
            matrix.data = matrix.data * (abs(matrix.data) > NOISE * np.where(largest > NOISE, largest.clip(max=1), 0))
        matrix.eliminate_zeros()
        return cls(
            matrices.c,
            curvature,
            0.0,
            matrices.lb,
            matrices.ub,
            matrices.vtypes != "C",
            matrix,
            np.where(matrices.sense == "<", -np.inf, matrices.b),
            np.where(matrices.sense == ">", np.inf, matrices.b),
        )

    @property
    def columns(self) -> int:
        return len(self.cost)

    @property
    def rows(self) -> int:
        return len(self.row_lower)

    @property
    def bound_rows(self) -> Array:
        """Which rows can become bounds: those with a single entry, unless that is small."""
        single = np.diff(self.matrix.indptr) == 1
        single[single] = abs(self.matrix.data[self.matrix.indptr[:-1][single]]) >= SMALL
        return single

    def value(self, x: Array) -> float:
        """The objective at `x`."""
        return float((self.cost + self.curvature * x) @ x + self.offset)

    def reduced_costs(self, duals: Array) -> Array:
        """The costs less what `duals` pay for each column. SciPy takes longer to transpose a small matrix than this."""
        matrix = self.matrix
        return self.cost - np.bincount(matrix.indices, matrix.data * duals.repeat(np.diff(matrix.indptr)), self.columns)

    def broken_rows(self, x: Array, looser: float = 1.0) -> Array:
        """Rows that `x` breaks by more than rounding, or than so many times that."""
        # An integer has no rounding, so a big-M beside one that is zero buys no tolerance.
        activity, size = self.matrix @ x, abs(self.matrix) @ np.maximum(abs(x), ~self.integer)
        allowed = ROW_TOLERANCE * np.maximum(size, 1)
        # Nor does a huge level buy any for what flows in and out.
        most = BALANCE_TOLERANCE * (abs(self.matrix) @ np.ones(self.columns)) + _FLOAT_ROUNDING * size
        allowed = np.where(self.row_lower == self.row_upper, np.minimum(allowed, most), allowed)
        return np.maximum(self.row_lower - activity, activity - self.row_upper) > looser * allowed

    def admits(self, x: Array) -> bool:
        """Whether `x` meets every bound, row and integrality condition."""
        margin = ROW_TOLERANCE * np.maximum(abs(x), 1)
        within = (x >= self.lower - margin) & (x <= self.upper + margin) & (~self.integer | (abs(x - x.round()) < 1e-5))
        return bool(within.all() and not self.broken_rows(self.rounded(x)).any())

    def snapped(self, x: Array) -> Array:
        """`x` on its bounds where only rounding keeps it off them. At a cost of 1e12, even -1e-11 is money."""
        below, above = x - self.lower, self.upper - x
        x = np.where((below < _DUST) & (below > -ROW_TOLERANCE), self.lower, x)
        return np.where((above < _DUST) & (above > -ROW_TOLERANCE), self.upper, x)

    def rounded(self, x: Array) -> Array:
        """`x` with its integer columns made whole."""
        return np.where(self.integer, x.round() + 0.0, x)

    def with_columns(self, cost: Array, lower: Array | float, upper: Array | float) -> Program:
        """Append continuous columns that no row uses yet."""
        count, matrix = len(cost), self.matrix
        return replace(
            self,
            cost=np.append(self.cost, cost),
            curvature=np.append(self.curvature, np.zeros(count)),
            lower=np.append(self.lower, np.broadcast_to(lower, count)),
            upper=np.append(self.upper, np.broadcast_to(upper, count)),
            integer=np.append(self.integer, np.zeros(count, bool)),
            matrix=widen(matrix, self.columns + count),
        )

    def with_rows(self, matrix: sp.sparray, lower: Array | float, upper: Array | float) -> Program:
        """Append rows, which may leave out the last columns."""
        return replace(
            self,
            matrix=sp.vstack([self.matrix, widen(matrix, self.columns)], format="csr"),
            row_lower=np.append(self.row_lower, np.broadcast_to(lower, matrix.shape[0])),
            row_upper=np.append(self.row_upper, np.broadcast_to(upper, matrix.shape[0])),
        )

    def keeping_rows(self, rows: Array) -> Program:
        return replace(self, matrix=self.matrix[rows], row_lower=self.row_lower[rows], row_upper=self.row_upper[rows])

    def without_rows(self, rows: Array) -> Program:
        """The program with the `rows` that are marked left empty, so that the others keep their places."""
        matrix = sp.csr_array(sp.diags_array(1.0 * ~rows) @ self.matrix)
        matrix.eliminate_zeros()
        lower, upper = (np.where(rows, 0.0, limit) for limit in (self.row_lower, self.row_upper))
        return replace(self, matrix=matrix, row_lower=lower, row_upper=upper)

    def keeping_columns(self, free: Array, x: Array) -> Program:
        """Remove the columns that are not `free`, holding them at `x`."""
        held = np.where(free, 0.0, x)
        used = self.matrix @ held
        return Program(
            self.cost[free],
            self.curvature[free],
            self.value(held),
            self.lower[free],
            self.upper[free],
            self.integer[free],
            self.matrix[:, free],
            self.row_lower - used,
            self.row_upper - used,
        )

    def in_terms_of(self, expansion: sp.csr_array, shift: Array, lower: Array, upper: Array) -> Program:
        """A linear program in new columns z between `lower` and `upper`, where ``x = expansion @ z + shift``."""
        used, none = self.matrix @ shift, np.zeros(len(lower))
        columns = expansion.T @ self.cost, none, self.value(shift), lower, upper, none > 0
        return Program(*columns, self.matrix @ expansion, self.row_lower - used, self.row_upper - used)

    def holding(self, columns: Array, values: Array | float) -> Program:
        """The program with the `columns` that are marked held at their `values`."""
        return replace(self, lower=np.where(columns, values, self.lower), upper=np.where(columns, values, self.upper))

    def holding_integers(self, x: Array) -> Program:
        """The linear program that is left with every integer column at its value in `x`, or at 0 beyond its end."""
        held = np.pad(x[: self.columns], (0, max(self.columns - len(x), 0))).round()
        return replace(self.holding(self.integer, held), integer=np.zeros(self.columns, bool))

    def nearest_zero(self) -> Array:
        """The smallest values within the columns' bounds. They need not meet the rows."""
        return np.zeros(self.columns).clip(self.lower, self.upper)

    def relaxed(self) -> Program:
        return replace(self, integer=np.zeros(self.columns, bool))

    def with_tangents(self, points: Array) -> Program:
        """Replace each quadratic cost by a new column above its tangents at `points` (tangent, curved column).

        This never overestimates, so the optimum is a valid bound.
        """
        curved = np.flatnonzero(self.curvature)
        if not len(curved):
            return self
        linear = replace(self, curvature=np.zeros(self.columns)).with_columns(self.curvature[curved], 0.0, np.inf)
        return linear.with_rows(*self.tangent_rows(points), np.inf)

    def tangent_rows(self, points: Array) -> tuple[sp.csr_array, Array]:
        """``square - 2 * point * x >= -point**2``, as a matrix and its lower limits."""
        curved = np.flatnonzero(self.curvature)
        size = np.maximum(abs(points), 1).ravel()
        columns = np.tile([curved, self.columns + np.arange(len(curved))], len(points))
        entries = np.array([-2 * points.ravel(), np.ones(points.size)]) / size
        rows = np.tile(np.arange(points.size), 2)
        matrix = sp.csr_array((entries.ravel(), (rows, columns.ravel())), (points.size, self.columns + len(curved)))
        return matrix, -(points.ravel() ** 2) / size

    def without_bound_rows(self, protected: Array | np.bool_ = np.False_) -> tuple[Program, Array]:
        """Turn rows on one column into bounds, as PyPSA writes its limits as rows. Also gives the rows that stay."""
        single = self.bound_rows & ~protected
        start = self.matrix.indptr[:-1][single]
        column, entry = self.matrix.indices[start], self.matrix.data[start]
        ends = self.row_lower[single] / entry, self.row_upper[single] / entry
        lower, upper = self.lower.copy(), self.upper.copy()
        np.maximum.at(lower, column, np.where(entry > 0, *ends))
        np.minimum.at(upper, column, np.where(entry > 0, *ends[::-1]))
        upper = np.where((upper < lower) & np.isclose(upper, lower), lower, upper)
        kept = ~single & (np.isfinite(self.row_lower) | np.isfinite(self.row_upper))
        return replace(self, lower=lower, upper=upper).keeping_rows(kept), kept

    def implied_bounds(self, cutoff: float = np.inf) -> tuple[Array, Array]:
        """Bounds that every solution costing at most `cutoff` obeys, by interval arithmetic on the rows."""
        program = self.with_rows(sp.csr_array(self.cost[None]), -np.inf, cutoff - self.offset)
        both_ways = sp.vstack([program.matrix, -program.matrix], format="csr")
        limit = np.append(program.row_upper, -program.row_lower)
        entries, limit = both_ways[np.isfinite(limit)].tocoo(), limit[np.isfinite(limit)]
        row, column, entry = entries.row, entries.col, entries.data
        lower, upper = self.lower.copy(), self.upper.copy()
        for _ in range(_PROPAGATION_PASSES):
            least = entry * np.where(entry > 0, lower[column], upper[column])
            open_ended = np.isinf(least)
            least[open_ended] = 0
            others_finite = sum_at(row, open_ended, len(limit))[row] == open_ended
            left, size = limit - sum_at(row, least, len(limit)), abs(limit) + sum_at(row, abs(least), len(limit))
            most = np.where(others_finite, upper_end(left[row] + least, size[row], abs(entry)), np.inf)
            np.minimum.at(upper, column[entry > 0], most[entry > 0])
            np.maximum.at(lower, column[entry < 0], -most[entry < 0])
            # Bounds cross through rounding, or in an infeasible program. Either way the solver should judge.
            lower, upper = np.minimum(lower, upper), np.maximum(lower, upper)
        return np.maximum(lower, self.lower), np.minimum(upper, self.upper)


def widen(matrix: sp.sparray, columns: int) -> sp.csr_array:
    """`matrix` with empty columns appended."""
    rows = matrix.tocsr()
    return sp.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], columns))


def interval(matrix: sp.csr_array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The range of ``matrix @ x`` over a box."""
    entries = matrix.tocoo()
    ends = times(entries.data, lower[entries.col]), times(entries.data, upper[entries.col])
    rows = matrix.shape[0]

    def total(terms: Array, outwards: float) -> Array:
        size = np.where(np.diff(matrix.indptr) > 1, sum_at(entries.row, abs(terms), rows), 0.0)
        return sum_at(entries.row, terms, rows) + outwards * rounding_error(size)

    return total(np.minimum(*ends), -1.0), total(np.maximum(*ends), 1.0)
