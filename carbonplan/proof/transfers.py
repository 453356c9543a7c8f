"""The ranges of all flows at once, from power transfer distribution factors (PTDF) and a knapsack in place of OBBT.

The factors write a flow in what is injected. The injections must balance, and the reduced costs say how far each may
stray from plain OPF under a cut-off. All that only chooses multipliers on the rows. Each end is worked out from them as
in `solvers.certificate`, so it holds whatever the rows stand for.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from carbonplan.arrays import Array, times
from carbonplan.clock import Clock
from carbonplan.formulation.flows import Flows
from carbonplan.formulation.program import Program
from carbonplan.proof.compact import PADDING
from carbonplan.rounding import rounding_error, upper_end, without_huge
from carbonplan.solvers.certificate import usable

# A column in one equation is an injection, one in two a radial branch or a link, and one in more a branch in a cycle.
# Each kind is taken out of a flow's sum by this factor more firmly than the kind before.
_FIRMER = 1e4

# The multiplier on the cost is found by bisection. At first all the room under the cut-off is worth this share of a
# flow's range, and then that changes by these factors.
_WORTH, _FACTORS = 0.05, (5.0, 2.2, 1.5)

# Flows whose factors are held at one time.
_BATCH = 256


def flow_ranges(program: Program, flows: Flows, duals: Array, cutoff: float, clock: Clock) -> Array:
    """The least and the most of each flow among the solutions of an LP that cost at most `cutoff`."""
    duals = usable(program, duals)
    reduced, limits = program.reduced_costs(duals), np.where(duals > 0, program.row_lower, program.row_upper)
    cheapest = np.where(reduced > 0, program.lower, np.where(reduced < 0, program.upper, 0.0))
    spent = np.concatenate([[program.offset], times(duals, limits), reduced * cheapest])
    room = float(cutoff + PADDING * abs(cutoff) + rounding_error(abs(spent).sum()) - spent.sum())
    if not 0 < room < np.inf:
        return np.array(flows.over(program.lower, program.upper))

    reach = upper_end(room, 0.0, abs(reduced))
    lower, upper = without_huge(
        np.maximum(program.lower, cheapest - reach), np.minimum(program.upper, cheapest + reach)
    )
    ends, equations = np.array(flows.over(lower, upper)), program.keeping_rows(program.row_lower == program.row_upper)
    count = np.bincount(equations.matrix.indices, minlength=program.columns)
    used = (count > 0) | (np.bincount(flows.matrix.indices, minlength=program.columns) > 0)
    branches = np.flatnonzero(abs(flows.matrix) @ (count > 1))
    if len(branches) and np.isfinite(upper - lower)[used].all():
        matrix, readout, centre = equations.matrix[:, used], flows.matrix[:, used], (upper[used] + lower[used]) / 2
        grid = _Grid(matrix, equations.row_lower - matrix @ centre, (upper - lower)[used] / 2)
        most, middle = room - reduced[used] @ (centre - cheapest[used]), readout @ centre + flows.constant
        for which in np.split(branches, range(_BATCH, len(branches), _BATCH)):
            prices = _WORTH * (ends[1, which] - ends[0, which]) / room
            found = middle[which] + grid.extremes(readout[which], reduced[used], most, prices)
            ends[:, which] = (found + [[-1], [1]] * rounding_error(grid.half.sum())).clip(*ends[:, which])
            if clock.expired:
                break
    return np.asarray(ends + [[-PADDING], [PADDING]] * (1 + abs(ends)))


class _Grid:
    """The equations ``matrix @ x == limits``, on columns that are within `half` of zero."""

    def __init__(self, matrix: sp.csr_array, limits: Array, half: Array) -> None:
        self.matrix, self.limits, self.half = matrix, limits, half
        count = np.bincount(matrix.indices, minlength=len(half))
        self._weighted = matrix @ sp.diags_array(_FIRMER ** (count.clip(1, 3) - 2.0))
        normal = self._weighted @ matrix.T
        self._fit = splu(sp.csc_array(normal + sp.diags_array(1e-12 * (1 + normal.diagonal())))).solve
        summed = self._fit(matrix @ (count == 1))  # the rows' weights in the sum from which the branches cancel
        size, self._total = summed @ matrix, summed @ limits
        self._items = (abs(size) > 1e-2 * abs(size).max()) & (half > 0)
        self._size, self._rest = size[self._items], np.where(self._items, 0.0, half)
        self._weights, self._spill = abs(self._size) * half[self._items], abs(size) @ self._rest

    def extremes(self, flows: sp.csr_array, cost: Array, most: float, prices: Array) -> Array:
        """Limits on `flows` where ``cost @ x <= most``, from a first guess at the `prices` of that row."""
        multipliers = self._fit((self._weighted @ flows.T).toarray()).T
        factors, fixed = flows.toarray() - multipliers @ self.matrix, multipliers @ self.limits
        left_over, most = abs(factors) @ self._rest, most + abs(cost) @ self._rest
        rates, dear = factors[:, self._items] / self._size, cost[self._items] / self._size
        rates, prices, best = np.vstack([rates, -rates]), np.tile(prices, 2), np.full(2 * len(prices), -np.inf)
        for factor in (*_FACTORS, 1.0):
            least, spent = self._pack(rates + np.outer(prices, dear), dear)
            best, prices = np.maximum(best, least - prices * most), prices * np.where(spent > most, factor, 1 / factor)
        return np.asarray(fixed + [[1], [-1]] * (best.reshape(2, -1) - left_over))

    def _pack(self, rates: Array, dear: Array) -> tuple[Array, Array]:
        """The least cost of a full knapsack at each row of `rates`, and what that one costs at the rates `dear`."""
        if not len(dear):
            return np.zeros(len(rates)), np.zeros(len(rates))
        order, each = rates.argsort(axis=1), np.arange(len(rates))
        packed = self._weights[order].cumsum(axis=1)[:, :-1] < (self._total + self._weights.sum()) / 2
        last = order[each, packed.sum(axis=1)]
        price = rates[each, last]
        above = rates - price[:, None]
        taken = -np.sign(above) * self._weights
        least = price * self._total - abs(price) * self._spill - abs(above) @ self._weights
        return least, taken @ dear + dear[last] * (self._total - taken.sum(axis=1))
