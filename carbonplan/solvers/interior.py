"""Large programs from cold, by an interior point method in a process of its own.

A horizon is a chain of steps, which a sparse factorisation takes in time proportional to its length. Simplex
needs ever more pivots, each made dear by the capacity columns that run through every step.
"""

from __future__ import annotations

import logging
import time

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.errors import SolverError
from carbonplan.formulation.program import Program
from carbonplan.solvers import barrier
from carbonplan.solvers.backend import Solution, meets_rows, middle_order
from carbonplan.solvers.certificate import dual_bound, proves_infeasible
from carbonplan.solvers.helper import ask
from carbonplan.solvers.presolve import Reduced

logger = logging.getLogger(__name__)

# Rows under which a solve leaves too little memory behind to be worth a new process for the next.
_SMALL_ROWS = 200_000
# Share of the costs by which the bound from the duals may fall short of a solution that is taken for optimal.
_DOUBT = 1e-2

# What the scaled program's mean demand and its middle order of cost come to, in a first and a second attempt. PIQP does
# not pivot or scale the solution, and stalls, or takes the program for unbounded, where these do not suit it.
_UNITS = (1e3, 1e2), (1e1, 1e1)


def solve_interior(program: Program, clock: Clock, gap: float, for_bound: bool = False) -> Solution:
    """Solve to a relative `gap`. The solution is no vertex: where several are optimal, it lies between them.

    An answer that the rows and the duals do not bear out is a failure, and so is a process that dies.
    """
    if clock.expired:
        return Solution("stopped")
    reduced = Reduced(program)
    if proves_infeasible(reduced.program, None):
        return Solution("failed")  # presolve has no certificate; simplex will find one at once
    for units in _UNITS:
        try:
            solution = _solve_in(units, reduced, clock, gap)
        except (SolverError, OSError) as error:
            logger.warning("Another attempt follows, as %s", error)
            continue
        if solution.outcome != "failed" and (solution.x is None or _holds(program, solution, gap, for_bound)):
            return solution
    return Solution("failed")


def solve_quadratic(program: Program, hessian: sp.sparray | None, gap: float, iterations: int) -> Solution:
    """`Session.solve_quadratic` by PIQP, in this process."""
    rows = 1 / abs(program.matrix).max(axis=1).toarray().clip(min=1e-12)
    status, x, duals = barrier.solve(*_scaled(program, rows, np.ones(program.columns), 1.0), gap, hessian, iterations)
    return Solution("optimal" if status == "solved" else "stopped", np.nan_to_num(x), duals=np.nan_to_num(duals * rows))


def _holds(program: Program, solution: Solution, gap: float, for_bound: bool) -> bool:
    """PIQP's tolerances are relative to the largest number, so one huge store can hide any error."""
    assert solution.x is not None
    size = abs(program.cost) @ np.maximum(abs(solution.x), 1.0) + program.curvature @ solution.x**2
    meets, doubt = meets_rows(program, solution.x, gap), (solution.objective - solution.bound) / max(size, 1e-9)
    logger.debug("Its rows %s, and its duals leave a gap of %.2g", "hold" if meets else "are broken", doubt)
    return (meets or for_bound) and doubt <= max(_DOUBT, 100 * gap)


def _solve_in(units: tuple[float, float], reduced: Reduced, clock: Clock, gap: float) -> Solution:
    program, began = reduced.program, time.time()
    rows, columns, money = _scales(program, *units)
    answer = ask([*_scaled(program, rows, columns, money), gap], clock, keep=program.rows < _SMALL_ROWS)
    if answer is None:
        return Solution("stopped")
    status, z, duals = answer[0], answer[1] * columns, answer[2] * rows * money
    logger.debug("PIQP on %d x %d: %s in %.1f s", program.rows, program.columns, status, time.time() - began)

    if status != "solved" or not np.isfinite(z).all():
        # That a program is unbounded, or infeasible without a proof, is left to simplex to confirm.
        return Solution.infeasible() if proves_infeasible(program, duals) else Solution("failed")
    z = z.clip(program.lower, program.upper)
    cost, bound = program.value(z), dual_bound(program, duals, z)
    x, duals = reduced.restore(z, duals)
    return Solution("optimal", x, cost, bound, duals)


def _scales(program: Program, scaled_demand: float, scaled_cost: float) -> tuple[Array, Array, float]:
    """Factors for the rows, the unit of each column, and the unit of money."""
    size, equal = abs(program.matrix), program.row_lower == program.row_upper

    def largest(matrix: sp.csr_array) -> Array:
        return matrix.max(axis=1).toarray().clip(min=1e-12) if program.rows else np.ones(0)

    demands = abs(program.row_upper / largest(size))[equal]
    demand = max(demands[demands > 1e-6].mean(), 1e-2) if (demands > 1e-6).any() else 1.0
    columns = np.maximum(abs(program.lower), abs(program.upper)).clip(1e-2, demand) / scaled_demand
    rows = 1 / largest(size @ sp.diags_array(columns))
    return rows, columns, middle_order(program.cost) * demand / scaled_demand / scaled_cost


def _scaled(program: Program, rows: Array, columns: Array, money: float) -> tuple[sp.csr_array, dict[str, Array]]:
    return sp.csr_array(sp.diags_array(rows) @ program.matrix @ sp.diags_array(columns)), {
        "cost": program.cost * columns / money,
        "curvature": program.curvature * columns**2 / money,
        "lower": program.lower / columns,
        "upper": program.upper / columns,
        "row_lower": program.row_lower * rows,
        "row_upper": program.row_upper * rows,
    }
