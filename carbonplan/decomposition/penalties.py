"""The penalties of the elastic subproblems: for missing a row, and for moving a linking variable.

At any penalties the cuts stay below the true cost. Low ones flatten that cost, so that the master takes long steps, and
they rise where they go on being paid.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from carbonplan.arrays import Array, ratio
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.stabilisation import Stabilisation
from carbonplan.decomposition.subproblem import SubproblemResult
from carbonplan.formulation.program import Program

# The first penalties: on a miss, in running costs; and on a level or a share, in what it is worth.
_MISS, _LEVEL = 60.0, 4.0
# The multiples of those at which they stop rising, as they would without end on an LP that has no solution.
_HIGHEST = 4.0**14, 4.0**7
# The least multiple for misses in an LP that starts near its optimum.
_STRICT = 16.0


@dataclass(frozen=True)
class Penalties:
    """The `penalty` on a miss and the `prices` of moves. Each window has `factors` on the two kinds."""

    layout: Layout
    penalty: float
    prices: Array
    factors: Array  # for misses, and for moves
    on_carbon: float = np.inf  # a lower penalty for the rows on carbon
    highest: tuple[float, float] = _HIGHEST  # the factors at which they stop rising

    @classmethod
    def even(cls, layout: Layout, penalty: float, levels: Array | float, capacities: Array | float) -> Penalties:
        """The same for all windows, with the price of `levels` for a MW over a step."""
        prices = np.where(layout.capacities, capacities, levels / layout.unit)
        return cls(layout, penalty, prices, np.ones((len(layout), 2)))

    @classmethod
    def first(cls, layout: Layout, stabilisation: Stabilisation) -> Penalties:
        return cls(layout, _MISS * stabilisation.running, _LEVEL * stabilisation.worth, np.ones((len(layout), 2)))

    def within(self, program: Program) -> Penalties:
        """With an infinite price on each linking variable that `program` fixes."""
        lower, upper = program.implied_bounds()
        return replace(self, prices=np.where(lower < upper, self.prices, np.inf))

    def raised(self, where: Array, factor: float) -> Penalties:
        """Itself, if none of the factors that are marked can rise."""
        where = where & (self.factors < self.highest)
        return replace(self, factors=self.factors * np.where(where, factor, 1.0)) if where.any() else self

    def up_to(self, per_tonne: float) -> Penalties:
        """With factors that stop rising where a miss, or an overdrawn share of an allowance, costs so much."""
        on_shares = self.prices[self.layout.of_allowances].max(initial=0.0)
        highest = ratio(np.full(2, per_tonne), np.array([self.penalty, on_shares]), np.inf)
        misses, moves = highest.clip([_STRICT, 1.0], _HIGHEST)
        return replace(self, factors=np.minimum(self.factors, [misses, moves]), highest=(misses, moves))

    def strict(self) -> Penalties:
        """With dear misses. At low penalties the master would leave a good start, and take many rounds to return."""
        return replace(self, factors=np.maximum(self.factors, [_STRICT, 1.0]))

    def eased(self) -> Penalties:
        """With moves that are not very dear. Beside their steep cuts, a master without any would take null steps."""
        return replace(self, factors=np.minimum(self.factors, [np.inf, _STRICT]))

    def of(self, window: int) -> tuple[Array, float]:
        """The prices of a window's moves, and its penalty on a miss."""
        ties, factors = self.layout.ties[window], self.factors[window]
        return self.prices[ties.linking] * factors[1], self.penalty * factors[0]

    def owed(self, window: int, result: SubproblemResult) -> Array:
        """What a window pays of each kind, before its factors."""
        prices = np.nan_to_num(self.prices[self.layout.ties[window].linking], posinf=0.0)
        return np.array([self.penalty * result.missed, abs(result.moved) @ prices])
