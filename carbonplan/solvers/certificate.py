"""Bounds and infeasibility from row multipliers, valid however inexact those are (Neumaier and Shcherbina, 2004).

Any multipliers turn the rows into costs. What is left is a minimum over the columns' ranges, one column at a time.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array, ratio, sum_at, times
from carbonplan.formulation.program import Program
from carbonplan.rounding import HUGE, SMALL, rounding_error

# Where no row or cost limits a column, its error is charged up to this many times its own size and the mean size.
_FAR = 10.0

# Share of the terms of a sum that may be rounding.
_ROUNDING = 1e-13

# Share of a column's own terms under which what a ray leaves of them is a solver's error.
_CANCELLED = 1e-9


def usable(program: Program, duals: Array) -> Array:
    """`duals` without those whose sign asks for a limit that their row does not have."""
    return np.where(np.isfinite(np.where(duals > 0, program.row_lower, program.row_upper)), duals, 0.0)


def dual_bound(program: Program, duals: Array, x: Array) -> float:
    """A lower bound on `program` without its integers, from any `duals` and an approximate solution `x`."""
    duals = usable(program, np.where(np.isfinite(duals), duals, 0.0))
    reduced, limit = program.reduced_costs(duals), np.where(duals > 0, program.row_lower, program.row_upper)
    weights, limit = duals[duals != 0], limit[duals != 0]
    priced, size = program.offset + weights @ limit, abs(weights) @ abs(limit)

    def total(costs: Array, values: Array) -> float:
        return float(priced + costs @ values - rounding_error(size + abs(costs) @ abs(values)))

    end = np.where(reduced > 0, program.lower, program.upper)
    if not (program.curvature.any() or np.isinf(end[reduced != 0]).any()):
        return total(reduced[reduced != 0], end[reduced != 0])
    far, cost = _farthest(program, duals, x), program.value(x)

    def least(lower: Array, upper: Array) -> float:
        lower = np.where(np.isinf(lower), np.minimum(upper, 0) - far, lower)
        upper = np.where(np.isinf(upper), np.maximum(lower, 0) + far, upper)
        best, curved = np.where(reduced > 0, lower, upper), program.curvature > 0
        best[curved] = (-reduced[curved] / (2 * program.curvature[curved])).clip(lower[curved], upper[curved])
        return total(reduced + program.curvature * best, best)

    bound, margin = least(program.lower, program.upper), max(abs(cost), 1.0)
    if abs(reduced * far) @ np.isinf(end) > 1e-7 * margin:
        cutoff = cost + 1e-3 * margin
        bound = min(least(*program.implied_bounds(cutoff)), cutoff)
    return bound if np.isfinite(bound) else -np.inf


def _farthest(program: Program, duals: Array, x: Array) -> Array:
    """How far from zero each column is taken to go if nothing limits it.

    One whose priced entries are small, such as a capacity in an hour of faint sun, must go further to have an effect.
    """
    matrix, far = program.matrix, _FAR * (abs(x) + abs(x).sum() / max(len(x), 1) + 1.0)
    weight = abs(duals).repeat(np.diff(matrix.indptr))
    small, actual = (sum_at(matrix.indices, weight * entry, len(x)) for entry in (SMALL, abs(matrix.data)))
    return np.maximum(far, (far * ratio(small, actual)).clip(max=HUGE))


def proves_infeasible(program: Program, ray: Array | None) -> bool:
    """Whether `program` has no solution, by its ranges alone or by the rows added up with the weights `ray`."""
    if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
        return True
    empty = np.diff(program.matrix.indptr) == 0
    if ((program.row_lower > 1e-6) | (program.row_upper < -1e-6))[empty].any():
        return True
    if ray is None or not np.isfinite(ray).all() or not ray.any():
        return False
    if any(_separates(program, sign * ray) for sign in (1, -1)):
        return True
    lower, upper = program.implied_bounds()
    return any(_separates(replace(program, lower=lower, upper=upper), sign * ray) for sign in (1, -1))


def _separates(program: Program, ray: Array) -> bool:
    """Whether the weighted sum of the rows cannot be met. A column that nothing limits may go as far as `HUGE`."""
    ray = usable(program, ray)
    combined, size = program.matrix.T @ ray, abs(program.matrix).T @ abs(ray)
    end = np.where(combined > 0, program.upper, program.lower)
    combined[np.isinf(end) & (abs(combined) <= _CANCELLED * size)] = 0.0
    end = np.where(np.isinf(end), np.sign(end) * HUGE, end)
    needed, possible = times(ray, np.where(ray > 0, program.row_lower, program.row_upper)), times(combined, end)
    return bool(needed.sum() - possible.sum() > _ROUNDING * (abs(needed).sum() + abs(possible).sum()))
