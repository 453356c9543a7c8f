"""The quickest proof that there is no plan: too little clean power, however it is spread over the grid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from carbonplan.arrays import Array, sparse
from carbonplan.clock import Clock
from carbonplan.formulation.pooled import pooled
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program, interval
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.convex import solve_cold
from carbonplan.tolerances import CAP_TOLERANCE

_GAP = 1e-3


def is_short(problem: Problem, backend: Backend, clock: Clock) -> bool:
    """Whether carbon is left over even in the pooled relaxation.

    The LP asks how much, as an interior point method is slow to find that an LP has no solution.
    """
    program, rows = pooled(problem)
    program = _without(program, np.pad(problem.shared, (0, program.columns - len(problem.shared))))
    free, over = np.zeros(program.columns), program.columns + np.arange(len(rows))
    program = replace(program.relaxed(), cost=free, curvature=free, offset=0.0).with_columns(
        np.ones(len(rows)), 0, np.inf
    )
    program = replace(program, matrix=program.matrix - sparse(program.matrix.shape, (rows, over, 1.0)))
    found = solve_cold(backend, program, clock, _GAP)
    if found.x is None:
        return False
    energy = abs(problem.flows.at(found.x[: problem.program.columns])).sum()
    return bool(found.bound > max(found.objective / 2, CAP_TOLERANCE * energy))


def _without(program: Program, columns: Array) -> Program:
    """`program` with those `columns` as each row would like them best. Capacities in every step make an LP slow."""
    least, most = interval(program.matrix[:, columns], program.lower[columns], program.upper[columns])
    matrix = sp.csr_array(program.matrix @ sp.diags_array(1.0 * ~columns))
    matrix.eliminate_zeros()
    limits = program.row_lower - most, program.row_upper - least
    return replace(program, matrix=matrix, row_lower=limits[0], row_upper=limits[1])
