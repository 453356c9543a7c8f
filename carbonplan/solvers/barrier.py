"""The call of PIQP, an interior point library. It imports nothing of ours, so that its process starts quickly."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

_MOST_ITERATIONS = 200

# Relative gap and residual of an iterate that is still of use. Whoever takes it checks its rows and its duals.
_NEAR_GAP, _NEAR_RESIDUAL = 5e-3, 1e-6


Answer = tuple[str, Any, Any]  # the status, the solution and the row duals


def solve(matrix: sp.csr_array, given: Any, gap: float, hessian: Any = None, most: int = _MOST_ITERATIONS) -> Answer:
    import piqp

    floor, ceiling = given["row_lower"], given["row_upper"]
    equal, solver = floor == ceiling, piqp.SparseSolver()
    settings = solver.settings
    settings.max_iter, settings.eps_duality_gap_rel = most, gap
    settings.eps_duality_gap_abs = 100 * gap  # for an optimum of zero; the scaled ones are far larger
    settings.eps_abs, settings.eps_rel = np.clip(gap * 10, 1e-5, 3e-4), np.clip(gap / 100, 1e-8, 1e-7)
    settings.reg_lower_limit, settings.reg_finetune_lower_limit = 1e-9, 1e-11
    equations, inequalities = sp.csc_matrix(matrix[equal]), sp.csc_matrix(matrix[~equal])
    rows = equations, floor[equal], inequalities, floor[~equal], ceiling[~equal]
    curvature = sp.csc_matrix(sp.diags_array(2 * given["curvature"]))
    curvature.eliminate_zeros()
    curvature = curvature if hessian is None else sp.csc_matrix(curvature + hessian)
    solver.setup(curvature, given["cost"], *rows, given["lower"], given["upper"])
    names = {"PIQP_SOLVED": "solved", "PIQP_PRIMAL_INFEASIBLE": "infeasible"}
    status, result, duals = solver.solve().name, solver.result, np.zeros(len(equal))
    duals[equal], duals[~equal] = -result.y, result.z_l - result.z_u
    near = result.info.duality_gap_rel < _NEAR_GAP and result.info.primal_res_rel < _NEAR_RESIDUAL
    return names.get(status, "solved" if near else status), np.array(result.x), duals
