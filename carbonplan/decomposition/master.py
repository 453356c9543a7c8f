"""Benders' master problem: the linking variables, and a model of each subproblem's cost by optimality cuts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.subproblem import SubproblemResult
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Backend, Solution
from carbonplan.solvers.certificate import dual_bound
from carbonplan.solvers.convex import solve_convex
from carbonplan.solvers.cutting_planes import GAP, MONEY, Cut, ProximalMaster, stacked

# Rounds after which a cut that has had no weight is set aside.
_IDLE_ROUNDS = 6
_BOUND_ITERATIONS = 200
# Taking a capacity away to meet a row counts for this many times as much as adding it.
_REMOVAL_WEIGHT = 10.0
_MILP_SECONDS, _SIMPLEX_SECONDS = 30.0, 3.0


class Master(ProximalMaster):
    """Has a term for each window. It may begin with the `cuts` of another LP."""

    def __init__(self, layout: Layout, program: Program, backend: Backend, cuts: Sequence[Cut] = ()) -> None:
        super().__init__(program, len(layout), backend, layout.loose)
        self.layout, self.cuts = layout, [replace(cut) for cut in cuts]
        self.windows = range(len(layout))  # those that are solved
        self._idle: list[Cut] = []  # too far off for a step, but not for a bound
        self._duals = np.full(program.rows, np.nan)  # in the last step

    def add(self, linking: Array, results: Mapping[int, SubproblemResult]) -> None:
        """Add the cuts of the windows' `results` at `linking`, and lower any of another LP that overstate them."""
        for cut in self.cuts:
            if cut.term in results:
                cut.constant -= max(cut.value(linking) - results[cut.term].value, 0.0)
        known = self.costs(linking)
        for window, result in results.items():
            if result.bound > known[window] + 1e-7 * abs(result.bound):
                self.cuts.append(result.cut(window, self.layout.ties[window], linking))

    def step(self, centre: Array, within: Program, hessian: sp.csr_array, cost: float) -> Solution:
        found = super().step(centre, within, hessian, cost)
        self._duals = np.asarray(found.duals)
        for cut in self.cuts:
            cut.idle = 0 if cut.weight > 1e-4 else cut.idle + 1
        self._idle += [cut for cut in self.cuts if cut.idle > _IDLE_ROUNDS]
        self.cuts = [cut for cut in self.cuts if cut.idle <= _IDLE_ROUNDS]
        return found

    def lowest(self, centre: Array, unit: Array, cost: float) -> Solution:
        """The minimum of the model without a proximal term, with a bound that is worked out from the duals."""
        if self.value(centre) == -np.inf:
            return Solution("failed")
        self._add_floors()
        program, money = self.program, MONEY * max(abs(cost), 1e-9)
        linking = np.where(program.lower == program.upper, program.lower, centre)
        model, free = self._scaled(linking, program, unit, money)
        value, found = self.value(linking), self._solve(model, None, _BOUND_ITERATIONS)
        if found.outcome == "optimal" and found.x is not None and found.duals is not None:
            found = replace(found, bound=dual_bound(model, found.duals, found.x))
        else:  # shares that nobody needs leave no interior point to converge to
            found = solve_convex(self.backend(), model.relaxed(), Clock().within(_SIMPLEX_SECONDS), GAP)
        if found.x is None:
            return Solution("failed")
        linking[free] += unit[free] * found.x[: free.sum()]
        self._recall(linking)
        return Solution("optimal", linking.clip(program.lower, program.upper), bound=value + money * found.bound)

    def solve_milp(self, centre: Array, unit: Array, cost: float, clock: Clock) -> Solution:
        """The minimum of the model with whole integers. They lie far from the steps, so the idle cuts count again."""
        self.cuts, self._idle = self.cuts + [replace(cut, idle=0, weight=0.0) for cut in self._idle], []
        money, integer = MONEY * max(abs(cost), 1e-9), self.program.integer
        centre, unit = np.where(integer, 0.0, centre), np.where(integer, 1.0, unit)
        model, free = self._scaled(centre, self.program, unit, money)
        model = replace(model, integer=np.pad(integer[free], (0, self.terms)), offset=self.value(centre) / money)
        found = solve_convex(self.backend(), model, clock.within(_MILP_SECONDS), 1e-4)
        if found.x is None:
            return replace(found, bound=found.bound * money)
        centre[free] += unit[free] * found.x[: free.sum()]
        return Solution(found.outcome, centre, found.objective * money, found.bound * money)

    def duals(self) -> Array:
        """The duals of the problem's rows in the last step: the master's, and the windows' weighted as their cuts."""
        layout, duals = self.layout, np.zeros(self.layout.problem.program.rows)
        for cut in self.cuts:
            if cut.duals is not None:
                duals[layout.places[cut.term].rows] += cut.weight * cut.duals
        duals[layout.shared_rows] = 0.0  # each window's share has the row's whole price
        duals[layout.rows] += self._duals[: len(layout.rows)]
        return duals

    def allowance_prices(self) -> Array:
        """What a tonne more of each allowance would save in the last step; NaN for one that a single window has."""
        layout, prices = self.layout, np.full(len(self.layout.problem.allowances.limit), np.nan)
        prices[layout.spanning] = -self._duals[len(layout.rows) :][: len(layout.spanning)].clip(max=0) + 0.0
        return prices

    def aggregated(self) -> list[Cut]:
        """Each window's cuts as one on all its linking variables, weighted as in the last solution."""
        sums = [Cut(at, ties.linking, np.zeros(len(ties.linking)), 0.0) for at, ties in enumerate(self.layout.ties)]
        for cut in self.cuts:
            own = sums[cut.term]
            own.slope[np.isin(own.at, cut.at)] += cut.weight * cut.slope
            own.constant += cut.weight * cut.constant
        return sums

    def _add_floors(self) -> None:
        """Give each window a constant cut, without which early cuts may fall without end."""
        known = {cut.term for cut in self.cuts if not len(cut.at)}
        for window, floor in enumerate(self.layout.floors):
            if window not in known and np.isfinite(floor):
                self.cuts.append(Cut(window, np.zeros(0, int), np.zeros(0), float(floor)))

    def _recall(self, linking: Array) -> None:
        """Restore each window's highest idle cut at `linking`, if it is above the active ones."""
        known, best = self.costs(linking), {}
        for cut in self._idle:
            if (value := cut.value(linking)) > known[cut.term]:
                known[cut.term], best[cut.term] = value, cut
        self._idle = [cut for cut in self._idle if best.get(cut.term) is not cut]
        self.cuts += [replace(cut, idle=0, weight=0.0) for cut in best.values()]


def nearest(
    program: Program, linking: Array, worth: Array, backend: Backend, clock: Clock, cuts: Sequence[Cut] = ()
) -> Solution:
    """The projection of `linking` onto `program` and the feasibility `cuts`, in the 1-norm weighted by `worth`."""
    slopes, constant = stacked(cuts, program.columns)
    linking, each = linking.clip(program.lower, program.upper), sp.eye_array(program.columns, format="csr")
    moves = sp.hstack([each, -each], format="csr")
    room = np.append(program.upper - linking, linking - program.lower)
    model = program.with_rows(slopes, -np.inf, -constant).in_terms_of(moves, linking, np.zeros(len(room)), room)
    cost = np.append(worth, worth * np.where(program.cost > 0, _REMOVAL_WEIGHT, 1))
    if (found := backend().loaded(replace(model, cost=cost, offset=0.0)).solve(clock)).x is None:
        return found
    return replace(found, x=(linking + moves @ found.x).clip(program.lower, program.upper))
