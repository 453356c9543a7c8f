"""Local prices at a plan: the duals of the problem linearised there, with discrete choices held."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program
from carbonplan.formulation.windows import Setting, Window
from carbonplan.parallel import Packed
from carbonplan.search.fix_and_optimise import FixAndOptimise
from carbonplan.search.linearisation import Linearisation
from carbonplan.search.local import LocalSearch
from carbonplan.search.points import Point
from carbonplan.solvers.backend import Backend
from carbonplan.tolerances import CAP_TOLERANCE, USED_UP

# The trust radius: wide enough for a plan's rounding, narrow enough for the slopes to be the plan's own.
_RADIUS = 1e-4

# The penalty, in typical prices: above any shadow price that means something.
_PENALTY = 1e5
# The room given to each limit: t/h that a solver can tell from none, within a range of t/MWh. That starts above what
# a plan may be over its caps, and ends well within the trust radius.
_ROOM_TONNES, _ROOM = 2e-6, (5e-7, 2e-5)


@dataclass(frozen=True)
class Prices:
    """The objective's slope in each row's limit, and what a unit more of each cap or allowance would save."""

    rows: Array
    caps: Array
    allowances: Array

    @classmethod
    def unknown(cls, problem: Problem) -> Prices:
        sizes = problem.program.rows, problem.nodes, len(problem.allowances.limit)
        return cls(*(np.full(size, np.nan) for size in sizes))


def any_binds(problem: Problem, plan: Point) -> bool:
    """Whether `plan` is at one of its limits. If not, its prices are those of plain OPF."""
    allowances, parts, near = problem.allowances, parts_of(problem.flows.at(plan.x)), 10 * CAP_TOLERANCE
    left = allowances.limit - allowances.used(plan.intensity, parts)
    tonnes = allowances.gross(plan.intensity, parts)
    used_up = left <= near * allowances.size(plan.intensity, parts) + USED_UP * tonnes
    return bool(used_up.any() or (plan.intensity >= problem.cap - near).any())


def prices_by_window(by_window: FixAndOptimise, plan: Point, unit: float, clock: Clock) -> Prices:
    """Each window's prices with the rest held. An allowance that several share gets the mean of theirs."""
    windows, context = by_window.windows, by_window.context
    prices, counts = Prices.unknown(windows.whole), np.zeros(len(windows.whole.allowances.limit))
    total = counts.copy()

    def priced(window: int, own: Prices) -> None:
        places = windows.places[window]
        prices.rows[places.rows], prices.caps[places.nodes] = own.rows, own.caps
        total[places.allowances] += own.allowances
        counts[places.allowances] += 1

    settings = enumerate(windows.settings(plan.x, plan.intensity, guarded=False))
    tasks = {at: partial(_of_window, own, unit, context.backend, clock) for at, own in settings}
    context.pool.run_on(by_window.parts, tasks, priced)
    np.divide(total, counts, out=prices.allowances, where=counts > 0)
    return prices


def loosened(linear: Linearisation, program: Program, room: Array | float) -> Program:
    """`program` with each limit looser by `room` t/MWh, so that its duals say what one more tonne would save.

    At a cap that nothing cleaner could meet, one tonne less has no price, and the duals could be anything up to that.
    """
    problem, upper, limits = linear.problem, program.upper.copy(), program.row_upper.copy()
    upper[linear.intensity_columns] += room * (upper[linear.intensity_columns] >= problem.cap)
    rows = linear.carbon_rows[problem.nodes :]
    limits[rows] += abs(program.matrix[rows][:, linear.intensity_columns]) @ np.broadcast_to(room, problem.nodes)
    return replace(program, upper=upper, row_upper=limits)


def prices_of(linear: Linearisation, program: Program, duals: Array | None) -> Prices:
    """The prices in the `duals` of a `program` that `linear` has built."""
    problem = linear.problem
    if duals is None:
        return Prices.unknown(problem)
    at_cap = program.upper[linear.intensity_columns] >= problem.cap
    caps = (program.matrix.T @ duals[: program.rows])[linear.intensity_columns].clip(min=0) * at_cap
    return Prices(duals[: problem.program.rows], caps, -duals[linear.carbon_rows[problem.nodes :]] + 0.0)


def _of_window(setting: Setting, unit: float, backend: Backend, clock: Clock, packed: Packed[Window]) -> Prices:
    window = packed.unpacked()
    if clock.expired or not len(setting.x):
        return Prices.unknown(window.outline)
    return local_prices(window.at(setting), setting.x, unit, backend, clock)


def local_prices(problem: Problem, x: Array, unit: float, backend: Backend, clock: Clock) -> Prices:
    """Prices at the plan `x`; NaN if the clock stops first."""
    if clock.expired:
        return Prices.unknown(problem)
    search = LocalSearch(problem, backend, x, clock)
    program = search.program(search.evaluator(x), _RADIUS, _PENALTY * unit, optimistic=False)
    room = np.clip(_ROOM_TONNES / search.evaluator.traced(x)[1], *_ROOM)
    solved = search.solve(loosened(search.linearisation, program, room)).x is not None
    return prices_of(search.linearisation, program, search.session.duals() if solved else None)
