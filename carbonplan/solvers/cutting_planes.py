"""The proximal master of a cutting-plane method (Kiwiel, 1990), for Benders' method and for the bundle method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, sparse, sum_at
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Backend, Solution

# The share of the cost that is the unit of money, and the accuracy of the interior point method.
MONEY, GAP = 1e-5, 1e-5
# Its iterations for a step, of which any iterate is of use.
_STEP_ITERATIONS = 50
# Share of the last predicted gain, spread over the terms, under which one slope's effect is left out of a step.
_NEGLIGIBLE = 0.02


@dataclass
class Cut:
    """One `term` of the objective is at least ``constant + slope @ x[at]``."""

    term: int
    at: Array
    slope: Array
    constant: float
    duals: Array | None = None  # of the LP that it came from
    weight: float = 0.0  # its share of its term in the last solution
    idle: int = 0  # steps since it had any

    def value(self, x: Array) -> float:
        return self.constant + float(self.slope @ x[self.at])


class ProximalMaster:
    """Minimises a `program` plus so many convex `terms`, each the highest of its `cuts`. `fixed` columns stay put."""

    def __init__(self, program: Program, terms: int, backend: Backend, fixed: Array | None = None) -> None:
        self.program, self.terms, self.backend = program, terms, backend
        self.cuts: list[Cut] = []
        self._fixed = np.zeros(program.columns, bool) if fixed is None else fixed
        self._gain = 0.0  # that the last step predicted

    def value(self, x: Array) -> float:
        """The model's objective at `x`."""
        return self.program.value(x) + float(self.costs(x).sum())

    def costs(self, x: Array) -> Array:
        """The model of each term at `x`."""
        costs = np.full(self.terms, -np.inf)
        np.maximum.at(costs, self._terms, [cut.value(x) for cut in self.cuts])
        return costs

    def step(self, centre: Array, within: Program, hessian: sp.csr_array, cost: float) -> Solution:
        """The minimum of the model plus ``(x - centre) @ hessian @ (x - centre) / 2``, and the duals of the rows.

        Its objective is the model's alone. `within` is the program with the bounds of this step, and `cost` the size of
        the objective.
        """
        money = MONEY * max(abs(cost), 1e-9)
        unit = np.sqrt(money / hessian.diagonal())
        model, free = self._scaled(centre, within, unit, money)
        model = self._sparser(model, _NEGLIGIBLE * max(self._gain / money, 1.0) / self.terms)
        proximal = (sp.diags_array(unit) @ hessian @ sp.diags_array(unit) / money).tocsr()[free][:, free]
        found = self._solve(model, sp.block_diag([proximal, sp.csr_array((self.terms,) * 2)]), _STEP_ITERATIONS)
        assert found.x is not None
        assert found.duals is not None
        x, duals, kept = centre.copy(), np.zeros(within.rows), abs(within.matrix) @ free > 0
        x[free] += unit[free] * found.x[: free.sum()]
        duals[kept] = money * found.duals[: kept.sum()]
        x = x.clip(within.lower, within.upper)
        value = self.value(x)
        self._gain = max(self.value(centre) - value, 0.0)
        return Solution(found.outcome, x, value, duals=duals)

    @property
    def _terms(self) -> Array:
        return np.array([cut.term for cut in self.cuts], int)

    def _scaled(self, centre: Array, program: Program, unit: Array, money: float) -> tuple[Program, Array]:
        """The model in steps of `unit` from `centre`, then each term's change. Also which columns it has."""
        free = ~self._fixed & (program.lower < program.upper)
        expansion = sp.diags_array(unit, format="csr")[:, free]
        lower, upper = (((end - centre) / unit)[free] for end in (program.lower, program.upper))
        tangent = replace(program, cost=program.cost + 2 * program.curvature * centre)
        model = tangent.in_terms_of(expansion, centre, lower, upper).keeping_rows(abs(program.matrix) @ free > 0)
        curvature = (program.curvature * unit**2)[free] / money
        model = replace(model, cost=model.cost / money, curvature=curvature, offset=0.0)
        model = model.with_columns(np.ones(self.terms), -np.inf, np.inf)
        slopes, constant = stacked(self.cuts, program.columns)
        own = sparse((len(constant), self.terms), (np.arange(len(constant)), self._terms, 1.0))
        below = (constant + slopes @ centre - self.costs(centre)[self._terms]) / money
        return model.with_rows(sp.hstack([-slopes @ expansion / money, own]), below, np.inf), free

    def _sparser(self, model: Program, negligible: float) -> Program:
        """A scaled `model` with each term's highest cut in its cost, and so only differences of slopes in its rows.

        Those are left out that come to a `negligible` amount within the bounds. They would fill the factorisation.
        """
        first, terms = model.rows - len(self.cuts), self._terms
        slopes, order = model.matrix[first:, : -self.terms], np.lexsort((model.row_lower[first:], terms))
        highest = slopes[order[np.searchsorted(terms[order], np.arange(self.terms), side="right") - 1]]
        slopes, reach = slopes - highest[terms], np.maximum(-model.lower, model.upper)
        slopes.data[abs(slopes.data) <= negligible / reach[slopes.indices]] = 0.0
        slopes.eliminate_zeros()
        matrix = sp.vstack([model.matrix[:first], sp.hstack([slopes, model.matrix[first:, -self.terms :]])], "csr")
        return replace(model, matrix=matrix, cost=model.cost - np.pad(highest.sum(axis=0), (0, self.terms)))

    def _solve(self, model: Program, hessian: sp.sparray | None, iterations: int) -> Solution:
        """The solution of a scaled model. The duals of each term's cuts become their weights, and add up to 1."""
        found = self.backend().solve_quadratic(model, hessian, GAP, iterations)
        assert found.duals is not None
        weights = found.duals[model.rows - len(self.cuts) :]
        weights[:] = weights.clip(min=1e-15)
        weights /= sum_at(self._terms, weights, self.terms)[self._terms]
        for cut, weight in zip(self.cuts, weights, strict=True):
            cut.weight = weight
        return found


def stacked(cuts: Sequence[Cut], columns: int) -> tuple[sp.csr_array, Array]:
    """The slopes of the `cuts` as a matrix, and their constants."""
    starts = np.cumsum([0, *(len(cut.at) for cut in cuts)])
    slopes = np.concatenate([[], *(cut.slope for cut in cuts)])
    at = np.concatenate([[], *(cut.at for cut in cuts)]).astype(int)
    return sp.csr_array((slopes, at, starts), (len(cuts), columns)), np.array([cut.constant for cut in cuts])
