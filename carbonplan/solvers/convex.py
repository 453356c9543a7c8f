"""Solve a program with quadratic costs or big-Ms, on a solver that takes neither well."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.program import Program
from carbonplan.solvers.backend import Backend, Session, Solution

_FIRST_TANGENTS = 9
_TANGENT_ROUNDS = 40

# MW at which the tangents of an unbounded column end.
_FAR = 1e6

# Rows and columns from which an interior point method is worth its start, and its solution being no vertex.
INTERIOR_SIZE = 20_000

ROUGH_GAP, _ROUGH_NODE_LIMIT = 1e-3, 500

# How deep to branch on integers that a solver takes for whole, before all are rounded and held.
_MOST_LEAKS = 6

# The LPs with which a MILP's "infeasible" is put to the test.
_CHECKED_NODES = 100

# One over the solvers' tolerance on integers.
_BIG_M = 1e6


def solve_cold(
    backend: Backend, program: Program, clock: Clock, gap: float, interior_size: int = INTERIOR_SIZE
) -> Solution:
    """Solve a program that resembles none before it, by the method that suits its size."""
    if program.integer.any() or program.rows + program.columns < interior_size:
        return solve_convex(backend(), program, clock, gap)
    return backend().solve_interior(program, clock, gap)


def solve_roughly(backend: Backend, program: Program, clock: Clock, gap: float = ROUGH_GAP) -> Solution:
    """A solution near the optimum, for a start. A MILP gets few nodes."""
    return solve_convex(backend(), program, clock, gap, _ROUGH_NODE_LIMIT)


def solve_convex(
    session: Session, program: Program, clock: Clock, gap: float, node_limit: int | None = None
) -> Solution:
    """Add tangents to the quadratic costs until they are exact to `gap` at the solution (Kelley's method).

    The solution's objective is its true cost, and its bound stays valid however early the clock stops.
    """
    curved = program.curvature > 0
    ends = program.lower[curved].clip(-_FAR, _FAR), program.upper[curved].clip(-_FAR, _FAR)
    points = np.linspace(*ends, _FIRST_TANGENTS)
    linear, best = program.with_tangents(points), Solution("stopped")
    for _ in range(_TANGENT_ROUNDS):
        solution = solve_milp(session, linear, clock, gap, node_limit)
        if solution.x is None:
            best = solution if best.x is None else replace(best, outcome="stopped")
            break
        x = program.snapped(solution.x[: program.columns])
        duals = None if solution.duals is None else solution.duals[: program.rows]
        cost, bound = program.value(x), max(best.bound, solution.bound)
        best = Solution(solution.outcome, x, cost) if cost <= best.objective else best
        best = replace(best, outcome=solution.outcome, bound=bound, duals=duals)
        if cost - solution.objective <= gap * abs(cost) + 1e-9 or not curved.any():
            break
        linear = linear.with_rows(*program.tangent_rows(x[curved][None]), np.inf)
    return replace(best, nodes=session.nodes)


def solve_milp(
    session: Session, program: Program, clock: Clock, gap: float, node_limit: int | None, depth: int = _MOST_LEAKS
) -> Solution:
    """Solve a program without quadratic costs, so that its rows still hold once its integers are rounded.

    A solver takes 1e-7 for zero, and a big-M of 1e9 makes 100 MW of that. It may then keep those MW, or round them away
    and look no further. So such a column is branched on here, and while one is left the bound is the LP's.
    """

    def branched(column: int, value: float, bound: float) -> Solution:
        sides = _sides(program, column, value)
        answers = [solve_milp(session, side, clock, gap, node_limit, depth - 1) for side in sides]
        best = min(answers, key=lambda each: each.objective)
        if any(each.outcome not in ("optimal", "infeasible") for each in answers):
            best = replace(best, outcome="stopped")
        return replace(best, bound=max(bound, min(each.bound for each in answers)))

    if program.integer.any():  # implied bounds need not be whole
        lower = np.where(program.integer, np.ceil(program.lower - 1 / _BIG_M), program.lower)
        upper = np.where(program.integer, np.floor(program.upper + 1 / _BIG_M), program.upper)
        program = replace(program, lower=lower, upper=upper)
    relaxed = None
    if len(loose := _beside_big_m(program)):
        session.load(program.relaxed())
        if (relaxed := session.solve(clock)).x is None:
            return relaxed
        if depth and node_limit is None:
            column = int(loose[(relaxed.x[loose] % 1).argmax()])
            return branched(column, relaxed.x[column], relaxed.bound)
    session.load(program)
    solution = session.solve(clock, gap, node_limit)
    if solution.outcome == "infeasible" and program.integer.any() and node_limit is None:
        solution = _counterexample(session, program, clock) or solution
    if relaxed is not None:
        solution = replace(solution, outcome="stopped" if solution.x is None else solution.outcome, bound=relaxed.bound)
    if solution.x is None or not program.integer.any():
        return solution
    x = program.rounded(solution.x)
    leak = abs(program.matrix[program.broken_rows(x)]).sum(axis=0) * abs(x - solution.x)
    if not leak.any():
        return replace(solution, x=x, objective=program.value(x))
    if depth:
        return branched(int(leak.argmax()), solution.x[leak.argmax()], solution.bound)
    session.load(program.holding_integers(x))
    held = session.guess(clock)
    return Solution("stopped", held.x, held.objective, solution.bound)


def _sides(program: Program, column: int, value: float) -> list[Program]:
    """The two branches on an integer `column` at `value`, the nearer last."""
    lower, upper = program.lower.copy(), program.upper.copy()
    upper[column] = np.clip(np.floor(value), lower[column], upper[column] - 1)
    lower[column] = upper[column] + 1
    sides = [replace(program, upper=upper), replace(program, lower=lower)]
    return sides if value - upper[column] > 0.5 else sides[::-1]


def _counterexample(session: Session, program: Program, clock: Clock) -> Solution | None:
    """A solution of a MILP that a solver calls infeasible, from a short depth-first search, with the LP's bound.

    That claim has no certificate, and HiGHS's propagation has made it falsely where ranges are very narrow.
    """
    nodes, bounds = [program.relaxed()], list[float]()
    while nodes and len(bounds) < _CHECKED_NODES:
        found = session.loaded(node := nodes.pop()).solve(clock)
        bounds.append(found.bound)
        if found.x is None:
            continue
        if program.admits(x := program.rounded(found.x)):
            return Solution("stopped", x, program.value(x), bounds[0])
        if (off := abs(x - found.x) * (program.integer & (node.lower < node.upper))).any():
            nodes += _sides(node, column := int(off.argmax()), found.x[column])
    return None


def _beside_big_m(program: Program) -> Array:
    """The integers, not yet held, of which a solver's tolerance frees a whole unit of a continuous column."""
    free = np.flatnonzero(program.integer & (program.lower < program.upper))
    if not len(free):
        return free
    size = abs(program.matrix)
    others, entries = size @ ~program.integer, size[:, free].tocoo()
    return np.unique(free[entries.col[(others[entries.row] > 0) & (entries.data > _BIG_M * others[entries.row])]])
