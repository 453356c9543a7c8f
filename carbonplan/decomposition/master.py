"""The master: what the windows' cuts say about the links."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, sparse, sum_at
from carbonplan.clock import Clock
from carbonplan.decomposition.layout import Layout
from carbonplan.decomposition.subproblem import SubproblemResult
from carbonplan.formulation.program import Program
from carbonplan.solvers import barrier
from carbonplan.solvers.backend import Backend, Solution
from carbonplan.solvers.certificate import dual_bound
from carbonplan.solvers.convex import solve_convex

# Rounds after which a cut that no step has leant on is set aside.
_IDLE_ROUNDS = 6
# The share of the cost that is the unit of money, and the accuracy of the interior point method.
_MONEY, _GAP = 1e-5, 1e-5
# Its iterations for a step, of which any iterate is of use, and for a bound.
_STEP_ITERATIONS, _BOUND_ITERATIONS = 50, 200
# Taking a capacity away to meet a row counts for this many times as much as adding it.
_REMOVAL_WEIGHT = 10.0
_MILP_SECONDS, _SIMPLEX_SECONDS = 30.0, 3.0


@dataclass
class BendersCut:
    """A window's cut, as a function of all links: ``constant + slope @ links[at]``."""

    window: int
    at: Array
    slope: Array
    constant: float
    duals: Array | None
    idle: int = 0
    weight: float = 0.0  # in the last solution

    @classmethod
    def of(cls, layout: Layout, window: int, linking: Array, result: SubproblemResult) -> BendersCut:
        at = layout.ties[window].linking
        assert result.slope is not None
        used = result.slope != 0
        return cls(window, at[used], result.slope[used], result.bound - float(result.slope @ linking[at]), result.duals)

    def value(self, linking: Array) -> float:
        return self.constant + float(self.slope @ linking[self.at])


class Master:
    """The `program` on the links, with each window's cost as the highest of its cuts. That never overstates it."""

    def __init__(self, layout: Layout, program: Program, windows: Array) -> None:
        self.layout, self.program, self.windows = layout, program, windows
        self._cuts: list[BendersCut] = []
        self._idle: list[BendersCut] = []  # too far off for a step, but not for a bound
        self._duals = np.full(program.rows, np.nan)  # in the last step

    def add(self, linking: Array, results: Mapping[int, SubproblemResult]) -> None:
        for cut in self._cuts:  # those of another LP may overstate this one
            if cut.window in results:
                cut.constant -= max(cut.value(linking) - results[cut.window].value, 0.0)
        known = dict(zip(self.windows.tolist(), self.costs(linking), strict=True))
        for window, result in results.items():
            if result.bound > known[window] + 1e-7 * abs(result.bound):
                self._cuts.append(BendersCut.of(self.layout, window, linking, result))

    def copy_for(self, program: Program) -> Master:
        """A master for a similar LP, which begins with these cuts. They need not hold for it, so it proves nothing."""
        copy_for = Master(self.layout, program, self.windows)
        copy_for._cuts = [replace(cut) for cut in self._cuts]
        return copy_for

    def value(self, linking: Array) -> float:
        return self.program.value(linking) + float(self.costs(linking).sum())

    def step(self, centre: Array, within: Program, hessian: sp.csr_array, cost: float) -> Array:
        """The links that are best when a step from `centre`, which has about that `cost`, is held back by `hessian`."""
        money = _MONEY * max(abs(cost), 1e-9)
        unit = np.sqrt(money / hessian.diagonal())
        model, free = self._about(centre, within, unit, money)
        scaled = (sp.diags_array(unit) @ hessian @ sp.diags_array(unit) / money).tocsr()[free][:, free]
        curvature = sp.block_diag([scaled, sp.csr_array((len(self.windows),) * 2)]) + sp.diags_array(
            2 * model.curvature
        )
        _, z, duals = self._solve(model, curvature, _STEP_ITERATIONS)
        kept = abs(within.matrix) @ free > 0
        self._duals = np.zeros(within.rows)
        self._duals[kept] = money * duals[: kept.sum()]
        self._retire()
        linking = centre.copy()
        linking[free] += unit[free] * z[: free.sum()]
        return linking.clip(within.lower, within.upper)

    def lowest(self, centre: Array, unit: Array, cost: float, backend: Backend) -> Solution:
        """The least that the cuts allow anywhere, with a bound that is worked out from the duals."""
        money = _MONEY * max(abs(cost), 1e-9)
        if self.value(centre) == -np.inf:
            return Solution("failed")
        self._add_floors()
        linking = np.where(self.program.lower == self.program.upper, self.program.lower, centre)
        (model, free), value = self._about(linking, self.program, unit, money), self.value(linking)
        solved, z, duals = self._solve(model, None, _BOUND_ITERATIONS)
        if solved:
            found = Solution("optimal", z, bound=dual_bound(model, duals, z))
        else:  # shares that nobody needs leave no interior point to converge to
            found = solve_convex(backend(), model.relaxed(), Clock().within(_SIMPLEX_SECONDS), _GAP)
        if found.x is None:
            return Solution("failed")
        linking[free] += unit[free] * found.x[: free.sum()]
        self._recall(linking)
        return Solution(
            "optimal", linking.clip(self.program.lower, self.program.upper), bound=value + money * found.bound
        )

    def solve_milp(self, centre: Array, unit: Array, cost: float, backend: Backend, clock: Clock) -> Solution:
        """The cheapest links under the cuts in which the integers are whole."""
        money, integer = _MONEY * max(abs(cost), 1e-9), self.program.integer
        centre, unit = np.where(integer, 0.0, centre), np.where(integer, 1.0, unit)
        model, free = self._about(centre, self.program, unit, money)
        model = replace(model, integer=np.pad(integer[free], (0, len(self.windows))), offset=self.value(centre) / money)
        found = solve_convex(backend(), model, clock.within(_MILP_SECONDS), 1e-4)
        if found.x is None:
            return replace(found, bound=found.bound * money)
        centre[free] += unit[free] * found.x[: free.sum()]
        return Solution(found.outcome, centre, found.objective * money, found.bound * money)

    def duals(self) -> Array:
        """The duals of the problem's rows in the last step: the master's, and the windows' mixed as their cuts."""
        layout, duals = self.layout, np.zeros(self.layout.problem.program.rows)
        for cut in self._cuts:
            if cut.duals is not None:
                duals[layout.places[cut.window].rows] += cut.weight * cut.duals
        duals[layout.shared_rows] = 0.0  # each window's share has the row's whole price
        duals[layout.rows] += self._duals[: len(layout.rows)]
        return duals

    def mixed(self) -> list[BendersCut]:
        """Each window's cuts as one on all its links, mixed as they were in the last solution."""
        mixed = [
            BendersCut(at, ties.linking, np.zeros(len(ties.linking)), 0.0, None)
            for at, ties in enumerate(self.layout.ties)
        ]
        for cut in self._cuts:
            own = mixed[cut.window]
            own.slope[np.isin(own.at, cut.at)] += cut.weight * cut.slope
            own.constant += cut.weight * cut.constant
        return mixed

    def take(self, cut: BendersCut) -> None:
        """Add a cut that holds for the problem itself. Only `lowest` may follow, as it may overstate any LP."""
        self._cuts.append(cut)

    def _add_floors(self) -> None:
        """Without them, early cuts may fall without end."""
        known = {cut.window for cut in self._cuts if not len(cut.at)}
        for window in self.windows.tolist():
            if window not in known and np.isfinite(floor := self.layout.floors[window]):
                self._cuts.append(BendersCut(window, np.zeros(0, int), np.zeros(0), float(floor), None))

    def _recall(self, linking: Array) -> None:
        """Restore each window's highest idle cut at `linking`, if it is above the active ones."""
        known, best = dict(zip(self.windows.tolist(), self.costs(linking), strict=True)), {}
        for cut in self._idle:
            if (value := cut.value(linking)) > known[cut.window]:
                known[cut.window], best[cut.window] = value, cut
        self._idle = [cut for cut in self._idle if best.get(cut.window) is not cut]
        self._cuts += [replace(cut, idle=0, weight=0.0) for cut in best.values()]

    def _retire(self) -> None:
        for cut in self._cuts:
            cut.idle = 0 if cut.weight > 1e-4 else cut.idle + 1
        self._idle += [cut for cut in self._cuts if cut.idle > _IDLE_ROUNDS]
        self._cuts = [cut for cut in self._cuts if cut.idle <= _IDLE_ROUNDS]

    def costs(self, linking: Array) -> Array:
        """What the cuts say of each window."""
        costs = np.full(len(self.windows), -np.inf)
        np.maximum.at(costs, self._windows, [cut.value(linking) for cut in self._cuts])
        return costs

    @property
    def _windows(self) -> Array:
        """The place of each plane's window among `windows`."""
        return np.searchsorted(self.windows, [cut.window for cut in self._cuts])

    def _about(self, centre: Array, program: Program, unit: Array, money: float) -> tuple[Program, Array]:
        """The model in steps of `unit` from `centre`, then each window's change in cost. Also the links that it has."""
        free = ~self.layout.loose & (program.lower < program.upper)
        to_linking, windows = sp.diags_array(unit, format="csr")[:, free], len(self.windows)
        lower, upper = (((end - centre) / unit)[free] for end in (program.lower, program.upper))
        slopes = replace(program, cost=program.cost + 2 * program.curvature * centre)
        model = slopes.in_terms_of(to_linking, centre, lower, upper)
        model = replace(
            model, cost=model.cost / money, curvature=(program.curvature * unit**2)[free] / money, offset=0.0
        )
        model = model.keeping_rows(abs(program.matrix) @ free > 0).with_columns(np.ones(windows), -np.inf, np.inf)
        gradients, constant = _stacked(self._cuts, program.columns)
        own = sparse((len(constant), windows), (np.arange(len(constant)), self._windows, 1.0))
        below = (constant + gradients @ centre - self.costs(centre)[self._windows]) / money
        return model.with_rows(sp.hstack([-gradients @ to_linking / money, own]), below, np.inf), free

    def _solve(self, model: Program, hessian: sp.sparray | None, iterations: int) -> tuple[bool, Array, Array]:
        status, z, duals = barrier.solve_scaled(model.matrix, vars(model), _GAP, hessian, iterations)
        z, duals = np.nan_to_num(z), np.nan_to_num(duals)
        weights = duals[len(duals) - len(self._cuts) :]
        weights[:] = weights.clip(min=1e-15)
        weights /= sum_at(self._windows, weights, len(self.windows))[self._windows]
        for cut, weight in zip(self._cuts, weights, strict=True):
            cut.weight = weight
        return status == "solved", z, duals


def nearest(
    program: Program, linking: Array, worth: Array, backend: Backend, clock: Clock, cuts: Sequence[BendersCut] = ()
) -> Solution:
    """The links nearest to `linking`, by what they are `worth`, that meet `program` and leave no plane above zero."""
    gradients, constant = _stacked(cuts, program.columns)
    linking, each = linking.clip(program.lower, program.upper), sp.eye_array(program.columns, format="csr")
    moves = sp.hstack([each, -each], format="csr")
    room = np.append(program.upper - linking, linking - program.lower)
    model = program.with_rows(gradients, -np.inf, -constant).in_terms_of(moves, linking, np.zeros(len(room)), room)
    session = backend()
    session.load(
        replace(model, cost=np.append(worth, worth * np.where(program.cost > 0, _REMOVAL_WEIGHT, 1)), offset=0.0)
    )
    found = session.solve(clock)
    return (
        found if found.x is None else replace(found, x=(linking + moves @ found.x).clip(program.lower, program.upper))
    )


def _stacked(cuts: Sequence[BendersCut], linking: int) -> tuple[sp.csr_array, Array]:
    starts = np.cumsum([0, *(len(cut.at) for cut in cuts)])
    slopes, at = (
        np.concatenate([[], *(cut.slope for cut in cuts)]),
        np.concatenate([[], *(cut.at for cut in cuts)]),
    )
    matrix = sp.csr_array((slopes, at.astype(int), starts), (len(cuts), linking))
    return matrix, np.array([cut.constant for cut in cuts])
