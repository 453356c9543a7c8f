"""How some total moves with each row's limit while the plan stays optimal, for all rows from one factorisation.

At an optimum the conditions that hold it in place are linear in a small change: ``[[H, A'], [A, 0]]``, with `A`
the rows that bind and `H` the curvature of the Lagrangian. That matrix is symmetric, so one solve with the total's
slope on the right gives its response to every row.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.formulation.flows import parts_of
from carbonplan.formulation.problem import Problem
from carbonplan.formulation.program import Program, widen
from carbonplan.graph.mixing import NOWHERE
from carbonplan.search.linearisation import Linearisation
from carbonplan.search.points import Evaluator
from carbonplan.search.scales import running_cost, typical_price
from carbonplan.solvers.backend import Backend
from carbonplan.solvers.convex import solve_cold

# MW, as a share of the typical flow, and t/MWh within which a limit is near enough to bind.
_NEAR, _NEAR_CAP = 1e-4, 1e-4

# Share of a running cost under which a dual is zero. The penalty on carbon left over, in typical prices.
_FREE, _PENALTY = 1e-5, 1e5

# Added to the scaled matrix's diagonal: curvature that shares a change among tied plants, and give in rows
# that repeat one another.
_TIE, _GIVE = 1e-7, 1e-13


def responses(problem: Problem, x: Array, slope: Array, backend: Backend) -> Array:
    """The change in ``slope @ x`` for a unit more on each of the program's rows; NaN if `x` is near no solution."""
    linear, flows = Linearisation(problem, x), abs(problem.flows.at(x))
    intensity, power = Evaluator(problem)(x).intensity, max(float(np.median(flows[flows > 1e-3])), 1.0)
    ends = intensity - 1.0, np.minimum(intensity + 1.0, problem.cap)
    whole = linear.confined(x, intensity, *ends, _PENALTY * typical_price(problem, x))
    here, unit = linear.lifted(whole, x, intensity), np.full(whole.columns, power)
    unit[linear.intensity_columns] = _NEAR_CAP / _NEAR
    steps = _steps_from(whole, here, unit)
    duals = solve_cold(backend, steps, Clock(), 1e-8).duals
    if duals is None:
        return np.full(problem.program.rows, np.nan)

    money, reduced = running_cost(problem) * power, steps.cost - steps.matrix.T @ duals
    size = abs(steps.matrix @ sp.diags_array(unit)).max(axis=1).toarray().clip(min=1e-12)
    binds = (steps.row_lower == steps.row_upper) | (abs(duals) * size > _FREE * money)
    blocked = np.where(reduced > 0, steps.lower > -unit, steps.upper < unit)
    free = ~(blocked & (abs(reduced) * unit > _FREE * money)) & (steps.lower < steps.upper)
    to_free = sp.diags_array(unit, format="csr")[:, free]
    rows = sp.diags_array(1 / size[binds]) @ steps.matrix[binds] @ to_free
    curvature = to_free.T @ _curvature(linear, whole, x, duals) @ to_free / money
    system = sp.block_array(
        [[curvature + _TIE * sp.eye_array(free.sum()), rows.T], [rows, -_GIVE * sp.eye_array(binds.sum())]],
        format="csc",
    )
    answer = splu(system).solve(
        np.append(to_free.T @ np.pad(slope, (0, whole.columns - len(slope))), np.zeros(binds.sum()))
    )
    response = np.zeros(whole.rows)
    response[binds] = answer[free.sum() :] / size[binds]
    return response[: problem.program.rows]


def _steps_from(program: Program, here: Array, unit: Array) -> Program:
    """The LP in small steps from `here`, magnified to reach up to `unit`. What is broken there is forgiven."""
    activity, equal = program.matrix @ here, program.row_lower == program.row_upper
    below, above = (program.row_lower - activity).clip(max=0), (program.row_upper - activity).clip(min=0)
    return replace(
        program,
        cost=program.cost + 2 * program.curvature * here,
        curvature=np.zeros(program.columns),
        offset=0.0,
        lower=((program.lower - here) / _NEAR).clip(-unit, 0) * ~program.integer,
        upper=((program.upper - here) / _NEAR).clip(0, unit) * ~program.integer,
        integer=np.zeros(program.columns, bool),
        row_lower=np.where(equal, 0.0, below / _NEAR),
        row_upper=np.where(equal, 0.0, above / _NEAR),
    )


def _curvature(linear: Linearisation, program: Program, x: Array, duals: Array) -> sp.csr_array:
    """The Lagrangian's second derivatives: quadratic costs, and each product of an intensity and a running flow."""
    flows, terms = linear.problem.flows, linear.terms
    terms = terms[(terms.node != NOWHERE) & (parts_of(flows.at(x))[terms.part] > 1e-9)]
    weight = -duals[linear.carbon_rows[terms.row]] * terms.coefficient * (1 - 2 * (terms.part % 2))
    place = linear.intensity_columns[terms.node], terms.flow
    mixed = sp.csr_array((weight, place), (program.columns, flows.size)) @ widen(flows.matrix, program.columns)
    return mixed + mixed.T + sp.diags_array(2 * program.curvature)
