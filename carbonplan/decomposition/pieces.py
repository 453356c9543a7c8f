"""One window's LP with its links held. It lives on a worker, and starts each solve from its last basis."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, sparse
from carbonplan.clock import Clock
from carbonplan.decomposition.layout import Ties
from carbonplan.formulation.problem import TAKEN_MW
from carbonplan.formulation.program import Program, widen
from carbonplan.formulation.windows import Window
from carbonplan.solvers.backend import Backend, Outcome, Solution
from carbonplan.solvers.certificate import usable
from carbonplan.solvers.convex import solve_whole
from carbonplan.solvers.presolve import Entries, Reduced, bounded_by

_TANGENTS = 17
# MW or MWh in all by which a window may miss its rows, and still be taken to meet them.
_MET = 1e-7
# Share of the demand up to which a miss is put down to rounding. Exact tracing has the last word on it.
_ROUNDING = 5e-9
# t/MWh of the demand that a window may have too much, as the plan that its intensities came from had.
_TRACE = 1e-7

# Typical costs that a miss costs when it must not happen.
_DEAR = 1e4
_ROUGH_GAP, _ROUGH_NODES = 1e-3, 200


@dataclass(frozen=True)
class Built:
    """A window's LP, whose first columns and rows are the window's own."""

    program: Program
    balances: Array  # its rows on carbon
    allowances: Array  # the row of each allowance, if it has them


Recipe = Callable[[Window], Built]


@dataclass(frozen=True)
class Request:
    """What a window is asked. It holds all that is needed, so that any worker can answer."""

    name: str  # of the LP that `recipe` builds
    recipe: Recipe
    links: Array
    unit: float  # a typical cost
    reach: float  # MW that no column is expected to exceed
    backend: Backend
    clock: Clock


@dataclass(frozen=True)
class Cut:
    """At any links, a window costs, or misses its rows by, at least `bound` plus `slope` times their change."""

    outcome: Outcome
    x: Array
    value: float = np.inf
    bound: float = -np.inf
    slope: Array | None = None
    missed: Array = field(default_factory=lambda: np.zeros(2))  # inside the window, and at its borders
    spilt: float = 0.0  # the part of that which is carbon
    duals: Array | None = None  # of its own rows
    used: Array = field(default_factory=lambda: np.zeros(0))  # of each of its shares, which are its last links
    proves: bool = True  # False if it rests on a choice of integers or directions

    def times(self, weight: float) -> Cut:
        """The cut of so many windows like this one."""
        return replace(self, bound=self.bound * weight, slope=np.asarray(self.slope) * weight)


def failure(cuts: Iterable[Cut], clock: Clock) -> Solution | None:
    """What to report if any window has no answer."""
    for cut in (cut for cut in cuts if cut.outcome != "optimal"):
        return Solution("stopped" if clock.expired else "unbounded" if cut.outcome == "unbounded" else "failed")
    return None


class Piece:
    """A window, and the LP that it was last asked about."""

    def __init__(self, window: Window, ties: Ties) -> None:
        self.window, self.ties = window, ties
        self._lp: _Held | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Piece, (self.window, self.ties)

    def price(self, request: Request, penalties: Array) -> Cut:
        """The cost with the rows made soft at `penalties`: one inside the window, and one at its borders."""
        if request.clock.expired:
            return Cut("stopped", np.zeros(0))
        lp = self._loaded(request)
        program, account = lp.at(request.links, tied=False)
        return lp.cut(request, lp.penalised(program, penalties), account, penalties[0])

    def settle(self, request: Request, tied: bool, exact: bool, strict: bool = False) -> Cut:
        """The cheapest dispatch that meets every row or, if there is none, how far off the nearest is.

        An `exact` one has whole integers, and does only one of each either-or. Only a `strict` miss is certain.
        """
        if request.clock.expired:
            return Cut("stopped", np.zeros(0))
        lp, either = self._loaded(request), self.window.outline.either
        program, account = lp.at(request.links, tied)
        chosen = exact and bool(lp.integer.any())
        if chosen:
            program = lp.with_integers(request, program)
        for _ in range(either.groups + 1):
            found = (lp.strictly if strict else lp.roughly)(request, program, account)
            if found.outcome != "optimal" or found.missed.any():
                return replace(found, proves=strict and not chosen)
            nearest, slack = either.least(found.x)
            if not exact or (slack <= TAKEN_MW).all():
                return found
            program = lp.closing(program, request.links, either.matrix, either.constant, nearest[slack > TAKEN_MW])
            chosen = True
        return Cut("failed", np.zeros(0))

    def _loaded(self, request: Request) -> _Held:
        if self._lp is None or self._lp.name != request.name:
            self._lp = None  # two would take twice the memory
            self._lp = _Held(request, self.window, self.ties)
        return self._lp


@dataclass(frozen=True)
class _Account:
    """Which rows have become the columns' bounds, and by how much those cross."""

    floors: Entries
    ceilings: Entries
    crossing: Array


class _Held:
    """An LP presolved once, in which the links move only limits. Most rows on capacities are then bounds."""

    def __init__(self, request: Request, window: Window, ties: Ties) -> None:
        built, own = request.recipe(window), window.outline.program
        program, links = _with_links(built, ties, request.reach)
        program, slacks, at_border, self._on_carbon = _with_slacks(program, links, ties, built, own.rows)
        reduced = Reduced(program, spared=np.isin(np.arange(program.columns), np.append(links, slacks)))
        program, links = reduced.program, np.searchsorted(reduced.columns, links)
        free = ~np.isin(np.arange(program.columns), links)
        expansion, shift = reduced.expansion(built.program.columns)
        self._on_columns, self._on_links = expansion[: own.columns, free], expansion[: own.columns, links]
        self._shift, budgets = shift[: own.columns], _budget_rows(built, ties)
        using = built.program.matrix[np.append(ties.rows, budgets)]
        self._using = using @ expansion[:, free], using @ expansion[:, links]
        self._used = using @ shift - np.append(np.zeros(len(ties.rows)), built.program.row_upper[budgets])
        self.name, self._at_border, self._basis = request.name, at_border, None
        self._slacks = np.searchsorted(reduced.columns[free], slacks)
        self._moved, self._link_cost = program.matrix[:, links], program.cost[links]
        self._ramps = abs(self._moved) @ ties.loose > 0

        program = program.keeping_columns(free, np.zeros(program.columns))
        count, self.integer = np.diff(program.matrix.indptr), program.integer
        self._rows, self._single = count > 1, Entries.alone_in(program.matrix, count == 1)
        self._limits = program.row_lower, program.row_upper
        self._lean = program.keeping_rows(self._rows).relaxed()
        self._origin, self._own_rows = reduced.rows[self._rows], own.rows
        lazy = (self._origin < own.rows) & (self._lean.row_lower < self._lean.row_upper)
        self._watched = np.flatnonzero(~lazy)

    def at(self, links: Array, tied: bool) -> tuple[Program, _Account]:
        used, off = self._moved @ links, self._ramps & (not tied)
        low, high = np.where(off, -np.inf, self._limits[0] - used), np.where(off, np.inf, self._limits[1] - used)
        lower, upper, floors, ceilings = bounded_by(
            self._lean, self._single, low[self._single.row], high[self._single.row]
        )
        program = replace(
            self._lean,
            offset=self._lean.offset + float(self._link_cost @ links),
            lower=lower,
            upper=np.maximum(lower, upper),
            row_lower=low[self._rows],
            row_upper=high[self._rows],
        )
        return program, _Account(floors, ceilings, (lower - upper).clip(min=0))

    def penalised(self, program: Program, penalties: Array) -> Program:
        cost = program.cost.copy()
        cost[self._slacks] = penalties[1 * self._at_border]
        return replace(program, cost=cost)

    def roughly(self, request: Request, program: Program, account: _Account) -> Cut:
        """A dispatch, or else a cut on the miss, from an LP that keeps its costs, as one without is slow."""
        penalty = _DEAR * request.unit
        found = self.cut(request, self.penalised(program, np.full(2, penalty)), account, penalty)
        miss, allowed = found.missed.sum(), max(_MET, _ROUNDING * request.reach)
        if found.slope is None or miss <= allowed + min(found.spilt, _TRACE * request.reach):
            return replace(found, missed=np.zeros(2))
        return replace(found, bound=miss, slope=found.slope / penalty)

    def strictly(self, request: Request, program: Program, account: _Account) -> Cut:
        """The same, with a cut that holds at any links."""
        free = replace(program, cost=np.zeros(program.columns), offset=0.0)
        missed = self.cut(request, self.penalised(free, np.ones(2)), account, 1.0, priced=False)
        if missed.value > _MET:
            return missed
        found = self.cut(request, self.penalised(program, np.full(2, _DEAR**2 * request.unit)), account, 0.0)
        return replace(found, missed=np.zeros(2))

    def with_integers(self, request: Request, program: Program) -> Program:
        """`program` with its integers held as a rough MILP has them."""
        whole = replace(self.penalised(program, np.full(2, _DEAR * request.unit)), integer=self.integer)
        x = solve_whole(request.backend(), whole, request.clock, _ROUGH_GAP, _ROUGH_NODES).x
        return program if x is None else replace(whole.holding_integers(x), cost=program.cost)

    def closing(self, program: Program, links: Array, matrix: sp.csr_array, constant: Array, slacks: Array) -> Program:
        """`program` with those `slacks` of the window's either-ors at zero."""
        rows = matrix[slacks] @ self._on_columns
        limit = -constant[slacks] - matrix[slacks] @ (self._on_links @ links + self._shift)
        alone = np.diff(rows.indptr) == 1
        entries = Entries.alone_in(rows, alone)
        lower, upper, *_ = bounded_by(program, entries, np.full(alone.sum(), -np.inf), limit[alone])
        return replace(program, lower=lower, upper=upper).with_rows(rows[~alone], -np.inf, limit[~alone])

    def cut(self, request: Request, program: Program, account: _Account, penalty: float, priced: bool = True) -> Cut:
        """Solve `program`, and charge `penalty` for bounds that cross. Unless `priced`, those are its only costs."""
        solution, duals = self._solve(request, program, request.unit if priced else 1.0, certified=penalty > 0)
        if (z := solution.x) is None:
            return Cut(solution.outcome, np.zeros(0))
        reduced, full = program.cost - duals @ program.matrix, np.zeros(len(self._rows))
        full[self._rows] = duals[: self._lean.rows]
        raised, lowered = (
            each + penalty * (account.crossing > 0) for each in (reduced.clip(min=0), -reduced.clip(max=0))
        )
        for entries, pressed in ((account.floors, raised), (account.ceilings, -lowered)):
            full[entries.row] += pressed[entries.column] / entries.coefficient
        crossed, slack = float(lowered @ account.crossing), z[self._slacks]
        own_duals = np.zeros(self._own_rows, np.float32)
        own = self._origin < self._own_rows
        own_duals[self._origin[own]] = duals[: self._lean.rows][own]
        return Cut(
            "optimal",
            self._on_columns @ z + self._on_links @ request.links + self._shift,
            solution.objective + crossed,
            solution.bound + crossed,
            self._link_cost * priced - full @ self._moved,
            np.array([slack[~self._at_border].sum() + account.crossing.sum(), slack[self._at_border].sum()]),
            float(slack[self._on_carbon].sum()),
            own_duals,
            self._using[0] @ z + self._using[1] @ request.links + self._used,
        )

    def _solve(self, request: Request, program: Program, scale: float, certified: bool) -> tuple[Solution, Array]:
        """The solution and its duals. The window's own inequalities, such as ramps, join once they are broken."""
        session, duals = request.backend(), np.zeros(program.rows)
        basis = self._basis if program.rows == self._lean.rows else None
        rows = np.append(self._watched, np.arange(self._lean.rows, program.rows))
        while True:
            session.load(program.keeping_rows(rows), scale, basis)
            solution = session.solve(request.clock) if certified else session.guess(request.clock)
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
            if program.rows == self._lean.rows:
                self._watched, self._basis = rows, session.basis()
        return solution, usable(program, duals)


def _budget_rows(built: Built, ties: Ties) -> Array:
    return built.allowances[ties.allowances] if len(built.allowances) else np.zeros(0, int)


def _with_links(built: Built, ties: Ties, reach: float) -> tuple[Program, Array]:
    """The LP with a column for every link, and those columns."""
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
    program = program.with_rows(
        sparse((len(tied), program.columns), (each, ties.tied, 1.0), (each, tied, -1.0)), 0.0, 0.0
    )
    return program, np.concatenate([ties.held, tied, shared])


def _with_slacks(
    program: Program, links: Array, ties: Ties, built: Built, own_rows: int
) -> tuple[Program, Array, Array, Array]:
    """The LP with columns by which rows may be missed, so that any links have a cost.

    Also gives those columns, and which of them are at a border or on carbon. A row on one column and a capacity
    needs none, as it becomes a bound.
    """
    size, row = abs(program.matrix), np.arange(program.rows)
    is_link = np.isin(np.arange(program.columns), links)
    at_border = size[:, links] @ ~ties.capacities > 0
    on_carbon = np.isin(row, np.append(built.balances, built.allowances))
    count = (size != 0) @ (1 * ~is_link)
    soft = ((row < own_rows) & (count > 1)) | ((at_border | on_carbon) & (count > 0)) | (on_carbon & at_border)
    unit = np.where(on_carbon, 1.0, size[:, ~is_link].max(axis=1).toarray())
    short, over = (np.flatnonzero(soft & np.isfinite(limit)) for limit in (program.row_lower, program.row_upper))
    rows, slacks = np.append(short, over), program.columns + np.arange(len(short) + len(over))
    wider = program.with_columns(np.zeros(len(slacks)), 0.0, np.inf)
    added = sparse(wider.matrix.shape, (rows, slacks, np.append(unit[short], -unit[over])))
    return replace(wider, matrix=widen(program.matrix, wider.columns) + added), slacks, at_border[rows], on_carbon[rows]
