"""Exact products by spatial branching, on Gurobi or SCIP."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from carbonplan.arrays import Array
from carbonplan.clock import Clock
from carbonplan.errors import import_extra
from carbonplan.formulation.program import Program
from carbonplan.formulation.relaxation import Relaxation
from carbonplan.solvers.backend import Solution, cost_scale
from carbonplan.solvers.gurobi import GurobiSession

logger = logging.getLogger(__name__)

Products = tuple[Array, Array, Array]

# SCIP would express a flow by a variable with a huge range, such as load shedding. The rounding then cuts off plans.
_SCIP_SETTINGS = {"presolving/donotaggr": True, "presolving/donotmultaggr": True}


def solve_exactly(
    relaxation: Relaxation, solver: str, options: Mapping[str, Any], start: Array | None, gap: float, clock: Clock
) -> Solution:
    """Solve the relaxation with each product made exact, which is the true problem."""
    program, (product, first, second) = relaxation.program, relaxation.products
    curved = np.flatnonzero(program.curvature)
    products = (
        np.append(product, program.columns + np.arange(len(curved))),
        np.append(first, curved),
        np.append(second, curved),
    )
    program = program.with_tangents(np.zeros((1, len(curved))))
    start = None if start is None else np.append(start, start[curved] ** 2)
    if solver == "scip":
        return _solve_with_scip(program, products, options, start, gap, clock)
    session = GurobiSession(options)
    session.load(program)
    session.add_products(*products)
    if start is not None:
        session.start_from(start)
    return replace(session.solve(clock, gap), nodes=session.nodes)


def _solve_with_scip(
    program: Program, products: Products, options: Mapping[str, Any], start: Array | None, gap: float, clock: Clock
) -> Solution:
    scip = import_extra("pyscipopt", "scip")
    model, scale = scip.Model(), cost_scale(program.cost)
    model.hideOutput(not logger.isEnabledFor(logging.DEBUG))

    def finite(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    columns = zip(program.integer, program.lower, program.upper, program.cost / scale, strict=True)
    x = [model.addVar("", "I" if whole else "C", finite(low), finite(high), cost) for whole, low, high, cost in columns]
    model.addObjoffset(program.offset / scale)
    matrix = program.matrix
    for row, (low, high) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        span = slice(*matrix.indptr[row : row + 2])
        total = scip.quicksum(entry * x[at] for entry, at in zip(matrix.data[span], matrix.indices[span], strict=True))
        model.addCons(scip.ExprCons(total, finite(low), finite(high)))
    for product, first, second in zip(*products, strict=True):
        model.addCons(x[product] == x[first] * x[second])
    if start is not None:
        seed = model.createSol()
        for variable, value in zip(x, start, strict=True):
            model.setSolVal(seed, variable, value)
        model.addSol(seed)

    seconds = min(clock.remaining, options.get("limits/time", 1e20))
    model.setParams({"limits/gap": gap, **_SCIP_SETTINGS, **options, "limits/time": seconds})
    model.optimize()
    if model.getStatus() == "userinterrupt":  # SCIP catches Ctrl-C itself, and stops with what it has
        clock.interrupt()
    return replace(_scip_solution(model, x, scale), nodes=model.getNTotalNodes())


def _scip_solution(model: Any, x: list[Any], scale: float) -> Solution:
    status, bound = model.getStatus(), model.getDualbound()
    if status == "infeasible":
        return Solution.infeasible()
    bound = -np.inf if model.isInfinity(abs(bound)) else bound * scale
    if not model.getNSols():
        return Solution("stopped", bound=bound)
    values = np.array([model.getVal(variable) for variable in x])
    return Solution(
        "optimal" if status in ("optimal", "gaplimit") else "stopped", values, model.getObjVal() * scale, bound
    )
