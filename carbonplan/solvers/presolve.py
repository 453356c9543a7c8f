"""Shrink a linear program before a solver sees it: PIQP has no presolve of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.formulation.flows import Columnar
from carbonplan.formulation.program import Program, interval

# A flow, its part and that part's carbon are the longest chain of columns that stand for one another.
_PASSES = 6

# A column is replaced by a multiple of another only if that multiple is within this factor of 1.
_STEEPEST = 1e3


@dataclass(frozen=True)
class Entries(Columnar):
    row: Array
    column: Array
    coefficient: Array

    @classmethod
    def alone_in(cls, matrix: sp.csr_array, rows: Array) -> Entries:
        """The entries of `rows` that have only one."""
        first = matrix.indptr[:-1][rows]
        return cls(np.flatnonzero(rows), matrix.indices[first], matrix.data[first])


class _Step:
    """How to get back to `program` from one with its `kept` rows and columns. It stores only what that takes.

    The `defining` equations gave way, each with a column. A column's new bounds stand for its `floors` and `ceilings`.
    Where columns have gone, a matrix and a shift are the `substitution` that gives all from those that are left.
    """

    def __init__(
        self,
        program: Program,
        kept: tuple[Array, Array],
        defining: Entries,
        floors: Entries,
        ceilings: Entries,
        substitution: tuple[sp.csr_array, Array] | None = None,
    ) -> None:
        self.kept_rows, self.kept_columns = kept
        self.substitution = substitution
        entries = defining, floors, ceilings
        self._columns = own = np.unique(np.concatenate([each.column for each in entries]))
        self._entries = [replace(each, column=np.searchsorted(own, each.column)) for each in entries]
        self._matrix = program.matrix[:, own].T.tocsr()
        self._cost, self._curvature = program.cost[own], program.curvature[own]

    def undo(self, z: Array, duals: Array) -> tuple[Array, Array]:
        x = z if self.substitution is None else self.substitution[0] @ z + self.substitution[1]
        full, slope = np.zeros(len(self.kept_rows)), self._cost + 2 * self._curvature * x[self._columns]
        full[self.kept_rows], (defining, floors, ceilings) = duals, self._entries
        full[defining.row] = (slope - self._matrix @ full)[defining.column] / defining.coefficient
        reduced = slope - self._matrix @ full
        for entries, pressed in ((floors, reduced.clip(min=0)), (ceilings, reduced.clip(max=0))):
            full[entries.row] += pressed[entries.column] / entries.coefficient
        return x, full


class Reduced:
    """A `program` with the same solutions as a larger one.

    It lacks the fixed columns, those that an equation ties to one other, and the rows that are bounds or never bind.
    The `spared` columns stay, with their bounds, so that they can be given values or costs later.
    """

    def __init__(self, program: Program, spared: Array | None = None) -> None:
        self._steps: list[_Step] = []
        self.columns, self.rows = np.arange(program.columns), np.arange(program.rows)
        """Where those that are left were in the larger program."""
        spared = np.zeros(program.columns, bool) if spared is None else spared
        for _ in range(_PASSES):
            size = program.columns
            for shrink in (_substitute, _drop_rows):
                program, step = shrink(program, spared[self.columns])
                self._steps.append(step)
                self.columns, self.rows = self.columns[step.kept_columns], self.rows[step.kept_rows]
            if program.columns > 0.995 * size:
                break
        self.program = program
        self.restore = partial(_restore, self._steps)
        """Turns a solution and its row duals into the larger program's. It holds neither program in memory."""

    def expansion(self, columns: int) -> tuple[sp.csr_array, Array]:
        """The matrix and the shift that turn a solution into the first `columns` of the larger program."""
        matrix, shift = sp.eye_array(columns, len(self._steps[0].kept_columns), format="csr"), np.zeros(columns)
        for expansion, offset in filter(None, (step.substitution for step in self._steps)):
            matrix, shift = matrix @ expansion, shift + matrix @ offset
        return matrix, shift


def _restore(steps: list[_Step], z: Array, duals: Array) -> tuple[Array, Array]:
    for step in reversed(steps):
        z, duals = step.undo(z, duals)
    return z, duals


def _drop_rows(program: Program, spared: Array) -> tuple[Program, _Step]:
    matrix, count = program.matrix, np.diff(program.matrix.indptr)
    single = Entries.alone_in(matrix, program.bound_rows)
    single = single[~spared[single.column]]
    row = single.row
    lower, upper, floors, ceilings = bounded_by(program, single, program.row_lower[row], program.row_upper[row])
    least, most = interval(matrix, lower, upper)
    binds = (count > 0) & ((least < program.row_lower) | (most > program.row_upper))
    binds[row] = False
    # An empty row is left with the rounding of the columns that were taken out of it.
    binds |= (count == 0) & ((program.row_lower > 1e-6) | (program.row_upper < -1e-6))
    step = _Step(program, (binds, np.ones(program.columns, bool)), single[row < 0], floors, ceilings)
    return replace(program, lower=lower, upper=upper).keeping_rows(binds), step


def _substitute(program: Program, spared: Array) -> tuple[Program, _Step]:
    """Take out the fixed columns, and write the later column of each two-column equation as the earlier one."""
    unused = (np.bincount(program.matrix.indices, minlength=program.columns) == 0) & (program.cost == 0)
    unused &= ~spared & (program.curvature == 0) & (program.lower <= program.upper)
    program = program.holding(unused, program.nearest_zero())
    matrix, fixed = program.matrix, (program.lower == program.upper) & ~spared
    fixed[:1] &= not fixed.all()  # solvers refuse a program with no column
    row = np.flatnonzero((np.diff(matrix.indptr) == 2) & (program.row_lower == program.row_upper))
    swapped = matrix.indices[matrix.indptr[row]] > matrix.indices[matrix.indptr[row] + 1]
    places = matrix.indptr[row] + swapped, matrix.indptr[row] + ~swapped
    stays, goes = (Entries(row, matrix.indices[at], matrix.data[at]) for at in places)
    steep = abs(stays.coefficient) > _STEEPEST * abs(goes.coefficient)
    steep |= abs(goes.coefficient) >= _STEEPEST * abs(stays.coefficient)
    usable = ~(steep | fixed[stays.column] | (fixed | program.integer | (program.curvature > 0))[goes.column])
    usable &= ~spared[stays.column] & ~spared[goes.column]
    usable &= ~np.isin(stays.column, goes.column[usable])
    chosen = np.flatnonzero(usable)[np.unique(goes.column[usable], return_index=True)[1]]
    stays, goes = stays[chosen], goes[chosen]

    total = program.row_upper[goes.row]
    left = [total - goes.coefficient * end[goes.column] for end in (program.lower, program.upper)]
    lower, upper, floors, ceilings = bounded_by(program, stays, np.minimum(*left), np.maximum(*left))
    shift, free, kept = np.where(fixed, program.lower, 0.0), ~fixed, np.ones(program.rows, bool)
    shift[goes.column], free[goes.column], kept[goes.row] = total / goes.coefficient, False, False
    own, place = np.flatnonzero(free), np.cumsum(free) - 1
    slopes = np.append(np.ones(len(own)), -stays.coefficient / goes.coefficient)
    positions = np.append(own, goes.column), place[np.append(own, stays.column)]
    expansion = sp.csr_array((slopes, positions), (program.columns, len(own)))

    narrow = program.keeping_rows(kept).in_terms_of(expansion, shift, lower[free], upper[free])
    narrow.matrix.data[abs(narrow.matrix.data) < 1e-12] = 0.0
    narrow.matrix.eliminate_zeros()
    narrow = replace(narrow, curvature=program.curvature[free], integer=program.integer[free])
    return narrow, _Step(program, (kept, free), goes, floors, ceilings, (expansion, shift))


def bounded_by(program: Program, terms: Entries, low: Array, high: Array) -> tuple[Array, Array, Entries, Entries]:
    """The columns' bounds once each term lies between `low` and `high`, and the terms that set those bounds."""
    ends = low / terms.coefficient, high / terms.coefficient
    floor, ceiling = np.where(terms.coefficient > 0, *ends), np.where(terms.coefficient > 0, *ends[::-1])
    lower, upper = program.lower.copy(), program.upper.copy()
    np.maximum.at(lower, terms.column, floor)
    np.minimum.at(upper, terms.column, ceiling)

    def setting(end: Array, new: Array, old: Array) -> Entries:
        own = terms[(end == new[terms.column]) & (end != old[terms.column])]
        return own[np.unique(own.column, return_index=True)[1]]

    sources = setting(floor, lower, program.lower), setting(ceiling, upper, program.upper)
    return lower, np.where((upper < lower) & np.isclose(upper, lower, atol=1e-7), lower, upper), *sources
