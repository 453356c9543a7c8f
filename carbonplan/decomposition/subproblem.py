"""Benders' subproblem: a window's LP at fixed linking values. It stays on a worker, and keeps its basis.

It is elastic: it may *move* a level or a share for itself at a price, and *miss* a row at a higher one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, compact, sparse, sum_at
from carbonplan.clock import Clock
from carbonplan.decomposition.layout import Ties
from carbonplan.formulation.problem import TAKEN_MW
from carbonplan.formulation.program import Program, interval, widen
from carbonplan.formulation.windows import Window
from carbonplan.parallel import Packed
from carbonplan.solvers.backend import Backend, Outcome, Solution
from carbonplan.solvers.certificate import usable
from carbonplan.solvers.convex import solve_roughly
from carbonplan.solvers.cutting_planes import Cut
from carbonplan.solvers.presolve import Entries, Reduced, bounded_by

_TANGENTS = 17
# MW or MWh by which a window may miss a row, and still be taken to meet it.
_MET = 1e-7


@dataclass(frozen=True)
class Built:
    """A window's LP, whose first columns and rows are the window's own."""

    program: Program
    balances: Array  # its rows on carbon
    allowances: Array  # the row of each allowance, if it has them
    start: Array | None = None  # values of its columns that are near its optimum


Recipe = Callable[[Window], Built]


@dataclass(frozen=True)
class Request:
    """What a window is asked. It holds all that is needed, so that any worker can answer."""

    name: str  # of the LP that `recipe` builds
    recipe: Recipe
    linking: Array
    prices: Array  # of moving each linking variable by a unit; infinite if it may not move
    penalty: float  # for missing a row by a MW
    unit: float  # a typical cost
    reach: float  # MW that no column is expected to exceed
    backend: Backend
    clock: Clock
    for_prices: bool = False  # whether all duals are wanted, as they are without limits
    carbon_penalty: float = np.inf  # a lower one for the rows on carbon


@dataclass(frozen=True)
class SubproblemResult:
    """At any linking values, a window costs at least `bound` plus `slope` times their change."""

    outcome: Outcome
    x: Array = field(default_factory=lambda: np.zeros(0))
    value: float = np.inf
    bound: float = -np.inf
    slope: Array | None = None
    moved: Array = field(default_factory=lambda: np.zeros(0))  # each linking variable
    missed: float = 0.0  # its rows, in all
    excess_carbon: float = 0.0  # the part of that which is carbon
    duals: Array | None = None  # of its own rows
    used: Array = field(
        default_factory=lambda: np.zeros(0)
    )  # of each of its shares, which are its last linking variables
    lacking: float = 0.0  # its misses and moves in all, if it would rather build

    def times(self, weight: float) -> SubproblemResult:
        """The result of so many windows like this one."""
        slope = np.asarray(self.slope) * weight
        return replace(self, value=self.value * weight, bound=self.bound * weight, slope=slope)

    def cut(self, window: int, ties: Ties, linking: Array) -> Cut:
        """The cut, given all `linking` values at which the `window` was solved."""
        slope = np.asarray(self.slope)
        constant = self.bound - float(slope @ linking[ties.linking])
        return Cut(window, ties.linking[slope != 0], slope[slope != 0], constant, self.duals)


def failure(results: Iterable[SubproblemResult], clock: Clock) -> Solution | None:
    """What to report if any window has no answer."""
    for result in (result for result in results if result.outcome != "optimal"):
        return Solution("stopped" if clock.expired else "unbounded" if result.outcome == "unbounded" else "failed")
    return None


class Subproblem:
    """A window, and the LP that it was last asked about.

    With capacities that may move, their rows are no longer bounds, and the LP takes several times as long. So that
    form is only for restoration, in the windows that need it.
    """

    def __init__(self, window: Packed[Window], ties: Ties) -> None:
        self.window, self.ties = window, ties
        self._name, self._forms = "", dict[bool, _PresolvedLp]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Subproblem, (self.window, self.ties)

    def solve(self, request: Request) -> SubproblemResult:
        """The least cost, with what is paid for moves and misses."""
        if request.clock.expired:
            return SubproblemResult("stopped")
        lp = self._loaded(request, may_build=False)
        return lp.solve(request, *lp.at(request, tied=False))

    def restore(self, request: Request, tied: bool, may_build: bool = False) -> SubproblemResult:
        """The same with whole integers and complementarities that hold. If `tied`, ramps hold over the borders.

        Where carbon has a penalty of its own, neither its misses nor overdrawn shares of allowances are reported.
        """
        if request.clock.expired:
            return SubproblemResult("stopped")
        counted, is_lenient = np.ones(len(request.linking), bool), request.carbon_penalty < np.inf
        counted[len(counted) - len(self.ties.allowances) :] = not is_lenient
        result = self._dispatch(self._loaded(request, may_build), request, tied, counted)
        if is_lenient:
            result = replace(result, missed=max(result.missed - result.excess_carbon, 0.0), excess_carbon=0.0)
        if may_build or not self._would_build(request, result):
            return result
        return replace(result, lacking=result.missed + float(abs(result.moved).sum()))

    def distance(self, request: Request) -> SubproblemResult:
        """A feasibility cut: on the cost of moves and misses alone, which is zero wherever there is a dispatch."""
        if request.clock.expired:
            return SubproblemResult("stopped")
        lp = self._loaded(request, may_build=False)
        return lp.solve(request, *lp.at(request, tied=False, priced=False), priced=False)

    def _dispatch(self, lp: _PresolvedLp, request: Request, tied: bool, counted: Array) -> SubproblemResult:
        complements, (program, account) = lp.complements, lp.at(request, tied)
        if lp.integer.any():
            milp = replace(program, integer=lp.integer)
            x = solve_roughly(request.backend, milp, request.clock).x
            program = program if x is None else milp.holding_integers(x)
        for _ in range(complements.groups + 1):
            if (result := lp.solve(request, program, account)).outcome != "optimal":
                return result
            if (result := replace(result, moved=result.moved * counted)).moved.any():
                return result
            nearest, slack = complements.least(result.x)
            if (slack <= TAKEN_MW).all():
                return result
            program = lp.closing(program, request.linking, nearest[slack > TAKEN_MW])
        return SubproblemResult("failed")

    def _would_build(self, request: Request, result: SubproblemResult) -> bool:
        if result.slope is None:
            return False
        room = np.where(result.slope < 0, self.ties.ranges[1] - request.linking, request.linking - self.ties.ranges[0])
        return bool((self.ties.capacities & (abs(result.slope) > request.prices) & (room > _MET)).any())

    def _loaded(self, request: Request, may_build: bool) -> _PresolvedLp:
        if self._name != request.name:
            self._name, self._forms = request.name, {}
        if may_build not in self._forms:
            self._forms[may_build] = _PresolvedLp(request, self.window.unpacked(), self.ties, may_build)
        return self._forms[may_build]


@dataclass(frozen=True)
class _Account:
    """Which rows have become the columns' bounds, and by how much those cross."""

    floors: Entries
    ceilings: Entries
    crossing: Array


class _PresolvedLp:
    """An LP presolved once, in which the linking values change only limits. Most rows on capacities are then bounds."""

    def __init__(self, request: Request, window: Window, ties: Ties, may_build: bool) -> None:
        built, own, self.complements = request.recipe(window), window.outline.program, window.outline.complements
        program, linking = _with_linking(built, ties, request.reach)
        program, slacks, self._on_carbon = _with_slacks(program, linking, ties, built, own.rows)
        self._movable = np.flatnonzero(may_build | ~ties.capacities)
        program, moves = _with_moves(program, linking[self._movable], ties.ranges[:, self._movable])
        # A row on one column that has come this far is one whose price is wanted, such as a limit on a last level.
        spared = np.concatenate([linking, slacks, moves, own.matrix[own.bound_rows].indices])
        reduced = Reduced(program, spared=np.isin(np.arange(program.columns), spared))
        added = program.columns - built.program.columns
        program, linking = reduced.program, np.searchsorted(reduced.columns, linking)
        free = ~np.isin(np.arange(program.columns), linking)
        expansion, shift = reduced.expansion(built.program.columns)
        expansion = compact(expansion)
        self._on_columns, self._on_linking = expansion[: own.columns, free], expansion[: own.columns, linking]
        self._shift, budgets = shift[: own.columns], _budget_rows(built, ties)
        using = built.program.matrix[np.append(ties.rows, budgets)]
        self._using = using @ expansion[:, free], using @ expansion[:, linking]
        self._used = using @ shift - np.append(np.zeros(len(ties.rows)), built.program.row_upper[budgets])
        self._slacks, self._moves = (np.searchsorted(reduced.columns[free], each) for each in (slacks, moves))
        self._moved, self._linking_cost = program.matrix[:, linking], program.cost[linking]
        self._ramps = abs(self._moved) @ ties.loose > 0

        program = program.keeping_columns(free, np.zeros(program.columns))
        count, self.integer = np.diff(program.matrix.indptr), program.integer
        self._rows = (count > 0) & ~program.bound_rows
        self._single = Entries.alone_in(program.matrix, program.bound_rows)
        self._limits = program.row_lower, program.row_upper
        self._lp = replace(program, matrix=compact(program.matrix)).keeping_rows(self._rows).relaxed()
        self._origin, self._own_rows = reduced.rows, own.rows
        # Getting back the duals that presolve hid takes memory.
        all_duals = request.for_prices or not window.outline.nodes
        self._restore = partial(reduced.restore, np.zeros(len(free))) if all_duals else None
        dispatched = abs(program.matrix).sign() @ (reduced.columns[free] < built.program.columns)
        lazy = (reduced.rows < own.rows) & (program.row_lower < program.row_upper) & ((dispatched > 1) | self._ramps)
        self._watched, self._basis = np.flatnonzero(~lazy[self._rows]), None
        self._start = None if built.start is None else np.pad(built.start, (0, added))[reduced.columns[free]]

    def at(self, request: Request, tied: bool, priced: bool = True) -> tuple[Program, _Account]:
        """The LP at the request's linking values. Unless `priced`, only moves and misses cost anything."""
        linking, prices, cost = request.linking, np.tile(request.prices[self._movable], 2), self._lp.cost * priced
        cost[self._slacks], cost[self._moves] = request.penalty, np.nan_to_num(prices, posinf=0.0)
        cost[self._slacks[self._on_carbon]] = min(request.penalty, request.carbon_penalty)
        used, off = self._moved @ linking, self._ramps & (not tied)
        low, high = np.where(off, -np.inf, self._limits[0] - used), np.where(off, np.inf, self._limits[1] - used)
        held, single = self._lp.holding(np.isin(np.arange(len(cost)), self._moves[np.isinf(prices)]), 0.0), self._single
        lower, upper, floors, ceilings = bounded_by(held, single, low[single.row], high[single.row])
        program = replace(
            self._lp,
            cost=cost,
            offset=priced * (self._lp.offset + float(self._linking_cost @ linking)),
            lower=lower,
            upper=np.maximum(lower, upper),
            row_lower=low[self._rows],
            row_upper=high[self._rows],
        )
        return program, _Account(floors, ceilings, (lower - upper).clip(min=0))

    def closing(self, program: Program, linking: Array, slacks: Array) -> Program:
        """`program` with those `slacks` of the window's complementarities at zero."""
        complements = self.complements
        rows = complements.matrix[slacks] @ self._on_columns
        limit = -complements.constant[slacks] - complements.matrix[slacks] @ (self._on_linking @ linking + self._shift)
        alone = np.diff(rows.indptr) == 1
        entries = Entries.alone_in(rows, alone)
        lower, upper, *_ = bounded_by(program, entries, np.full(alone.sum(), -np.inf), limit[alone])
        return replace(program, lower=lower, upper=upper).with_rows(rows[~alone], -np.inf, limit[~alone])

    def solve(self, request: Request, program: Program, account: _Account, priced: bool = True) -> SubproblemResult:
        """Solve `program`, and charge the penalty for bounds that cross."""
        solution, duals = self._solve(request, program, request.unit if priced else 1.0)
        if (z := solution.x) is None:
            return SubproblemResult(solution.outcome)
        reduced, full = program.reduced_costs(duals), np.zeros(len(self._rows))
        full[self._rows] = duals[: self._lp.rows]
        charged = request.penalty * (account.crossing > 0)
        raised, lowered = reduced.clip(min=0) + charged, charged - reduced.clip(max=0)
        for entries, pressed in ((account.floors, raised), (account.ceilings, -lowered)):
            full[entries.row] += pressed[entries.column] / entries.coefficient
        crossed, slack = float(lowered @ account.crossing), z[self._slacks]
        up, down = np.split(z[self._moves], 2)
        moved = sum_at(self._movable, up - down, len(request.linking))
        return SubproblemResult(
            "optimal",
            self._on_columns @ z + self._on_linking @ request.linking + self._shift,
            solution.objective + crossed,
            solution.bound + crossed,
            self._linking_cost * priced - full @ self._moved,
            moved * (abs(moved) > _MET),
            float(slack[slack > _MET].sum() + account.crossing[account.crossing > _MET].sum()),
            float(slack[self._on_carbon].sum()),
            self._own_duals(full),
            self._using[0] @ z + self._using[1] @ request.linking + self._used,
        )

    def _own_duals(self, duals: Array) -> Array:
        """The duals of the window's own rows, from those of the presolved LP."""
        if self._restore is not None:
            return self._restore(duals)[1][: self._own_rows].astype(np.float32)
        own = self._origin < self._own_rows
        return sum_at(self._origin[own], duals[own], self._own_rows).astype(np.float32)

    def _solve(self, request: Request, program: Program, scale: float) -> tuple[Solution, Array]:
        """The solution and its duals. The window's own inequalities, such as ramps, join once they are broken."""
        session, duals = request.backend(), np.zeros(program.rows)
        basis = self._basis if program.rows == self._lp.rows else None
        rows = np.append(self._watched, np.arange(self._lp.rows, program.rows))
        while True:
            session.load(program.keeping_rows(rows), scale, basis)
            if self._start is not None:
                session.start_from(self._start)
            solution, self._start = session.solve(request.clock), None
            if solution.x is None:
                broken = np.full(program.rows, solution.outcome == "unbounded")
            else:
                activity = program.matrix @ solution.x
                broken = np.maximum(program.row_lower - activity, activity - program.row_upper) > _MET
            broken[rows] = False
            if not broken.any():
                break
            rows, basis = np.append(rows, np.flatnonzero(broken)), None
        if solution.x is not None:
            duals[rows] = session.duals()
            if program.rows == self._lp.rows:
                self._watched, self._basis = rows, session.basis()
        return solution, usable(program, duals)


def _budget_rows(built: Built, ties: Ties) -> Array:
    return built.allowances[ties.allowances] if len(built.allowances) else np.zeros(0, int)


def _with_linking(built: Built, ties: Ties, reach: float) -> tuple[Program, Array]:
    """The LP with a column for every linking variable, and those columns."""
    program, curved = built.program, built.program.curvature > 0
    low, high = (end[curved].clip(-reach, reach) for end in (program.lower, program.upper))
    program = program.with_tangents(np.linspace(low, high, _TANGENTS))
    floor, ceiling = program.row_lower.copy(), program.row_upper.copy()
    floor[ties.rows], ceiling[ties.rows] = ties.limits
    program = replace(program, row_lower=floor, row_upper=ceiling)
    shares = len(ties.rows) + len(ties.allowances)
    tied, shared = np.split(program.columns + np.arange(len(ties.tied) + shares), [len(ties.tied)])
    program = program.with_columns(np.zeros(len(tied) + shares), -np.inf, np.inf)
    rows = np.append(ties.rows, _budget_rows(built, ties))
    program = replace(program, matrix=program.matrix - sparse(program.matrix.shape, (rows, shared[: len(rows)], 1.0)))
    each = np.arange(len(tied))
    equal = sparse((len(tied), program.columns), (each, ties.tied, 1.0), (each, tied, -1.0))
    return program.with_rows(equal, 0.0, 0.0), np.concatenate([ties.held, tied, shared])


def _with_slacks(
    program: Program, linking: Array, ties: Ties, built: Built, own_rows: int
) -> tuple[Program, Array, Array]:
    """The LP with columns by which rows may be missed. Also gives those columns, and which of them are on carbon.

    A row needs none if it holds with everything off, or if it is on one column and so becomes a bound.
    """
    size, row = abs(program.matrix), np.arange(program.rows)
    own = ~np.isin(np.arange(program.columns), linking)
    count, (least, most) = size.sign() @ own, interval(program.matrix[:, linking], *ties.ranges)
    demands = (least < program.row_lower) | (most > program.row_upper)
    forced = own & ((program.lower > 0) | (program.upper < 0) | ((demands & (count == 1)) @ size > 0))
    on_carbon = np.isin(row, np.append(built.balances, built.allowances))
    soft = ((row < own_rows) & (count > 1) & (demands | (size @ forced > 0))) | (on_carbon & (size.sum(axis=1) > 0))
    unit = np.where(on_carbon, 1.0, size[:, own].max(axis=1).toarray())
    short, over = (np.flatnonzero(soft & np.isfinite(limit)) for limit in (program.row_lower, program.row_upper))
    rows, slacks = np.append(short, over), program.columns + np.arange(len(short) + len(over))
    wider = program.with_columns(np.zeros(len(slacks)), 0.0, np.inf)
    added = sparse(wider.matrix.shape, (rows, slacks, np.append(unit[short], -unit[over])))
    return replace(wider, matrix=widen(program.matrix, wider.columns) + added), slacks, on_carbon[rows]


def _with_moves(program: Program, linking: Array, ranges: Array) -> tuple[Program, Array]:
    """The LP with columns that raise, then lower, each linking variable within its range; and those columns."""
    each, entries = np.arange(2 * len(linking)), program.matrix[:, linking]
    moves = program.columns + each
    wider = program.with_columns(np.zeros(len(moves)), 0.0, np.inf)
    wider = replace(wider, matrix=sp.hstack([program.matrix, entries, -entries], format="csr"))
    sign, limit = np.repeat([1.0, -1.0], len(linking)), np.append(ranges[1], -ranges[0])
    within = sparse((len(moves), wider.columns), (each, moves, 1.0), (each, np.tile(linking, 2), sign))
    return wider.with_rows(within[np.isfinite(limit)], -np.inf, limit[np.isfinite(limit)]), moves
