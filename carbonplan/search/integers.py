"""Search the integer choices: commitment, module counts and sites."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.problem import Problem
from carbonplan.search.linearisation import Linearisation
from carbonplan.search.points import Evaluator
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.convex import ROUGH_GAP, solve_roughly

# Bounds to force on a few integer columns: column -> (lower, upper).
Move = dict[int, tuple[float, float]]


def moves_from(problem: Problem, x: Array, most: int, rng: np.random.Generator) -> list[Move]:
    """Steps of one up or down, and swaps of two investments. Investments come first, then operation."""
    program, value = problem.program, x.round()

    def steps(columns: Array) -> tuple[list[Move], list[Move]]:
        columns = rng.permutation(columns)
        up = [{int(c): (value[c] + 1, program.upper[c])} for c in columns if value[c] + 1 <= program.upper[c]]
        down = [{int(c): (program.lower[c], value[c] - 1)} for c in columns if value[c] - 1 >= program.lower[c]]
        return up, down

    up, down = steps(np.flatnonzero(program.integer & (problem.column_step < 0)))
    swaps = [more | less for more, less in product(up[:most], down[:most]) if more.keys() != less.keys()]
    on, off = steps(np.flatnonzero(program.integer & (problem.column_step >= 0)))
    operation = on + off
    return (down + up + swaps + [operation[each] for each in rng.permutation(len(operation))[: most // 3]])[:most]


def choose_integers(
    problem: Problem, x: Array, move: Move, penalty: float, backend: Backend, clock: Clock
) -> Array | None:
    """Make `move` and let a MILP, on the problem linearised about `x`, choose everything else."""
    point, unwatched = Evaluator(problem)(x), np.zeros(problem.complements.groups, bool)
    program = Linearisation(problem, x).at(point, 4.0, penalty, True, unwatched)
    lower, upper = program.lower.copy(), program.upper.copy()
    for column, bounds in move.items():
        lower[column], upper[column] = bounds
    chosen = solve_roughly(backend, replace(program, lower=lower, upper=upper), clock, ROUGH_GAP / 10).x
    return None if chosen is None else chosen[: len(x)]
