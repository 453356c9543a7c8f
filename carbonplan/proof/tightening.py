"""Bound tightening: push each flow and intensity to its extremes among solutions that beat a cut-off."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, renumber
from carbonplan.clock import Clock
from carbonplan.formulation.program import Program, interval
from carbonplan.solvers.backend import Backend, Session

# Added outside every tightened end, absolutely and as a share of it, against the solver's tolerances.
_PADDING = 1e-6

# An end that some solution comes this near to, as a share of the range, is not worth an LP.
_NEAR = 0.04


@dataclass(frozen=True)
class Tightened:
    """`bound` holds for the LP as given, and `low` and `high` for its solutions under the cut-off."""

    bound: float
    low: Array
    high: Array
    x: Array | None = None


def tighten(
    program: Program, columns: Array, cutoff: float, backend: Backend, clock: Clock, seconds: float
) -> Tightened:
    """Solve a linear `program`, then tighten as many of `columns` as `seconds` allow."""
    low, high = program.lower[columns].copy(), program.upper[columns].copy()
    varying = (program.lower < program.upper) | np.isin(np.arange(program.columns), np.append(columns, 0))
    lean, session = _without_dead_rows(program.keeping_columns(varying, program.lower)), backend()
    size = max(abs(lean.cost).max(initial=0.0), 1e-9)
    session.load(lean.with_rows(sp.csr_array(lean.cost[None] / size), -np.inf, np.inf))
    root = session.solve(clock)
    if (root.x is not None or root.outcome == "unbounded") and root.bound < cutoff:
        limit = (cutoff - lean.offset) / size
        session.set_row_bounds(np.array([lean.rows]), np.array([-np.inf]), np.array([limit + _PADDING * abs(limit)]))
        _push(session, lean.columns, renumber(varying)[columns], low, high, root.x, clock.within(seconds))
    if root.x is None:
        return Tightened(root.bound, low, high)
    x = program.lower.copy()
    x[varying] = root.x
    return Tightened(root.bound, low, high, x)


def _without_dead_rows(program: Program) -> Program:
    """Drop the rows that the bounds imply, such as the envelopes of a direction that is ruled out.

    The solver's own presolve does not run when it starts from a basis.
    """
    least, most = interval(program.matrix, program.lower, program.upper)
    return program.keeping_rows((least < program.row_lower) | (most > program.row_upper))


def _push(session: Session, size: int, columns: Array, low: Array, high: Array, x: Array | None, clock: Clock) -> None:
    """Move `low` and `high` inwards. The end nearest to the last solution goes next, as it takes fewest pivots."""
    width = np.nan_to_num(high - low, posinf=1e9)
    ends = np.array([low, high])
    waiting = np.tile(width > 10 * _PADDING, (2, 1))
    distance = np.zeros(ends.shape)
    while not clock.expired:
        if x is not None:
            distance = np.nan_to_num(abs(x[columns] - ends) / width.clip(min=_PADDING), posinf=0.5)
            waiting &= (distance > _NEAR) | np.isinf(ends)
        if not waiting.any():
            return
        side, which = np.unravel_index(np.where(waiting, distance, np.inf).argmin(), waiting.shape)
        waiting[side, which] = False
        cost, sign = np.zeros(size), 1.0 - 2 * side
        cost[columns[which]] = sign
        session.set_cost(cost)
        solution = session.solve(clock)
        x = solution.x
        if solution.outcome == "optimal":
            end = sign * (solution.bound - _PADDING * (1 + abs(solution.objective)))
            (high if side else low)[which] = np.clip(end, low[which], high[which])
            session.set_column_bounds(columns[[which]], low[[which]], high[[which]])
