"""Bound tightening: push each flow and intensity to its extremes among solutions that beat a cut-off."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.formulation.program import Program
from carbonplan.solve.backend import Backend, Session
from carbonplan.solve.clock import Clock

# Added outside every tightened end, absolutely and as a share of it, against the solver's tolerances.
_PADDING = 1e-6

# An end that some solution comes this near to, as a share of the range, is not worth an LP.
_NEAR = 0.02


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
    session = backend()
    size = max(abs(program.cost).max(initial=0.0), 1e-9)
    session.load(program.with_rows(sp.csr_array(program.cost[None] / size), -np.inf, np.inf))
    root = session.solve(clock)
    if root.x is None and root.outcome != "unbounded" or root.bound >= cutoff:
        return Tightened(root.bound, low, high)
    limit = (cutoff - program.offset) / size
    session.set_row_bounds(np.array([program.rows]), np.array([-np.inf]), np.array([limit + _PADDING * abs(limit)]))
    _push(session, program.columns, columns, low, high, root.x, clock.within(seconds))
    return Tightened(root.bound, low, high, root.x)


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
            end = sign * (solution.objective - _PADDING * (1 + abs(solution.objective)))
            (high if side else low)[which] = np.clip(end, low[which], high[which])
            session.set_column_bounds(columns[[which]], low[[which]], high[[which]])
