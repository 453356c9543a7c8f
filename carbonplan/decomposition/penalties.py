"""The penalties of the elastic subproblems: for missing a row, and for moving a linking variable.

At any penalties the cuts stay below the true cost. Low ones flatten that cost, so that the master takes long steps, and
they rise only for the windows that go on paying them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.stabilisation import Stabilisation
from carbonplan.decomposition.subproblem import SubproblemResult
from carbonplan.formulation.program import Program

# The first penalties: on a miss, in median capital costs; and on a level or a share, and on a capacity, in what it is
# worth. One window alone must not find it cheaper to have its own.
_MISS, _LEVEL, _CAPACITY = 500.0, 4.0, 2.0
# The multiple of those at which they stop rising, as they would without end on an LP that has no solution.
_HIGHEST = 4.0**7


@dataclass(frozen=True)
class Penalties:
    """The `penalty` on a miss and the `prices` of moves. Each window has `factors` on the three kinds."""

    layout: Layout
    penalty: float
    prices: Array
    factors: Array  # for misses, for levels and shares, and for capacities

    @classmethod
    def even(cls, layout: Layout, penalty: float, levels: Array | float, capacities: Array | float) -> Penalties:
        """The same for all windows, with the price of `levels` for a MW over a step."""
        prices = np.where(layout.capacities, capacities, levels / layout.unit)
        return cls(layout, penalty, prices, np.ones((len(layout), 3)))

    @classmethod
    def first(cls, layout: Layout, stabilisation: Stabilisation) -> Penalties:
        prices = np.where(layout.capacities, _CAPACITY, _LEVEL) * stabilisation.worth
        return cls(layout, _MISS * stabilisation.dear, prices, np.ones((len(layout), 3)))

    def within(self, program: Program) -> Penalties:
        """With an infinite price on each linking variable that `program` fixes."""
        lower, upper = program.implied_bounds()
        return replace(self, prices=np.where(lower < upper, self.prices, np.inf))

    def raised(self, where: Array, factor: float) -> Penalties:
        """Itself, if none of the factors that are marked can rise."""
        where = where & (self.factors < _HIGHEST)
        return replace(self, factors=self.factors * np.where(where, factor, 1.0)) if where.any() else self

    def of(self, window: int) -> tuple[Array, float]:
        """The prices of a window's moves, and its penalty on a miss."""
        ties, factors = self.layout.ties[window], self.factors[window]
        return self.prices[ties.linking] * factors[1 + ties.capacities], self.penalty * factors[0]

    def owed(self, window: int, result: SubproblemResult) -> Array:
        """What a window pays of each kind, before its factors."""
        ties = self.layout.ties[window]
        moves = abs(result.moved) * np.nan_to_num(self.prices[ties.linking], posinf=0.0)
        return np.array([self.penalty * result.missed, moves @ ~ties.capacities, moves @ ties.capacities])
