"""Bound tightening: push each flow and intensity to its extremes among solutions that beat a cut-off."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.program import Program, interval
from carbonplan.solvers.backend import Backend, Session
from carbonplan.solvers.presolve import Reduced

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
    reduced, session = Reduced(program), backend()
    lean, (expansion, constant) = reduced.program, reduced.mapping()
    size = max(abs(lean.cost).max(initial=0.0), 1e-9)
    session.load(lean.with_rows(sp.csr_array(lean.cost[None] / size), -np.inf, np.inf))
    root, low, high = session.solve(clock), lean.lower.copy(), lean.upper.copy()
    if (root.x is not None or root.outcome == "unbounded") and root.bound < cutoff:
        limit, wanted = (cutoff - lean.offset) / size, np.unique(expansion[columns].indices)
        session.set_row_bounds(np.array([lean.rows]), np.array([-np.inf]), np.array([limit + _PADDING * abs(limit)]))
        low[wanted], high[wanted] = _push(session, wanted, low[wanted], high[wanted], root.x, clock.within(seconds))
    least, most = (end + constant[columns] for end in interval(expansion[columns], low, high))
    least, most = least - _PADDING * (1 + abs(least)) / 10, most + _PADDING * (1 + abs(most)) / 10
    least, most = np.clip([least, np.maximum(least, most)], program.lower[columns], program.upper[columns])
    return Tightened(root.bound, least, most, None if root.x is None else expansion @ root.x + constant)


def coarse(program: Program, physical: Array, balances: Array) -> Program:
    """`program` with its carbon `balances` added up into one row: all that is emitted must go somewhere.

    What flows between nodes cancels, so beyond its `physical` columns it keeps only those of the sources and the sinks.
    Flows reach nearly the same extremes in it, and far sooner.
    """
    total = sp.csr_array(program.matrix[balances].sum(axis=0)[None])
    total.data[abs(total.data) < 1e-9] = 0.0
    total.eliminate_zeros()
    needed, pattern = physical | (program.cost != 0), abs(program.matrix)
    needed[total.indices] = True
    beside = (pattern @ (needed & ~physical) > 0) & ~balances & (np.diff(pattern.indptr) <= 3)
    needed[pattern[beside].indices] = True  # the intensity and the power of each product
    kept = program.keeping_rows(~balances & (pattern @ ~needed == 0))
    kept = kept.with_rows(total, program.row_lower[balances].sum(), program.row_upper[balances].sum())
    unused = np.bincount(kept.matrix.indices, minlength=kept.columns) == 0
    rest = kept.nearest_zero()
    held = unused & ~needed
    return replace(kept, lower=np.where(held, rest, kept.lower), upper=np.where(held, rest, kept.upper))


def _push(
    session: Session, columns: Array, low: Array, high: Array, x: Array | None, clock: Clock
) -> tuple[Array, Array]:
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
            break
        side, which = np.unravel_index(np.where(waiting, distance, np.inf).argmin(), waiting.shape)
        waiting[side, which] = False
        cost, sign = np.zeros(session.program.columns), 1.0 - 2 * side
        cost[columns[which]] = sign
        session.set_cost(cost)
        solution = session.solve(clock)
        x = solution.x
        if solution.outcome == "optimal":
            end = sign * (solution.bound - _PADDING * (1 + abs(solution.objective)))
            (high if side else low)[which] = np.clip(end, low[which], high[which])
            session.set_column_bounds(columns[[which]], low[[which]], high[[which]])
    return low, high
